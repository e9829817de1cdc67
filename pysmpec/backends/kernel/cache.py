"""Keeps the compiled kernel on disk. Whatever goes wrong with that costs only a compilation.

Numba's own cache raises on a full disk, runs a damaged file, cannot be read from a read-only
folder, and misses a change to a function that another file's functions call.
"""

import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from pysmpec.core.errors import DataError, logger
from pysmpec.core.files import replacing

_HERE = Path(__file__).parent
_SOURCES = b"".join(
    sorted(
        each.read_bytes()
        for each in resources.files(__package__).iterdir()
        if each.name.endswith((".py", ".pyc"))
    )
)
INSTALLED = _HERE / "compiled"  #: Has the code from installing, whatever cache is chosen.
_CHECKSUM_SIZE = 32  # Bytes.


class Cache(NullCache):
    """A file for each signature of one function. Its checksum covers the kernel's sources too."""

    is_installing = False  #: Then code goes to INSTALLED, if it can, and comes only from there.
    _has_warned = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def has(self, sig: Any, context: Any) -> bool:
        return self._read(sig, context) is not None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = self._read(sig, target_context)
        return code and CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # Their addresses hold only in this process.
            return
        code = dumps(cres._reduce())
        folders = [INSTALLED] * self.is_installing + _folders()
        for path in self._paths(sig, cres.target_context, folders):
            with suppress(OSError, DataError):
                path.parent.mkdir(parents=True, exist_ok=True)
                with replacing(path) as draft:
                    draft.write_bytes(_checksum(path, code) + code)
                return
        if not Cache._has_warned:
            Cache._has_warned = True
            logger.warning(
                "The compiled kernel cannot be saved in %s, so each process will compile it again. "
                "Set NUMBA_CACHE_DIR to a folder that is writable and has room.",
                " or ".join(map(str, _folders())),
            )

    def _read(self, sig: Any, context: Any) -> bytes | None:
        for path in self._paths(sig, context, [INSTALLED] + _folders() * (not self.is_installing)):
            with suppress(OSError):
                content = path.read_bytes()
                if content[:_CHECKSUM_SIZE] == _checksum(path, content[_CHECKSUM_SIZE:]):
                    return content[_CHECKSUM_SIZE:]
        return None

    def _paths(self, sig: Any, context: Any, folders: list[Path]) -> list[Path]:
        target = sys.implementation.cache_tag, numba.__version__, context.codegen().magic_tuple()
        name = f"{self._name}-{_short((tuple(sig), target, numba.config.BOUNDSCHECK))}.nbc"
        return [folder / name for folder in folders]


def _folders() -> list[Path]:
    """Where Numba would look, in its order."""
    own, chosen = f"pysmpec-{_short(str(_HERE))}", numba.config.CACHE_DIR
    if chosen:
        return [Path(chosen, own)]
    return [_HERE / "__pycache__", Path(user_cache_dir("numba", False), own)]


def _short(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(_SOURCES + path.name.encode() + code).digest()
