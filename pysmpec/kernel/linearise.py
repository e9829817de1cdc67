"""The smoothed equations at the lanes' points, and linear solves with their Jacobian."""

import math
from typing import NamedTuple

import numpy as np

from pysmpec.kernel import lu_dense, lu_fixed, lu_small, lu_sparse
from pysmpec.kernel.jit import LANES, compiled
from pysmpec.kernel.system import System

_TILE = 32


class Linearisation(NamedTuple):
    mu: np.ndarray
    eps: np.ndarray
    residual: np.ndarray
    slopes: np.ndarray  #: Of each side's equation, with respect to that side.
    roots: np.ndarray  #: Each pair's distance from its kink.
    matrix: np.ndarray
    swaps: np.ndarray
    factors: lu_sparse.Factors
    fixed: np.ndarray  #: The factors, where the system has a fixed order.


@compiled
def allocate(system: System, count: int) -> Linearisation:
    n, capacity = system.unknowns, system.columns.capacity
    size = n if capacity else 0
    factors = lu_sparse.Factors(
        np.empty((LANES, 2 * size + 1), np.uint32),
        np.empty((LANES, capacity), np.uint32),
        np.empty((LANES, capacity)),
        np.empty((LANES, size), np.uint32),
        np.empty((LANES, size)),
    )
    return Linearisation(
        np.empty(LANES),
        np.empty(LANES),
        np.empty((n, LANES)),
        np.ones((n + system.pairs, LANES)),
        np.empty((system.pairs, LANES)),
        np.empty((LANES, system.entries) if capacity else (system.entries, LANES)),
        np.empty((n, LANES), np.uint32),
        factors,
        np.empty((len(system.order.indices), min(count, LANES))),
    )


@compiled
def smooth(system: System, work: np.ndarray, at: Linearisation, width: int) -> None:
    """Apply ``phi(a, b + eps a)`` to each pair's sides."""
    pairs, sides = system.pairs, system.sides
    mu, eps, residual, slopes, roots = at.mu, at.eps, at.residual, at.slopes, at.roots
    for i in range(pairs):
        first, second, other = sides[i], sides[pairs + i], np.uint64(pairs + i)
        for k in range(width):
            b = work[second, k] + eps[k] * work[first, k]
            roots[i, k] = math.sqrt(work[first, k] ** 2 + b * b + 2 * mu[k] * mu[k])
            slopes[other, k] = b
        for k in range(width):
            a, b = work[first, k], slopes[other, k]
            total = abs(a + b)
            residual[i, k] = a + b - total + 2 * (a * b - mu[k] * mu[k]) / (total + roots[i, k])
        # root - a is b - phi, which keeps a slope of 1e-16 from being lost in 1 - a / root.
        for k in range(width):
            inverse = 1 / roots[i, k]
            slopes[i, k] = max(slopes[other, k] - residual[i, k], 0.0) * inverse
            slopes[other, k] = max(work[first, k] - residual[i, k], 0.0) * inverse
        for k in range(width):
            slopes[i, k] += eps[k] * slopes[other, k]
    for i in range(pairs, system.unknowns):
        slot, row = sides[pairs + i], np.uint64(i)
        for k in range(width):
            residual[row, k] = work[slot, k]


@compiled
def factor(system: System, work: np.ndarray, at: Linearisation, wanted: np.ndarray) -> None:
    """Assemble and factorise the Jacobian, at least in the ``wanted`` lanes."""
    width, matrix, slopes, table = len(wanted), at.matrix, at.slopes, system.sides_by_unknown
    if not system.columns.capacity:
        for place in range(system.entries):
            for k in range(width):
                matrix[place, k] = 0.0
        for line in range(len(table)):
            side, slot, place = table[line, 0], table[line, 2], system.places[line]
            for k in range(width):
                matrix[place, k] += slopes[side, k] * work[slot, k]
        if system.order.operations:
            weights = slopes[system.pairs : 2 * system.pairs]
            lu_fixed.factor(system.order, matrix, weights, at.fixed, width)
        else:
            lu_small.factor(matrix, at.swaps, width)
        return
    # A large matrix is factorised a lane at a time, so each lane's entries lie together.
    for k in range(width):
        for place in range(system.entries):
            matrix[k, place] = 0.0
    for first in range(0, len(table), _TILE):
        for k in range(width):
            for line in range(np.uint64(first), np.uint64(min(first + _TILE, len(table)))):
                side, slot = table[line, 0], table[line, 2]
                matrix[k, system.places[line]] += slopes[side, k] * work[slot, k]
    for k in range(width):
        if wanted[k] and len(system.columns.order):
            lu_sparse.factor(system.columns, matrix[k], at.factors, k)
        elif wanted[k]:
            lu_dense.factor(matrix[k], at.factors, k)


@compiled
def solve(
    system: System, at: Linearisation, x: np.ndarray, wanted: np.ndarray, transposed: bool
) -> None:
    if system.order.operations:
        lu_fixed.solve(system.order, at.matrix, at.fixed, x, len(wanted), transposed)
        return
    if not system.columns.capacity:
        lu_small.solve(at.matrix, at.swaps, x, len(wanted), transposed)
        return
    for k in range(len(wanted)):
        if wanted[k] and len(system.columns.order):
            lu_sparse.solve(system.columns, at.factors, x, k, transposed)
        elif wanted[k]:
            lu_dense.solve(at.matrix[k], at.factors, x, k, transposed)
