"""Some scenarios of a piecewise problem: their costs at many decisions, and gradients at one.

Scenarios are summed in *buckets*: a few runs of them or, where their order matters, one each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, incidence, pick
from pysmpec.backends.kernel import regions
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.risk import CVaR, is_averse, tail_weights
from pysmpec.core.threads import slices
from pysmpec.equilibria.parametric.solver import Bases
from pysmpec.equilibria.solver import Grade
from pysmpec.program.program import Program

_LANES, _BUCKETS, _CURVED_LANES = 65536, 32, 2048
_STEP = 1e-5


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


class Costs:
    """The leader's cost and its gradient, from just the per-scenario variables that it holds."""

    def __init__(self, program: Program, solvers: Sequence[Bases]) -> None:
        symbols = program.per_scenario_symbols
        outputs = column([program.objective, program.held.values])
        held = np.flatnonzero(incidence(outputs, symbols).sum(axis=0))
        self.cared = [np.flatnonzero(np.isin(each.per_scenario, held)) for each in solvers]
        places = np.concatenate(
            [s.per_scenario[own] for s, own in zip(solvers, self.cared, strict=True)]
        )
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


class Shard:
    def __init__(
        self,
        solvers: Sequence[Bases],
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

    def probabilities(self, _: None = None) -> np.ndarray:
        """Of the buckets."""
        return self._totals

    def evaluate_many(self, request: tuple[np.ndarray, np.ndarray | None]) -> TrialCosts:
        points, direction = request
        count = len(points)
        costs, infeasibilities = np.zeros((len(self._totals), count)), np.zeros(count)
        ends, held = np.full((count, 2), np.inf), np.empty((count, len(self._data), self._rows))
        for rows in slices(len(self._data), max(_LANES // count, 1)):
            given = self._data[rows]
            lanes = np.tile(points, (len(given), 1)), np.repeat(given, count, axis=0)
            columns, is_diverging = [lanes[0]], np.zeros((len(given), count), dtype=bool)
            for solver, cared, hints in zip(
                self._solvers, self._costs.cared, self._hints, strict=True
            ):
                basis_cache, seen = solver.basis_cache, solver.form.seen
                is_still = bool((points[:, seen] == points[0, seen]).all())
                x, data = (points[0], given) if is_still else lanes
                parameters, choice, *_ = solver.choose(
                    x, data, np.repeat(hints[rows], len(data) // len(given))
                )
                if is_still:
                    hints[rows] = choice
                values = basis_cache.values(parameters, choice, np.append(cared, -1))
                grades = basis_cache.grades[choice].reshape(len(given), -1)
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
                    moves = self._moves(solver, x, data, parameters, choice, direction)
                    reach = regions.reach(basis_cache.table, parameters, moves, choice)
                    np.minimum(ends, reach.reshape(len(given), -1, 2).min(axis=0), out=ends)
            table = self._costs.value(np.hstack(columns), np.zeros(0), lanes[1])
            table = table.reshape(len(given), count, -1)
            each, held[:, rows] = table[:, :, 0], table[:, :, 1:].swapaxes(0, 1)
            each[is_diverging] = -np.inf
            self._add(costs, rows, each)
        return TrialCosts(costs.T, infeasibilities, ends, held)

    def local_model(self, request: tuple[np.ndarray, bool]) -> LocalModel:
        x, is_whole = request  # If it is not whole, it has no Hessian and no facets.
        found = self.linearised(x, is_whole, keeps_regions=False)
        if is_whole and not len(found.violations):
            return found._replace(hessian=self._hessian(x, found.costs))
        return found

    def linearised(self, x: np.ndarray, has_facets: bool, keeps_regions: bool) -> LocalModel:
        sums, facets, violations = np.zeros((len(self._totals), 1 + len(x))), [], []
        held = np.empty((len(self._data), self._rows, 1 + len(x)))
        for rows in slices(len(self._data), _LANES):
            data, chosen = self._data[rows], []
            for solver, hints in zip(self._solvers, self._hints, strict=True):
                if keeps_regions:
                    chosen.append((_parameters(solver, x, data, hints[rows]), hints[rows].copy()))
                else:
                    chosen.append(solver.choose(x, data, hints[rows])[:2])
                hints[rows] = chosen[-1][1]
            table, moves = self._frozen(x, data, chosen)
            self._add(sums, rows, table)
            for k in range(self._rows):
                held[rows, k] = self._frozen(x, data, chosen, 1 + k)[0]
            for solver, (parameters, choice), own in zip(self._solvers, chosen, moves, strict=True):
                basis_cache, columns = solver.basis_cache, np.r_[0, 1 + solver.form.seen]
                if has_facets and len(own):
                    found = regions.nearest_facets(basis_cache.table, parameters, own, choice)
                    facets.append(_widened(found[found[:, 0] < np.inf], columns, 1 + len(x)))
                if len(
                    infeasible := np.flatnonzero(basis_cache.grades[choice] == Grade.INFEASIBLE)
                ):
                    forms = basis_cache.maps[choice[infeasible], :, -1]
                    found = np.einsum(
                        "jkf,kf->kj", np.r_[parameters[None, infeasible], own[:, infeasible]], forms
                    )
                    order = np.argsort(-found[:, 0], kind="stable")
                    used, worst = np.unique(choice[infeasible][order], return_index=True)
                    is_final = np.isin(used, list(basis_cache.conflicts)) & solver.is_monotone
                    is_final |= solver.form.pairs == 0
                    is_final &= solver.form.is_linear_in_leader
                    found = np.c_[found[order[worst]], is_final]
                    violations.append(_widened(found, np.r_[columns, -1], 2 + len(x)))
        hessian = np.zeros((len(x), len(x)))
        violated = np.vstack([np.zeros((0, 2 + len(x))), *violations])
        nearest = np.vstack([np.zeros((0, 1 + len(x))), *facets])
        return LocalModel(
            sums[:, 0], sums[:, 1:], hessian, nearest, violated[:, :-1], violated[:, -1] > 0, held
        )

    def _add(self, sums: np.ndarray, rows: slice, values: np.ndarray) -> None:
        buckets = self._buckets[rows]
        firsts = np.flatnonzero(np.diff(buckets, prepend=-1))
        with np.errstate(invalid="ignore"):
            sums[buckets[firsts]] += np.add.reduceat(values * self._shares[rows, None], firsts)

    def _frozen(
        self,
        x: np.ndarray,
        data: np.ndarray,
        chosen: list[tuple[np.ndarray, np.ndarray]],
        output: int = 0,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each lane's cost, or else a held row, with its gradient; and how each block's parameters
        move with what it sees."""
        parts = list(zip(self._solvers, self._costs.cared, chosen, strict=True))
        values = [solver.basis_cache.values(*own, cared) for solver, cared, own in parts]
        inputs = np.hstack([np.broadcast_to(x, (len(data), len(x))), *values])
        table, moves = self._costs.gradients[output](inputs, np.zeros(0), data), []
        end = 1 + len(x)
        for solver, cared, (parameters, choice) in parts:
            gradients, end = table[:, end : end + len(cared)], end + len(cared)
            moves.append(np.empty((len(solver.form.seen), *parameters.shape)))
            for own, j in zip(moves[-1], solver.form.seen, strict=True):
                own[:] = self._moves(solver, x, data, parameters, choice, np.eye(1, len(x), j)[0])
            # The cost's gradient in the parameters, which is cheaper than each variable's in x.
            adjoints = np.einsum(
                "kfj,kj->kf", solver.basis_cache.maps[:, :, cared][choice], gradients
            )
            table[:, 1 + solver.form.seen] += np.einsum("jkf,kf->kj", moves[-1], adjoints)
        return table[:, : 1 + len(x)], moves

    def _hessian(self, x: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """By differences of the gradient, in some of the scenarios."""
        if self._costs.is_linear and all(s.form.is_linear_in_leader for s in self._solvers):
            return np.zeros((len(x), len(x)))
        few = slice(None, None, -(-len(self._data) // _CURVED_LANES))
        weights, data = self._weights, self._data[few]
        if is_averse(self._risk):
            weights = tail_weights(self._risk, costs, weights / weights.sum())
        weights = weights[few] * (self._weights.sum() / max(weights[few].sum(), 1e-300))

        def gradient(at: np.ndarray) -> np.ndarray:
            chosen = [
                (_parameters(solver, at, data, hints[few]), hints[few].copy())
                for solver, hints in zip(self._solvers, self._hints, strict=True)
            ]
            return weights @ self._frozen(at, data, chosen)[0][:, 1:]

        here, step = gradient(x), 10 * _STEP
        noise = 1e-7 * (1 + abs(here).max())
        if abs(gradient(x + step * np.cos(np.arange(len(x)))) - here).max() < noise * step:
            return np.zeros((len(x), len(x)))
        hessian = np.array([gradient(x + move) - here for move in step * np.eye(len(x))]) / step
        return np.nan_to_num(
            np.where(abs(hessian) > noise, hessian + hessian.T, 0) / 2, posinf=0, neginf=0
        )

    @staticmethod
    def _moves(
        solver: Bases,
        x: np.ndarray,
        data: np.ndarray,
        parameters: np.ndarray,
        choice: np.ndarray,
        direction: np.ndarray,
    ) -> np.ndarray:
        """The rate at which the parameters change along a direction."""
        form = solver.form
        if form.is_linear_in_leader and form.is_quadratic and not len(form.varying.rows):
            return form.parameters(x + direction, data) - parameters
        ahead, behind = (
            _parameters(solver, x + h * direction, data, choice) for h in (_STEP, -_STEP)
        )
        return np.nan_to_num((ahead - behind) / (2 * _STEP))


def _parameters(solver: Bases, x: np.ndarray, data: np.ndarray, choice: np.ndarray) -> np.ndarray:
    parameters = solver.form.parameters(x, data)
    regions.complete(solver.basis_cache.table, parameters, np.ascontiguousarray(choice))
    return parameters


def _widened(rows: np.ndarray, columns: np.ndarray, width: int) -> np.ndarray:
    wide = np.zeros((len(rows), width))
    wide[:, columns] = rows
    return wide
