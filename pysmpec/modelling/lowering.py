"""Turns a declared Pyomo model into a Program."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, minus, pick, plus, times
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.clock import heeding
from pysmpec.core.factored import PerScenario, widened
from pysmpec.core.holds import Chance, Hold
from pysmpec.core.threads import UNCOLLECTED
from pysmpec.modelling.expressions import Scan
from pysmpec.modelling.followers import Statement
from pysmpec.modelling.origins import traced
from pysmpec.modelling.pairs import Box, Row
from pysmpec.modelling.stochastic import StochasticModel
from pysmpec.modelling.translate import Translator
from pysmpec.modelling.unused import unused_values
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector


class Lowering:
    """Holds the Instance, in the user's units, and the translator whose symbols it uses.

    The Program's variables are the user's free ``variables`` in this order, then one for each box
    or for each pair's recourse.
    """

    def __init__(self, model: StochasticModel) -> None:
        self.model = model
        structure = self._structure = model.structure
        template = self._template = structure.template
        used = {id(v) for v in template.variables}
        leader = [v for v in structure.leader if id(v) in used]
        later = [v for v in structure.second_stage if id(v) in used]
        self.variables = [*leader, *structure.followers, *later]
        #: The values of the leader's other variables, by name. A given decision replaces them.
        self.unused = unused_values(structure)
        self._leading = {id(v) for v in (*leader, *later)}
        self._first_stage = len(leader if structure.form == "wait_and_see" else self.variables)

        self._symbols = ca.SX.sym("v", len(self.variables))
        self._data = ca.SX.sym("p", len(template.uncertain))
        self.translate = Translator(
            [*self.variables, *template.uncertain], column([self._symbols, self._data])
        )
        self._added: list[tuple[str, ca.SX]] = []
        self._equalities: list[tuple[str, ca.SX]] = []
        self._inequalities: list[tuple[str, ca.SX]] = []
        self._penalised: list[bool] = []
        self._box_tops: list[int] = []
        self._needs: list[ca.SX] = []  # Each added variable is best at the positive part of this.
        with UNCOLLECTED:
            self.program = self._program()
        self.instance = Instance(
            self.program,
            model.data[model.support],
            model.probabilities[model.support],
            model.risk,
            structure.has_roles,
            model.ties == "worst",
        )

    def point(self, first_stage: np.ndarray, per_scenario: PerScenario) -> Point:
        """The point with these values of the user's variables, and the best of the added ones."""
        if not self._added:
            return Point(first_stage, per_scenario)
        needs = column(self._needs)
        later, first = (
            pick(self._symbols, part) for part in np.s_[self._first_stage :, : self._first_stage]
        )
        table, data = Tabulator(later, first, self._data, needs), self.instance.data
        return Point(
            first_stage,
            widened(
                per_scenario,
                lambda: np.maximum(table(per_scenario, first_stage, data), 0),
                len(self._added),
            ),
        )

    def feasible_set(self, follower: Statement) -> tuple[np.ndarray, Vector, np.ndarray]:
        """The places of a follower's variables, the slacks of the constraints and bounds that hold
        those, and which of them are equalities."""
        own = np.array([self._places[id(v)] for v in follower.variables], dtype=int)
        ranges = [(each.name, *each.to_bounded_expression()) for each in follower.constraints]
        ranges += [(v.name, v.lower, v, v.upper) for v in follower.variables]
        slacks, is_equality = [], []
        for name, low, body, high in ranges:
            for sign, end in ((1, low), (-1, high))[: 1 if low is high else 2]:
                if end is not None and not np.isinf(self._template.known(end) or 0):
                    slacks.append((name, self.translate.slack(sign, body, end, follower)))
                    is_equality.append(low is high)
        rows = Vector.of(slacks)
        binds = depends(rows.values, pick(self._symbols, own))
        return own, rows[binds], np.array(is_equality, dtype=bool)[binds]

    @cached_property
    def _places(self) -> dict[int, int]:
        return {id(v): k for k, v in enumerate(self.variables)}

    def _program(self) -> Program:
        template, costs = self._template, self._structure.recourse_cost
        for row in template.rows:
            self._add_row(row)
        bounds = [self._bounds(v) for v in heeding(self.variables)]
        first, second = self._sides()
        objective = template.sense * self.translate(template.goal, template.objective)
        hinges = column([])
        if costs is not None:
            self._added = [(f"recourse of {name}", ca.SX.sym("z")) for name in first.names]
            recourse = column(symbol for _, symbol in self._added)
            hinges, second = (
                -second.values,
                Vector(second.values + recourse, second.names, second.units),
            )
            self._needs = [hinges]
            objective += sum(cost * z for cost, (_, z) in zip(costs, self._added, strict=True))
        bounds += [[-math.inf if costs is None else 0, math.inf]] * len(self._added)
        lower, upper = np.array(bounds, dtype=float).reshape(-1, 2).T
        names = tuple(map(template.name, self.variables))
        own = Vector(self._symbols, names, np.ones(len(names)))
        variable_origins, origins = traced(self.model)
        return Program(
            variables=Vector.joined([own, Vector.of(self._added)]),
            first_stage=self._first_stage,
            lower=lower,
            upper=upper,
            start=np.array([*map(_start, self.variables), *[0.0] * len(self._added)]),
            data=pick(self._data, slice(None)),
            objective=ca.densify(objective),
            objective_unit=template.sense,
            equalities=Vector.of(self._equalities),
            inequalities=Vector.of(self._inequalities),
            penalised=np.array(self._penalised, dtype=bool),
            g=first,
            h=second,
            hinges=hinges,
            **self._held(),
            box_tops=tuple(self._box_tops),
            second_stage=frozenset(v.name for v in self._structure.second_stage),
            integers=frozenset(v.name for v in self.variables if v.is_integer()),
            variable_origins=variable_origins,
            origins=origins,
            early=self._early(),
            averaged=self._structure.first_stage.averaged,
            follower_costs=Vector.of(
                (template.name(variable), self.translate(cost, each))
                for each in self.model.followers
                for variable, cost in zip(each.variables, each.integer_costs, strict=False)
            ),
            given_units={name: unit for name, unit in self._units() if not math.isnan(unit)},
        )

    def _early(self) -> frozenset[str]:
        """With the multiplier of each box whose variable is early."""
        structure, name = self._structure, self._template.name
        early, averaged = structure.first_stage.early, structure.first_stage.averaged
        known = early.union(map(id, structure.leader))
        later = Scan(
            lambda leaf: (
                id(leaf) not in known
                and structure.varies(leaf)
                and not getattr(leaf, "fixed", False)
            )
        )
        boxes = (each for each in structure.pairs if early and isinstance(each, Box))
        own = (b for b in boxes if name(b.source) in averaged or not later.any(b.expressions))
        names = [name(v) for v in structure.followers if id(v) in early]
        return frozenset([*names, *(f"multiplier of {name(box.source)}" for box in own)])

    def _held(self) -> dict[str, Any]:
        entries, holds = list[tuple[str, ca.SX]](), []
        for (name, how, _), rows in self._template.held:
            own = []
            for row in rows:
                for sign, bound in ((1, row.lower), (-1, row.upper)):
                    if bound is not None:
                        offset = self._template.known(bound) or 0.0
                        own.append(Hold(name, how, (len(entries),), sign, offset))
                        slack = self.translate.slack(sign, row.body, bound, row.source)
                        entries.append((row.source.name, slack))
            together = Hold(name, how, tuple(each.rows[0] for each in own))
            holds += [together] if own and isinstance(how, Chance) else own
        return {"held": Vector.of(entries), "holds": tuple(holds)}

    def _units(self) -> Iterator[tuple[str, float]]:
        template = self._template
        if template.objective is not None:
            yield "", template.unit(template.objective)
        for variable in self.variables:
            if not math.isnan(unit := template.unit(variable)):
                yield variable.name, unit
        for source in (each.source for each in (*template.rows, *template.pairs)):
            if not source.is_variable_type() and not math.isnan(unit := template.unit(source)):
                for end in ("", " (lower bound)", " (upper bound)"):
                    yield source.name + end, unit

    def _add_row(self, row: Row) -> None:
        name, slack = self._template.name(row.source), self.translate.slack
        penalised = self._template.is_penalised(row)
        if row.is_equality and not penalised:
            self._equalities.append((name, slack(1, row.body, row.upper, row.source)))
            return
        for sign, bound, end in ((1, row.lower, "lower"), (-1, row.upper, "upper")):
            if bound is not None:
                label = name if row.lower is None or row.upper is None else f"{name} ({end} bound)"
                self._inequalities.append((label, slack(sign, row.body, bound, row.source)))
                self._penalised.append(penalised)

    def _bounds(self, variable: Any) -> list[float]:
        """A variable's numeric bounds. An uncertain bound becomes a row."""
        template, bounds = self._template, [-math.inf, math.inf]
        for limit in template.limits(variable):
            # Smoothing may cross a bound that a pair implies, so such a bound must go.
            if id(variable) not in self._leading and self._structure.is_implied(limit):
                continue
            if (value := template.known(limit.bound)) is not None:
                bounds[limit.is_ceiling] = value
            elif limit.is_ceiling:
                self._add_row(Row(variable, None, variable, limit.bound))
            else:
                self._add_row(Row(variable, limit.bound, variable, None))
        return bounds

    def _sides(self) -> tuple[Vector, Vector]:
        sides, tops, ends = list[tuple[str, Any, Any]](), [], []
        for pair in self._structure.pairs:
            name = self._template.name(pair.source)
            values = [self.translate(each, pair.source) for each in pair.expressions]
            if isinstance(pair, Box):
                # A box is two plain pairs, with a multiplier for its upper bound.
                (lower, level, upper, mapping), multiplier = values, ca.SX.sym("multiplier")
                self._added.append((f"multiplier of {name}", multiplier))
                self._needs.append(times(-1, mapping))
                sides.append((name, minus(level, lower), plus(mapping, multiplier)))
                tops.append(len(sides))
                ends += [lower, upper]
                sides.append((f"{name} (upper bound)", multiplier, minus(upper, level)))
            else:
                sides.append((name, *values))
        is_moving = depends(column(ends), self._symbols).reshape(-1, 2).any(axis=1)
        self._box_tops = np.array(tops, dtype=int)[~is_moving].tolist()
        return Vector.of((n, a) for n, a, _ in sides), Vector.of((n, b) for n, _, b in sides)


def _start(variable: Any) -> float:
    value = variable.value
    return float(value) if value is not None and math.isfinite(value) else 0.0
