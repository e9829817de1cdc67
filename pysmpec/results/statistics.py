"""Confidence intervals for sampled objectives."""

from numbers import Real

import numpy as np

from pysmpec.core.errors import DataError


def require_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise DataError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")


def interval(values: np.ndarray, weights: np.ndarray, level: float) -> tuple[float, float]:
    """Student's interval for the weighted mean of independent draws."""
    return student(float(weights @ values), *spread(values, weights), level)


def spread(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The sums of ``(weight * (value - mean))**2`` and of ``weight**2``."""
    return float(weights**2 @ (values - weights @ values) ** 2), float(weights @ weights)


def student(mean: float, deviations: float, squares: float, level: float) -> tuple[float, float]:
    """From the sums that `spread` gives."""
    from scipy.stats import t

    if (count := 1 / squares) <= 1 + 1e-9:
        return -np.inf, np.inf
    half = float(t.ppf((1 + level) / 2, count - 1) * np.sqrt(deviations * count / (count - 1)))
    return mean - half, mean + half
