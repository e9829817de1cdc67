"""The mixed-integer programs that Followers state, and the relaxation without their optimality."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, depends, pick
from pysmpec.core.errors import ModelError
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector


class IntegerFollower(NamedTuple):
    """It minimises ``cost``, subject to its rows and to the bounds of its integers."""

    name: str
    columns: np.ndarray  #: Among the per-scenario variables.
    symbols: ca.SX
    cost: ca.SX  #: In the user's units.
    rows: np.ndarray  #: Among the program's.


def integer_followers(program: Program) -> list[IntegerFollower]:
    """Those whose variables the program has."""
    costs, later = program.follower_costs, program.variables[program.first_stage :]
    places = {name: k for k, name in enumerate(costs.names)}
    columns: dict[str, list[int]] = {}
    for j, name in enumerate(later.names if places else ()):
        if name in places:
            columns.setdefault(program.variable_origins[name].owner.name, []).append(j)
    found = []
    for name, own in columns.items():
        variables, holds = later[own], program.incidence[:, own].sum(axis=1) > 0
        slopes = pick(costs.values, [places[each] for each in variables.names])
        rows = np.flatnonzero(holds & program.is_primal_row)
        rows = rows[[each.name == name for each in program.row_owner[rows]]]
        if program.incidence[rows].nnz > program.incidence[:, own][rows].nnz:
            raise ModelError(
                f"Follower {name!r} has integer variables, so its constraints cannot hold abs, min "
                "or max of the decision. Give that value a Var of the leader's."
            )
        cost = ca.dot(slopes * constant(variables.units), variables.values)
        found.append(IntegerFollower(name, np.array(own), variables.values, cost, rows))
    return found


def alone(program: Program, follower: IntegerFollower) -> Program:
    """Its own problem, with the decision as the last of its data."""
    is_own = np.isin(np.arange(len(program.rows)), follower.rows)
    own = replace(with_rows(program, is_own, False), objective=follower.cost, objective_unit=1.0)
    own = as_data(own, np.arange(program.first_stage)).reordered(follower.columns, 0)
    is_whole = own.integrality > 0  # The bounds of the others are among its rows.
    lower, upper = np.where(is_whole, [own.lower, own.upper], [[-np.inf], [np.inf]])
    return replace(own, lower=lower, upper=upper)


def as_data(program: Program, places: np.ndarray) -> Program:
    """With these variables as the last of its data."""
    kept = np.setdiff1d(np.arange(len(program.variables)), places)
    return replace(
        program.reordered(kept, int((kept < program.first_stage).sum())),
        data=column([program.data, pick(program.variables.values, places)]),
    )


def high_point(program: Program) -> Program | None:
    """Without the multipliers of its integer followers. None if anything else holds those."""
    owners = {program.variable_origins[name].owner for name in program.follower_costs.names}
    is_dual, is_dual_row = (
        np.array([each in owners for each in own], dtype=bool) & ~is_primal
        for own, is_primal in (
            (program.owner, program.is_primal),
            (program.row_owner, program.is_primal_row),
        )
    )
    relaxed = with_rows(program, ~is_dual_row)
    outputs = column([relaxed.objective, relaxed.rows.values, relaxed.held.values])
    if depends(outputs, pick(program.variables.values, is_dual)).any():
        return None
    return relaxed.reordered(np.flatnonzero(~is_dual), program.first_stage)


def ratios(leaders: np.ndarray, own: np.ndarray) -> np.ndarray:
    """For each row, the multiple of ``own`` that ``leaders`` is; or else NaN."""
    norms = (own**2).sum(axis=1)
    found = (leaders * own).sum(axis=1) / np.where(norms, norms, 1)
    is_near = abs(leaders - found[:, None] * own) <= 1e-12 * abs(leaders)
    return np.where(is_near.all(axis=1), found, np.nan)


def with_rows(program: Program, is_kept: np.ndarray, has_pairs: bool = True) -> Program:
    """A side whose partner goes becomes an inequality."""
    pairs = len(program.g)
    first, second, equal, unequal = np.split(
        is_kept, np.cumsum([pairs, pairs, len(program.equalities)])
    )
    both = first & second & has_pairs
    inequalities = Vector.joined(
        [program.g[first & ~both], program.h[second & ~both], program.inequalities[unequal]]
    )
    return replace(
        program,
        g=program.g[both],
        h=program.h[both],
        box_tops=tuple(np.flatnonzero(np.isin(np.flatnonzero(both), program.box_tops)).tolist()),
        equalities=program.equalities[equal],
        inequalities=inequalities,
        penalised=np.zeros(len(inequalities), bool),
    )
