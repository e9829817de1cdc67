"""Solves affine followers by one step, whose factors then serve their derivatives too.

With no smoothing, min(g, h) is linear for as long as the same side of each pair is the smaller.
So the step is exact from any start that has the right active set.
"""

import numpy as np

from pysmpec.backends.kernel import linearise
from pysmpec.backends.kernel.interpreter import run
from pysmpec.backends.kernel.jit import at_once, compiled
from pysmpec.backends.kernel.linearise import Linearisation
from pysmpec.backends.kernel.system import System

_SAME_PARTIALS = 1e-10
_ROOM = 1 - 1e-15  # The objective may have no derivative on a bound.


@compiled
def affine_step(
    system: System, work: np.ndarray, at: Linearisation, accuracy: float, solved: np.ndarray
) -> None:
    """Step from the point at which ``at`` has its factors, and mark the lanes that are solved."""
    n, width = system.unknowns, len(solved)
    step, residual, partials = np.empty_like(at.residual), at.residual, at.partials
    before, size, after, change = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for i in range(n):
        for k in at_once(width):
            step[i, k] = -residual[i, k]
            before[k] += abs(residual[i, k])
    solved[:] = True
    linearise.solve(system, at, step, solved, np.bool_(False), np.bool_(False))
    for i in range(n):
        lower, upper = system.lower[i], system.upper[i]
        for k in range(width):
            base = work[i, k]
            work[i, k] += min(max(step[i, k], _ROOM * (lower - base)), _ROOM * (upper - base))
            size[k] += abs(step[i, k])

    factorised = partials.copy()
    run(system.newton_tape, work, width)
    linearise.smooth(system, work, at, width)
    for i in range(n):
        for k in at_once(width):
            after[k] += abs(residual[i, k])
    for i in range(2 * system.pairs):
        for k in at_once(width):
            change[k] += abs(partials[i, k] - factorised[i, k])
    for k in range(width):
        # The step's size over its residual tells what error the new residual stands for.
        error = after[k] * max(size[k] / (before[k] + 1e-300), 1.0)
        solved[k] = error + 0 * size[k] <= 0.1 * accuracy and change[k] <= _SAME_PARTIALS
