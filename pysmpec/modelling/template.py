"""The one reader of a user's model."""

import math
from collections.abc import Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component_namer import index_repr
from pyomo.mpec import Complementarity

from pysmpec.core.errors import AS_A_GAME, ModelError, listing
from pysmpec.modelling.expressions import Expr, Scan, is_free, is_variable, leaves
from pysmpec.modelling.followers.components import (
    added_to,
    foreign,
    refusal,
    rewritten_pairs,
    unfinished,
)
from pysmpec.modelling.followers.kkt import bare_pairs, integer_objectives
from pysmpec.modelling.followers.reading import bounded
from pysmpec.modelling.held import Held
from pysmpec.modelling.pairs import Box, Limit, Pair, Row, arguments, finite, read_pair, simplified

PENALTY_SUFFIX, SCALING_SUFFIX = "sipp_penalty", "scaling_factor"


def require_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo ConcreteModel; got {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError("The model is abstract. Pass model.create_instance(...) instead.")


class Template:
    """A model's active parts as they are now, with each pair in one canonical form.

    It holds the user's own expressions and changes nothing. ``uncertain`` lists the Params
    whose values differ by scenario. With ``recourse``, a pair with a constant side stays a pair,
    since it is still to get its recourse variable.
    """

    def __init__(
        self,
        model: Any,
        uncertain: Sequence[Any] = (),
        recourse: bool = False,
        held: Sequence[Held] = (),
    ) -> None:
        require_model(model)
        for component in foreign(model):
            raise refusal(component)
        self.model = model
        self._names: dict[int, tuple[Any, str]] = {}  # With the component, so no id is reused.
        self.uncertain = list(uncertain)
        self._uncertain = {id(param) for param in uncertain}
        self._unknown = Scan(lambda leaf: is_free(leaf) or self.is_uncertain(leaf))

        #: The user's Objective, or None for a feasibility problem.
        self.objective = _objective(model)
        self.sense = 1 if self.objective is None or self.objective.is_minimizing() else -1
        self.goal: Expr = 0.0 if self.objective is None else self.objective.expr

        # A pair that Pyomo has rewritten is read as it was first written. The variables that it
        # gained keep their definitions, which recourse would break, and lose their bounds.
        self.rewritten = rewritten_pairs(model)
        repeats = ("c", "ve", "bc", "e") if recourse else ("c",)
        self._repeats = {id(each) for p in self.rewritten for each in added_to(p, "v", *repeats)}
        constraints = [c for c in self.active(pyo.Constraint) if id(c) not in self._repeats]
        sources = self.active(Complementarity) + bare_pairs(model) + self.rewritten
        used = self._used(constraints, sources)
        #: The variables that the model uses and that are not fixed.
        self.variables = [leaf for leaf in used if is_free(leaf)]
        self.params = [leaf for leaf in used if not is_variable(leaf)]

        free = Scan(is_free)
        conditions = [read_pair(source, self.known, free) for source in sources]
        if not recourse:
            conditions = [each for pair in conditions for each in simplified(pair, self.known)]
        self.pairs = [each for each in conditions if isinstance(each, Pair | Box)]
        #: The constraints that need not hold in every scenario, each with its rows.
        self.held = [(each, list(map(self._row, each.constraints))) for each in held]
        loose = {id(constraint) for each in held for constraint in each.constraints}
        self.rows = [self._row(each) for each in constraints if id(each) not in loose]
        self.rows += [each for each in conditions if isinstance(each, Row)]
        self.rows += [self._bounds(leaf) for leaf in used if is_variable(leaf) and leaf.fixed]
        self.rows = [row for row in self.rows if row.lower is not None or row.upper is not None]

        suffixes = (each for each in self._suffixes() if each.local_name == PENALTY_SUFFIX)
        self._penalised = {id(key) for suffix in suffixes for key in suffix}
        suffixes = (each for each in self._suffixes() if each.local_name == SCALING_SUFFIX)
        self._factors = {id(key): value for suffix in suffixes for key, value in suffix.items()}

    def active(self, kind: type) -> list[Any]:
        return list(self.model.component_data_objects(kind, active=True, descend_into=pyo.Block))

    def name(self, component: Any) -> str:
        """Its ``name``, for which Pyomo goes through all the Blocks above it each time."""
        if id(component) not in self._names:
            parent = component.parent_component()
            is_whole = parent is component or parent is None
            name = component.name if is_whole else self.name(parent) + index_repr(component.index())
            self._names[id(component)] = component, name
        return self._names[id(component)][1]

    def known(self, expression: Expr) -> float | None:
        """The expression's value, if it has no free variable and no uncertainty."""
        if type(expression) in (int, float):
            return float(expression)
        if self._unknown.any([expression]):
            return None
        return float(pyo.value(expression))

    def is_uncertain(self, leaf: Any) -> bool:
        return id(leaf) in self._uncertain

    def is_penalised(self, row: Row) -> bool:
        return bool({id(row.source), id(row.source.parent_component())} & self._penalised)

    def unit(self, component: Any) -> float:
        """The unit that the user's scaling factors give a component, or else NaN."""
        if not self._factors:
            return math.nan
        if component.parent_component().local_name == "slackness":
            component = component.parent_block().find_component(component.index()) or component
        factor = self._factors.get(id(component))
        if (
            factor is None
            and (factor := self._factors.get(id(component.parent_component()))) is None
        ):
            return math.nan
        if not (isinstance(factor, Real) and 0 < abs(float(factor)) < math.inf):
            raise ModelError(
                f"The scaling_factor of {component.name!r} is {factor!r}. It must be positive."
            )
        return 1 / abs(float(factor))

    def limits(self, variable: Any) -> list[Limit]:
        """A variable's own finite bounds."""
        row = self._bounds(variable)
        both = (Limit(variable, row.lower, False), Limit(variable, row.upper, True))
        return [limit for limit in both if limit.bound is not None]

    def _suffixes(self) -> Iterator[Any]:
        return self.model.component_objects(pyo.Suffix, active=True)

    def _bounds(self, variable: Any) -> Row:
        if id(variable) in self._repeats:
            return Row(variable, None, variable, None)
        # Unlike .lb and .ub, these keep a Param symbolic.
        return self._ranged(variable, variable.lower, variable, variable.upper)

    def _ranged(self, source: Any, lower: Expr, body: Expr, upper: Expr) -> Row:
        lower, upper = finite(lower, -math.inf, self.known), finite(upper, math.inf, self.known)
        return Row(source, lower, body, upper)

    def _row(self, constraint: Any) -> Row:
        lower, body, upper = bounded(constraint)
        if constraint.equality or (
            lower is not None
            and upper is not None
            and self.known(lower) is not None
            and self.known(lower) == self.known(upper)
        ):
            return Row(constraint, upper, body, upper, True)
        return self._ranged(constraint, lower, body, upper)

    def _used(self, constraints: Iterable[Any], sources: Iterable[Any]) -> list[Any]:
        """Every Var and mutable Param that the model depends on, checked."""
        sides = [side for source in sources for side in arguments(source)]
        expressions = [*sides, *(each.expr for each in constraints), self.goal]
        expressions += integer_objectives(self.model)
        for component in unfinished(self.model, expressions):
            raise refusal(component)
        used = list(leaves(expressions))
        variables = [leaf for leaf in used if is_variable(leaf)]
        used = list(leaves([*used, *(end for v in variables for end in (v.lower, v.upper))]))

        free = [v for v in variables if not v.fixed]
        if odd := [v.name for v in free if not (v.is_continuous() or v.is_integer())]:
            raise ModelError(
                f"The domain of {listing(odd)} is neither an interval nor a range of integers. "
                "Write it with integer or binary variables, such as one binary for each value."
            )
        root = self.model.model()
        if strangers := [v.name for v in variables if v.model() is not root]:
            raise ModelError(f"{listing(strangers)} must be declared on the model that uses it.")
        for leaf in used:
            if not is_free(leaf) and not self.is_uncertain(leaf):
                _require_value(leaf)
        seen = {id(leaf) for leaf in used}
        components = {id(p.parent_component()) for p in self.uncertain if id(p) in seen}
        # Data for a whole indexed Param may well cover a few members that the model skips.
        if unused := [p.name for p in self.uncertain if id(p.parent_component()) not in components]:
            raise ModelError(
                f"The scenarios set {listing(unused)}, which no active constraint, pair, bound or "
                "objective uses. Write the Param itself in the model, not its value(), or drop it "
                "from the scenarios."
            )
        return used


def _require_value(leaf: Any) -> None:
    value = leaf(exception=False)
    if not isinstance(value, str) and (value is None or math.isnan(value)):
        kind = "Fixed variable" if is_variable(leaf) else "Param"
        raise ModelError(f"{kind} {leaf.name!r} has no value ({value}). Give it a number.")


def _objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        raise ModelError(
            f"The model has several active objectives: {listing(o.name for o in objectives)}. "
            "Deactivate all but the leader's, or put a follower's inside a pysmpec.Follower. "
            + AS_A_GAME
        )
    return objectives[0] if objectives else None
