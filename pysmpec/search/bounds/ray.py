"""Proves a problem unbounded, by a ray from a feasible point along which the cost falls."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, depends, derivative, incidence, nonzeros, pick
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance, Point
from pysmpec.program.integer_followers import integer_followers
from pysmpec.program.program import Program
from pysmpec.program.reformulations.means import as_means
from pysmpec.program.residuals import tabulator

_FAR = 1e2  # A variable that is diverging has come at least this far, in its units.
_MOST_COLUMNS = 200_000
_LEAST_SLOPE, _ROUNDING = 1e-7, 1e-9


def has_ray(instance: Instance, point: Point, is_decided: bool = False) -> bool:
    """Whether the cost has no floor on the branch of this feasible point, by a linear program.

    The variables of curved terms stay where they are, as does a decision that ``is_decided``. With
    rational data whole numbers recur along any ray, so the integers need no care.

    ``Mixed.has_ray`` solves the branch itself, which a far point meets only to within rounding. So
    this solves the recession cone, which has no constant terms, and checks the ray that it gives.
    """
    if instance.program.tie_break is not None:  # A pessimist cannot choose the branch.
        return False
    instance, forth, _ = as_means(instance)
    instance, point = _with_still_variables_as_data(instance, forth(point), is_decided)
    if not len(instance.program.variables):
        return False
    form = Formulation(instance.program, instance.data[0])
    instance, point = _merged(instance, point)
    if form.is_curved.any() or len(instance) * form.width > _MOST_COLUMNS:
        return False
    branch = form.extensive(instance).on_branch(form.columns(instance, point), slice(0))
    # The recession cone, within a unit box.
    rows = tuple(np.where(np.isfinite(end), 0, end) for end in branch.rows)
    bounds = tuple(np.where(np.isfinite(end), 0, np.sign(end)) for end in branch.bounds)
    ray = highs.minimise(branch.cost, branch.matrix, rows, bounds).x  # type: ignore[arg-type]
    ray[abs(ray) < 1e-12] = 0
    moves, slack = branch.matrix @ ray, _ROUNDING * (abs(branch.matrix) @ abs(ray))
    stays = np.all((rows[0] - slack <= moves) & (moves <= rows[1] + slack))
    return bool(stays and branch.cost @ ray < -_LEAST_SLOPE)


def _derivatives(program: Program) -> ca.SX:
    outputs = column([program.objective, program.rows.values, program.held.values])
    return nonzeros(derivative(outputs, program.variables.values))


def _with_still_variables_as_data(
    instance: Instance, point: Point, is_decided: bool
) -> tuple[Instance, Point]:
    program, per_scenario = instance.program, np.asarray(point.per_scenario)
    values = np.c_[np.tile(point.first_stage, (len(instance), 1)), per_scenario]
    is_first_stage = np.arange(values.shape[1]) < program.first_stage
    is_curved = incidence(_derivatives(program), program.variables.values).sum(axis=0) > 0
    is_still = (is_curved & (abs(values).max(axis=0) < _FAR)) | (is_first_stage & is_decided)
    for each in integer_followers(program):  # Their answers hold only while nothing they see moves.
        own = column([each.cost, ca.sum1(each.symbols), pick(program.rows.values, each.rows)])
        is_still |= incidence(own, program.variables.values).sum(axis=0) > 0
    program = replace(
        program.reordered(np.flatnonzero(~is_still), int((is_first_stage & ~is_still).sum())),
        data=column([program.data, pick(program.variables.values, is_still)]),
    )
    moving = values[:, ~is_still]
    return (
        replace(instance, program=program, data=np.c_[instance.data, values[:, is_still]]),
        Point(moving[0, : program.first_stage], moving[:, program.first_stage :]),
    )


def _merged(instance: Instance, point: Point) -> tuple[Instance, Point]:
    """Scenarios with the same derivatives and the same branch can share their part of a ray."""
    program = instance.program
    derivatives = _derivatives(program)
    varying = pick(derivatives, depends(derivatives, program.data))
    marks = column([0, varying, program.g.values > program.h.values])
    table = tabulator(program, marks)(point.per_scenario, point.first_stage, instance.data)
    _, firsts, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
    merged = instance.subset(firsts, np.bincount(groups.ravel(), instance.probabilities))
    return merged, Point(point.first_stage, point.per_scenario[firsts])
