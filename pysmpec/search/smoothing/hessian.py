"""The objective's Hessian as Ipopt gets it: sparse entries, and the outer products of CVaR."""

import numpy as np

from pysmpec.backends.ipopt.nlp import Pattern
from pysmpec.backends.kernel.sensitivity import Sums
from pysmpec.equilibria.newton.reduction import Reduction

_BORDER = 4  # With so many variables for each scenario, a border is smaller than a full matrix.


class ReducedHessian:
    """Each scenario adds one outer product. A few of them stay apart, as the rows of a border.
    Many are summed, which takes about as much room as the scenarios' gradients."""

    def __init__(self, reduction: Reduction, scenarios: int) -> None:
        self._sparse = reduction.system.probes[:2]
        self._columns = reduction.tail.columns if reduction.tail else np.zeros(0, int)
        self.border_size = scenarios if _BORDER * scenarios < len(self._columns) else 0
        rows, places = np.indices((self.border_size, len(self._columns))).reshape(2, -1)
        self.border_pattern: Pattern = rows, self._columns[places]
        self._lower = np.tri(0 if self.border_size else len(self._columns), dtype=bool)
        rows, columns = np.hstack([self._sparse, self._columns[np.array(self._lower.nonzero())]])
        self.pattern: Pattern = rows, columns

    def entries(self, sums: Sums) -> np.ndarray:
        root = sums.root[:, self._columns[: len(self._lower)]]
        return np.append(sums.hessian, (root.T @ root)[self._lower])

    def border_entries(self, sums: Sums) -> np.ndarray:
        missing = self.border_size - len(sums.root)
        return np.pad(sums.root[:, self._columns], ((0, missing), (0, 0))).ravel()

    def times(self, sums: Sums, x: np.ndarray) -> np.ndarray:
        (rows, columns), entries = self._sparse, sums.hessian
        above = np.bincount(columns, entries * x[rows] * (rows != columns), len(x))
        return above + np.bincount(rows, entries * x[columns], len(x)) + sums.root @ x @ sums.root
