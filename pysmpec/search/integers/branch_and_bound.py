"""Branch and bound on the integer variables: by HiGHS if all is linear, and else over local solves.

A relaxation only ever suggests a choice, and is never the answer.
"""

import heapq
from itertools import count

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.status import STOPS, Status
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Point
from pysmpec.program.run import Evaluation
from pysmpec.search.integer_recourse import decide
from pysmpec.search.integers.choices import Choices
from pysmpec.search.integers.domain import Choice

_SAMPLE_COLUMNS = 20_000


def by_branch_and_bound(choices: Choices, first: Choice, warm: Point | None) -> Evaluation | None:
    """The answer, if the tree proves it."""
    is_proven = _by_mixed_program(choices, first) or _branch(choices, warm)
    return choices.verdict(first, True) if is_proven else None


def _by_mixed_program(choices: Choices, first: Choice) -> bool:
    """With no pairs and no curves, HiGHS chooses. Return whether that is a proof."""
    whole = choices.instance
    if (
        len(whole.program.g)
        or whole.program.holds
        or not (form := Formulation(whole.program, whole.data[0])).is_linear
    ):
        return False
    sample = whole.sample(max(_SAMPLE_COLUMNS // form.width, 2), choices.run.options.seed)
    first_stage, outcome = decide(choices.run, form, sample)
    if first_stage is None:
        choices.run.clock.check()
        # HiGHS is stricter than the residual check, so a point in hand may belie it.
        return outcome.status == Status.INFEASIBLE and not choices.verdict(first, False).is_feasible
    choice = choices.domain.nearest(first_stage)
    choices.tried.pop(choice, None)
    choices.attempt(choice, whole.at(first_stage))
    found = choices.verdict(first, False)
    is_best = outcome.bears_out(found.measure.objective, whole.program.objective_unit)
    return is_best and sample is whole and found.status == Status.CONVERGED


def _branch(choices: Choices, warm: Point | None) -> bool:
    """Dive from the most promising box, again and again. Return whether that is a proof."""
    domain, end, order, is_sure = choices.domain, choices.deadline(), count(), True
    waiting = [(-np.inf, next(order), domain.lower, domain.upper, warm)]
    searches = choices.run.options.local_solves > 1
    while waiting:
        bound, _, lower, upper, start = heapq.heappop(waiting)
        while choices.incumbent.may_gain(bound):
            if choices.run.clock.effort > end and choices.incumbent.cost < np.inf:
                return False
            found = choices.within(domain.box(lower, upper), start, searches)
            if found is None:
                break
            searches, is_sure = False, is_sure and found.is_proven
            if found.status in STOPS:
                raise Stop(found.status)
            if not found.is_feasible:
                break
            x, start = found.point.first_stage, choices.instance.at(found.point.first_stage)
            choice, values = domain.nearest(x), x[domain.places] / domain.spacing
            bound, misses = found.measure.objective, abs(values - choice)
            if choices.incumbent.may_gain(bound) and domain.allows(choice):
                choices.attempt(choice, found.point)
            if found.status == Status.UNBOUNDED:
                choices.relaxed_reach = float(abs(x).max())
            if found.status == Status.UNBOUNDED or choices.run.clock.effort > 3 * end:
                return False
            if np.all(misses < 1e-7 + 1e-15 * abs(values)):
                is_sure &= not choices.incumbent.may_gain(bound)
                break
            k = int(misses.argmax())
            below, above = upper.copy(), lower.copy()
            below[k], above[k] = np.floor(values[k]), np.ceil(values[k])
            near, far = ((lower, below), (above, upper))[:: 1 if choice[k] < values[k] else -1]
            heapq.heappush(waiting, (bound, next(order), *far, start))
            lower, upper = near
    return is_sure
