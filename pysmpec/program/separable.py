"""One block's part of a cost that is a sum over the blocks."""

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, incidence, operations, pick, replayed

#: The operations that are undefined somewhere, or that overflow.
_UNARY = {
    ca.OP_LOG,
    ca.OP_SQRT,
    ca.OP_INV,
    ca.OP_ASIN,
    ca.OP_ACOS,
    ca.OP_ACOSH,
    ca.OP_ATANH,
    ca.OP_EXP,
}
_PARTIAL = _UNARY | {ca.OP_DIV, ca.OP_POW, ca.OP_CONSTPOW}


class SeparableCost:
    """Other blocks' terms are held at the ``start``. One such as ``log(y - 5)`` may be undefined
    there, and would hide the block's own. So each such operation has a switch."""

    def __init__(self, cost: ca.SX, variables: ca.SX, data: ca.SX, start: np.ndarray) -> None:
        switches, operands = list[ca.SX](), list[ca.SX]()

        def switched(code: int, a: ca.SX, b: ca.SX) -> ca.SX:
            value = ca.SX.unary(code, a) if code in _UNARY else ca.SX.binary(code, a, b)
            switches.append(ca.SX.sym("switch"))
            operands.append(b if code == ca.OP_DIV else value)
            return ca.SX.binary(ca.OP_IF_ELSE_ZERO, switches[-1], value)

        function = ca.Function("cost", [column([variables, data])], [cost])
        if _PARTIAL.intersection(operations(function)):
            (cost,) = replayed(function, variables.numel(), _PARTIAL, switched)
        self._cost, self._variables, self._start = cost, variables, start
        self._switches, self._holds = column(switches), incidence(column(operands), variables)

    def without(self, is_left_out: np.ndarray) -> ca.SX:
        """Up to a term that is the same for all values of the other per-scenario variables."""
        symbols = column([pick(self._variables, is_left_out), self._switches])
        values = np.r_[self._start[is_left_out], self._holds @ is_left_out == 0]
        return ca.substitute(self._cost, symbols, constant(values))
