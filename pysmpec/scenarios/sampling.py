"""Scenarios from random or quasi-Monte Carlo points."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pysmpec.basics import memory
from pysmpec.basics.errors import DataError, did_you_mean
from pysmpec.scenarios import copula, keys
from pysmpec.scenarios.checks import checked_array, is_whole
from pysmpec.scenarios.marginals import (
    Marginal,
    by_label,
    marginals_of,
    unbounded_names,
    uniform_on,
)
from pysmpec.scenarios.table import Origin, Scenarios, with_origin

_METHODS = ("sobol", "halton", "random")
_EDGE = 2.0**-53  # The quantiles at exactly 0 and 1 may be infinite.


def sample(
    distributions: Mapping[Any, Any] | Iterable[tuple[Any, Any]],
    n: int,
    method: str = "sobol",
    seed: int | np.random.SeedSequence | np.random.Generator | None = 0,
    correlation: ArrayLike | None = None,
    *,
    density: Callable[..., ArrayLike] | None = None,
) -> Scenarios:
    """Draw ``n`` scenarios from distributions, or from a density on a box.

    Parameters
    ----------
    distributions
        Maps a Param, or its name, to a SciPy distribution, continuous or discrete. For an
        indexed Param, give one with array parameters, a list or dict of them, or a multivariate
        normal. A tuple of names may share a multivariate normal too. Parameters in a pandas
        Series go to the members that its labels name.
    n
        The number of scenarios. Sobol points are most even at a power of two.
    method
        ``"sobol"`` or ``"halton"``, both scrambled, or ``"random"``.
    seed
        The same seed gives the same scenarios, and another seed an independent set.
    correlation
        The matrix of a Gaussian copula, over all uncertain values in the order given; or a
        DataFrame labelled with some of the keys. Each marginal is kept. An entry ``r`` is the
        correlation of normal scores, so it is Pearson's for normal marginals, and gives the
        rank correlation ``6 / pi * asin(r / 2)`` for any continuous ones.
    density
        A joint density, up to a factor. ``distributions`` then gives each Param's range as
        ``(low, high)``. Points fill that box evenly, with probabilities in proportion to the
        density. It is called once, with an array of all points for each key, in order.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> scenarios = sample({"market": norm(150, 20)}, 1024)
    >>> scenarios
    <Scenarios: 1,024 of 'market', a sobol sample>
    >>> round(scenarios.values["market"].mean())
    150
    >>> ramp = sample({"share": (0, 1)}, 1024, density=lambda share: share)
    >>> print(f"{ramp.probabilities @ ramp.values['share']:.3f}")
    0.667
    """
    if not is_whole(n) or n < 1:
        raise DataError(f"n must be a whole number of scenarios, 1 or more; got {n!r}.")
    if method not in _METHODS:
        raise DataError(f"There is no method {method!r}.{did_you_mean(str(method), _METHODS)}")
    pairs = keys.pairs_of(distributions, "distributions")
    if density is not None:
        if not callable(density) or correlation is not None:
            raise DataError("density must be a function, and cannot be combined with correlation.")
        pairs = [(key, uniform_on(keys.name_of(key), ends)) for key, ends in pairs]
    marginals, normals = _read(pairs)
    keys.require_unique((each.key for each in marginals), "key")
    if correlation is not None:
        if normals:
            raise DataError(
                "A multivariate normal has its own correlation. Leave out correlation, "
                "or give normal marginals and one matrix for everything."
            )
        normals = {0: copula.checked_correlation(correlation, marginals)}

    sizes = [each.size for each in marginals]
    memory.require(
        40 * min(int(n), 10**30) * (sum(sizes) + 1), f"A sample of {n:,}", "Draw fewer scenarios."
    )
    points = _unit_points(method, int(n), sum(sizes), seed)
    for start, matrix in normals.items():
        copula.correlate(points[:, start : start + len(matrix)], matrix)
    points.clip(_EDGE, 1 - _EDGE, out=points)
    blocks = np.split(points, np.cumsum(sizes)[:-1], axis=1)
    values = keys.stack_positional(
        (each.key, each.ppf(block.reshape(n, *each.shape)))
        for each, block in zip(marginals, blocks, strict=True)
    )
    weights = None if density is None else _weights(density, values, n)
    scenarios = Scenarios(by_label(values, marginals), weights)
    return with_origin(scenarios, Origin(method, unbounded_names(marginals)))


def _read(pairs: list[tuple[Any, Any]]) -> tuple[list[Marginal], dict[int, np.ndarray]]:
    """The marginals, and each multivariate normal's correlation by its first column."""
    marginals: list[Marginal] = []
    normals = {}
    for key, given in pairs:
        names = [keys.name_of(part) for part in (key if isinstance(key, tuple) else (key,))]
        if copula.is_multivariate_normal(given):
            start = sum(each.size for each in marginals)
            parts, normals[start] = copula.split_normal(names, given)
        elif len(names) == 1:
            parts = marginals_of(names[0], given)
        else:
            raise DataError(
                f"The names {tuple(names)} can share only a scipy.stats.multivariate_normal. "
                "Otherwise give each its own distribution, and link them with correlation."
            )
        marginals += parts
    return marginals, normals


def _unit_points(method: str, n: int, dimensions: int, seed: Any) -> np.ndarray:
    """Points inside the unit cube."""
    from scipy.stats import qmc

    if isinstance(seed, np.random.SeedSequence):  # SciPy spawns from it, which would change it.
        seed = np.random.SeedSequence(
            seed.entropy, spawn_key=seed.spawn_key, pool_size=seed.pool_size
        )
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise DataError(f"seed must be a whole number, 0 or more; got {seed!r}.") from None
    if method == "random":
        points = rng.random((n, dimensions))
    elif method == "halton":
        points = qmc.Halton(dimensions, rng=rng).random(n)
    elif dimensions > qmc.Sobol.MAXDIM:
        raise DataError(
            f"Sobol points reach {qmc.Sobol.MAXDIM:,} uncertain values, and there are "
            f"{dimensions:,}. Use method='random'."
        )
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            points = qmc.Sobol(dimensions, bits=52, rng=rng).random(n)
    return points.clip(_EDGE, 1 - _EDGE, out=points)


def _weights(density: Callable[..., Any], values: dict[str, np.ndarray], n: int) -> np.ndarray:
    # The density gets copies, so that it cannot move the points.
    heights = density(*(column.copy() for column in values.values()))
    weights = checked_array("The density", np.atleast_1d(heights), range(n))
    if weights.ndim != 1:
        raise DataError(
            f"The density returned shape {weights.shape}. It must give one number a point."
        )
    if weights.min() < 0 or not weights.any():
        raise DataError(
            f"The density runs from {weights.min():g} to {weights.max():g} on the box. "
            "It must be zero or more everywhere, and positive somewhere."
        )
    weights /= weights.max()  # So that the sum cannot overflow.
    return weights / weights.sum()
