"""Runs HiGHS on linear and mixed-integer programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pysmpec.basics.clock import Clock, check_grace, is_overdue
from pysmpec.basics.status import Status
from pysmpec.basics.tree import Limits, Outcome

_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
    # A bound of 1e20 still binds.
    "infinite_bound": 1e200,
    "infinite_cost": 1e200,
}
_STATUS = {
    "kOptimal": Status.CONVERGED,
    "kModelEmpty": Status.CONVERGED,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kSolutionLimit": Status.ITERATION_LIMIT,
    "kInterrupt": Status.ITERATION_LIMIT,
    "kTimeLimit": Status.TIME_LIMIT,
}
_LARGE = 20_000  # Entries. A smaller program is solved before anyone waits.

Range = tuple[np.ndarray, np.ndarray]


class Solution(NamedTuple):
    status: Status
    x: np.ndarray  #: NaN where HiGHS has no feasible point.
    duals: np.ndarray  #: Of the rows: positive where the lower end binds.


class Simplex:
    """Linear programs that share a matrix. Each starts from the basis of the last."""

    def __init__(self, matrix: Any, bounds: Range | None = None) -> None:
        self._height, self._width = matrix.shape
        free = np.full(self._width, np.inf)
        # Presolve would hide the rays, and discard the basis.
        options: dict[str, Any] = {"presolve": "off"}
        # On huge numbers the simplex method can cycle for ever.
        options["simplex_iteration_limit"] = min(10_000 + 100 * sum(matrix.shape), 2**31 - 1)
        self._highs = _loaded(matrix, bounds or (-free, free), options)
        _interrupting(self._highs, is_overdue)

    def change(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._highs.changeCoeff(*entry)

    def minimise(self, cost: np.ndarray, rows: Range) -> Solution:
        found = _run(self._highs, cost, rows)
        if found.status == Status.FAILED:  # The old basis can be singular in a new matrix.
            self._highs.clearSolver()
            found = _run(self._highs, cost, rows)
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


def minimise_mixed(
    cost: np.ndarray,
    matrix: Any,
    rows: Range,
    bounds: Range,
    steps: np.ndarray,
    clock: Clock,
    limits: Limits,
    start: np.ndarray | None = None,
) -> Outcome:
    """Each variable must be a multiple of its step, unless that is zero."""
    units, integers = np.where(steps > 0, steps, 1.0), np.flatnonzero(steps).astype(np.int32)
    lower, upper = (end / units for end in bounds)
    lower[integers], upper[integers] = (
        np.ceil(lower[integers] - 1e-9),
        np.floor(upper[integers] + 1e-9),
    )
    options = {
        "mip_max_nodes": limits.nodes or 2**31 - 1,
        "mip_rel_gap": limits.relative_gap,
        "mip_abs_gap": limits.absolute_gap,
        "mip_feasibility_tolerance": limits.tolerance,
        "primal_feasibility_tolerance": 1e-9,
        "dual_feasibility_tolerance": 1e-9,
        "time_limit": max(clock.remaining, 1e-3),
    }
    highs = _loaded(sparse.csc_array(matrix) @ sparse.diags_array(units), (lower, upper), options)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))

    def watch(event: Any) -> None:
        limits.report(event.data_out.mip_dual_bound)
        if clock.expired:
            event.interrupt()

    highs.cbMipInterrupt.subscribe(watch)
    _interrupting(highs, lambda: clock.expired)
    found = _run(highs, cost * units, rows, None if start is None else start / units)
    info, x = highs.getInfo(), found.x * units
    if highs.getModelStatus().name == "kUnboundedOrInfeasible" and cost.any():
        other = minimise_mixed(
            0 * cost, matrix, rows, bounds, steps, clock, limits._replace(report=Limits().report)
        )
        has_point = other.status == Status.CONVERGED
        return (
            Outcome(Status.UNBOUNDED, other.x, -np.inf)
            if has_point
            else other._replace(bound=np.inf if other.status == Status.INFEASIBLE else -np.inf)
        )
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        x[:] = np.nan
    if found.status == Status.INFEASIBLE:
        return Outcome(found.status, x, np.inf)
    if len(integers) and found.status not in (Status.FAILED, Status.UNBOUNDED):
        return Outcome(
            found.status, x, info.mip_dual_bound if abs(info.mip_dual_bound) < 1e100 else -np.inf
        )
    return Outcome(
        found.status, x, float(cost @ x) if found.status == Status.CONVERGED else -np.inf
    )


def _loaded(matrix: Any, bounds: Range, options: dict[str, Any]) -> highspy.Highs:
    highs, lp, matrix = highspy.Highs(), highspy.HighsLp(), sparse.csc_array(matrix)
    for name, value in (_OPTIONS | options).items():
        highs.setOptionValue(name, value)
    lp.num_row_, lp.num_col_ = height, width = matrix.shape
    lp.col_cost_, (lp.col_lower_, lp.col_upper_) = np.zeros(width), bounds
    lp.row_lower_ = lp.row_upper_ = np.zeros(height)
    entries = lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = matrix.indptr, matrix.indices, matrix.data
    highs.passModel(lp)
    return highs


def _interrupting(highs: highspy.Highs, is_due: Callable[[], bool]) -> None:
    """Python hears of Ctrl-C only while it runs, so a long simplex solve must call it."""
    if highs.getNumNz() > _LARGE:
        highs.cbSimplexInterrupt.subscribe(lambda event: is_due() and event.interrupt())


def _run(
    highs: highspy.Highs, cost: np.ndarray, rows: Range, start: np.ndarray | None = None
) -> Solution:
    height, width = len(rows[0]), len(cost)
    highs.changeColsCost(width, np.arange(width, dtype=np.int32), cost)
    highs.changeRowsBounds(height, np.arange(height, dtype=np.int32), *rows)
    if start is not None:
        known = np.flatnonzero(np.isfinite(start)).astype(np.int32)
        highs.setSolution(len(known), known, start[known])
    highs.run()
    status, found = _STATUS.get(highs.getModelStatus().name, Status.FAILED), highs.getSolution()
    has_point = found.value_valid and status not in (Status.INFEASIBLE, Status.FAILED)
    x = np.array(found.col_value) if has_point else np.full(width, np.nan)
    return Solution(status, x, np.array(found.row_dual))
