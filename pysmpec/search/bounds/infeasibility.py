"""Proves a problem infeasible, by branch and bound on a relaxation of few scenarios."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column
from pysmpec.backends.limits import Limits
from pysmpec.core.clock import Stop
from pysmpec.core.holds import ROUNDING, Chance, Hold
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.extensive.fritz_john import with_fritz_john
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.means import as_means
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Run
from pysmpec.program.vector import Vector
from pysmpec.search.incumbent import may_be_infeasible, refuted
from pysmpec.search.protocol import Answer, Solve

_MOST_COLUMNS, _MOST_LINEAR_COLUMNS = 1500, 100_000
_LIMITS = Limits(nodes=2000, tolerance=1e-7)
_MOST_ROUNDS, _ADDED, _MOST_GROUPS = 8, 2, 32


def with_feasibility_decided(run: Run, base: Instance, solve: Solve, answer: Answer) -> Answer:
    """Where no feasible point was found, prove that there is none, or solve from one."""
    if not may_be_infeasible(answer.best):
        return answer
    try:
        found = proof_or_point(run, answer.oracle(run), answer.best, is_decided=False)
        if found.is_feasible:
            return solve(answer.instance, found.point, True)
    except Stop as stop:
        return answer.stopped(stop.status)
    return answer._replace(best=found)


def proof_or_point(run: Run, oracle: Oracle, found: Evaluation, is_decided: bool) -> Evaluation:
    """From an infeasible point: a proof, a feasible response, or else that point as it was.

    Each round adds the scenarios that the relaxation's decision fails worst. A decision that
    ``is_decided`` stays fixed.
    """
    instance = oracle.structure.instance
    program, checker = instance.program, ResidualCheck(instance.program)
    if is_decided:
        x, rest = found.point.first_stage, slice(program.first_stage, None)
        lower, upper = np.r_[x, program.lower[rest]], np.r_[x, program.upper[rest]]
        program = replace(program, lower=lower, upper=upper)
    whole = instance.with_program(program)
    apart = instance.with_program(replace(program, holds=()))
    latest, chosen = found, np.zeros(0, dtype=int)
    for _ in range(_MOST_ROUNDS):
        gaps = np.nan_to_num(checker.table(instance, latest.point)[:, 2], nan=np.inf)
        gaps[chosen] = 0
        worst = np.argsort(-gaps, kind="stable")[:_ADDED]
        if not len(worst := worst[gaps[worst] > run.options.tolerance]):
            break
        chosen = np.r_[chosen, worst]
        status, point = _any_point(run, apart.subset(chosen))
        if status == Status.INFEASIBLE:
            return refuted(found)
        if point is None:
            break
        known = np.asarray(latest.point.per_scenario)
        guess = np.where(np.isnan(known), point.per_scenario[0], known)
        guess[chosen] = point.per_scenario
        if (latest := oracle.evaluate(point.first_stage, guess)).is_feasible:
            return latest
    for relaxation in _with_holds(whole, checker.held(instance, found.point)):
        status, point = _any_point(run, relaxation)
        if status == Status.INFEASIBLE:
            return refuted(found)
        if point is not None:
            start = point.per_scenario if relaxation is whole else None
            if (latest := oracle.evaluate(point.first_stage, start)).is_feasible:
                return latest
    return found


def _any_point(run: Run, relaxation: Instance) -> tuple[Status, Point | None]:
    """The status is ``infeasible`` on proof. A model beyond the solvers' reach gives no point."""
    free = replace(relaxation.program, objective=ca.SX(0))
    means = as_means(replace(relaxation, program=free))
    instance, _, back = means.then(with_fritz_john(means.instance))
    if instance.size > _MOST_LINEAR_COLUMNS:
        return Status.FAILED, None
    form = Formulation(instance.program, instance.data[0])
    is_small = len(instance) * form.width <= _MOST_COLUMNS
    if not (form.is_linear or (is_small and not form.unknown_function)):
        return Status.FAILED, None
    status, x, _ = form.extensive(instance).solve(run.clock, _LIMITS)
    run.clock.check()
    return status, back(form.point(x, len(instance))) if np.isfinite(x).all() else None


def _with_holds(instance: Instance, held: np.ndarray) -> Iterator[Instance]:
    """Relaxations that keep held constraints: all in few scenarios, and else each that fails."""
    program = instance.program
    groups = min(
        _MOST_COLUMNS // (3 * (program.per_scenario + program.data.numel()) + 9), _MOST_GROUPS
    )
    if program.holds and len(instance) <= groups:
        yield instance
        return
    for hold in program.holds:
        if groups > 1 and hold.margin(held, instance.probabilities) < 0:
            yield _aggregated(instance, hold, hold.slacks(held), groups)


def _aggregated(instance: Instance, hold: Hold, slacks: np.ndarray, count: int) -> Instance:
    """Each group of scenarios becomes one, which may choose its data within the group's range.

    It can match the group's best slack, so a hold that fails here fails in the original.
    """
    program, order = instance.program, np.argsort(slacks, kind="stable")
    weights, data = instance.probabilities[order], instance.data[order]
    edges = np.arange(1, count) / count
    if isinstance(hold.how, Chance):  # The worst groups just outweigh what may fail.
        edges = np.sort(np.append(edges, 1 - hold.how.level + 2 * ROUNDING))
    groups = np.searchsorted(edges, weights.cumsum() - weights)
    starts = np.unique(groups, return_index=True)[1]
    names = [f"(data {k})" for k in range(data.shape[1])]
    free = Vector(program.data, tuple(names), np.ones(len(names)))
    low, high = ca.SX.sym("low", len(free)), ca.SX.sym("high", len(free))
    ranges = [replace(free, values=each) for each in (free.values - low, high - free.values)]
    program = replace(
        program.with_per_scenario(free),
        data=column([low, high]),
        inequalities=Vector.joined([program.inequalities, *ranges]),
        holds=(hold,),
    )
    ends = np.c_[np.minimum.reduceat(data, starts), np.maximum.reduceat(data, starts)]
    return Instance(program, ends, np.add.reduceat(weights, starts))
