"""Finds the rows of a long table that sum or average over its index, such as a day's total."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from pysmpec.scenarios import vocabulary
from pysmpec.scenarios.arithmetic import statistic_in
from pysmpec.scenarios.columns import Column, Table, coded
from pysmpec.scenarios.sheet import is_blank

_NEAR_THE_ENDS = 25  # Only these rows are compared with the whole table.


def subtotal_rows(table: Table, values: Sequence[np.ndarray]) -> list[int]:
    """The rows whose index is empty or names a statistic, and whose numbers are that."""
    own = table.having("scenario") + table.having("key")
    kinds = [_kinds(column) for column in own]
    counts = [_kinds(column) for column in table.having("index")]  # As from frame.loc["Total"].
    labels = {row: kind for each in (*counts, *kinds) for row, kind in each.items()}
    # Whether a row ranges over each column. A scenario may well be called "average".
    is_free = np.array([column.blanks() for column in own])
    for k in range(1, len(own)):
        is_free[k, list(kinds[k])] = True
    is_suspect = is_free[1:].any(axis=0)
    if not labels and not is_suspect.any():
        return []
    codes = np.array([coded(column.cells)[0] for column in own])
    sizes = np.bincount(codes[0])
    for row in labels:  # A row of totals may have summed the hours too.
        is_suspect[row] |= sizes[codes[0, row]] == 1 < sizes.max() or any(row in c for c in counts)
    plain, suspects = np.flatnonzero(~is_suspect), np.flatnonzero(is_suspect).tolist()

    @cache
    def groups(fixed: tuple[int, ...]) -> dict[tuple[int, ...], list[int]]:
        rows = defaultdict(list)
        for row, group in zip(plain.tolist(), codes[list(fixed)][:, plain].T.tolist(), strict=True):
            rows[tuple(group)].append(row)
        return rows

    def fits(before: int, row: int, after: int) -> bool:
        fixed = np.flatnonzero(~is_free[:, row]).tolist()
        alike = np.array(groups(tuple(fixed))[tuple(codes[fixed, row].tolist())], dtype=int)
        pools = [alike, np.arange(before + 1, row), np.arange(row + 1, after)]
        pools += [plain] * (min(row, len(table) - row) < _NEAR_THE_ENDS)
        label = labels.get(row)
        return any(len(p) > 1 and statistic_in(row, p, values, None, label) for p in pools)

    ends = [-1, *suspects, len(table)]
    fitting = {row for k, row in enumerate(suspects) if fits(ends[k], row, ends[k + 2])}
    # A label that fits in some scenarios only is a true member of the index, such as "max".
    index = {row: tuple(column.cells[row] for column in own[1:]) for row in suspects}
    members = {index[row] for row in suspects if row not in fitting}
    rows = sorted(k for k in fitting if index[k] not in members or any(map(is_blank, index[k])))
    if rows:
        table.warn(f"skipped {table.place(*rows)}, as totals or averages of other rows.")
    return rows


def _kinds(column: Column) -> dict[int, str]:
    return vocabulary.statistics(column.cells) if column.may_hold_text else {}
