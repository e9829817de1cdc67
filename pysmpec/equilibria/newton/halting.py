"""Stops a long call of the kernel, at a time limit or on Ctrl-C."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from typing import TypeVar

import numpy as np

from pysmpec.backends.kernel.system import System, work_of
from pysmpec.core.clock import Clock

_LONG = 4e7  # Operations in one step of all the scenarios. A call may take hundreds of steps.
_POLL = 0.05

T = TypeVar("T")


def under(clock: Clock | None, call: Callable[[System], T], system: System, steps: int) -> T:
    """What ``call(system)`` gives. ``steps`` says roughly how many scenarios it works through.

    Python hears of Ctrl-C only between its own instructions, so a long call gets another thread,
    while this one watches the clock.
    """
    if clock is None or steps * work_of(system) < _LONG:
        return call(system)
    system = system._replace(halted=np.zeros(1, bool))
    with ThreadPoolExecutor(1) as executor:
        future = executor.submit(copy_context().run, call, system)
        try:
            while not wait([future], _POLL).done:
                clock.check()
        finally:
            system.halted[0] = True
    return future.result()
