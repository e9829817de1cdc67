"""Meets chances and CVaRs where the search knows only means.

A chance is enforced in a *kept* set of scenarios, as plain rows, so each answer lies on an exact
quantile. The set is then chosen again at that answer, until no other one tried does better.
"""

from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.holds import ROUNDING, Chance, Hold
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.means import as_means, enforced
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.incumbent import diverged
from pysmpec.search.protocol import Answer, Decomposition, Solve

_MOST_LISTED, _MOST_ROUNDS, _BUDGET = 24, 12, 30.0


class AsMeans(Decomposition):
    method = "one solve, with each held CVaR rewritten as a mean"

    def answer(self, warm: Point | None, searches: bool) -> Answer:
        inner, forth, back = as_means(self.instance)
        if warm is not None:
            warm = forth(warm if _is_complete(warm) else self.instance.at(warm.first_stage))
        answer = self._solve(inner, warm, searches)
        self._far_cost = answer.far_cost
        return self._answer(_checked(self.run, self.instance, answer.best, back(answer.best.point)))


class ByKeptSets(Decomposition):
    method = "a solve for each set of scenarios that is tried for a held chance"

    def __init__(self, run: Run, oracle: Oracle, engine: str, solve: Solve) -> None:
        super().__init__(run, oracle, engine, solve)
        instance = self.instance
        self._chances = [each for each in instance.program.holds if isinstance(each.how, Chance)]
        self._checker, self._tried = ResidualCheck(instance.program), dict[bytes, Evaluation]()
        self._shape = len(instance), len(self._chances)
        inner = enforced(instance, np.zeros(self._shape))
        self._apart = Oracle(
            run, Structure(replace(inner, program=replace(inner.program, holds=())))
        )

    def answer(self, warm: Point | None, searches: bool) -> Answer:
        try:
            return self._answer(self.incumbent.verdict_on_chances(self._search(warm, searches)))
        except Stop as stop:
            if self.incumbent.best is None:  # It came while the first solve was being set up.
                raise
            return self._answer(self.incumbent.verdict(stop.status))

    def _search(self, warm: Point | None, searches: bool) -> bool:
        """Return whether the best is proven."""
        if warm is not None and _is_complete(warm):
            self._with(self._kept(self._checker.held(self.instance, warm)), warm)
        before = self.run.clock.effort
        free = self._with(np.zeros(self._shape), warm, searches)
        is_cheap = self.run.clock.effort - before < _BUDGET / 100
        is_met = free.is_feasible and free.status != Status.ITERATION_LIMIT
        if is_met or (free.status == Status.INFEASIBLE and free.is_proven):
            return free.is_proven and free is self.incumbent.best
        if searches and (listed := self._listed()):
            ends = [self._with(each, None, is_cheap) for each in listed]
            return all(each.is_proven for each in ends)
        end = self.run.clock.effort + _BUDGET
        self._alternate(free.point, searches)
        if searches and self.instance.program.first_stage > 1:
            self._alternate(self._with(np.ones(self._shape), None).point, False)
        # A kept set pins the decision in a corner. A smaller one lets it move sideways.
        easing = 0.25 * (self.instance.program.first_stage > 1)
        while easing > self.instance.probabilities.min() / 2 and self.run.clock.effort < end:
            old = self.incumbent.leading
            eased = self._with(self._kept(self._ranks(old.point), easing), old.point)
            self._alternate(eased.point, False)
            easing /= 1 + (self.incumbent.best is old)
        return False

    def _alternate(self, point: Point, searches: bool) -> None:
        """Between the best kept set for the decision, and the best decision for that set."""
        for _ in range(_MOST_ROUNDS):
            if (kept := self._kept(self._ranks(point))).tobytes() in self._tried:
                return
            point, searches = self._with(kept, None if searches else point, searches).point, False

    def _with(self, kept: np.ndarray, warm: Point | None, searches: bool = False) -> Evaluation:
        if (key := kept.tobytes()) in self._tried:
            return self._tried[key]
        self.run.clock.spend(0.1)
        found = self._solve(enforced(self.instance, kept), warm, searches).best
        checked = _checked(self.run, self.instance, found, found.point)
        levels = np.array(list(map(_level, self._chances))) - ROUNDING
        if checked.is_diverging and np.any(self.instance.probabilities @ kept < levels):
            checked = diverged(checked).unfinished()  # The chance may bar its ray.
        self.incumbent.offer_subproblem(checked)
        if found.status in STOPS:
            raise Stop(found.status)
        self._tried[key] = checked
        return checked

    def _ranks(self, point: Point) -> np.ndarray:
        """In place of the held rows: how little it costs to enforce them, or else their slacks."""
        instance, x, tolerance = self.instance, point.first_stage, self.run.options.tolerance

        def answer(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = self._apart.evaluate(x, None, enforced(instance, kept)).point
            return self._checker.held(instance, found), self._checker.table(instance, found)

        ranks, plain = answer(np.zeros(self._shape))
        for hold, switches in zip(self._chances, np.eye(len(self._chances)), strict=True):
            held, forced = answer(np.tile(switches, (len(instance), 1)))
            slacks, price = hold.slacks(ranks), np.maximum(forced[:, 0] - plain[:, 0], 0)
            is_possible = (hold.slacks(held) >= -tolerance) & (forced[:, 2] <= tolerance)
            keys = -np.where(is_possible, price.round(9), np.inf)
            order = np.lexsort([np.where(is_possible, slacks, hold.slacks(held)), keys])
            ranks[:, hold.rows] = np.argsort(order)[:, None]
        return ranks

    def _kept(self, table: np.ndarray, easing: float = 0.0) -> np.ndarray:
        kept, probabilities = np.zeros(self._shape), self.instance.probabilities
        for k, hold in enumerate(self._chances):
            level = _level(hold) - easing * min(_level(hold), 4 * (1 - _level(hold)))
            kept[hold._replace(how=Chance(level)).kept(hold.slacks(table), probabilities), k] = 1
        return kept

    def _listed(self) -> list[np.ndarray]:
        """Every kept set that has no scenario to spare, if there is one chance and they are few."""
        weights, found = self.instance.probabilities, list[np.ndarray]()
        room, places = 1 - _level(self._chances[0]) + ROUNDING, range(len(weights))
        if len(self._chances) > 1 or len(weights) > _MOST_LISTED:
            return []
        subsets = (list(s) for size in places for s in combinations(places, size))
        for dropped in islice(subsets, 4096):
            left = room - weights[dropped].sum()
            if 0 <= left < np.delete(weights, dropped).min():
                found.append(1.0 - np.isin(places, dropped)[:, None])
            if len(dropped) * weights.min() > room:
                return found * (len(found) <= _MOST_LISTED)
        return found * (len(found) <= _MOST_LISTED and len(weights) <= 12)


def _checked(run: Run, instance: Instance, found: Evaluation, point: Point) -> Evaluation:
    measure = ResidualCheck(instance.program).measure(instance, point)
    is_feasible = measure.is_feasible(run.options.tolerance)
    found = replace(found, point=point, measure=measure, is_feasible=is_feasible)
    return found.unfinished() if found.status == Status.CONVERGED and not is_feasible else found


def _is_complete(point: Point) -> bool:
    return bool(np.isfinite(np.asarray(point.per_scenario)).all())


def _level(hold: Hold) -> float:
    assert isinstance(hold.how, Chance)
    return hold.how.level
