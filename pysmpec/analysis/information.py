"""The value of the stochastic solution, and of perfect information."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysmpec.analysis.foresight import Foresight, alone, cost_of
from pysmpec.analysis.runs import evaluated, uninterrupted
from pysmpec.core.display import Section, Summarised, number
from pysmpec.core.errors import DataError
from pysmpec.core.risk import mixture
from pysmpec.core.status import Status
from pysmpec.problem import Problem, previewed
from pysmpec.results.result import Result
from pysmpec.scenarios.table import gathered
from pysmpec.solving import solve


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
        A solve for each scenario of positive probability, by name. Where the scenarios could be
        solved together, each is made when it is first asked for.
    """

    vss: float
    evpi: float
    stochastic: Result
    mean_scenario: Result
    mean_decision: Result
    foresight: Mapping[str | int, Result]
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

    It solves the problem, the mean scenario, and each scenario as if it were known. The
    ``options`` go to `solve`. Under a risk measure, both gains are in that measure.
    """
    model = previewed(problem)
    problem = replace(problem, scenarios=(scenarios := gathered(problem.scenarios)))
    if problem.hold:
        raise DataError(
            "A held constraint ties the scenarios together, so none can be solved as if it were "
            "known. Declare the problem without hold for the value of information."
        )
    if scenarios is None:
        raise DataError("Nothing is uncertain, so a forecast has no value. Give it scenarios.")
    sense, weights = model.structure.template.sense, scenarios.probabilities

    stochastic = uninterrupted(solve(problem, **options))
    means = {key: np.tensordot(weights, array, 1)[None] for key, array in scenarios.values.items()}
    mean_decision = mean_scenario = alone(problem, means, options)
    if mean_scenario.status == Status.CONVERGED:
        mean_decision = evaluated(problem, mean_scenario, options)
    if _gain(sense, stochastic, mean_decision) > 0:  # The first solve missed a better optimum.
        restarted: dict[str, Any] = options | {"warm_start": mean_decision}
        again = uninterrupted(solve(problem, **restarted))
        stochastic = again if _gain(sense, stochastic, again) > 0 else stochastic

    foresight = Foresight(problem, options, stochastic)
    foreseen = mixture(problem.risk, foresight.costs(), weights[weights > 0])
    is_ruled_out = mean_decision is not mean_scenario and mean_decision.status == Status.INFEASIBLE
    vss = (np.inf if is_ruled_out else cost_of(sense, mean_decision)) - cost_of(sense, stochastic)
    evpi = cost_of(sense, stochastic) - foreseen
    noise = 1e-9 * max(1, abs(stochastic.objective))
    vss, evpi = (0.0 if abs(gain) < noise else float(gain) for gain in (vss, evpi))
    return Information(
        vss, evpi, stochastic, mean_scenario, mean_decision, foresight, sense * foreseen
    )


def _gain(sense: int, old: Result, new: Result) -> float:
    return cost_of(sense, old) - cost_of(sense, new) - 1e-9 * max(1, abs(old.objective))
