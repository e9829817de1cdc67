"""Hands Ipopt a Hessian that is sparse but for a few long outer products, without forming those."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.ipopt.adapter import Ipopt, NlpOutcome
from pysmpec.backends.ipopt.nlp import Bounds, Iterate, Nlp, Pattern


class Border(NamedTuple):
    """The terms ``curvature * row' row`` that an NLP leaves out of the Hessian of its objective."""

    size: int
    pattern: Pattern
    rows: Callable[[np.ndarray], np.ndarray]  #: Their entries, at a point.
    curvatures: Callable[[np.ndarray], np.ndarray]


def minimise(
    ipopt: Ipopt,
    nlp: Nlp,
    borders: Sequence[Border],
    bounds: Bounds,
    start: Iterate,
    options: Mapping[str, Any],
) -> NlpOutcome:
    borders = [each for each in borders if each.size]
    if not borders or not (bounds.lower < bounds.upper).any():
        return ipopt.minimise(nlp, bounds, start, options)
    border = reduce(_joined, borders)
    x, rows, more = len(start.x), len(start.rows), (0, border.size)
    ends = (-np.inf, np.inf, 0.0, 0.0)
    wider = (
        np.pad(each, more, constant_values=end) for each, end in zip(bounds, ends, strict=True)
    )
    longer = Iterate(*(np.pad(each, more) for each in start))
    outcome = ipopt.minimise(_Bordered(nlp, border, x, rows), Bounds(*wider), longer, options)
    found = outcome.iterate
    return outcome._replace(iterate=Iterate(found.x[:x], found.rows[:rows], found.bounds[:x]))


def _joined(first: Border, second: Border) -> Border:
    rows, columns = np.hstack([first.pattern, np.add(second.pattern, [[first.size], [0]])])
    return Border(
        first.size + second.size,
        (rows, columns),
        lambda x: np.append(first.rows(x), second.rows(x)),
        lambda x: np.append(first.curvatures(x), second.curvatures(x)),
    )


class _Bordered:
    """Each term has a variable ``t`` with its curvature, and an equality that always holds, but
    whose derivatives say ``dt = row dx``. Newton's step in ``x`` is then that of the whole
    Hessian."""

    def __init__(self, nlp: Nlp, border: Border, variables: int, rows: int) -> None:
        self._nlp, self._border, self._x, self._rows = nlp, border, slice(variables), slice(rows)
        own, self._zeros = np.arange(border.size), np.zeros(border.size)
        terms = rows + border.pattern[0], border.pattern[1]
        first, second = np.hstack([nlp.jacobian_pattern, terms, (rows + own, variables + own)])
        self.jacobian_pattern = first, second
        first, second = np.hstack([nlp.hessian_pattern, [variables + own] * 2])
        self.hessian_pattern = first, second

    def objective(self, x: np.ndarray) -> float:
        return self._nlp.objective(x[self._x])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._nlp.gradient(x[self._x]), self._zeros)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._nlp.constraints(x[self._x]), self._zeros)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        x = x[self._x]
        entries = self._border.rows(x) / self._lengths(x)[self._border.pattern[0]]
        return np.concatenate([self._nlp.jacobian(x), entries, self._zeros - 1])

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        x = x[self._x]
        own = self._nlp.hessian(x, multipliers[self._rows], factor)
        return np.append(own, factor * self._border.curvatures(x) * self._lengths(x) ** 2)

    def _lengths(self, x: np.ndarray) -> np.ndarray:
        """Ipopt damps ``t`` as it does ``x``, so a row longer than one would brake its steps."""
        squares = np.bincount(self._border.pattern[0], self._border.rows(x) ** 2, len(self._zeros))
        return np.sqrt(np.maximum(squares, 1))
