"""A whole solve or evaluation of an Instance: rewrite it, scale it, and bring the answer back."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.options import Options
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations import REWRITES, rewritten
from pysmpec.program.reformulations.fixing import within_box
from pysmpec.program.reformulations.pessimism import with_worst_ties
from pysmpec.program.reformulations.refitting import refitted
from pysmpec.program.reformulations.rewrite import Rewritten
from pysmpec.program.reformulations.scaling import FAR, scaled
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.bounds.infeasibility import settle
from pysmpec.search.bounds.prover import announce_bound
from pysmpec.search.bounds.ray import has_ray
from pysmpec.search.chances import with_means
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.integers.choices import Choices
from pysmpec.search.loop import run_steps, unanswered
from pysmpec.search.optimism import require_regions, with_warning
from pysmpec.search.plan import Plan, plan_for
from pysmpec.search.protocol import Answer
from pysmpec.search.ranking import beats

_ARTIFICIAL_BOUND = 1e5  # In scaled units.
_REFITS = 7  # Each reaches about as far again as the artificial bound.


def find(run: Run, plain: Instance, warm: Point | None) -> Answer:
    """``plain`` and ``warm`` are in the user's units."""
    with run.clock.heeded():
        try:
            return _found(run, plain, warm)
        except Stop as stop:
            status, program = stop.status, plain.program
    start = program.start[: program.first_stage] if warm is None else warm.first_stage
    start = np.clip(
        start, program.lower[: program.first_stage], program.upper[: program.first_stage]
    )
    engine = "implicit" if run.options.engine == "auto" else run.options.engine
    return Answer(plain, unanswered(plain, start, status, engine), [])


def respond(run: Run, plain: Instance, decision: Point) -> Answer:
    """What follows a decision. Its per-scenario values are a guess. All are in the user's units."""
    with run.clock.heeded():
        try:
            return _response(run, plain, decision)
        except Stop as stop:
            return Answer(plain, unanswered(plain, decision.first_stage, stop.status), [])


def _found(run: Run, plain: Instance, warm: Point | None) -> Answer:
    schedule = run.options.schedule
    # Pessimism changes the question, so no schedule skips it.
    steps = rewritten(plain, REWRITES if schedule.polish else (with_worst_ties,))
    base, warm = steps.instance, warm and steps.forth(warm)

    def solve_again(new: Instance, point: Point) -> Answer:
        return _explore(run, base, new, point, searches=bool(new.program.integers))

    with run.clock.sharing(0.5 if run.options.engine == "global" else 1):
        answer = _explore(run, base, scaled(base) if schedule.scale else base, warm)
        if schedule.polish:
            answer = _refitted(run, base, _settled(run, base, answer), solve_again)
    found = answer.best
    if found.is_proven and found.status in (Status.CONVERGED, Status.INFEASIBLE):
        found = replace(found, bound=found.measure.objective if found.is_feasible else np.inf)
    if run.options.engine == "global":
        if not (found.is_proven or found.status == Status.INTERRUPTED):
            found = _proven(run, base, answer)
        found = replace(found, engine="global")
    found = with_warning(run, answer.structure, found) if answer.structure else found
    is_new = found.point is not answer.best.point
    return _restored(
        plain, steps, answer._replace(best=found, optima=[found] * is_new + answer.optima)
    )


def _response(run: Run, plain: Instance, decision: Point) -> Answer:
    steps = rewritten(plain)
    base, decision = steps.instance, steps.forth(decision)

    def respond_in(instance: Instance, start: Point) -> Answer:
        structure = Structure(instance)
        first_stage, guess = instance.converted(
            Point(decision.first_stage, start.per_scenario), base
        )
        found = Oracle(run, structure).evaluate(first_stage, guess, remote=True)
        if structure.is_coupled and (found.is_diverging or not (found.is_feasible or found.fault)):
            found = _coupled(here, instance, found)
        is_far = instance.has_second_stage and found.point.reach > FAR
        return Answer(
            instance, found, [], found.plain_cost(instance) if is_far else np.inf, structure
        )

    here = replace(run, client=None)  # For what works on few scenarios, or on all together.
    answer = respond_in(scaled(base), decision)
    if answer.best.is_diverging or answer.runs_to < np.inf:
        answer = _refitted(here, base, answer, respond_in, is_decided=True)
    found, structure = answer.best, answer.structure
    assert structure is not None
    if _may_be_infeasible(found):
        with suppress(Stop):
            found = settle(here, Oracle(here, structure), found, is_decided=True)
    return _restored(
        plain, steps, Answer(answer.instance, with_warning(here, structure, found), [])
    )


def _coupled(run: Run, instance: Instance, apart: Evaluation) -> Evaluation:
    """The response in all scenarios at once, since the held constraints bind them."""
    first_stage = apart.point.first_stage
    if (fixed := within_box(instance, first_stage, first_stage)) is None:
        return apart
    found = _solved(run, fixed.instance, None, True).best
    if not found.is_feasible:
        return replace(apart, status=found.status, is_proven=found.is_proven)
    return replace(found, point=Point(first_stage, found.point.per_scenario), history=())


def plan_of(plain: Instance) -> Plan:
    """The plan of a solve with the default options."""
    return plan_for(Structure(scaled(rewritten(plain).instance)), Options())


def _explore(
    run: Run, base: Instance, instance: Instance, warm: Point | None, searches: bool = True
) -> Answer:
    """``warm`` is in the units of ``base``."""
    return _solved(run, instance, warm and instance.converted(warm, base), searches)


def _solved(run: Run, instance: Instance, start: Point | None, searches: bool) -> Answer:
    plan = plan_for(Structure(instance), run.options)
    if plan.integer_searches:
        oracle = Oracle(run, plan.structure, plan.assignments)
        choices = Choices(run, oracle, plan.search.name, partial(_solved, run))
        return choices.solve(plan.integer_searches, start, searches)
    if instance.program.tie_break is not None:
        require_regions(plan, run.options)
    if plan.needs_means:
        return with_means(run, instance, start, searches, partial(_solved, run))
    answer, program = run_steps(run, plan, start, searches), instance.program
    if answer.best.status != Status.UNBOUNDED or answer.best.is_answered:
        return answer
    # Iterates that diverge prove nothing, so such a solve is repeated within artificial bounds.
    lower = np.maximum(program.lower, np.minimum(program.start, program.upper) - _ARTIFICIAL_BOUND)
    upper = np.minimum(program.upper, np.maximum(program.start, program.lower) + _ARTIFICIAL_BOUND)
    bounded = replace(instance, program=replace(program, lower=lower, upper=upper))
    answer = run_steps(run, plan_for(Structure(bounded), run.options), start, searches)
    found = replace(answer.best, is_proven=False)
    answer = answer._replace(instance=instance, best=found, structure=None)
    is_held = found.status == Status.CONVERGED and found.point.reach > _ARTIFICIAL_BOUND / 2
    if is_held or found.status == Status.UNBOUNDED:
        return answer._replace(best=found.unfinished(), optima=[])
    return answer


def _may_be_infeasible(found: Evaluation) -> bool:
    is_open = found.status in (Status.INFEASIBLE, Status.FAILED) and not found.is_proven
    return is_open and not found.is_feasible


def _settled(run: Run, base: Instance, answer: Answer) -> Answer:
    """Where no feasible point was found, prove that there is none, or solve from one."""
    if not _may_be_infeasible(answer.best):
        return answer
    instance, structure = answer.instance, _structure(answer)
    try:
        found = settle(run, Oracle(run, structure), answer.best, is_decided=False)
        if found.is_feasible:
            return _explore(run, base, instance, base.converted(found.point, instance))
    except Stop as stop:
        return _ended(answer, stop.status)
    return answer._replace(best=found)


def _refitted(
    run: Run,
    base: Instance,
    answer: Answer,
    solve: Callable[[Instance, Point], Answer],
    is_decided: bool = False,
) -> Answer:
    """Where the units were far off, the tolerances meant little, so solve again in new ones.

    That also follows a point that diverges: to a far optimum, or until a ray proves there is none.
    ``solve`` takes the new instance, and a start in the units of ``base``.
    """
    first, is_gaining = answer, False
    least_gain = abs(answer.instance.program.objective_unit) / 10
    for _ in range(_REFITS):
        instance, found = answer[:2]
        if found.status in STOPS or (found.is_diverging and found.is_proven):
            return answer
        is_far = found.is_diverging or found.point.reach > FAR
        is_wanted = run.options.schedule.scale or found.point.reach > _ARTIFICIAL_BOUND / 2
        try:
            is_sound = found.measure.relative <= run.options.tolerance
            if (
                is_far
                and is_sound
                and not found.is_proven
                and has_ray(instance, found.point, is_decided)
            ):
                return _ended(answer, Status.UNBOUNDED, is_proven=True)
            if not ((found.is_feasible or (is_gaining and is_sound)) and is_wanted):
                break
            if (new := refitted(base, instance, found.point)) is None:
                break
            again = solve(new, base.converted(found.point, instance))
        except Stop as stop:
            return _ended(answer, stop.status)
        if again.best.status in STOPS:
            return _ended(answer, again.best.status)
        is_gaining = is_far and again.runs_to < _cost(answer) - least_gain
        old = found.measure._replace(objective=_cost(answer) / abs(new.program.objective_unit))
        held = replace(found.unfinished() if found.is_diverging else found, measure=old)
        if is_gaining and again.farthest and not again.farthest.is_feasible:
            # So far off, rounding alone can break the tolerance. Units of that size may meet it.
            answer = again._replace(best=again.farthest.unfinished(), optima=[])
        elif beats(again.best, held):
            answer = again
        else:
            break
    if answer.best.is_proven:
        return answer
    # In the units of a far point, a slope that never ends can pass for none.
    if not (is_gaining or is_decided) and answer is not first and first.best.point.reach > FAR:
        with suppress(Stop):
            is_gaining = _cost_twice_as_far(run, first, answer) < _cost(answer) - least_gain
    return _ended(first, Status.UNBOUNDED) if is_gaining else answer  # In units that still serve.


def _cost_twice_as_far(run: Run, first: Answer, answer: Answer) -> float:
    """With those of the leader's variables doubled that were far off in the ``first`` answer."""
    instance, structure = answer.instance, _structure(answer)
    x = answer.best.point.first_stage
    x = np.where(abs(first.best.point.first_stage) > FAR, 2 * x, x)
    found = Oracle(run, structure).evaluate(x)
    is_sound = found.measure.relative <= run.options.tolerance
    return found.plain_cost(instance) if is_sound else np.inf


def _proven(run: Run, base: Instance, answer: Answer) -> Evaluation:
    """Bound the problem. Each point that a prover finds is evaluated, by a local solve from it."""
    instance, structure = answer.instance, _structure(answer)

    def refine(point: Point) -> Evaluation:
        return _explore(run, base, instance, base.converted(point, instance), searches=False).best

    incumbent, ending = Incumbent(instance, run.options), None
    incumbent.best = answer.best
    try:
        plan = plan_for(structure, run.options)
        if instance.program.tie_break is not None:
            require_regions(plan, run.options)
        oracle = Oracle(run, structure, plan.assignments)
        any(prover(run, oracle, incumbent, refine).prove() for prover in plan.provers())
    except Stop as stop:
        ending = stop.status
    announce_bound(run, incumbent)
    return incumbent.global_verdict(ending)


def _restored(plain: Instance, steps: Rewritten, answer: Answer) -> Answer:
    """The answer as one of the instance before its rewrites."""
    base, inner, found = steps.instance, answer.instance, answer.best
    if base is plain:
        return answer
    if base.program is plain.program:
        outer = replace(plain, program=inner.program)
    else:
        outer = plain
        with suppress(Stop):  # The point matters more than the units in which it is held.
            outer = scaled(plain)
    ratio = inner.program.objective_unit / outer.program.objective_unit

    def restored(candidate: Evaluation, point: Point) -> Evaluation:
        measure = candidate.measure._replace(objective=candidate.measure.objective * ratio)
        return replace(candidate, point=point, measure=measure, bound=candidate.bound * ratio)

    point = outer.converted(steps.back(base.converted(found.point, inner)), plain)
    ratios = (
        inner.program.variables.units[: len(point.first_stage)]
        / outer.program.variables.units[: len(point.first_stage)]
    )
    optima = []
    for each in answer.optima:
        count = (
            len(plain)
            if len(each.point.per_scenario) == len(base)
            else len(each.point.per_scenario)
        )
        optima.append(
            restored(
                each, Point(each.point.first_stage[: len(ratios)] * ratios, np.empty((count, 0)))
            )
        )
    if found.fault is not None:
        alike = (plain.data == base.data[found.fault.scenario]).all(axis=1)
        scenario = int(alike.argmax())
        found = replace(found, fault=found.fault._replace(scenario=scenario))
    return Answer(outer, restored(found, point), optima)


def _ended(answer: Answer, status: Status, is_proven: bool = False) -> Answer:
    optima = [] if status == Status.UNBOUNDED else answer.optima
    best = replace(answer.best, status=status, is_proven=is_proven)
    return answer._replace(best=best, optima=optima)


def _cost(answer: Answer) -> float:
    return answer.best.plain_cost(answer.instance)


def _structure(answer: Answer) -> Structure:
    return answer.structure or Structure(answer.instance)
