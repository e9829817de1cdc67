"""Solves each scenario's smoothed equilibrium by a damped Newton method.

Every lane has its own line search and its own mu. A lane that stalls raises its mu and follows
the path back down, and one that finishes takes up the next scenario. Where the equilibrium is
unique, a lane uses the smoothed minimum as its phi for as long as full steps are accepted, which is
usually one or two. Otherwise it uses the smoothed Fischer-Burmeister function.
"""

import math

import numpy as np

from pysmpec.backends.kernel import linearise
from pysmpec.backends.kernel.entropy import FLOOR
from pysmpec.backends.kernel.interpreter import run, workspace
from pysmpec.backends.kernel.jit import at_once, compiled, inlined, larger, smaller, where
from pysmpec.backends.kernel.system import System

_MOST_ROUNDS = 400
_STEPS_PER_MU = 12  # Then mu is raised.
_SHARP_STEPS = 8
_SHORTEST_STEP = 0.02
_LARGEST_MU = 1.0
_ROUNDING = 1e-15
_SMALL_FLOW = 1e-3

# The rows of the lanes' state.
_SCENARIO, _ROUNDS, _STEPS, _LENGTH, _MERIT, _REFERENCE, _RATE, _MU, _SHARP, _GAIN = range(10)
# What a lane does next.
_GO_ON, _SOLVED, _FAILED = range(3)


@compiled
def equilibrate(
    system: System,
    per_scenario: np.ndarray,
    fixed: np.ndarray,
    data: np.ndarray,
    mu: float,
    eps: float,
    accuracy: float,
) -> np.ndarray:
    """Move each row of ``per_scenario`` to its solution. Return which were solved."""
    count, n = per_scenario.shape
    work = workspace(system.initial, fixed, n, count)
    lanes = work.shape[1]
    at = linearise.allocate(system, lanes)
    state = np.zeros((10, lanes))
    base, step, newton = np.zeros((n, lanes)), np.zeros((n, lanes)), np.empty((n, lanes))
    merit, size, scale, nearest = np.empty(lanes), np.empty(lanes), np.empty(lanes), np.empty(lanes)
    accepted, outcome = np.empty(lanes, np.bool_), np.full(lanes, _SOLVED)
    solved = np.zeros(count, np.bool_)
    width, following = min(count, lanes), 0
    while True:
        for k in range(width - 1, -1, -1):
            if outcome[k] == _GO_ON:
                continue
            if following < count:
                row, lane = np.uint64(following), np.uint64(k)
                for i in range(n):
                    work[i, lane] = per_scenario[row, i]
                for j in range(data.shape[1]):
                    work[np.uint64(n + len(fixed) + j), lane] = data[row, j]
                _begin(state, k, following, mu, system.is_unique)
                following += 1
            else:
                width -= 1
                _move(work[: system.multipliers], width, k)
                _move(base, width, k)
                _move(step, width, k)
                _move(state, width, k)
        if system.halted[0] or not width:
            return solved

        for k in range(width):
            at.mu[k], at.sharp[k] = state[_MU, k], state[_SHARP, k]
            at.eps[k] = eps if at.mu[k] == mu else max(eps, at.mu[k] ** 2)
            merit[k], size[k], scale[k], nearest[k] = 0.0, 0.0, 1.0, 1.0
        run(system.newton_tape, work, width)
        linearise.smooth(system, work, at, width)
        for i in range(n):
            for k in at_once(width):
                merit[k] += at.residual[i, k] ** 2
                newton[i, k] = -at.residual[i, k]
        for i in range(system.pairs):
            for k in at_once(width):
                nearest[k] = smaller(nearest[k], at.roots[i, k])
        converged = 0
        for k in range(width):
            merit[k] = math.sqrt(merit[k])
            accepted[k] = merit[k] < state[_REFERENCE, k]
            # The last step's size over its merit tells the error that is left, with no new factors.
            error = merit[k] * state[_GAIN, k]
            has_converged = error <= min(0.1 * accuracy, 1e-3 * nearest[k], 1e-3 * state[_MERIT, k])
            outcome[k] = _SOLVED if has_converged else _GO_ON
            converged += has_converged
        if 4 * converged >= width:
            _store_finished(system, work, state, outcome[:width], per_scenario, solved)
            continue
        linearise.factor(system, work, at, accepted[:width])
        linearise.solve(system, at, newton, accepted[:width], np.bool_(False), np.bool_(False))
        for i in range(n):
            for k in at_once(width):
                size[k] = larger(size[k], abs(newton[i, k]))
                scale[k] = larger(scale[k], abs(work[i, k]))
                merit[k] += where(accepted[k], 0 * newton[i, k], 0.0)  # Catches a NaN.

        for k in range(width):
            accepted[k] &= math.isfinite(merit[k])
            if accepted[k]:
                # Near a kink, the error after a step is its square over the kink's distance.
                close = size[k] ** 2 <= accuracy * nearest[k] * scale[k]
                if len(system.logarithmic):  # A tiny step can change a logarithm by much.
                    close &= merit[k] ** 2 <= accuracy
                if system.order.operations and state[_MU, k] == mu > linearise.FINE_MU:
                    close |= _is_on_path(merit[k], state[_MERIT, k] * scale[k], mu, accuracy)
                outcome[k] = _accept(state, k, mu, merit[k] / scale[k], size[k] / scale[k], close)
                state[_REFERENCE, k] *= scale[k]
            else:
                outcome[k] = _reject(state, k, mu)
                if state[_ROUNDS, k] == 1:  # The warm start is undefined here.
                    for i in range(n):
                        base[i, k], step[i, k] = system.start[i], 0.0
        for i in range(n):
            for k in at_once(width):
                base[i, k] = where(accepted[k], work[i, k], base[i, k])
                step[i, k] = where(accepted[k], newton[i, k], step[i, k])
            lower, upper = system.lower[i], system.upper[i]
            for k in at_once(width):
                work[i, k] = _within(base[i, k], state[_LENGTH, k] * step[i, k], lower, upper)
        for _, i in system.logarithmic:
            for k in range(width):
                work[i, k] = _by_factor(base[i, k], state[_LENGTH, k] * step[i, k])
        _store_finished(system, work, state, outcome[:width], per_scenario, solved)


@inlined
def _store_finished(
    system: System,
    work: np.ndarray,
    state: np.ndarray,
    outcome: np.ndarray,
    per_scenario: np.ndarray,
    solved: np.ndarray,
) -> None:
    """Store the answers of the lanes that have finished."""
    for k in range(len(outcome)):
        if outcome[k] != _GO_ON:
            scenario = int(state[_SCENARIO, k])
            solved[scenario] = outcome[k] == _SOLVED
            for i in range(per_scenario.shape[1]):
                per_scenario[scenario, i] = work[i, k] if outcome[k] == _SOLVED else system.start[i]


@compiled
def _is_on_path(merit: float, last: float, mu: float, accuracy: float) -> bool:
    """A large monotone block has flat directions, so its residual counts and not its step.

    Along those, the proximal term of its factors may stall the residual just short of zero.
    """
    return merit**2 <= accuracy * mu or 0.5 * last <= merit <= 1e-3 * mu


@compiled
def _within(base: float, step: float, lower: float, upper: float) -> float:
    """Stop just short of a bound, where a root or a logarithm may be undefined."""
    room = 1 - 1e-12
    return base + smaller(larger(step, room * (lower - base)), room * (upper - base))


@compiled
def _by_factor(base: float, step: float) -> float:
    """The step of a logarithm, except where that would overshoot a linear row by far."""
    moved = base * math.exp(min(step / base, 250.0))
    return max(moved if step < 0 else max(min(moved, _SMALL_FLOW), base + step), FLOOR)


@compiled
def _begin(state: np.ndarray, k: int, scenario: int, mu: float, is_sharp: bool) -> None:
    state[_SCENARIO, k], state[_MU, k], state[_RATE, k] = scenario, mu, 0.01
    state[_ROUNDS, k] = state[_STEPS, k] = state[_LENGTH, k] = 0.0
    state[_MERIT, k] = state[_REFERENCE, k] = np.inf
    state[_SHARP, k], state[_GAIN, k] = is_sharp, np.nan


@compiled
def _move(array: np.ndarray, source: int, target: int) -> None:
    for i in range(len(array)):
        array[i, target] = array[i, source]


@compiled
def _accept(state: np.ndarray, k: int, mu: float, merit: float, size: float, close: bool) -> int:
    """Choose the length of the new step, and whether mu changes."""
    has_decreased = state[_LENGTH, k] == 1 and merit < 0.5 * state[_MERIT, k]
    # At a flat root the merit is tiny long before the steps are, and they go on shrinking it.
    is_stalled = merit >= 0.5 * state[_MERIT, k]
    exact = merit <= (1e3 * _ROUNDING if is_stalled else _ROUNDING * (not size < 1e-3))
    # The search is not monotone: a step need only beat the worse of the last two points.
    state[_REFERENCE, k] = max(merit, state[_MERIT, k] if state[_STEPS, k] else 2 * merit)
    state[_MERIT, k] = merit
    state[_LENGTH, k] = 0.0 if exact and not close else min(1.0, 10 / size)
    state[_ROUNDS, k] += 1
    state[_STEPS, k] += 1
    is_whole = state[_SHARP, k] and state[_LENGTH, k] == 1
    state[_GAIN, k] = max(size / merit, 1.0) if is_whole else np.nan
    if state[_MU, k] == mu:
        if close or exact:
            return _SOLVED
    elif close or exact or (has_decreased and size < 0.1):
        state[_MU, k] = max(mu, state[_MU, k] * state[_RATE, k])
        state[_STEPS, k], state[_REFERENCE, k], state[_MERIT, k] = 0, np.inf, np.inf
    if state[_SHARP, k] and state[_STEPS, k] >= _SHARP_STEPS:
        _use_fischer_burmeister(state, k)
    if state[_STEPS, k] > _STEPS_PER_MU:
        _raise_mu(state, k)
    return _GO_ON if state[_ROUNDS, k] < _MOST_ROUNDS else _FAILED


@compiled
def _reject(state: np.ndarray, k: int, mu: float) -> int:
    state[_ROUNDS, k] += 1
    if state[_SHARP, k]:
        _use_fischer_burmeister(state, k)
        return _GO_ON
    state[_LENGTH, k] *= 0.3
    if state[_ROUNDS, k] > 1 and state[_LENGTH, k] < _SHORTEST_STEP:
        if state[_MU, k] == mu and state[_MERIT, k] <= 1e3 * _ROUNDING:
            state[_LENGTH, k] = 0.0
            return _SOLVED
        _raise_mu(state, k)
    is_stuck = state[_ROUNDS, k] > 1 and state[_LENGTH, k] < 1e-12 and state[_REFERENCE, k] < np.inf
    return _FAILED if is_stuck or state[_ROUNDS, k] >= _MOST_ROUNDS else _GO_ON


@compiled
def _use_fischer_burmeister(state: np.ndarray, k: int) -> None:
    """Go on from the last good point with the phi along whose steps the merit must fall."""
    state[_SHARP, k] = state[_STEPS, k] = state[_LENGTH, k] = 0.0
    state[_REFERENCE, k] = state[_MERIT, k] = np.inf
    state[_GAIN, k] = np.nan


@compiled
def _raise_mu(state: np.ndarray, k: int) -> None:
    """Go back to a larger mu, and come down more gently from there."""
    if state[_MU, k] < _LARGEST_MU:
        raised = max(10 * state[_MU, k], min(math.sqrt(state[_MERIT, k]), 1.0) * 0.3)
        state[_MU, k] = min(raised, _LARGEST_MU)
        state[_RATE, k] = min(math.sqrt(state[_RATE, k]), 0.5)
        state[_STEPS, k] = state[_LENGTH, k] = 0.0
        state[_REFERENCE, k] = state[_MERIT, k] = np.inf
