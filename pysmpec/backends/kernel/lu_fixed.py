"""LU factorisation of a monotone block's large matrix, across the lanes, with no pivoting.

A small proximal diagonal makes every pivot safe, even where the matrix is singular. So one order of
elimination serves all scenarios and steps. Iterative refinement takes that diagonal out again.
"""

from typing import NamedTuple

import numpy as np

from pysmpec.backends.kernel.jit import at_once, compiled


class Order(NamedTuple):
    """The pattern of L and U together, by rows, in the order of elimination."""

    rows: np.ndarray  #: The matrix's row at each step.
    columns: np.ndarray
    starts: np.ndarray
    diagonals: np.ndarray
    indices: np.ndarray
    shifts: np.ndarray  #: The proximal term of each step.
    entries: np.ndarray  #: For each entry of the matrix: its row, its column and its place here.
    operations: int


@compiled
def factor(
    order: Order,
    matrix: np.ndarray,
    weights: np.ndarray,
    lu: np.ndarray,
    width: int,
    halted: np.ndarray,
) -> None:
    """``weights`` scale the proximal term of each pair's row. U's diagonal is held inverted."""
    rows, _, starts, diagonals, indices, shifts, entries, _ = order
    row, ratio = np.zeros((len(rows), width)), np.empty(width)
    lu[:] = 0.0
    for entry in range(len(entries)):
        place = entries[entry, 2]
        for k in at_once(width):
            lu[place, k] = matrix[entry, k]
    for i in range(len(rows)):
        if halted[0]:
            return
        diagonal = diagonals[i]
        for k in at_once(width):
            lu[diagonal, k] += shifts[i] * (weights[rows[i], k] if rows[i] < len(weights) else 1.0)
        for place in range(starts[i], starts[i + 1]):
            for k in at_once(width):
                row[indices[place], k] = lu[place, k]
        for place in range(starts[i], diagonal):
            j = indices[place]
            pivot = np.uint64(diagonals[j])
            for k in at_once(width):
                ratio[k] = lu[place, k] = row[j, k] * lu[pivot, k]
            for above in range(pivot + np.uint64(1), np.uint64(starts[j + np.uint32(1)])):
                other = indices[above]
                for k in at_once(width):
                    row[other, k] -= ratio[k] * lu[above, k]
        for place in range(diagonal, starts[i + 1]):
            for k in at_once(width):
                lu[place, k] = row[indices[place], k]
        for k in range(width):
            lu[diagonal, k] = 1 / (lu[diagonal, k] if lu[diagonal, k] != 0 else shifts[i])


@compiled
def solve(
    order: Order, matrix: np.ndarray, lu: np.ndarray, x: np.ndarray, width: int, transposed: bool
) -> None:
    """Overwrite the right-hand sides ``x`` with their solutions."""
    entries, residual = order.entries, x.copy()
    _substitute(order, lu, x, width, transposed)
    for entry in range(len(entries)):
        row, column = entries[entry, 0], entries[entry, 1]
        row, column = (column, row) if transposed else (row, column)
        for k in at_once(width):
            residual[row, k] -= matrix[entry, k] * x[column, k]
    _substitute(order, lu, residual, width, transposed)
    for i in range(len(x)):
        for k in at_once(width):
            x[i, k] += residual[i, k]


@compiled
def _substitute(order: Order, lu: np.ndarray, x: np.ndarray, width: int, transposed: bool) -> None:
    rows, columns, starts, diagonals, indices = order[:5]
    before, after = (columns, rows) if transposed else (rows, columns)
    n, y, own = len(rows), np.empty((len(rows), width)), np.empty(width)
    for i in range(n):
        for k in at_once(width):
            y[i, k] = x[before[i], k]
    for sweep in range(2):
        is_upper = (sweep == 0) == transposed
        for step in range(n):
            i = np.uint64(n - 1 - step if sweep else step)
            begin = diagonals[i] + np.uint32(1) if is_upper else starts[i]
            end = starts[i + np.uint64(1)] if is_upper else diagonals[i]
            for k in range(width):
                own[k] = y[i, k] * (lu[diagonals[i], k] if is_upper and transposed else 1.0)
            for place in range(np.uint64(begin), np.uint64(end)):
                j = indices[place]
                if transposed:
                    for k in at_once(width):
                        y[j, k] -= lu[place, k] * own[k]
                else:
                    for k in at_once(width):
                        own[k] -= lu[place, k] * y[j, k]
            for k in range(width):
                y[i, k] = own[k] * (lu[diagonals[i], k] if is_upper and not transposed else 1.0)
    for i in range(n):
        for k in at_once(width):
            x[after[i], k] = y[i, k]
