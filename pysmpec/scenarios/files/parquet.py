"""Scenarios from Parquet. Lazy reading gives those that eager reading does, or refuses."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pysmpec.core import memory
from pysmpec.core.errors import DataError
from pysmpec.scenarios import keys
from pysmpec.scenarios.checks import Names
from pysmpec.scenarios.duplicates import repeated_name
from pysmpec.scenarios.files import frames, vocabulary
from pysmpec.scenarios.files.dataset import Dataset
from pysmpec.scenarios.files.numerals import is_number
from pysmpec.scenarios.lazy import LazyNames, Source, from_parts

if TYPE_CHECKING:
    import pandas as pd


def read_frame(dataset: Dataset) -> pd.DataFrame:
    import pandas as pd

    first = dataset.read(0)
    memory.require(60 * sum(dataset.sizes) * len(first), "Reading it", "Read it with lazy=True.")
    parts = [first, *(_read(dataset, list(first), k) for k in range(1, len(dataset.parts)))]

    def joined(field: str) -> Any:
        column = np.concatenate([part[field] for part in parts])
        return pd.Series(column, dtype=column.dtype)  # Or pandas would infer dates again.

    frame = pd.DataFrame({field: joined(field) for field in first})
    if levels := [frame.pop(field).rename(name) for field, name in dataset.levels.items()]:
        one = pd.Index(levels[0], dtype=levels[0].dtype)
        frame.index = one if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return frame


def read_source(dataset: Dataset) -> tuple[Source, Mapping[str, str]]:
    """Also the columns that it skips. It reads all the names and remarks, but not the values."""
    first = dataset.read(0)
    others = [field for field in first if field not in dataset.levels]
    headers = [*frames.level_headers(list(dataset.levels.values()), others, []), *others]
    headers = frames.translated(headers)
    frames.require_roles(headers)
    numeric, texts, labels = {}, {}, []
    for field, header in zip([*dataset.levels, *others], headers, strict=True):
        if frames.role(header) in ("scenario", "index"):
            labels.append((frames.role(header), field))
        elif first[field].dtype.kind not in "biuf" and vocabulary.heads_remarks(header):
            texts[field] = f"Column {header!r} holds text"
        else:
            numeric[field] = header
    array = from_parts(partial(_numbers, dataset, list(first), list(numeric)), dataset.sizes)
    _require_numbers(first, list(numeric))
    weights, values = None, []
    for field, header in numeric.items():
        if frames.role(header) == "value":
            values.append((header, array(field)))
        else:
            parts = (_column(dataset, field, k).astype(float) for k in range(len(dataset.parts)))
            total = sum(map(np.nansum, parts)) if "%" in header else 1
            weights = array(field) / frames.whole(header, total)
    if not values:
        frames.require_roles([])
    for field in texts:
        _require_remarks(
            dataset, field, may_label=weights is None and "scenario" not in dict(labels)
        )
    names = _names(dataset, sorted(labels, reverse=True), is_weighed=weights is not None)
    return Source(keys.stack_positional(values), weights, names), texts


def _names(dataset: Dataset, labels: list[tuple[str, str]], is_weighed: bool) -> Names:
    """From the column of names, which comes first in ``labels``, or else from an unnamed index."""
    numbers, count = range(len(dataset.parts)), sum(dataset.sizes)
    for _, field in labels[1:]:
        if _column(dataset, field, 0).dtype.kind not in "iu":
            raise DataError("It has both names and an unnamed index of text. Keep one of them.")
    if not labels:
        return range(count)
    (role, field), kinds, are_positions = labels[0], set[np.dtype](), set[bool]()

    @lru_cache(maxsize=1)
    def checked(k: int) -> np.ndarray:
        """The search for a repeat reads every part, and so serves the other checks too."""
        own, start = _labels(dataset, field, k), sum(dataset.sizes[:k])
        if own.dtype == object and not is_weighed:
            _require_scenarios(own.tolist(), start)
        kinds.add(own.dtype)
        are_positions.add(np.array_equal(own, np.arange(start, start + len(own))))
        return own

    repeated = repeated_name(lambda: map(checked, numbers), count)
    if all(are_positions):
        return range(count)
    kind = np.result_type(*kinds)
    if repeated is None and len(kinds) > 1:  # A number has another hash among texts.
        repeated = repeated_name(lambda: (checked(k).astype(kind) for k in numbers), count)
    if repeated is None:
        make = partial(_named, dataset, field, kind)
        return LazyNames(from_parts(make, dataset.sizes)(field, dtype=kind))
    if role == "index" and kind != np.dtype(object):  # Dask counts each part's rows afresh.
        return range(count)
    raise DataError(
        f"The scenario {repeated!r} has several rows. Lazy scenarios need one row each, with "
        "columns such as load[1] and load[2]. Or read this long table with index=, and without "
        "lazy=True."
    )


def _require_scenarios(labels: list[Any], start: int) -> None:
    """Without probabilities, it takes all the other rows to tell a summary from a scenario."""
    found = vocabulary.summary_labels(labels)
    texts = ((k, each) for k, each in enumerate(labels) if isinstance(each, str) and ":" in each)
    found |= {k: text for k, text in texts if vocabulary.says_note(text)}
    if found:
        raise DataError(
            f"Row {start + min(found)} ({found[min(found)]!r}) may be a summary or a note, and "
            "lazy reading skips no row. Delete it, rename it, give each scenario a probability, "
            "or read it without lazy=True."
        )


def _require_remarks(dataset: Dataset, field: str, may_label: bool) -> None:
    start = 0
    for k in range(len(dataset.parts)):
        cells = _column(dataset, field, k).tolist()
        if any(map(is_number, set(cells))):
            raise _no_numbers(field, next(filter(is_number, cells)))
        if may_label:
            _require_scenarios(cells, start)
        start += len(cells)


def _column(dataset: Dataset, field: str, k: int) -> np.ndarray:
    if field not in dataset.fields:
        raise DataError(f"The column of {field!r} holds lists. Give one entry a scenario.")
    return dataset.read(k, [field])[field]


def _labels(dataset: Dataset, field: str, k: int) -> np.ndarray:
    column = _column(dataset, field, k)
    if column.dtype.kind == "i":
        return column.astype(np.int64)
    names = frames.names_of(column, sum(dataset.sizes[:k]))
    return np.array(names, np.int64 if set(map(type, names)) == {int} else object)


def _named(dataset: Dataset, field: str, kind: Any, k: int) -> dict[str, np.ndarray]:
    return {field: _labels(dataset, field, k).astype(kind)}


def _read(dataset: Dataset, fields: list[str], k: int) -> dict[str, np.ndarray]:
    if list(columns := dataset.read(k)) != fields:
        raise DataError(f"The lists in {dataset.parts[k].path} differ in length from the first.")
    return columns


def _numbers(dataset: Dataset, fields: list[str], numeric: list[str], k: int) -> dict[str, Any]:
    _require_numbers(columns := _read(dataset, fields, k), numeric)
    return {field: columns[field].astype(float) for field in numeric}


def _require_numbers(columns: dict[str, np.ndarray], fields: list[str]) -> None:
    for field in (each for each in fields if columns[each].dtype.kind not in "biuf"):
        for cell in columns[field]:
            if not isinstance(cell, bool | None):  # A null is refused later, with its scenario.
                raise _no_numbers(field, cell)


def _no_numbers(field: str, cell: Any) -> DataError:
    return DataError(
        f"The column {field!r} holds {cell!r}, which is not stored as a number. Convert it, name "
        "it 'scenario' if it names them, or leave it out of the files."
    )
