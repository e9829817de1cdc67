"""A whole solve or evaluation: rewrite the Instance, run its plan, and bring the answer back."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.factored import means_of
from pysmpec.core.notes import Code
from pysmpec.core.options import Options
from pysmpec.core.status import Status
from pysmpec.core.threads import UNCOLLECTED
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations import rewritten
from pysmpec.program.reformulations.fixing import within_box
from pysmpec.program.reformulations.one_scenario import original
from pysmpec.program.reformulations.rewrite import Rewritten
from pysmpec.program.reformulations.scaling import FAR, scaled
from pysmpec.program.reformulations.stages import as_optimist
from pysmpec.program.run import Evaluation, Fault, Run, Snapshot
from pysmpec.search.bounds.infeasibility import proof_or_point
from pysmpec.search.incumbent import may_be_infeasible, with_own_bound
from pysmpec.search.loop import run_plan, solve_subproblem, unanswered
from pysmpec.search.optimism import with_note_on_ties
from pysmpec.search.plan import Plan, oracle_for, planned
from pysmpec.search.protocol import Ability, Answer
from pysmpec.search.rescaling import rescaled


def find(run: Run, plain: Instance, warm: Point | None) -> Answer:
    """``plain`` and ``warm`` are in the user's units."""
    with run.clock.heeded():
        try:
            return _found(run, plain, warm)
        except Stop as stop:
            status, program = stop.status, plain.program
    own = slice(program.first_stage)
    start = program.start[own] if warm is None else warm.first_stage
    start = np.clip(start, program.lower[own], program.upper[own])
    engine = "implicit" if run.options.engine == "auto" else run.options.engine
    return Answer(plain, unanswered(plain, start, status, engine), [])


def respond(run: Run, plain: Instance, decision: Point) -> Answer:
    """What follows a decision. Its per-scenario values are a guess. All are in the user's units."""
    with run.clock.heeded():
        try:
            return _response(run, plain, decision)
        except Stop as stop:
            return Answer(plain, unanswered(plain, decision.first_stage, stop.status), [])


def plan_of(plain: Instance) -> Plan:
    """The plan of a solve with the default options."""
    return planned(plain, Options())[1]


def _found(run: Run, plain: Instance, warm: Point | None) -> Answer:
    if run.options.engine == "global" and rewritten(plain).instance.program.early:
        # The decomposed search gives the deterministic equivalent a far better start than its own.
        with run.clock.sharing(0.5):
            first = _found(replace(run, options=replace(run.options, engine="auto")), plain, warm)
        if first.best.is_feasible:
            warm = plain.converted(first.best.point, first.instance)
            run = replace(run, options=replace(run.options, starts=1))
    with UNCOLLECTED:
        (rewrites, plan), solve = planned(plain, run.options), partial(solve_subproblem, run)
    base, instance = rewrites.instance, plan.structure.instance
    is_shared = run.options.engine == "global" and Ability.PROOF not in plan.search.takes
    with run.clock.sharing(0.5 if is_shared else 1):
        answer = run_plan(run, plan, warm and instance.converted(rewrites.forth(warm), base), True)
        for review in plan.repairs:
            answer = review.run(run, base, solve, answer)
    answer = answer._replace(best=with_own_bound(answer.best))
    for review in plan.conclusions:
        answer = review.run(run, base, solve, answer)
    return _restored(plain, rewrites, answer)


def _response(run: Run, plain: Instance, decision: Point) -> Answer:
    if (opposite := as_optimist(plain)) is not plain:
        answer = _response(run, opposite, decision)
        notes = tuple(each for each in answer.best.notes if each.code != Code.OPTIMISTIC)
        # A ray there is one against the leader, so the problem is not unbounded.
        is_proven = answer.best.is_proven and answer.best.status != Status.UNBOUNDED
        return answer._replace(best=replace(answer.best, notes=notes, is_proven=is_proven))
    rewrites = rewritten(plain)
    base, decision = rewrites.instance, rewrites.forth(decision)

    def respond_in(instance: Instance, start: Point | None, *_: bool) -> Answer:
        structure, (x, guess) = Structure(instance), instance.converted(decision, base)
        guess = start.per_scenario if start else guess
        found = oracle_for(run, structure).evaluate(x, guess, remote=True)
        if instance.program.early:
            return Answer(instance, found, [], structure)
        if structure.is_coupled and (found.is_diverging or not (found.is_feasible or found.fault)):
            found = _coupled(here, instance, found)
        is_far = instance.has_second_stage and found.point.reach > FAR
        far_cost = found.plain_cost(instance) if is_far else np.inf
        return Answer(instance, found, [], structure, far_cost)

    here = replace(run, client=None)  # For what works on few scenarios, or on all together.
    answer = respond_in(scaled(base), None)
    if base.program.early:  # The reviews below would let each scenario choose its own first stage.
        return _restored(plain, rewrites, answer)
    if answer.best.is_diverging or answer.far_cost < np.inf:
        answer = rescaled(here, base, respond_in, answer, is_decided=True)
    if may_be_infeasible(answer.best):
        with suppress(Stop):
            found = proof_or_point(here, answer.oracle(here), answer.best, is_decided=True)
            answer = answer._replace(best=found)
    return _restored(plain, rewrites, with_note_on_ties(here, answer))


def _coupled(run: Run, instance: Instance, apart: Evaluation) -> Evaluation:
    """The response in all scenarios at once, since the held constraints bind them."""
    first_stage = apart.point.first_stage
    if (fixed := within_box(instance, first_stage, first_stage)) is None:
        return apart
    found = solve_subproblem(run, fixed.instance, None, True).best
    if not found.is_feasible:
        return replace(apart, status=found.status, is_proven=found.is_proven)
    return replace(found, point=Point(first_stage, found.point.per_scenario), history=())


def _by_scenario(found: Evaluation, rewrites: Rewritten, plain: Instance) -> Evaluation:
    """With the history and the fault of a deterministic equivalent in the scenarios' own terms."""
    program, history = rewrites.instance.program, []
    for record in found.history:
        measure, expected, instance, _ = record.snapshot
        variables = instance.program.variables
        known = dict(zip(variables.names, expected * variables.units, strict=True))
        x, own = np.split(
            np.array([known[name] for name in program.variables.names]), [program.first_stage]
        )
        x, table = rewrites.back(Point(x, own[None]))
        measure = measure._replace(
            objective=measure.objective * abs(instance.program.objective_unit)
        )
        history.append(
            record._replace(
                snapshot=Snapshot(measure, np.r_[x, means_of(table, plain.probabilities)], plain)
            )
        )
    if (fault := found.fault) is not None:
        why, scenario = original(fault.why)
        fault = Fault(scenario, original(fault.what)[0], why)
    return replace(found, history=tuple(history), fault=fault)


def _restored(plain: Instance, rewrites: Rewritten, answer: Answer) -> Answer:
    """The answer as one of the instance before its rewrites."""
    base, inner, found = rewrites.instance, answer.instance, answer.best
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

    point = outer.converted(rewrites.back(base.converted(found.point, inner)), plain)
    count, optima = len(point.first_stage), []
    ratios = inner.program.variables.units[:count] / outer.program.variables.units[:count]
    for each in answer.optima:
        x, scenarios = each.point.first_stage[:count] * ratios, len(each.point.per_scenario)
        scenarios = len(plain) if scenarios == len(base) else scenarios
        optima.append(restored(each, Point(x, np.empty((scenarios, 0)))))
    if base.written_out:
        found = _by_scenario(found, rewrites, plain)
    elif found.fault is not None:
        alike = (plain.data == base.data[found.fault.scenario]).all(axis=1)
        scenario = int(alike.argmax())
        found = replace(found, fault=found.fault._replace(scenario=scenario))
    return Answer(outer, restored(found, point), optima)
