"""Writes a problem out as one ordinary Pyomo model, with all its scenarios.

Each component keeps its name and its Block. What may differ by scenario gains a first index.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import InequalityExpression, RangedExpression
from pyomo.core.expr.numvalue import as_numeric
from pyomo.mpec import Complementarity, complements

from pysmpec.core import memory
from pysmpec.core.errors import DataError, ModelError, did_you_mean
from pysmpec.core.risk import is_averse, share
from pysmpec.modelling.expressions import Expr, Scan, is_variable, leaves
from pysmpec.modelling.followers.calculus import parts
from pysmpec.modelling.held_form import write_held
from pysmpec.modelling.mirror import Mirror, Scope
from pysmpec.modelling.pairs import Box, Condition, Pair, Row, Side, simplified
from pysmpec.modelling.stochastic import StochasticModel
from pysmpec.modelling.template import PENALTY_SUFFIX

FORMS = ("aggregated", "scenario")
_BYTES_PER_NODE = 150  # Measured, with each component's own overhead spread over its nodes.


class Built(NamedTuple):
    model: pyo.ConcreteModel
    scopes: list[Scope]  #: One for each scenario that can happen; it gives a variable's copy.


def build(source: StochasticModel, form: str = "aggregated") -> Built:
    if form not in FORMS:
        raise DataError(f"There is no form {form!r}.{did_you_mean(str(form), FORMS)}")
    if source.ties == "worst":
        raise ModelError(
            "In a Pyomo model the leader picks among the equilibria, so it cannot state "
            'ties="worst". Use pysmpec.solve, or declare the problem without ties.'
        )
    source.refuse_integer_followers("A single Pyomo model (to_pyomo)", "Use pysmpec.solve.")
    return _Builder(source).build(form)


class _Builder:
    def __init__(self, source: StochasticModel) -> None:
        self._source, self._structure = source, source.structure
        template = self._template = source.structure.template
        self._weights = source.probabilities[source.support].tolist()
        conditions: list[Condition] = [*template.rows, *template.pairs]
        conditions += [row for _, rows in template.held for row in rows]
        self._expressions = [template.goal, *(e for c in conditions for e in c.expressions)]
        size = sum(1 + getattr(n, "nargs", int)() for n in parts(self._expressions))
        memory.require(
            len(self._weights) * size * _BYTES_PER_NODE,
            f"A Pyomo model of {len(self._weights):,} scenarios",
            "Use pysmpec.solve, which builds no such model, or use fewer scenarios.",
        )
        self._mirror = Mirror(template.model)
        self._common = Scope(self._mirror, ())
        self._varying = Scan(self._varies)
        self._scopes = [
            self._common.scenario(source.name_of(k), template.uncertain, row, self._varies)
            for k, row in enumerate(source.data[source.support].tolist())
        ]
        if not source.structure.has_roles:
            self._scopes = [self._common]

    def build(self, form: str) -> Built:
        template, structure = self._template, self._structure
        for variable in (leaf for leaf in leaves(self._expressions) if is_variable(leaf)):
            self._add_variable(variable)
        for row in template.rows:
            self._add_each(row)
        for held, rows in template.held:
            block = self._mirror.add(pyo.Block, rows[0].source, (), "_held", None)
            write_held(block, held.how, rows, self._scopes, self._weights)
        costs = [template.sense * scope(template.goal) for scope in self._scopes]
        if structure.recourse_cost is None:
            for pair in structure.pairs:
                self._add_each(pair)
        else:
            copies = self._with_own_followers() if form == "scenario" else None
            for pair, price in zip(structure.pairs, structure.recourse_cost.tolist(), strict=True):
                assert isinstance(pair, Pair)
                recourse = self._add_recourse(pair, copies)
                costs = [cost + price * z for cost, z in zip(costs, recourse, strict=True)]
        self._add_objective(costs)
        return Built(self._mirror.model, self._scopes)

    def _scopes_of(self, expressions: Iterable[Expr]) -> list[Scope]:
        return self._scopes if self._varying.any(expressions) else [self._common]

    def _varies(self, leaf: Any) -> bool:
        return self._structure.varies(leaf) and id(leaf) not in self._structure.first_stage.early

    def _add_each(self, condition: Condition) -> None:
        """In every scenario, or once if it is the partner of a first-stage variable."""
        if self._is_in_each(condition):
            for scope in self._scopes:
                self._add(_in(scope, condition), scope)
            return
        # Pyomo sorts the members of a Complementarity, so all must have a scenario, or none.
        is_mixed = id(condition.source.parent_component()) in self._by_scenario
        suffix = "_first_stage" * (is_mixed and not isinstance(condition, Row))
        self._add(_in(self._expected, condition), self._common, suffix)

    def _is_in_each(self, condition: Condition) -> bool:
        is_averaged = self._template.name(condition.source) in self._structure.first_stage.averaged
        return not is_averaged and self._varying.any(condition.expressions)

    @cached_property
    def _by_scenario(self) -> set[int]:
        pairs = filter(self._is_in_each, self._structure.pairs)
        return {id(pair.source.parent_component()) for pair in pairs}

    def _expected(self, expression: Expr) -> Expr:
        if not self._varying.any([expression]):
            return self._common(expression)
        terms = zip(self._weights, self._scopes, strict=True)
        return pyo.quicksum(weight * scope(expression) for weight, scope in terms)

    def _add_variable(self, variable: Any) -> None:
        own = self._scopes_of([variable])
        for scope in own:
            scope.declare(variable)
        for limit in self._template.limits(variable):
            tightest = min if limit.is_ceiling else max
            for scope in own:
                # One variable for all scenarios must be within its bound in each.
                others = self._scopes_of([limit.bound]) if scope is self._common else [scope]
                bound = tightest(pyo.value(each(limit.bound)) for each in others)
                (scope(variable).setub if limit.is_ceiling else scope(variable).setlb)(bound)

    def _add(self, condition: Condition, scope: Scope, suffix: str = "") -> None:
        """Add a condition that is already in the new model's terms."""
        source = condition.source
        for k, each in enumerate(simplified(condition, _known)):
            if not isinstance(each, Row):
                self._mirror.add(Complementarity, source, scope.key, suffix, _pair(each))
            elif not _always_holds(each):
                is_own = suffix or source.ctype is pyo.Constraint
                name = suffix if is_own else f"_row{k or ''}"
                added = self._mirror.add(pyo.Constraint, source, scope.key, name, each.relation)
                if suffix == "_cover" or self._template.is_penalised(each):
                    self._penalise(added)

    def _penalise(self, constraint: Any) -> None:
        model = self._mirror.model
        if model.component(PENALTY_SUFFIX) is None:
            model.add_component(PENALTY_SUFFIX, pyo.Suffix())
        if model.component(PENALTY_SUFFIX).ctype is not pyo.Suffix:
            raise ModelError(f"The name {PENALTY_SUFFIX!r} is kept for a Suffix. Rename yours.")
        model.component(PENALTY_SUFFIX)[constraint] = 1

    def _with_own_followers(self) -> list[Scope]:
        """The scopes of the "scenario" form, where each scenario has a copy of y."""
        scopes = [scope.fork() for scope in self._scopes]
        for variable in self._structure.followers:
            for scope in scopes:
                same = scope.declare(variable, "_copy") == self._common(variable)
                self._mirror.add(pyo.Constraint, variable, scope.key, "_same", same)
        return scopes

    def _add_recourse(self, pair: Pair, copies: list[Scope] | None) -> list[Any]:
        """Add a pair in each scenario, given that form's scopes, or else once, aggregated."""
        recourse, sides = [], []
        for scope in copies or self._scopes:
            z = self._mirror.add(pyo.Var, pair.source, scope.key, "_recourse", 0.0)
            z.setlb(0)
            side = scope(pair.h.slack) + z
            if copies:
                self._add(Pair(pair.source, Side(scope(pair.g.slack)), Side(side)), scope)
            else:
                self._add(Row(pair.source, 0, side, None), scope, "_cover")
            recourse.append(z)
            sides.append(side)
        if not copies:
            first = Side(self._common(pair.g.slack))
            self._add(Pair(pair.source, first, Side(pyo.quicksum(sides))), self._common)
        return recourse

    def _add_objective(self, costs: list[Expr]) -> None:
        model, template, risk = self._mirror.model, self._template, self._source.risk
        if risk is not None and is_averse(risk):
            names = [scope.key[0] for scope in self._scopes]
            model.add_component(unique_component_name(model, "cvar"), tail := pyo.Block())
            tail.threshold = pyo.Var(initialize=0)
            tail.excess = pyo.Var(names, within=pyo.NonNegativeReals, initialize=0)
            tail.beyond = pyo.Constraint(names)
            for k, name in enumerate(names):
                tail.beyond[name] = tail.excess[name] >= costs[k] - tail.threshold
                costs[k] = share(risk, costs[k], tail.threshold, tail.excess[name])
        weights = (template.sense * weight for weight in self._weights)
        total = pyo.quicksum(w * cost for w, cost in zip(weights, costs, strict=True))
        if template.objective is not None:
            objective = self._mirror.add(pyo.Objective, template.objective, (), "", total)
            objective.sense = template.objective.sense
        elif self._structure.is_here_and_now:
            model.add_component(unique_component_name(model, "cost"), pyo.Objective(expr=total))


def _in(scope: Callable[[Expr], Expr], condition: Condition) -> Condition:
    values = [None if each is None else scope(each) for each in condition.expressions]
    if isinstance(condition, Pair):
        return Pair(condition.source, *map(Side, values))
    if isinstance(condition, Box):
        return Box(condition.source, *values)
    lower, body, upper = values
    return Row(condition.source, lower, body, upper, condition.is_equality)


def _known(expression: Expr) -> float | None:
    return pyo.value(expression) if pyo.is_fixed(expression) else None


def _pair(pair: Pair | Box) -> Any:
    if isinstance(pair, Pair):
        return complements(*(InequalityExpression((0, side), False) for side in pair.expressions))
    lower, upper = (end if _known(end) is None else _known(end) for end in (pair.lower, pair.upper))
    within = RangedExpression((lower, pair.level, upper), False)
    return complements(within, as_numeric(pair.mapping))


def _always_holds(row: Row) -> bool:
    lower, level, upper = (end if end is None else _known(end) for end in row.expressions)
    above = row.lower is None or (level is not None and lower is not None and level >= lower - 1e-9)
    below = row.upper is None or (level is not None and upper is not None and level <= upper + 1e-9)
    return above and below
