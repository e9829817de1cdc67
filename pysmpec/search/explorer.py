"""Chooses the engine, runs the first local solve, and searches further where that is cheap."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pysmpec.basics.status import Status
from pysmpec.engines.continuation import Candidate, Run
from pysmpec.engines.obstacles import obstacle
from pysmpec.search import patterns, starts
from pysmpec.search.descent import NEAR_MU, WIDE_MU, Descent
from pysmpec.search.ranking import beats, best, distinct, is_same
from pysmpec.symbolic.instance import Instance, Point

# Sizes of the extensive form, in variables, up to which it is worth solving...
_SMALL = 1_000  # ...for a second opinion,
_FALLBACK = 10_000  # ...and where the implicit engine has failed.

_MOST_STARTS = 40
_SCREENING_WORK = 3e8
_SCREENED_REACH, _BLIND_REACH = 100.0, 3.0  # How far to look along an unbounded variable.
# What one part of the search may spend, in the Clock's effort. Blind starts pay off less often.
_BUDGET, _BLIND_BUDGET = 2.0, 0.3


class Explorer:
    """Each local solve adds its candidate to ``run.found``."""

    def __init__(self, run: Run, instance: Instance, searches: bool = True) -> None:
        self._run, self._instance, self._descent = run, instance, Descent(run, instance)
        self._options, self._program = run.options, instance.program
        self._others = run.options.local_solves - 1 if searches and self._program.shared else 0
        self._obstacle = obstacle(instance)

    def explore(self, warm: Point | None) -> Candidate:
        program, options = self._program, self._options
        start = warm or self._instance.at(program.start[: program.shared])
        mu = np.inf if warm is None else NEAR_MU
        # The paper's penalty acts on the recourse variables, which only the extensive form has.
        is_penalised = self._instance.has_recourse and not options.schedule.polish
        if options.engine == "extensive" or (options.engine == "auto" and is_penalised):
            self._extensive(start, mu)
        elif self._obstacle:
            if options.engine == "implicit" or program.data.numel():
                self._run.note(f"The implicit engine cannot work here, as {self._obstacle}.")
            self._extensive(start, mu)
        else:
            self._implicit(start.shared, mu)
            if options.schedule.polish:
                self._second_opinion(start, mu)
        found = self._best()
        if not found.is_feasible and any(c.status == Status.INFEASIBLE for c in self._whole()):
            return found if found.is_runaway else replace(found, status=Status.INFEASIBLE)
        return found

    def _whole(self) -> list[Candidate]:
        return [c for c in self._run.found if len(c.point.local) == len(self._instance)]

    def _best(self) -> Candidate:
        return best(self._whole())

    @contextmanager
    def _budget(self, effort: float, covers_starts: bool = False) -> Iterator[None]:
        """Where the user set ``starts``, every one of them runs, and the rest grows in step."""
        if asked := self._options.starts:
            effort = np.inf if covers_starts else effort * max(asked / 8, 1)
        with self._run.clock.budget(effort):
            yield

    def _implicit(self, shared: np.ndarray, mu: float) -> None:
        descent, found = self._descent, self._run.found
        if not self._others:
            descent.implicit(shared, mu)
            return
        descent.implicit(shared, mu, depth=1)
        if self._instance.has_recourse:
            self._search_recourse()
        else:
            self._search_leader()
        # The ranking on a sample is rough, so the next level chooses again among the best.
        finalists = distinct(found)[:3]
        for depth in range(2, len(descent.levels) + 1):
            ends: list[Candidate] = []
            for each in finalists:
                ends.append(descent.implicit(each.point.shared, NEAR_MU, each.pattern, depth))
                found[:] = [c for c in found if not is_same(c, each)]
                if ends[-1].is_feasible and depth == len(descent.levels) > 2:
                    break  # The whole is dear, and a large sample has ranked them.
            finalists = distinct(ends)

    def _search_leader(self) -> None:
        descent, found = self._descent, self._run.found
        with self._budget(_BUDGET, covers_starts=True):
            most = self._others if self._options.starts else _MOST_STARTS
            for done, x in enumerate(self._screened(most), start=1):
                descent.implicit(x, NEAR_MU, depth=1)
                # Few optima are left to find once most starts end at a known one.
                if done >= max(self._others, 4 * len(distinct(found))):
                    break
        # Each scenario adds its own kinks, so a good optimum often has a better neighbour.
        with self._budget(_BUDGET):
            centres: list[Candidate] = []
            while fresh := [c for c in distinct(found)[:2] if c not in centres]:
                centres.append(fresh[0])
                for x in self._screened(self._others // 2 + 1, fresh[0].point.shared):
                    descent.implicit(x, NEAR_MU, depth=1)

    def _search_recourse(self) -> None:
        descent = self._descent
        with self._budget(_BUDGET / 2, covers_starts=True):
            for x in self._blind():
                descent.implicit(x, 10 * NEAR_MU, depth=1)
        with self._budget(_BUDGET):
            patterns.climb(
                best(self._run.found),
                lambda near, pattern: descent.implicit(near.point.shared, 0, pattern, depth=1),
            )

    def _blind(self) -> np.ndarray:
        return starts.across(self._program, self._others, self._options.seed, _BLIND_REACH)

    def _screened(self, count: int, centre: np.ndarray | None = None) -> np.ndarray:
        """The most promising Sobol points, judged with the followers' answer on a sample."""
        from pysmpec.engines.implicit.answers import merit_function

        descent, program, seed = self._descent, self._program, self._options.seed
        sample = descent.levels[0]
        sample = sample if len(descent.reduction.rows) else sample.sample(256, seed)
        affordable = _SCREENING_WORK / (descent.reduction.work * len(sample))
        number = max(
            int(np.clip(affordable, 16, min(128 * program.shared, 512))),
            self._options.starts or 0,
            4,
        )
        if centre is None:
            points = starts.across(program, number, seed, _SCREENED_REACH)
        else:
            points = starts.around(program, number // 4, seed, centre)
        merit = merit_function(self._run, descent.reduction, sample, NEAR_MU)
        return starts.promising(starts.projected(program, points), merit, count)

    def _second_opinion(self, start: Point, mu: float) -> None:
        descent, holder, size = self._descent, self._best(), self._instance.size
        if holder.status != Status.CONVERGED and not holder.is_runaway:
            if size > _FALLBACK:
                self._mend_start(holder)
                return
            if holder.is_feasible:
                self._both_methods(holder.point, NEAR_MU)
            self._extensive(start, mu)
            self._run.note("The implicit engine did not converge, so the extensive one ran.")
        elif self._others and size <= _SMALL and self._options.engine == "auto":
            with self._budget(_BUDGET / 2):
                self._both_methods(start, mu)
            if not (self._instance.has_recourse or descent.has_one_equilibrium):
                # A relaxation feels the other equilibria, which the followers' own answer hides.
                with self._budget(_BUDGET):
                    for each in distinct(self._whole())[: 3 if holder.ties else 1]:
                        descent.extensive(each.point, "relaxation")
                    wide = descent.extensive(self._best().point, "relaxation", WIDE_MU)
                    if not holder.ties:
                        self._climb(wide, _BLIND_BUDGET)
            if beats(self._best(), holder):
                self._run.note("The extensive engine found a better point than the implicit one.")

    def _mend_start(self, holder: Candidate) -> None:
        """Where some scenarios have no equilibrium, their own extensive form may find a start."""
        lacking = np.flatnonzero(np.isnan(holder.point.local).any(axis=1))
        if not len(lacking):
            return
        room = max(_SMALL // self._program.local // 2, 1)
        few = [each[:: -(-len(each) // room)] for each in (lacking, np.arange(len(self._instance)))]
        which = np.unique(np.concatenate(few))
        part, count = self._instance.subset(which, np.ones(len(which))), len(self._run.found)
        end = Descent(self._run, part).extensive(part.at(holder.point.shared), "relaxation")
        del self._run.found[count:]
        if end.is_feasible:
            self._descent.implicit(end.point.shared, NEAR_MU)
        elif end.status == Status.INFEASIBLE:
            self._run.found.append(replace(holder, status=Status.INFEASIBLE))

    def _both_methods(self, start: Point, mu: float) -> None:
        first = self._descent.extensive(start, "smoothing", mu)
        wants_both = self._others and self._instance.size <= _FALLBACK
        is_open = first.status != Status.CONVERGED or wants_both
        if is_open and self._options.schedule.polish and len(self._program.first):
            self._descent.extensive(start, "relaxation", mu)

    def _extensive(self, start: Point, mu: float) -> None:
        descent, instance, clock = self._descent, self._instance, self._run.clock
        before = clock.effort
        self._both_methods(start, mu)
        is_screened = not (self._obstacle or instance.has_recourse)
        is_solved = self._best().status == Status.CONVERGED
        budget = _BLIND_BUDGET if is_solved and not instance.data.size else _BUDGET
        # Where the first two solves have cost more than the budget, it would buy too little.
        if not self._others or (clock.effort - before > 2 * budget and not self._options.starts):
            return
        method = "relaxation" if self._options.schedule.polish else "smoothing"
        with self._budget(budget, covers_starts=True):
            descent.extensive(start, method, WIDE_MU)
            for point in self._answered() if is_screened else map(instance.at, self._blind()):
                descent.extensive(point, method, NEAR_MU if is_screened else 100 * NEAR_MU)
        self._climb(self._best(), budget)

    def _climb(self, start: Candidate, budget: float) -> None:
        with self._budget(budget):
            patterns.climb(
                start, lambda near, each: self._descent.extensive(near.point, near.method, 0, each)
            )

    def _answered(self) -> Iterator[Point]:
        """Screened starts, each with the followers' answer to it."""
        from pysmpec.engines.implicit.answers import followers_at

        for x in self._screened(self._others):
            yield Point(
                x, followers_at(self._run, self._descent.reduction, self._instance, x, NEAR_MU)
            )
