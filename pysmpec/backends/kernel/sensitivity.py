"""Differentiates the objective through the followers' equilibrium.

With ``R(y, x) = 0`` and ``J = dR/dy``, the adjoint solves ``J' lam = -df/dy``. For
``Lag = f + lam'R`` the gradient is ``dLag/dx``, and the exact Hessian is ``Z' hess(Lag) Z``, where
``Z = [dy/dx; I]``. ``Z`` is never formed: a product with it, or with its transpose, is one more
solve with the same factors.
"""

from typing import NamedTuple

import numpy as np

from pysmpec.backends.kernel import linearise
from pysmpec.backends.kernel.affine_step import affine_step
from pysmpec.backends.kernel.interpreter import load, run, workspace
from pysmpec.backends.kernel.jit import at_once, compiled, dot
from pysmpec.backends.kernel.linearise import Linearisation, lanes_for
from pysmpec.backends.kernel.system import System


class Sums(NamedTuple):
    """Weighted sums over some scenarios, and their extremes."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray  #: The entries that the System's probes list.
    least: np.ndarray  #: Each row's least value.
    where: np.ndarray  #: The scenario in which it has that value.
    stiffness: float  #: The largest multiplier: huge where the followers are nearly tied.
    root: np.ndarray  #: Rows whose outer products add to the Hessian. The kernel gives none.


@compiled
def differentiate(
    system: System,
    per_scenario: np.ndarray,
    fixed: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    mu: float,
    eps: float,
    accuracy: float,
    curved: bool,
    each: np.ndarray,
    solved: np.ndarray,
) -> Sums:
    """The Hessian is left zero unless ``curved``. If ``each`` has rows, it gets every scenario's
    own value, stiffness and gradient.

    If ``solved`` has entries, ``per_scenario`` is only the start of one affine step. The sums then
    cover just the scenarios that it solves, which are marked there, and whose values are updated.
    """
    (count, n), pairs, leaders = per_scenario.shape, system.pairs, system.leaders
    work = workspace(system.initial, fixed, n, count)
    most = work.shape[1]
    at = linearise.allocate(system, most)
    at.mu[:], at.eps[:], at.sharp[:] = mu, eps, len(solved) > 0
    all_lanes = np.ones(most, np.bool_)
    adjoint, own = lanes_for(n, most), lanes_for(2 + leaders, most)
    total, stiffness, by_leader = np.zeros(2 + leaders), 0.0, system.sides_by_leader
    products = np.zeros((system.probes.products if curved else 0, leaders))
    least, where = np.full(len(system.rows), np.inf), np.zeros(len(system.rows), np.int64)
    residual, partials, compensation = at.residual, at.partials, 0.0
    for first in range(0, count, most):
        if system.halted[0]:
            break
        width = min(most, count - first)
        lanes, weight = all_lanes[:width], weights[first : first + width]
        load(work, np.int64(0), per_scenario, first, width)
        load(work, n + len(fixed), data, first, width)
        run(system.newton_tape, work, width)
        linearise.smooth(system, work, at, width)
        linearise.factor(system, work, at, lanes)
        if len(solved):
            lanes = solved[first : first + width]
            affine_step(system, work, at, accuracy, lanes)
            for k in range(width):
                for i in range(n if lanes[k] else 0):
                    per_scenario[np.uint64(first + k), i] = work[i, k]
        run(system.gradient_tape, work, width)

        adjoint[:], own[:] = 0.0, 0.0
        for line in range(len(system.gradient)):
            variable, slot = system.gradient[line, 1], system.gradient[line, 2]
            if variable < n:
                for k in at_once(width):
                    adjoint[variable, k] = -work[slot, k]
            else:
                row = np.uint64(2 + variable - n)
                for k in at_once(width):
                    own[row, k] = work[slot, k]
        linearise.solve(system, at, adjoint, lanes, np.bool_(True), np.bool_(False))
        # Adding lam'R cancels the error that Newton's method left, which would stall Ipopt.
        objective = np.uint64(system.objective)
        for k in at_once(width):
            own[0, k] = work[objective, k]
        for i in range(n):
            for k in at_once(width):
                own[0, k] += adjoint[i, k] * residual[i, k]
            for k in range(width):
                own[1, k] = max(own[1, k], abs(adjoint[i, k]))
        for side in range(n + pairs):
            row = np.uint64(side if side < pairs else side - pairs)
            multiplier = np.uint64(system.multipliers + side)
            for k in at_once(width):
                work[multiplier, k] = adjoint[row, k] * partials[side, k]
        for line in range(len(by_leader)):
            multiplier, slot = (
                np.uint64(system.multipliers + by_leader[line, 0]),
                by_leader[line, 2],
            )
            row = np.uint64(2 + by_leader[line, 1])
            for k in at_once(width):
                own[row, k] += work[multiplier, k] * work[slot, k]

        for j in range(2 + leaders):
            for k in range(width):
                own[j, k] = own[j, k] if lanes[k] else 0.0
            if j:
                total[j] += dot(weight, own[j], width)
        # Kahan's summation. Ipopt's line search allows only a few roundings of the value, and
        # stalls beside the optimum on those of a long sum.
        before, term = total[0], dot(weight, own[0], width) + compensation
        total[0] += term
        compensation = term - (total[0] - before) if np.isfinite(total[0]) else 0.0
        for k in range(width):
            stiffness = max(stiffness, own[1, k])
            for j in range(each.shape[1] if len(each) else 0):
                each[first + k, j] = own[j, k]
        for j in range(len(system.rows)):
            slot = system.rows[j]
            for k in range(width):
                if work[slot, k] < least[j] and lanes[k]:
                    least[j], where[j] = work[slot, k], first + k
        if curved:
            _add_hessian_products(system, work, at, adjoint, weight, lanes, products)
    hessian = np.zeros(len(system.probes.places))
    for entry in range(len(hessian) if curved else 0):
        colour, j = divmod(system.probes.places[entry], leaders)
        hessian[entry] = products[colour, j]
    return Sums(total[0], total[2:], hessian, least, where, stiffness, np.zeros((0, leaders)))


@compiled
def _add_hessian_products(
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
    moves, partials = work[system.direction : system.direction + n + leaders], at.partials
    product = lanes_for(n + leaders, work.shape[1])
    g_moves, phi_curvature = lanes_for(pairs, work.shape[1]), lanes_for(pairs, work.shape[1])
    # Along a b = mu**2, the curvature of phi is 2 da db / root, and db follows from da.
    for pair in range(pairs):
        h = np.uint64(pairs + pair)
        for k in range(width):
            by_g = partials[pair, k] - at.eps[k] * partials[h, k]
            ratio = by_g / (max(partials[h, k], 1e-24) * at.roots[pair, k])
            phi_curvature[pair, k] = -2 * adjoint[pair, k] * ratio
    by_leader, colours = system.sides_by_leader, system.probes.colours
    for colour in range(len(products)):
        if system.halted[0]:
            return
        moves[:], product[:], g_moves[:] = 0.0, 0.0, 0.0
        for j in range(leaders):
            for k in at_once(width if colours[j] == colour else 0):
                moves[n + j, k] = 1.0
        for line in range(len(by_leader)):
            side, j, slot = by_leader[line, 0], by_leader[line, 1], by_leader[line, 2]
            row = np.uint64(np.int64(side) if side < pairs else side - pairs)
            for k in at_once(width if colours[j] == colour else 0):
                moves[row, k] -= partials[side, k] * work[slot, k]
        linearise.solve(system, at, moves[:n], lanes, np.bool_(False), np.bool_(True))

        run(system.hessian_tape, work, width)
        for line in range(len(system.hessian_product)):
            row, slot = system.hessian_product[line, 0], system.hessian_product[line, 2]
            for k in at_once(width):
                product[row, k] = work[slot, k]
        g_jacobian = system.g_jacobian
        for line in range(len(g_jacobian)):
            pair, variable, slot = g_jacobian[line, 0], g_jacobian[line, 1], g_jacobian[line, 2]
            for k in at_once(width):
                g_moves[pair, k] += work[slot, k] * moves[variable, k]
        for line in range(len(g_jacobian)):
            pair, variable, slot = g_jacobian[line, 0], g_jacobian[line, 1], g_jacobian[line, 2]
            for k in at_once(width):
                product[variable, k] += work[slot, k] * g_moves[pair, k] * phi_curvature[pair, k]

        linearise.solve(system, at, product[:n], lanes, np.bool_(True), np.bool_(True))
        for line in range(len(by_leader)):
            side, slot = by_leader[line, 0], by_leader[line, 2]
            row = np.uint64(np.int64(side) if side < pairs else side - pairs)
            own = np.uint64(n + by_leader[line, 1])
            for k in at_once(width):
                product[own, k] -= product[row, k] * partials[side, k] * work[slot, k]
        for j in range(leaders):
            products[colour, j] += dot(weight, product[n + j], width)
