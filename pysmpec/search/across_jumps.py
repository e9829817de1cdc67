"""Looks over the jumps of ``Expr_if``, which no derivative foresees, and lands on their edges."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pysmpec.core.notes import Code, merged, note
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance
from pysmpec.program.jumps import Jumps
from pysmpec.program.run import Evaluation, Record, Run
from pysmpec.search import multistart
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import BUDGET, Solve
from pysmpec.search.ranking import best, rank

_SAMPLE, _SCREENED = 256, 64
_EFFORT_TO_PLAN = 0.03


class JumpSearch:
    """A local search over the sides of the comparisons. Each choice is a smooth subproblem."""

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent, solve: Solve) -> None:
        self._run, self._oracle, self._incumbent, self._solve = run, oracle, incumbent, solve
        self._sample = incumbent.instance.sample(_SAMPLE, run.options.seed)
        self._jumps, self._tried = Jumps(self._sample), set[bytes]()

    def search(self, others: int) -> None:
        incumbent, whole = self._incumbent, self._incumbent.instance
        self._best = self._evaluate(self._sample, incumbent.leading.point.first_stage)
        with self._run.budget(5 * BUDGET) as budget:
            for start in [self._best, *self._screened(others)]:
                self._try(start, self._jumps.at(self._sample, start.point)[1])
            centre = None
            while others and centre is not self._best:
                centre = self._best
                for sides in _neighbours(*self._jumps.at(self._sample, centre.point)):
                    self._try(centre, sides)
                    if centre is not self._best:
                        break
        incumbent.notes = merged([incumbent.notes, note(Code.SEARCH_BUDGET, when=budget.is_spent)])
        found = self._evaluate(whole, self._best.point.first_stage)
        self._on_sides(whole, found, self._jumps.at(whole, found.point)[1], searches=others > 0)

    def _screened(self, count: int) -> list[Evaluation]:
        """The best of many decisions across the box, one for each choice of sides."""
        program, options, ends = self._sample.program, self._run.options, dict[bytes, Evaluation]()
        feasible_set = LeaderFeasibleSet(program, options.tolerance)
        points = multistart.across(program, _SCREENED, options.seed) if count else ()
        found = [self._evaluate(self._sample, feasible_set.projected(x)) for x in points]
        for each in sorted(found, key=rank):
            ends.setdefault(self._jumps.at(self._sample, each.point)[1].tobytes(), each)
        return list(ends.values())[:count]

    def _try(self, start: Evaluation, sides: np.ndarray) -> None:
        if sides.tobytes() not in self._tried:
            self._tried.add(sides.tobytes())
            self._best = best([self._best, start, self._on_sides(self._sample, start, sides)])

    def _on_sides(
        self, instance: Instance, start: Evaluation, sides: np.ndarray, searches: bool = False
    ) -> Evaluation:
        self._run.clock.spend(_EFFORT_TO_PLAN)
        end = self._solve(self._jumps.held(instance, sides), start.point, searches).best
        self._run.clock.check()
        return self._evaluate(instance, end.point.first_stage, end.history)

    def _evaluate(
        self, instance: Instance, x: np.ndarray, history: tuple[Record, ...] = ()
    ) -> Evaluation:
        found = replace(self._oracle.evaluate(x, None, instance).unfinished(), history=history)
        return self._incumbent.offer(found) if instance is self._incumbent.instance else found


def _neighbours(margins: np.ndarray, sides: np.ndarray) -> Iterator[np.ndarray]:
    """Turn one comparison, in the 1, 2, 4... scenarios where it is nearest to turning."""
    for power in range(1 + int(np.ceil(np.log2(len(sides))))):
        for j, side in np.ndindex(sides.shape[1], 2):
            own, turned = np.flatnonzero(sides[:, j] == side), sides.copy()
            is_common = np.ptp(margins[:, j]) == 0
            nearest = own[np.argsort(abs(margins[own, j]), kind="stable")]
            turned[nearest[: None if is_common else 2**power], j] = not side
            yield turned
