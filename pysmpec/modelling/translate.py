"""Translates Pyomo expressions to CasADi."""

from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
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
    pe.SumExpression: lambda *terms: reduce(plus, terms or [0.0]),
    pe.ProductExpression: lambda a, b: b if type(a) is float and a == 1 else times(a, b),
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
        excess = self(body, owner)
        if type(bound) not in native_types or bound != 0:
            excess = minus(excess, self(bound, owner))
        return excess if sign == 1 else times(sign, excess)


class _Unsupported(Exception):
    pass


def _number(leaf: Expr) -> float:
    value = leaf if type(leaf) in native_types else leaf(exception=False)
    if isinstance(value, str):
        raise _Unsupported(f"the text {value!r}")
    return float("nan") if value is None else float(value)


def _operation(node: Expr, values: list[Any]) -> Any:
    check_grace()
    if operation := _operation_of(type(node)):  # type: ignore[arg-type]
        return operation(*values)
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
    raise _Unsupported(f"{node.getname()!r}, a {type(node).__name__}")


@cache
def _operation_of(kind: type) -> Callable[..., Any] | None:
    return next((_OPERATIONS[each] for each in kind.__mro__ if each in _OPERATIONS), None)


def _less(small: Any, large: Any, strict: bool) -> ca.SX:
    return ca.SX(small) < large if strict else ca.SX(small) <= large
