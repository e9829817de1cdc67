"""Tells rows of totals and averages from scenarios.

A row is a summary where its numbers are a statistic of other rows, and something else says so too:
its label, a formula, a gap, or a missing name. One sign alone only raises a warning.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pysmpec.basics.errors import DataError
from pysmpec.scenarios import vocabulary
from pysmpec.scenarios.arithmetic import Fit, statistic_in
from pysmpec.scenarios.columns import Table
from pysmpec.scenarios.numerals import is_number
from pysmpec.scenarios.sheet import is_blank

_FOOTER = 8  # Rows. A longer block is taken for more scenarios.
_NEAR_THE_ENDS = 25  # Only so many suspects at each end are compared with the whole table.
_TO_KEEP = "If it is a scenario, rename it, or give each scenario a probability."


def summary_rows(
    table: Table, values: Sequence[np.ndarray], probabilities: np.ndarray | None
) -> list[int]:
    """The rows to skip. ``values`` are the table's columns, with NaN for what is not a number."""
    search = _Search(table, values, probabilities)
    if search.is_own.all():
        return []
    search.match()
    search.spare_scenarios()
    search.require_all_counted()
    search.report()
    return sorted(search.found)


def labels_of(table: Table) -> tuple[dict[int, str], dict[int, str]]:
    """The text of each label that names a statistic, and its kind, by row."""
    texts, kinds, names = {}, {}, table.having("scenario")
    for column in reversed(table.having("scenario", "index", "remark", "probability", "value")):
        is_numeric = column.role in ("probability", "value")
        if not column.may_hold_text or (
            is_numeric and not vocabulary.words(column.text.replace("e", ""))
        ):
            continue
        for row, kind in vocabulary.statistics(column.cells).items():
            if column.role != "remark" or all(is_blank(each.cells[row]) for each in names):
                texts[row], kinds[row] = column.cells[row].strip(), kind
    return texts, kinds


class _Search:
    def __init__(
        self, table: Table, values: Sequence[np.ndarray], probabilities: np.ndarray | None
    ) -> None:
        self._table, self._values, self._probabilities = table, values, probabilities
        self._rows = np.arange(len(table))
        self.is_own = _have_own_probability(probabilities, len(table))
        self.found: dict[int, str] = {}  #: The statistic that each summary holds.
        self._pools: dict[int, np.ndarray] = {}  #: The rows that it summarises.
        self._doubted: dict[int, str] = {}

    def match(self) -> None:
        table = self._table
        self._texts, self._labels = labels_of(table)
        self._names = next((each.cells for each in table.having("scenario", "index")), None)
        steps = np.diff(table.lines)
        self._blocks = np.cumsum([0, *(steps > steps.min(initial=2**62))])
        self._apart = self._set_apart()
        suspects = sorted(
            k for k in {*self._labels, *self._apart, *self._odd()} if not self.is_own[k]
        )
        self._is_suspect = np.isin(self._rows, suspects)
        self._is_open = np.ones(len(table), bool)
        ends = {*suspects[:_NEAR_THE_ENDS], *suspects[-_NEAR_THE_ENDS:]}
        # Totals go first, since they show best which rows are scenarios.
        for row in sorted(
            suspects, key=lambda k: (self._labels.get(k) != "total", k not in self._labels)
        ):
            pools = self._pools_of(row, row in ends)
            if fits := [(fit, pool) for pool in pools if (fit := self._fit(row, pool))]:
                fit, self._pools[row] = min(fits, key=lambda each: (each[0].error, -len(each[1])))
                self.found[row] = fit.kind
                self._is_open[row] = False

    def _set_apart(self) -> set[int]:
        """The rows that a gap, a formula, or the lack of a name or a probability marks."""
        sizes, count = np.bincount(self._blocks), len(self._rows)
        is_small = sizes == 1
        is_small[[0, -1]] = sizes[[0, -1]] <= min(_FOOTER, count / 2)
        is_apart = is_small[self._blocks] | np.isin(self._table.lines, list(self._table.formulas))
        for column in self._table.having("scenario", "index")[:1]:
            is_apart |= (blanks := column.blanks()) & (blanks.mean() <= 0.5)
        if self._probabilities is not None:
            is_apart |= np.isnan(self._probabilities)
        return set(np.flatnonzero(is_apart).tolist())

    def _odd(self) -> list[int]:
        """A word at either end of numbered scenarios may mean "total" in any language."""
        if self._names is None or len(self._names) < 3:
            return []
        ends = [0, len(self._rows) - 1]
        is_word = [
            isinstance(self._names[k], str) and not any(map(str.isdigit, self._names[k]))
            for k in ends
        ]
        inner = (any(map(str.isdigit, str(name))) for name in self._names[1:-1][:50])
        return [k for k, word in zip(ends, is_word, strict=True) if word] if all(inner) else []

    def _pools_of(self, row: int, is_near_an_end: bool) -> Iterator[np.ndarray]:
        """The sets of rows that it might summarise."""
        is_labelled, size = row in self._labels, len(self._rows)
        for step in (-1, 1):  # The run on either side, as for a subtotal.
            first = last = row + step
            while (
                0 <= last < size
                and not self._is_suspect[last]
                and self._blocks[last] == self._blocks[first]
            ):
                last += step
            yield self._rows[np.arange(first, last, step)]
        if is_near_an_end:
            others = self._is_open & (self._rows != row)
            yield np.flatnonzero(~self._is_suspect)
            yield np.flatnonzero(others & (self._blocks != self._blocks[row]))
            yield np.flatnonzero(others & ~np.isin(self._rows, list(self._labels)))
            yield np.flatnonzero(others)
            if is_labelled:
                yield from (
                    np.flatnonzero(others & side) for side in (self._rows < row, self._rows > row)
                )

    def _fit(self, row: int, pool: np.ndarray) -> Fit | None:
        label, probabilities = self._labels.get(row), self._probabilities
        if len(pool) < 2 and not (label == "total" and len(pool) and len(self._rows) == 2):
            return None
        fit = statistic_in(row, pool, self._values, probabilities, label)
        if fit is None or label or fit.kind == "total":
            return fit
        # Many a row lies near the mean of a few others, so this needs all the rows, and a mark.
        rest = self._is_open & (self._blocks != self._blocks[row]) & ~self._is_suspect
        is_at_an_end = self._is_suspect[:row].all() or self._is_suspect[row:].all()
        return fit if row in self._apart and is_at_an_end and rest.sum() <= len(pool) else None

    def spare_scenarios(self) -> None:
        """Take back what may well be a scenario, such as an average year."""
        totals = [self._pools[k] for k, kind in self.found.items() if kind == "total"]
        kept = np.flatnonzero(self._is_open)
        for row, kind in list(self.found.items()):
            if self._probabilities is not None:
                room = 1 - np.nansum(self._probabilities[self._is_open])
                is_real = 0 < self._probabilities[row] < 2 * room
            elif kind == "total" or self._labels.get(row) == "total" or row in self._apart:
                is_real = False
            elif totals:
                is_real = any(row in pool for pool in totals)
            else:
                is_real = len(self.found) == 1 and self._passes_for_scenario(row, kept)
            if is_real:
                self._doubted[row] = self.found.pop(row)
                self._is_open[row] = True

    def _passes_for_scenario(self, row: int, kept: np.ndarray) -> bool:
        size = len(self._pools[row])
        if kept[0] < row < kept[-1]:
            return size < 3 or size == len(kept)
        name = self._texts[row]
        others = [] if self._names is None else [str(self._names[k]).strip() for k in kept[:50]]
        is_alike = bool(others) and all(_style(other) == _style(name) for other in others)
        shared = set(vocabulary.words(name)).intersection(*map(vocabulary.words, others or [""]))
        is_extreme = self.found[row] in ("minimum", "maximum")
        return bool(shared) or (is_alike and (size < 3 or is_extreme))

    def require_all_counted(self) -> None:
        """What a total leaves out is as doubtful as a label under a gap whose numbers are off."""
        table, is_counted = self._table, ~self._is_open | self.is_own
        for row in self.found:
            is_counted[self._pools[row]] = True
        is_counted[list(self._doubted)] = True
        # A row with an empty cell is refused later, with a better message.
        if self.found and not is_counted.all() and self._is_whole(row := int(is_counted.argmin())):
            nearest = min(self.found, key=lambda k: abs(k - row))
            raise DataError(
                f"{table.place(row).capitalize()} is left out of the {self.found[nearest]} on "
                f"{table.place(nearest)}, so it may not be a scenario. Delete the rows that only "
                "summarise others."
            )
        for row in sorted(self._apart & self._labels.keys()):
            is_at_an_end = self._is_suspect[:row].all() or self._is_suspect[row:].all()
            is_plain = (
                vocabulary.is_plain_summary(self._texts[row]) and self._labels[row] == "total"
            )
            if not is_counted[row] and is_at_an_end and is_plain:
                raise DataError(
                    f"{table.place(row).capitalize()}: {self._texts[row]!r} looks like a total, "
                    f"though the rows do not add up to it. Delete it. {_TO_KEEP}"
                )

    def _is_whole(self, row: int) -> bool:
        return all(np.isfinite(column[row]) for column in self._values)

    def report(self) -> None:
        table = self._table
        if self.found:
            rows = sorted(self.found)
            kinds = " and the ".join(dict.fromkeys(self.found[k] for k in rows))
            table.warn(
                f"skipped {table.place(*rows)}{self._quoted(rows[0])}, "
                f"as the {kinds} of other rows."
            )
        if self._probabilities is not None:
            return
        kept = np.flatnonzero(self._is_open)
        for row, rest in ((int(kept[0]), kept[1:]), (int(kept[-1]), kept[:-1])):
            if len(rest) > 2 and (fit := statistic_in(row, rest, self._values, None, None)):
                self._doubted.setdefault(row, fit.kind)
        for row, kind in self._doubted.items():
            table.warn(
                f"kept {table.place(row)}{self._quoted(row)} as a scenario, though it is the "
                f"{kind} of other rows. If it is only a summary, delete it."
            )
        named = [k for k, text in sorted(self._texts.items()) if vocabulary.is_plain_summary(text)]
        named = [
            k for k in named if self._is_open[k] and k not in self._doubted and self._is_whole(k)
        ]
        if named and self._names is not None:
            table.warn(
                f"kept {table.place(*named)}{self._quoted(named[0])} as a scenario, since its "
                "numbers do not summarise other rows. If it is a summary after all, delete it."
            )

    def _quoted(self, row: int) -> str:
        name = self._texts.get(row, "" if self._names is None else self._names[row])
        return "" if is_blank(name) or is_number(name) else f" ({str(name).strip()!r})"


def _have_own_probability(probabilities: np.ndarray | None, count: int) -> np.ndarray:
    """A row's probability is its own, unless the rest come nearer to one without it."""
    if probabilities is None:
        return np.zeros(count, bool)
    excess = np.nansum(probabilities) - 1
    return (probabilities == 0) | (probabilities >= 2 * excess - 1e-12)


def _style(name: Any) -> tuple[bool, ...]:
    return name[:1].isupper(), name.isupper(), name.replace(" ", "").isalpha()
