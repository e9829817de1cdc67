"""The implicit engine for here-and-now problems.

With the recourse ``max(-F, 0)`` eliminated, a pair says ``y F <= 0`` in every scenario. The stages
loosen that to ``mu``. The polish picks a branch: either ``y = 0``, or ``F <= 0`` throughout.
"""

from dataclasses import replace

import numpy as np

from pysmpec.basics.algebra import Evaluator
from pysmpec.basics.schedule import Stage
from pysmpec.engines.continuation import Candidate, Run
from pysmpec.engines.implicit.engine import Implicit
from pysmpec.engines.implicit.reduction import Reduction
from pysmpec.symbolic.instance import Instance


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
        self._enforced[reduction.recourse : 2 * reduction.recourse] = False
        if pattern is not None:
            self._choose(pattern)

    def polish(self) -> bool:
        if self._pattern is None:
            self._choose(self._first_sides() > self._surpluses())
            self.advance(Stage.at(self._request.mu))
        return super().polish()

    def candidate(self) -> Candidate:
        return replace(super().candidate(), pattern=self._pattern)

    def biactive(self) -> np.ndarray:
        """The pairs for which the point lies on both branches."""
        on_positive = self._surpluses() <= 1e-6
        return on_positive & (self._first_sides() <= 1e-6)

    def _first_sides(self) -> np.ndarray:
        program = self._reduction.program
        values = np.concatenate([self._iterate.x, program.start[program.shared :]])
        return Evaluator([program.variables.values], program.first.values)(values)

    def _surpluses(self) -> np.ndarray:
        """Each pair's largest F over the scenarios."""
        pairs = self._reduction.recourse
        return -self.pool.sweep(self._request._replace(curved=False)).least[pairs : 2 * pairs]

    def _choose(self, pattern: np.ndarray) -> None:
        pairs, variables, zeros, is_floor = self._reduction.program.anchors
        # A pair whose variable is fixed has no choice.
        fixed = np.isin(np.arange(len(pattern)), pairs, invert=True)
        self._pattern = pattern = np.where(fixed, self._first_sides() > 1e-9, pattern)
        self._positive = pattern.astype(float)
        self._enforced[: 2 * len(pattern)] = np.concatenate([np.zeros_like(pattern), pattern])
        self._lower, self._upper = self._lower.copy(), self._upper.copy()
        floors, ceilings = ~pattern[pairs] & is_floor, ~pattern[pairs] & ~is_floor
        np.minimum.at(self._upper, variables[floors], zeros[floors])
        np.maximum.at(self._lower, variables[ceilings], zeros[ceilings])
        self._iterate = self._iterate._replace(x=np.clip(self._iterate.x, self._lower, self._upper))
        self._has_multipliers, self._converged_mu = False, np.inf

    def _slack(self, mu: float) -> np.ndarray:
        slack = np.zeros(len(self._enforced))
        slack[: self._reduction.recourse] = mu
        return slack
