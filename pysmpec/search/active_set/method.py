"""The search for blocks that shared bases solve: active-set descent from many starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from operator import is_
from typing import NamedTuple

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.notes import Notes
from pysmpec.core.risk import is_averse
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial, rank
from pysmpec.equilibria.parametric.picks import Picks
from pysmpec.equilibria.parametric.segment_mip import SegmentMip, layout_of
from pysmpec.equilibria.parametric.segments import coarsened, expected
from pysmpec.equilibria.parametric.shard import Costs
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.residuals import Residuals
from pysmpec.program.run import EXACT, Evaluation, Record, Run, Snapshot, Unfinished, record_of
from pysmpec.search import multistart
from pysmpec.search.active_set.descent import Descent
from pysmpec.search.active_set.pessimism import off_the_ties
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.l_shaped import by_regions
from pysmpec.search.protocol import BUDGET, Ability, Search, Start, extremes, levels

_SAMPLES, _DEAR_SAMPLES = (128, 16), (16, 8)  # The first one's size, and how they grow.
_MOST_STARTS, _FINALISTS = 64, 4
_MOST_TRACED = 20_000  # Scenarios whose segments are listed.
_MOST_REFINEMENTS = 12


class End(NamedTuple):
    trial: Trial
    status: Status
    is_proven: bool = False


class ActiveSet(Search):
    method = "active-set descent"
    needs = Feature.REGIONS | Feature.BASES
    takes = Ability.TAILS | Ability.PESSIMISM | Ability.LAZY

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        structure = self._structure = oracle.structure
        instance = structure.instance
        solvers = oracle.later.region_solvers + oracle.later.row_solvers
        self._feasible_set = LeaderFeasibleSet(instance.program, run.options.tolerance)
        rare = extremes(instance.data) if any(each.form.has_limits for each in solvers) else None
        sizes = _SAMPLES if Feature.BASES in oracle.provides else _DEAR_SAMPLES
        self._samples = levels(instance, *sizes, run.options.seed, rare)
        costs = Costs(oracle.later.structure.program, solvers)
        self._arguments = run, solvers, costs, self._feasible_set
        self._oracles: dict[int, ParametricOracle] = {}
        self._tie_breaking = cache(self._oracle_for)
        self._is_convex = by_regions.is_convex(structure)
        self._trail: dict[int, tuple[Trial, int, float]] = {}

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if structure.is_coupled:
            return "a held constraint bears on a second stage"
        return None if structure.is_piecewise else "its cost is not piecewise quadratic"

    def solve(self, start: Start) -> None:
        with self._reporting():
            # A start that is near the optimum of the whole would be lost on a sample.
            first = len(self._samples) - 1 if start.is_near else 0
            self._finish([self._descend(first, start.point.first_stage)], first, explores=False)

    def search(self, start: Start, others: int) -> None:
        if self._is_convex or not len(start.point.first_stage):
            return self.solve(start)
        with self._reporting():
            ends = [self._descend(0, start.point.first_stage)]
            if ends[0].is_proven or self._by_segments():
                return self._finish(ends, 0, explores=False) if ends[0].is_proven else None
            self._among_starts(ends, others)
            self._finish(ends, 0, explores=True)
        if start.is_near and len(self._samples) > 1 and not self._incumbent.is_converged:
            self.solve(start)

    def _descent(self, level: int) -> Descent:
        return Descent(self._oracle_at(level), self._run.options.seed)

    def _oracle_at(self, level: int) -> ParametricOracle:
        if level not in self._oracles:
            sample = self._samples[level]
            is_whole, tie_breaking = sample is self._instance, partial(self._tie_breaking, level)
            priced = partial(self._oracle.priced, sample)
            picks = Picks.of(self._run, self._structure, sample)
            self._oracles[level] = ParametricOracle(
                *self._arguments, sample, is_whole, tie_breaking, priced, picks
            )
        return self._oracles[level]

    def _oracle_for(self, level: int, rows: tuple[int, ...]) -> ParametricOracle | None:
        """With the ties broken for these held rows."""
        other, sample = self._oracle.tie_breaking(rows), self._samples[level]
        if other is None or Feature.REGIONS not in other.provides:
            return None
        solvers = other.region_solvers
        costs = Costs(self._instance.program, solvers)
        return ParametricOracle(
            self._run, solvers, costs, self._feasible_set, sample, sample is self._instance
        )

    def _descend(self, level: int, x: np.ndarray, reach: float = 0.0) -> End:
        """A local solve on one level. With a ``reach``, it then searches lines that far."""
        run, oracle = self._run, self._oracle_at(level)
        descent, began = self._descent(level), run.clock.seconds
        radius = 0.1 if level == 0 else 0.2 / np.sqrt(len(self._samples[level - 1]))
        end = None
        if not len(x):
            trial = oracle.evaluate(x)
            end = End(
                trial,
                Status.INFEASIBLE if trial.infeasibility else Status.CONVERGED,
                not oracle.holds,
            )
        elif (
            self._is_convex
            and np.isfinite((trial := descent.restore(x)).cost)
            and not trial.infeasibility
        ):
            trial, radius, is_closed = by_regions.minimise(oracle, trial, radius)
            x = trial.x
            if is_closed and self._structure.is_cost_linear:
                end = End(descent.best_in_regions(trial), Status.CONVERGED, is_proven=True)
        if end is None:
            trial = descent.solve(x, radius)
            trial = descent.explore(trial, reach) if reach else trial
            is_proven = descent.is_proven or (
                self._is_convex and descent.status == Status.CONVERGED
            )
            end = End(trial, descent.status, is_proven)
        self._record(level, end.trial, descent.moves, run.clock.seconds - began)
        return end

    def _among_starts(self, ends: list[End], others: int) -> None:
        """Descend from the most promising of many points, until the best end keeps coming back."""
        run, asked = self._run, self._run.options.starts
        enough = min(1 + 2 * len(ends[0].trial.x), 12)
        with run.budget(5 * BUDGET, covers_starts=True):
            ends.append(self._descend(0, ends[0].trial.x, np.inf))
            reached = [(ends[0], ends[1])]  # Each local optimum, and where its lines led.
            for done, x in enumerate(self._screened(others if asked else _MOST_STARTS)):
                ends.append(end := self._descend(0, x))
                if not any(_is_same(end, known) for known, _ in reached):
                    ends.append(self._descend(0, end.trial.x, np.inf))
                    reached.append((end, ends[-1]))
                top = _distinct(ends)[0]
                returns = sum(_is_same(last, top) for _, last in reached)
                is_covered = returns >= enough or done >= 2 * enough + 3 * len(reached)
                if top.status == Status.UNBOUNDED or (is_covered and not asked):
                    break
        self._resume(0, ends)

    def _screened(self, count: int) -> np.ndarray:
        """Points across the leader's box, and on its faces, where ties are apt to lie."""
        program, options = self._instance.program, self._run.options
        number = max(min(64 * program.first_stage, 256), options.starts or 0)
        points = multistart.across(program, number, options.seed)
        lower, upper = (
            np.where(np.isfinite(bound), bound, points)
            for bound in (self._feasible_set.lower, self._feasible_set.upper)
        )
        draws = np.random.default_rng(options.seed).uniform(-1, 1, points.shape)
        shares = np.linspace(0, 1, number)[:, None]
        faces = np.where(draws < -shares, lower, np.where(draws > shares, upper, points))
        points = np.unique(np.vstack([points, np.clip(faces, -1e9, 1e9)]), axis=0)
        trials, _ = self._oracle_at(0).evaluate_many(
            np.array(list(map(self._feasible_set.projected, points)))
        )
        merits = np.argsort(sorted(range(len(trials)), key=lambda k: rank(trials[k])))
        return multistart.promising(np.array([trial.x for trial in trials]), merits, count)

    def _resume(self, level: int, ends: list[End]) -> None:
        """Finish from the best point seen, if a budget ran out on the way down from it."""
        seen = self._oracle_at(level).best
        if seen is not None and seen.beats(_distinct(ends)[0].trial, 1e-9):
            ends.append(self._descend(level, seen.x))

    def _by_segments(self) -> bool:
        """Where each block sees one number, a mixed program finds the best segments of them all."""
        structure = self._structure
        is_spread = len(structure.blocks) > 1 and structure.program.first_stage > 1
        is_spread &= Feature.BASES in self._oracle.provides
        if self._instance.has_second_stage or not is_spread or not (layout := layout_of(structure)):
            return False
        segment_mip = SegmentMip(self._run, layout, self._oracle.basis_caches)
        last = len(self._samples) - 1
        sample = self._instance.sample(_MOST_TRACED, self._run.options.seed)
        segments, is_exact = segment_mip.segments(sample.data)
        means = [expected(each, sample.probabilities) for each in segments]
        best, centres = None, [None] * len(means)
        for _ in range(_MOST_REFINEMENTS):
            few = list(map(coarsened, means, centres))
            outcome = segment_mip.optimise(replace(sample, risk=None), few)
            if not np.isfinite(outcome.first_stage).all():
                break
            trial, is_whole = (
                self._oracle_at(last).evaluate(outcome.first_stage),
                all(map(is_, few, means)),
            )
            if best is not None and not trial.beats(best, 1e-8):
                break
            best, centres = trial, (layout.combinations @ trial.x).tolist()
            if is_whole:
                break
        if best is None:
            return False
        end = self._descend(last, best.x)
        is_sure = is_exact and not is_averse(sample.risk) and end.status == Status.CONVERGED
        is_proven = (
            is_sure and is_whole and sample is self._instance and outcome.status == Status.CONVERGED
        )
        self._offer(end._replace(is_proven=is_proven), last)
        return is_sure

    def _finish(self, ends: list[End], level: int, explores: bool) -> None:
        """Take the best ends through the larger samples, each of which ranks them again."""
        ends = _distinct(ends)
        while level + 1 < len(self._samples) and not (
            ends[0].is_proven and ends[0].trial.infeasibility
        ):
            for end in ends[_FINALISTS:]:
                self._offer(end, level)
            level, finalists, ends = level + 1, ends[:_FINALISTS], []
            oracle = self._oracle_at(level)
            trials = sorted(
                oracle.evaluate_many(np.array([end.trial.x for end in finalists]))[0], key=rank
            )
            ends.append(self._descend(level, trials[0].x))
            with self._run.budget(2 * BUDGET if explores else 0):
                # A larger sample can move the optimum only so far.
                reach = np.inf if level == 1 else 10 / np.sqrt(len(self._samples[level - 1]))
                for trial in [ends[0].trial, *trials[1:]] if explores else ():
                    ends.append(self._descend(level, trial.x, reach))
            self._resume(level, ends)
            ends = _distinct(ends)
        for end in ends:
            held = self._incumbent.best
            is_wanted = end is ends[0] or not (
                end.trial.infeasibility or held is None or held.is_feasible
            )
            self._offer(end, len(self._samples) - 1 if is_wanted else level, is_wanted)

    def _offer(self, end: End, level: int, is_evaluated: bool = True) -> None:
        sample = self._samples[level]
        if is_evaluated and sample is self._instance:
            self._incumbent.offer(self._evaluated(end))
        elif end.status == Status.CONVERGED:
            measure, point = Residuals(end.trial.cost, 0.0, 0.0), sample.at(end.trial.x)
            self._incumbent.mention(Evaluation(point, measure, end.status, True, self.name))

    def _evaluated(self, end: End) -> Evaluation:
        oracle, notes = self._oracle_at(len(self._samples) - 1), Notes()
        if oracle.clearance and end.status == Status.CONVERGED and len(end.trial.x):
            trial, notes = off_the_ties(oracle, end.trial)
            end = end._replace(trial=trial)
        found = self._oracle.evaluate(end.trial.x)
        found = replace(found, notes=(*found.notes, *notes))
        status = end.status if found.status == Status.CONVERGED else found.status
        if found.is_feasible and end.trial.infeasibility:
            status = Status.ITERATION_LIMIT
        elif status == Status.INFEASIBLE and end.status != Status.INFEASIBLE and len(end.trial.x):
            status = Status.FAILED
        elif status == Status.CONVERGED and Trial(0, found.measure.objective, end.trial.x).beats(
            end.trial, 1e-7
        ):
            status = Status.ITERATION_LIMIT  # The leader's choice among ties lay between regions.
        is_proven = found.is_proven if status == Status.UNBOUNDED else end.is_proven
        return replace(
            found, status=status, is_proven=is_proven, method="pieces", history=self._history(found)
        )

    def _record(self, level: int, trial: Trial, moves: int, seconds: float) -> None:
        """Announce an end. The history keeps the best of each level."""
        if level not in self._trail or trial.beats(self._trail[level][0]):
            self._trail[level] = trial, moves, seconds
        measure = Residuals(trial.cost, trial.infeasibility, trial.infeasibility)
        snapshot = Snapshot(measure, trial.x, self._samples[level])
        self._run.announce(Record(EXACT, snapshot, moves, seconds))

    def _history(self, found: Evaluation) -> tuple[Record, ...]:
        last, records = len(self._samples) - 1, []
        for level, (trial, moves, seconds) in sorted(self._trail.items()):
            sample = self._samples[level]
            own = found if level == last else self._oracle.evaluate(trial.x, None, sample)
            records.append(record_of(own, sample, moves, seconds))
        return tuple(records)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Stop as stop:
            seen = [each.best for _, each in sorted(self._oracles.items()) if each.best]
            if not seen:
                raise
            end = End(seen[-1], stop.status)
            raise Unfinished(stop.status, end.trial.x, lambda: self._evaluated(end)) from None


def _is_same(one: End, other: End) -> bool:
    """A plateau is one optimum."""
    return not (one.trial.beats(other.trial, 1e-8) or other.trial.beats(one.trial, 1e-8))


def _distinct(ends: list[End]) -> list[End]:
    kept: list[End] = []
    for end in sorted(ends, key=lambda each: rank(each.trial)):
        if not (kept and _is_same(kept[-1], end)):
            kept.append(end)
    return kept
