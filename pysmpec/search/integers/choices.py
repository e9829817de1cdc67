"""The choices of the leader's integer variables that have been tried, and the best of them.

Each is a solve of the rest with those held fixed, or an evaluation where there is no rest.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.notes import INEXACT, Code, has, note
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.instance import Point
from pysmpec.program.reformulations.fixing import within_box
from pysmpec.program.residuals import UNDEFINED
from pysmpec.program.run import Evaluation, Run, record_of
from pysmpec.search.integers.domain import Choice, IntegerDomain
from pysmpec.search.protocol import Answer, Solve
from pysmpec.search.ranking import beats, rank

BUDGET, _FEWEST_SOLVES = 20.0, 40  # For each search: effort, or else this many solves.
_FRUITLESS = 4

#: Given a first choice and any warm start, it gives the answer, or leaves that to the next one.
IntegerSearch = Callable[["Choices", Choice, Point | None], Evaluation | None]


class Choices:
    def __init__(self, run: Run, oracle: Oracle, engine: str, solve: Solve) -> None:
        self.run, self.oracle, self._engine, self._solve = run, oracle, engine, solve
        instance = self.instance = oracle.structure.instance
        self._relaxed = replace(instance, program=replace(instance.program, integers=frozenset()))
        self.domain = IntegerDomain(instance.program, run.options.tolerance)
        self.is_pure = (
            instance.has_roles and len(self.domain.places) == instance.program.first_stage
        )
        self.is_pure &= not oracle.structure.is_coupled
        self.tried: dict[Choice, Evaluation] = {}  # Only the best keeps its per-scenario variables.
        self.best: tuple[Choice, Evaluation] | None = None
        self.ran_to = np.inf  # Where a relaxation that was unbounded ended.
        self.effort, self._runs_to = 0.0, np.inf  # The effort is that of the first solve.

    def solve(self, methods: Sequence[IntegerSearch], warm: Point | None, searches: bool) -> Answer:
        """Unless it ``searches``, it keeps the integers of the warm start."""
        program = self.instance.program
        start = program.start[: program.first_stage] if warm is None else warm.first_stage
        first = self.domain.nearest(start)
        try:
            if self.domain.allows(first) or not searches:
                self.attempt(first, warm)
            ends = (method(self, first, warm) for method in methods if searches)
            found = next(filter(None, ends), None) or self.verdict(first, False)
        except Stop as stop:
            found = replace(self.verdict(first, False), status=stop.status, is_proven=False)
        optima = [found] * (found.status == Status.CONVERGED)
        return Answer(self.instance, found, optima, self._runs_to, self.oracle.structure)

    def verdict(self, first: Choice, is_complete: bool) -> Evaluation:
        """The best so far. It ``is_complete`` if every other choice is proven no better."""
        if self.best is not None and self.best[1].measure is not UNDEFINED:
            found = self.best[1]
        else:
            with suppress(Stop):  # The response shows which constraint is at fault.
                self.attempt(first, None, is_response=True)
            found = self.nothing(first) if self.best is None else self.best[1]
        if found.status == Status.UNBOUNDED:
            return found
        if found.is_feasible and any(
            not each.is_feasible
            and each.measure.relative < 1e-10
            and self.may_gain(each.measure.objective)
            for each in self.tried.values()
        ):
            notes = note(Code.INTEGERS_ROUNDED)
            return replace(found, status=Status.FAILED, is_proven=False, notes=notes)
        if found.is_feasible:
            return replace(found, is_proven=is_complete and found.status == Status.CONVERGED)
        is_refuted = all(each.status == Status.INFEASIBLE for each in self.tried.values())
        status = Status.INFEASIBLE if is_complete or is_refuted else Status.FAILED
        return replace(found, status=status, is_proven=is_complete)

    def attempt(
        self, choice: Choice, warm: Point | None, searches: bool = False, is_response: bool = False
    ) -> bool:
        """Solve with these integers. Return whether that is the best so far."""
        is_over = self.best is not None and self.best[1].status == Status.UNBOUNDED
        if is_over or (choice in self.tried and not (searches or is_response)):
            return False
        clock, box = self.run.clock, self.domain.box(choice, choice)
        if warm is None:  # A solve that has a start can finish it, even after a stop.
            clock.check()
        before, began = clock.effort, clock.seconds
        if self.is_pure or is_response:
            clock.spend(2e-3 + 1e-7 * self.instance.size**0.8)
            x = np.clip(self.instance.program.start[: len(box[0])], *box)
            found = self.oracle.evaluate(x, None if warm is None else warm.per_scenario)
            if found.status == Status.CONVERGED:
                is_proven = Feature.OPTIMAL in self.oracle.provides
                found = replace(found, is_proven=is_proven and not has(found.notes, *INEXACT))
            record = record_of(found, self.instance, 1, clock.seconds - began)
            found = replace(found, history=(record,))
            found = found if self.is_pure else found.unfinished()
        else:
            found = self.within(box, warm, searches) or self.nothing(choice)
        # The first solve pays for setting up, and so overstates the rest.
        self.effort = min(self.effort or np.inf, clock.effort - before) or self.effort
        if not is_response and (choice not in self.tried or not beats(self.tried[choice], found)):
            self.tried[choice] = replace(
                found, point=Point(found.point.first_stage, np.zeros((0, 0)))
            )
        is_best = self.best is None or beats(found, self.best[1])
        if is_best or (self.best and self.best[0] == choice and not beats(self.best[1], found)):
            self.best = choice, found
            if self.is_pure:
                self.run.announce(found.history[0])
        if found.status in STOPS:
            raise Stop(found.status)
        return is_best

    def within(
        self, box: tuple[np.ndarray, np.ndarray], warm: Point | None, searches: bool
    ) -> Evaluation | None:
        """The relaxed problem's answer in a box, or None if its own rows rule that box out."""
        if (fixed := within_box(self._relaxed, *box)) is None:
            return None
        self.run.clock.spend(0.05 + 1e-3 * len(self.instance.program.variables))
        answer = self._solve(fixed.instance, warm and fixed.forth(warm), searches)
        found, program, history = answer.best, self.instance.program, []
        self._runs_to = min(self._runs_to, answer.runs_to)
        for record in found.history:
            _, expected, sample, _ = snapshot = record.snapshot
            # A rewrite may have added variables, so the others are found by name.
            known = dict(zip(sample.program.variables.names, expected, strict=True))
            values = np.pad(fixed.values, (0, program.per_scenario))
            values = np.array(list(map(known.get, program.variables.names, values)))
            whole = replace(sample, program=program)
            snapshot = snapshot._replace(expected=values, instance=whole, per_scenario=None)
            history.append(record._replace(snapshot=snapshot))
        point = Point(fixed.back(found.point.first_stage), found.point.per_scenario)
        return replace(found, point=point, history=tuple(history), pattern=None, doubtful=None)

    def nothing(self, choice: Choice) -> Evaluation:
        program = self.instance.program
        x = np.clip(program.start[: program.first_stage], *self.domain.box(choice, choice))
        point, engine = self.instance.at(x), self._engine
        return Evaluation(point, UNDEFINED, Status.INFEASIBLE, False, engine, is_proven=True)

    def deadline(self, share: float = 1.0) -> float:
        """The effort at which the next part of the search ends."""
        share *= max((self.run.options.starts or 0) / 8, 1)
        return self.run.clock.effort + share * max(BUDGET, _FEWEST_SOLVES * self.effort)

    def search_the_best(self) -> None:
        """Give the most promising choices a search of the continuous variables."""
        if self.is_pure or self.run.options.local_solves == 1:
            return
        end, fruitless = self.deadline(), 0
        for choice in sorted(self.tried, key=lambda each: rank(self.tried[each])):
            if not self.tried[choice].is_proven:
                local = self.tried[choice]
                self.attempt(choice, None, searches=True)
                # Where local solves keep proving right, their ranking of the choices stands.
                fruitless = 0 if beats(self.tried[choice], local) else fruitless + 1
                if self.run.clock.effort > end or fruitless == _FRUITLESS:
                    return

    def may_gain(self, cost: float) -> bool:
        if self.best is None or not self.best[1].is_feasible:
            return True
        held = self.best[1].measure.objective
        return cost < held - 1e-8 * max(1, abs(held))
