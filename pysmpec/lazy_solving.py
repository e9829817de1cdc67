"""`solve` and `evaluate` for lazy scenarios: their first reading, or else their gathering."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pysmpec.backends.dask.passes import Passes, client_for
from pysmpec.core.clock import Stop
from pysmpec.core.errors import DataError
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.chunked.evaluator import ChunkedOracle, Sample
from pysmpec.equilibria.chunked.worker import WorkerSpec
from pysmpec.equilibria.solver import Feature
from pysmpec.modelling.binding.matching import matched
from pysmpec.modelling.binding.summary import decisive_columns, settled, summarise
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import Problem, read
from pysmpec.program.instance import Instance
from pysmpec.program.reformulations.stages import are_scenarios_apart
from pysmpec.program.run import Run
from pysmpec.program.stages import without_stages
from pysmpec.results.decisions import point_of
from pysmpec.results.report import report_lazily
from pysmpec.results.result import Result, as_lazy
from pysmpec.scenarios.lazy import Rows, Source
from pysmpec.scenarios.table import part_of
from pysmpec.search.driver import plan_of
from pysmpec.search.protocol import Ability, Search
from pysmpec.search.sample_correction.driver import find_lazily, respond_lazily
from pysmpec.search.sample_correction.method import Inseparable

_MOST_ENTRIES = 2**23  # In the sample, and in a chunk.
_FEWEST = 2**10
_SPEC_ENTRIES = 2**16

Work = Callable[[Run, Lowering], Result]
#: Its Lowering is of the first few scenarios.
LazyWork = Callable[[Run, Problem, Source, Lowering], Result]


def lazily(run: Run, problem: Problem, source: Source, work: LazyWork, in_memory: Work) -> Result:
    """Scenarios that are no more than a sample, or that cannot be taken apart, are gathered."""
    head, count = _lowered(run, problem, source.head), len(source)
    if head.program.data.numel() != source.width:
        raise DataError("These lazy scenarios repeat a Param. Give each one a single column.")
    if count > _rows(SETTINGS.sample_scenarios, _width(head)):
        try:
            if not are_scenarios_apart(head.instance):
                raise Inseparable("the followers decide once for them all")
            return work(run, problem, source, head)
        except Inseparable as reason:
            if count * _width(head) > SETTINGS.gathered_entries:
                raise DataError(
                    f"These {count:,} lazy scenarios would all have to be in one process, as "
                    f"{reason}. Solve fewer of them, and evaluate that decision on these; or, if "
                    "they fit in memory, drop lazy=True."
                ) from None
    return as_lazy(in_memory(run, _lowered(run, problem, source.whole())))


def solve_lazily(
    warm_start: Any, run: Run, problem: Problem, source: Source, head: Lowering
) -> Result:
    if run.options.engine in ("extensive", "global"):
        raise Inseparable(f'engine="{run.options.engine}" works on them together')
    if not run.options.schedule.polish:
        raise Inseparable("this schedule takes no sample")
    if Ability.LAZY not in (search := _search_for(head)).takes:
        raise Inseparable(f"this model needs {search.method}")
    lowering, oracle = _first_reading(run, problem, source, head, search)
    warm = None if warm_start is None else point_of(lowering, warm_start, is_whole=False)
    return report_lazily(run, lowering, source, oracle, find_lazily(run, oracle, warm))


def evaluate_lazily(
    decision: Any, run: Run, problem: Problem, source: Source, head: Lowering
) -> Result:
    point_of(head, decision, is_whole=True)  # A bad one is refused before any pass.
    lowering, oracle = _first_reading(run, problem, source, head, _search_for(head))
    found = respond_lazily(run, oracle, point_of(lowering, decision, is_whole=True))
    return report_lazily(run, lowering, source, oracle, found)


def _apart(lowering: Lowering) -> Instance:
    return replace(lowering.instance, program=without_stages(lowering.program))


def _search_for(head: Lowering) -> type[Search]:
    return plan_of(replace(_apart(head), is_sample=True)).search


def _first_reading(
    run: Run, problem: Problem, source: Source, head: Lowering, search: type[Search]
) -> tuple[Lowering, ChunkedOracle]:
    """The model in a sample that has the extreme scenarios, and the oracle for them all."""
    program = head.program
    # Shared bases keep a region's number for each scenario, and not its values.
    width = _width(head) - (Feature.BASES in search.needs) * program.per_scenario * 15 // 16
    size = _rows(SETTINGS.chunk_scenarios, width + program.first_stage * (1 + len(program.held)))
    params = matched(part_of(problem.scenarios, source.head), problem.model)[0]
    count = _rows(SETTINGS.sample_scenarios, _width(head))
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
    lowering = _lowered(run, problem, sample.smaller(max(_SPEC_ENTRIES // source.width, 256)).rows)
    oracle = ChunkedOracle(run, passes, chunks, WorkerSpec(_apart(lowering), run.options), sample)
    base = oracle.solver.base.program
    if base.holds and base.tie_break is not None:
        raise Inseparable('ties="worst" has constraints to hold in every equilibrium')
    return lowering, oracle


def _lowered(run: Run, problem: Problem, rows: Rows) -> Lowering:
    with run.clock.heeded():
        return Lowering(read(replace(problem, scenarios=part_of(problem.scenarios, rows))))


def _width(lowering: Lowering) -> int:
    """The numbers that a solved scenario holds."""
    return lowering.program.data.numel() + lowering.program.per_scenario + 1


def _rows(most: int, width: int) -> int:
    """A power of two."""
    return min(max(2 ** int(np.log2(max(_MOST_ENTRIES / width, 1))), _FEWEST), most)
