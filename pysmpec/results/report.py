"""Checks an answer once more, on the user's own problem and in its units, and makes the Result."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pysmpec.core import versions
from pysmpec.core.errors import logger
from pysmpec.core.factored import PerScenario, blank, is_blank
from pysmpec.core.notes import Code, has
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.chunked.evaluator import ChunkedOracle
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Record, Run
from pysmpec.program.stages import Stages
from pysmpec.program.tidying import is_unanswered, tidied, with_whole_integers
from pysmpec.results.contents import Contents, Table, gap_between
from pysmpec.results.diagnostics.assumptions import check_assumptions
from pysmpec.results.diagnostics.certificate import Subject
from pysmpec.results.diagnostics.tails import tail_warning
from pysmpec.results.findings import Findings, findings_at, findings_of, unchecked
from pysmpec.results.lazy import Lazy
from pysmpec.results.messages import ending, explanation, warn_of_failure
from pysmpec.results.notes import worded
from pysmpec.results.result import Result
from pysmpec.results.sources import InMemory, lowering_in
from pysmpec.results.storage import json_ready
from pysmpec.scenarios.lazy import Source
from pysmpec.search.driver import respond
from pysmpec.search.incumbent import reported_status
from pysmpec.search.plateaus import without_plateaus
from pysmpec.search.protocol import Answer
from pysmpec.search.sample_correction.driver import LazyAnswer


def report(
    run: Run, lowering: Lowering, answer: Answer, decision: np.ndarray | None = None
) -> Result:
    """``decision`` gives the first-stage variables exactly, where the user fixed them."""
    return Result(*_described(run, lowering, answer, decision))


def report_lazily(
    run: Run, lowering: Lowering, scenarios: Source, oracle: ChunkedOracle, found: LazyAnswer
) -> Result:
    """The figures are those of all the scenarios, and the words are found on a sample."""
    x, evaluation, rows, answer, search = found
    sample, tolerance = lowering_in(lowering, rows, scenarios.names_of(rows)), run.options.tolerance
    source = Lazy(scenarios, sample, oracle, x, evaluation)
    findings = findings_of(evaluation, sample, tolerance) if evaluation else unchecked(sample)
    decision = None if search else x[: sample.program.first_stage]
    contents, subject = _described(run, sample, answer, decision, source, findings)
    if search:
        optima = _optima(run, lowering, search)
        if answer.best.status == Status.CONVERGED and optima["objective"]:
            best = {"objective": contents.objective, "scenarios": len(scenarios)}
            best |= source.values.at(0, "leader")
            optima = {key: [best.get(key, own[0]), *own[1:]] for key, own in optima.items()}
        contents = replace(contents, local_optima=optima)
    # The sample's own units leave out the held constraints.
    return Result(contents, subject._replace(scaled=oracle.solver.fitted), is_lazy=True)


def _described(
    run: Run,
    lowering: Lowering,
    answer: Answer,
    decision: np.ndarray | None,
    lazy: Lazy | None = None,
    whole: Findings | None = None,
) -> tuple[Contents, Subject]:
    """Given ``lazy`` scenarios, and the findings of that ``whole``, the rest is of a sample."""
    model, plain, candidate = lowering.model, lowering.instance, answer.best
    tolerance, checker = run.options.tolerance, ResidualCheck(plain.program)
    point, table = tidied(
        checker, plain, answer.instance, candidate, decision, tolerance, run.options.workers
    )
    if whole is None and is_unanswered(candidate):
        whole = unchecked(lowering)
    found = whole or findings_at(checker, lowering, point, table, tolerance)
    cost, violations, sense = found.cost, found.violations, model.structure.template.sense
    status = reported_status(
        candidate,
        passes_check=bool(found.residual <= tolerance and np.isfinite(cost)),
        may_be_nonconvex=any(each.is_doubtful for each in model.followers),
        is_evaluation=decision is not None,
    )

    sentences = []
    if status != Status.CONVERGED:
        is_held = answer.instance.program.holds or has(candidate.notes, Code.FAILS_FOR_PESSIMIST)
        is_explained = not is_held or candidate.is_feasible or violations.residual > tolerance
        if whole is not None:  # A sample can tell what fails, but not that all is well.
            is_sound = violations.residual <= tolerance and np.isfinite(cost)
            is_explained = candidate.status == Status.UNBOUNDED or not (is_sound or status in STOPS)
        if is_explained:
            sentences = explanation(
                checker, lowering, answer, point, table, tolerance, decision is not None
            )
        sentences += found.worst_hold(tolerance)
    worst = int(table[:, 1].argmax())
    subject = Subject(lowering, answer.instance, point, worst, run.options, found)
    # Only a claim is worth another pass over lazy scenarios.
    is_claim = status == Status.CONVERGED
    tested = lazy if lazy and is_claim else _in_memory(run, checker, subject, candidate, table)
    is_bounded = candidate.engine == "global" and candidate.is_proven
    status, caveats = check_assumptions(subject, tested, status, is_bounded, run.clock)
    first = ending(status, candidate, decision is not None, bool(found.margins))
    message = " ".join([first, *sentences, *caveats, *map(worded, candidate.notes)])
    if status != Status.CONVERGED:
        warn_of_failure(status, message)
    elif decision is None and (warning := tail_warning(model, answer.instance, candidate.point)):
        logger.warning(warning)
        message += f" {warning}"

    bound = candidate.bound * abs(answer.instance.program.objective_unit)
    if (
        candidate.is_feasible
        and candidate.bound >= candidate.measure.objective
        and np.isfinite(cost)
    ):
        bound = cost  # They differ by rounding alone.
    contents = Contents(
        status=status,
        message=message,
        form=model.structure.form,
        engine=candidate.engine,
        method=candidate.method,
        sense=sense,
        risk=model.risk,
        sampling=model.origin.method,
        objective=sense * cost,
        bound=sense * bound,
        expected_recourse_cost=found.recourse_cost,
        residual=found.residual,
        failure_probability=violations.probability,
        failures=violations.by_name,
        held=found.attained(),
        seconds=run.clock.seconds,
        options=json_ready(asdict(run.options)),
        versions=versions.in_use(),
        history=_history(lowering, candidate.history),
        local_optima=_optima(run, lowering, answer),
        source=lazy or tested,
    )
    return contents, subject


def row_of(record: Record) -> dict[str, Any]:
    """One stage, in the user's terms."""
    (measure, _, instance, _), stage = record.snapshot, record.stage
    objective, proof = measure.objective * instance.program.objective_unit, {}
    if record.bound is not None:
        bound = record.bound * instance.program.objective_unit
        proof = {"bound": bound, "gap": gap_between(objective, bound)}
    return {
        "mu": stage.mu,
        "rho": stage.rho,
        "objective": objective,
        "residual": measure.residual,
        "iterations": record.iterations,
        "seconds": record.seconds,
        "scenarios": instance.written_out or len(instance),
        **proof,
    }


def _in_memory(
    run: Run, checker: ResidualCheck, subject: Subject, found: Evaluation, table: np.ndarray
) -> InMemory:
    """With what follows the decision in the scenarios of probability zero, where anything does."""
    lowering, point = subject.lowering, subject.point
    model, plain, (first_stage, known) = lowering.model, lowering.instance, point
    if isinstance(model.support, slice):
        return InMemory.of(lowering, point, table[:, 0])
    shape = len(model.data), known.shape[1]
    every = Point(first_stage, blank(*shape))
    if not is_blank(known):
        per_scenario, impossible = np.full(shape, np.nan), model.probabilities == 0
        per_scenario[model.support], every = known, Point(first_stage, per_scenario)
        if found.is_feasible:
            per_scenario[impossible] = _responses(run, plain, model.data[impossible], point)
        elif plain.program.early:
            early = Stages(plain).early
            per_scenario[np.ix_(impossible, early)] = known[:1][:, early]
        if found.is_feasible:
            every = with_whole_integers(plain.program, every)
    if is_unanswered(found):
        return InMemory.of(lowering, every, np.full(len(model.data), np.nan))
    return InMemory.of(
        lowering,
        every,
        checker.table(replace(plain, data=model.data, probabilities=model.probabilities), every)[
            :, 0
        ],
    )


def _responses(run: Run, plain: Instance, data: np.ndarray, point: Point) -> PerScenario:
    """In other scenarios, with no regard to the held constraints."""
    if plain.program.early:
        given = (stages := Stages(plain)).split(point)
        return stages.joined(
            given.first_stage, _responses(run, stages.later, data, given)
        ).per_scenario
    program, weights = replace(plain.program, holds=()), np.full(len(data), 1 / len(data))
    other = replace(plain, program=program, data=data, probabilities=weights)
    found = respond(run, other, Point(point.first_stage, blank(len(data), program.per_scenario)))
    return other.converted(found.best.point, found.instance).per_scenario


def _history(lowering: Lowering, records: Sequence[Record]) -> Table:
    keys = ("mu", "rho", "objective", "residual", "iterations", "seconds", "scenarios")
    rows = [row_of(record) for record in records]
    points = []
    for _, expected, instance, _ in (record.snapshot for record in records):
        variables = instance.program.variables  # A rewrite may have added some.
        values = dict(zip(variables.names, expected * variables.units, strict=True))
        points.append(np.array([values[name] for name in lowering.program.variables.names]))
    return _with_variables({key: [row[key] for row in rows] for key in keys}, lowering, points)


def _optima(run: Run, lowering: Lowering, answer: Answer) -> Table:
    program, optima = answer.instance.program, without_plateaus(run, lowering.instance, answer)
    table: Table = {
        "objective": [each.measure.objective * program.objective_unit for each in optima],
        "scenarios": [len(each.point.per_scenario) for each in optima],
    }
    points = [
        each.point.first_stage * program.variables.units[: program.first_stage] for each in optima
    ]
    return _with_variables(table, lowering, points, program.first_stage)


def _with_variables(
    table: Table, lowering: Lowering, points: Sequence[np.ndarray], count: int | None = None
) -> Table:
    names = lowering.program.variables.names[: len(lowering.variables)][:count]
    return table | {
        f"{name} (Var)" if name in table else name: [float(point[k]) for point in points]
        for k, name in enumerate(names)
    }
