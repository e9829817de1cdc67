"""The two ways to a Result: solve a problem, or evaluate a given decision."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pysmpec.backends.dask.executor import require_client
from pysmpec.backends.ipopt import log
from pysmpec.core.clock import Clock, Stop
from pysmpec.core.errors import DataError
from pysmpec.core.notes import Code, note
from pysmpec.core.options import Options
from pysmpec.core.schedule import Schedule
from pysmpec.core.threads import UNCOLLECTED
from pysmpec.lazy_solving import LazyWork, Work, evaluate_lazily, lazily, solve_lazily
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import Problem, declared, previewed, read
from pysmpec.program.run import Run
from pysmpec.results.decisions import point_of, with_first_stage_of
from pysmpec.results.progress import Progress, last_line, teed, watching
from pysmpec.results.report import report
from pysmpec.results.result import Result
from pysmpec.results.unread import unread
from pysmpec.scenarios import Scenarios
from pysmpec.scenarios.table import gathered, source_of
from pysmpec.search.driver import find, respond


def solve(
    problem: Problem,
    *,
    engine: str = "auto",
    gap: float = 1e-4,
    schedule: Schedule | None = None,
    tolerance: float = 1e-6,
    starts: int | None = None,
    warm_start: Result | Mapping[Any, Any] | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    threads: int | None = None,
    client: Any = None,
    progress: Progress = None,
    tee: bool = False,
    ipopt_options: Mapping[str, Any] | None = None,
) -> Result:
    """Search for the best local solution, leaving the problem and its model unchanged.

    Parameters
    ----------
    problem
        From `wait_and_see`, `here_and_now` or `from_matrices`.
    engine
        ``"implicit"`` gives Ipopt only what is decided first. ``"extensive"`` gives it every
        scenario's variables. ``"auto"`` takes the first where it applies, as it is the faster.
        ``"global"`` goes on from there, until it has proved that no decision does better.
    gap
        For ``"global"``: how near the bound must come, as a share of the objective.
    schedule
        The stages of the method; see `Schedule`.
    tolerance
        The largest violation to accept, in the model's own units, in any scenario.
    starts
        How many starting points to refine. 1 is a local solve from the model's own values. By
        default it goes on while new optima appear and that is cheap.
    warm_start
        An earlier Result, or values by variable, to start from in place of the model's own.
    seed
        For the search and its samples. The same seed gives the same answer.
    time_limit
        In seconds. The best point so far is then returned, as it is on Ctrl-C.
    threads
        For the implicit engine; all cores by default. The answer does not depend on it.
    client
        A ``dask.distributed.Client``, whose workers then work through the scenarios.
    progress
        True or False to show or hide it, or a function that gets a dict for each stage. By
        default a long solve shows it in a terminal or a notebook.
    tee
        As in Pyomo: print each stage, and how the solve ended, to standard output.
    ipopt_options
        Passed to Ipopt, over our own. An ``output_file`` gets the log of all its runs.

    Returns
    -------
    Result
        ``status`` says why the run ended, and ``residual`` how feasible the point is. ``bound``
        and ``gap`` say what is proven. Only bad input raises; a failed solve logs a warning.
    """
    options = Options(
        engine=engine,
        gap=gap,
        schedule=Schedule() if schedule is None else schedule,
        tolerance=tolerance,
        starts=starts,
        seed=seed,
        time_limit=time_limit,
        threads=threads,
        ipopt_options={} if ipopt_options is None else ipopt_options,
    )

    def work(run: Run, lowering: Lowering) -> Result:
        warm = None if warm_start is None else point_of(lowering, warm_start, is_whole=False)
        return report(run, lowering, find(run, lowering.instance, warm))

    log.begin(options.ipopt_options)
    lazy_work = partial(solve_lazily, warm_start)
    result = _run(problem, options, work, lazy_work, client, teed(progress) if tee else progress)
    if tee:
        print(last_line(result), flush=True)
    return result


def evaluate(
    problem: Problem,
    decision: Result | Mapping[Any, Any],
    scenarios: Scenarios | None = None,
    *,
    ties: str | None = None,
    keep_first_stage: bool = False,
    tolerance: float = 1e-6,
    time_limit: float | None = None,
    threads: int | None = None,
    client: Any = None,
) -> Result:
    """Find what follows from a fixed decision in each scenario.

    Parameters
    ----------
    problem
        As for `solve`, like the last four arguments.
    decision
        An earlier Result, or a value for each of the leader's variables, as in
        ``{"price": 11}``. For here-and-now it includes the followers' variables.
    scenarios
        Other scenarios than the problem's own, for a test out of sample.
    ties
        ``"best"`` or ``"worst"``: which of several equilibria counts. By default, the problem's.
    keep_first_stage
        Whether followers who decide early keep their values and prices in the Result that is the
        ``decision``. By default they decide again, knowing these scenarios' probabilities.

    Returns
    -------
    Result
        It is ``converged`` where the decision is feasible in every scenario. See its
        ``outcomes``, ``confidence_interval()``, ``failure_probability`` and ``failures``.
    """
    options = Options(tolerance=tolerance, time_limit=time_limit, threads=threads)
    if ties is not None and isinstance(problem, Problem):
        problem = declared(replace(problem, ties=ties))
    if scenarios is not None and isinstance(problem, Problem):
        problem = with_scenarios(problem, scenarios)
    if keep_first_stage and isinstance(problem, Problem):
        problem = replace(problem, scenarios=gathered(problem.scenarios))

    def work(run: Run, lowering: Lowering) -> Result:
        notes = note(
            Code.SOLVED_AGAIN,
            when=lowering.model.structure.first_stage.declared and lowering.program.early,
        )
        if keep_first_stage:
            lowering, notes = with_first_stage_of(lowering, decision), note(Code.KEPT)
        point = point_of(lowering, decision, is_whole=True)
        answer = respond(run, lowering.instance, point)
        answer = answer._replace(best=replace(answer.best, notes=answer.best.notes + notes))
        return report(run, lowering, answer, point.first_stage)

    return _run(problem, options, work, partial(evaluate_lazily, decision), client)


def with_scenarios(problem: Problem, scenarios: Scenarios) -> Problem:
    """The problem under other scenarios, which must set all that was uncertain."""
    other = declared(replace(problem, scenarios=scenarios))
    before, after = (
        {p.name for p in previewed(each).structure.template.uncertain} for each in (problem, other)
    )
    if missing := sorted(before - after):
        raise DataError(
            f"The new scenarios do not set {missing[0]!r}, which is uncertain in the problem. "
            "Give it values too."
        )
    return other


def _run(
    problem: Problem,
    options: Options,
    work: Work,
    lazy_work: LazyWork,
    client: Any,
    progress: Progress = False,
) -> Result:
    require_client(client)
    clock = Clock(options.time_limit)
    with clock.catching_interrupts(), watching(progress, clock) as observer:
        run = Run(options, clock, (observer,), client)
        with run.ipopt.single_threaded():
            source = source_of(problem.scenarios) if isinstance(problem, Problem) else None
            try:
                if source is not None:
                    return lazily(run, problem, source, lazy_work, work)
                with clock.heeded(), UNCOLLECTED:
                    lowering = Lowering(read(problem))
            except Stop as stop:
                scenarios = None if source else problem.scenarios  # Lazy ones would not fit.
                roles = problem.leader, problem.recourse_cost is not None, problem.risk
                return unread(run, stop.status, problem.model, scenarios, *roles)
            clock.reserve(clock.seconds / 3)  # The result goes through the model once more.
            return work(run, lowering)
