"""The active-set search where whole lines from many starts would cost too much."""

from functools import partial

import numpy as np

from pysmpec.core.notes import Code, note
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import CHEAP, Trial
from pysmpec.equilibria.parametric.segment_mip import layout_of
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.run import Run
from pysmpec.search.active_set.descent import Descent
from pysmpec.search.active_set.method import ActiveSet
from pysmpec.search.active_set.move_limits import with_move_limits
from pysmpec.search.active_set.moves import Moves
from pysmpec.search.active_set.neighbourhoods import NeighbourhoodSearch
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.l_shaped import by_regions
from pysmpec.search.protocol import BUDGET, Start

_DIAGONAL, _MOST_FAMILIES, _FRUITLESS_RESTARTS = 7, 4, 3
_PATIENCE = 15  # Fruitless moves, for each variable.
_PROMISING = 3e-3  # The share of the cost by which an end may trail the best, and be finished.
_GUIDED = 5  # Steps down the gradient that gain.
_DEAR = 0.15  # The effort to evaluate once for each of the leader's variables.


class DearScenarios(ActiveSet):
    """For followers that share no bases, so that each scenario of each evaluation counts."""

    method, needs = "large neighbourhood search", Feature.REGIONS

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        self._random = np.random.default_rng(run.options.seed)

    def search(self, start: Start, others: int) -> None:
        x = self._feasible_set.projected(start.point.first_stage)
        if self._is_convex or not len(x):
            return self.solve(start)
        with self._reporting():
            oracle, clock = self._oracle_at(0), self._run.clock
            began, first = clock.seconds, oracle.evaluate(x)
            if Feature.BASES not in self._oracle.provides:  # Doubled, for the checks of the point.
                clock.keep(2 * (clock.seconds - began) * len(self._instance) / len(oracle))
            if self._by_segments():
                return
            moves = Moves(self._instance.program, self._feasible_set, self._random)
            if oracle.effort < CHEAP:
                with self._run.budget(BUDGET):
                    self._descend(0, x, np.inf)
            families = np.unique(moves.families)[:_MOST_FAMILIES]
            for family in np.r_[families, families[:-1]]:
                for point in moves.diagonal((oracle.best or first).x, family, _DIAGONAL):
                    oracle.evaluate(point)
            self._announce(0, best := oracle.best or first)
            x = best.x
            for level in range(len(self._samples)):
                x = self._improved(level, x, moves)
            self._offer(self._descend(level, x), level)

    def _improved(self, level: int, x: np.ndarray, moves: Moves) -> np.ndarray:
        """Search from x, and then again and again from near the best point."""
        run, oracle, fruitless = self._run, self._oracle_at(level), 0
        search = NeighbourhoodSearch(oracle, moves, self._random, partial(self._announce, level))
        # A quarter of any time limit is left for the last descent.
        reserve = run.clock.remaining / 4

        def is_due() -> bool:
            return run.clock.remaining < reserve

        best = here = self._descent(level).restore(x)
        restarts = 1 if level else _FRUITLESS_RESTARTS
        # Shared bases get further for their effort.
        share = (1 / 3 if Feature.BASES in self._oracle.provides else 1) / len(self._samples)
        with run.budget(share * SETTINGS.neighbourhood_effort) as budget:
            enough = run.clock.effort + share * SETTINGS.neighbourhood_effort / 4
            # Where the gradient leads far, many descents gain more than many random moves do.
            may_jump = any(b.kind in (Kind.LINEAR, Kind.GENERAL) for b in self._structure.blocks)
            here, gains = (here, 0) if may_jump else with_move_limits(oracle, here, is_due)
            is_guided, patience = gains >= _GUIDED, _PATIENCE * (5 + len(x))
            if is_guided:
                restarts, patience = _GUIDED * restarts, patience // _GUIDED
            while best.cost > -np.inf and not is_due():
                if fruitless >= restarts and (best.infeasibility or run.clock.effort > enough):
                    break
                if not here.infeasibility:
                    self._announce(level, here)
                    search.improve(here, patience, is_due)
                    if is_guided and not best.beats(search.here, _PROMISING):
                        self._descend(level, search.here.x)
                run.clock.spend(1e-2)
                assert oracle.best is not None
                fruitless, best = 0 if oracle.best.beats(best, 1e-5) else fruitless + 1, oracle.best
                here = self._descent(level).restore(moves.kicked(best.x))
                here = with_move_limits(oracle, here, is_due)[0] if is_guided else here
        if oracle.instance is self._instance:
            self._incumbent.notes += note(Code.SEARCH_BUDGET, when=budget.is_spent or is_due())
        return (oracle.best or best).x

    def _announce(self, level: int, trial: Trial) -> None:
        self._record(level, self._oracle_at(level).best or trial, 1, 0.0)

    def _descent(self, level: int) -> Descent:
        oracle = self._oracle_at(level)
        is_dear = oracle.effort * self._instance.program.first_stage > _DEAR
        return Descent(oracle, self._run.options.seed, is_dear)


class ManyDecisions(DearScenarios):
    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if structure.program.first_stage <= SETTINGS.many_decisions:
            return "the leader has few variables"
        if why := ActiveSet.refusal(structure):
            return why
        if by_regions.is_convex(structure) or (len(structure.blocks) > 1 and layout_of(structure)):
            return "the L-shaped method or the blocks' segments lead to its optimum"
        return None
