"""Products that are convex or concave for reasons that composition rules cannot see."""

from collections import defaultdict
from math import prod
from typing import NamedTuple

from pyomo.contrib.fbbt import interval
from pyomo.core import expr as nodes

from pysmpec.modelling.expressions import unwrapped
from pysmpec.modelling.followers.calculus import Expr, function_name, is_leaf
from pysmpec.modelling.followers.curvature import Shape, Shapes

_ROUNDING = 1e-12  # Exponents such as 0.1, 0.2 and 0.7 should add up to one.


class _Factor(NamedTuple):
    """A base, and bounds on its exponent."""

    base: Expr
    low: float
    high: float


def is_convex_product(term: Expr, shapes: Shapes) -> bool:
    """Whether a term is a convex product of a kind that economic models use."""
    sign, varying = 1, []
    for factor in _factors(term, shapes):
        shape = shapes(factor.base)
        if shape.varies:
            varying.append(factor)
        elif shape.high <= 0 and factor[1:] in ((1, 1), (-1, -1)):
            sign = -sign
        elif shape.low < 0:
            return False
    if len(varying) == 2:
        pattern = _is_entropy if sign > 0 else _is_isoelastic_revenue
        for first, second in (varying, varying[::-1]):
            if first[1:] == (1, 1) and pattern(first.base, second, shapes):
                return True
    if any(shapes(factor.base).low < 0 for factor in varying):
        return False

    if sign < 0:  # Cobb-Douglas, without increasing returns.
        rising = all(each.low >= 0 and shapes(each.base).concave for each in varying)
        return rising and sum(each.high for each in varying) <= 1 + _ROUNDING
    # Either 1 / (x * y), or the likes of x**2 / y, where the numerator outgrows the rest.
    above = [each for each in varying if each.high > 0 or not shapes(each.base).concave]
    if len(above) == 1 and shapes(above[0].base).convex:
        return sum(each.low for each in varying) >= 1 - _ROUNDING
    return not above


def _factors(expr: Expr, shapes: Shapes) -> list[_Factor]:
    found, stack = [], [_Factor(expr, 1, 1)]
    while stack:
        node, low, high = factor = stack.pop()
        if is_leaf(node) or not shapes(node).varies:
            found.append(factor)
        elif node.is_named_expression_type() or isinstance(node, nodes.ProductExpression):
            stack += [_Factor(arg, low, high) for arg in node.args]
        elif isinstance(node, nodes.NegationExpression):
            stack += [_Factor(-1, low, high), _Factor(node.arg(0), low, high)]
        elif isinstance(node, nodes.DivisionExpression):
            stack += [_Factor(node.arg(0), low, high), _Factor(node.arg(1), -high, -low)]
        elif function_name(node) == "sqrt":
            stack.append(_Factor(node.arg(0), low / 2, high / 2))
        elif isinstance(node, nodes.PowExpression) and not shapes(node.arg(1)).varies:
            power = interval.mul(low, high, *shapes(node.arg(1)).bounds)
            stack.append(_Factor(node.arg(0), *power))
        else:
            found.append(factor)
    return found


def are_conditional_entropies(suspects: list[Expr], terms: list[Expr], shapes: Shapes) -> bool:
    """Whether each suspect is ``-s * log(s)`` for a sum ``s``, and the ``x * log(x)`` of its
    members among ``terms`` outweigh it. So it is in nested and in recursive logit."""
    spare = defaultdict[int, float](float)
    for term in terms:
        if (found := _entropy(term, shapes)) and found[1].low > 0:
            spare[id(found[0])] += found[1].low
    for term in suspects:
        if not (found := _entropy(term, shapes)) or found[1].high > 0:
            return False
        for scale, member in shapes.terms(found[0]):
            if shapes(scale).bounds != (1, 1) or shapes(member).low < 0:
                return False
            spare[id(member)] += found[1].low * (1 - _ROUNDING) if shapes(member).varies else 0
    return min(spare.values()) >= 0


def _entropy(term: Expr, shapes: Shapes) -> tuple[Expr, Shape] | None:
    """The ``x`` and the ``a`` of ``x * (a * log(b * x) + c)``, with ``b`` positive."""
    factors = _factors(term, shapes)
    varying = [each for each in factors if shapes(each.base).varies]
    if len(varying) != 2 or any(each[1:] not in ((1, 1), (-1, -1)) for each in factors):
        return None
    known = [each for each in factors if not shapes(each.base).varies]
    weight = prod(each.base if each.low > 0 else 1 / each.base for each in known)
    for amount, other in (varying, varying[::-1]):
        logs = [each for each in shapes.terms(other.base) if shapes(each[1]).varies]
        is_product = amount.low == other.low == 1 and len(logs) == 1 and shapes(amount.base).affine
        if is_product and _is_log_of(logs[0][1], amount.base, shapes):
            return amount.base, shapes(weight * logs[0][0])
    return None


def _is_log_of(term: Expr, amount: Expr, shapes: Shapes) -> bool:
    if function_name(term) != "log":
        return False
    (scale, inner), *rest = shapes.terms(term.arg(0))
    is_same = unwrapped(term.arg(0)) is amount
    return is_same or (not rest and inner is amount and shapes(scale).low >= 0)


def _is_entropy(amount: Expr, other: _Factor, shapes: Shapes) -> bool:
    """``x * (a * log(b * x) + c)``, with ``a`` and ``b`` positive. The ``b`` may be one over what
    is concave, such as a total, which makes it a relative entropy."""

    def is_log_of_share(term: Expr) -> bool:
        share = unwrapped(term.arg(0)) if function_name(term) == "log" else None
        if not isinstance(share, nodes.DivisionExpression) or unwrapped(share.arg(0)) is not amount:
            return False
        return shapes(share.arg(1)).concave and shapes(share.arg(1)).low >= 0

    if other[1:] != (1, 1) or not shapes(amount).affine:
        return False
    weight = 0.0  # Of log(x), less those of the logs of totals.
    for scale, term in shapes.terms(other.base):
        if not shapes(term).varies or (shapes(scale).low >= 0 and is_log_of_share(term)):
            continue
        if _is_log_of(term, amount, shapes):
            weight += shapes(scale).low
        elif (
            function_name(term) == "log" and shapes(term.arg(0)).concave and shapes(scale).high <= 0
        ):
            weight += shapes(scale).low * (1 - _ROUNDING)
        else:
            return False
    return weight >= 0


def _is_isoelastic_revenue(amount: Expr, price: _Factor, shapes: Shapes) -> bool:
    """``q * (q + rivals) ** -e``, which is concave for ``e`` in [0, 1] and nothing negative."""
    total = shapes.terms(price.base)
    own = [(scale, term) for scale, term in total if shapes(term).varies]
    mine = shapes.terms(amount)
    return (
        -1 <= price.low <= price.high <= 0
        and all(shapes(scale).low >= 0 and shapes(term).low >= 0 for scale, term in total)
        and shapes(amount).affine
        and len(own) == len(mine)
        and all(
            term is same and shapes(scale).bounds == shapes(unit).bounds == (1, 1)
            for (scale, term), (unit, same) in zip(own, mine, strict=True)
        )
    )
