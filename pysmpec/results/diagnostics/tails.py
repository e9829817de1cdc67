"""Notices an answer that rests on the most extreme draw of an unbounded distribution."""

import numpy as np

from pysmpec.backends.algebra import column, depends, pick
from pysmpec.modelling.stochastic import StochasticModel
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import tabulator
from pysmpec.program.vector import Vector

_BINDS = 1e-6


def tail_warning(model: StochasticModel, instance: Instance, point: Point) -> str | None:
    program = instance.program
    if not model.unbounded.any():
        return None
    unbounded = pick(program.data, model.unbounded)
    rows = program.inequalities
    if instance.has_recourse:
        # Where y is positive, F must not be, however unlikely the scenario.
        first = tabulator(program, program.g.values)(
            point.per_scenario[:1], point.first_stage, instance.data[:1]
        )
        pairs = Vector(program.hinges, program.g.names, program.g.units)
        rows = Vector.joined([rows, pairs[first[0] > _BINDS]])
    else:
        unbounded = column([unbounded, program.per_scenario_symbols])
    rows = rows[depends(rows.values, unbounded)]
    binds = (
        tabulator(program, rows.values)(point.per_scenario, point.first_stage, instance.data)
        <= _BINDS
    )
    for row in np.flatnonzero(binds.any(axis=0) & (instance.probabilities @ binds < 0.5)):
        scenario = model.name_of(int(binds[:, row].argmax()))
        return (
            f"This answer is set by the tail of an unbounded distribution: {rows.names[row]!r} "
            f"binds in the extreme scenario {scenario!r}, so the answer will drift as scenarios "
            "are added. Truncate the distribution to the range that you mean to cover."
        )
    return None
