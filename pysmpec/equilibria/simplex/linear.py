"""One scenario of a linear program that Followers state.

Ties in quantities are a second linear program, with what has a reduced cost held fixed. Ties in
prices are one over the dual face, and its dual is the followers' own program on the tangent cone.
Both go on from the same basis, and neither needs HiGHS while that stays optimal.
"""

import numpy as np

from pysmpec.backends.highs.warm import Vertex
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.region import FLAT
from pysmpec.equilibria.simplex.face import Face, LaneSolution
from pysmpec.equilibria.solver import Grade
from pysmpec.program.stated import LinearProgram

_TILT = 1e-7  # Well above HiGHS's tolerance, and below most true differences.
_ELASTIC_COST = 1e2


class OptimalFace(Face):
    _program: LinearProgram

    def _equilibrium(self, offsets: np.ndarray, last: np.ndarray | None) -> Vertex:
        self._cost = self._program.cost_map @ self._offsets
        if vertex := self.simplex.optimum_at_hand(self._cost, *self._bounds):
            return vertex
        self.simplex.pivot(*self._tilted(offsets, last))
        return self.simplex.minimise(self._cost, *self._bounds)

    def _tilted(self, offsets: np.ndarray, last: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Costs and bounds with a slight tilt to the leader, whose optimum mostly wins the ties."""
        gradient = self._base if last is None else self._base + self._form.hessian @ last
        tilt = _TILT / 16 ** np.floor(np.log2(max(abs(gradient).max(), 1)) / 4)  # Seldom new.
        cost = self._cost + tilt * self._by_variables(gradient)
        cost[self._elastic] = _TILT * _ELASTIC_COST
        lower, upper = self._program.bounds(offsets + tilt * self._program.by_prices(gradient))
        return cost, lower, np.maximum(upper, lower)

    def _best_vertex(self, gradient: np.ndarray, start: Vertex) -> LaneSolution:
        program, (lower, upper) = self._program, self._bounds
        reduced, (tolerances, ties) = start.reduced_costs, self._tolerances
        # A reduced cost of the wrong sign is within HiGHS's tolerance, and so a tie.
        is_held = (reduced > ties) & (start.values <= lower)
        is_held |= (reduced < -ties) & (start.values >= upper)
        face = np.where(is_held, start.values, lower), np.where(is_held, start.values, upper)
        is_tied = face[0] < face[1]
        is_tied[start.basic] = is_tied[self._elastic] = False
        primal, grade = start, Grade.FEASIBLE
        if is_tied.any() or start.values[self._elastic] > 0:
            primal, grade = self._least_on(face, gradient)
        if primal.status != Status.CONVERGED:
            return self._without_end(primal)
        is_low, is_high = primal.values - lower <= tolerances, upper - primal.values <= tolerances
        dual = start
        if primal.basic is not start.basic or self._is_degenerate(primal):
            rates = program.by_prices(gradient) * (grade == Grade.FEASIBLE)
            low, high = program.bounds(np.where(abs(rates) > FLAT, rates, 0))
            cone = np.where(is_low, low, -np.inf), np.where(is_high, high, np.inf)
            dual = self.simplex.minimise(self._cost, *cone)
        if dual.status != Status.CONVERGED:
            return self._along_prices(dual)
        is_active = self._active(dual.basic, is_high & ~(is_low & (dual.reduced_costs >= 0)))
        z, prices = (
            self._point(dual._replace(values=primal.values)),
            program.prices(dual.reduced_costs),
        )
        return LaneSolution(grade, z, dual.basic, is_active, program.is_equality, prices)

    def _along_prices(self, cone: Vertex) -> LaneSolution:
        """The cone's bounds conflict just where the prices have a ray."""
        program, answer = self._program, self._unanswered(Grade.FAILED)
        conflict = self.simplex.conflict() if cone.status == Status.INFEASIBLE else None
        if conflict is None or conflict[2] <= FLAT:
            return answer
        ray, prices = np.zeros(self._form.size + 1), program.weights(*conflict[:2])
        ray[program.multipliers] = program.multiplier_values(prices, 0 * self._offsets)
        return answer._replace(ray=ray)

    def _point(self, vertex: Vertex) -> np.ndarray:
        program, z = self._program, np.empty(self._form.size + 1)
        z[program.columns] = vertex.values[: len(program.columns)]
        prices = program.prices(vertex.reduced_costs)
        z[program.multipliers] = program.multiplier_values(prices, self._offsets)
        return z

    def _refuted(self, status: Status) -> LaneSolution:
        """An unbounded program's ray is Farkas' certificate for the dual rows."""
        if status == Status.UNBOUNDED and (ray := self.simplex.ray()) is not None:
            return self._unanswered(Grade.INFEASIBLE, ray @ self._program.cost_map)
        return super()._refuted(status)
