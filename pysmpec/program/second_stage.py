"""A convex second stage that the followers do not react to, as one more follower.

Newton's method can then solve it with them. Only the kernel sees this form: in an extensive form,
multipliers that are not unique would make points look optimal that are not.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import (
    column,
    constant,
    depends,
    derivative,
    jacobian,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.program.curvature import Curvature, has_varying_gradient
from pysmpec.program.instance import Instance
from pysmpec.program.origins import LEADER, ComponentOrigin
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

_PROBES = 24
_ELASTIC_COST = 1e4  # In scaled units.


def _chosen(program: Program) -> np.ndarray:
    return program.first_stage + np.flatnonzero(~program.is_following[program.first_stage :])


def as_first_stage(instance: Instance) -> tuple[Instance, np.ndarray]:
    """With the second stage given, like the first; and where each variable was."""
    program = instance.program
    order = np.argsort(program.is_following, kind="stable")
    given = program.reordered(order, int((~program.is_following).sum()))
    return replace(instance, program=replace(given, second_stage=frozenset())), order


def is_convex(scaled: Instance) -> bool:
    """Whether, at many points, the cost is convex and the rows are concave in the second stage.

    This only chooses the method. ``curvatures`` tests each scenario at its answer.
    """
    program, random = scaled.program, np.random.default_rng(0)
    symbols, chosen = program.variables.values, _chosen(program)
    own = pick(symbols, chosen)
    if has_varying_gradient(program.equalities.values, own, own).any():
        return False
    rows = column([program.objective, -program.inequalities.values])
    weights = ca.SX.sym("weight", rows.numel())
    hessian = jacobian(ca.gradient(ca.dot(weights, rows), own), symbols, program.data, weights)
    for data in scaled.data[np.linspace(0, len(scaled) - 1, _PROBES).astype(int)]:
        point = program.inside(program.start + 2 * random.normal(size=symbols.numel()), 0.01)
        matrix = hessian(point, data, 1e3 ** random.normal(size=rows.numel()))[:, chosen]
        if matrix.nnz and np.isfinite(matrix.data).all():
            eigenvalues = np.linalg.eigvalsh(matrix.toarray())
            if eigenvalues[0] < -1e-10 * abs(eigenvalues).max():
                return False
    return True


def curvatures(program: Program) -> list[Curvature]:
    """Of the cost and of each inequality, where ``is_convex`` could have missed a change in it."""
    chosen, inputs = _chosen(program), column([program.variables.values, program.data])
    own, rows = (
        pick(program.variables.values, chosen),
        column([program.objective, -program.inequalities.values]),
    )
    equalities = program.equalities[
        ~depends(program.equalities.values, pick(program.variables.values, program.is_following))
    ]
    slopes = derivative(rows, own)
    found = []
    for k in np.unique(pattern(slopes)[0][depends(nonzeros(slopes), own)]).tolist():
        gradient = column([slopes[k, :].T])
        if depends(nonzeros(derivative(gradient, own)), inputs).any():
            found.append(
                Curvature(
                    program, np.ones(len(program.variables)), chosen, gradient, equalities.values
                )
            )
    return found


def with_conditions(program: Program) -> Program:
    """Add the second stage's multipliers, and its Karush-Kuhn-Tucker conditions.

    An elastic variable loosens its inequalities, at a price, so that every decision has an answer.
    A row then keeps the leader from using that.
    """
    binds = depends(program.inequalities.values, pick(program.variables.values, _chosen(program)))
    if not binds.any():
        return _with_conditions(program, program.objective)
    elastic = Vector(ca.SX.sym("elastic"), ("(shortfall)",), np.ones(1))
    rows = program.inequalities
    loosened = replace(
        program.with_per_scenario(elastic, lower=0),
        inequalities=replace(rows, values=rows.values + constant(binds) * elastic.values),
        second_stage=program.second_stage | set(elastic.names),
    )
    with_kkt = _with_conditions(loosened, program.objective + _ELASTIC_COST * elastic.values)
    return with_kkt.with_inequalities(replace(elastic, values=-elastic.values))


def _with_conditions(program: Program, cost: ca.SX) -> Program:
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
    lagrangian = cost - ca.sum1(column([0, duals.values * rows.values]))
    stationarity = replace(own, values=ca.densify(ca.gradient(lagrangian, own.values)))
    floors = replace(floored, values=floored.values - constant(lower[has_floor]))
    is_own = np.isin(np.arange(len(program.variables)), chosen)
    unbounded = replace(
        program,
        lower=np.where(is_own, -np.inf, program.lower),
        upper=np.where(is_own, np.inf, program.upper),
    )
    origins = {name: ComponentOrigin(LEADER, name, True) for name in balances.names}
    origins |= {name: ComponentOrigin(LEADER, name, False) for name in own.names}
    return replace(
        unbounded.with_per_scenario(duals),
        g=Vector.joined([program.g, floors, duals[: len(slacks)]]),
        h=Vector.joined([program.h, stationarity[has_floor], slacks]),
        equalities=Vector.joined([program.equalities, stationarity[~has_floor]]),
        inequalities=program.inequalities[~binds],
        penalised=program.penalised[~binds],
        origins={**origins, **program.origins},
        second_stage=frozenset(),
    )
