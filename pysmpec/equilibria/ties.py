"""Splits the followers' ties between what the leader's cost likes and what its held rows need.

This is column generation (Dantzig and Wolfe, 1960). The master problem finds the cheapest mix of
the equilibria known in each scenario. Its duals price the held rows, and the followers' ties are
broken again at those prices, until that gives no better equilibrium.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, pick
from pysmpec.backends.limits import Limits
from pysmpec.backends.mip import Mixed
from pysmpec.core.clock import Clock
from pysmpec.core.factored import PerScenario
from pysmpec.core.holds import ROUNDING, Chance, Hold, Mean
from pysmpec.core.risk import is_averse
from pysmpec.core.status import Status
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance
from pysmpec.program.vector import Vector

_NEGLIGIBLE, _LEAST_GAIN = 1e-11, 1e-8
_MOST_BINARIES, _MOST_NODES, _MOST_ROUNDS = 500, 200, 40
_NO_FLOOR, _STEP = -1e6, 1e-5
_HIGHEST_PRICE = 1e5  # Of a held row, in the objective's scaled units.


class Choice(NamedTuple):
    """One equilibrium in each scenario."""

    costs: np.ndarray
    held: np.ndarray  #: A column for each held row.
    per_scenario: PerScenario | None = None  #: Its values, where they are at hand.


#: Breaks each scenario's ties for its cost less its held rows, at a price for each of those. Among
#: separate equilibria, each row also has a floor. The cost is infinite where none meets that.
Pricing = Callable[[np.ndarray, np.ndarray], Choice]


def tie_breaking(structure: Structure, rows: tuple[int, ...]) -> Structure:
    """The same problem, with its ties broken for these held rows alone."""
    program = structure.program
    tie_break = -ca.sum1(pick(program.held.values, list(rows)))
    return Structure(replace(structure.instance, program=replace(program, tie_break=tie_break)))


def priced(structure: Structure, is_convex: bool) -> Structure:
    """The problem of a Pricing. The prices and the floors are the last columns of its data."""
    instance, program, held = structure.instance, structure.program, structure.program.held
    prices, floors = ca.SX.sym("price", len(held)), ca.SX.sym("floor", len(held))
    limits = replace(held, values=held.values - floors)[: 0 if is_convex else None]
    program = replace(
        program,
        tie_break=program.objective - ca.dot(prices, held.values),
        data=column([program.data, prices, floors]),
        inequalities=Vector.joined([program.inequalities, limits]),
        penalised=np.pad(program.penalised, (0, len(limits))),
    )
    data = np.c_[instance.data, np.ones((len(instance), 2 * len(held)))]
    return Structure(replace(instance, program=program, data=data))


def failing_rows(instance: Instance, held: np.ndarray) -> list[tuple[int, ...]]:
    """The rows to break ties for: each one that fails in a hold that fails."""
    failing = [h for h in instance.program.holds if h.margin(held, instance.probabilities) < 0]
    return [(row,) for hold in failing for row in hold.rows if held[:, row].min() < 0]


def best_margin(instance: Instance, choices: Sequence[Choice]) -> float:
    """The least margin of any hold, if each row could have the best of these equilibria."""
    table = np.max([each.held for each in choices], axis=0)
    return min(each.margin(table, instance.probabilities) for each in instance.program.holds)


def shares(
    instance: Instance, known: Sequence[Choice], price: Pricing, is_convex: bool, clock: Clock
) -> tuple[np.ndarray, list[Choice]] | None:
    """How far each scenario moves from the first ``known`` choice to each other one, and those
    others. None if no mix meets the holds. Unless the equilibria form a convex set, each scenario
    moves all the way or not at all."""
    choices, holds = list(known), instance.program.holds
    if not all(np.isfinite(each.held).all() for each in choices):
        return None
    if not best_margin(instance, choices) > -_NEGLIGIBLE:
        return None
    choices += [] if is_convex else _frontiers(instance, choices[0], price)
    # A chance must weigh every scenario's cheapest way to meet it, and not just those now kept.
    chances = [h._replace(how=Chance(1.0)) for h in holds if isinstance(h.how, Chance)]
    for target in [*([each] for each in chances), *[chances] * (len(chances) > 1), holds]:
        for _ in range(_MOST_ROUNDS):
            master = _Master(instance, target, choices, is_convex or target is not holds, clock)
            x = master.solution() if target is holds else None
            if (new := master.better(price, x)) is None:
                break
            choices.append(new)
    return None if x is None else (master.moves(x), master.others)


def _frontiers(instance: Instance, own: Choice, price: Pricing) -> list[Choice]:
    """No price picks a separate equilibrium that a mix of two others would beat. So this raises a
    floor under each row past one equilibrium at a time, by the epsilon-constraint method."""
    found = [price(0 * own.held, np.where(own.held < 0, 0, _NO_FLOOR))]
    for (row,) in failing_rows(instance, own.held):
        floors, last = np.full(own.held.shape, _NO_FLOOR), own
        is_rising = np.ones(len(floors), dtype=bool)
        while is_rising.any() and len(found) < _MOST_ROUNDS:
            floors[:, row] = np.where(is_rising, last.held[:, row] + _STEP, _NO_FLOOR)
            found.append(last := price(0 * floors, floors))
            is_rising &= np.isfinite(last.costs) & (last.held[:, row] > floors[:, row] + _STEP)
    return [_where(np.isfinite(each.costs), each, own) for each in found]


def _where(takes: np.ndarray, new: Choice, own: Choice) -> Choice:
    costs, held = (
        np.where(takes, new.costs, own.costs),
        np.where(takes[:, None], new.held, own.held),
    )
    return Choice(costs, held, new.per_scenario)


class _Master:
    """Its variables are the moves from the first choice to the others, and then the holds' own.

    Each row is linear in the scenarios' *outputs*, their costs and held rows, which is how its dual
    becomes a price for those.
    """

    def __init__(
        self,
        instance: Instance,
        holds: Sequence[Hold],
        choices: Sequence[Choice],
        is_convex: bool,
        clock: Clock,
    ) -> None:
        self._clock, self._weights = clock, instance.probabilities
        self._first, *self.others = choices
        outputs = np.array([np.c_[each.costs, each.held] for each in choices])
        outputs[abs(outputs) < _NEGLIGIBLE] = 0
        self._outputs, (_, count, width) = outputs, outputs.shape
        rises = outputs[1:] - outputs[0]
        self._places = which, scenarios = np.nonzero(
            (abs(rises[:, :, 1:]) > _NEGLIGIBLE).any(axis=2)
        )
        size, risk = len(which), instance.risk
        entries = (
            (scenarios[:, None] * width + np.arange(width)).ravel(),
            np.arange(size).repeat(width),
        )
        self._rises = sparse.csr_array(
            (rises[which, scenarios].ravel(), entries), (count * width, size)
        )
        self._links = [sparse.csr_array((count, count * width))]
        self._costs = count * self._weights * (1 - risk.weight if risk and is_averse(risk) else 1)
        self._mixed = Mixed(
            self._costs[scenarios] * rises[which, scenarios, 0],
            sparse.csr_array((np.ones(size), (scenarios, np.arange(size))), (count, size)),
            (np.zeros(count), np.ones(count)),
            (np.zeros(size), np.ones(size)),
            np.full(size, float(not is_convex)),
            np.zeros((0, 2), dtype=int),
        )
        self._importance = [np.zeros(count)]  # What a violation of each row counts for.
        if risk and is_averse(risk):
            tail = count * risk.weight * np.r_[-1, self._weights / (1 - risk.alpha)]
            self._add_tail(-self._output(0), tail)
        for hold in holds:
            self._add_hold(hold)
        clock.spend(2e-3 + 2e-5 * size + 1e-2 * self._mixed.integrality.any())

    def solution(self) -> np.ndarray | None:
        mixed, limits = self._mixed, Limits(_MOST_NODES)
        if not len(mixed.cost):
            return mixed.cost if np.all(mixed.rows[0] <= _NEGLIGIBLE) else None
        if np.count_nonzero(mixed.integrality) > _MOST_BINARIES:
            # So long a knapsack is whole in its relaxation, but for a few items.
            relaxed = mixed._replace(integrality=0 * mixed.integrality).solve(self._clock, limits).x
            if np.isnan(relaxed).any():
                return None
            is_whole = (mixed.integrality > 0) & (abs(relaxed - relaxed.round()) < 1e-9)
            lower, upper = (np.where(is_whole, relaxed.round(), end) for end in mixed.bounds)
            mixed = mixed._replace(bounds=(lower, upper))
        x = mixed.solve(self._clock, limits).x
        self._clock.check()
        if np.isnan(x).any():
            return None
        status, x = mixed.on_vertex(x)
        return x if status == Status.CONVERGED else None

    def moves(self, x: np.ndarray) -> np.ndarray:
        moves = np.zeros(self._outputs[1:].shape[:2])
        moves[self._places] = x[: self._rises.shape[1]]
        return moves

    def better(self, price: Pricing, x: np.ndarray | None) -> Choice | None:
        """Equilibria that improve on the mix ``x``, or that come nearer to any mix at all."""
        size, importance = self._rises.shape[1], np.concatenate(self._importance)
        mixed = self._mixed if x is None else self._mixed.on_branch(x, slice(size, None))
        # Each row has an elastic variable at a high price, so there are duals even with no mix.
        matrix = sparse.hstack([mixed.matrix, sparse.eye_array(len(importance))], format="csc")
        room = np.where(importance > 0, np.inf, 0)
        bounds = np.r_[mixed.bounds[0], 0 * importance], np.r_[mixed.bounds[1], room]
        cost = np.r_[mixed.cost, _HIGHEST_PRICE * importance]
        found = highs.minimise(cost, matrix, mixed.rows, bounds)
        if found.status != Status.CONVERGED:
            return None
        values = (found.duals @ sparse.vstack(self._links)).reshape(len(self._weights), -1)
        worth = np.maximum(self._costs - values[:, 0], 1e-300)
        prices = np.clip(values[:, 1:], 0, _HIGHEST_PRICE * worth[:, None]) / worth[:, None]
        if not prices.any():
            return None
        new = price(prices, np.full(prices.shape, _NO_FLOOR))
        known = (self._outputs[:, :, 0] - (self._outputs[:, :, 1:] * prices).sum(axis=2)).min(
            axis=0
        )
        sizes = 1 + abs(new.costs) + abs(new.held * prices).sum(axis=1)
        gains = new.costs - (new.held * prices).sum(axis=1) < known - _LEAST_GAIN * sizes
        return _where(gains, new, self._first) if gains.any() else None

    def _output(self, place: int) -> sparse.csr_array:
        """Picks one output of each scenario."""
        _, count, width = self._outputs.shape
        return sparse.eye_array(count * width, format="csr")[place::width]

    def _add_rows(
        self,
        link: sparse.sparray,
        own: sparse.sparray,
        floors: np.ndarray,
        importance: np.ndarray,
        *variables: object,
    ) -> None:
        """``link @ outputs + own @ variables >= floors``, with new variables as in ``widened``."""
        rises = sparse.csr_array(link @ self._rises)
        rises.resize((len(floors), len(self._mixed.cost)))
        rows = floors - link @ self._outputs[0].ravel(), np.full(len(floors), np.inf)
        self._mixed = self._mixed.widened(sparse.hstack([rises, own]), rows, *variables)  # type: ignore[arg-type]
        self._links.append(sparse.csr_array(link))
        self._importance.append(importance)

    def _add_tail(self, link: sparse.sparray, cost: np.ndarray | float = 0.0) -> None:
        """A threshold, and how far each scenario's ``link`` falls below it, as a CVaR has them."""
        count = len(self._weights)
        own = sparse.hstack([-np.ones((count, 1)), sparse.eye_array(count)])
        bounds = np.r_[-np.inf, np.zeros(count)], np.full(count + 1, np.inf)
        self._add_rows(link, own, np.zeros(count), np.zeros(count), bounds, 0.0, cost)

    def _add_hold(self, hold: Hold) -> None:
        count, nothing = len(self._weights), (np.zeros(0), np.zeros(0))
        link, weights = (
            sparse.vstack([self._output(1 + k) for k in hold.rows]),
            count * self._weights,
        )
        if isinstance(hold.how, Mean):
            mean = sparse.csr_array(weights[None]) @ link
            self._add_rows(mean, sparse.csr_array((1, 0)), np.zeros(1), np.ones(1), nothing)
            return
        importance = np.tile(weights, len(hold.rows))
        if not isinstance(hold.how, Chance):
            self._add_tail(link)
            self._add_total(np.r_[count, -weights / (1 - hold.how.alpha)], 0)
        elif hold.how.level == 1:
            own = sparse.csr_array((len(importance), 0))
            self._add_rows(link, own, 0 * importance, importance, nothing)
        else:
            # No mix violates a row by more than the worst equilibrium on offer.
            depths = np.maximum(-self._outputs[:, :, 1:][:, :, hold.rows].min(axis=0), 0).T
            own, is_sure = (
                sparse.vstack([sparse.diags_array(-e) for e in depths]),
                ~depths.any(axis=0),
            )
            bounds = 1.0 * is_sure, np.ones(count)
            self._add_rows(link, own, -depths.ravel(), importance, bounds, 1.0 * ~is_sure)
            self._add_total(weights, count * (hold.how.level - ROUNDING))

    def _add_total(self, weights: np.ndarray, floor: float) -> None:
        """A floor on this sum of the last variables."""
        row = np.pad(weights, (len(self._mixed.cost) - len(weights), 0))
        limits, nothing = (np.array([floor]), np.array([np.inf])), (np.zeros(0), np.zeros(0))
        self._mixed = self._mixed.widened(sparse.csr_array(row[None]), limits, nothing)
        self._links.append(sparse.csr_array((1, self._rises.shape[0])))
        self._importance.append(np.ones(1))
