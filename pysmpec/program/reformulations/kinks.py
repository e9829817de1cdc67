"""Replaces abs, min and max by a variable ``t = max(a, b)``.

Where the leader can only lose by a larger ``t``, the rows ``t >= a`` and ``t >= b`` suffice (the
epigraph). Otherwise it takes the pair ``0 <= t - a ⊥ t - b >= 0``.
"""

from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import (
    JUMPS,
    Swap,
    column,
    depends,
    derivative,
    incidence,
    nonzeros,
    operations,
    passes_through,
    pattern,
    pick,
    replayed,
)
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.factored import columns_of, widened
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.reformulations.rewrite import Rewritten
from pysmpec.program.residuals import tabulator
from pysmpec.program.vector import Vector

_MAXIMA = {ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX}
_PARTS = ("equalities", "inequalities", "g", "h")


class _Kinks(NamedTuple):
    program: Program  #: With ``t`` in place of each kink, but not yet among its variables.
    t: ca.SX
    a: ca.SX  #: May hold earlier entries of ``t``.
    b: ca.SX


def has_kinks(program: Program) -> bool:
    """Whether any expression has a kink or a jump in the variables."""
    values = column([program.objective, program.hinges, program.rows.values])
    return bool(passes_through(values, program.variables.values, _MAXIMA | JUMPS).any())


def without_kinks(instance: Instance) -> Rewritten | None:
    old = instance.program
    if not _MAXIMA.intersection(operations(_function(old))):
        return None
    kinks = _lifted(old, None)
    if instance.has_recourse:  # Only its recourse may vary by scenario, and no pair goes without.
        varies = depends(kinks.a - kinks.b, column([old.per_scenario_symbols, old.data, kinks.t]))
        kinks = _lifted(old, _is_epigraph(kinks, instance.data) & ~varies)
    count = kinks.t.numel()
    if not count:
        return None
    program, names = kinks.program, tuple(f"(abs, min or max {k + 1})" for k in range(count))
    above_a, above_b = (Vector(kinks.t - each, names, np.ones(count)) for each in kinks[2:])
    is_epigraph, exact = _is_epigraph(kinks, instance.data), ca.fmax(kinks.a, kinks.b)
    while ca.depends_on(exact, kinks.t):
        exact = ca.substitute(exact, kinks.t, exact)
    # The leader's own constraints stay its own, so that every move keeps them.
    is_first_stage = is_epigraph & ~depends(exact, column([old.per_scenario_symbols, old.data]))
    is_own = depends(program.inequalities.values, kinks.t) & ~old.varies(old.inequalities)
    is_first_stage &= bool(is_own.any())
    is_first_stage |= instance.has_recourse or not instance.has_roles
    rows = Vector.joined([above_a[is_epigraph], above_b[is_epigraph]])
    program = replace(
        program.with_per_scenario(Vector(kinks.t, names, np.ones(count))).with_inequalities(rows),
        g=Vector.joined([program.g, above_a[~is_epigraph]]),
        h=Vector.joined([program.h, above_b[~is_epigraph]]),
        second_stage=program.second_stage | set(rows.names),
    )
    early, late = (tabulator(old, pick(exact, each)) for each in (is_first_stage, ~is_first_stage))
    added = len(old.variables) + np.arange(count)
    order = np.r_[
        : old.first_stage,
        added[is_first_stage],
        old.first_stage : len(old.variables),
        added[~is_first_stage],
    ]
    program = program.reordered(order, old.first_stage + int(is_first_stage.sum()))

    def forth(point: Point) -> Point:
        first_stage, per_scenario, data = *point, instance.data
        first = np.nan_to_num(early(per_scenario[:1], first_stage, data[:1])[0])
        later = widened(
            per_scenario,
            lambda: np.nan_to_num(late(per_scenario, first_stage, data)),
            int(sum(~is_first_stage)),
        )
        return Point(np.r_[first_stage, first], later)

    def back(point: Point) -> Point:
        return Point(
            point.first_stage[: old.first_stage],
            columns_of(point.per_scenario, np.arange(old.per_scenario)),
        )

    return Rewritten(replace(instance, program=program), forth, back)


def _function(program: Program) -> ca.Function:
    outputs = [program.objective, program.hinges, *(getattr(program, p).values for p in _PARTS)]
    return ca.Function("all", [column([program.variables.values, program.data])], outputs)


def rebuilt(program: Program, codes: set[int], swap: Swap) -> Program:
    objective, hinges, *values = replayed(_function(program), len(program.variables), codes, swap)
    parts = {p: replace(getattr(program, p), values=v) for p, v in zip(_PARTS, values, strict=True)}
    return replace(program, objective=objective, hinges=hinges, **parts)


def _lifted(program: Program, wanted: np.ndarray | None) -> _Kinks:
    """With a symbol for each ``wanted`` kink."""
    found, is_wanted = [], repeat(True) if wanted is None else iter(wanted)

    def swap(op: int, a: ca.SX, b: ca.SX) -> ca.SX | None:
        if not next(is_wanted):
            return None
        t, sign = ca.SX.sym("t"), -1 if op == ca.OP_FMIN else 1
        found.append((t, sign * a, -a if op == ca.OP_FABS else sign * b))
        return sign * t

    lifted = rebuilt(program, _MAXIMA, swap)
    return _Kinks(lifted, *(column(each[j] for each in found) for j in range(3)))


def _is_epigraph(kinks: _Kinks, data: np.ndarray) -> np.ndarray:
    """Which ``t`` can only raise the cost, tighten a row, or raise another such ``t``."""
    program, count = kinks.program, kinks.t.numel()
    rising = column([program.objective, -program.inequalities.values, kinks.a, kinks.b])
    slopes = derivative(rising, kinks.t)
    entries, symbols = nonzeros(slopes), column([program.variables.values, kinks.t])
    is_fixed = ~depends(entries, symbols)
    table = Tabulator(column([]), column([]), program.data, pick(entries, is_fixed))
    is_rising = is_fixed.copy()
    is_rising[is_fixed] = table(np.zeros((len(data), 0)), np.zeros(0), data).min(axis=0) >= 0
    conditions = [program.equalities.values, program.g.values, program.h.values]
    is_epigraph = incidence(column(conditions), kinks.t).sum(axis=0) == 0
    is_epigraph[pattern(slopes)[1][~is_rising]] = False
    inner = incidence(kinks.a + kinks.b * 2, kinks.t).tocsr()
    for k in reversed(range(count)):
        if not is_epigraph[k]:
            is_epigraph[inner[[k]].indices] = False
    return is_epigraph
