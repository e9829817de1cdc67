"""Differentiates the objective through the followers' equilibrium.

With ``R(y, x) = 0`` and ``J = dR/dy``, one factorisation gives ``J S = -dR/dx`` and
``J' lam = -df/dy``. For ``Lag = f + lam'R`` the gradient is ``dLag/dx``, and the exact Hessian is
``Z' hess(Lag) Z`` with ``Z = [S; I]``.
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
    hessian: np.ndarray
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
    scratch = np.empty((2, leaders, n, LANES))
    total, half, stiffness = np.zeros(2 + leaders), np.zeros((leaders, leaders)), 0.0
    least, where = np.full(len(system.rows), np.inf), np.zeros(len(system.rows), np.int64)
    for first in range(0, count, LANES):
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
            run(system.curvature_tape, work, width)
            _add_curvature(system, work, at, adjoint, weight, lanes, scratch, half)
    for i in range(leaders):
        for j in range(i + 1):
            half[i, j] = half[j, i] = half[i, j] + half[j, i]
    return Sums(total[0], total[2:], half, least, where, stiffness)


@compiled
def _add_curvature(
    system: System,
    work: np.ndarray,
    at: Linearisation,
    adjoint: np.ndarray,
    weight: np.ndarray,
    lanes: np.ndarray,
    scratch: np.ndarray,
    half: np.ndarray,
) -> None:
    """Add to ``half`` a matrix that, with its transpose, makes these lanes' Hessian."""
    n, pairs, leaders, width = system.unknowns, system.pairs, system.leaders, len(lanes)
    moves, bent, factor = scratch[0], scratch[1], np.empty(LANES)
    scratch[:] = 0.0
    for side, j, slot in system.sides_by_leader:
        row = np.uint64(np.int64(side) if side < pairs else side - pairs)
        for k in range(width):
            moves[j, row, k] -= at.slopes[side, k] * work[slot, k]
    for j in range(leaders):
        linearise.solve(system, at, moves[j], lanes, np.bool_(False))

    # The curvature of the objective and of the sides themselves.
    for row, other, slot in system.curvature:
        for k in range(width):
            factor[k] = (0.5 if row == other else 1.0) * weight[k] * work[slot, k]
        if other >= n:
            half[row - n, other - n] += dot(factor, np.ones(width), width)
        elif row >= n:
            for j in range(leaders):
                half[row - n, j] += dot(factor, moves[j, other], width)
        else:
            for j in range(leaders):
                _add_product(bent[j, row], factor, moves[j, other], width)
    for row in range(n if len(system.curvature) else 0):
        for j in range(leaders):
            if dot(bent[j, row], bent[j, row], width) != 0:
                for i in range(leaders):
                    half[i, j] += dot(moves[i, row], bent[j, row], width)

    # That of phi. Along a b = mu**2 it is 2 da db / root, and db follows from da.
    bent[:] = 0.0
    for side, unknown, slot in system.sides_by_unknown:
        for j in range(leaders if side < pairs else 0):
            _add_product(bent[j, side], work[slot], moves[j, unknown], width)
    for side, j, slot in system.sides_by_leader:
        for k in range(width if side < pairs else 0):
            bent[j, side, k] += work[slot, k]
    scaled = np.empty(LANES)
    for pair in range(pairs):
        second = np.uint64(pairs + pair)
        for k in range(width):
            by_second = at.slopes[second, k]
            by_first = at.slopes[pair, k] - at.eps[k] * by_second
            ratio = by_first / (max(by_second, 1e-24) * at.roots[pair, k])
            factor[k] = -weight[k] * adjoint[pair, k] * ratio
        for i in range(leaders):
            for k in range(width):
                scaled[k] = factor[k] * bent[i, pair, k]
            for j in range(i + 1):
                half[i, j] += (1 if i == j else 2) * dot(scaled, bent[j, pair], width)


@compiled
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray, width: int) -> None:
    for k in range(width):
        total[k] += a[k] * b[k]
