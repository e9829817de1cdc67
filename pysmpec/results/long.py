"""Components of a result as a long table: a row for each scenario and index."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pysmpec.core import memory
from pysmpec.core.errors import DataError
from pysmpec.results.diagnostics.certificate import Subject
from pysmpec.results.levels import Labelled, aligned, labelled
from pysmpec.results.sources import ScenarioSource

if TYPE_CHECKING:
    import pandas as pd


def table(
    source: ScenarioSource, components: Sequence[Any], subject: Subject | None
) -> pd.DataFrame:
    """``subject`` holds the model, which knows the Sets of a component that is given by name."""
    import pandas as pd

    keys = [each for given in components for each in _listed(given)]
    if not keys:
        raise DataError("Say which components the table shows, as in result.table(model.sales).")
    model = subject and subject.lowering.model.structure.template.model.model()
    columns = [labelled(key, source.values.members(key), model) for key in keys]
    levels, rows, places = aligned(columns)
    count = len(source.names)
    memory.require(
        8 * count * len(rows) * (2 * len(columns) + len(levels) + 1),
        f"A table of {count * len(rows):,} rows",
        "Ask for fewer components, or use result[...], which gives an array.",
    )
    data: dict[str, np.ndarray] = {}
    for key, column, own in zip(keys, columns, places, strict=True):
        title = f"{column.title} ({len(data) + 1})" if column.title in data else column.title
        data[title] = _column(source.values[key], column, own, count)
    return pd.DataFrame(data, _index(source.names, levels, rows), copy=False)


def _listed(given: Any) -> Sequence[Any]:
    return given if isinstance(given, list | tuple) else [given]


def _column(values: Any, column: Labelled, places: np.ndarray, count: int) -> np.ndarray:
    """A place of -1 is a row at which the component has no member."""
    width = len(column.indices)
    table = np.asarray(values, dtype=float).reshape(-1 if width else 1, width)
    padded = np.hstack([table, np.full((len(table), 1), np.nan)])
    return np.broadcast_to(padded[:, places], (count, len(places))).flatten()


def _index(names: Sequence[Any], levels: list[str], rows: list[tuple[Any, ...]]) -> pd.Index:
    import pandas as pd

    scenarios = pd.Index(names, name="scenario")
    if not levels:
        return scenarios
    labels, codes = [scenarios], [np.arange(len(names)).repeat(len(rows))]
    for k in range(len(levels)):
        # Labels in their order of appearance keep the table sorted, as pandas sees it.
        own, distinct = pd.Index([row[k] for row in rows], tupleize_cols=False).factorize()
        labels.append(distinct)
        codes.append(np.tile(own, len(names)))
    return pd.MultiIndex(labels, codes, names=["scenario", *levels])
