"""Keeps scenarios and their warm starts on Dask workers. Only requests and sums travel."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pysmpec.basics.clock import Clock
from pysmpec.basics.errors import DataError, Error
from pysmpec.kernel.sensitivity import Sums
from pysmpec.kernel.system import System
from pysmpec.kernel.tabulator import Tabulator
from pysmpec.sweep.shards import Audit, Request, Shards, total, total_audit

_POLL = 0.2
_ATTEMPTS = 4
_WAIT_FOR_WORKERS = 60.0


class Cluster:
    """A Pool with one part of the scenarios for each worker thread.

    Every request is complete in itself, and a part's state is only a warm start. So a part that
    is lost with its worker is sent again from here, and the request repeated.
    """

    def __init__(
        self,
        system: System,
        audit: Tabulator,
        data: np.ndarray,
        weights: np.ndarray,
        start: np.ndarray,
        client: Any,
        clock: Clock,
    ) -> None:
        self._client, self._clock = client, clock
        start = np.broadcast_to(start, (len(data), system.unknowns))
        seats = self._seats()
        cuts = np.linspace(0, len(data), min(len(seats), len(data)) + 1).astype(int)
        self._offsets = cuts[:-1].tolist()
        self._recipes = [
            # A start that every scenario shares travels once.
            (system, audit, data[a:b], weights[a:b], start[a:b] if start.strides[0] else start[0])
            for a, b in pairwise(cuts)
        ]
        self._parts = [self._send(k, seats) for k in range(len(self._recipes))]

    def sweep(self, request: Request) -> Sums:
        return total(self._ask(Shards.sweep, request), self._offsets)

    def audit(self, request: Request) -> Audit:
        return total_audit(self._ask(Shards.audit, request))

    def solutions(self, request: Request) -> np.ndarray:
        return np.concatenate(self._ask(Shards.solutions, request))

    def _seats(self) -> list[str]:
        """A worker's address for each of its threads."""
        began = time.monotonic()
        while not (threads := self._client.nthreads()):
            self._clock.check()
            if time.monotonic() - began > _WAIT_FOR_WORKERS:
                raise DataError("The Dask client has no workers. Start some, or drop client=.")
            time.sleep(_POLL)
        return [address for address, count in sorted(threads.items()) for _ in range(count)]

    def _send(self, k: int, seats: list[str]) -> Any:
        """The future of part k, or None if its worker died meanwhile."""
        seat = [seats[k % len(seats)]]
        try:
            (recipe,) = self._client.scatter(
                [_Recipe(self._recipes[k])], seat, hash=False, timeout=5
            )
        except (OSError, TimeoutError, KeyError):
            return None
        return self._client.submit(_Recipe.build, recipe, pure=False)

    def _ask(self, method: Callable[[Shards, Request], Any], request: Request) -> list[Any]:
        answers: dict[int, Any] = {}
        for _ in range(_ATTEMPTS):
            asked = {
                k: self._client.submit(method, part, request, pure=False)
                for k, part in enumerate(self._parts)
                if k not in answers and part is not None
            }
            answers |= self._collect(asked)
            if len(answers) == len(self._parts):
                return [answers[k] for k in range(len(answers))]
            seats = self._seats()
            for k in set(range(len(self._parts))) - set(answers):
                self._parts[k] = self._send(k, seats)
        raise Error(
            f"The Dask workers lost their scenarios {_ATTEMPTS} times running. See their logs."
        )

    def _collect(self, asked: dict[int, Any]) -> dict[int, Any]:
        """The answers that were not lost."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        answers = {}
        while asked:
            k = next(iter(asked))
            self._clock.check()
            try:
                answers[k] = asked[k].result(timeout=_POLL)
            except TimeoutError:
                continue
            except (CancelledError, KilledWorker):
                pass
            del asked[k]
        return answers


class _Recipe:
    """The arguments of Shards, wrapped so that Dask leaves the tuples inside as they are."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self._arguments = arguments

    def build(self) -> Shards:
        system, *rest = self._arguments
        return Shards(_writable(system), *rest)


def _writable(value: Any) -> Any:
    """Arrays can arrive read-only, which Numba takes for a new type, to be compiled afresh."""
    if isinstance(value, tuple):
        return type(value)(*map(_writable, value))
    return np.array(value) if isinstance(value, np.ndarray) else value
