"""One scenario's problem, in the single form that every engine reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import (
    Evaluator,
    column,
    constant,
    constant_matrix,
    depends,
    derivative,
    incidence,
    independent,
    jacobian,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.core.holds import Hold, Mean
from pysmpec.core.risk import CVaR, is_averse, share
from pysmpec.program.origins import HAND_WRITTEN, LEADER, ComponentOrigin, DecisionStage
from pysmpec.program.separable import SeparableCost
from pysmpec.program.vector import Vector


class Anchors(NamedTuple):
    """The pairs whose first side is a simple bound: zero just where one variable has one value."""

    pairs: np.ndarray
    variables: np.ndarray
    zeros: np.ndarray
    is_floor: np.ndarray


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the mean of ``objective`` over scenarios of ``data``, such that in each::

        lower <= variables <= upper,   equalities == 0,   inequalities >= 0,
        0 <= g ⊥ h >= 0.

    The first ``first_stage`` variables are the same in every scenario, and the rest are its own.
    """

    variables: Vector
    first_stage: int
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    data: ca.SX
    objective: ca.SX
    objective_unit: float  #: Negative where the user maximises.
    equalities: Vector
    inequalities: Vector
    penalised: np.ndarray  #: Which inequalities the stages move into the penalty.
    g: Vector
    h: Vector
    #: At a solution, each of the last variables equals ``max(hinge, 0)``, as recourse does.
    hinges: ca.SX
    #: Rows that need not be positive in every scenario. The ``holds`` say how they must be.
    held: Vector = field(default_factory=lambda: Vector.of([]))
    holds: tuple[Hold, ...] = ()
    #: The tie-break objective, which chooses among a scenario's equilibria. None for the objective.
    tie_break: ca.SX | None = None
    #: The pairs that hold the upper bound of a box, whose first side is its multiplier.
    box_tops: tuple[int, ...] = ()
    #: The per-scenario variables that the leader decides, by name.
    second_stage: frozenset[str] = frozenset()
    integers: frozenset[str] = frozenset()  #: The variables that are whole in the user's units.
    #: For each variable of the followers, by name.
    variable_origins: Mapping[str, ComponentOrigin] = field(default_factory=dict)
    #: For each row and pair of a Follower, by name.
    origins: Mapping[str, ComponentOrigin] = field(default_factory=dict)
    #: The marginal cost, in the user's units, of each variable of a Follower that has integers.
    #: It minimises that cost. The rows say only that it is feasible, and what its duals are.
    follower_costs: Vector = field(default_factory=lambda: Vector.of([]))
    #: The units that the user chose, by name. The objective's name is empty.
    given_units: Mapping[str, float] = field(default_factory=dict)
    #: The followers' variables that are decided before the scenario is known, by name.
    early: frozenset[str] = frozenset()
    averaged: frozenset[str] = frozenset()  #: The pairs and equalities that hold in expectation.

    @property
    def per_scenario(self) -> int:
        return len(self.variables) - self.first_stage

    @property
    def per_scenario_symbols(self) -> ca.SX:
        return pick(self.variables.values, slice(self.first_stage, None))

    @property
    def holds_only_means(self) -> bool:
        return all(isinstance(each.how, Mean) for each in self.holds)

    @property
    def preference(self) -> ca.SX:
        return self.objective if self.tie_break is None else self.tie_break

    @cached_property
    def separable(self) -> SeparableCost:
        start = self.inside(self.start, 0.1)
        return SeparableCost(self.preference, self.variables.values, self.data, start)

    @cached_property
    def rows(self) -> Vector:
        return Vector.joined([self.g, self.h, self.equalities, self.inequalities])

    @cached_property
    def matrix(self) -> sparse.csc_array | None:
        """The Jacobian of the ``rows``, where scaling has found it to be constant."""
        return None

    def remember(self, matrix: sparse.csc_array | None) -> Program:
        """Keep the ``matrix``, so that a linear follower is differentiated only once."""
        vars(self)["matrix"] = matrix
        return self

    def slopes(self, rows: Any, variables: slice) -> ca.SX:
        """The Jacobian of some of the ``rows``."""
        if self.matrix is None:
            return derivative(pick(self.rows.values, rows), pick(self.variables.values, variables))
        return constant_matrix(self.matrix[:, variables][rows])

    @cached_property
    def is_following(self) -> np.ndarray:
        """Which variables are per scenario, and not the leader's."""
        chosen = np.array([name in self.second_stage for name in self.variables.names], dtype=bool)
        return (np.arange(len(chosen)) >= self.first_stage) & ~chosen

    @cached_property
    def stage(self) -> np.ndarray:
        """The ``DecisionStage`` of each variable."""
        return np.repeat(
            [DecisionStage.FIRST, DecisionStage.SECOND], [self.first_stage, self.per_scenario]
        )

    @cached_property
    def owner(self) -> np.ndarray:
        """The ``Owner`` of each variable. Recourse is the leader's."""
        owners = np.full(len(self.variables), LEADER)
        before_recourse = len(owners) - self.hinges.numel()
        owners[np.flatnonzero(self.is_following[:before_recourse])] = HAND_WRITTEN
        for j, name in enumerate(self.variables.names):
            if origin := self.variable_origins.get(name):
                owners[j] = origin.owner
        return owners

    @cached_property
    def is_primal(self) -> np.ndarray:
        """Which variables are not the multipliers of a Follower."""
        origins = map(self.variable_origins.get, self.variables.names)
        return np.array([not each or each.is_primal for each in origins], dtype=bool)

    @cached_property
    def row_owner(self) -> np.ndarray:
        """The ``Owner`` of each of the ``rows``. All but a Follower's count as hand-written."""
        origins = map(self.origins.get, self.rows.names)
        return np.array([each.owner if each else HAND_WRITTEN for each in origins], dtype=object)

    @cached_property
    def is_primal_row(self) -> np.ndarray:
        """Which of the ``rows`` are the constraints and bounds of a Follower."""
        origins, pairs = map(self.origins.get, self.rows.names), len(self.g)
        is_primal = [each and each.is_primal == (k >= pairs) for k, each in enumerate(origins)]
        return np.array(is_primal, dtype=bool)

    @cached_property
    def condition_rows(self) -> np.ndarray:
        """The ``rows`` of the followers' equilibrium: the pairs' sides, then their equalities."""
        sides = 2 * len(self.g)
        return np.r_[:sides, sides + np.flatnonzero(self.is_follower_equality)]

    @cached_property
    def conditions(self) -> ca.SX:
        return pick(self.rows.values, self.condition_rows)

    @cached_property
    def integrality(self) -> np.ndarray:
        """For an integer variable, the number one in its unit; and else zero."""
        names, units = self.variables.names, self.variables.units
        return np.array([name in self.integers for name in names], dtype=bool) / units

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Values of the first variables, or of all, with the integers whole."""
        steps = self.integrality[: values.shape[-1]]
        return np.where(
            steps > 0, np.round(values / np.where(steps > 0, steps, 1)) * steps + 0.0, values
        )

    @cached_property
    def bound_rows(self) -> Vector:
        """The finite bounds, as rows that must not be negative."""
        parts = []
        for sign, bounds, end in ((1, self.lower, "lower"), (-1, self.upper, "upper")):
            finite = np.isfinite(bounds)
            own = self.variables[finite]
            names = tuple(f"{name} ({end} bound)" for name in own.names)
            parts.append(Vector(sign * (own.values - constant(bounds[finite])), names, own.units))
        return Vector.joined(parts)

    @cached_property
    def is_follower_equality(self) -> np.ndarray:
        """Which equalities make up the followers' equilibrium. The others bind the leader.

        There may be some to spare, as when a numeraire is fixed. Then a Follower's own count
        first, those that hold a second-stage variable count last, and none that adds nothing.
        """
        is_unknown = self.is_following & (self.integrality == 0)
        unknowns, rows = pick(self.variables.values, is_unknown), self.equalities
        own, wanted = depends(rows.values, unknowns), unknowns.numel() - len(self.g)
        if own.sum() <= wanted or self.hinges.numel():
            return own
        is_follower_equality = own & np.array([name in self.origins for name in rows.names], bool)
        if is_follower_equality.sum() >= wanted:
            return is_follower_equality
        random = np.random.default_rng(0)
        mixed = self.g.values + constant(1 + random.random(len(self.g))) * self.h.values
        point = self.inside(self.start + random.random(len(self.start)), 0.1)
        slopes = jacobian(column([mixed, rows.values]), self.variables.values, self.data)
        matrix = slopes(point, 1 + random.random(self.data.numel()))[:, is_unknown]
        chosen = pick(self.per_scenario_symbols, ~self.is_following[self.first_stage :])
        order = np.flatnonzero(own)
        order = order[
            np.lexsort([depends(rows.values, chosen)[order], ~is_follower_equality[order]])
        ]
        adds = independent(matrix[np.r_[: len(self.g), len(self.g) + order]].toarray())
        others = ~is_follower_equality[order]
        order = order[others][np.argsort(~adds[len(self.g) :][others], kind="stable")]
        is_follower_equality[order[: wanted - is_follower_equality.sum()]] = True
        return is_follower_equality

    def within(
        self,
        per_scenario: np.ndarray,
        objective: Any = None,
        first_stage: np.ndarray | None = None,
        data: np.ndarray | None = None,
    ) -> Program:
        """The part that concerns these per-scenario variables. No others may share their rows.

        It keeps all the first-stage variables and data, or else those that are listed.
        """
        first_stage = np.arange(self.first_stage) if first_stage is None else first_stage
        kept = np.r_[first_stage, self.first_stage + per_scenario]
        touched = np.zeros(len(self.rows), dtype=bool)
        touched[self.incidence[:, per_scenario].indices] = True
        first, second, equalities, inequalities = np.split(
            touched, np.cumsum([len(self.g), len(self.g), len(self.equalities)])
        )
        pairs, is_plain = first | second, not (self.integers or self.holds)
        is_plain &= self.tie_break is None and bool(pairs.all())  # No pair is the leader's own.
        if len(kept) == len(self.variables) and objective is None and is_plain:
            return self
        if objective is None:
            objective = self.separable.without(~np.isin(np.arange(len(self.variables)), kept))
        part = replace(
            self,
            data=self.data if data is None else pick(self.data, data),
            variables=self.variables[kept],
            first_stage=len(first_stage),
            lower=self.lower[kept],
            upper=self.upper[kept],
            start=self.start[kept],
            integers=self.integers.intersection(
                self.variables.names[k] for k in self.first_stage + per_scenario
            ),
            objective=ca.SX(objective),
            held=self.held[:0],
            holds=(),
            tie_break=None,
            equalities=self.equalities[equalities],
            inequalities=self.inequalities[inequalities],
            penalised=self.penalised[inequalities],
            g=self.g[pairs],
            h=self.h[pairs],
            box_tops=tuple(np.flatnonzero(np.isin(np.flatnonzero(pairs), self.box_tops)).tolist()),
        )
        rows = np.r_[pairs, pairs, equalities, inequalities]
        return part if self.matrix is None else part.remember(self.matrix[:, kept][rows])

    @cached_property
    def incidence(self) -> sparse.csc_array:
        """Which rows hold which per-scenario variables."""
        if self.matrix is None:
            return incidence(self.rows.values, self.per_scenario_symbols)
        own = self.matrix[:, self.first_stage :]
        return sparse.csc_array((np.ones(own.nnz), own.indices, own.indptr), own.shape)

    def reordered(self, order: np.ndarray, first_stage: int) -> Program:
        return replace(
            self,
            variables=self.variables[order],
            first_stage=first_stage,
            lower=self.lower[order],
            upper=self.upper[order],
            start=self.start[order],
        )

    def with_per_scenario(self, added: Vector, lower: float = -np.inf) -> Program:
        """The program with more per-scenario variables, which start at zero."""
        return replace(
            self,
            variables=Vector.joined([self.variables, added]),
            lower=np.pad(self.lower, (0, len(added)), constant_values=lower),
            upper=np.pad(self.upper, (0, len(added)), constant_values=np.inf),
            start=np.pad(self.start, (0, len(added))),
        )

    def with_inequalities(self, added: Vector) -> Program:
        """The program with more inequalities, which are not penalised."""
        return replace(
            self,
            inequalities=Vector.joined([self.inequalities, added]),
            penalised=np.pad(self.penalised, (0, len(added))),
        )

    def varies(self, vector: Vector) -> np.ndarray:
        """Which entries may differ by scenario."""
        return depends(vector.values, column([self.per_scenario_symbols, self.data]))

    def substituted(self, old: ca.SX, new: ca.SX) -> Program:
        """The program with ``new`` for the symbols ``old`` in every expression."""
        names = ("equalities", "inequalities", "g", "h", "held", "follower_costs")
        vectors = [getattr(self, name) for name in names]
        wholes = self.objective, self.preference, self.hinges
        objective, preference, hinges, *values = ca.substitute(
            [*wholes, *(vector.values for vector in vectors)], [old], [new]
        )
        changes: dict[str, Any] = {
            name: replace(vector, values=value)
            for name, vector, value in zip(names, vectors, values, strict=True)
        }
        changes["tie_break"] = None if self.tie_break is None else preference
        return replace(self, objective=objective, hinges=hinges, **changes)

    @cached_property
    def anchors(self) -> Anchors:
        symbols = self.variables.values
        slopes = self.slopes(slice(len(self.g)), slice(None))
        pairs, variables = pattern(slopes)
        plain = np.bincount(pairs, minlength=len(self.g))[pairs] == 1
        plain &= ~depends(nonzeros(slopes), symbols) & ~depends(self.g.values, self.data)[pairs]
        both = Evaluator([symbols, self.data], column([self.g.values, nonzeros(slopes)]))
        offset, slope = np.split(both(0.0, 0.0), [len(self.g)])
        plain &= slope != 0
        pairs, variables, slope = pairs[plain], variables[plain], slope[plain]
        return Anchors(pairs, variables, -offset[pairs] / slope + 0.0, slope > 0)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, with those that the pairs' first sides set."""
        lower, upper = self.lower.copy(), self.upper.copy()
        _, variables, zeros, is_floor = self.anchors
        np.maximum.at(lower, variables[is_floor], zeros[is_floor])
        np.minimum.at(upper, variables[~is_floor], zeros[~is_floor])
        return lower, upper

    def inside(self, values: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
        """``values`` moved within the bounds, and off them, where log and sqrt are defined."""
        lower, upper = self.box
        gap = np.clip(margin, 0, np.maximum(upper - lower, 0) / 4)
        return np.clip(values, lower + gap, upper - gap)

    def with_risk(self, risk: CVaR | None) -> Program:
        """Add CVaR's threshold to the first stage, and its excess as the last hinge."""
        if risk is None or not is_averse(risk):
            return self
        threshold, excess = ca.SX.sym("threshold"), ca.SX.sym("excess")
        at, units = [self.first_stage, len(self.variables)], np.array([abs(self.objective_unit)])
        parts = [
            self.variables[: self.first_stage],
            Vector(threshold, ("CVaR threshold",), units),
            self.variables[self.first_stage :],
            Vector(excess, ("CVaR excess",), units),
        ]
        tail = Vector(excess - self.objective + threshold, ("CVaR tail",), units)
        return replace(
            self.with_inequalities(tail),
            variables=Vector.joined(parts),
            first_stage=self.first_stage + 1,
            lower=np.insert(self.lower, at, [-np.inf, 0]),
            upper=np.insert(self.upper, at, np.inf),
            start=np.insert(self.start, at, 0),
            objective=share(risk, self.objective, threshold, excess),
            hinges=column([self.hinges, self.objective - threshold]),
        )

    def hinge_values(self, positive_part: Any) -> ca.SX:
        """The last variables, written in the others by ``positive_part(position, hinge)``."""
        count = self.hinges.numel()
        symbols = pick(self.variables.values, slice(len(self.variables) - count, None))
        values = column(positive_part(k, self.hinges[k]) for k in range(count))
        return ca.substitute(values, symbols, values)  # CVaR's hinge holds the recourse.
