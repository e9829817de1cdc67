"""CVaR's rounded hinge, where the leader has many variables.

Its curvature lies along the gradient of each scenario's cost, and so links them all. Left to the
kernel it would take one product for each, where the rest of a sparse model needs a few.
"""

from typing import NamedTuple

import numpy as np

from pysmpec.backends.algebra import incidence
from pysmpec.core.risk import CVaR
from pysmpec.program.program import Program

_FEW = 16


def hinge_width(program: Program) -> float:
    """In multiples of mu. Each term of a scaled cost is about one, so a cost of many is large. A
    narrow hinge would then see only the worst scenario, and the first steps would go astray."""
    terms = incidence(program.objective, program.variables.values).nnz
    return max(min(program.first_stage, terms) / _FEW, 1.0)


class Tail(NamedTuple):
    risk: CVaR
    width: float
    columns: np.ndarray  #: The variables that the cost depends on, and the threshold.

    def root(self, gradients: np.ndarray, weights: np.ndarray, mu: float) -> np.ndarray:
        """Rows whose outer products add up to these scenarios' part of the curvature.

        The threshold's derivative, which comes last, shows where on its hinge each scenario is.
        """
        scale, by_cost = self.risk.weight / (1 - self.risk.alpha), 1 - gradients[:, -1]
        rise = (by_cost - 1 + self.risk.weight) / scale
        near = np.flatnonzero((rise > 0) & (rise < 1))
        curvatures = 2 * scale * (rise * (1 - rise))[near] ** 1.5 / (self.width * mu)
        rows = gradients[near] / by_cost[near, None]
        rows[:, -1] = -1
        return rows * np.sqrt(weights[near] * curvatures)[:, None]


def shortened(root: np.ndarray) -> np.ndarray:
    """Rows with the same sum of outer products, and no more than twice as many as columns."""
    return np.linalg.qr(root, mode="r") if len(root) > 2 * root.shape[1] else root
