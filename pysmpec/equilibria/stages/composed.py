"""The leader's cost as a function of a few variables, which set all that the scenarios see."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pysmpec.equilibria.parametric.evaluator import ParametricOracle
from pysmpec.equilibria.parametric.shard import (
    CostRequest,
    LocalModel,
    ModelRequest,
    TrialCosts,
    widened,
)
from pysmpec.equilibria.solver import Grade, Regions


class Image(NamedTuple):
    """What one point gives, and the critical regions within which that map is smooth."""

    values: np.ndarray
    rates: Callable[[np.ndarray], np.ndarray]  #: Takes rows of directions to rows of rates.
    regions: Sequence[tuple[np.ndarray, Regions]] = ()  #: Each after the variables that it sees.
    shortfall: float = 0.0  #: Positive where there are no values.


class Composed:
    """Stands in for a Shard. It is the chain rule, for an oracle behind a piecewise-smooth map."""

    def __init__(self, inner: ParametricOracle, image: Callable[[np.ndarray], Image]) -> None:
        self._inner, self._image = inner, image

    def probabilities(self, _: None = None) -> np.ndarray:
        return self._inner.probabilities

    def evaluate_many(self, request: CostRequest) -> TrialCosts:
        (points, direction, heats), inner = request, self._inner
        images, count = list(map(self._image, points)), len(points)
        found = TrialCosts(
            np.full((count, len(inner.probabilities)), np.inf),
            np.array([each.shortfall for each in images]),
            np.full((count, 2), np.inf),
            np.zeros((count, len(inner), len(inner.instance.program.held))),
        )
        defined = np.flatnonzero(found.infeasibilities == 0)
        # Along a direction, each point moves the inner oracle's variables in a way of its own.
        for which in ([defined] * bool(len(defined))) if direction is None else defined[:, None]:
            rates = None if direction is None else images[which[0]].rates(direction[None])[0]
            values = np.array([images[k].values for k in which])
            for table, part in zip(
                found, inner.costs_at(CostRequest(values, rates, heats)), strict=True
            ):
                table[which] = part
        for ends, image in zip(found.ends, images, strict=True):
            for seen, regions in image.regions:
                if direction is not None and direction[seen].any():
                    np.minimum(ends, regions.reach(direction)[0], out=ends)
        return found

    def local_model(self, request: ModelRequest) -> LocalModel:
        (x, detail, _), inner = request, self._inner
        image, width = self._image(x), 1 + len(x)
        if image.shortfall:
            return self._infeasible(image, len(x))
        rates = image.rates(np.eye(len(x)))
        model = inner.local_model(image.values, detail, rates)

        def chained(table: np.ndarray) -> np.ndarray:
            return np.concatenate([table[..., :1], table[..., 1:] @ rates.T], axis=-1)

        later = chained(model.facets)
        lengths = np.linalg.norm(later[:, 1:], axis=1)
        facets = [later[lengths > 1e-8] / lengths[lengths > 1e-8, None]]
        facets += [widened(r.facets(), np.r_[0, 1 + s], width) for s, r in image.regions if len(s)]
        return LocalModel(
            model.costs,
            model.gradients @ rates.T,
            model.hessian,
            np.vstack(facets),
            chained(model.violations),
            np.zeros(len(model.violations), dtype=bool),
            chained(model.held),
        )

    def _infeasible(self, image: Image, count: int) -> LocalModel:
        inner, violations = self._inner, [np.zeros((0, 2 + count))]
        for seen, regions in image.regions:
            if Grade.INFEASIBLE in regions.grades:
                violations.append(widened(regions.violations(), np.r_[0, 1 + seen, -1], 2 + count))
        table, buckets = np.vstack(violations), len(inner.probabilities)
        return LocalModel(
            np.full(buckets, np.inf),
            np.zeros((buckets, count)),
            np.zeros((count, count)),
            np.zeros((0, 1 + count)),
            table[:, :-1],
            table[:, -1] > 0,
            np.zeros((len(inner), len(inner.instance.program.held), 1 + count)),
        )
