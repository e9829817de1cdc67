"""What the parts of a plan must offer, what they are given, and what a solve gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.incumbent import Incumbent, stopped

#: What one part of a search may spend, in the Clock's effort. Blind starts pay off less often.
BUDGET, BLIND_BUDGET = 2.0, 0.3
_MOST_EXTREMES = 64


class Start(NamedTuple):
    point: Point
    is_near: bool = False  #: Whether its decision is thought to be close to a solution.
    #: Whether its per-scenario variables are an equilibrium to stay with.
    has_followers: bool = False


class Answer(NamedTuple):
    instance: Instance  #: In the units of the evaluations.
    best: Evaluation
    optima: list[Evaluation]  #: Distinct and converged, perhaps on a sample.
    structure: Structure | None = None  #: Where it is known already.
    far_cost: float = np.inf  #: The least cost of any far point, in the user's units.
    far_point: Evaluation | None = None  #: That point, where it is at hand.

    @property
    def cost(self) -> float:
        """In the user's units."""
        return self.best.plain_cost(self.instance)

    def oracle(self, run: Run) -> Oracle:
        return Oracle(run, self.structure or Structure(self.instance))

    def stopped(self, status: Status) -> "Answer":
        return self._replace(best=stopped(self.best, status))


#: Solves an instance by a plan of its own: from a warm start if any, and from more if flagged.
Solve = Callable[[Instance, Point | None, bool], Answer]


class Review(NamedTuple):
    """A step that follows the search, and may solve again. Its instance is in the user's units."""

    method: str  #: For ``problem.check()``.
    run: Callable[[Run, Instance, Solve, Answer], Answer]


class Ability(Flag):
    """What a search takes. The plan makes up for the rest, or refuses it."""

    #: The leader's integer variables. Otherwise it gets each choice of them in turn.
    INTEGERS = auto()
    #: Held chances and CVaRs. Otherwise they are rewritten as means.
    TAILS = auto()
    #: ``ties="worst"``.
    PESSIMISM = auto()
    #: Lazy scenarios, as a sample whose gradient is corrected by the whole.
    LAZY = auto()
    #: Ties, and the edge of the equilibria, for which it has multipliers of its own.
    MULTIPLIERS = auto()
    #: Proposals from the extensive form, since it follows one equilibrium and sees no others.
    PROPOSALS = auto()
    #: The proof, for which ``engine="global"`` gives it all the time there is.
    PROOF = auto()


class Search(ABC):
    """It offers each point that it evaluates to the incumbent, so that a stop loses none."""

    name = "implicit"  #: For ``result.engine``.
    method: str  #: For ``problem.check()``.
    needs = Feature(0)  #: Of the solver of every block.
    takes = Ability(0)

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        self._run, self._oracle, self._incumbent = run, oracle, incumbent
        self._instance = oracle.structure.instance

    @staticmethod
    @abstractmethod
    def refusal(structure: Structure) -> str | None:
        """Why it does not suit this problem, if it does not."""

    @abstractmethod
    def solve(self, start: Start) -> None:
        """A local solve, which ends on all the scenarios."""

    def search(self, start: Start, others: int) -> None:
        """Solve from ``start``, and from about ``others`` more starts."""
        self.solve(start)


class Decomposition(ABC):
    """Makes up for what a search does not take, through subproblems that it does."""

    method: str  #: For ``problem.check()``.

    def __init__(self, run: Run, oracle: Oracle, engine: str, solve: Solve) -> None:
        self.run, self.oracle, self._engine, self._solve = run, oracle, engine, solve
        self.instance = oracle.structure.instance
        self.incumbent = Incumbent(self.instance, run.options)
        self._far_cost = np.inf

    @abstractmethod
    def answer(self, warm: Point | None, searches: bool) -> Answer:
        """Unless it ``searches``, it stays near the warm start."""

    def _answer(self, found: Evaluation, structure: Structure | None = None) -> Answer:
        optima = [found] * (found.status == Status.CONVERGED)
        return Answer(self.instance, found, optima, structure, self._far_cost)


def levels(
    instance: Instance, size: int, growth: int, seed: int, extremes: np.ndarray | None = None
) -> list[Instance]:
    """Growing samples, on which the early work is cheap, and last the whole instance."""
    samples = []
    while 4 * size <= len(instance):
        samples.append(instance.sample(size, seed, extremes))
        size *= growth
    return [*samples, instance]


def extremes(*tables: np.ndarray) -> np.ndarray:
    """Scenarios that may well bind a row, however rare they are, and so belong in a sample."""
    ends = [end for t in tables for column in t.T for end in (column.argmin(), column.argmax())]
    return np.array(
        list(dict.fromkeys(ends))[: min(_MOST_EXTREMES, len(tables[0]) // 4)], dtype=int
    )
