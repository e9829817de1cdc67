"""What, beside its arithmetic, suggests that a row summarises others."""

import re

import numpy as np

from pysmpec.scenarios import vocabulary
from pysmpec.scenarios.columns import Table
from pysmpec.scenarios.numerals import is_number
from pysmpec.scenarios.sheet import is_blank

_FOOTER = 8  # Rows. A longer block is taken for more scenarios.


class Signs:
    """The signs of a table's rows. ``is_own`` tells which have a probability of their own."""

    def __init__(self, table: Table, probabilities: np.ndarray | None, is_own: np.ndarray) -> None:
        self._table = table
        self.names = next((each.cells for each in table.having("scenario", "index")), None)
        #: The text of each label that names a statistic, and its kind, by row.
        self.texts, self.labels = _labels(table)
        steps = np.diff(table.lines) * table.has_gaps
        #: Rows with no gap between them share this number.
        self.blocks = np.cumsum(np.r_[0, steps > steps.min(initial=2**62)])
        #: A formula marks these rows, or the lack of a name or of a probability.
        self.is_marked = np.isin(table.lines, list(table.formulas))
        for column in table.having("scenario", "index")[:1]:
            self.is_marked |= (blanks := column.blanks()) & (blanks.mean() <= 0.5)
        if probabilities is not None:
            self.is_marked |= np.isnan(probabilities) | (probabilities > 0.99)
        self.is_apart = self.is_marked | self._is_under_gap()
        self.is_suspect = self.is_apart.copy()
        self.is_suspect[[*self.labels, *self._words_among_numbers()]] = True
        self.is_suspect &= ~is_own

    def is_at_an_end(self, row: int) -> bool:
        """Whether only suspects lie beyond it."""
        return bool(self.is_suspect[:row].all() or self.is_suspect[row:].all())

    def is_named_like(self, row: int, others: np.ndarray) -> bool:
        """Whether its label is written as the others' names are, in case and punctuation."""
        return self.names is not None and all(
            _style(str(self.names[k]).strip()) == _style(self.texts[row]) for k in others[:50]
        )

    def shares_a_word(self, row: int, others: np.ndarray) -> bool:
        """As "average year" does with "bad year" and "good year"."""
        names = [""] if self.names is None else [str(self.names[k]) for k in others[:50]]
        own = set(vocabulary.words(self.texts[row]))
        return bool(own.intersection(*map(vocabulary.words, names)))

    def quoted(self, row: int) -> str:
        """Its label or name in brackets, if it has one, to follow its place."""
        name = self.texts.get(row, "" if self.names is None else self.names[row])
        return "" if is_blank(name) or is_number(name) else f" ({str(name).strip()!r})"

    def _is_under_gap(self) -> np.ndarray:
        """A row between two gaps, or a short block at either end."""
        sizes = np.bincount(self.blocks)
        is_small = sizes == 1
        is_small[[0, -1]] = sizes[[0, -1]] <= min(_FOOTER, len(self._table) / 2)
        return is_small[self.blocks]

    def _words_among_numbers(self) -> list[int]:
        """A word at either end of numbered scenarios may mean "total" in any language."""
        names = self.names
        if names is None or len(names) < 3 or not all(map(_has_digit, names[1:-1][:50])):
            return []
        return [k for k in (0, len(names) - 1) if not _has_digit(names[k])]


def _labels(table: Table) -> tuple[dict[int, str], dict[int, str]]:
    texts, kinds, names = {}, {}, table.having("scenario")
    for column in reversed(table.having("scenario", "index", "remark", "probability", "value")):
        is_numeric = column.role in ("probability", "value")
        if column.may_hold_text and (not is_numeric or re.search(r"[^\d\s.,eE+-]", column.text)):
            for row, kind in vocabulary.statistics(column.cells).items():
                if column.role != "remark" or all(is_blank(each.cells[row]) for each in names):
                    texts[row], kinds[row] = column.cells[row].strip(), kind
    return texts, kinds


def _has_digit(name: object) -> bool:
    return any(map(str.isdigit, str(name)))


def _style(name: str) -> tuple[bool, ...]:
    return name[:1].isupper(), name.isupper(), name.replace(" ", "").isalpha()
