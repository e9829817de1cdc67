"""Where the units were far off, the tolerances meant little, so this solves again in new ones.

That also follows a point that diverges: to a far optimum, or until a ray proves there is none.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.status import STOPS
from pysmpec.program.instance import Instance
from pysmpec.program.reformulations.refitting import refitted
from pysmpec.program.reformulations.scaling import FAR
from pysmpec.program.run import Run
from pysmpec.search.bounds.ray import find_ray
from pysmpec.search.incumbent import diverged
from pysmpec.search.protocol import Answer, Solve
from pysmpec.search.ranking import beats

ARTIFICIAL_BOUND = 1e5  # In scaled units.
_REFITS = 7  # Each reaches about as far again as the artificial bound.


def rescaled(
    run: Run, base: Instance, solve: Solve, answer: Answer, is_decided: bool = False
) -> Answer:
    """``base`` is the instance in the user's units. A decision that ``is_decided`` stays fixed."""
    first, is_gaining = answer, False
    least_gain = abs(answer.instance.program.objective_unit) / 10
    for _ in range(_REFITS):
        instance, found = answer[:2]
        if found.status in STOPS or (found.is_diverging and found.is_proven):
            return answer
        is_far = found.is_diverging or found.point.reach > FAR
        is_wanted = run.options.schedule.scale or found.point.reach > ARTIFICIAL_BOUND / 2
        is_sound = found.measure.relative <= run.options.tolerance
        may_have_ray = is_far and is_sound and not found.is_proven
        try:
            if may_have_ray and find_ray(instance, found.point, is_decided) is not None:
                return answer._replace(best=diverged(found, has_ray=True), optima=[])
            if not ((found.is_feasible or (is_gaining and is_sound)) and is_wanted):
                break
            if (new := refitted(base, instance, found.point)) is None:
                break
            start = new.converted(base.converted(found.point, instance), base)
            again = solve(new, start, bool(new.program.integers))
        except Stop as stop:
            return answer.stopped(stop.status)
        if again.best.status in STOPS:
            return answer.stopped(again.best.status)
        is_gaining = is_far and again.far_cost < answer.cost - least_gain
        measure = found.measure._replace(objective=answer.cost / abs(new.program.objective_unit))
        old = replace(found.unfinished() if found.is_diverging else found, measure=measure)
        if is_gaining and again.far_point and not again.far_point.is_feasible:
            # So far off, rounding alone can break the tolerance. Units of that size may meet it.
            answer = again._replace(best=again.far_point.unfinished(), optima=[])
        elif beats(again.best, old):
            answer = again
        else:
            break
    if answer.best.is_proven:
        return answer
    # In the units of a far point, an endless descent can pass for a level cost.
    if not (is_gaining or is_decided) and answer is not first and first.best.point.reach > FAR:
        with suppress(Stop):
            is_gaining = _cost_twice_as_far(run, first, answer) < answer.cost - least_gain
    # The first answer is in units that still serve.
    return first._replace(best=diverged(first.best), optima=[]) if is_gaining else answer


def _cost_twice_as_far(run: Run, first: Answer, answer: Answer) -> float:
    """With those of the leader's variables doubled that were far off in the ``first`` answer."""
    x = answer.best.point.first_stage
    found = answer.oracle(run).evaluate(np.where(abs(first.best.point.first_stage) > FAR, 2 * x, x))
    is_sound = found.measure.relative <= run.options.tolerance
    return found.plain_cost(answer.instance) if is_sound else np.inf
