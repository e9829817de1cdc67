"""Keeps scenarios and their warm starts on Dask workers. Only requests and sums travel."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any

import numpy as np

from pysmpec.backends.dask.executor import DaskExecutor, Lost
from pysmpec.core.clock import Clock
from pysmpec.core.settings import SETTINGS

_ATTEMPTS = 4
# A large set has parts to spare for the workers that join later.
_MOST_SPARE_PARTS = 64


class Cluster:
    """Holds the scenarios in parts, each as ``build(*arguments(rows))``.

    Every request is complete in itself, and a part's state is only a warm start. So a part is sent
    again from here if it is lost with its worker, or if a new worker can take it over.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        arguments: Callable[[slice], tuple[Any, ...]],
        count: int,
        client: Any,
        clock: Clock,
    ) -> None:
        self._client, self._executor = client, DaskExecutor(client, clock)
        threads = sum(self._executor.threads().values())
        wanted = min(count // SETTINGS.part_scenarios, _MOST_SPARE_PARTS)
        parts = threads * max(wanted // threads, 1)
        cuts = np.linspace(0, count, min(parts, count) + 1).astype(int)
        self.offsets = cuts[:-1].tolist()
        # Within a partial, Dask leaves the tuples among the arguments as they are.
        self._recipes = [partial(_built, build, arguments(slice(a, b))) for a, b in pairwise(cuts)]
        self._owners: dict[int, str] = {}
        self._parts: dict[int, Any] = {}

    def ask(self, method: Callable[[Any, Any], Any], request: Any) -> list[Any]:
        """What ``method(part, request)`` gives for each part."""
        answers: dict[int, Any] = {}
        for _ in range(_ATTEMPTS):
            self._rebalance()
            asked = {
                k: self._client.submit(method, self._parts[k], request, pure=False)
                for k in self._owners
                if k not in answers
            }
            for k, future in asked.items():
                try:
                    answers[k] = self._executor.result(future)
                except Lost:
                    del self._owners[k]
            if len(answers) == len(self._recipes):
                return [answers[k] for k in range(len(answers))]
            self._executor.refresh()
        raise Lost(
            f"The Dask workers lost their scenarios {_ATTEMPTS} times running. See their logs."
        )

    def _rebalance(self) -> None:
        """Give each part a worker, and move it where that evens out the load."""
        threads = self._executor.threads()
        self._owners = {k: owner for k, owner in self._owners.items() if owner in threads}
        loads = Counter(self._owners.values())
        for k, recipe in enumerate(self._recipes):
            owner = self._owners.get(k)
            best = min(sorted(threads), key=lambda each: (loads[each] + 1) / threads[each])
            if owner and loads[owner] / threads[owner] <= (loads[best] + 1) / threads[best]:
                continue
            with suppress(OSError, TimeoutError, KeyError):  # Its worker has died meanwhile.
                (sent,) = self._client.scatter([recipe], [best], hash=False, timeout=5)
                self._parts[k] = self._client.submit(call, sent, pure=False)
                self._owners[k] = best
                loads.subtract([owner] if owner else [])
                loads[best] += 1


def _built(build: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return build(*map(_writable, arguments))


def _writable(value: Any) -> Any:
    """Arrays can arrive read-only, which Numba takes for a new type, to be compiled afresh."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return type(value)(*map(_writable, value))
    return np.require(value, requirements="W") if isinstance(value, np.ndarray) else value
