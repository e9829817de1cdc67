"""Meets chances and CVaRs where the search knows only means.

A chance is enforced in a *kept* set of scenarios, as plain rows, so each answer lies on an exact
quantile. The set is then chosen again at that answer, until no other one tried does better.
"""

from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.holds import ROUNDING, Chance, Hold
from pysmpec.core.notes import Code, note
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.means import as_means, enforced
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.protocol import Answer, Solve
from pysmpec.search.ranking import beats

_MOST_LISTED, _MOST_ROUNDS, _BUDGET = 24, 12, 30.0


def with_means(
    run: Run, instance: Instance, warm: Point | None, searches: bool, solve: Solve
) -> Answer:
    if any(isinstance(each.how, Chance) for each in instance.program.holds):
        return _Chances(run, instance, solve).solve(warm, searches)
    inner, forth, back = as_means(instance)
    is_known = warm is not None and np.isfinite(np.asarray(warm.per_scenario)).all()
    answer = solve(
        inner, warm and forth(warm if is_known else instance.at(warm.first_stage)), searches
    )
    found = _checked(run, instance, answer.best, back(answer.best.point))
    return Answer(instance, found, [found] * (found.status == Status.CONVERGED), answer.runs_to)


def _checked(run: Run, instance: Instance, found: Evaluation, point: Point) -> Evaluation:
    measure = ResidualCheck(instance.program).measure(instance, point)
    is_feasible = measure.is_feasible(run.options.tolerance)
    found = replace(found, point=point, measure=measure, is_feasible=is_feasible)
    return found.unfinished() if found.status == Status.CONVERGED and not is_feasible else found


class _Chances:
    def __init__(self, run: Run, instance: Instance, solve: Solve) -> None:
        self._run, self._instance, self._solve = run, instance, solve
        self._chances = [each for each in instance.program.holds if isinstance(each.how, Chance)]
        self._checker, self._tried = ResidualCheck(instance.program), dict[bytes, Evaluation]()
        self._best: Evaluation | None = None
        self._shape = len(instance), len(self._chances)
        inner = enforced(instance, np.zeros(self._shape))
        structure = Structure(replace(inner, program=replace(inner.program, holds=())))
        self._oracle = Oracle(run, structure)

    def solve(self, warm: Point | None, searches: bool) -> Answer:
        try:
            is_proven = self._search(warm, searches)
            assert self._best is not None
            notes = note(Code.CHANCE_SEARCHED, when=self._best.is_feasible and not is_proven)
            found = replace(self._best, is_proven=is_proven, notes=self._best.notes + notes)
        except Stop as stop:
            if self._best is None:  # It came while the first solve was being set up.
                raise
            found = replace(self._best, status=stop.status, is_proven=False)
        return Answer(self._instance, found, [found] * (found.status == Status.CONVERGED))

    def _search(self, warm: Point | None, searches: bool) -> bool:
        """Return whether the best is proven."""
        if warm is not None and np.isfinite(np.asarray(warm.per_scenario)).all():
            self._with(self._kept(self._checker.held(self._instance, warm)), warm)
        before = self._run.clock.effort
        free = self._with(np.zeros(self._shape), warm, searches)
        is_cheap = self._run.clock.effort - before < _BUDGET / 100
        is_met = free.is_feasible and free.status != Status.ITERATION_LIMIT
        if is_met or (free.status == Status.INFEASIBLE and free.is_proven):
            return free.is_proven and free is self._best
        if searches and (listed := self._listed()):
            ends = [self._with(each, None, is_cheap) for each in listed]
            return all(each.is_proven for each in ends)
        end = self._run.clock.effort + _BUDGET
        self._settle(free.point, searches)
        if searches and self._instance.program.first_stage > 1:
            self._settle(self._with(np.ones(self._shape), None).point, False)
        # A kept set pins the decision in a corner. A smaller one lets it move sideways.
        easing = 0.25 * (self._instance.program.first_stage > 1)
        while easing > self._instance.probabilities.min() / 2 and self._run.clock.effort < end:
            held = self._best
            assert held is not None
            self._settle(
                self._with(self._kept(self._ranks(held.point), easing), held.point).point, False
            )
            easing /= 1 + (self._best is held)
        return False

    def _settle(self, point: Point, searches: bool) -> None:
        for _ in range(_MOST_ROUNDS):
            if (kept := self._kept(self._ranks(point))).tobytes() in self._tried:
                return
            point, searches = self._with(kept, None if searches else point, searches).point, False

    def _with(self, kept: np.ndarray, warm: Point | None, searches: bool = False) -> Evaluation:
        if (key := kept.tobytes()) in self._tried:
            return self._tried[key]
        self._run.clock.spend(0.1)
        found = self._solve(enforced(self._instance, kept), warm, searches).best
        checked = _checked(self._run, self._instance, found, found.point)
        levels = np.array(list(map(_level, self._chances))) - ROUNDING
        if checked.is_diverging and np.any(self._instance.probabilities @ kept < levels):
            checked = replace(checked, is_proven=False).unfinished()  # The chance may bar its ray.
        if self._best is None or beats(checked, self._best):
            self._best = checked
        if found.status in STOPS:
            raise Stop(found.status)
        self._tried[key] = checked
        return checked

    def _ranks(self, point: Point) -> np.ndarray:
        """In place of the held rows: how little it costs to enforce them, or else their slacks."""
        instance, x, tolerance = self._instance, point.first_stage, self._run.options.tolerance

        def answer(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = self._oracle.evaluate(x, None, enforced(instance, kept)).point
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
        kept, probabilities = np.zeros(self._shape), self._instance.probabilities
        for k, hold in enumerate(self._chances):
            level = _level(hold) - easing * min(_level(hold), 4 * (1 - _level(hold)))
            kept[hold._replace(how=Chance(level)).kept(hold.slacks(table), probabilities), k] = 1
        return kept

    def _listed(self) -> list[np.ndarray]:
        """Every kept set that has no scenario to spare, if there is one chance and they are few."""
        weights, found = self._instance.probabilities, list[np.ndarray]()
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


def _level(hold: Hold) -> float:
    assert isinstance(hold.how, Chance)
    return hold.how.level
