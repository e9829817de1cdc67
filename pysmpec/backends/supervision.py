"""Runs a long call into an outside solver on another thread.

Python runs signal handlers wherever it next gets control, which inside a solver is a callback.
HiGHS and SCIP both turn what a callback raises into a failed solve. So their callbacks only pass
numbers and flags, and all that can raise stays on the caller's thread.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from queue import SimpleQueue
from typing import TypeVar

_PERIOD = 0.02  # Seconds.

T = TypeVar("T")
Q = TypeVar("Q")
A = TypeVar("A")


def supervised(work: Callable[[], T], is_due: Callable[[], bool], halt: Callable[[], None]) -> T:
    """``work`` must release the GIL. It is halted once ``is_due``, or anything is raised here."""
    future = _pool(os.getpid()).submit(work)
    try:
        while wait([future], _PERIOD).not_done and not is_due():
            pass
    finally:
        while not future.done():
            halt()  # Again and again, since a solver clears the request as it starts.
            wait([future], _PERIOD)
    return future.result()


def served(work: Callable[[Callable[[Q], A | None]], T], answer: Callable[[Q], A | None]) -> T:
    """``work`` is given a way to ask, and the answers are found on this thread.

    Once anything is raised here they are all None, and ``work`` must then end.
    """
    questions, answers = SimpleQueue[Q | None](), SimpleQueue[A | None]()
    is_over = False

    def ask(question: Q) -> A | None:
        questions.put(question)
        return None if is_over else answers.get()

    future = _pool(os.getpid()).submit(work, ask)
    future.add_done_callback(lambda _: questions.put(None))
    try:
        while (question := questions.get()) is not None:
            answers.put(answer(question))
    finally:
        is_over = True
        answers.put(None)
        wait([future])
    return future.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The threads last, since SCIP crashes once 64 have used it. A forked process needs its own."""
    return ThreadPoolExecutor(32, "pysmpec-solver")
