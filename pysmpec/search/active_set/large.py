"""The active-set search where whole lines and many starts would cost too much."""

from functools import partial

import numpy as np

from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import Trial, rank
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.run import Run
from pysmpec.search.active_set.descent import Descent
from pysmpec.search.active_set.method import ActiveSet
from pysmpec.search.active_set.moves import Moves
from pysmpec.search.active_set.neighbourhoods import NeighbourhoodSearch
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import Start

_MANY = 8  # Of the leader's variables.
_BUDGET = 30.0
_DIAGONAL = 7
_DEAR = 0.15  # The effort to evaluate once for each of the leader's variables.


class DearScenarios(ActiveSet):
    method, needs = "large neighbourhood search, which lands on ties", Feature.REGIONS

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        self._random = np.random.default_rng(run.options.seed)

    def search(self, start: Start, others: int) -> None:
        x = self._feasible_set.projected(start.point.first_stage)
        if self._is_convex or not len(x):
            return self.solve(start)
        with self._reporting():
            if self._by_segments():
                return
            moves, oracle = (
                Moves(self._instance.program, self._feasible_set, self._random),
                self._oracle_at(0),
            )
            self._record(0, first := oracle.evaluate(x), 0, 0.0)
            x = min([first, *map(oracle.evaluate, moves.diagonal(x, _DIAGONAL))], key=rank).x
            for level in range(len(self._samples)):
                x = self._improved(level, x, moves)
            self._offer(self._descend(level, x), level)

    def _improved(self, level: int, x: np.ndarray, moves: Moves) -> np.ndarray:
        oracle = self._oracle_at(level)
        if (here := self._descent(level).restore(x)).infeasibility or not np.isfinite(here.cost):
            return here.x
        search = NeighbourhoodSearch(oracle, moves, self._random, partial(self._announce, level))
        with self._run.budget(_BUDGET / 3**level):
            search.improve(here, 60 + 30 * len(x))
        return search.here.x

    def _announce(self, level: int, trial: Trial) -> None:
        self._record(level, trial, 1, 0.0)

    def _descent(self, level: int) -> Descent:
        oracle = self._oracle_at(level)
        is_dear = oracle.effort * self._instance.program.first_stage > _DEAR
        return Descent(oracle, self._run.options.seed, is_dear)


class ManyDecisions(DearScenarios):
    @staticmethod
    def refusal(structure: Structure) -> str | None:
        is_few = structure.program.first_stage <= _MANY
        return "the leader has few variables" if is_few else ActiveSet.refusal(structure)
