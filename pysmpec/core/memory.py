"""Refuses, before any work, a request that cannot fit in memory."""

import contextlib
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from pysmpec.core.errors import DataError
from pysmpec.core.settings import SETTINGS

_ASSUMED = 16 * 2**30  # Where the system does not tell.


class MemoryLimitError(DataError):
    """A request would not fit."""


def limit() -> int:
    """The bytes that one request may take: half of the memory that this process may have."""
    return min(_limits())[0]


def require(size: float, what: str, alternative: str) -> None:
    """Raise a DataError if ``what``, of about ``size`` bytes, is past the limit."""
    if size > (most := limit()):
        raise MemoryLimitError(
            f"{what} would take about {_amount(size)} of memory, and the limit is "
            f"{_amount(most)} ({min(_limits())[1]}). {alternative}"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def _limits() -> Iterator[tuple[int, str]]:
    """Each limit, with where it comes from."""
    total = _ASSUMED
    with contextlib.suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    yield total // 2, "half of this machine's"
    for path in _group_files(SETTINGS.system_root):
        with contextlib.suppress(OSError, ValueError):  # "max" means that there is none.
            yield int(path.read_text()) // 2, "half of this container's or job's"
    with contextlib.suppress(ImportError):  # Windows has no such limits.
        import resource

        for kind, flag, field in (resource.RLIMIT_AS, "v", 0), (resource.RLIMIT_DATA, "d", 5):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                # These count what is only reserved, of which libraries take gigabytes.
                yield cap // 2, f"half of ulimit -{flag}"
                yield max(cap - _reserved(field), 0), f"what is left under ulimit -{flag}"


def _reserved(field: int) -> int:
    with contextlib.suppress(OSError):
        pages = (SETTINGS.system_root / "proc/self/statm").read_text().split()
        return int(pages[field]) * os.sysconf("SC_PAGE_SIZE")
    return 0


@cache
def _group_files(system: Path) -> list[Path]:
    """The limits of our control group and of those above it, as Docker, Slurm and systemd set."""
    groups, root = {Path()}, system / "sys/fs/cgroup"
    with contextlib.suppress(OSError, ValueError):
        for line in (system / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(name.lstrip("/"))
                groups |= {own, *own.parents}
    files = [root / group / "memory.max" for group in groups]
    files += [root / "memory" / group / "memory.limit_in_bytes" for group in groups]
    return files
