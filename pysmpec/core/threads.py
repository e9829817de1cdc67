"""Spreads work over threads, and shares among them what belongs to the whole process."""

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

S = TypeVar("S")
T = TypeVar("T")

_turn: ContextVar["threading.Lock | None"] = ContextVar("turn", default=None)


def on_threads(function: Callable[[S], T], parts: Sequence[S], threads: int) -> list[T]:
    if threads == 1 or len(parts) == 1:
        return list(map(function, parts))
    with ThreadPoolExecutor(threads) as executor:
        context = copy_context()  # It has the clock.
        return list(executor.map(lambda part: context.copy().run(function, part), parts))


def in_turns(function: Callable[[S], T], parts: Sequence[S], threads: int) -> list[T]:
    """As ``on_threads``, but one thread works at a time, apart from what is ``out_of_turn``.

    NumPy gives up Python's lock in each small operation, and to pass that back and forth takes
    longer than the operation does.
    """
    lock = threading.Lock()

    def in_turn(part: S) -> T:
        with lock:
            _turn.set(lock)
            return function(part)

    return on_threads(in_turn if threads > 1 and len(parts) > 1 else function, parts, threads)


@contextmanager
def out_of_turn() -> Iterator[None]:
    """For a long call that does not hold Python's lock."""
    if (lock := _turn.get()) is not None:
        lock.release()
    try:
        yield
    finally:
        if lock is not None:
            lock.acquire()


def slices(count: int, size: int) -> list[slice]:
    return [slice(begin, begin + size) for begin in range(0, count, size)]


class Setting:
    """A change to the whole process, which the first thread in makes and the last one out undoes.

    If each undid its own, one would put back what another had set.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change, self._undo = change, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@contextmanager
def _no_collections() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


#: For making many objects that last. Python would search them all for garbage again and again.
UNCOLLECTED = Setting(_no_collections)
