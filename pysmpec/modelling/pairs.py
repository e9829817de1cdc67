"""Reduces every way of writing a Complementarity to a pair, a box, or plain rows."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    SumExpression,
    is_potentially_variable,
)
from pyomo.core.expr.numvalue import as_numeric

from pysmpec.core.errors import ModelError
from pysmpec.modelling.expressions import Expr, Scan, is_free, is_variable, unwrapped
from pysmpec.modelling.followers.reading import is_infinite

#: Gives an expression's value where it is the same at every point and in every scenario.
Known = Callable[[Expr], float | None]

_ZERO = 1e-9  # A fixed side this close to zero is at its bound.


@dataclass(frozen=True, eq=False)
class Row:
    """``lower <= body <= upper``; a missing bound is None."""

    source: Any  #: The user's component.
    lower: Expr
    body: Expr
    upper: Expr
    is_equality: bool = False

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.lower, self.body, self.upper

    @property
    def relation(self) -> tuple[Expr, ...]:
        """What to assign to a Constraint. A constant body would otherwise give a bool."""
        body = as_numeric(self.body)
        return (body, self.upper) if self.is_equality else (self.lower, body, self.upper)


class Limit(NamedTuple):
    """A side that is a bare variable: ``variable >= bound``, or ``<=`` if it is a ceiling."""

    variable: Any
    bound: Expr
    is_ceiling: bool


class Side(NamedTuple):
    slack: Expr  #: Must not be negative.
    limit: Limit | None = None


@dataclass(frozen=True, eq=False)
class Pair:
    """``0 <= first ⊥ second >= 0``."""

    source: Any
    g: Side
    h: Side

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.g.slack, self.h.slack

    @property
    def limits(self) -> list[Limit]:
        return [side.limit for side in (self.g, self.h) if side.limit]

    def swapped(self) -> "Pair":
        return replace(self, g=self.h, h=self.g)


@dataclass(frozen=True, eq=False)
class Box:
    """``lower <= level <= upper ⊥ mapping``: positive only at lower, negative only at upper."""

    source: Any
    lower: Expr
    level: Expr
    upper: Expr
    mapping: Expr

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.lower, self.level, self.upper, self.mapping

    @property
    def limits(self) -> list[Limit]:
        level = unwrapped(self.level)
        if not is_free(level):
            return []
        return [Limit(level, self.lower, False), Limit(level, self.upper, True)]


Condition = Pair | Box | Row


def matching(
    variables: Sequence[Any], conditions: Sequence[Condition]
) -> tuple[np.ndarray, list[list[int]]]:
    """The condition that settles each variable, or else -1; and the variables that each holds."""
    from scipy.sparse import csgraph, csr_array

    place = {id(v): k for k, v in enumerate(variables)}
    scan = Scan(lambda leaf: id(leaf) in place)
    mentioned = [[place[id(leaf)] for leaf in scan.all(each.expressions)] for each in conditions]
    ends = np.cumsum([0, *map(len, mentioned)], dtype=np.int32)
    columns = np.array([k for row in mentioned for k in row], dtype=np.int32)
    graph = csr_array((np.ones(len(columns)), columns, ends), (len(mentioned), len(variables)))
    return csgraph.maximum_bipartite_matching(graph, perm_type="row"), mentioned


def arguments(source: Any) -> tuple[Expr, Expr]:
    """The two arguments of ``complements``. Pyomo has no public way to read them."""
    if not hasattr(source, "_args"):
        raise ModelError(f"Complementarity {source.name!r} is empty. Give it expr= or rule=.")
    return source._args


def read_pair(source: Any, known: Known, free: Scan) -> Condition:
    """The canonical form of a Complementarity. ``free`` looks for free variables."""
    written = _ordered(_bounded(source, argument, free) for argument in arguments(source))
    first, second = _ordered(_finite(row, known) for row in written)
    if _bounds(first) + _bounds(second) == 2:
        if first.is_equality:
            return first
        if _bounds(first) == 2:
            return Box(source, first.lower, first.body, first.upper, second.body)
        return Pair(source, _side(first, free), _side(second, free))
    if sum(map(_bounds, written)) != 2:
        raise ModelError(
            f"Complementarity {source.name!r} has {_bounds(first) + _bounds(second)} finite "
            "bounds, and needs exactly two: write two inequalities, or else a range or an "
            "equality beside a plain expression."
        )
    if _bounds(written[0]) == 2:
        return _open_box(_finite(written[0], known), written[1].body, free)
    if not _bounds(first):
        raise ModelError(
            f"Both sides of Complementarity {source.name!r} have an infinite bound, so neither "
            "can be zero. Make one of the bounds finite."
        )
    # A side with an infinite bound is never zero, so the other always is.
    bound = first.upper if first.lower is None else first.lower
    return Row(source, bound, first.body, bound, True)


def _ordered(rows: Iterable[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -_bounds(row))


def _open_box(level: Row, mapping: Expr, free: Scan) -> Pair | Row:
    """A box with an infinite end is one pair, at its other end."""
    sign = _signed(
        level.source, mapping, positive=level.lower is not None, negative=level.upper is not None
    )
    return sign if sign.is_equality else Pair(level.source, _side(level, free), _side(sign, free))


def simplified(pair: Condition, known: Known) -> list[Condition]:
    """Replace a pair with a constant side by the rows that it amounts to."""
    if isinstance(pair, Row):
        return [pair]
    if isinstance(pair, Box):
        return _simplified_box(pair, known)
    for each in (pair, pair.swapped()):
        constant, other = known(each.g.slack), each.h.slack
        if constant is None:
            continue
        if constant < -_ZERO:
            return [Row(pair.source, 0, each.g.slack, None), Row(pair.source, 0, other, None)]
        return [_signed(pair.source, other, positive=constant <= _ZERO, negative=False)]
    return [pair]


def _simplified_box(box: Box, known: Known) -> list[Condition]:
    source, (lower, level, upper, mapping) = box.source, map(known, box.expressions)
    within = Row(source, box.lower, box.level, box.upper)
    if lower is not None and upper is not None:
        if lower >= upper:
            return [replace(within, is_equality=lower == upper)]
        if level is not None:
            at_lower, at_upper = level - lower <= _ZERO, upper - level <= _ZERO
            return [within, _signed(source, box.mapping, positive=at_lower, negative=at_upper)]
    if mapping is None:
        return [box]
    if abs(mapping) <= _ZERO:
        return [within]
    bound = box.lower if mapping > 0 else box.upper
    return [Row(source, bound, box.level, bound, True), Row(source, 0, box.upper - box.lower, None)]


def _signed(source: Any, body: Expr, *, positive: bool, negative: bool) -> Row:
    """The row that allows ``body`` these signs, and zero."""
    lower, upper = (None if allowed else 0 for allowed in (negative, positive))
    return Row(source, lower, body, upper, not (positive or negative))


def _bounds(row: Row) -> int:
    return (row.lower is not None) + (row.upper is not None)


def _bounded(source: Any, argument: Expr, free: Scan) -> Row:
    """One argument of ``complements``, as a row."""
    if isinstance(argument, bool) or argument is None:
        raise ModelError(
            f"One side of Complementarity {source.name!r} is the constant {argument}, which has "
            "lost its value. Make the Params in that side mutable, or write a Constraint."
        )
    strict = getattr(argument, "strict", False)
    if any(strict) if isinstance(strict, tuple) else strict:
        raise ModelError(f"Complementarity {source.name!r} has a strict inequality. Use <= or >=.")
    if isinstance(argument, EqualityExpression):
        return Row(source, argument.arg(1), argument.arg(0), argument.arg(1), True)
    if isinstance(argument, RangedExpression):
        lower, body, upper = argument.args
    elif isinstance(argument, InequalityExpression):
        small, large = argument.args
        is_ceiling = _freedom(small, free) > _freedom(large, free)
        lower, body, upper = (None, small, large) if is_ceiling else (small, large, None)
    else:
        lower, body, upper = None, argument, None
    return Row(source, lower, body, upper)


def _finite(row: Row, known: Known) -> Row:
    """The row without an infinite bound, which may be a term too, as in ``capacity - y >= 0``."""
    if row.is_equality:
        return row
    lower, upper = finite(row.lower, -math.inf, known), finite(row.upper, math.inf, known)
    if isinstance(body := unwrapped(row.body), SumExpression) and (lower is None) != (
        upper is None
    ):
        data = [known(term) for term in body.args if not is_potentially_variable(term)]
        if (math.inf if upper is None else -math.inf) in data:
            lower = upper = None
    return replace(row, lower=lower, upper=upper)


def finite(bound: Expr, infinity: float, known: Known) -> Expr:
    """The bound, or None where it bounds nothing."""
    return None if bound is None or is_infinite(known(bound), infinity) else bound


def _freedom(expression: Expr, free: Scan) -> int:
    """0 for data, 1 where there are only fixed variables, and 2 for the rest."""
    if not hasattr(expression, "is_fixed") or not expression.is_potentially_variable():
        return 0
    return 2 if free.any([expression]) else 1


def _side(row: Row, free: Scan) -> Side:
    is_ceiling = row.lower is None
    bound = row.upper if is_ceiling else row.lower
    body = unwrapped(row.body)
    limit = (
        Limit(body, bound, is_ceiling) if is_variable(body) and _freedom(bound, free) < 2 else None
    )
    return Side(bound - row.body if is_ceiling else row.body - bound, limit)
