"""Walking, evaluating and differentiating expressions in some of their variables."""

import math
from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes
from pyomo.core.base.var import VarData
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_sd

Expr = Any  #: A number or a Pyomo expression.

_POLYNOMIAL = (nodes.SumExpression, nodes.ProductExpression, nodes.NegationExpression)
_OPERATORS = (*_POLYNOMIAL, nodes.DivisionExpression, nodes.PowExpression)
_FUNCTIONS = {"exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"}
# Smooth, but missing from Pyomo's table of derivatives.
_REWRITES: dict[str, Callable[[Expr], Expr]] = {
    "sinh": lambda x: (pyo.exp(x) - pyo.exp(-x)) / 2,
    "cosh": lambda x: (pyo.exp(x) + pyo.exp(-x)) / 2,
    "tanh": lambda x: 1 - 2 / (pyo.exp(2 * x) + 1),
    "asinh": lambda x: pyo.log(x + pyo.sqrt(x**2 + 1)),
    "acosh": lambda x: pyo.log(x + pyo.sqrt(x**2 - 1)),
    "atanh": lambda x: pyo.log((1 + x) / (1 - x)) / 2,
}


class NotSmoothError(Exception):
    """An expression has no symbolic derivative; the argument is the term at fault."""


def is_number(expr: Expr) -> bool:
    return type(expr) in native_types


def is_leaf(expr: Expr) -> bool:
    return is_number(expr) or not expr.is_expression_type()


def function_name(node: Expr) -> str | None:
    """``"log"`` for ``log(x)``, and None for what is not one of Pyomo's own functions."""
    return node.getname() if isinstance(node, nodes.UnaryFunctionExpression) else None


def excerpt(expr: Expr, most: int = 120) -> str:
    """An expression as text, cut to fit in a message."""
    text = str(expr)
    return text if len(text) <= most else text[:most] + "..."


def fold(
    expr: Expr,
    leaf: Callable[[Expr], Any],
    combine: Callable[[Expr, list[Any]], Any],
    done: dict[int, tuple[Expr, Any]] | None = None,
) -> Any:
    """Reduce an expression from its leaves up, visiting a shared node once.

    ``done`` carries results from call to call. It holds each node too, so that no id is reused.
    """
    done = {} if done is None else done
    stack = [expr]
    while stack:
        node = stack[-1]
        if id(node) in done:
            stack.pop()
        elif is_leaf(node):
            done[id(node)] = node, leaf(node)
        elif waiting := [arg for arg in node.args if id(arg) not in done]:
            stack.extend(reversed(waiting))
        else:
            done[id(node)] = node, combine(node, [done[id(arg)][1] for arg in node.args])
    return done[id(expr)][1]


def parts(expressions: Iterable[Expr]) -> list[Expr]:
    """Every distinct node and leaf of some expressions, numbers aside."""
    done: dict[int, tuple[Expr, Any]] = {}
    for expr in expressions:
        if not is_number(expr):
            fold(expr, lambda leaf: None, lambda node, args: None, done)
    return [node for node, _ in done.values() if not is_number(node)]


def evaluate(expr: Expr, point: Mapping[int, float]) -> float:
    """The value with some leaves, keyed by id, moved to a point; NaN where undefined."""

    def leaf(node: Expr) -> float:
        return point[id(node)] if id(node) in point else pyo.value(node, exception=False)

    try:
        return float(fold(expr, leaf, lambda node, args: node._apply_operation(args)))
    except (ArithmeticError, TypeError, ValueError):  # TypeError: complex, or without a value.
        return math.nan


def magnitude(expr: Expr, point: Mapping[int, float]) -> float:
    """The size that the value would have if no sum cancelled: the scale of its rounding error.

    It is NaN where the value is undefined, or some part of it nears overflow or underflow.
    """

    def leaf(node: Expr) -> tuple[float, float]:
        value = point[id(node)] if id(node) in point else pyo.value(node, exception=False)
        return value, abs(value)

    def combine(node: Expr, args: list[tuple[float, float]]) -> tuple[float, float]:
        values, sizes = zip(*args, strict=True)
        value = float(node._apply_operation(values))
        size = node._apply_operation(sizes) if isinstance(node, _POLYNOMIAL) else value
        if isinstance(node, nodes.DivisionExpression):
            size = sizes[0] / values[1]
        return value, abs(size) if size == 0 or 1e-100 < abs(size) < 1e100 else math.nan

    try:
        return fold(expr, leaf, combine)[1]
    except (ArithmeticError, TypeError, ValueError):
        return math.nan


def gradient(expr: Expr, own: Container[int]) -> dict[int, Expr]:
    """The symbolic derivative in each variable that appears and has its id in ``own``.

    Pyomo differentiates in every leaf, so it fails on the likes of ``abs(parameter)``. It also
    accumulates with ``+=``, which would alter a named Expression. So it gets a copy with no
    named Expression, and a stand-in for each part that is constant to the follower.
    """
    hidden: dict[int, Expr] = {}

    def hide(part: Expr) -> Expr:
        if is_leaf(part):
            return part
        stand_in = VarData()
        hidden[id(stand_in)] = part
        return stand_in

    def combine(node: Expr, results: list[tuple[Expr, bool]]) -> tuple[Expr, bool]:
        if not any(varies for _, varies in results):
            return node, False
        args = [arg if varies else hide(arg) for arg, varies in results]
        if node.is_named_expression_type():
            return args[0], True
        if (name := function_name(node)) in _REWRITES:
            return _REWRITES[name](args[0]), True
        if name not in _FUNCTIONS and not isinstance(node, _OPERATORS):
            raise NotSmoothError(excerpt(node))
        if all(new is old for new, old in zip(args, node.args, strict=True)):
            return node, True
        return node.create_node_with_local_data(args), True

    plain, varies = fold(expr, lambda leaf: (leaf, id(leaf) in own), combine)
    if not varies:
        return {}
    slopes = {id(leaf): slope for leaf, slope in reverse_sd(plain).items() if id(leaf) in own}
    if not hidden:
        return slopes
    restore = nodes.ExpressionReplacementVisitor(substitute=hidden).walk_expression
    return {key: restore(slope) for key, slope in slopes.items()}
