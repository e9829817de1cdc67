"""Lists a plateau as one local optimum, however many searches ended on it."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.factored import blank
from pysmpec.core.status import STOPS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations import rewritten
from pysmpec.program.reformulations.rewrite import Rewritten
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.plan import oracle_for
from pysmpec.search.protocol import Answer

_LEVEL = 1e-7
_MOST_SCENARIOS = 1000
_BUDGET = 5.0
#: Where to look along the line between two optima. A periodic cost would fool even spacing.
_SHARES = (0.414, 0.732, 0.127)


def without_plateaus(run: Run, plain: Instance, answer: Answer) -> list[Evaluation]:
    """The optima, without those that level, straight lines join to an earlier one.

    Equal costs alone are not enough, since a symmetric problem has them too.
    """
    optima, sample_cost = answer.optima, _SampleCost(run, plain, answer)
    pairs = [(i, j) for j in range(len(optima)) for i in range(j)]
    first = list(range(len(optima)))  # The earliest on the same plateau.

    def join(chosen: Sequence[tuple[int, int]]) -> None:
        for i, j in chosen:
            if first[i] != first[j] and sample_cost.is_level(optima[i], optima[j]):
                kept, dropped = sorted((first[i], first[j]))
                first[:] = [kept if each == dropped else each for each in first]

    if answer.best.status in STOPS:
        return optima
    with suppress(Stop), run.clock.heeded(), run.clock.budget(_BUDGET):
        costs = [c.measure.objective for c in optima]
        counts = [len(c.point.per_scenario) for c in optima]
        join([(i, j) for i, j in pairs if _are_equal(costs[i], costs[j])])
        # Costs on different samples do not compare, so try those against each known plateau.
        join([(i, j) for i, j in pairs if counts[i] != counts[j] and first.count(j) > 1])
    return [each for k, each in enumerate(optima) if first[k] == k]


def _are_equal(cost: float, other: float) -> bool:
    return bool(np.isfinite(cost) and abs(cost - other) <= _LEVEL * max(1, abs(cost)))


class _SampleCost:
    """The cost of any decision, on a sample. It is set up only if two optima are in doubt."""

    def __init__(self, run: Run, plain: Instance, answer: Answer) -> None:
        self._run, self._plain, self._variables = run, plain, answer.instance.program.variables
        is_known = answer.structure is not None and answer.structure.instance is answer.instance
        self._structure = answer.structure if is_known else None  # Dear to find, with many blocks.
        self._costs: dict[bytes, float] = {}

    def is_level(self, one: Evaluation, other: Evaluation) -> bool:
        count = self._plain.program.first_stage
        start, end = (
            c.point.first_stage[:count] * self._variables.units[:count] for c in (one, other)
        )
        between = (start + share * (end - start) for share in _SHARES)
        return all(_are_equal(self._cost(start), self._cost(x)) for x in (*between, end))

    def _cost(self, first_stage: np.ndarray) -> float:
        if (key := first_stage.tobytes()) not in self._costs:
            sample, rewrites, oracle = self._setting
            point = rewrites.forth(
                Point(first_stage, blank(len(sample), sample.program.per_scenario))
            )
            own = oracle.structure.instance.sample(_MOST_SCENARIOS, 0)
            found = oracle.evaluate(own.converted(point, rewrites.instance).first_stage, None, own)
            self._costs[key] = found.measure.objective if found.is_feasible else np.nan
        return self._costs[key]

    @cached_property
    def _setting(self) -> tuple[Instance, Rewritten, Oracle]:
        sample = self._plain.sample(_MOST_SCENARIOS, 0)
        rewrites = rewritten(sample, ()) if self._structure else rewritten(sample)
        structure = self._structure or Structure(scaled(rewrites.instance))
        return sample, rewrites, oracle_for(self._run, structure)
