"""Brings a large monotone block onto its smoothing path, by Mehrotra's interior-point method.

The smoothed pairs say ``a b = mu^2``, which is the central path. Newton's method on them needs more
steps the more pairs there are. This needs a few dozen at any size, from any start.
"""

import math

import numpy as np

from pysmpec.backends.kernel import linearise
from pysmpec.backends.kernel.interpreter import load, run, workspace
from pysmpec.backends.kernel.jit import compiled
from pysmpec.backends.kernel.linearise import Linearisation
from pysmpec.backends.kernel.system import System
from pysmpec.backends.kernel.warm_start import largest_residuals, recover_slacks, shift_inside

_MOST_ROUNDS = 100
_LEAST_MU = 1e-8  # Below this, rounding hides the path.
_NEAR = 1e-6  # Newton's method finishes a start whose residual is at most this.
_CORRECTORS, _LONG_STEP = 3, 0.9
_DEAR = 20  # Operations for each entry of the factors, from which correctors save time.
_LAG = 0.01  # Times the infeasibility: the least gap to aim for, lest the steps jam at the bounds.
_BLOCKED = 0.1  # After a step no longer than this, a start along the tangent steps back inside.


@compiled
def approach(
    system: System,
    per_scenario: np.ndarray,
    fixed: np.ndarray,
    data: np.ndarray,
    mu: float,
    eps: float,
) -> int:
    """Move each row of ``per_scenario`` a few Newton steps from its solution. Return the work."""
    count, n = per_scenario.shape
    work = workspace(system.initial, fixed, n, count)
    lanes = work.shape[1]
    at = linearise.allocate(system, lanes)
    rounds = 0
    for first in range(0, count, lanes):
        width = min(lanes, count - first)
        load(work, np.int64(0), per_scenario, first, width)
        load(work, n + len(fixed), data, first, width)
        rounds += width * _follow_path(system, work, at, width, mu, eps)
        for k in range(width):
            for i in range(n):
                per_scenario[first + k, i] = work[i, k]
    return rounds


@compiled
def _follow_path(
    system: System, work: np.ndarray, at: Linearisation, width: int, mu: float, eps: float
) -> int:
    n, pairs, sides = system.unknowns, system.pairs, system.sides
    slack, final_gap = np.empty((pairs, width)), max(mu, _LEAST_MU) ** 2
    residual = largest_residuals(system, work, at, width, mu, eps)
    is_running = (residual > max(_NEAR, mu * mu)) & (residual < np.inf)
    is_tangent = is_running & recover_slacks(system, work, slack, residual, mu)
    shift_inside(system, work, slack, residual, mu, is_running & ~is_tangent)
    eps = max(eps, final_gap)
    at.partials[:], at.ratios[:] = 1.0, 1.0  # This method takes the equalities as they are.
    targets, moves = np.empty((pairs, width)), np.empty((2 * pairs, width))
    step, length = np.zeros_like(at.residual), np.zeros(width)
    is_blocked = np.zeros(width, np.bool_)
    other_step, other_moves = np.zeros_like(step), np.empty_like(moves)
    is_dear = system.order.operations > _DEAR * len(system.order.indices)
    for rounds in range(_MOST_ROUNDS):
        if system.halted[0] or not is_running.any():
            return rounds
        run(system.newton_tape, work, width)
        if _backtracked(system, work, step, length, is_running):
            continue
        gap, affine_gap = np.zeros(width), np.zeros(width)
        for i in range(pairs):
            for k in range(width):
                a = work[sides[i], k]
                slack[i, k] += length[k] * moves[pairs + i, k] if length[k] else 0.0
                gap[k] += a * slack[i, k] / pairs
                at.partials[pairs + i, k] = a / (a + slack[i, k])
                at.partials[i, k] = (slack[i, k] + eps * a) / (a + slack[i, k])
        for k in range(width):
            at.eps[k] = max(eps, min(gap[k], 1.0) / 2)
        linearise.factor(system, work, at, is_running)

        targets[:] = 0.0
        _direction(system, work, at, slack, eps, targets, step, moves, is_running)
        affine_length = np.minimum(_step_to_boundary(system, work, slack, moves), 1.0)
        for i in range(pairs):
            for k in range(width):
                a, b = work[sides[i], k], slack[i, k]
                a += affine_length[k] * moves[i, k]
                b += affine_length[k] * moves[pairs + i, k]
                affine_gap[k] += a * b / pairs
        centring = np.maximum(gap * (affine_gap / gap) ** 3, final_gap)
        misses = _infeasibility(system, work, at, slack, eps)
        for k in range(width):
            if misses[k] > 10 * _NEAR:
                centring[k] = max(centring[k], min(_LAG * misses[k], gap[k]))
        for i in range(pairs):
            for k in range(width):
                second_order = moves[i, k] * moves[pairs + i, k] * affine_length[k] ** 2
                targets[i, k] = centring[k] - (second_order if gap[k] > 2 * final_gap else 0.0)
        _direction(system, work, at, slack, eps, targets, step, moves, is_running)

        longest = _step_to_boundary(system, work, slack, moves)
        for _ in range(_CORRECTORS if is_dear else 0):
            is_short = is_running & (longest < _LONG_STEP)
            if not is_short.any():
                break
            longer = np.minimum(1.5 * longest + 0.2, 1.0)
            _recentre(system, work, slack, moves, longer, centring, targets)
            _direction(system, work, at, slack, eps, targets, other_step, other_moves, is_short)
            reach = _step_to_boundary(system, work, slack, other_moves)
            is_longer = is_short & (reach > 1.01 * longest)
            if not is_longer.any():
                break
            for k in np.flatnonzero(is_longer):
                longest[k] = reach[k]
                for i in range(n):
                    step[i, k] = other_step[i, k]
                for i in range(2 * pairs):
                    moves[i, k] = other_moves[i, k]
        for k in range(width):
            is_running[k] &= math.isfinite(step[:, k].sum())
            share = max(0.99, 1 - gap[k]) if affine_length[k] > 0.9 else 0.99
            length[k] = min(1.0, min(share, 0.9999) * longest[k]) if is_running[k] else 0.0
            is_stalled = gap[k] < _NEAR**2 and longest[k] < 1e-2  # By rounding, at the very end.
            is_running[k] &= (centring[k] > final_gap or longest[k] < 3) and not is_stalled
            is_blocked[k] = is_tangent[k] and not longest[k] > _BLOCKED and not is_stalled
            is_tangent[k] &= is_running[k] and not is_blocked[k]
            if is_blocked[k]:
                length[k], is_running[k] = 0.0, True
                residual[k] = misses[k] if rounds else residual[k]
        if is_blocked.any():
            shift_inside(system, work, slack, residual, mu, is_blocked)
        for i in range(n):
            for k in range(width):
                work[i, k] += length[k] * step[i, k] if length[k] else 0.0
    return _MOST_ROUNDS


@compiled
def _infeasibility(
    system: System, work: np.ndarray, at: Linearisation, slack: np.ndarray, eps: float
) -> np.ndarray:
    """The largest residual of an equality, or difference between a slack and its h."""
    (pairs, width), sides = slack.shape, system.sides
    misses, rows = np.zeros(width), at.residual
    for i in range(system.unknowns):
        for k in range(width):
            own = slack[i, k] - eps * work[sides[i], k] if i < pairs else 0.0
            rows[i, k] = work[sides[pairs + i], k] - own
    linearise.add_leaks(system, work, at, rows, 1.0, width)
    for i, _ in system.logarithmic:  # Their variables keep off the bound by themselves.
        for k in range(width):
            rows[i, k] = 0.0
    for i in range(system.unknowns):
        for k in range(width):
            misses[k] = max(misses[k], abs(rows[i, k]))
    return misses


@compiled
def _recentre(
    system: System,
    work: np.ndarray,
    slack: np.ndarray,
    moves: np.ndarray,
    length: np.ndarray,
    centring: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Gondzio's corrector: aim to mend the products that a longer step would leave far apart."""
    pairs, width = slack.shape
    for i in range(pairs):
        for k in range(width):
            a = work[system.sides[i], k] + length[k] * moves[i, k]
            product, most = a * (slack[i, k] + length[k] * moves[pairs + i, k]), 10 * centring[k]
            targets[i, k] += max(min(max(product, most / 100), most) - product, -most)


@compiled
def _backtracked(
    system: System, work: np.ndarray, step: np.ndarray, length: np.ndarray, is_running: np.ndarray
) -> bool:
    """Halve the last step in the lanes where it led to something undefined."""
    has_moved = False
    for k in np.flatnonzero(is_running):
        total = 0.0
        for slot in system.sides:
            total += work[slot, k]
        if not math.isfinite(total):
            length[k] /= 2
            is_running[k], has_moved = length[k] > 1e-6, True
            for i in range(system.unknowns):
                work[i, k] -= length[k] * step[i, k]
    return has_moved


@compiled
def _direction(
    system: System,
    work: np.ndarray,
    at: Linearisation,
    slack: np.ndarray,
    eps: float,
    targets: np.ndarray,
    step: np.ndarray,
    moves: np.ndarray,
    wanted: np.ndarray,
) -> None:
    """The step that gives each pair's product its target, and the moves of g and the slacks."""
    (pairs, width), sides = slack.shape, system.sides
    for i in range(system.unknowns):
        for k in range(width):
            step[i, k] = -work[sides[pairs + i], k]
    for i in range(pairs):
        for k in range(width):
            a = work[sides[i], k]
            step[i, k] = (targets[i, k] + a * (step[i, k] - eps * a)) / (a + slack[i, k])
    linearise.add_leaks(system, work, at, step, -1.0, width)
    linearise.solve(system, at, step, wanted, np.bool_(False), np.bool_(False))
    for side, column, slot in system.sides_by_unknown:
        for k in range(width if side < pairs else 0):
            a, move = work[sides[side], k], work[slot, k] * step[column, k]
            moves[side, k] = move
            # From the product, since h itself is too small to survive rounding.
            moves[pairs + side, k] = (targets[side, k] - slack[side, k] * (a + move)) / a


@compiled
def _step_to_boundary(
    system: System, work: np.ndarray, slack: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """How many such moves keep all of g and the slacks positive."""
    pairs, width = slack.shape
    fall = np.full(width, 1e-300)
    for i in range(pairs):
        for k in range(width):
            own = -moves[i, k] / work[system.sides[i], k]
            fall[k] = max(fall[k], own, -moves[pairs + i, k] / slack[i, k])
    return 1 / fall
