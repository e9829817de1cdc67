"""What happens in each scenario once the shared variables are fixed."""

import contextlib
from dataclasses import replace

import numpy as np

from pysmpec.basics.clock import Stop
from pysmpec.basics.status import Status
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import Judge
from pysmpec.search.descent import NEAR_MU, WIDE_MU, Descent
from pysmpec.search.limits import LARGE, SMALL
from pysmpec.search.ranking import best
from pysmpec.smoothing.continuation import Candidate, Run
from pysmpec.smoothing.obstacles import obstacle

OTHER_EQUILIBRIA = (
    "The followers have other equilibria that the leader would prefer, and there are too many "
    "scenarios to find them all. Use fewer."
)

_GRACE = 5.0  # The most seconds that the kernel may take to complete a point, after a stop.
_PROBE = 100  # Variables in a test for other equilibria.
_CHUNK = 500  # Variables in one extensive solve.
_GIVE = 1e-9  # A decision that rests on a tie is known only this closely.
_MOST_FAILURES = 20  # After this many scenarios with no equilibrium, trust the kernel on the rest.


def stopped_at(run: Run, instance: Instance, start: Point) -> Candidate:
    """The best point so far, over all scenarios."""
    found, history = list(run.found), tuple(run.history)
    is_extensive = run.options.engine == "extensive" or obstacle(instance)
    run.clock.grant(0 if is_extensive else _GRACE)
    if run.active is not None:
        start = instance.at(run.active.shared[: len(start.shared)])
        with contextlib.suppress(Stop):
            found.append(replace(run.active.candidate(), history=history))
    whole = [c for c in found if len(c.point.local) == len(instance)]
    if whole and (best(whole).is_feasible or is_extensive):
        return best(whole)
    if found:
        start, history = instance.at(best(found).point.shared), best(found).history
    responder = Responder(run, instance, is_thorough=False, uses_kernel=not is_extensive)
    return replace(responder.respond(start), history=history)


class Responder:
    """Where the followers have a choice, a thorough one finds the leader's favourite."""

    def __init__(
        self, run: Run, instance: Instance, is_thorough: bool = True, uses_kernel: bool = True
    ) -> None:
        # The scenarios are now independent, and the best in each is the best at any risk.
        self._run, self._whole, self._instance = run, instance, replace(instance, risk=None)
        self._is_thorough, self._judge = is_thorough, Judge(instance.program)
        self._descent = Descent(run, self._instance)
        self._uses_kernel = uses_kernel and not obstacle(instance)

    def respond(self, start: Point) -> Candidate:
        """The best that can follow ``start.shared``. ``start.local`` is a guess, kept if better."""
        self._begin(start)
        stopped = None
        try:
            if self._uses_kernel and self._is_open.any():
                self._by_kernel()
            if self._is_thorough or not self._uses_kernel:
                self._by_chunks()
        except Stop as stop:
            stopped = stop.status
        self._run.active = None
        point = Point(self._shared, self._local)
        measure = self._judge.measure(self._whole, point)
        is_feasible = measure.is_feasible(self._run.options.tolerance)
        status = Status.FAILED if self._is_open.any() else Status.CONVERGED
        status = stopped or (status if is_feasible else Status.INFEASIBLE)
        engine = "implicit" if self._uses_kernel else "extensive"
        return Candidate(point, measure, status, is_feasible, engine)

    def finds_better(self, point: Point) -> bool:
        """Whether a few scenarios have an equilibrium that beats the one at this point."""
        self._begin(point)
        self._is_open[:] = False
        return self._probe()

    def _begin(self, start: Point) -> None:
        self._shared, self._local = start.shared, np.array(start.local)
        #: The scenarios that may have a better answer, or one at all.
        self._is_open = np.full(len(self._instance), self._instance.program.local > 0)
        self._failures = 0

    def _probe(self) -> bool:
        instance, before = self._instance, self._local.copy()
        gaps = self._judge.table(instance, Point(self._shared, before))[:, 1]
        holds, fails = (
            np.flatnonzero(each & ~self._is_open)
            for each in (gaps <= self._run.options.tolerance, gaps > self._run.options.tolerance)
        )
        few = holds[:: max(len(holds) * instance.program.local // _PROBE, 1)]
        for which in (few, *fails[:: len(fails) // 3 + 1, None]):
            if len(which):
                self._by_ipopt(which, tries_all=True)
        return not np.array_equal(before, self._local, equal_nan=True)

    def _by_kernel(self) -> None:
        from pysmpec.smoothing.implicit.answers import followers_at, ties_at

        arguments = self._run, self._descent.reduction, self._instance, self._shared
        local = followers_at(*arguments)
        self._adopt(np.arange(len(local)), local, by_default=True)
        self._is_open = np.isnan(local).any(axis=1)
        if self._is_thorough:
            self._is_open |= ties_at(*arguments, local)

    def _by_chunks(self) -> None:
        instance = self._instance
        has_others = instance.size <= SMALL and instance.program.local > 0
        if self._uses_kernel:
            if (
                instance.has_recourse
                or not instance.program.local
                or self._descent.equilibria.is_unique
            ):
                has_others = False
            elif not has_others and self._probe():
                has_others = instance.size <= LARGE
                if not has_others:
                    self._run.note(OTHER_EQUILIBRIA)
        doubtful = np.flatnonzero(self._is_open | has_others)
        size = max(_CHUNK // max(instance.program.local, 1), 1)
        for begin in range(0, len(doubtful), size):
            self._by_ipopt(doubtful[begin : begin + size], tries_all=has_others)

    def _by_ipopt(self, which: np.ndarray, tries_all: bool) -> None:
        """Solve some scenarios together and, if that fails, each half on its own."""
        known = self._local[which]
        if self._failures >= _MOST_FAILURES and self._uses_kernel and np.isnan(known).any():
            return
        self._run.clock.check()
        part = self._instance.subset(which, np.ones(len(which)))
        descent, fresh = (
            Descent(self._run, part.decided(self._shared, _GIVE)),
            part.at(self._shared).nudged(),
        )
        starts = [(fresh, "smoothing", np.inf), (fresh, "relaxation", WIDE_MU)]
        if self._uses_kernel and np.isfinite(known).all():
            starts.insert(0, (Point(self._shared, known), "relaxation", NEAR_MU))
        ends, count = [], len(self._run.found)
        for start in starts:
            ends.append(descent.extensive(*start))
            if ends[-1].is_feasible:
                self._adopt(which, ends[-1].point.local)
            if ends[-1].status == Status.CONVERGED and not tries_all:
                break
        del self._run.found[count:]
        if best(ends).status == Status.CONVERGED:
            self._is_open[which] = False
        elif len(which) == 1:
            self._failures += 1
            if not self._uses_kernel:
                self._adopt(which, best(ends).point.local, by_default=True)
        elif self._is_open[which].any() or self._failures < _MOST_FAILURES:
            for half in np.array_split(which, 2):
                self._by_ipopt(half, tries_all)

    def _adopt(self, which: np.ndarray, local: np.ndarray, by_default: bool = False) -> None:
        """In each scenario, keep the better of the new answer and the old."""
        part = self._instance.subset(which)
        old, new = (
            self._judge.table(part, Point(self._shared, v)) for v in (self._local[which], local)
        )
        # The old answer may be a mere guess, which must not gain by the tolerance.
        was_feasible = old[:, 1:].max(axis=1) <= self._run.options.tolerance
        is_feasible = new[:, 1:].max(axis=1) <= self._run.options.tolerance
        margin = (
            1e-6
            * np.maximum(1, abs(old[:, 0]))
            * (1 if by_default or not self._uses_kernel else -1)
        )
        is_better = is_feasible & ~(was_feasible & (new[:, 0] > old[:, 0] + margin))
        takes = is_better | (by_default & ~was_feasible)
        self._local[which[takes]] = local[takes]
