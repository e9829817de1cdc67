"""What a prover must offer, and how it passes its bounds and its points to the incumbent."""

from abc import ABC, abstractmethod

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.core.clock import GRACE, Stop
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import STOPS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Point
from pysmpec.program.run import EXACT, Record, Run, Snapshot
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import Solve


class Prover(ABC):
    """Raises the incumbent's bound. Each point that it finds is finished by a local ``solve``."""

    method: str  #: For ``problem.check()``.
    needs = Feature(0)  #: Of the solver of every block.

    def __init__(
        self, run: Run, oracle: Oracle, incumbent: Incumbent, solve: Solve, nodes: int | None = None
    ) -> None:
        self._run, self._oracle, self._incumbent, self._solve = run, oracle, incumbent, solve
        self._announced, self._nodes = -np.inf, nodes

    @staticmethod
    @abstractmethod
    def refusal(structure: Structure) -> str | None:
        """Why it does not suit this problem, if it does not."""

    @abstractmethod
    def prove(self) -> bool:
        """Close the gap as far as it can. False if the critical regions turn out not to suit it."""

    def propose(self, point: Point, promise: float) -> None:
        """Evaluate a point that is said to cost ``promise``. After a stop, it is finished first."""
        clock, incumbent, stop = self._run.clock, self._incumbent, None
        try:
            clock.check()
        except Stop as caught:
            stop = caught
            clock.grant(GRACE)
        if not promise >= incumbent.cost - 1e-7 * max(abs(promise), incumbent.cost_floor):
            incumbent.improve(found := self._solve(incumbent.instance, point, False).best)
            if found.status in STOPS:
                stop = stop or Stop(found.status)
        if stop:
            raise stop

    @property
    def _limits(self) -> Limits:
        """Half the gap is left for what the solver's own tolerances gain."""
        gap = self._run.options.gap / 2
        return Limits(self._nodes, gap, gap * self._incumbent.cost_floor, self._announce)

    def _raise_bound(self, bound: float) -> None:
        self._incumbent.raise_bound(bound)
        self._announce(bound)

    def _announce(self, bound: float) -> None:
        if (now := self._run.clock.seconds) > self._announced + SETTINGS.seconds_between_bounds:
            self._announced = now
            announce_bound(self._run, self._incumbent, bound)


def announce_bound(run: Run, incumbent: Incumbent, bound: float = -np.inf) -> None:
    """``bound`` is one that a solver has reached, and has not yet handed over."""
    found = incumbent.leading
    snapshot = Snapshot(found.measure, found.point.first_stage, incumbent.instance)
    run.announce(Record(EXACT, snapshot, 0, 0.0, min(max(bound, incumbent.bound), incumbent.cost)))
