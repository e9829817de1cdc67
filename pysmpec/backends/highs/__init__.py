"""Runs HiGHS on linear and mixed-integer programs. Nothing else calls it."""

from pysmpec.backends.highs.linear import Simplex, minimise, minimise_near, minimise_presolved
from pysmpec.backends.highs.mixed import minimise_mixed
from pysmpec.backends.highs.session import Solution

__all__ = [
    "Simplex",
    "Solution",
    "minimise",
    "minimise_mixed",
    "minimise_near",
    "minimise_presolved",
]
