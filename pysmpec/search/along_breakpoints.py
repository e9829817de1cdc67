"""Line searches for continuous decisions before integer followers, whose answers jump.

Between two decisions, a follower's answer changes where the costs of its two answers cross (Eisner
and Severance, 1976), or where one stops being feasible. Each such point is evaluated, which shows
either a breakpoint or a third answer. The intervals that promise the most come first.
"""

from collections.abc import Callable
from functools import partial
from itertools import cycle, pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pysmpec.backends.algebra import column, depends, incidence, pick
from pysmpec.core.risk import mixture
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.multistart import WIDEST_BOX
from pysmpec.search.ranking import is_lower

_TRIED_ROOTS, _GRID, _SPLITS = 16, 8, 24  # The last is for each of several lines.
_FINEST_GUESS = 1 / 32  # Of a line: a narrower interval with no sign of a breakpoint has none.

Due = Callable[[], bool]


def margins(program: Program, x: np.ndarray | float = np.inf) -> np.ndarray:
    """How far each decision stops short of a value that it can only approach. A loose bound makes
    a vast unit, so near ``x`` the margin is also small beside that."""
    units = program.variables.units[: program.first_stage]
    return np.minimum(np.clip(3e-6 / units, 1e-6, 1e-5), 3e-6 * np.maximum(np.abs(x), 1 / units))


class _Knot(NamedTuple):
    t: float
    x: np.ndarray
    cost: float
    values: np.ndarray
    is_beside: bool = False  #: Whether it is a margin away from a breakpoint.


class _Interval(NamedTuple):
    promise: float  #: About the least cost in it.
    left: _Knot
    right: _Knot
    t: float  #: Where to split it.
    is_beside: bool = False


class AlongBreakpoints:
    """``evaluate`` is the oracle's, and offers its point to whoever keeps the best."""

    def __init__(
        self, run: Run, oracle: Oracle, evaluate: Callable[[np.ndarray], Evaluation]
    ) -> None:
        structure, program = oracle.structure, oracle.structure.program
        self._run, self._oracle, self._evaluate = run, oracle, evaluate
        self._instance, self._margins = structure.instance, partial(margins, program)
        self._set = LeaderFeasibleSet(program, run.options.tolerance)
        self._cost, self._tables = tabulator(program, program.objective), []
        decision, followers = program.variables[: program.first_stage], structure.integer_followers
        self._own = np.concatenate([each.columns for each in followers])
        self._is_whole = program.integrality[program.first_stage :] > 0
        self._is_linking = np.zeros(len(decision), bool)
        for each in followers:
            rows = program.rows[each.rows].values
            self._is_linking |= incidence(rows, decision.values).sum(axis=0) > 0
            outputs = column([each.cost, pick(rows, depends(rows, decision.values))])
            blocks = (b.per_scenario for b in structure.blocks if each.columns[0] in b.per_scenario)
            tied = np.union1d(np.setdiff1d(next(blocks), self._own), each.columns)
            self._tables.append((tabulator(program, outputs), each.columns, tied))
        # Each continuous decision, and then all together, within the leader's equalities.
        axes = np.eye(len(decision))[program.integrality[: len(decision)] == 0]
        normals = self._set.touched(program.start[: len(decision)])[0] * axes.sum(axis=0)
        axes = np.r_[axes, axes.sum(axis=0, keepdims=True)[: len(axes) > 1]]
        axes -= axes @ np.linalg.pinv(normals) @ normals
        sizes = abs(axes).max(axis=1, initial=0)
        self.directions = (axes[sizes > 1e-9] / sizes[sizes > 1e-9, None]).round(14)
        #: Those along which a best value may not be attained. An optimist does attain a tie.
        self.approaching = self.directions[
            self.directions[:, self._is_linking].any(axis=1) | (program.tie_break is not None)
        ]

    def descend(self, x: np.ndarray, is_due: Due, is_explored: Due) -> np.ndarray:
        """Until no line gains. Once all ``is_explored``, it looks only next to the best point."""
        best, idle, directions = self._knot(0.0, x), 0, cycle(self.directions)
        while idle < len(self.directions) and not is_due():
            found, is_whole = self._line(best._replace(t=0), next(directions), is_due, is_explored)
            best, idle = found, int(is_whole) if _gains(found.cost, best.cost) else idle + 1
        return best.x

    def stopping_short(self, x: np.ndarray) -> tuple[int, np.ndarray] | None:
        """A decision that gains by a step within its margin, until an answer changes; and a point
        that keeps that margin, so that another solver's tolerance does not see the other answer."""
        here = self._knot(0.0, x)
        for direction in np.r_[self.approaching, -self.approaching]:
            step = self._margins(x)[j := int(abs(direction).argmax())] * direction
            if self._knot(0.0, x + step / 20).cost < here.cost - 1e-13 * abs(here.cost):
                beyond = self._knot(0.0, x + 10 * step)
                is_changed = (beyond.values != here.values)[:, self._is_whole].any()
                if beyond.cost > here.cost and is_changed:
                    is_near = self._knot(0.0, x + 0.9 * step).cost > here.cost
                    back = self._knot(0.0, x - is_near * step)
                    return j, back.x if back.cost < min(beyond.cost, here.cost + 1e-4) else x
        return None

    def _knot(self, t: float, x: np.ndarray) -> _Knot:
        found = self._evaluate(x := np.clip(x, self._set.lower, self._set.upper))
        cost = found.measure.objective if found.is_feasible else np.inf
        return _Knot(t, x, cost, np.asarray(found.point.per_scenario))

    def _split(self, interval: _Interval, least: float) -> _Knot:
        """An answer that is best at two costs is best between them. So those scenarios are not
        solved, unless the point may cost less than the ``least``."""
        (_, left, right, t, _), instance = interval, self._instance
        share = (t - left.t) / (right.t - left.t)
        x, values = (
            a + share * (b - a) for a, b in ((left.x, right.x), (left.values, right.values))
        )
        is_open = ~np.isclose(left.values, right.values, 1e-9, 1e-9)[:, self._own].all(axis=1)
        is_open |= (left.x != right.x)[self._is_linking].any() or instance.has_second_stage
        if is_open.any() and not is_open.all():
            values[is_open] = self._oracle.solved(x, None, instance.subset(is_open)).per_scenario
            measure = self._oracle.check(Point(x, values))
            if measure.is_feasible(self._run.options.tolerance) and measure.objective >= least:
                return _Knot(t, x, measure.objective, values)
        return self._knot(t, x)

    def _line(
        self, best: _Knot, direction: np.ndarray, is_due: Due, is_explored: Due
    ) -> tuple[_Knot, bool]:
        """The best point of a line, and whether the search went to both its ends."""
        origin, span = best.x, self._set.span(best.x, direction)
        j, reach = int(abs(direction).argmax()), 4 * float(abs(origin).max(initial=1))
        margin = self._margins(origin)[j]
        back, on = (
            end if abs(end) < max(WIDEST_BOX, reach) else np.sign(end) * reach for end in span
        )
        is_alone = len(self.directions) == 1
        grid = np.linspace(back, on, 1 + _GRID if is_alone and not is_explored() else 2)
        knots = [best, *(self._knot(t, origin + t * direction) for t in grid if abs(t) > margin)]
        for each in knots:
            best = each if _gains(each.cost, best.cost) else best
        finest, spare = _FINEST_GUESS * (on - back), np.inf if is_alone else _SPLITS
        pairs, waiting = list(pairwise(sorted(knots, key=attrgetter("t")))), list[_Interval]()
        while not is_due():
            waiting += filter(None, (self._interval(*e, j, finest, best.t) for e in pairs))
            waiting.sort(key=attrgetter("promise"))
            is_free = spare > 0 and not is_explored()
            is_wanted = [is_free or best.t in (each.left.t, each.right.t) for each in waiting]
            if not any(is_wanted):
                break
            interval, spare = waiting.pop(is_wanted.index(True)), spare - 1
            new = self._split(interval, best.cost)._replace(is_beside=interval.is_beside)
            pairs = [(interval.left, new), (new, interval.right)]
            best = new if _gains(new.cost, best.cost) else best
        return best, (back, on) == span

    def _interval(
        self, left: _Knot, right: _Knot, j: int, finest: float, best: float
    ) -> _Interval | None:
        """None if nothing more is to be learnt in it. Shares are of the way from left to right."""
        width, instance, least = right.t - left.t, self._instance, min(left.cost, right.cost)
        margin = min(self._margins(each.x)[j] for each in (left, right))
        if width < 1.5 * margin:
            return None
        self._run.clock.spend(2e-3 + 2e-7 * left.values.size + 2e-4 * len(self._tables))
        (roots, switches), near = self._roots(left, right), margin / width
        is_spent = (left.is_beside & (roots < near / 2)) | (
            right.is_beside & (roots > 1 - near / 2)
        )
        roots = np.unique(roots[np.isfinite(roots) & ~is_spent])
        roots = roots[np.linspace(0, len(roots) - 1, min(len(roots), _TRIED_ROOTS)).astype(int)]

        def costs(share: float, side: float = 0) -> np.ndarray:
            """With the left answers up to their switches. Where there is none, they blend."""
            blend = left.values + share * (right.values - left.values)
            values = np.select(
                [share + side < switches, share + side >= switches],
                [left.values, right.values],
                blend,
            )
            found = self._cost(values, left.x + share * (right.x - left.x), instance.data)[:, 0]
            return np.nan_to_num(found, nan=np.inf, posinf=np.inf)

        def total(own: np.ndarray) -> float:
            return mixture(instance.risk, own, instance.probabilities)

        if len(roots):
            tables = np.array([np.minimum(costs(each, -1e-9), costs(each, 1e-9)) for each in roots])
            share = roots[np.argmin(list(map(total, tables)))]
            if is_beside := min(share, 1 - share) < near / 2:
                share = np.clip(share, min(near, 0.5), 1 - min(near, 0.5))
            promise = min(least, total(tables.min(axis=0)))
            return _Interval(promise, left, right, left.t + width * share, is_beside)
        curvature = 2 * (left.cost + right.cost - 2 * total(costs(0.5)))
        if 0 < curvature < np.inf:  # The least of a parabola.
            share = 0.5 - (right.cost - left.cost) / (2 * curvature)
            if 0 < share < 1 and is_lower(promise := total(costs(share)), least):
                return _Interval(promise, left, right, left.t + width * share)
        is_same = np.allclose(left.values[:, self._own], right.values[:, self._own], 1e-9, 1e-9)
        is_same &= instance.program.is_primal[len(left.x) :].sum() == len(self._own)  # No others.
        is_same &= not (left.x != right.x)[self._is_linking].any()  # Others may fit in between.
        is_edge = (left.cost == np.inf) != (right.cost == np.inf)
        is_next = best in (left.t, right.t) and abs(left.cost - right.cost) > 1e-9 * abs(least)
        is_wanted = is_edge or (not is_same and (width > finest or is_next))
        return _Interval(least, left, right, left.t + width / 2) if is_wanted else None

    def _roots(self, left: _Knot, right: _Knot) -> tuple[np.ndarray, np.ndarray]:
        """The share at which each follower may change its answer in each scenario, and that at
        which each variable then does. NaN where there is none."""
        roots, switches, data = [], np.full(left.values.shape, np.nan), self._instance.data
        for table, columns, tied in self._tables:
            # Its cost and its slacks: with the left answer and the right one, at either end.
            (a, b), (c, d) = (
                [table(k.values, e.x, data) for e in (left, right)] for k in (left, right)
            )
            noise = 1e-10 * (abs(a[:, 0]) + abs(d[:, 0]))
            before, after = (c - a)[:, 0], (d - b)[:, 0]
            crosses = (before > -noise) & (after < noise) & (before - after > noise)
            with np.errstate(divide="ignore", invalid="ignore"):
                ends = np.fmin.reduce(
                    np.where(b < -1e-9, a / (a - b), np.nan)[:, 1:], 1, initial=np.nan
                )
                begins = np.fmax.reduce(
                    np.where(c < -1e-9, c / (c - d), np.nan)[:, 1:], 1, initial=np.nan
                )
                differs = (left.values != right.values)[:, columns[self._is_whole[columns]]].any(
                    axis=1
                )
                found = np.select(
                    [crosses, differs], [before / (before - after), np.fmin(ends, begins)], np.nan
                )
            roots.append(found.clip(0, 1))
            switches[:, tied] = roots[-1][:, None]
        return np.array(roots), switches


def _gains(cost: float, other: float) -> bool:
    return cost < other and (other == np.inf or is_lower(cost, other))
