"""Loads a program into HiGHS and runs it, so that it can be stopped and leaves nothing behind."""

import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Range
from pysmpec.backends.supervision import supervised
from pysmpec.core.status import Status

TOLERANCES = "primal_feasibility_tolerance", "dual_feasibility_tolerance"
_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "threads": 1,
    **dict.fromkeys(TOLERANCES, 1e-10),
    "small_matrix_value": 1e-12,  # The least that it allows.
    "large_matrix_value": 1e200,
    # For the simplex method, a bound of 1e20 still binds. Branch and bound is never given one.
    "infinite_bound": 1e200,
    "infinite_cost": 1e200,
}
STATUS = {
    "kOptimal": Status.CONVERGED,
    "kModelEmpty": Status.CONVERGED,
    "kInfeasible": Status.INFEASIBLE,
    "kUnbounded": Status.UNBOUNDED,
    "kUnboundedOrInfeasible": Status.UNBOUNDED,  # Only presolve says so, and it is no proof.
    "kSolutionLimit": Status.ITERATION_LIMIT,
    "kInterrupt": Status.ITERATION_LIMIT,
    "kTimeLimit": Status.TIME_LIMIT,
}
LARGE = 20_000  # Entries. A smaller program is solved before anyone waits.
ERROR = highspy.HighsStatus.kError


class Solution(NamedTuple):
    status: Status
    x: np.ndarray  #: NaN where HiGHS has no feasible point.
    duals: np.ndarray  #: Of the rows: positive where the lower end binds.


def loaded(matrix: Any, bounds: Range, options: dict[str, Any]) -> highspy.Highs:
    """It holds no model if a number is undefined or beyond its range, so that each run fails."""
    highs, matrix = highspy.Highs(), sparse.csc_array(matrix)
    for name, value in (_OPTIONS | options).items():
        if highs.setOptionValue(name, value) == ERROR:
            raise ValueError(f"HiGHS refuses {value!r} for {name}.")
    (height, width), by_column, minimise = matrix.shape, 1, 1
    # Given as arrays, and not as a HighsLp, whose fields are copied number by number.
    sizes = width, height, matrix.nnz, by_column, minimise, 0.0
    vectors = np.zeros(width), *bounds, np.zeros(height), np.zeros(height)
    entries = matrix.indptr, matrix.indices, matrix.data, np.zeros(width, np.int32)
    if has_nan(matrix.data, *bounds) or highs.passModel(*sizes, *vectors, *entries) == ERROR:
        highs.clearModel()
    return highs


def has_nan(*vectors: np.ndarray) -> bool:
    """HiGHS does not look, and may call such a program solved."""
    return bool(np.isnan(np.concatenate(vectors)).any())


def run(
    highs: highspy.Highs,
    cost: np.ndarray,
    rows: Range,
    is_due: Callable[[], bool] | None,
    start: np.ndarray | None = None,
) -> Solution:
    """With no ``is_due``, the run is too short to need stopping."""
    height, width = len(rows[0]), len(cost)
    if has_nan(cost, *rows) or ERROR in (
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), cost),
        highs.changeRowsBounds(height, np.arange(height, dtype=np.int32), *rows),
    ):
        return Solution(Status.FAILED, np.full(width, np.nan), np.zeros(height))
    if start is not None:
        known = np.flatnonzero(np.isfinite(start)).astype(np.int32)
        highs.setSolution(len(known), known, start[known])
    if is_due is None:
        run_here(highs)
    else:
        run_apart(highs, is_due)
    status, found = STATUS.get(highs.getModelStatus().name, Status.FAILED), highs.getSolution()
    has_point = found.value_valid and status not in (Status.INFEASIBLE, Status.FAILED)
    x = np.array(found.col_value) if has_point else np.full(width, np.nan)
    return Solution(status, x, np.array(found.row_dual))


def run_apart(highs: highspy.Highs, is_due: Callable[[], bool]) -> None:
    is_halted = False

    def halt() -> None:
        nonlocal is_halted
        is_halted = True

    def interrupt(event: Any) -> None:
        event.interrupt(is_halted)

    callbacks = [highs.cbMipInterrupt, highs.cbSimplexInterrupt][: 1 + (highs.getNumNz() > LARGE)]
    for each in callbacks:
        each.subscribe(interrupt)
    supervised(lambda: run_here(highs), is_due, halt)
    for each in callbacks:
        each.unsubscribe(interrupt)


def run_here(highs: highspy.Highs) -> None:
    """A thread's first run makes a scheduler, and HiGHS then refuses any other number of threads.

    So none is left behind. A run of the user's makes its own anew.
    """
    if _is_in_callback():
        highs.setOptionValue("threads", 0)  # Whichever scheduler there is.
        highs.run()
        return
    highspy.Highs.resetGlobalScheduler(False)
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def _is_in_callback() -> bool:
    """Whether a run of the user's is under way on this thread, and still needs its scheduler."""
    frame: FrameType | None = sys._getframe()
    wrapper = vars(highspy.highs)
    while frame is not None and frame.f_globals is not wrapper:
        frame = frame.f_back
    return frame is not None
