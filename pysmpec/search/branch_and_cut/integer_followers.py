"""The search for a leader whose followers have integer variables."""

from dataclasses import replace
from functools import cached_property
from operator import itemgetter

import numpy as np

from pysmpec.backends import highs
from pysmpec.core.errors import ModelError, listing
from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.integer_domain import Choice
from pysmpec.program.reformulations.scaling import FAR
from pysmpec.program.run import Evaluation, Run
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.search.along_breakpoints import AlongBreakpoints, Due, margins
from pysmpec.search.bounds.ray import find_ray
from pysmpec.search.branch_and_cut.candidates import Candidates
from pysmpec.search.branch_and_cut.heuristics import due
from pysmpec.search.branch_and_cut.high_point import HighPoint
from pysmpec.search.branch_and_cut.high_point_tree import HighPointTree
from pysmpec.search.branch_and_cut.method import BranchAndCut
from pysmpec.search.incumbent import Incumbent, diverged
from pysmpec.search.integers.swaps import ENDLESS, Merit, SwapSearch
from pysmpec.search.multistart import across
from pysmpec.search.protocol import Ability
from pysmpec.search.ranking import is_lower

_FEW_CHOICES, _MOST_CHOICES, _MOST_FLOORS = 64, 1_000_000, 2
_MOST_COLUMNS, _MOST_CURVED_COLUMNS = 100_000, 600  # Of a relaxation that a default solve tries.
_FEWEST_EVALUATIONS = 12  # That the tree's budget pays for, however dear they are.


class ValueFunctionCuts(BranchAndCut):
    method = "branch-and-cut with value-function cuts, and a search along the breakpoints"
    takes = BranchAndCut.takes | Ability.TAILS | Ability.PESSIMISM

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        self._program = self._instance.program
        self._is_pure = len(self._domain.places) == self._program.first_stage
        self._swaps: dict[bytes, SwapSearch] = {}  # By the continuous decisions.
        self._is_listed, self._settled = False, np.nan
        self._worth = b"", 0.0  # Of the margins, at a decision.
        self._dearest = 0.0  # The effort of an evaluation.
        self._is_open = not np.isfinite(self._domain.whole_box).all()
        self._sought = 0.0  # How far off a ray was last sought on the way.

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        return None if structure.integer_followers else "no follower has integer variables"

    @staticmethod
    def _reduced(structure: Structure) -> TwoStage:
        return TwoStage.unreduced(structure.instance)

    def _begin(self, u: np.ndarray, starts: list[Choice]) -> None:
        self._start = LeaderFeasibleSet(self._program, self._run.options.tolerance).projected(u)
        choices = starts or [self._domain.nearest(self._start)]
        self._start = self._with(self._start, min(choices, key=self._optimum_with))

    def _optimum_with(self, choice: Choice) -> float:
        """But for the continuous decisions, which the line search moves later."""
        found = self._response(self._with(self._start, choice))
        return found.measure.objective if found.is_feasible else np.inf

    def _branch(self) -> None:
        if self._is_open and self._is_endless():
            return
        relaxation = self._relaxation
        is_linear = relaxation is not None and relaxation.form.is_linear
        is_projected = relaxation is not None and relaxation.is_projected
        if self._is_pure and not is_projected and self._enumerated(is_linear):
            return
        if relaxation is None and self._is_global:
            names = listing(each.name for each in self._oracle.structure.integer_followers)
            raise ModelError(
                f'engine="global" needs the costs and the constraints of {names} to be linear in '
                "the decision, and no function that SCIP lacks. Use the default engine."
            )
        # With many scenarios, or with curves, the relaxation is too weak to point the way.
        if not (is_projected or (is_linear and len(self._instance) == 1)):
            self._descend(
                self._best,
                self._due(2.5 if self._is_pure else 5, 0.1),
                self._due(0.5 if is_linear else 1.5, 0.4),
            )
        most = np.inf if self._is_global else _MOST_COLUMNS if is_linear else _MOST_CURVED_COLUMNS
        if relaxation is None or len(self._instance) * relaxation.form.width > most:
            return
        is_due = (lambda: False) if self._is_global else self._due(1 if is_linear else 0.2)
        for _ in range(0 if self._has_ray else _MOST_FLOORS):
            is_far = self._tree.search(relaxation.mixed, self._cutoff, is_due, self._raise_bound)
            if not is_far or self._is_endless():
                break
        for _, x in sorted(self._tree.unsettled, key=itemgetter(0))[:3]:
            if not self._is_closed:  # SCIP's tolerance may have crossed a breakpoint.
                self._lines.descend(x, self._due(0.2), lambda: True)

    def _enumerated(self, is_linear: bool) -> bool:
        """Try every choice, if they are fewer than the columns of the tree's linear programs."""
        most = self._instance.size if len(self._instance) > 1 or not is_linear else 1
        most = max(most, _FEW_CHOICES * (not is_linear), _MOST_CHOICES * (not self._relaxation))
        if (choices := self._domain.all(most) if len(self._domain.places) else [()]) is None:
            return False
        is_due, is_exact = (lambda: False) if self._is_global else self._due(2), True
        # In this order an early stop has seen the whole range, and more answers recur.
        for k in np.random.default_rng(self._run.options.seed).permutation(len(choices)):
            if is_due():
                return False
            self._run.clock.check()
            is_exact &= self._candidates.by_oracle(self._with(self._start, choices[k])).is_known
        if is_exact:
            self._candidates.raise_bound(self._candidates.cost)
        self._is_listed = True
        return True

    def _is_local_optimum(self, starts: list[Choice]) -> bool:
        if self._candidates.bound == np.inf or self._is_endless():
            return False
        options, is_explored = self._run.options, self._due(1, 0.5)
        if len(self._lines.directions) > 1 and options.local_solves > 1:
            for x in across(self._program, options.local_solves - 1, options.seed):
                if not is_explored():
                    self._descend(self._program.rounded(x), is_explored, is_explored)
        if not self._is_listed and self._settled != self._candidates.cost:
            self._descend(self._best, self._due(2, 0.1), self._due(0.2, 0.5))
        return self._is_listed or self._settled == self._candidates.cost

    @property
    def _has_neighbours(self) -> bool:
        return len(self._domain.places) > 0 and not self._is_listed

    def _descend(self, x: np.ndarray, is_due: Due, is_explored: Due) -> None:
        """By turns in the integers, along lines, and with the followers' integers held."""
        start, options, before = x + np.nan, self._run.options, self._candidates.cost
        is_best = x is self._best
        while not (np.array_equal(x, start) or is_due()):
            start = x
            if len(self._domain.places):
                swaps = self._swaps_at(x)
                choice = swaps.descend(self._domain.nearest(x), is_due)[0]
                if self._is_pure and options.local_solves > 1:
                    choice = swaps.descend(
                        swaps.restart(choice, options.seed, is_explored), is_due
                    )[0]
                x = self._with(x, choice)
            x = x if self._is_pure else self._lines.descend(x, is_due, is_explored)
            if self._is_pure or len(x) == 1:
                break
            start = start if len(self._domain.places) else x
            x = self._with_answers_held(x, is_due)
        if not is_due() and (is_best or self._candidates.cost < before):
            self._settled = self._candidates.cost

    def _with_answers_held(self, x: np.ndarray, is_due: Due) -> np.ndarray:
        """The best decision that keeps the followers' answers optimal, if that gains. It lands on
        many ties at once (Dobson and Kalish, 1988)."""
        relaxation, found, is_spent = self._relaxation, self._response(x), self._due(0.1)
        if relaxation is None or relaxation.is_projected or not found.is_feasible:
            return x
        if len(self._instance) * len(relaxation.form.program.g) > _MOST_CURVED_COLUMNS:
            return x
        own = Candidates(
            replace(self._run, observers=()), self._oracle, self._incumbent, self._problem
        )
        own.u, own.cost = x, found.measure.objective
        HighPointTree(self._run.clock, relaxation, own).search(
            relaxation.holding(np.asarray(found.point.per_scenario)),
            lambda: own.cost,
            lambda: is_due() or is_spent(),
        )
        self._response(own.u)
        return own.u

    def _swaps_at(self, x: np.ndarray) -> SwapSearch:
        def merit(choice: Choice) -> Merit:
            found = self._response(self._with(x, choice))
            cost, _, violation = found.measure
            return Merit(cost if found.is_feasible else violation, found.is_feasible)

        key = np.delete(x, self._domain.places).tobytes()
        return self._swaps.setdefault(key, SwapSearch(self._domain, merit))

    def _conclude(self, start: np.ndarray, is_settled: bool) -> None:
        x, program = self._candidates.u, self._program
        if x is not None and (short := self._lines.stopping_short(x)):
            j, x = short
            self._candidates.u, self._candidates.cost = x, self._response(x).measure.objective
            margin = margins(program, x)[j] * program.variables.units[j]
            self._incumbent.notes += note(Code.ONLY_APPROACHED, program.variables.names[j], margin)
        if self._has_ray or self._is_closed or not self._is_open or x is None:
            return super()._conclude(self._start, is_settled)
        # The followers' answers jump, so a cost with no floor can have any number of local optima.
        is_adrift = self._candidates.bound == -np.inf and self._has_unbounded_relaxation()
        has_run_off = self._has_run_off()
        super()._conclude(self._start, is_settled and not (is_adrift or has_run_off))
        if has_run_off:
            self._incumbent.best = diverged(self._incumbent.leading)

    def _has_run_off(self) -> bool:
        """Whether the best decision is far off where it has no bound, and gains by going on."""
        x, (lower, upper) = self._best, self._domain.whole_box
        is_far = (abs(x) > FAR) & np.isinf(np.where(x > 0, upper, lower))
        if not is_far.any() or abs(x[is_far]).max() > ENDLESS:
            return bool(is_far.any())
        found = self._oracle.evaluate(np.where(is_far, 2 * x, x))
        return found.is_feasible and is_lower(found.measure.objective, self._candidates.cost)

    def _has_unbounded_relaxation(self) -> bool:
        if (relaxation := self._relaxation) is None or not relaxation.form.is_linear:
            return False
        return highs.minimise(*relaxation.mixed.linear).status == Status.UNBOUNDED

    def _raise_bound(self, bound: float) -> None:
        """The tree leaves out the margins, so the bound gives up what they could gain."""
        if len(self._lines.approaching) and bound < np.inf:
            share = self._run.options.gap / 4 * max(abs(bound), self._incumbent.cost_floor)
            bound -= max(share, self._worth_of_margins(self._best))
        self._candidates.raise_bound(float(bound))

    def _worth_of_margins(self, x: np.ndarray) -> float:
        """By the cost's slopes at x, each on the side where it does not jump."""
        if self._worth[0] != x.tobytes():
            steps, oracle = self._lines.approaching * margins(self._program), self._oracle
            here = self._candidates.response(x).measure.objective
            costs = [
                [oracle.evaluate(x + way * e).measure.objective for way in (1, -1)] for e in steps
            ]
            changes = np.nan_to_num(abs(np.array(costs) - here), nan=np.inf).min(axis=1)
            self._worth = x.tobytes(), 1.01 * float(changes[changes < np.inf].sum())
        return self._worth[1]

    def _is_endless(self) -> bool:
        if not self._has_ray and (u := self._candidates.u) is not None:
            found = self._candidates.response(u)
            self._has_ray = found.is_feasible and find_ray(self._instance, found.point) is not None
        return self._has_ray

    def _due(self, share: float, reserve: float = 0.25) -> Due:
        clock, is_spent = self._run.clock, due(self._run, self._problem, share, 0)
        began, left, count = clock.effort, reserve * clock.remaining, share * _FEWEST_EVALUATIONS
        return lambda: (
            self._has_ray
            or self._reach > ENDLESS
            or clock.remaining < left
            or (is_spent() and clock.effort - began > count * self._dearest)
        )

    def _with(self, x: np.ndarray, choice: Choice) -> np.ndarray:
        return np.clip(x, *self._domain.box(choice, choice))

    def _response(self, x: np.ndarray) -> Evaluation:
        self._run.clock.check()
        before = self._run.clock.effort
        self._candidates.by_oracle(x)
        self._dearest = max(self._dearest, self._run.clock.effort - before)
        # While the decision runs off, since rounding spoils a proof from very far.
        if self._is_open and self._reach > 10 * max(self._sought, 1):
            self._sought = self._reach
            self._is_endless()
        return self._candidates.response(x)

    @property
    def _best(self) -> np.ndarray:
        return self._start if self._candidates.u is None else self._candidates.u

    @property
    def _reach(self) -> float:
        return float(abs(self._best).max(initial=0))

    @cached_property
    def _relaxation(self) -> HighPoint | None:
        return HighPoint.of(self._instance, self._domain.whole_box)

    @cached_property
    def _tree(self) -> HighPointTree:
        assert self._relaxation is not None
        return HighPointTree(self._run.clock, self._relaxation, self._candidates)

    @cached_property
    def _lines(self) -> AlongBreakpoints:
        return AlongBreakpoints(self._run, self._oracle, self._response)
