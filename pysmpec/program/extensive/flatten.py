"""Writes an Instance out as one Program with no scenarios: its extensive form."""

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, pick
from pysmpec.core import memory
from pysmpec.core.clock import check_grace
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

#: Measured, for the expression graphs of the derivatives and Ipopt's factorisation together.
_BYTES_PER_OPERATION = 1500


def flatten(instance: Instance) -> tuple[Program, ca.SX]:
    """The variables are the first-stage ones, and then those of each scenario in turn.

    With it come the terms of its objective, one for each scenario.
    """
    program, count = instance.program.with_risk(instance.risk), len(instance)
    if count == 1 and not program.data.numel() and not (instance.has_recourse or program.holds):
        return program, column([program.objective])
    first_stage = pick(program.variables.values, slice(program.first_stage))
    inputs = [first_stage, program.per_scenario_symbols, program.data]
    whole = ca.Function("whole", inputs, [program.objective, program.rows.values])
    memory.require(
        count * (whole.n_instructions() + 10 * program.per_scenario) * _BYTES_PER_OPERATION,
        f"The extensive form, with {instance.size:,} variables for {count:,} scenarios,",
        'Use engine="implicit", which works through the scenarios, or use fewer of them.',
    )
    per_scenario = ca.SX.sym("y", program.per_scenario, count)
    arguments = [first_stage, per_scenario, ca.DM(instance.data.T)]

    def across(values: ca.SX) -> ca.SX:
        """A column for each scenario."""
        check_grace()
        return ca.SX(ca.Function("one", inputs, [values]).map(count)(*arguments))

    def copies(vector: Vector, varies: np.ndarray) -> Vector:
        each = vector[varies]
        copied = Vector(
            column([ca.vec(across(each.values))]), each.names * count, np.tile(each.units, count)
        )
        return Vector.joined([vector[~varies], copied])

    def tiled(values: np.ndarray, varies: np.ndarray) -> np.ndarray:
        return np.concatenate([values[~varies], np.tile(values[varies], count)])

    is_per_scenario = np.arange(len(program.variables)) >= program.first_stage
    varying = program.varies(program.inequalities)
    inequalities, penalised = (
        copies(program.inequalities, varying),
        tiled(program.penalised, varying),
    )
    if program.holds:  # They are all means by now.
        rows = program.held[[each.rows[0] for each in program.holds]]
        means = column([across(rows.values) @ constant(instance.probabilities)])
        inequalities = Vector.joined([inequalities, Vector(means, rows.names, rows.units)])
        penalised = np.pad(penalised, (0, len(rows)))
    if instance.has_recourse:
        rows = copies(program.h, np.ones(len(program.h), dtype=bool))
        inequalities = Vector.joined([inequalities, rows])
        penalised = np.concatenate([penalised, np.ones(len(rows), dtype=bool)])
        total = column([ca.sum2(across(program.h.values))])
        first, second = program.g, Vector(total, program.h.names, program.h.units)
    else:
        either = program.varies(program.g) | program.varies(program.h)
        first, second = copies(program.g, either), copies(program.h, either)
    costs = column([across(program.objective)]) * constant(instance.probabilities)
    flat = Program(
        variables=copies(program.variables, is_per_scenario),
        first_stage=program.first_stage,
        lower=tiled(program.lower, is_per_scenario),
        upper=tiled(program.upper, is_per_scenario),
        start=tiled(program.start, is_per_scenario),
        data=column([]),
        objective=ca.sum1(costs),
        objective_unit=program.objective_unit,
        equalities=copies(program.equalities, program.varies(program.equalities)),
        inequalities=inequalities,
        penalised=penalised,
        g=first,
        h=second,
        hinges=column([]),
    )
    return flat, costs
