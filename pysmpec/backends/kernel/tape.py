"""Flattens CasADi expressions into a tape of scalar operations on numbered slots."""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, nonzeros, pick
from pysmpec.backends.instructions import Instructions, instructions
from pysmpec.core.clock import check_grace, heeding


class Op(IntEnum):
    """The first three are ours, for linear terms; the rest are CasADi's, under its names."""

    SCALE = auto()  # factor * a
    SHIFT = auto()  # factor + a
    AXPY = auto()  # factor * a + b
    MUL = auto()
    DIV = auto()
    INV = auto()
    SQRT = auto()
    EXP = auto()
    LOG = auto()
    POW = auto()
    FABS = auto()
    SIGN = auto()
    FMIN = auto()
    FMAX = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    NE = auto()
    NOT = auto()
    IF_ELSE_ZERO = auto()
    FLOOR = auto()
    CEIL = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()


_OPS = {getattr(ca, f"OP_{op.name}"): op for op in Op if op > Op.AXPY}
_OPS |= {ca.OP_ADD: Op.AXPY, ca.OP_SUB: Op.AXPY, ca.OP_SQ: Op.MUL, ca.OP_CONSTPOW: Op.POW}
_SCALINGS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0, ca.OP_ASSIGN: 1.0}
_OPS |= dict.fromkeys(_SCALINGS, Op.SCALE)
_NO_STEP = 0  # In place of an Op.


class Tape(NamedTuple):
    steps: np.ndarray  #: A row for each operation: its code, its slot, and those of a and b.
    factors: np.ndarray


class Recording(NamedTuple):
    initial: np.ndarray  #: What each slot holds before any tape runs. The first are the inputs.
    tapes: list[Tape]  #: One for each output, to be run in order.
    slots: list[np.ndarray]  #: Of each output's nonzeros.


def record(inputs: ca.SX, outputs: Sequence[ca.SX]) -> Recording:
    """The last tape may be run again, once inputs that only it reads have changed."""
    check_grace()
    parts = list(map(nonzeros, outputs))
    entries, cuts = column(parts), np.cumsum([each.numel() for each in parts])[:-1]
    varies = depends(entries, inputs)  # Few entries of a network's Jacobian do.
    graph = instructions(ca.Function("tape", [inputs], [pick(entries, varies)]))
    steps, values = _Steps(graph), np.full(len(varies), -1)
    values[varies] = graph.outputs
    ends = np.maximum.accumulate([each.max(initial=-1) for each in np.split(values, cuts)])

    # The slots are the inputs, the distinct constants, and then the steps' own.
    is_constant = (graph.codes == ca.OP_CONST) & (steps.uses() > 0)
    known = ca.evalf(pick(entries, ~varies)).nonzeros()
    numbers, places = np.unique(np.r_[graph.constants[is_constant], known], return_inverse=True)
    slots, entry_slots = graph.a.copy(), np.empty(len(varies), np.uint32)
    slots[is_constant], entry_slots[~varies] = np.split(
        inputs.numel() + places, [is_constant.sum()]
    )
    made, first = np.flatnonzero(steps.ops), inputs.numel() + len(numbers)
    own = steps.slots(ends[-2] if len(ends) > 1 else -1)
    slots[made] = first + own
    entry_slots[varies] = slots[graph.outputs]

    rows = np.column_stack([steps.ops, slots, slots[steps.a], slots[steps.b]])[made]
    ends = np.searchsorted(made, ends[:-1], side="right")
    tapes = map(Tape, np.split(rows.astype(np.uint32), ends), np.split(steps.factors[made], ends))
    initial = np.r_[np.zeros(inputs.numel()), numbers, np.zeros(own.max(initial=-1) + 1)]
    return Recording(initial, list(tapes), np.split(entry_slots, cuts))


class _Steps:
    """For each instruction: our operation if it has one, its operands, and its factor."""

    def __init__(self, graph: Instructions) -> None:
        codes, is_constant, self._outputs = graph.codes, graph.codes == ca.OP_CONST, graph.outputs
        is_step = ~np.isin(codes, [ca.OP_INPUT, ca.OP_CONST])
        a, b = graph.a * is_step, graph.b * is_step
        self.ops, self.factors = np.full(len(codes), _NO_STEP), np.zeros(len(codes))
        for code in np.unique(codes[is_step]):
            self.ops[codes == code] = _OPS[code]
            self.factors[codes == code] = _SCALINGS.get(code, -1 if code == ca.OP_SUB else 1)
        is_sum, is_product = self.ops == Op.AXPY, codes == ca.OP_MUL
        a, b = np.where((is_product | (codes == ca.OP_ADD)) & is_constant[a], [b, a], [a, b])
        has_constant = (is_sum | is_product) & is_constant[b]
        self.ops[has_constant] = np.where(is_sum, Op.SHIFT, Op.SCALE)[has_constant]
        self.factors[has_constant] *= graph.constants[b[has_constant]]
        self.a, self.b = np.where(has_constant, a, np.where(is_sum, [b, a], [a, b]))
        self._fuse()

    def uses(self) -> np.ndarray:
        """How often each value is read. An output is read once more."""
        is_step = self.ops != _NO_STEP
        reads = self.a[is_step], self.b[is_step & (self.a != self.b)], self._outputs
        return np.bincount(np.concatenate(reads), minlength=len(self.ops))

    def slots(self, last_cut: int) -> np.ndarray:
        """Reuse slots, but never as an operation's own input: then its loop would not vectorise."""
        made = np.flatnonzero(self.ops)
        last_use = np.full(len(self.ops), -1)
        for operands in (self.a, self.b):
            np.maximum.at(last_use, operands[made], made)
        # Outputs keep their slots, and so does what the last tape reads each time that it runs.
        last_use[self._outputs] = last_use[self.ops == _NO_STEP] = -1
        last_use[(np.arange(len(last_use)) <= last_cut) & (last_use > last_cut)] = -1
        a, b = self.a[made], self.b[made]
        is_last = last_use[a] == made, (last_use[b] == made) & (a != b)
        freed = np.where(is_last, [a, b], -1).tolist()
        slots, free, count = dict[int, int](), list[int](), 0
        for value, one, other in heeding(zip(made.tolist(), *freed, strict=True)):
            slots[value], count = (free.pop(), count) if free else (count, count + 1)
            if one >= 0:
                free.append(slots[one])
            if other >= 0:
                free.append(slots[other])
        return np.array(list(slots.values()), int)

    def _fuse(self) -> None:
        """Fold a scaling that is used once into the scaling or the sum that uses it."""
        ops, a, b, factors, is_used_once = self.ops, self.a, self.b, self.factors, self.uses() == 1

        def fold(is_outer: np.ndarray) -> None:
            inner = a[is_outer]
            a[is_outer], ops[inner] = a[inner], _NO_STEP
            factors[is_outer] *= factors[inner]

        def is_scaling(values: np.ndarray) -> np.ndarray:
            return (ops[values] == Op.SCALE) & is_used_once[values]

        while (is_chained := (ops == Op.SCALE) & is_scaling(a)).any():
            fold(is_chained & ~is_chained[a])
        b[ops == Op.SCALE] = a[ops == Op.SCALE]
        is_swapped = (ops == Op.AXPY) & (factors == 1) & ~is_scaling(a)
        a[is_swapped], b[is_swapped] = b[is_swapped], a[is_swapped]
        fold((ops == Op.AXPY) & (a != b) & is_scaling(a))
