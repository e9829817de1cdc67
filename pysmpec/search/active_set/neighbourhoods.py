"""Adaptive large neighbourhood search (Ropke and Pisinger, 2006), over jumps and plateaus.

A random move takes a group of variables across many ties. The leader's linear program over the
critical regions there then *lands* on many ties at once (Dobson and Kalish, 1988). Kinds of move
are drawn by what they have gained for their effort.
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from pysmpec.equilibria.parametric.evaluator import CHEAP, ParametricOracle, Trial
from pysmpec.equilibria.parametric.shard import Detail, LocalModel
from pysmpec.program.feasible_set import TOUCHES
from pysmpec.search.active_set.lines import best_on_line, directions
from pysmpec.search.active_set.moves import Group, Moves, Target
from pysmpec.search.active_set.step import best_step, restoration_step

_RADIUS = 10.0  # Of a step within the regions, in the variables' units.
_STEPS = np.log([1e-3, 0.3])  # The range of the radius of a step across them.
_MOST_LANDINGS = 5
_GAIN, _CLEAR_GAIN = 1e-7, 2e-5  # Shares of the cost.
_MOVES_PER_LANDING, _GAIN_AS_MOVES = 18, 6
_EXPLORED = 0.3  # The share of the effort that is spread evenly over the kinds.
_PLAIN = [
    *product(Group, (Target.BREAKPOINT, Target.COPY)),
    *product((Group.WIDE, Group.LEVEL), (Target.SHIFT, Target.ANYWHERE)),
    (Group.NEAR, Target.ANYWHERE),
    (Group.ONE, Target.SHIFT),
]
#: These land before they are judged.
_LANDING = [(Group.ONE, Target.ANYWHERE), (Group.WIDE, Target.SHIFT), (Group.LEVEL, Target.SHIFT)]


class _Roulette:
    """Draws among some alternatives, by what each has gained for its effort."""

    def __init__(self, count: int, random: np.random.Generator) -> None:
        self._random, (self._gains, self._efforts, self._draws) = random, np.zeros((3, count))
        self.drawn = 0

    def draw(self) -> int:
        self.drawn = int(self._draws.argmin())
        if self._draws.all() and len(self._draws) > 1:
            yields = (self._gains + 0.5) / (self._efforts + self._efforts.mean())
            shares = (1 - _EXPLORED) * yields / yields.sum() + _EXPLORED / len(yields)
            chances = shares * self._draws / self._efforts
            self.drawn = int(self._random.choice(len(chances), p=chances / chances.sum()))
        return self.drawn

    def credit(self, gain: float, effort: float) -> None:
        """For the last draw. A gain of a hundred clear ones counts in full."""
        self._gains[self.drawn] += np.log10(np.clip(gain / _CLEAR_GAIN, 1, 100)) / 2
        self._efforts[self.drawn] += effort
        self._draws[self.drawn] += 1


class NeighbourhoodSearch:
    """``here`` is its current point. Within one ``improve`` that never gets worse."""

    def __init__(
        self,
        oracle: ParametricOracle,
        moves: Moves,
        random: np.random.Generator,
        announce: Callable[[Trial], None],
    ) -> None:
        self._oracle, self._moves, self._random, self._announce = oracle, moves, random, announce
        #: Each proposes a point.
        self._kinds: list[Callable[[], np.ndarray]] = [
            *(partial(self._moved, *each, lands=False) for each in _PLAIN),
            *(partial(self._moved, *each, lands=True) for each in _LANDING),
            self._across_facets,
            *[self._on_an_edge] * (8 if oracle.effort < CHEAP else 0),
        ]
        self._kind = _Roulette(len(self._kinds), random)
        self._family = _Roulette(int(moves.families.max()) + 1, random)
        self._costs = np.zeros(0)  # Here, by bucket.
        self._model: LocalModel  # From the last landing.
        self._edges: list[np.ndarray] = []  # Of its facets, and not yet searched.
        self._tried: set[bytes] = set()

    def improve(self, start: Trial, patience: int, is_due: Callable[[], bool]) -> None:
        """From a feasible point, until so many moves in a row have brought no clear gain."""
        clock = self._oracle.run.clock
        self.here = mark = start
        self._tried.clear()
        self._land()
        fruitless = unlanded = 0
        while fruitless < patience and np.isfinite(self.here.cost) and not is_due():
            kind, held, before = self._kind.draw(), self.here, clock.effort
            self._family.draw()
            clock.spend(5e-4)
            fruitless, unlanded = fruitless + 1, unlanded + self._try(self._kinds[kind]())
            gain = (held.cost - self.here.cost) / (1 + abs(held.cost))
            self._kind.credit(gain, clock.effort - before)
            if kind < len(_PLAIN) + len(_LANDING):
                self._family.credit(gain, clock.effort - before)
            if (unlanded := unlanded + _GAIN_AS_MOVES * (gain > _GAIN)) >= _MOVES_PER_LANDING:
                unlanded = 0
                self._land()
            if self.here.beats(mark, _CLEAR_GAIN):
                mark, fruitless = self.here, 0
                self._announce(self.here)

    def _moved(self, group: Group, target: Target, lands: bool) -> np.ndarray:
        x = self._moves.moved(self.here.x, group, target, self._model.facets, self._family.drawn)
        if (key := np.append(x.round(9), lands).tobytes()) in self._tried:
            return self.here.x
        self._tried.add(key)
        return self._on_ties(x) if lands else x

    def _across_facets(self) -> np.ndarray:
        """Down the gradient, along the ties or not, for where the cost has kinks and no jumps."""
        facets = self._model.facets
        ties = facets[facets[:, 0] < TOUCHES * self._random.integers(2)]
        radius = np.exp(self._random.uniform(*_STEPS))
        x = best_step(self._oracle, self.here.x, self._model, ties, radius)
        return self.here.x if x is None else x

    def _on_an_edge(self) -> np.ndarray:
        if not self._edges:
            lines = directions(self._oracle, self.here.x, self._model.facets, self._random)
            self._edges = list(self._random.permutation(lines))
        return (
            best_on_line(self._oracle, self.here, self._edges.pop()).x
            if self._edges
            else self.here.x
        )

    def _try(self, x: np.ndarray) -> bool:
        """Go there unless that is worse. A level move may lead off a plateau."""
        if abs(x - self.here.x).max() < 1e-12:
            return False
        raced = self._oracle.race(x, self._costs, self._random)
        if raced is None or self.here.beats(raced[0], 1e-10):
            return False
        # The facets stay where they were, so their distances change.
        facets = self._model.facets
        facets[:, 0] += facets[:, 1:] @ (raced[0].x - self.here.x)
        facets *= np.where(facets[:, :1] < -1e-9, -1, 1)
        self.here, self._costs = raced
        return True

    def _land(self) -> None:
        for _ in range(_MOST_LANDINGS):
            held, model = self.here, self._oracle.local_model(self.here.x, Detail.FACETS)
            self._model, self._costs, self._edges = model, model.costs, []
            x = best_step(self._oracle, held.x, model, model.facets, _RADIUS)
            if x is None or not self._try(x) or not self.here.beats(held, _CLEAR_GAIN):
                return

    def _on_ties(self, x: np.ndarray) -> np.ndarray:
        """The best point in the critical regions of x, or a feasible one near it."""
        model = self._oracle.local_model(x, Detail.FACETS)
        if len(model.violations):
            return restoration_step(self._oracle, x, model.cuts(x))[0]
        point = best_step(self._oracle, x, model, model.facets, _RADIUS)
        return x if point is None else point
