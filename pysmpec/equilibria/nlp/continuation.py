"""Continuation: the one loop over mu and rho, and what a local solve must offer it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.schedule import Schedule, Stage, stages_after, stages_of
from pysmpec.core.status import Status
from pysmpec.program.residuals import Residuals
from pysmpec.program.run import Evaluation, Record, Run, Snapshot, Unfinished

#: A larger mu would forget a good start.
NEAR_MU = 1e-3
#: A relaxation this wide all but drops the pairs, and so can reach any equilibrium.
WIDE_MU = 3.0


class LocalSolve(Protocol):
    """One local solve in progress."""

    @property
    def first_stage(self) -> np.ndarray:
        """The latest values of the first-stage variables, even in mid-stage."""

    @property
    def is_lost(self) -> bool:
        """Whether its stages have failed so that the next would too."""

    def advance(self, stage: Stage) -> int:
        """Solve one stage from the last point, and return Ipopt's iterations."""

    def snapshot(self) -> Snapshot: ...

    def polish(self) -> bool:
        """Try to make the point exact. Return whether further stages are pointless."""

    def candidate(self) -> Evaluation:
        """The point as it stands, with its residuals. This must work after a Stop, too."""


class Continuation:
    """Takes one local solve through its stages."""

    def __init__(self, run: Run, solve: LocalSolve) -> None:
        self._run, self._solve = run, solve
        self._history: list[Record] = []
        self._polishes = run.options.schedule.polish

    @property
    def is_lost(self) -> bool:
        """With no polish to follow, the stages are the whole method, so all of them run."""
        return self._polishes and self._solve.is_lost

    def follow(self, stages: Sequence[Stage]) -> None:
        run, solve = self._run, self._solve
        with self._reporting():
            for stage in stages:
                run.clock.check()
                began = run.clock.seconds
                iterations = solve.advance(stage)
                record = Record(stage, solve.snapshot(), iterations, run.clock.seconds - began)
                self._history.append(record)
                run.announce(record)
                if self.is_lost:
                    return

    def complete(self, stages: Sequence[Stage] = ()) -> Evaluation:
        """Follow the stages, and then as many more as the polish needs."""
        self.follow(stages)
        with self._reporting():
            if self._polishes:
                further = stages_after(self._history[-1].stage) if self._history else []
                while not self._solve.polish() and further:
                    self.follow([further.pop(0)])
            return self._candidate()

    def _candidate(self) -> Evaluation:
        return replace(self._solve.candidate(), history=tuple(self._history))

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except Stop as stop:
            raise Unfinished(stop.status, self._solve.first_stage, self._candidate) from None


def stages_from(schedule: Schedule, largest: float = np.inf) -> list[Stage]:
    """The schedule from ``largest`` down, or at least its last stage."""
    stages = stages_of(schedule)
    if largest == WIDE_MU:
        stages = [Stage.at(mu) for mu in (WIDE_MU, 0.5) if mu > stages[0].mu] + stages
    return [s for s in stages if s.mu <= largest or not schedule.polish] or stages[-1:]


def verdict(solver: Status, measure: Residuals, run: Run) -> Status:
    """The status of a point, given the solver's word on the last problem that it solved."""
    feasible = measure.is_feasible(run.options.tolerance)
    if solver == Status.CONVERGED and not feasible:
        exact = run.options.schedule.polish
        return Status.FAILED if exact else Status.ITERATION_LIMIT
    return Status.FAILED if solver == Status.INFEASIBLE and feasible else solver
