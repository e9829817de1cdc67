"""A whole solve or evaluation of lazy scenarios. Its answer is on a sample that has the worst
scenarios in it, but its status is that of them all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysmpec.core.clock import GRACE, Stop
from pysmpec.core.factored import blank
from pysmpec.core.notes import Code, Notes, has, merged, note
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation, ChunkedOracle
from pysmpec.equilibria.chunked.worker import over
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.instance import Point
from pysmpec.program.run import Run
from pysmpec.scenarios.lazy import Rows
from pysmpec.search.driver import respond
from pysmpec.search.protocol import Answer
from pysmpec.search.sample_correction.method import Inseparable, SampleCorrection

_SAMPLE = 2**10


class LazyAnswer(NamedTuple):
    x: np.ndarray  #: As the oracle takes it.
    evaluation: ChunkedEvaluation | None  #: None if time ran out first.
    rows: Rows
    answer: Answer  #: The response in those rows.
    search: Answer | None = None  #: Of a solve: its last search, which has the local optima.


def find_lazily(run: Run, oracle: ChunkedOracle, warm: Point | None) -> LazyAnswer:
    """``warm`` is in the user's units."""
    if warm is not None:
        x = oracle.solver.steps.forth(warm).first_stage
        warm = Point(x, blank(len(oracle.sample.rows), oracle.solver.base.program.per_scenario))
    correction = SampleCorrection(replace(run, client=None), oracle)
    status = correction.solve(warm)
    evaluation, search = correction.evaluation, correction.search
    x = correction.x if evaluation is None else evaluation.x
    notes = correction.notes
    notes += tuple(each for each in search.best.notes if each.code == Code.BEST_NOT_ATTAINED)
    found = _concluded(run, oracle, x, evaluation, status, correction.is_proven, notes)
    best = replace(found.answer.best, history=tuple(correction.history), engine=search.best.engine)
    return found._replace(answer=found.answer._replace(best=best), search=search)


def respond_lazily(run: Run, oracle: ChunkedOracle, decision: Point) -> LazyAnswer:
    """``decision`` is in the user's units."""
    x, notes = oracle.solver.steps.forth(decision).first_stage, Notes()
    if oracle.holds:  # Each scenario's own best equilibrium must count for those too.
        if Structure(oracle.solver.scaled).is_coupled:
            raise Inseparable("a held constraint ties their second stages together")
        if has(_in_sample(run, oracle, x, has_holds=True)[1].best.notes, Code.TIES_SHARED):
            raise Inseparable("ties must be split among them to meet a held constraint")
    try:
        evaluation = oracle.evaluate(x)
    except Stop as stop:
        return _concluded(run, oracle, x, None, stop.status, False, notes)
    status, is_proven = evaluation.whole.status, evaluation.whole.is_proven
    if evaluation.has_equilibria and not evaluation.is_feasible:
        blocks = Structure(oracle.solver.scaled).held_blocks
        status, is_proven = Status.INFEASIBLE, all(b.kind == Kind.UNIQUE for b in blocks)
        notes = note(Code.TIES_NOT_SHARED, when=not is_proven)
    return _concluded(run, oracle, x, evaluation, status, is_proven, notes, is_evaluation=True)


def _concluded(
    run: Run,
    oracle: ChunkedOracle,
    x: np.ndarray,
    evaluation: ChunkedEvaluation | None,
    status: Status,
    is_proven: bool,
    notes: Notes,
    is_evaluation: bool = False,
) -> LazyAnswer:
    if status in STOPS or run.clock.expired:
        run.clock.grant(GRACE / 2)
    if evaluation is None:
        notes += note(Code.NOT_EVALUATED, oracle.count)
    else:
        oracle.extend_sample(evaluation.whole.failing)
        is_unfinished = status not in (Status.CONVERGED, Status.UNBOUNDED)
        notes = note(Code.FEASIBLE, when=is_unfinished and evaluation.is_feasible) + notes
        notes += evaluation.whole.notes
    rows, answer = _in_sample(run, oracle, x, has_holds=False)
    best = answer.best
    if status == Status.UNBOUNDED:
        is_proven &= oracle.solver.base.is_unbounded_by_any_scenario
    elif is_evaluation and best.is_proven and best.status == Status.INFEASIBLE:
        status, is_proven = Status.INFEASIBLE, True
    best = replace(best, status=status, is_proven=is_proven, notes=merged([best.notes, notes]))
    return LazyAnswer(x, evaluation, rows, answer._replace(best=best))


def _in_sample(
    run: Run, oracle: ChunkedOracle, x: np.ndarray, has_holds: bool
) -> tuple[Rows, Answer]:
    rows = oracle.sample.smaller(_SAMPLE).rows
    plain = replace(over(oracle.solver.plain, rows), is_sample=False)
    if not has_holds:
        plain = replace(plain, program=replace(plain.program, holds=()))
    point = Point(x[: plain.program.first_stage], blank(len(plain), plain.program.per_scenario))
    return rows, respond(replace(run, client=None), plain, point)
