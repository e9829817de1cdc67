"""The certificate, with its sums taken chunk by chunk."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.core.factored import rows_of
from pysmpec.core.risk import is_averse
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation
from pysmpec.equilibria.chunked.worker import WorkerSpec
from pysmpec.program.instance import Point
from pysmpec.program.residuals import with_risk_variables
from pysmpec.results.diagnostics.certificate import (
    Certificate,
    Rest,
    Subject,
    begun,
    concluded,
    is_undecidable,
    linearised_at,
)
from pysmpec.results.diagnostics.multipliers import Remainder
from pysmpec.results.lazy.answers import Answered, Answers
from pysmpec.scenarios.lazy import columns_of

_MOST_BIACTIVE = 100_000
_EXACT = 1e-9  # How near CVaR's threshold must be, in scaled units.


@turn()
def certify(
    answers: Answers, evaluation: ChunkedEvaluation | None, subject: Subject, regret: bool
) -> Certificate:
    """The ``subject`` is a sample that has the worst scenario in it."""
    oracle, count = answers.oracle(), len(answers.source)
    if evaluation is None:  # The solve was stopped before its first pass.
        return Certificate(np.inf, (None, answers.source.names[0]), [], None, "unknown", {})
    found = replace(begun(subject, regret), violation=evaluation.whole.residual)
    if not found.violation <= subject.options.tolerance:
        return found
    fitted = oracle.solver.fitted
    units = [fitted.program.held.units[[*each.rows]].max() for each in oracle.holds]
    if is_undecidable(fitted, evaluation.margins / units) or oracle.solver.plain.is_pessimistic:
        return replace(found, stationarity="unknown")

    x = fitted.converted(
        subject.point._replace(per_scenario=subject.point.per_scenario[:1]), oracle.solver.plain
    ).first_stage
    threshold, unit = None, abs(fitted.program.objective_unit)
    if fitted.risk is not None and is_averse(fitted.risk):
        threshold = oracle.quantile(evaluation, fitted.risk.alpha, _EXACT * unit) / unit
    linearised = linearised_at(fitted, x, count)
    task = partial(_examined, answers.spec, count, threshold)
    left = answers.reduce(partial(_remainder, task), partial(_total, linearised.room))
    assert left is not None

    def completed(rest: Rest) -> Any:
        table, width = partial(_multipliers, task, rest), len(linearised.listed)
        return columns_of(answers.blocks, table, answers.blocks.chunks[0], (width,))

    first_stage = x if threshold is None else np.append(x, threshold)
    return concluded(found, linearised, left, first_stage, answers.source.names_at, completed)


@turn()
def _examined(
    spec: WorkerSpec, count: int, threshold: float | None, each: Answered, is_wanted: bool
) -> tuple[Remainder, np.ndarray | None]:
    """If it ``is_wanted``, also the table of multipliers of the possible scenarios."""
    solver, rows = spec.solver, each.rows.possible()
    point = each.point
    if rows is not each.rows:
        point = Point(
            point.first_stage, rows_of(point.per_scenario, np.flatnonzero(each.rows.weights))
        )
    instance = replace(solver.fitted, data=rows.data, probabilities=rows.weights)
    point = instance.converted(point, solver.plain)
    linearised = linearised_at(instance, point.first_stage, count)
    table = np.empty((len(rows), len(linearised.listed))) if is_wanted else None
    left = linearised.remainder(instance, with_risk_variables(instance, point, threshold), table)
    return left.at(rows.positions), table


def _remainder(task: Any, each: Answered) -> Remainder | None:
    return task(each, False)[0] if each.rows.weights.any() else None


def _total(room: int, given: Sequence[Remainder | None]) -> Remainder | None:
    if not (parts := [each for each in given if each is not None]):
        return None
    left = Remainder.total(room, parts)
    return replace(left, biactive=left.biactive[:_MOST_BIACTIVE])


def _multipliers(task: Any, rest: Rest, each: Answered) -> np.ndarray:
    weights, first = each.rows.weights, each.rows.positions[0]
    # With no possible scenario there is nothing to solve, but the table still needs its width.
    alike = replace(
        each, rows=replace(each.rows, weights=weights if weights.any() else weights + 1)
    )
    found = task(alike, True)[1]
    table = np.zeros((len(weights), found.shape[1]))
    table[weights > 0] = found[: np.count_nonzero(weights)]
    own = (rest.scenario >= first) & (rest.scenario < first + len(weights))
    table[rest.scenario[own] - first, rest.column[own]] = rest.value[own]
    return table
