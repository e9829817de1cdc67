"""Chooses new units where a solution shows that the first ones were far off."""

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import Evaluator, constant, pick
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.scaling import FAR, NEARBY, in_units_near
from pysmpec.program.residuals import tabulator

_SMALL, _ZERO = 0.1, 1e-6
_FAINT = 1e-2  # An objective whose terms are smaller than this is lost to the tolerances.


def refitted(plain: Instance, instance: Instance, point: Point) -> Instance | None:
    """The instance in new units, if a point of ``instance`` shows that the old were far off."""
    program, few = instance.program, slice(None, None, max(len(instance) // 64, 1))
    old = program.variables.units
    per_scenario = point.per_scenario[few]
    sizes = np.concatenate([abs(point.first_stage), abs(per_scenario).mean(axis=0)])
    start = np.concatenate([point.first_stage, per_scenario.mean(axis=0)]) * old
    too_small = sizes > FAR
    too_large = (old > FAR) & (sizes < _SMALL / FAR)

    def resized(which: np.ndarray) -> np.ndarray:
        return np.where(which, np.maximum(sizes * old, np.minimum(old, 1)), old)

    if not too_small.any() and _is_faint(instance, point, few):
        sizes[program.first_stage :] = abs(np.asarray(point.per_scenario)).max(axis=0)
        units = resized(sizes < _SMALL)
        share = instance.probabilities @ _terms(
            instance, point, (units / old)[: program.first_stage]
        )
        unit = float(share) * program.objective_unit / plain.program.objective_unit
        return in_units_near(plain, start, units, unit or None)
    if too_small.any() or too_large[: program.first_stage].any() or _is_flat(instance, point, few):
        return in_units_near(plain, start, resized(too_small | too_large), None)
    return None


def _is_flat(instance: Instance, point: Point, few: slice) -> bool:
    """Whether the objective has slopes near the point, and all are tiny in its present unit."""
    program, symbols = instance.program, instance.program.variables.values
    slopes = Evaluator([symbols, program.data], ca.gradient(program.objective, symbols))
    random, steepest = np.random.default_rng(0), 0.0
    for per_scenario, data in zip(
        point.per_scenario[few][::16], instance.data[few][::16], strict=True
    ):
        values = np.concatenate([point.first_stage, per_scenario]) + NEARBY * random.random(
            symbols.numel()
        )
        steepest = max(steepest, np.nanmax(abs(slopes(program.inside(values, 0), data)), initial=0))
    return 0 < steepest < NEARBY / FAR


def _is_faint(instance: Instance, point: Point, few: slice) -> bool:
    """Whether the objective's unit came from terms that are all but absent, such as a steep cost
    of a shortfall that is rare. A few scenarios mostly show that it did not."""
    ones, some = np.ones(len(point.first_stage)), Point(point.first_stage, point.per_scenario[few])
    if not len(ones) or not np.median(_terms(instance.subset(few), some, ones)) < _FAINT:
        return False
    return 0 < instance.probabilities @ _terms(instance, point, ones) < _FAINT


def _terms(instance: Instance, point: Point, strides: np.ndarray) -> np.ndarray:
    """What the objective's terms change by in each scenario, a little off the point, as the
    first-stage variables move by ``strides`` and the per-scenario ones by their own size."""
    program = instance.program
    symbols, per_scenario = program.variables.values, program.per_scenario_symbols
    moved = np.r_[point.first_stage + _SMALL * strides, program.start[program.first_stage :]]
    slopes = ca.fabs(ca.densify(ca.gradient(program.objective, symbols)))
    sizes = ca.fabs(per_scenario) * (ca.fabs(per_scenario) > _ZERO)
    own = ca.dot(pick(slopes, slice(program.first_stage, None)), sizes)
    terms = ca.dot(pick(slopes, slice(program.first_stage)), constant(strides))
    terms += (
        ca.substitute(own, per_scenario, (1 + _SMALL) * per_scenario) if program.per_scenario else 0
    )
    first_stage = program.inside(moved, 0)[: program.first_stage]
    return tabulator(program, terms)(point.per_scenario, first_stage, instance.data)[:, 0]
