"""Splits the followers' ties between what the leader's cost likes and what its held rows need."""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.basics.holds import Chance, Hold
from pysmpec.program.blocks import Anatomy, Kind

SHARED = (
    "To meet the held constraints, some ties were split between the equilibrium that suits the "
    "objective and the one that suits those. With several of them, or a CVaR, another split may "
    'do better; engine="extensive" or "global" seeks it.'
)


class Choice(NamedTuple):
    """One equilibrium in each scenario."""

    costs: np.ndarray
    held: np.ndarray  #: A column for each held row.


def favouring_holds(anatomy: Anatomy) -> Anatomy | None:
    """The same problem, with its ties broken for the held rows. None if they meet no tie."""
    program = anatomy.program
    if program.selection is not None or anatomy.is_coupled:
        return None
    if all(block.kind == Kind.UNIQUE for block in anatomy.held_blocks):
        return None
    selection = 1e-4 * program.objective - ca.sum1(program.held.values)
    return Anatomy(replace(anatomy.instance, program=replace(program, selection=selection)))


def shares(
    holds: tuple[Hold, ...], probabilities: np.ndarray, own: Choice, other: Choice, is_convex: bool
) -> np.ndarray | None:
    """How far each scenario moves to its other equilibrium, cheapest first. None if in vain.

    Unless the equilibria form a convex set, each moves all the way or not at all.
    """
    rises = other.held - own.held

    def is_met(moves: np.ndarray) -> bool:
        table = own.held + moves[:, None] * rises
        return all(each.margin(table, probabilities) >= -1e-13 for each in holds)

    if not is_met(np.ones(len(rises))):
        return None
    most, gains = np.zeros(len(rises)), np.zeros(len(rises))
    for hold in holds:
        if hold.margin(own.held, probabilities) < 0:
            before, after = hold.slacks(own.held), hold.slacks(other.held)
            needed, gain = np.ones(len(rises)), after - before
            if isinstance(hold.how, Chance):
                gain = 1.0 * ((before < 0) & (after >= -1e-13))
                if is_convex and len(hold.rows) == 1:
                    needed = np.minimum(-before / np.maximum(after - before, 1e-300), 1)
            most, gains = np.maximum(most, needed * (gain > 1e-12)), gains + np.maximum(gain, 0)
    most = most if is_met(most) else np.ones(len(rises))
    prices = most * (other.costs - own.costs) / np.maximum(gains, 1e-300)
    # At the same price, the scenarios with the least slack do most for a CVaR.
    ranks = np.argsort(np.lexsort([own.held.min(axis=1), np.round(np.minimum(prices, 1e9), 9)]))
    low, high = 0.0, float(len(ranks))
    while high - low > (1e-12 if is_convex else 0.5) * max(is_convex * high, 1):
        middle = (low + high) / 2
        moves = np.clip((middle if is_convex else np.floor(middle)) - ranks, 0, 1)
        low, high = (low, middle) if is_met(most * moves) else (middle, high)
    return most * np.clip((high if is_convex else np.floor(high)) - ranks, 0, 1)
