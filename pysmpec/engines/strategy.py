"""A whole solve or evaluation of an Instance: rewrite it, scale it, and bring the answer back."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysmpec.basics.clock import Stop
from pysmpec.basics.status import Status
from pysmpec.engines.loop import Loop
from pysmpec.engines.ranking import beats
from pysmpec.equilibria.response import Responder, assign
from pysmpec.program.blocks import Anatomy
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import UNDEFINED
from pysmpec.rewrites import REWRITES, rewritten
from pysmpec.rewrites.rewrite import Rewritten
from pysmpec.rewrites.scaling import FAR, farthest_bound, refitted, scaled
from pysmpec.run import Candidate, Run

_FENCE = 1e5  # In scaled units.
_REFITS = 5
_STOPS = (Status.TIME_LIMIT, Status.INTERRUPTED)


class Answer(NamedTuple):
    instance: Instance  #: In the units of the candidates.
    best: Candidate
    optima: list[Candidate]  #: Distinct and converged, perhaps on a sample.


def find(run: Run, plain: Instance, warm: Point | None) -> Answer:
    """``plain`` and ``warm`` are in the user's units."""
    schedule = run.options.schedule
    steps = rewritten(plain, REWRITES if schedule.polish else ())
    base, warm = steps.instance, warm and steps.forth(warm)
    answer = _explore(run, base, scaled(base) if schedule.scale else base, warm)
    if schedule.polish:
        answer = _refitted(run, base, _fenced(run, base, answer, warm))
    return _restored(plain, steps, answer)


def respond(run: Run, plain: Instance, decision: Point) -> Answer:
    """What follows a decision. Its local variables are a guess. All are in the user's units."""
    steps = rewritten(plain)
    base, decision = steps.instance, steps.forth(decision)
    instance = scaled(base)
    anatomy = Anatomy(instance)
    shared, guess = instance.converted(decision, base)
    try:
        found = Responder(run, anatomy, assign(anatomy)).respond(shared, guess)
    except Stop as stop:
        nothing = np.broadcast_to(np.nan, (len(instance), instance.program.local))
        found = Candidate(Point(shared, nothing), UNDEFINED, stop.status, False, "implicit")
    return _restored(plain, steps, Answer(instance, found, []))


def _explore(
    run: Run, base: Instance, instance: Instance, warm: Point | None, searches: bool = True
) -> Answer:
    loop = Loop(run, instance)
    found = loop.solve(warm and instance.converted(warm, base), searches)
    return Answer(instance, found, loop.optima)


def _fenced(run: Run, base: Instance, answer: Answer, warm: Point | None) -> Answer:
    """Iterates that run away prove nothing unless the objective goes with them, on feasible points.

    So solve again within far fences. An optimum that presses on one is evidence.
    """
    instance, found = answer.instance, answer.best
    program = instance.program
    if found.status != Status.UNBOUNDED or found.is_proven:
        return answer
    if found.is_answered and found.is_feasible and abs(found.point.shared).max(initial=0) > _FENCE:
        return answer  # Each of its steps was exact, feasible and better.
    lower, upper = (
        np.where(np.isfinite(bound), bound, program.start + sign * _FENCE)
        for bound, sign in ((program.lower, -1), (program.upper, 1))
    )
    fenced = replace(instance, program=replace(program, lower=lower, upper=upper))
    inside = _explore(run, base, fenced, warm)._replace(instance=instance)
    held = inside.best.measure.objective
    presses = _reach(inside.best) > _FENCE / 2 and found.measure.objective < held - 1e-3 * (
        1 + abs(held)
    )
    if inside.best.is_feasible and presses and inside.best.status not in _STOPS:
        return _ended(inside, Status.UNBOUNDED)
    return _ended(inside, Status.FAILED) if inside.best.status == Status.UNBOUNDED else inside


def _refitted(run: Run, base: Instance, answer: Answer) -> Answer:
    """Where the units were far off, the tolerances meant little, so solve again in new ones."""
    for _ in range(_REFITS if run.options.schedule.scale else 0):
        instance, found = answer[:2]
        if (not found.is_feasible and not found.is_runaway) or found.status in _STOPS:
            break
        point = base.converted(found.point, instance)
        # A bound of 1e20 is still ahead of a point that has run to 1e10.
        is_short = _reach_of(point) < farthest_bound(base.program) / 10 > FAR**3
        if found.status == Status.UNBOUNDED and (found.is_proven or not is_short):
            break
        if (new := refitted(base, instance, found.point)) is None:
            break
        again = _explore(run, base, new, point, searches=False)
        if again.best.status in _STOPS:
            return _ended(answer, again.best.status)
        old = found.measure._replace(objective=_cost(answer) / abs(new.program.objective_unit))
        # Slopes that fade, as a logarithm's do, stop Ipopt at any distance.
        runs_on = (
            _cost(again) < _cost(answer) - 1e-3 * abs(_cost(answer))
            and again.best.measure.relative < 1e-2
        )
        runs_on &= min(_reach(found), _reach(again.best)) > FAR
        if (runs_on or again.best.is_runaway) and not is_short:
            return _ended(answer, Status.UNBOUNDED)
        held = replace(found, measure=old)
        is_better = beats(again.best, held.unfinished() if found.is_runaway else held)
        if not is_better:
            break
        answer = again
    return answer


def _restored(plain: Instance, steps: Rewritten, answer: Answer) -> Answer:
    """The answer as one of the instance before its rewrites."""
    base, inner, found = steps.instance, answer.instance, answer.best
    if base is plain:
        return answer
    if base.program is plain.program:
        outer = replace(plain, program=inner.program)
    else:
        outer = scaled(plain)
    ratio = inner.program.objective_unit / outer.program.objective_unit

    def restored(candidate: Candidate, point: Point) -> Candidate:
        measure = candidate.measure._replace(objective=candidate.measure.objective * ratio)
        return replace(candidate, point=point, measure=measure)

    point = outer.converted(steps.back(base.converted(found.point, inner)), plain)
    ratios = (
        inner.program.variables.units[: len(point.shared)]
        / outer.program.variables.units[: len(point.shared)]
    )
    optima = []
    for each in answer.optima:
        count = len(plain) if len(each.point.local) == len(base) else len(each.point.local)
        optima.append(
            restored(each, Point(each.point.shared[: len(ratios)] * ratios, np.empty((count, 0))))
        )
    if found.fault is not None:
        marks = np.zeros((len(base), base.program.local))
        marks[found.fault.scenario] = 1
        scenario = (
            int(steps.back(Point(found.point.shared, marks)).local[:, 0].argmax())
            if plain.program.local
            else 0
        )
        found = replace(found, fault=found.fault._replace(scenario=scenario))
    return Answer(outer, restored(found, point), optima)


def _ended(answer: Answer, status: Status) -> Answer:
    optima = [] if status == Status.UNBOUNDED else answer.optima
    return answer._replace(best=replace(answer.best, status=status), optima=optima)


def _cost(answer: Answer) -> float:
    return answer.best.measure.objective * abs(answer.instance.program.objective_unit)


def _reach(candidate: Candidate) -> float:
    return _reach_of(candidate.point)


def _reach_of(point: Point) -> float:
    local = point.local[:: max(len(point.local) // 4096, 1)]
    return max(float(np.nan_to_num(abs(part)).max(initial=0)) for part in (point.shared, local))
