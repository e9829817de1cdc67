"""Random moves: a group of the leader's variables, and the values that it takes together."""

from enum import Enum, auto
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from pysmpec.backends.algebra import incidence
from pysmpec.program.feasible_set import TOUCHES, LeaderFeasibleSet
from pysmpec.program.program import Program
from pysmpec.search.multistart import WIDEST_BOX

_SHIFTS = np.log([5e-3, 0.3])  # As shares of the box.
_SAME, _NUDGE = 1e-9, 1e-3


class Group(Enum):
    """Variables are *near* if few rows lead from one to the other, as from one hour to the next."""

    ONE = auto()
    NEAR = auto()  #: One, and up to three of the nearest.
    WIDE = auto()  #: One, and any number of the nearest.
    LEVEL = auto()  #: Those that have one value, or the nearest of them.


class Target(Enum):
    BREAKPOINT = auto()  #: One of the next facets, up or down.
    COPY = auto()  #: The value of another variable, mostly of a near one; or a bound.
    SHIFT = auto()
    ANYWHERE = auto()


class Moves:
    """Values are compared and copied in the user's units, in which like variables are alike."""

    def __init__(
        self, program: Program, feasible_set: LeaderFeasibleSet, random: np.random.Generator
    ) -> None:
        self._feasible_set, self._random = feasible_set, random
        self._units = program.variables.units[: program.first_stage]
        self._distances = _distances(program)
        names = (name.rpartition("[")[0] for name in program.variables.names[: program.first_stage])
        #: The members of one Var are a *family*, such as all the prices. So are all scalar Vars.
        self.families = np.unique(list(names), return_inverse=True)[1]

    def moved(
        self, x: np.ndarray, group: Group, target: Target, facets: np.ndarray, family: int
    ) -> np.ndarray:
        """``facets`` are those of the critical regions at x."""
        point, own = x.copy(), self._group(x, group, family)
        point[own] = self._values(x, own, target) / self._units[own]
        point = point.clip(self._feasible_set.lower, self._feasible_set.upper)
        point = self._balanced(x, point, facets)
        if target == Target.BREAKPOINT:
            point = self._at_a_breakpoint(x, point - x, facets)
        return self._feasible_set.projected(point)

    def kicked(self, x: np.ndarray) -> np.ndarray:
        """A point far enough from x that a search from it may end elsewhere."""
        for kind in product((Group.WIDE, Group.ONE), (Target.ANYWHERE, Target.SHIFT)):
            family = int(self._random.integers(self.families.max() + 1))
            x = self.moved(x, *kind, np.zeros((0, 1 + len(x))), family)
        return x

    def diagonal(self, x: np.ndarray, family: int, count: int) -> np.ndarray:
        """Points at which one family goes from the top of its box to the bottom."""
        points = np.where(self.families == family, np.linspace(*self._box(x)[::-1], count), x)
        return np.array(list(map(self._feasible_set.projected, points)))

    def _group(self, x: np.ndarray, group: Group, family: int) -> np.ndarray:
        random = self._random
        nearest = self._nearest(j := int(random.choice(np.flatnonzero(self.families == family))))
        if group == Group.LEVEL:
            nearest = nearest[self._is_level(x, j)[nearest]]
            if random.random() < 0.5:
                return nearest
        if group in (Group.WIDE, Group.LEVEL):
            return nearest[: int(np.exp(random.uniform(*np.log([2, len(nearest) + 2]))))]
        return nearest[: 1 if group == Group.ONE else random.integers(2, 5)]

    def _values(self, x: np.ndarray, group: np.ndarray, target: Target) -> np.ndarray:
        random, values = self._random, x * self._units
        low, high = ((end * self._units)[group] for end in self._box(x))
        sign = random.choice([-1, 1])
        if target == Target.BREAKPOINT:  # This gives only the direction.
            return values[group] + sign * _NUDGE * self._units[group].min()
        if target == Target.SHIFT:
            return values[group] + sign * np.exp(random.uniform(*_SHIFTS)) * (high - low).max()
        if target == Target.ANYWHERE:
            value = random.uniform(low[0], high[0])
            return np.where((low <= value) & (value <= high), value, random.uniform(low, high))
        others = self._nearest(group[0])
        others = others[~self._is_level(x, group[0])[others]]
        if not len(others) or random.random() < 0.25:
            return low if sign < 0 else high
        if sign < 0:
            return random.choice(np.unique(values[others]))
        return values[others[min(random.geometric(0.4), len(others)) - 1]]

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
        levels = [units[j] - units[self._is_level(point, j)] for j in moved.tolist()]
        kept = np.vstack([ties, on_bounds, *levels])
        matrix, sides = np.vstack([rows[binds], kept]), np.r_[-values[binds], np.zeros(len(kept))]
        step = np.linalg.lstsq(matrix, sides, _SAME)[0]
        # Where no step keeps them all, the plain projection follows.
        return point + step if abs(matrix @ step - sides).max() < _SAME else point

    def _at_a_breakpoint(self, x: np.ndarray, step: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """One of the first points on a line at which it meets a facet."""
        if (size := np.linalg.norm(step)) < _SAME:
            return x
        rates, end = -facets[:, 1:] @ step / size, self._feasible_set.span(x, step / size)[1]
        lengths = facets[rates > _SAME, 0] / rates[rates > _SAME]
        lengths = np.sort(np.append(lengths[lengths < end], min(end, WIDEST_BOX)))
        lengths = lengths[np.diff(lengths, prepend=0) > 100 * TOUCHES]
        if not len(lengths):
            return x
        return x + step / size * lengths[min(self._random.geometric(0.6), len(lengths)) - 1]

    def _nearest(self, j: int) -> np.ndarray:
        """Its family, from near to far."""
        order = np.argsort(self._distances[j] + self._random.random(len(self._units)))
        return order[self.families[order] == self.families[j]]

    def _is_level(self, x: np.ndarray, j: int) -> np.ndarray:
        return abs(x * self._units - x[j] * self._units[j]) < _SAME * self._units[j]

    def _box(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._feasible_set.lower, self._feasible_set.upper
        reach = np.where(upper - lower <= WIDEST_BOX, np.inf, 4 * np.maximum(abs(x), 1))
        return np.maximum(lower, x - reach), np.minimum(upper, x + reach)


def _distances(program: Program) -> np.ndarray:
    """Between the leader's variables, in the graph of variables and the followers' conditions."""
    pairs, count = len(program.g), program.first_stage
    holds = incidence(program.conditions, program.variables.values).tocsr()
    holds = sparse.vstack([holds[:pairs] + holds[pairs : 2 * pairs], holds[2 * pairs :]])
    graph = sparse.block_array([[None, holds.T], [holds, None]], format="csr")
    found = [shortest_path(graph, "D", unweighted=True, indices=j)[:count] for j in range(count)]
    return np.minimum(found, graph.shape[0])
