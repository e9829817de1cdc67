"""Writes a problem whose followers decide early as one of a single scenario, with no stages.

Each follower then states its deterministic equivalent, so one that is a linear program stays one.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, pick
from pysmpec.core import memory
from pysmpec.core.clock import check_grace
from pysmpec.core.factored import blank, is_blank
from pysmpec.core.risk import is_averse, share
from pysmpec.program.instance import Point
from pysmpec.program.origins import ComponentOrigin
from pysmpec.program.program import Program
from pysmpec.program.residuals import with_risk_variables
from pysmpec.program.stages import Stages, among
from pysmpec.program.vector import Vector

_BYTES_PER_ROW = 20_000
_COPY = re.compile(r" \(scenario #(\d+)\)")


class OneScenario:
    """The variables are the leader's, the early ones, each scenario's in turn, and then CVaR's.

    A Follower's objective is the sum of its scenarios', with weights whose mean is one. Its
    multipliers and its dual rows carry those weights. All held constraints must be means.
    """

    def __init__(self, stages: Stages) -> None:
        source = self._source = stages.instance
        self._stages, self._count, later = stages, len(source), stages.later.program
        memory.require(
            len(source) * len(later.rows) * _BYTES_PER_ROW,
            f"The followers' problem over all {len(source):,} scenarios",
            "Use the default engine and ties, or fewer scenarios.",
        )
        self._weights = source.probabilities * len(source)
        is_dual = ~later.is_primal
        own = is_dual[later.first_stage :]
        #: Each variable here is this many times the source's.
        self._early_factors = np.where(is_dual[: later.first_stage], len(source), 1.0)
        self._late_factors = np.where(own, self._weights[:, None], 1.0)
        self._given = pick(later.variables.values, slice(later.first_stage))
        self._copies = ca.SX.sym("y", later.per_scenario, len(source))
        self.instance = replace(
            source,
            program=self._program(),
            data=np.zeros((1, 0)),
            probabilities=np.ones(1),
            risk=None,
            written_out=len(source),
        )

    def forth(self, point: Point) -> Point:
        if is_blank(point.per_scenario):
            return Point(point.first_stage, blank(1, self.instance.program.per_scenario))
        given, late = self._stages.split(point)
        values = [given * self._early_factors, (np.asarray(late) * self._late_factors).ravel()]
        if is_averse(self._source.risk):
            threshold, excesses = with_risk_variables(self._source, point)
            values += [threshold[-1:], excesses[:, -1]]
        return Point(point.first_stage, np.concatenate(values)[None, len(point.first_stage) :])

    def back(self, point: Point) -> Point:
        if is_blank(point.per_scenario):
            return Point(point.first_stage, blank(self._count, self._source.program.per_scenario))
        values, factors = np.r_[point.first_stage, point.per_scenario[0]], self._late_factors
        given, late, _ = np.split(values, len(self._early_factors) + np.array([0, factors.size]))
        return self._stages.joined(
            given / self._early_factors, late.reshape(factors.shape) / factors
        )

    def _program(self) -> Program:
        stages, source, later = self._stages, self._source, self._stages.later.program
        count, program, marginal = self._count, source.program, later.follower_costs
        is_stated = among(program.rows.names, frozenset(later.origins))
        # A hand-written pair's second side acts as a marginal cost.
        is_second = np.arange(len(program.rows)) // max(len(program.g), 1) == 1
        is_dual_row = np.where(is_stated, ~program.is_primal_row, is_second & bool(len(program.g)))
        ends = np.cumsum([len(program.g), len(program.h), len(program.equalities)])
        limits = ~later.varies(program.inequalities)
        g, h, equalities, inequalities = map(
            self._rows,
            (program.g, program.h, program.equalities, program.inequalities),
            (stages.is_early_pair, stages.is_early_pair, self._is_shared_equality, limits),
            np.split(is_dual_row, ends),
        )
        is_top = np.isin(np.arange(len(program.g)), program.box_tops)
        is_given = np.arange(len(later.variables)) < later.first_stage
        late = later.variables[~is_given]
        copies = Vector(
            column([ca.vec(self._copies)]), self._named(late), np.tile(late.units, count)
        )
        costs = column([self._across(later.objective)])
        means = later.held[[each.rows[0] for each in later.holds]]
        means = replace(
            means, values=column([self._across(means.values) @ constant(source.probabilities)])
        )
        flat = replace(
            later,
            variables=Vector.joined([later.variables[is_given], copies]),
            first_stage=program.first_stage,
            lower=self._tiled(later.lower, is_given),
            upper=self._tiled(later.upper, is_given),
            start=self._tiled(later.start, is_given),
            data=column([]),
            objective=ca.dot(costs, constant(source.probabilities)),
            equalities=equalities,
            inequalities=inequalities,
            penalised=self._tiled(later.penalised, limits),
            g=g,
            h=h,
            held=later.held[:0],
            holds=(),
            given_units={},
            follower_costs=self._rows(
                marginal, among(marginal.names, program.early), np.ones(len(marginal), bool)
            ),
            box_tops=tuple(np.flatnonzero(self._tiled(is_top, stages.is_early_pair)).tolist()),
            second_stage=frozenset(_copied(n, k) for n in later.second_stage for k in range(count)),
            integers=later.integers.union(
                _copied(n, k) for n in later.integers.intersection(late.names) for k in range(count)
            ),
            variable_origins=self._origins(later.variable_origins, late.names),
            origins=self._origins(later.origins, later.rows[later.varies(later.rows)].names),
        ).with_inequalities(means)
        return self._with_risk(flat, costs)

    @property
    def _is_shared_equality(self) -> np.ndarray:
        stages = self._stages
        is_certain = ~stages.later.program.varies(self._source.program.equalities)
        return stages.is_early_equality | is_certain

    def _with_risk(self, flat: Program, costs: ca.SX) -> Program:
        """CVaR's threshold and excesses are a second stage, so that they follow any decision."""
        if (risk := self._source.risk) is None or not is_averse(risk):
            return flat
        threshold = Vector.of([("CVaR threshold", ca.SX.sym("threshold"))])
        excesses = Vector.numbered(ca.SX.sym("excess", self._count), "CVaR excess")
        tails = Vector.numbered(excesses.values - costs + threshold.values, "CVaR tail")
        shares = share(risk, costs, threshold.values, excesses.values)
        return replace(
            flat.with_per_scenario(threshold)
            .with_per_scenario(excesses, 0)
            .with_inequalities(tails),
            objective=ca.dot(shares, constant(self._source.probabilities)),
            second_stage=flat.second_stage.union(threshold.names, excesses.names),
        )

    def _across(self, values: ca.SX) -> ca.SX:
        """A column for each scenario."""
        check_grace()
        later = self._stages.later.program
        one = ca.Function("one", [self._given, later.per_scenario_symbols, later.data], [values])
        given = self._given * constant(1 / self._early_factors)
        late = self._copies * ca.DM(1 / self._late_factors.T)
        return ca.SX(one.map(self._count)(given, late, ca.DM(self._source.data.T)))

    def _rows(self, rows: Vector, is_shared: np.ndarray, is_dual: np.ndarray) -> Vector:
        """The shared ones, each as its mean or its weighted sum; and the copies of the others."""
        later, weights = self._stages.later.program, np.where(is_dual[:, None], self._weights, 1.0)
        totals, varies = np.where(is_dual, self._count, 1.0), later.varies(rows)
        values = ca.substitute(
            rows.values, self._given, self._given * constant(1 / self._early_factors)
        )
        if len(places := np.flatnonzero(is_shared & varies).tolist()):
            values[places] = self._across(pick(rows.values, places)) @ constant(
                self._source.probabilities
            )
        shared = replace(rows, values=values * constant(totals))[is_shared]
        own = rows[~is_shared]
        table = self._across(own.values) * ca.DM(weights[~is_shared]) if len(own) else ca.SX(0, 1)
        copies = Vector(column([ca.vec(table)]), self._named(own), np.tile(own.units, self._count))
        return Vector.joined([shared, copies])

    def _named(self, vector: Vector) -> tuple[str, ...]:
        return tuple(_copied(name, k) for k in range(self._count) for name in vector.names)

    def _tiled(self, values: np.ndarray, is_shared: np.ndarray) -> np.ndarray:
        return np.r_[values[is_shared], np.tile(values[~is_shared], self._count)]

    def _origins(
        self, origins: Mapping[str, ComponentOrigin], names: tuple[str, ...]
    ) -> dict[str, ComponentOrigin]:
        return dict(origins) | {
            _copied(name, k): origins[name]._replace(component=_copied(origins[name].component, k))
            for name in names
            if name in origins
            for k in range(self._count)
        }


def _copied(name: str, scenario: int) -> str:
    return f"{name} (scenario #{scenario})"


def original(text: str) -> tuple[str, int]:
    """Words about copies as words about what they copy, and the first of their scenarios."""
    found = _COPY.search(text)
    return _COPY.sub("", text), int(found[1]) if found else 0
