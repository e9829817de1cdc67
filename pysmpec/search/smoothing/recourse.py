"""The local solve for here-and-now problems.

With the recourse ``max(-F, 0)`` eliminated, a pair says ``y F <= 0`` in every scenario. The stages
loosen that to ``mu``. The polish picks a branch: either ``y = 0``, or ``F <= 0`` throughout.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pysmpec.backends.algebra import Evaluator
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.program.instance import Instance
from pysmpec.program.run import Evaluation
from pysmpec.search.smoothing.local_solve import ImplicitSolve

_AT_ZERO = 1e-6


class HereAndNow(ImplicitSolve):
    """A ``pattern`` says which y may be positive, and so starts on that branch."""

    def __init__(self, *arguments: Any, pattern: np.ndarray | None) -> None:
        super().__init__(*arguments)
        self._pattern: np.ndarray | None = None
        self._tried: set[bytes] = set()
        self._is_given, pairs = pattern is not None, self._reduction.recourse
        self._master.enforced[pairs : 2 * pairs] = False
        self._master.room[:] = np.arange(len(self._master.room)) < pairs
        if pattern is not None:
            self._choose(pattern)

    def widen(self, instance: Instance, remote: bool) -> None:
        if self._pattern is None:  # A branch needs far fewer sweeps than the loosened pairs do.
            self._solve_branch()
        assert self._pattern is not None
        self._is_given, self._tried = False, {self._pattern.tobytes()}
        super().widen(instance, remote)

    def polish(self) -> bool:
        if self._status != Status.UNBOUNDED:
            self._solve_branch()
        return super().polish()

    def candidate(self) -> Evaluation:
        return replace(super().candidate(), pattern=self._pattern)

    def _solve_branch(self) -> None:
        """Solve the nearest branch, and leave it for a neighbour while that must be better."""
        if self._pattern is None:
            self._choose(self._first_sides() > self._surpluses())
            self.advance(Stage.at(self._request.mu))
        for _ in range(2 * self._reduction.recourse):
            assert self._pattern is not None
            pattern = self._pattern ^ self._flips(self._pattern)
            if pattern.tobytes() in self._tried:
                return
            self._choose(pattern)
            self.advance(Stage.at(self._request.mu))

    def _flips(self, pattern: np.ndarray) -> np.ndarray:
        count, master = len(pattern), self._master
        if self._status == Status.INFEASIBLE and not self._is_given:
            surpluses = np.where(pattern, self._surpluses(), 0)
            return (surpluses == surpluses.max(initial=0)) & (surpluses > _AT_ZERO)
        if self._status != Status.CONVERGED:
            return np.zeros(count, dtype=bool)
        # A positive y that has fallen to zero need not hold its rows any longer.
        prices = np.bincount(master.working_set.rows, abs(master.multipliers), 2 * count)
        flips = pattern & (prices[count : 2 * count] > _AT_ZERO) & (self._first_sides() <= _AT_ZERO)
        # A y that is held at zero may rise, if it gains by that and no scenario has a surplus.
        if not flips.any() and not pattern.all():
            pairs, variables, _, is_floor = self._reduction.program.anchors
            gradient = master.gradient(self._nlp or self._leader_nlp())[variables]
            gains = np.where(is_floor, -gradient, gradient) > _AT_ZERO
            flips[pairs] = gains & ~pattern[pairs] & (self._surpluses()[pairs] <= _AT_ZERO)
        return flips

    def _first_sides(self) -> np.ndarray:
        program = self._reduction.program
        values = np.concatenate([self._master.x, program.start[program.first_stage :]])
        return Evaluator([program.variables.values], program.g.values)(values)

    def _surpluses(self) -> np.ndarray:
        """Each pair's largest F over the scenarios."""
        pairs, nlp = self._reduction.recourse, self._nlp or self._leader_nlp()
        return -nlp.sums(self._master.x).least[pairs : 2 * pairs]

    def _choose(self, pattern: np.ndarray) -> None:
        program, master = self._reduction.program, self._master
        pairs, variables, zeros, is_floor = program.anchors
        self._tried.add(pattern.tobytes())
        # A pair whose variable is fixed has no choice.
        fixed = np.isin(np.arange(len(pattern)), pairs, invert=True)
        self._pattern = pattern = np.where(fixed, self._first_sides() > 1e-9, pattern)
        self._tried.add(pattern.tobytes())
        self._request = self._request._replace(positive=pattern.astype(float))
        master.enforced[: 2 * len(pattern)] = np.concatenate([np.zeros_like(pattern), pattern])
        master.lower, master.upper = (bound[: program.first_stage].copy() for bound in program.box)
        floors, ceilings = ~pattern[pairs] & is_floor, ~pattern[pairs] & ~is_floor
        np.minimum.at(master.upper, variables[floors], zeros[floors])
        np.maximum.at(master.lower, variables[ceilings], zeros[ceilings])
        master.restart(master.x, is_near=True)
        self._failed_stages = 0
        self._forget_stages()
