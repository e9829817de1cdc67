"""Thin conveniences over CasADi."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.core.clock import check_grace, heeding

#: Operations that jump, though their derivative is zero.
JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL}
_LONG_ROW, _ROWS_AT_ONCE, _ENTRIES_AT_ONCE = 32, 8, 1000
#: For scalars. CasADi's operators take ten times as long, to choose among their overloads.
plus, minus, times = (partial(ca.SX.binary, code) for code in (ca.OP_ADD, ca.OP_SUB, ca.OP_MUL))

Swap = Callable[[int, ca.SX, ca.SX], ca.SX | None]


def column(entries: Iterable[Any]) -> ca.SX:
    """A dense column, with the right shape even when it is empty."""
    # Each call to CasADi costs some 20 microseconds, which adds up in a small solve.
    listed = list(entries)
    is_one = len(listed) == 1 and isinstance(listed[0], ca.SX)
    stacked = ca.SX(listed[0]) if is_one else ca.vcat([ca.SX(0, 1), *listed])
    stacked = stacked if stacked.is_dense() else ca.densify(stacked)
    return stacked if stacked.size2() == 1 else ca.reshape(stacked, stacked.numel(), 1)


def pick(vector: ca.SX, which: Any) -> ca.SX:
    """The entries of a column that an array of positions, a mask or a slice selects."""
    places = np.arange(vector.numel())[which]
    if len(places) > 1 and (np.diff(places) == 1).all():  # A long list takes long to pass.
        return column([vector[int(places[0]) : int(places[-1]) + 1, 0]])
    return column([vector[places.tolist(), 0]] if len(places) else [])


def constant(values: np.ndarray) -> ca.DM:
    return ca.DM(np.asarray(values, dtype=float).reshape(-1, 1))


def constant_matrix(matrix: sparse.csc_array) -> ca.SX:
    matrix = matrix.sorted_indices()
    places = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.SX(ca.DM(places, matrix.data.tolist()))


def pattern(matrix: ca.SX) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of a matrix's structural nonzeros, in CasADi's order."""
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64)


def nonzeros(matrix: ca.SX) -> ca.SX:
    return column([matrix.nz[:]] if matrix.nnz() else [])


def depends(vector: ca.SX, symbols: ca.SX) -> np.ndarray:
    """Which entries of a column mention any of the symbols."""
    if not (vector.numel() and symbols.numel()):
        return np.zeros(vector.numel(), dtype=bool)
    return np.array(ca.which_depends(vector, symbols, 1, True), dtype=bool)


def incidence(vector: ca.SX, symbols: ca.SX) -> sparse.csc_array:
    """Marks which entries of a column mention which symbols."""
    shape = vector.numel(), symbols.numel()
    if not all(shape):
        return sparse.csc_array(shape)
    rows, columns = ca.jacobian_sparsity(vector, symbols).get_triplet()
    return sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape)


def operations(function: ca.Function) -> list[int]:
    return list(map(function.instruction_id, heeding(range(function.n_instructions()))))


def passes_through(vector: ca.SX, symbols: ca.SX, codes: set[int]) -> np.ndarray:
    """Which entries of a column apply one of these operations to any of the symbols."""
    function = ca.Function("scan", [symbols], [vector], {"allow_free": True})
    found, steps = np.zeros(vector.numel(), dtype=bool), operations(function)
    level: dict[int, int] = {}  # 1 where a value holds a symbol, and 2 once that has passed.
    for k, code in enumerate(heeding(steps) if codes.intersection(steps) else ()):
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if code == ca.OP_OUTPUT:
            found[targets[1]] = level[sources[0]] == 2
        elif code in (ca.OP_INPUT, ca.OP_CONST, ca.OP_PARAMETER):
            level[targets[0]] = int(code == ca.OP_INPUT)
        else:
            inner = max(level[each] for each in sources)
            level[targets[0]] = 2 if inner and code in codes else inner
    return found


def replayed(function: ca.Function, variables: int, codes: set[int], swap: Swap) -> list[ca.SX]:
    """The outputs of a function of one column, which begins with so many ``variables``.

    ``swap`` gets each of these operations on a variable, and may give what replaces it.
    """
    inputs = function.sx_in(0)
    outputs = [ca.SX(function.sparsity_out(k)) for k in range(function.n_out())]
    held: dict[int, tuple[ca.SX, bool]] = {}  # A value, and whether it holds a variable.
    for k, op in enumerate(heeding(operations(function))):
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            outputs[targets[0]].nz[targets[1]] = held[sources[0]][0]
            continue
        if op == ca.OP_INPUT:
            value, varies = inputs[sources[1]], sources[1] < variables
        elif op == ca.OP_CONST:
            value, varies = ca.SX(function.instruction_constant(k)), False
        else:
            (a, a_varies), (b, b_varies) = held[sources[0]], held[sources[-1]]
            varies = a_varies or b_varies
            value = ca.SX.binary(op, a, b) if len(sources) == 2 else ca.SX.unary(op, a)
            if op in codes and varies and (other := swap(op, a, b)) is not None:
                value = other
        held[targets[0]] = value, varies
    return outputs


def has_curvature(vector: ca.SX, symbols: ca.SX) -> bool:
    """Whether any slope depends on the symbols. That takes one sweep, and no Jacobian."""
    if not (vector.numel() and symbols.numel()):
        return False
    return any(ca.which_depends(ca.densify(vector), symbols, 2, True))


def is_affine(vector: ca.SX, symbols: ca.SX) -> bool:
    return not (has_curvature(vector, symbols) or passes_through(vector, symbols, JUMPS).any())


def independent(rows: np.ndarray) -> np.ndarray:
    """Which rows of a matrix are no combination of those before them."""
    rows = np.nan_to_num(rows, posinf=0, neginf=0)
    basis, adds = np.zeros((min(rows.shape), rows.shape[1])), np.zeros(len(rows), dtype=bool)
    count = 0
    for k, row in enumerate(heeding(rows, 16)):
        rest = row - (basis[:count] @ row) @ basis[:count]
        rest -= (basis[:count] @ rest) @ basis[:count]
        if count < len(basis) and np.linalg.norm(rest) > 1e-8 * np.linalg.norm(row):
            basis[count], adds[k], count = rest / np.linalg.norm(rest), True, count + 1
    return adds


def derivative(vector: ca.SX, symbols: ca.SX) -> ca.SX:
    """The Jacobian. CasADi sweeps all rows for each one that overlaps the rest, so we give it
    long rows a few at a time, and short ones a thousand entries at a time, with just their symbols.
    """
    check_grace()
    if min(vector.numel(), symbols.numel()) <= 4 * _ROWS_AT_ONCE:
        return ca.jacobian(vector, symbols)
    holds = incidence(vector, symbols).tocsr()
    lengths = np.diff(holds.indptr)
    long, short = np.flatnonzero(lengths > _LONG_ROW), np.flatnonzero(lengths <= _LONG_ROW)
    groups = np.array_split(short, 1 + lengths[short].sum() // _ENTRIES_AT_ONCE)
    groups += [long[k : k + _ROWS_AT_ONCE] for k in range(0, len(long), _ROWS_AT_ONCE)]
    if len(groups) == 1:
        return ca.jacobian(vector, symbols)
    places, entries = [], []
    for group in heeding(groups, 1):
        own = np.unique(holds[group].indices)
        part = ca.jacobian(pick(vector, group), pick(symbols, own))
        rows, columns = pattern(part)
        places.append([group[rows], own[columns]])
        entries.append(nonzeros(part))
    return ca.SX.triplet(*np.hstack(places).tolist(), column(entries), *holds.shape)


def hessian(function: ca.SX, symbols: ca.SX) -> ca.SX:
    """The lower triangle of the Hessian."""
    check_grace()
    return ca.tril(ca.hessian(function, symbols)[0])


class Evaluator:
    """Evaluates an expression's nonzeros on NumPy arrays, without CasADi's slow conversions."""

    def __init__(self, inputs: Sequence[ca.SX], output: ca.SX) -> None:
        self.function = ca.Function("evaluate", list(inputs), [output])
        self._inputs = [np.zeros(max(each.numel(), 1)) for each in inputs]
        self._size = output.nnz()
        self._output = np.zeros(max(self._size, 1))
        self._buffer, self._run = self.function.buffer()
        for k, array in enumerate(self._inputs):
            self._buffer.set_arg(k, array.data)
        self._buffer.set_res(0, self._output.data)

    def __call__(self, *values: Any) -> np.ndarray:
        for array, value in zip(self._inputs, values, strict=True):
            if np.size(value):
                array[:] = value
        self._run()
        return self._output[: self._size].copy()


def jacobian(vector: ca.SX, symbols: ca.SX, *others: ca.SX) -> Callable[..., sparse.csr_array]:
    """A function that gives the Jacobian at values of ``symbols`` and the ``others``."""
    matrix = derivative(vector, symbols)
    entries, places = Evaluator([symbols, *others], matrix), pattern(matrix)
    return lambda *values: sparse.csr_array((entries(*values), places), matrix.shape)
