"""What happens in each scenario once the shared variables are fixed."""

import contextlib
from dataclasses import replace

import numpy as np

from pysmpec.basics.clock import Stop
from pysmpec.basics.status import Status
from pysmpec.engines.continuation import Candidate, Run
from pysmpec.engines.judge import Judge
from pysmpec.engines.obstacles import obstacle
from pysmpec.search.descent import NEAR_MU, Descent
from pysmpec.search.ranking import best
from pysmpec.symbolic.instance import Instance, Point

_SMALL = 1_000  # Up to this many variables, look for other equilibria too.
_CHUNK = 500  # Variables in one extensive solve.
_GIVE = 1e-10  # A decision that rests on a tie is known only this closely.


def respond(run: Run, instance: Instance, start: Point) -> Candidate:
    """The best that can follow ``start.shared``. ``start.local`` is a guess, or an incumbent."""
    return _Response(run, instance, start).find()


def stopped_at(run: Run, instance: Instance, start: Point) -> Candidate:
    """The best point so far, over all scenarios, within the time that the clock has left."""
    found, history = list(run.found), tuple(run.history)
    if run.active is not None:
        with contextlib.suppress(Stop):
            found.append(replace(run.active.candidate(), history=history))
    whole = [c for c in found if len(c.point.local) == len(instance)]
    samples = [c for c in found if len(c.point.local) != len(instance)]
    if whole and (best(whole).is_feasible or obstacle(instance)):
        return best(whole)
    partial = best(samples or whole) if found else None
    shared = run.active.shared if run.active and not partial else start.shared
    start = instance.at(partial.point.shared if partial else shared[: len(start.shared)])
    response = _Response(run, instance, start)
    if (
        not obstacle(instance)
        and (partial.engine if partial else run.options.engine) != "extensive"
    ):
        with contextlib.suppress(Stop):
            response.by_kernel()
    return replace(response.candidate(), history=partial.history if partial else history)


class _Response:
    def __init__(self, run: Run, instance: Instance, start: Point) -> None:
        # The scenarios are now independent, and the best in each is the best at any risk.
        self._whole, self._instance = instance, replace(instance, risk=None)
        self._run, self._shared = run, start.shared
        self._judge = Judge(instance.program)
        self._local = np.array(start.local)
        self._engine = "extensive" if obstacle(instance) else "implicit"
        self._is_open = np.ones(len(instance), dtype=bool)  # Where a better answer may exist.
        self._is_infeasible = np.zeros(len(instance), dtype=bool)

    def find(self) -> Candidate:
        instance, run = self._instance, self._run
        try:
            if not instance.program.local:
                self._is_open[:] = False
            elif not obstacle(instance):
                self.by_kernel()
            is_small = instance.size <= _SMALL and not instance.has_recourse
            doubtful = np.flatnonzero(self._is_open | (is_small and instance.program.local > 0))
            size = max(_CHUNK // max(instance.program.local, 1), 1)
            for begin in range(0, len(doubtful), size):
                self._by_ipopt(doubtful[begin : begin + size])
        except Stop as stop:
            return replace(self.candidate(), status=stop.status)
        finally:
            run.active = None
        return self.candidate()

    def candidate(self) -> Candidate:
        point = Point(self._shared, self._local)
        measure = self._judge.measure(self._whole, point)
        is_feasible = measure.is_feasible(self._run.options.tolerance)
        status = Status.CONVERGED if is_feasible else Status.INFEASIBLE
        status = Status.FAILED if (self._is_open & ~self._is_infeasible).any() else status
        return Candidate(point, measure, status, is_feasible, self._engine)

    def by_kernel(self) -> None:
        from pysmpec.engines.implicit.answers import followers_at, ties_at

        instance = self._instance
        arguments = self._run, Descent(self._run, instance).reduction, instance, self._shared
        local = followers_at(*arguments)
        self._adopt(np.arange(len(instance)), local, by_default=True)
        self._is_open = np.isnan(local).any(axis=1) | ties_at(*arguments, local)

    def _adopt(self, which: np.ndarray, local: np.ndarray, by_default: bool = False) -> None:
        """In each scenario, keep the better of the new answer and the old."""
        part, tolerance = self._instance.subset(which), self._run.options.tolerance
        old, new = (
            self._judge.table(part, Point(self._shared, each))
            for each in (self._local[which], local)
        )
        was_feasible, is_feasible = (t[:, 1:].max(axis=1) <= tolerance for t in (old, new))
        margin = 1e-6 * np.maximum(1, abs(old[:, 0])) * (1 if by_default else -1)
        is_better = is_feasible & ~(was_feasible & (new[:, 0] > old[:, 0] + margin))
        takes = is_better | (by_default & ~was_feasible)
        self._local[which[takes]] = local[takes]

    def _by_ipopt(self, which: np.ndarray) -> None:
        """Solve some scenarios together and, if that fails, each half on its own."""
        part = self._instance.subset(which, np.ones(len(which)))
        descent = Descent(self._run, part.decided(self._shared, _GIVE))
        known = self._local[which]
        starts = [(part.at(self._shared), "smoothing", np.inf)]
        if np.isfinite(known).all():
            starts.insert(0, (Point(self._shared, known), "relaxation", NEAR_MU))
        starts.append((part.at(self._shared), "relaxation", np.inf))
        ends = []
        for start in starts:
            ends.append(descent.extensive(*start))
            if ends[-1].is_feasible:
                self._adopt(which, ends[-1].point.local)
            if ends[-1].status == Status.CONVERGED and self._instance.size > _SMALL:
                break
        self._run.found.clear()
        status = best(ends).status
        if status == Status.CONVERGED:
            self._is_open[which] = False
        elif len(which) == 1:
            self._is_infeasible[which] = not best(ends).is_feasible
            if (
                self._is_open[which]
                and not self._is_feasible(which)
                and self._engine == "extensive"
            ):
                self._local[which] = best(ends).point.local
        elif self._is_open[which].any():
            for half in np.array_split(which, 2):
                self._by_ipopt(half)

    def _is_feasible(self, which: np.ndarray) -> bool:
        point = Point(self._shared, self._local[which])
        measure = self._judge.measure(self._instance.subset(which), point)
        return measure.is_feasible(self._run.options.tolerance)
