"""LU factorisation of a monotone block's large matrix, a few lanes at a time, with no pivoting.

A small proximal diagonal makes every pivot safe, even where the matrix is singular. So one order of
elimination serves all scenarios and steps. Iterative refinement takes that diagonal out again.
"""

from typing import NamedTuple

import numpy as np

from pysmpec.backends.kernel.jit import compiled
from pysmpec.backends.kernel.simd import WIDTH, get, put

#: The rows that are eliminated together. Each row of U is then read once for them all, and it is
#: that reading which takes the time where the factors outgrow the cache.
PANEL = 4
_ONE, _TWO, _THREE, _PANEL = (np.uint64(each) for each in (1, 2, 3, PANEL))


class Order(NamedTuple):
    """The pattern of L and U together, by rows, in the order of elimination."""

    rows: np.ndarray  #: The matrix's row at each step.
    columns: np.ndarray
    starts: np.ndarray
    diagonals: np.ndarray
    indices: np.ndarray
    shifts: np.ndarray  #: The proximal term of each step.
    entries: np.ndarray  #: For each entry of the matrix: its row's step, its column's, its place.
    #: The equalities that pivot on their multipliers: for each, its row, its column and its entry.
    multipliers: np.ndarray
    #: Those rows gain this times eps times the multiplier. Where a flow must be zero, there is
    #: otherwise no interior, and the multiplier grows without end.
    leaks: np.ndarray
    operations: int
    #: For each panel of rows, the earlier steps that they take together. It is empty where their
    #: patterns differ too much.
    shared_starts: np.ndarray
    shared: np.ndarray


@compiled
def factor(
    order: Order,
    matrix: np.ndarray,
    weights: np.ndarray,
    storage: np.ndarray,
    wanted: np.ndarray,
    halted: np.ndarray,
) -> None:
    """``weights`` scale the proximal term of each row. U's diagonal is held inverted."""
    rows, _, starts, diagonals, indices, shifts, entries = order[:7]
    panel, zero = np.empty((PANEL * len(rows), WIDTH)), np.zeros((1, WIDTH))
    for first in range(0, len(wanted), WIDTH):
        if not wanted[first : first + WIDTH].any():
            continue
        lu, width = storage[first // WIDTH], min(WIDTH, len(wanted) - first)
        lu[:], panel[:] = 0.0, 0.0
        for entry in range(len(entries)):
            for k in range(width):
                lu[len(indices) + entry, k] = matrix[entry, first + k]
        for entry in range(len(entries)):
            put(lu, entries[entry, 2], get(lu, len(indices) + entry))
        for i in range(len(rows)):
            for k in range(width):
                lu[diagonals[i], k] += shifts[i] * weights[rows[i], first + k]
        for top in range(0, len(rows), PANEL):
            if halted[0]:
                return
            bottom = min(top + PANEL, len(rows))
            begin, end = order.shared_starts[top // PANEL], order.shared_starts[top // PANEL + 1]
            for i in range(top, bottom):
                for place in range(starts[i], starts[i + 1]):
                    put(panel, _PANEL * indices[place] + np.uint64(i - top), get(lu, place))
            if begin < end:
                _eliminate_together(starts, diagonals, indices, order.shared[begin:end], lu, panel)
            for i in range(top, bottom):
                own, diagonal, done = np.uint64(i - top), diagonals[i], top if begin < end else 0
                for place in range(starts[i], diagonal):
                    j = np.uint64(indices[place])
                    ratio = get(panel, _PANEL * j + own) * get(lu, diagonals[j])
                    put(lu, place, ratio)
                    last = np.uint64(starts[j + _ONE] if indices[place] >= done else 0)
                    for above in range(diagonals[j] + _ONE, last):
                        other = _PANEL * indices[above] + own
                        put(panel, other, get(panel, other) - ratio * get(lu, above))
                for place in range(diagonal, starts[i + 1]):
                    put(lu, place, get(panel, _PANEL * indices[place] + own))
                for place in range(starts[i], starts[i + 1]):
                    put(panel, _PANEL * indices[place] + own, get(zero, 0))
                for k in range(WIDTH):
                    lu[diagonal, k] = 1 / (lu[diagonal, k] if lu[diagonal, k] != 0 else shifts[i])


@compiled
def _eliminate_together(
    starts: np.ndarray,
    diagonals: np.ndarray,
    indices: np.ndarray,
    steps: np.ndarray,
    lu: np.ndarray,
    panel: np.ndarray,
) -> None:
    """Subtract these rows of U from each row of the panel, which holds them column by column."""
    for j in steps:
        at, pivot = _PANEL * j, get(lu, diagonals[j])
        a, b = get(panel, at) * pivot, get(panel, at + _ONE) * pivot
        c, d = get(panel, at + _TWO) * pivot, get(panel, at + _THREE) * pivot
        for above in range(diagonals[j] + _ONE, np.uint64(starts[j + _ONE])):
            at, entry = _PANEL * indices[above], get(lu, above)
            put(panel, at, get(panel, at) - a * entry)
            put(panel, at + _ONE, get(panel, at + _ONE) - b * entry)
            put(panel, at + _TWO, get(panel, at + _TWO) - c * entry)
            put(panel, at + _THREE, get(panel, at + _THREE) - d * entry)


@compiled
def solve(
    order: Order,
    storage: np.ndarray,
    x: np.ndarray,
    wanted: np.ndarray,
    transposed: bool,
    is_rough: bool,
) -> None:
    """Overwrite the right-hand sides ``x`` with their solutions, refined unless it ``is_rough``."""
    entries, n = order.entries, len(order.rows)
    before, after = (order.columns, order.rows) if transposed else (order.rows, order.columns)
    y, residual = np.zeros((n, WIDTH)), np.zeros((n, WIDTH))
    for first in range(0, len(wanted), WIDTH):
        if not wanted[first : first + WIDTH].any():
            continue
        lu, width = storage[first // WIDTH], min(WIDTH, len(wanted) - first)
        for i in range(n):
            for k in range(width):
                y[i, k] = residual[i, k] = x[before[i], first + k]
        _substitute(order, lu, y, transposed)
        if not is_rough:
            for entry in range(len(entries)):
                row, column = entries[entry, 0], entries[entry, 1]
                row, column = (column, row) if transposed else (row, column)
                term = get(lu, len(order.indices) + entry) * get(y, column)
                put(residual, row, get(residual, row) - term)
            _substitute(order, lu, residual, transposed)
            for i in range(n):
                put(y, i, get(y, i) + get(residual, i))
        for i in range(n):
            for k in range(width):
                x[after[i], first + k] = y[i, k]


@compiled
def _substitute(order: Order, lu: np.ndarray, y: np.ndarray, transposed: bool) -> None:
    starts, diagonals, indices, n = order.starts, order.diagonals, order.indices, len(order.rows)
    for sweep in range(2):
        is_upper = (sweep == 0) == transposed
        for step in range(n):
            i = np.uint64(n - 1 - step if sweep else step)
            begin = np.uint64(diagonals[i] + np.uint32(1) if is_upper else starts[i])
            end = np.uint64(starts[i + _ONE] if is_upper else diagonals[i])
            own = get(y, i)
            if transposed:
                own = own * get(lu, diagonals[i]) if is_upper else own
                for place in range(begin, end):
                    put(y, indices[place], get(y, indices[place]) - get(lu, place) * own)
            else:
                for place in range(begin, end):
                    own = own - get(lu, place) * get(y, indices[place])
                own = own * get(lu, diagonals[i]) if is_upper else own
            put(y, i, own)
