"""Who decides each variable, and when; and what the recourse costs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from pyomo.core.expr.compare import compare_expressions
from pyomo.mpec import Complementarity

from pysmpec.core.errors import DataError, ModelError, did_you_mean, listing
from pysmpec.modelling.expressions import Scan, is_free, is_variable, leaves
from pysmpec.modelling.first_stage import FirstStage
from pysmpec.modelling.followers.block import owner_of
from pysmpec.modelling.followers.kkt import derived_from, integer_objectives
from pysmpec.modelling.held import REMEDY
from pysmpec.modelling.pairs import Box, Condition, Limit, Pair, Side, matching
from pysmpec.modelling.rivals import refuse_leaders
from pysmpec.modelling.template import Template


@dataclass(frozen=True, eq=False)
class InformationStructure:
    """A template with its information structure."""

    template: Template
    leader: list[Any]  #: As declared, so fixed and unused variables too.
    second_stage: list[Any]
    followers: list[Any]  #: Used and free.
    pairs: list[Pair | Box]  #: The template's, with a follower's own variable first.
    recourse_cost: np.ndarray | None  #: By pair, in a here-and-now problem.
    has_roles: bool = True
    first_stage: FirstStage = FirstStage()  # noqa: RUF009

    @property
    def is_here_and_now(self) -> bool:
        return self.recourse_cost is not None

    @property
    def form(self) -> str:
        staged = "here_and_now" if self.is_here_and_now else "wait_and_see"
        return staged if self.has_roles else "mpec"

    @cached_property
    def _leader(self) -> set[int]:
        return {id(v) for v in self.leader}

    @cached_property
    def _limits(self) -> dict[int, list[Limit]]:
        """The bounds that the pairs set, by variable. Recourse loosens a pair's second side."""
        found: dict[int, list[Limit]] = {}
        for pair in self.pairs:
            for limit in pair.limits[: 1 if self.is_here_and_now else None]:
                found.setdefault(id(limit.variable), []).append(limit)
        return found

    def is_implied(self, limit: Limit) -> bool:
        """Whether a pair already holds the variable within this bound."""
        bound = self.template.known(limit.bound)
        for other in self._limits.get(id(limit.variable), ()):
            if other.is_ceiling != limit.is_ceiling:
                continue
            tight = self.template.known(other.bound)
            if bound is None or tight is None:
                if compare_expressions(other.bound, limit.bound):
                    return True
            elif tight <= bound if limit.is_ceiling else tight >= bound:
                return True
        return False

    @cached_property
    def varying(self) -> Scan:
        """Tells whether expressions may differ by scenario."""
        return Scan(self.varies)

    def varies(self, leaf: Any) -> bool:
        """Whether a Var or Param may differ by scenario."""
        if not is_variable(leaf):
            return self.template.is_uncertain(leaf)
        is_first = id(leaf) in self._leader or id(leaf) in self.first_stage.declared
        return self.form == "wait_and_see" and not is_first


def plain(template: Template) -> InformationStructure:
    """A model with no scenarios and no roles, whose variables are not counted."""
    pairs = _oriented(template.pairs, set())
    return InformationStructure(template, [], [], template.variables, pairs, None, has_roles=False)


def declared(
    template: Template, leader: Sequence[Any], second_stage: Sequence[Any], recourse_cost: Any
) -> InformationStructure:
    """Check the roles. ``recourse_cost`` is None for wait-and-see."""
    if both := {v.name for v in leader} & {v.name for v in second_stage}:
        raise ModelError(f"{listing(sorted(both))} is in both leader and second_stage. Choose one.")
    leading = {id(v) for v in (*leader, *second_stage)}
    followers = [v for v in template.variables if id(v) not in leading]
    # Only wait_and_see takes a second stage.
    later = (
        "" if recourse_cost is not None else ", or in second_stage= if it waits for the scenario"
    )
    chosen = set(map(id, integer_objectives(template.model)))
    if integers := [v.name for v in followers if v.is_integer() and id(v) not in chosen]:
        raise ModelError(
            f"The followers' {listing(integers)} must not be integer, since pairs and equalities "
            "describe continuous choices only. If the leader decides it, list it in "
            f"leader={later}. If a follower does, declare it in a pysmpec.Follower that uses it. "
            "Otherwise fix it, or relax it."
        )
    pairs = _oriented(template.pairs, leading)
    _refuse_surplus(template, [v for v in followers if not v.is_integer()], pairs, later)
    costs = None
    if recourse_cost is not None:
        _refuse_meaningless_recourse(template, pairs, leading)
        costs = _costs(template, recourse_cost)
    return InformationStructure(template, list(leader), list(second_stage), followers, pairs, costs)


def equations(template: Template, followers: Sequence[Any]) -> list[Condition]:
    """The pairs and the equalities that make up the followers' equilibrium."""
    following = {id(v) for v in followers}
    scan = Scan(lambda leaf: id(leaf) in following)
    conditions: list[Condition] = [*template.pairs, *(r for r in template.rows if r.is_equality)]
    return [c for c in conditions if scan.any(c.expressions)]


def _rank(side: Side, leading: set[int]) -> int:
    """How plainly a side is a follower's own variable: 2 for ``y >= 0``, 1 for another bound."""
    if side.limit is None or id(side.limit.variable) in leading:
        return 0
    return 2 if isinstance(side.limit.bound, Real) and side.limit.bound == 0 else 1


def _oriented(pairs: Sequence[Pair | Box], leading: set[int]) -> list[Pair | Box]:
    return [
        pair.swapped()
        if isinstance(pair, Pair) and _rank(pair.h, leading) > _rank(pair.g, leading)
        else pair
        for pair in pairs
    ]


def _refuse_surplus(
    template: Template, followers: list[Any], pairs: list[Pair | Box], later: str
) -> None:
    """A variable that no equation settles would be the leader's, with foresight."""
    place = {id(v): k for k, v in enumerate(followers)}
    equation_of, mentioned = matching(followers, conditions := equations(template, followers))
    loose = set(np.flatnonzero(equation_of < 0).tolist())
    refuse_leaders(template.model, followers, conditions, bool(loose))
    if not (surplus := len(loose)):
        return
    # Any variable that could give up its equation to a loose one is just as loose.
    while more := {
        k for k, row in enumerate(equation_of) if k not in loose and loose & {*mentioned[row]}
    }:
        loose |= more
    for row in (row for _, rows in template.held for row in rows if row.is_equality):
        if loose & {place.get(id(leaf)) for leaf in leaves(row.expressions)}:
            raise ModelError(
                f"hold lists {row.source.name!r}, which is part of the equilibrium. {REMEDY}"
            )
    paired = {id(pair.limits[0].variable) for pair in pairs if pair.limits}
    suspects = [followers[k] for k in sorted(loose)]
    suspects = [v for v in suspects if id(v) not in paired] or suspects
    in_objective = {id(leaf) for leaf in leaves([template.goal])}
    suspects.sort(key=lambda v: (not (v.has_lb() and v.has_ub()), id(v) not in in_objective))
    raise ModelError(
        f"The followers have {len(followers)} variables, and their pairs and equalities settle "
        f"only {len(followers) - surplus}. The suspects are {listing(v.name for v in suspects)}. "
        f"List what the leader decides in leader={later}; or add the missing pair or equality."
    )


def _refuse_meaningless_recourse(
    template: Template, pairs: list[Pair | Box], leading: set[int]
) -> None:
    for pair in pairs:
        name, stated = pair.source.name, derived_from(pair.source)
        if isinstance(pair, Box):
            remedy = (
                f"Give {stated!r} one bound, and state the other as a Constraint of its Follower"
                if stated
                else "Write it as two pairs, with a variable for the upper bound's multiplier"
            )
            raise ModelError(
                f"{name!r} is a box, so here-and-now recourse could push either way. {remedy}."
            )
        ranks = _rank(pair.g, leading), _rank(pair.h, leading)
        if ranks[0] == ranks[1] and not stated:  # A Follower's pairs have their variable first.
            found = "one on each side" if ranks[0] else "none"
            remedy = (
                "with what defines the other variable in that variable's place"
                if ranks[0]
                else "where y may be a new Var that a Constraint sets equal to that side"
            )
            raise ModelError(
                f"Recourse goes on the side opposite a bare follower variable, and {name!r} has "
                f"{found}. Write it as complements(y >= 0, expression >= 0), {remedy}."
            )
        if any(map(template.is_uncertain, leaves([pair.g.slack]))):
            raise ModelError(
                f"{name!r} bounds its variable by an uncertain Param, but here-and-now followers "
                "act before the scenario is known. Use a certain bound, or wait_and_see."
            )
    for row in template.rows:
        found_leaves = list(leaves(row.expressions))
        following = any(is_free(leaf) and id(leaf) not in leading for leaf in found_leaves)
        if row.is_equality and following and any(map(template.is_uncertain, found_leaves)):
            if stated := derived_from(row.source):
                remedy = f"Give {stated!r} a bound"
            elif owner_of(row.source) is not None:
                remedy = "Write it as an inequality"
            else:
                remedy = "Write it as a pair or an Expression"
            raise ModelError(
                f"{row.source.name!r} is an equality between followers and uncertain Params. "
                "Here-and-now followers act before the scenario is known, and only pairs have "
                f"recourse. {remedy}, or use wait_and_see."
            )


def _costs(template: Template, given: Any) -> np.ndarray:
    """The recourse cost of each pair."""
    if not isinstance(given, Mapping):
        return np.full(len(template.pairs), _positive(given, "recourse_cost"))
    by_name: dict[str, Any] = {}
    for key, cost in given.items():
        name: Any = getattr(key, "name", key)
        if not isinstance(cost, Mapping):
            by_name[name] = cost
            continue
        component = template.model.find_component(name)
        for index, each in cost.items():
            known = component is not None and component.is_indexed() and index in component
            by_name[component[index].name if known else f"{name}[{index}]"] = each
    everything = [*template.model.component_data_objects(Complementarity), *template.rewritten]
    names = {name for source in everything for name in _lineage(source)}
    for name, cost in by_name.items():
        if name not in names:
            raise ModelError(
                f"recourse_cost names {name!r}, which is no Complementarity of the model."
                + did_you_mean(str(name), sorted(names))
            )
        _positive(cost, f"The recourse cost of {name!r}")
    costs = []
    for pair in template.pairs:
        name = next((name for name in _lineage(pair.source) if name in by_name), "")
        if not name:
            raise ModelError(f"recourse_cost has no entry for {pair.source.name!r}. Add one.")
        costs.append(by_name[name])
    return np.array(costs, dtype=float)


def _lineage(component: Any) -> list[str]:
    """The names by which a cost can reach a pair: its own, then those of what holds it."""
    names = []
    while component.parent_block() is not None:
        names += [component.name, component.parent_component().name]
        component = component.parent_block()
    return names


def _positive(cost: Any, what: str) -> float:
    if isinstance(cost, bool) or not isinstance(cost, Real) or not 0 < float(cost) < math.inf:
        raise DataError(
            f"{what} must be a positive number, the price of one unit of recourse; got {cost!r}."
        )
    return float(cost)
