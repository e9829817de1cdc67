"""The choices of the leader's integer variables that have been tried.

Each is a solve of the rest with those held fixed, or an evaluation where there is no rest.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.notes import INEXACT, has
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.program.instance import Point
from pysmpec.program.integer_domain import Choice, IntegerDomain
from pysmpec.program.reformulations.fixing import within_box
from pysmpec.program.residuals import UNDEFINED
from pysmpec.program.run import Evaluation, Run, record_of
from pysmpec.search.incumbent import refuted
from pysmpec.search.protocol import Decomposition, Solve
from pysmpec.search.ranking import beats, rank

BUDGET, _FEWEST_SOLVES = 20.0, 40  # For each search: effort, or else this many solves.
_FRUITLESS = 4


class Choices(Decomposition):
    def __init__(self, run: Run, oracle: Oracle, engine: str, solve: Solve) -> None:
        super().__init__(run, oracle, engine, solve)
        instance, program = self.instance, self.instance.program
        self._relaxed = replace(instance, program=replace(program, integers=frozenset()))
        self.domain = IntegerDomain(program, run.options.tolerance)
        self.is_pure = instance.has_roles and len(self.domain.places) == program.first_stage
        self.is_pure &= not oracle.structure.is_coupled
        self.tried: dict[Choice, Evaluation] = {}  # Without their per-scenario variables.
        self.best: Choice | None = None  #: The incumbent's.
        self.effort = 0.0  #: Of one solve.

    def verdict(self, first: Choice, is_complete: bool) -> Evaluation:
        """The best so far. It ``is_complete`` if every other choice is proven no better."""
        incumbent = self.incumbent
        if incumbent.best is None or incumbent.best.measure is UNDEFINED:
            with suppress(Stop):  # The response shows which constraint is at fault.
                self.attempt(first, None, is_response=True)
            incumbent.best = incumbent.best or self.nothing(first)
        return incumbent.verdict_on_integers(self.tried.values(), is_complete)

    def attempt(
        self, choice: Choice, warm: Point | None, searches: bool = False, is_response: bool = False
    ) -> bool:
        """Solve with these integers. Return whether that is the best so far."""
        is_over = self.best is not None and self.incumbent.leading.status == Status.UNBOUNDED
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
        is_best = self.incumbent.offer_subproblem(found, wins_ties=choice == self.best)
        if self.incumbent.best is found:
            self.best = choice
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
        self._far_cost = min(self._far_cost, answer.far_cost)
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
        return refuted(
            Evaluation(self.instance.at(x), UNDEFINED, Status.FAILED, False, self._engine)
        )

    def deadline(self, share: float = 1.0) -> float:
        """The effort at which the next part of the search ends."""
        share *= self.run.options.effort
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
