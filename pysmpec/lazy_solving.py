"""`solve` and `evaluate` for lazy scenarios."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pysmpec.backends.dask.passes import Passes, client_for
from pysmpec.core.clock import GRACE, Stop
from pysmpec.core.errors import DataError
from pysmpec.core.factored import blank
from pysmpec.core.holds import Chance
from pysmpec.core.notes import Code, Notes, has, merged, note
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation, ChunkedOracle, Sample
from pysmpec.equilibria.chunked.worker import WorkerSpec
from pysmpec.equilibria.solver import Feature
from pysmpec.modelling.binding.matching import matched
from pysmpec.modelling.binding.summary import decisive_columns, settled, summarise
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import Problem, read
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.instance import Point
from pysmpec.program.run import Record, Run
from pysmpec.results.attained import Attained, summarised
from pysmpec.results.decisions import point_of
from pysmpec.results.diagnostics.convexity import unproved_in, verdict
from pysmpec.results.lazy.answers import Answers, lowering_in
from pysmpec.results.lazy.convexity import first_failure
from pysmpec.results.lazy.result import Gathered, LazyResult
from pysmpec.results.report import Findings, described, optima_table
from pysmpec.results.result import Result
from pysmpec.scenarios.lazy import Source
from pysmpec.scenarios.table import Scenarios, gathered, part_of, source_of
from pysmpec.search.driver import plan_of, respond
from pysmpec.search.protocol import Ability, Answer, Search
from pysmpec.search.sample_correction.method import Inseparable, SampleCorrection

_MOST_ENTRIES = 2**23  # In the sample, and in a chunk.
_FEWEST = 2**10
_SPEC_ENTRIES = 2**16

Work = Callable[[Run, Lowering], Result]


def solve_lazily(warm_start: Any, run: Run, problem: Problem, in_memory: Work) -> Result:
    def work(job: _Job) -> Result:
        job.require_lazy_search()
        oracle, warm = job.oracle(), None
        if warm_start is not None:
            x = job.decision(warm_start, is_whole=False)
            warm = Point(x, blank(len(oracle.sample.rows), oracle.solver.base.program.per_scenario))
        correction = SampleCorrection(replace(run, client=None), oracle, len(job.source))
        status = correction.solve(warm)
        return job.solved(correction, status)

    return _Job(run, problem).done(work, in_memory)


def evaluate_lazily(decision: Any, run: Run, problem: Problem, in_memory: Work) -> Result:
    def work(job: _Job) -> Result:
        point_of(job.lowering, decision, is_whole=True)  # A bad one is refused before any pass.
        oracle = job.oracle()
        x, notes = job.decision(decision, is_whole=True), Notes()
        if oracle.holds:
            job.require_apart(x)
        try:
            evaluation = oracle.evaluate(x)
        except Stop as stop:
            return job.result(x, None, stop.status, is_evaluation=True)
        status, is_proven = evaluation.whole.status, evaluation.whole.is_proven
        if evaluation.is_answered and not evaluation.is_feasible:
            blocks = Structure(oracle.solver.scaled).held_blocks
            status, is_proven = Status.INFEASIBLE, all(b.kind == Kind.UNIQUE for b in blocks)
            notes = note(Code.TIES_NOT_SHARED, when=not is_proven)
        return job.result(x, evaluation, status, is_proven, notes, is_evaluation=True)

    return _Job(run, problem).done(work, in_memory)


class _Job:
    """``lowering`` is of the first few scenarios, and once there is an oracle, of its sample."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._problem = run, problem
        source = source_of(problem.scenarios)
        assert source is not None
        self.source = source
        self.lowering = self._lowered(part_of(problem.scenarios, source.head))
        program = self.lowering.program
        if program.data.numel() != self.source.width:
            raise DataError("These lazy scenarios repeat a Param. Give each one a single column.")
        self._width = self.source.width + program.per_scenario + 1

    def done(self, work: Callable[[_Job], Result], in_memory: Work) -> Result:
        """Scenarios that are no more than a sample are simply solved as such."""
        count, why = len(self.source), None
        if count > _rows(SETTINGS.sample_scenarios, self._width):
            try:
                return work(self)
            except Inseparable as reason:
                why = str(reason)
        if why and count * self._width > SETTINGS.gathered_entries:
            raise DataError(
                f"These {count:,} lazy scenarios would all have to be in one process, as {why}. "
                "Solve fewer of them, and evaluate that decision on these; or, if they fit in "
                "memory, drop lazy=True."
            )
        result = in_memory(self._run, self._lowered(gathered(self._problem.scenarios)))
        return Gathered(result._contents, result._subject)

    def require_lazy_search(self) -> None:
        options = self._run.options
        if options.engine in ("extensive", "global"):
            raise Inseparable(f'engine="{options.engine}" works on them together')
        if not options.schedule.polish:
            raise Inseparable("this schedule takes no sample")
        if Ability.LAZY not in self._search.takes:
            raise Inseparable(f"this model needs {self._search.method}")

    def require_apart(self, x: np.ndarray) -> None:
        """For an evaluation: each scenario's own best answer must count for the holds too."""
        oracle = self._oracle
        if Structure(oracle.solver.scaled).is_coupled:
            raise Inseparable("a held constraint ties their second stages together")
        if has(self._responded(x, has_holds=True)[1].best.notes, Code.TIES_SHARED):
            raise Inseparable("ties must be split among them to meet a held constraint")

    def oracle(self) -> ChunkedOracle:
        run, source, program = self._run, self.source, self.lowering.program
        # Shared bases keep a region's number for each scenario, and not its values.
        has_regions = Feature.REGIONS in self._search.needs
        width = self._width - has_regions * program.per_scenario * 15 // 16
        size = _rows(
            SETTINGS.chunk_scenarios, width + program.first_stage * (1 + len(program.held))
        )
        params = matched(part_of(self._problem.scenarios, source.head), self._problem.model)[0]
        count = _rows(SETTINGS.sample_scenarios, self._width)
        passes = Passes(client_for(run.client), run.clock)
        try:
            summary = summarise(
                passes, source, size, params, decisive_columns(program), count, run.options.seed
            )
        except Stop:  # So will all that follows, and leave a result that is not evaluated.
            chunks = Source(source.values, source.probabilities, source.names).chunks(size)
            sample = Sample(source.head, source.head.taken(slice(0)))
        else:
            chunks, parts = settled(source, size, summary), (summary.drawn, summary.extremes)
            sample = Sample(*(replace(p, weights=p.weights / summary.total) for p in parts))
        rows = sample.smaller(max(_SPEC_ENTRIES // source.width, 256)).rows
        self.lowering = self._lowered(part_of(self._problem.scenarios, rows))
        spec = WorkerSpec(self.lowering.instance, run.options)
        self._oracle = ChunkedOracle(run, passes, chunks, spec, sample)
        base = spec.solver.base.program
        if base.holds and base.tie_break is not None:
            raise Inseparable('ties="worst" has constraints to hold in every equilibrium')
        return self._oracle

    def decision(self, given: Any, is_whole: bool) -> np.ndarray:
        point = point_of(self.lowering, given, is_whole)
        return self._oracle.solver.steps.forth(point).first_stage

    def solved(self, correction: SampleCorrection, status: Status) -> Result:
        evaluation, search = correction.evaluation, correction.search
        x = correction.x if evaluation is None else evaluation.x
        notes = correction.notes
        notes += tuple(each for each in search.best.notes if each.code == Code.BEST_NOT_ATTAINED)
        result = self.result(x, evaluation, status, correction.is_proven, notes, correction.history)
        optima = optima_table(self._run, self.lowering, search)
        if status == Status.CONVERGED and optima["objective"]:
            best = {"objective": result.objective, "scenarios": len(self.source), **result.leader}
            optima = {key: [best.get(key, own[0]), *own[1:]] for key, own in optima.items()}
        result._contents = replace(result._contents, local_optima=optima, engine=search.best.engine)
        return result

    def result(
        self,
        x: np.ndarray,
        evaluation: ChunkedEvaluation | None,
        status: Status,
        is_proven: bool = False,
        notes: Notes = (),
        history: list[Record] | None = None,
        is_evaluation: bool = False,
    ) -> Result:
        """The words are found on a sample that has the worst scenarios in it."""
        run, oracle = self._run, self._oracle
        if status in STOPS or run.clock.expired:
            run.clock.grant(GRACE / 2)
        if evaluation is None:
            notes += note(Code.NOT_EVALUATED, len(self.source))
        else:
            oracle.take_in(evaluation.whole.failing)
            is_unfinished = status not in (Status.CONVERGED, Status.UNBOUNDED)
            notes = note(Code.FEASIBLE, when=is_unfinished and evaluation.is_feasible) + notes
            notes += evaluation.whole.notes
        if status == Status.CONVERGED:
            status, failure = self._tested_for_convexity(x)
            notes += failure
        lowering, answer = self._responded(x, has_holds=False)
        if status == Status.UNBOUNDED:
            is_proven &= oracle.solver.base.is_unbounded_by_any_scenario
        elif is_evaluation and answer.best.is_proven and answer.best.status == Status.INFEASIBLE:
            status, is_proven = status if status in STOPS else Status.INFEASIBLE, True
        best = replace(
            answer.best,
            status=status,
            is_proven=is_proven,
            notes=merged([answer.best.notes, notes]),
            history=tuple(history or ()),
        )
        decision = x[: lowering.program.first_stage] if is_evaluation else None
        contents, subject = described(
            run, lowering, answer._replace(best=best), decision, self._findings(evaluation)
        )
        return LazyResult(contents, subject, Answers(self.source, lowering, oracle, x), evaluation)

    def _tested_for_convexity(self, x: np.ndarray) -> tuple[Status, Notes]:
        """One more pass, if a follower's convexity has no proof."""
        followers = unproved_in(self.lowering)
        try:
            failure = first_failure(self._oracle, followers, x)
        except Stop as stop:
            return stop.status, ()
        if failure is None:
            return Status.CONVERGED, ()
        where = f" in scenario {self.source.names_of(failure[1])[0]!r}"
        finding = verdict(followers[failure[0]], self.lowering.program, where)
        return Status.FAILED, note(Code.NOT_CONVEX, finding)

    @cached_property
    def _search(self) -> type[Search]:
        return plan_of(self.lowering.instance).search

    def _responded(self, x: np.ndarray, has_holds: bool) -> tuple[Lowering, Answer]:
        lowering = lowering_in(
            self.lowering, self.source, self._oracle.sample.smaller(_FEWEST).rows
        )
        plain = lowering.instance
        if not has_holds:
            plain = replace(plain, program=replace(plain.program, holds=()))
        point = Point(x[: plain.program.first_stage], blank(len(plain), plain.program.per_scenario))
        return lowering, respond(replace(self._run, client=None), plain, point)

    def _findings(self, evaluation: ChunkedEvaluation | None) -> Findings:
        if evaluation is None:
            return Findings(np.nan, np.inf, Attained({}, 0.0, []), np.nan, {}, np.nan)
        whole, holds, tolerance = evaluation.whole, self._oracle.holds, self._run.options.tolerance
        chances = {
            hold: histogram.below(tolerance) / histogram.below(np.inf)
            for hold, histogram in zip(holds, whole.histograms[1:], strict=True)
            if isinstance(hold.how, Chance)
        }
        held = summarised(
            dict(zip(holds, evaluation.margins.tolist(), strict=True)), chances, tolerance
        )
        prices = self.lowering.model.structure.recourse_cost
        return Findings(
            evaluation.cost if np.isfinite(evaluation.cost) else np.nan,
            whole.residual,
            held,
            whole.failure_probability,
            dict(whole.failures),
            0.0 if prices is None else float(whole.expected[: len(prices)] @ prices),
        )

    def _lowered(self, scenarios: Scenarios) -> Lowering:
        with self._run.clock.heeded():
            return Lowering(read(replace(self._problem, scenarios=scenarios)))


def _rows(most: int, width: int) -> int:
    """A power of two."""
    return min(max(2 ** int(np.log2(max(_MOST_ENTRIES / width, 1))), _FEWEST), most)
