"""One local solve from a given start, by either engine."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pysmpec.basics.schedule import Stage, stages_of
from pysmpec.basics.status import Status
from pysmpec.program import uniqueness
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import tabulator
from pysmpec.search.limits import LARGE, SMALL
from pysmpec.search.ranking import best, is_near
from pysmpec.smoothing.continuation import Candidate, Run, Ties, complete, follow
from pysmpec.smoothing.extensive.engine import Extensive
from pysmpec.smoothing.extensive.lifted import Lifted

if TYPE_CHECKING:
    from pysmpec.sweep.reduction import Reduction

#: A larger mu would forget a good start.
NEAR_MU = 1e-3
#: A relaxation this wide all but drops the pairs, and so can reach any equilibrium.
WIDE_MU = 3.0
_SAMPLE_WORK = 2e6
_SMALLEST_SAMPLE, _LARGEST_SAMPLE = 32, 1024
_GROWTH = 32
_MOST_EXTREMES = 64
_SETTLED_AT_ONCE = 3 * SMALL  # Up to this size, every tie goes to the extensive form.


class Descent:
    """Local solves of one instance. What an engine needs is built once, on first use."""

    def __init__(self, run: Run, instance: Instance) -> None:
        self.run, self.instance = run, instance
        self._lifted: dict[int, Lifted] = {}

    @cached_property
    def reduction(self) -> Reduction:
        # Imported here, so that Numba is loaded only where the kernel runs.
        from pysmpec.sweep.reduction import Reduction

        return Reduction(self.instance, self.run.clock)

    @cached_property
    def levels(self) -> list[Instance]:
        """Growing samples, on which the early work is cheap, and last the whole instance."""
        size = int(np.clip(_SAMPLE_WORK / self.reduction.work, _SMALLEST_SAMPLE, _LARGEST_SAMPLE))
        samples: list[Instance] = []
        while self.run.options.schedule.polish and 4 * size <= len(self.instance):
            samples.append(self.instance.sample(size, self.run.options.seed, self._extremes))
            size *= _GROWTH
        return [*samples, self.instance]

    @cached_property
    def _extremes(self) -> np.ndarray | None:
        """Scenarios that may well bind a row, however rare they are, and so belong in a sample."""
        instance, program = self.instance, self.instance.program
        if not len(self.reduction.rows):
            return None
        table = instance.data
        if instance.has_recourse:
            shared = program.inside(program.start, 0.1)[: program.shared]
            table = tabulator(program, program.hinges)(instance.at(shared).local, shared, table)
        columns = [*table.T, *instance.data.T] if instance.has_recourse else table.T
        ends = [end for column in columns for end in (column.argmin(), column.argmax())]
        return np.array(
            list(dict.fromkeys(ends))[: min(_MOST_EXTREMES, len(instance) // 4)], dtype=int
        )

    @cached_property
    def equilibria(self) -> uniqueness.Verdict:
        """What is known of the followers of a wait-and-see problem."""
        return uniqueness.judge(self.instance)

    def whole(self) -> list[Candidate]:
        """The ends so far that cover every scenario."""
        return [c for c in self.run.found if len(c.point.local) == len(self.instance)]

    def best(self) -> Candidate:
        return best(self.whole())

    def stages(self, largest: float = np.inf) -> list[Stage]:
        """The schedule from ``largest`` down, or at least its last stage."""
        schedule = self.run.options.schedule
        stages = stages_of(schedule)
        if largest == WIDE_MU:
            stages = [Stage.at(mu) for mu in (WIDE_MU, 0.5) if mu > stages[0].mu] + stages
        return [s for s in stages if s.mu <= largest or not schedule.polish] or stages[-1:]

    def implicit(
        self,
        shared: np.ndarray,
        mu: float = np.inf,
        pattern: np.ndarray | None = None,
        depth: int | None = None,
    ) -> Candidate:
        """Go through the stages from ``mu`` down, and through the first ``depth`` levels."""
        from pysmpec.smoothing.implicit.engine import Implicit
        from pysmpec.smoothing.implicit.recourse import HereAndNow

        (level, *later), stages, run = self.levels[:depth], self.stages(mu), self.run
        arguments = run, self.reduction, level, shared, mu < np.inf, level is self.instance
        engine = HereAndNow(*arguments, pattern) if level.has_recourse else Implicit(*arguments)
        follow(run, engine, stages)
        for level in later:
            engine.widen(level, level is self.instance)
            follow(run, engine, stages[-1:])
        for known in run.found if not level.has_recourse else ():
            is_alike = known.status == Status.CONVERGED and len(known.point.local) == len(level)
            if is_alike and is_near(known, engine.shared[: len(shared)]):
                return known
        engine.stops_at_ties = level.size <= _SETTLED_AT_ONCE
        candidate = complete(run, engine, [])
        if candidate.ties and run.options.schedule.polish:
            run.found.pop()
            candidate = self._without_ties(candidate, level)
            run.found.append(candidate)
        return candidate

    def _without_ties(self, tied: Candidate, level: Instance) -> Candidate:
        """Indifferent followers do what the leader likes, which only the extensive form finds."""
        from pysmpec.smoothing.implicit.answers import ties_at

        run = self.run
        if level.size > _SETTLED_AT_ONCE and tied.ties == Ties.AT_POINT:
            # The leader has the better side of a tie already, unless scenarios disagree on it.
            which = ties_at(run, self.reduction, level, *tied.point)
            if level is not self.instance or which.sum() <= level.program.shared + 1e-4 * len(
                level
            ):
                return tied
        # A smoothed follower splits a tie evenly, so the point may not be a local optimum.
        ends = [replace(tied, status=Status.FAILED) if tied.status == Status.CONVERGED else tied]
        if level.size > LARGE:
            run.note(
                "The followers are indifferent between answers that matter to the leader, and "
                'there are too many scenarios to settle that by default. Use engine="extensive", '
                "fewer scenarios, or a small quadratic cost that makes their answer unique."
            )
            return ends[0]
        run.found.append(ends[0])  # In case the clock stops what follows.
        count = len(run.found) - 1
        for method, mu in (("smoothing", 0.0), ("relaxation", NEAR_MU), ("smoothing", NEAR_MU)):
            if mu or tied.ties == Ties.AT_POINT:
                end = self.extensive(tied.point, method, mu, level=level)
                history = tied.history + end.history
                ends.append(replace(end, engine="implicit", ties=tied.ties, history=history))
                if end.status == Status.CONVERGED:
                    break
        del run.found[count:]
        return best(ends)

    def extensive(
        self,
        start: Point,
        method: str,
        mu: float = np.inf,
        pattern: np.ndarray | None = None,
        level: Instance | None = None,
    ) -> Candidate:
        """Go through the stages from ``mu`` down. At zero, solve a branch: this, or the nearest."""
        level = self.instance if level is None else level
        if len(level) not in self._lifted:
            self._lifted[len(level)] = Lifted(
                level, self.run.options.schedule.sigma, self.run.clock
            )
        engine = Extensive(self.run, self._lifted[len(level)], start, method, pattern, mu < WIDE_MU)
        return complete(self.run, engine, self.stages(mu) if mu else [])
