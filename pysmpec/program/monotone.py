"""Proves that a nonlinear block is monotone, so that its equilibria form one convex set.

The proof suits separable costs, such as a delay on each road. The conditions must be affine but for
*curves*: ridge functions, which depend on one linear combination of the variables. Each curve must
be nondecreasing, and must act on the pairs whose variables make up its combination.
"""

from typing import NamedTuple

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
    operations,
    pattern,
    pick,
)
from pysmpec.backends.intervals import enclose
from pysmpec.core.clock import heeding
from pysmpec.program.gap import projection
from pysmpec.program.program import Program
from pysmpec.program.uniqueness import is_monotone_sparse

_PROBES = 4
_LARGEST_DENSE = 3000
_LINEAR = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_ASSIGN}
_KNOWN, _SEVERAL = -1, -2  # In place of a combination: none at all, and more than one.


class _Value(NamedTuple):
    lifted: ca.SX  #: With a symbol for each curve.
    combination: int  #: The one through which it holds the variables.
    is_affine: bool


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
    lower, upper = _domain(part, data, inputs)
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


def _domain(part: Program, data: np.ndarray, inputs: ca.SX) -> tuple[np.ndarray, np.ndarray]:
    """The box of the variables and the data. A total, such as a road's flow, gets its terms'."""
    lower, upper = np.r_[part.box[0], data.min(axis=0)], np.r_[part.box[1], data.max(axis=0)]
    rows = part.equalities[part.is_follower_equality].values
    slopes = derivative(rows, inputs)
    at, by = pattern(slopes)
    is_free = np.isinf(lower) & np.isinf(upper)
    alone = is_free[by] & (np.bincount(at, is_free[by], rows.numel())[at] == 1)
    rest = enclose(rows, inputs, np.where(is_free, 0, lower), np.where(is_free, 0, upper))
    low, high = enclose(pick(nonzeros(slopes), alone), inputs, lower, upper)
    for row, j, slope, is_sure in zip(at[alone], by[alone], low, low == high, strict=True):
        if is_sure and slope:
            lower[j], upper[j] = sorted(-end[row] / slope for end in rest)
    return lower, upper


def _lifted(
    conditions: ca.SX, inputs: ca.SX, is_following: np.ndarray
) -> tuple[ca.SX, ca.SX, ca.SX] | None:
    """The conditions with a symbol for each curve, those symbols, and the curves."""
    function = ca.Function("conditions", [inputs], [conditions], {"cse": True})
    held: dict[int, _Value] = {}
    outputs, symbols, curves = [ca.SX(0)] * conditions.numel(), [], []
    nodes, leaves = ca.vertsplit(function.instructions_sx()), ca.vertsplit(inputs)
    for k, op in enumerate(heeding(operations(function))):
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            outputs[targets[1]] = held[sources[0]].lifted
            continue
        if op in (ca.OP_INPUT, ca.OP_CONST):
            is_input = op == ca.OP_INPUT
            leaf = leaves[sources[1]] if is_input else nodes[k]
            varies = is_input and sources[1] < len(is_following) and is_following[sources[1]]
            held[targets[0]] = _Value(leaf, k if varies else _KNOWN, True)
            continue
        operands = [held[each] for each in sources]
        apply = ca.SX.binary if len(operands) == 2 else ca.SX.unary
        combinations = {each.combination for each in operands} - {_KNOWN}
        is_known = [each.combination == _KNOWN for each in operands]
        is_linear = op in _LINEAR or all(is_known) or (op == ca.OP_MUL and any(is_known))
        is_linear |= op == ca.OP_DIV and is_known[1]
        is_affine = is_linear and all(each.is_affine for each in operands)
        combination = max(combinations, default=_KNOWN)
        if len(combinations) > 1:
            combination = k if is_affine else _SEVERAL
        if not is_linear and combination == _SEVERAL:
            return None
        if is_linear:
            lifted = nodes[k] if is_affine else apply(op, *(each.lifted for each in operands))
        else:
            symbols.append(lifted := ca.SX.sym("curve"))
            curves.append(nodes[k])
        held[targets[0]] = _Value(lifted, combination, is_affine)
    return column(outputs), column(symbols), column(curves)
