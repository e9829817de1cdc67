"""Splits a problem at the moment when the scenario becomes known.

A Program keeps the followers' *early* variables among each scenario's own, as the scenario form of
a stochastic program does. They must be the same in all, and their partners hold in expectation.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, depends, incidence, is_affine, pick
from pysmpec.core.factored import PerScenario, columns_of, is_blank
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector


class Stages:
    """``later`` is the ordinary problem in which the early variables are given, after the leader's.

    The early *conditions* are the pairs and the equalities that it leaves out.
    """

    def __init__(self, instance: Instance) -> None:
        program, count = instance.program, instance.program.first_stage
        is_early = among(program.variables.names[count:], program.early)
        self.instance = instance
        #: Their places among the per-scenario variables.
        self.early, self.late = np.flatnonzero(is_early), np.flatnonzero(~is_early)
        order = np.r_[:count, count + self.early, count + self.late]
        whole = program.reordered(order, count + len(self.early))
        self.symbols = pick(program.per_scenario_symbols, self.early)
        equalities = whole.equalities
        self.is_early_pair = ~(whole.varies(whole.g) | whole.varies(whole.h))
        self.is_early_pair |= among(whole.g.names, program.averaged)
        self.is_early_equality = ~whole.varies(equalities) & self.holds_early(equalities)
        self.is_early_equality |= among(equalities.names, program.averaged)
        self.g, self.h = whole.g[self.is_early_pair], whole.h[self.is_early_pair]
        self.equalities = equalities[self.is_early_equality]
        later = _with_conditions(whole, ~self.is_early_pair, ~self.is_early_equality)
        self.later = replace(instance, program=later)

    @cached_property
    def conditions(self) -> Vector:
        return Vector.joined([self.g, self.h, self.equalities])

    @cached_property
    def is_closed(self) -> bool:
        """Whether the early conditions hold nothing that differs by scenario."""
        later, early = self.later.program, self.instance.program.early
        costs = later.follower_costs[among(later.follower_costs.names, early)]
        return not later.varies(Vector.joined([self.conditions, costs])).any()

    @cached_property
    def is_affine(self) -> bool:
        program = self.instance.program
        return is_affine(program.rows.values, program.per_scenario_symbols)

    @cached_property
    def is_seen_later(self) -> bool:
        """Whether the leader may like different early answers in different scenarios."""
        later = self.later.program
        slopes = column([ca.gradient(later.objective, self.symbols)])
        limits = later.inequalities[later.varies(later.inequalities)]
        rows = Vector.joined([later.g, later.h, later.equalities, limits, later.held])
        return bool(later.varies(Vector.numbered(slopes, "")).any() or self.holds_early(rows).any())

    @cached_property
    def seen(self) -> np.ndarray:
        """The early variables that the leader's cost or any scenario holds."""
        later = self.later.program
        rows = column(
            [later.objective, later.held.values, later.rows[later.varies(later.rows)].values]
        )
        return np.flatnonzero(incidence(rows, self.symbols).sum(axis=0))

    @cached_property
    def first(self) -> Instance:
        """A closed first stage alone. Its data are a linear cost of the variables that are seen."""
        program, later = self.instance.program, self.later.program
        first = _with_conditions(program, self.is_early_pair, self.is_early_equality)
        kept = np.r_[: program.first_stage, program.first_stage + self.early]
        is_own = ~later.varies(later.inequalities) & self.holds_early(later.inequalities)
        costs = ca.SX.sym("cost", len(self.seen))
        first = replace(
            first.reordered(kept, program.first_stage),
            data=column([costs]),
            objective=ca.sum1(column([0, costs * pick(self.symbols, self.seen)])),
            inequalities=later.inequalities[is_own],
            penalised=later.penalised[is_own],
            held=program.held[:0],
            holds=(),
        )
        generic = np.random.default_rng(0).uniform(0.5, 1, len(self.seen))
        return Instance(first, np.array([generic, -generic]), np.full(2, 0.5))

    def kept(self, values: np.ndarray) -> Program:
        """An ordinary program, in which the early variables have these values."""
        program = self.instance.program
        given = _with_conditions(program, ~self.is_early_pair, ~self.is_early_equality)
        given = given.substituted(self.symbols, constant(values))
        own = program.variables[program.first_stage + self.early]
        fixed = replace(own, values=own.values - constant(values))
        return replace(
            given,
            equalities=Vector.joined([given.equalities, fixed]),
            integers=program.integers - program.early,
            follower_costs=given.follower_costs[~among(given.follower_costs.names, program.early)],
            variable_origins={
                k: v for k, v in program.variable_origins.items() if k not in program.early
            },
        )

    def split(self, point: Point) -> Point:
        """As a point of ``later``."""
        early = point.per_scenario[:1][0, self.early]
        return Point(np.r_[point.first_stage, early], columns_of(point.per_scenario, self.late))

    def joined(self, first_stage: np.ndarray, late: PerScenario) -> Point:
        """The point that one of ``later`` stands for."""
        count = self.instance.program.first_stage
        table = np.full((len(late), len(self.early) + len(self.late)), np.nan)
        table[:, self.early] = first_stage[count : count + len(self.early)]
        if not is_blank(late):
            table[:, self.late] = np.asarray(late)[:, : len(self.late)]
        return Point(first_stage[:count], table)

    def holds_early(self, rows: Vector) -> np.ndarray:
        return depends(rows.values, self.symbols)


def among(names: tuple[str, ...], chosen: frozenset[str]) -> np.ndarray:
    return np.array([name in chosen for name in names], dtype=bool)


def with_means_as_data(program: Program) -> tuple[Program, ca.SX]:
    """An ordinary program that has the same conditions in each scenario, once the means of these
    expressions are added to its data."""
    early = program.variables[among(program.variables.names, program.early)]
    expressions, symbols, changes = [early.values], [ca.SX.sym("mean", len(early))], {}
    for name in ("g", "h", "equalities"):
        rows = getattr(program, name)
        places, values = np.flatnonzero(among(rows.names, program.averaged)), ca.SX(rows.values)
        expressions.append(pick(values, places))
        symbols.append(ca.SX.sym("mean", len(places)))
        if len(places):
            values[places.tolist()] = symbols[-1]
        changes[name] = replace(rows, values=values)
    names = tuple(f"{name} (the same in every scenario)" for name in early.names)
    same = Vector(early.values - symbols[0], names, early.units)
    changes["equalities"] = Vector.joined([changes["equalities"], same])
    plain = replace(without_stages(program), data=column([program.data, *symbols]), **changes)  # type: ignore[arg-type]
    return plain, column(expressions)


def without_stages(program: Program) -> Program:
    return replace(program, early=frozenset(), averaged=frozenset())


def _with_conditions(program: Program, pairs: np.ndarray, equalities: np.ndarray) -> Program:
    return replace(
        without_stages(program),
        g=program.g[pairs],
        h=program.h[pairs],
        equalities=program.equalities[equalities],
        box_tops=tuple(np.flatnonzero(np.isin(np.flatnonzero(pairs), program.box_tops)).tolist()),
    )
