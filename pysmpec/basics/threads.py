"""Spreads work that releases Python's lock over threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

S = TypeVar("S")
T = TypeVar("T")


def on_threads(function: Callable[[S], T], parts: Sequence[S], threads: int) -> list[T]:
    if threads == 1 or len(parts) == 1:
        return list(map(function, parts))
    with ThreadPoolExecutor(threads) as executor:
        return list(executor.map(function, parts))


def slices(count: int, size: int) -> list[slice]:
    return [slice(begin, begin + size) for begin in range(0, count, size)]
