"""The implicit engine for here-and-now problems.

With the recourse ``max(-F, 0)`` eliminated, a pair says ``y F <= 0`` in every scenario. The stages
loosen that to ``mu``. The polish picks a branch: either ``y = 0``, or ``F <= 0`` throughout.
"""

from dataclasses import replace

import numpy as np

from pysmpec.basics.algebra import Evaluator
from pysmpec.basics.schedule import Stage
from pysmpec.basics.status import Status
from pysmpec.engines.continuation import Candidate, Run
from pysmpec.engines.implicit.engine import Implicit
from pysmpec.engines.implicit.reduction import Reduction
from pysmpec.engines.pieces import Stacked
from pysmpec.ipopt.nlp import lagrangian_gradient
from pysmpec.symbolic.instance import Instance

_AT_ZERO = 1e-6


class HereAndNow(Implicit):
    def __init__(
        self,
        run: Run,
        reduction: Reduction,
        instance: Instance,
        shared: np.ndarray,
        near: bool = False,
        remote: bool = False,
        pattern: np.ndarray | None = None,
    ) -> None:
        super().__init__(run, reduction, instance, shared, near, remote)
        self._pattern: np.ndarray | None = None
        self._tried: set[bytes] = set()
        self._is_given = pattern is not None
        self._enforced[reduction.recourse : 2 * reduction.recourse] = False
        if pattern is not None:
            self._choose(pattern)

    def widen(self, instance: Instance, remote: bool) -> None:
        if self._pattern is None:  # A branch needs far fewer sweeps than the loosened pairs do.
            self._settle_branch()
        self._is_given = False
        super().widen(instance, remote)

    def polish(self) -> bool:
        self._settle_branch()
        return super().polish()

    def candidate(self) -> Candidate:
        return replace(super().candidate(), pattern=self._pattern)

    def _settle_branch(self) -> None:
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
        count, rows = len(pattern), self._watched.rows
        if self._status == Status.INFEASIBLE and not self._is_given:
            surpluses = np.where(pattern, self._surpluses(), 0)
            return (surpluses == surpluses.max()) & (surpluses > _AT_ZERO)
        if self._status != Status.CONVERGED:
            return np.zeros(count, dtype=bool)
        # A positive y that has fallen to zero need not hold its rows any longer.
        multipliers = abs(self._iterate.rows[len(self._reduction.common_upper) :])
        held = np.bincount(rows, multipliers, 2 * count)[count : 2 * count] > _AT_ZERO
        flips = pattern & held & (self._first_sides() <= _AT_ZERO)
        # A y that is held at zero may rise, if it gains by that and no scenario has a surplus.
        if not flips.any() and not pattern.all():
            pairs, variables, _, is_floor = self._reduction.program.anchors
            gains = self._pulls()[variables] * np.where(is_floor, 1, -1) > _AT_ZERO
            flips[pairs] = gains & ~pattern[pairs] & (self._surpluses()[pairs] <= _AT_ZERO)
        return flips

    def _pulls(self) -> np.ndarray:
        """How fast the Lagrangian falls as each shared variable rises."""
        x, common = self._iterate.x, len(self._reduction.common_upper)
        nlp = self._nlp or self._leader_nlp()
        nlp.refresh()
        whole = Stacked([(self._reduction.common, common), (nlp, len(self._watched))])
        return -lagrangian_gradient(whole, x, self._iterate.rows)

    def _first_sides(self) -> np.ndarray:
        program = self._reduction.program
        values = np.concatenate([self._iterate.x, program.start[program.shared :]])
        return Evaluator([program.variables.values], program.first.values)(values)

    def _surpluses(self) -> np.ndarray:
        """Each pair's largest F over the scenarios."""
        pairs = self._reduction.recourse
        return -(self._nlp or self._leader_nlp()).sums(self._iterate.x).least[pairs : 2 * pairs]

    def _choose(self, pattern: np.ndarray) -> None:
        pairs, variables, zeros, is_floor = self._reduction.program.anchors
        # A pair whose variable is fixed has no choice.
        fixed = np.isin(np.arange(len(pattern)), pairs, invert=True)
        self._pattern = pattern = np.where(fixed, self._first_sides() > 1e-9, pattern)
        self._positive = pattern.astype(float)
        self._enforced[: 2 * len(pattern)] = np.concatenate([np.zeros_like(pattern), pattern])
        self._tried.add(pattern.tobytes())
        self._drift = None
        self._lower, self._upper = (
            b[: len(self._lower)].copy() for b in self._reduction.program.box
        )
        floors, ceilings = ~pattern[pairs] & is_floor, ~pattern[pairs] & ~is_floor
        np.minimum.at(self._upper, variables[floors], zeros[floors])
        np.maximum.at(self._lower, variables[ceilings], zeros[ceilings])
        self._iterate = self._iterate._replace(x=np.clip(self._iterate.x, self._lower, self._upper))
        self._has_multipliers, self._near, self._converged_mu, self._nlp = False, True, np.inf, None

    def _slack(self, mu: float) -> np.ndarray:
        slack = np.zeros(len(self._enforced))
        slack[: self._reduction.recourse] = mu
        return slack
