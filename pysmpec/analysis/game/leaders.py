"""Reads ``leaders=``, and states each leader's own problem on a private copy of the model."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.mpec import Complementarity
from pyomo.mpec.complementarity import ComplementarityData

from pysmpec.analysis.game.stakes import split
from pysmpec.core.errors import DataError, ModelError, did_you_mean, listing
from pysmpec.core.risk import is_averse
from pysmpec.modelling.cloning import cloned
from pysmpec.modelling.expressions import is_free, is_variable, leaves
from pysmpec.modelling.followers.block import owner_of
from pysmpec.modelling.lowering import Lowering
from pysmpec.modelling.pairs import arguments
from pysmpec.modelling.stochastic import variables_in
from pysmpec.modelling.template import require_model
from pysmpec.problem import Problem, listed, previewed, wait_and_see
from pysmpec.results.decisions import point_of
from pysmpec.results.result import Result, contents_of
from pysmpec.results.sources import InMemory

_EXAMPLE = "leaders=[(model.profit[0], [model.offer[0]]), (model.profit[1], [model.offer[1]])]"


@dataclass(frozen=True, eq=False)
class Leader:
    objective: Any
    variables: ComponentSet  #: With its second stage.
    constraints: ComponentSet  #: Those that are listed as its own.


class Game:
    """The leaders' problems. A point has a value for each of ``names``, the leaders' decisions.

    A leader's *stake* is its objective without the terms that it cannot move. Its problem has just
    that, since every tolerance is relative to the objective's size.

    ``declaration`` holds the options of `wait_and_see`.
    """

    def __init__(self, model: Any, scenarios: Any, leaders: Any, declaration: Mapping[str, Any]):
        require_model(model)
        if model.parent_block() is not None:
            raise ModelError(f"{model.name!r} is a Block. Pass the whole model that holds it.")
        copies: dict[Any, Any] = {}
        model, options = cloned(model, copies), _copied(declaration, copies)
        if isinstance(leaders, str | Mapping) or not isinstance(leaders, Iterable):
            leaders = []
        self.leaders = [_leader(model, each, copies) for each in leaders]
        if not self.leaders:
            raise ModelError(f"leaders needs an Objective and Vars for each, as in {_EXAMPLE}.")
        risk, count = options.pop("risk", None), len(self.leaders)
        self.risks = list(risk) if isinstance(risk, list | tuple) else [risk] * count
        if len(self.risks) != count:
            raise DataError(f"risk needs one entry for each of the {count} leaders; got {risk!r}.")
        later = variables_in(model, listed(options.pop("second_stage", ())), "second_stage")
        self._later = ComponentSet(filter(is_free, later))
        self._owners = _owners(self.leaders, self._later)
        self._decisions = [v for v in self._owners if v not in self._later]
        self._values = ComponentMap((v, v.value) for v in self._owners)
        self.names = [v.name for v in self._decisions]
        self.is_integer = np.array([v.is_integer() for v in self._decisions], dtype=bool)
        self.owner = np.array([self._owners[v] for v in self._decisions])
        self._rows = self._restricted_by_rows(model)

        for each in model.component_data_objects(pyo.Objective, active=True):
            if owner_of(each) is None:
                each.deactivate()
        goals = [each.objective for each in self.leaders]
        self._stakes, self._rivals_terms = list(goals), dict[int, Any]()
        self.senses = [int(each.sense) for each in goals]
        self._cost = sum(int(each.sense) * each.expr for each in goals)
        self._total = pyo.Objective(expr=self._cost)
        model.add_component(unique_component_name(model, "leaders_total_cost"), self._total)
        # A row with no limits keeps in use the uncertain Params that only a rival's problem has.
        bounds = [end for v in self._owners for end in (v.lower, v.upper)]
        used = leaves([*goals, *bounds, *(part for row in self._rows for part in _sides(row))])
        if params := [each for each in used if not is_variable(each)]:
            row = pyo.Constraint(expr=(-math.inf, sum(params), math.inf))
            model.add_component(unique_component_name(model, "leaders_data"), row)

        first = [v for each in self.leaders for v in each.variables if v not in self._later]
        options |= {"leader": first, "second_stage": list(self._later)}
        self._joint, self._problems = wait_and_see(model, scenarios, **options), []
        self._lowering = lowering = Lowering(previewed(self._joint))
        lower, upper = map(self._by_name, (lowering.program.lower, lowering.program.upper))
        self._lower = np.where(self.is_integer, np.ceil(lower), lower)
        self._upper = np.where(self.is_integer, np.floor(upper), upper)
        self._cost = sum(sense * self._set_stake(model, k) for k, sense in enumerate(self.senses))
        for k, risk in enumerate(self.risks):
            self._show(k, self.start(None))
            self._problems.append(wait_and_see(model, scenarios, risk=risk, **options))
            self._refuse_seen_second_stage(k)

    def start(self, given: Any) -> np.ndarray:
        """The point nearest to a warm start, or else to the model's own values."""
        self._show(None)
        lowering = self._lowering
        x = lowering.program.start if given is None else point_of(lowering, given, False)[0]
        return self.within_domain(self._by_name(x))

    def within_domain(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.is_integer, x.round(), x), self._lower, self._upper) + 0.0

    def ways(self, x: np.ndarray) -> list[np.ndarray]:
        """The steps that take the continuous decisions to their lower, and their upper, bounds."""
        ends = self._lower, self._upper
        return [np.where(np.isfinite(end) & ~self.is_integer, end - x, 0) for end in ends]

    def source(self, k: int, outcome: Result) -> InMemory:
        """The scenarios of the joint problem's result, with a leader's objective in each."""
        return _with_outcomes(outcome, self.leaders[k].objective, self.senses[k])

    def payoff(self, k: int, outcome: Result) -> float:
        return self.senses[k] * self.source(k, outcome).cost(self.risks[k])

    def stake(self, k: int, outcome: Result) -> float:
        sense = self.senses[k]
        return sense * _with_outcomes(outcome, self._stakes[k], sense).cost(self.risks[k])

    def size(self, k: int, response: Result) -> float:
        """Of a stake. The rivals' terms count where they cancel it, as in an expanded square."""
        sizes = [abs(response.objective)]
        if k in self._rivals_terms:
            given = _with_outcomes(response, self._rivals_terms[k], 1).cost(None)
            sizes.append(abs(response.objective + given))
        return min(sizes)

    def problem(self, k: int, x: np.ndarray) -> Problem:
        """Leader ``k``'s, against the rivals' part of ``x``. It stands until the next call."""
        self._show(k, x)
        return self._problems[k]

    def joint(self, has_objective: bool = True) -> Problem:
        """With all the leaders' decisions and constraints, and the sum of their costs."""
        self._show(None)
        self._total.expr = self._cost if has_objective else 0
        return self._joint

    def decision(self, x: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, x.tolist(), strict=True))

    def _set_stake(self, model: Any, k: int) -> Any:
        """Return the leader's objective without its constants."""
        goal, template = self.leaders[k].objective, self._lowering.model.structure.template
        terms = split(
            goal.expr,
            lambda v: self._owners.get(v, k) != k and v not in self._later,
            lambda p: is_averse(self.risks[k]) and template.is_uncertain(p),
        )
        if terms is None:
            return goal.expr
        goal.deactivate()
        self._stakes[k] = pyo.Objective(expr=terms.own, sense=goal.sense)
        self._rivals_terms[k] = pyo.Expression(expr=terms.rivals)
        for part, label in ((self._stakes[k], "own"), (self._rivals_terms[k], "rivals")):
            name = re.sub(r"\W+", "_", f"{goal.name} {label} terms")
            model.add_component(unique_component_name(model, name), part)
        return terms.own + terms.rivals

    def _by_name(self, values: np.ndarray) -> np.ndarray:
        """The leaders' part of the joint Program's variables. One that nothing uses stays put."""
        known = dict(zip(self._lowering.program.variables.names, values, strict=False))
        known |= self._lowering.unused
        return np.array([known[name] for name in self.names], dtype=float)

    def _show(self, k: int | None, x: np.ndarray | None = None) -> None:
        """Make the model leader ``k``'s, or with None the joint one."""
        given = ComponentMap(zip(self._decisions, () if x is None else x.tolist(), strict=False))
        for variable, owner in self._owners.items():
            variable.fixed, value = k not in (None, owner), self._values[variable]
            if variable.fixed:  # Nobody sees a rival's second stage, so any value will do.
                value = given.get(variable, 0)
            variable.set_value(value, skip_validation=True)
        for row, restricted in self._rows.items():
            row.activate() if k is None or k in restricted else row.deactivate()
        for goal in (self._total, *self._stakes):
            goal.deactivate()
        (self._total if k is None else self._stakes[k]).activate()

    def _restricted_by_rows(self, model: Any) -> ComponentMap:
        """The leaders that a row restricts, where those may not be all: the ones who list it, or
        else the ones whose variables it holds. A row of the equilibrium is there for all."""
        found = ComponentMap()
        for row in model.component_data_objects((pyo.Constraint, Complementarity), active=True):
            owners = {self._owners.get(v) for v in leaves(_sides(row)) if is_free(v)}
            is_equilibrium = None in owners and (
                row.ctype is Complementarity
                or row.equality
                or owner_of(row) is not None
                or isinstance(row.parent_block(), ComplementarityData)
            )
            by = {k for k, each in enumerate(self.leaders) if row in each.constraints}
            if by or (owners - {None} and not is_equilibrium):
                found[row] = by or owners
        return found

    def _refuse_seen_second_stage(self, k: int) -> None:
        """It would make each scenario a game of its own."""
        if not (hidden := {v.name for v in self._later if self._owners[v] != k}):
            return
        template = previewed(self._problems[k]).structure.template
        rows = [*template.rows, *template.pairs, *(r for _, rows in template.held for r in rows)]
        uses = [(template.objective, [template.goal]), *((r.source, r.expressions) for r in rows)]
        for source, expressions in uses:
            seen = [v.name for v in leaves(expressions) if v.name in hidden]
            if seen and source.ctype is not pyo.Var:  # A fixed Var's bounds are a row.
                raise ModelError(
                    f"second_stage lists {listing(seen)}, which a rival would see through "
                    f"{source.name!r}. In a game, a second stage is recourse that neither the "
                    "followers nor the rivals see. If that is a Constraint of its leader's alone, "
                    "list it with that leader's Vars. Otherwise take it out of second_stage."
                )


def _with_outcomes(result: Result, component: Any, sense: int) -> InMemory:
    shared = contents_of(result).source
    outcomes = np.broadcast_to(result[component.name], len(shared.names))
    return InMemory(shared.names, shared.probabilities, outcomes, shared.values, sense)


def _copied(given: Any, copies: dict[Any, Any]) -> Any:
    """An argument, with the copy of each component. Another model's is left to be refused."""
    if isinstance(given, IndexedComponent_slice):
        return _copied(list(given), copies)
    if hasattr(given, "ctype"):
        if id(given) not in copies and given.is_reference():
            return _copied(list(given.values()), copies)
        return copies.get(id(given), given)
    if isinstance(given, Mapping):
        return {getattr(key, "name", key): _copied(each, copies) for key, each in given.items()}
    if isinstance(given, str) or not isinstance(given, Iterable):
        return given
    return [one for each in given for one in _spread(_copied(each, copies))]


def _spread(copied: Any) -> list[Any]:
    return copied if isinstance(copied, list) else [copied]


def _leader(model: Any, given: Any, copies: dict[Any, Any]) -> Leader:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ModelError(f"Each leader is a pair of an Objective and its Vars, as in {_EXAMPLE}.")
    objective = _objective(model, copies.get(id(given[0]), given[0]))
    variables, constraints = [], ComponentSet()
    for entry in _spread(_copied(given[1], copies)):
        found = _named(model, pyo.Constraint).get(entry) if isinstance(entry, str) else entry
        if found is None or getattr(found, "ctype", None) is not pyo.Constraint:
            variables += variables_in(model, [entry], "leaders")
        elif found.model() is not model or owner_of(found) is not None:
            raise ModelError(
                f"leaders lists {found.name!r}, which belongs to a Follower or to another model. "
                "A leader's own Constraint is declared on this model, outside every Follower."
            )
        else:
            constraints.update(found.values() if found.is_indexed() else [found])
    if not variables:
        raise ModelError(f"leaders gives {objective.name!r} no Vars. List what it decides.")
    return Leader(objective, ComponentSet(variables), constraints)


def _objective(model: Any, given: Any) -> Any:
    if isinstance(given, str):
        if given not in (known := _named(model, pyo.Objective)):
            raise ModelError(
                f"leaders names {given!r}, which is no Objective of the model."
                + did_you_mean(given, known)
            )
        given = known[given]
    if getattr(given, "ctype", None) is not pyo.Objective:
        what = repr(given.name) if hasattr(given, "ctype") else f"this {type(given).__name__}"
        raise ModelError(
            f"Each leader begins with an Objective or its name; got {what}. An expression does not "
            "say whether to maximise it, so declare an Objective with it on the model."
        )
    members = list(given.values()) if given.is_indexed() else [given]
    if len(members) != 1:
        raise ModelError(f"{given.name!r} is indexed. Give each leader one of its members.")
    if given.model() is not model:
        raise ModelError(
            f"leaders lists {given.name!r}, which is not on this model. Declare it there, and pass "
            "this model's own Objective, or its name."
        )
    active = ComponentSet(model.block_data_objects(active=True))
    if owner_of(given) is not None or members[0].parent_block() not in active:
        raise ModelError(
            f"leaders lists {given.name!r}, which is in a Follower or a deactivated Block. Declare "
            "each leader's Objective and Vars on the model, or in a plain, active Block."
        )
    return members[0]


def _named(model: Any, kind: type) -> dict[str, Any]:
    found = *model.component_objects(kind), *model.component_data_objects(kind)
    return {each.name: each for each in found}


def _owners(leaders: list[Leader], later: ComponentSet) -> ComponentMap:
    """Each free variable's leader, by position."""
    owners = ComponentMap()
    for k, leader in enumerate(leaders):
        if twice := [v.name for v in leader.variables if v in owners]:
            raise ModelError(f"leaders gives {listing(twice)} to two leaders. Choose one.")
        owners.update((v, k) for v in leader.variables if is_free(v))
    if orphans := [v.name for v in later if v not in owners]:
        raise ModelError(
            f"second_stage lists {listing(orphans)}, which no leader has. List it with its "
            "leader's Vars too."
        )
    return owners


def _sides(row: Any) -> Sequence[Any]:
    return arguments(row) if row.ctype is Complementarity else [row.expr]
