"""The one-sided derivative of a region's optimum, as one Param rises or falls.

The objective's is a linear program over the touched rows. Among that program's solutions, the
decision's is the one that the Lagrangian's curvature picks.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from pysmpec.analysis.sensitivity.region import Region
from pysmpec.backends import highs
from pysmpec.core.status import Status

_STEP = 1e-6
_STATIONARY = 1e-3  # What may be left of the gradient at an optimum.
_NO_PRICE = 1e-5  # An interior point leaves about this much on a row that only just binds.
_ZERO, _FLAT = 1e-7, 1e-6


class Move(NamedTuple):
    rate: float  #: Of the cost.
    decision: np.ndarray
    is_free: np.ndarray  #: The variables that could move otherwise at no cost.
    #: The cost's second-order change, which ranks the regions that tie on the first.
    curvature: float
    is_blocked: bool  #: Whether a facet holds it that has no price, and so might be crossed.


class Directions:
    """The first ``count`` variables are the decision, and the rest are Params."""

    def __init__(self, region: Region, x: np.ndarray, count: int) -> None:
        self._region, self._x, self._count = region, x, count
        (self.cost, *gradient), rows, is_facet = region.linearisation
        self._sizes = np.linalg.norm(rows[:, 1:], axis=1, keepdims=True)
        rows = np.where(abs(rows[:, 1:]) < 1e-10 * self._sizes, 0, rows[:, 1:]) / self._sizes
        self._kept = np.unique(np.round(rows, 8) + 0.0, axis=0, return_index=True)[1]
        self.rows, self.is_facet = rows[self._kept], is_facet[self._kept]
        self._gradient, normals = np.array(gradient), self.rows[:, :count]
        self.is_defined = bool(np.isfinite(self._gradient).all() and np.isfinite(rows).all())
        own = self._gradient[:count]
        has_rows = self.is_defined and normals.size > 0
        prices = nnls(normals.T, own)[0] if has_rows else np.zeros(len(normals))
        self._binding_gradient = normals.T @ np.where(prices > _NO_PRICE, prices, 0)
        self.is_stationary = bool(
            np.all(abs(own - self._binding_gradient) < _STATIONARY * abs(own).max(initial=1))
        )

    def along(self, param: int, sign: int = 1, has_facets: bool = True) -> Move | None:
        """None if the region leaves the decision no room to follow."""
        count, free = self._count, np.full(self._count + 1, np.inf)
        kept = ~self.is_facet | has_facets
        normals = self.rows[:, :count] * kept[:, None]
        pushes = sign * self.rows[:, count + param] * kept
        limits, matrix = (-pushes, np.full(len(pushes), np.inf)), np.pad(normals, ((0, 0), (0, 1)))
        found = highs.minimise(np.r_[self._binding_gradient, 0], matrix, limits, (-free, free))
        if found.status != Status.CONVERGED:
            return None
        prices = found.duals
        rate = sign * self._gradient[count + param] + self._binding_gradient @ found.x[:count]
        is_held = prices > _ZERO * abs(self._binding_gradient).max(initial=1)
        is_strong, second_order = is_held.copy(), np.zeros((count, len(self._x)))
        if len(normals[is_held]) < count or np.linalg.matrix_rank(normals[is_held]) < count:
            second_order = self._hessians[0] - np.einsum("r,rjk->jk", prices, self._hessians[1])
        hessian, cross = second_order[:, :count], sign * second_order[:, count + param]
        for _ in range(2 * len(pushes) + 1):
            step, flats, weak = _stationary(hessian, cross, normals[is_held], pushes[is_held])
            slacks, loose = normals @ step + pushes, np.flatnonzero(is_held)[weak < -_ZERO]
            if slacks.min(initial=0) < -_ZERO and not is_held[slacks.argmin()]:
                is_held[slacks.argmin()] = True
            elif len(loose := loose[~is_strong[loose]]):
                is_held[loose[0]] = False
            else:
                break
        curvature = step @ (hessian @ step / 2 + cross)
        rises = normals @ flats
        is_open = (rises > -_ZERO).all(axis=0) | (rises < _ZERO).all(axis=0)
        is_free = (abs(flats[:, is_open]) > 1e-6).any(axis=1)
        is_blocked = bool((is_held & ~is_strong & self.is_facet).any())
        return Move(rate, step, is_free, curvature, is_blocked)

    @cached_property
    def _hessians(self) -> tuple[np.ndarray, np.ndarray]:
        """How the cost's gradient, and each row's, change with each variable of the decision."""
        here, costs, rows = self._region.linearisation, [], []
        for move in _STEP * np.eye(self._count, len(self._x)):
            there = self._region.at(self._x + move)
            costs.append((there.cost - here.cost)[1:] / _STEP)
            rows.append(((there.rows - here.rows)[:, 1:] / self._sizes)[self._kept] / _STEP)
        return np.array(costs), np.array(rows).swapaxes(0, 1)


def _stationary(
    hessian: np.ndarray, cross: np.ndarray, normals: np.ndarray, pushes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step that keeps these rows at zero; the directions that cost nothing; and the prices."""
    count = len(cross)
    if not count:
        return cross, np.zeros((0, 0)), np.zeros(len(pushes))
    step = -np.linalg.lstsq(normals, pushes, 1e-9)[0] if len(pushes) else np.zeros(count)
    moves = null_space(normals, 1e-9) if len(pushes) else np.eye(count)
    reduced = moves.T @ hessian @ moves
    sizes, vectors = np.linalg.eigh((reduced + reduced.T) / 2)
    is_curved = sizes > _FLAT * abs(sizes).max(initial=1)
    curved = moves @ vectors[:, is_curved]
    step = step - curved @ (curved.T @ (hessian @ step + cross) / sizes[is_curved])
    prices = np.linalg.lstsq(normals.T, hessian @ step + cross, 1e-9)[0] if len(pushes) else pushes
    return step, moves @ vectors[:, ~is_curved], prices
