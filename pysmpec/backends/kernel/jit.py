"""Compiles the kernel with Numba, once there is enough work to repay that.

Compiling takes far longer than a small problem does. So a function that is not yet on disk runs as
plain Python at first, and for as long as a time limit cannot pay for compiling. A stop abandons a
compilation, but what it has finished stays on disk.
"""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.registry import CPUDispatcher

from pysmpec.backends.kernel.cache import Cache
from pysmpec.backends.kernel.plain import Declined, Plain
from pysmpec.core import clock
from pysmpec.core.errors import logger

LANES = 64  #: The most scenarios that are worked on together.
#: For a loop over the lanes whose body does not branch. As plain Python it runs just once, on a
#: slice, and the others, like ``where``, then work lane by lane.
at_once, larger, smaller, anywhere = range, max, min, bool
#: The iterations of its loops that a function takes in plain Python: a second or so.
_PLAIN_ITERATIONS = 5_000_000
_SECONDS_TO_COMPILE = 10.0  # One function, at most.

_one_at_a_time = threading.RLock()


class _Function(CPUDispatcher):
    """Numba calls ``_compile_for_args`` when it has no code for a call, and runs what it gets."""

    def __init__(self, function: Callable[..., Any], locals: Any, targetoptions: Any) -> None:
        self._is_optional = targetoptions.pop("is_optional", False)
        super().__init__(function, locals, targetoptions)
        self._cache = Cache(function)
        self._plain = Plain(function, _PLAIN_ITERATIONS, bool if self._is_optional else _is_hurried)
        self._is_on_disk = True  # Until a look shows otherwise.

    def _compile_for_args(self, *_: Any) -> Callable[..., Any]:
        return self._call_without_code

    def _call_without_code(self, *arguments: Any) -> Any:
        with _one_at_a_time:
            if not (self._is_ready(arguments) or os.environ.get("PYSMPEC_COMPILE") == "always"):
                with suppress(Declined):
                    return self._plain(*arguments)
                if self._is_optional and _is_hurried():
                    raise clock.Stop(clock.current().cause)
            try:
                with event.install_listener("numba:run_pass", _Watcher()):
                    code = super()._compile_for_args(*arguments)
            except _Abandoned:
                raise clock.Stop(clock.current().cause) from None
        return code(*arguments)

    def _is_ready(self, arguments: tuple[Any, ...]) -> bool:
        if self._is_on_disk:
            self._is_on_disk = self._cache.has(tuple(map(numba.typeof, arguments)), self.targetctx)
        return self._is_on_disk or bool(self.overloads)


def _is_hurried() -> bool:
    """Whether the solve under way goes on, but with no time to compile."""
    timer = clock.current()
    if is_hurried := not timer.expired and timer.remaining < _SECONDS_TO_COMPILE:
        _warn(
            "Too little time is left to compile pysmpec's kernel, so it runs slowly. "
            "`python -m pysmpec.precompile` compiles it for later runs."
        )
    return is_hurried


class _Abandoned(BaseException):
    """Numba would take an Exception for an error in the code that it is compiling."""


class _Watcher(event.Listener):
    """Between the compiler's passes, says what takes the time, and heeds a stop."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, _: Any) -> None:
        if threading.current_thread() is self._thread:  # Others may compile the user's code.
            if clock.current().is_due:
                raise _Abandoned
            _warn("Compiling pysmpec's kernel, for up to a minute. Later runs will reuse it.")

    def on_end(self, _: Any) -> None:
        """Numba requires this method."""


@cache
def _warn(message: str) -> None:
    logger.warning(message)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """One that ``is_optional`` raises Stop, where others go on in plain Python for want of time."""
    if numba.config.DISABLE_JIT:
        return function
    options |= {"nopython": True, "nogil": True, "error_model": "numpy"}
    return _Function(function, {}, options)


inlined = partial(compiled, inline="always")


@inlined
def where(condition: Any, a: Any, b: Any) -> Any:
    return a if condition else b


@partial(compiled, fastmath={"reassoc", "contract"})  # A sum vectorises only if it may regroup.
def dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total
