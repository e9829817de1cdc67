"""One face for SciPy's frozen distributions and its newer random variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pysmpec.basics.errors import DataError
from pysmpec.scenarios import keys


class Marginal:
    """The distribution of one key. With array parameters it has a shape, like its values."""

    def __init__(self, key: str, distribution: Any) -> None:
        classic = hasattr(distribution, "ppf")
        methods = ("cdf", "sf", "ppf", "isf") if classic else ("cdf", "ccdf", "icdf", "iccdf")
        try:
            self.cdf, self.sf, self.ppf, self.isf = (getattr(distribution, m) for m in methods)
            median = self.ppf(0.5)
            self.low, self.high, _ = np.broadcast_arrays(*distribution.support(), median)
        except (AttributeError, TypeError):
            raise DataError(
                f"{key!r} needs a SciPy distribution of one variable, with its parameters, such "
                f"as scipy.stats.norm(100, 15); got this {type(distribution).__name__}."
            ) from None
        if not np.size(median) or not np.isfinite(median).all():
            raise DataError(
                f"The distribution of {key!r} has invalid parameters, such as a scale that is "
                "not positive. For a value that is certain, set the Param in the model."
            )
        self.key = key
        self.distribution = distribution
        self.shape: tuple[int, ...] = np.shape(median)
        self.size = int(np.size(median))
        self.unbounded = bool(np.isinf([self.low, self.high]).any())

    @property
    def name(self) -> str:
        """The key in the finished scenarios, where ``u{0}`` has become part of ``u``."""
        return keys.split_positional(self.key)[0]

    @property
    def discrete(self) -> bool:
        """Whether single values carry probability."""
        if hasattr(self.distribution, "ppf"):
            return not hasattr(self.distribution, "pdf")
        # The newer random variables all have a pdf, which is infinite at such a value.
        return bool(np.isinf(self.distribution.pdf(self.ppf(0.5))).any())


def marginals_of(name: str, given: Any) -> list[Marginal]:
    """The marginals in a distribution, or in a dict or (nested) list of them."""
    return [
        Marginal(keys.positional(key, place) if place else key, distribution)
        for key, entry in keys.members(name, given)
        for place, distribution in _leaves(entry, ())
    ]


def _leaves(entry: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Any]]:
    if isinstance(entry, list | tuple) and entry:
        for position, inner in enumerate(entry):
            yield from _leaves(inner, (*place, position))
    else:
        yield place, entry


def unbounded_names(marginals: list[Marginal]) -> tuple[str, ...]:
    """The keys for `Origin.unbounded`."""
    return tuple(dict.fromkeys(each.name for each in marginals if each.unbounded))
