"""Solves one scenario: first any equilibrium, then the leader's best on the face of them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pysmpec.backends.highs.warm import Vertex, WarmSimplex
from pysmpec.backends.linear import FAR, Range
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.region import FLAT
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import Affine
from pysmpec.program.polyhedron import Polyhedron

_MOST_VERTICES, _MOST_EXCHANGES = 100, 2000
_ALONG_RAY = 1e2  # How far off the end of an unbounded face is taken to be.


class LaneSolution(NamedTuple):
    """In one lane."""

    grade: Grade
    values: np.ndarray  #: Of the block's variables, with the elastic one last.
    basic: np.ndarray | None = None  #: The basic variables of the linear program.
    is_active: np.ndarray | None = None  #: The constraints that hold the nonbasic ones.
    is_zero: np.ndarray | None = None  #: The constraints that must stay zero.
    prices: np.ndarray | None = None  #: Of the constraints, where the program is the followers'.
    #: Without an equilibrium, the weights of the rows that contradict each other.
    conflict: np.ndarray | None = None
    ray: np.ndarray | None = None  #: Along which a linear cost of the leader's falls for ever.
    is_local: bool = False  #: Whether another tie might suit the leader better.


class Face(ABC):
    def __init__(
        self, form: Affine, program: Polyhedron, tolerance: float, check: Callable[[], None]
    ) -> None:
        self._form, self._program = form, program
        self._tolerances = program.tolerances(tolerance)
        matrix = program.matrix(np.zeros(form.parameter_count))
        self.simplex = WarmSimplex(matrix, self._tolerances, check)
        self._elastic = len(program.columns) - 1
        self._is_curved = np.diff(form.hessian.indptr) > 0
        #: The multipliers in the leader's cost, if each of its products holds one.
        self._prices = self._is_curved & (not form.hessian[program.columns][:, program.columns].nnz)
        self._prices[program.columns] = False

    @abstractmethod
    def _equilibrium(self, offsets: np.ndarray, last: np.ndarray | None) -> Vertex:
        """Any at all, which may break the leader's constraints."""

    @abstractmethod
    def _best_vertex(self, gradient: np.ndarray, start: Vertex) -> LaneSolution:
        """The least of a linear cost, over all the equilibria. ``start`` is one of them."""

    def solve(
        self, parameters: np.ndarray, last: np.ndarray | None, is_final: bool
    ) -> LaneSolution:
        """``last`` has the values of a like lane. A final answer is also tested for a saddle."""
        form, program, self._is_final = self._form, self._program, is_final
        if not np.isfinite(parameters).all():
            return self._unanswered(Grade.FAILED)
        if len(form.varying.rows):
            self.simplex.change_matrix(program.matrix(parameters))
        self._matrix, self._offsets = form.matrix_at(parameters), form.sparse_constants @ parameters
        self._base, offsets = form.sparse_gradient @ parameters, self._offsets[program.constraints]
        # A limit written for "none" would swamp the other numbers, so it is first left out.
        is_far = (offsets > FAR) & ~program.is_equality
        if is_far.any():
            found = self._within(np.where(is_far, np.inf, offsets), last)
            sides = (self._matrix @ found.values + self._offsets)[program.constraints]
            if found.grade == Grade.FEASIBLE and (sides[is_far] >= 0).all():
                return found
        return self._within(offsets, last)

    def _within(self, offsets: np.ndarray, last: np.ndarray | None) -> LaneSolution:
        lower, upper = self._program.bounds(offsets)
        if (lower - upper > self._tolerances[0]).any():
            crossed = np.eye(1, len(lower), (lower - upper).argmax())[0]
            return self._conflicting(crossed, crossed)
        self._bounds = lower, np.maximum(upper, lower)
        if (vertex := self._equilibrium(offsets, last)).status != Status.CONVERGED:
            return self._refuted(vertex.status)
        return self._best_tie(vertex)

    def _best_tie(self, start: Vertex) -> LaneSolution:
        """Where the cost is not convex on the face, it starts again from two ends of that."""
        hessian = self._form.hessian
        best = self._descended(self._base + hessian @ self._point(start), start)
        if not (self._is_final and hessian.nnz and best.grade == Grade.FEASIBLE):
            return best
        # With the prices fixed, a price times a quantity is linear.
        if self._prices.any() and (
            not self._is_degenerate(start)
            or abs(self._extent(self._prices, best, start)).max() < FLAT
        ):
            return best
        moves = self._extent(self._is_curved, best, start)
        if np.linalg.eigvalsh(moves @ (hessian @ moves.T))[0] > -1e3 * FLAT:
            return best
        gradients = (self._base + hessian @ (best.values + move) for move in moves)
        found = [best, *(self._descended(each, start) for each in gradients)]
        best = min(found, key=lambda e: (e.grade, e.values @ (self._base + hessian @ e.values / 2)))
        return best._replace(is_local=True)

    def _is_degenerate(self, vertex: Vertex) -> bool:
        """Whether a basic variable is at a bound, as one must be for the prices to tie."""
        (lower, upper), values = self._bounds, vertex.values
        return bool(
            (np.minimum(values - lower, upper - values) <= self._tolerances[0])[vertex.basic].any()
        )

    def _extent(self, which: np.ndarray, best: LaneSolution, start: Vertex) -> np.ndarray:
        """The moves from the best point to two opposite ends of the face, in these variables."""
        moves = []
        for sign in (1, -1):
            across = sign * which * (2 + np.cos(np.arange(len(which))))
            while (ray := (end := self._best_vertex(across, start)).ray) is not None:
                moves.append(_ALONG_RAY * ray)
                across[abs(across * ray).argmax()] = 0  # So that the other variables show theirs.
            moves.append(end.values - best.values)
        return which * np.nan_to_num(moves)

    def _descended(self, gradient: np.ndarray, start: Vertex) -> LaneSolution:
        """By simplicial decomposition (von Hohenbalken, 1977): mix the vertices found so far, and
        seek the next along the gradient there. A linear or a bilinear cost ends on a vertex."""
        hessian = self._form.hessian
        if (first := self._best_vertex(gradient, start)).ray is not None:
            first = self._best_vertex(gradient := 0 * gradient, start)  # A point to follow it from.
        if first.grade != Grade.FEASIBLE:
            return first
        found, z, shares, is_local = [first], first.values, np.ones(1), False
        while not (is_cut_short := len(found) > _MOST_VERTICES):
            before, gradient = gradient, self._base + hessian @ z
            if abs(gradient - before).max() < FLAT / 10:
                break
            found.append(new := self._best_vertex(gradient, start))
            if new.grade != Grade.FEASIBLE and new.ray is None:
                return new
            move = new.values - z if new.ray is None else new.ray
            if not gradient @ move < -FLAT:
                break
            curvature, size = move @ (hessian @ move), abs(move) @ (abs(hessian) @ abs(move))
            if new.ray is not None and curvature <= FLAT * size:
                return LaneSolution(Grade.UNBOUNDED, z)
            is_local |= curvature < -1e3 * FLAT  # Its parts gain more together than apart.
            table = np.array([each.values if each.ray is None else each.ray for each in found])
            is_ray, shares = np.array([e.ray is not None for e in found]), np.append(shares, 0)
            shares = best_mix(table @ self._base, table @ (hessian @ table.T), shares, is_ray)
            z, first = shares @ table, found[(shares * ~is_ray).argmax()]
        return first._replace(values=z, is_local=is_local or is_cut_short)

    def _least_on(self, face: Range, gradient: np.ndarray) -> tuple[Vertex, Grade]:
        """If no point of the face meets the leader's constraints, then the one that is nearest."""
        elastic = np.eye(1, self._program.size, self._elastic)[0]
        found = self.simplex.minimise(
            self._by_variables(gradient), face[0], np.where(elastic, 0, face[1])
        )
        if found.status != Status.INFEASIBLE:
            return found, Grade.FEASIBLE
        return self.simplex.minimise(elastic, *face), Grade.INFEASIBLE

    def _active(self, basic: np.ndarray, is_upper: np.ndarray) -> np.ndarray:
        """The constraints that hold the nonbasic variables, given the end at which each is."""
        program = self._program
        is_end = (is_upper[program.places] == (program.factors < 0)) | program.is_equality
        is_nonbasic = np.ones(program.size, dtype=bool)
        is_nonbasic[basic] = False
        return is_end & is_nonbasic[program.places]

    def _point(self, vertex: Vertex) -> np.ndarray:
        """The values of the block's variables."""
        return vertex.values[: self._elastic + 1]

    def _by_variables(self, gradient: np.ndarray) -> np.ndarray:
        cost = np.zeros(self._program.size)
        cost[: self._elastic] = gradient[self._program.columns[:-1]]
        return cost

    def _without_end(self, found: Vertex) -> LaneSolution:
        """After a tie-break that HiGHS did not finish."""
        answer = self._unanswered(Grade.FAILED)
        if found.status != Status.UNBOUNDED or (along := self.simplex.ray()) is None:
            return answer
        ray, columns = np.zeros(self._form.size + 1), self._program.columns
        ray[columns] = along[: len(columns)] / abs(along).max()
        return answer._replace(ray=ray)

    def _refuted(self, status: Status) -> LaneSolution:
        """With Farkas' certificate that the constraints conflict."""
        if status != Status.INFEASIBLE or (certificate := self.simplex.conflict()) is None:
            return self._unanswered(Grade.FAILED)
        return self._conflicting(*certificate[:2])

    def _conflicting(self, lower: np.ndarray, upper: np.ndarray) -> LaneSolution:
        """From the weights with which the variables' lower and upper bounds contradict."""
        conflict = np.zeros(len(self._offsets))
        conflict[self._program.constraints] = self._program.weights(lower, upper)
        return self._unanswered(Grade.INFEASIBLE, conflict)

    def _unanswered(self, grade: Grade, conflict: np.ndarray | None = None) -> LaneSolution:
        values = np.append(np.full(self._form.size, np.nan), 1e30)
        if conflict is not None:
            conflict = np.where(abs(conflict) > 1e-9 * abs(conflict).max(), conflict, 0)
            conflict /= abs(conflict).sum()
            values[-1] = -conflict @ self._offsets
        return LaneSolution(grade, values, conflict=conflict)


def best_mix(
    slopes: np.ndarray, curvature: np.ndarray, shares: np.ndarray, is_ray: np.ndarray
) -> np.ndarray:
    """Minimise a quadratic over shares that are not negative. Those of vertices sum to one, so
    two of them change at a time. That of a ray changes alone."""
    for _ in range(_MOST_EXCHANGES):
        gradient = slopes + curvature @ shares
        best = np.where(is_ray, np.inf, gradient).argmin()
        worst = np.where((shares > 0) & ~is_ray, gradient, -np.inf).argmax()
        along_rays = 10 * is_ray * np.where(shares > 0, abs(gradient), -gradient)
        gain, k = gradient[worst] - gradient[best], along_rays.argmax()
        if max(gain, along_rays[k]) < FLAT / 10:
            break
        if along_rays[k] > gain:
            shares[k] = max(shares[k] - gradient[k] / curvature[k, k], 0)
            continue
        bend = curvature[best, best] + curvature[worst, worst] - 2 * curvature[best, worst]
        step = min(shares[worst], gain / bend) if bend > 0 else shares[worst]
        shares[[best, worst]] += step, -step
    return shares
