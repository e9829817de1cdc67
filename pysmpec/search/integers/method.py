"""Tries every choice of the integer variables where they are few, and else searches by swaps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.notes import Code, note
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.solver import Feature
from pysmpec.program.instance import Point
from pysmpec.program.integer_domain import Choice
from pysmpec.program.run import Evaluation
from pysmpec.search.incumbent import diverged, stopped
from pysmpec.search.integers.choices import BUDGET, Choices
from pysmpec.search.integers.swaps import ENDLESS, Merit, SwapSearch
from pysmpec.search.protocol import Answer

_ALWAYS_LISTED, _MOST_LISTED, _MOST_PROVEN = 32, 20_000, 1_000_000


class ByIntegers(Choices):
    method = "every choice of the integers if they are few, and else a greedy and swap search"

    def answer(self, warm: Point | None, searches: bool) -> Answer:
        program = self.instance.program
        start = program.start[: program.first_stage] if warm is None else warm.first_stage
        first = self.domain.nearest(start)
        try:
            if self.domain.allows(first) or not searches:
                self.attempt(first, warm)
            if not searches:
                found = self.verdict(first, False)
            elif self._enumerate():
                found = self.verdict(first, all(each.is_proven for each in self.tried.values()))
            else:
                found = self._by_swaps(first, start, warm)
        except Stop as stop:
            found = stopped(self.verdict(first, False), stop.status)
        return self._answer(found, self.oracle.structure)

    def _enumerate(self) -> bool:
        """Return whether the choices are few enough."""
        is_exact = self.is_pure and Feature.COMPLETE in self.oracle.provides
        is_proving = is_exact and self.run.options.engine == "global"
        if (listed := self.domain.all(_MOST_PROVEN if is_proving else _MOST_LISTED)) is None:
            return False
        if listed:  # This one shows what each costs.
            self.attempt(listed[len(listed) // 2], None)
        is_cheap = len(listed) * self.effort <= BUDGET * (2 if self.is_pure else 0.25)
        if not (is_proving or is_cheap or len(listed) <= _ALWAYS_LISTED):
            return False
        for choice in listed:
            self.attempt(choice, None)
        self.search_the_best()
        return True

    def _by_swaps(self, first: Choice, start: np.ndarray, warm: Point | None) -> Evaluation:
        domain, clock, swaps = self.domain, self.run.clock, SwapSearch(self.domain, self._merit)
        relaxed, is_done = None, True
        if starts := domain.starts(start, clock):
            swaps.best_of(starts)
        with clock.budget(BUDGET / 2):  # A relaxation only suggests a choice, and may bound all.
            relaxed = self.within(domain.whole_box, warm, searches=False)
        if relaxed is not None and relaxed.status in STOPS:
            raise Stop(relaxed.status)
        if relaxed is not None and relaxed.is_feasible:
            starts += filter(None, [domain.nearest_allowed(relaxed.point.first_stage, clock)])
        if starts:
            swaps.descend(swaps.best_of(starts), self._due(3))
            if self.run.options.local_solves > 1:
                swaps.restart(self.best or first, self.run.options.seed, self._due(1))
            self.search_the_best()
            is_done = swaps.descend(self.best or first, self._due(1))[1]
        bound = -np.inf
        if relaxed and relaxed.is_proven and relaxed.status != Status.UNBOUNDED:
            bound = relaxed.measure.objective if relaxed.is_feasible else np.inf
        is_complete = bound == np.inf or (bound > -np.inf and not self.incumbent.may_gain(bound))
        found = self.verdict(first, is_complete)
        if found.status != Status.CONVERGED or is_complete:
            return found
        reach = abs(found.point.first_stage).max()
        if relaxed and relaxed.status == Status.UNBOUNDED:  # So no neighbourhood can show much.
            is_endless = reach > abs(relaxed.point.first_stage).max() / 2
            return diverged(found) if is_endless or self._is_endless else found.unfinished()
        if is_done:
            return replace(found, bound=bound, notes=found.notes + note(Code.INTEGERS_SEARCHED))
        found = replace(found, bound=bound, notes=found.notes + note(Code.INTEGERS_BUDGET))
        return diverged(found) if self._is_endless else found.unfinished()

    def _merit(self, choice: Choice) -> Merit:
        best = self.incumbent.best
        self.attempt(choice, best.point if best and best.is_feasible else None)
        if (found := self.tried.get(choice)) is None:  # The search is over.
            return Merit(np.inf, False)
        measure = found.measure
        return Merit(
            measure.objective if found.is_feasible else measure.relative, found.is_feasible
        )

    def _due(self, share: float) -> Callable[[], bool]:
        end = self.deadline(share)
        return lambda: self.run.clock.effort > end

    @property
    def _is_endless(self) -> bool:
        assert self.best is not None
        ends = np.where(np.array(self.best) > 0, self.domain.upper, self.domain.lower)
        return bool(np.any(np.isinf(ends) & (np.abs(self.best) > ENDLESS / 1e3)))
