"""The equilibrium that is best for the leader, by Ipopt. It takes any block, locally."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.equilibria.nlp.continuation import NEAR_MU, WIDE_MU
from pysmpec.equilibria.nlp.lifted import Lifted
from pysmpec.equilibria.nlp.local_solve import solve_extensive
from pysmpec.equilibria.solver import GAIN, BlockResponse, Feature, Grade
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Run

_CHUNK = 500  # Variables in one solve.
_DECISION_TOLERANCE = 1e-9  # A decision that rests on a tie is known only this closely.
_MOST_FAILURES = 20  # Scenarios that are solved alone and in vain, before the rest are left.


class TieBreaker:
    """Holds the best values known for each scenario of a block, and their grades."""

    def __init__(
        self, run: Run, part: Instance, first_stage: np.ndarray, per_scenario: np.ndarray
    ) -> None:
        self._run, self._part, self._first_stage = run, part, first_stage
        self._checker, self._failures = ResidualCheck(part.program), 0
        self.per_scenario = per_scenario
        self.unsolved = 0  #: The scenarios that are feasible, but in which no solve converged.
        self.costs, self._violations = self._checked(slice(None), per_scenario)
        self.grades = np.where(self.is_feasible, Grade.FEASIBLE, Grade.FAILED).astype(np.int8)

    @property
    def is_feasible(self) -> np.ndarray:
        return self._violations <= self._run.options.tolerance

    @property
    def is_clearly_infeasible(self) -> np.ndarray:
        """Where more is violated than rounding can explain."""
        if self.is_feasible.all():
            return ~self.is_feasible
        point = Point(self._first_stage, self.per_scenario)
        relative = self._checker.table(self._part, point)[:, 2]
        return ~self.is_feasible & (relative > 1e-10)

    def offer(self, which: np.ndarray, per_scenario: np.ndarray) -> np.ndarray:
        """Keep these values where they are better. Return where that is."""
        costs, violations = self._checked(which, per_scenario)
        tolerance = self._run.options.tolerance
        old, is_feasible = self.costs[which], violations <= tolerance
        was_feasible = self._violations[which] <= tolerance
        with np.errstate(invalid="ignore"):
            gains = is_feasible & (costs < old - GAIN * np.maximum(1, abs(old)))
        takes = (
            np.where(was_feasible, gains, violations < self._violations[which] / 2)
            | is_feasible & ~was_feasible
        )
        rows = which[takes]
        self.per_scenario[rows] = per_scenario[takes]
        self.costs[rows] = costs[takes]
        self._violations[rows] = violations[takes]
        self.grades[which[takes & is_feasible]] = Grade.FEASIBLE
        return takes & is_feasible

    def improve(
        self,
        which: np.ndarray,
        tries_all: bool = False,
        exact: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    ) -> None:
        """Optimise these scenarios. ``exact`` moves Ipopt's values onto a true equilibrium."""
        size = max(_CHUNK // self._part.program.per_scenario, 1)
        for begin in range(0, len(which), size):
            self._together(which[begin : begin + size], tries_all, exact)

    def _together(
        self,
        which: np.ndarray,
        tries_all: bool,
        exact: Callable[[np.ndarray, np.ndarray], np.ndarray] | None,
    ) -> None:
        """Solve some scenarios as one problem and, if that fails, each half on its own."""
        run = self._run
        if self._failures >= _MOST_FAILURES and not self.is_feasible[which].all():
            return
        run.clock.check()
        some = self._part.subset(which, np.ones(len(which)))
        lifted = Lifted(
            some.decided(self._first_stage, _DECISION_TOLERANCE),
            run.options.schedule.sigma,
            run.clock,
        )
        fresh = some.at(self._first_stage).nudged()
        starts = [(fresh, "smoothing", np.inf), (fresh, "relaxation", WIDE_MU)]
        if np.all(self._violations[which] < 1e3):
            starts.insert(
                0, (Point(self._first_stage, self.per_scenario[which]), "relaxation", NEAR_MU)
            )
        ends: list[Evaluation] = []
        for start in starts:
            ends.append(end := solve_extensive(replace(run, observers=()), lifted, *start))
            per_scenario = np.asarray(end.point.per_scenario)
            if end.is_feasible or (len(which) == 1 and not np.isfinite(self._violations[which[0]])):
                if exact and end.is_feasible:  # Along a tie, that may drift past a leader's row.
                    moved = exact(which, per_scenario)
                    holds = self._checked(which, moved)[1] <= run.options.tolerance
                    per_scenario = np.where(holds[:, None], moved, per_scenario)
                self.offer(which, per_scenario)
            if end.status == Status.CONVERGED and not tries_all:
                break
        if any(end.status == Status.CONVERGED for end in ends):
            return
        if len(which) > 1:
            for half in np.array_split(which, 2):
                self._together(half, tries_all, exact)
        elif any(end.is_diverging and end.measure.objective < -1e6 for end in ends):
            self.grades[which] = Grade.UNBOUNDED
        elif not self.is_feasible[which[0]]:
            self._failures += 1
            self.grades[which] = (
                Grade.INFEASIBLE if any(e.is_refuted for e in ends) else Grade.FAILED
            )
        else:
            self.unsolved += 1

    def _checked(
        self, which: np.ndarray | slice, per_scenario: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        some = replace(self._part, data=self._part.data[which])
        table = self._checker.table(some, Point(self._first_stage, per_scenario))
        violations = np.where(np.isfinite(table).all(axis=1), table[:, 1:].max(axis=1), np.inf)
        return table[:, 0], violations


class LocalNlp:
    name, engine = "Ipopt in each scenario", "extensive"

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        self._run, self._per_scenario = run, block.per_scenario
        self._program = structure.program.within(block.per_scenario)

    @staticmethod
    def provides(block: Block) -> Feature:
        return Feature(0)

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        return "it has integer variables" if block.has_integers else None

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        part = instance.with_program(self._program)
        breaker = TieBreaker(
            self._run, part, first_stage, np.full((len(part), len(self._per_scenario)), np.nan)
        )
        everything = np.arange(len(part))
        if guess is not None:
            breaker.offer(everything, guess)
        breaker.improve(everything, tries_all=len(self._program.g) > 0)
        notes = note(Code.LOCAL_SOLVES)
        if breaker.unsolved and part.has_second_stage:
            notes += note(Code.SECOND_STAGE_UNSOLVED, breaker.unsolved)
        return BlockResponse(
            Factor(self._per_scenario, breaker.per_scenario), breaker.grades, notes
        )
