"""The linear equations that the multipliers of a point must solve.

A scenario whose active rows settle its per-scenario variables is *regular*, and has just one set of
multipliers. Those are solved for directly, and only the other scenarios enter the equations. That
is what lets a certificate cover millions of scenarios, wherever they are kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pysmpec.backends.algebra import (
    Evaluator,
    column,
    constant,
    depends,
    derivative,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.backends.kernel.multipliers import (
    Derivatives,
    TableLayout,
    accept,
    activity,
    solve_each,
)
from pysmpec.core.threads import slices
from pysmpec.program.instance import Instance
from pysmpec.program.residuals import tabulator
from pysmpec.program.vector import Vector
from pysmpec.results.sources import Chunk

_CHUNK_ENTRIES = 5e5
_MOST_ENTRIES, _ENOUGH_ENTRIES = 3e6, 1e5
_DENSE_UP_TO, _FEW = 100, 4096


@dataclass(frozen=True, eq=False)
class MultiplierEquations:
    """``matrix @ unknowns == target``, with an unknown for each active row that is left."""

    matrix: sparse.csc_array
    target: np.ndarray
    is_signed: np.ndarray  #: Which unknowns must not be negative.
    biactive: np.ndarray  #: A line for each such pair, with its two unknowns.
    scenario: np.ndarray  #: Of each unknown.
    row: np.ndarray
    weight: np.ndarray  #: An unknown times this is the multiplier.
    slack: np.ndarray  #: The value of each unknown's row.
    leeway: np.ndarray  #: How many times the tolerance each equation may miss by.
    #: Whether some multipliers were set to zero to save room, so that only a solution is telling.
    is_partial: bool


@dataclass(frozen=True, eq=False)
class Remainder:
    """What is left of some scenarios once the regular ones are solved."""

    gradient: np.ndarray  #: Of the regular ones' Lagrangian, by the first-stage variables.
    biactive: np.ndarray  #: A line for each such pair: its scenario's position, and its number.
    #: The other scenarios. There are none if they were too many, or a derivative was undefined.
    positions: np.ndarray
    probabilities: np.ndarray
    data: np.ndarray
    per_scenario: np.ndarray
    is_partial: bool  #: As in MultiplierEquations.


class Linearised:
    """The rows of a ``scaled`` instance, to first order, at a decision.

    Its points are in the user's units. There are ``count`` scenarios in all, and ``threshold`` is
    their CVaR's. It holds no expression, so it can go to a Dask worker.
    """

    def __init__(
        self, scaled: Instance, decision: np.ndarray, threshold: float | None, count: int
    ) -> None:
        given, units, self._x = scaled.program, scaled.program.variables.units, decision
        # The leader's integers count as fixed, by both their bounds.
        values, is_fixed = np.pad(decision, (0, given.per_scenario)) / units, given.integrality > 0
        lower, upper = (np.where(is_fixed, values, end) for end in (given.lower, given.upper))
        program = replace(given, lower=lower, upper=upper).with_risk(scaled.risk)
        rows = Vector.joined([program.rows, program.bound_rows])
        symbols, height, pairs = program.variables.values, len(rows), len(program.g)
        self.names, slopes = rows.names, derivative(rows.values, symbols)
        self._count, (self._at, self._by) = count, pattern(slopes)
        entries, inputs = nonzeros(slopes), column([symbols, program.data])
        varies, first = depends(entries, inputs), height + symbols.numel()
        gradient = ca.gradient(program.objective, symbols)
        outputs = column([rows.values, gradient, 1, pick(entries, varies)])
        if threshold is not None:  # CVaR's own two variables are at their best.
            best = column([threshold, ca.fmax(given.objective - threshold, 0)])
            outputs = ca.substitute(outputs, column([symbols[len(decision)], symbols[-1]]), best)
        own = given.variables.values
        outputs = ca.substitute(outputs, own, own * constant(1 / units))
        self._table = tabulator(given, outputs, is_often_used=count > _FEW)
        # Threads may share it once it has been recorded.
        self._table(np.zeros((0, given.per_scenario)), self._x, scaled.data[:0])
        self._columns = first + varies * varies.cumsum()
        self._factors = np.where(varies, 1, Evaluator([inputs], entries)(0.0))
        is_equality = np.arange(height) - 2 * pairs < len(program.equalities)
        is_equality[: 2 * pairs] = False
        self._is_inequality = np.arange(height) >= 2 * pairs + len(program.equalities)
        self._is_per_scenario = depends(rows.values, program.per_scenario_symbols)
        #: Rows that are the same in every scenario, and so count once.
        self.is_common = ~program.varies(rows)
        both = (
            self._slopes(0, program.first_stage),
            self._slopes(program.first_stage, symbols.numel()),
        )
        self._layout = TableLayout(
            program.first_stage, program.per_scenario, pairs, is_equality, self.is_common, *both
        )
        sides = np.arange(2 * pairs).reshape(2, pairs).T
        self._is_listed = ~self.is_common
        self._is_listed[sides] = self._is_listed[sides].any(axis=1, keepdims=True)
        order = np.r_[sides.ravel(), 2 * pairs : height]
        #: The rows whose multipliers differ by scenario, with a pair's two sides together.
        self.listed = order[self._is_listed[order]]
        #: Takes a multiplier to the user's units.
        self.factors = abs(program.objective_unit) / rows.units
        # How many scenarios the equations can take.
        self._room = int(_MOST_ENTRIES / max(len(self._at), 1))

    def remainder(self, chunk: Chunk, multipliers: np.ndarray | None = None) -> Remainder:
        """Its scenarios must all be possible.

        ``multipliers`` gets the regular scenarios', for the listed rows and in the user's units.
        """
        (first_stage, n, pairs), (own, (_, per_scenario)) = self._layout[:3], chunk
        gradient, is_left = np.zeros(first_stage), np.zeros(len(own), dtype=bool)
        biactive, is_partial, is_defined = [np.zeros((0, 2), dtype=int)], False, True
        # One scenario carries the common rows, and one a common side that is free in any.
        is_left[0], is_wanted = True, self.is_common[: 2 * pairs].copy()
        size = max(int(_CHUNK_ENTRIES / (1 + len(self._at) + len(self.names))), 64)
        for rows in slices(len(own), size):
            table = self._table(per_scenario[rows], self._x, own.data[rows])
            active, counts = activity(self._layout, table)
            if not (is_defined := self._is_defined(table, active)):
                break
            first, second = active[:, :pairs], active[:, pairs : 2 * pairs]
            if (both := first & second).any():
                k, pair = np.nonzero(both)
                biactive.append(np.c_[own.positions[rows][k], pair])
            if is_wanted.any():
                alone = np.hstack([first & ~second, second & ~first]) & is_wanted
                is_left[rows.start + alone.argmax(axis=0)[alone.any(axis=0)]] = True
                is_wanted &= ~alone.any(axis=0)
            is_partial |= self._thin(active, counts, rows.start)
            is_left[rows] |= counts != n
            found, square = np.zeros(active.shape), np.flatnonzero(~is_left[rows]).astype(np.uint64)
            solve = solve_each if n <= _DENSE_UP_TO else self._solve_sparsely
            solve(self._layout, table, active, square, found)
            weights = np.array(own.weights[rows])
            gradient += accept(self._layout, table, active, found, weights, is_left[rows])
            if multipliers is not None:
                listed = found.take(self.listed, axis=1)
                np.multiply(listed, self.factors[self.listed], out=multipliers[rows])
        which = np.flatnonzero(is_left & (is_defined and is_left.sum() <= self._room))
        left = own.positions[which], own.weights[which], own.data[which], per_scenario[which]
        return Remainder(gradient, np.concatenate(biactive), *left, is_partial)

    def total(self, parts: Sequence[Remainder]) -> Remainder:
        counts = [len(each.positions) for each in parts]
        kept = slice(None if all(counts) and sum(counts) <= self._room else 0)
        return Remainder(
            np.sum([each.gradient for each in parts], axis=0),
            np.concatenate([each.biactive for each in parts]),
            np.concatenate([each.positions for each in parts])[kept],
            np.concatenate([each.probabilities for each in parts])[kept],
            np.concatenate([each.data for each in parts])[kept],
            np.concatenate([each.per_scenario for each in parts])[kept],
            any(each.is_partial for each in parts),
        )

    def equations(self, left: Remainder) -> MultiplierEquations:
        (first_stage, n, pairs), count = self._layout[:3], len(left.positions)
        table = self._table(left.per_scenario, self._x, left.data)
        slacks, gradient, slopes = self._parts(table)
        active = activity(self._layout, table)[0]
        # A common side is repeated with its pair, but any other common row stands once.
        active[1:, ~self._is_listed] = False
        unknown = np.cumsum(active).reshape(active.shape) - 1
        scenario, row = np.nonzero(active)
        # Dividing by the probability keeps a rare scenario's equations of order one.
        probabilities = left.probabilities
        weights = np.maximum(probabilities, 1e-6)
        weight = np.where(self._is_per_scenario[row], weights[scenario], 1.0)
        k, line = np.nonzero(np.where(active[:, self._at], slopes, 0))
        by, unknowns = self._by[line], unknown[k, self._at[line]]
        values = slopes[k, line] * np.where(by < first_stage, weight[unknowns], 1)
        places = np.where(by < first_stage, by, by + n * k), unknowns
        targets = (probabilities / weights)[:, None] * gradient[:, first_stage:]
        k, pair = np.nonzero(active[:, :pairs] & active[:, pairs : 2 * pairs])
        return MultiplierEquations(
            sparse.csc_array((values, places), (first_stage + n * count, len(row))),
            np.r_[left.gradient + probabilities @ gradient[:, :first_stage], targets.ravel()],
            self._is_inequality[row],
            np.column_stack([unknown[k, pair], unknown[k, pairs + pair]]),
            left.positions[scenario],
            row,
            weight,
            slacks[scenario, row],
            # However many they are, the scenarios together miss by no more than the tolerance.
            np.r_[np.ones(first_stage), np.repeat(1 / np.minimum(weights * count, 1), n)],
            left.is_partial,
        )

    def _slopes(self, begin: int, end: int) -> Derivatives:
        """By these variables, which are counted from ``begin``."""
        own = np.flatnonzero((begin <= self._by) & (self._by < end))
        own = own[np.argsort(self._at[own], kind="stable")]
        starts = np.searchsorted(self._at[own], np.arange(len(self.names) + 1))
        places = (
            each.astype(np.uint64) for each in (starts, self._by[own] - begin, self._columns[own])
        )
        return Derivatives._make([*places, self._factors[own]])

    def _parts(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' values, the objective's gradient, and the rows' slopes."""
        height, width = len(self.names), sum(self._layout[:2])
        slopes = table[:, self._columns] * self._factors
        return table[:, :height], table[:, height : height + width], slopes

    def _is_defined(self, table: np.ndarray, active: np.ndarray) -> bool:
        if np.isfinite(table).all():
            return True
        _, gradient, slopes = self._parts(table)
        return bool(np.isfinite(gradient).all() and np.isfinite(slopes[active[:, self._at]]).all())

    def _thin(self, active: np.ndarray, counts: np.ndarray, first: int) -> bool:
        """Where very many scenarios have rows to spare, all but an even sample drop their last.

        Return whether any did. ``first`` is the position of the first of these scenarios.
        """
        n = self._layout.per_scenario
        degenerate = np.flatnonzero(counts > n)
        share = max(_ENOUGH_ENTRIES / (1 + len(self._at)), 50) / self._count
        is_small = self._count * len(self._at) <= 2 * _ENOUGH_ENTRIES
        # A few are degenerate by chance, and those may all stay.
        if is_small or len(degenerate) <= max(share * len(active), 2):
            return False
        room = int(share * (first + len(active))) - int(share * first)
        dropping = np.delete(degenerate, np.linspace(0, len(degenerate) - 1, room).astype(int))
        own = active[dropping] & ~self.is_common
        is_dropped = active[dropping] & (own.cumsum(axis=1) > n) & self._is_inequality
        active[dropping] &= ~is_dropped
        counts[dropping] -= (own & is_dropped).sum(axis=1)
        return bool(is_dropped.any())

    def _solve_sparsely(
        self,
        layout: TableLayout,
        table: np.ndarray,
        active: np.ndarray,
        which: np.ndarray,
        found: np.ndarray,
    ) -> None:
        (_, gradient, slopes), (first_stage, n) = self._parts(table), layout[:2]
        for k in which:
            own = active[k] & ~self.is_common
            lines = own[self._at] & (self._by >= first_stage)
            places = self._by[lines] - first_stage, (own.cumsum() - 1)[self._at[lines]]
            found[k, own] = np.nan
            try:
                lu = splu(sparse.csc_array((slopes[k, lines], places), (n, n)))
            except RuntimeError:
                continue
            if abs(lu.U.diagonal()).min() > 1e-10:
                found[k, own] = lu.solve(gradient[k, first_stage:])
