"""Replace each follower's problem by its Karush-Kuhn-Tucker conditions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import as_numeric
from pyomo.mpec import Complementarity, complements

from pysmpec.core.errors import DataError, ModelError, did_you_mean, logger
from pysmpec.modelling.followers.block import (
    FollowerData,
    duals_of,
    followers_in,
    is_declared_monotone,
    name_taken,
    owner_of,
)
from pysmpec.modelling.followers.calculus import Expr, is_number, parts
from pysmpec.modelling.followers.convexity import check_convexity
from pysmpec.modelling.followers.integers import check_integers
from pysmpec.modelling.followers.reading import FollowerProblem, FollowerRow, Ranges, limit, read
from pysmpec.modelling.followers.sides import is_order_lost, unknown_sign

CONDITIONS = {
    "stationarity": Complementarity,
    "free_stationarity": pyo.Constraint,
    "slackness": Complementarity,
}


@dataclass(eq=False, slots=True)
class BarePair:
    """Stands for a member of an empty Complementarity. A real one is a whole Block."""

    _table: Any
    _key: str
    _args: tuple[Expr, Expr]
    ctype = Complementarity

    @property
    def name(self) -> str:
        return self._table.name + index_repr(self._key)

    def index(self) -> str:
        return self._key

    def parent_component(self) -> Any:
        return self._table

    def parent_block(self) -> Any:
        return self._table.parent_block()

    def is_variable_type(self) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class Statement:
    """A follower's problem as the user stated it, and the conditions that replaced it."""

    name: str
    variables: tuple[Any, ...]  #: Its own free variables.
    objective: Expr | None  #: To minimise, whatever the user's sense; None with a mapping.
    mapping: tuple[Expr, ...] | None  #: Aligned with ``variables``; None with an objective.
    slopes: tuple[Expr, ...]  #: The gradient of its Lagrangian, aligned with ``variables``.
    constraints: tuple[Any, ...]  #: Those that were active; the inequalities no longer are.
    conditions: tuple[Any, ...]  #: The derived pairs and ConstraintData.
    is_doubtful: bool  #: Whether its convexity is unproved.
    is_monotone: bool  #: By the user's word.
    sees_own_duals: bool  #: Whether its objective's gradient, or its mapping, holds any.
    bound_duals: dict[str, Expr]  #: By key, those that have no Var, since none was asked for.
    #: If it has integers, its marginal costs, aligned with ``variables``. Its conditions are then
    #: those with the integers fixed, which its answer meets, but other points do too.
    integer_costs: tuple[Expr, ...] = ()
    #: Whether the user has had the derived conditions in hand, and so may have edited them.
    may_be_edited: bool = False


def derive(
    model: BlockData,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    is_private: bool = False,
    decision: Sequence[Any] | None = None,
) -> list[str]:
    """Replace the problem of each active follower by its optimality conditions, in place.

    The follower's Objective and inequalities are deactivated, and its equalities stay. It gains
    ``stationarity`` (a pair for each bounded variable), ``free_stationarity`` (an equality for
    each other one) and ``slackness`` (a pair for each inequality or range). A follower that is
    already derived is left alone.

    Parameters
    ----------
    model
        Any Block.
    ranges
        The least and greatest value of each uncertain Param, by its full name, such as
        ``"slope[2]"``. Convexity is checked over these, with other Params at their values.
    is_private
        Whether only a ``Template`` will read the model. Its pairs are then no Pyomo components.
    decision
        The variables that a wait-and-see leader decides first. Only with these may a follower
        have integer variables.

    Returns
    -------
    list of str
        A warning for each follower whose convexity can be neither proved nor disproved.

    Raises
    ------
    ModelError
        If a follower is malformed or provably not convex. No follower is then derived.

    Examples
    --------
    >>> from pysmpec.modelling.followers import Follower
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var()
    >>> m.firm = Follower()
    >>> m.firm.q = pyo.Var(bounds=(0, None))
    >>> m.firm.loss = pyo.Objective(expr=m.firm.q**2 - m.price * m.firm.q)
    >>> derive(m)
    []
    >>> [pair.name for pair in statements(m)[0].conditions]
    ['firm.stationarity[q]']
    """
    known = _by_id(model, ranges or {})
    problems = [read(each, known) for each in followers_in(model) if not _is_derived(each)]
    for problem in problems:
        check_integers(problem, decision)
    _check_duals(model, problems)
    doubts = check_convexity(problems, known)
    conditions = [_conditions(problem, known) for problem in problems]
    for problem, each in zip(problems, conditions, strict=True):
        _install(problem, *each, problem.follower.name in doubts.followers, is_private)
    return doubts.warnings


def has_followers(model: BlockData) -> bool:
    """Whether the model has an active follower whose conditions are not yet derived."""
    return not all(map(_is_derived, followers_in(model)))


def statements(model: BlockData, original: BlockData | None = None) -> list[Statement]:
    """The problem of each active follower of a model that :func:`derive` has rewritten.

    ``original`` is the user's own model, if this is a copy of it.
    """
    if has_followers(model):
        raise ModelError("The followers' conditions are not derived yet. Call derive() first.")
    given = followers_in(model if original is None else original)
    return [
        replace(each._statement, name=each.name, may_be_edited=_is_derived(own))
        for each, own in zip(followers_in(model), given, strict=True)
    ]


def bare_pairs(model: BlockData) -> list[BarePair]:
    derived = (each._statement.conditions for each in followers_in(model) if _is_derived(each))
    return [each for conditions in derived for each in conditions if type(each) is BarePair]


def integer_objectives(model: BlockData) -> list[Expr]:
    """What the integer followers' objectives hold, which their conditions may not."""
    derived = (each._statement for each in followers_in(model) if _is_derived(each))
    return [
        e for each in derived if each.integer_costs for e in each.variables + each.integer_costs
    ]


def derived_from(condition: Any) -> str:
    """The name of the Var or Constraint that a Follower's condition comes from, if any."""
    owner = owner_of(condition)
    if owner is None or condition.parent_component().local_name not in CONDITIONS:
        return ""
    return f"{owner.name}.{condition.index()}"


@pyo.TransformationFactory.register(
    "pysmpec.kkt", doc="Replace each Follower's problem by its optimality conditions."
)
class KKT(pyo.Transformation):
    """:func:`derive`, as ``TransformationFactory("pysmpec.kkt")``."""

    def _apply_to(self, model: BlockData, **options: Any) -> None:
        for doubt in derive(model, **options):
            logger.warning(doubt)


def _is_derived(follower: FollowerData) -> bool:
    return hasattr(follower, "_statement")


def _by_id(model: BlockData, ranges: Mapping[str, tuple[float, float]]) -> Ranges:
    if not ranges:
        return {}
    mutable = (param for param in model.component_objects(pyo.Param) if param.mutable)
    params = {each.name: each for param in mutable for each in param.values()}
    for name, (low, high) in ranges.items():
        if name not in params:
            raise DataError(f"{name!r} is not a mutable Param.{did_you_mean(name, params)}")
        if not low <= high:
            raise DataError(f"The range of {name!r} must be (least, greatest); got {low}, {high}.")
    return {id(params[name]): (float(low), float(high)) for name, (low, high) in ranges.items()}


def _check_duals(model: BlockData, problems: list[FollowerProblem]) -> None:
    """Refuse a dual that is in use, but that no condition would determine."""
    keys = {
        id(each.follower): {*(row.key for row in each.rows), *each.keys.values()}
        for each in problems
    }
    orphans: dict[int, tuple[FollowerData, str]] = {}
    for follower in followers_in(model, active=None):
        if not _is_derived(follower) and len(duals := duals_of(follower)):
            live = keys.get(id(follower), set())
            orphans |= {id(duals[key]): (follower, key) for key in set(duals) - live}
    if not orphans:
        return
    kinds = (pyo.Constraint, pyo.Objective, Complementarity)
    users = [
        (each.name, each._args if each.ctype is Complementarity else [each.expr])
        for each in model.component_data_objects(kinds, active=True)
    ]
    users += [(problem.follower.name, problem.marginal_costs.values()) for problem in problems]
    for name, expressions in users:
        for part in parts(expressions):
            if id(part) in orphans and not part.fixed:
                raise _undetermined(name, *orphans[id(part)])


def _undetermined(user: str, follower: FollowerData, key: str) -> ModelError:
    if is_order_lost(constraint := follower.find_component(key)):
        return unknown_sign(constraint)
    return ModelError(
        f"{user!r} uses the dual of {f'{follower.name}.{key}'!r}, which is deactivated, deleted, "
        "fixed or unused. Bring it and its follower back into play, or fix the dual at 0."
    )


def _conditions(
    problem: FollowerProblem, ranges: Ranges
) -> tuple[dict[str, dict[str, Any]], dict[str, Expr], tuple[Expr, ...]]:
    """What each of the new components will hold, and the duals of bounds left out, by key; and the
    gradient of the Lagrangian."""
    follower, duals = problem.follower, duals_of(problem.follower)
    conditions: dict[str, dict[str, Any]] = {name: {} for name in CONDITIONS}
    for name in CONDITIONS:
        if hasattr(follower, name):
            raise name_taken(follower, name)

    terms = {key: [problem.marginal_costs.get(key, 0)] for key in problem.variables}
    for row in problem.rows:
        if row.has_multiplier:
            dual = duals[row.key]
            if dual.fixed:
                raise ModelError(
                    f"The dual of {row.constraint.name!r} is fixed, but the follower's problem "
                    "determines it. Unfix it, and use a Constraint outside the follower instead."
                )
            sign, pair = _slackness(row, dual, problem.sense)
            if pair is not None:
                conditions["slackness"][row.key] = pair
            for key, slope in row.slopes.items():
                terms[key].append(sign * slope * dual)

    unasked, slopes = {}, tuple(map(sum, terms.values()))
    for (key, var), slope in zip(problem.variables.items(), slopes, strict=True):
        name = problem.keys[key]
        is_bounded = True  # An integer is fixed at its value.
        if var.is_continuous():
            condition = _stationarity(var, slope, ranges)
            is_bounded = isinstance(condition, tuple)
            conditions["stationarity" if is_bounded else "free_stationarity"][name] = condition
        dual = problem.sense * slope if is_bounded else 0
        if name in duals:
            definition = EqualityExpression((duals[name], dual))
            conditions["free_stationarity"][f"dual of {name}"] = definition
        elif is_bounded:
            unasked[name] = dual
    return conditions, unasked, slopes


def _slackness(row: FollowerRow, dual: Any, sense: int) -> tuple[int, Any]:
    """The sign of ``dual * body`` in the Lagrangian of the minimisation, and the row's pair."""
    if row.constraint.equality:
        return -sense, None
    if row.upper is None:
        return -1, complements(dual >= 0, row.body - row.lower >= 0)
    if row.lower is None:
        return 1, complements(dual >= 0, row.upper - row.body >= 0)
    return -sense, complements(_between(row.lower, row.body, row.upper), sense * dual)


def _stationarity(var: Any, slope: Expr, ranges: Ranges) -> Any:
    """The pair, or the equality, that ties a variable to the Lagrangian's derivative by it."""
    lower, upper = limit(var.lower, -math.inf, ranges), limit(var.upper, math.inf, ranges)
    if is_number(slope) and ((slope > 0 and lower is None) or (slope < 0 and upper is None)):
        raise ModelError(
            f"The follower gains without limit by {'lowering' if slope > 0 else 'raising'} "
            f"{var.name!r}. Give it a bound or a constraint."
        )
    # Built directly, since comparing a constant slope with 0 would give a bool.
    slope = as_numeric(slope)
    if lower is None and upper is None:
        return EqualityExpression((slope, 0))
    if upper is None:
        return complements(var >= lower, InequalityExpression((0, slope), False))
    if lower is None:
        return complements(var <= upper, InequalityExpression((slope, 0), False))
    return complements(_between(lower, var, upper), slope)


def _between(lower: Expr, body: Expr, upper: Expr) -> Any:
    return RangedExpression((lower, body, upper), False)


def _install(
    problem: FollowerProblem,
    conditions: dict[str, dict[str, Any]],
    bound_duals: dict[str, Expr],
    slopes: tuple[Expr, ...],
    is_doubtful: bool,
    is_private: bool,
) -> None:
    follower, objective, duals = problem.follower, problem.objective, duals_of(problem.follower)
    added = []
    for name, members in conditions.items():
        if members:
            is_bare = is_private and CONDITIONS[name] is Complementarity
            table = CONDITIONS[name]([] if is_bare else list(members))
            follower.add_component(name, table)
            add = partial(BarePair, table) if is_bare else table.add
            added += [add(key, member) for key, member in members.items()]

    for row in problem.rows:
        dual = duals[row.key]
        if not row.has_multiplier:
            dual.fix(0)
        elif dual.value is None:
            dual.set_value(0)
        # A constraint with none of the follower's free variables stays, and binds the leader.
        limitless = row.lower is None and row.upper is None
        if limitless or (row.has_multiplier and not row.constraint.equality):
            row.constraint.deactivate()

    if objective is None:
        cost, mapping = None, tuple(problem.marginal_costs[key] for key in problem.variables)
    else:
        cost, mapping = problem.sense * objective.expr, None
        objective.deactivate()
    own, has_integers = set(map(id, duals.values())), bool(problem.integers)
    follower._statement = Statement(
        name=follower.name,
        variables=tuple(problem.variables.values()),
        objective=cost,
        mapping=mapping,
        slopes=slopes,
        constraints=tuple(row.constraint for row in problem.rows),
        conditions=tuple(added),
        is_doubtful=is_doubtful,
        is_monotone=is_declared_monotone(follower),
        sees_own_duals=any(id(part) in own for part in parts(problem.marginal_costs.values())),
        bound_duals=bound_duals,
        integer_costs=tuple(
            problem.marginal_costs.get(key, 0) for key in problem.variables if has_integers
        ),
    )
