"""The three NLPs of an extensive form: smoothed, relaxed, and one branch of its pairs.

The smoothing is Kanzow's (1996), and the relaxation Scholtes' (2001). Each side of a pair gets a
variable, unless it is one. The pairs then touch only those, which keeps the Hessian sparse, and a
branch is just a choice of bounds.
"""

from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import Evaluator, column, jacobian, pick
from pysmpec.backends.ipopt.nlp import Bounds, Nlp, lagrangian_gradient
from pysmpec.backends.ipopt.parts import Stacked
from pysmpec.core.clock import Clock
from pysmpec.core.schedule import Stage
from pysmpec.core.smoothing import fischer_burmeister, penalty
from pysmpec.equilibria.nlp.portions import in_portions
from pysmpec.program.extensive.flatten import flatten
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck, with_risk_variables


class Lifted:
    def __init__(self, instance: Instance, sigma: float, clock: Clock) -> None:
        self.instance, self._sigma, self._clock = instance, sigma, clock
        self.checker = ResidualCheck(instance.program)
        flat, costs = flatten(instance)
        self.flat = flat
        clock.check()
        anchors, count, pairs = flat.anchors, len(flat.variables), len(flat.g)
        loose = np.setdiff1d(np.arange(pairs), anchors.pairs)
        slacks, self._b = ca.SX.sym("a", len(loose)), ca.SX.sym("b", pairs)
        self._x = column([flat.variables.values, slacks, self._b])
        self._a = ca.SX(flat.g.values)
        if len(loose):
            self._a[loose.tolist()] = slacks

        # For each side: its variable, that variable's value at zero, and the way that is up.
        self._places = np.zeros((2, pairs), dtype=int)
        self._zeros, self._ups = np.zeros((2, pairs)), np.ones((2, pairs))
        self._places[0, loose] = count + np.arange(len(loose))
        self._places[0, anchors.pairs] = anchors.variables
        self._places[1] = count + len(loose) + np.arange(pairs)
        self._zeros[0, anchors.pairs] = anchors.zeros
        self._ups[0, anchors.pairs] = np.where(anchors.is_floor, 1, -1)
        self.lower = np.pad(flat.box[0], (0, len(loose) + pairs))
        self.upper = np.pad(flat.box[1], (0, len(loose) + pairs), constant_values=np.inf)

        self._stage, self._values = ca.SX.sym("stage", 3), np.zeros(3)
        self._mu, self._rho, eps = ca.vertsplit(self._stage)
        sides = column([pick(flat.g.values, loose), flat.h.values])
        self._sides = Evaluator([flat.variables.values], sides)
        links = sides + column([ca.SX(len(loose), 1), eps * self._a]) - column([slacks, self._b])
        hard = pick(flat.inequalities.values, ~flat.penalised)
        self._soft = pick(flat.inequalities.values, flat.penalised)
        self._rows = column([flat.equalities.values, links, hard])
        self._core = self._part(costs, self._rows)
        self._core_upper = np.repeat([0, np.inf], [self._core[1] - hard.numel(), hard.numel()])

    def pack(self, point: Point, margin: float) -> np.ndarray:
        """Ipopt's variables for a point, moved ``margin`` off the bounds."""
        first_stage, per_scenario = with_risk_variables(
            self.instance, Point(point.first_stage, point.per_scenario[:])
        )
        values = self.flat.inside(np.nan_to_num(np.r_[first_stage, np.ravel(per_scenario)]), margin)
        return np.concatenate([values, np.fmax(self._sides(values), margin)])

    def unpack(self, x: np.ndarray) -> Point:
        flat, program = self.flat, self.instance.program
        per_scenario = x[flat.first_stage : len(flat.variables)].reshape(len(self.instance), -1)
        return Point(
            x[: program.first_stage].copy(), per_scenario[:, : program.per_scenario].copy()
        )

    def sides(self, x: np.ndarray) -> np.ndarray:
        """The first sides, above the second."""
        return (x[self._places] - self._zeros) * self._ups

    def staged(self, stage: Stage, method: str) -> tuple[Nlp, Bounds]:
        smooth = method == "smoothing"
        self._values[:] = stage.mu, stage.rho, stage.eps if smooth else 0
        pairs = self._smoothed if smooth else self._relaxed
        upper = np.concatenate([self._core_upper, np.full(pairs[1], 0 if smooth else np.inf)])
        nlp = Stacked([self._core, pairs, self._penalty])
        return nlp, Bounds(self.lower, self.upper, np.zeros(len(upper)), upper)

    def branch(self, second_is_zero: np.ndarray) -> tuple[Nlp, Bounds]:
        """The exact problem, with one side of each pair held at zero."""
        self._values[:] = 0
        is_zero = np.array([~second_is_zero, second_is_zero])
        # Where a sum of rows is zero, hold each row: the sum alone leaves Ipopt no interior.
        summed = self._summands.sum(axis=1) > 0
        is_zero[1] &= ~summed
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self._places[1, summed]] = -np.inf
        floors, ceilings = is_zero & (self._ups > 0), is_zero & (self._ups < 0)
        np.minimum.at(upper, self._places[floors], self._zeros[floors])
        np.maximum.at(lower, self._places[ceilings], self._zeros[ceilings])
        soft_upper = np.where(self._summands.T @ second_is_zero > 0, 0, np.inf)
        row_upper = np.concatenate([self._core_upper, soft_upper])
        nlp = Stacked([self._core, self._restored])
        return nlp, Bounds(lower, upper, np.zeros(len(row_upper)), row_upper)

    def unpaired(self) -> tuple[Nlp, Bounds]:
        """The problem of lessening the pairs' products while all else holds, at any cost."""
        self._values[:] = 0
        row_upper = np.concatenate([self._core_upper, np.full(self._soft.numel(), np.inf)])
        nlp = Stacked([self._part(self._a * self._b, self._rows), self._restored])
        return nlp, Bounds(self.lower, self.upper, np.zeros(len(row_upper)), row_upper)

    def release_gains(self, nlp: Nlp, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """How fast the objective of a branch would fall if each side were released from zero."""
        release_gains = -lagrangian_gradient(nlp, x, multipliers)[self._places] * self._ups
        release_gains[1] += self._summands @ np.maximum(multipliers[len(self._core_upper) :], 0)
        return release_gains

    def _part(self, costs: ca.SX | int, rows: ca.SX) -> tuple[Nlp, int]:
        nlp = in_portions(self._x, self._stage, self._values, column([costs]), rows, self._clock)
        return nlp, rows.numel()

    @cached_property
    def _smoothed(self) -> tuple[Nlp, int]:
        return self._part(0, column([fischer_burmeister(self._a, self._b, self._mu, ca.fabs)]))

    @cached_property
    def _relaxed(self) -> tuple[Nlp, int]:
        return self._part(0, column([self._mu**2 - self._a * self._b]))

    @cached_property
    def _penalty(self) -> tuple[Nlp, int]:
        terms = column([0, penalty(self._soft, self._sigma, ca.fabs)])
        return self._part(self._rho * terms, column([]))

    @cached_property
    def _restored(self) -> tuple[Nlp, int]:
        return self._part(0, self._soft)

    @cached_property
    def _summands(self) -> sparse.csr_array:
        """Marks, for each pair, the penalised rows that its second side is a positive sum of."""
        flat, shape = self.flat, (len(self.flat.h), self._soft.numel())
        if not all(shape):
            return sparse.csr_array(shape)
        symbols, random = flat.variables.values, np.random.default_rng(0)
        probes = [flat.inside(flat.start + random.random(len(flat.start)), 0.1) for _ in range(2)]

        def jacobian_of(values: ca.SX) -> sparse.csr_array:
            return jacobian(values, symbols)(probes[0])

        # A variable that is in one row alone, as recourse is, gives that row's weight in a side.
        rows = jacobian_of(self._soft).tocoo()
        alone = (np.bincount(rows.col)[rows.col] == 1) & (rows.data != 0)
        _, picked = np.unique(rows.row[alone][::-1], return_index=True)
        row, variable, entry = (
            each[alone][::-1][picked] for each in (rows.row, rows.col, rows.data)
        )
        marks = sparse.csr_array((1 / entry, (variable, row)), (symbols.numel(), shape[1]))
        weights = (jacobian_of(flat.h.values) @ marks).maximum(0)
        second, soft = Evaluator([symbols], flat.h.values), Evaluator([symbols], self._soft)
        same = np.all([np.isclose(second(x), weights @ soft(x), rtol=1e-9) for x in probes], axis=0)
        return (sparse.diags_array(same.astype(float)) @ weights > 0).astype(float)
