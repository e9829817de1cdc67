"""Writes CasADi's expressions in SCIP's terms."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from pysmpec.backends import scip
from pysmpec.backends.algebra import column, operations, passes_through
from pysmpec.core.clock import heeding

_PLAIN = {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT}
_POWERS = ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW
_LINEAR = ca.OP_ASSIGN, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE
_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_NAMES |= dict.fromkeys((ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_IF_ELSE_ZERO), "Expr_if")


@cache
def _operations() -> dict[int, Callable[..., Any]]:
    cos, exp, log, sin, sqrt = map(scip.function, ("cos", "exp", "log", "sin", "sqrt"))

    def power(a: Any, b: Any) -> Any:
        return scip.power(a, b) if isinstance(b, float) else exp(b * log(a))

    return {
        ca.OP_ASSIGN: lambda a: a,
        ca.OP_ADD: operator.add,
        ca.OP_SUB: operator.sub,
        ca.OP_MUL: operator.mul,
        ca.OP_DIV: lambda a, b: a * (1 / b if isinstance(b, float) else b**-1),
        ca.OP_NEG: operator.neg,
        ca.OP_TWICE: lambda a: 2 * a,
        ca.OP_SQ: lambda a: scip.power(a, 2),
        ca.OP_INV: lambda a: a**-1,
        ca.OP_POW: power,
        ca.OP_CONSTPOW: power,
        ca.OP_FABS: abs,
        ca.OP_FMAX: lambda a, b: 0.5 * (a + b + abs(a - b)),
        ca.OP_FMIN: lambda a, b: 0.5 * (a + b - abs(a - b)),
        ca.OP_SQRT: sqrt,
        ca.OP_EXP: exp,
        ca.OP_LOG: log,
        ca.OP_SIN: sin,
        ca.OP_COS: cos,
        ca.OP_TAN: lambda a: sin(a) * cos(a) ** -1,
        ca.OP_SINH: lambda a: 0.5 * (exp(a) - exp(-a)),
        ca.OP_COSH: lambda a: 0.5 * (exp(a) + exp(-a)),
        ca.OP_TANH: lambda a: 1 - 2 * (exp(2 * a) + 1) ** -1,
    }


#: The size of a monomial's coefficient in each scenario, by a variable in it and its degree.
Monomials = dict[tuple[int, float], Any]


def _monomials(code: int, a: Any, b: Any = 2.0) -> Monomials:
    """The highest ones of an operation on monomials and numbers. Other functions hide theirs."""
    if code in _LINEAR:
        first, second = (each if isinstance(each, dict) else {} for each in (a, b))
        return first | {key: np.maximum(c, first.get(key, 0)) for key, c in second.items()}
    if code == ca.OP_MUL and isinstance(a, dict) and isinstance(b, dict):
        tops = [
            max(each.items(), key=lambda item: item[0][1], default=((0, 0), 1)) for each in (b, a)
        ]
        return {
            (j, degree + more): c * factor
            for own, ((_, more), factor) in zip((a, b), tops, strict=True)
            for (j, degree), c in own.items()
        }
    if code == ca.OP_MUL and isinstance(b, dict):
        a, b = b, a
    if isinstance(b, dict):
        return {}
    number = np.ravel(b)
    if code in (ca.OP_MUL, ca.OP_DIV):
        return {key: c * abs(number) ** (1 if code == ca.OP_MUL else -1) for key, c in a.items()}
    if code in _POWERS and (power := float(number.max())) > 0:
        return {(j, degree * power): c**power for (j, degree), c in a.items()}
    return {}


def unknown_to_scip(vector: ca.SX, variables: ca.SX) -> str | None:
    """The name of a function that SCIP lacks, and that is applied to a variable."""
    used = operations(ca.Function("scan", [variables], [vector], {"allow_free": True}))
    for code in sorted(set(used) - set(_operations()) - _PLAIN - {ca.OP_PARAMETER}):
        if passes_through(vector, variables, {code}).any():
            return _NAMES[code]
    return None


class ScipTerms:
    """Replays the operations of ``outputs`` on SCIP's variables, and on one scenario's numbers."""

    def __init__(self, outputs: ca.SX, variables: ca.SX, data: ca.SX) -> None:
        function = ca.Function("terms", [column([variables, data])], [outputs])
        self._count, self._steps = outputs.numel(), []
        for k, code in enumerate(heeding(operations(function))):
            number = function.instruction_constant(k) if code == ca.OP_CONST else 0.0
            self._steps.append(
                (code, function.instruction_input(k), function.instruction_output(k), number)
            )

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        known = _operations()
        return self._replay(inputs, lambda code, *operands: known[code](*operands), float)

    def sizes(self, reach: np.ndarray, data: np.ndarray) -> np.ndarray:
        """For each variable, a unit in which SCIP sees each power that matters within its reach."""
        variables = [{(j, 1.0): 1.0} for j in range(len(reach))]
        sizes = np.ones(len(reach))
        with np.errstate(all="ignore"):
            for output in self._replay([*variables, *map(ca.DM, data.T)], _monomials, ca.DM):
                for (j, degree), c in output.items() if isinstance(output, dict) else ():
                    needed = np.ravel(scip.FAINTEST / c) ** (1 / degree)
                    if degree > 1:
                        sizes[j] = needed[needed < reach[j]].max(initial=sizes[j])
        return sizes

    def _replay(self, inputs: Sequence[Any], operate: Callable[..., Any], number: Any) -> list[Any]:
        """``operate`` gets each operation on a variable. The rest is of the type ``number``."""
        work, outputs = dict[int, Any](), [0.0] * self._count
        for code, sources, targets, value in self._steps:
            if code == ca.OP_OUTPUT:
                outputs[targets[1]] = work[sources[0]]
            elif code in _PLAIN:
                work[targets[0]] = inputs[sources[1]] if code == ca.OP_INPUT else number(value)
            elif all(isinstance(work[j], number) for j in sources):
                apply = ca.DM.binary if len(sources) == 2 else ca.DM.unary
                work[targets[0]] = number(apply(code, *(work[j] for j in sources)))
            else:
                work[targets[0]] = operate(code, *(work[j] for j in sources))
        return outputs
