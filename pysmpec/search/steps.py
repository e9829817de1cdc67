"""The steps of a plan: the search, and what comes before and after it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pysmpec.core.factored import is_blank
from pysmpec.core.memory import MemoryLimitError
from pysmpec.core.notes import Code, merged, note
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import GAIN
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.across_jumps import JumpSearch
from pysmpec.search.direct_search import probe
from pysmpec.search.extensive_nlp import ExtensiveNlp
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import BUDGET, Ability, Search, Solve, Start, extremes
from pysmpec.search.ranking import beats, best, gains

_SAMPLE_VARIABLES = 1000  # In an extensive form that only proposes.
_FINISHING_BUDGET = 60.0
_EFFORT_TO_BUILD = 3e-4  # For each variable of an extensive form.
_MOST_ROUNDS = 6


@dataclass
class State:
    """What the steps of one solve share."""

    run: Run
    oracle: Oracle
    incumbent: Incumbent
    start: Start
    cold: Point  #: The start that the model itself gives.
    others: int  #: About how many more starts to try.
    kind: type[Search]
    solve: Solve  #: For subproblems.

    @cached_property
    def search(self) -> Search:
        """Set up on first use, so that a stop during that finds the warm start evaluated."""
        return self.kind(self.run, self.oracle, self.incumbent)


class Step(Protocol):
    method: str  #: For ``problem.check()``.

    def run(self, state: State) -> None: ...


class WarmStart:
    method = "evaluate the warm start, if there is one"

    def run(self, state: State) -> None:
        if state.start.is_near:
            found = state.incumbent.offer(state.oracle.evaluate(*state.start.point).unfinished())
            state.start = Start(found.point, True, True) if found.is_feasible else state.start


class LocalSearch:
    method = "search with the engine, and again within artificial bounds if that diverges"

    def __init__(self, is_single: bool = False) -> None:
        self._is_single = is_single  # Whether a later step tries the other starts.

    def run(self, state: State) -> None:
        instance, start = state.incumbent.instance, state.start
        if is_blank(start.point.per_scenario):
            start = state.start = start._replace(point=instance.at(start.point.first_stage))
        has_choice = instance.program.first_stage or instance.has_second_stage
        if state.others and has_choice and not self._is_single:
            state.search.search(start, state.others)
        else:
            state.search.solve(start)


class Proposals:
    method = "follow what the extensive form of a sample proposes"

    def run(self, state: State) -> None:
        run, oracle, incumbent = state.run, state.oracle, state.incumbent
        if not state.others or incumbent.leading.is_diverging:
            return
        sample, leading = _sample(state), incumbent.leading
        if sample.size * _EFFORT_TO_BUILD > BUDGET / 2:
            return
        is_whole = sample is incumbent.instance
        leading = leading if is_whole else oracle.evaluate(leading.point.first_stage, None, sample)
        extensive = ExtensiveNlp(run, oracle, incumbent, sample)
        extensive.propose(
            Point(state.cold.first_stage, state.cold.per_scenario[: len(sample)]), leading.point
        )
        if not is_whole and extensive.ends:
            if beats(end := best(extensive.ends), leading.unfinished()):
                _follow(state, end.point.first_stage)
            for end in extensive.ends:
                incumbent.supersede(end)


class Polish:
    """Until the best point is both the response to its decision and a local optimum."""

    method = "evaluate the best decision exactly, and go on if that moves it"

    def __init__(self, has_extensive_form: bool) -> None:
        self._has_extensive_form = has_extensive_form

    def run(self, state: State) -> None:
        tried: list[Evaluation] = []
        for _ in range(_MOST_ROUNDS):
            respond_to_best(state.oracle, state.incumbent)
            leading = state.incumbent.leading
            is_done = leading.status == Status.CONVERGED or leading.is_diverging
            if is_done or leading.is_proven or leading in tried:
                break
            tried.append(leading)
            if leading.is_feasible:
                self._solve_again(state, leading)
            elif len(tried) == 1 and self._has_extensive_form:
                self._restore_feasibility(state)
        respond_to_best(state.oracle, state.incumbent)
        state.incumbent.weigh_infeasibility()

    def _solve_again(self, state: State, leading: Evaluation) -> None:
        """Only the extensive form has multipliers for ties, and for the edge of the equilibria."""
        clock, incumbent, start = state.run.clock, state.incumbent, Start(leading.point, True, True)
        has_multipliers = Ability.MULTIPLIERS in state.search.takes
        if has_multipliers or (leading.is_answered and not leading.history):
            state.search.solve(start)
        if has_multipliers or incumbent.is_converged or not self._has_extensive_form:
            return
        with clock.budget(_FINISHING_BUDGET) as budget:
            clock.spend(incumbent.instance.size * _EFFORT_TO_BUILD)
            try:
                ExtensiveNlp(state.run, state.oracle, incumbent).solve(start)
            except MemoryLimitError:
                budget.is_spent = True
        incumbent.notes = merged([incumbent.notes, note(Code.UNCONFIRMED, when=budget.is_spent)])

    def _restore_feasibility(self, state: State) -> None:
        """Minimise the violation of the worst scenarios, with the followers' variables free too."""
        sample = _sample(state)
        extensive = ExtensiveNlp(state.run, state.oracle, state.incumbent, sample)
        cold = Point(state.start.point.first_stage, state.cold.per_scenario[: len(sample)])
        with state.run.clock.budget(_FINISHING_BUDGET / 6):
            extensive.restore(cold, state.others)
        is_whole, ends = sample is state.incumbent.instance, extensive.ends
        if not is_whole and ends and best(ends).is_feasible:
            _follow(state, best(ends).point.first_stage)


class AcrossJumps:
    method = "solve on each side of the jumps, since an expression has one"

    def run(self, state: State) -> None:
        if not state.incumbent.leading.is_diverging:
            JumpSearch(state.run, state.oracle, state.incumbent, state.solve).search(state.others)


class DirectSearch:
    method = "try nearby decisions, since an expression has a kink"

    def run(self, state: State) -> None:
        incumbent, leading = state.incumbent, state.incumbent.leading
        if leading.is_feasible and not leading.is_diverging:
            incumbent.best = leading.unfinished()
            with state.run.clock.budget(_FINISHING_BUDGET):
                incumbent.best = probe(state.oracle, incumbent, leading, state.run.options.seed)


def respond_to_best(oracle: Oracle, incumbent: Incumbent) -> None:
    """Pass the best point through the oracle, and any better one that a stage went by."""
    instance, leading = incumbent.instance, incumbent.leading
    passed, incumbent.passed = incumbent.passed, None
    if passed is not None and instance.program.tie_break is None:
        measure, expected, _, per_scenario = passed.snapshot
        is_better = gains(measure.objective, measure.relative, leading.measure.objective)
        if is_better or not leading.is_feasible:
            incumbent.offer(
                oracle.evaluate(
                    expected[: len(leading.point.first_stage)], per_scenario
                ).unfinished()
            )
    while not ((leading := incumbent.leading).is_answered or leading.is_diverging):
        if not (instance.program.per_scenario and instance.has_roles):
            return
        found = oracle.evaluate(*leading.point)
        if found.is_diverging and oracle.structure.is_coupled:  # It ignored the held rows.
            return
        change = abs(found.measure.objective - leading.measure.objective)
        is_same = change <= GAIN * max(1, abs(leading.measure.objective))
        if found.is_feasible and not (is_same and leading.status == found.status):
            incumbent.exchange(
                leading, replace(found.unfinished(), history=leading.history * is_same)
            )
        else:
            told = replace(leading, is_answered=True, notes=found.notes, fault=found.fault)
            return incumbent.exchange(leading, told)


def _sample(state: State) -> Instance:
    """As many scenarios as are cheap in an extensive form, with the worst so far among them."""
    instance, leading = state.incumbent.instance, state.incumbent.leading
    size = max(_SAMPLE_VARIABLES // max(instance.program.per_scenario, 1), 1)
    if size >= len(instance):
        return instance
    rare = extremes(instance.data)[: size // 4]
    if not leading.is_feasible:
        gaps = ResidualCheck(instance.program).table(instance, leading.point)[:, 2]
        worst = np.argsort(-np.nan_to_num(gaps, nan=np.inf), kind="stable")[: size // 4 + 1]
        rare = np.union1d(rare, worst)
    return instance.sample(max(size - len(rare), 1), state.run.options.seed, rare)


def _follow(state: State, x: np.ndarray) -> None:
    found = state.incumbent.offer(state.oracle.evaluate(x).unfinished())
    state.search.solve(Start(found.point, True, found.is_feasible))
