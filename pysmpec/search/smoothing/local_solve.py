"""A local solve in the first-stage variables alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import null_space

from pysmpec.backends.kernel.sensitivity import Sums
from pysmpec.core.risk import mixture, quantile
from pysmpec.core.schedule import Stage
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.equilibria.newton.pools import ACCURACY, EXACT_MU, FLAT_ACCURACY, make_pool
from pysmpec.equilibria.newton.predictor import Start, fitted
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import COST, RECOURSE, Audit, Pool, Request
from pysmpec.equilibria.nlp.continuation import verdict
from pysmpec.equilibria.solver import GAIN
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import Residuals, with_holds
from pysmpec.program.run import Evaluation, Run, Snapshot
from pysmpec.search.smoothing.hessian import ReducedHessian
from pysmpec.search.smoothing.leader import ExactNlp, LeaderNlp
from pysmpec.search.smoothing.margins import Margins
from pysmpec.search.smoothing.master import Master

_SINGULAR = 1e8  # A multiplier this large shows a singular Jacobian.
# An optimum on a kink is close enough at the first, and as close as can be at the second.
_FINE_MU, _FINEST_MU = 1e-6, 1e-8
_SLIGHT_MU = 1e-4
_MOST_PROJECTIONS = 10
_LARGE_SAMPLE = 4096  # Its Hessian is good enough for a larger one.


class ImplicitSolve:
    """``near`` says that the start is close to a solution. ``remote`` allows the use of Dask.

    ``per_scenario`` starts the followers, on the equilibrium that they are to stay with.
    """

    _nlp: LeaderNlp | None  # Of the last stage, while its sums still hold.
    _audited: tuple[Request, Audit] | None
    _converged_mu: float
    _drift: np.ndarray | None  # How the optimum has been moving with mu.
    _borrowed: Sums | None  # The last sample's Hessian, until a stage has tried it.
    _is_exact: bool  # Whether that stage found the optimum with no smoothing.

    def __init__(
        self,
        run: Run,
        reduction: Reduction,
        instance: Instance,
        first_stage: np.ndarray,
        near: bool = False,
        remote: bool = False,
        per_scenario: np.ndarray | None = None,
    ) -> None:
        self._run, self._reduction, program = run, reduction, reduction.program
        x = program.inside(
            np.r_[first_stage, program.start[len(first_stage) :]], 0 if near else 1e-2
        )
        self._master = Master(run.ipopt, reduction, x[: program.first_stage], near)
        self._request = Request(self._master.x, np.zeros(reduction.recourse), EXACT_MU, 0.0, 1e-12)
        self._status, self._failed_stages = Status.ITERATION_LIMIT, 0
        self._is_optimal, self._accuracy = False, ACCURACY
        self._needs_threshold = program.first_stage > len(first_stage)
        self._take(
            instance,
            remote,
            reduction.system.start if per_scenario is None else reduction.completed(per_scenario),
        )

    @property
    def first_stage(self) -> np.ndarray:
        return self._master.x if self._nlp is None else self._nlp.accepted

    @property
    def is_lost(self) -> bool:
        return self._status == Status.UNBOUNDED or self._failed_stages > 1

    def widen(self, instance: Instance, remote: bool) -> None:
        """Go on from here with more scenarios."""
        system, sample, nlp = self._reduction.system, self._instance, self._nlp
        known = self._pool.solutions(self._request)
        start = fitted(sample.data, known, system.start)
        if system.order.operations:  # A large network's flows are far from linear in its data.
            start = np.where(np.isnan(known), system.start, known)[instance.nearest(sample)]
        self._take(instance, remote, start)
        if nlp and remote and len(sample) >= _LARGE_SAMPLE and self._is_free(nlp):
            self._borrowed = nlp.last_curved

    def advance(self, stage: Stage) -> int:
        if (iterations := self._finish_exactly(stage)) is not None:
            return iterations
        master, before = self._master, self._master.x
        if self._drift is not None and stage.mu < self._converged_mu <= 1e-3:
            # On a kink the optimum is linear in mu, and Newton's method is slow to find it unaided.
            drift = np.where(abs(self._drift) < 1e3, self._drift, 0)
            master.move(before + drift * (stage.mu - self._converged_mu))
        master.has_smooth_margins = self._is_dear and not self._margins().are_kinked(stage.mu)
        accuracy = 1e-7 if self._is_dear else 1e-11
        self._request = Request(master.x, self._request.positive, stage.mu, stage.eps, accuracy)
        if self._needs_threshold:
            self._guess_threshold()
        nlp = self._nlp = self._leader_nlp()
        outcome = master.solve(nlp, stage, self._instance.data)
        self._status, self._drift = outcome.status, None
        self._failed_stages = 0 if outcome.status == Status.CONVERGED else self._failed_stages + 1
        if outcome.status == Status.CONVERGED:
            if stage.mu < self._converged_mu < np.inf:
                self._drift = (before - master.x) / (self._converged_mu - stage.mu)
            self._converged_mu = stage.mu
        elif self._converged_mu > _FINE_MU:
            master.restart(outcome.iterate.x, is_near=False)
        else:
            master.move(before)
        self._request = self._request._replace(leader=master.x)
        self._nlp = nlp if np.array_equal(nlp.accepted, master.x) else None
        return outcome.iterations

    def snapshot(self) -> Snapshot:
        audit, first_stage = self._audit(), self._master.x[: self._reduction.decisions]
        return Snapshot(
            audit.measure,
            np.r_[first_stage, audit.expected[: self._instance.program.per_scenario]],
            self._instance,
        )

    def polish(self) -> bool:
        """Solve the followers exactly, and see whether the leader's optimum survives that."""
        if self._is_exact or (self._converged_mu > _FINE_MU and self._status != Status.CONVERGED):
            return True
        master, mu, smooth = self._master, self._request.mu, self._nlp or self._leader_nlp()
        binds = self._binds
        if master.has_kinked_rows:
            if mu <= _FINE_MU and smooth.constraints(master.x).min() < -1e3 * mu:
                self._status = Status.INFEASIBLE  # The penalty is huge, and still not paid off.
                return True
            if mu > _FINEST_MU and binds.any():
                return False  # The penalty keeps the point about mu away from the row.
        if mu <= _FINE_MU and self._drift is not None and not self._reduction.system.pairs:
            self._is_optimal = bool(np.all(abs(self._drift[: self._reduction.decisions]) <= 1e-5))
            if self._is_optimal:
                return True

        if (
            self._is_dear
            and self._instance.program.holds
            and self._projects_onto_margins(smooth, binds)
        ):
            self._is_optimal = True
            return True

        gradient, value = master.gradient(smooth), smooth.sums(master.x).value
        self._request = self._exact(master.x)
        exact = self._leader_nlp()
        # The gradient jumps if the optimum is on a kink. There, only a tiny mu will do.
        jump = abs(master.gradient(exact) - gradient)[master.lower < master.upper].max(initial=0)
        is_smooth = jump <= (2e-5 if self._is_dear else 1e-9)
        if self._reduction.is_large and not master.has_kinked_rows:
            # Some kink is always near. No step gains much more than the smoothing distorts.
            distortion = abs(exact.sums(master.x).value - value)
            is_smooth |= mu <= _SLIGHT_MU and distortion <= GAIN / 2 * max(abs(value), 1)
        # A smoothed follower splits a lasting tie evenly, and a row may gain by another split.
        if not master.working_set.stiffness[binds].max(initial=0) < _SINGULAR:
            return True
        if not exact.sums(master.x).stiffness < _SINGULAR:
            # The followers are flat or tied. The response tells which, and beats a tied point.
            self._is_optimal = self._converged_mu <= _FINE_MU
            self._accuracy, self._audited = FLAT_ACCURACY, None
            return self._is_optimal
        self._is_optimal = bool(is_smooth or mu <= _FINEST_MU)
        return self._is_optimal and self._audit().measure.is_feasible(self._run.options.tolerance)

    def candidate(self) -> Evaluation:
        run, instance, status = self._run, self._instance, self._status
        if run.options.schedule.polish:
            self._request = self._exact(self.first_stage)
            if self._is_optimal:
                status = Status.CONVERGED
            elif status == Status.CONVERGED:
                status = Status.ITERATION_LIMIT
        x = self._request.leader
        per_scenario, measure = self._pool.solutions(self._request), self._audit().measure
        if self._reduction.program.hinges.numel():
            table = self._reduction.audit(per_scenario, x, instance.data)
            per_scenario = table[:, RECOURSE] if self._reduction.recourse else per_scenario
            objective = mixture(instance.risk, table[:, COST], instance.probabilities)
            measure = Residuals(objective if np.isfinite(objective) else np.inf, *measure[1:])
        per_scenario = per_scenario[:, : instance.program.per_scenario]
        point = Point(x[: self._reduction.decisions], per_scenario)
        status = verdict(status, measure, run)
        is_feasible = measure.is_feasible(run.options.tolerance)
        return Evaluation(point, measure, status, is_feasible, "implicit")

    def _finish_exactly(self, stage: Stage) -> int | None:
        """Ipopt's iterations, if the optimum is so near the sample's that it needs no smoothing."""
        master, hessian, self._borrowed, self._is_exact = self._master, self._borrowed, None, False
        if hessian is None:
            return None
        self._request = self._exact(master.x)
        nlp = self._nlp = ExactNlp(hessian, *self._nlp_arguments())
        outcome, self._nlp = master.solve(nlp, stage, self._instance.data), None
        self._request = self._exact(master.x)
        if outcome.status != Status.CONVERGED or not self._is_free(nlp):
            return None
        if not self._audit().measure.is_feasible(self._run.options.tolerance):
            return None
        self._status, self._is_optimal, self._is_exact = Status.CONVERGED, True, True
        return outcome.iterations

    def _is_free(self, nlp: LeaderNlp) -> bool:
        """Whether neither a scenario's row nor a tie holds the point where the last stage ended."""
        if self._instance.has_recourse or self._instance.program.holds:
            return False
        is_loose = self._status == Status.CONVERGED and not self._binds.any()
        return is_loose and nlp.sums(self._master.x).stiffness < _SINGULAR

    def _projects_onto_margins(self, smooth: LeaderNlp, binds: np.ndarray) -> bool:
        """Among very many scenarios, one short move makes the smoothed margins exact."""
        master, program, x = self._master, self._instance.program, self._master.x
        count = len(program.holds)
        # The barrier leaves a slack row a multiplier too, but one that is smaller than its slack.
        binds = binds & (abs(master.multipliers) > smooth.constraints(x))
        if (
            binds[count:].any()
            or not binds.any()
            or program.hinges.numel()
            or not smooth.sums(x).stiffness < _SINGULAR
        ):
            return False
        gradient = smooth.sums(x).gradient
        normals = smooth.jacobian(x)[: count * len(x)].reshape(count, -1)[binds[:count]]
        if abs(self._pool.sweep(self._exact(x)).gradient - gradient).max() > 2e-5:
            return False
        feasible_set = LeaderFeasibleSet(self._reduction.program, self._run.options.tolerance)
        free = null_space(np.vstack([*feasible_set.touched(x), np.zeros(len(x))]))
        directions = free @ (normals @ free).T
        for _ in range(_MOST_PROJECTIONS):
            exact = self._margins()(self._exact(x))
            values, jacobian = (
                np.array(each)[binds[:count]] for each in list(zip(*exact, strict=True))[:2]
            )
            if not abs(values).max() > 1e-10:
                break
            x = x - directions @ np.linalg.lstsq(jacobian @ directions, values)[0]
        before, self._request = self._request, self._exact(x)
        is_near = abs(values).max() < 1e-9 and abs(x - master.x).max() < 100 * before.mu
        if is_near:  # The exact margin may have room for the optimum that the smooth one cut off.
            gradient = self._pool.sweep(self._request).gradient
            is_near = np.linalg.lstsq((normals @ free).T, gradient @ free)[0].min() >= 0
        if is_near and self._audit().measure.is_feasible(self._run.options.tolerance):
            master.move(x)
            self._nlp = None
            return True
        self._request = before
        return False

    @property
    def _is_dear(self) -> bool:
        operations = self._reduction.work * len(self._instance)
        return self._reduction.is_large or operations > SETTINGS.dear_operations

    @property
    def _binds(self) -> np.ndarray:
        return abs(self._master.multipliers) > 1e-7

    def _take(self, instance: Instance, remote: bool, start: Start) -> None:
        self._instance, self._hessian = instance, ReducedHessian(self._reduction, len(instance))
        self._pool: Pool = make_pool(self._run, self._reduction, instance, start, remote)
        self._audited = None
        self._forget_stages()

    def _forget_stages(self) -> None:
        self._nlp, self._converged_mu, self._drift = None, np.inf, None
        self._borrowed, self._is_exact = None, False

    def _margins(self) -> Margins:
        return Margins(self._reduction, self._pool, self._instance.probabilities)

    def _leader_nlp(self) -> LeaderNlp:
        return LeaderNlp(*self._nlp_arguments())

    def _nlp_arguments(self) -> tuple[Any, ...]:
        hessian, working_set = self._hessian, self._master.working_set
        return self._pool, hessian, self._margins(), working_set, self._request, self._is_dear

    def _exact(self, x: np.ndarray) -> Request:
        return Request(x, self._request.positive, EXACT_MU, 0.0, self._accuracy, curved=False)

    def _audit(self) -> Audit:
        if not self._audited or not np.array_equal(self._audited[0].fixed, self._request.fixed):
            audit, program = self._pool.audit(self._request), self._instance.program
            if program.holds:
                held, weights = self._pool.held(self._request), self._instance.probabilities
                audit = audit._replace(measure=with_holds(audit.measure, program, held, weights))
            self._audited = self._request, audit
        return self._audited[1]

    def _guess_threshold(self) -> None:
        """Start CVaR's threshold at the value at risk of a sample."""
        sample, x, reduction = self._instance.sample(4096, 0), self._master.x, self._reduction
        pool = make_pool(self._run, reduction, sample, reduction.system.start, remote=False)
        costs = reduction.audit(pool.solutions(self._request), x, sample.data)[:, COST]
        assert sample.risk is not None
        x[-1] = quantile(np.nan_to_num(costs), sample.probabilities, sample.risk.alpha)
        self._needs_threshold = False
