"""Holds each comparison, as in ``Expr_if``, on one side. That leaves a problem with no jumps."""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, jacobian, passes_through, pick
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.reformulations.kinks import rebuilt
from pysmpec.program.residuals import tabulator
from pysmpec.program.vector import Vector

_COMPARISONS = {ca.OP_LT, ca.OP_LE}
_CLEARANCE = 2e-8  # In scaled units, so that a solver's tolerance does not cross the jump.


def has_jumps(program: Program) -> bool:
    values = column([program.objective, program.rows.values])
    return bool(passes_through(values, program.variables.values, _COMPARISONS).any())


class Jumps:
    """A comparison's *margin* is positive where it is true."""

    def __init__(self, instance: Instance) -> None:
        program, found = instance.program, list[tuple[ca.SX, ...]]()

        def swap(op: int, a: ca.SX, b: ca.SX) -> ca.SX:
            found.append((ca.SX.sym("is_true"), b - a, ca.SX.binary(op, a, b)))
            return found[-1][0]

        lifted = rebuilt(program, _COMPARISONS, swap)
        self._flags, margins, truths = (column(each) for each in zip(*found, strict=True))
        exact = column([margins, truths])
        while ca.depends_on(exact, self._flags):
            exact = ca.substitute(exact, self._flags, truths)
        self._table, own = tabulator(program, exact), pick(exact, slice(len(found)))
        slopes = jacobian(own, program.variables.values, program.data)
        sizes = abs(slopes(program.inside(program.start, 0.1), instance.data[0])).sum(axis=1)
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1)
        rows = (2 * self._flags - 1) * margins / constant(sizes) - _CLEARANCE
        names = tuple(f"(side of Expr_if {k + 1})" for k in range(len(found)))
        self._program = lifted.with_inequalities(Vector(rows, names, sizes))

    def at(self, instance: Instance, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The margins and the sides, with a row for each scenario."""
        table = self._table(point.per_scenario, point.first_stage, instance.data)
        margins, truths = np.split(table, 2, axis=1)
        return margins, truths > 0

    def held(self, instance: Instance, sides: np.ndarray) -> Instance:
        """A side that differs by scenario becomes data."""
        varies = (sides != sides[0]).any(axis=0)
        program = self._program.substituted(pick(self._flags, ~varies), constant(sides[0, ~varies]))
        program = replace(program, data=column([program.data, pick(self._flags, varies)]))
        return replace(instance, program=program, data=np.c_[instance.data, sides[:, varies]])
