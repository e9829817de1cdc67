"""Affine followers, with each scenario held in its critical region."""

from collections.abc import Sequence

import numpy as np

from pysmpec.equilibria.parametric.shard import Costs, Shard
from pysmpec.equilibria.solver import RegionSolver
from pysmpec.program.instance import Instance


class ByBases:
    stiffness = 0.0

    def __init__(
        self, solvers: Sequence[RegionSolver], costs: Costs, instance: Instance, x: np.ndarray
    ) -> None:
        self._shard = Shard(
            solvers, costs, instance.data, instance.probabilities, instance.risk, True
        )
        self._x, self._regions = x, list(self._shard.located(x))
        self._linearised = self._shard.linearised(x, has_facets=True, kept=self._regions)

    def move(self, x: np.ndarray) -> None:
        if x is not self._x:
            self._linearised = self._shard.linearised(x, has_facets=True, kept=self._regions)
            self._x = x

    def values(self) -> np.ndarray:
        return np.c_[self._linearised.costs, self._linearised.held[:, :, 0]]

    def total(self, output: int, weights: np.ndarray) -> np.ndarray:
        own = self._linearised
        return weights @ (own.held[:, output - 1] if output else np.c_[own.costs, own.gradients])

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self._linearised.facets, np.ones(len(self._linearised.facets), dtype=bool)
