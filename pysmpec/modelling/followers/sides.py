"""Finds the right-hand side of an equality, by which its dual is a derivative."""

from typing import Any

from pyomo.core.expr import EqualityExpression

from pysmpec.core.errors import ModelError
from pysmpec.modelling.expressions import leaves
from pysmpec.modelling.followers.calculus import Expr, excerpt


def is_data(side: Expr) -> bool:
    """Whether it holds only numbers and Params. Pyomo takes any named Expression for a variable."""
    return not any(leaf.is_variable_type() for leaf in leaves([side]))


def is_order_lost(constraint: Any) -> bool:
    """Whether Pyomo holds ``a == b`` and ``b == a`` alike, with variables on both sides.

    Python evaluates ``a == b`` as ``b == a`` where b's class derives from a's, as a scalar Var's
    does from a member's, and a linear sum's from a nonlinear one's.
    """
    if not isinstance(relation := getattr(constraint, "expr", None), EqualityExpression):
        return False
    left, right = relation.args
    derives = type(left) is not type(right) and isinstance(left, type(right))
    return derives and not (is_data(left) or is_data(right))


def unknown_sign(constraint: Any) -> ModelError:
    left, right = map(excerpt, constraint.expr.args)
    return ModelError(
        f"The sign of the dual of {constraint.name!r} cannot be known, because Pyomo holds that "
        "row alike whichever side is written first. Move the right-hand side over: write "
        f"({right}) - ({left}) == 0 for the derivative by {left}, or "
        f"({left}) - ({right}) == 0 for the derivative by {right}."
    )
