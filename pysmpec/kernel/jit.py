"""Compiles with Numba, keeps the result on disk, and says when that takes time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.core import event

from pysmpec.basics.errors import logger

LANES = 64


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        # Numba keeps the code beside the source or, if that is read-only, in the user's cache.
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        _Announcer.advice = (
            "No folder is writable, so this recurs in each process; set NUMBA_CACHE_DIR to end that"
        )
        return numba.njit(**options)(function)


inlined = partial(compiled, inline="always")


class _Announcer(event.Listener):
    advice = "This happens once for each installation"
    _said = False

    def on_start(self, started: Any) -> None:
        if not self._said and started.data["dispatcher"].__module__.startswith(__package__):
            self._said = True
            logger.warning("Compiling pysmpec's kernel, for up to a minute. %s.", self.advice)

    def on_end(self, _: Any) -> None:
        """Numba requires this method."""


event.register("numba:compile", _Announcer())


@partial(compiled, fastmath={"reassoc", "contract"})  # A sum vectorises only if it may regroup.
def dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total
