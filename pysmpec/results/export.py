"""A result as tables: DataFrames, a CSV file and a workbook."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pysmpec.basics.errors import DataError, import_extra
from pysmpec.basics.files import PathLike, replacing
from pysmpec.results.contents import Contents
from pysmpec.results.values import VARIABLE_ROLES
from pysmpec.scenarios import frames

if TYPE_CHECKING:
    import pandas as pd

_EXCEL_ROWS, _EXCEL_COLUMNS = 1_048_576, 16_384


def frame_of(table: Mapping[str, Any], index: Iterable[Any] | None = None) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(table, index=None if index is None else pd.Index(index, name="scenario"))


def scenario_frame(contents: Contents) -> pd.DataFrame:
    own = {
        "scenario": contents.names,
        "probability": contents.probabilities,
        "outcome": contents.outcomes,
    }
    roles = (("parameter",), VARIABLE_ROLES, ("recourse",))
    columns = (each for role in roles for each in contents.values.columns(*role))
    shape = contents.outcomes.shape
    return frame_of(
        own | {f"{n} (model)" if n in own else n: np.broadcast_to(c, shape) for n, c in columns}
    )


def write_csv(contents: Contents, path: PathLike) -> None:
    frames.write_csv(scenario_frame(contents), path)


def write_workbook(contents: Contents, path: PathLike) -> None:
    openpyxl = import_extra("openpyxl", "excel")
    roles = (*VARIABLE_ROLES, "parameter", "recourse")
    width = 3 + sum(role in roles for each in contents.values.quantities for role in each.roles)
    if len(contents.names) >= _EXCEL_ROWS or width + 4 > _EXCEL_COLUMNS:
        raise DataError(
            f"A sheet holds {_EXCEL_ROWS - 1:,} rows and {_EXCEL_COLUMNS:,} columns, and this "
            f"result needs {len(contents.names):,} and {width:,}. Use to_csv or save."
        )
    facts = ("status", "message", "objective", "expected_recourse_cost", "residual", "engine")
    summary = {name: getattr(contents, name) for name in facts}
    leader = [(name, column[0]) for name, column in contents.values.columns("leader")]
    sheets = {
        "summary": frame_of(
            dict(zip(("name", "value"), zip(*summary.items(), *leader, strict=True), strict=True))
        ),
        "scenarios": scenario_frame(contents),
        "history": frame_of(contents.history),
        "local optima": frame_of(contents.local_optima),
    }
    book = openpyxl.Workbook(write_only=True)
    for name, frame in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "B2"
        for row in (frame.columns, *frame.itertuples(index=False)):
            sheet.append([_cell(openpyxl, sheet, value) for value in row])
    with replacing(path) as draft:
        book.save(draft)


def _cell(openpyxl: Any, sheet: Any, value: Any) -> Any:
    if not isinstance(value, str):
        return value if math.isfinite(value) else None
    text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\N{REPLACEMENT CHARACTER}", value)
    cell = openpyxl.cell.WriteOnlyCell(sheet, text)
    cell.data_type = "s"  # Else text that starts with "=" is stored as a formula.
    cell.quotePrefix = text.startswith(("=", "+", "-", "@"))  # So that editing keeps it text.
    return cell
