"""From a sheet or a DataFrame to the arguments of Scenarios. Both go the same way."""

from dataclasses import replace
from typing import Any

import numpy as np

from pysmpec.scenarios import asides, cells, frames, holes, long, subtotals, summaries, vocabulary
from pysmpec.scenarios.checks import Names
from pysmpec.scenarios.columns import Column, Table
from pysmpec.scenarios.layout import find_table
from pysmpec.scenarios.sheet import Sheet

Arguments = tuple[dict[str, Any], Any, Names | None]


def parse_sheet(sheet: Sheet, index: Any, decimal: str | None, source: str) -> Arguments:
    return _parse(find_table(sheet, source), long.index_names(index), decimal)


def parse_frame(frame: Any, index: Any) -> Arguments:
    names = long.index_names(index)
    given = frames.columns_of(frame, names)
    if not given or not len(frame):
        return frames.interpret(given)
    lines = np.arange(len(frame))
    columns = [Column(h, frames.role(h), None, cells.of_array(array), lines) for h, array in given]
    # As in a file, an empty row is a gap. The frame's own count of its rows does not fill one.
    is_empty = np.ones(len(frame), bool)
    for column in sorted(columns, key=lambda each: each.may_hold_text):
        if is_empty.any() and (column.role != "index" or column.cells[0] != 0):
            is_empty &= column.blanks()
    if is_empty.any() and not is_empty.all():
        columns = [column.at(np.flatnonzero(~is_empty)) for column in columns]
    table = Table(columns, None, ",", frozenset([-1]), np.flatnonzero(is_empty).tolist())
    return _parse(table, names, None)


def _parse(table: Table, index: list[str], decimal: str | None) -> Arguments:
    table = long.with_keys_marked(_translated(table), index)
    frames.require_roles([each.header for each in table.columns if each.role != "key"])
    table = table.with_columns(map(cells.with_fractions, table.columns))
    table = asides.without_notes(asides.without_units(table))
    if not index:
        long.require_one_row_each(table)
    table = asides.with_remarks_marked(table)
    mark = decimal or cells.decimal_mark(table.having("value", "probability"), table.delimiter)
    if index:
        table = long.filled_down(table)
    numbers = _numbers(table, mark)
    if index:
        rows = subtotals.subtotal_rows(table, [each.cells for each in numbers.having("value")])
        table, numbers = table.without(rows), numbers.without(rows)
        _require_numbers(table, numbers, mark, is_long=True)
        table = numbers = long.widened(numbers, index, mark)
    numbers = numbers.with_columns(map(_as_share, numbers.columns))
    probabilities = next((each.cells for each in numbers.having("probability")), None)
    values = [each.cells for each in numbers.having("value")]
    rows = summaries.summary_rows(table, values, probabilities)
    table, numbers = table.without(rows), numbers.without(rows)
    _require_numbers(table, numbers, mark, is_long=False)
    numbers = numbers.with_columns(
        each
        for each in numbers.having("scenario", "index", "probability", "value")
        if each.role != "index" or not each.blanks().all()
    )
    holes.require_none(numbers)
    return frames.interpret([(each.header, _final(each)) for each in numbers.columns])


def _translated(table: Table) -> Table:
    columns = list(table.columns)
    for role, known in vocabulary.TRANSLATIONS.items():
        own = [
            k for k, c in enumerate(columns) if vocabulary.folded(c.header).strip("(%) []") in known
        ]
        if len(own) == 1 and not table.having(role):
            header = role + " %" * ("%" in columns[own[0]].header)
            columns[own[0]] = replace(columns[own[0]], header=header, role=role)
    return table.with_columns(columns)


def _numbers(table: Table, mark: str) -> Table:
    """The same table, with floats for its values and probabilities, and NaN for anything else."""
    return table.with_columns(
        replace(each, cells=cells.numbers(each, mark))
        if each.role in ("value", "probability")
        else each
        for each in table.columns
    )


def _as_share(column: Column) -> Column:
    # Cells that carry their own percent sign have been divided already.
    in_percent = (
        column.role == "probability" and "%" in column.header and np.nansum(column.cells) > 5
    )
    return replace(column, cells=column.cells / 100) if in_percent else column


def _require_numbers(table: Table, numbers: Table, mark: str, is_long: bool) -> None:
    for column, parsed in zip(table.columns, numbers.columns, strict=True):
        if column.role in ("value", "probability"):
            # Scenarios itself names the scenario that a wide frame leaves empty.
            may_be_empty = column.role == "probability" if is_long else not table.source
            cells.require_numbers(column, parsed.cells, mark, may_be_empty)


def _final(column: Column) -> Any:
    if column.role in ("scenario", "index") and column.number is not None:
        return cells.labels(column, unique=column.role == "scenario")
    return column.cells
