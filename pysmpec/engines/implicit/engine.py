"""A local solve in the shared variables alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from pysmpec.basics.risk import mixture, quantile
from pysmpec.basics.schedule import Stage
from pysmpec.basics.status import Status
from pysmpec.engines.continuation import Candidate, Run, Snapshot, Ties, verdict
from pysmpec.engines.implicit.answers import EXACT_MU, make_pool
from pysmpec.engines.implicit.leader import LeaderNlp, Watched
from pysmpec.engines.implicit.reduction import Reduction
from pysmpec.engines.implicit.safeguards import Damped, Descending, Penalised
from pysmpec.engines.implicit.shards import Audit, Pool, Request
from pysmpec.engines.judge import Measure
from pysmpec.engines.pieces import Stacked
from pysmpec.ipopt.adapter import Outcome, warm
from pysmpec.ipopt.nlp import Bounds, Iterate, Nlp, lagrangian_gradient
from pysmpec.kernel.sensitivity import Sums
from pysmpec.symbolic.instance import Instance, Point

#: From this many operations a Newton step on, sweeps are worth saving.
DEAR = 1e7
_MOST_ROUNDS = 50
_SINGULAR = 1e8  # A multiplier this large shows a singular Jacobian.


class Implicit:
    """``near`` says that the start is close to a solution. ``remote`` allows the use of Dask."""

    def __init__(
        self,
        run: Run,
        reduction: Reduction,
        instance: Instance,
        shared: np.ndarray,
        near: bool = False,
        remote: bool = False,
    ) -> None:
        self._run, self._reduction, self._near = run, reduction, near
        self._instance, self._remote = instance, remote
        self._pool: Pool | None = None
        self._start = reduction.system.start
        self._watched = Watched(reduction, instance.data.shape[1])
        self._lower, self._upper = (
            bound[: reduction.program.shared] for bound in reduction.program.box
        )
        self._enforced = np.ones(len(reduction.rows), dtype=bool)
        self._positive = np.zeros(reduction.recourse)

        program = reduction.program
        x = program.inside(
            np.concatenate([shared, program.start[len(shared) :]]), 0 if near else 1e-2
        )
        x = x[: program.shared]
        self._iterate = Iterate(x, np.zeros(len(reduction.common_upper)), 0 * x)
        self._has_multipliers = False
        self._request = Request(x, self._positive, EXACT_MU, 0.0, 1e-12)
        self._nlp: LeaderNlp | None = None
        self._status, self._converged_mu = Status.ITERATION_LIMIT, np.inf
        self._is_settled, self._ties = False, Ties.NONE
        self._drift: np.ndarray | None = None  # How the optimum has been moving with mu.
        #: Whether the caller will settle any ties, so that a point on one needs no more stages.
        self.stops_at_ties = False
        self._audited: tuple[Request, Audit] | None = None
        self._needs_threshold = program.shared > len(shared)

    def widen(self, instance: Instance, remote: bool) -> None:
        """Go on from here with more scenarios."""
        self._start = self._audit().expected[: self._reduction.system.unknowns]
        self._instance, self._remote = instance, remote
        self._pool = self._audited = self._nlp = None
        self._converged_mu, self._drift = np.inf, None

    def advance(self, stage: Stage) -> int:
        before = self._iterate.x
        self._extrapolate(stage.mu)
        accuracy = 1e-7 if self._is_dear else 1e-11
        self._request = Request(self._iterate.x, self._positive, stage.mu, stage.eps, accuracy)
        if self._needs_threshold:
            self._guess_threshold()
        nlp = self._nlp = self._leader_nlp()
        self._watch(nlp.sums(self._iterate.x), np.inf)
        outcome = self._exchange(nlp, stage)
        is_finer = outcome.status == Status.CONVERGED and stage.mu < self._converged_mu < np.inf
        self._drift = (
            (before - outcome.iterate.x) / (self._converged_mu - stage.mu) if is_finer else None
        )
        self._status = outcome.status
        if self._status == Status.CONVERGED:
            self._converged_mu = stage.mu
        elif self._converged_mu > 1e-6:
            self._iterate = self._iterate._replace(x=outcome.iterate.x)
            self._has_multipliers = self._near = False
        else:
            self._iterate = self._iterate._replace(x=before)
        self._request = self._request._replace(leader=self._iterate.x)
        self._nlp = nlp if np.array_equal(nlp.accepted, self._iterate.x) else None
        return outcome.iterations

    def _extrapolate(self, mu: float) -> None:
        """On a kink the optimum is linear in mu, and Newton's method is slow to find it unaided."""
        if self._drift is not None and mu < self._converged_mu <= 1e-3:
            x = self._iterate.x + np.where(abs(self._drift) < 1e3, self._drift, 0) * (
                mu - self._converged_mu
            )
            self._iterate = self._iterate._replace(x=np.clip(x, self._lower, self._upper))

    def _exchange(self, nlp: LeaderNlp, stage: Stage) -> Outcome:
        """Solve, watch the rows that then fail in some scenario, and solve again."""
        iterations = 0
        for _ in range(_MOST_ROUNDS):
            centre, outcome = self._iterate.x, self._minimise(nlp, stage)
            iterations += outcome.iterations
            self._run.clock.check()
            if outcome.status == Status.CONVERGED:
                self._iterate, self._has_multipliers = outcome.iterate, True
            x = outcome.iterate.x
            is_over = outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            is_fenced = (abs(x - centre) > 0.9 * self._reach(centre)).any()
            if is_over or not (self._watch(nlp.sums(x), -1e-12) or is_fenced):
                return outcome._replace(iterations=iterations)
        return Outcome(outcome.iterate, Status.ITERATION_LIMIT, iterations)

    def snapshot(self) -> Snapshot:
        audit, shared = self._audit(), self._iterate.x[: self._instance.program.shared]
        return Snapshot(audit.measure, np.concatenate([shared, audit.expected]), self._instance)

    def polish(self) -> bool:
        """Solve the followers exactly, and see whether the leader's optimum survives that."""
        if self._converged_mu > 1e-6 and self._status != Status.CONVERGED:
            return True
        mu, x = self._request.mu, self._iterate.x
        multipliers = self._iterate.rows[len(self._reduction.common_upper) :]
        smooth = self._nlp or self._leader_nlp()
        if self._has_kinked_rows:
            if mu <= 1e-6 and smooth.constraints(x).min() < -1e3 * mu:
                self._status = Status.INFEASIBLE  # The penalty is huge, and still not paid off.
                return True
            if mu > 1e-8 and abs(multipliers).max() > 1e-7:
                return False  # A row binds, and the penalty keeps the point mu away from it.

        drift = (
            np.inf
            if self._drift is None
            else abs(self._drift[: self._instance.program.shared]).max(initial=0)
        )
        if mu <= 1e-6 and drift <= 1e-5 and not self._reduction.system.pairs:
            self._is_settled = True  # A hundredfold change in mu did not shift it.
            return True
        smoothed = lagrangian_gradient(smooth, x, multipliers)
        self._request = self._exact(x)
        exact = self._leader_nlp()
        change = (lagrangian_gradient(exact, x, multipliers) - smoothed)[self._lower < self._upper]
        # The gradient jumps if the optimum is on a kink. There, only a tiny mu will do.
        same = abs(change).max(initial=0) <= (2e-5 if self._is_dear else 1e-7)
        self._ties = max(self._ties, self._ties_near(exact.sums(x).stiffness, mu, same))
        if self._ties and self.stops_at_ties:
            return True
        self._is_settled = bool(same or mu <= 1e-8) and self._converged_mu <= max(mu, 1e-6)
        return self._is_settled and self._audit().measure.is_feasible(self._run.options.tolerance)

    def candidate(self) -> Candidate:
        run, instance, status = self._run, self._instance, self._status
        if run.options.schedule.polish:
            self._request = self._exact(self.shared)
            if self._is_settled:
                status = Status.CONVERGED
            elif status == Status.CONVERGED:
                status = Status.ITERATION_LIMIT
        x = self._request.leader
        local, measure = self.pool.solutions(self._request), self._audit().measure
        if self._reduction.program.hinges.numel():
            table = self._reduction.audit(local, x, instance.data)
            local = table[:, 4:] if self._reduction.recourse else local
            objective = mixture(instance.risk, table[:, 3], instance.probabilities)
            measure = Measure(objective if np.isfinite(objective) else np.inf, *measure[1:])
        point = Point(x[: instance.program.shared], local)
        status = verdict(status, measure, run)
        is_feasible = measure.is_feasible(run.options.tolerance)
        return Candidate(point, measure, status, is_feasible, "implicit", ties=self._ties)

    @property
    def shared(self) -> np.ndarray:
        """The latest point, even in mid-stage."""
        return self._iterate.x if self._nlp is None else self._nlp.accepted

    @property
    def is_lost(self) -> bool:
        return self._status == Status.UNBOUNDED

    @property
    def pool(self) -> Pool:
        if self._pool is None:
            self._pool = make_pool(
                self._run, self._reduction, self._instance, self._start, self._remote
            )
        return self._pool

    @property
    def _has_kinked_rows(self) -> bool:
        return len(self._watched) > 0 and not self._reduction.recourse

    @property
    def _is_dear(self) -> bool:
        return self._reduction.work * len(self._instance) > DEAR

    def _ties_near(self, stiffness: float, mu: float, is_smooth: bool) -> Ties:
        if not stiffness < _SINGULAR:
            return Ties.LASTING
        if is_smooth or mu > 1e-6 or not self._reduction.system.pairs:
            return Ties.NONE
        # The optimum keeps about mu away from a jump, so it takes a wider mu to feel one.
        wider = self._request._replace(mu=100 * mu)
        return (
            Ties.AT_POINT
            if self.pool.sweep(wider).stiffness > 300 * max(stiffness, 1)
            else Ties.NONE
        )

    def _leader_nlp(self) -> LeaderNlp:
        return LeaderNlp(self.pool, self._watched, self._request, self._is_dear)

    def _exact(self, x: np.ndarray) -> Request:
        return Request(x, self._positive, EXACT_MU, 0.0, 1e-12, curved=False)

    def _audit(self) -> Audit:
        if not self._audited or not np.array_equal(self._audited[0].fixed, self._request.fixed):
            self._audited = self._request, self.pool.audit(self._request)
        return self._audited[1]

    def _guess_threshold(self) -> None:
        """Start CVaR's threshold at the value at risk of a sample."""
        sample, x = self._instance.sample(4096, 0), self._iterate.x
        pool = make_pool(self._run, self._reduction, sample, self._start, remote=False)
        costs = self._reduction.audit(pool.solutions(self._request), x, sample.data)[:, 3]
        assert sample.risk is not None
        x[-1] = quantile(np.nan_to_num(costs), sample.probabilities, sample.risk.alpha)
        self._needs_threshold = False

    def _reach(self, x: np.ndarray) -> np.ndarray:
        """How far one solve may go. The objective is nearly linear in CVaR's threshold."""
        return np.where(np.arange(len(x)) < self._instance.program.shared, np.inf, 2 + abs(x))

    def _slack(self, mu: float) -> np.ndarray:
        """How far each row may go below zero. A smoothed follower never quite reaches a bound."""
        return np.full(len(self._enforced), mu / 10)

    def _allowances(self, mu: float) -> np.ndarray:
        rows = self._watched.rows
        return np.where(self._enforced[rows], self._slack(mu)[rows], np.inf)

    def _watch(self, sums: Sums, margin: float) -> bool:
        """Watch each row in its worst scenario, if it is within ``margin`` of failing there."""
        close = self._enforced & (sums.least + self._slack(self._request.mu) < margin)
        data = self._instance.data
        added = [
            self._watched.add(row, data[sums.where[row]]) for row in np.flatnonzero(close).tolist()
        ]
        self._iterate = self._iterate._replace(
            rows=np.append(self._iterate.rows, [0.0] * sum(added))
        )
        return any(added)

    def _minimise(self, nlp: LeaderNlp, stage: Stage) -> Outcome:
        nlp.refresh()
        reduction, start, allowances = self._reduction, self._iterate, self._allowances(stage.mu)
        common = reduction.common_upper
        own: Nlp = nlp
        if is_soft := self._has_kinked_rows:
            own = soft = Penalised(nlp, allowances, stage.mu, stage.rho)
            start, allowances = start._replace(rows=start.rows[: len(common)]), allowances[:0]
        if len(common):
            own = Stacked([(reduction.common, len(common)), (own, len(allowances))])
            if not len(allowances) and (self._near or self._has_multipliers):
                own = Descending(own, reduction.is_feasible)
        bounds = Bounds(
            np.maximum(self._lower, start.x - self._reach(start.x)),
            np.minimum(self._upper, start.x + self._reach(start.x)),
            np.concatenate([np.zeros(len(common)), -allowances]),
            np.append(common, [np.inf] * len(allowances)),
        )
        if self._has_multipliers and not reduction.recourse:
            own = Damped(own, bounds)
        broken = np.nanmax(bounds.row_lower - own.constraints(start.x), initial=0)
        options = self._ipopt_options(stage.mu, broken)
        outcome = self._run.ipopt.minimise(own, bounds, start, options)
        if not is_soft:
            return outcome
        rows = np.append(outcome.iterate.rows, soft.multipliers(outcome.iterate.x))
        return outcome._replace(iterate=outcome.iterate._replace(rows=rows))

    def _ipopt_options(self, mu: float, broken: float) -> dict[str, Any]:
        # Rounding errors in the gradient grow as 1 / mu.
        tolerance = max(1e-6 if self._is_dear else 1e-9, 1e-4 * mu, 1e-14 / mu)
        barrier = max(mu**2 / 1000, 1e-11)
        options = {
            "tol": tolerance,
            "compl_inf_tol": 10 * barrier,
            "constr_viol_tol": max(mu**2, 1e-11),
            "acceptable_tol": 100 * tolerance,
            "acceptable_iter": 3,
            "tiny_step_tol": max(1e-5 * mu, 1e-15),
            "max_iter": 200,
            "bound_relax_factor": 0.0,
            "nlp_scaling_method": "none",
            "watchdog_shortened_iter_trigger": 0,
        }
        if self._has_multipliers:
            # A tiny barrier leaves no room to mend a row that is broken at the start.
            return options | warm(max(barrier, min(broken / 100, 1e-2)))
        push = min(mu / 10, 1e-3) if self._near else 1e-2
        return options | {"mu_init": push, "bound_push": push, "bound_frac": push}
