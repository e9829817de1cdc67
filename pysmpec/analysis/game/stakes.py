"""Separates what a leader can move in its objective from the terms that it must take as given."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core import expr as nodes

from pysmpec.modelling.expressions import Expr, Scan, is_free, unwrapped


class Terms(NamedTuple):
    own: Expr
    rivals: Expr  #: Those that only the rivals' decisions move.


def split(
    objective: Expr, is_rivals: Callable[[Any], bool], is_at_risk: Callable[[Any], bool]
) -> Terms | None:
    """Without its constants. None if every term is the leader's own.

    A Param ``is_at_risk`` if it is uncertain, and the leader weighs more than the mean.
    """
    moves = Scan(lambda leaf: is_at_risk(leaf) or (is_free(leaf) and not is_rivals(leaf)))
    varies = Scan(is_free)
    every = list(_terms(objective, varies))
    own = [each for each in every if moves.any([each])]
    rivals = [each for each in every if varies.any([each]) and not moves.any([each])]
    return None if len(own) == len(every) else Terms(pyo.quicksum(own), pyo.quicksum(rivals))


def _terms(expression: Expr, varies: Scan) -> Iterator[Expr]:
    """A shared node is opened only once, as a recursion would otherwise have too many."""
    stack, opened = [(1, expression)], set[int]()
    while stack:
        factor, node = stack.pop()
        is_new = id(node := unwrapped(node)) not in opened and varies.any([node])
        opened.add(id(node))
        if is_new and isinstance(node, nodes.SumExpression):
            stack += [(factor, each) for each in node.args[::-1]]
        elif is_new and isinstance(node, nodes.NegationExpression):
            stack.append((-factor, node.arg(0)))
        elif (
            is_new and isinstance(node, nodes.DivisionExpression) and not varies.any(node.args[1:])
        ):
            stack.append((factor / node.arg(1), node.arg(0)))
        elif is_new and isinstance(node, nodes.ProductExpression):
            first, second = sorted(node.args, key=lambda each: varies.any([each]))
            if varies.any([first]):
                yield factor * node
            else:
                stack.append((factor * first, second))
        else:
            yield factor * node
