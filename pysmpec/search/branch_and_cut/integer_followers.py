"""The search for a leader whose followers have integer variables."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from pysmpec.backends.algebra import depends
from pysmpec.backends.mip import Mixed
from pysmpec.core.errors import ModelError, listing
from pysmpec.core.notes import Code, note
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.integer_domain import Choice
from pysmpec.program.run import Evaluation, Run
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.program.single_level.value_function import ValueFunction
from pysmpec.search.along_breakpoints import AlongBreakpoints, margins
from pysmpec.search.bounds.ray import has_ray
from pysmpec.search.branch_and_cut.heuristics import due
from pysmpec.search.branch_and_cut.high_point import HighPoint
from pysmpec.search.branch_and_cut.high_point_tree import HighPointTree
from pysmpec.search.branch_and_cut.method import BranchAndCut
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.integers.swaps import Merit, SwapSearch
from pysmpec.search.multistart import across
from pysmpec.search.protocol import Ability

_FEW_CHOICES, _MOST_CHOICES, _MOST_FLOORS = 64, 1_000_000, 2
_MOST_COLUMNS, _MOST_CURVED_COLUMNS = 100_000, 600  # Of a relaxation that a default solve tries.


class ValueFunctionCuts(BranchAndCut):
    method = "branch-and-cut with value-function cuts, and a search along the breakpoints"
    takes = BranchAndCut.takes | Ability.TAILS | Ability.PESSIMISM

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        self._due = partial(due, run, self._problem)
        self._is_pure = len(self._domain.places) == self._instance.program.first_stage
        self._swaps: dict[bytes, SwapSearch] = {}  # By the continuous decisions.
        self._is_listed = False

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        return None if structure.integer_followers else "no follower has integer variables"

    @staticmethod
    def _reduced(structure: Structure) -> TwoStage:
        return TwoStage.unreduced(structure.instance)

    def _begin(self, u: np.ndarray, starts: list[Choice]) -> None:
        feasible_set = LeaderFeasibleSet(self._instance.program, self._run.options.tolerance)
        self._start = feasible_set.projected(u)
        choices = starts or [self._domain.nearest(self._start)]
        self._start = self._with(self._start, min(choices, key=self._optimum_with))

    def _branch(self) -> None:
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
            self._improve(self._due(0.5 if is_linear else 1.5), self._due(2))
        if relaxation is None:
            return
        columns = len(self._instance) * relaxation.form.width
        if self._is_global or columns <= (_MOST_COLUMNS if is_linear else _MOST_CURVED_COLUMNS):
            is_due = (lambda: False) if self._is_global else self._due(1 if is_linear else 0.2)
            for _ in range(_MOST_FLOORS):
                if (
                    not self._tree.search(self._mixed, self._cutoff, is_due, self._raise_bound)
                    or self._is_endless()
                ):
                    break
            for _, x in sorted(self._tree.unsettled, key=lambda each: each[0])[:3]:
                if not self._is_closed:
                    self._lines.descend(x, self._due(0.2), lambda: False)

    def _optimum_with(self, choice: Choice) -> float:
        """The line search moves the continuous decisions later."""
        found = self._response(self._with(self._start, choice))
        return found.measure.objective if found.is_feasible else np.inf

    def _is_endless(self) -> bool:
        if (u := self._candidates.u) is not None:
            self._has_ray = has_ray(self._instance, self._response(u).point)
        return self._has_ray

    def _is_local_optimum(self, starts: list[Choice]) -> bool:
        if self._candidates.bound == np.inf or self._is_endless():
            return False
        if self._is_listed:
            return True
        return self._improve(self._due(0.2, 0.5), self._due(2, 0.1))

    @property
    def _has_neighbours(self) -> bool:
        return len(self._domain.places) > 0

    def _enumerated(self, is_linear: bool) -> bool:
        """Try every choice, if they are fewer than the columns of the tree's linear programs."""
        most = self._instance.size if len(self._instance) > 1 or not is_linear else 1
        most = (
            _MOST_CHOICES if self._relaxation is None else max(most, _FEW_CHOICES * (not is_linear))
        )
        if (choices := self._domain.all(most) if len(self._domain.places) else [()]) is None:
            return False
        is_due, is_exact = self._due(np.inf if self._is_global else 2), True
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

    def _improve(self, is_explored: Callable[[], bool], is_due: Callable[[], bool]) -> bool:
        """From the best point, and from others while there is time to explore. Return whether the
        best is then a local optimum."""
        candidates, options = self._candidates, self._run.options
        best = self._start if candidates.u is None else candidates.u
        starts = [best]
        if len(self._lines.directions) > 1 and options.local_solves > 1:
            starts += list(
                map(
                    self._instance.program.rounded,
                    across(self._instance.program, options.local_solves - 1, options.seed),
                )
            )
        is_settled = True
        for k, x in enumerate(starts):
            if k and is_explored():
                break
            before, is_done = candidates.cost, self._descend(x, is_due, lambda: not is_explored())
            is_settled = is_done if not k or candidates.cost < before else is_settled
        return is_settled

    def _descend(
        self, x: np.ndarray, is_due: Callable[[], bool], explores: Callable[[], bool]
    ) -> bool:
        """By turns in the integers, along lines, and with the followers' integers held."""
        while True:
            start = x
            if len(self._domain.places):
                swaps = self._swaps_at(x)
                choice = swaps.descend(self._domain.nearest(x), is_due)[0]
                if self._is_pure and self._run.options.local_solves > 1:
                    choice = swaps.descend(
                        swaps.restart(choice, self._run.options.seed, lambda: not explores()),
                        is_due,
                    )[0]
                x = self._with(x, choice)
            if not self._is_pure:
                x = self._lines.descend(x, is_due, explores)[0]
                if len(x) > 1:
                    x = self._with_answers_held(x, is_due)
            if self._is_pure or is_due() or len(x) == 1 or np.array_equal(x, start):
                return not is_due()

    def _with_answers_held(self, x: np.ndarray, is_due: Callable[[], bool]) -> np.ndarray:
        """The best decision that keeps the followers' integers optimal, if that is the best yet. It
        lands on many ties at once (Dobson and Kalish, 1988)."""
        relaxation, candidates, program = self._relaxation, self._candidates, self._instance.program
        found, before = self._response(x), candidates.cost
        if (
            relaxation is None
            or relaxation.is_projected
            or not found.is_feasible
            or len(self._mixed.pairs) > _MOST_CURVED_COLUMNS
        ):
            return x
        own = np.concatenate([each.columns for each in self._oracle.structure.integer_followers])
        if not any(len(each.linking) for each in relaxation.functions):
            held = own
        else:
            held = own[program.integrality[program.first_stage + own] > 0]
        places, (lower, upper) = (
            relaxation.columns(program.variables[program.first_stage + held].names),
            map(np.array, self._mixed.bounds),
        )
        lower[places] = upper[places] = np.asarray(found.point.per_scenario)[:, held]
        is_spent = self._due(0.1)
        self._tree.search(
            self._mixed._replace(bounds=(lower, upper)),
            self._cutoff,
            lambda: is_due() or is_spent(),
        )
        return candidates.u if candidates.u is not None and candidates.cost < before else x

    def _swaps_at(self, x: np.ndarray) -> SwapSearch:
        def merit(choice: Choice) -> Merit:
            found = self._response(self._with(x, choice))
            return Merit(
                found.measure.objective if found.is_feasible else found.measure.relative,
                found.is_feasible,
            )

        key = np.delete(x, self._domain.places).tobytes()
        return self._swaps.setdefault(key, SwapSearch(self._domain, merit))

    def _with(self, x: np.ndarray, choice: Choice) -> np.ndarray:
        return np.clip(x, *self._domain.box(choice, choice))

    def _response(self, x: np.ndarray) -> Evaluation:
        self._run.clock.check()
        self._candidates.by_oracle(x)
        return self._candidates.response(x)

    def _conclude(self, start: np.ndarray, is_settled: bool) -> None:
        x, program = self._candidates.u, self._instance.program
        if (
            x is not None
            and self._may_stop_short
            and (j := self._lines.stopping_short(x)) is not None
        ):
            margin = margins(program)[j] * program.variables.units[j]
            self._incumbent.notes += note(Code.ONLY_APPROACHED, program.variables.names[j], margin)
        super()._conclude(start, is_settled)

    def _raise_bound(self, bound: float) -> None:
        """The tree leaves out the margins. A share of the gap stands for what they could gain."""
        share = self._run.options.gap / 4 * (self._may_stop_short and bound < np.inf)
        self._candidates.raise_bound(
            bound - (share and share * max(abs(bound), self._incumbent.cost_floor))
        )

    @cached_property
    def _may_stop_short(self) -> bool:
        program = self._instance.program
        rows = np.concatenate([each.rows for each in self._oracle.structure.integer_followers])
        continuous = program.variables[
            np.flatnonzero(program.integrality[: program.first_stage] == 0)
        ]
        is_seen = bool(depends(program.rows[rows].values, continuous.values).any())
        return not self._is_pure and (is_seen or program.tie_break is not None)

    @cached_property
    def _relaxation(self) -> HighPoint | None:
        followers, box = self._oracle.structure.integer_followers, self._domain.whole_box
        functions = [ValueFunction.of(self._instance, each, box) for each in followers]
        if None in functions:
            return None
        relaxation = HighPoint(self._instance, list(filter(None, functions)))
        return None if relaxation.form.unknown_function else relaxation

    @cached_property
    def _mixed(self) -> Mixed:
        assert self._relaxation is not None
        mixed, n = (
            self._relaxation.form.extensive(self._relaxation.instance),
            self._instance.program.first_stage,
        )
        for end, own in zip(mixed.bounds, self._domain.whole_box, strict=True):
            end[:n] = own
        return mixed

    @cached_property
    def _tree(self) -> HighPointTree:
        assert self._relaxation is not None
        return HighPointTree(self._run.clock, self._relaxation, self._candidates)

    @cached_property
    def _lines(self) -> AlongBreakpoints:
        return AlongBreakpoints(self._run, self._oracle.structure, self._response)
