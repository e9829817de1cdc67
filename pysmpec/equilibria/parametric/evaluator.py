"""The leader's exact cost over a set of scenarios, wherever those are kept."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.dask.cluster import Cluster
from pysmpec.core.risk import is_averse, mixture, tail_weights
from pysmpec.equilibria.parametric.margins import linearised
from pysmpec.equilibria.parametric.picks import Picks
from pysmpec.equilibria.parametric.shard import (
    HEATS,
    CostRequest,
    Costs,
    Detail,
    LocalModel,
    ModelRequest,
    Shard,
    TrialCosts,
)
from pysmpec.equilibria.solver import RegionSolver
from pysmpec.equilibria.ties import Choice, best_margin, failing_rows, shares
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance
from pysmpec.program.residuals import Residuals
from pysmpec.program.run import EXACT, Record, Run, Snapshot

#: A gain below this share of the cost is rounding.
ROUNDING = 1e-11
#: The effort of an evaluation, up to which the calls cost more than their scenarios do.
CHEAP = 2e-3
_CLEARANCE = 2e-7  # Well beyond the tolerance of a tie.


class Trial(NamedTuple):
    """A decision, and how it fares."""

    infeasibility: float  #: Zero where it is feasible.
    cost: float
    x: np.ndarray

    def beats(self, other: Trial, by: float = ROUNDING) -> bool:
        if self.infeasibility or other.infeasibility:
            return self.infeasibility < other.infeasibility * (1 - 1e3 * by)
        if not np.isfinite(other.cost):
            return self.cost < other.cost
        return self.cost < other.cost - by * (1 + abs(other.cost))


def rank(trial: Trial) -> tuple[float, float]:
    return trial.infeasibility, trial.cost


class ParametricOracle:
    """``remote`` allows the use of Dask. ``tie_breaking`` breaks the ties for some held rows, and
    ``priced`` does so at a decision, as a Pricing. A ``stand_in`` has the methods of a Shard, and
    takes the place of the solvers."""

    def __init__(
        self,
        run: Run,
        solvers: Sequence[RegionSolver],
        costs: Costs,
        feasible_set: LeaderFeasibleSet,
        instance: Instance,
        remote: bool = False,
        tie_breaking: Callable[[tuple[int, ...]], ParametricOracle | None] = lambda _: None,
        priced: Callable[..., Choice] | None = None,
        stand_in: object = None,
    ) -> None:
        self.picks = stand_in if isinstance(stand_in, Picks) else None
        self.run, self.feasible_set, self.instance = run, feasible_set, instance
        self.holds, self._tie_breaking, self._priced = instance.program.holds, tie_breaking, priced
        units = instance.program.held.units.max(initial=1)
        self._allowed = float(np.clip(0.1 * run.options.tolerance / units, 2e-13, 1e-10))
        self._is_convex = all(each.is_monotone for each in solvers)
        #: On a tie a pessimist gets the worse of both sides, so its facets stand this much nearer.
        self.clearance = _CLEARANCE * (instance.program.tie_break is not None)

        def arguments(rows: slice) -> tuple[Any, ...]:
            # Workers that are threads of this process get no copy, and HiGHS must not be shared.
            own = solvers if rows == slice(None) else copy.deepcopy(solvers)
            return own, costs, instance.data[rows], instance.probabilities[rows], instance.risk

        self._ask: Callable[[Callable[[Shard, Any], Any], Any], list[Any]]
        if stand_in is not None:
            self._ask = lambda method, request: [getattr(stand_in, method.__name__)(request)]
        elif remote and run.client is not None:
            self._ask = Cluster(Shard, arguments, len(instance), run.client, run.clock).ask
        else:
            shard = Shard(*arguments(slice(None)))
            self._ask = lambda method, request: [method(shard, request)]
        parts = self._ask(Shard.probabilities, None)
        self.probabilities = np.concatenate(parts)
        self._heats = np.concatenate([np.arange(len(each)) % HEATS for each in parts])
        #: About what one evaluation takes.
        self.effort = len(instance) * sum(each.lane_effort for each in solvers)
        #: The best decision so far, for when the clock stops a descent.
        self.best: Trial | None = None

    def __len__(self) -> int:
        return len(self.instance)

    def evaluate(self, x: np.ndarray) -> Trial:
        return self.evaluate_many(x[None])[0][0]

    def evaluate_many(
        self, points: np.ndarray, direction: np.ndarray | None = None
    ) -> tuple[list[Trial], np.ndarray]:
        """Each point, and how far back and on along ``direction`` its critical regions hold."""
        points = np.clip(points, self.feasible_set.lower, self.feasible_set.upper)
        found = self.costs_at(CostRequest(points, direction))
        return self._trials(points, found), found.ends - self.clearance

    def race(
        self, x: np.ndarray, rival: np.ndarray, random: np.random.Generator
    ) -> tuple[Trial, np.ndarray] | None:
        """Evaluate ever more scenarios, and give up once they show that x does not beat a rival.

        This is racing (Maron and Moore, 1997). The costs given and returned are by bucket.
        """
        points = np.clip(x, self.feasible_set.lower, self.feasible_set.upper)[None]
        weights = tail_weights(self.instance.risk, rival, self.probabilities)
        order, parts = random.permutation(self._heats.max() + 1), list[TrialCosts]()
        cuts = [k for k in (2, 4, 8) if k < len(order) and self.effort > CHEAP]
        for heats, end in zip(np.split(order, cuts), [*cuts, len(order)], strict=True):
            parts.append(self.costs_at(CostRequest(points, heats=heats)))
            costs, is_run = (
                np.sum([each.costs for each in parts], axis=0),
                np.isin(self._heats, order[:end]),
            )
            if parts[-1].infeasibilities[0] or _is_hopeless(costs[0] - rival, weights, is_run):
                return None
        found = parts[-1]._replace(costs=costs, held=np.sum([each.held for each in parts], axis=0))
        return self._trials(points, found)[0], found.costs[0]

    def _trials(self, points: np.ndarray, found: TrialCosts) -> list[Trial]:
        costs, infeasibility, _, held = found
        if self.holds:
            violation = np.array(list(map(self._held_violation, held)))
            which = np.flatnonzero((violation > 0) & (infeasibility == 0))
            for k, others in zip(which, self._others(points[which], held[which]), strict=True):
                if others:
                    known = [Choice(costs[k], held[k]), *others]
                    costs[k], violation[k] = self._with_ties_shared(points[k], known, violation[k])
            infeasibility = np.maximum(infeasibility, violation)
        return list(map(self.trial, points, costs, infeasibility.tolist()))

    def local_model(
        self, x: np.ndarray, detail: Detail = Detail.HESSIAN, directions: np.ndarray | None = None
    ) -> LocalModel:
        self.run.clock.spend(
            (5e-4 + 1e-7 * len(self)) * (2 + len(x if directions is None else directions))
        )
        parts = list(
            zip(*self._ask(Shard.local_model, ModelRequest(x, detail, directions)), strict=True)
        )
        costs, gradients, _, facets, violations, is_feasibility_cut, held = map(
            np.concatenate, parts
        )
        hessian = np.sum(parts[2], axis=0)
        facets[:, 0] -= self.clearance
        for hold in self.holds:
            rows = np.nan_to_num(linearised(hold, held, self.probabilities))
            is_violated, sizes = rows[:, 0] < -self._allowed, np.linalg.norm(rows[:, 1:], axis=1)
            is_facet = ~is_violated & (sizes > 1e-10)
            facets = np.vstack([facets, rows[is_facet] / sizes[is_facet, None]])
            violations = np.vstack([violations, -rows[is_violated]])
        is_feasibility_cut = np.pad(
            is_feasibility_cut, (0, len(violations) - len(is_feasibility_cut))
        )
        return LocalModel(
            costs, gradients, hessian, _distinct(facets), violations, is_feasibility_cut, held
        )

    def gradient(self, model: LocalModel) -> np.ndarray:
        return tail_weights(self.instance.risk, model.costs, self.probabilities) @ model.gradients

    def costs_at(self, request: CostRequest) -> TrialCosts:
        points = request.points
        self.run.clock.spend(3e-4 + 1.5e-7 * len(points) * len(self))
        costs, infeasibilities, ends, held = zip(
            *self._ask(Shard.evaluate_many, request), strict=True
        )
        infeasibility = np.max([*infeasibilities, self.feasible_set.shortfalls(points)], axis=0)
        return TrialCosts(np.hstack(costs), infeasibility, np.min(ends, axis=0), np.hstack(held))

    def _others(self, points: np.ndarray, held: np.ndarray) -> list[list[Choice]]:
        """At each point, the equilibria that suit the held rows that fail there."""
        wants, found = (
            [failing_rows(self.instance, each) for each in held],
            [list[Choice]() for _ in points],
        )
        for rows in dict.fromkeys(rows for each in wants for rows in each):
            if (oracle := self._tie_breaking(rows)) is not None:
                which = [k for k, each in enumerate(wants) if rows in each]
                priced = oracle.costs_at(CostRequest(points[which]))
                for k, costs, table in zip(which, priced.costs, priced.held, strict=True):
                    found[k].append(Choice(costs, table))
        return found

    def _with_ties_shared(
        self, x: np.ndarray, known: list[Choice], violation: float
    ) -> tuple[np.ndarray, float]:
        """The scenarios' costs with their ties split for the holds, and the violation left."""
        assert self._priced is not None
        own, price = known[0].costs, partial(self._priced, x)
        if (split := shares(self.instance, known, price, self._is_convex, self.run.clock)) is None:
            return own, max(-best_margin(self.instance, known), violation / 1000)
        losses = np.array([each.costs - own for each in split[1]])
        return own + (split[0] * losses).sum(axis=0), 0.0

    def _held_violation(self, held: np.ndarray) -> float:
        violation = max(-each.margin(held, self.probabilities) for each in self.holds)
        return violation * (violation > self._allowed)

    def trial(self, x: np.ndarray, costs: np.ndarray, infeasibility: float) -> Trial:
        risk = self.instance.risk
        with np.errstate(invalid="ignore"):
            cost = (
                mixture(risk, costs, self.probabilities)
                if is_averse(risk)
                else costs @ self.probabilities
            )
        trial = Trial(infeasibility, np.inf if np.isnan(cost) else float(cost), x)
        if self.best is None or trial.beats(self.best, 0):
            if not infeasibility and (self.best is None or self.best.infeasibility):
                first = Snapshot(Residuals(trial.cost, 0.0, 0.0), x, self.instance)
                self.run.announce(Record(EXACT, first, 0, 0.0))  # A descent may take long to end.
            self.best = trial
        return trial


def _is_hopeless(losses: np.ndarray, weights: np.ndarray, is_run: np.ndarray) -> bool:
    """Whether the mean loss is positive by a standard error, if the rest are like those run."""
    seen, rest = losses[is_run], weights[~is_run]
    if not len(rest) or not np.isfinite(seen).all():
        return False
    error = seen.std(ddof=1) * np.sqrt(rest @ rest + rest.sum() ** 2 / len(seen))
    return bool(weights[is_run] @ seen + rest.sum() * seen.mean() > 0.99 * error + ROUNDING)


def _distinct(facets: np.ndarray) -> np.ndarray:
    """Of parallel facets the nearest, and these from near to far."""
    facets = facets[np.argsort(facets[:, 0], kind="stable")]
    keys = np.round(facets[:, 1:] @ np.cos(1.7 * np.arange(facets.shape[1] - 1)) * 1e10)
    return facets[np.sort(np.unique(keys, return_index=True)[1])]
