"""Proves that a nonlinear block is monotone, so that its equilibria form one convex set.

The proof suits separable costs, such as a delay on each road. The conditions must be affine but for
*curves*: ridge functions, which depend on one linear combination of the variables. Each curve must
be nondecreasing, and must act on the pairs whose variables make up its combination.
"""

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import (
    Evaluator,
    column,
    depends,
    derivative,
    jacobian,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.backends.instructions import instructions
from pysmpec.backends.intervals import enclose
from pysmpec.core.clock import heeding
from pysmpec.program.gap import projection
from pysmpec.program.program import Program
from pysmpec.program.uniqueness import is_monotone_sparse

_PROBES = 4
_LARGEST_DENSE = 3000
_UNARY = {ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN}
_LINEAR = {ca.OP_ADD, ca.OP_SUB, *_UNARY}
_KNOWN, _SEVERAL = -1, -2  # In place of a combination: none at all, and more than one.


def is_monotone(part: Program, data: np.ndarray) -> bool:
    z, pairs = pick(part.variables.values, part.is_following), len(part.g)
    inputs = column([part.variables.values, part.data])
    if (lifted := _lifted(part.conditions, inputs, part.is_following)) is None:
        return False
    conditions, symbols, curves = lifted
    everything = column([inputs, symbols])
    by_all = derivative(conditions, everything)
    coefficients = by_all[:, inputs.numel() :]
    rows, holding = pattern(coefficients)
    if not np.all((pairs <= rows) & (rows < 2 * pairs)):
        return False
    used, firsts = np.unique(holding, return_index=True)
    curves = pick(curves, used)
    slopes = derivative(curves, z)
    lower, upper = _domain(part, data, inputs, by_all[2 * pairs :, : inputs.numel()])
    one_slope = np.unique(pattern(slopes)[0], return_index=True)[1]
    if len(one_slope) < len(used):
        return False
    rises = pick(nonzeros(coefficients), firsts) * pick(nonzeros(slopes), one_slope)
    least, most = enclose(rises, inputs, lower, upper)
    if not np.all((least >= 0) | (most <= 0)):
        return False

    entries, places = Evaluator([everything], by_all), pattern(by_all)
    by_curve = jacobian(curves, inputs)
    own, weights = np.flatnonzero(part.is_following), part.g.units * part.h.units
    random = np.random.default_rng(0)
    for _ in range(2):
        low, high = (
            np.maximum(lower, np.minimum(upper, 0) - 1),
            np.minimum(upper, np.maximum(lower, 0) + 1),
        )
        point = low + random.uniform(0.3, 0.7, len(low)) * (high - low)
        values = entries(np.r_[point, np.zeros(symbols.numel())])
        matrix = sparse.csr_array((values, places), by_all.shape)
        linear, coefficients = matrix[:, own], matrix[pairs : 2 * pairs][:, len(point) + used]
        project = projection(linear[2 * pairs :])
        directions = project(random.normal(size=(len(own), _PROBES)), np.zeros(1))
        first, second = (
            weights[:, None] * (linear[:pairs] @ directions),
            linear[pairs : 2 * pairs] @ directions,
        )
        ours, theirs = coefficients.T @ first, by_curve(point)[:, own] @ directions
        sizes = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        is_unused = np.linalg.norm(ours, axis=1) < 1e-10 * (abs(coefficients).T @ weights)
        is_parallel = ((ours * theirs).sum(axis=1) >= (1 - 1e-12) * sizes) & (sizes > 0)
        if not np.all(is_unused | is_parallel):
            return False
        if np.any(abs((first * second).sum(axis=0)) > 1e-11 * abs(first * second).sum(axis=0)):
            varies = depends(pick(nonzeros(by_all), np.isin(places[1], own)), inputs).any()
            if varies or len(own) > _LARGEST_DENSE:
                return not varies and is_monotone_sparse(linear, weights)
            basis = project(np.eye(len(own)), np.zeros(1))
            return _least_eigenvalue(linear, weights, basis) > -1e-10
    return True


def _least_eigenvalue(linear: sparse.csr_array, weights: np.ndarray, basis: np.ndarray) -> float:
    pairs = len(weights)
    form = (linear[:pairs] @ basis).T @ (weights[:, None] * (linear[pairs : 2 * pairs] @ basis))
    eigenvalues = np.linalg.eigvalsh(form + form.T)
    return float(eigenvalues[0] / abs(eigenvalues).max())


def _domain(
    part: Program, data: np.ndarray, inputs: ca.SX, slopes: ca.SX
) -> tuple[np.ndarray, np.ndarray]:
    """The box of the variables and the data. A total, such as a road's flow, gets its terms'.

    ``slopes`` is the Jacobian of the followers' equalities.
    """
    lower, upper = np.r_[part.box[0], data.min(axis=0)], np.r_[part.box[1], data.max(axis=0)]
    rows = part.equalities[part.is_follower_equality].values
    at, by = pattern(slopes)
    is_free = np.isinf(lower) & np.isinf(upper)
    alone = is_free[by] & (np.bincount(at, is_free[by], rows.numel())[at] == 1)
    rest = enclose(
        pick(rows, at[alone]), inputs, np.where(is_free, 0, lower), np.where(is_free, 0, upper)
    )
    low, high = enclose(pick(nonzeros(slopes), alone), inputs, lower, upper)
    for row, (j, slope, is_sure) in enumerate(zip(by[alone], low, low == high, strict=True)):
        if is_sure and slope:
            lower[j], upper[j] = sorted(-end[row] / slope for end in rest)
    return lower, upper


def _lifted(
    conditions: ca.SX, inputs: ca.SX, is_following: np.ndarray
) -> tuple[ca.SX, ca.SX, ca.SX] | None:
    """The conditions with a symbol for each curve, those symbols, and the curves."""
    function = ca.Function("conditions", [inputs], [conditions])
    graph, nodes = instructions(function), function.instructions_sx()
    combinations: list[int] = []  # For each value, the one through which it holds the variables.
    lifted: dict[int, ca.SX] = {}  # Of the values that are not affine.
    curves: list[int] = []

    def node(value: int) -> ca.SX:
        if value in lifted:
            return lifted[value]
        if graph.codes[value] == ca.OP_INPUT:
            return inputs.nz[int(graph.a[value])]
        return nodes.nz[int(graph.origins[value])]

    for k, (op, a, b) in enumerate(heeding(np.transpose(graph[:3]).tolist())):
        if op in (ca.OP_INPUT, ca.OP_CONST):
            varies = op == ca.OP_INPUT and a < len(is_following) and is_following[a]
            combinations.append(k if varies else _KNOWN)
            continue
        first, second = combinations[a], combinations[b]
        is_linear = op in _LINEAR or first == second == _KNOWN
        is_linear |= (op == ca.OP_MUL and _KNOWN in (first, second)) or (
            op == ca.OP_DIV and second == _KNOWN
        )
        is_affine = is_linear and a not in lifted and b not in lifted
        if _KNOWN in (first, second) or first == second:
            combinations.append(second if first == _KNOWN else first)
        else:
            combinations.append(k if is_affine else _SEVERAL)
        if not is_linear and combinations[k] == _SEVERAL:
            return None
        if not is_linear:
            lifted[k] = ca.SX.sym("curve")
            curves.append(k)
        elif not is_affine:
            lifted[k] = (
                ca.SX.unary(op, node(a)) if op in _UNARY else ca.SX.binary(op, node(a), node(b))
            )
    is_lifted = np.isin(graph.outputs, list(lifted))
    whole = column([conditions, *(lifted[value] for value in graph.outputs[is_lifted])])
    places = np.where(is_lifted, len(is_lifted) + is_lifted.cumsum() - 1, np.arange(len(is_lifted)))
    return pick(whole, places), column(map(lifted.get, curves)), pick(nodes, graph.origins[curves])
