"""What the residual check finds in all the scenarios, at once or from the sums of their chunks."""

import math
from typing import NamedTuple

import numpy as np

from pysmpec.core.holds import Chance, Hold, Mean
from pysmpec.core.risk import mixture
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation
from pysmpec.equilibria.chunked.sums import Violations
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.program.residuals import ResidualCheck

_UNCHECKED = Violations(np.inf, np.nan, {})


class Findings(NamedTuple):
    cost: float
    violations: Violations
    margins: dict[Hold, float]
    chances: dict[Hold, float]  #: The probability that each held chance is met.
    recourse_cost: float

    @property
    def is_checked(self) -> bool:
        return self.violations is not _UNCHECKED

    @property
    def residual(self) -> float:
        """With the held constraints."""
        return max([self.violations.residual, *(-each for each in self.margins.values())])

    def attained(self) -> dict[str, float]:
        """By each held constraint. Of one with two ends, that which is nearer to failing counts."""
        margins = self.margins
        values = dict.fromkeys((each.name for each in margins), math.nan)
        for hold in sorted(margins, key=margins.__getitem__, reverse=True):
            if hold in self.chances:
                # Eight tenths must not add up to less than a level of 0.8.
                values[hold.name] = round(self.chances[hold], 12)
            elif abs(margins[hold]) < 1e20:
                values[hold.name] = hold.sign * margins[hold] + hold.offset
        return values

    def worst_hold(self, tolerance: float) -> list[str]:
        """A sentence on the held constraint that is violated most, if any is."""
        worst = min(self.margins, key=self.margins.__getitem__, default=None)
        if worst is None or not tolerance < -self.margins[worst] < 1e20:
            return []
        if isinstance(worst.how, Chance):
            chance = self.attained()[worst.name]
            words = f"holds with a probability of {chance:.6g}, not {worst.how.level:g}"
        else:
            where = "on average" if isinstance(worst.how, Mean) else "over its worst outcomes"
            words = f"fails by {-self.margins[worst]:.3g} {where}"
        return [f"{worst.name!r} {words}."]


def unchecked(lowering: Lowering) -> Findings:
    """Where a stop left a decision with nothing of what follows it."""
    has_recourse = lowering.model.structure.recourse_cost is not None
    return Findings(np.nan, _UNCHECKED, {}, {}, np.nan if has_recourse else 0.0)


def findings_at(
    checker: ResidualCheck, lowering: Lowering, point: Point, table: np.ndarray, tolerance: float
) -> Findings:
    """``table`` is the residual check's."""
    plain, prices = lowering.instance, lowering.model.structure.recourse_cost
    holds, weights = plain.program.holds, plain.probabilities
    held = checker.held(plain, point) if holds else np.zeros(0)
    chances = (each for each in holds if isinstance(each.how, Chance))
    return Findings(
        mixture(plain.risk, table[:, 0], weights),
        Violations.of(checker, plain, point, table, tolerance),
        {each: each.margin(held, weights) for each in holds},
        {each: float(weights[each.slacks(held) >= -tolerance].sum()) for each in chances},
        0.0 if prices is None else float(weights @ point.per_scenario @ prices),
    )


def findings_of(evaluation: ChunkedEvaluation, lowering: Lowering, tolerance: float) -> Findings:
    whole, holds = evaluation.whole, lowering.program.holds
    prices = lowering.model.structure.recourse_cost
    return Findings(
        evaluation.cost if np.isfinite(evaluation.cost) else np.nan,
        whole.violations,
        dict(zip(holds, evaluation.margins.tolist(), strict=True)),
        {
            hold: histogram.below(tolerance) / histogram.below(np.inf)
            for hold, histogram in zip(holds, whole.histograms[1:], strict=True)
            if isinstance(hold.how, Chance)
        },
        0.0 if prices is None else float(whole.expected[: len(prices)] @ prices),
    )
