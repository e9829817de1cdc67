"""Copies components and expressions into a new model, under their old names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ExpressionReplacementVisitor
from pyomo.mpec.complementarity import ComplementarityData

from pysmpec.modelling.expressions import Expr, is_variable, leaves


class Mirror:
    """A new model, which grows the Blocks and components of the old one as they are needed."""

    def __init__(self, original: Any) -> None:
        self.model = pyo.ConcreteModel(name=original.name)
        self._blocks = {id(original): self.model}
        self._components: dict[tuple[int, str], Any] = {}

    def add(self, kind: type, source: Any, key: tuple[Any, ...], suffix: str, value: Any) -> Any:
        """A new member that is named after ``source``, with ``key`` before its own index."""
        own = source.index()
        index = (*key, *(() if own is None else own if isinstance(own, tuple) else (own,)))
        component = self._component(kind, source, suffix, bool(index))
        if not index:
            if kind is not pyo.Block:
                component.set_value(value)
            return component
        at = index[0] if len(index) == 1 else index
        component.index_set().add(at)
        if kind is not pyo.Block:
            component[at] = value
        return component[at]

    def _component(self, kind: type, source: Any, suffix: str, is_indexed: bool) -> Any:
        parent = source.parent_component()
        if (id(parent), suffix) not in self._components:
            block, name = self._block(source.parent_block()), parent.local_name
            if suffix:  # Leave the user's own names free.
                name = unique_component_name(source.parent_block(), name + suffix)
            component = kind(pyo.Set(dimen=None)) if is_indexed else kind()
            block.add_component(unique_component_name(block, name), component)
            self._components[id(parent), suffix] = component
        return self._components[id(parent), suffix]

    def _block(self, old: Any) -> Any:
        if id(old) not in self._blocks:
            is_root = old.parent_block() is None
            # A pair that Pyomo has rewritten is a Block too, and keeps its name as a pair.
            suffix = "_form" if isinstance(old, ComplementarityData) else ""
            self._blocks[id(old)] = (
                self.model if is_root else self.add(pyo.Block, old, (), suffix, None)
            )
        return self._blocks[id(old)]


class Scope(ExpressionReplacementVisitor):
    """Rewrites expressions for one scenario or, with an empty ``key``, for all alike.

    Params become numbers. A named Expression is copied when it is first met.
    """

    def __init__(self, mirror: Mirror, key: tuple[Any, ...]) -> None:
        super().__init__()
        self.key, self._mirror = key, mirror
        self._own: dict[int, Expr] = {}
        self._common: Scope | None = None
        self._varies: Callable[[Any], bool] = bool
        self._keeps_names = True

    def scenario(
        self,
        name: str | int,
        params: Sequence[Any],
        values: Sequence[float],
        varies: Callable[[Any], bool],
    ) -> Scope:
        """The scope of a scenario, which takes from this one whatever does not vary."""
        scope = Scope(self._mirror, (name,))
        scope._own = dict(zip(map(id, params), values, strict=True))
        scope._common, scope._varies = self, varies
        return scope

    def fork(self) -> Scope:
        """A scope like this one, whose variables may be declared anew."""
        scope = Scope(self._mirror, self.key)
        scope._own = {key: value for key, value in self._own.items() if type(value) is float}
        scope._common, scope._keeps_names = self._common, False
        return scope

    def declare(self, variable: Any, suffix: str = "") -> Any:
        """Give this scope its own copy of a variable, with no bounds."""
        copy = self._mirror.add(pyo.Var, variable, self.key, suffix, variable.value)
        copy.fixed = variable.fixed
        if variable.is_integer() and not variable.fixed:
            copy.domain = pyo.Binary if variable.is_binary() else pyo.Integers
        self._own[id(variable)] = copy
        return copy

    def __call__(self, expression: Expr) -> Expr:
        return self.walk_expression(expression)

    def beforeChild(self, _: Expr, child: Expr, __: int) -> tuple[bool, Expr]:
        if type(child) in native_types:
            return False, child
        if id(child) in self._own:
            return False, self._own[id(child)]
        if child.is_named_expression_type():
            return False, self._named(child)
        if child.is_expression_type():
            return True, None
        if is_variable(child) and self._common is not None:
            return False, self._common(child)
        return False, child(exception=False)

    def _named(self, named: Any) -> Expr:
        is_kept = self._keeps_names and getattr(named, "ctype", None) is pyo.Expression
        if not is_kept or named.parent_block() is None:
            copy = self(named.expr)
        elif self._common is not None and not any(map(self._varies, leaves([named]))):
            copy = self._common(named)
        else:
            copy = self._mirror.add(pyo.Expression, named, self.key, "", self(named.expr))
        self._own[id(named)] = copy
        return copy
