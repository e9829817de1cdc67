"""Some scenarios of a piecewise problem: their costs at many decisions, and gradients at one.

Scenarios are summed in *buckets*: a few runs of them or, where their order matters, one each.
"""

from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, incidence, pick
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.risk import CVaR, is_averse, tail_weights
from pysmpec.core.threads import slices
from pysmpec.equilibria.solver import Grade, Regions, RegionSolver
from pysmpec.program.affine import STEP
from pysmpec.program.program import Program

_BUCKETS, _CURVED_LANES = 32, 2048
HEATS = 16  #: For a race, the buckets are dealt into so many heats.

Rows = slice | np.ndarray


class CostRequest(NamedTuple):
    points: np.ndarray
    direction: np.ndarray | None = None  #: Along which to find the ends of the critical regions.
    heats: np.ndarray | None = None  #: All by default. The scenarios of any other count as zero.


class Detail(IntEnum):
    """How much of a LocalModel is wanted. Each includes those before it."""

    GRADIENTS = 0
    FACETS = 1
    HESSIAN = 2


class ModelRequest(NamedTuple):
    x: np.ndarray
    detail: Detail
    #: The Hessian is wanted in the span of these rows. By default they are the axes.
    directions: np.ndarray | None = None


class TrialCosts(NamedTuple):
    """With a row for each decision."""

    costs: np.ndarray  #: The mean in each bucket.
    infeasibilities: np.ndarray  #: The largest in any scenario.
    ends: np.ndarray  #: How far back and on along a direction all the critical regions hold.
    held: np.ndarray  #: The held rows, by scenario.


class LocalModel(NamedTuple):
    """The problem near a decision, while each scenario keeps its critical regions."""

    costs: np.ndarray
    gradients: np.ndarray  #: A row for each bucket.
    hessian: np.ndarray
    facets: np.ndarray  #: Each row is a distance, and then the unit normal that leads away.
    violations: np.ndarray  #: Each row is a violation, and then its gradient.
    is_feasibility_cut: np.ndarray  #: The violations that no other critical region could remove.
    held: np.ndarray  #: By scenario and held row: its value, and then its gradient.

    def cuts(self, x: np.ndarray) -> np.ndarray:
        """Its violations at the decision x, each as a constant and then a gradient."""
        values, gradients = self.violations[:, 0], self.violations[:, 1:]
        return np.c_[values - gradients @ x, gradients]


class Costs:
    """The leader's cost and its gradient, from just the per-scenario variables that it holds."""

    def __init__(self, program: Program, solvers: Sequence[RegionSolver]) -> None:
        symbols = program.per_scenario_symbols
        outputs = column([program.objective, program.held.values])
        held = np.flatnonzero(incidence(outputs, symbols).sum(axis=0))
        self.cared = [np.flatnonzero(np.isin(each.per_scenario, held)) for each in solvers]
        places = [
            k for s, own in zip(solvers, self.cared, strict=True) for k in s.per_scenario[own]
        ]
        inputs = column([program.variables[: program.first_stage].values, pick(symbols, places)])
        with_gradients = [
            column([each, ca.gradient(each, inputs)]) for each in ca.vertsplit(outputs)
        ]
        #: The values of the cost and the held rows; and for each of those, its gradient too.
        self.value, *self.gradients = (
            Tabulator(inputs, column([]), program.data, each, is_often_used=True)
            for each in (outputs, *with_gradients)
        )
        self.is_linear = not depends(with_gradients[0][1:], inputs).any()


#: Some of a shard's scenarios, with each block's regions in them.
Located = tuple[slice, list[Regions]]


class Shard:
    def __init__(
        self,
        solvers: Sequence[RegionSolver],
        costs: Costs,
        data: np.ndarray,
        weights: np.ndarray,
        risk: CVaR | None,
        is_apart: bool = False,
    ) -> None:
        self._solvers, self._costs, self._data, self._risk = solvers, costs, data, risk
        self._rows = len(costs.gradients) - 1  # How many are held.
        count = len(data) if is_averse(risk) or self._rows or is_apart else min(len(data), _BUCKETS)
        self._buckets = np.arange(len(data)) * count // len(data)
        self._totals = np.bincount(self._buckets, weights)
        self._weights, self._shares = weights, weights / self._totals[self._buckets]
        self._hints = [np.full(len(data), -1, np.int32) for _ in solvers]
        self._lanes = min((each.most_lanes for each in solvers), default=len(data))

    def probabilities(self, _: None = None) -> np.ndarray:
        """Of the buckets."""
        return self._totals

    def evaluate_many(self, request: CostRequest) -> TrialCosts:
        (points, direction, heats), count = request, len(request.points)
        parts: list[Rows] = [*slices(len(self._data), max(self._lanes // count, 1))]
        if heats is not None:
            runs = np.flatnonzero(np.isin(self._buckets % HEATS, heats))
            parts = [runs[each] for each in slices(len(runs), max(self._lanes // count, 1))]
        costs, infeasibilities = np.zeros((len(self._totals), count)), np.zeros(count)
        ends, held = np.full((count, 2), np.inf), np.zeros((count, len(self._data), self._rows))
        for rows in parts:
            given = self._data[rows]
            lanes = np.tile(points, (len(given), 1)), np.repeat(given, count, axis=0)
            columns, is_diverging = [lanes[0]], np.zeros((len(given), count), dtype=bool)
            for solver, cared, hints in zip(
                self._solvers, self._costs.cared, self._hints, strict=True
            ):
                seen = solver.form.seen
                is_still = bool((points[:, seen] == points[0, seen]).all())
                x, data = (points[0], given) if is_still else lanes
                regions = solver.regions(x, data, np.repeat(hints[rows], len(data) // len(given)))
                if is_still:
                    hints[rows] = regions.hints
                values = regions.values(np.append(cared, -1))
                grades = regions.grades.reshape(len(given), -1)
                is_diverging |= grades == Grade.UNBOUNDED
                elastic = np.where(
                    grades >= Grade.INFEASIBLE,
                    np.fmax(values[:, -1], 1e-12).reshape(grades.shape),
                    0,
                )
                np.maximum(infeasibilities, elastic.max(axis=0), out=infeasibilities)
                columns.append(
                    np.repeat(values[:, :-1], count, axis=0) if is_still else values[:, :-1]
                )
                if direction is not None and direction[seen].any():
                    reach = regions.reach(direction).reshape(len(given), -1, 2)
                    np.minimum(ends, reach.min(axis=0), out=ends)
            table = self._costs.value(np.hstack(columns), np.zeros(0), lanes[1])
            table = table.reshape(len(given), count, -1)
            each, held[:, rows] = table[:, :, 0], table[:, :, 1:].swapaxes(0, 1)
            each[is_diverging] = -np.inf
            self._add(costs, rows, each)
        return TrialCosts(costs.T, infeasibilities, ends, held)

    def local_model(self, request: ModelRequest) -> LocalModel:
        x, detail, directions = request
        found = self.linearised(x, detail >= Detail.FACETS)
        directions = np.eye(len(x)) if directions is None else directions
        if detail == Detail.HESSIAN and not len(found.violations):
            return found._replace(hessian=self._hessian(x, found.costs, directions))
        return found._replace(hessian=np.zeros((len(directions),) * 2))

    def located(self, x: np.ndarray) -> Iterator[Located]:
        return ((rows, self._regions(x, rows)) for rows in slices(len(self._data), self._lanes))

    def linearised(
        self, x: np.ndarray, has_facets: bool, kept: Iterable[Located] | None = None
    ) -> LocalModel:
        """In the regions that x lies in, or else in those that are ``kept`` from elsewhere."""
        sums, facets, violations = np.zeros((len(self._totals), 1 + len(x))), [], []
        held = np.empty((len(self._data), self._rows, 1 + len(x)))
        for rows, regions in self.located(x) if kept is None else kept:
            regions = regions if kept is None else [each.moved(x) for each in regions]
            self._add(sums, rows, self._with_gradient(x, rows, regions))
            for k in range(self._rows):
                held[rows, k] = self._with_gradient(x, rows, regions, 1 + k)
            for solver, own in zip(self._solvers, regions, strict=True):
                columns = np.r_[0, 1 + solver.form.seen]
                if has_facets and len(solver.form.seen):
                    facets.append(widened(own.facets(), columns, 1 + len(x)))
                if Grade.INFEASIBLE in own.grades:
                    violations.append(widened(own.violations(), np.r_[columns, -1], 2 + len(x)))
        hessian = np.zeros((len(x), len(x)))
        violated = np.vstack([np.zeros((0, 2 + len(x))), *violations])
        nearest = np.vstack([np.zeros((0, 1 + len(x))), *facets])
        return LocalModel(
            sums[:, 0], sums[:, 1:], hessian, nearest, violated[:, :-1], violated[:, -1] > 0, held
        )

    def _regions(self, x: np.ndarray, rows: slice) -> list[Regions]:
        found = []
        for solver, hints in zip(self._solvers, self._hints, strict=True):
            found.append(solver.regions(x, self._data[rows], hints[rows]))
            hints[rows] = found[-1].hints
        return found

    def _add(self, sums: np.ndarray, rows: Rows, values: np.ndarray) -> None:
        buckets = self._buckets[rows]
        firsts = np.flatnonzero(np.diff(buckets, prepend=-1))
        with np.errstate(invalid="ignore"):
            sums[buckets[firsts]] += np.add.reduceat(values * self._shares[rows, None], firsts)

    def _with_gradient(
        self, x: np.ndarray, rows: slice, regions: list[Regions], output: int = 0
    ) -> np.ndarray:
        """Each lane's cost, or else a held row, and its gradient."""
        data = self._data[rows]
        parts = list(zip(self._solvers, self._costs.cared, regions, strict=True))
        values = [own.values(cared) for _, cared, own in parts]
        inputs = np.hstack([np.broadcast_to(x, (len(data), len(x))), *values])
        table, end = self._costs.gradients[output](inputs, np.zeros(0), data), 1 + len(x)
        for solver, cared, own in parts:
            gradients, end = table[:, end : end + len(cared)], end + len(cared)
            table[:, 1 + solver.form.seen] += own.gradients(cared, gradients)
        return table[:, : 1 + len(x)]

    def _hessian(self, x: np.ndarray, costs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """By differences of the gradient, in some of the scenarios."""
        flat = np.zeros((len(directions),) * 2)
        if self._costs.is_linear and all(s.form.is_linear_in_leader for s in self._solvers):
            return flat
        few = slice(None, None, -(-len(self._data) // min(_CURVED_LANES, self._lanes)))
        weights, regions = self._weights, self._regions(x, few)
        if is_averse(self._risk):
            weights = tail_weights(self._risk, costs, weights / weights.sum())
        weights = weights[few] * (self._weights.sum() / max(weights[few].sum(), 1e-300))

        def gradient(at: np.ndarray) -> np.ndarray:
            moved = [each.moved(at) for each in regions]
            return weights @ self._with_gradient(at, few, moved)[:, 1:] @ directions.T

        here, step = gradient(x), 10 * STEP
        noise = 1e-7 * (1 + abs(here).max())
        if (
            abs(gradient(x + step * np.cos(np.arange(len(flat))) @ directions) - here).max()
            < noise * step
        ):
            return flat
        hessian = np.array([gradient(x + move) - here for move in step * directions]) / step
        return np.nan_to_num(
            np.where(abs(hessian) > noise, hessian + hessian.T, 0) / 2, posinf=0, neginf=0
        )


def widened(rows: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    wide = np.zeros((len(rows), width))
    wide[:, columns] = rows
    return wide
