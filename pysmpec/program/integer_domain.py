"""The whole-number choices that the leader's own linear constraints allow."""

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.limits import Limits
from pysmpec.backends.linear import Linear
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.program import Program

_SLACK, _NODES = 1e-9, 200
_WIDE = 1e3  # A bound beyond this may stand for none.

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
            for side, k in np.argwhere(abs(ends) > _WIDE * self.spacing):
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

    @property
    def whole_box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.box(tuple(self.lower), tuple(self.upper))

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

    def moves(self, choice: Choice) -> np.ndarray:
        """The allowed pairs of a variable that gets one more, and one that gets one less.

        The place after the last stands for none.
        """
        rises, falls = (
            np.append(each, True) for each in (choice < self.upper, choice > self.lower)
        )
        is_allowed = rises[:, None] & falls & ~np.eye(len(rises), dtype=bool)
        for slack, row in zip(self._offsets + self._matrix @ choice, self._matrix, strict=True):
            if slack < 2 * abs(row).max(initial=0):
                is_allowed &= slack + np.append(row, 0)[:, None] - np.append(row, 0) >= 0
        return np.argwhere(is_allowed)

    def nearest_allowed(self, target: np.ndarray, clock: Clock) -> Choice | None:
        """In the sum of the distances, from a decision's rounding."""
        if self.allows(choice := self.nearest(target)):
            return choice
        own, count = sparse.eye_array(len(choice)), len(choice)
        matrix = sparse.block_array([[self._matrix, None], [own, own], [-own, own]], format="csr")
        floors, free = np.r_[-self._offsets, choice, np.negative(choice)], np.full(count, np.inf)
        program = Linear(
            np.repeat([0.0, 1.0], count),
            matrix,
            (floors, np.full(len(floors), np.inf)),
            (np.r_[self.lower, -free], np.r_[self.upper, free]),
        )
        x = highs.minimise_mixed(
            program, np.arange(2 * count) < count, clock, Limits(_NODES, 0.1)
        ).x
        return tuple((x[:count].round() + 0.0).tolist()) if np.isfinite(x).all() else None

    def starts(self, first_stage: np.ndarray, clock: Clock) -> list[Choice]:
        """Near a decision, and near each corner: an empty network may be infeasible."""
        targets = [first_stage]
        for end in (self.upper, self.lower):
            targets.append(own := first_stage.copy())
            own[self.places] = np.where(abs(end) < _WIDE, end * self.spacing, own[self.places])
        found = (self.nearest_allowed(each, clock) for each in targets)
        return list(dict.fromkeys(each for each in found if each is not None))


def _most(matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The largest value of each term."""
    return matrix * np.where(matrix > 0, upper, np.where(matrix < 0, lower, 0))
