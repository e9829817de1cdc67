"""Finds the table in a sheet: its header, under any titles, and its columns."""

import re
import statistics
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysmpec.basics.errors import DataError
from pysmpec.scenarios.escaping import unescape_text
from pysmpec.scenarios.frames import role
from pysmpec.scenarios.numerals import is_number
from pysmpec.scenarios.sheet import HEAD, Sheet, is_blank

_KEY = re.compile(r"[\w.]+([\[{].*)?")  # Looks like a Param's name, as a title seldom does.


@dataclass(frozen=True)
class Column:
    """One column of the table, which can say where its cells are in the file."""

    header: str
    number: int  #: From 1.
    cells: list[Any]
    lines: np.ndarray

    def where(self, row: int) -> str:
        """A cell's place, to open a sentence."""
        label = f" ({self.header!r})" if self.header else ""
        return f"Line {self.lines[row]}, column {self.number}{label}"


def find_columns(sheet: Sheet) -> list[Column]:
    """The columns that hold anything, each under its own header."""
    top = _header_row(sheet)
    lines = sheet.lines[top + 1 :]
    if not lines.size:
        raise DataError(f"No scenarios follow the header on line {sheet.lines[top]}.")
    columns: list[Column] = []
    taken: dict[str, int] = {}
    for number, (header, *cells) in enumerate(map(np.ndarray.tolist, sheet.cells[top:].T), start=1):
        column = Column(unescape_text(str(header)), number, cells, lines)
        if role(column.header) == "index":
            row = next((row for row, cell in enumerate(cells) if not is_blank(cell)), None)
            if row is None:
                continue
            if any(role(before.header) != "index" for before in columns):
                raise DataError(
                    f"{column.where(row)}: {cells[row]!r} has no header above it, on line "
                    f"{sheet.lines[top]}. Name that column, or look for a stray delimiter."
                )
        elif taken.setdefault(column.header, number) != number:
            raise DataError(
                f"Line {sheet.lines[top]}: columns {taken[column.header]} and {number} are both "
                f"headed {column.header!r}. Keep one of them."
            )
        columns.append(column)
    return columns


def _header_row(sheet: Sheet) -> int:
    """The row of text that best fits the rows of numbers."""
    rows = [[cell for cell in row if not is_blank(cell)] for row in sheet.cells[:HEAD].tolist()]
    numeric = [any(map(is_number, row)) for row in rows]
    widths = [len(row) for row, has_number in zip(rows, numeric, strict=True) if has_number]
    width = max(statistics.multimode(widths or [max(map(len, rows))]))
    # Rows with no empty line between them share this number.
    paragraph = sheet.lines[: len(rows)] - np.arange(len(rows))

    def fit(at: int) -> tuple[Any, ...]:
        row = rows[at]
        unnamed_index = len(row) == width - 1 and is_blank(sheet.cells[at, 0])
        return (
            0 if unnamed_index else -abs(len(row) - width),
            any(role(str(cell)) in ("scenario", "probability") for cell in row),
            not str(row[0]).startswith("#"),
            paragraph[at],
            all(_KEY.fullmatch(str(cell).strip()) for cell in row),
            -at,
        )

    best = None
    for at, row in enumerate(rows):
        if not numeric[at]:
            best = at if best is None else max(best, at, key=fit)
        elif best is not None and len(row) == width and fit(best)[0] == 0:
            break  # The data have begun, so any later text is a fault and not a header.
    if best is None:
        raise DataError(
            f"Line {sheet.lines[0]} holds numbers, and there is no header. "
            "Add a first row with the name of each column's Param."
        )
    above = [at for at in range(best) for cell in rows[at] if is_number(cell)]
    if len(above) > 1:  # A title may hold a year, but this looks like data.
        raise DataError(
            f"Line {sheet.lines[above[0]]} holds numbers, above what looks like the header on "
            f"line {sheet.lines[best]}. Keep one table in the file, with a name over each column."
        )
    return best
