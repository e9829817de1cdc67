"""Tells whether a row holds a statistic of other rows, up to the rounding of what is shown."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_SLACK = 0.01  # Rounding that the digits do not explain moves a number by at most this share.
_SAMPLE = 200
_FORMULAS: dict[str, Callable[[np.ndarray], Any]] = {
    "total": np.sum,
    "mean": np.mean,
    "median": np.median,
    "minimum": np.min,
    "maximum": np.max,
    "count": len,
}


class Fit(NamedTuple):
    kind: str  #: Such as "total" or "mean".
    error: float  #: Summed over the columns, in units of what rounding may explain.


def statistic_in(
    row: int,
    pool: np.ndarray,
    columns: Sequence[np.ndarray],
    weights: np.ndarray | None,
    label: str | None,
) -> Fit | None:
    """The statistic of the rows ``pool`` that ``row`` holds, if any.

    ``label`` is the kind that the row's label names. A total and a mean may be mixed in one row,
    as for volumes and prices. Under the label of a total, half of the columns are enough.
    """
    kinds = [label] if label and label not in ("total", "mean") else ["total", "mean"]
    hits: list[Fit] = []
    misses = idle = 0
    for column in columns:
        value, others = column[row], column[pool]
        known = np.isfinite(others)
        if not np.isfinite(value) or not known.any():
            continue
        others, shares = others[known], None if weights is None else weights[pool][known]
        if (others == value).all() and (value == 0 or label not in ("spread", "count")):
            idle += 1
            continue
        fits = (Fit(k, _error(k, value, others, shares, bool(label))) for k in kinds)
        if hit := next((fit for fit in fits if fit.error <= 1), None):
            hits.append(hit)
        elif label == "total" and misses < len(columns) / 2:
            misses += 1
        else:
            return None
    found = [hit.kind for hit in hits] or ([label] if idle and label else [])
    if not found or misses > sum(hit.kind == "total" for hit in hits):
        return None
    error = round(misses + sum(hit.error for hit in hits), 3)
    return Fit("total" if "total" in found else found[0], error)


def _error(
    kind: str, value: float, others: np.ndarray, shares: np.ndarray | None, is_labelled: bool
) -> float:
    theirs, slack = _half_unit(others[:_SAMPLE]), _SLACK * abs(value)
    tolerance = min(_half_unit(np.array([value])), max(slack, theirs * is_labelled))
    if kind == "total" and (is_labelled or theirs < 0.5):  # Each term may have been rounded too.
        tolerance += min(theirs * np.sqrt(len(others)), slack)
    if kind in ("minimum", "maximum", "count"):
        tolerance = min(tolerance, slack)
    with np.errstate(all="ignore"):
        error = min(abs(each - value) for each in _candidates(kind, others, shares))
        return float(error / (tolerance + 1e-9 * abs(others).max() + 1e-300))


def _candidates(kind: str, values: np.ndarray, shares: np.ndarray | None) -> Iterator[float]:
    if kind == "spread":
        for variance in (values.var(), values.var() * len(values) / max(len(values) - 1, 1)):
            yield from (variance, np.sqrt(variance))
        return
    yield _FORMULAS[kind](values)
    if kind == "mean" and shares is not None:
        yield shares @ values / shares.sum()


def _half_unit(values: np.ndarray) -> float:
    """Half a unit of the last decimal that the values use."""
    with np.errstate(all="ignore"):
        places = (k for k in range(12) if np.allclose(values.round(k), values, rtol=1e-13, atol=0))
        return 0.5 * 10.0 ** -next(places, 300)
