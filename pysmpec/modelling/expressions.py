"""Small questions about Pyomo expressions."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import MonomialTermExpression

from pysmpec.core.clock import check_grace

#: A Pyomo expression, a Var or Param in one, or a plain number.
Expr = Any


def nodes(
    expressions: Iterable[Expr], enters: Callable[[Any], bool] | None = None
) -> Iterator[Any]:
    """Each part of the expressions but the plain numbers, once, in order of appearance."""
    check_grace()
    seen = set()
    stack = list(expressions)[::-1]
    while stack:
        node = stack.pop()
        if type(node) in native_types or id(node) in seen or not hasattr(node, "is_variable_type"):
            continue
        seen.add(id(node))
        if node.is_expression_type() and (enters is None or enters(node)):
            stack.extend(node.args[::-1])
        yield node


def leaves(expressions: Iterable[Expr]) -> Iterator[Any]:
    """Each Var and mutable Param in the expressions, once, in order of appearance."""
    return filter(_is_leaf, nodes(expressions))


def _is_leaf(node: Any) -> bool:
    return node.is_variable_type() or node.is_parameter_type()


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
                if type(node) in native_types or not hasattr(node, "is_variable_type"):
                    continue
                if id(node) in self._holds:
                    is_found = self._holds[id(node)][1]
                elif node.is_expression_type():
                    path.append((node, iter(node.args)))
                    break
                else:
                    is_found = _is_leaf(node) and self._is_wanted(node)
                if is_found:
                    self._holds.update((id(each), (each, True)) for each, _ in path[1:])
                    return True
            else:
                node, _ = path.pop()
                self._holds[id(node)] = node, False
        return False

    def all(self, expressions: Iterable[Expr]) -> list[Any]:
        # To look into one term is quicker than to ask whether that is worth it.
        found = nodes(expressions, lambda n: type(n) is MonomialTermExpression or self.any([n]))
        return [node for node in found if _is_leaf(node) and self._is_wanted(node)]
