"""Differentiates the objective through the followers' equilibrium.

With ``R(y, x) = 0`` and ``J = dR/dy``, the adjoint solves ``J' lam = -df/dy``. For
``Lag = f + lam'R`` the gradient is ``dLag/dx``, and the exact Hessian is ``Z' hess(Lag) Z``, where
``Z = [dy/dx; I]``. ``Z`` is never formed: a product with it, or with its transpose, is one more
solve with the same factors.
"""

from typing import NamedTuple

import numpy as np

from pysmpec.kernel import linearise
from pysmpec.kernel.interpreter import load, run, workspace
from pysmpec.kernel.jit import LANES, compiled, dot
from pysmpec.kernel.linearise import Linearisation
from pysmpec.kernel.system import System


class Sums(NamedTuple):
    """Weighted sums over some scenarios, and their extremes."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray  #: The entries that the System's probes list.
    least: np.ndarray  #: Each row's least value.
    where: np.ndarray  #: The scenario in which it has that value.
    stiffness: float  #: The largest multiplier: huge where the followers are nearly tied.


@compiled
def differentiate(
    system: System,
    local: np.ndarray,
    fixed: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    mu: float,
    eps: float,
    curved: bool,
    each: np.ndarray,
) -> Sums:
    """The Hessian is left zero unless ``curved``. If ``each`` has rows, it gets every scenario's
    own value, stiffness and gradient."""
    (count, n), pairs, leaders = local.shape, system.pairs, system.leaders
    work, at = workspace(system.initial, fixed, n), linearise.allocate(system, count)
    at.mu[:], at.eps[:] = mu, eps
    everyone, adjoint = np.ones(LANES, np.bool_), np.empty((n, LANES))
    own = np.empty((2 + leaders, LANES))
    total, stiffness = np.zeros(2 + leaders), 0.0
    products = np.zeros((system.probes.products if curved else 0, leaders))
    least, where = np.full(len(system.rows), np.inf), np.zeros(len(system.rows), np.int64)
    for first in range(0, count, LANES):
        if system.halted[0]:
            break
        width = min(LANES, count - first)
        lanes, weight = everyone[:width], weights[first : first + width]
        load(work, np.int64(0), local, first, np.int64(0), width)
        load(work, n + len(fixed), data, first, np.int64(0), width)
        run(system.newton_tape, work, width)
        run(system.slope_tape, work, width)
        linearise.smooth(system, work, at, width)
        linearise.factor(system, work, at, lanes)

        adjoint[:], own[:] = 0.0, 0.0
        for _, variable, slot in system.gradient:
            target, sign = (adjoint[variable], -1) if variable < n else (own[2 + variable - n], 1)
            for k in range(width):
                target[k] = sign * work[slot, k]
        linearise.solve(system, at, adjoint, lanes, np.bool_(True))
        # Adding lam'R cancels the error that Newton's method left, which would stall Ipopt.
        for k in range(width):
            own[0, k] = work[system.objective, k]
        for i in range(n):
            for k in range(width):
                own[0, k] += adjoint[i, k] * at.residual[i, k]
                own[1, k] = max(own[1, k], abs(adjoint[i, k]))
        for side in range(n + pairs):
            row = np.uint64(side if side < pairs else side - pairs)
            slot = np.uint64(system.multipliers + side)
            for k in range(width):
                work[slot, k] = adjoint[row, k] * at.slopes[side, k]
        for side, variable, slot in system.sides_by_leader:
            _add_product(own[2 + variable], work[system.multipliers + side], work[slot], width)

        for j in range(2 + leaders):
            total[j] += dot(weight, own[j], width)
        for k in range(width):
            stiffness = max(stiffness, own[1, k])
            for j in range(each.shape[1] if len(each) else 0):
                each[first + k, j] = own[j, k]
        for j, slot in enumerate(system.rows):
            for k in range(width):
                if work[slot, k] < least[j]:
                    least[j], where[j] = work[slot, k], first + k
        if curved:
            _add_curvature(system, work, at, adjoint, weight, lanes, products)
    hessian = np.zeros(len(system.probes.places))
    for entry in range(len(hessian) if curved else 0):
        colour, j = divmod(system.probes.places[entry], leaders)
        hessian[entry] = products[colour, j]
    return Sums(total[0], total[2:], hessian, least, where, stiffness)


@compiled
def _add_curvature(
    system: System,
    work: np.ndarray,
    at: Linearisation,
    adjoint: np.ndarray,
    weight: np.ndarray,
    lanes: np.ndarray,
    products: np.ndarray,
) -> None:
    """Add these lanes' Hessian, times the sum of the axes of each colour."""
    n, pairs, leaders, width = system.unknowns, system.pairs, system.leaders, len(lanes)
    moves, slopes = work[system.direction : system.direction + n + leaders], at.slopes
    bent, shifts = np.empty((n + leaders, LANES)), np.empty((pairs, LANES))
    # Along a b = mu**2, the curvature of phi is 2 da db / root, and db follows from da.
    bends = np.empty((pairs, LANES))
    for pair in range(pairs):
        second = np.uint64(pairs + pair)
        for k in range(width):
            by_first = slopes[pair, k] - at.eps[k] * slopes[second, k]
            ratio = by_first / (max(slopes[second, k], 1e-24) * at.roots[pair, k])
            bends[pair, k] = -2 * adjoint[pair, k] * ratio
    by_unknown, by_leader = system.sides_by_unknown, system.sides_by_leader
    for colour in range(len(products)):
        if system.halted[0]:
            return
        for j in range(n + leaders):
            move = 1.0 if j >= n and system.probes.colours[j - n] == colour else 0.0
            for k in range(width):
                moves[j, k], bent[j, k] = move, 0.0
        for line in range(len(by_leader)):
            side, j, slot = by_leader[line, 0], by_leader[line, 1], by_leader[line, 2]
            row = np.uint64(np.int64(side) if side < pairs else side - pairs)
            for k in range(width if system.probes.colours[j] == colour else 0):
                moves[row, k] -= slopes[side, k] * work[slot, k]
        linearise.solve(system, at, moves[:n], lanes, np.bool_(False))

        run(system.curvature_tape, work, width)
        for line in range(len(system.curvature)):
            row, slot = system.curvature[line, 0], system.curvature[line, 2]
            for k in range(width):
                bent[row, k] = work[slot, k]
        shifts[:] = 0.0
        for table, offset in ((by_unknown, 0), (by_leader, n)):
            for side, j, slot in table:
                if side < pairs:
                    _add_product(shifts[side], work[slot], moves[offset + j], width)
        for pair in range(pairs):
            for k in range(width):
                shifts[pair, k] *= bends[pair, k]
        for table, offset in ((by_unknown, 0), (by_leader, n)):
            for side, j, slot in table:
                if side < pairs:
                    _add_product(bent[offset + j], work[slot], shifts[side], width)

        linearise.solve(system, at, bent[:n], lanes, np.bool_(True))
        for line in range(len(by_leader)):
            side, slot = by_leader[line, 0], by_leader[line, 2]
            row = np.uint64(np.int64(side) if side < pairs else side - pairs)
            own = np.uint64(n + by_leader[line, 1])
            for k in range(width):
                bent[own, k] -= bent[row, k] * slopes[side, k] * work[slot, k]
        for j in range(leaders):
            products[colour, j] += dot(weight, bent[n + j], width)


@compiled
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray, width: int) -> None:
    for k in range(width):
        total[k] += a[k] * b[k]
