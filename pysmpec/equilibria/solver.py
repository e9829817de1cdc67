"""What a solver of one block must offer."""

from enum import Flag, IntEnum, auto
from typing import NamedTuple, Protocol

import numpy as np

from pysmpec.core.factored import Factor
from pysmpec.core.notes import Notes
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.instance import Instance
from pysmpec.program.run import Fault, Run

#: A relative gain this small may come from the tolerance alone.
GAIN = 1e-6


class Feature(Flag):
    """What a solver provides for a block, and what a search may need of every block."""

    #: It pivots or branches, so its values meet the block's rows by construction.
    EXACT = auto()
    #: It misses no equilibrium.
    COMPLETE = auto()
    #: Its response is the best there is, among ties and in a second stage too.
    OPTIMAL = auto()
    #: It gives each scenario's critical region, through the attributes that ``Bases`` has.
    REGIONS = auto()
    #: It keeps independent blocks apart by itself, so one solver takes all such blocks.
    JOINT = auto()


class Grade(IntEnum):
    """How a block's solve ended in one scenario, from the best for the leader to the worst."""

    UNBOUNDED = 0
    FEASIBLE = 1
    INFEASIBLE = 2  #: By local evidence at least.
    FAILED = 3


class BlockResponse(NamedTuple):
    """In each scenario, the block's equilibrium and second stage that the leader likes best."""

    values: Factor  #: NaN where there are none.
    grades: np.ndarray  #: A Grade for each scenario.
    notes: Notes = ()
    fault: Fault | None = None
    #: The grades that some scenario has by a certificate or a ray.
    proven: frozenset[int] = frozenset()


class EquilibriumSolver(Protocol):
    name: str  #: For ``problem.check()``.
    engine: str  #: For ``result.engine``.

    def __init__(self, run: Run, structure: Structure, block: Block) -> None: ...

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        """Why it does not suit this block, if it does not."""

    @staticmethod
    def provides(block: Block) -> Feature: ...

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        """``guess`` has values of the block's variables that are worth starting from."""
