"""The search by the extensive engine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysmpec.basics.status import Status
from pysmpec.program.instance import Point
from pysmpec.search import patterns, starts
from pysmpec.search.descent import NEAR_MU, WIDE_MU, Descent
from pysmpec.search.implicit import screened
from pysmpec.search.limits import BLIND_BUDGET, BUDGET, MEDIUM, budget
from pysmpec.smoothing.continuation import Candidate
from pysmpec.smoothing.obstacles import obstacle


def search(descent: Descent, start: Point, mu: float, others: int) -> None:
    """Solve from ``start``. If that was cheap, try ``others`` more starts, and other branches."""
    run, instance = descent.run, descent.instance
    before = run.clock.effort
    by_both_methods(descent, start, mu, always=others > 0)
    is_solved = descent.best().status == Status.CONVERGED
    effort = BLIND_BUDGET if is_solved and not instance.data.size else BUDGET
    if not others or (run.clock.effort - before > 2 * effort and not run.options.starts):
        return
    method = "relaxation" if run.options.schedule.polish else "smoothing"
    with budget(run, effort, covers_starts=True):
        descent.extensive(start, method, WIDE_MU)
        if obstacle(instance) or instance.has_recourse or not len(start.shared):
            for point in starts.blind(instance, others, run.options.seed):
                descent.extensive(point, method, 100 * NEAR_MU)
        else:
            for point in _answered(descent, others):
                descent.extensive(point, method, NEAR_MU)
    climb(descent, descent.best(), effort)


def by_both_methods(descent: Descent, start: Point, mu: float, always: bool) -> None:
    """Smooth, and relax too: always, or only where smoothing fails."""
    first, instance = descent.extensive(start, "smoothing", mu), descent.instance
    is_open = first.status != Status.CONVERGED or (always and instance.size <= MEDIUM)
    if is_open and descent.run.options.schedule.polish and len(instance.program.first):
        descent.extensive(start, "relaxation", mu)


def climb(descent: Descent, start: Candidate, effort: float, stays: bool = False) -> None:
    def solve(near: Candidate, pattern: np.ndarray) -> Candidate:
        end = descent.extensive(near.point, near.method, 0, pattern)
        descent.run.found[-1] = replace(end, history=near.history)
        return descent.run.found[-1]

    with budget(descent.run, effort):
        patterns.climb(start, solve, stays)


def _answered(descent: Descent, count: int) -> Iterator[Point]:
    """Screened starts, each with the followers' answer to it."""
    from pysmpec.smoothing.implicit.answers import followers_at

    for x in screened(descent, count):
        yield Point(x, followers_at(descent.run, descent.reduction, descent.instance, x, NEAR_MU))
