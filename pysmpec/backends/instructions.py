"""CasADi's expressions as a straight-line program, in arrays."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.core.clock import heeding
from pysmpec.core.threads import UNCOLLECTED


class Instructions(NamedTuple):
    """A value is numbered by the instruction that makes it. An operation has the operands ``a``
    and ``b``, which are the same if it is unary. For an input, both are its place."""

    codes: np.ndarray
    a: np.ndarray
    b: np.ndarray
    constants: np.ndarray
    origins: np.ndarray  #: The number that each has in CasADi's function.
    outputs: np.ndarray  #: The value of each nonzero.


def instructions(function: ca.Function) -> Instructions:
    """Of a function from one column to another, with each repeated operation done once.

    CasADi's own elimination of common subexpressions takes several times as long as all of this.
    """
    code_of, sources_of, targets_of = (
        function.instruction_id,
        function.instruction_input,
        function.instruction_output,
    )
    known: dict[tuple[int, float, float], int] = {}
    registers, origins, outputs = [0] * function.sz_w(), list[int](), [0] * function.nnz_out()
    with UNCOLLECTED:
        for k in heeding(range(function.n_instructions())):
            if (code := code_of(k)) == ca.OP_OUTPUT:
                outputs[targets_of(k)[1]] = registers[sources_of(k)[0]]
                continue
            if code == ca.OP_CONST:
                a = b = function.instruction_constant(k)
            elif code == ca.OP_INPUT:
                a = b = sources_of(k)[1]
            else:
                a, b = registers[(sources := sources_of(k))[0]], registers[sources[-1]]
            value = registers[targets_of(k)[0]] = known.setdefault((code, a, b), len(origins))
            if value == len(origins):
                origins.append(k)
    codes, first, second = np.array(list(known), float).reshape(-1, 3).T
    a, b = np.where(codes == ca.OP_CONST, 0, [first, second]).astype(int)
    constants = np.where(codes == ca.OP_CONST, first, 0)
    return Instructions(
        codes.astype(int), a, b, constants, np.array(origins), np.array(outputs, int)
    )
