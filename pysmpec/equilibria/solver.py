"""What a solver of one block must offer."""

from typing import NamedTuple, Protocol

import numpy as np

from pysmpec.basics.factored import Factor
from pysmpec.program.blocks import Anatomy, Block
from pysmpec.program.instance import Instance
from pysmpec.run import Fault, Run


class Equilibria(NamedTuple):
    """In each scenario, the block's equilibrium and second stage that the leader likes best."""

    values: Factor  #: NaN where there are none.
    #: For each scenario, a grade from ``pieces.atlas``. SHORT needs evidence; else it is FAILED.
    grades: np.ndarray
    notes: tuple[str, ...] = ()
    fault: Fault | None = None


class Solver(Protocol):
    name: str  #: For ``problem.check()``.
    engine: str  #: For ``result.engine``.
    #: Whether it finds the best there is, so that a scenario that it calls infeasible is proven so.
    is_exact: bool

    def __init__(self, run: Run, anatomy: Anatomy, block: Block) -> None: ...

    @staticmethod
    def refusal(anatomy: Anatomy, block: Block) -> str | None:
        """Why it does not suit this block, if it does not."""

    def solve(self, instance: Instance, shared: np.ndarray, guess: np.ndarray | None) -> Equilibria:
        """``guess`` has values of the block's variables that are worth starting from."""
