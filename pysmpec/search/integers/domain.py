"""The whole-number choices that the leader's own linear constraints allow."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from pysmpec.backends import highs
from pysmpec.core.status import Status
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.program import Program

_SLACK = 1e-9

#: A value for each integer variable of the leader's, in the user's units.
Choice = tuple[float, ...]


class IntegerDomain:
    def __init__(self, program: Program, tolerance: float) -> None:
        feasible_set = LeaderFeasibleSet(program, tolerance)
        integrality = program.integrality[: program.first_stage]
        self.places = np.flatnonzero(integrality)
        self.spacing, self._box = integrality[self.places], (feasible_set.lower, feasible_set.upper)
        offsets, matrix = (
            each[~feasible_set.is_curved] for each in feasible_set.linearised(0 * integrality)
        )
        is_equality = feasible_set.is_equality[~feasible_set.is_curved]
        rows = -offsets, np.where(is_equality, -offsets, np.inf)
        ends = np.array([end[self.places] for end in self._box])
        if len(offsets):
            simplex = highs.Simplex(matrix, self._box)
            for side, k in np.argwhere(abs(ends) > 1e3 * self.spacing):
                cost = (1 - 2 * side) * np.eye(1, len(integrality), self.places[k])[0]
                if (found := simplex.minimise(cost, rows)).status == Status.CONVERGED:
                    ends[side, k] = found.x[self.places[k]]
        self.lower = np.ceil(ends[0] / self.spacing - _SLACK) + 0.0
        self.upper = np.floor(ends[1] / self.spacing + _SLACK)
        # Each row is to be positive, with the continuous variables doing all that they can.
        offsets, matrix = np.r_[offsets, -offsets[is_equality]], np.r_[matrix, -matrix[is_equality]]
        self._offsets = (
            offsets + _most(matrix * (integrality == 0), *self._box).sum(axis=1) + _SLACK
        )
        self._matrix = matrix[:, self.places] * self.spacing

    def allows(self, choice: Choice) -> bool:
        is_within = np.all((self.lower <= choice) & (choice <= self.upper))
        return bool(is_within and np.all(self._offsets + self._matrix @ choice >= 0))

    def nearest(self, first_stage: np.ndarray) -> Choice:
        rounded = np.clip(np.round(first_stage[self.places] / self.spacing), self.lower, self.upper)
        return tuple((rounded + 0.0).tolist())

    def box(self, lower: Choice, upper: Choice) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of all the first-stage variables, with these for the integers."""
        low, high = map(np.array, self._box)
        low[self.places], high[self.places] = self.spacing * lower, self.spacing * upper
        return low, high

    def all(self, most: int) -> list[Choice] | None:
        """None if there are more than ``most``."""
        gains, found = _most(self._matrix, self.lower, self.upper), np.zeros((1, 0))
        for k, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if len(found) * (high - low + 1) > 4 * most:
                return None
            values = np.arange(low, high + 1)
            found = np.c_[np.repeat(found, len(values), axis=0), np.tile(values, len(found))]
            best_case = self._offsets + gains[:, k + 1 :].sum(axis=1)
            found = found[(found @ self._matrix[:, : k + 1].T + best_case >= 0).all(axis=1)]
            if not len(found):
                break
        return list(map(tuple, found.tolist())) if len(found) <= most else None

    def neighbours(self, choice: Choice) -> Iterator[Choice]:
        """One more or less of one variable; and then one moved from a variable to another."""
        units = np.eye(len(choice))
        moves = (
            *units,
            *-units,
            *(units[i] - units[j] for i, j in permutations(range(len(units)), 2)),
        )
        return filter(self.allows, (tuple((move + choice).tolist()) for move in moves))


def _most(matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The largest value of each term."""
    return matrix * np.where(matrix > 0, upper, np.where(matrix < 0, lower, 0))
