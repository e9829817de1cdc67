"""Writes a Program, in any of its scenarios, as one mixed-integer program.

Its *outputs* are two parts of the cost, the pairs' sides, the equalities and the inequalities. The
columns are the first-stage variables, and then each scenario's own, its cost and its sides.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import (
    JUMPS,
    column,
    derivative,
    incidence,
    jacobian,
    nonzeros,
    passes_through,
    pattern,
    pick,
)
from pysmpec.backends.linear import FAR, largest_by_row
from pysmpec.backends.mip import Mixed
from pysmpec.core import memory
from pysmpec.core.risk import is_averse
from pysmpec.program.curvature import has_varying_gradient
from pysmpec.program.extensive.duality import cancelling_weights
from pysmpec.program.extensive.terms import ScipTerms, unknown_to_scip
from pysmpec.program.gap import projection
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import ResidualCheck, tabulator, with_risk_variables
from pysmpec.program.vector import Vector

_BYTES_PER_ENTRY = 1000
#: In scaled units, beyond any likely point and yet well within the solvers' range.
DISTANT = 1e4
_VAST = 1e3  # Times the mean over the scenarios.


class Formulation:
    """``example`` is any scenario's data."""

    def __init__(self, program: Program, example: np.ndarray) -> None:
        self._means = len(program.holds)
        program = self.program = _with_means_named(program)
        symbols = program.variables.values
        self._pairs, self.example = len(program.g), example
        cost = column([program.objective, 0])
        self._outputs = column([cost, program.rows.values])
        self.is_curved = _is_curved(self._outputs, symbols)
        #: The cost that strong duality makes linear, with what it takes from it.
        self._linearised: ca.SX | None = None
        if self.is_curved[0] and (parts := self._by_duality()) is not None:
            own, self._linearised = parts
            self._outputs = column([own, 0, program.rows.values])
            self.is_curved = _is_curved(self._outputs, symbols)
        plain = pick(self._outputs, ~self.is_curved)
        slopes = derivative(plain, symbols)
        rows, self._columns = pattern(slopes)
        self._rows = np.flatnonzero(~self.is_curved)[rows]
        self._table = tabulator(program, column([plain, nonzeros(slopes)]))

    @property
    def is_linear(self) -> bool:
        return not (self._pairs or self.is_curved.any())

    @property
    def is_cost_linear(self) -> bool:
        return not self.is_curved[0]

    @property
    def is_in_curve(self) -> np.ndarray:
        """The variables that a curved output holds."""
        curved = pick(self._outputs, self.is_curved)
        return incidence(curved, self.program.variables.values).sum(axis=0) > 0

    @property
    def unknown_function(self) -> str | None:
        if not self.is_curved.any():
            return None
        return unknown_to_scip(pick(self._outputs, self.is_curved), self.program.variables.values)

    @property
    def width(self) -> int:
        """The columns of each scenario."""
        return self.program.per_scenario + 1 + 2 * self._pairs

    def linear(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The outputs that are not curved: their entries' rows and columns; and for each scenario,
        those entries and all outputs' constants."""
        program, count = self.program, int((~self.is_curved).sum())
        table = self._table(
            np.zeros((len(data), program.per_scenario)), np.zeros(program.first_stage), data
        )
        offsets = np.zeros((len(data), len(self.is_curved)))
        offsets[:, ~self.is_curved] = table[:, :count]
        return self._rows, self._columns, table[:, count:], offsets

    def extensive(self, instance: Instance) -> Mixed:
        program, count, width, pairs = self.program, len(instance), self.width, self._pairs
        memory.require(
            count * (len(self._rows) + 10 * width) * _BYTES_PER_ENTRY,
            f"The mixed-integer program of {count:,} scenarios",
            "Use fewer scenarios, or the default engine.",
        )
        rows, columns, entries, offsets = self.linear(instance.data)
        first_stage, size, height = (
            program.first_stage,
            len(program.variables),
            len(self.is_curved) - 1,
        )
        if self._linearised is not None:
            slopes, offsets[:, 1] = self._tangents(instance.data, entries, offsets)
            held = np.flatnonzero(slopes.any(axis=0))
            rows, columns = np.r_[rows, np.ones(len(held), int)], np.r_[columns, held]
            entries = np.c_[entries, slopes[:, held]]
        # The two parts of the cost make one row. It and each side have a column to equal.
        rows, named = np.maximum(rows - 1, 0), np.arange(1 + 2 * pairs)
        offsets = np.c_[offsets[:, :2].sum(axis=1), offsets[:, 2:]]
        quantities, prices = self._magnitudes(instance, rows, columns, entries, offsets)
        rows, columns = np.r_[rows, named], np.r_[columns, size + named]
        entries = np.c_[entries, np.full((count, len(named)), -1.0)]
        scenarios, total = np.arange(count)[:, None], first_stage + count * width
        places = rows + height * scenarios, columns + width * scenarios * (columns >= first_stage)
        matrix = sparse.csr_array(
            (entries.ravel(), tuple(each.ravel() for each in places)), (count * height, total)
        )
        matrix.eliminate_zeros()
        lower, upper = -offsets, -offsets
        lower[:, 0] = -np.inf if self.is_curved[0] else lower[:, 0]
        upper[:, len(named) + len(program.equalities) :] = np.inf
        is_common = np.r_[False, ~program.varies(program.rows)] & (np.arange(height) >= len(named))
        lower[1:, is_common], upper[1:, is_common] = -np.inf, np.inf

        def tiled(values: np.ndarray, cost: float, side: float) -> np.ndarray:
            own = np.r_[values[first_stage:], cost, np.full(2 * pairs, side)]
            return np.r_[values[:first_stage], np.tile(own, count)]

        costs = size + width * np.arange(count)
        firsts = (costs[:, None] + 1 + np.arange(pairs)).ravel()
        sizes = np.where(
            np.arange(width) == program.per_scenario, prices[:, None], quantities[:, None]
        )
        reach, visible = np.abs(program.box).max(axis=0), np.ones(size)
        if self.is_curved.any():
            visible = self._terms.sizes(np.where(reach < np.inf, reach, 0), instance.data)
        mixed = Mixed(
            np.bincount(costs, instance.probabilities, total),
            matrix,
            (lower.ravel(), upper.ravel()),
            (tiled(program.box[0], -np.inf, 0), tiled(program.box[1], np.inf, np.inf)),
            tiled(program.integrality, 0, 0),
            np.c_[firsts, firsts + pairs],
            (lambda x: self._curved(x, instance.data)) if self.is_curved.any() else None,
            lambda x: self.columns(instance, self.point(x, count)),
            np.maximum(np.r_[np.ones(first_stage), sizes.ravel()], tiled(visible, 1, 1)),
        )
        mixed = _with_far_sides_relaxed(mixed, (height * scenarios + named[1:]).ravel())
        if means := self._means:
            own = sparse.eye_array(means, width, k=program.per_scenario - means)
            sums = [
                sparse.csr_array((means, first_stage)),
                sparse.kron(instance.probabilities[None], own),
            ]
            limits, nothing = (np.zeros(means), np.full(means, np.inf)), np.zeros(0)
            mixed = mixed.widened(sparse.hstack(sums), limits, (nothing, nothing))
        return _with_risk(mixed, instance, costs, prices)

    def columns(self, instance: Instance, point: Point) -> np.ndarray:
        """A point as one of ``extensive``."""
        point = Point(point.first_stage, np.asarray(point.per_scenario))
        plain, rows = point, [each.rows[0] for each in instance.program.holds]
        if rows:
            held = ResidualCheck(instance.program).held(instance, plain)[:, rows]
            point = Point(point.first_stage, np.c_[point.per_scenario, held])
        table = self._named(point.per_scenario, point.first_stage, instance.data)
        first, second = np.split(np.maximum(table[:, 1:], 0), 2, axis=1)
        each = np.c_[
            point.per_scenario, table[:, 0], first * (first > second), second * (first <= second)
        ]
        first_stage, per_scenario = with_risk_variables(instance, plain)
        tail = np.r_[first_stage[-1], per_scenario[:, -1]] if is_averse(instance.risk) else []
        return np.r_[point.first_stage, each.ravel(), tail]

    def point(self, x: np.ndarray, count: int) -> Point:
        program = self.program
        each = x[program.first_stage : program.first_stage + count * self.width].reshape(count, -1)
        values = np.c_[
            np.tile(x[: program.first_stage], (count, 1)), each[:, : program.per_scenario]
        ]
        values = program.rounded(program.inside(values, 0))
        return Point(
            values[0, : program.first_stage],
            values[:, program.first_stage : len(program.variables) - self._means],
        )

    def _magnitudes(
        self, instance: Instance, rows: np.ndarray, columns: np.ndarray, *numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many times the mean each scenario's variables, and its cost, may well be.

        A rare scenario counts only if they are vast, and then its probability is below the solvers'
        epsilons. In units of this size, it weighs what it contributes.
        """
        program, weights, (entries, offsets) = self.program, instance.probabilities, numbers
        if weights.min() > 1 / _VAST:
            return np.ones(len(weights)), np.ones(len(weights))

        def excess(table: np.ndarray) -> np.ndarray:
            table = np.nan_to_num(abs(table), posinf=0)
            most = (table / np.maximum(weights @ table, 1)).max(axis=1, initial=1)
            return np.where(most > _VAST, most, 1)

        is_given = (rows > 0) & (columns < program.first_stage)
        quantities = excess(np.c_[offsets[:, 1:], entries[:, is_given]])
        values = program.inside(1 + np.random.default_rng(0).random(len(program.variables)), 0.1)
        per_scenario = quantities[:, None] * values[program.first_stage :]
        costs = self._named(per_scenario, values[: program.first_stage], instance.data)[:, :1]
        return quantities, excess(costs)

    @cached_property
    def _named(self) -> Any:
        program = self.program
        outputs = column([program.objective, program.g.values, program.h.values])
        return tabulator(program, outputs)

    @cached_property
    def _terms(self) -> ScipTerms:
        program = self.program
        return ScipTerms(
            pick(self._outputs, self.is_curved), program.variables.values, program.data
        )

    def _curved(self, x: Sequence[Any], data: np.ndarray) -> Iterator[tuple[int, Any]]:
        program, rows = self.program, np.maximum(np.flatnonzero(self.is_curved) - 1, 0)
        for k, numbers in enumerate(data.tolist()):
            begin = program.first_stage + k * self.width
            terms = self._terms(
                [*x[: program.first_stage], *x[begin : begin + program.per_scenario], *numbers]
            )
            yield from zip((rows + k * (len(self.is_curved) - 1)).tolist(), terms, strict=True)

    @cached_property
    def _equalities(self) -> np.ndarray:
        """The outputs that are equalities, with the same slopes everywhere."""
        program, first = self.program, 2 + 2 * self._pairs
        return first + np.flatnonzero(_has_fixed_slopes(program.equalities.values, program))

    def _by_duality(self) -> tuple[ca.SX, ca.SX] | None:
        """The cost of the first stage alone, and a rest that is linear on the equalities."""
        program, symbols = self.program, self.program.variables.values
        own = ca.substitute(
            program.objective, program.per_scenario_symbols, ca.SX.zeros(program.per_scenario)
        )
        rest = program.objective - own
        gradient = column([ca.gradient(rest, symbols)])
        if not (program.per_scenario and _has_fixed_slopes(gradient, program).all()):
            return None
        sides = program.g.values, program.h.values
        usable = _has_fixed_slopes(sides[0], program) & _has_fixed_slopes(sides[1], program)
        first, second = (pick(each, usable) for each in sides)
        vectors = gradient, first, second, pick(self._outputs, self._equalities)
        matrices = [jacobian(v, symbols, program.data)(0.0, self.example) for v in vectors]
        if (weights := cancelling_weights(*matrices)) is None:
            return None
        return own, rest - ca.dot(ca.DM(weights), first * second)

    def _tangents(
        self, data: np.ndarray, entries: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the constant of the linearised cost, from a point of the equalities."""
        program, cost = self.program, self._linearised
        symbols, shape = program.variables.values, (len(self.is_curved), len(program.variables))
        matrix = sparse.csr_array((entries[0], (self._rows, self._columns)), shape)
        origins = np.zeros((shape[1], len(data)))
        points = projection(matrix[self._equalities])(origins, offsets[:, self._equalities].T).T
        whole = ca.Function("tangent", [symbols, program.data], [cost, ca.gradient(cost, symbols)])
        values, slopes = (np.array(each).T for each in whole.map(len(data))(points.T, data.T))
        # A far bound's multiplier has a huge slope, beside which the others are still no noise.
        slopes[abs(slopes) < 1e-11 * abs(slopes).max(initial=0).clip(max=DISTANT)] = 0
        return slopes, values[:, 0] - np.einsum("kj,kj->k", slopes, points)


def _with_means_named(program: Program) -> Program:
    """A last variable stands below each row that is held on average. All must be means."""
    if not program.holds:
        return program
    rows = program.held[[each.rows[0] for each in program.holds]]
    added = Vector(ca.SX.sym("held", len(rows)), tuple(f"({n})" for n in rows.names), rows.units)
    above = Vector(rows.values - added.values, rows.names, rows.units)
    return program.with_per_scenario(added).with_inequalities(above)


def _is_curved(vector: ca.SX, symbols: ca.SX) -> np.ndarray:
    return has_varying_gradient(vector, symbols, symbols) | passes_through(vector, symbols, JUMPS)


def _has_fixed_slopes(vector: ca.SX, program: Program) -> np.ndarray:
    symbols = program.variables.values
    return ~has_varying_gradient(vector, symbols, program.data) & ~_is_curved(vector, symbols)


def _with_far_sides_relaxed(mixed: Mixed, rows: np.ndarray) -> Mixed:
    """A side such as ``1e20 - y`` may reach zero as soon as ``y`` is ``DISTANT``: a relaxation.

    To the solvers it could never be zero at all. ``rows`` are those that the sides' columns equal.
    """
    sides = np.sort(mixed.pairs, axis=None)
    sizes, is_other = np.broadcast_to(mixed.sizes, len(mixed.cost))[sides], np.ones(len(mixed.cost))
    is_other[sides] = 0
    slopes = mixed.matrix[rows] @ sparse.diags_array(is_other)
    largest, offsets = largest_by_row(slopes, abs(slopes.data)), -mixed.rows[0][rows]
    if not (is_far := (largest > 0) & (offsets > FAR * largest * sizes)).any():
        return mixed
    rows, slopes, nothing = rows[is_far], slopes[is_far], np.zeros(0)
    lower, upper = map(np.array, mixed.rows)
    lower[rows], upper[rows] = -np.inf, -sizes[is_far] / 2
    places = sparse.eye_array(len(lower), format="csc")[:, rows]
    relaxed = sparse.diags_array(1 / (2 * DISTANT * largest[is_far])) @ slopes
    matrix = mixed.matrix - places @ slopes + places @ relaxed
    limits = -offsets[is_far], np.full(len(rows), np.inf)
    return mixed._replace(matrix=matrix, rows=(lower, upper)).widened(
        slopes, limits, (nothing, nothing)
    )


def _with_risk(mixed: Mixed, instance: Instance, costs: np.ndarray, sizes: np.ndarray) -> Mixed:
    """Add CVaR's threshold, and each scenario's excess over it."""
    risk, count = instance.risk, len(instance)
    if risk is None or not is_averse(risk):
        return mixed
    picks = sparse.eye_array(len(mixed.cost), format="csr")[costs]
    tail = sparse.hstack([np.ones((count, 1)), sparse.eye_array(count)])
    prices = np.r_[1, instance.probabilities / (1 - risk.alpha)]
    return mixed._replace(cost=(1 - risk.weight) * mixed.cost).widened(
        sparse.hstack([-picks, tail]),
        (np.zeros(count), np.full(count, np.inf)),
        (np.r_[-np.inf, np.zeros(count)], np.full(count + 1, np.inf)),
        cost=risk.weight * prices,
        sizes=np.r_[1, sizes],
    )
