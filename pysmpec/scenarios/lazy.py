"""Scenarios in Dask arrays, which are read a chunk at a time."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysmpec.core import memory
from pysmpec.core.errors import DataError, import_extra
from pysmpec.core.task_keys import new_name
from pysmpec.scenarios import checks
from pysmpec.scenarios.checks import Names
from pysmpec.scenarios.duplicates import repeated_name

_HEAD = 256


@dataclass(frozen=True, eq=False)
class Rows:
    """Some scenarios, in memory."""

    positions: np.ndarray  #: Among all the scenarios.
    data: np.ndarray  #: With the columns of each key in turn.
    weights: np.ndarray  #: In proportion to their probabilities.
    labels: np.ndarray | None = None  #: Their names, where those came with them.

    def __len__(self) -> int:
        return len(self.positions)

    def taken(self, which: Any, weights: np.ndarray | None = None) -> Rows:
        weights = self.weights[which] if weights is None else weights
        labels = None if self.labels is None else self.labels[which]
        return Rows(self.positions[which], self.data[which], weights, labels)

    def possible(self) -> Rows:
        return self if self.weights.all() else self.taken(np.flatnonzero(self.weights))

    @staticmethod
    def joined(parts: Sequence[Rows]) -> Rows:
        """In order. Of a scenario that is listed twice, the first entry counts."""
        columns = zip(*((p.positions, p.data, p.weights, p.labels) for p in parts), strict=True)
        rows = Rows(*(None if each[0] is None else np.concatenate(each) for each in columns))  # type: ignore[arg-type]
        return rows.taken(np.unique(rows.positions, return_index=True)[1])


class LazyNames(Sequence[str | int]):
    """Names in a Dask array. They are fetched when asked for."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, slice):
            return tuple(_computed(self.array[which])[0].tolist())
        position = range(len(self))[which]
        return self[position : position + 1][0]

    def __iter__(self) -> Iterator[str | int]:
        return (name for block in self.array.blocks for name in _computed(block)[0].tolist())

    def __contains__(self, name: object) -> bool:
        return bool(self._matches(name).any().compute())

    def index(self, name: Any, *_: int) -> int:
        if name not in self:
            raise ValueError(f"There is no scenario named {name!r}.")
        return int(self._matches(name).argmax().compute())

    def _matches(self, name: Any) -> Any:
        return self.array.astype(object).map_blocks(partial(np.equal, name), dtype=bool)


@dataclass(frozen=True, eq=False)
class Source:
    """Making one reads no value. Each is checked when its chunk is read."""

    values: Mapping[str, Any]
    weights: Any  #: None where the scenarios are equally likely.
    names: Names
    is_relative: bool = False  #: Whether the weights need not sum to one.

    def __len__(self) -> int:
        return len(self.names)

    @property
    def width(self) -> int:
        return sum(math.prod(array.shape[1:]) for array in self.values.values())

    @property
    def probabilities(self) -> Any:
        if self.weights is not None:
            return self.weights / self.weights.sum() if self.is_relative else self.weights
        chunks = next(iter(self.values.values())).chunks[:1]
        return dask_array().full(len(self), 1 / len(self), chunks=chunks)

    def chunks(self, size: int) -> Any:
        """A Dask array whose blocks are not arrays but Rows, of ``size`` scenarios each."""
        da, labels = dask_array(), getattr(self.names, "array", None)
        starts = np.arange(0, len(self), size)
        given = [da.from_array(starts, chunks=1), "i"]
        for array in (self.weights, labels, *self.values.values()):
            if array is None:
                given += [None, None]
            else:
                own = array.rechunk((size, *array.shape[1:]), method="tasks")
                given += [own, ("i", *(f"{id(array)} {k}" for k in range(1, array.ndim)))]
        return da.blockwise(
            partial(_rows, tuple(self.values)),
            "i",
            *given,
            name=new_name("scenarios"),
            meta=np.empty(0, object),
            adjust_chunks={"i": tuple(np.diff(starts, append=len(self)).tolist())},
            align_arrays=False,
            concatenate=True,
        )

    @cached_property
    def head(self) -> Rows:
        """The first few scenarios, as if they were equally likely."""
        values = {key: array[:_HEAD] for key, array in self.values.items()}
        names = LazyNames(self.names.array[:_HEAD]) if hasattr(self.names, "array") else None
        return Source(values, None, names or range(min(len(self), _HEAD)))._fetched()

    def arguments(self, rows: Rows) -> tuple[dict[str, np.ndarray], np.ndarray, Names]:
        """Those of ``Scenarios``, for these rows alone."""
        shapes = {key: array.shape[1:] for key, array in self.values.items()}
        parts = np.split(rows.data, np.cumsum(list(map(math.prod, shapes.values())))[:-1], axis=1)
        values = {k: p.reshape(-1, *s) for (k, s), p in zip(shapes.items(), parts, strict=True)}
        return values, rows.weights / rows.weights.sum(), self.names_of(rows)

    def names_of(self, rows: Rows) -> Names:
        if rows.labels is not None:
            return rows.labels.tolist()
        return self.names if len(rows) == len(self) else names_at(self.names, rows.positions)

    def whole(self) -> Rows:
        memory.require(
            40 * len(self) * (self.width + 2),
            f"This needs all {len(self):,} lazy scenarios in one process, which",
            "Use fewer scenarios for it. Only solve and evaluate work a chunk at a time.",
        )
        rows = self._fetched()
        self.require_total(rows.weights.sum())
        return rows

    def _fetched(self) -> Rows:
        labels = getattr(self.names, "array", None)
        arrays = _computed(self.weights, labels, *self.values.values())
        return _rows(tuple(self.values), np.zeros(1), *arrays)

    def require_total(self, total: float) -> None:
        if self.is_relative:
            require_mass(total)
        elif self.weights is not None:
            checks.require_total(total, len(self))


def names_at(names: Names, positions: np.ndarray) -> Names:
    if isinstance(names, LazyNames):
        return _computed(names.array[positions])[0].tolist()
    return list(map(names.__getitem__, positions.tolist()))


def require_mass(total: float) -> None:
    if not total > 0:
        raise DataError("The density is zero at every point. It must be positive somewhere.")


def dask_array() -> Any:
    return import_extra("dask.array", "dask")


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def unframed(value: Any) -> Any:
    """A Dask Series as an array, and a Dask DataFrame as a dict of them."""
    if not hasattr(value, "to_dask_array"):
        return value
    array = value.to_dask_array(lengths=True)
    return array if array.ndim == 1 else dict(zip(value.columns, array.T, strict=True))


def source_from(columns: Sequence[tuple[str, Any]], probabilities: Any, names: Any) -> Source:
    """From what a user gives, in which arrays in memory may stand beside Dask's."""
    values = {key: _array(repr(key), column) for key, column in columns}
    weights = None if probabilities is None else _array("probabilities", probabilities)
    count = len(next(iter(values.values())))
    for what, array in (*values.items(), ("probabilities", weights)):
        if array is not None and len(array) != count:
            raise DataError(
                f"{what!r} has {len(array):,} rows, but there are {count:,} scenarios. "
                "The first axis must run over the scenarios."
            )
    if weights is not None and weights.ndim != 1:
        raise DataError(f"probabilities has shape {weights.shape}. Give one a scenario.")
    if not is_dask(names):
        return Source(values, weights, checks.checked_names(names, count))
    labels = _known("names", names)
    if labels.shape != (count,):
        raise DataError(f"names has shape {labels.shape}. Give one for each of {count:,}.")
    repeated = repeated_name(lambda: (_computed(block)[0] for block in labels.blocks), count)
    if repeated is not None:
        raise DataError(f"The scenario name {repeated!r} repeats. Each must be unique.")
    return Source(values, weights, LazyNames(labels))


def from_parts(make: Callable[[int], Any], sizes: Sequence[int]) -> Callable[..., Any]:
    """``make(k)`` gives the arrays of the k-th run of rows, by key. The result gives the Dask
    array of one key, from that key, the shape of a row and its type."""
    da = dask_array()
    numbers = da.arange(len(sizes), chunks=1)
    name, meta = new_name("part"), np.empty(0, object)
    parts = numbers.map_blocks(partial(_part, make), name=name, meta=meta)

    def array(key: Any, shape: tuple[int, ...] = (), dtype: Any = float) -> Any:
        return columns_of(parts, partial(_entry, key), tuple(sizes), shape, dtype)

    return array


def columns_of(
    parts: Any,
    function: Callable[[Any], np.ndarray],
    sizes: tuple[int, ...],
    shape: tuple[int, ...] = (),
    dtype: Any = float,
) -> Any:
    """The Dask array of what ``function`` makes of each block of ``parts``."""
    return parts.map_blocks(
        function,
        name=new_name("values"),
        chunks=(sizes, *((each,) for each in shape)),
        new_axis=list(range(1, 1 + len(shape))),
        meta=np.empty((0,) * (1 + len(shape)), dtype),
    )


def _computed(*arrays: Any) -> tuple[Any, ...]:
    """Here, since a cluster may have no worker yet, unless they are persisted on one."""
    distributed = sys.modules.get("distributed")
    futures = distributed.futures_of([a for a in arrays if a is not None]) if distributed else []
    return dask_array().compute(*arrays, scheduler=futures[0].client if futures else "synchronous")


def _part(make: Callable[[int], Any], number: np.ndarray) -> Any:
    return make(int(number[0]))


def _entry(key: Any, part: Any) -> np.ndarray:
    return part[key]


def _known(what: str, given: Any) -> Any:
    array = unframed(given)
    if not hasattr(array, "chunks") or not array.ndim:
        raise DataError(f"{what} must be an array with an entry for each scenario.")
    if np.isnan(array.shape).any():
        raise DataError(f"{what} has chunks of unknown size. Call its compute_chunk_sizes() first.")
    return array


def _array(what: str, given: Any) -> Any:
    if not is_dask(given):
        count = checks.count_rows(what, given)
        if isinstance(given, np.memmap) or hasattr(given, "chunks"):  # On disk, as Zarr and HDF5.
            given = dask_array().from_array(given, name=False, asarray=True)
        else:
            checked = checks.checked_array(what, given, range(count))
            given = dask_array().from_array(checked, name=False)
    array = _known(what, getattr(given, "data", given))  # An xarray holds one.
    if not array.size:
        raise DataError(f"{what} has shape {array.shape}, so it holds no values.")
    if array.dtype.kind not in "biuf":
        raise DataError(f"{what} holds values of type {array.dtype}. Convert them to real numbers.")
    return array.astype(float)


def _rows(
    keys: tuple[str, ...], start: np.ndarray, weights: Any, labels: Any, *blocks: Any
) -> Rows:
    first, count = int(start[0]), len(blocks[0])
    names = range(first, first + count) if labels is None else labels.tolist()
    columns = [
        checks.checked_array(repr(key), block, names).reshape(count, -1)
        for key, block in zip(keys, blocks, strict=True)
    ]
    weights = np.ones(count) if weights is None else checks.checked_weights(weights, names)
    return Rows(np.arange(first, first + count), np.hstack(columns), weights, labels)
