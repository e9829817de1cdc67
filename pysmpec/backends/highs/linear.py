"""Linear programs."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pysmpec.backends.highs.session import LARGE, TOLERANCES, Solution, loaded, run
from pysmpec.backends.linear import FAR, Linear, Range
from pysmpec.core.clock import check_grace, is_overdue
from pysmpec.core.status import Status


class Simplex:
    """Linear programs that share a matrix. Each starts from the basis of the last."""

    def __init__(self, matrix: Any, bounds: Range | None = None) -> None:
        self._height, self._width = matrix.shape
        free = np.full(self._width, np.inf)
        # Presolve would hide the rays, and discard the basis.
        options: dict[str, Any] = {"presolve": "off"}
        # On huge numbers the simplex method can cycle for ever.
        options["simplex_iteration_limit"] = min(10_000 + 100 * sum(matrix.shape), 2**31 - 1)
        self._highs = loaded(matrix, bounds or (-free, free), options)
        self._is_due = is_overdue if self._highs.getNumNz() > LARGE else None

    def change(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(*entry)

    def add_rows(self, matrix: sparse.csr_array) -> None:
        count, free = matrix.shape[0], np.full(matrix.shape[0], np.inf)
        entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
        self._highs.addRows(count, -free, free, *entries)
        self._height += count

    def delete_rows(self, rows: np.ndarray) -> None:
        self._highs.deleteRows(len(rows), rows.astype(np.int32))
        self._height -= len(rows)

    def bound(self, bounds: Range) -> None:
        self._highs.changeColsBounds(self._width, np.arange(self._width, dtype=np.int32), *bounds)

    def minimise(self, cost: np.ndarray, rows: Range) -> Solution:
        found = run(self._highs, cost, rows, self._is_due)
        # The old basis can be singular in a new matrix, and vast costs can miss the tolerance.
        if found.status == Status.FAILED:
            self._highs.clearSolver()
            unit = max(abs(cost).max(initial=0) / FAR, 1)
            found = run(self._highs, cost / unit, rows, self._is_due)
            found = found._replace(duals=unit * found.duals)
        check_grace()
        return found

    def nonbasic(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows that the last basis holds at an end, and the columns that it holds at zero."""
        basis, basic = self._highs.getBasis(), highspy.HighsBasisStatus.kBasic
        if not self._highs.getNumNz():  # HiGHS factorises nothing then.
            rows, columns = (
                np.array([each != basic for each in statuses], dtype=bool)
                for statuses in (basis.row_status, basis.col_status)
            )
        else:
            rows, columns = np.ones(self._height, dtype=bool), np.ones(self._width, dtype=bool)
            places = self._highs.getBasicVariables()[1]
            rows[-1 - places[places < 0]] = columns[places[places >= 0]] = False
        return np.flatnonzero(rows), np.flatnonzero(columns)

    def dual_ray(self) -> np.ndarray | None:
        """After an infeasible program: weights, of either sign, that make its rows contradict."""
        _, exists, ray = self._highs.getDualRay()
        return ray if exists else None

    def primal_ray(self) -> np.ndarray | None:
        """After an unbounded program: a direction in which its cost falls for ever."""
        _, exists, ray = self._highs.getPrimalRay()
        return ray if exists else None


def minimise(cost: np.ndarray, matrix: Any, rows: Range, bounds: Range) -> Solution:
    return Simplex(matrix, bounds).minimise(cost, rows)


def minimise_presolved(cost: np.ndarray, matrix: Any, rows: Range, bounds: Range) -> Solution:
    """For one large program whose cost has a floor. It gives up after a minute."""
    options = {"time_limit": 60.0} | dict.fromkeys(TOLERANCES, 1e-7)
    highs = loaded(matrix, bounds, options)
    return run(highs, cost, rows, is_overdue if highs.getNumNz() > LARGE else None)


def minimise_near(program: Linear) -> Solution:
    """As ``minimise``, but with the far limits only if they bind. Else a vertex may lie on one."""
    found = minimise(*program.without_far_limits())
    if found.status == Status.UNBOUNDED or program.breaks_far_limit(found.x):
        return minimise(*program)
    return found
