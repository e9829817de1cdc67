"""Adaptive large neighbourhood search (Ropke and Pisinger, 2006), over jumps and plateaus.

A random move takes a group of variables across many ties. The leader's linear program over the
critical regions there then lands on many ties at once (Dobson and Kalish, 1988). Kinds of move are
drawn by what they have gained for their effort.
"""

from collections.abc import Callable

import numpy as np

from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial
from pysmpec.equilibria.parametric.shard import Detail
from pysmpec.search.active_set.moves import Moves
from pysmpec.search.active_set.step import best_step, restoration_step

_RADIUS = 10.0  # Of a step within the regions, in the variables' units.
_MOST_LANDINGS = 5
_GAIN, _CLEAR_GAIN = 1e-7, 2e-5  # Shares of the cost.
_MOVES_PER_LANDING = 18  # A gain counts as six.
_EXPLORED = 0.2  # The share of the effort that is spread evenly over the kinds.


class _Roulette:
    """Draws one of some kinds."""

    def __init__(self, count: int) -> None:
        self._gains, self._efforts, self._draws = np.zeros((3, count))

    def draw(self, random: np.random.Generator) -> int:
        if not self._draws.all():
            return int(self._draws.argmin())
        yields = (self._gains + 1) / (self._efforts + self._efforts.mean() / 2)
        shares = (1 - _EXPLORED) * yields / yields.sum() + _EXPLORED / len(yields)
        chances = shares * self._draws / self._efforts
        return int(random.choice(len(chances), p=chances / chances.sum()))

    def record(self, kind: int, has_gained: bool, effort: float) -> None:
        self._gains[kind] += has_gained
        self._efforts[kind] += effort
        self._draws[kind] += 1


class NeighbourhoodSearch:
    """``here`` is its current point, which never gets worse. It must start from a feasible one."""

    def __init__(
        self,
        oracle: ParametricOracle,
        moves: Moves,
        random: np.random.Generator,
        announce: Callable[[Trial], None],
    ) -> None:
        self._oracle, self._moves, self._random, self._announce = oracle, moves, random, announce
        # Of the group, of its target, and of whether the move lands on ties before it is judged.
        self._roulettes = [_Roulette(each) for each in (len(moves.groups), len(moves.targets), 2)]

    def improve(self, start: Trial, patience: int) -> None:
        """Until so many moves in a row, and half of all, have brought no clear gain."""
        clock, tried = self._oracle.run.clock, set[bytes]()
        self.here = mark = start
        self._land()
        count = last = unlanded = 0
        while count - last < max(patience, last) and np.isfinite(self.here.cost):
            count, before = count + 1, clock.effort
            clock.spend(3e-4)
            group, target, lands = kinds = [each.draw(self._random) for each in self._roulettes]
            x, held = self._moves.moved(self.here.x, group, target, self._facets), self.here
            key = np.append(x.round(9), lands).tobytes()
            if key not in tried and abs(x - held.x).max() > 1e-9:
                tried.add(key)
                unlanded += self._try(self._on_ties(x) if lands else x)
            has_gained = self.here.beats(held, _GAIN)
            for roulette, kind in zip(self._roulettes, kinds, strict=True):
                roulette.record(kind, has_gained, clock.effort - before)
            if (unlanded := unlanded + 5 * has_gained) >= _MOVES_PER_LANDING:
                unlanded = 0
                self._land()
            if self.here.beats(mark, _CLEAR_GAIN):
                mark, last = self.here, count
                self._announce(self.here)

    def _try(self, x: np.ndarray) -> bool:
        """Go there unless that is worse. A level move may lead off a plateau."""
        raced = self._oracle.race(x, self._costs, self._random)
        if raced is None or self.here.beats(raced[0], 1e-10):
            return False
        self.here, self._costs = raced
        return True

    def _land(self) -> None:
        for _ in range(_MOST_LANDINGS):
            held, model = self.here, self._oracle.local_model(self.here.x, Detail.FACETS)
            self._costs, self._facets = model.costs, model.facets
            x = best_step(self._oracle, held.x, model, model.facets, _RADIUS)
            if x is None or not self._try(x) or not self.here.beats(held, _CLEAR_GAIN):
                return

    def _on_ties(self, x: np.ndarray) -> np.ndarray:
        """The best point in the critical regions of x, or a feasible one near it."""
        model = self._oracle.local_model(x, Detail.FACETS)
        if len(cuts := model.violations):
            cuts[:, 0] -= cuts[:, 1:] @ x
            return restoration_step(self._oracle, x, cuts)[0]
        point = best_step(self._oracle, x, model, model.facets, _RADIUS)
        return x if point is None else point
