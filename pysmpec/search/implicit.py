"""The search by the implicit engine: on a sample, and then on ever more scenarios."""

import numpy as np

from pysmpec.search import patterns, starts
from pysmpec.search.descent import NEAR_MU, Descent
from pysmpec.search.limits import BUDGET, budget
from pysmpec.search.ranking import best, distinct, is_same
from pysmpec.smoothing.continuation import Candidate

_MOST_STARTS = 40
_SCREENING_WORK = 3e8
_REACH = 100.0  # How far to screen along an unbounded variable, in its units.


def search(descent: Descent, shared: np.ndarray, mu: float, others: int) -> None:
    """Solve from ``shared``, and from at least ``others`` more starts."""
    if not (others and len(shared)):
        descent.implicit(shared, mu)
        return
    descent.implicit(shared, mu, depth=1)
    (_among_branches if descent.instance.has_recourse else _among_decisions)(descent, others)
    # The ranking on a sample is rough, so the next level chooses again among the best.
    found = descent.run.found
    finalists = distinct(found)[:3]
    for depth in range(2, len(descent.levels) + 1):
        ends: list[Candidate] = []
        for each in finalists:
            ends.append(descent.implicit(each.point.shared, NEAR_MU, each.pattern, depth))
            found[:] = [c for c in found if not is_same(c, each)]
            if ends[-1].is_feasible and depth == len(descent.levels) > 2:
                break  # The whole is dear, and a large sample has ranked them.
        finalists = distinct(ends)


def screened(descent: Descent, count: int, centre: np.ndarray | None = None) -> np.ndarray:
    """The most promising Sobol points, judged with the followers' answer on a sample."""
    from pysmpec.smoothing.implicit.answers import merit_function

    options, program, sample = descent.run.options, descent.instance.program, descent.levels[0]
    sample = sample if len(descent.reduction.rows) else sample.sample(256, options.seed)
    affordable = _SCREENING_WORK / (descent.reduction.work * len(sample))
    number = max(int(np.clip(affordable, 16, min(128 * program.shared, 512))), options.starts or 0)
    if centre is None:
        points = starts.across(program, number, options.seed, _REACH)
    else:
        points = starts.around(program, number // 4, options.seed, centre)
    merit = merit_function(descent.run, descent.reduction, sample, NEAR_MU)
    return starts.promising(starts.projected(program, points), merit, count)


def _among_decisions(descent: Descent, others: int) -> None:
    run, found = descent.run, descent.run.found
    with budget(run, BUDGET, covers_starts=True):
        for done, x in enumerate(screened(descent, others if run.options.starts else _MOST_STARTS)):
            descent.implicit(x, NEAR_MU, depth=1)
            # Few optima are left to find once most starts end at a known one.
            if done + 1 >= max(others, 4 * len(distinct(found))):
                break
    # Each scenario adds its own kinks, so a good optimum often has a better neighbour.
    with budget(run, BUDGET):
        centres: list[Candidate] = []
        while fresh := [c for c in distinct(found)[:2] if c not in centres]:
            centres.append(fresh[0])
            for x in screened(descent, others // 2 + 1, fresh[0].point.shared):
                descent.implicit(x, NEAR_MU, depth=1)


def _among_branches(descent: Descent, others: int) -> None:
    run = descent.run
    with budget(run, BUDGET / 2, covers_starts=True):
        for point in starts.blind(descent.instance, others, run.options.seed):
            descent.implicit(point.shared, 10 * NEAR_MU, depth=1)
    with budget(run, BUDGET):
        patterns.climb(
            best(run.found),
            lambda near, each: descent.implicit(near.point.shared, 0, each, depth=1),
        )
