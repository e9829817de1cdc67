"""Runs a tape over the lanes."""

import math
from functools import partial

import numpy as np

from pysmpec.backends.kernel.jit import LANES, at_once, compiled, where
from pysmpec.backends.kernel.simd import WIDTH
from pysmpec.backends.kernel.tape import Op, Tape

_CACHED = 2048  # The slots of which the cache holds all the lanes.


@compiled
def run(tape: Tape, work: np.ndarray, width: int) -> None:
    steps, factors = tape
    for i in range(len(factors)):
        # Unsigned indices need no check for wrapping around, which would stop vectorisation.
        op, out, a, b, factor = steps[i, 0], steps[i, 1], steps[i, 2], steps[i, 3], factors[i]
        if op == Op.AXPY.value:
            for k in at_once(width):
                work[out, k] = factor * work[a, k] + work[b, k]
        elif op == Op.MUL.value:
            for k in at_once(width):
                work[out, k] = work[a, k] * work[b, k]
        elif op == Op.SCALE.value:
            for k in at_once(width):
                work[out, k] = factor * work[a, k]
        elif op == Op.SHIFT.value:
            for k in at_once(width):
                work[out, k] = factor + work[a, k]
        elif op == Op.DIV.value:
            for k in at_once(width):
                work[out, k] = work[a, k] / work[b, k]
        elif op == Op.SQRT.value:
            for k in at_once(width):
                work[out, k] = math.sqrt(work[a, k])
        elif op == Op.FABS.value:
            for k in at_once(width):
                work[out, k] = abs(work[a, k])
        elif op == Op.FMIN.value:
            for k in at_once(width):
                work[out, k] = where(work[b, k] < work[a, k], work[b, k], work[a, k])
        elif op == Op.FMAX.value:
            for k in at_once(width):
                work[out, k] = where(work[b, k] > work[a, k], work[b, k], work[a, k])
        else:
            for k in range(width):
                work[out, k] = _rarer(op, work[a, k], work[b, k])


@compiled
def _rarer(op: int, a: float, b: float) -> float:
    # fmt: off
    if op == Op.INV.value: return 1 / a
    if op == Op.POW.value: return a**b
    if op == Op.EXP.value: return math.exp(a)
    if op == Op.LOG.value: return np.log(a)
    if op == Op.SIGN.value: return np.sign(a)
    if op == Op.LT.value: return 1.0 * (a < b)
    if op == Op.LE.value: return 1.0 * (a <= b)
    if op == Op.EQ.value: return 1.0 * (a == b)
    if op == Op.NE.value: return 1.0 * (a != b)
    if op == Op.NOT.value: return 1.0 * (a == 0)
    if op == Op.IF_ELSE_ZERO.value: return b if a != 0 else 0.0
    if op == Op.FLOOR.value: return np.floor(a)
    if op == Op.CEIL.value: return np.ceil(a)
    if op == Op.SIN.value: return math.sin(a)
    if op == Op.COS.value: return math.cos(a)
    if op == Op.TAN.value: return math.tan(a)
    if op == Op.ASIN.value: return math.asin(a)
    if op == Op.ACOS.value: return math.acos(a)
    if op == Op.ATAN.value: return math.atan(a)
    if op == Op.SINH.value: return math.sinh(a)
    if op == Op.COSH.value: return math.cosh(a)
    if op == Op.TANH.value: return math.tanh(a)
    if op == Op.ASINH.value: return math.asinh(a)
    if op == Op.ACOSH.value: return math.acosh(a)
    return math.atanh(a)
    # fmt: on


@compiled
def workspace(initial: np.ndarray, fixed: np.ndarray, first: int, count: int) -> np.ndarray:
    """The slots, with the constants, and ``fixed`` from slot ``first`` on, in every lane.

    It has no more lanes than ``count`` scenarios need, and fewer where they would leave the cache.
    """
    lanes = max(min(count, LANES, max(LANES * _CACHED // (len(initial) + 1), 2 * WIDTH)), 1)
    lanes += -lanes % WIDTH
    work = np.empty((len(initial), lanes))
    for slot in range(len(initial)):
        value = fixed[slot - first] if first <= slot < first + len(fixed) else initial[slot]
        for k in at_once(lanes):
            work[slot, k] = value
    return work


@compiled
def load(work: np.ndarray, slot: int, table: np.ndarray, row: int, width: int) -> None:
    """Copy rows of a table into lanes, its columns going to the slots from ``slot`` on."""
    for k in range(width):
        for j in range(table.shape[1]):
            work[slot + j, k] = table[row + k, j]


@partial(compiled, is_optional=True)
def tabulate(
    tape: Tape,
    initial: np.ndarray,
    outputs: np.ndarray,
    per_scenario: np.ndarray,
    fixed: np.ndarray,
    data: np.ndarray,
) -> np.ndarray:
    """The outputs in each scenario, for the inputs ``per_scenario``, ``fixed``, ``data``."""
    count, n = per_scenario.shape
    table = np.empty((count, len(outputs)))
    work = workspace(initial, fixed, n, count)
    for first in range(0, count, work.shape[1]):
        width = min(work.shape[1], count - first)
        for j in range(n):  # A slot at a time, since a wide table's lanes would clash in the cache.
            for k in range(width):
                work[j, k] = per_scenario[first + k, j]
        load(work, n + len(fixed), data, first, width)
        run(tape, work, width)
        for k in range(width):
            for j in range(len(outputs)):
                table[first + k, j] = work[outputs[j], k]
    return table
