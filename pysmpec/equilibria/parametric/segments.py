"""The leader's cost of a block that sees just one number, as a function of that number.

Parametric programming traces it, as linear *segments* between *breakpoints*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pysmpec.backends.kernel import regions
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.solver import Grade

_NUDGE = 1e-7  # How far past a breakpoint the next critical region is sought.
_SAME = 1e-10
_MOST_LANES = 32768
_MOST_SEGMENTS = 2000  # Of one scenario.
EXACT_UP_TO = 150  #: More segments than this are too many for one block of a mixed program.
_COARSE, _NEAR = 12, 10


class Segments(NamedTuple):
    """Closed intervals, each with a linear cost. Where none lies, the block is infeasible."""

    scenario: np.ndarray  #: In rising order, and then by ``left``.
    left: np.ndarray
    right: np.ndarray
    slope: np.ndarray
    offset: np.ndarray

    def taken(self, which: np.ndarray | slice) -> Segments:
        return Segments(*(each[which] for each in self))

    def of(self, scenario: int) -> Segments:
        own = self.taken(slice(*np.searchsorted(self.scenario, [scenario, scenario + 1])))
        return own._replace(scenario=0 * own.scenario)

    def at(self, places: np.ndarray) -> Segments:
        """For each scenario, the cheapest segment that holds its place."""
        own = places[self.scenario]
        outside = np.maximum(np.maximum(self.left - own, own - self.right), 1e-8)
        order = np.lexsort([self.slope * own + self.offset, outside, self.scenario])
        return self.taken(order[np.unique(self.scenario[order], return_index=True)[1]])


def trace(
    basis_cache: BasisCache, direction: np.ndarray, low: float, high: float, data: np.ndarray
) -> tuple[Segments, bool]:
    """Walk from region to region along ``direction``. Also say whether the segments are exact."""
    found, is_exact, begin = list[Segments](), True, 0
    while begin < len(data):
        # A scenario that needs a new region tries all the known ones first, so few go ahead.
        end = begin + min(max(4 * begin, 256), _MOST_LANES)
        segments, is_whole = _walk(basis_cache, direction, low, high, data[begin:end])
        found.append(segments._replace(scenario=begin + segments.scenario))
        is_exact, begin = is_exact and is_whole, end
    return joined(found), is_exact and not (basis_cache.has_turning_ties or basis_cache.only_local)


def _walk(
    basis_cache: BasisCache, direction: np.ndarray, low: float, high: float, data: np.ndarray
) -> tuple[Segments, bool]:
    form, lanes, found, is_exact = basis_cache.form, np.arange(len(data)), list[Segments](), True
    origin = form.parameters(0 * direction, data)
    rates = form.parameters(direction, data) - origin
    left = np.full(len(data), low)
    while len(lanes) and len(found) < 2 * _MOST_SEGMENTS:
        inside = np.minimum(left + _NUDGE * np.maximum(abs(left), 1), (left + high) / 2)
        parameters = origin + inside[:, None] * rates
        choice = basis_cache.locate(parameters)
        right = np.minimum(
            inside + regions.reach(basis_cache.table, parameters, rates, choice)[:, 1], high
        )
        # An infeasible region ends a tolerance early. The tie is where its elastic variable is 0.
        infeasible = np.flatnonzero(basis_cache.grades[choice] == Grade.INFEASIBLE)
        here, ahead = (
            basis_cache.values(
                origin[infeasible] + places[:, None] * rates[infeasible], choice[infeasible], [-1]
            )[:, 0]
            for places in (right[infeasible], right[infeasible] + 1)
        )
        rest = here / np.maximum(here - ahead, 1e-300)
        right[infeasible] += np.where(abs(rest) < 1e-4, rest, 0)
        spread = np.maximum(right - left, 1e-3)
        first, middle, last = (
            basis_cache.costs(origin + (left + share * spread)[:, None] * rates, choice)
            for share in (0, 0.5, 1)
        )
        slope, holds = (last - first) / spread, basis_cache.grades[choice] == Grade.FEASIBLE
        is_exact &= not (abs(first + last - 2 * middle) > 1e-9 * (1 + abs(middle)))[holds].any()
        is_exact &= bool(
            np.isin(basis_cache.grades[choice], (Grade.FEASIBLE, Grade.INFEASIBLE)).all()
        )
        found.append(Segments(lanes, left, right, slope, first - slope * left).taken(holds))

        # Scenarios that leave the same region are apt to enter the same, so they go together.
        before = np.where(holds, first + slope * (right - left), np.inf)
        order = np.flatnonzero(right < high)
        order = order[np.argsort(choice[order], kind="stable")]
        lanes, left, before, origin, rates = (
            a[order] for a in (lanes, right, before, origin, rates)
        )
        # At a breakpoint the leader may pick and mix, and so do better than on either side of it.
        parameters = origin + left[:, None] * rates
        choice = basis_cache.locate(parameters, choice[order])
        own, grades = basis_cache.costs(parameters, choice), basis_cache.grades[choice]
        is_exact &= bool(np.isin(grades, (Grade.FEASIBLE, Grade.INFEASIBLE)).all())
        gains = (grades == Grade.FEASIBLE) & (own < before - _SAME * (1 + abs(own)))
        found.append(Segments(lanes, left, left, 0 * own, own).taken(gains))
    segments = joined(found)
    segments = segments.taken(np.argsort(segments.scenario, kind="stable"))
    starts, is_covered = (
        segments.slope * segments.left + segments.offset,
        np.zeros(len(segments.left), bool),
    )
    is_covered[:-1] = (segments.left[:-1] == segments.left[1:]) & (np.diff(segments.scenario) == 0)
    is_covered[:-1] &= np.diff(starts) < _SAME * (1 + abs(starts[1:]))
    return segments.taken(~is_covered), is_exact and not len(lanes)


def joined(parts: Sequence[Segments]) -> Segments:
    return Segments(*map(np.concatenate, zip(*parts, strict=True)))


def expected(segments: Segments, probabilities: np.ndarray) -> Segments:
    """The mean over the scenarios, as the segments of one, where all of them are feasible."""
    ends = np.sort(np.r_[segments.left, segments.right])
    ends = ends[np.diff(ends, prepend=-np.inf) > 1e-11]
    left, right = (
        np.searchsorted(ends, each, "right") - 1 for each in (segments.left, segments.right)
    )
    weights, count, everyone = probabilities[segments.scenario], len(ends), len(probabilities) - 0.5

    def total(values: np.ndarray, first: np.ndarray = left) -> np.ndarray:
        begins = np.bincount(np.minimum(first, right), values, count)
        return np.cumsum(begins - np.bincount(right, values, count), dtype=float)

    terms = weights * segments.slope, weights * segments.offset, np.ones(len(left))
    slope, offset, holders = (total(each)[:-1] for each in terms)
    mean = Segments(np.zeros(len(slope), dtype=int), ends[:-1], ends[1:], slope, offset)
    # At a breakpoint that scenarios share, each takes the segment that suits it.
    places, owners = np.r_[left, right], np.tile(segments.scenario, 2)
    values = np.tile(segments.slope, 2) * ends[places] + np.tile(segments.offset, 2)
    order = np.lexsort([values, keys := owners * count + places])
    least = order[np.diff(keys[order], prepend=-1) > 0]
    slopes, offsets, passers = (total(each, left + 1) for each in terms)
    costs = np.bincount(places[least], probabilities[owners[least]] * values[least], count)
    costs = costs + slopes * ends + offsets
    beside = np.full(count, np.inf)
    for own, end in ((beside[:-1], mean.left), (beside[1:], mean.right)):
        np.minimum(own, np.where(holders > everyone, slope * end + offset, np.inf), out=own)
    gains = passers + np.bincount(places[least], minlength=count) > everyone
    gains &= costs < beside - _SAME * (1 + abs(costs))
    ties = Segments(np.zeros(count, dtype=int), ends, ends, 0 * ends, costs).taken(gains)
    both = joined([mean.taken(holders > everyone), ties])
    return both.taken(np.lexsort([both.right, both.left]))


def underestimated(segments: Segments, cuts: np.ndarray) -> Segments:
    """One segment for each run between the ``cuts``, whose cost is nowhere above theirs."""
    if len(cuts) > len(segments.left):
        return segments
    first, last = segments.taken(cuts[:-1]), segments.taken(cuts[1:] - 1)
    rise = last.slope * last.right + last.offset - first.slope * first.left - first.offset
    slope = rise / np.maximum(last.right - first.left, 1e-6)
    tilt = segments.slope - np.repeat(slope, np.diff(cuts))
    lowest = segments.offset + np.minimum(tilt * segments.left, tilt * segments.right)
    return first._replace(
        right=last.right, slope=slope, offset=np.minimum.reduceat(lowest, cuts[:-1])
    )


def coarsened(segments: Segments, centre: float | None) -> Segments:
    """Fewer segments: exact near ``centre``, and elsewhere chords between attainable costs."""
    count = len(segments.left)
    if count <= EXACT_UP_TO:
        return segments
    cuts = [
        np.linspace(0, count, _COARSE + 1),
        1 + np.flatnonzero(segments.left[1:] > segments.right[:-1]),
    ]
    if centre is not None:
        near = np.r_[:_NEAR, _NEAR * 2.0 ** np.arange(24)]
        cuts.append(np.searchsorted(segments.right, centre) + np.r_[near, -near])
    kept = np.unique(np.clip(np.concatenate(cuts), 0, count).astype(int))
    first, last = segments.taken(kept[:-1]), segments.taken(kept[1:] - 1)
    begin, end = first.slope * first.left + first.offset, last.slope * last.right + last.offset
    is_joined, is_chord = first.left[1:] <= last.right[:-1], np.diff(kept) > 1
    least = np.where(is_joined, np.minimum(begin[1:], end[:-1]), np.inf)
    begin[1:], end[:-1] = np.minimum(begin[1:], least), np.minimum(end[:-1], least)
    slope = (end - begin) / np.maximum(last.right - first.left, 1e-12)
    return first._replace(
        right=last.right,
        slope=np.where(is_chord, slope, first.slope),
        offset=np.where(is_chord, begin - slope * first.left, first.offset),
    )
