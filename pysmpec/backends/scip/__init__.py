"""Runs SCIP on what HiGHS cannot take: pairs, nonlinear terms, lazy cuts. Nothing else calls it."""

from pysmpec.backends.scip.lazy import Node, Nonlinear, Separation, minimise_lazily
from pysmpec.backends.scip.mixed import FAINTEST, function, minimise, power

__all__ = [
    "FAINTEST",
    "Node",
    "Nonlinear",
    "Separation",
    "function",
    "minimise",
    "minimise_lazily",
    "power",
]
