"""Refuse a follower that is provably not convex, and warn of one that may not be."""

from collections import ChainMap
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions

from pysmpec.core.errors import ModelError, listing
from pysmpec.modelling.followers.calculus import Expr, degree, excerpt, is_leaf, is_number, parts
from pysmpec.modelling.followers.curvature import Shapes
from pysmpec.modelling.followers.hessians import Hessian
from pysmpec.modelling.followers.products import are_conditional_entropies, is_convex_product
from pysmpec.modelling.followers.reading import FollowerProblem, FollowerRow, Ranges
from pysmpec.modelling.followers.witness import Point, WitnessSearch


class _Requirement(NamedTuple):
    """That ``sign * expr`` be convex."""

    component: Any
    expr: Expr
    sign: int
    shape: str  #: The same, in the user's terms.
    remedy: str


class Doubts(NamedTuple):
    followers: set[str]  #: The names of those that are proved neither convex nor otherwise.
    warnings: list[str]


def check_convexity(problems: list[FollowerProblem], ranges: Ranges) -> Doubts:
    """Raise on proof that a follower is not convex."""
    doubts: dict[str, list[str]] = {}
    doubted = set()
    for problem in problems:
        shapes = _shapes(problem, ranges)
        for need in _requirements(problem):
            if doubt := _check(need, problem, shapes):
                doubts.setdefault(problem.follower.parent_component().name, []).append(doubt)
                doubted.add(problem.follower.name)
    warnings = []
    for name, (first, *rest) in doubts.items():
        more = f" The same goes for {len(rest)} more." if rest else ""
        warnings.append(
            f"Follower {name!r} may not be convex: {first}.{more} If it is not, a solution may "
            "be only a stationary point of its problem. Tighter bounds on the variables may "
            "settle it."
        )
    return Doubts(doubted, warnings)


def _shapes(problem: FollowerProblem, ranges: Ranges) -> Shapes:
    """Shapes that also know the bounds written as constraints, such as ``x >= 0``, and that a
    total of what is never negative, such as a road's flow, is not either."""
    plain, tighter = Shapes(problem.variables, ranges), dict(ranges)
    for row in problem.rows:
        if (key := id(row.body)) in problem.variables:
            low, high = tighter.get(key) or plain(row.body).bounds
            tighter[key] = (
                low if row.lower is None else max(low, plain(row.lower).low),
                high if row.upper is None else min(high, plain(row.upper).high),
            )
    plain = Shapes(problem.variables, dict(tighter))
    for row in problem.rows:
        if (
            row.constraint.equality
            and (total := _total_in(row, problem.variables, plain)) is not None
        ):
            tighter[total] = 0, plain(problem.variables[total]).high
    return Shapes(problem.variables, tighter)


def _total_in(row: FollowerRow, variables: dict[int, Any], shapes: Shapes) -> int | None:
    """The one variable of an equality that may be negative, if the rest keeps it from that."""
    signed = [key for key in row.slopes if shapes(variables[key]).low < 0]
    if len(signed) != 1 or not is_number(slope := row.slopes[signed[0]]) or not slope:
        return None
    ranges: Any = ChainMap({signed[0]: (0, 0)}, shapes.ranges)
    rest = Shapes(variables, ranges)(row.body - row.upper)
    return signed[0] if (rest.high <= 0 if slope > 0 else rest.low >= 0) else None


def _requirements(problem: FollowerProblem) -> Iterator[_Requirement]:
    def may_curve(slopes: dict[int, Expr]) -> bool:
        return any(id(each) in problem.variables or not is_leaf(each) for each in slopes.values())

    for row in problem.rows:
        signs = [sign for sign, side in ((1, row.upper), (-1, row.lower)) if side is not None]
        if len(signs) == 2:
            shape, remedy = "linear", "Use an Expression for a definition, or one inequality"
        else:
            shape, remedy = "convex", "Write it as convex <= concave"
        if row.binds and may_curve(row.slopes):
            for sign in signs:
                yield _Requirement(row.constraint, row.body, sign, shape, remedy)
    if (objective := problem.objective) is not None and may_curve(problem.marginal_costs):
        shape = "convex" if problem.sense > 0 else "concave"
        remedy = "Check the objective's sense, its signs and the variables' bounds"
        yield _Requirement(objective, objective.expr, problem.sense, shape, remedy)


def _check(need: _Requirement, problem: FollowerProblem, shapes: Shapes) -> str | None:
    """Return None on proof of convexity, raise on proof of the opposite, or state the doubt."""
    whole = shapes(need.expr)
    if whole.convex if need.sign > 0 else whole.concave:
        return None
    terms = [need.sign * scale * term for scale, term in shapes.terms(need.expr)]
    groups = _groups([term for term in terms if not shapes(term).affine], shapes)
    unproved = [group for group in groups if not _is_proved(group, shapes)]
    if not unproved:
        return None

    def claim(group: list[Expr], verb: str) -> str:
        term = excerpt(sum(need.sign * term for term in _suspects(group, shapes)))
        return f"{need.component.name!r} {verb} {need.shape} in its variables, owing to {term}"

    rows = [row for row in problem.rows if _confines(row, need, shapes)]
    # Equalities tie the groups together, so that one may make up for another.
    tied = any(row.constraint.equality for row in rows)
    doubt = None
    for scope in [groups] if tied else [[group] for group in unproved]:
        search = WitnessSearch(list(chain(*scope)), problem.variables, rows, shapes)
        found = [(setting, search.direction(setting)) for setting in search.settings()]
        bad = [(setting, move) for setting, move in found if move is not None]
        if not bad:
            if not search.is_exhaustive:
                doubt = doubt or claim(unproved[0] if tied else scope[0], "is not proved")
            continue
        setting, move = bad[0]
        group = max(unproved, key=lambda each: _weight(each, move))
        fault = claim(group, "is not") + _when(search.parameters, setting)
        # Each end of one Param's range is a scenario. A mix of several ends may be none, and
        # the rest of the model may keep an outside variable away from the bad values.
        one_param = len(search.parameters) == 1 and search.parameters[0].is_parameter_type()
        if len(bad) == len(found) or (one_param and (found[0][1] or found[1][1])):
            raise ModelError(
                f"Follower {problem.follower.name!r} is not convex, so optimality conditions "
                f"do not describe it: {fault}. {need.remedy}."
            )
        doubt = doubt or fault
    return doubt


def _confines(row: FollowerRow, need: _Requirement, shapes: Shapes) -> bool:
    """Whether a witness against ``need`` must meet this row."""
    linear = shapes(row.body).affine
    return (
        row.binds
        and row.constraint is not need.component
        and (linear or not row.constraint.equality)
    )


def _groups(terms: list[Expr], shapes: Shapes) -> list[list[Expr]]:
    """Gather the terms that share variables. A sum is convex only if each such group is."""
    leader: dict[int, int] = {}

    def root(key: int) -> int:
        while leader.setdefault(key, key) != key:
            leader[key] = leader[leader[key]]
            key = leader[key]
        return key

    keys = [[id(part) for part in parts([term]) if id(part) in shapes.own] for term in terms]
    for first, *rest in keys:
        for key in rest:
            leader[root(key)] = root(first)
    groups: dict[int, list[Expr]] = {}
    for term, (first, *_) in zip(terms, keys, strict=True):
        groups.setdefault(root(first), []).append(term)
    return list(groups.values())


def _suspects(group: list[Expr], shapes: Shapes) -> list[Expr]:
    return [term for term in group if not (shapes(term).convex or is_convex_product(term, shapes))]


def _is_proved(group: list[Expr], shapes: Shapes) -> bool:
    suspects = _suspects(group, shapes)
    if not suspects or are_conditional_entropies(suspects, group, shapes):
        return True
    # Convex terms may make up for the suspects, or may only blur the bounds.
    suspected = set(map(id, suspects))
    polynomial = [t for t in group if id(t) in suspected or degree(t) is not None]
    for terms in {len(each): each for each in (group, polynomial, suspects)}.values():
        if Hessian(sum(terms), shapes.own).is_proved_semidefinite(shapes):
            return True
    return all(_is_convex_in_totals(term, shapes) for term in suspects)


def _is_convex_in_totals(term: Expr, shapes: Shapes) -> bool:
    """Try with each linear named Expression, such as a road's flow, as a single variable."""
    named = (
        part for part in parts([term]) if not is_leaf(part) and part.is_named_expression_type()
    )
    totals = [each for each in named if shapes(each).varies and shapes(each).affine]
    stand_ins = {id(total): VarData() for total in totals}
    bounds = {id(stand_ins[id(total)]): shapes(total).bounds for total in totals}
    own = {id(part) for part in parts([term]) if id(part) in shapes.own} | set(bounds)
    hessian = Hessian(replace_expressions(term, stand_ins), own)
    return hessian.is_proved_semidefinite(Shapes(own, shapes.ranges | bounds))


def _weight(group: list[Expr], move: Point) -> float:
    return sum(abs(move.get(id(part), 0)) for part in parts(group))


def _when(parameters: list[Expr], setting: Point) -> str:
    values = (f"{each.name} = {setting[id(each)]:.4g}" for each in parameters)
    return f", when {listing(values)}" if parameters else ""
