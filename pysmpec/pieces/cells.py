"""The leader's cost of a block that sees just one number, as a function of that number."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pysmpec.kernel import bases
from pysmpec.pieces.atlas import FEASIBLE, SHORT, Atlas

_NUDGE = 1e-7  # How far past a wall the next piece is sought.
_MOST_CELLS = 2000  # Of one scenario.
_EXACT_UP_TO, _COARSE, _NEAR = 150, 12, 10


class Cells(NamedTuple):
    """Closed intervals, each with a linear cost. Where none lies, the block is infeasible."""

    scenario: np.ndarray  #: In rising order, and then by ``left``.
    left: np.ndarray
    right: np.ndarray
    slope: np.ndarray
    offset: np.ndarray

    def taken(self, which: np.ndarray | slice) -> Cells:
        return Cells(*(each[which] for each in self))

    def of(self, scenario: int) -> Cells:
        own = self.taken(slice(*np.searchsorted(self.scenario, [scenario, scenario + 1])))
        return own._replace(scenario=0 * own.scenario)

    def at(self, places: np.ndarray) -> Cells:
        """For each scenario, the cheapest cell that holds its place."""
        own = places[self.scenario]
        outside = np.maximum(np.maximum(self.left - own, own - self.right), 1e-8)
        order = np.lexsort([self.slope * own + self.offset, outside, self.scenario])
        return self.taken(order[np.unique(self.scenario[order], return_index=True)[1]])


def trace(
    atlas: Atlas, direction: np.ndarray, low: float, high: float, data: np.ndarray
) -> tuple[Cells, bool]:
    """Walk from piece to piece along ``direction``. Also say whether the cells are exact."""
    form, lanes, found, is_exact = atlas.form, np.arange(len(data)), list[Cells](), True
    origin = form.features(0 * direction, data)
    rates = form.features(direction, data) - origin
    left = np.full(len(data), low)
    while len(lanes) and len(found) < _MOST_CELLS:
        inside = np.minimum(left + _NUDGE * np.maximum(abs(left), 1), (left + high) / 2)
        features = origin[lanes] + inside[:, None] * rates[lanes]
        choice = atlas.locate(features)
        right = np.minimum(
            inside + bases.reach(atlas.table, features, rates[lanes], choice)[:, 1], high
        )
        spread = np.maximum(right - left, 1e-3)
        first, middle, last = (
            atlas.costs(origin[lanes] + (left + share * spread)[:, None] * rates[lanes], choice)
            for share in (0, 0.5, 1)
        )
        slope, grades = (last - first) / spread, atlas.grades[choice]
        holds = grades == FEASIBLE
        is_exact &= not (abs(first + last - 2 * middle) > 1e-9 * (1 + abs(middle)))[holds].any()
        is_exact &= bool(np.isin(grades, (FEASIBLE, SHORT)).all())
        found.append(Cells(lanes, left, right, slope, first - slope * left).taken(holds))
        lanes, left = lanes[right < high], right[right < high]
    cells = Cells(*map(np.concatenate, zip(*found, strict=True)))
    return cells.taken(np.argsort(cells.scenario, kind="stable")), is_exact and not (
        len(lanes) or atlas.has_turning_ties
    )


def expected(cells: Cells, probabilities: np.ndarray) -> Cells:
    """The mean over the scenarios, as the cells of one, where all of them are feasible."""
    ends = np.sort(np.r_[cells.left, cells.right])
    ends = ends[np.diff(ends, prepend=-np.inf) > 1e-11]
    left, right = (np.searchsorted(ends, each, "right") - 1 for each in (cells.left, cells.right))
    weights, count = probabilities[cells.scenario], len(ends)

    def total(values: np.ndarray) -> np.ndarray:
        return np.cumsum(np.bincount(left, values, count) - np.bincount(right, values, count))[:-1]

    sums = total(weights * cells.slope), total(weights * cells.offset)
    mean = Cells(np.zeros(max(count - 1, 0), dtype=int), ends[:-1], ends[1:], *sums)
    holds = total(np.ones(len(left))) > len(probabilities) - 0.5
    # On a tie that scenarios share, each takes the side that suits it.
    joins = np.flatnonzero((np.diff(cells.scenario) == 0) & (right[:-1] == left[1:]))
    jumps = np.diff(cells.slope)[joins] * cells.right[joins] + np.diff(cells.offset)[joins]
    falls, rises = (
        np.bincount(right[joins], weights[joins] * np.maximum(sign * jumps, 0), count)[1:]
        for sign in (-1, 1)
    )
    is_split = holds & (np.minimum(falls, rises) > 1e-10)
    ties = mean._replace(left=mean.right, offset=mean.offset - falls).taken(is_split)
    both = Cells(*map(np.concatenate, zip(mean.taken(holds), ties, strict=True)))
    return both.taken(np.lexsort([both.right, both.left]))


def coarsened(cells: Cells, centre: float | None) -> Cells:
    """Few cells for many: exact near ``centre``, and elsewhere chords between attainable costs."""
    count = len(cells.left)
    if count <= _EXACT_UP_TO:
        return cells
    cuts = [
        np.linspace(0, count, _COARSE + 1),
        1 + np.flatnonzero(cells.left[1:] > cells.right[:-1]),
    ]
    if centre is not None:
        near = np.r_[:_NEAR, _NEAR * 2.0 ** np.arange(24)]
        cuts.append(np.searchsorted(cells.right, centre) + np.r_[near, -near])
    kept = np.unique(np.clip(np.concatenate(cuts), 0, count).astype(int))
    first, last = cells.taken(kept[:-1]), cells.taken(kept[1:] - 1)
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
