"""Keeps scenarios and their warm starts on Dask workers. Only requests and sums travel."""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pysmpec.basics.clock import Clock
from pysmpec.basics.errors import DataError, Error

_POLL = 0.2
_ATTEMPTS = 4
_WAIT_FOR_WORKERS = 60.0


class Cluster:
    """Holds one part of the scenarios for each worker thread, as ``build(*arguments(rows))``.

    Every request is complete in itself, and a part's state is only a warm start. So a part that
    is lost with its worker is sent again from here, and the request repeated.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        arguments: Callable[[slice], tuple[Any, ...]],
        count: int,
        client: Any,
        clock: Clock,
    ) -> None:
        self._client, self._clock = client, clock
        seats = self._seats()
        cuts = np.linspace(0, count, min(len(seats), count) + 1).astype(int)
        self.offsets = cuts[:-1].tolist()
        self._recipes = [_Recipe(build, arguments(slice(a, b))) for a, b in pairwise(cuts)]
        self._parts = [self._send(k, seats) for k in range(len(self._recipes))]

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
            (recipe,) = self._client.scatter([self._recipes[k]], seat, hash=False, timeout=5)
        except (OSError, TimeoutError, KeyError):
            return None
        return self._client.submit(_Recipe.build, recipe, pure=False)

    def ask(self, method: Callable[[Any, Any], Any], request: Any) -> list[Any]:
        """What ``method(part, request)`` gives for each part."""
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
    """A part's arguments, wrapped so that Dask leaves the tuples inside as they are."""

    def __init__(self, build: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._build, self._arguments = build, arguments

    def build(self) -> Any:
        return self._build(*map(_writable, self._arguments))


def _writable(value: Any) -> Any:
    """Arrays can arrive read-only, which Numba takes for a new type, to be compiled afresh."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(_writable, value))
    return np.require(value, requirements="W") if isinstance(value, np.ndarray) else value
