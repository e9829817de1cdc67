"""Random moves: a group of the leader's variables, and the values that it takes together."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from pysmpec.backends.algebra import incidence
from pysmpec.program.feasible_set import TOUCHES, LeaderFeasibleSet
from pysmpec.program.program import Program

_WIDEST_BOX = 1e3  # In the variable's units. A wider one is as good as none.
_SHIFTS = np.log([2e-3, 0.3])  # As shares of the box.
_SAME = 1e-9


class Moves:
    """Variables are *near* if few rows lead from one to the other, as from one hour to the next.

    Values are compared and copied in the user's units, in which like variables are alike.
    """

    def __init__(
        self, program: Program, feasible_set: LeaderFeasibleSet, random: np.random.Generator
    ) -> None:
        self._feasible_set, self._random = feasible_set, random
        self._units = program.variables.units[: program.first_stage]
        self._distances = _distances(program)
        #: Each gives the group of one variable.
        self.groups: list[Callable[[np.ndarray, int], np.ndarray]] = [
            lambda _, j: np.array([j]),
            lambda _, j: self._nearest(j)[: random.integers(2, 5)],
            self._wide,
            self._equal,
            lambda x, j: np.intersect1d(self._equal(x, j), self._wide(x, j)),
        ]
        #: Each gives a group's new values.
        self.targets: list[Callable[[np.ndarray, np.ndarray], np.ndarray]] = [
            lambda x, group: self._box(x)[random.integers(2)][group],
            self._as_a_neighbour,
            lambda x, group: random.choice(np.unique(x * self._units)) / self._units[group],
            self._anywhere,
            self._shifted,
        ]

    def moved(self, x: np.ndarray, group: int, target: int, facets: np.ndarray) -> np.ndarray:
        """``group`` and ``target`` number the two kinds. ``facets`` are those near x."""
        point, own = x.copy(), self.groups[group](x, int(self._random.integers(len(x))))
        point[own] = self.targets[target](x, own)
        point = point.clip(self._feasible_set.lower, self._feasible_set.upper)
        return self._feasible_set.projected(self._balanced(x, point, facets))

    def diagonal(self, x: np.ndarray, count: int) -> np.ndarray:
        """Points from the lowest corner of the box to the highest."""
        return np.array(list(map(self._feasible_set.projected, np.linspace(*self._box(x), count))))

    def _balanced(self, x: np.ndarray, point: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Back onto the leader's constraints that bound at x, along the ties that still hold."""
        feasible_set, axes = self._feasible_set, np.eye(len(x))
        (values, rows), before = feasible_set.linearised(point), feasible_set.linearised(x)[0]
        binds = (values < 0) | (before < TOUCHES) | feasible_set.is_equality
        if not (abs(values[binds]) > TOUCHES).any() or not np.isfinite(rows).all():
            return point
        ties = facets[(facets[:, 0] < TOUCHES) & (abs(facets[:, 1:] @ (point - x)) < _SAME), 1:]
        on_bounds = axes[np.minimum(point - feasible_set.lower, feasible_set.upper - point) < _SAME]
        moved, units = np.flatnonzero(point != x), axes * self._units
        twins = [units[j] - units[self._equal(point, j)] for j in moved]
        kept = np.vstack([ties, on_bounds, *twins])
        matrix, sides = np.vstack([rows[binds], kept]), np.r_[-values[binds], np.zeros(len(kept))]
        step = np.linalg.lstsq(matrix, sides, _SAME)[0]
        # Where no step keeps them all, the plain projection follows.
        return point + step if abs(matrix @ step - sides).max() < _SAME else point

    def _nearest(self, j: int) -> np.ndarray:
        return np.argsort(self._distances[j] + self._random.random(len(self._units)))

    def _wide(self, x: np.ndarray, j: int) -> np.ndarray:
        return self._nearest(j)[: int(np.exp(self._random.uniform(*np.log([2, len(x) + 2]))))]

    def _equal(self, x: np.ndarray, j: int) -> np.ndarray:
        values = x * self._units
        return np.flatnonzero(abs(values - values[j]) < _SAME * self._units[j])

    def _as_a_neighbour(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        order = self._nearest(group[0])
        others = order[~np.isin(order, self._equal(x, group[0]))]
        if not len(others):
            return x[group]
        other = others[min(self._random.geometric(0.4), len(others)) - 1]
        return x[other] * self._units[other] / self._units[group]

    def _anywhere(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        low, high = (end[group] for end in self._box(x))
        value = self._random.uniform(low[0], high[0]) * self._units[group[0]] / self._units[group]
        is_inside = (low <= value) & (value <= high)
        return np.where(is_inside, value, low + (high - low) * self._random.random())

    def _shifted(self, x: np.ndarray, group: np.ndarray) -> np.ndarray:
        low, high = self._box(x)
        share = self._random.choice([-1, 1]) * np.exp(self._random.uniform(*_SHIFTS))
        return x[group] + share * ((high - low) * self._units)[group].min() / self._units[group]

    def _box(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._feasible_set.lower, self._feasible_set.upper
        reach = np.where(upper - lower <= _WIDEST_BOX, np.inf, 4 * np.maximum(abs(x), 1))
        return np.maximum(lower, x - reach), np.minimum(upper, x + reach)


def _distances(program: Program) -> np.ndarray:
    """Between the leader's variables, in the graph of variables and the followers' conditions."""
    pairs, count = len(program.g), program.first_stage
    holds = incidence(program.conditions, program.variables.values).tocsr()
    holds = sparse.vstack([holds[:pairs] + holds[pairs : 2 * pairs], holds[2 * pairs :]])
    graph = sparse.block_array([[None, holds.T], [holds, None]], format="csr")
    found = [shortest_path(graph, "D", unweighted=True, indices=j)[:count] for j in range(count)]
    return np.minimum(found, graph.shape[0])
