"""The L-shaped method (Van Slyke and Wets, 1969), in a trust region (Linderoth and Wright, 2003).

It minimises a convex cost, of which it knows only the tangents at the points that it tries.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.linear import FAR, Linear, Range
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status
from pysmpec.search.l_shaped.master import BendersMaster, Tangents

_VAST = 1e9
_OLDEST = 20  # A cut that has not bound for this many rounds is dropped.
_MOST_ROUNDS, _BETWEEN_BOUNDS = 2000, 8


class Centre(NamedTuple):
    """Of the trust region."""

    u: np.ndarray  #: The best point so far,
    cost: float  #: and its cost, which is infinite until one is feasible.
    bound: float  #: Infinite if none is.
    radius: float


class LShaped:
    def __init__(
        self, master: BendersMaster, tangents: Callable[[np.ndarray], Tangents], clock: Clock
    ) -> None:
        self._master, self._tangents, self._clock = master, tangents, clock
        self.program = master.program.without_far_limits()  #: With the cuts.
        self._simplex = highs.Simplex(self.program.matrix, self.program.bounds)
        self._ages = np.full(len(self.program.rows[0]), -np.inf)

    def iterates(
        self, u: np.ndarray | None, radius: float, box: Range, gap: float
    ) -> Iterator[Centre]:
        """Until the bound is within a relative gap, or no more can be done.

        A start must meet the first stage's own rows.
        """
        master, n = self._master, self._master.count
        if u is None:
            status, x, bound = self._minimum(box, has_cost=False)
            if status != Status.CONVERGED:
                yield Centre(x[:n], np.inf, bound, radius)
                return
            u = x[:n]
        centre, cost, bound, predicted, threshold = u, np.inf, -np.inf, np.inf, None
        for count in range(_MOST_ROUNDS):
            tangents = self._tangents(u)
            if not tangents.is_known or abs(u).max() > _VAST:
                return
            value = tangents.cost
            self._add(*master.cuts(u, tangents, threshold if cost < np.inf else None))
            step = abs(u - centre).max(initial=0)
            if value < cost:
                radius *= 2 if cost - value > predicted / 2 and step > 0.99 * radius else 1
                centre, cost = u, value
            elif value - cost > predicted and value < np.inf and step:
                radius = min(step, radius) / 2
            enough = gap * max(abs(cost), 1) if cost < np.inf else 0
            if count % _BETWEEN_BOUNDS == 0 and cost < np.inf:
                bound = max(bound, self._minimum(box, has_cost=True)[2])
            while True:
                near = np.maximum(box[0], centre - radius), np.minimum(box[1], centre + radius)
                status, x, lowest = self._minimum(near, has_cost=cost < np.inf)
                if status == Status.CONVERGED and not cost - lowest <= enough:
                    break
                # The model promises too little nearby, so see what it promises anywhere.
                bound = max(bound, self._minimum(box, has_cost=cost < np.inf)[2])
                if bound >= cost - enough or radius > FAR or status == Status.FAILED:
                    yield Centre(centre, cost, bound, radius)
                    return
                radius *= 4
            u, threshold, predicted = np.clip(x[:n], *near), x[n], cost - lowest
            yield Centre(centre, cost, bound, radius)

    def _minimum(self, box: Range, has_cost: bool) -> tuple[Status, np.ndarray, float]:
        """Without a cost, it seeks a feasible point alone."""
        (cost, matrix, rows, (lower, upper)), n = self.program, self._master.count
        self._simplex.bound((np.r_[box[0], lower[n:]], np.r_[box[1], upper[n:]]))
        self._clock.spend(1e-3 + 3e-7 * matrix.nnz)
        status, x, duals = self._simplex.minimise(cost * has_cost, rows)
        if status == Status.CONVERGED:
            self._ages[(duals != 0) & (self._ages > 0)] = 0
        is_known = status == Status.CONVERGED and has_cost
        lowest = self._master.level + cost @ x if is_known else -np.inf
        return status, x, np.inf if status == Status.INFEASIBLE else lowest

    def _add(self, cuts: sparse.csr_array, floors: np.ndarray) -> None:
        cost, matrix, (lower, upper), bounds = self.program
        keeps = self._ages < _OLDEST
        self._simplex.delete_rows(np.flatnonzero(~keeps))
        self._simplex.add_rows(cuts)
        rows = np.r_[lower[keeps], floors], np.r_[upper[keeps], np.full(len(floors), np.inf)]
        self.program = Linear(cost, sparse.vstack([matrix[keeps], cuts], "csr"), rows, bounds)
        # Feasibility cuts stay, and so do the first cuts, which bound CVaR's threshold.
        is_lasting = np.diff(cuts[:, self._master.count + 1 :].indptr) == 0
        is_lasting |= not matrix[:, self._master.count + 1 :].nnz
        self._ages = np.r_[self._ages[keeps] + 1, np.where(is_lasting, -np.inf, 0)]
