"""The Benders subproblems: each scenario's linear program, at one decision after another.

Scenarios are solved in batches, as one block-diagonal program each. So a small scenario does not
pay for a call of its own, and every scenario keeps its basis and its factors.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from pysmpec.backends.highs.warm import WarmSimplex
from pysmpec.backends.linear import Linear
from pysmpec.core.status import Status
from pysmpec.core.threads import in_turns
from pysmpec.program.run import Run
from pysmpec.program.single_level.terms import Terms
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.search.l_shaped.master import Tangents

_BATCH_VARIABLES = 8000  # Columns and rows.
_POWER_ITERATIONS = 8
_TOLERANCE, _NOISE = 1e-8, 1e-9


class Subproblems:
    """With ``has_indicators`` false, they are relaxed, and a point may have fractions."""

    def __init__(self, run: Run, problem: TwoStage, has_indicators: bool = False) -> None:
        terms, rows, self._run = problem.terms, problem.recourse_rows, run
        own = terms[np.isin(terms.rows, np.append(rows, 0))]
        width = problem.instance.program.per_scenario
        size = max(_BATCH_VARIABLES // (len(rows) + width), 1)
        order = _in_order(problem.instance.data)
        self._batches = [
            _Batch(run, problem, own, rows, which, has_indicators)
            for which in run.clock.checked(np.array_split(order, -(-len(order) // size)))
        ]
        self.probabilities = problem.instance.probabilities[order]
        self._risk = problem.instance.risk
        self._last: tuple[np.ndarray, Tangents] | None = None

    def solve(self, u: np.ndarray) -> Tangents:
        if self._last and np.array_equal(u, self._last[0]):
            return self._last[1]
        first, *rest = batches = self._batches
        before, found = sum(each.simplex.pivots for each in batches), [first.solve(u)]
        for last, batch in pairwise(() if self._last else batches):
            if batch.simplex.matrix.shape != last.simplex.matrix.shape:
                batch.solve(u)
            else:  # A cold start takes far longer.
                batch.simplex.start_from(last.simplex.warm_start())
        found += in_turns(lambda each: each.solve(u), rest, self._run.options.workers)
        pivots = sum(each.simplex.pivots for each in batches) - before
        size = sum(first.simplex.matrix.shape)
        self._run.clock.spend(len(batches) * (1e-3 + 8e-7 * size) + pivots * (1e-5 + 7e-9 * size))
        *parts, relied = zip(*found, strict=True)
        costs, gradients, violations, normals = map(np.concatenate, parts)
        self._last = (
            u,
            Tangents(
                self.probabilities,
                self._risk,
                costs,
                gradients,
                violations,
                normals,
                np.any(relied, axis=0),
            ),
        )
        return self._last[1]


def _in_order(data: np.ndarray) -> np.ndarray:
    """Along the principal component. Like scenarios lose least by sharing a cut."""
    data = data - data.mean(axis=0)
    data /= np.maximum(abs(data).max(axis=0), 1e-300)
    direction = np.ones(data.shape[1])
    for _ in range(_POWER_ITERATIONS):
        direction = data @ direction @ data
        direction /= max(abs(direction).max(initial=0), 1e-300)
    return np.argsort(data @ direction, kind="stable")


class _Batch:
    """Minimise ``cost @ y``, with ``matrix @ y + technology @ u + offsets >= 0``, or ``== 0``."""

    def __init__(
        self,
        run: Run,
        problem: TwoStage,
        terms: Terms,
        rows: np.ndarray,
        which: np.ndarray,
        has_indicators: bool,
    ) -> None:
        program, table = problem.instance.program, terms.table(which)
        self._check, count, n = run.clock.check, len(table), program.first_stage
        width, height, scenarios = program.per_scenario, len(rows), np.arange(count)[:, None]
        # The first rows are the scenarios' costs, and the last columns are u and the number one.
        at = np.searchsorted(rows, terms.rows) + count + height * scenarios
        by = np.where(terms.columns < 0, count * width + terms.decisions % (n + 1), 0)
        by = by + (terms.columns >= 0) * (terms.columns + width * scenarios)
        whole = sparse.csr_array(
            (table.ravel(), (np.where(terms.rows, at, scenarios).ravel(), by.ravel())),
            (count * (1 + height), count * width + n + 1),
        )
        whole.eliminate_zeros()
        self._costs, matrix = whole[:count, : -n - 1], whole[count:, : -n - 1]
        self._own_costs, self._technology = (
            whole[:count, -n - 1 :].toarray(),
            whole[count:, -n - 1 :],
        )
        self._cost = np.pad(self._costs.sum(axis=0), (0, count * height))
        self._room = np.tile(np.where(rows <= len(program.equalities), 0, np.inf), count)
        bounds = np.tile(program.lower[n:], count), np.tile(program.upper[n:], count)
        self._bounds = (
            Linear(self._cost, matrix, (self._room,) * 2, bounds).without_far_limits().bounds
        )
        links = self._technology[:, :n].tocoo()
        places = links.row // height * n + links.col, links.row
        self._to_gradients = sparse.csr_array((-links.data, places), (count * n, count * height))
        columns, digits, values = (
            each[: None if has_indicators else 0] for each in problem.indicators
        )
        self._indicators = (
            (columns + width * scenarios).ravel(),
            np.tile(digits, count),
            np.tile(values, count),
        )
        tolerances = np.full(len(self._cost), _TOLERANCE)
        self.simplex = WarmSimplex(matrix, (tolerances, tolerances), self._check)

    def solve(self, u: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its part of the ``Tangents``."""
        self._check()
        (count, width), (columns, digits, values) = self._costs.shape, self._indicators
        floors = -self._technology @ np.append(u, 1)
        lower, upper = np.r_[self._bounds[0], floors], np.r_[self._bounds[1], floors + self._room]
        upper[columns[u[digits] == values]] = 0
        status = self.simplex.pivot(self._cost, lower, upper)
        costs, violations, weights = np.full(count, np.nan), np.zeros(0), 0 * self._cost
        if status == Status.CONVERGED:
            vertex = self.simplex.minimise(self._cost, lower, upper)
            costs = self._costs @ vertex.values[:width] + self._own_costs @ np.append(u, 1)
            weights = vertex.reduced_costs
        elif status == Status.INFEASIBLE and (conflict := self.simplex.conflict()):
            weights, violations = conflict[0] - conflict[1], np.array(conflict[2:])
        slopes = (self._to_gradients @ weights[width:]).reshape(count, len(u))
        normals = np.tile(slopes.sum(axis=0), (len(violations), 1))
        is_relied_on = np.bincount(digits, weights[columns] < -_NOISE, len(u)) > 0
        return costs, self._own_costs[:, :-1] + slopes, violations, normals, is_relied_on
