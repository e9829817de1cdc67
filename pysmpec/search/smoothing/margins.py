"""The margins of held constraints, as smooth functions of the leader's variables.

A quantile or a CVaR has a kink wherever two scenarios change places. Each scenario's step at the
threshold is therefore rounded, over a width of mu, so that it vanishes with the other smoothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from pysmpec.backends.kernel.sparsity import Room
from pysmpec.core.holds import Chance, Hold, Mean
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import AdjointRequest, Pool, Request

_FINE_MU = 1e-5  # Below this a quantile is too rough for Newton's method.
_BAND = 30  # This many widths from the threshold, a scenario's step is complete.


class Margin(NamedTuple):
    value: float
    gradient: np.ndarray
    hessian: np.ndarray  #: The entries that the probes of the held rows' System list.
    stiffness: float


class Margins:
    """For one stage. At a fine mu, each chance keeps to the scenarios that met it at the start.

    Before that it keeps to their probability, since its margin would jump if that changed.
    """

    def __init__(self, reduction: Reduction, pool: Pool, probabilities: np.ndarray) -> None:
        self._holds, self._pool, self._probabilities = reduction.original.holds, pool, probabilities
        self._reduction = reduction
        self._kept: dict[Hold, np.ndarray] = {}

    def are_kinked(self, mu: float) -> bool:
        """A chance that keeps to its scenarios has kinks, however many those are."""
        return mu < _FINE_MU and any(isinstance(each.how, Chance) for each in self._holds)

    def __call__(self, request: Request) -> list[Margin]:
        if not self._holds:
            return []
        table, room = self._pool.held(request), self._reduction.held_room
        if not np.isfinite(table).all():
            gradient, hessian = np.nan * request.leader, np.nan * room.pattern[0]
            return [Margin(np.nan, gradient, hessian, 0.0)] * len(self._holds)
        for hold in self._holds:
            if isinstance(hold.how, Chance) and hold not in self._kept:
                self._kept[hold] = hold.kept(hold.slacks(table), self._probabilities)
        given = table, self._pool, self._probabilities, request, room
        return [_margin(hold, self._kept.get(hold), *given) for hold in self._holds]


def _margin(
    hold: Hold,
    kept: np.ndarray | None,
    table: np.ndarray,
    pool: Pool,
    probabilities: np.ndarray,
    request: Request,
    room: Room,
) -> Margin:
    width, own = max(request.mu, 1e-11), table[:, hold.rows]
    slacks = own[:, 0] if len(hold.rows) == 1 else -width * logsumexp(-own / width, axis=1)
    if kept is not None and request.mu < _FINE_MU:
        weights = np.zeros(len(slacks))
        value = -width * logsumexp(-slacks[kept] / width)
        weights[kept] = softmax(-slacks[kept] / width)
        curvatures = weights / width
    elif isinstance(hold.how, Mean) or getattr(hold.how, "alpha", 1) == 0:
        value, weights, curvatures = probabilities @ slacks, probabilities, 0 * slacks
    elif isinstance(hold.how, Chance):
        # The probability that may fail, and half of the last scenario that may not.
        weights = probabilities[kept]
        tail = max(1 - weights.sum(), 0) + weights[-1] / 2
        value = _threshold(slacks, probabilities, tail, width)
        steps = np.clip((value - slacks) / width, -700, 700)
        weights = probabilities * expit(steps) * expit(-steps)
        weights /= weights.sum()
        curvatures = weights * (1 - 2 * expit(steps)) / width
    else:
        tail = 1 - hold.how.alpha
        threshold = _threshold(slacks, probabilities, tail, width)
        steps = (threshold - slacks) / width
        value = threshold - width * probabilities @ np.logaddexp(0, steps) / tail
        weights = probabilities * expit(steps) / tail
        curvatures = weights * expit(-steps) / width
    which = np.flatnonzero(weights > np.exp(-_BAND) * weights.max())
    shares = np.zeros((len(which), table.shape[1]))
    shares[:, hold.rows] = softmax(-own[which] / width, axis=1) if len(hold.rows) > 1 else 1
    sums, gradients = pool.adjoint(AdjointRequest(request, which, shares, weights[which]))
    products, curvatures = None, curvatures[which]
    if request.curved and curvatures.any():
        centre = (
            sums.gradient
            if isinstance(hold.how, Chance)
            else curvatures @ gradients / curvatures.sum()
        )
        products = (centre - gradients).T * curvatures @ (gradients - centre)
    hessian = room.joined(sums.hessian, products)
    return Margin(float(value), sums.gradient, hessian, sums.stiffness)


def _threshold(slacks: np.ndarray, probabilities: np.ndarray, tail: float, width: float) -> float:
    """The value below which this much probability lies, once each step is rounded."""
    order = np.argsort(slacks)
    slacks, probabilities = slacks[order], probabilities[order]
    below = np.r_[0, probabilities.cumsum()]
    near = slacks[np.clip(np.searchsorted(below, tail) + np.array([-2, 0]), 0, len(slacks) - 1)]
    low, high = near + np.array([-_BAND, _BAND]) * width
    begin, end = np.searchsorted(slacks, [low - _BAND * width, high + _BAND * width])

    def surplus(value: float) -> float:
        steps = expit((value - slacks[begin:end]) / width)
        return below[begin] + probabilities[begin:end] @ steps - tail

    if not surplus(low) < 0 < surplus(high):
        return float(near.mean())
    return brentq(surplus, low, high, xtol=1e-7 * width)
