"""Flattens CasADi expressions into a tape of scalar operations on numbered slots."""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import nonzeros
from pysmpec.core.clock import check_grace, heeding
from pysmpec.core.threads import UNCOLLECTED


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


_NAMES = {getattr(ca, name): name[3:] for name in dir(ca) if name.startswith("OP_")}
_SCALINGS = {"NEG": -1.0, "TWICE": 2.0, "ASSIGN": 1.0}


class Tape(NamedTuple):
    steps: np.ndarray  #: A row for each operation: its code, its slot, and those of a and b.
    factors: np.ndarray


class _Step(NamedTuple):
    op: Op
    a: int
    b: int
    factor: float = 0.0


class Recorder:
    """Records tapes over one set of slots, of which the first hold ``inputs``."""

    def __init__(self, inputs: ca.SX) -> None:
        self._inputs = inputs
        self._initial = [0.0] * inputs.numel()
        self._constants: dict[float, int] = {}

    @property
    def initial(self) -> np.ndarray:
        """What each slot holds before any tape runs."""
        return np.array(self._initial)

    def record(self, outputs: Sequence[ca.SX]) -> tuple[list[Tape], list[np.ndarray]]:
        """A tape for each output, to be run in order, and the slots of each output's nonzeros.

        The last may be run again, once inputs that only it reads have changed.
        """
        check_grace()
        function = ca.Function("tape", [self._inputs], list(map(nonzeros, outputs)), {"cse": True})
        with UNCOLLECTED:
            return self._record(_Graph(function))

    def _record(self, graph: "_Graph") -> tuple[list[Tape], list[np.ndarray]]:
        ends = np.maximum.accumulate([max(values, default=-1) for values in graph.outputs])
        slots = self._allocate(graph, int(ends[-2]) if len(ends) > 1 else -1)
        rows = [(s.op, slots[k], slots[s.a], slots[s.b]) for k, s in graph.steps.items()]
        steps = np.array(rows, dtype=np.uint32).reshape(-1, 4)
        factors = np.array([step.factor for step in graph.steps.values()], dtype=float)
        cuts = np.searchsorted(list(graph.steps), ends[:-1], side="right")
        tapes = map(Tape, np.split(steps, cuts), np.split(factors, cuts))
        return list(tapes), [np.array([slots[v] for v in o], np.uint32) for o in graph.outputs]

    def _new_slot(self, value: float = 0.0) -> int:
        self._initial.append(value)
        return len(self._initial) - 1

    def _allocate(self, graph: "_Graph", last_cut: int) -> dict[int, int]:
        """Reuse slots, but never as an operation's own input: then its loop would not vectorise."""
        uses, slots = graph.uses(), dict(graph.inputs)
        for value, number in graph.constants.items():
            if uses[value]:
                if number not in self._constants:
                    self._constants[number] = self._new_slot(number)
                slots[value] = self._constants[number]
        free: list[int] = []
        for value, step in heeding(graph.steps.items()):
            slots[value] = free.pop() if free else self._new_slot()
            for operand in {step.a, step.b}:
                uses[operand] -= 1
                if not uses[operand] and operand in graph.steps and not operand <= last_cut < value:
                    free.append(slots[operand])
        return slots


class _Graph:
    """A function's values, each numbered by the instruction that makes it."""

    def __init__(self, function: ca.Function) -> None:
        self.inputs: dict[int, int] = {}
        self.constants: dict[int, float] = {}
        self.steps: dict[int, _Step] = {}
        self.outputs = [[0] * function.nnz_out(k) for k in range(function.n_out())]
        held: dict[int, int] = {}
        for k in heeding(range(function.n_instructions())):
            name = _NAMES[function.instruction_id(k)]
            sources, targets = function.instruction_input(k), function.instruction_output(k)
            if name == "OUTPUT":
                self.outputs[targets[0]][targets[1]] = held[sources[0]]
                continue
            if name == "INPUT":
                self.inputs[k] = sources[1]
            elif name == "CONST":
                self.constants[k] = function.instruction_constant(k)
            else:
                self.steps[k] = self._step(name, held[sources[0]], held[sources[-1]])
            held[targets[0]] = k
        self._fuse()

    def uses(self) -> Counter[int]:
        """How often each value is read. An output is read once more, and so is never freed."""
        operands = (value for step in self.steps.values() for value in {step.a, step.b})
        return Counter(operands) + Counter(value for values in self.outputs for value in values)

    def _step(self, name: str, a: int, b: int) -> _Step:
        if name in ("ADD", "MUL") and a in self.constants:
            a, b = b, a
        if name in _SCALINGS:
            return _Step(Op.SCALE, a, a, _SCALINGS[name])
        sign = -1.0 if name == "SUB" else 1.0
        if b in self.constants and name in ("ADD", "SUB", "MUL"):
            return _Step(Op.SCALE if name == "MUL" else Op.SHIFT, a, a, sign * self.constants[b])
        if name in ("ADD", "SUB"):
            return _Step(Op.AXPY, b, a, sign)
        return _Step(Op[{"SQ": "MUL", "CONSTPOW": "POW"}.get(name, name)], a, b)

    def _fuse(self) -> None:
        """Fold a scaling that is used once into the scaling or the sum that uses it."""
        uses = self.uses()

        def scaling(value: int) -> bool:
            return uses[value] == 1 and value in self.steps and self.steps[value].op == Op.SCALE

        for value, (op, a, b, factor) in heeding(list(self.steps.items())):
            if op == Op.AXPY and factor == 1 and not scaling(a):
                a, b = b, a
            if (op == Op.SCALE or (op == Op.AXPY and a != b)) and scaling(a):
                inner = self.steps.pop(a)
                other = b if op == Op.AXPY else inner.a
                self.steps[value] = _Step(op, inner.a, other, factor * inner.factor)
