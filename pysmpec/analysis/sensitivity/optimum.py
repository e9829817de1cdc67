"""The derivatives of an optimum by each Param, with a note wherever they need one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.analysis.sensitivity.by_bases import ByBases
from pysmpec.analysis.sensitivity.by_kernel import ByKernel, Kernel
from pysmpec.analysis.sensitivity.direction import Directions, Move
from pysmpec.analysis.sensitivity.region import Region
from pysmpec.backends.algebra import column, constant, jacobian, pick
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.shard import Costs
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Run
from pysmpec.program.vector import Vector

_ASIDE, _SAME, _STIFF = 1e-5, 1e-6, 1e5
_KINK = "at a kink or a tie: this is the side of an increase"
_ON_KINK = "the decision stays on a kink or a tie"
_JUMP = "no derivative: the optimum jumps, or becomes infeasible, as this rises"
_FREE = "the best decision is not unique"


class Sensitivity(NamedTuple):
    """In the instance's units, for one of the user's units of a Param."""

    cost: float
    decision: np.ndarray
    note: str


class Unknown(Exception):
    """Says why no derivative can be given."""


def sensitivities(
    run: Run, instance: Instance, point: Point, columns: list[int], cost: float
) -> list[Sensitivity]:
    """``columns`` of the data are to shift. ``cost`` is what the point is known to cost."""
    try:
        return list(_sensitivities(run, instance, point, columns, cost))
    except Unknown as why:
        return [Sensitivity(np.nan, np.full(len(point.first_stage), np.nan), str(why))] * len(
            columns
        )


def _sensitivities(
    run: Run, instance: Instance, point: Point, columns: list[int], cost: float
) -> Iterator[Sensitivity]:
    count, (shifting, units) = len(point.first_stage), _with_shifts(instance, point, columns)
    x = np.pad(point.first_stage, (0, len(columns)))
    feasible_set = LeaderFeasibleSet(shifting.program, run.options.tolerance)
    scenarios = _scenarios(run, Structure(instance), shifting, Point(x, point.per_scenario))

    def region(near: np.ndarray) -> Directions:
        own = scenarios(near)
        found = Directions(Region(shifting, feasible_set, own, x), x, count)
        found.is_defined &= own.stiffness < _STIFF and abs(found.cost - cost) < 10 * _SAME * (
            1 + abs(cost)
        )
        return found

    if not (here := region(x)).is_defined:
        raise Unknown("not known: the followers have no one smooth answer at this point")
    if not here.is_stationary:
        raise Unknown("no derivative: a small step would improve this decision")
    for k, unit in enumerate(units):
        move, back = here.along(k), here.along(k, -1)
        is_smooth = (
            move and back and not (move.is_blocked or back.is_blocked) and _are_opposite(move, back)
        )
        moves = [move]
        if not is_smooth and here.is_facet.any():
            tried = here.along(k, has_facets=False), move
            for step in [np.zeros(count), *(each.decision for each in tried if each)]:
                aside = np.r_[step, np.eye(1, len(units), k)[0]]
                if (other := region(x + _ASIDE * aside / abs(aside).max())).is_defined:
                    moves.append(other.along(k))
        if not (found := [each for each in moves if each]):
            yield Sensitivity(np.nan, np.full(count, np.nan), _JUMP)
            continue
        least = min(each.rate for each in found)
        best = min(
            (m for m in found if m.rate < least + _SAME * (1 + abs(least))),
            key=lambda m: m.curvature,
        )
        notes = [_KINK] if not is_smooth else [_ON_KINK] if here.is_facet.any() else []
        notes += [_FREE] * bool(best.is_free.any())
        yield Sensitivity(
            best.rate / unit, np.where(best.is_free, np.nan, best.decision) / unit, "; ".join(notes)
        )


def _are_opposite(one: Move, other: Move) -> bool:
    first, second = (np.r_[each.rate, each.decision] for each in (one, other))
    return bool(np.allclose(first, -second, 1e-4, _SAME))


def _scenarios(
    run: Run, structure: Structure, shifting: Instance, point: Point
) -> Callable[[np.ndarray], ByKernel | ByBases]:
    """Gives the scenarios, with the active rows that they have at a point."""
    program, blocks = structure.program, structure.blocks
    if program.tie_break is not None:
        raise Unknown('not known: with ties="worst" the best value may not be attained')
    if structure.is_coupled:
        raise Unknown("not known: a held constraint ties the scenarios' choices together")
    if structure.is_piecewise and Feature.REGIONS in Oracle(run, structure).provides:
        oracle = Oracle(run, Structure(shifting))
        if Feature.REGIONS in oracle.provides:
            solvers = oracle.region_solvers + oracle.row_solvers
            return partial(ByBases, solvers, Costs(shifting.program, solvers), shifting)
    if why := structure.second_stage_obstacle:
        raise Unknown(f"not known: {why}")
    if not structure.instance.has_recourse and (
        structure.has_leaders_pair or not all(b.is_square for b in blocks)
    ):
        raise Unknown("not known: the followers have more conditions than variables")
    is_monotone = any(each.kind in (Kind.LINEAR, Kind.CONVEX) for each in blocks)
    return partial(ByKernel, Kernel(run, shifting, point, is_monotone))


def _with_shifts(
    instance: Instance, point: Point, columns: list[int]
) -> tuple[Instance, np.ndarray]:
    """A new first-stage variable shifts each of these data columns. Also give their units."""
    program, data = instance.program, instance.data
    shifts, old = ca.SX.sym("shift", len(columns)), pick(program.data, columns)
    # A Param that is zero, or nearly, takes its unit from how much it moves the rows.
    outputs = column([program.objective, program.rows.values, program.held.values])
    near = np.r_[point.first_stage, np.nan_to_num(point.per_scenario[:1][0])] + 0.1
    rates = jacobian(
        outputs,
        old,
        program.variables.values,
        pick(program.data, np.setdiff1d(np.arange(data.shape[1]), columns)),
    )
    sizes = np.nan_to_num(
        abs(rates(data[0, columns], near, np.delete(data[0], columns)).toarray())
    ).max(axis=0)
    units = np.maximum(
        abs(data[:, columns]).mean(axis=0), 0.1 / np.where(sizes > 1e-12, sizes, 1e3)
    )
    is_kept = ~np.isin(np.arange(data.shape[1]), columns) | (np.ptp(data, axis=0) > 0)
    bases = old * constant(is_kept[columns]) + constant(data[0, columns] * ~is_kept[columns])
    added = Vector(shifts, tuple(f"(shift {k})" for k in columns), units)
    program = program.substituted(old, bases + constant(units) * shifts).with_per_scenario(added)
    size = len(instance.program.variables)
    order = np.r_[: program.first_stage, size : size + len(columns), program.first_stage : size]
    program = replace(
        program.reordered(order, program.first_stage + len(columns)),
        data=pick(program.data, is_kept),
    )
    return replace(instance, program=program, data=data[:, is_kept]), units
