"""Puts scenarios where the kernel can work through them: in this process, or on Dask workers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pysmpec.backends.dask.cluster import Cluster
from pysmpec.backends.kernel.sensitivity import Sums
from pysmpec.core.risk import mixture
from pysmpec.equilibria.newton.predictor import Start
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import (
    COST,
    RELATIVE,
    AdjointRequest,
    Audit,
    Pool,
    Request,
    Shards,
    total,
    total_adjoint,
    total_audit,
)
from pysmpec.program.instance import Instance
from pysmpec.program.run import Run

#: At this mu the followers' solution is exact to rounding.
EXACT_MU = 1e-13
FLAT_MU = 1e-4  # Where flows are not unique, only the smoothing makes their derivatives so.
#: The square of Newton's last step. Where the followers are flat, it converges only linearly.
ACCURACY, FLAT_ACCURACY = 1e-12, 1e-20


def make_pool(
    run: Run, reduction: Reduction, instance: Instance, start: Start, remote: bool
) -> Pool:
    def arguments(rows: slice) -> tuple[Any, ...]:
        # A start for all travels once.
        own = start[rows] if isinstance(start, np.ndarray) and start.ndim > 1 else start
        tables = instance.data[rows], instance.probabilities[rows], own
        first = rows.start or 0
        return reduction.system, reduction.audit, *tables, reduction.held, reduction.tail, first

    if remote and run.client is not None:
        return Remote(Cluster(Shards, arguments, len(instance), run.client, run.clock))
    return Shards(*(*arguments(slice(None)), run.options.workers, run.clock))


class Remote:
    """A Pool on Dask workers."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster

    def sweep(self, request: Request) -> Sums:
        return total(self._cluster.ask(Shards.sweep, request), self._cluster.offsets)

    def audit(self, request: Request) -> Audit:
        return total_audit(self._cluster.ask(Shards.audit, request))

    def solutions(self, request: Request) -> np.ndarray:
        return np.concatenate(self._cluster.ask(Shards.solutions, request))

    def held(self, request: Request) -> np.ndarray:
        return np.concatenate(self._cluster.ask(Shards.held, request))

    def adjoint(self, asked: AdjointRequest) -> tuple[Sums, np.ndarray]:
        return total_adjoint(self._cluster.ask(Shards.adjoint, asked))

    def restart(self, beyond: float) -> None:
        self._cluster.ask(Shards.restart, beyond)


def request_at(
    reduction: Reduction, first_stage: np.ndarray, mu: float, eps: float = 0.0
) -> Request:
    """A request for the followers' answer alone."""
    threshold = np.zeros(reduction.program.first_stage - len(first_stage))  # CVaR's, if any.
    leader = np.append(first_stage, threshold)
    accuracy = max(ACCURACY, mu**2)
    return Request(leader, np.zeros(reduction.recourse), mu, eps, accuracy, curved=False)


def merit_function(
    run: Run, reduction: Reduction, instance: Instance, mu: float
) -> Callable[[np.ndarray], float]:
    """The objective plus a price on violation, as a function of the first-stage variables."""
    pool = make_pool(run, reduction, instance, reduction.system.start, remote=False)

    def merit(first_stage: np.ndarray) -> float:
        if reduction.is_large:  # The fewest points that are screened may then exceed the budget.
            run.clock.spend(4e-9 * reduction.work * len(instance))
        request = request_at(reduction, first_stage, mu)
        table = reduction.audit(pool.solutions(request), request.leader, instance.data)
        violation = max(table[:, RELATIVE].max() - 2 * mu, 0)  # The smoothing explains that much.
        for hold in reduction.original.holds:
            violation = max(violation, -hold.margin(pool.held(request), instance.probabilities))
        value = mixture(instance.risk, table[:, COST], instance.probabilities) + 100 * violation
        return float(value) if np.isfinite(value) else np.inf

    return merit
