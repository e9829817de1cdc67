"""The leader's feasible set: its bounds, and its own constraints that no scenario changes."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pysmpec.backends.algebra import Evaluator, column, jacobian
from pysmpec.backends.ipopt.parts import Symbolic
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.program.curvature import has_varying_gradient
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

#: In scaled units, a constraint or a facet this near is active.
TOUCHES = 1e-8
_LARGE = 20_000  # Entries of a matrix, from which its zeros are worth skipping.


class LeaderFeasibleSet:
    def __init__(self, program: Program, tolerance: float) -> None:
        self.lower, self.upper = (bound[: program.first_stage] for bound in program.box)
        equalities, inequalities = (
            rows[~program.varies(rows)] for rows in (program.equalities, program.inequalities)
        )
        rows, x = (
            Vector.joined([equalities, inequalities]),
            program.variables[: program.first_stage].values,
        )
        self._rows, self._x = rows.values, x
        self.is_equality = np.arange(len(rows)) < len(equalities)
        self.is_curved = has_varying_gradient(rows.values, x, x)
        self._values, self._slopes = Evaluator([x], rows.values), jacobian(rows.values, x)
        self._table = Tabulator(x, column([]), column([]), rows.values, is_often_used=True)
        self._tolerances = np.clip(0.1 * tolerance / rows.units, 2e-13, 1e-9)
        self._linear = None if self.is_curved.any() else self._slopes(0.0).toarray()
        self._at, self._nlps = np.zeros(program.first_stage), dict[int, Symbolic]()

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' values and slopes."""
        return self._values(x), self._slopes(x).toarray() if self._linear is None else self._linear

    def shortfalls(self, points: np.ndarray) -> np.ndarray:
        """The largest violation at each point, or zero where that is within the tolerance."""
        if not len(self.is_equality):
            return np.zeros(len(points))
        values = self._table(points, np.zeros(0), np.zeros((len(points), 0)))
        misses = np.nan_to_num(np.where(self.is_equality, abs(values), -values), nan=np.inf)
        allowed = self._tolerances + 1e-15 * abs(points).max(axis=1, keepdims=True, initial=0)
        return np.where(misses > allowed, misses, 0).max(axis=1)

    def span(self, x: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """How far back and on a line stays within the bounds and the linear inequalities."""
        values, slopes = self.linearised(x)
        plain = ~self.is_curved & ~self.is_equality
        slacks = np.maximum(np.r_[x - self.lower, self.upper - x, values[plain]], 0)
        rates = np.r_[direction, -direction, slopes[plain] @ direction]
        back, on = (
            float((slacks[blocks] / abs(rates[blocks])).min(initial=np.inf))
            for blocks in (rates > 1e-11, rates < -1e-11)
        )
        return -back, on

    def touched(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normals of the equalities, and of the bounds and inequalities that x is on."""
        values, slopes = self.linearised(x)
        units, slopes = np.eye(len(x)), np.nan_to_num(slopes)
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        on_bound = np.minimum(x - self.lower, self.upper - x) < TOUCHES
        on_row = ~self.is_equality & (values < TOUCHES)
        return slopes[self.is_equality], np.vstack([units[on_bound], slopes[on_row]])

    def projected(self, x: np.ndarray) -> np.ndarray:
        """A point near x that meets the rows, by Gauss-Newton steps."""
        x, held = np.clip(x, self.lower, self.upper), self.is_equality.copy()
        is_free = np.ones(len(x), dtype=bool)
        for _ in range(20 + len(x)):
            if not self.shortfalls(x[None])[0]:
                break
            values, slopes = self.linearised(x)
            if not (np.isfinite(values).all() and np.isfinite(slopes).all() and is_free.any()):
                break
            held |= values < 0
            x[is_free] -= _shortest(slopes[held][:, is_free], values[held])
            is_free &= (self.lower <= x) & (x <= self.upper)
            x = np.clip(x, self.lower, self.upper)
        return x

    def curved_rows(self, x: np.ndarray, extra: int) -> Symbolic:
        """The curved rows in a step from x, followed by ``extra`` variables that they ignore."""
        if extra not in self._nlps:
            step, at = ca.SX.sym("step", len(x) + extra), ca.SX.sym("at", len(x))
            rows = ca.substitute(
                self._rows[np.flatnonzero(self.is_curved).tolist()], self._x, at + step[: len(x)]
            )
            self._nlps[extra] = Symbolic(step, at, self._at, 0, rows)
        self._at[:] = x
        return self._nlps[extra]


def _shortest(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The shortest of the least-squares solutions."""
    if matrix.size < _LARGE or 10 * np.count_nonzero(matrix) > matrix.size:
        return np.linalg.lstsq(matrix, values)[0]
    return lsqr(sparse.csr_array(matrix), values, atol=1e-14, btol=1e-14)[0]
