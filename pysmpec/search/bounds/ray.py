"""Proves a problem unbounded, by a ray from a feasible point along which the cost falls."""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, depends, derivative, incidence, nonzeros, pick
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance, Point
from pysmpec.program.integer_followers import integer_followers
from pysmpec.program.program import Program
from pysmpec.program.reformulations.means import as_means
from pysmpec.program.residuals import tabulator
from pysmpec.program.vector import Vector
from pysmpec.search.bounds.corner import Corner

_FAR = 1e2  # A variable that is diverging has come at least this far, in its units.
_MOST_COLUMNS = 200_000
_LEAST_SLOPE, _ROUNDING = 1e-7, 1e-9


def find_ray(instance: Instance, point: Point, is_decided: bool = False) -> np.ndarray | None:
    """A ray on the branch of this feasible point, with the variables in a row for each scenario.

    The variables of curved terms stay where they are, as does a decision that ``is_decided``. With
    rational data whole numbers recur along any ray, so the integers need no care.
    """
    program = instance.program
    if program.tie_break is not None:  # A pessimist cannot choose the branch.
        return None
    is_still = np.arange(len(program.variables)) < program.first_stage * is_decided
    followers, is_seen = integer_followers(program), np.zeros(len(is_still), bool)
    for each in followers:  # Their answers hold while nothing that they see moves.
        own = column([each.cost, ca.sum1(each.symbols), pick(program.rows.values, each.rows)])
        is_seen |= incidence(own, program.variables.values).sum(axis=0) > 0
    ray = _in_recession_cone(instance, point, is_still | is_seen)
    if ray is not None or not followers or instance.size > _MOST_COLUMNS:
        return ray
    corners = [Corner(instance, each, _table(point)) for each in followers]
    if not all(each.is_affine for each in corners):
        return None
    for corner in corners:
        instance = corner.with_basis_held(instance)
    ray = _in_recession_cone(instance, point, is_still)
    return ray if ray is not None and all(each.stays_optimal(ray) for each in corners) else None


def _in_recession_cone(whole: Instance, point: Point, is_still: np.ndarray) -> np.ndarray | None:
    """``Mixed.has_ray`` solves the branch itself, which a far point meets only to within rounding.
    So this solves the cone, which has no constant terms, and checks the ray that it gives."""
    variables = whole.program.variables
    instance, forth, _ = as_means(whole)
    instance, point = _with_still_variables_as_data(instance, forth(point), variables[is_still])
    program = instance.program
    if not depends(program.objective, program.variables.values).any():
        return None
    form = Formulation(program, instance.data[0])
    instance, point, groups = _merged(instance, point)
    if form.is_curved.any() or len(instance) * form.width > _MOST_COLUMNS:
        return None
    branch = form.extensive(instance).on_branch(form.columns(instance, point), slice(0))
    rows = tuple(np.where(np.isfinite(end), 0, end) for end in branch.rows)
    # Within a unit box. As a rise less a fall, a variable that need not move stays at zero.
    most = np.isinf(np.r_[branch.bounds[1], branch.bounds[0]]).astype(float)
    cost, matrix = np.r_[branch.cost, -branch.cost], sparse.hstack([branch.matrix, -branch.matrix])
    ray = np.subtract(*np.split(highs.minimise(cost, matrix, rows, (0 * most, most)).x, 2))  # type: ignore[arg-type]
    ray[abs(ray) < 1e-12] = 0
    moves, slack = branch.matrix @ ray, _ROUNDING * (abs(branch.matrix) @ abs(ray))
    stays = np.all((rows[0] - slack <= moves) & (moves <= rows[1] + slack))
    if not (stays and branch.cost @ ray < -_LEAST_SLOPE):
        return None
    count = program.first_stage
    each = ray[count : count + len(instance) * form.width].reshape(len(instance), -1)
    moving = dict(zip(program.variables.names, _table(Point(ray[:count], each)).T, strict=False))
    return np.array([moving.get(name, np.zeros(len(each))) for name in variables.names]).T[groups]


def _table(point: Point) -> np.ndarray:
    per_scenario = np.asarray(point.per_scenario)
    return np.c_[np.tile(point.first_stage, (len(per_scenario), 1)), per_scenario]


def _outputs(program: Program) -> ca.SX:
    return column([program.objective, program.rows.values, program.held.values])


def _with_still_variables_as_data(
    instance: Instance, point: Point, still: Vector
) -> tuple[Instance, Point]:
    program, values = instance.program, _table(point)
    is_first_stage = np.arange(values.shape[1]) < program.first_stage
    is_curved = np.array(ca.which_depends(_outputs(program), program.variables.values, 2), bool)
    is_still = is_curved & (abs(values).max(axis=0) < _FAR)
    is_still |= np.isin(program.variables.names, still.names)
    program = replace(
        program.reordered(np.flatnonzero(~is_still), int((is_first_stage & ~is_still).sum())),
        data=column([program.data, pick(program.variables.values, is_still)]),
    )
    moving = values[:, ~is_still]
    return (
        replace(instance, program=program, data=np.c_[instance.data, values[:, is_still]]),
        Point(moving[0, : program.first_stage], moving[:, program.first_stage :]),
    )


def _merged(instance: Instance, point: Point) -> tuple[Instance, Point, np.ndarray]:
    """Scenarios with the same derivatives and the same branch can share their part of a ray."""
    program = instance.program
    derivatives = nonzeros(derivative(_outputs(program), program.variables.values))
    varying = pick(derivatives, depends(derivatives, program.data))
    marks = column([0, varying, program.g.values > program.h.values])
    table = tabulator(program, marks)(point.per_scenario, point.first_stage, instance.data)
    _, firsts, groups = np.unique(table, axis=0, return_index=True, return_inverse=True)
    merged = instance.subset(firsts, np.bincount(groups.ravel(), instance.probabilities))
    return merged, Point(point.first_stage, point.per_scenario[firsts]), groups.ravel()
