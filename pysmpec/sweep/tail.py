"""The curvature that CVaR's rounded hinge adds to the objective.

It lies along the gradient of each scenario's cost, and so links all the leader's variables. Left to
the kernel it would take one product for each of them, where the rest of a sparse model needs a few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysmpec.basics.risk import CVaR
from pysmpec.kernel.sparsity import Room


class Tail(NamedTuple):
    risk: CVaR
    room: Room

    def root(self, gradients: np.ndarray, weights: np.ndarray, mu: float) -> np.ndarray:
        """Rows whose outer products add up to these scenarios' part of the curvature.

        The slope in the threshold, which comes last, shows where on its hinge each scenario is.
        """
        scale, by_cost = self.risk.weight / (1 - self.risk.alpha), 1 - gradients[:, -1]
        rise = (by_cost - 1 + self.risk.weight) / scale
        near = np.flatnonzero((rise > 0) & (rise < 1))
        bends = 2 * scale * (rise * (1 - rise))[near] ** 1.5 / mu
        rows = gradients[near] / by_cost[near, None]
        rows[:, -1] = -1
        rows *= np.sqrt(weights[near] * bends)[:, None]
        return np.linalg.qr(rows, mode="r") if len(rows) > 2 * rows.shape[1] else rows

    def whole(self, entries: np.ndarray, roots: Sequence[np.ndarray]) -> np.ndarray:
        """The Hessian, from the kernel's entries and the roots."""
        rows = np.concatenate(roots)
        return self.room.joined(entries, rows.T @ rows)
