"""Takes variables whose bounds meet out of an Instance, with all that this settles."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysmpec.backends.algebra import (
    Evaluator,
    column,
    constant,
    depends,
    derivative,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

_ZERO = 1e-9


class Fixed(NamedTuple):
    instance: Instance
    values: np.ndarray  #: Of the original's first-stage variables; NaN for those that are left.

    def forth(self, point: Point) -> Point:
        lower, upper = (
            end[: self.instance.program.first_stage] for end in self.instance.program.box
        )
        return Point(
            np.clip(point.first_stage[np.isnan(self.values)], lower, upper), point.per_scenario
        )

    def back(self, first_stage: np.ndarray) -> np.ndarray:
        values = self.values.copy()
        values[np.isnan(values)] = first_stage
        return values


def within_box(instance: Instance, lower: np.ndarray, upper: np.ndarray) -> Fixed | None:
    """The instance with these bounds on its first-stage variables. None if plainly infeasible."""
    program, values = instance.program, np.full(len(lower), np.nan)
    while True:
        lower, upper = _tightened(program, lower, upper)
        if (lower > upper + _ZERO).any():
            return None
        program = replace(
            program,
            lower=np.r_[np.minimum(lower, upper), program.lower[len(lower) :]],
            upper=np.r_[upper, program.upper[len(lower) :]],
        )
        meets = upper - lower <= 1e-13
        if not meets.any():
            return Fixed(replace(instance, program=program), values)
        values[np.flatnonzero(np.isnan(values))[meets]] = upper[meets]
        fixed = pick(program.variables.values, np.flatnonzero(meets))
        kept = np.flatnonzero(~np.pad(meets, (0, program.per_scenario)))
        program = program.substituted(fixed, constant(upper[meets]))
        left = _without_constants(program.reordered(kept, int((~meets).sum())))
        if left is None:
            return None
        program, lower, upper = left, lower[~meets], upper[~meets]


def _tightened(
    program: Program, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with those that linear rows in one first-stage variable set."""
    lower, upper, x = lower.copy(), upper.copy(), program.variables[: program.first_stage].values
    equalities, limits = (r[~program.varies(r)] for r in (program.equalities, program.inequalities))
    rows = column([limits.values, equalities.values, -equalities.values])
    slopes = derivative(rows, x)
    at, by = pattern(slopes)
    offsets, rates = np.split(Evaluator([x], column([rows, nonzeros(slopes)]))(0.0), [rows.numel()])
    is_bound = (np.bincount(at, minlength=1)[at] == 1) & ~depends(nonzeros(slopes), x)
    for bounds, tighter, is_own in ((lower, np.fmax, rates > 0), (upper, np.fmin, rates < 0)):
        own = is_bound & is_own
        tighter.at(bounds, by[own], -offsets[at[own]] / rates[own] + 0.0)
    return lower, upper


def _without_constants(program: Program) -> Program | None:
    """Drop the rows that hold nothing any more. A pair with a constant side becomes a row."""
    inputs = column([program.variables.values, program.data])

    def constants(rows: Vector) -> np.ndarray:
        return np.where(depends(rows.values, inputs), np.nan, Evaluator([inputs], rows.values)(0.0))

    equalities, limits = [program.equalities], [program.inequalities]
    if not program.hinges.numel():
        first, second = constants(program.g), constants(program.h)
        stays = np.isnan(first) & np.isnan(second)
        for side, other in ((program.g, second), (program.h, first)):
            equalities.append(side[other > _ZERO])
            limits.append(side[~stays & ~(other > _ZERO)])
        tops = np.flatnonzero(np.isin(np.flatnonzero(stays), program.box_tops)).tolist()
        # A pair's origin describes its second side, and in these only the first is left.
        names = program.g[np.isnan(first) & ~stays].names
        kept = {name: program.origins[name] for name in names if name in program.origins}
        turned = {name: each._replace(is_primal=not each.is_primal) for name, each in kept.items()}
        program = replace(
            program,
            g=program.g[stays],
            h=program.h[stays],
            box_tops=tuple(tops),
            origins={**program.origins, **turned} if turned else program.origins,
        )
    equal, least = Vector.joined(equalities), Vector.joined(limits)
    misses, slacks = constants(equal), constants(least)
    if (abs(misses) > _ZERO).any() or (slacks < -_ZERO).any():
        return None
    return replace(
        program,
        equalities=equal[np.isnan(misses)],
        inequalities=least[np.isnan(slacks)],
        penalised=np.pad(program.penalised, (0, len(least) - len(program.penalised)))[
            np.isnan(slacks)
        ],
    )
