"""Which of the leader's variables act on each other through the followers.

Those that do not can share one product with the Hessian, so a sparse model needs only a few.
"""

from typing import NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

#: Up to this many leader's variables, sparsity is not worth finding.
FEW_LEADERS = 16
_DENSE = 0.25  # The share of nonzeros from which a pattern counts as full.

Marks: TypeAlias = sparse.csr_array  #: A pattern, with a positive entry at each nonzero.


class Probes(NamedTuple):
    """The lower triangle of a Hessian, and how to read it from products with sums of axes."""

    rows: np.ndarray
    columns: np.ndarray
    colours: np.ndarray  #: For each variable, the product in whose direction it moves.
    products: int
    places: np.ndarray  #: Of each entry, in the products laid end to end.


def influence(by_unknown: Marks, by_leader: Marks) -> Marks | None:
    """Which unknowns, and then which of the leader's variables, move with each of the latter.

    The arguments are the Jacobians of the followers' equations. None if it is much of everything.
    """
    n, leaders = by_leader.shape
    own = sparse.eye_array(leaders, format="csr")
    if not n:
        return own
    settling = maximum_bipartite_matching(by_unknown, "row")  # The equation for each unknown.
    if settling.min() < 0:
        return None
    count, labels = connected_components(by_unknown[settling], connection="strong")
    members = sparse.csr_array((np.ones(n), (np.arange(n), labels)))
    links, reached = members.T @ by_unknown[settling] @ members, members.T @ by_leader[settling]
    sizes, known = np.bincount(labels, minlength=count), -1
    while reached.nnz > known:
        known, reached = reached.nnz, _ones(links @ reached)
        if sizes @ np.diff(reached.indptr) > _DENSE * n * leaders:
            return None
    return sparse.vstack([members @ reached, own], format="csr")


def probes_for(moves: Marks | None, bends: Marks, leaders: int) -> Probes:
    """For ``moves' bends moves``, or for a full matrix if ``moves`` is None."""
    if moves is not None:
        pattern = _ones(moves.T @ bends @ moves + sparse.eye_array(leaders))
    if moves is None or pattern.nnz > _DENSE * leaders**2:
        rows, columns = np.tril_indices(leaders)
        return Probes(rows, columns, np.arange(leaders), leaders, columns * leaders + rows)
    colours = _colours(_sparsity(pattern).star_coloring())
    entries = pattern.tocoo()
    rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
    places = colours[columns] * leaders + rows
    # Of an entry and its mirror image, one has no other of its colour in its row.
    is_alone, is_lower = np.bincount(places)[places] == 1, rows >= columns
    places = np.where(is_alone, places, colours[rows] * leaders + columns)
    return Probes(
        rows[is_lower], columns[is_lower], colours, int(colours.max()) + 1, places[is_lower]
    )


def no_probes() -> Probes:
    return probes_for(None, sparse.csr_array((0, 0)), 0)


def disjoint(marks: Marks) -> np.ndarray:
    """A colour for each row, such that those of one colour share no column."""
    return _colours(_sparsity(marks.T).uni_coloring())


def _ones(marks: sparse.sparray) -> Marks:
    return sparse.csr_array(marks != 0, dtype=float)


def _sparsity(marks: sparse.sparray) -> ca.Sparsity:
    marks = sparse.csc_array(marks).sorted_indices()
    return ca.Sparsity(*marks.shape, marks.indptr.tolist(), marks.indices.tolist())


def _colours(colouring: ca.Sparsity) -> np.ndarray:
    members, classes = colouring.get_triplet()
    colours = np.zeros(colouring.size1(), np.int64)
    colours[members] = classes
    return colours
