"""Chooses the engine, and turns to the extensive one where the implicit one is not enough."""

from dataclasses import replace

import numpy as np

from pysmpec.basics.status import Status
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import Judge
from pysmpec.search import extensive, implicit
from pysmpec.search.descent import NEAR_MU, WIDE_MU, Descent
from pysmpec.search.limits import BLIND_BUDGET, BUDGET, MEDIUM, SMALL, budget
from pysmpec.search.ranking import beats, best, distinct
from pysmpec.search.response import OTHER_EQUILIBRIA, Responder
from pysmpec.smoothing.continuation import Candidate, Run
from pysmpec.smoothing.obstacles import obstacle


def explore(run: Run, instance: Instance, warm: Point | None, searches: bool) -> Candidate:
    """The best end of several local solves, each of which adds its own to ``run.found``."""
    options, descent, why = run.options, Descent(run, instance), obstacle(instance)
    start, mu = (_cold_start(run, instance), np.inf) if warm is None else (warm, NEAR_MU)
    has_choice = instance.program.shared or instance.has_second_stage
    others = options.local_solves - 1 if searches and has_choice else 0
    # The paper's penalty acts on the recourse variables, which only the extensive form has.
    is_penalised = instance.has_recourse and not options.schedule.polish
    if options.engine == "extensive" or (options.engine == "auto" and is_penalised):
        extensive.search(descent, start, mu, others)
    elif why:
        if options.engine == "implicit" or instance.data.size:
            run.note(f"The implicit engine cannot work here, as {why}.")
        extensive.search(descent, start, mu, others)
    else:
        implicit.search(descent, start.shared, mu, others)
        holder = descent.best()
        if options.schedule.polish and not holder.is_runaway:
            if holder.status != Status.CONVERGED:
                _fall_back(descent, holder, start, mu, others)
            elif searches and options.local_solves > 1 and options.engine == "auto":
                _second_opinion(descent, holder, start, mu)
    extensive.climb(descent, descent.best(), BLIND_BUDGET, stays=True)
    found = descent.best()
    is_refuted = any(each.status == Status.INFEASIBLE for each in descent.whole())
    if not is_refuted or found.is_feasible or found.is_runaway:
        return found
    # Where the followers are at an equilibrium, what is violated is the constraint at fault.
    answered = [c for c in descent.whole() if c.engine == "implicit" and c.measure.relative < 1e3]
    run.notes.clear()
    return replace(best(answered or [found]), status=Status.INFEASIBLE)


def _cold_start(run: Run, instance: Instance) -> Point:
    program, schedule = instance.program, run.options.schedule
    start = instance.at(program.start[: program.shared])
    if instance.has_recourse:
        recourse = schedule.recourse_start / program.variables.units[program.shared :]
        start = Point(start.shared, np.broadcast_to(recourse, start.local.shape))
    return start.nudged() if schedule.polish else start


def _fall_back(descent: Descent, holder: Candidate, start: Point, mu: float, others: int) -> None:
    run, instance = descent.run, descent.instance
    if instance.size <= MEDIUM:
        if holder.is_feasible:
            extensive.by_both_methods(descent, holder.point, NEAR_MU, always=others > 0)
        extensive.search(descent, start, mu, others)
        run.note("The implicit engine did not converge, so the extensive one ran.")
    elif not holder.is_feasible:
        # The extensive form of the worst scenarios, and of a few more, may find a better start.
        room = max(SMALL // max(instance.program.local, 1) // 4, 1)
        gaps = np.nan_to_num(
            Judge(instance.program).table(instance, holder.point)[:, 2], nan=np.inf
        )
        worst = np.flatnonzero(gaps >= np.sort(gaps)[-min(room, len(gaps))])
        ends = [end(instance.data, axis=0)[:room] for end in (np.argmin, np.argmax)]
        which = np.unique(np.concatenate([worst[:: -(-len(worst) // room)], *ends]))
        part, count = instance.subset(which, np.ones(len(which))), len(run.found)
        end = Descent(run, part).extensive(part.at(start.shared), "relaxation")
        del run.found[count:]
        if end.is_feasible:
            descent.implicit(end.point.shared, NEAR_MU)
        elif end.status == Status.INFEASIBLE:
            run.found.append(replace(holder, status=Status.INFEASIBLE))


def _second_opinion(descent: Descent, holder: Candidate, start: Point, mu: float) -> None:
    run, instance = descent.run, descent.instance
    may_hide_others = not instance.has_recourse and not descent.equilibria.is_unique
    if instance.size <= SMALL:
        with budget(run, BUDGET / 2):
            extensive.by_both_methods(descent, start, mu, always=True)
        if may_hide_others:
            # A relaxation feels the other equilibria, which the followers' own answer hides.
            with budget(run, BUDGET):
                for each in distinct(descent.whole())[: 3 if holder.ties else 1]:
                    descent.extensive(each.point, "relaxation")
                wide = descent.extensive(descent.best().point, "relaxation", WIDE_MU)
                if not holder.ties:
                    extensive.climb(descent, wide, BLIND_BUDGET)
    elif may_hide_others and descent.equilibria.p0 != "holds":
        responder = Responder(run, instance)
        if responder.finds_better(holder.point):
            if instance.size > MEDIUM:
                run.note(OTHER_EQUILIBRIA)
                return
            descent.extensive(responder.respond(holder.point).point, "relaxation", NEAR_MU)
    if beats(descent.best(), holder):
        run.note("The extensive engine found a better point than the implicit one.")
