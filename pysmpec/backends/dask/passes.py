"""Runs a function on every chunk, on Dask workers or here, and joins what it gives."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pysmpec.backends.dask.allocator import reusing_memory
from pysmpec.backends.dask.executor import DaskExecutor
from pysmpec.core.clock import Clock
from pysmpec.core.task_keys import new_name

T = TypeVar("T")

_FAN_IN = 8


def client_for(given: Any) -> Any:
    """As everywhere in Dask, an open client counts even where it is not named."""
    if given is not None and given.status == "running":
        return given
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def mapped(chunks: Any, function: Callable[[Any], Any]) -> Any:
    """A Dask array whose blocks are what ``function`` makes of those of ``chunks``."""
    return chunks.map_blocks(function, name=new_name("chunk"), meta=np.empty(0, object))


class Passes:
    def __init__(self, client: Any, clock: Clock) -> None:
        self.client, self._clock = client, clock
        self._executor = None if client is None else DaskExecutor(client, clock)

    def reduce(
        self, chunks: Any, function: Callable[[Any], T | None], join: Callable[[Sequence[T]], T]
    ) -> T:
        """The order of the joins is fixed, so the sums do not depend on who does the work.

        A chunk that gives None is left out.
        """
        import dask.array as da

        if self.client is None:
            function = partial(self._timed, function)
        else:
            function = partial(reusing_memory, function)
        parts = mapped(chunks, function)
        if parts.npartitions > 1:
            parts = da.reduction(
                parts,
                _unchanged,
                partial(_joined, join),
                split_every=_FAN_IN,
                concatenate=False,
                dtype=object,
                meta=np.empty((), object),  # Else Dask tries the functions on an empty array.
            )
        delayed = parts.to_delayed().item()
        if self._executor is None:
            # One chunk at a time bounds the memory. Threads share each chunk.
            return delayed.compute(scheduler="synchronous")
        self._executor.refresh()
        future = self.client.compute(delayed)
        try:
            found = self._executor.result(future)
        finally:
            future.release()
        self._executor.refresh()  # A worker that has only just joined may have run a task.
        return found

    def _timed(self, function: Callable[[Any], T], chunk: Any) -> T:
        self._clock.check()
        return function(chunk)


def _unchanged(part: T, axis: Any, keepdims: bool) -> T:
    return part


def _joined(join: Callable[[Sequence[T]], T], parts: Any, axis: Any, keepdims: bool) -> T | None:
    given = [each for each in parts if each is not None]
    return join(given) if given else None
