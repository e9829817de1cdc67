"""The problem in a *region*: where every scenario keeps its active rows and its rank.

Its variables are the first stage's, the last of which are the Params' changes. It is smooth there.
"""

from typing import NamedTuple, Protocol

import numpy as np

from pysmpec.core.holds import Chance, Hold, Mean
from pysmpec.core.risk import is_averse, tail_weights
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance

TOUCHED = 1e-6
#: A kink in a scenario that counts for less than this share is too fine to hold the decision.
FINE = 1e-4
_MOST_TIED = 50


class HeldScenarios(Protocol):
    """Each table has a value in its first column, and then its gradient."""

    def move(self, x: np.ndarray) -> None:
        """Go there, with the same active rows."""

    def values(self) -> np.ndarray:
        """The cost and then the held rows, in each scenario."""

    def total(self, output: int, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of one of those over the scenarios."""

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that keep the scenarios as they are; and which of those are kinks or ties."""


class LinearisedRegion(NamedTuple):
    cost: np.ndarray
    rows: np.ndarray  #: Those that are touched. None may fall below zero.
    is_facet: np.ndarray  #: Whether another region lies beyond a row, and not the infeasible.


class Region:
    """It takes its order from where the ``scenarios`` stand, and its touched rows from ``x``."""

    def __init__(
        self,
        instance: Instance,
        feasible_set: LeaderFeasibleSet,
        scenarios: HeldScenarios,
        x: np.ndarray,
    ) -> None:
        self._feasible_set = feasible_set
        self._scenarios = scenarios
        self._weights = instance.probabilities
        self._integrality, risk = instance.program.integrality[: len(x)], instance.risk
        is_ordered = is_averse(risk) or bool(instance.program.holds)
        there = scenarios.values() if is_ordered else np.zeros((len(instance), 1))
        scenarios.move(x)
        here = scenarios.values() if is_ordered else there
        self._cost = tail_weights(risk, there[:, 0], instance.probabilities)
        # Each is an output, its weights, and whether their sum is a facet.
        self._sums: list[tuple[int, np.ndarray, bool]] = []
        if is_averse(risk):
            self._keep_order(0, self._cost, here[:, 0], there[:, 0], 1)
        for hold in instance.program.holds:
            self._hold(hold, here[:, 1:], there[:, 1:])
        self._touched: np.ndarray | None = None
        self.linearisation = self._linearised(x)

    def at(self, x: np.ndarray) -> LinearisedRegion:
        self._scenarios.move(x)
        return self._linearised(x)

    def _linearised(self, x: np.ndarray) -> LinearisedRegion:
        feasible_set, scenarios, unit = self._feasible_set, self._scenarios, np.eye(len(x))
        own = np.column_stack(feasible_set.linearised(x))
        whole = np.c_[0 * x, unit][self._integrality > 0]
        bounds = np.r_[np.c_[x - feasible_set.lower, unit], np.c_[feasible_set.upper - x, -unit]]
        fixed = np.vstack([own, -own[feasible_set.is_equality], bounds, whole, -whole])
        limits, is_kink = scenarios.limits()
        rows = np.vstack([fixed, limits, *(scenarios.total(k, w) for k, w, _ in self._sums)])
        is_facet = np.r_[np.zeros(len(fixed)), is_kink, [each[2] for each in self._sums]] > 0
        if self._touched is None:
            self._touched = (rows[:, 0] < TOUCHED) & (abs(rows[:, 1:]).max(axis=1) > 1e-9)
        return LinearisedRegion(
            scenarios.total(0, self._cost), rows[self._touched], is_facet[self._touched]
        )

    def _hold(self, hold: Hold, here: np.ndarray, there: np.ndarray) -> None:
        probabilities, slacks = self._weights, hold.slacks(there)
        if hold.margin(here, probabilities) > TOUCHED:
            return
        if isinstance(hold.how, Chance):
            kept = hold.kept(slacks, probabilities)[-_MOST_TIED:]
            for k, row in np.argwhere(here[kept][:, hold.rows] < TOUCHED):
                self._sums.append((1 + hold.rows[row], self._only(kept[k]), False))
            return
        weights, output = hold.weights(slacks, probabilities), 1 + hold.rows[0]
        self._sums.append((output, weights, False))
        if not isinstance(hold.how, Mean):
            self._keep_order(output, weights, hold.slacks(here), slacks, -1)

    def _keep_order(
        self, output: int, weights: np.ndarray, here: np.ndarray, there: np.ndarray, sign: int
    ) -> None:
        """Scenarios that tie at the edge of a tail must not change places."""
        order = np.argsort(sign * there, kind="stable")
        rises = np.flatnonzero(np.diff((weights / self._weights)[order]) > 1e-9)
        for low, high in zip(order[rises], order[rises + 1], strict=True):
            place = int(np.flatnonzero(order == high)[0])
            below, above = order[max(place - 5, 0) : place], order[place : place + 5]
            for i in below[
                (abs(here[below] - here[high]) < TOUCHED) & (self._weights[below] > FINE)
            ]:
                for j in above[abs(here[above] - here[low]) < TOUCHED]:
                    self._sums.append((output, sign * (self._only(j) - self._only(i)), True))

    def _only(self, scenario: int) -> np.ndarray:
        return np.eye(1, len(self._weights), scenario)[0]
