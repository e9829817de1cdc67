"""Finds the cost of each candidate decision by its subproblems, and keeps the best."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysmpec.core.notes import INEXACT, has
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.residuals import Residuals
from pysmpec.program.run import EXACT, Evaluation, Record, Run, Snapshot, record_of
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.l_shaped.by_regions import SharedBases, may_share_bases
from pysmpec.search.l_shaped.master import Tangents
from pysmpec.search.l_shaped.subproblems import Subproblems
from pysmpec.search.ranking import is_lower

#: The solvers tell costs apart only to this. It matters where a vast term has set their unit.
_RESOLUTION, _SMALL = 1e-9, 1e-4


class Candidates:
    """Only the best one goes through the oracle, which takes longer, and has the last word."""

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent, problem: TwoStage) -> None:
        self._run, self._oracle, self._incumbent, self._problem = run, oracle, incumbent, problem
        self.u: np.ndarray | None = None
        self.cost, self.bound = np.inf, -np.inf
        self._history: tuple[Record, ...] = ()
        self._responses: dict[bytes, Evaluation] = {}
        self._announced = -np.inf

    def relaxed(self, u: np.ndarray) -> Tangents:
        """Of the linear relaxation."""
        began, tangents = self._run.clock.seconds, self._subproblems.solve(u)
        self._run.clock.keep(2 * (self._run.clock.seconds - began))  # For the oracle's last word.
        is_whole = np.array_equal(u, self._problem.instance.program.rounded(u))
        if self._problem.is_convex and is_whole and not self._problem.violation(u):
            self.offer(u, tangents.cost)
        return tangents

    def exact(self, u: np.ndarray) -> Tangents:
        """At a point whose integers are whole."""
        if self._problem.has_integer_recourse:
            return self.by_oracle(u)
        tangents = self.relaxed(u) if self._problem.is_convex else self._with_indicators.solve(u)
        if not self._problem.violation(u):
            self.offer(u, tangents.cost)
        return tangents if tangents.is_known else self.by_oracle(u)

    def offer(self, u: np.ndarray, cost: float) -> None:
        if cost < self.cost and (self.u is None or is_lower(cost, self.cost)):
            self.u, self.cost = u, cost
            self.announce()

    def is_within(self, bound: float) -> bool:
        """Whether the best costs no more than this, but for the solvers' tolerances."""
        return self.cost <= bound + 1e-6 * max(abs(bound), self._incumbent.cost_floor)

    def raise_bound(self, bound: float) -> None:
        if max(abs(bound), self._incumbent.cost_floor) < _SMALL:
            bound -= _RESOLUTION
        self.bound = max(self.bound, bound)
        self._incumbent.raise_bound(bound)
        self.report_bound(bound)

    def report_bound(self, bound: float) -> None:
        if self._run.clock.seconds > self._announced + SETTINGS.seconds_between_bounds:
            self.announce(bound)

    def announce(self, bound: float = -np.inf) -> None:
        """``bound`` is one that a solver has reached, and has not yet handed over."""
        if self.u is not None:
            x, self._announced = self._problem.digits.decision(self.u), self._run.clock.seconds
            snapshot = Snapshot(Residuals(self.cost, 0, 0), x, self._incumbent.instance)
            self._run.announce(
                Record(EXACT, snapshot, 0, 0.0, min(max(bound, self.bound), self.cost))
            )

    def response(self, u: np.ndarray) -> Evaluation:
        """On the user's own model."""
        instance, clock = self._incumbent.instance, self._run.clock
        if (key := u.tobytes()) not in self._responses:
            began, x = clock.seconds, instance.program.rounded(self._problem.digits.decision(u))
            found = self._oracle.evaluate(x)
            if not self._history or (
                found.is_feasible and not is_lower(self.cost, found.measure.objective)
            ):
                self._history += (record_of(found, instance, 1, clock.seconds - began),)
            kept = [] if self.u is None else [self.u.tobytes()]
            self._responses = {k: v for k, v in self._responses.items() if k in kept} | {key: found}
        return replace(self._responses[key], method="pieces", history=self._history)

    def by_oracle(self, u: np.ndarray) -> Tangents:
        """Offer it at its cost on the user's own model, which tells nothing of any other point."""
        found = self.response(u)
        if found.is_diverging:
            self._incumbent.offer(found)
        is_exact = found.status == Status.CONVERGED and not has(found.notes, *INEXACT)
        self.offer(u, cost := found.measure.objective if found.is_feasible else np.inf)
        violations = np.ones(int(found.status == Status.INFEASIBLE and found.is_proven))
        costs, zeros = np.array([cost if is_exact else np.nan]), np.zeros((1, len(u)))
        return Tangents(np.ones(1), None, costs, zeros, violations, zeros[: len(violations)], True)

    @property
    def probabilities(self) -> np.ndarray:
        """Those of the ``relaxed`` tangents."""
        return self._subproblems.probabilities

    @cached_property
    def _subproblems(self) -> Subproblems | SharedBases:
        oracle = self._oracle
        if Feature.BASES in oracle.provides and may_share_bases(oracle.structure):
            return SharedBases(self._run, oracle, self._problem.digits)
        return Subproblems(self._run, self._problem)

    @cached_property
    def _with_indicators(self) -> Subproblems:
        return Subproblems(self._run, self._problem, has_indicators=True)
