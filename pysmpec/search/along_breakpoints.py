"""Line searches for continuous decisions before integer followers, whose answers jump.

Between two decisions, a follower's answer changes where the costs of its two answers cross (Eisner
and Severance, 1976), or where one stops being feasible. Each such point is evaluated, which shows
either a breakpoint or a third answer. The intervals that promise the most come first.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pysmpec.backends.algebra import column, depends
from pysmpec.core.risk import mixture
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.multistart import WIDEST_BOX
from pysmpec.search.ranking import is_lower

_TRIED_ROOTS, _GRID = 16, 8
_FINEST_GUESS = 1 / 32  # Of a line: a narrower interval with no sign of a breakpoint has none.


def margins(program: Program) -> np.ndarray:
    """How far each decision stops short of a value that it can only approach."""
    return np.clip(3e-6 / program.variables.units[: program.first_stage], 1e-6, 1e-5)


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
    is_beside: bool


class AlongBreakpoints:
    def __init__(
        self, run: Run, structure: Structure, evaluate: Callable[[np.ndarray], Evaluation]
    ) -> None:
        program, followers = structure.program, structure.integer_followers
        self._run, self._instance, self._evaluate = run, structure.instance, evaluate
        self._set, self._margins = (
            LeaderFeasibleSet(program, run.options.tolerance),
            margins(program),
        )
        self._cost, self._tables = tabulator(program, program.objective), []
        decision = program.variables[: program.first_stage].values
        for each in followers:
            rows = program.rows[each.rows].values
            outputs = column([each.cost, rows[np.flatnonzero(depends(rows, decision)).tolist(), 0]])
            own = next(
                b.per_scenario for b in structure.blocks if each.columns[0] in b.per_scenario
            )
            others = [other.columns for other in followers if other is not each]
            own = np.setdiff1d(own, np.concatenate([[], *others]))
            self._tables.append((tabulator(program, outputs), each.columns, own))
        self._is_whole = program.integrality[program.first_stage :] > 0
        axes = np.eye(program.first_stage)[program.integrality[: program.first_stage] == 0]
        normals = self._set.touched(program.start[: program.first_stage])[0] * axes.sum(axis=0)
        axes = np.r_[axes, axes.sum(axis=0, keepdims=True)[: len(axes) > 1]]
        axes -= axes @ np.linalg.pinv(normals) @ normals
        sizes = abs(axes).max(axis=1, initial=0)
        self.directions = (axes[sizes > 1e-9] / sizes[sizes > 1e-9, None]).round(14)

    def descend(
        self, x: np.ndarray, is_due: Callable[[], bool], explores: Callable[[], bool]
    ) -> tuple[np.ndarray, bool]:
        """Where it ends, and whether no line improves on that. Once it no longer ``explores``, it
        looks only next to the best point."""
        best, idle, k = self._knot(0.0, x), 0, 0
        while idle < len(self.directions) and not is_due():
            direction, k = self.directions[k % len(self.directions)], k + 1
            found, is_whole = self._line(best._replace(t=0.0), direction, is_due, explores)
            idle = int(is_whole) if _gains(found.cost, best.cost) else idle + 1
            best = found
        return best.x, not is_due()

    def stopping_short(self, x: np.ndarray) -> int | None:
        """A decision that gains by a step within its margin, until an answer changes."""
        here = self._knot(0.0, x)
        for direction in np.r_[self.directions, -self.directions]:
            step = self._margins[j := int(abs(direction).argmax())] * direction
            if self._knot(0.0, x + step / 20).cost < here.cost - 1e-13 * abs(here.cost):
                _, _, cost, values, _ = self._knot(0.0, x + 10 * step)
                if cost > here.cost and (values != here.values)[:, self._is_whole].any():
                    return j
        return None

    def _knot(self, t: float, x: np.ndarray, is_beside: bool = False) -> _Knot:
        found = self._evaluate(x := np.clip(x, self._set.lower, self._set.upper))
        cost = found.measure.objective if found.is_feasible else np.inf
        return _Knot(t, x, cost, np.asarray(found.point.per_scenario), is_beside)

    def _line(
        self,
        best: _Knot,
        direction: np.ndarray,
        is_due: Callable[[], bool],
        explores: Callable[[], bool],
    ) -> tuple[_Knot, bool]:
        """The best point of a line, and whether the search went to both its ends."""
        origin, (back, on), j = (
            best.x,
            self._set.span(best.x, direction),
            int(abs(direction).argmax()),
        )
        reach = 4 * float(abs(origin).max(initial=1))
        ends = [
            end if abs(end) < max(WIDEST_BOX, reach) else np.sign(end) * reach for end in (back, on)
        ]
        is_alone = len(self.directions) == 1
        grid = np.linspace(ends[0], ends[1], 1 + _GRID if is_alone and explores() else 2)
        knots = [
            best,
            *(self._knot(t, origin + t * direction) for t in grid if abs(t) > self._margins[j]),
        ]
        for each in knots:
            best = each if _gains(each.cost, best.cost) else best
        knots.sort(key=lambda each: each.t)
        finest, spare = _FINEST_GUESS * (ends[1] - ends[0]), np.inf if is_alone else 3 * _GRID
        pairs, waiting = list(pairwise(knots)), list[_Interval]()
        while not is_due():
            waiting += filter(
                None, (self._interval(*each, self._margins[j], finest, best) for each in pairs)
            )
            waiting.sort(key=lambda each: each.promise)
            is_free = spare > 0 and explores()
            places = (
                k
                for k, each in enumerate(waiting)
                if is_free or best.t in (each.left.t, each.right.t)
            )
            if (k := next(places, None)) is None:
                break
            _, left, right, t, is_beside = waiting.pop(k)
            new, spare = self._knot(t, origin + t * direction, is_beside), spare - 1
            pairs = [(left, new), (new, right)]
            best = new if _gains(new.cost, best.cost) else best
        return best, ends == [back, on]

    def _interval(
        self, left: _Knot, right: _Knot, margin: float, finest: float, best: _Knot
    ) -> _Interval | None:
        """None if nothing more is to be learnt in it. Shares are of the way from left to right."""
        width, instance = right.t - left.t, self._instance
        if width < 1.5 * margin:
            return None
        roots, switches = self._roots(left, right)
        self._run.clock.spend(2e-3 + 2e-7 * left.values.size + 2e-4 * len(self._tables))
        roots = np.unique(roots[np.isfinite(roots)])
        roots = roots[np.linspace(0, len(roots) - 1, min(len(roots), _TRIED_ROOTS)).astype(int)]
        is_spent = ((roots * width < margin / 2) & left.is_beside) | (
            ((1 - roots) * width < margin / 2) & right.is_beside
        )
        roots = roots[~is_spent]

        def costs(share: float, side: float = 0) -> np.ndarray:
            weights = np.where(np.isnan(switches), share, share + side > switches)
            values = np.where(
                weights == 0,
                left.values,
                np.where(
                    weights == 1, right.values, left.values + weights * (right.values - left.values)
                ),
            )
            found = self._cost(values, left.x + share * (right.x - left.x), instance.data)[:, 0]
            return np.nan_to_num(found, nan=np.inf, posinf=np.inf)

        def total(own: np.ndarray) -> float:
            return mixture(instance.risk, own, instance.probabilities)

        least = min(left.cost, right.cost)
        if len(roots):
            tables = np.array([np.minimum(costs(each, -1e-9), costs(each, 1e-9)) for each in roots])
            t = left.t + width * roots[np.argmin(list(map(total, tables)))]
            inner = float(
                np.clip(t, left.t + min(margin, width / 2), right.t - min(margin, width / 2))
            )
            is_beside = min(t - left.t, right.t - t) < margin / 2
            return _Interval(
                min(least, total(tables.min(axis=0))),
                left,
                right,
                inner if is_beside else t,
                is_beside,
            )
        ends, middle = total(costs(0)) + total(costs(1)), total(costs(0.5))
        if (
            np.isfinite(left.cost + right.cost + middle)
            and (curvature := 2 * ends - 4 * middle) > 0
        ):
            share = 0.5 - (right.cost - left.cost) / (2 * curvature)
            if 0 < share < 1 and is_lower(promise := total(costs(share)), least):
                return _Interval(promise, left, right, left.t + width * share, False)
        own = np.concatenate([columns for _, columns, _ in self._tables])
        is_same = np.allclose(left.values[:, own], right.values[:, own], 1e-9, 1e-9)
        is_edge = (left.cost == np.inf) != (right.cost == np.inf)
        is_next = best.t in (left.t, right.t) and abs(left.cost - right.cost) > 1e-9 * abs(least)
        if (is_same and not is_edge and left.values.shape[1] == len(own)) or not (
            width > finest or is_edge or is_next
        ):
            return None
        return _Interval(least, left, right, left.t + width / 2, False)

    def _roots(self, left: _Knot, right: _Knot) -> tuple[np.ndarray, np.ndarray]:
        """The share at which each follower may change its answer in each scenario, and that at
        which each variable then does. NaN where there is none."""
        roots, switches = [], np.full(left.values.shape, np.nan)
        for table, columns, block in self._tables:
            (stays, fails), (gives, comes) = (
                [table(answer.values, at.x, self._instance.data) for at in (left, right)]
                for answer in (left, right)
            )
            noise = 1e-10 * (abs(stays[:, 0]) + abs(comes[:, 0]))
            before, after = gives[:, 0] - stays[:, 0], comes[:, 0] - fails[:, 0]
            with np.errstate(divide="ignore", invalid="ignore"):
                crossing = np.where(
                    (before > -noise) & (after < noise) & (before - after > noise),
                    before / (before - after),
                    np.nan,
                )
                last = np.where(fails < -1e-9, stays / (stays - fails), np.nan)[:, 1:]
                first = np.where(gives < -1e-9, gives / (gives - comes), np.nan)[:, 1:]
            limits = np.fmin(
                np.fmin.reduce(last, 1, initial=np.nan), np.fmax.reduce(first, 1, initial=np.nan)
            )
            whole = columns[self._is_whole[columns]]
            limits[(left.values[:, whole] == right.values[:, whole]).all(axis=1)] = np.nan
            roots.append(np.where(np.isnan(crossing), limits, crossing).clip(0, 1))
            switches[:, block] = roots[-1][:, None]
        return np.array(roots), switches


def _gains(cost: float, other: float) -> bool:
    return cost < other and (other == np.inf or is_lower(cost, other))
