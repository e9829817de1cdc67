"""The value of the stochastic solution, and of perfect information."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysmpec.analysis.runs import uninterrupted
from pysmpec.basics.display import Section, Summarised, number
from pysmpec.basics.errors import DataError
from pysmpec.basics.risk import mixture
from pysmpec.basics.status import Status
from pysmpec.problem import Problem, read
from pysmpec.results.result import Result
from pysmpec.scenarios import Scenarios
from pysmpec.solving import evaluate, solve

_SEARCHED_UP_TO = 32  # Scenarios. Beyond that, each gets two starts.
_MOST_SCENARIOS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Information(Summarised):
    """What `value_of_information` returns. A gain is positive, minimising or maximising.

    Attributes
    ----------
    vss
        What the stochastic decision gains over the one made for the mean scenario. It is infinite
        if that one is infeasible in some scenario, and NaN if a solve did not converge.
    evpi
        What the leader would gain further by knowing the scenario before deciding; NaN likewise.
    stochastic
        The solve of the problem itself.
    mean_scenario
        The solve with each uncertain Param at its mean.
    mean_decision
        That solve's decision, evaluated in the real scenarios.
    foresight
        A solve for each scenario of positive probability, by name.
    """

    vss: float
    evpi: float
    stochastic: Result
    mean_scenario: Result
    mean_decision: Result
    foresight: dict[str | int, Result]
    _foreseen: float

    def _sections(self) -> list[Section]:
        def shown(result: Result) -> str:
            is_solved = result.status == Status.CONVERGED
            return number(result.objective) if is_solved else str(result.status)

        objectives = [
            ("planning for the mean", shown(self.mean_decision)),
            ("stochastic decision", shown(self.stochastic)),
            ("perfect foresight", number(self._foreseen)),
        ]
        gains = [("VSS", number(self.vss)), ("EVPI", number(self.evpi))]
        return [Section("Objective", objectives), Section("Gains", gains)]

    def _notes(self) -> Iterable[str]:
        return ["These rest on local solves."]


def value_of_information(problem: Problem, **options: Any) -> Information:
    """Find what the stochastic model is worth (VSS), and what a perfect forecast would be (EVPI).

    It solves the problem, the mean scenario, and each scenario alone, of which there may be up to
    10,000. The ``options`` go to `solve`. Under a risk measure, both gains are in that measure.
    """
    model, scenarios = read(problem), problem.scenarios
    if scenarios is None or np.count_nonzero(scenarios.probabilities) > _MOST_SCENARIOS:
        raise DataError(
            f"This solves each scenario alone, so it needs from 1 to {_MOST_SCENARIOS:,} of them. "
            "Declare the problem on a sample."
        )
    sense, weights = model.structure.template.sense, scenarios.probabilities

    def alone(values: dict[str, Any], **more: Any) -> Result:
        single = replace(problem, scenarios=Scenarios(values), risk=None)
        return uninterrupted(solve(single, **options | more))

    stochastic = uninterrupted(solve(problem, **options))
    means = {key: np.tensordot(weights, array, 1)[None] for key, array in scenarios.values.items()}
    mean_decision = mean_scenario = alone(means)
    if mean_scenario.status == Status.CONVERGED:
        shared = {k: options[k] for k in ("tolerance", "time_limit", "threads") if k in options}
        mean_decision = uninterrupted(evaluate(problem, mean_scenario, **shared))
    if _gain(sense, stochastic, mean_decision) > 0:  # The first solve missed a better optimum.
        restarted: dict[str, Any] = options | {"warm_start": mean_decision}
        again = uninterrupted(solve(problem, **restarted))
        stochastic = again if _gain(sense, stochastic, again) > 0 else stochastic

    possible = np.flatnonzero(weights).tolist()
    more: dict[str, Any] = (
        {"warm_start": stochastic} if stochastic.status == Status.CONVERGED else {}
    )
    if len(possible) > _SEARCHED_UP_TO:
        more["starts"] = options.get("starts", 2)
    foresight = {
        scenarios.names[k]: alone(
            {key: v[k : k + 1] for key, v in scenarios.values.items()}, **more
        )
        for k in possible
    }
    costs = np.array([_cost(sense, each) for each in foresight.values()])
    foreseen = mixture(problem.risk, costs, weights[possible])
    is_ruled_out = mean_decision is not mean_scenario and mean_decision.status == Status.INFEASIBLE
    vss = (np.inf if is_ruled_out else _cost(sense, mean_decision)) - _cost(sense, stochastic)
    evpi = _cost(sense, stochastic) - foreseen
    noise = 1e-9 * max(1, abs(stochastic.objective))
    vss, evpi = (0.0 if abs(gain) < noise else float(gain) for gain in (vss, evpi))
    return Information(
        vss, evpi, stochastic, mean_scenario, mean_decision, foresight, sense * foreseen
    )


def _cost(sense: int, result: Result) -> float:
    if result.status == Status.UNBOUNDED:
        return -np.inf
    return sense * result.objective if result.status == Status.CONVERGED else np.nan


def _gain(sense: int, old: Result, new: Result) -> float:
    return _cost(sense, old) - _cost(sense, new) - 1e-9 * max(1, abs(old.objective))
