"""Scenarios from Parquet: one file, or the files of a folder or of a pattern, in order."""

from __future__ import annotations

import glob
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import numpy as np

from pysmpec.basics import memory
from pysmpec.basics.errors import DataError, import_extra
from pysmpec.scenarios import frames, keys
from pysmpec.scenarios.lazy import LazyNames, Source, from_parts

if TYPE_CHECKING:
    import pandas as pd

_MAGIC, _SUFFIXES = b"PAR1", (".parquet", ".pq")
_PART_ENTRIES = 2**20  # Small row groups are read together, up to this.
_UNNAMED = re.compile(r"__index_level_\d+__|__null_dask_index__")


def files_of(path: Path) -> list[Path]:
    """Empty if the path names no Parquet."""
    if path.is_dir():
        found = [p for p in path.rglob("*") if p.is_file() and not _is_hidden(p.relative_to(path))]
        if not any(map(_is_parquet, found)):
            return []
    elif path.is_file():
        found = [path] if _is_parquet(path) else []
    else:
        found = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        found = found if any(map(_is_parquet, found)) else []
    return sorted((each.absolute() for each in found), key=_natural)


def read_frame(files: list[Path], root: Path) -> pd.DataFrame:
    import pandas as pd

    parts = _Parts.of(files, root)
    memory.require(
        60 * sum(parts.sizes) * len(parts.first), "Reading it", "Read it with lazy=True."
    )
    return pd.concat([pd.DataFrame(parts(k)) for k in range(len(parts.sizes))], ignore_index=True)


def read_source(files: list[Path], root: Path) -> Source:
    parts = _Parts.of(files, root)
    frames.require_roles(list(parts.first))
    array, values = from_parts(parts, parts.sizes), []
    weights, names = None, None
    for header, column in parts.first.items():
        role = frames.role(header)
        if role == "scenario":
            _require_one_row_each(column.tolist())
            names = LazyNames(array(header, dtype=column.dtype))
        elif column.dtype.kind not in "biuf":
            raise DataError(
                f"The column {header!r} holds {column[0]!r}, which is no number. Name it "
                "'scenario' if it names them, or leave it out of the files."
            )
        elif role == "probability":
            weights = array(header, dtype=column.dtype) / (100 if "%" in header else 1)
        elif role == "value":
            values.append((header, array(header, dtype=column.dtype).astype(float)))
    return Source(keys.stack_positional(values), weights, names or range(sum(parts.sizes)))


@dataclass(frozen=True, eq=False)
class _Parts:
    """Runs of row groups. Calling it reads one, as an array for each header."""

    groups: list[tuple[Path, list[int]]]
    sizes: list[int]
    first: dict[str, np.ndarray]  #: A few rows, which show the columns.
    root: Path  #: What the user named.

    @classmethod
    def of(cls, files: list[Path], root: Path) -> _Parts:
        groups, sizes, first = list[tuple[Path, list[int]]](), list[int](), None
        for path in files:
            with _opened(path) as file:
                facts = file.metadata
                if facts.num_rows:
                    head = next(file.iter_batches(256 if first is None else 1))
                    own = _partitions(path, root, len(head)) | _columns(head, file)
                    if set(own) != set(first := first or own):
                        odd = sorted(set(own) ^ set(first))[0]
                        raise DataError(
                            f"{path.name} and the files before it differ in the column {odd!r}. "
                            "Give all of them the same columns."
                        )
            for k in range(facts.num_row_groups if facts.num_rows else 0):
                rows = facts.row_group(k).num_rows
                if not k or (sizes[-1] and (sizes[-1] + rows) * facts.num_columns > _PART_ENTRIES):
                    groups.append((path, []))
                    sizes.append(0)
                groups[-1][1].append(k)
                sizes[-1] += rows
        if first is None:
            raise DataError("It holds no row. Give at least one scenario.")
        return cls(groups, sizes, first, root)

    def __call__(self, k: int) -> dict[str, np.ndarray]:
        path, groups = self.groups[k]
        with _opened(path) as file:
            table = file.read_row_groups(groups, use_threads=False)
            columns = _partitions(path, self.root, len(table)) | _columns(table, file)
        if table.num_rows != self.sizes[k] or set(columns) != set(self.first):
            raise DataError(f"{path} has changed, or its lists differ in length. Read it again.")
        return columns


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        with parquet.ParquetFile(path) as file:
            yield file
    except FileNotFoundError as error:
        raise DataError(
            f"{path} is not there. On a cluster, every worker must see it at this path."
        ) from error
    except (OSError, arrow.ArrowException) as error:
        raise DataError(f"{path.name} cannot be read as Parquet: {error}") from error


def _columns(table: Any, file: Any) -> dict[str, np.ndarray]:
    """An index that pandas stored names the scenarios, unless it only numbers them."""
    import pyarrow as pa

    stored = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    is_named = "scenario" in map(frames.role, table.column_names)
    columns = []
    for header, column in zip(table.column_names, table.columns, strict=True):
        if _UNNAMED.fullmatch(header) and pa.types.is_integer(column.type):
            continue
        if header in stored[:1] and not is_named and frames.role(header) == "value":
            header = "scenario"
        if pa.types.is_nested(column.type):
            columns += _entries(header, column.to_numpy(zero_copy_only=False))
            continue
        if frames.role(header) == "scenario" and not pa.types.is_integer(column.type):
            column = column.cast(pa.string())
        elif pa.types.is_decimal(column.type):
            column = column.cast(pa.float64())
        columns.append((header, column.to_numpy(zero_copy_only=False)))
    keys.require_unique((header for header, _ in columns), "column")
    return dict(columns)


def _partitions(path: Path, root: Path, count: int) -> dict[str, np.ndarray]:
    """The columns that subfolders such as ``gas=45`` stand for."""
    folders = path.parent.relative_to(root).parts if path.parent.is_relative_to(root) else ()
    columns = {}
    for header, _, text in (map(unquote, each.partition("=")) for each in folders if "=" in each):
        columns[header] = np.full(count, text, dtype=object)
        if text == "__HIVE_DEFAULT_PARTITION__":  # Its mark for a missing value.
            columns[header] = np.full(count, np.nan)
        elif frames.role(header) != "scenario":
            with suppress(ValueError):
                columns[header] = np.full(count, float(text))
    return columns


def _entries(header: str, lists: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """A column of lists, as a column for each position."""
    try:
        table = np.array(lists.tolist(), dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"The column {header!r} must hold numbers, or lists of them that are equally long."
        ) from None
    return [(keys.positional(header, at), table[:, *at]) for at in np.ndindex(table.shape[1:])]


def _require_one_row_each(names: list[Any]) -> None:
    if len(set(names)) < len(names):
        raise DataError(
            "A scenario has several rows. Lazy scenarios need one row each, with columns such as "
            "load[1] and load[2]. Or read this long table with index=, and without lazy=True."
        )


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    try:
        with path.open("rb") as file:
            return file.read(5) == _MAGIC + b"\x15"  # A page's header, which no text would hold.
    except OSError:
        return False


def _is_hidden(path: Path) -> bool:
    """As are Spark's _SUCCESS and Dask's _metadata."""
    return any(part.startswith((".", "_")) for part in path.parts)


def _natural(path: Path) -> list[Any]:
    """So that part.2 comes before part.10."""
    return [int(each) if k % 2 else each for k, each in enumerate(re.split(r"(\d+)", str(path)))]
