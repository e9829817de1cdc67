"""Verifies that a Follower with curved constraints has multipliers wherever the leader may go.

Without them, its optimality conditions could cut off the true optimum. By Fritz John's theorem,
they can be missing only where a sum of the active constraints' gradients vanishes, with a curved
one among them. For a convex Follower, that is where Slater's condition fails. SCIP seeks such a point.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.basics.algebra import column, depends, derivative, nonzeros, pattern, pick
from pysmpec.basics.clock import Clock
from pysmpec.basics.status import Status
from pysmpec.basics.tree import Limits
from pysmpec.mixed.formulation import Formulation
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program, Vector

_MOST_NODES = 20_000


def unqualified(instance: Instance, clock: Clock) -> str | None:
    """Why no bound holds, if some Follower's conditions may be too strong."""
    for follower in dict.fromkeys(instance.program.multipliers.values()):
        if (program := _abnormal(instance.program, follower)) is None:
            continue
        form = Formulation(program, instance.data[0])
        matters = np.array(
            [ca.depends_on(program.rows.values, p) for p in ca.vertsplit(program.data)], bool
        )
        for k in (
            np.unique(instance.data * matters, axis=0, return_index=True)[1]
            if matters.any()
            else [0]
        ):
            one = Instance(program, instance.data[[k]], np.ones(1))
            status = form.extensive(one).solve(clock, Limits(_MOST_NODES)).status
            clock.check()
            if status != Status.INFEASIBLE:
                return (
                    f"No bound holds, since Follower {follower!r} has curved constraints that may "
                    "leave it no interior for some decision (Slater's condition). Keep the "
                    "leader's variables away from there, or write the constraints in linear terms."
                )
    return None


def _abnormal(program: Program, follower: str) -> Program | None:
    """The follower's conditions without its objective. None if its constraints are all linear."""
    symbols, names = program.variables.values, program.variables.names
    is_own = np.array([program.multipliers.get(name) == follower for name in names], dtype=bool)
    is_dual = np.array([name in program.multipliers for name in names], dtype=bool)
    is_primal = np.array([name.startswith(f"{follower}.") for name in names], dtype=bool) & ~is_dual
    duals = pick(symbols, is_own)

    def roles(rows: Vector) -> np.ndarray:
        origins = (program.origins.get(name, ("", "")) for name in rows.names)
        return np.array([role * name.startswith(f"{follower}.") for name, role in origins], str)

    def without_objective(rows: Vector) -> Vector:
        slopes = derivative(rows.values, duals) @ duals
        is_slope = (roles(rows) == "variable").tolist()
        return replace(
            rows,
            values=column(slopes[k] if own else rows.values[k] for k, own in enumerate(is_slope)),
        )

    def stays(*sides: Vector) -> np.ndarray:
        """Other followers' multipliers may be missing too."""
        holds = np.any([depends(each.values, pick(symbols, is_dual)) for each in sides], axis=0)
        return (roles(sides[0]) != "") | ~holds

    both = Vector.joined([program.second, program.equalities])
    slopes = derivative(both[roles(both) == "variable"].values, duals)
    is_curved = depends(nonzeros(slopes), pick(symbols, is_primal))
    if not len(curved := np.flatnonzero(is_own)[np.unique(pattern(slopes)[1][is_curved])]):
        return None
    weights, is_signed = pick(symbols, curved), bool((program.box[0][curved] >= 0).all())
    size = Vector.of([("size", (ca.sum1 if is_signed else ca.sumsqr)(weights) - 1)])
    pairs, equal = stays(program.first, program.second), stays(program.equalities)
    limits = stays(program.inequalities)
    return replace(
        program,
        lower=np.where(is_dual, -np.inf, program.lower),
        upper=np.where(is_dual, np.inf, program.upper),
        objective=ca.SX(0),
        first=program.first[pairs],
        second=without_objective(program.second[pairs]),
        equalities=Vector.joined([without_objective(program.equalities[equal]), size]),
        inequalities=program.inequalities[limits],
    )
