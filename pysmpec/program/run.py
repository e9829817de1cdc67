"""What all the work of one call shares, and what that work gives back."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.ipopt.adapter import Ipopt
from pysmpec.core.clock import Budget, Clock, Stop
from pysmpec.core.factored import means_of
from pysmpec.core.notes import Notes
from pysmpec.core.options import Options
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import Residuals

EXACT = Stage(0.0, 0.0, 0.0)


class Snapshot(NamedTuple):
    """Where a local solve stands."""

    measure: Residuals
    expected: np.ndarray  #: The first-stage variables, then the per-scenario ones' expected values.
    instance: Instance
    per_scenario: Any = None  #: The per-scenario variables themselves, where they are at hand.


class Record(NamedTuple):
    """One row of the history."""

    stage: Stage
    snapshot: Snapshot
    iterations: int
    seconds: float
    bound: float | None = None  #: While a proof is under way.


class Fault(NamedTuple):
    """Why the followers have no equilibrium in a scenario."""

    scenario: int
    what: str
    why: str


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A point with its residuals: the end of a local solve, or the response to a decision."""

    point: Point
    measure: Residuals
    status: Status
    is_feasible: bool
    engine: str
    method: str = "smoothing"
    #: For each pair, whether its second side is the one held at zero.
    pattern: np.ndarray | None = None
    #: The biactive pairs, where their multipliers suggest a gain that one flip did not give.
    doubtful: np.ndarray | None = None
    history: tuple[Record, ...] = ()
    is_answered: bool = (
        False  #: Whether its per-scenario variables are the response to its decision.
    )
    is_proven: bool = False  #: Whether its status holds globally, and not just nearby.
    notes: Notes = ()
    fault: Fault | None = None
    bound: float = -np.inf  #: No decision costs less.

    def unfinished(self) -> Evaluation:
        """The point without any claim about the problem, as a mere response makes none."""
        if self.status == Status.UNBOUNDED and self.is_proven:
            return self
        status = Status.ITERATION_LIMIT if self.is_feasible else Status.FAILED
        return replace(self, status=status, is_proven=False)

    def plain_cost(self, instance: Instance) -> float:
        """In the user's units. ``instance`` is the one in whose units the point was evaluated."""
        return self.measure.objective * abs(instance.program.objective_unit)

    @property
    def is_refuted(self) -> bool:
        """Whether the violation was minimised, and stayed well above rounding."""
        return self.status == Status.INFEASIBLE and self.measure.relative > 1e-8

    @property
    def is_diverging(self) -> bool:
        """Whether it diverged, and stayed feasible for all that rounding can tell at that size."""
        if self.status != Status.UNBOUNDED:
            return False
        return self.measure.relative <= max(1e-2, 1e-10 * self.point.reach)


def record_of(found: Evaluation, instance: Instance, moves: int, seconds: float) -> Record:
    """The row of the history for an exact point, which has no smoothing and no penalty."""
    expected = np.r_[
        found.point.first_stage, means_of(found.point.per_scenario, instance.probabilities)
    ]
    return Record(EXACT, Snapshot(found.measure, expected, instance), moves, seconds)


class Unfinished(Stop):
    """A stop in the midst of a local solve, with the way to its latest point."""

    def __init__(
        self, status: Status, first_stage: np.ndarray, finish: Callable[[], Evaluation]
    ) -> None:
        super().__init__(status)
        self.first_stage, self.finish = first_stage, finish


@dataclass(frozen=True, eq=False)
class Run:
    options: Options
    clock: Clock
    observers: tuple[Callable[[Record], None], ...] = ()  #: They hear of each stage.
    client: Any = None
    ipopt: Ipopt = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ipopt", Ipopt(self.clock, self.options.ipopt_options))

    def announce(self, record: Record) -> None:
        for observer in self.observers:
            observer(record)

    def budget(self, effort: float, covers_starts: bool = False) -> AbstractContextManager[Budget]:
        """Where the user set ``starts``, every one of them runs, and the rest grows in step."""
        is_endless = covers_starts and self.options.starts
        return self.clock.budget(np.inf if is_endless else effort * self.options.effort)
