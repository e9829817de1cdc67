"""Translates Pyomo expressions to CasADi."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import casadi as ca
import pyomo.core.expr as pe
from pyomo.common.numeric_types import native_types

from pysmpec.backends.algebra import minus, plus, times
from pysmpec.core.clock import check_grace
from pysmpec.core.errors import ModelError
from pysmpec.modelling.expressions import Expr
from pysmpec.modelling.followers.calculus import fold

_FUNCTIONS = {"abs": ca.fabs} | {
    name: getattr(ca, name)
    for name in (
        *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "floor", "ceil"),
    )
}
_OPERATIONS: dict[type, Callable[..., Any]] = {
    pe.SumExpression: lambda *terms: reduce(plus, terms, 0.0),
    pe.ProductExpression: times,
    pe.DivisionExpression: partial(ca.SX.binary, ca.OP_DIV),
    pe.PowExpression: lambda a, b: ca.SX(a) ** b,
    pe.NegationExpression: partial(ca.SX.unary, ca.OP_NEG),
    pe.numeric_expr.MaxExpression: lambda *terms: reduce(ca.fmax, terms),
    pe.numeric_expr.MinExpression: lambda *terms: reduce(ca.fmin, terms),
    pe.Expr_ifExpression: lambda *args: ca.if_else(*map(ca.SX, args)),
    pe.EqualityExpression: lambda a, b: ca.SX(a) == b,
}


class Translator:
    """Gives the listed Vars and Params the entries of ``symbols``, and the rest their values."""

    def __init__(self, components: Sequence[Any], symbols: ca.SX) -> None:
        entries = zip(components, ca.vertsplit(symbols), strict=False)
        self._done = {id(entry[0]): entry for entry in entries}

    def __call__(self, expression: Expr, owner: Any) -> ca.SX:
        """``owner`` is the component to blame in an error."""
        try:
            result = fold(expression, _number, _operation, self._done)
        except _Unsupported as error:
            raise ModelError(
                f"{owner.name!r} holds {error}. Write it with numbers, arithmetic and Pyomo's "
                "smooth functions, such as exp, log and sqrt."
            ) from None
        return result if isinstance(result, ca.SX) else ca.SX(result)

    def slack(self, sign: int, body: Expr, bound: Expr, owner: Any) -> ca.SX:
        """How far ``body`` is above the bound, or with a negative ``sign`` below it."""
        return times(sign, minus(self(body, owner), self(bound, owner)))


class _Unsupported(Exception):
    pass


def _number(leaf: Expr) -> float:
    value = leaf if type(leaf) in native_types else leaf(exception=False)
    if isinstance(value, str):
        raise _Unsupported(f"the text {value!r}")
    return float("nan") if value is None else float(value)


def _operation(node: Expr, values: list[Any]) -> Any:
    check_grace()
    if node.is_named_expression_type():
        return values[0]
    if isinstance(node, pe.UnaryFunctionExpression):
        if node.getname() in ("floor", "ceil") and not node.is_fixed():
            raise _Unsupported(f"{node.getname()} of a variable, which is not smooth")
        return _FUNCTIONS[node.getname()](values[0])
    if isinstance(node, pe.InequalityExpression):
        return _less(values[0], values[1], node.strict)
    if isinstance(node, pe.RangedExpression):
        low, middle, high = values
        return _less(low, middle, node.strict[0]) * _less(middle, high, node.strict[1])
    for kind in type(node).__mro__:
        if kind in _OPERATIONS:
            return _OPERATIONS[kind](*values)
    raise _Unsupported(f"{node.getname()!r}, a {type(node).__name__}")


def _less(small: Any, large: Any, strict: bool) -> ca.SX:
    return ca.SX(small) < large if strict else ca.SX(small) <= large
