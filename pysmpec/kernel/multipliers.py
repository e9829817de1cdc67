"""Each scenario's multipliers, from a table with a line of derivatives for each scenario.

It shares no factorisation with the solver, whose answer the multipliers are to certify.
"""

import math
from typing import NamedTuple

import numpy as np

from pysmpec.kernel.jit import compiled


class Layout(NamedTuple):
    """Where the derivatives stand in a line of the table."""

    shared: int
    local: int
    gradient: int  #: The objective's, by the shared variables and then the local ones.
    starts: np.ndarray  #: Those of row ``r`` are the entries from ``starts[r]`` to the next.
    columns: np.ndarray  #: Of each entry, in the table.
    variables: np.ndarray  #: Of each entry.


@compiled
def solve_each(layout: Layout, table: np.ndarray, own: np.ndarray, which: np.ndarray) -> np.ndarray:
    """In these scenarios, the multipliers of the ``own`` rows, which are as many as the local
    variables. They are NaN where those rows are dependent, or nearly so."""
    shared, n, gradient, starts, columns, variables = layout
    found, rows = np.zeros(own.shape), np.empty(n, np.int64)
    # A second right-hand side, of no special direction, grows huge if the matrix is near singular.
    matrix, probe = np.empty((n, n + 2)), np.cos(np.arange(n) + 0.5)
    for k in which:
        for i in range(n):
            for j in range(n):
                matrix[i, j] = 0.0
            matrix[i, n], matrix[i, n + 1] = table[k, gradient + shared + i], probe[i]
        count = 0
        for row in range(own.shape[1]):
            if own[k, row]:
                for entry in range(starts[row], starts[row + 1]):
                    if variables[entry] >= shared:
                        matrix[variables[entry] - shared, count] = table[k, columns[entry]]
                rows[count] = row
                count += 1
        is_regular = _eliminate(matrix)
        for i in range(n):
            found[k, rows[i]] = matrix[i, n] if is_regular else math.nan
    return found


@compiled
def _eliminate(matrix: np.ndarray) -> bool:
    """Gauss's method with pivoting, which leaves the solutions in the last two columns."""
    n = len(matrix)
    for j in range(n):
        best = j
        for i in range(j + 1, n):
            if abs(matrix[i, j]) > abs(matrix[best, j]):
                best = i
        if matrix[best, j] == 0:
            return False
        if best != j:
            for c in range(j, n + 2):
                matrix[j, c], matrix[best, c] = matrix[best, c], matrix[j, c]
        inverse = 1 / matrix[j, j]
        matrix[j, j] = inverse
        for i in range(j + 1, n):
            if matrix[i, j] != 0:
                factor = matrix[i, j] * inverse
                for c in range(j + 1, n + 2):
                    matrix[i, c] -= factor * matrix[j, c]
    for j in range(n - 1, -1, -1):
        value, probe = matrix[j, n], matrix[j, n + 1]
        for c in range(j + 1, n):
            value -= matrix[j, c] * matrix[c, n]
            probe -= matrix[j, c] * matrix[c, n + 1]
        matrix[j, n], matrix[j, n + 1] = value * matrix[j, j], probe * matrix[j, j]
        if not abs(matrix[j, n + 1]) < 1e8:
            return False
    return True


@compiled
def reduced_gradient(
    layout: Layout, table: np.ndarray, multipliers: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The weighted sum of the Lagrangians' gradients, by the shared variables."""
    shared, _, gradient, starts, columns, variables = layout
    total = np.zeros(shared)
    for k in range(len(table)):
        if weights[k] == 0:
            continue
        for j in range(shared):
            total[j] += weights[k] * table[k, gradient + j]
        for row in range(multipliers.shape[1]):
            if multipliers[k, row] != 0:
                pull = weights[k] * multipliers[k, row]
                for entry in range(starts[row], starts[row + 1]):
                    if variables[entry] >= shared:
                        break
                    total[variables[entry]] -= pull * table[k, columns[entry]]
    return total
