"""Judges an answer once more, on the user's own problem and in its units, and makes the Result."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pysmpec.basics import versions
from pysmpec.basics.errors import logger
from pysmpec.basics.factored import blank
from pysmpec.basics.risk import mixture
from pysmpec.basics.status import Status
from pysmpec.diagnostics.certificate import Subject
from pysmpec.diagnostics.doubts import doubts
from pysmpec.diagnostics.tails import tail_warning
from pysmpec.engines.plateaus import without_plateaus
from pysmpec.engines.strategy import Answer, respond
from pysmpec.program.instance import Point
from pysmpec.program.judge import Judge, largest
from pysmpec.program.lowering import Lowering
from pysmpec.program.program import Program
from pysmpec.results.attained import attained
from pysmpec.results.contents import Contents, Table, gap_between
from pysmpec.results.messages import ending, explanation, warn_of_failure
from pysmpec.results.quantities import quantities
from pysmpec.results.result import Result
from pysmpec.results.storage import json_ready
from pysmpec.results.values import Values
from pysmpec.run import Candidate, Record, Run


def report(
    run: Run, lowering: Lowering, answer: Answer, decision: np.ndarray | None = None
) -> Result:
    """``decision`` gives the shared variables exactly, where the user fixed them."""
    model, plain, candidate = lowering.model, lowering.instance, answer.best
    tolerance, judge = run.options.tolerance, Judge(plain.program)
    point, table = _tidied(judge, lowering, answer, decision, tolerance)
    held = attained(judge, plain, point, tolerance)
    costs, residual = table[:, 0], max(largest(table[:, 1]), held.residual)
    status = candidate.status
    if status == Status.CONVERGED and not (residual <= tolerance and np.isfinite(costs).all()):
        status = Status.FAILED

    sentences = []
    if status != Status.CONVERGED:
        is_held = answer.instance.program.holds or (plain.is_pessimistic and candidate.notes)
        if not is_held or candidate.is_feasible or largest(table[:, 1]) > tolerance:
            sentences = explanation(judge, lowering, answer, point, table, tolerance)
        sentences += held.sentences
    worst, is_bounded = (
        int(table[:, 1].argmax()),
        candidate.engine == "global" and candidate.is_proven,
    )
    status, doubted = doubts(lowering, answer.instance, point, status, worst, is_bounded)
    first = ending(status, candidate, decision is not None, bool(held.values))
    message = " ".join([first, *sentences, *doubted, *candidate.notes])
    if status != Status.CONVERGED:
        warn_of_failure(status, message)
    elif decision is None and (warning := tail_warning(model, answer.instance, candidate.point)):
        logger.warning(warning)
        message += f" {warning}"

    whole, sense = _in_every_scenario(run, lowering, answer, point), model.structure.template.sense
    outcomes = (
        costs if whole is point else judge.table(replace(plain, data=model.data), whole)[:, 0]
    )
    prices, failing = model.structure.recourse_cost, ~(table[:, 1] <= tolerance)
    cost = mixture(model.risk, costs, plain.probabilities)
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
        expected_recourse_cost=0.0
        if prices is None
        else float(plain.probabilities @ point.local @ prices),
        residual=residual,
        failure_probability=float(plain.probabilities[failing].sum()),
        failures=judge.failure_probabilities(plain, point, tolerance) if failing.any() else {},
        held=held.values,
        seconds=run.clock.seconds,
        options=json_ready(asdict(run.options)),
        versions=versions.in_use(),
        history=_history(lowering, candidate.history),
        local_optima=_optima(lowering, answer, without_plateaus(run, plain, answer)),
        names=model.names,
        probabilities=model.probabilities,
        outcomes=sense * outcomes,
        values=Values(quantities(lowering, whole)),
    )
    return Result(contents, Subject(lowering, answer.instance, point, tolerance))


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


def _tidied(
    judge: Judge, lowering: Lowering, answer: Answer, decision: np.ndarray | None, tolerance: float
) -> tuple[Point, np.ndarray]:
    """The point in the user's units, and the judge's table. Dust such as 1e-27 becomes zero."""
    plain, found = lowering.instance, answer.best.point
    for is_tidy in (answer.best.status == Status.CONVERGED, False):
        point = plain.converted(found, answer.instance)
        if is_tidy:
            for part, scaled in zip(point, found, strict=True):
                if isinstance(part, np.ndarray) and isinstance(scaled, np.ndarray):
                    part[(scaled < 1e-12) & (scaled > -1e-12)] = 0
            lower, upper = (end[: len(point.shared)] for end in plain.program.box)
            np.clip(point.shared, lower, upper, out=point.shared)
        if plain.program.integers and answer.best.is_feasible:
            point = _whole(plain.program, point)
        point = point if decision is None else Point(decision, point.local)
        table = judge.table(plain, point)
        if not is_tidy or (largest(table[:, 1]) <= tolerance and np.isfinite(table[:, 0]).all()):
            break
    return point, table


def _whole(program: Program, point: Point) -> Point:
    """Scaling and back leaves an integer a rounding error off."""
    local, places = point.local, np.flatnonzero(program.steps[program.shared :])
    if len(places):
        local = np.array(local)
        local[:, places] = local[:, places].round() + 0.0
    return Point(program.rounded(point.shared), local)


def _in_every_scenario(run: Run, lowering: Lowering, answer: Answer, point: Point) -> Point:
    """Add what follows the decision in the scenarios of probability zero, where anything does."""
    model = lowering.model
    if isinstance(model.support, slice):
        return point
    local = np.full((len(model.data), point.local.shape[1]), np.nan)
    local[model.support] = point.local
    if answer.best.is_feasible:
        impossible = model.probabilities == 0
        weights = np.full(impossible.sum(), 1 / impossible.sum())
        rest = replace(lowering.instance, data=model.data[impossible], probabilities=weights)
        rest = replace(rest, program=replace(rest.program, holds=()))
        found = respond(run, rest, Point(point.shared, blank(len(rest), rest.program.local)))
        local[impossible] = rest.converted(found.best.point, found.instance).local
    return (
        _whole(lowering.program, Point(point.shared, local))
        if answer.best.is_feasible
        else Point(point.shared, local)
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


def _optima(lowering: Lowering, answer: Answer, optima: Sequence[Candidate]) -> Table:
    program = answer.instance.program
    table: Table = {
        "objective": [each.measure.objective * program.objective_unit for each in optima],
        "scenarios": [len(each.point.local) for each in optima],
    }
    points = [each.point.shared * program.variables.units[: program.shared] for each in optima]
    return _with_variables(table, lowering, points, program.shared)


def _with_variables(
    table: Table, lowering: Lowering, points: Sequence[np.ndarray], count: int | None = None
) -> Table:
    names = lowering.program.variables.names[: len(lowering.variables)][:count]
    return table | {
        f"{name} (Var)" if name in table else name: [float(point[k]) for point in points]
        for k, name in enumerate(names)
    }
