"""Read a follower's Block into its problem, refusing what has no optimality conditions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, RangedExpression
from pyomo.mpec import Complementarity

from pysmpec.core.errors import AS_A_GAME, ModelError, listing
from pysmpec.modelling.followers.block import (
    FollowerData,
    dual_key,
    duals_of,
    is_table,
    key_of,
    owner_of,
)
from pysmpec.modelling.followers.calculus import (
    Expr,
    NotSmoothError,
    evaluate,
    gradient,
    is_leaf,
    is_number,
    parts,
)
from pysmpec.modelling.followers.components import DISCRETE, foreign, refusal, rewritten_pairs
from pysmpec.modelling.followers.sides import is_data

Ranges = dict[int, tuple[float, float]]  #: Least and greatest values, by the id of a leaf.


@dataclass(frozen=True, eq=False)
class FollowerRow:
    """A constraint as ``lower <= body <= upper``, with None for a limit that is absent."""

    constraint: Any
    key: str  #: Of its dual.
    lower: Expr
    body: Expr
    upper: Expr
    slopes: dict[int, Expr]  #: Derivatives of the body, by the id of a free variable.
    is_whole: bool = False  #: Whether all those variables are integers.

    @property
    def binds(self) -> bool:
        """Whether it can restrict the follower's choice."""
        return bool(self.slopes) and not (self.lower is None and self.upper is None)

    @property
    def has_multiplier(self) -> bool:
        return self.binds and not self.is_whole


@dataclass(frozen=True, eq=False)
class FollowerProblem:
    """One follower's problem. Dicts are keyed by the id of a variable."""

    follower: FollowerData
    variables: dict[int, Any]  #: Those that are its own, free and used.
    keys: dict[int, str]  #: Their names within the follower.
    objective: Any  #: The ObjectiveData, or None for a variational inequality.
    sense: int  #: 1 to minimise, -1 to maximise.
    marginal_costs: dict[int, Expr]  #: The mapping, or the gradient of what is minimised.
    rows: list[FollowerRow]

    @property
    def integers(self) -> list[str]:
        return [var.name for var in self.variables.values() if not var.is_continuous()]


def read(follower: FollowerData, ranges: Ranges) -> FollowerProblem:
    """Check a follower's structure, and differentiate its objective and constraints."""
    _check_components(follower)
    duals = duals_of(follower)
    own = {
        id(var): var
        for var in _declared(follower, pyo.Var, active=None)
        if var.parent_component() is not duals
    }
    if not own:
        raise ModelError(
            f"Follower {follower.name!r} has no variables. Declare the Vars that it chooses "
            f"inside its Block. {AS_A_GAME}"
        )
    free = {key: var for key, var in own.items() if not var.fixed}
    rows = [
        _row(each, dual_key(each, follower), free, ranges)
        for each in _declared(follower, pyo.Constraint)
    ]
    used = {key for row in rows if row.binds for key in row.slopes}

    objective = _objective(follower)
    if objective is None:
        sense, costs = 1, _mapping(follower, free, used)
    else:
        sense = int(objective.sense)
        costs = {key: sense * slope for key, slope in _slopes(objective, objective.expr, free)}
    variables = {key: var for key, var in free.items() if key in used or key in costs}
    keys = {key: key_of(var, follower) for key, var in variables.items()}
    return FollowerProblem(follower, variables, keys, objective, sense, costs, rows)


def is_infinite(value: float | None, infinity: float) -> bool:
    """Whether a limit is this infinity. So is one whose square is near to overflowing."""
    return value is not None and math.copysign(1, infinity) * value >= 1e150


def limit(bound: Expr, absent: float, ranges: Ranges) -> Expr:
    """A bound with its Params still symbolic, or None if it is the infinity ``absent``."""
    if is_number(bound):  # None is one too.
        return None if is_infinite(bound, absent) else bound
    leaves = [part for part in parts([bound]) if is_leaf(part)]
    if any(id(leaf) in ranges for leaf in leaves):
        return bound
    value = evaluate(bound, {})
    if is_infinite(value, absent):
        return None
    # A Var with both a domain and a bound gives max(0, 2), which few solvers would take.
    return pyo.value(bound) if all(leaf.is_constant() for leaf in leaves) else bound


def _declared(follower: FollowerData, ctype: type, active: bool | None = True) -> Iterator[Any]:
    # A Reference is only another name for something, which belongs where it was declared.
    for component in follower.component_objects(ctype, active=active):
        if not component.is_reference():
            yield from (each for each in component.values() if not active or each.active)


def _check_components(follower: FollowerData) -> None:
    if (outer := owner_of(follower)) is not None:
        raise ModelError(
            f"Follower {follower.name!r} is inside follower {outer.name!r}, but there is only "
            "one level of followers. Move it out, or make it a plain Block with no Objective."
        )
    pairs = follower.component_data_objects(Complementarity, active=True)
    for component in (*pairs, *rewritten_pairs(follower)):
        raise ModelError(
            f"Follower {follower.name!r} holds the Complementarity {component.name!r}, but only "
            "Constraints can restrict a follower. Move it out of the follower, with the variable "
            "that it settles, or deactivate it."
        )
    for component in foreign(follower):
        if (kind := component.ctype.__name__) not in DISCRETE:
            raise refusal(component)
        raise ModelError(
            f"Follower {follower.name!r} holds the {kind} {component.name!r}, but only "
            "Constraints can restrict a follower. Deactivate it, and state the follower's limits "
            "as linear Constraints on binary variables."
        )


def _objective(follower: FollowerData) -> Any:
    objectives = list(_declared(follower, pyo.Objective))
    has_mapping = is_table(follower.component("mapping"), pyo.Expression)
    if len(objectives) > 1:
        raise ModelError(
            f"Follower {follower.name!r} has several active Objectives: "
            f"{listing(each.name for each in objectives)}. Keep one, or give each its own Follower."
        )
    if objectives and has_mapping:
        raise ModelError(
            f"Follower {follower.name!r} has both a mapping and the Objective "
            f"{objectives[0].name!r}. Keep one of them."
        )
    if not objectives and not has_mapping:
        raise ModelError(
            f"Follower {follower.name!r} has no active Objective. Declare one in its Block, or "
            "state a variational inequality with set_mapping()."
        )
    return objectives[0] if objectives else None


def _mapping(follower: FollowerData, free: dict[int, Any], used: set[int]) -> dict[int, Expr]:
    keys = {key: key_of(var, follower) for key, var in free.items()}
    mapping = {
        key: follower.mapping[name].expr for key, name in keys.items() if name in follower.mapping
    }
    used = used | {id(part) for part in parts(mapping.values())}
    if missing := [var.name for key, var in free.items() if key in used and key not in mapping]:
        raise ModelError(
            f"Follower {follower.name!r} has no mapping for {listing(missing)}. Call "
            "set_mapping() for each, with 0 for a variable that costs nothing."
        )
    return mapping


def bounded(constraint: Any) -> tuple[Expr, Expr, Expr]:
    """A constraint's lower limit, body and upper limit."""
    relation = constraint.expr
    if isinstance(relation, RangedExpression) and not all(map(pyo.is_fixed, relation.args[::2])):
        raise ModelError(
            f"The range {constraint.name!r} has a variable in a limit. "
            "Write it as two inequalities."
        )
    return constraint.to_bounded_expression()


def _row(constraint: Any, key: str, free: dict[int, Any], ranges: Ranges) -> FollowerRow:
    relation, (lower, body, upper) = constraint.expr, bounded(constraint)
    if all(map(is_number, relation.args)) and pyo.value(relation):  # Constraint.Feasible
        return FollowerRow(constraint, key, None, body, None, {})
    if isinstance(relation, EqualityExpression) and is_data(relation.arg(0)):
        (lower, body), upper = relation.args, relation.arg(0)
    slopes = dict(_slopes(constraint, body, free))
    lower, upper = limit(lower, -math.inf, ranges), limit(upper, math.inf, ranges)
    is_whole = not any(free[each].is_continuous() for each in slopes)
    return FollowerRow(constraint, key, lower, body, upper, slopes, is_whole)


def _slopes(component: Any, expr: Expr, free: dict[int, Any]) -> list[tuple[int, Expr]]:
    try:
        slopes = gradient(expr, free)
    except NotSmoothError as term:
        raise ModelError(
            f"{component.name!r} has the term {term}, which has no derivative in the follower's "
            "variables. Write it with smooth functions: for a cost abs(x), use a new Var t with "
            "the Constraints t >= x and t >= -x."
        ) from None
    # Network models are full of terms such as 0 * flow, which do not make a variable used.
    return [(key, slope) for key, slope in slopes.items() if not is_number(slope) or slope != 0]
