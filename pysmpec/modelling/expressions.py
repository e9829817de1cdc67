"""Small questions about Pyomo expressions."""

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types

#: A Pyomo expression, a Var or Param in one, or a plain number.
Expr = Any


def nodes(expressions: Iterable[Expr]) -> Iterator[Any]:
    """Each part of the expressions but the plain numbers, once, in order of appearance."""
    seen = set()
    stack = list(expressions)[::-1]
    while stack:
        node = stack.pop()
        if type(node) in native_types or id(node) in seen or not hasattr(node, "is_variable_type"):
            continue
        seen.add(id(node))
        if node.is_expression_type():
            stack.extend(node.args[::-1])
        yield node


def leaves(expressions: Iterable[Expr]) -> Iterator[Any]:
    """Each Var and mutable Param in the expressions, once, in order of appearance."""
    return (n for n in nodes(expressions) if n.is_variable_type() or n.is_parameter_type())


def is_variable(node: Expr) -> bool:
    return type(node) not in native_types and node.is_variable_type()


def is_free(node: Expr) -> bool:
    return is_variable(node) and not node.fixed


def unwrapped(node: Expr) -> Expr:
    """What a named Expression stands for."""
    while type(node) not in native_types and node.is_named_expression_type():
        node = node.expr
    return node
