"""Sequential linear programming with adaptive move limits, for a cost with many fine kinks.

It ignores the facets and takes every step, even uphill. A variable's limit grows while it keeps its
direction, and shrinks when it turns, so each finds its own scale.
"""

from collections.abc import Callable

import numpy as np

from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial, rank
from pysmpec.equilibria.parametric.shard import Detail, LocalModel
from pysmpec.program.feasible_set import TOUCHES
from pysmpec.search.active_set.step import best_step

_FIRST_LIMIT, _GROWTH, _SHRINKAGE = 0.05, 1.3, 0.5
_PATIENCE, _MOST_STEPS = 12, 200
_FLAT, _GAIN = 1e-10, 2e-5


def with_move_limits(
    oracle: ParametricOracle, start: Trial, is_due: Callable[[], bool]
) -> tuple[Trial, int]:
    """The best point met, and how many steps improved on the best clearly."""
    best, x, gains, fruitless = start, start.x, 0, 0
    limits, last = np.full(len(x), _FIRST_LIMIT), np.zeros(len(x))
    for _ in range(_MOST_STEPS):
        if fruitless >= min(4 + 2 * gains, _PATIENCE) or is_due():
            break
        if best.infeasibility or not np.isfinite(best.cost):
            break
        model = oracle.local_model(x, Detail.FACETS)
        point = best_step(oracle, x, model, model.facets[:0], limits)
        point = (x if point is None else point) + _off_plateaus(model, limits)
        if (trial := oracle.evaluate(oracle.feasible_set.projected(point))).infeasibility:
            break
        gains, fruitless = (gains + 1, 0) if trial.beats(best, _GAIN) else (gains, fruitless + 1)
        turns = (step := trial.x - x) * last
        limits *= np.select([turns > 0, turns < 0], [_GROWTH, _SHRINKAGE], 1)
        best, x, last = min(best, trial, key=rank), trial.x, step
    return best, gains


def _off_plateaus(model: LocalModel, limits: np.ndarray) -> np.ndarray:
    """Takes each variable that has no effect just past its nearest facet, where it may have one."""
    step, facets = np.zeros(len(limits)), model.facets
    for j in np.flatnonzero(~(abs(model.gradients) > _FLAT).any(axis=0)):
        if len(own := facets[abs(facets[:, 1 + j]) > TOUCHES]):
            distance, rate = own[(own[:, 0] / abs(own[:, 1 + j])).argmin()][np.r_[0, 1 + j]]
            step[j] = -distance / rate - np.sign(rate) * limits[j]
    return step
