"""Leaves only means among the held constraints, for the solvers of an extensive form."""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, pick
from pysmpec.core.factored import columns_of
from pysmpec.core.holds import ROUNDING, Chance, Hold, Mean
from pysmpec.core.risk import CVaR, quantile
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.reformulations.rewrite import Rewritten, unchanged
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.vector import Vector


def as_means(instance: Instance) -> Rewritten:
    """A CVaR gets a threshold and an excess. A chance gets a binary for whether it holds."""
    whole = unchanged(instance)
    for k, hold in enumerate(instance.program.holds):
        if not isinstance(hold.how, Mean):
            whole = whole.then(
                (_tail if isinstance(hold.how, CVaR) else _indicator)(whole.instance, k)
            )
    return whole


def enforced(instance: Instance, kept: np.ndarray) -> Instance:
    """Each chance becomes plain rows, in the scenarios that its column of ``kept`` marks."""
    program, switches = instance.program, ca.SX.sym("kept", kept.shape[1])
    chances = [each for each in program.holds if isinstance(each.how, Chance)]
    rows = [program.held[list(each.rows)] for each in chances]
    rows = [
        replace(each, values=switches[k] * (each.values - 1) + 1) for k, each in enumerate(rows)
    ]
    program = replace(
        program.with_inequalities(Vector.joined(rows)),
        data=column([program.data, switches]),
        holds=tuple(each for each in program.holds if each not in chances),
    )
    return replace(instance, program=program, data=np.c_[instance.data, kept])


def _tail(instance: Instance, k: int) -> Rewritten:
    old, hold = instance.program, instance.program.holds[k]
    assert isinstance(hold.how, CVaR)
    threshold, excess, alpha = ca.SX.sym("threshold"), ca.SX.sym("excess"), hold.how.alpha
    slack, label = pick(old.held.values, list(hold.rows)), f"({hold.name}, CVaR {k})"
    added = Vector.of([(f"{label} excess", excess), (f"{label} threshold", threshold)])
    tail = Vector.of([(hold.name, excess + slack - threshold)])
    program = old.with_per_scenario(added).with_inequalities(tail)
    program = _with_mean(program, k, threshold - excess / (1 - alpha), added.names[:1])
    program.lower[-2], count = 0, len(old.variables)
    order = np.r_[: old.first_stage, count + 1, old.first_stage : count + 1]

    def forth(point: Point) -> Point:
        slacks = hold.slacks(ResidualCheck(old).held(instance, point))
        level = -quantile(-slacks, instance.probabilities, alpha)
        return Point(
            np.r_[point.first_stage, level],
            np.c_[np.asarray(point.per_scenario), np.maximum(level - slacks, 0)],
        )

    return Rewritten(
        replace(instance, program=program.reordered(order, old.first_stage + 1)), forth, _back(old)
    )


def _indicator(instance: Instance, k: int) -> Rewritten:
    old, hold = instance.program, instance.program.holds[k]
    assert isinstance(hold.how, Chance)
    counts, elastic, label = ca.SX.sym("counts"), ca.SX.sym("elastic"), f"({hold.name}, chance {k})"
    added = Vector.of([(f"{label} counts", counts), (f"{label} shortfall", elastic)])
    rows = old.held[list(hold.rows)]
    loosened = replace(rows, values=rows.values + elastic)
    program = old.with_per_scenario(added, 0).with_inequalities(loosened)
    # Small probabilities would be lost in the solver's tolerance.
    surplus = (counts - hold.how.level + ROUNDING) * min(1 / instance.probabilities.min(), 1e4)
    program = replace(
        _with_mean(program, k, surplus, added.names),
        integers=old.integers | {added.names[0]},
        g=Vector.joined([old.g, added[:1]]),
        h=Vector.joined([old.h, added[1:]]),
    )
    program.upper[-2] = 1

    def forth(point: Point) -> Point:
        slacks = hold.slacks(ResidualCheck(old).held(instance, point))
        kept = np.isin(np.arange(len(slacks)), hold.kept(slacks, instance.probabilities))
        return Point(
            point.first_stage,
            np.c_[np.asarray(point.per_scenario), kept, np.maximum(-slacks, 0) * ~kept],
        )

    return Rewritten(replace(instance, program=program), forth, _back(old))


def _with_mean(program: Program, k: int, row: ca.SX, chosen: tuple[str, ...]) -> Program:
    holds = list(program.holds)
    holds[k] = Hold(holds[k].name, Mean(), (len(program.held),))
    return replace(
        program,
        held=Vector.joined([program.held, Vector.of([(holds[k].name, row)])]),
        holds=tuple(holds),
        second_stage=program.second_stage | set(chosen),
    )


def _back(old: Program) -> Callable[[Point], Point]:
    return lambda point: Point(
        point.first_stage[: old.first_stage],
        columns_of(point.per_scenario, np.arange(old.per_scenario)),
    )
