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


#: Every time limit is measured by this.
now = time.perf_counter
_current: ContextVar["Clock | None"] = ContextVar("current", default=None)
_heeded: ContextVar["Clock | None"] = ContextVar("heeded", default=None)


def current() -> "Clock":
    """That of the solve under way, or else one that never stops."""
    return _current.get() or Clock()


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
        self._kept = 0.0  # How long before the limit the search ends.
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
    def is_due(self) -> bool:
        """Whether the stop has come, even if time was then granted."""
        return self.expired or now() >= self._due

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

    def keep(self, seconds: float) -> None:
        """End the search early, where the grace is less than it takes to complete a point."""
        more = min(max(seconds - self._grace - self._kept, 0), max(0.75 * self.remaining, 0))
        self._kept, self._deadline = self._kept + more, self._deadline - more

    def checked(self, items: Iterable[T]) -> Iterator[T]:
        for each in items:
            self.check()
            yield each

    def grant(self, seconds: float) -> None:
        """Allow until this long after the stop, to complete the point that is reported."""
        self._cause, self._interrupted = self.cause, False
        self._due = min(self._due, now() + self._kept)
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
        """Be the ``current`` clock, and turn the first Ctrl-C into a flag: raised inside Ipopt, it
        would be lost or garbled. A clock around this one, as a game's is, gets the flag too."""
        outer, token, before = current(), _current.set(self), signal.getsignal(signal.SIGINT)
        is_known = before in (signal.default_int_handler, outer._interrupt)
        ours = is_known and threading.current_thread() is threading.main_thread()
        if ours:
            signal.signal(signal.SIGINT, self._interrupt)
        try:
            yield
        finally:
            _current.reset(token)
            if ours:
                signal.signal(signal.SIGINT, before)
                outer._interrupted |= self.cause == Status.INTERRUPTED

    def _interrupt(self, *_: object) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted, self._due = True, min(self._due, now())
