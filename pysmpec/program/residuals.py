"""The residual check: measures a point on the original problem, whatever a solver says of it."""

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, pick
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.factored import is_blank, means_of
from pysmpec.core.risk import is_averse, mixture, quantile
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.stages import with_means_as_data
from pysmpec.program.vector import Vector

_CHUNK = 65536
_AUDITS = WeakKeyDictionary[Program, Tabulator]()  # Many steps check the same program.


class Residuals(NamedTuple):
    objective: float  #: In the Program's units, to be minimised; infinite where undefined.
    residual: float  #: The largest violation, in the user's units.
    relative: float  #: The same in the Program's units, since a row may be tiny throughout.

    def is_feasible(self, tolerance: float) -> bool:
        return bool(max(self.residual, self.relative) <= tolerance and np.isfinite(self.objective))


UNDEFINED = Residuals(np.inf, np.inf, np.inf)


def tabulator(program: Program, outputs: ca.SX, is_often_used: bool = False) -> Tabulator:
    first_stage = pick(program.variables.values, slice(program.first_stage))
    return Tabulator(
        program.per_scenario_symbols, first_stage, program.data, outputs, is_often_used
    )


def with_risk_variables(instance: Instance, point: Point) -> Point:
    """The point of ``Program.with_risk``, with CVaR's threshold and excess at their best."""
    if instance.risk is None or not is_averse(instance.risk):
        return point
    costs = tabulator(instance.program, instance.program.objective)(*point[::-1], instance.data)
    costs = np.nan_to_num(costs[:, 0], posinf=0, neginf=0)
    threshold = quantile(costs, instance.probabilities, instance.risk.alpha)
    excess = np.maximum(costs - threshold, 0)
    return Point(
        np.append(point.first_stage, threshold), np.column_stack([point.per_scenario, excess])
    )


def violations(program: Program) -> tuple[tuple[str, ...], ca.SX, ca.SX]:
    """Each condition's name, and its violation in the user's units and in the Program's."""
    names, absolute, relative, values = _conditions(program)
    return names, *(ca.fmax(each, 0) + _undefined(values) for each in (absolute, relative))


def audit(program: Program) -> ca.SX:
    """A scenario's cost, and its largest violation in both units; infinite if any is undefined."""
    _, absolute, relative, values = _conditions(program)
    undefined = _undefined(ca.sum1(column([0, 1e-20 * values])))  # Huge limits must not overflow.
    largest = [ca.mmax(column([0, each])) + undefined for each in (absolute, relative)]
    return column([program.objective, *largest])


def _conditions(program: Program) -> tuple[tuple[str, ...], ca.SX, ca.SX, ca.SX]:
    """Their names; what must not be positive, in both units; and the values that they hold."""
    first, second, equalities = program.g, program.h, program.equalities
    limits = Vector.joined([program.inequalities, program.bound_rows])
    if program.integers:
        own = program.variables[program.integrality > 0]
        counts, names = own.values * constant(own.units), [f"{n} (integrality)" for n in own.names]
        # In scaled units, a count of 1e12 is whole only to its last digits.
        misses = ca.fabs(counts - ca.floor(counts + 0.5)) - 1e-15 * ca.fabs(counts)
        fractions = Vector(ca.fmax(misses, 0), tuple(names), np.ones(len(own)))
        equalities = Vector.joined([equalities, fractions])
    a, b, plain = first.values, second.values, column([ca.fabs(equalities.values), -limits.values])
    pairs = ca.fabs(ca.fmin(a * constant(first.units), b * constant(second.units)))
    return (
        (*first.names, *equalities.names, *limits.names),
        column([pairs, plain * constant(np.r_[equalities.units, limits.units])]),
        column([ca.fabs(ca.fmin(a, b)), plain]),
        column([ca.fabs(a) + b, equalities.values, limits.values]),  # CasADi may cancel a + b.
    )


def _undefined(values: ca.SX) -> ca.SX:
    """Infinite where a value is not finite, and else zero. A minimum alone would drop a NaN."""
    return ca.if_else(ca.fabs(values) < np.inf, 0, np.inf) if values.numel() else values


def largest(values: np.ndarray) -> float:
    """The largest value, where NaN counts as infinite."""
    top = float(values.max(initial=0))
    return np.inf if np.isnan(top) else top


def with_holds(
    residuals: Residuals, program: Program, held: np.ndarray, probabilities: np.ndarray
) -> Residuals:
    """The residuals with the held constraints' violations, given their rows in each scenario."""
    residual, relative = (
        max(-each.margin(table, probabilities) for each in program.holds)
        for table in (held * program.held.units, held)
    )
    return residuals._replace(
        residual=max(residuals.residual, residual), relative=max(residuals.relative, relative)
    )


class ResidualCheck:
    def __init__(self, program: Program) -> None:
        self._program, self._means = program, None
        if program.early:
            self._program, averaged = with_means_as_data(program)
            self._means = tabulator(program, averaged)
        if program not in _AUDITS:
            _AUDITS[program] = tabulator(self._program, audit(self._program))
        self._audit = _AUDITS[program]

    def table(self, instance: Instance, point: Point, threads: int = 1) -> np.ndarray:
        """The columns of ``audit``, with a row for each scenario."""
        if self._is_unanswered(point):
            return np.tile([np.nan, np.inf, np.inf], (len(instance.data), 1))
        data = self._data(instance, point)
        return self._audit(point.per_scenario, point.first_stage, data, threads=threads)

    def measure(self, instance: Instance, point: Point) -> Residuals:
        costs, residuals, relatives = self.table(instance, point).T
        objective = mixture(instance.risk, costs, instance.probabilities)
        objective = objective if np.isfinite(objective) else np.inf
        found = Residuals(objective, largest(residuals), largest(relatives))
        if not self._program.holds:
            return found
        return with_holds(found, self._program, self.held(instance, point), instance.probabilities)

    def held(self, instance: Instance, point: Point) -> np.ndarray:
        """The held rows, with a row for each scenario."""
        return self._held(point.per_scenario, point.first_stage, self._data(instance, point))

    @cached_property
    def _held(self) -> Tabulator:
        return tabulator(self._program, self._program.held.values)

    def holds(self, instance: Instance, point: Point, tolerance: float) -> bool:
        """Whether no condition is known to be violated. One that is undefined may yet hold."""
        gaps = self.table(instance, point)[:, 1:]
        return not ((gaps > tolerance) & (gaps < np.inf)).any()

    def worst(
        self,
        instance: Instance,
        point: Point,
        relative: bool = False,
        table: np.ndarray | None = None,
    ) -> tuple[str | None, int, float]:
        """The most violated condition, the scenario in which it is, and the violation."""
        table = self.table(instance, point) if table is None else table
        scenario = int(np.argmax(table[:, 1 + relative]))  # Or the first NaN.
        names, each = self._each(relative)
        if not names:
            return None, scenario, 0.0
        here = slice(scenario, scenario + 1)
        (row,) = each(
            point.per_scenario[here], point.first_stage, self._data(instance, point)[here]
        )
        return names[np.argmax(row)], scenario, largest(row)

    def failure_probabilities(
        self, instance: Instance, point: Point, tolerance: float
    ) -> dict[str, float]:
        """For each condition that is ever violated, the probability that it is."""
        if self._is_unanswered(point):
            return {}
        names, each = self._each()
        total, data = np.zeros(len(names)), self._data(instance, point)
        for begin in range(0, len(instance), _CHUNK):
            part = slice(begin, begin + _CHUNK)
            holds = each(point.per_scenario[part], point.first_stage, data[part]) <= tolerance
            total += instance.probabilities[part] @ ~holds
        return {name: float(p) for name, p in zip(names, total, strict=True) if p}

    def _data(self, instance: Instance, point: Point) -> np.ndarray:
        """With the means, where the followers have a first stage."""
        if self._means is None:
            return instance.data
        table = self._means(point.per_scenario, point.first_stage, instance.data)
        return np.c_[
            instance.data, np.tile(means_of(table, instance.probabilities), (len(table), 1))
        ]

    def _is_unanswered(self, point: Point) -> bool:
        """As after an early stop, when a large model must not take seconds more to check."""
        return self._program.per_scenario > 0 and is_blank(point.per_scenario)

    def _each(self, relative: bool = False) -> tuple[tuple[str, ...], Tabulator]:
        names, *both = violations(self._program)
        return names, tabulator(self._program, both[relative])
