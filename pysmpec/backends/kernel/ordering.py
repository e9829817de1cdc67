"""Chooses the one order of elimination of a monotone block."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, min_weight_full_bipartite_matching
from scipy.sparse.linalg import splu

from pysmpec.backends.kernel.lu_fixed import PANEL, Order

#: Far below any curvature that matters, and far above the rounding of its inverse.
_PROXIMAL = 1e-9
_LEAK = 1e-3  # A multiplier that nothing else limits stops at the inverse of its root.
_NO_PIVOTING = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


def no_order() -> Order:
    nothing = np.zeros(0, np.uint32)
    table = np.zeros((0, 3), np.uint32)
    return Order(*[nothing] * 5, np.zeros(0), table, table, np.zeros(0), 0, nothing, nothing)  # type: ignore[call-arg, arg-type]


def fixed_order(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, own: np.ndarray, signs: np.ndarray
) -> Order | None:
    """``values`` are the matrix's entries at a point of the interior. Pair ``i`` bounds the
    variable ``own[i]``, from below if its sign is positive. None if no order is safe."""
    n, pairs = int(rows.max()) + 1, len(own)
    rest = np.setdiff1d(np.arange(n), own)
    matrix = sparse.csr_array((values, (rows, columns)), (n, n))
    # Each pair goes first, on its own variable. That leaves the equalities a definite matrix.
    left = matrix[pairs:][:, rest] - matrix[pairs:][:, own] * signs @ matrix[:pairs][:, rest]
    left.eliminate_zeros()
    costs = left.copy()
    costs.data = 1 + np.log(abs(left.data).max(initial=1) / abs(left.data))
    try:
        matched = min_weight_full_bipartite_matching(costs)[1] if len(rest) else rest
    except ValueError:
        return None
    pivots = np.r_[own, rest[matched]]
    signs = np.r_[signs, np.sign(left[:, matched].diagonal())]
    marks = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (n, n))[:, pivots]

    first = _least_fill(marks[:pairs, :pairs])
    # What the pairs' elimination leaves is far denser, and has an order of its own.
    filled = _filled(marks, pairs)
    # A row with only its pivot makes no fill, which a symmetric ordering would not see.
    is_lone = np.diff(sparse.csr_array(filled).indptr) <= 1
    others = np.flatnonzero(~is_lone)
    others = others[_least_fill(sparse.csr_array(filled)[others][:, others])]
    order = np.r_[first, pairs + np.flatnonzero(is_lone), pairs + others]
    factors = splu(_dominant(marks[order][:, order]), "NATURAL", **_NO_PIVOTING)
    order = order[np.argsort(factors.perm_c)]
    both = sparse.csr_array(_ones(factors.L) + _ones(factors.U))
    both.sort_indices()
    bare = pairs + np.flatnonzero(marks.diagonal()[pairs:] == 0)
    multipliers = np.c_[bare, pivots[bare], len(rows) + np.arange(len(bare))]
    rows, columns = np.r_[rows, bare], np.r_[columns, pivots[bare]]
    steps, by_column = np.argsort(order), np.argsort(pivots[order])
    keys = np.repeat(np.arange(n), np.diff(both.indptr)) * n + both.indices
    places = np.searchsorted(keys, steps[rows] * n + by_column[columns])
    diagonals = np.searchsorted(keys, np.arange(n) * (n + 1))
    arrays = order, pivots[order], both.indptr, diagonals, both.indices
    operations = (np.diff(factors.L.indptr) - 1) @ (both.indptr[1:] - diagonals)
    return Order(
        *(each.astype(np.uint32) for each in arrays),  # type: ignore[call-arg, arg-type]
        _PROXIMAL * signs[order],
        np.ascontiguousarray(np.c_[steps[rows], by_column[columns], places], np.uint32),
        np.ascontiguousarray(multipliers, np.uint32),
        _LEAK * signs[bare],
        int(operations + 4 * both.nnz),
        *_shared_steps(both, both.indptr[1:] - diagonals),
    )


def _shared_steps(both: sparse.csr_array, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``lengths`` are those of U's rows. A panel shares steps if most are taken by most rows."""
    (rows, steps), panels = both.tocoo().coords, -(-len(lengths) // PANEL)
    is_earlier = steps < rows - rows % PANEL
    places = rows[is_earlier] // PANEL, steps[is_earlier]
    takers = sparse.csr_array((np.ones(is_earlier.sum()), places), (panels, len(lengths)))
    is_alike = takers @ lengths > 0.4 * PANEL * (_ones(takers) @ lengths)
    shared = sparse.csr_array(sparse.diags_array(is_alike * 1.0) @ takers)
    shared.eliminate_zeros()
    shared.sort_indices()
    return shared.indptr.astype(np.uint32), shared.indices.astype(np.uint32)


def _ones(matrix: sparse.sparray) -> sparse.csc_array:
    marks = sparse.csc_array(matrix, copy=True)
    marks.data[:] = 1
    return marks


def _dominant(marks: sparse.sparray) -> sparse.csc_array:
    """A matrix of this pattern that needs no pivoting, and in which nothing cancels."""
    marks = _ones(marks)
    return sparse.csc_array(sparse.diags_array(marks.sum(axis=0) + 1e-3) - marks)


def _least_fill(marks: sparse.sparray) -> np.ndarray:
    if not marks.shape[0]:
        return np.zeros(0, dtype=int)
    return np.argsort(splu(_dominant(marks), "MMD_AT_PLUS_A", **_NO_PIVOTING).perm_c)


def _filled(marks: sparse.csc_array, pairs: int) -> sparse.sparray:
    """The pattern of the equalities, once the pairs are eliminated."""
    groups = connected_components(marks[:pairs, :pairs], directed=False)[1]
    members = sparse.csr_array((np.ones(pairs), (np.arange(pairs), groups)))
    return marks[pairs:, pairs:] + (marks[pairs:, :pairs] @ members) @ (
        members.T @ marks[:pairs, pairs:]
    )
