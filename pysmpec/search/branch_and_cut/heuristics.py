"""Greedy and swap search on the subproblems, before the tree and after it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pysmpec.core.settings import SETTINGS
from pysmpec.program.instance import Instance
from pysmpec.program.integer_domain import Choice, IntegerDomain
from pysmpec.program.run import Run
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.search.branch_and_cut.candidates import Candidates
from pysmpec.search.integers.swaps import Merit, SwapSearch
from pysmpec.search.l_shaped.master import Tangents
from pysmpec.search.l_shaped.subproblems import Subproblems

_SAMPLE_VARIABLES, _FEWEST_SCENARIOS = 3000, (10, 30)  # The second is a range for a tenth.
_EFFORT_PER_VARIABLE = 2e-4  # That pays for some hundred passes over the scenarios.
_GREEDY, _RESTARTS, _DESCENT = 1 / 15, 1 / 4, 2.0  # Shares of the tree's budget.


def due(run: Run, problem: TwoStage, share: float, reserve: float = 0.25) -> Callable[[], bool]:
    """Tells when this share of the tree's budget is spent, or only that share of the time left."""
    clock, whole = (
        run.clock,
        max(SETTINGS.tree_effort, _EFFORT_PER_VARIABLE * problem.instance.size),
    )
    end, left = clock.effort + run.options.effort * share * whole, reserve * clock.remaining
    return lambda: clock.effort > end or clock.remaining < left


def sample_of(run: Run, problem: TwoStage) -> Instance:
    whole = problem.instance
    fewest = int(np.clip(len(whole) // 10, *_FEWEST_SCENARIOS))
    size = max(_SAMPLE_VARIABLES // max(whole.program.per_scenario, 1), fewest)
    return whole if 2 * size > len(whole) else whole.sample(size, run.options.seed)


class Heuristics:
    """They offer what they find to the candidates.

    ``optimum`` solves for the continuous decisions that go with a choice, if there are any.
    """

    def __init__(
        self,
        run: Run,
        problem: TwoStage,
        domain: IntegerDomain,
        candidates: Candidates,
        optimum: Callable[[Choice], float],
    ) -> None:
        self._run, self._problem, self._domain = run, problem, domain
        self._due = partial(due, run, problem)
        is_pure = len(domain.places) == len(problem.digits.origin) and len(problem.recourse_rows)
        #: Whether a choice takes only one linear program in each scenario.
        self.is_quick = bool(is_pure) and not problem.has_integer_recourse

        def merit(choice: Choice) -> Merit:
            if is_pure:
                return self._merit(candidates.exact, choice)
            return Merit(cost := optimum(choice), cost < np.inf)

        self._on_all = SwapSearch(domain, merit)

    def descend(self, starts: list[Choice]) -> None:
        """From the best of these, on a sample. Where that is not quick, it only tries them."""
        if starts and self.is_quick:
            starts = [
                self._on_sample.descend(self._on_sample.best_of(starts), self._due(_GREEDY))[0]
            ]
        if starts:
            self._on_all.best_of(starts)

    def finish(self, starts: list[Choice]) -> bool:
        """Return whether it ends at a choice that no neighbour improves."""
        if self._run.options.local_solves > 1 and self.is_quick:
            is_due = self._due(_RESTARTS, reserve=0.7)
            starts = [*starts, self._on_sample.restart(starts[0], self._run.options.seed, is_due)]
        end, is_done = self._on_all.descend(self._on_all.best_of(starts), self._due(_DESCENT))
        return is_done and self._on_all.is_feasible(end)

    @cached_property
    def _on_sample(self) -> SwapSearch:
        if (sample := sample_of(self._run, self._problem)) is self._problem.instance:
            return self._on_all
        subproblems = Subproblems(self._run, replace(self._problem, instance=sample), True)
        return SwapSearch(self._domain, partial(self._merit, subproblems.solve))

    def _merit(self, solve: Callable[[np.ndarray], Tangents], choice: Choice) -> Merit:
        digits = self._problem.digits
        u = digits.of(self._domain.box(choice, choice)[0])
        if violation := self._problem.violation(u):  # The domain lacks the uncertain rows.
            return Merit(violation, False)
        tangents = solve(u)
        value, slopes = tangents.cost, tangents.slopes
        if not (is_feasible := value < np.inf) and tangents.is_known:
            value, slopes = tangents.violations.sum(), tangents.normals.sum(axis=0)
        if value == np.inf or not self._problem.is_convex or len(slopes) > len(choice):
            return Merit(value, is_feasible)
        return Merit(value, is_feasible, slopes / digits.weights * self._domain.spacing)
