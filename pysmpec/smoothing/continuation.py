"""The one loop over mu and rho, and what an engine must offer it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from pysmpec.basics.clock import Clock
from pysmpec.basics.options import Options
from pysmpec.basics.schedule import Stage, stages_after
from pysmpec.basics.status import Status
from pysmpec.ipopt.adapter import Ipopt
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import Measure


class Snapshot(NamedTuple):
    """Where an engine stands."""

    measure: Measure
    expected: np.ndarray  #: The shared variables, then the local ones' expected values.
    instance: Instance


class Record(NamedTuple):
    """One row of the history."""

    stage: Stage
    snapshot: Snapshot
    iterations: int
    seconds: float


class Ties(IntEnum):
    """Whether the followers have other answers, which the leader might prefer."""

    NONE = 0
    AT_POINT = 1  #: The leader's point is where they become indifferent.
    LASTING = 2  #: They stay indifferent whatever the leader does nearby.


@dataclass(frozen=True, eq=False)
class Candidate:
    """The end of one local solve."""

    point: Point
    measure: Measure
    status: Status
    is_feasible: bool
    engine: str
    method: str = "smoothing"
    #: For each pair, whether its second side is the one held at zero.
    pattern: np.ndarray | None = None
    ties: Ties = Ties.NONE
    #: The biactive pairs, where their multipliers suggest a gain that one flip did not give.
    doubtful: np.ndarray | None = None
    history: tuple[Record, ...] = ()

    @property
    def is_runaway(self) -> bool:
        """Whether it diverged, and stayed feasible for all that rounding can tell at that size."""
        return self.status == Status.UNBOUNDED and self.measure.relative <= 1e-2


class Engine(Protocol):
    """One local solve in progress."""

    @property
    def shared(self) -> np.ndarray:
        """The latest values of the shared variables, even in mid-stage."""

    @property
    def is_lost(self) -> bool:
        """Whether its stages have failed so that the next would too."""

    def advance(self, stage: Stage) -> int:
        """Solve one stage from the last point, and return Ipopt's iterations."""

    def snapshot(self) -> Snapshot: ...

    def polish(self) -> bool:
        """Try to make the point exact. Return whether further stages are pointless."""

    def candidate(self) -> Candidate:
        """The point as it stands, judged. This must work after a Stop, too."""


@dataclass(eq=False)
class Run:
    """What all the local solves of one call share."""

    options: Options
    clock: Clock
    observer: Callable[[Record], None] | None = None  #: Hears of each stage.
    client: Any = None
    notes: list[str] = field(default_factory=list)  #: For the result's message.
    found: list[Candidate] = field(default_factory=list)
    #: The unfinished local solve, for when the clock stops it.
    active: Engine | None = None
    history: list[Record] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.ipopt = Ipopt(self.clock, self.options.ipopt_options)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)


def follow(run: Run, engine: Engine, stages: Sequence[Stage]) -> None:
    """Take an engine through the stages."""
    if run.active is not engine:
        run.active, run.history = engine, []
    for stage in stages:
        run.clock.check()
        began = run.clock.seconds
        iterations = engine.advance(stage)
        record = Record(stage, engine.snapshot(), iterations, run.clock.seconds - began)
        run.history.append(record)
        if run.observer:
            run.observer(record)
        if engine.is_lost and run.options.schedule.polish:
            return


def complete(run: Run, engine: Engine, stages: Sequence[Stage]) -> Candidate:
    """End a local solve: follow the stages, and then as many more as the polish needs."""
    follow(run, engine, stages)
    if run.options.schedule.polish:
        further = stages_after(run.history[-1].stage) if run.history else []
        while not engine.polish() and further:
            follow(run, engine, [further.pop(0)])
    candidate = replace(engine.candidate(), history=tuple(run.history))
    run.found.append(candidate)
    run.active = None
    return candidate


def verdict(solver: Status, measure: Measure, run: Run) -> Status:
    """The status of a point, given the solver's word on the last problem that it solved."""
    feasible = measure.is_feasible(run.options.tolerance)
    if solver == Status.CONVERGED and not feasible:
        exact = run.options.schedule.polish
        return Status.FAILED if exact else Status.ITERATION_LIMIT
    return Status.FAILED if solver == Status.INFEASIBLE and feasible else solver
