"""Tells rows of totals and averages from scenarios.

A row is a summary where its numbers are a statistic of other rows, and something else says so too:
its label, a formula, a gap, or a missing name. Either alone only raises a warning.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pysmpec.basics.errors import DataError
from pysmpec.scenarios import vocabulary
from pysmpec.scenarios.arithmetic import Fit, statistic_in
from pysmpec.scenarios.columns import Table
from pysmpec.scenarios.signs import Signs

_NEAR_THE_ENDS = 25  # Only so many suspects at each end are compared with the whole table.
_STALE = 0.2  # A labelled total that is off by less than this share is out of date.


def summary_rows(
    table: Table, values: Sequence[np.ndarray], probabilities: np.ndarray | None
) -> list[int]:
    """The rows to skip. ``values`` are the table's columns, with NaN for what is not a number."""
    is_own = np.zeros(len(table), bool)
    if probabilities is not None:
        # A row's probability is its own, unless the rest come nearer to one without it.
        excess = np.nansum(probabilities) - 1
        is_own = (probabilities == 0) | (probabilities >= 2 * excess - 1e-12)
    if is_own.all():
        return []
    search = _Search(table, values, probabilities, is_own)
    search.match()
    search.spare_scenarios()
    search.refuse_doubts()
    search.report()
    return sorted(search.found)


class _Search:
    def __init__(
        self,
        table: Table,
        values: Sequence[np.ndarray],
        probabilities: np.ndarray | None,
        is_own: np.ndarray,
    ) -> None:
        self._table, self._values, self._probabilities = table, values, probabilities
        self._signs, self._is_own = Signs(table, probabilities, is_own), is_own
        self._rows, self._is_kept = np.arange(len(table)), np.ones(len(table), bool)
        self.found: dict[int, str] = {}  #: The statistic that each summary holds.
        self._pools: dict[int, np.ndarray] = {}  #: The rows that it summarises.
        self._spared: dict[int, str] = {}

    def match(self) -> None:
        """Find the suspects whose arithmetic fits."""
        labels, suspects = self._signs.labels, np.flatnonzero(self._signs.is_suspect).tolist()
        ends = {*suspects[:_NEAR_THE_ENDS], *suspects[-_NEAR_THE_ENDS:]}
        # Totals go first, since they show best which rows are scenarios.
        for row in sorted(suspects, key=lambda k: (labels.get(k) != "total", k not in labels, -k)):
            pools = [*self._runs_beside(row), *(self._wider_pools(row) if row in ends else ())]
            fits = [
                (fit.kind != labels.get(row), fit.error, -len(pool), k, fit.kind)
                for k, pool in enumerate(pools)
                if (fit := self._fit(row, pool))
            ]
            if fits:
                *_, best, self.found[row] = min(fits)
                self._pools[row], self._is_kept[row] = pools[best], False

    def _runs_beside(self, row: int) -> Iterator[np.ndarray]:
        """The plain rows just above it, and those just below, as for a subtotal."""
        blocks, is_suspect = self._signs.blocks, self._signs.is_suspect
        for step in (-1, 1):
            first = last = row + step
            while (
                0 <= last < len(blocks) and not is_suspect[last] and blocks[last] == blocks[first]
            ):
                last += step
            yield np.arange(first, last, step)

    def _wider_pools(self, row: int) -> Iterator[np.ndarray]:
        signs, others = self._signs, self._is_kept & (self._rows != row)
        masks = [
            ~signs.is_suspect,
            others,
            others & (signs.blocks != signs.blocks[row]),
            others & ~np.isin(self._rows, list(signs.labels)),
        ]
        if row in signs.labels:
            masks += [others & (self._rows < row), others & (self._rows > row)]
        return map(np.flatnonzero, masks)

    def _fit(self, row: int, pool: np.ndarray) -> Fit | None:
        signs, probabilities = self._signs, self._probabilities
        label = signs.labels.get(row)
        if len(pool) < 2 and not (label == "total" and len(pool) and len(self._rows) == 2):
            return None
        fit = statistic_in(row, pool, self._values, probabilities, label)
        if fit is None and probabilities is not None:
            # Often the probabilities alone are summed, as a check.
            is_bare = not any(np.isfinite(column[row]) for column in self._values)
            if label == "total" or is_bare:
                check = statistic_in(row, pool, [probabilities], None, "total")
                return check if check and check.kind == "total" else None
        if fit is None or label or fit.kind == "total":
            return fit
        # Many a row lies near the mean of a few others, so this needs them all, and a clear sign.
        rest = self._is_kept & (signs.blocks != signs.blocks[row]) & ~signs.is_suspect
        is_clear = signs.is_apart[row] and signs.is_at_an_end(row)
        return fit if is_clear and rest.sum() <= len(pool) else None

    def spare_scenarios(self) -> None:
        """Take back what may well be a scenario, such as an average year."""
        signs = self._signs
        totals = [self._pools[k] for k, kind in self.found.items() if kind == "total"]
        for row, kind in list(self.found.items()):
            if self._probabilities is not None:
                room = 1 - np.nansum(self._probabilities[self._is_kept])
                is_real = 0 < self._probabilities[row] < 2 * room
            elif "total" in (kind, signs.labels.get(row)) or signs.is_apart[row]:
                is_real = False
            elif totals:
                is_real = any(row in pool for pool in totals)
            else:
                is_real = len(self.found) == 1 and self._passes_for_scenario(row)
            if is_real:
                self._spared[row], self._is_kept[row] = self.found.pop(row), True

    def _passes_for_scenario(self, row: int) -> bool:
        kept, size = np.flatnonzero(self._is_kept), len(self._pools[row])
        if kept[0] < row < kept[-1]:
            return size < 3 or size == len(kept)
        is_natural = size < 3 or self.found[row] in ("minimum", "maximum")
        signs = self._signs
        return signs.shares_a_word(row, kept) or (is_natural and signs.is_named_like(row, kept))

    def refuse_doubts(self) -> None:
        for row, doubt in self._doubts():
            # A row with an empty cell is refused later, with a better message.
            if self._is_whole(row):
                raise DataError(
                    f"{self._table.place(row).capitalize()}{self._signs.quoted(row)} {doubt}. "
                    "If it is a summary, delete it. If it is a scenario, give each a probability."
                )

    def _is_whole(self, row: int) -> bool:
        return all(np.isfinite(column[row]) for column in self._values)

    def _doubts(self) -> Iterator[tuple[int, str]]:
        """The rows that can neither be kept nor skipped with any confidence."""
        signs, kept = self._signs, np.flatnonzero(self._is_kept)
        is_counted = ~self._is_kept | self._is_own
        is_counted[list(self._spared)] = True
        for row, kind in self.found.items():
            is_counted[self._pools[row]] = True
            is_only_gap = signs.is_apart[row] and not (signs.is_marked[row] or row in signs.labels)
            is_slight = len(self._pools[row]) < 3 or (kind == "mean" and len(self._values) == 1)
            if is_only_gap and is_slight and len(self.found) == 1:
                yield row, f"stands apart, and is the {kind} of other rows, perhaps by chance"
            if kind not in ("total", "mean") and kept[0] < row < kept[-1]:
                yield int(kept[kept > row][0]), f"follows the {kind} on {self._table.place(row)}"
        for row in np.flatnonzero(~is_counted).tolist() if self.found else ():
            nearest = min(self.found, key=lambda k: abs(k - row))
            yield row, f"is left out of the {self.found[nearest]} on {self._table.place(nearest)}"
        for row, text in signs.texts.items():
            is_total = signs.labels[row] == "total" and vocabulary.is_plain_summary(text)
            if is_total and not is_counted[row] and self._is_stale(row):
                yield row, "looks like a total, though the rows do not add up to it"

    def _is_stale(self, row: int) -> bool:
        """Whether a row labelled as a total stands apart at an end, or nearly adds up there."""
        signs = self._signs
        if not signs.is_at_an_end(row) or signs.is_apart[row]:
            return signs.is_at_an_end(row)
        plain = np.flatnonzero(~signs.is_suspect)
        return len(plain) > 2 and any(
            abs(column[plain].sum() - column[row]) < _STALE * abs(column[row])
            and abs(column[row]) > abs(column[plain]).max()
            for column in self._values
        )

    def report(self) -> None:
        table, signs, kept = self._table, self._signs, np.flatnonzero(self._is_kept)
        if rows := sorted(self.found):
            kinds = " and the ".join(dict.fromkeys(self.found[k] for k in rows))
            table.warn(
                f"skipped {table.place(*rows)}{signs.quoted(rows[0])}, "
                f"as the {kinds} of other rows."
            )
        if self._probabilities is not None:
            return
        alike = dict(self._spared)
        for row, rest in ((int(kept[0]), kept[1:]), (int(kept[-1]), kept[:-1])):
            if (
                not rows
                and len(rest) > 2
                and (fit := statistic_in(row, rest, self._values, None, None))
            ):
                alike.setdefault(row, fit.kind)
        for row, kind in alike.items():
            table.warn(
                f"kept {table.place(row)}{signs.quoted(row)} as a scenario, though it is the "
                f"{kind} of other rows. If it is only a summary, delete it."
            )
        named = [k for k, text in sorted(signs.texts.items()) if vocabulary.is_plain_summary(text)]
        named = [k for k in named if self._is_kept[k] and k not in alike and self._is_whole(k)]
        if named and signs.names is not None:
            table.warn(
                f"kept {table.place(*named)}{signs.quoted(named[0])} as a scenario, since its "
                "numbers do not summarise other rows. If it is a summary after all, delete it."
            )
