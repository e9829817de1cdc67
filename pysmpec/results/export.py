"""A result as tables: DataFrames, a CSV file and a workbook."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from pysmpec.core.files import PathLike
from pysmpec.results import sheets
from pysmpec.results.contents import Contents
from pysmpec.results.sources import COLUMN_ROLES, InMemory

if TYPE_CHECKING:
    import pandas as pd


def frame_of(table: Mapping[str, Any], index: Iterable[Any] | None = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(table, index=None if index is None else pd.Index(index, name="scenario"))


def scenario_frame(source: InMemory) -> pd.DataFrame:
    return frame_of({"scenario": source.names, **source.columns()})


def write_workbook(contents: Contents, path: PathLike) -> None:
    source = contents.source
    members = [each for roles in COLUMN_ROLES for each in source.values.places(*roles)]
    sheets.require_room(len(source.names), len(members) + 7)
    facts = ("status", "message", "objective", "expected_recourse_cost", "residual", "engine")
    summary = {name: getattr(contents, name) for name in facts}
    leader = [(name, column[0]) for name, column in source.values.columns("leader")]
    tables = {
        "summary": frame_of(
            dict(zip(("name", "value"), zip(*summary.items(), *leader, strict=True), strict=True))
        ),
        "scenarios": scenario_frame(source.gathered("to_excel")),
        "history": frame_of(contents.history),
        "local optima": frame_of(contents.local_optima),
    }
    sheets.write(tables, path)
