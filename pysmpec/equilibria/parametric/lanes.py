"""Some lanes, each in a critical region of the basis cache."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysmpec.backends.kernel import regions
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import STEP


@dataclass(eq=False)
class SharedRegions:
    """``Regions`` describes the methods."""

    cache: BasisCache
    x: np.ndarray
    data: np.ndarray
    parameters: np.ndarray
    hints: np.ndarray  #: The region of each lane.
    is_monotone: bool

    def __post_init__(self) -> None:
        self.grades = self.cache.grades[self.hints]

    def values(self, columns: np.ndarray) -> np.ndarray:
        return self.cache.values(self.parameters, self.hints, columns)

    def gradients(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        # The gradient in the parameters is cheaper than each variable's in x.
        adjoints = np.einsum("kfj,kj->kf", self.cache.maps[:, :, columns][self.hints], weights)
        return np.einsum("jkf,kf->kj", self._rates, adjoints)

    def slopes(self, columns: np.ndarray) -> np.ndarray:
        return (self._rates[:, 0] @ self.cache.maps[self.hints[0]][:, columns]).T

    def reach(self, direction: np.ndarray) -> np.ndarray:
        return regions.reach(self.cache.table, self.parameters, self._along(direction), self.hints)

    def facets(self) -> np.ndarray:
        found = regions.nearest_facets(self.cache.table, self.parameters, self._rates, self.hints)
        return found[found[:, 0] < np.inf]

    def violations(self) -> np.ndarray:
        """Of each region, its worst."""
        cache, lanes = self.cache, np.flatnonzero(self.grades == Grade.INFEASIBLE)
        both = np.r_[self.parameters[None, lanes], self._rates[:, lanes]]
        found = np.einsum("jkf,kf->kj", both, cache.maps[self.hints[lanes], :, -1])
        order = np.argsort(-found[:, 0], kind="stable")
        used, worst = np.unique(self.hints[lanes][order], return_index=True)
        is_final = np.isin(used, list(cache.conflicts)) & self.is_monotone
        is_final |= cache.form.pairs == 0
        return np.c_[found[order[worst]], is_final & cache.form.is_linear_in_leader]

    def moved(self, x: np.ndarray) -> SharedRegions:
        return self if x is self.x else replace(self, x=x, parameters=self._parameters_at(x))

    @cached_property
    def _rates(self) -> np.ndarray:
        """Of the parameters, by each decision that the block sees."""
        rates = np.empty((len(self.cache.form.seen), *self.parameters.shape))
        for own, j in zip(rates, self.cache.form.seen, strict=True):
            own[:] = self._along(np.eye(1, len(self.x), j)[0])
        return rates

    def _along(self, direction: np.ndarray) -> np.ndarray:
        form = self.cache.form
        if form.is_linear_in_leader and form.is_quadratic and not len(form.varying.rows):
            return form.parameters(self.x + direction, self.data) - self.parameters
        ahead, behind = (self._parameters_at(self.x + h * direction) for h in (STEP, -STEP))
        return np.nan_to_num((ahead - behind) / (2 * STEP))

    def _parameters_at(self, x: np.ndarray) -> np.ndarray:
        parameters = self.cache.form.parameters(x, self.data)
        regions.complete(self.cache.table, parameters, np.ascontiguousarray(self.hints))
        return parameters
