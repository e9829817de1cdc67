"""Disprove convexity: find a feasible point, and a direction of negative curvature there."""

import random
from functools import cached_property
from typing import Any

from pyomo.common.dependencies import numpy as np
from pyomo.common.dependencies import scipy

from pysmpec.modelling.followers.calculus import Expr, evaluate
from pysmpec.modelling.followers.curvature import HUGE, Shapes
from pysmpec.modelling.followers.hessians import Hessian, is_semidefinite, moving_leaves
from pysmpec.modelling.followers.reading import FollowerRow

Point = dict[int, float]  #: Values by the id of a leaf.

_POINTS = 16  # Of the follower's variables, for each setting of its parameters.
_SETTINGS = 8
_WORK = 4e9
_STEPS = 6  # Towards feasibility, from each point.
_TOLERANCE = 1e-8


class WitnessSearch:
    """A seeded search of the Hessian of a sum, over the set that ``rows`` allow."""

    def __init__(
        self, terms: list[Expr], variables: dict[int, Any], rows: list[FollowerRow], shapes: Shapes
    ) -> None:
        self.terms, self.hessian = terms, Hessian(sum(terms), variables)
        self.variables, self.rows, self.shapes = variables, rows, shapes
        self.place = {key: i for i, key in enumerate(variables)}
        self.equalities = [row for row in rows if row.constraint.equality]
        self.random = random.Random(0)

        slopes = [slope for row in self.equalities for slope in row.slopes.values()]
        moving = moving_leaves([*self.hessian.entries.values(), *slopes], shapes)
        #: The outside Vars and uncertain Params that the curvature depends on.
        self.parameters = [leaf for leaf in moving if id(leaf) not in variables]
        #: Whether the curvature is the same for every choice that the follower has.
        self.uniform = len(moving) == len(self.parameters)
        # Each point takes dense linear algebra, which equalities spread to all the variables.
        size = len(variables) if self.equalities else len(self.hessian.keys)
        self._points = 1 if self.uniform else min(_POINTS, int(_WORK / (size + 1) ** 3))
        #: Whether its one point tells everything.
        self.is_exhaustive = self.uniform and not self.parameters
        sides = [side for row in rows for side in (row.lower, row.body, row.upper)]
        self.leaves = moving_leaves([*sides, *moving, *variables.values()], shapes)

    def settings(self) -> list[Point]:
        """Values of the parameters to try: first all at their least, then at their greatest."""
        if not self.parameters:
            return [{}]
        shares = [0.0, 1.0, *[None] * (_SETTINGS - 2)]
        return [{id(p): self._draw(p, share) for p in self.parameters} for share in shares]

    def direction(self, setting: Point) -> Point | None:
        """A move of the follower's variables along which the function is concave, if found."""
        for _ in range(self._points):
            point = {id(leaf): self._draw(leaf) for leaf in self.leaves} | setting
            found = self._negative_curvature(point)
            if found is not None and not self.uniform:
                found = self._negative_curvature(point) if self._make_feasible(point) else None
            if found is not None:
                return found
        return None

    def _draw(self, leaf: Expr, share: float | None = None) -> float:
        low, high = self.shapes(leaf).bounds
        span = 10 ** self.random.uniform(-1, 3)
        if low == -HUGE:
            low = min(high, 0) - span
        if high == HUGE:
            high = max(low, 0) + span
        return low + (high - low) * (self.random.random() if share is None else share)

    def _negative_curvature(self, point: Point) -> Point | None:
        matrix = self.hessian.at(point)
        if not np.isfinite(matrix).all() or is_semidefinite(matrix):
            return None
        # Only moves that keep the equalities count: price * q is concave on price == 9 - q.
        normals = self._jacobian(self.equalities, point)
        if not np.isfinite(normals).all():
            return None
        curved = [self.place[key] for key in self.hessian.keys]
        units = np.ones(len(self.variables))
        units[curved] = np.where(matrix.diagonal(), np.abs(matrix.diagonal()), 1) ** -0.5
        moves = scipy.linalg.null_space(normals * units)[curved]
        if not moves.size:
            return None
        scaled = matrix * np.outer(units[curved], units[curved])
        steps = moves @ np.linalg.eigh(moves.T @ scaled @ moves)[1][:, 0]
        steps = np.where(np.abs(steps) > _TOLERANCE, steps, 0) * units[curved]
        move = dict(zip(self.hessian.keys, steps, strict=True))
        # Rounding alone gives curvature to a convex function's flat directions, as in log-sum-exp.
        size = sum(each.magnitude_along(move, point) for each in self._by_term)
        return move if steps @ matrix @ steps < -_TOLERANCE * size else None

    @cached_property
    def _by_term(self) -> list[Hessian]:
        return [Hessian(term, self.variables) for term in self.terms]

    def _jacobian(self, rows: list[FollowerRow], point: Point) -> "np.ndarray":
        matrix = np.zeros((len(rows), len(self.variables)))
        for i, row in enumerate(rows):
            for key, slope in row.slopes.items():
                matrix[i, self.place[key]] = evaluate(slope, point)
        return matrix

    def _make_feasible(self, point: Point) -> bool:
        """Move the follower's variables onto the constraints, by the least linearised steps."""
        from pysmpec.backends import highs  # Importing pysmpec must not load SciPy.

        low, high = np.array([self.shapes(var).bounds for var in self.variables.values()]).T
        for _ in range(_STEPS):
            least, most = np.reshape([_leeway(row, point) for row in self.rows], (-1, 2)).T
            if np.all(least <= _TOLERANCE) and np.all(most >= -_TOLERANCE):
                return all(np.isfinite(evaluate(term, point)) for term in self.terms)
            normals = self._jacobian(self.rows, point)
            if not np.isfinite(normals).all() or np.isnan([least, most]).any():
                break
            now = np.array([point[key] for key in self.variables])
            # A step is a rise less a fall. It stops short of a bound, where log or sqrt may fail.
            step = highs.minimise(
                np.ones(2 * len(now)),
                np.hstack([normals, -normals]),
                (least, most),
                (np.zeros(2 * len(now)), 0.999 * np.concatenate([high - now, now - low])),
            ).x
            if np.isnan(step).any():
                break
            rise, fall = np.split(step, 2)
            point.update(zip(self.variables, (now + rise - fall).tolist(), strict=True))
        return False


def _leeway(row: FollowerRow, point: Point) -> tuple[float, float]:
    """The least and the greatest change in the body that would meet its limits."""
    body = evaluate(row.body, point)
    lower = -np.inf if row.lower is None else evaluate(row.lower, point)
    upper = np.inf if row.upper is None else evaluate(row.upper, point)
    return lower - body, upper - body
