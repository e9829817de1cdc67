"""A histogram of losses, from which a mean, a quantile or a CVaR follows. Those of chunks add up.

Its bins are very fine near the threshold that matters, which a sample shows in advance.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysmpec.core.holds import ROUNDING, Chance, How
from pysmpec.core.risk import CVaR, is_averse, quantile, share

_FINE_BINS, _COARSE_BINS = 4096, 64
_GROUP = 64  # This many neighbouring bins share one sum of gradients.
_DEVIATIONS = 6  # The fine bins reach this far from a sample's quantile.


def level_of(how: How | None) -> float | None:
    """The probability below the threshold, if it has one."""
    if isinstance(how, Chance):
        return how.level
    return how.alpha if isinstance(how, CVaR) and is_averse(how) else None


def _band(level: float, count: int) -> tuple[float, float]:
    """The levels between which a sample of this size almost surely holds the true quantile."""
    reach = _DEVIATIONS * (np.sqrt(level * (1 - level) / count) + 1 / count)
    return max(level - reach, 0.0), min(level + reach, 1.0)


def edges_for(how: How | None, losses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From a sample's losses."""
    is_defined = np.isfinite(losses)
    if (level := level_of(how)) is None or not is_defined.any():
        return np.zeros(0)
    losses, weights = losses[is_defined], weights[is_defined]
    low, high = (quantile(losses, weights, each) for each in _band(level, len(losses)))
    middle = quantile(losses, weights, level)
    # Many scenarios may share the threshold itself, so it has a bin of its own.
    around = middle + 1e-12 * (abs(middle) + high - low) * np.array([-1, 1])
    coarse = np.quantile(losses, np.linspace(0, 1, _COARSE_BINS))
    edges = [coarse, np.linspace(low, high, _FINE_BINS), around]
    if isinstance(how, Chance):  # Where it binds, its quantile is zero.
        nearby = (high - low) * np.geomspace(1e-10, 1e-2, 256)
        edges += [nearby, -nearby, np.zeros(1)]
    return np.unique(np.concatenate(edges))


@dataclass(frozen=True, eq=False)
class Histogram:
    """Bin ``k`` holds the losses above ``edges[k - 1]``, up to and with ``edges[k]``."""

    edges: np.ndarray
    #: For each bin, the sums of ``w``, ``w v``, ``w**2``, ``w**2 v`` and ``w**2 v**2``.
    sums: np.ndarray
    least: np.ndarray
    most: np.ndarray
    gradients: np.ndarray  #: Their weighted sum, for each group of bins.
    is_defined: bool  #: If not, the undefined losses were left out.

    @classmethod
    def of(
        cls, edges: np.ndarray, losses: np.ndarray, weights: np.ndarray, gradients: np.ndarray
    ) -> Histogram:
        count, is_finite = len(edges) + 1, np.isfinite(losses)
        if not (is_defined := bool(is_finite.all())):
            losses, weights, gradients = (each[is_finite] for each in (losses, weights, gradients))
        bins, weighted = np.searchsorted(edges, losses), weights * losses
        terms = weights, weighted, weights**2, weights * weighted, weighted**2
        least, most = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(least, bins, losses)
        np.maximum.at(most, bins, losses)
        groups, gradient_sums = bins // _GROUP, np.zeros((-(-count // _GROUP), gradients.shape[1]))
        for j, each in enumerate(gradients.T):
            gradient_sums[:, j] = _sums(groups, weights * each, len(gradient_sums))
        sums = np.array([_sums(bins, each, count) for each in terms])
        return cls(edges, sums, least, most, gradient_sums, is_defined)

    @classmethod
    def total(cls, parts: Sequence[Histogram]) -> Histogram:
        return cls(
            parts[0].edges,
            np.sum([each.sums for each in parts], axis=0),
            np.min([each.least for each in parts], axis=0),
            np.max([each.most for each in parts], axis=0),
            np.sum([each.gradients for each in parts], axis=0),
            all(each.is_defined for each in parts),
        )

    @property
    def mean(self) -> float:
        return float(self.sums[1].sum()) if self.is_defined else np.nan

    def below(self, edge: float) -> float:
        """The probability of a loss of at most this, which must be one of the edges."""
        return float(self.sums[0, : np.searchsorted(self.edges, edge) + 1].sum())

    def value(self, how: How | None) -> float:
        """The mean, the quantile of a chance, or the mix of the mean and the CVaR."""
        if isinstance(how, Chance):
            return self.quantile(how.level)
        if not isinstance(how, CVaR) or not (is_averse(how) and self.is_defined):
            return self.mean
        tail = _above(self.sums[0], self.sums[1], how.alpha)
        return float((1 - how.weight) * self.mean + how.weight * tail / (1 - how.alpha))

    def gradient(self, how: How | None) -> np.ndarray:
        """Of that value, but zero for a quantile, which has one scenario's."""
        masses = np.add.reduceat(self.sums[0], np.arange(0, len(self.least), _GROUP))
        mean = self.gradients.sum(axis=0) * (not isinstance(how, Chance))
        if not isinstance(how, CVaR):
            return mean
        tail = _above(masses, self.gradients, how.alpha)
        return (1 - how.weight) * mean + how.weight * tail / (1 - how.alpha)

    def quantile(self, level: float) -> float:
        """It lies in the right bin, and is interpolated there. An undefined loss is the worst."""
        k, within = self._place(level)
        if k is None:
            return np.inf
        return float(self.least[k] + within * (self.most[k] - self.least[k]))

    def error_bounds(self, level: float) -> tuple[float, float]:
        """How far the quantile at this level may be off, and the CVaR."""
        if (k := self._place(level)[0]) is None:
            return 0.0, 0.0
        mass, width = self.sums[0, k], self.most[k] - self.least[k]
        return float(width), float(mass * width / 4 / max(1 - level, 1e-300))

    def finer(self, level: float) -> np.ndarray:
        """The edges, with the bin that holds this quantile split."""
        k = self._place(level)[0]
        return np.union1d(self.edges, np.linspace(self.least[k], self.most[k], _FINE_BINS))

    def spread(self, risk: CVaR | None) -> tuple[float, float]:
        """With ``s`` each scenario's term in the value: the sums of ``w**2 (s - value)**2``, and
        of ``w**2``."""
        offsets, slopes = np.full(len(self.least), -self.value(risk)), np.ones(len(self.least))
        if risk is not None and is_averse(risk):
            threshold = self.quantile(risk.alpha)
            is_tail = self.least > threshold
            offsets += share(risk, 0, threshold, -threshold * is_tail)
            slopes = share(risk, slopes, 0, is_tail)
        zeroth, first, second = self.sums[2:]
        squares = slopes**2 @ second + 2 * (slopes * offsets) @ first + offsets**2 @ zeroth
        return max(float(squares), 0.0), float(zeroth.sum())

    def _place(self, level: float) -> tuple[int | None, float]:
        """The bin in which the probability reaches this level, and how far through it that is."""
        masses = self.sums[0]
        reached = np.flatnonzero((masses.cumsum() >= level - ROUNDING) & (masses > 0))
        if not len(reached):
            return None, 0.0
        k = int(reached[0])
        return k, float(np.clip((level - masses[:k].sum()) / masses[k], 0, 1))


def _sums(bins: np.ndarray, terms: np.ndarray, count: int) -> np.ndarray:
    """A lone bin gets pairwise summation, which loses fewer digits."""
    return terms.sum(keepdims=True) if count == 1 else np.bincount(bins, terms, count)


def _above(masses: np.ndarray, sums: np.ndarray, level: float) -> np.ndarray:
    """The part of ``sums`` that lies above a level of probability."""
    return np.clip((masses.cumsum() - level) / np.maximum(masses, 1e-300), 0, 1) @ sums
