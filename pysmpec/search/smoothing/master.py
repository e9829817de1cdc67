"""The leader's side of a stage: its point, its bounds, its working set of rows, and Ipopt."""

from typing import Any

import numpy as np

from pysmpec.backends.ipopt.adapter import Ipopt, NlpOutcome, warm
from pysmpec.backends.ipopt.nlp import Bounds, Iterate, Nlp, lagrangian_gradient
from pysmpec.backends.ipopt.parts import Stacked
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.solver import GAIN
from pysmpec.search.smoothing import bordered
from pysmpec.search.smoothing.leader import LeaderNlp, Stuck
from pysmpec.search.smoothing.penalty import Penalised
from pysmpec.search.smoothing.safeguards import Damped, Descending
from pysmpec.search.smoothing.working_set import WorkingSet

_MOST_ROUNDS = 50
_RADIUS = 30  # Times mu: about how far the optimum moves from one stage to the next.


class Master:
    """``is_near`` says that ``x`` is close to a solution."""

    def __init__(self, ipopt: Ipopt, reduction: Reduction, x: np.ndarray, is_near: bool) -> None:
        self.ipopt, self._reduction = ipopt, reduction
        self.working_set = WorkingSet(reduction)
        self.lower, self.upper = (bound[: len(x)].copy() for bound in reduction.program.box)
        #: Which of the Reduction's rows must hold, and by how many times mu each may fail. A
        #: smoothed follower never quite reaches a bound, so its rows need some room.
        self.enforced = np.ones(len(reduction.rows) + 1, bool)
        self.room = np.full(len(reduction.rows) + 1, 0.1)
        #: Whether the scenarios are so many that the kinks of a margin are too fine to matter.
        self.has_smooth_margins = False
        self.is_damped = True  #: Whether a warm start gets the term of Levenberg and Marquardt.
        self._iterate = Iterate(
            x, np.zeros(len(reduction.common_upper) + len(self.working_set)), 0 * x
        )
        self.restart(x, is_near)

    @property
    def x(self) -> np.ndarray:
        return self._iterate.x

    @property
    def multipliers(self) -> np.ndarray:
        """Of the working set."""
        return self._iterate.rows[len(self._reduction.common_upper) :]

    @property
    def has_kinked_rows(self) -> bool:
        """Rows that go through the followers' answer have its kinks, and are penalised."""
        smooth = len(self._reduction.original.holds) * self.has_smooth_margins
        return len(self.working_set) > smooth and not self._reduction.recourse

    def move(self, x: np.ndarray) -> None:
        self._iterate = self._iterate._replace(x=np.clip(x, self.lower, self.upper))

    def restart(self, x: np.ndarray, is_near: bool) -> None:
        """Move, and forget the multipliers."""
        self.move(x)
        self._is_near, self._is_warm = is_near, False

    def gradient(self, nlp: LeaderNlp) -> np.ndarray:
        """The gradient of the Lagrangian, without the bounds."""
        nlp.refresh()
        return lagrangian_gradient(
            self._with_common(nlp, len(self.working_set)), self.x, self._iterate.rows
        )

    def solve(self, nlp: LeaderNlp, stage: Stage, data: np.ndarray) -> NlpOutcome:
        """Solve, add the rows that then fail in some scenario, and solve again."""
        self._generate(nlp, self.x, data, np.inf)
        iterations = 0
        for _ in range(_MOST_ROUNDS):
            centre = self.x
            try:
                outcome = self._minimise(nlp, stage)
            except Stuck:
                return NlpOutcome(self._iterate._replace(x=nlp.accepted), Status.FAILED, iterations)
            iterations += outcome.iterations
            self.ipopt.clock.check()
            if outcome.status == Status.CONVERGED:
                self._iterate, self._is_warm = outcome.iterate, True
            x, is_over = outcome.iterate.x, outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            is_at_the_edge = (abs(x - centre) > 0.9 * self._reach(centre)).any()
            if is_over or not (
                self._generate(nlp, x, data, -1e-12 - stage.mu * self.room[:-1]) or is_at_the_edge
            ):
                return outcome._replace(iterations=iterations)
        return NlpOutcome(outcome.iterate, Status.ITERATION_LIMIT, iterations)

    def _generate(self, nlp: LeaderNlp, x: np.ndarray, data: np.ndarray, level: Any) -> bool:
        """Add each row in its worst scenario, if it is below ``level`` there."""
        sums = nlp.sums(x)
        low = np.flatnonzero(self.enforced[:-1] & (sums.least < level))
        added = self.working_set.add(low, data[sums.where[low]])
        self._iterate = self._iterate._replace(rows=np.pad(self._iterate.rows, (0, added)))
        return added > 0

    @property
    def _has_many_kinks(self) -> bool:
        return self._reduction.is_large and not self.has_kinked_rows

    def _reach(self, x: np.ndarray) -> np.ndarray:
        """How far one solve may go. The objective is nearly linear in CVaR's threshold."""
        return np.where(np.arange(len(x)) < self._reduction.decisions, np.inf, 2 + abs(x))

    def _with_common(self, nlp: Nlp, rows: int) -> Nlp:
        count = len(self._reduction.common_upper)
        return Stacked([(self._reduction.common, count), (nlp, rows)]) if count else nlp

    def _minimise(self, nlp: LeaderNlp, stage: Stage) -> NlpOutcome:
        nlp.refresh()
        common, start, rows = self._reduction.common_upper, self._iterate, self.working_set.rows
        allowances = np.where(self.enforced[rows], stage.mu * self.room[rows], np.inf)
        allowances[: len(self._reduction.original.holds) * self.has_smooth_margins] = 0
        soft = Penalised(nlp, allowances, self.multipliers, stage) if self.has_kinked_rows else None
        if soft:
            start, allowances = start._replace(rows=start.rows[: len(common)]), allowances[:0]
        bounds = Bounds(
            np.maximum(self.lower, start.x - self._reach(start.x)),
            np.minimum(self.upper, start.x + self._reach(start.x)),
            np.concatenate([np.zeros(len(common)), -allowances]),
            np.append(common, [np.inf] * len(allowances)),
        )
        whole = self._with_common(soft or nlp, len(allowances))
        if not self._reduction.recourse:
            if len(common) and (self._is_near or self._is_warm):
                whole = Descending(whole, self._reduction.is_feasible)
            radius = _RADIUS * stage.mu if self._has_many_kinks else np.inf
            is_damped = self.is_damped and (self._is_warm or radius < np.inf)
            whole = Damped(whole, bounds, radius) if is_damped else whole
        broken = np.nanmax(bounds.row_lower - whole.constraints(start.x), initial=0)
        options = self._options(stage.mu, broken, nlp)
        borders = [nlp.border, soft.border] if soft else [nlp.border]
        outcome = bordered.minimise(self.ipopt, whole, borders, bounds, start, options)
        if not soft:
            return outcome
        rows = np.append(outcome.iterate.rows, soft.multipliers(outcome.iterate.x))
        return outcome._replace(iterate=outcome.iterate._replace(rows=rows))

    def _options(self, mu: float, broken: float, nlp: LeaderNlp) -> dict[str, Any]:
        # Rounding errors in the gradient grow as 1 / mu.
        tolerance = max(nlp.tolerance, 1e-4 * mu, 1e-14 / mu)
        barrier = max(mu**2 / 1000, 1e-11) if nlp.is_dear or mu > 1e-4 else 1e-13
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
        if nlp.is_dear:  # Else its loose tolerance accepts a point that a barrier still holds off.
            options["acceptable_compl_inf_tol"] = 100 * barrier
        if self._has_many_kinks:  # To gain less than the smoothing distorts is pointless.
            # A sum over so many variables is large in its unit, and the tolerances go by its size.
            size = np.fmax(abs(nlp.sums(self.x).value) / 10, 1.0)
            options |= {"obj_scaling_factor": 1 / size, "compl_inf_tol": 10 * barrier * size}
            options |= {"acceptable_compl_inf_tol": 100 * barrier * size, "dual_inf_tol": size}
            options["acceptable_obj_change_tol"] = max(mu**2 / 10, GAIN / 1000)
            options["tiny_step_tol"] = mu / 100  # What a shorter step gains is lost to rounding.
            options |= {"acceptable_tol": max(mu**0.5, 100 * tolerance), "acceptable_iter": 2}
        if self._is_warm:
            # A tiny barrier leaves no room to restore a row that is broken at the start.
            return options | warm(max(barrier, min(broken / 100, 1e-2)))
        push = min(mu / 10, 1e-3) if self._is_near else 1e-2
        return options | {"mu_init": push, "bound_push": push, "bound_frac": push}
