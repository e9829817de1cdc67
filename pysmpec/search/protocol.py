"""What a search must offer, what it is given, and what a solve gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.incumbent import Incumbent

#: What one part of a search may spend, in the Clock's effort. Blind starts pay off less often.
BUDGET, BLIND_BUDGET = 2.0, 0.3
_MOST_EXTREMES = 64


class Start(NamedTuple):
    point: Point
    is_near: bool = False  #: Whether its decision is thought to be close to a solution.
    has_followers: bool = (
        False  #: Whether its per-scenario variables are an equilibrium to stay with.
    )


class Answer(NamedTuple):
    instance: Instance  #: In the units of the evaluations.
    best: Evaluation
    optima: list[Evaluation]  #: Distinct and converged, perhaps on a sample.
    runs_to: float = np.inf  #: The least cost of any far point, in the user's units.
    structure: Structure | None = None  #: Where it is known already.
    farthest: Evaluation | None = None  #: That far point, where it is at hand.


#: Solves a subproblem, from a warm start if any, and from more starts if the flag is set.
Solve = Callable[[Instance, Point | None, bool], Answer]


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
