"""What both kinds of branch-and-cut share: a greedy incumbent before the tree, and the verdict."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.backends.linear import Range
from pysmpec.core.clock import Stop
from pysmpec.core.notes import INEXACT, Code, has, note
from pysmpec.core.options import Options
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.integer_domain import Choice, IntegerDomain
from pysmpec.program.run import Run, Unfinished
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.search.branch_and_cut.candidates import Candidates
from pysmpec.search.branch_and_cut.heuristics import Heuristics
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.l_shaped.by_regions import may_share_bases
from pysmpec.search.protocol import Ability, Search, Start

#: A continuous problem with no more variables in a scenario does better on shared bases. The second
#: is for many scenarios.
_NARROW, _WIDE = 40, 200
_FEW_CHOICES = 200
_MOST_VARIABLES = 5e6  # In all the subproblems together.


class BranchAndCut(Search):
    takes = Ability.INTEGERS | Ability.PROOF

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        self._problem = self._reduced(oracle.structure)
        self._candidates = Candidates(run, oracle, incumbent, self._problem)
        self._domain = IntegerDomain(self._instance.program, run.options.tolerance)
        self._is_global = run.options.engine == "global"
        # By default it aims at the very optimum, as closing the last of a gap costs little.
        is_asked = self._is_global or run.options.gap != Options.gap
        self._gap = run.options.gap / 2 if is_asked else Limits().relative_gap
        self._has_ray = False

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        instance, program = structure.instance, structure.program
        if instance.is_sample:
            return "its proof needs all the scenarios"
        is_many = len(instance) >= SETTINGS.many_scenarios
        is_wide = program.per_scenario > (_WIDE if is_many else _NARROW)
        if not (program.integers or is_wide) or not program.first_stage:
            return "it has no decision, or it is small and continuous"
        if structure.two_stage is None:
            return "it does not reduce to a two-stage linear program"
        if not is_many or (may_share_bases(structure) and not is_wide):
            return None
        domain = IntegerDomain(program, 1)
        if len(domain.places) == program.first_stage and domain.all(_FEW_CHOICES) is not None:
            return "its scenarios are many, and its choices few"
        is_large = structure.two_stage.instance.size > _MOST_VARIABLES
        return "its scenarios are too many for each to keep a basis" if is_large else None

    def solve(self, start: Start) -> None:
        candidates, clock, program = self._candidates, self._run.clock, self._instance.program
        x = program.rounded(np.clip(start.point.first_stage, *self._domain.whole_box))
        u = self._problem.digits.of(x)
        if self._incumbent.cost < np.inf:  # A warm start.
            known = self._problem.digits.of(self._incumbent.leading.point.first_stage)
            candidates.offer(known, self._incumbent.cost)
        try:
            starts = self._domain.starts(x, clock) if len(self._domain.places) else []
            self._begin(u, starts)
            self._branch()
            self._conclude(u, self._is_closed or self._is_local_optimum(starts))
        except Stop as stop:
            best = u if candidates.u is None else candidates.u
            x = self._problem.digits.decision(best)
            raise Unfinished(
                stop.status, x, lambda: candidates.response(best).unfinished()
            ) from None

    @staticmethod
    def _reduced(structure: Structure) -> TwoStage:
        assert structure.two_stage is not None
        return structure.two_stage

    @cached_property
    def _heuristics(self) -> Heuristics:
        optimum = self._optimum_with
        return Heuristics(self._run, self._problem, self._domain, self._candidates, optimum)

    def _begin(self, u: np.ndarray, starts: list[Choice]) -> None:
        """Find a first candidate."""
        self._heuristics.descend(starts if self._heuristics.is_quick else [])

    @abstractmethod
    def _branch(self) -> None:
        """Improve the candidates and their bound."""

    @abstractmethod
    def _optimum_with(self, choice: Choice) -> float:
        """Offer the best continuous decisions for these integers. Infinite unless it finds them."""

    def _is_local_optimum(self, starts: list[Choice]) -> bool:
        """Search on from the best candidate. Return whether it ends at one."""
        candidates = self._candidates
        if candidates.u is not None:
            starts = [self._domain.nearest(self._problem.digits.decision(candidates.u))]
        if not starts or candidates.bound == np.inf or self._has_ray:
            return False
        if self._has_neighbours:
            return self._heuristics.finish(starts)
        return self._problem.has_integer_recourse

    @property
    def _has_neighbours(self) -> bool:
        """Whether they can be tried. With integer recourse, each may take as long as the tree."""
        return len(self._domain.places) > 0 and not self._problem.has_integer_recourse

    def _box_with(self, choice: Choice) -> Range:
        """The bounds of the first stage, with these integers."""
        lower, upper = self._domain.box(choice, choice)
        fixed = self._problem.digits.of(np.where(lower == upper, lower, 0))
        is_integer = self._problem.instance.program.integrality[: len(fixed)] > 0
        lower, upper = (np.where(is_integer, fixed, end) for end in self._problem.box)
        return lower, upper

    def _conclude(self, start: np.ndarray, is_settled: bool) -> None:
        candidates, incumbent = self._candidates, self._incumbent
        candidates.announce()
        found = candidates.response(start if candidates.u is None else candidates.u)
        found = replace(found, engine=self.name)
        if found.is_feasible and self._has_ray:
            return incumbent.certify(found, Status.UNBOUNDED)
        if not found.is_feasible and candidates.bound == np.inf:
            return incumbent.certify(found, Status.INFEASIBLE)
        incumbent.offer(found.unfinished())
        if found.status != Status.CONVERGED:
            return
        if incumbent.is_closed:
            return incumbent.certify(found, Status.CONVERGED)
        incumbent.notes += note(Code.BOUND_BUDGET, when=not self._is_global)
        is_borne_out = abs(found.measure.objective - candidates.cost) <= self._slack(1e-6)
        if is_settled and is_borne_out and not has(found.notes, *INEXACT):
            notes = note(Code.INTEGERS_SEARCHED, when=self._has_neighbours)
            incumbent.offer(replace(found, notes=found.notes + notes))

    def _cutoff(self) -> float:
        cost = self._candidates.cost
        return cost - self._slack(self._gap) * (self._gap > 1e-6) if cost < np.inf else cost

    def _slack(self, gap: float) -> float:
        return gap * max(abs(self._candidates.cost), self._incumbent.cost_floor)

    @property
    def _is_closed(self) -> bool:
        candidates = self._candidates
        return candidates.cost - candidates.bound <= self._slack(self._run.options.gap) < np.inf
