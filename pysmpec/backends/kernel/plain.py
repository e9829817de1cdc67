"""Runs the kernel's source as plain Python, with the arithmetic that it has when compiled."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import is_jitted

#: With more numbers than this among its arguments, a call is not tiny.
_MOST_NUMBERS = 30_000
_CALL = 100  # What a call costs, in iterations of a loop.
_SLICE = 4  # And what a step on a slice does.
#: A long slice takes hardly longer than a short one. A large system has no room for so many.
_MANY_LANES = 1024
_EXTENSION = 100_000  # Iterations.


class Declined(Exception):
    """The call is for compiled code. Its arguments are as they were."""


class Plain:
    """One function: for tiny calls while its loops have ``iterations`` left, and for any call
    while it ``goes_on``. One call may run at a time."""

    _running: "Plain"

    def __init__(self, function: Any, iterations: int, goes_on: Callable[[], bool] = bool) -> None:
        self._function, self._iterations, self._goes_on = function, iterations, goes_on

    def __call__(self, *arguments: Any) -> Any:
        arrays = list(_arrays_in(arguments))
        if sum(array.size for array in arrays) > _MOST_NUMBERS and not self._goes_on():
            raise Declined
        self._spend(_CALL)
        before = [(array, array.copy()) for array in arrays if array.flags.writeable]
        system = _arrays_in(tuple(each for each in arguments if isinstance(each, tuple)))
        is_wide = sum(array.size for array in system) <= _MOST_NUMBERS
        module = _plain_module(self._function.__module__, is_wide)
        function = getattr(module, self._function.__name__)
        Plain._running = self
        try:
            # NumPy's small integers overflow where Numba widens them, so no overflow may pass.
            with np.errstate(all="ignore", over="raise"):
                converted = (np.float64(a) if type(a) is float else a for a in arguments)
                return _boxed(function(*converted))
        except Exception as error:  # Where Python objects, the compiled code has the last word.
            for array, values in before:
                array[...] = values
            raise Declined from error

    def _spend(self, iterations: int) -> None:
        self._iterations -= iterations
        if self._iterations < 0:
            if not self._goes_on():
                raise Declined
            self._iterations = _EXTENSION


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for each in value:
            yield from _arrays_in(each)


def _boxed(value: Any) -> Any:
    """Compiled code returns Python's numbers, not NumPy's."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_boxed, value))
    return value.item() if isinstance(value, np.generic) else value


def _counted_range(*limits: Any) -> range:
    iterations = range(*limits)
    Plain._running._spend(1 + len(iterations))
    return iterations


def _at_once(width: int) -> Iterable[int | slice]:
    if width <= _SLICE:
        return _counted_range(width)
    Plain._running._spend(_SLICE + width // 64)
    return [slice(width)]


def _trailing_zeros(bits: Any) -> int:
    return (int(bits) & -int(bits)).bit_length() - 1


def _quiet(function: np.ufunc) -> Callable[..., Any]:
    return np.errstate(over="ignore")(function)


# Python's own functions raise where these give NaN or infinity, as the compiled ones do.
_ALIKE = ["sqrt", "log", "hypot", "sin", "cos", "tan", "tanh"]
_ALIKE += ["asin", "acos", "atan", "asinh", "acosh", "atanh"]
_MATH = vars(math) | {name: getattr(np, name) for name in _ALIKE}
_MATH |= {name: _quiet(getattr(np, name)) for name in ["exp", "sinh", "cosh"]}
_LOOPS = {
    "range": _counted_range,
    "at_once": _at_once,
    "larger": lambda a, b: np.where(b > a, b, a)[()],
    "smaller": lambda a, b: np.where(b < a, b, a)[()],
    "where": lambda condition, a, b: np.asarray(np.where(condition, a, b))[()],
    "anywhere": np.count_nonzero,
}


@cache
def _plain_module(name: str, is_wide: bool) -> ModuleType:
    """A module's names, where each that Numba would compile or replace has its plain version."""
    module = ModuleType(name)

    def plain(value: Any) -> Any:
        if value is math:
            return SimpleNamespace(**_MATH)
        if value is trailing_zeros:
            return _trailing_zeros
        if isinstance(value, ModuleType) and value.__package__ == __package__:
            return _plain_module(value.__name__, is_wide)
        if not is_jitted(value):
            return value
        home = module if value.__module__ == name else _plain_module(value.__module__, is_wide)
        return FunctionType(value.py_func.__code__, vars(home), None, value.py_func.__defaults__)

    vars(module).update({key: plain(value) for key, value in vars(sys.modules[name]).items()})
    vars(module).update(_LOOPS, **({"LANES": _MANY_LANES} if is_wide else {}))
    return module
