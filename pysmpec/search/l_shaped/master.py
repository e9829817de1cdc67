"""The Benders master problem, with a cut for each group of scenarios (Birge and Louveaux, 1988).

Its variables are the first stage, CVaR's threshold, and the cost of each group.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Linear
from pysmpec.core.risk import CVaR, is_averse, mixture, quantile, share, tail_weights

Cuts = tuple[sparse.csr_array, np.ndarray]  #: ``matrix @ x >= floors``

_NOISE = 1e-11


class Tangents(NamedTuple):
    """What the subproblems' duals at a point ``u`` say of any other, ``u + d``."""

    probabilities: np.ndarray
    risk: CVaR | None
    #: A scenario costs at least ``costs + gradients @ d``. NaN where that is not known.
    costs: np.ndarray
    gradients: np.ndarray
    #: ``d`` is feasible only if ``violations + normals @ d <= 0``.
    violations: np.ndarray
    normals: np.ndarray
    #: Those hold only while these binary variables keep their values.
    is_relied_on: np.ndarray | bool = False

    @property
    def cost(self) -> float:
        """Infinite unless every scenario has one."""
        is_finite = np.isfinite(self.costs).all()
        return mixture(self.risk, self.costs, self.probabilities) if is_finite else np.inf

    @property
    def slopes(self) -> np.ndarray:
        """A subgradient of that cost."""
        risk = self.risk if self.cost < np.inf else None
        return tail_weights(risk, self.costs, self.probabilities) @ self.gradients

    @property
    def is_known(self) -> bool:
        """Whether the point has a cost, or a certificate that it is infeasible."""
        return self.cost < np.inf or len(self.violations) > 0


class BendersMaster:
    """``first`` has the first stage's rows. A group is a run of consecutive scenarios."""

    def __init__(
        self, first: Linear, probabilities: np.ndarray, risk: CVaR | None, groups: int
    ) -> None:
        self.count, self._risk = len(first.cost), risk if is_averse(risk) else None
        scenarios = np.arange(len(probabilities))
        labels = scenarios * min(groups, len(scenarios)) // len(scenarios)
        weights = np.bincount(labels, probabilities)
        self._means = sparse.csr_array((probabilities / weights[labels], (labels, scenarios)))
        free = np.r_[np.inf if self._risk else 0, np.full(len(weights), np.inf)]
        #: Before any cut.
        self.program = Linear(
            np.r_[first.cost, 0, weights],
            sparse.hstack([first.matrix, sparse.csr_array((len(first.rows[0]), len(free)))], "csr"),
            first.rows,
            (np.r_[first.bounds[0], -free], np.r_[first.bounds[1], free]),
        )
        #: Its costs are counted from the first one seen, since small numbers keep cuts accurate.
        self.level = np.nan

    def cuts(self, u: np.ndarray, tangents: Tangents, threshold: float | None = None) -> Cuts:
        """Feasibility cuts, and optimality cuts that touch at u and this threshold.

        With none, they touch at the best threshold, and also bound it on both sides.
        """
        if np.isnan(self.level) and tangents.cost < np.inf:
            self.level = tangents.cost
        costs, groups = tangents.costs - self.level, self._means
        tails = [costs > (threshold or 0)]
        if self._risk and threshold is None and tangents.cost < np.inf:
            best = quantile(costs, tangents.probabilities, self._risk.alpha)
            tails = [costs > best, costs > -np.inf, costs > np.inf]
        normals = np.pad(-tangents.normals, ((0, 0), (0, 1 + groups.shape[0])))
        rows, floors = [sparse.csr_array(normals)], [tangents.violations - tangents.normals @ u]
        for is_tail in tails:
            factors, slopes = np.ones(len(costs)), np.zeros(len(costs))
            if self._risk:
                factors = share(self._risk, factors, 0, is_tail)
                slopes = share(self._risk, slopes, 1, -1 * is_tail)
            values = groups @ (factors * costs)
            gradients = groups @ np.c_[factors[:, None] * tangents.gradients, slopes]
            gradients[abs(gradients) < _NOISE] = 0
            is_known = np.isfinite(values)
            rows.append(sparse.csr_array(np.c_[-gradients, np.eye(len(values))][is_known]))
            floors.append((values - gradients[:, :-1] @ u)[is_known])
        return sparse.vstack(rows, "csr"), np.concatenate(floors)
