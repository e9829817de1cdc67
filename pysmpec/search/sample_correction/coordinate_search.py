"""Coordinate search, for a cost that jumps in each scenario at a decision of its own.

No gradient tells of those jumps, so the sample's best decision is the best of its own noise. A
step along an axis is therefore worth a pass wherever the sample cannot rule out that it gains.
"""

import numpy as np

from pysmpec.core.risk import mixture, tail_weights
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation, ChunkedOracle
from pysmpec.equilibria.chunked.sums import Losses, losses_in
from pysmpec.program.feasible_set import LeaderFeasibleSet

_LENGTHS = np.geomspace(0.1, 1e-4, 7)  # As shares of the decision's size.
_MOST_AXES = 4
_DEVIATIONS = 3


class CoordinateSearch:
    def __init__(self, oracle: ChunkedOracle) -> None:
        self._oracle, self._solver = oracle, oracle.solver
        self._feasible_set = LeaderFeasibleSet(
            oracle.solver.scaled.program, oracle.run.options.tolerance
        )
        self._random = np.random.default_rng(oracle.run.options.seed)
        self._from: ChunkedEvaluation | None = None
        self._candidates: list[tuple[float, np.ndarray]] = []

    def next(self, best: ChunkedEvaluation, worse: list[np.ndarray]) -> tuple[np.ndarray, float]:
        """The most promising decision that is not beyond a ``worse`` one, and what it may gain."""
        if best is not self._from:
            self._from, self._candidates = best, self._costs_at(best)
        units = self._solver.units
        ways = [(each - best.x) / units for each in worse]

        def is_open(x: np.ndarray) -> bool:
            step = (x - best.x) / units
            return not any(
                step @ way > 0.9 * max(way @ way, np.linalg.norm(step) * np.linalg.norm(way)) > 0
                for way in ways
            )

        candidates = [(0.0, best.x), *(each for each in self._candidates if is_open(each[1]))]
        gain, x = max(candidates, key=lambda each: each[0])
        self._candidates = [each for each in self._candidates if each[1] is not x]
        return x, gain

    def _costs_at(self, best: ChunkedEvaluation) -> list[tuple[float, np.ndarray]]:
        oracle, units, program = self._oracle, self._solver.units, self._solver.scaled.program
        own, correction = oracle.losses(best.x, with_gradients=True), oracle.correction(best)
        axes = self._random.permutation(
            np.flatnonzero(program.integrality[: program.first_stage] == 0)
        )
        steps = [s * np.eye(len(units))[j] for j in axes[:_MOST_AXES] for s in (-1, 1)]
        here, rows, candidates = best.x / units, oracle.sample.rows, []
        weights = tail_weights(self._solver.plain.risk, own.values[0], rows.weights)
        for step in steps:
            for length in _LENGTHS:
                x = units * self._feasible_set.projected(
                    here + length * np.maximum(abs(here), 1) * step
                )
                if not (move := x - best.x).any():
                    break
                there = losses_in(oracle.spec.run(oracle.run), self._solver, rows, x, False)
                if not self._may_hold(
                    there, correction.surpluses + correction.gradients[1:] @ move
                ):
                    continue
                cost = mixture(self._solver.plain.risk, there.values[0], rows.weights)
                jumps = there.values[0] - own.values[0] - own.gradients[0] @ move
                noise = np.linalg.norm(weights * (jumps - weights @ jumps))
                gain = correction.sample_cost - cost - correction.gradients[0] @ move
                candidates.append((gain + _DEVIATIONS * noise, x))
        return [each for each in candidates if each[0] > 0]

    def _may_hold(self, there: Losses, offsets: np.ndarray) -> bool:
        surpluses = self._oracle.surpluses(there) + offsets
        return there.response.found.is_feasible and bool(np.all(surpluses >= 0))
