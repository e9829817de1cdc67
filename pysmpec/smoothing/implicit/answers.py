"""The followers' answer to given values of the shared variables."""

from collections.abc import Callable

import numpy as np

from pysmpec.basics.risk import mixture
from pysmpec.program.instance import Instance
from pysmpec.smoothing.continuation import Run
from pysmpec.sweep.cluster import Cluster
from pysmpec.sweep.reduction import Reduction
from pysmpec.sweep.shards import (
    COST,
    RECOURSE,
    RELATIVE,
    Pool,
    Request,
    Shards,
    solve_followers,
    sum_over,
)

#: At this mu the followers' solution is exact to rounding.
EXACT_MU = 1e-13
#: A multiplier this large means that a tiny change would move the followers a long way.
_STIFF = 1e4
_TIE_MU = 1e-5  # Wide enough to see a tie that the decision misses by 1e-7.
_CHUNK = 16384


def make_pool(
    run: Run, reduction: Reduction, instance: Instance, start: np.ndarray, remote: bool
) -> Pool:
    contents = reduction.system, reduction.audit, instance.data, instance.probabilities, start
    if remote and run.client is not None:
        return Cluster(*contents, run.client, run.clock)
    return Shards(*contents, run.options.workers, run.clock)


def followers_at(
    run: Run, reduction: Reduction, instance: Instance, shared: np.ndarray, mu: float = EXACT_MU
) -> np.ndarray:
    """The local variables in each scenario, with NaN where no equilibrium was found."""
    request = _request(reduction, shared, mu)
    pool = make_pool(run, reduction, instance, reduction.system.start, remote=False)
    local = pool.solutions(request)
    return (
        reduction.audit(local, request.leader, instance.data)[:, RECOURSE]
        if reduction.recourse
        else local
    )


def ties_at(
    run: Run, reduction: Reduction, instance: Instance, shared: np.ndarray, local: np.ndarray
) -> np.ndarray:
    """The scenarios in which the followers are indifferent, and the leader is not."""
    tied, system = np.zeros(len(instance), dtype=bool), reduction.system
    request = _request(reduction, shared, _TIE_MU)
    for begin in range(0, len(instance) if system.unknowns else 0, _CHUNK):
        run.clock.check()
        part = slice(begin, begin + _CHUNK)
        moved, data = np.array(local[part]), np.array(instance.data[part])
        each = np.zeros((len(data), 2))
        solve_followers(system, moved, data, request)
        sum_over(system, moved, data, np.zeros(len(data)), request, each)
        tied[part] = ~(each[:, 1] < _STIFF)
    return tied


def merit_function(
    run: Run, reduction: Reduction, instance: Instance, mu: float
) -> Callable[[np.ndarray], float]:
    """The objective plus a price on violation, as a function of the shared variables."""
    pool = make_pool(run, reduction, instance, reduction.system.start, remote=False)

    def merit(shared: np.ndarray) -> float:
        request = _request(reduction, shared, mu)
        table = reduction.audit(pool.solutions(request), request.leader, instance.data)
        violation = np.maximum(
            table[:, RELATIVE].max() - 2 * mu, 0
        )  # The smoothing explains that much.
        value = mixture(instance.risk, table[:, COST], instance.probabilities) + 100 * violation
        return float(value) if np.isfinite(value) else np.inf

    return merit


def _request(reduction: Reduction, shared: np.ndarray, mu: float) -> Request:
    leader = np.pad(shared, (0, reduction.program.shared - len(shared)))  # CVaR's threshold.
    accuracy = max(1e-12, mu**2)
    return Request(leader, np.zeros(reduction.recourse), mu, 0.0, accuracy, curved=False)
