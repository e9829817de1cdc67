"""Greedy and swap search on the subproblems, for a leader whose decisions are all integers."""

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
    clock, more = run.clock, max((run.options.starts or 0) / 8, 1)
    whole = max(SETTINGS.tree_effort, _EFFORT_PER_VARIABLE * problem.instance.size)
    end, left = clock.effort + more * share * whole, reserve * clock.remaining
    return lambda: clock.effort > end or clock.remaining < left


def sample_of(run: Run, problem: TwoStage) -> Instance:
    whole = problem.instance
    fewest = int(np.clip(len(whole) // 10, *_FEWEST_SCENARIOS))
    size = max(_SAMPLE_VARIABLES // max(whole.program.per_scenario, 1), fewest)
    return whole if 2 * size > len(whole) else whole.sample(size, run.options.seed)


class Heuristics:
    """They work on a sample, and offer what they find there to the candidates."""

    def __init__(
        self, run: Run, problem: TwoStage, domain: IntegerDomain, candidates: Candidates
    ) -> None:
        self._run, self._problem, self._domain = run, problem, domain
        self._due = partial(due, run, problem)
        self._on_all = SwapSearch(domain, partial(self._merit, candidates.exact))

    def descend(self, starts: list[Choice]) -> None:
        """From the best of these. With integer recourse, each step would take too long."""
        if self._problem.has_integer_recourse:
            self._on_all.best_of(starts[:1])
        elif starts:
            end = self._on_sample.descend(self._on_sample.best_of(starts), self._due(_GREEDY))[0]
            self._on_all.best_of([end])

    def finish(self, best: Choice) -> bool:
        """Return whether it ends at a choice that no neighbour improves."""
        starts, options = [best], self._run.options
        if options.local_solves > 1 and not self._problem.has_integer_recourse:
            is_due = self._due(_RESTARTS, reserve=0.7)
            starts.append(self._on_sample.restart(best, options.seed, is_due))
        return self._on_all.descend(self._on_all.best_of(starts), self._due(_DESCENT))[1]

    @cached_property
    def _on_sample(self) -> SwapSearch:
        if (sample := sample_of(self._run, self._problem)) is self._problem.instance:
            return self._on_all
        subproblems = Subproblems(self._run, replace(self._problem, instance=sample), True)
        return SwapSearch(self._domain, partial(self._merit, subproblems.solve))

    def _merit(self, solve: Callable[[np.ndarray], Tangents], choice: Choice) -> Merit:
        digits, (_, matrix, (floors, tops), _) = self._problem.digits, self._problem.first_stage
        u = digits.of(self._domain.box(choice, choice)[0])
        # The domain does not know the leader's uncertain rows.
        if (miss := np.maximum(floors - matrix @ u, matrix @ u - tops).max(initial=0)) > 1e-9:
            return Merit(miss, False)
        tangents = solve(u)
        value, slopes = tangents.cost, tangents.slopes
        if not (is_feasible := value < np.inf) and tangents.is_known:
            value, slopes = tangents.violations.sum(), tangents.normals.sum(axis=0)
        if value == np.inf or not self._problem.is_convex or len(slopes) > len(choice):
            return Merit(value, is_feasible)
        return Merit(value, is_feasible, slopes / digits.weights * self._domain.spacing)
