"""A local solve of the extensive form: continuation in mu, and then an active-set polish."""

import numpy as np

from pysmpec.backends.ipopt.adapter import NlpOutcome, warm
from pysmpec.backends.ipopt.nlp import Bounds, Iterate, Nlp
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.nlp.continuation import WIDE_MU, Continuation, stages_from, verdict
from pysmpec.equilibria.nlp.lifted import Lifted
from pysmpec.program.instance import Point
from pysmpec.program.residuals import Residuals
from pysmpec.program.run import Evaluation, Run, Snapshot

_STAGE = {"tol": 1e-8, "max_iter": 300, "bound_relax_factor": 0.0}
_BRANCH = {
    "tol": 1e-10,
    "acceptable_tol": 1e-7,
    "acceptable_iter": 5,
    "max_iter": 300,
    "constr_viol_tol": 1e-11,
    "bound_relax_factor": 1e-12,
}
_AT_ZERO = 1e-6
_MOST_FLIPS = 20


def solve_extensive(
    run: Run,
    lifted: Lifted,
    start: Point,
    method: str,
    mu: float = np.inf,
    pattern: np.ndarray | None = None,
) -> Evaluation:
    """Go through the stages from ``mu`` down. At zero, solve a branch: this, or the nearest."""
    solve = ExtensiveSolve(run, lifted, start, method, pattern, mu < WIDE_MU)
    return Continuation(run, solve).complete(stages_from(run.options.schedule, mu) if mu else [])


def least_violation(run: Run, lifted: Lifted, start: Point) -> Evaluation:
    """Seek any feasible point. The status is INFEASIBLE if the violation is least and yet large."""
    (nlp, bounds), x = lifted.unpaired(), lifted.pack(start, 1e-2)
    options = _STAGE | {"tol": 1e-12, "acceptable_tol": 1e-8}
    outcome = run.ipopt.minimise(nlp, bounds, _cold(x, bounds), options)
    run.clock.check()
    point = lifted.unpack(outcome.iterate.x)
    measure = lifted.checker.measure(lifted.instance, point)
    is_least = outcome.status in (Status.CONVERGED, Status.INFEASIBLE)
    # Both sides of a pair approach zero only as the root of their product does.
    status = Status.INFEASIBLE if is_least and 1e-5 < measure.relative < np.inf else Status.FAILED
    is_feasible = measure.is_feasible(run.options.tolerance)
    status = Status.ITERATION_LIMIT if is_feasible else status
    return Evaluation(point, measure, status, is_feasible, "extensive")


def _cold(x: np.ndarray, bounds: Bounds) -> Iterate:
    """With no multipliers."""
    return Iterate(x, np.zeros(len(bounds.row_lower)), 0 * x)


class ExtensiveSolve:
    """``method`` is "smoothing", or "relaxation": Scholtes' ``a b <= mu**2``, which works where
    a pair has no interior. With a ``pattern`` it needs no stages, and polishes that branch."""

    def __init__(
        self,
        run: Run,
        lifted: Lifted,
        start: Point,
        method: str = "smoothing",
        pattern: np.ndarray | None = None,
        near: bool = False,
    ) -> None:
        self._run, self._lifted, self._method, self._near = run, lifted, method, near
        self._x = lifted.pack(start, 1e-9 if near else 1e-2)
        self._given = self._pattern = pattern
        self._last: Iterate | None = None
        self._polished: np.ndarray | None = None
        self._status = Status.ITERATION_LIMIT
        self._failed_stages = self._failures = 0
        self._doubtful: np.ndarray | None = None
        self._is_refuted, self._polishes = False, run.options.schedule.polish

    @property
    def first_stage(self) -> np.ndarray:
        return self._lifted.unpack(self._x).first_stage

    @property
    def is_lost(self) -> bool:
        return self._status == Status.INFEASIBLE or self._failed_stages > 1

    def advance(self, stage: Stage) -> int:
        self._polished = None
        nlp, bounds = self._lifted.staged(stage, self._method)
        start = self._last or _cold(self._x, bounds)
        options = _STAGE | (warm(stage.mu**2 / 10) if self._last or self._near else {})
        outcome = self._run.ipopt.minimise(nlp, bounds, start, options)
        self._status = outcome.status
        # Only the relaxation keeps every feasible point, so only its having none is evidence.
        self._is_refuted = outcome.status == Status.INFEASIBLE and self._method == "relaxation"
        if outcome.status == Status.UNBOUNDED:
            self._given = self._smaller(outcome.iterate.x)  # The polish then tests that branch.
        if outcome.status != Status.UNBOUNDED or not self._polishes:
            self._x = outcome.iterate.x
        self._failed_stages = 0 if outcome.status == Status.CONVERGED else self._failed_stages + 1
        self._last = outcome.iterate if outcome.status == Status.CONVERGED else None
        self._run.clock.check()
        return outcome.iterations

    def snapshot(self) -> Snapshot:
        instance, point = self._lifted.instance, self._lifted.unpack(self._x)
        expected = np.concatenate([point.first_stage, instance.probabilities @ point.per_scenario])
        return Snapshot(self._measure(self._x), expected, instance, point.per_scenario)

    def polish(self) -> bool:
        if self.is_lost and self._method == "smoothing":  # Relaxation will do better.
            self._polished = self._x
            return True
        stage_status = self._status
        pattern = self._smaller(self._x) if self._given is None else self._given
        self._descend(pattern)
        self._failures += 1
        ended = self.candidate().status in (Status.CONVERGED, Status.UNBOUNDED)
        return ended or stage_status != Status.CONVERGED or self._failures == 3

    def candidate(self) -> Evaluation:
        x = self._x if self._polished is None else self._polished
        measure = self._measure(x)
        status = verdict(self._status, measure, self._run)
        is_evidence = self._is_refuted or not len(self._lifted.flat.g)
        if self._polishes and self._polished is None:
            status = Status.ITERATION_LIMIT
        elif self._polishes and status == Status.INFEASIBLE and not is_evidence:
            status = Status.FAILED
        point = self._lifted.unpack(x)
        is_feasible = measure.is_feasible(self._run.options.tolerance)
        how = "extensive", self._method, self._pattern
        return Evaluation(point, measure, status, is_feasible, *how, doubtful=self._doubtful)

    def _descend(self, pattern: np.ndarray) -> None:
        """Solve a branch. Where both sides of a pair are zero, the next branch may gain more."""
        nlp, outcome = self._branch(pattern, self._x)
        for _ in range(_MOST_FLIPS):
            self._polished, self._status, self._pattern = outcome.iterate.x, outcome.status, pattern
            self._doubtful = None
            self._run.clock.check()
            if not self._is_solved(outcome):
                return
            x = outcome.iterate.x
            release_gains = self._lifted.release_gains(nlp, *outcome.iterate[:2])
            biactive = self._lifted.sides(x).max(axis=0) <= _AT_ZERO
            flips = biactive & (np.where(pattern, release_gains[1], release_gains[0]) > 1e-8)
            if not flips.any():
                return
            pattern, self._doubtful = pattern ^ flips, biactive
            nlp, outcome = self._branch(pattern, x)
            gain = self._measure(x).objective - self._measure(outcome.iterate.x).objective
            if outcome.status != Status.UNBOUNDED and not (
                self._is_solved(outcome) and gain > 1e-9
            ):
                return

    def _branch(self, pattern: np.ndarray, x: np.ndarray) -> tuple[Nlp, NlpOutcome]:
        nlp, bounds = self._lifted.branch(pattern)
        close = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}
        return nlp, self._run.ipopt.minimise(nlp, bounds, _cold(x, bounds), _BRANCH | close)

    def _smaller(self, x: np.ndarray) -> np.ndarray:
        first, second = self._lifted.sides(x)
        return second < first

    def _is_solved(self, outcome: NlpOutcome) -> bool:
        measure = self._measure(outcome.iterate.x)
        return verdict(outcome.status, measure, self._run) == Status.CONVERGED

    def _measure(self, x: np.ndarray) -> Residuals:
        return self._lifted.checker.measure(self._lifted.instance, self._lifted.unpack(x))
