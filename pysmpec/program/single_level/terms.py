"""Expressions as sums of terms: a coefficient, times a decision or not, times a variable or not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import (
    JUMPS,
    Evaluator,
    column,
    depends,
    derivative,
    nonzeros,
    passes_through,
    pattern,
    pick,
)
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.backends.linear import Range
from pysmpec.program.instance import Instance


@dataclass(frozen=True, eq=False)
class Terms:
    """A *decision* is a first-stage variable, and a *column* a per-scenario one. -1 is none."""

    instance: Instance
    height: int
    rows: np.ndarray
    columns: np.ndarray
    decisions: np.ndarray
    coefficients: ca.SX  #: They hold data alone.

    @classmethod
    def of(cls, outputs: ca.SX, instance: Instance) -> Terms | None:
        """None if the outputs have other terms."""
        program, height = instance.program, outputs.numel()
        z, x = program.per_scenario_symbols, program.variables[: program.first_stage].values
        by_columns = derivative(outputs, z)
        if depends(nonzeros(by_columns), z).any():
            return None
        factors, (rows, columns) = (
            column([at_zero(outputs, z), nonzeros(by_columns)]),
            pattern(by_columns),
        )
        by_decisions = derivative(factors, x)
        if depends(nonzeros(by_decisions), x).any():
            return None
        if passes_through(outputs, program.variables.values, JUMPS).any():
            return None
        holders, decisions = pattern(by_decisions)
        own = np.r_[: factors.numel(), holders]
        every = cls(
            instance,
            height,
            np.r_[:height, rows][own],
            np.r_[np.full(height, -1), columns][own],
            np.r_[np.full(factors.numel(), -1), decisions],
            column([at_zero(factors, x), nonzeros(by_decisions)]),
        )
        return every[np.any(every.ranges, axis=0)] if np.isfinite(every.ranges).all() else None

    def __getitem__(self, which: Any) -> Terms:
        places = self.rows[which], self.columns[which], self.decisions[which]
        return Terms(self.instance, self.height, *places, pick(self.coefficients, which))

    @property
    def is_product(self) -> np.ndarray:
        return (self.columns >= 0) & (self.decisions >= 0)

    def table(self, scenarios: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The coefficients, with a row for each scenario."""
        data = self.instance.data[scenarios]
        return self._tabulator(data[:, :0], np.zeros(0), data)

    @cached_property
    def _tabulator(self) -> Tabulator:
        return Tabulator(column([]), column([]), self.instance.program.data, self.coefficients)

    @cached_property
    def ranges(self) -> Range:
        """Of each coefficient, over the scenarios."""
        data = self.instance.program.data
        low = Evaluator([data], self.coefficients)(self.instance.data[0])
        high, varies = low.copy(), depends(self.coefficients, data)
        table = self[varies].table()
        low[varies], high[varies] = table.min(axis=0), table.max(axis=0)
        return low, high

    def row_ranges(self, box: Range) -> Range:
        """Of each row's sum with its columns at one, over the scenarios and a box of decisions."""
        least, most = over_box(self.ranges, box, self.decisions)
        return np.bincount(self.rows, least, self.height), np.bincount(self.rows, most, self.height)

    def matrix(self, values: np.ndarray, width: int) -> sparse.csr_array:
        """With these values for the terms, each of which must have a column."""
        return sparse.csr_array((values, (self.rows, self.columns)), (self.height, width))


def at_zero(vector: ca.SX, symbols: ca.SX) -> ca.SX:
    if not (vector.numel() and symbols.numel()):
        return vector
    return column([ca.substitute(vector, symbols, ca.SX.zeros(symbols.numel()))])


def over_box(coefficients: Range, box: Range, decisions: np.ndarray) -> Range:
    """The least and the most of each term, given its coefficient's range."""
    ends = [np.append(end, 1)[decisions] for end in box]
    corners = [each * np.where(each, end, 0) for each in coefficients for end in ends]
    return np.min(corners, axis=0), np.max(corners, axis=0)


def combined(matrix: Any, vector: ca.SX) -> ca.SX:
    """A sparse matrix of numbers, times a column of expressions."""
    if not (matrix := sparse.csc_matrix(matrix, dtype=float)).nnz:
        return ca.SX.zeros(matrix.shape[0])
    matrix.sum_duplicates()
    return column([ca.mtimes(ca.DM(matrix), vector)])


def sums(rows: np.ndarray, height: int) -> sparse.csr_array:
    """The matrix that adds each entry of a vector to its row."""
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (height, len(rows)))
