"""Lets a task reuse the memory that it frees.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, so that they hand memory back at once. Glibc
then maps every large array afresh, and the faults on its pages take a quarter of a task's time.
"""

import ctypes
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pysmpec.core.threads import Setting

_TRIM, _MMAP = -1, -3  # The codes of mallopt's thresholds.
_USUAL_MMAP, _LARGEST_MMAP = 2**17, 2**25


@contextmanager
def _keeping() -> Iterator[None]:
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not given.isdigit() or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM, 2**30)
    libc.mallopt(_MMAP, _LARGEST_MMAP)
    try:
        yield
    finally:
        libc.mallopt(_TRIM, int(given))
        libc.mallopt(_MMAP, int(os.environ.get("MALLOC_MMAP_THRESHOLD_", _USUAL_MMAP)))
        libc.malloc_trim(0)


_KEEPING = Setting(_keeping)


def reusing_memory(function: Callable[..., Any], *arguments: Any) -> Any:
    """The worker gets its own settings and its memory back when the task ends."""
    with _KEEPING:
        return function(*arguments)
