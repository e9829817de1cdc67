"""Smoothing implicit programming with penalization, or SIPP (Lin, Chen and Fukushima, 2007).

Ipopt moves the decision, and the kernel solves the followers and gives the derivatives, by the
adjoint method. A multistart on growing samples surrounds these local solves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysmpec.core.holds import Chance
from pysmpec.core.notes import Code, note
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.newton.pools import merit_function
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.nlp.continuation import NEAR_MU, Continuation, stages_from
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance
from pysmpec.program.reformulations.scaling import FAR
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Evaluation, Run
from pysmpec.search import multistart, patterns
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import BUDGET, Ability, Search, Start, extremes, levels
from pysmpec.search.ranking import best, distinct, is_near
from pysmpec.search.smoothing.local_solve import ImplicitSolve
from pysmpec.search.smoothing.recourse import HereAndNow

_SAMPLE_WORK, _SCREENING_WORK = 2e6, 3e8
_SMALLEST_SAMPLE, _LARGEST_SAMPLE, _GROWTH = 32, 1024, 32
_SCREENING_SAMPLE = 256
_MOST_STARTS, _MOST_CENTRES = 40, 10
_ROUGH_MU, _KEEPING_MU = 1e-2, 1e-6  # At the second, a chance keeps to the scenarios that meet it.


class Smoothing(Search):
    method, takes = "smoothing", Ability.TAILS | Ability.LAZY | Ability.PROPOSALS

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        is_monotone = all(each.is_monotone or each.is_definite for each in oracle.structure.blocks)
        self._is_unique = all(each.is_plain for each in oracle.structure.blocks)
        self._reduction = oracle.structure.reduction = Reduction(
            self._instance, run.clock, is_monotone, is_unique=self._is_unique
        )
        self._has_chance = any(isinstance(h.how, Chance) for h in self._instance.program.holds)
        self._ends: list[Evaluation] = []

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        return structure.smoothing_obstacle

    def solve(self, start: Start) -> None:
        mu, point = NEAR_MU if start.is_near else np.inf, start.point
        # A point that beats the ends so far is on a ripple of a quantile, which smoothing leaves.
        if is_kept := start.has_followers and self._has_chance and bool(self._ends):
            mu = _KEEPING_MU
        stays = is_kept or (start.has_followers and not self._is_unique)
        per_scenario = np.asarray(point.per_scenario) if stays else None
        through = self._levels[-1:] if stays else self._levels
        self._descend(point.first_stage, mu, through, per_scenario=per_scenario)

    def search(self, start: Start, others: int) -> None:
        """Search on the first sample. Its ranking is rough, so each level chooses again."""
        if not len(start.point.first_stage):
            return self.solve(start)
        first = start.point.first_stage, NEAR_MU if start.is_near else np.inf
        run, before = self._run, self._run.clock.effort
        self._descend(*first, self._levels[:1])
        # The budget would see no second local solve to its end.
        if (
            self._reduction.is_large
            and run.clock.effort - before > BUDGET
            and not run.options.starts
        ):
            self._incumbent.notes += note(Code.NO_SEARCH)
        else:
            (self._among_branches if self._instance.has_recourse else self._among_decisions)(others)
        finalists = distinct(self._ends)[:3]
        for depth in range(2, len(self._levels) + 1):
            if len(finalists) == 1 and depth < len(self._levels):
                continue  # There is nothing to rank.
            ends: list[Evaluation] = []
            for each in finalists:
                if _is_far(each.point.first_stage):
                    ends.append(self._descend(*first, self._levels[depth - 1 : depth]))
                else:
                    near = each.point.first_stage, NEAR_MU
                    ends.append(self._descend(*near, self._levels[:depth], each.pattern))
                self._incumbent.supersede(each)
                if ends[-1].is_feasible and depth == len(self._levels) > 2:
                    break  # The whole is dear, and a large sample has ranked them.
            finalists = distinct(ends)

    def screened(self, count: int, centre: np.ndarray | None = None) -> np.ndarray:
        """The most promising Sobol points, evaluated with the followers' answer on a sample."""
        options, program, sample = self._run.options, self._instance.program, self._levels[0]
        size = _SCREENING_SAMPLE if sample is self._instance else _SCREENING_SAMPLE // 2
        sample = sample if len(self._reduction.rows) else sample.sample(size, options.seed)
        affordable = _SCREENING_WORK / (self._reduction.work * len(sample))
        affordable *= not self._reduction.is_large  # Each point is nearly a cold start for it.
        number = max(
            int(np.clip(affordable, 16, min(128 * program.first_stage, 512))), options.starts or 0
        )
        if centre is None:
            points = multistart.across(program, number, options.seed)
        else:
            points = multistart.around(program, number // 4, options.seed, centre)
        merit = merit_function(self._run, self._reduction, sample, NEAR_MU)
        points = np.array(list(map(self._feasible_set.projected, points)))
        return multistart.promising(points, np.array(list(map(merit, points))), count)

    @cached_property
    def _feasible_set(self) -> LeaderFeasibleSet:
        return LeaderFeasibleSet(self._instance.program, self._run.options.tolerance)

    @cached_property
    def _levels(self) -> list[Instance]:
        instance, program, options = self._instance, self._instance.program, self._run.options
        size = int(np.clip(_SAMPLE_WORK / self._reduction.work, _SMALLEST_SAMPLE, _LARGEST_SAMPLE))
        if not options.schedule.polish or 4 * size > len(instance):
            return [instance]
        tables = [instance.data]
        if instance.has_recourse:
            first_stage = program.inside(program.start, 0.1)[: program.first_stage]
            hinges = tabulator(program, program.hinges)
            tables.insert(
                0, hinges(instance.at(first_stage).per_scenario, first_stage, instance.data)
            )
        rare = extremes(*tables) if len(self._reduction.rows) else None
        return levels(instance, size, _GROWTH, options.seed, rare)

    def _descend(
        self,
        first_stage: np.ndarray,
        mu: float,
        through: Sequence[Instance],
        pattern: np.ndarray | None = None,
        per_scenario: np.ndarray | None = None,
    ) -> Evaluation:
        """Go through the stages from ``mu`` down on the first level, and the last on the others."""
        (level, *later), run = through, self._run
        stages = [Stage.at(mu)] if mu == _KEEPING_MU else stages_from(run.options.schedule, mu)
        arguments = run, self._reduction, level, first_stage, mu < np.inf, level is self._instance
        solve = (
            HereAndNow(*arguments, pattern=pattern)
            if level.has_recourse
            else ImplicitSolve(*arguments, per_scenario)
        )
        continuation = Continuation(run, solve)
        continuation.follow(stages[:1])
        # The next level will move a sample's optimum further than the finer stages would.
        is_sample = not later and level is not self._instance and mu <= NEAR_MU
        if is_sample and (known := self._known(solve.first_stage[: len(first_stage)], level)):
            return known
        if not continuation.is_lost:
            continuation.follow(stages[1:])
        for depth, level in enumerate(later):
            if _is_far(solve.first_stage[: len(first_stage)]) and not _is_far(first_stage):
                return self._descend(first_stage, mu, later[depth:], pattern)
            solve.widen(level, level is self._instance)
            # A quantile is rough at a fine mu, so a larger sample's best needs a smooth look again.
            is_rough = len(first_stage) > 1 and self._has_chance
            continuation.follow(
                stages_from(run.options.schedule, _ROUGH_MU) if is_rough else stages[-1:]
            )
        known = self._known(solve.first_stage[: len(first_stage)], level)
        if known and per_scenario is None:
            return known
        end = continuation.complete()
        is_answered = self._is_unique and end.is_feasible and not level.has_second_stage
        self._ends.append(replace(end, is_answered=is_answered))
        return self._incumbent.offer(self._ends[-1])

    def _known(self, first_stage: np.ndarray, level: Instance) -> Evaluation | None:
        """An earlier end on this level, at about this decision."""
        for end in () if level.has_recourse else self._ends:
            is_alike = end.status == Status.CONVERGED and len(end.point.per_scenario) == len(level)
            if is_alike and is_near(end, first_stage):
                return end
        return None

    def _among_decisions(self, others: int) -> None:
        run, first = self._run, self._levels[:1]
        with run.budget(BUDGET, covers_starts=True):
            for done, x in enumerate(self.screened(others if run.options.starts else _MOST_STARTS)):
                self._descend(x, NEAR_MU, first)
                # Few optima are left to find once most starts end at a known one.
                if self._ends[-1].is_diverging or done + 1 >= max(
                    others, 4 * len(distinct(self._ends))
                ):
                    break
        if self._reduction.is_large:  # Its kinks are slight, and its local solves are dear.
            return
        # Each scenario adds its own kinks, so a good optimum often has a better neighbour.
        with run.budget(BUDGET):
            centres: list[Evaluation] = []
            for _ in range(_MOST_CENTRES):
                if not (fresh := [c for c in distinct(self._ends)[:2] if c not in centres]):
                    break
                centres.append(fresh[0])
                for x in self.screened(others // 2 + 1, fresh[0].point.first_stage):
                    self._descend(x, NEAR_MU, first)

    def _among_branches(self, others: int) -> None:
        run, first = self._run, self._levels[:1]
        with run.budget(BUDGET / 2, covers_starts=True):
            for point in multistart.blind(self._instance, others, run.options.seed):
                self._descend(point.first_stage, 10 * NEAR_MU, first)
        with run.budget(BUDGET):
            patterns.search_branches(
                best(self._ends),
                lambda near, each: self._descend(near.point.first_stage, 0, first, each),
            )


def _is_far(first_stage: np.ndarray) -> bool:
    """A sample may lack the rare scenarios that hold a decision back. Its end is then no start."""
    return bool(abs(first_stage).max(initial=0) > FAR)
