"""How a decision fares in some scenarios, as sums that add up over the chunks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.core.factored import means_of
from pysmpec.core.holds import Chance
from pysmpec.core.notes import Notes
from pysmpec.core.status import Status
from pysmpec.equilibria.chunked.histogram import Histogram
from pysmpec.equilibria.chunked.worker import ChunkSolver, Response, WorkerSpec, over
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck, largest
from pysmpec.program.run import Run
from pysmpec.scenarios.lazy import Rows

PICKED = 256  #: The most scenarios that are picked for one reason.
_PICKED_ENTRIES = 2**17
#: Of the chunks' statuses, the first of these counts.
_STATUSES = (Status.INFEASIBLE, Status.FAILED, Status.UNBOUNDED, Status.CONVERGED)


class Violations(NamedTuple):
    """What the residual check finds, apart from the held constraints."""

    residual: float
    probability: float  #: Of the scenarios in which anything fails.
    by_name: dict[str, float]  #: The same, for each condition that ever does.

    @staticmethod
    def of(
        checker: ResidualCheck, plain: Instance, point: Point, table: np.ndarray, tolerance: float
    ) -> Violations:
        """The instance may be a part of the whole, with the probabilities that it has there."""
        fails = ~(table[:, 1] <= tolerance)
        by_name = checker.failure_probabilities(plain, point, tolerance) if fails.any() else {}
        return Violations(largest(table[:, 1]), float(plain.probabilities[fails].sum()), by_name)

    @staticmethod
    def total(parts: Sequence[Violations]) -> Violations:
        residuals, probabilities, by_name = zip(*parts, strict=True)
        failures = sum(map(Counter[str], by_name), Counter[str]())
        return Violations(max(residuals), sum(probabilities), dict(failures))


@dataclass(frozen=True, eq=False)
class Losses:
    """A row for the cost, and one for each held constraint's violation, in the user's units."""

    response: Response
    values: np.ndarray  #: With a column for each scenario.
    gradients: list[np.ndarray]  #: With no columns, where they were not asked for.


@dataclass(frozen=True, eq=False)
class Picked:
    """The few scenarios with the highest scores."""

    rows: Rows
    scores: np.ndarray

    @staticmethod
    def of(rows: Rows, scores: np.ndarray) -> Picked:
        """A score of NaN or minus infinity is never picked."""
        most = int(np.clip(_PICKED_ENTRIES // rows.data.shape[1], 8, PICKED))
        which = np.flatnonzero(scores > -np.inf)
        if len(which) > most:
            which = np.sort(which[np.argpartition(-scores[which], most)[:most]])
        return Picked(rows.taken(which), scores[which])

    @staticmethod
    def total(parts: Sequence[Picked]) -> Picked:
        """The parts are in the order of their scenarios."""
        scores = np.concatenate([each.scores for each in parts])
        return Picked.of(Rows.joined([each.rows for each in parts]), scores)


@dataclass(frozen=True, eq=False)
class ChunkSums:
    histograms: list[Histogram]  #: Of the losses.
    status: Status  #: Of the response, apart from the held constraints.
    is_proven: bool
    violations: Violations
    failing: Picked  #: The worst of the scenarios that fail.
    #: What a sample should not miss: both ends of the cost, and what decides each held constraint.
    influential: list[Picked]
    expected: np.ndarray  #: The per-scenario variables, and then the data.
    notes: Notes  #: One of each code.


def losses_in(
    run: Run, solver: ChunkSolver, rows: Rows, x: np.ndarray, with_gradients: bool
) -> Losses:
    response, program = solver.evaluate(run, rows, x), solver.scaled.program
    values, outputs = [response.table[:, 0]], [np.zeros(len(rows), dtype=int)]
    if holds := solver.plain.program.holds:
        held = solver.checker.held(over(solver.plain, rows), response.point)
        values += [-each.slacks(held) for each in holds]
        outputs += [1 + np.take(each.rows, held[:, each.rows].argmin(axis=1)) for each in holds]
    gradients = [np.zeros((len(rows), 0))] * len(values)
    if with_gradients:
        instance, units = over(solver.scaled, rows), np.r_[1.0, -program.held.units]
        units[0] = abs(program.objective_unit)
        found = solver.gradients(run, response.oracle, instance, response.found.point, outputs)
        gradients = [
            np.where(np.isfinite(each), each, 0) * units[own, None] / solver.units
            for each, own in zip(found, outputs, strict=True)
        ]
    return Losses(response, np.array(values), gradients)


def sums_of(
    solver: ChunkSolver, losses: Losses, edges: Sequence[np.ndarray], tolerance: float
) -> ChunkSums:
    rows, point, found = losses.response.rows, losses.response.point, losses.response.found
    table, plain = losses.response.table, solver.plain
    part = replace(plain, data=rows.data, probabilities=rows.weights)
    violations, costs = Violations.of(solver.checker, part, point, table, tolerance), table[:, 0]
    status, fails = found.status, violations.residual > tolerance
    if status == Status.CONVERGED and (fails or not np.isfinite(costs).all()):
        status = Status.FAILED
    # A row whose terms are tiny can fail in scaled units alone.
    severity = np.where(np.isfinite(costs), np.nan_to_num(table[:, 1], nan=np.inf), np.inf)
    is_failing = (severity > (tolerance if fails else 0)) & (status != Status.CONVERGED)
    scores = [costs, -costs]
    for hold, own in zip(plain.program.holds, losses.values[1:], strict=True):
        # A chance is restored by the scenarios that fail it least.
        is_marginal = isinstance(hold.how, Chance) and hold.how.level < 1
        scores.append(np.where(own > 0, -own, -np.inf) if is_marginal else own)
    return ChunkSums(
        [
            Histogram.of(own, values, rows.weights, gradients)
            for own, values, gradients in zip(edges, losses.values, losses.gradients, strict=True)
        ],
        status,
        found.is_proven and status == found.status,
        violations,
        Picked.of(rows, np.where(is_failing, severity, -np.inf)),
        [Picked.of(rows, each) for each in scores],
        np.r_[means_of(point.per_scenario, rows.weights), rows.weights @ rows.data],
        found.notes,
    )


@turn()
def add_up(
    spec: WorkerSpec,
    here: Run | None,
    x: np.ndarray,
    edges: Sequence[np.ndarray],
    with_gradients: bool,
    chunk: Rows,
) -> ChunkSums | None:
    """The task for one chunk. None if none of its scenarios is possible."""
    if not len(rows := chunk.possible()):
        return None
    run, solver = spec.run(here), spec.solver
    losses = losses_in(run, solver, rows, x, with_gradients)
    return sums_of(solver, losses, edges, run.options.tolerance)


def total(parts: Sequence[ChunkSums]) -> ChunkSums:
    status = min((each.status for each in parts), key=_STATUSES.index)
    return ChunkSums(
        list(map(Histogram.total, zip(*(each.histograms for each in parts), strict=True))),
        status,
        any(each.is_proven and each.status == status for each in parts),
        Violations.total([each.violations for each in parts]),
        Picked.total([each.failing for each in parts]),
        list(map(Picked.total, zip(*(each.influential for each in parts), strict=True))),
        np.sum([each.expected for each in parts], axis=0),
        tuple({n.code: n for each in parts for n in each.notes}.values()),
    )
