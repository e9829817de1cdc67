"""Values by scenario that are worked out on demand, since a million rows of them fill a machine."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

_SMALL_MAP, _ENTRIES_AT_ONCE = 64, 2**18


class Factor(NamedTuple):
    """Some columns of a table. Its row ``k`` is ``parameters[k] @ maps[choice[k]]``."""

    columns: np.ndarray
    parameters: np.ndarray
    #: Without these two, the parameters are the columns themselves.
    maps: np.ndarray | None = None
    choice: np.ndarray | None = None

    def values(self, rows: Any, own: Any = slice(None)) -> np.ndarray:
        parameters = self.parameters[rows]
        if self.maps is None or self.choice is None:
            return parameters[:, own]
        # One layout in memory gives one rounding, whether the table was stored or not.
        choice, maps = self.choice[rows], np.ascontiguousarray(self.maps[:, :, own])
        parameters = np.ascontiguousarray(parameters)
        if len(choice) and choice.min() == choice.max():
            return parameters @ maps[choice[0]]
        if maps[0].size <= _SMALL_MAP or len(choice) < 4 * len(maps):
            return _one_by_one(parameters, maps, choice)
        order = np.argsort(choice, kind="stable")
        values = np.empty((len(choice), maps.shape[2]))
        for group in np.split(order, np.flatnonzero(np.diff(choice[order])) + 1):
            if len(group):
                values[group] = parameters[group] @ maps[choice[group[0]]]
        return values

    def taken(self, rows: Any) -> Factor:
        choice = None if self.choice is None else self.choice[rows]
        return self._replace(parameters=self.parameters[rows], choice=choice)

    def times(self, factors: np.ndarray) -> Factor:
        if self.maps is None:
            return self._replace(parameters=self.parameters * factors[self.columns])
        return self._replace(maps=self.maps * factors[self.columns])


def _one_by_one(parameters: np.ndarray, maps: np.ndarray, choice: np.ndarray) -> np.ndarray:
    values = np.empty((len(choice), maps.shape[2]))
    size = max(_ENTRIES_AT_ONCE // max(maps[0].size, 1), 1)
    for begin in range(0, len(choice), size):
        part = slice(begin, begin + size)
        np.einsum("kf,kfj->kj", parameters[part], maps[choice[part]], out=values[part])
    return values


@dataclass(frozen=True, eq=False)
class Factored:
    """A table with a row for each scenario. Indexing by rows, or rows and columns, is NumPy's."""

    factors: tuple[Factor, ...]
    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        if np.isscalar(rows):
            return self[np.array([rows]), columns][0]
        if np.isscalar(columns):
            return self[rows, np.array([columns])][:, 0]
        wanted = np.arange(self.shape[1])[columns]
        if len(self.factors) == 1 and np.array_equal(self.factors[0].columns, wanted):
            return self.factors[0].values(rows)
        count = len(range(len(self))[rows]) if isinstance(rows, slice) else len(rows)
        table, place = np.full((count, len(wanted)), np.nan), np.full(self.shape[1], -1)
        place[wanted] = np.arange(len(wanted))
        for factor in self.factors:
            own = np.flatnonzero(place[factor.columns] >= 0)
            if len(own):
                # A slice spares a copy of all the maps, for every chunk of rows.
                which = slice(None) if len(own) == len(factor.columns) else own
                table[:, place[factor.columns[own]]] = factor.values(rows, which)
        return table

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self[:]

    def __mul__(self, factors: np.ndarray) -> Factored:
        """Multiply each column by its own number."""
        return replace(self, factors=tuple(each.times(factors) for each in self.factors))


#: A row for each scenario, and a column for each per-scenario variable.
PerScenario = np.ndarray | Factored


def blank(rows: int, columns: int) -> Factored:
    """A table of NaN, which takes no room."""
    return Factored((), (rows, columns))


def is_blank(table: PerScenario) -> bool:
    return isinstance(table, Factored) and not table.factors


def widened(table: PerScenario, more: Callable[[], np.ndarray], count: int) -> PerScenario:
    """The table with ``count`` more columns. A blank one stays blank."""
    return (
        blank(len(table), table.shape[1] + count) if is_blank(table) else np.hstack([table, more()])
    )


def compact(table: Factored) -> PerScenario:
    """The table itself where it saves much room, and else its values."""
    arrays = (array for each in table.factors for array in (each.parameters, each.maps))
    held = sum(array.size for array in arrays if array is not None)
    return table if 2 * held < np.prod(table.shape) else table[:]


def rows_of(table: PerScenario, rows: np.ndarray | slice) -> PerScenario:
    if isinstance(table, np.ndarray):
        return table[rows]
    count = len(range(len(table))[rows]) if isinstance(rows, slice) else len(rows)
    return Factored(tuple(each.taken(rows) for each in table.factors), (count, table.shape[1]))


def columns_of(table: PerScenario, columns: np.ndarray) -> PerScenario:
    """These columns, each of which is asked for once."""
    if isinstance(table, np.ndarray):
        return table[:, columns]
    place, factors = np.full(table.shape[1], -1), []
    place[columns] = np.arange(len(columns))
    for factor in table.factors:
        own = np.flatnonzero(place[factor.columns] >= 0)
        factor = factor._replace(columns=place[factor.columns[own]])
        if len(own) and factor.maps is None:
            factors.append(factor._replace(parameters=factor.parameters[:, own]))
        elif len(own) and factor.maps is not None:
            factors.append(factor._replace(maps=factor.maps.take(own, axis=2)))
    return Factored(tuple(factors), (len(table), len(columns)))


def stacked(tables: Sequence[PerScenario]) -> PerScenario:
    """The rows of one table after another."""

    def layout(table: PerScenario) -> Any:
        factors = table.factors if isinstance(table, Factored) else ()
        return [(f.columns.tolist(), f.parameters.shape[1], f.maps is None) for f in factors]

    if not (first := layout(tables[0])) or any(layout(each) != first for each in tables):
        return np.concatenate([np.asarray(each) for each in tables])
    factors = []
    for parts in zip(*(each.factors for each in tables), strict=True):  # type: ignore[union-attr]
        factor = Factor(parts[0].columns, np.concatenate([each.parameters for each in parts]))
        if parts[0].maps is not None:
            offsets = np.cumsum([0, *(len(each.maps) for each in parts)])
            choices = [each.choice + int(k) for each, k in zip(parts, offsets, strict=False)]
            maps = np.concatenate([each.maps for each in parts])
            factor = factor._replace(maps=maps, choice=np.concatenate(choices))
        factors.append(factor)
    return Factored(tuple(factors), (sum(map(len, tables)), tables[0].shape[1]))


def alike_together(table: PerScenario) -> np.ndarray:
    """An order of the rows in which neighbours mostly share a map."""
    factors = table.factors if isinstance(table, Factored) else ()
    choices = [each.choice for each in factors if each.choice is not None]
    return np.argsort(choices[0], kind="stable") if choices else np.arange(len(table))


def means_of(table: PerScenario, weights: np.ndarray) -> np.ndarray:
    """Each column's weighted sum, over the rows that have any weight."""
    rows = np.flatnonzero(weights) if not weights.all() else slice(None)
    if isinstance(table, np.ndarray):
        return weights[rows] @ table[rows]
    means = np.full(table.shape[1], np.nan)
    for factor in table.factors:
        if factor.maps is None or factor.choice is None:
            means[factor.columns] = weights[rows] @ factor.parameters[rows]
            continue
        choice, count = factor.choice[rows], len(factor.maps)
        sums = [
            np.bincount(choice, weights[rows] * each, count) for each in factor.parameters[rows].T
        ]
        used = np.unique(choice)
        means[factor.columns] = np.einsum("fp,pfj->j", np.array(sums)[:, used], factor.maps[used])
    return means


def placed(table: Factored, places: np.ndarray, others: np.ndarray) -> Factored:
    """The table's columns at ``places``, and between them those of ``others``, in order."""
    rest = np.setdiff1d(np.arange(len(places) + others.shape[1]), places)
    factors = [each._replace(columns=places[each.columns]) for each in table.factors]
    factors += [Factor(rest, others)] * bool(len(rest))
    return Factored(tuple(factors), (len(table), len(places) + len(rest)))


def combined(table: Factored, weights: np.ndarray, offsets: np.ndarray) -> Factored | None:
    """``table @ weights.T + offsets``, if one factor that has maps holds all the columns needed.

    ``offsets`` has a row for each scenario, or just one. A factor's first parameter is always one.
    """
    needed = weights.any(axis=0)
    factor = next((each for each in table.factors if needed[each.columns].any()), None)
    if factor is None or factor.maps is None or needed[factor.columns].sum() < needed.sum():
        return None
    maps, parameters = factor.maps @ weights[:, factor.columns].T, factor.parameters
    maps[:, 0] += offsets[0]
    if len(varying := np.flatnonzero((offsets != offsets[0]).any(axis=0))):
        units = np.broadcast_to(
            np.eye(len(weights))[varying], (len(maps), len(varying), len(weights))
        )
        maps = np.concatenate([maps, units], axis=1)
        parameters = np.hstack([parameters, offsets[:, varying] - offsets[0, varying]])
    own = Factor(np.arange(len(weights)), parameters, maps, factor.choice)
    return Factored((own,), (len(table), len(weights)))


def is_whole(table: Factored) -> bool:
    """Whether the factors fit together, and give each column once."""
    for columns, parameters, maps, choice in table.factors:
        if parameters.dtype.kind != "f" or parameters.ndim != 2 or len(parameters) != len(table):
            return False
        if maps is None or choice is None:
            if parameters.shape[1] != len(columns):
                return False
        elif (
            maps.shape[1:] != (parameters.shape[1], len(columns))
            or choice.shape != (len(table),)
            or choice.dtype.kind != "i"
            or not 0 <= choice.min() <= choice.max() < len(maps)
        ):
            return False
    given = np.sort(np.concatenate([each.columns for each in table.factors]))
    return given.dtype.kind == "i" and np.array_equal(given, np.arange(table.shape[1]))
