"""What a solver of one block must offer."""

from enum import Flag, IntEnum, auto
from typing import NamedTuple, Protocol

import numpy as np

from pysmpec.core.factored import Factor
from pysmpec.core.notes import Notes
from pysmpec.program.affine import Affine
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
    #: It gives each scenario's critical region, as a ``RegionSolver``.
    REGIONS = auto()
    #: It keeps the regions that it has found in a ``basis_cache``, for all scenarios to share.
    BASES = auto()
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


class Regions(Protocol):
    """The critical regions of a block in some *lanes*, each one scenario at one decision.

    Column -1 is the elastic variable. Gradients are by the decisions that the block has ``seen``.
    """

    grades: np.ndarray
    hints: np.ndarray  #: For the next search in the same scenarios.

    def values(self, columns: np.ndarray) -> np.ndarray: ...

    def gradients(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of a weighted sum of these variables, with a row of weights for each lane."""

    def slopes(self, columns: np.ndarray) -> np.ndarray:
        """In the first lane, with a row for each of these variables."""

    def reach(self, direction: np.ndarray) -> np.ndarray:
        """How far back and on along a direction each lane keeps its region."""

    def facets(self) -> np.ndarray:
        """Each row is a distance, and then the unit normal that leads away."""

    def violations(self) -> np.ndarray:
        """Each row is a violation, its gradient, and whether no other region could remove it."""

    def moved(self, x: np.ndarray) -> "Regions":
        """The same bases at another decision, whether or not they are optimal there."""


class RegionSolver(EquilibriumSolver, Protocol):
    form: Affine
    per_scenario: np.ndarray
    is_monotone: bool  #: If so, rows that conflict in one critical region conflict in all.
    lane_effort: float  #: About what one lane takes, once its bases are warm.
    most_lanes: int  #: That it should be given at once.

    def regions(self, x: np.ndarray, data: np.ndarray, hints: np.ndarray) -> Regions:
        """``x`` is one decision for all the lanes, or a row for each."""
