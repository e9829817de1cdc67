"""Reads past what a sheet holds beside its data: units, footnotes and remarks."""

import re
from dataclasses import replace
from typing import Any

from pysmpec.basics.errors import DataError, listing
from pysmpec.scenarios import numerals, vocabulary
from pysmpec.scenarios.columns import Column, Table
from pysmpec.scenarios.sheet import HEAD, is_blank

_SENTENCE = 4  # Words. A scenario's name seldom has as many.


def without_units(table: Table) -> Table:
    """Skip the rows under the header that give units, and perhaps describe the columns."""
    wordy = 0
    while wordy < min(3, len(table) - 1) and _is_wordy(table, wordy):
        wordy += 1
    rows = list(range(wordy))
    while rows and not _gives_units(table, rows[-1]):
        rows.pop()
    if not rows or not all(_gives_units(table, row) or _describes(table, row) for row in rows):
        return table
    units = [cell for row in rows for cell in _filled(table, row, "value", "probability")]
    table.warn(f"skipped {table.place(*rows)}, as units ({listing(units)}). None is converted.")

    def with_percent(column: Column) -> Column:
        given = vocabulary.folded(" ".join(str(column.cells[row]) for row in rows))
        in_percent = column.role == "probability" and re.search("%|percent|pct|prozent", given)
        return replace(column, header="probability %") if in_percent else column

    return table.with_columns(map(with_percent, table.columns)).without(rows)


def _is_wordy(table: Table, row: int) -> bool:
    """Whether it holds no number, but for one such as "1000 €" among other units."""
    cells = _filled(table, row, "value", "probability")
    numbers = [cell for cell in cells if numerals.is_number(cell)]
    is_scaled = len(numbers) < len(cells) and all(map(vocabulary.is_unit, cells))
    return not numbers or is_scaled


def _gives_units(table: Table, row: int) -> bool:
    cells = _filled(table, row, "value", "probability")
    if not all(isinstance(cell, str) for cell in cells):
        return False
    others = [cell for cell in cells if not vocabulary.is_unit(cell)]
    if any(map(vocabulary.stands_for_value, others)):
        return False
    names = [column.cells[row] for column in table.having("scenario")]
    is_unnamed = bool(names) and all(map(vocabulary.labels_units, names))
    return len(others) < len(cells) or (is_unnamed and bool(cells))


def _describes(table: Table, row: int) -> bool:
    cells = [str(cell) for cell in _filled(table, row, "value")]
    return any(len(vocabulary.words(cell)) > 1 for cell in cells) and not any(
        map(vocabulary.stands_for_value, cells)
    )


def without_notes(table: Table) -> Table:
    """Skip the footnotes, and any comment between the rows."""
    start = len(table)
    for row in range(len(table) - 1, max(len(table) - HEAD, 0), -1):
        if _is_note(table, row):
            start = row
        elif _numbers_in(table, row) and (_is_complete(table, row) or not _is_apart(table, row)):
            break
    # Once the footnotes have begun, any text is one, but a row of numbers might be a total.
    rows = {k for k in range(start, len(table)) if _is_note(table, k) or not _numbers_in(table, k)}
    for column in table.columns[:2]:
        if re.search(r"[#*:]|//", column.text):
            marked = (k for k, cell in enumerate(column.cells) if _is_marked(cell))
            rows |= {
                k for k in marked if _is_marked(_filled(table, k)[0]) and not _numbers_in(table, k)
            }
    if not rows or len(rows) == len(table):
        return table
    first = str(_filled(table, min(rows))[0])[:60]
    table.warn(f"skipped {table.place(*sorted(rows))}, as notes ({first!r}).")
    return table.without(rows)


def _is_marked(cell: Any) -> bool:
    """Whether it opens like "Source: ..." or "# ...", and not like the name "#3" or "source A"."""
    is_text = isinstance(cell, str)
    return (
        is_text
        and bool(re.match(r"\W+\s*[^\W\d]|[^:]{1,30}:", cell))
        and vocabulary.opens_note(cell)
    )


def _is_note(table: Table, row: int) -> bool:
    first = next(iter(_filled(table, row)), None)
    if not isinstance(first, str) or numerals.is_number(first):
        return False
    if re.fullmatch(r"[`=_~*]{3,}|-{4,}", first.strip()):  # A rule under the table.
        return not _numbers_in(table, row)
    length, is_apart = len(first.split()), _is_apart(table, row)
    # The first row shows what a scenario's name looks like.
    model = str(next(iter(_filled(table, 0)), ""))
    opens = vocabulary.opens_note(first) and not vocabulary.opens_note(model)
    is_sentence = length >= max(2 if first.endswith(".") else _SENTENCE, 2 * len(model.split()))
    if _numbers_in(table, row):  # A comma may have cut a year off the text.
        if vocabulary.statistic(first) or (
            table.having("probability") and _is_complete(table, row)
        ):
            return False
        return (opens and (is_apart or ":" in first)) or (is_apart and is_sentence)
    if (
        any(vocabulary.stands_for_value(str(cell)) for cell in _filled(table, row, "value"))
        and not opens
    ):
        return False
    return opens or is_sentence or ": " in first or (is_apart and length > 1)


def _is_apart(table: Table, row: int) -> bool:
    """Whether an empty line comes before it, or before the text that it continues."""
    while row and table.lines[row] - table.lines[row - 1] == 1 and not _numbers_in(table, row - 1):
        row -= 1
    return bool(row and table.lines[row] - table.lines[row - 1] > 1)


def _filled(table: Table, row: int, *roles: str) -> list[Any]:
    """The cells of a row that hold something, but for a frame's own count of its rows."""
    columns = table.having(*roles) if roles else table.columns
    cells = [(each.role, each.cells[row]) for each in columns]
    return [
        cell
        for role, cell in cells
        if not is_blank(cell) and (role != "index" or not numerals.is_number(cell))
    ]


def _numbers_in(table: Table, row: int) -> bool:
    return any(map(numerals.is_number, _filled(table, row, "value", "probability")))


def _is_complete(table: Table, row: int) -> bool:
    """Whether it has a number wherever the first row has one."""
    columns = table.having("value", "probability")
    return all(numerals.is_number(c.cells[row]) for c in columns if numerals.is_number(c.cells[0]))


def with_remarks_marked(table: Table) -> Table:
    """Give columns of remarks their role. They stay, since one may label a row of totals."""
    columns: list[Column] = []
    for column in table.columns:
        is_stray = column.role == "index" and any(each.role != "index" for each in columns)
        if (is_stray or column.role == "value") and _holds_remarks(column, table):
            _require_whole_numbers(column, columns, table)
            column = replace(column, role="remark")
        elif is_stray and table.source:
            row = next(k for k, cell in enumerate(column.cells) if not is_blank(cell))
            row = next((k for k, cell in enumerate(column.cells) if numerals.is_number(cell)), row)
            raise DataError(
                f"{column.where(row)}: {column.cells[row]!r} has no header above it, on line "
                f"{min(table.used)}. Name that column, or look for a stray delimiter."
            )
        columns.append(column)
    marked = table.with_columns(columns)
    if not marked.having("value"):
        return table.with_columns(c for c in table.columns if c.header or not c.blanks().all())
    for column in marked.having("remark"):
        if texts := [str(cell)[:60] for cell in column.cells if not is_blank(cell)]:
            table.warn(f"skipped {column.title}, as remarks ({texts[0]!r}).")
        elif column.header:
            table.warn(f"skipped {column.title}, which is empty.")
    return marked


def _holds_remarks(column: Column, table: Table) -> bool:
    is_headed = vocabulary.heads_remarks(column.header)
    if not is_headed and any(map(numerals.is_number, column.cells[:HEAD])):
        return False
    cells = [cell for cell in column.cells if not is_blank(cell)]
    if not cells:
        return is_headed or column.role == "index"
    texts = [cell for cell in cells if isinstance(cell, str) and not numerals.is_number(cell)]
    if (
        is_headed
    ):  # A Param may be called source, so numbers with a slip among them are not remarks.
        numbers = sum(map(numerals.is_number, cells))
        has_prose = not all(map(vocabulary.stands_for_value, texts))
        return not numbers or (has_prose and 2 * numbers <= len(cells))
    if len(texts) < len(cells) or any(map(vocabulary.stands_for_value, set(texts))):
        return False
    if not any(map(vocabulary.words, set(texts))):
        return False
    is_sparse = len(cells) < len(column.cells)
    could_name = not table.having("scenario") and column is table.columns[0]
    if could_name:
        return all(map(vocabulary.statistic, texts))
    # One phrase all the way down, such as "not yet known", stands in for a Param's values.
    is_prose = len(set(texts)) > 1 and any(len(text.split()) > 1 for text in texts)
    return is_sparse or is_prose or not column.header


def _require_whole_numbers(column: Column, before: list[Column], table: Table) -> None:
    """An unquoted decimal comma pushes a number's decimals into the next column."""
    if table.delimiter != "," or not table.source or not before or before[-1].role != "value":
        return
    for row, (left, cell) in enumerate(zip(before[-1].cells, column.cells, strict=True)):
        if cell.isdigit() and left.lstrip("-").isdigit():
            raise DataError(
                f"{column.where(row)}: {cell!r} stands among remarks, but may be the end of the "
                f"number '{left},{cell}'. Correct the number, or delete this remark."
            )
