"""Finds what the followers decide before the scenario is known, and what holds in expectation."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr
from pyomo.mpec import Complementarity

from pysmpec.core.errors import ModelError, listing
from pysmpec.modelling.expressions import Expr, Scan, is_free, leaves, unwrapped, without_slices
from pysmpec.modelling.followers import Statement
from pysmpec.modelling.followers.block import (
    FollowerData,
    dual_key,
    duals_of,
    followers_in,
    is_table,
    key_of,
    owner_of,
)
from pysmpec.modelling.pairs import Box, Pair, arguments, matching
from pysmpec.modelling.template import Template


class FirstStage(NamedTuple):
    """Of the followers' variables, by id."""

    #: Those that the user listed, with the duals of their rows that hold nothing uncertain.
    declared: frozenset[int] = frozenset()
    #: These, and those of each Follower whose problem is the same in every scenario.
    early: frozenset[int] = frozenset()
    #: The names of the pairs and equalities that hold in expectation.
    averaged: frozenset[str] = frozenset()


class _Group(NamedTuple):
    """Variables that are the same in every scenario, unless one of the expressions is not."""

    variables: list[Any]
    expressions: list[Expr]


def with_followers_expanded(model: Any, given: Iterable[Any]) -> Iterator[Any]:
    """The entries of ``first_stage``, with each Follower replaced by its Vars."""
    followers = list(followers_in(model, active=None))
    named = {each.name: each for f in followers for each in (f, f.parent_component())}
    for entry in without_slices(given):
        entry = named.get(entry, entry) if isinstance(entry, str) else entry
        is_indexed = getattr(entry, "is_indexed", bool)()
        members = list(entry.values()) if is_indexed else [entry]
        if not (members and all(isinstance(each, FollowerData) for each in members)):
            yield entry
            continue
        for follower in members:
            variables = follower.component_data_objects(pyo.Var, descend_into=pyo.Block)
            yield from (v for v in variables if owner_of(v) is follower and not _is_dual(v))


def first_stage_of(
    template: Template,
    statements: Sequence[Statement],
    leader: Sequence[Any],
    followers: Sequence[Any],
    listed: Sequence[Any],
) -> FirstStage:
    """``followers`` are all their variables, and ``listed`` those in ``first_stage``."""
    if not (listed or (statements and template.uncertain)):
        return FirstStage()
    if duals := [v.name for v in listed if _is_dual(v)]:
        raise ModelError(
            f"first_stage lists the dual {listing(duals)}. Leave it out: a row that holds nothing "
            "uncertain and no recourse has one dual anyway."
        )
    chosen = set(map(id, listed))
    statements = [each for each in statements if each.variables]
    wholes = list(map(_whole, statements))
    listing_some = (each for each in statements if not chosen.isdisjoint(map(id, each.variables)))
    rows = [group for each in listing_some for group in _with_duals(each, chosen)]
    own = _own_pairs(template, followers, {id(v) for v in listed if owner_of(v) is None})
    written = [_Group([v], []) for v in followers if owner_of(v) is None and id(v) not in chosen]
    groups = _certain(template, [*leader, *listed], [*rows, *wholes, *written])
    wholes = [each for each in wholes if id(each) in groups]
    if written and (listed or wholes):
        settled = _settled(template, [*written, *wholes], chosen, set(map(id, own.values())))
        groups = _certain(template, [*leader, *listed], [*rows, *settled])
    if not (listed or any(id(each) in groups for each in wholes)):
        return FirstStage()
    early = chosen.union(*(map(id, each.variables) for each in groups.values()))
    declared = chosen.union(*(map(id, each.variables) for each in rows if id(each) in groups))
    known = early | set(map(id, leader))
    varying = Scan(lambda leaf: _varies(template, known, leaf))
    used = [v for v in followers if id(v) in chosen]
    averaged = _partners(template, used, own, varying)
    _refuse_uncertain_limits(template, used, averaged, known)
    return FirstStage(frozenset(declared), frozenset(early), frozenset(averaged))


def _is_dual(variable: Any) -> bool:
    table = variable.parent_component()
    return is_table(table, pyo.Var) and table.local_name == "duals"


def _varies(template: Template, known: set[int], leaf: Any) -> bool:
    return template.is_uncertain(leaf) or (is_free(leaf) and id(leaf) not in known)


def _follower(statement: Statement) -> Any:
    return owner_of(statement.variables[0])


def _priced(statement: Statement) -> Iterator[tuple[Any, Any]]:
    """Each constraint that has a multiplier, with that."""
    follower = _follower(statement)
    for constraint in statement.constraints:
        if not (dual := duals_of(follower)[dual_key(constraint, follower)]).fixed:
            yield constraint, dual


def _whole(statement: Statement) -> _Group:
    variables, duals = statement.variables, duals_of(_follower(statement))
    bounds = [end for v in variables for end in (v.lower, v.upper)]
    own = set(map(id, variables))
    holds = Scan(lambda leaf: id(leaf) in own)
    rows = [each.expr for each in statement.constraints if holds.any([each.expr])]
    return _Group([*variables, *duals.values()], [*bounds, *rows, *statement.slopes])


def _with_duals(statement: Statement, chosen: set[int]) -> list[_Group]:
    """The duals of its rows, and of the bounds of its first-stage variables."""
    follower = _follower(statement)
    keys = (key_of(v, follower) for v in statement.variables if id(v) in chosen)
    of_bounds = [duals_of(follower)[key] for key in keys if key in duals_of(follower)]
    recourse = {id(v) for v in statement.variables} - chosen
    holds = Scan(lambda leaf: id(leaf) in recourse)
    rows = (_Group([d], [row.expr]) for row, d in _priced(statement) if not holds.any([row.expr]))
    return [_Group(of_bounds, []), *rows]


def _settled(
    template: Template, groups: list[_Group], chosen: set[int], taken: set[int]
) -> list[_Group]:
    """The groups whose variables can each be matched to an equation, which then counts for them.

    That is how a total that is defined outside every Follower is found to be certain.
    """
    unknowns = [
        (v, g) for g in groups for v in g.variables if id(v) not in chosen and not v.is_integer()
    ]
    used = set(map(id, template.variables))
    unknowns = [(v, g) for v, g in unknowns if id(v) in used]
    owners = {id(owner_of(v)) for v, _ in unknowns} | {id(None)}
    conditions = [*template.pairs, *(each for each in template.rows if each.is_equality)]
    conditions = [
        c for c in conditions if id(owner_of(c.source)) in owners and id(c.source) not in taken
    ]
    lost = set[int]()
    for (_, group), k in zip(
        unknowns, matching([v for v, _ in unknowns], conditions)[0], strict=True
    ):
        if k < 0:
            lost.add(id(group))
        elif owner_of(conditions[k].source) is None:
            group.expressions.extend(conditions[k].expressions)
    return [each for each in groups if id(each) not in lost]


def _certain(template: Template, given: Sequence[Any], groups: list[_Group]) -> dict[int, _Group]:
    """The groups that see nothing uncertain, even through one another. They are listed by id."""
    while True:
        known = set(map(id, given)).union(*(map(id, each.variables) for each in groups))
        varying = Scan(lambda leaf, known=known: _varies(template, known, leaf))  # type: ignore[misc]
        kept = [each for each in groups if not varying.any(each.expressions)]
        if len(kept) == len(groups):
            return {id(each): each for each in groups}
        groups = kept


def _partners(
    template: Template, variables: Sequence[Any], own: dict[int, Any], varying: Scan
) -> set[str]:
    """The name of each variable's own pair, or of its stationarity."""
    found, written = set[str](), [v for v in variables if owner_of(v) is None]
    for variable in variables:
        if (follower := owner_of(variable)) is not None:
            key = key_of(variable, follower)
            for table, index in (
                ("stationarity", key),
                ("free_stationarity", key),
                ("free_stationarity", f"dual of {key}"),
            ):
                found.add(f"{follower.name}.{table}{index_repr(index)}")
    certain = (r for r in template.rows if r.is_equality and not varying.any(r.expressions))
    defined = {id(leaf) for row in certain for leaf in leaves(row.expressions)} if written else ()
    if loose := [v.name for v in written if id(v) not in own and id(v) not in defined]:
        raise ModelError(
            f"first_stage lists {listing(loose)}, which has no partner to hold in expectation. "
            "Write its pair with the bare variable on one side, as in complements(y >= 0, F >= 0) "
            "or complements(F == 0, y)."
        )
    return found | {template.name(source) for source in own.values()}


def _own_pairs(template: Template, followers: Sequence[Any], wanted: set[int]) -> dict[int, Any]:
    """The hand-written Complementarity of each variable. In ``m >= 0 ⊥ y <= 5`` that is m's."""
    claims, following = [], set(map(id, followers))
    for each in (*template.pairs, *template.rows) if wanted else ():
        if each.source.ctype is not Complementarity or owner_of(each.source) is not None:
            continue
        sides = [unwrapped(side) for side in arguments(each.source)]
        bare = [limit.variable for limit in each.limits] if isinstance(each, Pair | Box) else []
        keys = [id(v) for v in (*bare, *filter(is_free, sides)) if id(v) in following]
        held = ([id(leaf) for leaf in leaves([side]) if id(leaf) in following] for side in sides)
        lone = [own[0] for own in held if len(own) == 1]  # As in ``y >= x``.
        for k, key in enumerate(own_keys := list(dict.fromkeys(keys or lone))):
            claims.append(((not keys, len(own_keys), key not in wanted, k), key, each.source))
    own, taken = dict[int, Any](), set[int]()
    for _, key, source in sorted(claims, key=lambda claim: claim[0]):
        if key not in own and id(source) not in taken:
            own[key] = source
            taken.add(id(source))
    return {key: source for key, source in own.items() if key in wanted}


def _refuse_uncertain_limits(
    template: Template, variables: Sequence[Any], averaged: set[str], known: set[int]
) -> None:
    chosen, uncertain = set(map(id, variables)), Scan(template.is_uncertain)
    for pair in template.pairs if chosen else ():
        for limit in (each for each in pair.limits if id(each.variable) in chosen):
            if template.name(pair.source) in averaged and uncertain.any([limit.bound]):
                raise ModelError(
                    f"{limit.variable.name!r} is decided before the scenario is known, but has an "
                    "uncertain bound. If that must hold in every scenario, state it as a "
                    "Constraint of its Follower, or as a pair with a multiplier of its own."
                )
    for row in template.rows if chosen else ():
        if not row.is_equality or template.name(row.source) in averaged:
            continue
        free = set(map(id, filter(is_free, leaves(row.expressions))))
        if free & chosen and free <= known and uncertain.any(row.expressions):
            raise ModelError(
                f"{row.source.name!r} is an equality between first-stage variables and uncertain "
                "Params, so it cannot hold in every scenario. Use the Params' forecast there, or "
                "give it a variable that waits for the scenario."
            )
