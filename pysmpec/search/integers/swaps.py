"""Greedy and swap search: add one, drop one, or move one from a variable to another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pysmpec.program.integer_domain import Choice, IntegerDomain
from pysmpec.search.ranking import is_lower

ENDLESS = 1e14  #: Little beyond this, a float cannot tell two integers apart.
_INFEASIBLE = 1e30  # Times one plus the violation, so that any feasible choice is better.
_KICK, _FRUITLESS = 3, 5


class Merit(NamedTuple):
    value: float  #: The cost, or else the violation.
    is_feasible: bool = True
    slopes: np.ndarray | None = None  #: A subgradient of that value, where it is convex.

    @property
    def cost(self) -> float:
        return self.value if self.is_feasible else _INFEASIBLE * (1 + min(self.value, 1e6))


class SwapSearch:
    def __init__(self, domain: IntegerDomain, merit: Callable[[Choice], Merit]) -> None:
        self._domain, self._merit = domain, merit
        self._tried: dict[Choice, Merit] = {}
        self._units = np.eye(len(domain.places) + 1)[:, :-1]  # The last one changes nothing.
        #: What one more, and one less, of each variable last did to the cost.
        self._changes = np.zeros((2, len(self._units)))
        #: Feasibility cuts, and then optimality cuts: each a gradient and a constant.
        self._cuts = [np.zeros((0, len(self._units)))] * 2

    def best_of(self, choices: list[Choice]) -> Choice:
        return min(choices, key=self._cost)

    def is_feasible(self, choice: Choice) -> bool:
        return self._cost(choice) < _INFEASIBLE

    def descend(self, choice: Choice, is_due: Callable[[], bool]) -> tuple[Choice, bool]:
        """Where it ends, and whether no neighbour is better there."""
        while (other := self._better(choice, is_due)) is not None:
            # In ever longer strides.
            while self._domain.allows(further := tuple((2 * np.array(other) - choice).tolist())):
                if is_due() or not is_lower(self._cost(further), self._cost(other)):
                    break
                if np.abs(other := further).max() > ENDLESS:
                    return other, False
            choice = other
        return choice, not is_due()

    def restart(self, best: Choice, seed: int, is_due: Callable[[], bool]) -> Choice:
        """From a few random moves off a local optimum, while that finds better ones."""
        random, fruitless = np.random.default_rng(seed), 0
        while fruitless < _FRUITLESS and not is_due():
            choice = best
            for _ in range(_KICK + fruitless):
                if len(moves := self._domain.moves(choice)):
                    choice = self._moved(choice, *random.choice(moves))
            choice = self.descend(choice, is_due)[0]
            fruitless = 0 if is_lower(self._cost(choice), self._cost(best)) else fruitless + 1
            best = best if fruitless else choice
        return best

    def _better(self, choice: Choice, is_due: Callable[[], bool]) -> Choice | None:
        """The best single change, by lazy evaluation (Minoux, 1978); or else a swap that gains."""
        here, moves, none = self._cost(choice), self._domain.moves(choice), len(choice)
        if (slopes := self._tried[choice].slopes) is not None and here < _INFEASIBLE:
            self._changes = np.pad([slopes, -slopes], ((0, 0), (0, 1)))
        best, least, is_single = None, here, (moves == none).any(axis=1)
        for own in (moves[is_single], moves[~is_single]):
            guesses = self._changes[0, own[:, 0]] + self._changes[1, own[:, 1]]
            for k in np.argsort(guesses, kind="stable"):
                up, down = own[k]
                is_swap = none not in (up, down)
                if is_due() or (best and (is_swap or (guesses[k] and here + guesses[k] >= least))):
                    return best
                if self._is_cut_off(other := self._moved(choice, up, down), least):
                    continue
                cost = self._cost(other)
                if not is_swap:
                    self._changes[int(up == none), min(up, down)] = cost - here
                if is_lower(cost, least):
                    best, least = other, cost
        return best

    def _is_cut_off(self, choice: Choice, cost: float) -> bool:
        """Whether the cuts show that it is no better than a feasible choice of this cost."""
        violation, least = ((cuts @ (*choice, 1)).max(initial=-np.inf) for cuts in self._cuts)
        return bool(cost < _INFEASIBLE and (violation > 1e-6 or not is_lower(least, cost)))

    def _moved(self, choice: Choice, up: int, down: int) -> Choice:
        return tuple((choice + self._units[up] - self._units[down]).tolist())

    def _cost(self, choice: Choice) -> float:
        if choice not in self._tried:
            value, is_feasible, slopes = self._tried[choice] = self._merit(choice)
            if slopes is not None:
                cut = np.append(slopes, value - slopes @ choice)
                self._cuts[is_feasible] = np.vstack([self._cuts[is_feasible], cut])
        return self._tried[choice].cost
