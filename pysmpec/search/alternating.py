"""Alternating minimisation, for a second stage with discrete choices in each scenario."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from pysmpec.core.status import Status
from pysmpec.program.run import Evaluation, Record, record_of
from pysmpec.search.protocol import Ability, Search, Start
from pysmpec.search.ranking import gains

MOST_ROUNDS = 30


class Alternating(Search):
    """Its ``search`` solves one mixed-integer program, which also mends an infeasible start."""

    takes = Ability.INTEGERS
    _is_exact = True  # Whether a decision that no round improves is a local optimum.
    _history: tuple[Record, ...] = ()
    _last: Evaluation | None = None

    def solve(self, start: Start) -> None:
        """Alternate between each scenario's best choices and the best decision with those."""
        found = self._evaluate(self._first_decision(start))
        if not found.is_feasible:
            return None if start.is_near else self.search(start, 0)
        for _ in range(MOST_ROUNDS):
            if (new := self._with_choices_fixed(found)) is None:
                return
            if not (new.is_feasible and gains(new.measure.objective, 0, found.measure.objective)):
                if self._is_exact:
                    self._incumbent.offer(replace(found, status=Status.CONVERGED))
                return
            found = new

    @abstractmethod
    def _first_decision(self, start: Start) -> np.ndarray: ...

    @abstractmethod
    def _with_choices_fixed(self, found: Evaluation) -> Evaluation | None:
        """The best decision for the choices of this point, unless that solve fails."""

    def _response(self, first_stage: np.ndarray) -> Evaluation:
        return self._oracle.evaluate(first_stage).unfinished()

    def _evaluate(self, first_stage: np.ndarray) -> Evaluation:
        if self._last and np.allclose(first_stage, self._last.point.first_stage, 0, 1e-10):
            return self._last
        began, found = self._run.clock.seconds, self._response(first_stage)
        self._history += (record_of(found, self._instance, 1, self._run.clock.seconds - began),)
        self._run.announce(self._history[-1])
        self._last = replace(found, method="pieces", history=self._history)
        return self._incumbent.offer(self._last)
