"""Makes a start for the interior-point method, from the answer to another decision or from none."""

import math

import numpy as np

from pysmpec.backends.kernel import linearise
from pysmpec.backends.kernel.interpreter import run
from pysmpec.backends.kernel.jit import compiled
from pysmpec.backends.kernel.linearise import Linearisation
from pysmpec.backends.kernel.system import System

#: A start is on no path near ours with a residual of the first size, or of the second times its mu.
_FAR, _REACH = 3.0, 1e4
_WARM = 0.3  # Times the root of its residual: how far a start steps back.
_DEEPEST = 0.5


@compiled
def largest_residuals(
    system: System, work: np.ndarray, at: Linearisation, width: int, mu: float, eps: float
) -> np.ndarray:
    at.mu[:], at.eps[:] = mu, eps
    run(system.newton_tape, work, width)
    linearise.smooth(system, work, at, width)
    return np.array([np.abs(at.residual[:, k]).max() for k in range(width)])


@compiled
def recover_slacks(
    system: System, work: np.ndarray, slack: np.ndarray, residual: np.ndarray, mu: float
) -> np.ndarray:
    """Give each lane the slacks that it had, if it is on the path of a problem near ours.

    Return those lanes. Their first step is along the tangent, so a small change takes one or two.
    """
    (pairs, width), sides, is_on_path = slack.shape, system.sides, residual < _FAR
    for k in range(width):
        total, count = 0.0, 0
        for i in range(pairs):
            a, b = work[sides[i], k], work[sides[pairs + i], k]
            if b > a > 0:  # These are the products that a change in h disturbs least.
                total, count = total + math.log(a * b), count + 1
        gap = math.exp(total / count) if count else mu * mu
        is_on_path[k] &= residual[k] < _REACH * math.sqrt(gap)
        for i in range(pairs):
            a, b = work[sides[i], k], work[sides[pairs + i], k]
            is_on_path[k] &= gap < 10 * a * (abs(b) + math.sqrt(gap) + residual[k])
            slack[i, k] = gap / a if a > 0 else 1.0
    return is_on_path


@compiled
def shift_inside(
    system: System,
    work: np.ndarray,
    slack: np.ndarray,
    residual: np.ndarray,
    mu: float,
    wanted: np.ndarray,
) -> None:
    """Step back into the interior, the further the worse the start is.

    The slack of a pair stands in for its h, until the two agree.
    """
    pairs, width = slack.shape
    # Far inside, flows circulate, and a steep cost then takes many steps to come down from.
    shift = np.maximum(np.minimum(np.maximum(_WARM * np.sqrt(residual), residual), _DEEPEST), mu)
    for side, column, slot in system.sides_by_unknown:
        for k in range(width if side < pairs else 0):
            if wanted[k]:
                a, b = work[system.sides[side], k], work[system.sides[pairs + side], k]
                larger = abs(a - b) / 2 + math.hypot((a - b) / 2, shift[k])
                inside = larger if a > b else shift[k] ** 2 / larger
                slack[side, k] = shift[k] ** 2 / inside
                work[column, k] += (inside - a) / work[slot, k]
    # A total that agrees with its terms stays so, and so never goes where its cost would fall.
    run(system.newton_tape, work, width)
    for side, column, slot in system.totals:
        for k in range(width):
            if wanted[k] and work[slot, k]:
                work[column, k] -= work[system.sides[side], k] / work[slot, k]
