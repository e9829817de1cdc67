"""Walking, evaluating and differentiating expressions in some of their variables."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core import expr as nodes

Expr = Any  #: A number or a Pyomo expression.

_POLYNOMIAL = (nodes.SumExpression, nodes.ProductExpression, nodes.NegationExpression)
_DERIVATIVES: dict[str | None, Callable[[Expr], Expr]] = {
    "exp": pyo.exp,
    "log": lambda x: 1 / x,
    "log10": lambda x: math.log10(math.e) / x,
    "sqrt": lambda x: 0.5 * x**-0.5,
    "sin": pyo.cos,
    "cos": lambda x: -pyo.sin(x),
    "tan": lambda x: 1 / pyo.cos(x) ** 2,
    "asin": lambda x: 1 / (1 - x**2) ** 0.5,
    "acos": lambda x: -1 / (1 - x**2) ** 0.5,
    "atan": lambda x: 1 / (1 + x**2),
    # In exponentials, whose bounds the proofs of convexity know.
    "sinh": lambda x: (pyo.exp(x) + pyo.exp(-x)) / 2,
    "cosh": lambda x: (pyo.exp(x) - pyo.exp(-x)) / 2,
    "tanh": lambda x: 4 / (pyo.exp(x) + pyo.exp(-x)) ** 2,
    "asinh": lambda x: (x**2 + 1) ** -0.5,
    "acosh": lambda x: (x**2 - 1) ** -0.5,
    "atanh": lambda x: 1 / (1 - x**2),
}


class NotSmoothError(Exception):
    """An expression has no symbolic derivative; the argument is the term at fault."""


def is_number(expr: Expr) -> bool:
    return type(expr) in native_types


def is_leaf(expr: Expr) -> bool:
    return type(expr) in native_types or not expr.is_expression_type()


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
    path: list[tuple[Expr, Iterator[Expr], list[Any]]] = []
    node, rest, results = None, iter([expr]), list[Any]()
    while True:
        for arg in rest:
            if id(arg) not in done:
                if not is_leaf(arg):
                    path.append((node, rest, results))
                    node, rest, results = arg, iter(arg.args), []
                    break
                done[id(arg)] = arg, leaf(arg)
            results.append(done[id(arg)][1])
        else:
            if not path:
                return results[0]
            done[id(node)] = _, result = node, combine(node, results)
            node, rest, results = path.pop()
            results.append(result)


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


def degree(expr: Expr) -> int | None:
    """Pyomo's ``polynomial_degree``, with one visit to a shared node."""
    return fold(
        expr,
        lambda leaf: 0 if is_number(leaf) or leaf.is_fixed() else 1,
        lambda node, args: node._compute_polynomial_degree(args),
    )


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

    Pyomo's own differentiates in every leaf, so it fails on the likes of ``abs(parameter)``. It
    also visits a shared node once for each path to it, which in a recursion never ends.
    """
    done: dict[int, tuple[Expr, Any]] = {}
    if not fold(expr, lambda leaf: id(leaf) in own, lambda _, args: any(args), done):
        return {}
    terms: dict[int, list[Expr]] = {id(expr): [1]}
    slopes = {}
    for node, varies in reversed(done.values()):  # Each node comes after all that hold it.
        if not varies:
            continue
        slope = sum(terms.pop(id(node)))
        if is_leaf(node):
            slopes[id(node)] = slope
            continue
        for k, arg in enumerate(args := node.args):
            if done[id(arg)][1]:
                terms.setdefault(id(arg), []).append(_chained(slope, node, args, k))
    return dict(reversed(slopes.items()))


def _chained(slope: Expr, node: Expr, args: Sequence[Expr], k: int) -> Expr:
    """``slope`` times the derivative of a node by its argument ``k``."""
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression):
        return slope
    if isinstance(node, nodes.NegationExpression):
        return -slope
    if isinstance(node, nodes.ProductExpression):
        return slope * args[1 - k]
    if isinstance(node, nodes.DivisionExpression):
        return -slope * args[0] / args[1] ** 2 if k else slope * (1 / args[1])
    if isinstance(node, nodes.PowExpression):
        base, power = args
        return slope * node * pyo.log(base) if k else slope * power * base ** (power - 1)
    if function_name(node) == "log":  # In x * log(x), x cancels.
        if slope is args[0]:
            return 1
        if isinstance(slope, nodes.ProductExpression) and slope.arg(1) is args[0]:
            return slope.arg(0)
    if (name := function_name(node)) in _DERIVATIVES:
        return slope * _DERIVATIVES[name](args[0])
    raise NotSmoothError(excerpt(node))
