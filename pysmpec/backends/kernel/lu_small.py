"""LU factorisation of small matrices, across the lanes. Entry (i, j) is row ``i * n + j``."""

import numpy as np

from pysmpec.backends.kernel.jit import LANES, anywhere, at_once, compiled, larger, where

#: A pivot is raised to this size, so that a singular but consistent system still has an answer.
SMALLEST_PIVOT = 1e-14
#: A row is good enough as the pivot if its entry is this share of the column's largest.
THRESHOLD = 0.1


@compiled
def factor(matrix: np.ndarray, swaps: np.ndarray, width: int) -> None:
    """Overwrite the matrix with L and U, and U's diagonal with its inverse."""
    n = np.uint64(len(swaps))
    largest = np.empty(LANES)
    for p in range(n):
        diagonal = p * n + p
        for k in at_once(width):
            largest[k] = 0.0
            swaps[p, k] = p
        for i in range(p + np.uint64(1), n):
            for k in at_once(width):
                largest[k] = larger(largest[k], abs(matrix[i * n + p, k]))
        for k in range(width):
            if abs(matrix[diagonal, k]) < THRESHOLD * largest[k]:
                best = p
                while abs(matrix[best * n + p, k]) < largest[k]:
                    best += np.uint64(1)
                swaps[p, k] = best
                for j in range(n):
                    held = matrix[p * n + j, k]
                    matrix[p * n + j, k] = matrix[best * n + j, k]
                    matrix[best * n + j, k] = held
        for k in at_once(width):
            pivot = matrix[diagonal, k]
            matrix[diagonal, k] = 1 / where(abs(pivot) < SMALLEST_PIVOT, SMALLEST_PIVOT, pivot)
        for i in range(p + np.uint64(1), n):
            nonzero = 0
            for k in at_once(width):
                largest[k] = matrix[i * n + p, k] * matrix[diagonal, k]
                nonzero += largest[k] != 0
            if not anywhere(nonzero):
                continue
            for k in at_once(width):
                matrix[i * n + p, k] = largest[k]
            for j in range(p + np.uint64(1), n):
                for k in at_once(width):
                    matrix[i * n + j, k] -= largest[k] * matrix[p * n + j, k]


@compiled
def solve(
    matrix: np.ndarray, swaps: np.ndarray, x: np.ndarray, width: int, transposed: bool
) -> None:
    """Overwrite the right-hand sides ``x`` with the solutions."""
    n = len(swaps)
    down, across = (1, n) if transposed else (n, 1)
    if not transposed:
        for p in range(n):
            _swap(x, swaps, p, width)
    for backwards in (False, True):
        for step in range(n):
            i = np.uint64(n - 1 - step if backwards else step)
            for j in range(n - step if backwards else 0, n if backwards else step):
                entry, known = np.uint64(np.int64(i) * down + j * across), np.uint64(j)
                for k in at_once(width):
                    x[i, k] -= matrix[entry, k] * x[known, k]
            if backwards != transposed:
                entry = i * np.uint64(n + 1)
                for k in at_once(width):
                    x[i, k] *= matrix[entry, k]
    if transposed:
        for p in range(n - 1, -1, -1):
            _swap(x, swaps, p, width)


@compiled
def _swap(x: np.ndarray, swaps: np.ndarray, p: int, width: int) -> None:
    for k in range(width):
        other = swaps[p, k]
        if other != p:
            x[p, k], x[other, k] = x[other, k], x[p, k]
