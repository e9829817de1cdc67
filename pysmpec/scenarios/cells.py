"""Turns a file's columns into numbers and names, or says which cell is wrong."""

import contextlib
import re
from typing import Any

import numpy as np

from pysmpec.basics.errors import DataError
from pysmpec.scenarios import numerals
from pysmpec.scenarios.escaping import unescape_text
from pysmpec.scenarios.layout import Column
from pysmpec.scenarios.sheet import is_blank

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")
_PADDED = re.compile(r"^ *0\d+ *$", re.MULTILINE)
_CHOOSE = "Say which is the decimal mark, with decimal='.' or decimal=','."


def decimal_mark(columns: list[Column], delimiter: str | None) -> str:
    """The decimal mark that the numbers prove. It is an error to need one and have no proof."""
    texts = [_text(column) for column in columns]
    proofs = {
        mark: column
        for column, text in zip(columns, texts, strict=True)
        for mark in ".,"
        if numerals.proves(text, mark)
    }
    if len(proofs) == 1:
        return next(iter(proofs))
    if proofs:
        for column in columns:  # A date or a remark may have passed for proof.
            _require_numerals(column)
        first, second = (
            f"{column.where(row)} has {column.cells[row]!r}"
            for mark, column in proofs.items()
            for row in [_first(column, lambda cell, mark=mark: numerals.proves(cell, mark))]
        )
        raise DataError(f"The decimal marks are mixed. {first}. {second}. Use one throughout.")
    # Where commas separate the cells, a point is a decimal point.
    doubtful = re.compile(r",(?=\d)" if delimiter == "," else r"[.,](?=\d)")
    for column, text in zip(columns, texts, strict=True):
        if doubtful.search(text):
            _require_numerals(column)
            row = _first(column, doubtful.search)
            raise DataError(
                f"{column.where(row)}: {column.cells[row]!r} could have decimals or thousands. "
                + _CHOOSE
            )
    return "."


def numbers(column: Column, mark: str) -> np.ndarray:
    """The column's finite numbers."""
    cells = column.cells
    if set(map(type, cells)) == {str}:
        values = numerals.parse_all(cells, mark)
    else:
        values = np.array([_number(cell, mark) for cell in cells])
    if not np.isfinite(values).all():
        raise _not_a_number(column, int(np.isfinite(values).argmin()), mark)
    text = _text(column)
    if len(used := [symbol for symbol in numerals.CURRENCIES if symbol in text]) > 1:
        row = max(_first(column, re.compile(re.escape(symbol)).search) for symbol in used)
        raise DataError(f"{column.where(row)}: the currencies are mixed. Convert them to one.")
    return values


def labels(column: Column, unique: bool) -> list[Any]:
    """The column's names. Plain integers become ints, unless others are padded, like 007."""
    names = _integers(column) or _labels(column)
    if unique and len(set(names)) < len(names):
        seen: dict[Any, int] = {}
        row = next(row for row, name in enumerate(names) if seen.setdefault(name, row) != row)
        raise DataError(
            f"{column.where(row)}: the name {names[row]!r} is also on line "
            f"{column.lines[seen[names[row]]]}. Each must be unique."
        )
    return names


def _integers(column: Column) -> list[Any]:
    """The quick way for a column of plain integers, which is what most long files have."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        integers = list(map(int, column.cells))
        if list(map(str, integers)) == column.cells:
            return integers
    return []


def _labels(column: Column) -> list[Any]:
    keep_text = _PADDED.search(_text(column))
    names = []
    for row, cell in enumerate(column.cells):
        if isinstance(cell, str):
            if not (trimmed := cell.strip()):
                raise DataError(f"{column.where(row)} is empty. Name every scenario.")
            whole = not keep_text and _INTEGER.fullmatch(trimmed)
            cell = int(trimmed) if whole else unescape_text(cell)
        names.append(cell)
    return names


def _text(column: Column) -> str:
    """The cells that are text, one a line."""
    try:
        return "\n".join(column.cells)
    except TypeError:
        return "\n".join(cell for cell in column.cells if isinstance(cell, str))


def _first(column: Column, test: Any) -> int:
    """The first row whose text passes a test."""
    return next(k for k, cell in enumerate(column.cells) if isinstance(cell, str) and test(cell))


def _number(cell: Any, mark: str) -> float:
    if isinstance(cell, str):
        return numerals.parse(cell, mark)
    return float(cell) if numerals.is_number(cell) else np.nan


def _require_numerals(column: Column) -> None:
    for row, cell in enumerate(column.cells):
        if not numerals.is_number(cell):
            raise _not_a_number(column, row, ".")


def _not_a_number(column: Column, row: int, mark: str) -> DataError:
    cell = column.cells[row]
    if is_blank(cell):
        return DataError(f"{column.where(row)} is empty. Give a number, or delete the row.")
    remedy = "Correct it, or delete the row."
    if numerals.is_number(cell) and np.isnan(_number(cell, mark)):
        remedy = f"The decimal mark was taken to be {mark!r}."
    elif not any(map(numerals.is_number, column.cells[:20])):
        remedy = "If this column names the scenarios, head it 'scenario'; otherwise delete it."
    return DataError(f"{column.where(row)}: {str(cell)[:60]!r} is not a finite number. {remedy}")
