"""Refuses, before any work, a request that cannot fit in memory."""

import contextlib
import os
from pathlib import Path

from pysmpec.basics.errors import DataError

_ASSUMED = 16 * 2**30  # Where the system does not tell.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class MemoryLimitError(DataError):
    """A request would not fit."""


def limit() -> int:
    """The bytes that one request may take: half of the machine's or the container's memory."""
    total = _ASSUMED
    with contextlib.suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total // 2


def require(size: float, what: str, alternative: str) -> None:
    """Raise a DataError if ``what``, of about ``size`` bytes, is past the limit."""
    if size > limit():
        raise MemoryLimitError(
            f"{what} would take about {size / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit() / 1e9:,.1f} GB (half of this machine's). {alternative}"
        )
