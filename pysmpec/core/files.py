"""Reads a text file, and writes a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pysmpec.core.errors import DataError

PathLike = str | os.PathLike[str]


def read_lines(path: Path) -> list[str]:
    try:
        return path.expanduser().read_text("utf-8-sig").splitlines()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except UnicodeError:
        raise DataError(f"{path} is not UTF-8 text. Save it in that encoding.") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path, which takes the place of ``path`` once it is written.

    A file that is replaced keeps its permissions, and its owner where we may give it away.
    """
    target = writable(path)
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        with _reported(path):
            if target.exists():
                draft.touch(0o600)  # The old file may be private, so its draft is too.
            yield draft
            with draft.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                _copy_permissions(target, draft)
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


def writable(path: PathLike) -> Path:
    """The file that ``path`` leads to, unless that is there and must not be replaced."""
    with _reported(path):
        target = Path(path).expanduser().resolve()
        if not target.exists():
            return target
        if not target.is_file():
            raise DataError(f"{os.fspath(path)} is not a regular file. Give a file's name.")
        # Renaming asks only the folder's leave, and os.access lets an administrator do anything.
        if not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
            raise DataError(
                f"{os.fspath(path)} is read-only. Make it writable, or choose another name."
            )
    return target


@contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"{os.fspath(path)} cannot be written: {error.strerror or error}."
        ) from error


def _copy_permissions(old: Path, new: Path) -> None:
    was, now = old.stat(), new.stat()
    for owner in ((-1, was.st_gid), (was.st_uid, -1)):
        with suppress(AttributeError, OSError):  # Windows has no chown.
            os.chown(new, *owner)
    with suppress(PermissionError):  # Some file systems have one mode for all files.
        shutil.copystat(old, new)  # Unlike copymode, it takes access control lists along.
        os.utime(new, ns=(now.st_atime_ns, now.st_mtime_ns))
