"""The search that gives Ipopt the extensive form. It takes any continuous problem.

The pairs are smoothed as by Lin, Chen and Fukushima (2007), or relaxed as by Scholtes (2001).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysmpec.core.status import Status
from pysmpec.equilibria.nlp.continuation import NEAR_MU, WIDE_MU
from pysmpec.equilibria.nlp.lifted import Lifted
from pysmpec.equilibria.nlp.local_solve import least_violation, solve_extensive
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Evaluation, Run
from pysmpec.search import multistart, patterns
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import BLIND_BUDGET, BUDGET, Ability, Search, Start
from pysmpec.search.ranking import best
from pysmpec.search.smoothing.method import Smoothing


class ExtensiveNlp(Search):
    """It works on ``instance``: by default the whole, and else a sample."""

    name, method = "extensive", "smoothing and relaxation of the extensive form"
    takes = Ability.MULTIPLIERS

    def __init__(
        self, run: Run, oracle: Oracle, incumbent: Incumbent, instance: Instance | None = None
    ) -> None:
        super().__init__(run, oracle, incumbent)
        self._instance = self._instance if instance is None else instance
        self.ends: list[Evaluation] = []

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        has_integers = any(block.has_integers for block in structure.blocks)
        return "the second stage has integer variables" if has_integers else None

    def solve(self, start: Start) -> None:
        """Smooth, and then relax unless that converged. An equilibrium's own branch is first."""
        ways = [("smoothing", 0.0)] * (start.has_followers and self._relaxes)
        mu = NEAR_MU if start.is_near else np.inf
        ways += [("smoothing", mu), ("relaxation", mu)][: 1 + self._relaxes]
        for method, mu in ways:
            self._among_branches(self._descend(start.point, method, mu), BLIND_BUDGET, stays=True)
            if self._incumbent.is_converged:
                break

    def search(self, start: Start, others: int) -> None:
        """Solve by both methods. If that was cheap, try more starts, and other branches."""
        run, instance, mu = self._run, self._instance, NEAR_MU if start.is_near else np.inf
        before = run.clock.effort
        first = self._descend(start.point, "smoothing", mu)
        with run.budget(BUDGET if first.status == Status.CONVERGED else np.inf):
            if self._relaxes:
                self._descend(start.point, "relaxation", mu)
        is_solved = best(self.ends).status == Status.CONVERGED
        effort = BLIND_BUDGET if is_solved and not instance.data.size else BUDGET
        if run.clock.effort - before <= 2 * effort or run.options.starts:
            method = "relaxation" if run.options.schedule.polish else "smoothing"
            with run.budget(effort, covers_starts=True):
                self._descend(start.point, method, WIDE_MU)
                for point, near_mu in self._starts(others):
                    self._descend(point, method, near_mu)
            self._among_branches(best(self.ends), effort)
        self._among_branches(best(self.ends), BLIND_BUDGET, stays=True)

    def restore(self, cold: Point, others: int) -> None:
        """Minimise the violation from several starts, and solve from where that succeeds."""
        blind = multistart.blind(self._instance, max(others, 3), self._run.options.seed)
        for start in [cold, *blind]:
            end = self._offer(least_violation(self._run, self._lifted, start))
            if end.measure.relative < 1e-4:
                self.solve(Start(end.point, True, True))
            if best(self.ends).is_feasible:
                return

    def propose(self, cold: Point, leading: Point) -> None:
        """Look for what a search in the decision alone is apt to miss."""
        with self._run.budget(BUDGET / 2):
            for method in ("smoothing", "relaxation")[: 1 + self._relaxes]:
                self._descend(cold, method, np.inf)
        # A relaxation feels the other equilibria, which the followers' own answer hides.
        with self._run.budget(BUDGET):
            if self._relaxes and not self._instance.has_recourse:
                self._descend(leading, "relaxation", np.inf)
                self._among_branches(self._descend(leading, "relaxation", WIDE_MU), BLIND_BUDGET)

    @cached_property
    def _relaxes(self) -> bool:
        """A relaxation, like a given branch, ends on a solution only through the polish."""
        return self._run.options.schedule.polish and len(self._instance.program.g) > 0

    @cached_property
    def _lifted(self) -> Lifted:
        return Lifted(self._instance, self._run.options.schedule.sigma, self._run.clock)

    def _offer(self, end: Evaluation) -> Evaluation:
        self.ends.append(end)
        return self._incumbent.offer(end)

    def _descend(self, start: Point, method: str, mu: float) -> Evaluation:
        return self._offer(solve_extensive(self._run, self._lifted, start, method, mu))

    def _among_branches(self, start: Evaluation, effort: float, stays: bool = False) -> None:
        def solve(near: Evaluation, pattern: np.ndarray) -> Evaluation:
            end = solve_extensive(self._run, self._lifted, near.point, near.method, 0, pattern)
            return self._offer(replace(end, history=near.history))

        with self._run.budget(effort):
            patterns.search_branches(start, solve, stays)

    def _starts(self, count: int) -> Iterator[tuple[Point, float]]:
        """Where the followers can be solved alone, they screen the starts and complete them."""
        instance, oracle = self._instance, self._oracle
        has_decision = instance.program.first_stage and not instance.has_recourse
        if not has_decision or Smoothing.refusal(oracle.structure):
            for each in multistart.blind(instance, count, self._run.options.seed):
                yield each, 100 * NEAR_MU
            return
        for x in Smoothing(self._run, oracle, self._incumbent).screened(count):
            yield oracle.evaluate(x, None, instance).point, NEAR_MU
