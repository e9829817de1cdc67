"""The leader's best in each scenario, were it known before deciding."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pysmpec.analysis.runs import evaluated, uninterrupted
from pysmpec.core.status import Status
from pysmpec.equilibria.solver import Feature
from pysmpec.modelling.cloning import cloned
from pysmpec.modelling.lowering import Lowering
from pysmpec.modelling.stochastic import variables_in
from pysmpec.problem import Problem, read
from pysmpec.results.result import Result, contents_of
from pysmpec.scenarios import Scenarios
from pysmpec.search.driver import plan_of
from pysmpec.solving import solve

_SEARCHED_UP_TO = 32  # Scenarios. Beyond that, each that is solved alone gets two starts.


def alone(problem: Problem, values: dict[str, Any], options: Mapping[str, Any]) -> Result:
    return uninterrupted(solve(replace(problem, scenarios=Scenarios(values), risk=None), **options))


def cost_of(sense: int, result: Result) -> float:
    if result.status == Status.UNBOUNDED:
        return -np.inf
    return sense * result.objective if result.status == Status.CONVERGED else np.nan


class Foresight(Mapping[str | int, Result]):
    """It works on a copy of the model, so that later changes to the user's do not count."""

    def __init__(self, problem: Problem, options: dict[str, Any], stochastic: Result) -> None:
        assert problem.scenarios is not None
        self._scenarios, model = problem.scenarios, problem.model
        self._first, later = (
            tuple(v.name for v in variables_in(model, each or (), "leader"))
            for each in (problem.leader, problem.second_stage)
        )
        self._problem = replace(
            problem, model=cloned(model), leader=self._first, first_stage=(), second_stage=later
        )
        self._possible = np.flatnonzero(self._scenarios.probabilities)
        self._options = dict(options)
        if stochastic.status == Status.CONVERGED:
            self._options["warm_start"] = stochastic
        if len(self._possible) > _SEARCHED_UP_TO:
            self._options.setdefault("starts", 2)
        self._together: Result | None = None
        self._solved: dict[int, Result] = {}

    def costs(self) -> np.ndarray:
        """The least cost in each scenario that can happen."""
        model = read(problem := self._problem)
        sense = model.structure.template.sense
        # With foresight the whole decision is a second stage, which shared bases may solve.
        if (
            problem.recourse_cost is None
            and problem.ties == "best"
            and "schedule" not in self._options
            and not any(each.integer_costs for each in model.followers)
        ):
            later = (*self._first, *problem.second_stage)
            waiting = replace(problem, leader=(), second_stage=later, risk=None)
            plan = plan_of(Lowering(read(waiting)).instance)
            is_hard = any(each.has_integers and each.pairs for each in plan.structure.blocks)
            if Feature.COMPLETE in plan.provides and not is_hard:
                found = evaluated(waiting, {}, self._options)
                if found.status == Status.CONVERGED:
                    self._together = found
                    return sense * found.outcomes[self._possible]
        return np.array([cost_of(sense, self._solve(k)) for k in self._possible.tolist()])

    def __getitem__(self, name: str | int) -> Result:
        return self._solve(self._places[name])

    def __iter__(self) -> Iterator[str | int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._possible)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    @cached_property
    def _places(self) -> dict[str | int, int]:
        return {self._scenarios.names[k]: k for k in self._possible.tolist()}

    def _solve(self, k: int) -> Result:
        if k not in self._solved:
            options = self._options
            if self._together is not None:
                known = contents_of(self._together).source.values.at(k, "second_stage")
                start = {name: known[name] for name in self._first if np.isfinite(known[name])}
                options = options | {"warm_start": start or None, "starts": 1}
            values = {key: each[k : k + 1] for key, each in self._scenarios.values.items()}
            self._solved[k] = alone(self._problem, values, options)
        return self._solved[k]
