"""Splits the followers' ties between what the leader's cost likes and what its held rows need."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import brentq

from pysmpec.basics.holds import Chance, Hold
from pysmpec.basics.risk import CVaR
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

    def margin(moves: np.ndarray) -> float:
        table = own.held + moves[:, None] * rises
        return min(each.margin(table, probabilities) for each in holds) + 1e-13

    def is_met(moves: np.ndarray) -> bool:
        return margin(moves) >= 0

    def least(way: Callable[[float], np.ndarray]) -> np.ndarray:
        share = (
            0.0
            if is_met(way(0))
            else brentq(lambda s: margin(way(s)), 0, 1, xtol=1e-14, maxiter=500)
        )
        return next(filter(is_met, map(way, (share, share + 1e-13, share + 1e-10, 1))))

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
    ranks = np.argsort(np.argsort(np.minimum(prices, 1e9), kind="stable"))

    def cheapest_first(share: float) -> np.ndarray:
        count = share * len(ranks)
        return most * np.clip((count if is_convex else np.floor(count)) - ranks, 0, 1)

    def lowest_first(share: float) -> np.ndarray:
        """Only its tail counts for a CVaR, so the slacks rise to a common level."""
        level = own.held.min() + share * (other.held.max() - own.held.min())
        return np.clip((level - own.held) / np.where(rises > 0, rises, np.inf), 0, 1).max(axis=1)

    has_tail = is_convex and any(isinstance(each.how, CVaR) for each in holds)
    ways = [way for way in (cheapest_first, lowest_first)[: 1 + has_tail] if is_met(way(1))]
    found = list(map(least, ways))
    return min(found, key=lambda moves: probabilities @ (moves * (other.costs - own.costs)))
