"""One scenario of any monotone affine block, such as the KKT conditions of a convex quadratic.

The complementarity gap is convex where the rows hold, and it is zero at a vertex. The method of
Frank and Wolfe (1956) gets there by linear programs: about two, from the last equilibrium's basis.
"""

from collections.abc import Callable

import numpy as np

from pysmpec.backends.highs.warm import Vertex
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.region import FLAT
from pysmpec.equilibria.simplex.face import Face, LaneSolution, best_mix
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import Affine
from pysmpec.program.polyhedron import Polyhedron

_MOST_VERTICES, _MOST_ROUNDS = 200, 24


class EquilibriumFace(Face):
    """The gap is the sum of each pair's product times its weight."""

    def __init__(
        self,
        form: Affine,
        program: Polyhedron,
        tolerance: float,
        check: Callable[[], None],
        weights: np.ndarray,
    ) -> None:
        super().__init__(form, program, tolerance, check)
        sides = slice(2 * form.pairs)
        self._weights, self._zeros = weights, form.tolerances(tolerance)[sides].reshape(2, -1)
        self._places = program.places[sides].reshape(2, -1)
        self._factors = program.factors[sides].reshape(2, -1)

    def _equilibrium(self, offsets: np.ndarray, last: np.ndarray | None) -> Vertex:
        # A side that is left out is positive, so its partner is zero.
        self._is_far = np.isinf(offsets[: self._zeros.size]).reshape(2, -1)
        self._bounds = self._holding(self._is_far[::-1])
        mix = np.ones(self._zeros.shape)
        if last is not None:
            mix = (self._matrix @ last + self._offsets)[: mix.size].reshape(2, -1)
            mix = np.where(mix > mix[::-1], mix.clip(0, 1e3), 0) + 1e-6 * (mix >= mix[::-1])
        table, shares = np.zeros((0, *mix.shape)), np.zeros(0)
        for _ in range(_MOST_VERTICES):
            rates = np.where(self._is_far | self._is_far[::-1], 0, self._weights * mix[::-1])
            cost = np.bincount(
                self._places.ravel(), (rates * self._factors).ravel(), self._program.size
            )
            cost = self._by_columns(cost / max(rates.max(initial=0), 1e-300))
            vertex = self.simplex.minimise(cost, *self._bounds)
            if vertex.status != Status.CONVERGED or not self._is_positive(vertex).all(axis=0).any():
                return vertex
            table = np.r_[table, [np.where(self._is_far, 0, self._sides(vertex))]]
            gaps = (table[:, 0] * self._weights) @ table[:, 1].T
            shares = np.append(shares, 0 if len(shares) else 1)
            curvature, no_rays = (gaps + gaps.T) / gaps.diagonal().min(), np.zeros(len(gaps), bool)
            shares = best_mix(0 * shares, curvature, shares, no_rays)
            mix = np.tensordot(shares, table, 1)
        return vertex._replace(status=Status.FAILED)

    def _best_vertex(self, gradient: np.ndarray, start: Vertex) -> LaneSolution:
        """A side whose partner is positive is zero in every equilibrium. A pair with both at zero
        is left free, and only if both then rise is one held, and then the other."""
        is_held = self._is_positive(start)[::-1].copy()
        is_open = may_flip = ~is_held.any(axis=0)
        for _ in range(_MOST_ROUNDS):
            found, grade = self._least_on(self._holding(is_held), gradient)
            if found.status == Status.CONVERGED:
                is_positive, sides = self._is_positive(found), self._sides(found)
                breaks = is_positive.all(axis=0)
            else:
                sides, breaks = self._sides(start), is_open & ~is_held.any(axis=0)
            if breaks.any():
                is_held[sides.argmin(axis=0)[breaks], breaks] = True
                continue
            if found.status != Status.CONVERGED:
                return self._without_end(found)
            gains = is_held & (found.reduced_costs[self._places] / self._factors < -FLAT)
            if not (flips := may_flip & gains.any(axis=0) & ~is_positive.any(axis=0)).any():
                break
            is_held[:, flips], may_flip = is_held[::-1, flips], may_flip & ~flips
        else:
            return self._unanswered(Grade.FAILED)
        lower, upper = self._bounds
        is_active = self._active(found.basic, upper - found.values < found.values - lower)
        is_zero = self._program.is_equality.copy()
        is_zero[: is_held.size] = (is_held | is_positive[::-1]).ravel()
        return LaneSolution(grade, self._point(found), found.basic, is_active, is_zero)

    def _by_columns(self, cost: np.ndarray) -> np.ndarray:
        """A cost of the variables, as one of the columns alone."""
        width = len(self._program.columns)
        rows = cost[width:] @ self.simplex.matrix
        return np.pad(cost[:width] + rows, (0, len(cost) - width))

    def _holding(self, is_held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, with these sides held at zero."""
        lower, upper = (each.copy() for each in self._bounds)
        floors, tops = (self._places[is_held & (sign * self._factors > 0)] for sign in (1, -1))
        upper[floors], lower[tops] = lower[floors], upper[tops]
        return lower, upper

    def _sides(self, vertex: Vertex) -> np.ndarray:
        offsets = self._offsets[: self._zeros.size].reshape(2, -1)
        return np.maximum(self._factors * vertex.values[self._places] + offsets, 0)

    def _is_positive(self, vertex: Vertex) -> np.ndarray:
        return self._sides(vertex) > self._zeros
