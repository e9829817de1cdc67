"""States a convex second stage as one more follower, so that Newton's method can solve it.

That suits it where the followers do not react to it, and shared bases do not suit the problem.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.basics.algebra import column, constant, depends, derivative, jacobian, nonzeros, pick
from pysmpec.basics.factored import columns_of, widened
from pysmpec.program.blocks import Anatomy, Kind
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program, Vector
from pysmpec.rewrites.rewrite import Rewritten
from pysmpec.rewrites.scaling import scaled

_PROBES = 24


def second_stage_as_follower(instance: Instance) -> Rewritten | None:
    if not instance.has_second_stage:
        return None
    old, anatomy = instance.program, Anatomy(scaled(instance))
    blocks = anatomy.blocks
    if anatomy.is_piecewise or any(block.is_steered for block in blocks):
        return None
    if not _is_convex(anatomy.instance):
        return None
    is_settled = all(each.kind in (Kind.CHOICE, Kind.UNIQUE) for each in blocks)
    program = replace(_with_conditions(old), is_settled=is_settled)
    duals = program.local - old.local
    return Rewritten(
        replace(instance, program=program),
        lambda point: Point(
            point.shared, widened(point.local, lambda: np.zeros((len(instance), duals)), duals)
        ),
        lambda point: Point(point.shared, columns_of(point.local, np.arange(old.local))),
    )


def _chosen(program: Program) -> np.ndarray:
    return program.shared + np.flatnonzero(~program.is_following[program.shared :])


def _is_convex(scaled: Instance) -> bool:
    """Whether, at many points, the cost and the rows bend the right way in the second stage."""
    program, random = scaled.program, np.random.default_rng(0)
    symbols, chosen = program.variables.values, _chosen(program)
    own = pick(symbols, chosen)
    if depends(nonzeros(derivative(program.equalities.values, own)), own).any():
        return False
    rows = column([program.objective, -program.inequalities.values])
    weights = ca.SX.sym("weight", rows.numel())
    curvature = jacobian(ca.gradient(ca.dot(weights, rows), own), symbols, program.data, weights)
    for data in scaled.data[np.linspace(0, len(scaled) - 1, _PROBES).astype(int)]:
        point = program.inside(program.start + 2 * random.normal(size=symbols.numel()), 0.01)
        matrix = curvature(point, data, 1e3 ** random.normal(size=rows.numel()))[:, chosen]
        if matrix.nnz and np.isfinite(matrix.data).all():
            bends = np.linalg.eigvalsh(matrix.toarray())
            if bends[0] < -1e-10 * abs(bends).max():
                return False
    return True


def _with_conditions(program: Program) -> Program:
    """Add the second stage's multipliers, and its Karush-Kuhn-Tucker conditions."""
    chosen = _chosen(program)
    own, lower, upper = program.variables[chosen], program.lower[chosen], program.upper[chosen]
    has_floor, has_ceiling = np.isfinite(lower), np.isfinite(upper)
    binds = depends(program.inequalities.values, own.values)
    capped, floored = own[has_ceiling], own[has_floor]
    ceilings = replace(capped, values=constant(upper[has_ceiling]) - capped.values)
    slacks = Vector.joined([program.inequalities[binds], ceilings])
    balances = program.equalities[depends(program.equalities.values, own.values)]
    rows = Vector.joined([slacks, balances])
    names = tuple(f"multiplier of {name}" for name in rows.names)
    duals = Vector(ca.SX.sym("multiplier", len(rows)), names, np.ones(len(rows)))
    lagrangian = program.objective - ca.sum1(column([0, duals.values * rows.values]))
    slopes = replace(own, values=ca.densify(ca.gradient(lagrangian, own.values)))
    floors = replace(floored, values=floored.values - constant(lower[has_floor]))
    is_own = np.isin(np.arange(len(program.variables)), chosen)
    unbounded = replace(
        program,
        lower=np.where(is_own, -np.inf, program.lower),
        upper=np.where(is_own, np.inf, program.upper),
    )
    return replace(
        unbounded.with_locals(duals),
        first=Vector.joined([program.first, floors, duals[: len(slacks)]]),
        second=Vector.joined([program.second, slopes[has_floor], slacks]),
        equalities=Vector.joined([program.equalities, slopes[~has_floor]]),
        inequalities=program.inequalities[~binds],
        penalised=program.penalised[~binds],
        stated=program.stated | {*balances.names, *own.names},
        second_stage=frozenset(),
    )
