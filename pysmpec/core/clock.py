"""Ends a solve at its time limit or on Ctrl-C, and a search when its effort is spent."""

import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from typing import TypeVar

from pysmpec.core.status import Status

#: The most seconds that completing a point may take, after a stop. That leaves two of the five that
#: we promise for the last call that cannot be cut short, and for the result.
GRACE = 3.0

T = TypeVar("T")


class Stop(Exception):
    """Unwinds the engines. The caller then reports the best point so far."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class _Spent(Exception):
    """Unwinds to the enclosing ``Clock.budget``."""


class Budget:
    is_spent = False


class _Pauses:
    """The process's time, less its pauses. Several threads may be in one at once.

    None counts after Ctrl-C, since someone is waiting.
    """

    def __init__(self) -> None:
        self._lock, self._depth, self.is_interrupted = threading.RLock(), 0, False
        self._mark, self._total = time.perf_counter(), 0.0

    def now(self) -> float:
        with self._lock:
            last, self._mark = self._mark, time.perf_counter()
            if self._depth and not self.is_interrupted:
                self._total += self._mark - last
            return self._mark - self._total

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Keep the enclosed work out of every time limit."""
        self._deepen(1)
        try:
            yield
        finally:
            self._deepen(-1)

    def _deepen(self, change: int) -> None:
        with self._lock:
            self.now()
            self._depth += change


_pauses = _Pauses()
#: Every time limit is measured by ``now``.
now, paused = _pauses.now, _pauses.paused
_heeded: ContextVar["Clock | None"] = ContextVar("heeded", default=None)


def was_interrupted() -> bool:
    """Whether Ctrl-C was pressed in the solve under way, even if that was granted more time."""
    return _pauses.is_interrupted


def check_grace() -> None:
    """For set-up, which has no clock at hand and which any point needs: stop only once the solve
    under way has no time left to complete one."""
    if (clock := _heeded.get()) is not None and clock.is_overdue:
        raise Stop(clock.cause)


def is_overdue() -> bool:
    """Whether ``check_grace`` would stop the work."""
    return (clock := _heeded.get()) is not None and clock.is_overdue


def heeding(items: Iterable[T], every: int = 4096) -> Iterator[T]:
    """The items, with a ``check_grace`` now and then."""
    rest = iter(items)
    while batch := list(islice(rest, every)):
        check_grace()
        yield from batch


class Clock:
    """The time since a solve began, and whether it must stop.

    It also counts effort, from iterations and sizes, in units of very roughly a second. Budgets
    are in effort and not in time, so that a search does the same on every machine.
    """

    def __init__(self, limit: float | None = None) -> None:
        self._began = time.perf_counter()
        self._deadline = now() + (math.inf if limit is None else limit)
        self._due = self._deadline  # When the stop comes, or came. The grace runs from there.
        self._interrupted, self._cause, self._grace = False, Status.TIME_LIMIT, GRACE
        self.effort = 0.0
        self._allowed = math.inf

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def remaining(self) -> float:
        return self._deadline - now()

    @property
    def expired(self) -> bool:
        return self._interrupted or now() > self._deadline

    @property
    def cause(self) -> Status:
        return Status.INTERRUPTED if self._interrupted else self._cause

    @property
    def is_overdue(self) -> bool:
        return now() > self._due + self._grace

    def check(self) -> None:
        if self.expired:
            raise Stop(self.cause)

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """Be the clock of ``check_grace``, in this thread."""
        token = _heeded.set(self)
        try:
            yield
        finally:
            _heeded.reset(token)

    def spend(self, effort: float) -> None:
        self.effort += effort
        if self.effort > self._allowed:
            raise _Spent

    @contextmanager
    def budget(self, effort: float) -> Iterator[Budget]:
        """Abandon the enclosed work once it has spent this much."""
        outer, self._allowed = self._allowed, min(self._allowed, self.effort + effort)
        budget = Budget()
        try:
            yield budget
        except _Spent:
            budget.is_spent = True
        finally:
            self._allowed = outer

    def reserve(self, seconds: float) -> None:
        """Set this much of the grace aside, for work that follows and cannot be cut short."""
        self._grace = max(self._grace - seconds, 0)

    def checked(self, items: Iterable[T]) -> Iterator[T]:
        for each in items:
            self.check()
            yield each

    def grant(self, seconds: float) -> None:
        """Allow until this long after the stop, to complete the point that is reported."""
        self._cause, self._interrupted, self._due = self.cause, False, min(self._due, now())
        self._deadline = self._due + min(seconds, self._grace)

    @contextmanager
    def sharing(self, share: float) -> Iterator[None]:
        """Give the enclosed work only this share of the time that is left."""
        if share == 1 or self._deadline == math.inf:
            yield
            return
        rest = (1 - share) * self.remaining
        limit, self._deadline = self._deadline, self._deadline - rest
        try:
            yield
        finally:
            if self.cause != Status.INTERRUPTED:
                self._deadline = self._due = limit

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a flag: raised inside Ipopt, it would be lost or garbled."""
        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                _pauses.is_interrupted = False

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted, self._due = True, min(self._due, now())
        _pauses.is_interrupted = True
