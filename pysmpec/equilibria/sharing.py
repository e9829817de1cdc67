"""Splits the followers' ties between what the leader's cost likes and what its held rows need.

Each scenario offers a few equilibria: the leader's favourite, and the best for each row that fails.
One linear or mixed-integer program then finds the cheapest mix of them that meets all the holds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.basics.algebra import pick
from pysmpec.basics.clock import Clock
from pysmpec.basics.holds import ROUNDING, Chance, Hold, Mean
from pysmpec.basics.risk import tail_weights
from pysmpec.basics.status import Status
from pysmpec.basics.tree import Limits
from pysmpec.mixed.model import Mixed
from pysmpec.program.blocks import Anatomy
from pysmpec.program.instance import Instance

SHARED = (
    "To meet the held constraints, some ties were split between the equilibrium that suits the "
    "objective and those that suit the constraints. In a tie of three ways or more, another split "
    'may do better; engine="global" seeks it.'
)
_DUST = 1e-11
_MOST_BINARIES, _MOST_NODES = 500, 200


class Choice(NamedTuple):
    """One equilibrium in each scenario."""

    costs: np.ndarray
    held: np.ndarray  #: A column for each held row.


def favouring(anatomy: Anatomy, rows: tuple[int, ...]) -> Anatomy:
    """The same problem, with its ties broken for these held rows."""
    program = anatomy.program
    selection = 1e-4 * program.objective - ca.sum1(pick(program.held.values, list(rows)))
    return Anatomy(replace(anatomy.instance, program=replace(program, selection=selection)))


def wanting(instance: Instance, held: np.ndarray) -> list[tuple[int, ...]]:
    """The rows to break ties for: each one that fails in a hold that fails, and all of those."""
    short = [h for h in instance.program.holds if h.margin(held, instance.probabilities) < 0]
    rows = tuple(row for hold in short for row in hold.rows if held[:, row].min() < 0)
    return [(row,) for row in rows] + [rows] * (len(rows) > 1)


def shares(
    instance: Instance, own: Choice, others: Sequence[Choice], is_convex: bool, clock: Clock
) -> np.ndarray | None:
    """How far each scenario moves to each of the ``others``. None if no mix meets the holds.

    Unless the equilibria form a convex set, each moves all the way or not at all.
    """
    holds, weights, count = instance.program.holds, instance.probabilities, len(instance)
    tables = np.array([each.held for each in (own, *others)])
    tables[abs(tables) < _DUST] = 0
    if not (
        np.isfinite(tables).all()
        and all(h.margin(tables.max(axis=0), weights) > -_DUST for h in holds)
    ):
        return None
    which, scenarios = np.nonzero((abs(tables[1:] - tables[0]) > _DUST).any(axis=2))
    size, moves = len(which), np.zeros((len(others), count))
    if not size:
        return moves
    gather = sparse.csr_array((np.ones(size), (scenarios, np.arange(size))), (count, size))
    losses = np.array([each.costs for each in others])[which, scenarios] - own.costs[scenarios]
    mixed = Mixed(
        count * tail_weights(instance.risk, own.costs, weights)[scenarios] * losses,
        gather,
        (np.zeros(count), np.ones(count)),
        (np.zeros(size), np.ones(size)),
        np.full(size, float(not is_convex)),
        np.zeros((0, 2), dtype=int),
    )
    rises = tables[1 + which, scenarios] - tables[0, scenarios]
    for hold in holds:
        slopes = [gather @ sparse.diags_array(rises[:, row]) for row in hold.rows]
        mixed = _with_hold(mixed, hold, slopes, tables, weights)
    clock.spend(2e-3 + 2e-5 * size + 1e-2 * mixed.steps.any())
    found = _solution(mixed, clock)
    if found is None:
        return None
    moves[which, scenarios] = found[:size]
    return moves


def _with_hold(
    mixed: Mixed,
    hold: Hold,
    slopes: list[sparse.csr_array],
    tables: np.ndarray,
    weights: np.ndarray,
) -> Mixed:
    count, nothing = len(weights), np.zeros(0)
    floors = -tables[0][:, hold.rows].T.ravel()
    rises = sparse.vstack(slopes, format="csr")
    rises.resize((rises.shape[0], len(mixed.cost)))

    def above(floors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return floors, np.full(len(floors), np.inf)

    if isinstance(hold.how, Mean):
        mean = sparse.csr_array(weights[None]) @ rises
        return mixed.widened(mean, above(weights[None] @ floors), (nothing, nothing))
    if isinstance(hold.how, Chance):
        # No mix falls further short than the worst equilibrium on offer.
        depths = np.maximum(-tables[:, :, hold.rows].min(axis=0), 0).T
        switches = sparse.vstack([sparse.diags_array(-each) for each in depths])
        matrix = sparse.block_array([[rises, switches], [None, count * weights[None]]])
        floors = np.r_[floors - depths.ravel(), count * (hold.how.level - ROUNDING)]
        is_sure = ~depths.any(axis=0)
        return mixed.widened(matrix, above(floors), (1.0 * is_sure, np.ones(count)), 1.0 * ~is_sure)
    tail = sparse.hstack([-np.ones((count, 1)), sparse.eye_array(count)])
    matrix = sparse.block_array(
        [[rises, tail], [None, np.r_[1, -weights / (1 - hold.how.alpha)][None]]]
    )
    return mixed.widened(matrix, above(np.r_[floors, 0]), above(np.r_[-np.inf, np.zeros(count)]))


def _solution(mixed: Mixed, clock: Clock) -> np.ndarray | None:
    limits = Limits(_MOST_NODES)
    if np.count_nonzero(mixed.steps) > _MOST_BINARIES:
        # So long a knapsack is whole in its relaxation, but for a few items.
        relaxed = mixed._replace(steps=0 * mixed.steps).solve(clock, limits).x
        if np.isnan(relaxed).any():
            return None
        is_whole = (mixed.steps > 0) & (abs(relaxed - relaxed.round()) < 1e-9)
        lower, upper = (np.where(is_whole, relaxed.round(), end) for end in mixed.bounds)
        mixed = mixed._replace(bounds=(lower, upper))
    x = mixed.solve(clock, limits).x
    clock.check()
    if np.isnan(x).any():
        return None
    status, x = mixed.on_vertex(x)
    return x if status == Status.CONVERGED else None
