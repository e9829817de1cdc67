"""Checks an answer once more, on the user's own problem and in its units, and makes the Result."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from pysmpec.core import versions
from pysmpec.core.errors import logger
from pysmpec.core.factored import blank, is_blank
from pysmpec.core.notes import Code, has
from pysmpec.core.risk import mixture
from pysmpec.core.status import STOPS, Status
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.program.residuals import ResidualCheck, largest
from pysmpec.program.run import Record, Run
from pysmpec.program.tidying import is_unanswered, tidied, with_whole_integers
from pysmpec.results.attained import Attained, attained
from pysmpec.results.contents import Contents, Table, gap_between
from pysmpec.results.diagnostics.certificate import Subject
from pysmpec.results.diagnostics.doubts import doubts
from pysmpec.results.diagnostics.tails import tail_warning
from pysmpec.results.messages import ending, explanation, warn_of_failure
from pysmpec.results.notes import worded
from pysmpec.results.quantities import quantities
from pysmpec.results.result import Result
from pysmpec.results.storage import json_ready
from pysmpec.results.values import Values
from pysmpec.search.driver import respond
from pysmpec.search.incumbent import reported_status
from pysmpec.search.plateaus import without_plateaus
from pysmpec.search.protocol import Answer


class Findings(NamedTuple):
    """What the residual check finds in all the scenarios."""

    cost: float
    residual: float  #: Apart from the held constraints.
    held: Attained
    failure_probability: float
    failures: dict[str, float]
    recourse_cost: float


def report(
    run: Run, lowering: Lowering, answer: Answer, decision: np.ndarray | None = None
) -> Result:
    """``decision`` gives the first-stage variables exactly, where the user fixed them."""
    return Result(*described(run, lowering, answer, decision))


def described(
    run: Run,
    lowering: Lowering,
    answer: Answer,
    decision: np.ndarray | None,
    whole: Findings | None = None,
) -> tuple[Contents, Subject]:
    """Given the findings of the ``whole``, the rest is a sample that has its worst scenarios."""
    model, plain, candidate = lowering.model, lowering.instance, answer.best
    tolerance, checker = run.options.tolerance, ResidualCheck(plain.program)
    point, table = tidied(checker, plain, answer.instance, candidate, decision, tolerance)
    if whole is None and is_unanswered(candidate):
        recourse = 0.0 if model.structure.recourse_cost is None else np.nan
        whole = Findings(np.nan, np.inf, Attained({}, 0.0, []), np.nan, {}, recourse)
    found = whole or _findings(checker, lowering, point, table, tolerance)
    cost, held, residual = found.cost, found.held, max(found.residual, found.held.residual)
    status = reported_status(
        candidate,
        passes_check=bool(residual <= tolerance and np.isfinite(cost)),
        may_be_nonconvex=any(each.is_doubtful for each in model.followers),
        is_evaluation=decision is not None,
    )

    sentences = []
    if status != Status.CONVERGED:
        is_held = answer.instance.program.holds or has(candidate.notes, Code.FAILS_FOR_PESSIMIST)
        is_explained = not is_held or candidate.is_feasible or found.residual > tolerance
        if whole is not None:  # A sample can tell what fails, but not that all is well.
            is_sound = found.residual <= tolerance and np.isfinite(cost)
            is_explained = candidate.status == Status.UNBOUNDED or not (is_sound or status in STOPS)
        if is_explained:
            sentences = explanation(checker, lowering, answer, point, table, tolerance)
        sentences += held.sentences
    worst, is_bounded = (
        int(table[:, 1].argmax()),
        candidate.engine == "global" and candidate.is_proven,
    )
    status, doubted = doubts(lowering, answer.instance, point, status, worst, is_bounded)
    first = ending(status, candidate, decision is not None, bool(held.values))
    message = " ".join([first, *sentences, *doubted, *map(worded, candidate.notes)])
    if status != Status.CONVERGED:
        warn_of_failure(status, message)
    elif decision is None and (warning := tail_warning(model, answer.instance, candidate.point)):
        logger.warning(warning)
        message += f" {warning}"

    every, sense = _in_every_scenario(run, lowering, answer, point), model.structure.template.sense
    if every is not point and is_unanswered(candidate):
        table = np.full((len(model.data), 1), np.nan)
    elif every is not point:
        table = checker.table(replace(plain, data=model.data), every)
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
        residual=residual,
        failure_probability=found.failure_probability,
        failures=found.failures,
        held=held.values,
        seconds=run.clock.seconds,
        options=json_ready(asdict(run.options)),
        versions=versions.in_use(),
        history=_history(lowering, candidate.history),
        local_optima=optima_table(run, lowering, answer),
        names=model.names,
        probabilities=model.probabilities,
        outcomes=sense * table[:, 0],
        values=Values(quantities(lowering, every)),
    )
    return contents, Subject(lowering, answer.instance, point, worst, run.options)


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
        "scenarios": len(instance),
        **proof,
    }


def _findings(
    checker: ResidualCheck, lowering: Lowering, point: Point, table: np.ndarray, tolerance: float
) -> Findings:
    plain, prices = lowering.instance, lowering.model.structure.recourse_cost
    failing = ~(table[:, 1] <= tolerance)
    return Findings(
        mixture(plain.risk, table[:, 0], plain.probabilities),
        largest(table[:, 1]),
        attained(checker, plain, point, tolerance),
        float(plain.probabilities[failing].sum()),
        checker.failure_probabilities(plain, point, tolerance) if failing.any() else {},
        0.0 if prices is None else float(plain.probabilities @ point.per_scenario @ prices),
    )


def _in_every_scenario(run: Run, lowering: Lowering, answer: Answer, point: Point) -> Point:
    """Add what follows the decision in the scenarios of probability zero, where anything does."""
    model = lowering.model
    if isinstance(model.support, slice):
        return point
    if is_blank(point.per_scenario):
        return Point(point.first_stage, blank(len(model.data), point.per_scenario.shape[1]))
    per_scenario = np.full((len(model.data), point.per_scenario.shape[1]), np.nan)
    per_scenario[model.support] = point.per_scenario
    if answer.best.is_feasible:
        impossible = model.probabilities == 0
        weights = np.full(impossible.sum(), 1 / impossible.sum())
        rest = replace(lowering.instance, data=model.data[impossible], probabilities=weights)
        rest = replace(rest, program=replace(rest.program, holds=()))
        found = respond(
            run, rest, Point(point.first_stage, blank(len(rest), rest.program.per_scenario))
        )
        per_scenario[impossible] = rest.converted(found.best.point, found.instance).per_scenario
    return (
        with_whole_integers(lowering.program, Point(point.first_stage, per_scenario))
        if answer.best.is_feasible
        else Point(point.first_stage, per_scenario)
    )


def _history(lowering: Lowering, records: Sequence[Record]) -> Table:
    keys = ("mu", "rho", "objective", "residual", "iterations", "seconds", "scenarios")
    rows = [row_of(record) for record in records]
    points = []
    for _, expected, instance, _ in (record.snapshot for record in records):
        variables = instance.program.variables  # A rewrite may have added some.
        values = dict(zip(variables.names, expected * variables.units, strict=True))
        points.append(np.array([values[name] for name in lowering.program.variables.names]))
    return _with_variables({key: [row[key] for row in rows] for key in keys}, lowering, points)


def optima_table(run: Run, lowering: Lowering, answer: Answer) -> Table:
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
