"""A whole solve or evaluation of an Instance: rewrite it, scale it, and bring the answer back."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pysmpec.basics.clock import Stop
from pysmpec.basics.options import Options
from pysmpec.basics.status import STOPS, Status
from pysmpec.engines.branching import Branching
from pysmpec.engines.goodwill import require_pieces, with_warning
from pysmpec.engines.holding import with_means
from pysmpec.engines.loop import Answer, Loop, unanswered
from pysmpec.engines.plan import Plan, plan_for
from pysmpec.engines.ranking import beats
from pysmpec.equilibria.remote import responder_for
from pysmpec.equilibria.response import Responder, assign
from pysmpec.program.blocks import Anatomy
from pysmpec.program.instance import Instance, Point
from pysmpec.proofs import PROVERS
from pysmpec.proofs.ledger import Ledger
from pysmpec.rewrites import REWRITES, rewritten
from pysmpec.rewrites.fixing import within_box
from pysmpec.rewrites.refitting import refitted
from pysmpec.rewrites.rewrite import Rewritten
from pysmpec.rewrites.scaling import FAR, farthest_bound, scaled
from pysmpec.run import Candidate, Run

_FENCE = 1e5  # In scaled units.
_REFITS = 5


def find(run: Run, plain: Instance, warm: Point | None) -> Answer:
    """``plain`` and ``warm`` are in the user's units."""
    with run.clock.heeded():
        try:
            return _found(run, plain, warm)
        except Stop as stop:
            status, program = stop.status, plain.program
    start = program.start[: program.shared] if warm is None else warm.shared
    start = np.clip(start, program.lower[: program.shared], program.upper[: program.shared])
    engine = "implicit" if run.options.engine == "auto" else run.options.engine
    return Answer(plain, unanswered(plain, start, status, engine), [])


def respond(run: Run, plain: Instance, decision: Point) -> Answer:
    """What follows a decision. Its local variables are a guess. All are in the user's units."""
    with run.clock.heeded():
        try:
            return _response(run, plain, decision)
        except Stop as stop:
            return Answer(plain, unanswered(plain, decision.shared, stop.status), [])


def _found(run: Run, plain: Instance, warm: Point | None) -> Answer:
    schedule = run.options.schedule
    steps = rewritten(plain, REWRITES if schedule.polish else REWRITES[-1:])
    base, warm = steps.instance, warm and steps.forth(warm)
    with run.clock.sharing(0.5 if run.options.engine == "global" else 1):
        answer = _explore(run, base, scaled(base) if schedule.scale else base, warm)
        answer = _refitted(run, base, answer) if schedule.polish else answer
    found = answer.best
    if found.is_proven and found.status in (Status.CONVERGED, Status.INFEASIBLE):
        found = replace(found, bound=found.measure.objective if found.is_feasible else np.inf)
    if run.options.engine == "global":
        if not (found.is_proven or found.status == Status.INTERRUPTED):
            found = _proven(run, base, answer)
        found = replace(found, engine="global")
    found = with_warning(run, answer.anatomy, found) if answer.anatomy else found
    is_new = found.point is not answer.best.point
    return _restored(
        plain, steps, answer._replace(best=found, optima=[found] * is_new + answer.optima)
    )


def _response(run: Run, plain: Instance, decision: Point) -> Answer:
    steps = rewritten(plain)
    base, decision = steps.instance, steps.forth(decision)
    instance = scaled(base)
    anatomy = Anatomy(instance)
    shared, guess = instance.converted(decision, base)
    found = responder_for(run, anatomy, assign(anatomy)).respond(shared, guess)
    run = replace(run, client=None)  # The rest works on few scenarios, or on all together.
    if anatomy.is_coupled and not found.is_feasible and not found.fault:
        found = _coupled(run, instance, found)
    return _restored(plain, steps, Answer(instance, with_warning(run, anatomy, found), []))


def _coupled(run: Run, instance: Instance, apart: Candidate) -> Candidate:
    """The response in all scenarios at once, since they failed the held constraints ``apart``."""
    shared = apart.point.shared
    if (fixed := within_box(instance, shared, shared)) is None:
        return apart
    found = _solved(run, fixed.instance, None, True).best
    if not found.is_feasible:
        return replace(apart, status=found.status, is_proven=found.is_proven)
    return replace(found, point=Point(shared, found.point.local), history=())


def plan_of(plain: Instance) -> Plan:
    """The plan of a solve with the default options."""
    return plan_for(Anatomy(scaled(rewritten(plain).instance)), Options())


def _explore(
    run: Run, base: Instance, instance: Instance, warm: Point | None, searches: bool = True
) -> Answer:
    """``warm`` is in the units of ``base``."""
    return _solved(run, instance, warm and instance.converted(warm, base), searches)


def _solved(run: Run, instance: Instance, start: Point | None, searches: bool) -> Answer:
    plan = plan_for(Anatomy(instance), run.options)
    if plan.branches:
        return Branching(run, plan, partial(_solved, run)).solve(start, searches)
    if instance.program.selection is not None:
        require_pieces(plan, run.options)
    if plan.needs_means:
        return with_means(run, instance, start, searches, partial(_solved, run))
    # Iterates that run away prove nothing, so such a solve is repeated within far fences.
    loop = Loop(run, plan)
    found, program = loop.solve(start, searches), instance.program
    if found.status != Status.UNBOUNDED or found.is_answered:
        return Answer(instance, found, loop.optima, loop.runs_to, plan.anatomy)
    lower = np.maximum(program.lower, np.minimum(program.start, program.upper) - _FENCE)
    upper = np.minimum(program.upper, np.maximum(program.start, program.lower) + _FENCE)
    fenced = replace(instance, program=replace(program, lower=lower, upper=upper))
    loop = Loop(run, plan_for(Anatomy(fenced), run.options))
    found = replace(loop.solve(start, searches), is_proven=False)
    is_held = found.status == Status.CONVERGED and found.point.reach > _FENCE / 2
    if is_held or found.status == Status.UNBOUNDED:
        return Answer(instance, found.unfinished(), [], loop.runs_to)
    return Answer(instance, found, loop.optima, loop.runs_to)


def _refitted(run: Run, base: Instance, answer: Answer) -> Answer:
    """Where the units were far off, the tolerances meant little, so solve again in new ones.

    A problem is unbounded if it then goes as far again, on feasible points, and gains by that.
    """
    unit = abs(answer.instance.program.objective_unit)
    for _ in range(_REFITS):
        instance, found = answer[:2]
        if not found.is_feasible or found.status in STOPS:
            break
        few = found.point.local[:: max(len(instance) // 4096, 1)]
        reach = base.converted(Point(found.point.shared, few), instance).reach
        # A bound of 1e20 is still ahead of a point that has run to 1e10.
        is_short = 10 * reach < farthest_bound(base.program) > FAR**3
        if found.status == Status.UNBOUNDED and (found.is_proven or not is_short):
            break
        is_wanted = run.options.schedule.scale or found.point.reach > _FENCE / 2
        try:
            if not is_wanted or (new := refitted(base, instance, found.point)) is None:
                break
            point = base.converted(found.point, instance)
            again = _explore(run, base, new, point, searches=bool(new.program.integers))
        except Stop as stop:
            return _ended(answer, stop.status)
        if again.best.status in STOPS:
            return _ended(answer, again.best.status)
        if found.point.reach > FAR and not is_short and again.runs_to < _cost(answer) - unit / 10:
            return _ended(answer, Status.UNBOUNDED)
        old = found.measure._replace(objective=_cost(answer) / abs(new.program.objective_unit))
        held = replace(found.unfinished() if found.is_runaway else found, measure=old)
        if not beats(again.best, held):
            break
        answer = again
    return answer


def _proven(run: Run, base: Instance, answer: Answer) -> Candidate:
    """Bound the problem. Each point that a prover finds is judged, by a local solve from it."""
    instance, anatomy = answer.instance, answer.anatomy or Anatomy(answer.instance)

    def refine(point: Point) -> Candidate:
        return _explore(run, base, instance, base.converted(point, instance), searches=False).best

    ledger = Ledger(run, instance, answer.best, refine)
    try:
        if instance.program.selection is not None:
            require_pieces(plan_for(anatomy, run.options), run.options)
        responder = Responder(run, anatomy, assign(anatomy))
        any(each.prove(run, responder, ledger) for each in PROVERS if not each.refusal(anatomy))
    except Stop as stop:
        return ledger.verdict(stop.status)
    return ledger.verdict(None)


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

    def restored(candidate: Candidate, point: Point) -> Candidate:
        measure = candidate.measure._replace(objective=candidate.measure.objective * ratio)
        return replace(candidate, point=point, measure=measure, bound=candidate.bound * ratio)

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
        alike = (plain.data == base.data[found.fault.scenario]).all(axis=1)
        scenario = int(alike.argmax())
        found = replace(found, fault=found.fault._replace(scenario=scenario))
    return Answer(outer, restored(found, point), optima)


def _ended(answer: Answer, status: Status) -> Answer:
    optima = [] if status == Status.UNBOUNDED else answer.optima
    is_proven = answer.best.is_proven and status not in STOPS
    best = replace(answer.best, status=status, is_proven=is_proven)
    return answer._replace(best=best, optima=optima)


def _cost(answer: Answer) -> float:
    return answer.best.measure.objective * abs(answer.instance.program.objective_unit)
