"""Solves one scenario: the followers' optimum, and on their optimal face the leader's best point.

Ties in quantities are a second linear program, with what has a reduced cost held fixed. Ties in
prices are one over the dual face, and its dual is the followers' own program on the tangent cone.
Both go on from the same basis, and neither needs HiGHS while that stays optimal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pysmpec.backends.highs.warm import Vertex, WarmSimplex
from pysmpec.backends.linear import FAR, Range
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.region import FLAT
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import Affine
from pysmpec.program.stated import LinearProgram

_TILT = 1e-7  # Well above HiGHS's tolerance, and below most true differences.
_ELASTIC_COST = 1e2
_MOST_VERTICES, _MOST_EXCHANGES = 100, 2000


class Answer(NamedTuple):
    """In one lane."""

    grade: Grade
    values: np.ndarray  #: Of the block's variables, with the elastic one last.
    basic: np.ndarray | None = None  #: The basic variables of the linear program.
    is_active: np.ndarray | None = None  #: The constraints that hold the nonbasic ones.
    prices: np.ndarray | None = None
    #: Without an equilibrium, the weights of the rows that contradict each other.
    conflict: np.ndarray | None = None
    is_local: bool = False  #: Whether another tie might suit the leader better.


class OptimalFace:
    def __init__(
        self, form: Affine, program: LinearProgram, tolerance: float, check: Callable[[], None]
    ) -> None:
        self._form, self._program = form, program
        self._tolerances = program.tolerances(tolerance)
        matrix = program.matrix(np.zeros(form.parameter_count))
        self.simplex = WarmSimplex(matrix, self._tolerances, check)
        self._elastic = len(program.columns) - 1

    def solve(self, parameters: np.ndarray, last: np.ndarray | None) -> Answer:
        """``last`` has the values of a like lane, which tell how the leader will break ties."""
        form, program = self._form, self._program
        if not np.isfinite(parameters).all():
            return self._unanswered(Grade.FAILED)
        if len(form.varying.rows):
            self.simplex.change_matrix(program.matrix(parameters))
        self._offsets, self._base = (
            form.sparse_constants @ parameters,
            form.sparse_gradient @ parameters,
        )
        self._cost, offsets = program.cost_map @ self._offsets, self._offsets[program.constraints]
        # A limit written for "none" would swamp the other numbers, so it is first left out.
        is_far = (offsets > FAR) & ~program.is_equality
        if is_far.any():
            found = self._within(np.where(is_far, np.inf, offsets), last)
            sides = (form.matrix_at(parameters) @ found.values + self._offsets)[program.constraints]
            if found.grade == Grade.FEASIBLE and (sides[is_far] >= 0).all():
                return found
        return self._within(offsets, last)

    def _within(self, offsets: np.ndarray, last: np.ndarray | None) -> Answer:
        program, simplex = self._program, self.simplex
        lower, upper = program.bounds(offsets)
        if (lower - upper > self._tolerances[0]).any():
            return self._crossed(int((lower - upper).argmax()))
        self._bounds = lower, np.maximum(upper, lower)
        if (vertex := simplex.optimum_at_hand(self._cost, *self._bounds)) is None:
            simplex.pivot(*self._tilted(offsets, last))
            vertex = simplex.minimise(self._cost, *self._bounds)
        if vertex.status != Status.CONVERGED:
            return self._refuted(vertex.status)
        return self._best_tie(vertex)

    def _tilted(self, offsets: np.ndarray, last: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Costs and bounds with a slight tilt to the leader, whose optimum mostly wins the ties."""
        gradient = self._base if last is None else self._base + self._form.hessian @ last
        tilt = _TILT / 16 ** np.floor(np.log2(max(abs(gradient).max(), 1)) / 4)  # Seldom new.
        cost = self._cost + tilt * self._by_variables(gradient)
        cost[self._elastic] = _TILT * _ELASTIC_COST
        lower, upper = self._program.bounds(offsets + tilt * self._program.by_prices(gradient))
        return cost, lower, np.maximum(upper, lower)

    def _best_tie(self, vertex: Vertex) -> Answer:
        """By simplicial decomposition (von Hohenbalken, 1977): mix the vertices found so far, and
        seek the next along the gradient there. A linear or a bilinear cost ends on a vertex."""
        hessian, (lower, upper) = self._form.hessian, self._bounds
        reduced, tolerances = vertex.reduced_costs, self._tolerances[1]
        # A reduced cost of the wrong sign is within HiGHS's tolerance, and so a tie.
        is_held = (reduced > tolerances) & (vertex.values <= lower)
        is_held |= (reduced < -tolerances) & (vertex.values >= upper)
        face = np.where(is_held, vertex.values, lower), np.where(is_held, vertex.values, upper)
        face[1][self._elastic] = 0
        gradient = self._base + hessian @ self._point(vertex.values, reduced)
        found = [self._best_vertex(face, gradient, vertex)]
        z, shares, is_local = found[0].values, np.ones(1), False
        while found[-1].grade == Grade.FEASIBLE:
            before, gradient = gradient, self._base + hessian @ z
            if abs(gradient - before).max() < FLAT / 10 or len(found) > _MOST_VERTICES:
                break
            found.append(self._best_vertex(face, gradient, vertex))
            if not gradient @ (move := found[-1].values - z) < -FLAT:
                break
            is_local |= move @ (hessian @ move) < -1e3 * FLAT  # Its parts gain more together.
            table = np.array([each.values for each in found])
            curvature = table @ (hessian @ table.T)
            shares = _best_mix(table @ self._base, curvature, np.append(shares, 0))
            z = shares @ table
        if found[-1].grade != Grade.FEASIBLE:
            return found[-1]
        is_local |= len(found) > _MOST_VERTICES
        return found[shares.argmax()]._replace(values=z, is_local=is_local)

    def _best_vertex(self, face: Range, gradient: np.ndarray, optimum: Vertex) -> Answer:
        """The least of a linear cost, over the quantities and over the prices."""
        program, simplex, grade = self._program, self.simplex, Grade.FEASIBLE
        is_tied = face[0] < face[1]
        is_tied[optimum.basic] = False
        is_alone = not is_tied.any() and optimum.values[self._elastic] <= 0
        primal = optimum if is_alone else simplex.minimise(self._by_variables(gradient), *face)
        if primal.status == Status.INFEASIBLE:  # No tie meets the leader's constraints.
            elastic = np.eye(1, program.size, self._elastic)[0]
            primal = simplex.minimise(elastic, face[0], np.where(elastic, np.inf, face[1]))
            grade = Grade.INFEASIBLE
        if primal.status != Status.CONVERGED:
            return self._without_end(primal.status == Status.UNBOUNDED, program.columns, optimum)
        (lower, upper), values, tolerances = self._bounds, primal.values, self._tolerances[0]
        is_low, is_high = values - lower <= tolerances, upper - values <= tolerances
        dual = optimum
        if primal.basic is not optimum.basic or (is_low | is_high)[primal.basic].any():
            rates = program.by_prices(gradient) * (grade == Grade.FEASIBLE)
            low, high = program.bounds(np.where(abs(rates) > FLAT, rates, 0))
            cone = np.where(is_low, low, -np.inf), np.where(is_high, high, np.inf)
            dual = simplex.minimise(self._cost, *cone)
        if dual.status != Status.CONVERGED:
            return self._without_end(dual.status == Status.INFEASIBLE, program.multipliers, optimum)
        reduced = dual.reduced_costs
        is_top = is_high & ~(is_low & (reduced >= 0))
        is_active = np.where(program.factors > 0, ~is_top[program.places], is_top[program.places])
        is_active = (is_active | program.is_equality) & ~np.isin(
            program.places, dual.basic, kind="table"
        )
        return Answer(
            grade, self._point(values, reduced), dual.basic, is_active, program.prices(reduced)
        )

    def _point(self, values: np.ndarray, reduced_costs: np.ndarray) -> np.ndarray:
        program, z = self._program, np.empty(self._form.size + 1)
        z[program.columns] = values[: len(program.columns)]
        z[program.multipliers] = program.multiplier_values(
            program.prices(reduced_costs), self._offsets
        )
        return z

    def _by_variables(self, gradient: np.ndarray) -> np.ndarray:
        cost = np.zeros(self._program.size)
        cost[: self._elastic] = gradient[self._program.columns[:-1]]
        return cost

    def _without_end(self, has_ray: bool, own: np.ndarray, optimum: Vertex) -> Answer:
        """A ray among some variables proves nothing where the leader's cost curves among them."""
        is_unbounded = has_ray and not self._form.hessian[own][:, own].nnz
        z = self._point(optimum.values, optimum.reduced_costs)
        return Answer(Grade.UNBOUNDED if is_unbounded else Grade.FAILED, z)

    def _refuted(self, status: Status) -> Answer:
        """With Farkas' certificate that the followers' program, or its dual, is infeasible."""
        program, conflict = self._program, np.zeros(len(self._offsets))
        if status == Status.UNBOUNDED and (ray := self.simplex.primal_ray()) is not None:
            return self._unanswered(Grade.INFEASIBLE, ray @ program.cost_map)
        if status == Status.INFEASIBLE and (ray := self.simplex.dual_ray()) is not None:
            for weights in (ray, -ray):
                prices = program.prices(weights)
                sums = np.bincount(program.places, prices * program.factors, program.size)
                conflict[program.constraints] = prices
                if (
                    np.allclose(sums, weights, 0, 1e-7 * abs(ray).max())
                    and conflict @ self._offsets < 0
                ):
                    return self._unanswered(Grade.INFEASIBLE, conflict)
        return self._unanswered(Grade.FAILED)

    def _crossed(self, variable: int) -> Answer:
        program, conflict = self._program, np.zeros(len(self._offsets))
        own = [each[variable] for each in program.bounding]
        conflict[program.constraints[own]] = 1 / abs(program.factors[own])
        return self._unanswered(Grade.INFEASIBLE, conflict)

    def _unanswered(self, grade: Grade, conflict: np.ndarray | None = None) -> Answer:
        values = np.append(np.full(self._form.size, np.nan), 1e30)
        if conflict is not None:
            conflict = np.where(abs(conflict) > 1e-9 * abs(conflict).max(), conflict, 0)
            conflict /= abs(conflict).sum()
            values[-1] = -conflict @ self._offsets
        return Answer(grade, values, conflict=conflict)


def _best_mix(slopes: np.ndarray, curvature: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Minimise a quadratic over shares that sum to one, by exchanges between two at a time."""
    for _ in range(_MOST_EXCHANGES):
        gradient = slopes + curvature @ shares
        best, worst = gradient.argmin(), np.where(shares > 0, gradient, -np.inf).argmax()
        if (gain := gradient[worst] - gradient[best]) < FLAT / 10:
            break
        bend = curvature[best, best] + curvature[worst, worst] - 2 * curvature[best, worst]
        step = min(shares[worst], gain / bend) if bend > 0 else shares[worst]
        shares[[best, worst]] += step, -step
    return shares
