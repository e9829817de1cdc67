"""Bounds a linear program's multipliers, so that some optimal point of its dual stays.

The dual polyhedron is unbounded, and no general method is short of enumeration (Kleinert, Labbe,
Plein and Schmidt, 2020). But two arguments cover networks, and rows that are capacities.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import (
    breadth_first_order,
    connected_components,
    min_weight_full_bipartite_matching,
)

from pysmpec.backends.linear import Linear, Range


def multiplier_bounds(matrix: sparse.csr_array, is_equality: np.ndarray, costs: Range) -> Range:
    """For rows ``matrix @ y >= b``, or ``== b``, with any ``b`` and with costs in this range."""
    sizes = _at_vertices(matrix, costs)
    sizes = np.full(len(is_equality), np.inf) if sizes is None else sizes
    box = np.where(is_equality, -sizes, 0), sizes
    lower, upper = Linear(np.zeros(len(sizes)), matrix.T.tocsr(), costs, box).implied_bounds()
    lower[~is_equality] = 0
    return lower, np.minimum(upper, _by_dominance(matrix, is_equality, costs, (lower, upper)))


def _by_dominance(
    matrix: sparse.csr_array, is_equality: np.ndarray, costs: Range, known: Range
) -> np.ndarray:
    """Where a bound holds each column of an inequality from the other side, all their multipliers
    can fall together at no loss, until the row's is zero or those of some column's bounds are."""
    entries, needs = matrix.tocoo(), np.zeros(len(is_equality))
    rows, columns, width = entries.row, entries.col, matrix.shape[1]
    is_bound = (np.diff(matrix.indptr) == 1)[rows] & ~is_equality[rows]
    for sign, cost in ((1, costs[1]), (-1, -costs[0])):
        values = sign * entries.data
        is_opposite = is_bound & (values < 0)
        most = np.where(is_opposite, 0, -values * np.where(values > 0, *(e[rows] for e in known)))
        sums = cost + np.bincount(columns, most, width)
        sums[np.bincount(columns, is_opposite, width) == 0] = np.inf
        np.maximum.at(needs, rows[values > 0], sums[columns[values > 0]] / values[values > 0])
    return np.where(is_equality, np.inf, needs)


def _at_vertices(matrix: sparse.csr_array, costs: Range) -> np.ndarray | None:
    """In a network, a multiplier at a vertex is the cost of the cycle that its arc closes.

    None unless the rows, but for those that bound one column, are a network's nodes in some units.
    """
    is_node = np.diff(matrix.indptr) > 1
    nodes = sparse.csc_array(matrix[is_node])
    counts, root = np.diff(nodes.indptr), nodes.shape[0]
    if counts.max(initial=0) > 2:
        return None
    # Each arc has two ends, where the root stands in for any that it lacks.
    at, entries = np.append(nodes.indices, root), np.append(nodes.data, 1)
    first, second = (np.where(counts > k, nodes.indptr[:-1] + k, -1) for k in (0, 1))
    is_inner = counts == 2
    ratios = -entries[first[is_inner]] / entries[second[is_inner]]
    if (factors := _node_factors(at[first[is_inner]], at[second[is_inner]], ratios, root)) is None:
        return None
    flows = entries[first] * factors[at[first]]  # What a unit of the column takes into its first.
    ends = np.sort(np.array(costs) / flows, axis=0)
    tails, heads = np.r_[at[second], at[first]], np.r_[at[first], at[second]]
    longest = _longest_cycle(tails, heads, np.r_[ends[1], -ends[0]], root)
    bounds, lone = np.zeros(len(is_node)), matrix[~is_node].tocoo()
    bounds[is_node] = longest * abs(factors[:root])
    sizes = np.where(counts > 0, longest * abs(flows), np.abs(costs).max(axis=0))
    bounds[np.flatnonzero(~is_node)[lone.row]] = sizes[lone.col] / abs(lone.data)
    return bounds


def _node_factors(
    firsts: np.ndarray, seconds: np.ndarray, ratios: np.ndarray, root: int
) -> np.ndarray | None:
    """For each row, the factor with which every arc gives one end what it takes from the other."""
    ratio = dict(zip(zip(firsts.tolist(), seconds.tolist(), strict=True), ratios, strict=True))
    graph = sparse.csr_array((np.ones(len(ratios)), (firsts, seconds)), (root + 1, root + 1))
    factors = np.ones(root + 1)
    for start in np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]:
        order, parents = breadth_first_order(graph, start, directed=False)
        for node, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
            step = ratio[parent, node] if (parent, node) in ratio else 1 / ratio[node, parent]
            factors[node] = factors[parent] * step
    return factors if np.allclose(factors[seconds], ratios * factors[firsts], 1e-9, 0) else None


def _longest_cycle(tails: np.ndarray, heads: np.ndarray, costs: np.ndarray, root: int) -> float:
    """No simple cycle costs more than the dearest set of disjoint ones, which is an assignment.

    Each node may also stay out, or use its row's slack, which is a free arc to the root.
    """
    nodes, hub = np.arange(root + 1), np.full(root + 1, root)
    is_arc = tails != heads
    keys = np.r_[tails[is_arc], nodes, nodes, hub] * (root + 1)
    keys, places = np.unique(keys + np.r_[heads[is_arc], nodes, hub, nodes], return_inverse=True)
    dearest, shift = np.full(len(keys), -np.inf), 1 + abs(costs[is_arc]).max(initial=0)
    np.maximum.at(dearest, places, np.pad(costs[is_arc], (0, 3 * len(nodes))))
    graph = sparse.csr_array((shift - dearest, np.divmod(keys, root + 1)))  # SciPy drops zeros.
    chosen = min_weight_full_bipartite_matching(graph)
    return float(dearest[np.searchsorted(keys, chosen[0] * (root + 1) + chosen[1])].sum())
