"""Mixed-integer linear programs."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pysmpec.backends.highs.linear import Simplex, minimise_near
from pysmpec.backends.highs.session import TOLERANCES, loaded, run
from pysmpec.backends.limits import Limits, Outcome
from pysmpec.backends.linear import FAR, Linear, Range
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status

_LARGEST_COUNT = 1e8  # HiGHS counts an integer's range in 32 bits, and hangs if that overflows.
_DEAR = (
    "mip_allow_restart",
    "mip_heuristic_run_feasibility_jump",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_rins",
    "mip_heuristic_run_root_reduced_cost",
)


def minimise_mixed(
    program: Linear,
    is_integer: np.ndarray,
    clock: Clock,
    limits: Limits,
    start: np.ndarray | None = None,
) -> Outcome:
    """Its status is ``unbounded`` only with a point and a ray.

    HiGHS's branch and bound proves falsehoods from far limits, so it never sees them. Where one
    matters, the origin moves to the relaxation's optimum.
    """
    lower, upper = program.bounds
    lower = np.where(is_integer, np.ceil(lower - 1e-9), lower)
    upper = np.where(is_integer, np.floor(upper + 1e-9), upper)
    program = program._replace(bounds=(lower, upper))
    failure = Outcome(Status.FAILED, np.full(len(lower), np.nan), -np.inf)

    def around(origin: np.ndarray) -> Outcome | None:
        moved, offset = program.around(origin), float(program.cost @ origin)
        known = None if start is None else start - origin
        near = moved.without_far_limits()
        boxed = near._replace(bounds=_countable(near, is_integer))
        status, x, bound = _search(boxed, offset, is_integer, clock, limits, known)
        if status == Status.UNBOUNDED or moved.breaks_far_limit(x):
            return None
        if not _stays_within(near, boxed.bounds, bound - offset):
            return None
        return Outcome(status, origin + x, bound)

    if not program.excludes_small_points and (found := around(np.zeros(len(lower)))):
        return found
    status, x, _ = minimise_near(program)
    if status == Status.CONVERGED:
        return around(np.where(is_integer, x.round(), x)) or failure
    if status == Status.INFEASIBLE and minimise_near(program.widened()).status == status:
        return Outcome(status, failure.x, np.inf)
    if status != Status.UNBOUNDED:
        return failure
    # With rational data, whole numbers recur along any ray. So any point will do.
    silent = limits._replace(report=Limits().report)
    found = minimise_mixed(program._replace(cost=0 * program.cost), is_integer, clock, silent)
    if found.status == Status.INFEASIBLE:
        return found
    return Outcome(status if np.isfinite(found.x).all() else found.status, found.x, -np.inf)


def _countable(program: Linear, is_integer: np.ndarray) -> Range:
    """The bounds, with a box on each integer for which HiGHS would deduce too large a bound."""
    lower, upper = program.bounds
    if np.isfinite(upper - lower)[is_integer].all():
        return lower, upper
    below, above = (
        is_integer & np.isfinite(end) & (abs(end) > _LARGEST_COUNT)
        for end in program.implied_bounds()
    )
    return (
        np.where(below, np.maximum(lower, -FAR), lower),
        np.where(above, np.minimum(upper, FAR), upper),
    )


def _stays_within(program: Linear, box: Range, cost: float) -> bool:
    """Whether every point of the relaxation that costs no more than this lies in the box."""
    sides = np.argwhere(np.not_equal(box, program.bounds))
    if not len(sides) or cost == -np.inf:
        return True
    simplex = Simplex(sparse.vstack([program.matrix, program.cost[None]]), program.bounds)
    rows = np.r_[program.rows[0], -np.inf], np.r_[program.rows[1], cost]
    for side, k in sides:
        objective = (1 - 2 * side) * np.eye(1, len(program.cost), k)[0]
        status, x, _ = simplex.minimise(objective, rows)
        if status != Status.CONVERGED or not box[0][k] <= x[k] <= box[1][k]:
            return status == Status.INFEASIBLE
    return True


def _search(
    program: Linear,
    offset: float,
    is_integer: np.ndarray,
    clock: Clock,
    limits: Limits,
    start: np.ndarray | None,
) -> Outcome:
    """Branch and bound, with ``offset`` added to the cost."""
    options = {
        "mip_max_nodes": limits.nodes or 2**31 - 1,
        "mip_rel_gap": limits.relative_gap,
        "mip_abs_gap": limits.absolute_gap,
        "mip_feasibility_tolerance": limits.tolerance,
        **dict.fromkeys(TOLERANCES, 1e-9),
        "time_limit": max(clock.remaining, 1e-3),
    }
    options |= dict.fromkeys(_DEAR if limits.is_repeated else (), False)
    highs, bound = loaded(program.matrix, program.bounds, options), -np.inf
    integers = np.flatnonzero(is_integer).astype(np.int32)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    highs.changeObjectiveOffset(offset)

    def note(event: Any) -> None:
        nonlocal bound
        bound = event.data_out.mip_dual_bound

    def is_due() -> bool:
        limits.report(bound)
        return clock.expired

    highs.cbMipInterrupt.subscribe(note)
    status, x, _ = run(highs, program.cost, program.rows, is_due, start)
    info, entries = highs.getInfo(), program.matrix.nnz
    steps = max(info.simplex_iteration_count, 0) + 5 * max(info.mip_node_count, 0)
    limits.spend(3e-3 + 4e-6 * entries + steps * (4e-5 + 2e-8 * entries))
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        x[:] = np.nan
    if status == Status.INFEASIBLE:
        return Outcome(status, x, np.inf)
    if len(integers) and status not in (Status.FAILED, Status.UNBOUNDED):
        bound = info.mip_dual_bound
    else:
        bound = offset + float(program.cost @ x) if status == Status.CONVERGED else -np.inf
    return Outcome(status, x, bound if abs(bound) < 1e100 else -np.inf)
