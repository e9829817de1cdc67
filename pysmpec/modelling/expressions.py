"""Small questions about Pyomo expressions."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from pysmpec.core.clock import check_grace

#: A Pyomo expression, a Var or Param in one, or a plain number.
Expr = Any


_OTHER, _LEAF, _OPERATION = 1, 2, 3
#: By class. A look-up is quicker than Pyomo's methods, and a large model has a million nodes.
_KINDS: dict[type, int] = {}
_FLAT = {LinearExpression, MonomialTermExpression}


def _kind(node: Expr) -> int:
    if not hasattr(node, "is_variable_type"):
        kind = _OTHER
    elif node.is_expression_type():
        kind = _OPERATION
    else:
        kind = _LEAF if node.is_variable_type() or node.is_parameter_type() else _OTHER
    return _KINDS.setdefault(type(node), kind)


def leaves(
    expressions: Iterable[Expr], enters: Callable[[Any], bool] | None = None
) -> Iterator[Any]:
    """Each Var and mutable Param in the expressions, once, in order of appearance."""
    check_grace()
    seen = set()
    stack = list(expressions)[::-1]
    while stack:
        node = stack.pop()
        if (kind := _KINDS.get(type(node)) or _kind(node)) == _OTHER or id(node) in seen:
            continue
        seen.add(id(node))
        if kind == _LEAF:
            yield node
        elif enters is None or enters(node):
            stack.extend(node.args[::-1])


def without_slices(given: Iterable[Any]) -> Iterator[Any]:
    """With each slice, such as ``m.firm[:].size``, replaced by the components that it picks."""
    for entry in given:
        yield from entry if isinstance(entry, IndexedComponent_slice) else [entry]


def is_variable(node: Expr) -> bool:
    return type(node) not in native_types and node.is_variable_type()


def is_free(node: Expr) -> bool:
    return is_variable(node) and not node.fixed


def unwrapped(node: Expr) -> Expr:
    """What a named Expression stands for."""
    while type(node) not in native_types and node.is_named_expression_type():
        node = node.expr
    return node


class Scan:
    """Looks for the Vars and Params that pass a test, and remembers which nodes hold one.

    The steps of a recursion share their nodes, so a fresh walk for each would take quadratic time.
    """

    def __init__(self, is_wanted: Callable[[Any], bool]) -> None:
        self._is_wanted = is_wanted
        self._holds: dict[int, tuple[Any, bool]] = {}  # With the node, so that no id is reused.

    def any(self, expressions: Iterable[Expr]) -> bool:
        path: list[tuple[Any, Iterator[Expr]]] = [(None, iter(expressions))]
        while path:
            for node in path[-1][1]:
                if (kind := _KINDS.get(type(node)) or _kind(node)) != _OPERATION:
                    is_found = kind == _LEAF and self._is_wanted(node)
                elif id(node) in self._holds:
                    is_found = self._holds[id(node)][1]
                else:
                    path.append((node, iter(node.args)))
                    break
                if is_found:
                    for each, _ in path[1:]:
                        self._holds[id(each)] = each, True
                    return True
            else:
                node, _ = path.pop()
                self._holds[id(node)] = node, False
        return False

    def all(self, expressions: Iterable[Expr]) -> list[Any]:
        # To look into what is flat is quicker than to ask whether that is worth it.
        found = leaves(expressions, lambda node: type(node) in _FLAT or self.any([node]))
        return list(filter(self._is_wanted, found))
