"""The smoothed equations at the lanes' points, and linear solves with their Jacobian."""

import math
from typing import NamedTuple

import numpy as np

from pysmpec.backends.kernel import lu_dense, lu_fixed, lu_small, lu_sparse
from pysmpec.backends.kernel.entropy import FLOOR
from pysmpec.backends.kernel.jit import at_once, compiled, larger
from pysmpec.backends.kernel.simd import WIDTH
from pysmpec.backends.kernel.system import System

_TILE = 32
_ROUNDING = 1e-14
FINE_MU = 1e-7  #: From here on, the pair of an entropy term is the equation h = 0.


class Linearisation(NamedTuple):
    mu: np.ndarray
    eps: np.ndarray
    sharp: np.ndarray  #: 1 in the lanes where phi is the smoothed minimum, and else 0.
    residual: np.ndarray
    partials: np.ndarray  #: Of each side's equation, with respect to that side.
    roots: np.ndarray  #: Each pair's distance from its kink.
    ratios: np.ndarray  #: For a balance's side: its positive terms over its negative ones.
    matrix: np.ndarray
    swaps: np.ndarray
    factors: lu_sparse.Factors
    fixed: np.ndarray  #: In a fixed order: the factors and then the matrix, by groups of lanes.


@compiled
def lanes_for(rows: int, lanes: int) -> np.ndarray:
    """An empty array whose rows begin on lines of the cache, so that no vector straddles two."""
    spare = np.empty(rows * lanes + 8)
    first = 8 - np.int64(spare.ctypes.data) // 8 % 8
    return spare[first : first + rows * lanes].reshape(rows, lanes)


@compiled
def allocate(system: System, lanes: int) -> Linearisation:
    n, capacity = system.unknowns, system.columns.capacity
    size = n if capacity else 0
    factors = lu_sparse.Factors(
        np.empty((lanes, 2 * size + 1), np.uint32),
        np.empty((lanes, capacity), np.uint32),
        np.empty((lanes, capacity)),
        np.empty((lanes, size), np.uint32),
        np.empty((lanes, size)),
    )
    groups, stored = lanes // WIDTH, len(system.order.indices) + len(system.order.entries)
    partials = lanes_for(n + system.pairs, lanes)
    partials[:] = 1.0
    return Linearisation(
        np.empty(lanes),
        np.empty(lanes),
        np.zeros(lanes),
        lanes_for(n, lanes),
        partials,
        lanes_for(system.pairs, lanes),
        np.ones((n + system.pairs if len(system.balances) else 0, lanes)),
        np.empty((lanes, system.entries)) if capacity else lanes_for(system.entries, lanes),
        np.empty((n, lanes), np.uint32),
        factors,
        lanes_for(groups * stored, WIDTH).reshape(groups, stored, WIDTH),
    )


@compiled
def smooth(system: System, work: np.ndarray, at: Linearisation, width: int) -> None:
    """Apply ``phi(a, b + eps a)`` to each pair's sides.

    Phi is the smoothed Fischer-Burmeister function or, in a ``sharp`` lane, the smoothed minimum
    of Chen, Harker, Kanzow and Smale, with ``(a - b)**2 + 4 mu**2`` under its root. That has the
    same zeros, and is so nearly linear away from a kink that one Newton step reaches them.
    """
    pairs, sides = system.pairs, system.sides
    mu, eps, residual, partials, roots = at.mu, at.eps, at.residual, at.partials, at.roots
    sharp = at.sharp
    for i in range(pairs):
        g, h, other = sides[i], sides[pairs + i], np.uint64(pairs + i)
        for k in at_once(width):
            a, t = work[g, k], sharp[k]
            b = work[h, k] + eps[k] * a
            roots[i, k] = math.sqrt((a - t * b) ** 2 + (1 - t) * b * b + (2 + 2 * t) * mu[k] ** 2)
            partials[other, k] = b
        for k in at_once(width):
            a, b = work[g, k], partials[other, k]
            total, excess = abs(a + b), (2 + 2 * sharp[k]) * (a * b - mu[k] * mu[k])
            residual[i, k] = a + b - total + excess / (total + roots[i, k])
        # root - a is b - phi, which keeps a derivative of 1e-16 from being lost in 1 - a / root.
        for k in at_once(width):
            inverse, times = 1 / roots[i, k], 1 + sharp[k]
            partials[i, k] = larger(times * partials[other, k] - residual[i, k], 0.0) * inverse
            partials[other, k] = larger(times * work[g, k] - residual[i, k], 0.0) * inverse
        for k in at_once(width):
            partials[i, k] += eps[k] * partials[other, k]
    for i, variable in system.logarithmic:
        for k in range(width):
            if mu[k] <= FINE_MU:
                b = work[sides[pairs + i], k] + eps[k] * work[sides[i], k]
                is_free = work[variable, k] > FLOOR or not b > 0
                residual[i, k], roots[i, k] = b if is_free else 0.0, 1.0
                partials[i, k] = eps[k] if is_free else 1.0
                partials[pairs + i, k] = is_free
    for i in range(pairs, system.unknowns):
        slot, row = sides[pairs + i], np.uint64(i)
        for k in at_once(width):
            residual[row, k] = work[slot, k]
    if len(system.balances):
        _in_logarithms(system, work, at, width)
    add_leaks(system, work, at, residual, 1.0, width)


@compiled
def _in_logarithms(system: System, work: np.ndarray, at: Linearisation, width: int) -> None:
    """At a fine mu, a balance's equation is the logarithm of its ratio."""
    table, terms = system.sides_by_unknown, np.zeros((2, len(at.ratios), width))
    for line in system.balances:
        side, column, slot = table[line]
        for k in range(width):
            terms[int(work[slot, k] < 0), side, k] += abs(work[slot, k] * work[column, k])
    for line in system.balances:
        side = table[line, 0]
        for k in range(width):
            if at.mu[k] > FINE_MU:
                at.partials[side, k] = at.ratios[side, k] = 1.0
                continue
            rises, falls = terms[0, side, k], terms[1, side, k]
            constant = work[system.sides[side], k] - (rises - falls)
            constant *= abs(constant) > _ROUNDING * (rises + falls)
            rises, falls = rises + max(constant, 0.0) + FLOOR, falls + max(-constant, 0.0) + FLOOR
            at.partials[side, k], at.ratios[side, k] = 1 / rises, rises / falls
            at.residual[side - system.pairs, k] = math.log(rises / falls)


@compiled
def add_leaks(
    system: System, work: np.ndarray, at: Linearisation, rows: np.ndarray, sign: float, width: int
) -> None:
    """Add Tikhonov's term to the equalities of a large monotone block, or subtract it."""
    multipliers, leaks = system.order.multipliers, system.order.leaks
    for i in range(len(leaks)):
        row, column = multipliers[i, 0], multipliers[i, 1]
        for k in at_once(width):
            rows[row, k] += sign * leaks[i] * at.eps[k] * work[column, k]


@compiled
def factor(system: System, work: np.ndarray, at: Linearisation, wanted: np.ndarray) -> None:
    """Assemble and factorise the Jacobian, at least in the ``wanted`` lanes."""
    width, matrix, partials, table = len(wanted), at.matrix, at.partials, system.sides_by_unknown
    if not system.columns.capacity:
        for place in range(system.entries):
            for k in at_once(width):
                matrix[place, k] = 0.0
        for line in range(len(table)):
            side, slot, place = table[line, 0], table[line, 2], system.places[line]
            for k in at_once(width):
                matrix[place, k] += partials[side, k] * work[slot, k]
        if system.order.operations:
            for line in system.balances:
                side, _, slot = table[line]
                for k in range(width):
                    matrix[system.places[line], k] *= (
                        at.ratios[side, k] if work[slot, k] < 0 else 1.0
                    )
            for i in range(len(system.order.leaks)):
                for k in at_once(width):
                    matrix[system.order.multipliers[i, 2], k] = system.order.leaks[i] * at.eps[k]
            weights = _proximal_weights(system, work, partials, width)
            lu_fixed.factor(system.order, matrix, weights, at.fixed, wanted, system.halted)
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
                matrix[k, system.places[line]] += partials[side, k] * work[slot, k]
    for k in range(width):
        if system.halted[0]:
            return
        if wanted[k] and len(system.columns.order):
            lu_sparse.factor(system.columns, matrix[k], at.factors, k)
        elif wanted[k]:
            lu_dense.factor(matrix[k], at.factors, k)


@compiled
def _proximal_weights(
    system: System, work: np.ndarray, partials: np.ndarray, width: int
) -> np.ndarray:
    """For each row. An entropy's flows keep their digits however small they all are, as at a
    junction that next to nobody passes. So there the term is relative to those flows."""
    pairs, weights = system.pairs, partials[system.pairs :].copy()
    if not len(system.logarithmic):
        return weights
    sizes = np.ones_like(weights)
    for i, variable in system.logarithmic:
        for k in range(width):
            sizes[variable, k] = min(max(work[variable, k], FLOOR), 1.0)
            weights[i, k] /= sizes[variable, k]
    weights[pairs:] = FLOOR
    for side, column, _ in system.sides_by_unknown:
        for k in range(width if side >= 2 * pairs else 0):
            size = min(sizes[column, k] * partials[side, k], 1.0)
            weights[side - pairs, k] = max(weights[side - pairs, k], size)
    return weights


@compiled
def solve(
    system: System,
    at: Linearisation,
    x: np.ndarray,
    wanted: np.ndarray,
    transposed: bool,
    is_rough: bool,
) -> None:
    """If it ``is_rough``, half the digits will do."""
    if system.halted[0]:  # The factors may be missing.
        return
    if system.order.operations:
        lu_fixed.solve(system.order, at.fixed, x, wanted, transposed, is_rough)
        return
    if not system.columns.capacity:
        lu_small.solve(at.matrix, at.swaps, x, len(wanted), transposed)
        return
    for k in range(len(wanted)):
        if wanted[k] and len(system.columns.order):
            lu_sparse.solve(system.columns, at.factors, x, k, transposed)
        elif wanted[k]:
            lu_dense.solve(at.matrix[k], at.factors, x, k, transposed)
