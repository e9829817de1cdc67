"""Each scenario's multipliers, from a table with a line of values and derivatives for each.

It shares no factorisation with the solver, whose answer the multipliers are to certify. Indices are
unsigned, since a check for wrapping around would cost as much as the arithmetic.
"""

import math
from typing import NamedTuple

import numpy as np

from pysmpec.backends.kernel.jit import compiled

#: In scaled units, a row this close to zero is active.
ACTIVE = 1e-6


class Derivatives(NamedTuple):
    """Those of row ``r`` are the entries from ``starts[r]`` to the next start. Each is its factor
    times a column of the table, so that a constant one takes no room there."""

    starts: np.ndarray
    variables: np.ndarray
    columns: np.ndarray
    factors: np.ndarray


class TableLayout(NamedTuple):
    """A line has the rows' values, which begin with both sides of the pairs, and then the
    objective's gradient by the first-stage variables and the per-scenario ones."""

    first_stage: int
    per_scenario: int
    pairs: int
    is_equality: np.ndarray
    is_common: np.ndarray  #: Rows that are the same in every scenario.
    by_first_stage: Derivatives
    by_per_scenario: Derivatives


@compiled
def activity(layout: TableLayout, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are active, as the lesser side of a pair always is; and how many of those are
    the scenario's own."""
    pairs, height = np.uint64(layout.pairs), len(layout.is_common)
    active, counts = np.empty((len(table), height), np.bool_), np.empty(len(table), np.int64)
    for k in range(len(table)):
        for row in range(height):
            active[k, row] = (table[k, row] <= ACTIVE) | layout.is_equality[row]
        for g in range(pairs):
            h = np.uint64(g) + pairs
            is_h_less = table[k, h] < table[k, g]
            active[k, g] |= not is_h_less
            active[k, h] |= is_h_less
        count = 0
        for row in range(height):
            count += int(active[k, row] & (not layout.is_common[row]))
        counts[k] = count
    return active, counts


@compiled
def solve_each(
    layout: TableLayout, table: np.ndarray, active: np.ndarray, which: np.ndarray, found: np.ndarray
) -> None:
    """The multipliers in these scenarios, which have as many own active rows as variables.
    Those are NaN where the rows are dependent, or nearly so."""
    n, height = np.uint64(layout.per_scenario), len(layout.is_common)
    starts, variables, columns, factors = layout.by_per_scenario
    one, rows, gradient = np.uint64(1), np.empty(height + 1, np.uint64), height + layout.first_stage
    # A second right-hand side, of no special direction, grows huge if the matrix is near singular.
    matrix, probe = (
        np.empty((layout.per_scenario, layout.per_scenario + 2)),
        np.cos(np.arange(layout.per_scenario) + 0.5),
    )
    for k in which:
        count = np.uint64(0)
        for row in range(height):
            rows[count] = row
            count += np.uint64(active[k, row] & (not layout.is_common[row]))
        matrix.fill(0.0)
        for j in range(n):
            matrix[j, n], matrix[j, n + one] = (
                table[k, np.uint64(gradient) + np.uint64(j)],
                probe[j],
            )
            for entry in range(starts[rows[j]], starts[rows[j] + one]):
                matrix[variables[entry], j] = factors[entry] * table[k, columns[entry]]
        is_regular = _eliminate(matrix, n)
        for j in range(n):
            found[k, rows[j]] = matrix[j, n] if is_regular else math.nan


@compiled
def _eliminate(matrix: np.ndarray, n: np.uint64) -> bool:
    """Gaussian elimination with pivoting, which leaves the solutions in the last two columns."""
    one, width = np.uint64(1), n + np.uint64(2)
    for j in range(n):
        after, best, largest = np.uint64(j) + one, np.uint64(j), abs(matrix[j, j])
        for i in range(after, n):
            if abs(matrix[i, j]) > largest:
                best, largest = np.uint64(i), abs(matrix[i, j])
        if largest == 0:
            return False
        if best != j:
            for c in range(np.uint64(j), width):
                matrix[j, c], matrix[best, c] = matrix[best, c], matrix[j, c]
        matrix[j, j] = inverse = 1 / matrix[j, j]
        for i in range(after, n):
            if matrix[i, j] != 0:
                factor = matrix[i, j] * inverse
                for c in range(after, width):
                    matrix[i, c] -= factor * matrix[j, c]
    for back in range(n):
        j = n - one - np.uint64(back)
        value, probe = matrix[j, n] * matrix[j, j], matrix[j, n + one] * matrix[j, j]
        if not abs(probe) < 1e8:
            return False
        matrix[j, n] = value
        for i in range(j):
            matrix[i, n] -= matrix[i, j] * value
            matrix[i, n + one] -= matrix[i, j] * probe
    return True


@compiled
def accept(
    layout: TableLayout,
    table: np.ndarray,
    active: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
    is_rejected: np.ndarray,
) -> np.ndarray:
    """Reject the scenarios whose multipliers are undefined or of the wrong sign, and weight the
    others'. Give the weighted sum of their Lagrangians' gradients, by the first-stage variables."""
    pairs, height, one = np.uint64(layout.pairs), np.uint64(len(layout.is_common)), np.uint64(1)
    starts, variables, columns, factors = layout.by_first_stage
    total = np.zeros(layout.first_stage)
    for k in range(len(table)):
        is_wrong = is_rejected[k]
        for row in range(height):
            is_wrong |= not abs(found[k, row]) < 1e8
        for g in range(pairs):
            h = np.uint64(g) + pairs
            is_negative = min(found[k, g], found[k, h]) < -1e-9
            is_wrong |= active[k, g] & active[k, h] & is_negative
        for row in range(pairs + pairs, height):
            is_wrong |= (found[k, row] < -1e-9) & (not layout.is_equality[row])
        is_rejected[k] = is_wrong
        if is_wrong:
            found[k] = 0.0
            continue
        for j in range(layout.first_stage):
            total[j] += weights[k] * table[k, height + np.uint64(j)]
        for row in range(height):
            found[k, row] = weighted = weights[k] * found[k, row]
            if weighted != 0:
                for entry in range(starts[row], starts[np.uint64(row) + one]):
                    total[variables[entry]] -= weighted * factors[entry] * table[k, columns[entry]]
    return total
