"""With nothing beside it, a missing value looks like an empty row. This tells the two apart."""

import numpy as np

from pysmpec.basics.errors import DataError
from pysmpec.scenarios.columns import Table


def require_none(table: Table) -> None:
    """Refuse an empty cell. An empty line of text may be only that, and gets a warning."""
    is_lone = len(table.columns) == 1 if table.source else not table.having("scenario")
    if not is_lone:
        return
    header = table.having("value")[0].header
    for line in sorted({*table.voids, *_gaps(table)}):
        if _belongs_to_an_aside(table, line):
            continue
        if not table.source:
            raise DataError(
                f"{header!r} is nan in scenario {line}. Give a finite number, or leave that "
                "scenario out."
            )
        is_in_workbook = table.delimiter is None and line > table.lines[0]
        if line in table.voids or is_in_workbook:
            raise DataError(
                f"Line {line} is empty, and in a table of one column that is a missing value of "
                f"{header!r}. Give a number, or delete the line."
            )
        table.warn(f"skipped line {line}, which is empty. If a value is missing there, give it.")


def _gaps(table: Table) -> list[int]:
    """The first line of each gap, from the header down to the last scenario."""
    lines = np.r_[min(table.used), table.lines]
    steps = np.diff(lines)
    # Some programs write an empty line after every line.
    spacing = 2 if table.delimiter and len(steps) > 1 and steps.min() == 2 else 1
    return (lines[:-1][steps > spacing] + 1).tolist()


def _belongs_to_an_aside(table: Table, line: int) -> bool:
    """Whether a skipped row lies between the same two scenarios."""
    after = int(np.searchsorted(table.lines, line))
    start = table.lines[after - 1] if after else min(table.used)
    end = table.lines[after] if after < len(table) else np.inf
    return any(start < each < end for each in table.used)
