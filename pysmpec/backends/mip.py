"""A mixed-integer program, and the choice of its solver."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends import highs, scip
from pysmpec.backends.limits import Limits, Outcome
from pysmpec.backends.linear import FAR, Linear, Range
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status

_MOST_FLOORS = 2  # Each is a hundred times deeper than the last.
_VAST = 1e9  # At a point that has run off to gain this much, SCIP's verdicts are unsound.


class Mixed(NamedTuple):
    """Minimise ``cost @ x``, with ``matrix @ x`` plus each row's nonlinear term within ``rows``."""

    cost: np.ndarray
    matrix: sparse.csr_array
    rows: Range
    bounds: Range
    integrality: np.ndarray  #: Each variable is a multiple of its step, unless that is zero.
    pairs: np.ndarray  #: Rows of two variables, of which one must be zero.
    #: Gives each nonlinear term, with its row, in SCIP's variables.
    curved: Callable[[Sequence[Any]], Iterable[tuple[int, Any]]] | None = None
    #: Lowers a point's columns of cost to its true costs. A nonlinear cost need only be below them.
    tightened: Callable[[np.ndarray], np.ndarray] = np.asarray
    #: How large each variable may well be, where that is above one.
    sizes: np.ndarray | float = 1.0

    @property
    def is_linear(self) -> bool:
        return self.curved is None and not len(self.pairs)

    def solve(self, clock: Clock, limits: Limits, start: np.ndarray | None = None) -> Outcome:
        """A stop of the clock shows in the status, so that the point and the bound are kept."""
        sizes = self._sizes
        # A relaxation, by less than the tolerance.
        integrality = np.where(sizes > FAR, 0, self.integrality)
        if not self.is_linear:
            rest = self.pairs, self.curved, clock, limits, start
            return scip.minimise(self.linear, integrality, sizes, *rest)
        units = np.where(integrality > 0, integrality, sizes)
        program, back = self.linear.scaled(units, sizes)[0].substituted(integrality > 0)
        start = None if start is None else np.clip(start / units, *program.bounds)
        outcome = highs.minimise_mixed(program, integrality > 0, clock, limits, start)
        return outcome._replace(x=units * back(outcome.x))

    def minimise(self, clock: Clock, limits: Limits, start: np.ndarray | None = None) -> Outcome:
        """As ``solve``, but goes on wherever SCIP only reached its floor.

        So ``unbounded`` means a ray, or a vast gain. ``is_unbounded`` tells which.
        """
        outcome = self.solve(clock, limits, start)
        for _ in range(_MOST_FLOORS):
            if outcome.status != Status.UNBOUNDED or self.is_unbounded(outcome):
                break
            start = self.tightened(outcome.x)
            if self.cost @ start < -_VAST and abs(start[self.cost == 0]).max() ** 2 > _VAST:
                break
            deeper = self.solve(clock, limits, start)
            if not np.isfinite(deeper.x).all():
                return outcome._replace(status=Status.ITERATION_LIMIT)
            outcome = deeper
        return outcome

    def is_unbounded(self, outcome: Outcome) -> bool:
        """Whether that is proven."""
        return outcome.status == Status.UNBOUNDED and (self.is_linear or self.has_ray(outcome.x))

    def widened(
        self,
        matrix: Any,
        rows: Range,
        bounds: Range,
        integrality: Any = 0.0,
        cost: Any = 0.0,
        sizes: Any = 1.0,
    ) -> "Mixed":
        """With more variables, and more rows, which may hold the old variables too."""
        added = len(bounds[0])
        old = sparse.hstack([self.matrix, sparse.csr_array((self.matrix.shape[0], added))])
        return self._replace(
            cost=np.r_[self.cost, np.broadcast_to(cost, added)],
            matrix=sparse.vstack([old, matrix], format="csr"),
            rows=(np.r_[self.rows[0], rows[0]], np.r_[self.rows[1], rows[1]]),
            bounds=(np.r_[self.bounds[0], bounds[0]], np.r_[self.bounds[1], bounds[1]]),
            integrality=np.r_[self.integrality, np.broadcast_to(integrality, added)],
            sizes=np.r_[self._sizes, np.broadcast_to(sizes, added)],
        )

    def on_branch(self, x: np.ndarray, whole: np.ndarray | slice = slice(None)) -> "Mixed":
        """With each pair on its branch at ``x``, and the integers among ``whole`` fixed there."""
        (lower, upper), integrality = map(np.array, self.bounds), self.integrality.copy()
        zeros = self.pairs[np.arange(len(self.pairs)), x[self.pairs].argmin(axis=1)]
        upper[zeros] = 0
        fixed = np.arange(len(x))[whole]
        fixed = fixed[integrality[fixed] > 0]
        lower[fixed] = upper[fixed] = np.round(x[fixed] / integrality[fixed]) * integrality[fixed]
        integrality[fixed] = 0
        return self._replace(bounds=(lower, upper), integrality=integrality, pairs=self.pairs[:0])

    def has_ray(self, x: np.ndarray) -> bool:
        """Whether the cost falls without limit on the branch of this feasible point.

        With rational data, whole numbers recur along any ray, so the integers may be relaxed.
        """
        return (
            self.curved is None and self.on_branch(x, slice(0))._relaxation()[0] == Status.UNBOUNDED
        )

    def on_vertex(self, x: np.ndarray) -> tuple[Status, np.ndarray]:
        """Finish a point by the simplex method, which is exact where a search is only near."""
        if self.curved is not None:
            return Status.FAILED, x
        status, vertex = self.on_branch(x)._relaxation()
        return status, vertex if status == Status.CONVERGED else x

    @property
    def linear(self) -> Linear:
        return Linear(self.cost, sparse.csr_array(self.matrix), self.rows, self.bounds)

    @property
    def _sizes(self) -> np.ndarray:
        return np.broadcast_to(self.sizes, len(self.cost))

    def _relaxation(self) -> tuple[Status, np.ndarray]:
        """Solve the linear part alone."""
        sizes = self._sizes
        found = highs.minimise_near(self.linear.scaled(sizes, sizes)[0])
        return found.status, sizes * found.x
