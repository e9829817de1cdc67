"""Rewrites a Program for the kernel: what it solves, what it sums, and what must hold."""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import column, constant, depends, incidence, pick
from pysmpec.backends.ipopt.nlp import Nlp
from pysmpec.backends.ipopt.parts import Symbolic
from pysmpec.backends.kernel import system
from pysmpec.backends.kernel.influence import Influence, influence
from pysmpec.backends.kernel.sparsity import Marks, Room, disjoint, room_for
from pysmpec.backends.kernel.system import Equations, System
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.clock import Clock
from pysmpec.core.holds import Mean
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.newton.tail import Tail, hinge_width
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program
from pysmpec.program.residuals import audit
from pysmpec.program.second_stage import with_conditions
from pysmpec.program.vector import Vector

_MANY = 64  # Scenarios, from which the kernel audits them much faster than CasADi.


class Reduction:
    """The kernel's settings are mu and then, in here-and-now, which pairs have ``y`` positive.

    ``rows`` must be nonnegative in every scenario. In here-and-now they begin with each pair's
    ``-y F``, and then its ``-F``.
    """

    def __init__(
        self,
        instance: Instance,
        clock: Clock,
        is_monotone: bool = False,
        is_curved: bool = True,
        is_unique: bool = False,
    ) -> None:
        self.clock, self._is_curved = clock, is_curved
        self._is_unique = is_unique and not instance.has_second_stage
        self._is_monotone = is_monotone and not instance.has_second_stage
        plain = self.original = instance.program
        if instance.has_second_stage:
            plain = with_conditions(plain)
        program = self.program = plain.with_risk(instance.risk)
        self.recourse = plain.hinges.numel()
        self.decisions = plain.first_stage  #: The first-stage variables, but for CVaR's threshold.
        symbols, solved = program.variables.values, program.per_scenario - program.hinges.numel()
        leader, unknowns, hinged = (
            pick(symbols, part)
            for part in np.split(
                np.arange(symbols.numel()), [program.first_stage, program.first_stage + solved]
            )
        )
        mu, positive = ca.SX.sym("mu"), ca.SX.sym("positive", self.recourse)
        width = hinge_width(plain)
        widths = [mu] * self.recourse + [width * mu]

        def smooth(k: int, hinge: ca.SX) -> ca.SX:
            rounded = (hinge + ca.sqrt(hinge**2 + 4 * widths[k] ** 2)) / 2
            # Where y is positive, a row keeps the hinge from going negative.
            return rounded + positive[k] * (hinge - rounded) if k < self.recourse else rounded

        exact = program.hinge_values(lambda _, hinge: ca.fmax(hinge, 0))
        own = plain.is_follower_equality & depends(plain.equalities.values, unknowns)
        self.rows = _scenario_rows(plain, own, solved)
        sides = [column([]) if self.recourse else side.values for side in (plain.g, plain.h)]
        self._equations = Equations(
            unknowns,
            leader,
            column([mu, positive]),
            plain.data,
            sides[0],
            sides[1],
            pick(plain.equalities.values, own),
            ca.substitute(program.objective, hinged, program.hinge_values(smooth)),
            self.rows.values,
        )
        self.influence = Influence(None)
        if is_curved:
            start = program.inside(program.start, 0.1)
            few = instance.data[[0, len(instance) // 2, -1]]
            values = np.r_[start[program.first_stage :][:solved], start[: program.first_stage]]
            self.influence = influence(self._equations, values, few)
        self.tail: Tail | None = None  #: What a sweep adds to the kernel's Hessian.
        if self.influence.moves is not None and program.first_stage > plain.first_stage:
            assert instance.risk is not None
            cost = ca.substitute(plain.objective, hinged, program.hinge_values(smooth))
            # The objective rises by one if the cost and the threshold both do.
            inner = cost, 1 - ca.gradient(self._equations.objective, leader[-1])
            self.system = self._build(self._equations._replace(inner=inner))
            columns = np.sort(self._marks(self._equations.objective).indices)
            self.tail = Tail(instance.risk, width, columns)
        else:
            self.system = self._build(self._equations)
        self.work = system.work_of(self.system)
        #: Whether the followers are monotone, and have so many pairs that each kink is slight.
        self.is_large = (
            bool(self.system.order.operations) and self.system.pairs >= SETTINGS.many_pairs
        )

        def table(outputs: ca.SX) -> Tabulator:
            outputs, is_long = ca.substitute(outputs, hinged, exact), len(instance) >= _MANY
            return Tabulator(unknowns, leader, plain.data, outputs, is_often_used=is_long)

        #: The residual check's three columns, the cost without risk, and then the recourse.
        recourse = pick(hinged, slice(self.recourse))
        self.audit = table(
            column([program.objective, audit(self.original)[1:], plain.objective, recourse])
        )

        equalities = plain.equalities[~plain.varies(plain.equalities)]
        inequalities = plain.inequalities[~plain.varies(plain.inequalities)]
        rows = column([equalities.values, inequalities.values])
        #: The leader's own constraints, each between zero and its entry of ``common_upper``.
        self.common: Nlp = Symbolic(leader, column([]), np.zeros(0), 0, rows)
        self.common_upper = np.repeat([0, np.inf], [len(equalities), len(inequalities)])

    def completed(self, per_scenario: np.ndarray) -> np.ndarray:
        """Values of the per-scenario variables, with a start for the second stage's multipliers."""
        rest = self.system.start[per_scenario.shape[-1] :]
        return (
            np.hstack([per_scenario, np.tile(rest, (len(per_scenario), 1))])
            if len(rest)
            else per_scenario
        )

    def is_feasible(self, x: np.ndarray) -> bool:
        """Whether the leader's own constraints hold."""
        values = self.common.constraints(x)
        return bool(np.all((values >= -1e-9) & (values <= self.common_upper + 1e-9)))

    @cached_property
    def row_system(self) -> System:
        """Its objective is a weighted sum of the rows, with the weights after a scenario's data."""
        return self._weighted(self.rows.values)

    @cached_property
    def row_marks(self) -> Marks:
        return self._marks(self.rows.values)

    @cached_property
    def row_colours(self) -> np.ndarray:
        """Rows of one colour depend on different variables, so one adjoint serves them all."""
        is_full = self.row_marks.nnz == np.prod(self.row_marks.shape)
        return np.arange(len(self.rows)) if is_full else disjoint(self.row_marks)

    @cached_property
    def row_table(self) -> Tabulator:
        unknowns, leader, _, data, *_ = self._equations
        return Tabulator(unknowns, leader, data, self.rows.values)

    @cached_property
    def held(self) -> tuple[Tabulator, System] | None:
        """The held rows, and the like of ``row_system`` for them."""
        rows, (unknowns, leader, _, data, *_) = self.original.held.values, self._equations
        if not rows.numel():
            return None
        return Tabulator(unknowns, leader, data, rows, is_often_used=True), self._weighted(rows)

    @cached_property
    def held_room(self) -> Room:
        """The rounding of a margin gives it curvature along the gradients of its rows."""
        assert self.held is not None
        rounded = [h for h in self.original.holds if len(h.rows) > 1 or not isinstance(h.how, Mean)]
        rows = column(ca.sumsqr(pick(self.original.held.values, list(h.rows))) for h in rounded)
        return room_for(self.held[1].probes, self._marks(rows))

    def _marks(self, rows: ca.SX) -> Marks:
        """Which of the leader's variables each row depends on, through the followers or not."""
        if (moves := self.influence.moves) is None:
            return sparse.csr_array(np.ones((rows.numel(), self.system.leaders)))
        return sparse.csr_array(incidence(rows, self._equations.variables) @ moves)

    def _weighted(self, rows: ca.SX) -> System:
        weights, equations = ca.SX.sym("weight", rows.numel()), self._equations
        return self._build(
            equations._replace(
                data=column([equations.data, weights]),
                objective=ca.dot(weights, rows),
                rows=column([]),
            )
        )

    def _build(self, equations: Equations) -> System:
        program = self.program
        own = slice(program.first_stage, program.first_stage + equations.unknowns.numel())
        # Only a pair's bounds hold at every equilibrium. The others bind the leader.
        lower, upper = np.full((2, len(program.variables)), [[-np.inf], [np.inf]])
        _, variables, zeros, is_floor = program.anchors
        lower[variables[is_floor]], upper[variables[~is_floor]] = zeros[is_floor], zeros[~is_floor]
        return system.build(
            equations,
            program.inside(program.start, 0.1)[own],
            lower[own],
            upper[own],
            self._is_monotone,
            self._is_curved,
            self.influence.moves,
            self._is_unique,
        )


def _scenario_rows(program: Program, own: np.ndarray, solved: int) -> Vector:
    parts = []
    if program.hinges.numel():
        units = program.variables.units[program.first_stage :]
        hinges = Vector(program.hinges, program.g.names, units)
        parts += [
            Vector(program.g.values * program.hinges, hinges.names, units),
            hinges,
        ]
    parts.append(program.inequalities[program.varies(program.inequalities)])
    uncertain = program.equalities[program.varies(program.equalities) & ~own]
    parts += [uncertain, Vector(-uncertain.values, uncertain.names, uncertain.units)]
    unknowns = np.arange(program.first_stage, program.first_stage + solved)
    for sign, bounds in ((1, program.lower), (-1, program.upper)):
        bounded = unknowns[np.isfinite(bounds[unknowns])]
        each = program.variables[bounded]
        parts.append(
            Vector(sign * (each.values - constant(bounds[bounded])), each.names, each.units)
        )
    return Vector.joined(parts)
