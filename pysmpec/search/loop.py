"""Runs a plan on one scaled instance, and keeps the best point through a stop."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pysmpec.core.clock import GRACE, Stop
from pysmpec.core.errors import ModelError
from pysmpec.core.factored import blank
from pysmpec.core.notes import Code, note
from pysmpec.core.schedule import Schedule
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import UNDEFINED, ResidualCheck
from pysmpec.program.run import Evaluation, Record, Run, Unfinished
from pysmpec.search.incumbent import Incumbent, from_artificial_bounds
from pysmpec.search.plan import Plan, oracle_for, plan_for
from pysmpec.search.protocol import Ability, Answer, Start
from pysmpec.search.ranking import best, distinct
from pysmpec.search.rescaling import ARTIFICIAL_BOUND
from pysmpec.search.steps import State, respond_to_best


def run_plan(run: Run, plan: Plan, warm: Point | None, searches: bool) -> Answer:
    """Unless it ``searches``, it makes one local solve. The reviews are left to the driver."""
    if plan.objection:
        raise ModelError(plan.objection)
    if plan.decomposition:
        oracle = oracle_for(run, plan.structure, plan.assignments)
        solve = partial(solve_subproblem, run)
        return plan.decomposition(run, oracle, plan.search.name, solve).answer(warm, searches)
    answer = _run_steps(run, plan, warm, searches)
    if answer.best.status != Status.UNBOUNDED or answer.best.is_answered:
        return answer
    return _within_artificial_bounds(run, answer.instance, warm, searches)


def solve_subproblem(run: Run, instance: Instance, warm: Point | None, searches: bool) -> Answer:
    return run_plan(run, plan_for(Structure(instance), run.options), warm, searches)


def unanswered(
    instance: Instance, first_stage: np.ndarray, status: Status, engine: str = "implicit"
) -> Evaluation:
    """A decision alone, since the stop left no time to find what follows it."""
    point = Point(first_stage, blank(len(instance), instance.program.per_scenario))
    return Evaluation(point, UNDEFINED, status, False, engine, notes=note(Code.STOPPED_EARLY))


def _within_artificial_bounds(
    run: Run, instance: Instance, warm: Point | None, searches: bool
) -> Answer:
    """Iterates that diverge prove nothing, so such a solve is repeated."""
    program = instance.program
    lower = np.maximum(program.lower, np.minimum(program.start, program.upper) - ARTIFICIAL_BOUND)
    upper = np.minimum(program.upper, np.maximum(program.start, program.lower) + ARTIFICIAL_BOUND)
    bounded = replace(instance, program=replace(program, lower=lower, upper=upper))
    answer = _run_steps(run, plan_for(Structure(bounded), run.options), warm, searches)
    found = from_artificial_bounds(answer.best, answer.best.point.reach > ARTIFICIAL_BOUND / 2)
    optima = answer.optima if found.status == answer.best.status else []
    return answer._replace(instance=instance, best=found, optima=optima, structure=None)


def _run_steps(run: Run, plan: Plan, warm: Point | None, searches: bool) -> Answer:
    instance, options, ending = plan.structure.instance, run.options, None
    oracle, incumbent = (
        oracle_for(run, plan.structure, plan.assignments),
        Incumbent(instance, options),
    )
    solve = partial(solve_subproblem, run)
    run = replace(run, observers=(*run.observers, incumbent.notice))
    if plan.refusal and (options.engine == "implicit" or instance.data.size):
        incumbent.notes = note(Code.NO_IMPLICIT_ENGINE, plan.refusal)
    cold, others = _cold(plan, options.schedule), options.local_solves - 1 if searches else 0
    start = Start(cold) if warm is None else Start(warm, is_near=True)
    try:
        state = State(run, oracle, incumbent, start, cold, others, plan.search, solve)
        for step in plan.steps:
            step.run(state)
    except Stop as stop:
        ending = stop.status
        incumbent.best = _best_so_far(run, plan, oracle, incumbent, stop, start.point.first_stage)
    far, optima = incumbent.far_point, distinct(incumbent.optima)
    far_cost = far.plain_cost(instance) if far else np.inf
    return Answer(instance, incumbent.verdict(ending), optima, plan.structure, far_cost, far)


def _cold(plan: Plan, schedule: Schedule) -> Point:
    instance, program = plan.structure.instance, plan.structure.program
    start = instance.at(program.start[: program.first_stage])
    if instance.has_recourse:
        recourse = schedule.recourse_start / program.variables.units[program.first_stage :]
        start = Point(start.first_stage, np.broadcast_to(recourse, start.per_scenario.shape))
    return start.nudged() if plan.nudges else start


def _best_so_far(
    run: Run, plan: Plan, oracle: Oracle, incumbent: Incumbent, stop: Stop, x: np.ndarray
) -> Evaluation:
    """The best point in all the scenarios after a stop, and at worst the start ``x``."""
    instance, history = incumbent.instance, tuple[Record, ...]()
    # The iterates of an extensive NLP have every scenario's variables, so they need no oracle.
    is_extensive = Ability.MULTIPLIERS in plan.search.takes
    x = np.clip(x, instance.program.lower[: len(x)], instance.program.upper[: len(x)])
    run.clock.grant(0 if is_extensive else GRACE)
    with suppress(Stop):
        if isinstance(stop, Unfinished):
            x = stop.first_stage[: len(x)]
            incumbent.offer(stop.finish())
        if incumbent.best is None or not (incumbent.best.is_feasible or is_extensive):
            if incumbent.found:
                x, history = best(incumbent.found).point.first_stage, best(incumbent.found).history
            if not is_extensive:
                x = LeaderFeasibleSet(instance.program, run.options.tolerance).projected(x)
                incumbent.offer(replace(oracle.evaluate(x), history=history))
        if incumbent.best is not None:
            respond_to_best(oracle, incumbent)
    if incumbent.best is not None:
        return incumbent.best
    if run.clock.is_overdue or not is_extensive:
        return unanswered(instance, x, stop.status, plan.search.name)
    point = instance.at(x)
    measure = ResidualCheck(instance.program).measure(instance, point)
    is_feasible = measure.is_feasible(run.options.tolerance)
    return Evaluation(point, measure, stop.status, is_feasible, plan.search.name)
