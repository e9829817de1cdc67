"""Mixed-integer programs with pairs or nonlinear terms."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pysmpec.backends.limits import Limits, Outcome
from pysmpec.backends.linear import FAR, Linear
from pysmpec.backends.supervision import supervised
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status

NONLINEAR = {
    # These would ask the LP solver for more digits than it has, and it would complain on stderr.
    "constraints/nonlinear/tightenlpfeastol": False,
    "propagating/obbt/dualfeastol": 1e-7,
    # By default it cuts off every point where log, or a negative power, has an argument below 1e-9.
    # With zero, it finds no bound on x * log(x).
    "expr/log/minzerodistance": 1e-300,
    "expr/pow/minzerodistance": 1e-300,
    "misc/catchctrlc": False,  # It would replace the handler of the whole process.
}
_HUGE = 1e15  # Its numerics/hugeval, from which it treats a term as infinite.
FAINTEST = 1e-5  #: It can lose a power with a smaller coefficient, however large the term gets.
_DEPTH = 1e2
_NODES_WITHOUT_BOUND = 30_000  # A search that has no finite bound by then is unlikely to find one.
_STATUS = {
    "optimal": Status.CONVERGED,
    "gaplimit": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "inforunbd": Status.INFEASIBLE,  # With the floor, it cannot be unbounded.
    "totalnodelimit": Status.ITERATION_LIMIT,
    "userinterrupt": Status.ITERATION_LIMIT,
    "timelimit": Status.TIME_LIMIT,
}


def function(name: str) -> Callable[[Any], Any]:
    """SCIP's ``exp``, ``log``, ``sqrt``, ``sin`` or ``cos``."""
    import pyscipopt

    return getattr(pyscipopt, name)


def power(base: Any, exponent: float) -> Any:
    """Multiplying out a power of a sum would be slow, and would hide its convexity."""
    from pyscipopt.scip import buildGenExprObj

    return buildGenExprObj(base) ** exponent


def minimise(
    program: Linear,
    steps: np.ndarray,
    sizes: np.ndarray,
    pairs: np.ndarray,
    curved: Callable[[Sequence[Any]], Iterable[tuple[int, Any]]] | None,
    clock: Clock,
    limits: Limits,
    start: np.ndarray | None,
) -> Outcome:
    """The first arguments are those of a ``Mixed``. Each pair becomes an SOS1 constraint.

    Its status is ``unbounded`` where a point costs vastly less than the start, which is no proof.
    Far limits are left out, and the solve has failed if its point breaks one.
    """
    from pyscipopt import SCIP_EVENTTYPE, ExprCons, Model, quicksum

    # SCIP's checks of an LP fail on values in the millions, so those get larger units.
    sizes = sizes if start is None else np.fmax(sizes, abs(start) / 100)
    if curved:  # So fine a grid is within the tolerances, and its counts are beyond them.
        steps = np.where(steps < sizes / FAR, 0, steps)
    units, margin = np.where(steps > 0, steps, sizes), 1e-9 * (steps > 0)
    known = 0.0 if start is None else float(program.cost @ np.nan_to_num(start))
    program, factors = program.scaled(units, sizes)
    cost, matrix, rows, bounds = program.without_far_limits()
    failure = Outcome(Status.FAILED, np.full(len(cost), np.nan), -math.inf)
    ends = np.concatenate([*rows, *bounds])
    if not (abs(np.r_[cost, matrix.data, ends[~np.isinf(ends)]]) < _HUGE).all():
        return failure
    model = Model()
    model.hideOutput()
    own = [
        model.addVar(vtype="I" if step else "C", lb=finite(low), ub=finite(high))
        for low, high, step in clock.checked(
            zip(bounds[0] - margin, bounds[1] + margin, steps, strict=True)
        )
    ]
    x = [each if unit == 1 else unit * each for each, unit in zip(own, units.tolist(), strict=True)]
    # SCIP would expand (n / 1000)**3, and read its coefficient as zero. So n gets a copy.
    is_fine = (steps > 0) & (steps < sizes / 10) & (curved is not None)
    copies = {k: model.addVar(lb=None) for k in np.flatnonzero(is_fine).tolist()}
    for k, copy in copies.items():
        model.markDoNotAggrVar(copy)
        model.markDoNotMultaggrVar(copy)
        model.addCons(float(sizes[k] / steps[k]) * copy == own[k])
        x[k] = float(sizes[k]) * copy
    terms = dict(clock.checked(curved(x)) if curved else ())
    entries, columns = matrix.data.tolist(), matrix.indices
    for k, (low, high) in enumerate(clock.checked(zip(*rows, strict=True))):
        if (limit := (finite(low), finite(high))) != (None, None):
            places = range(matrix.indptr[k], matrix.indptr[k + 1])
            body = quicksum(entries[j] * own[columns[j]] for j in places)
            model.addCons(ExprCons(body + float(factors[k]) * terms.get(k, 0.0), *limit))
    # SCIP can lose a branch whose relaxation is unbounded. So it minimises the larger of the cost
    # and a far floor, which cuts off no point. Only a bound above that floor says anything.
    size = max(abs(known), 1)
    floor, unit = known - _DEPTH * size, max(size / 100, 1)
    total = model.addVar(lb=floor / unit, obj=unit)
    in_cost = clock.checked(np.flatnonzero(cost).tolist())
    model.addCons(quicksum(cost[j] / unit * own[j] for j in in_cost) <= total)
    for first, second in clock.checked(pairs.tolist()):
        model.addConsSOS1([own[first], own[second]])
    if start is not None:
        solution = model.createSol() if np.isfinite(start).all() else model.createPartialSol()
        for k in clock.checked(np.flatnonzero(np.isfinite(start)).tolist()):
            model.setSolVal(solution, own[k], start[k] / units[k])
            if k in copies:
                model.setSolVal(solution, copies[k], start[k] / sizes[k])
        model.setSolVal(solution, total, known / unit)
        model.addSol(solution)

    def proven() -> float:
        bound = model.getDualbound()
        return bound if floor + size < bound < _HUGE else -math.inf

    bound = -math.inf

    def watch(*_: Any) -> None:
        nonlocal bound
        bound = proven()
        if bound == -math.inf and model.getNTotalNodes() > _NODES_WITHOUT_BOUND:
            model.interruptSolve()

    def is_due() -> bool:
        limits.report(bound)
        return clock.expired

    events = SCIP_EVENTTYPE.NODESOLVED, SCIP_EVENTTYPE.LPSOLVED, SCIP_EVENTTYPE.PRESOLVEROUND
    model.attachEventHandlerCallback(watch, list(events))
    model.setParams(
        NONLINEAR
        | {"numerics/feastol": limits.tolerance}
        | {"limits/gap": limits.relative_gap, "limits/absgap": limits.absolute_gap}
        | {
            "limits/totalnodes": limits.nodes or -1,
            "limits/time": np.clip(clock.remaining, 0, 1e19),
        }
    )
    if not supervised(lambda: optimised(model), is_due, model.interruptSolve):
        return failure
    status, found = _STATUS.get(model.getStatus(), Status.FAILED), failure.x
    if model.getNSols():
        best = model.getBestSol()
        found = np.array([best[each] for each in own])
    if program.breaks_far_limit(found):
        return failure._replace(bound=proven())
    if status == Status.CONVERGED and proven() == -math.inf:
        status = Status.UNBOUNDED
    return Outcome(status, units * found, math.inf if status == Status.INFEASIBLE else proven())


def optimised(model: Any) -> bool:
    """False after a numerical failure."""
    try:
        model.optimizeNogil()
    except MemoryError:
        raise
    except Exception:  # PySCIPOpt has no class for those.
        return False
    return True


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
