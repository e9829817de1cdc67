"""Keeps the best point and the best bound, and has every rule from evidence to a status.

A search says only how its own solve ended, and whether it has a certificate for that.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pysmpec.core.notes import LOCAL, UNFINISHED, Code, Notes, has, note
from pysmpec.core.options import Options
from pysmpec.core.status import Status
from pysmpec.program.instance import Instance
from pysmpec.program.reformulations.scaling import FAR
from pysmpec.program.run import Evaluation, Record
from pysmpec.search.ranking import beats, best, gains, is_lower, is_near

_ROUNDING = 1e-9


class Incumbent:
    """Hears of every evaluated point of one instance, and of every bound on it."""

    def __init__(self, instance: Instance, options: Options) -> None:
        self.instance, self._count, self._options = instance, len(instance), options
        self.found: list[Evaluation] = []  #: On samples too.
        self.optima: list[Evaluation] = []
        self.best: Evaluation | None = None  #: On all the scenarios.
        self.passed: Record | None = None  #: The best feasible end of a stage on all of them.
        self.notes = Notes()  #: For the verdict, whichever point it is on.
        self.has_ray = False  #: Whether it is proven that there is no bound.
        #: A gap is relative to a cost of at least this: one, in the user's or the scaled units.
        self.cost_floor = min(1, 1 / abs(instance.program.objective_unit))
        self._bound = -np.inf

    def offer(self, candidate: Evaluation) -> Evaluation:
        self.found.append(candidate)
        if candidate.status == Status.CONVERGED:
            self.mention(candidate)
        is_whole = len(candidate.point.per_scenario) == self._count
        if is_whole and ((old := self.best) is None or beats(candidate, old)):
            self.best = candidate
            # A solve that confirms a response may end a rounding error short of it.
            if old and _confirms(candidate, old):
                self.best = replace(
                    candidate,
                    point=old.point,
                    measure=old.measure,
                    is_answered=True,
                    notes=old.notes,
                )
        return candidate

    def certify(self, found: Evaluation, status: Status) -> None:
        """Offer a point with a proof that it is optimal, or that no point is."""
        self.offer(replace(found, status=status, is_proven=True))

    def offer_subproblem(self, end: Evaluation, wins_ties: bool = False) -> bool:
        """Keep the end of a subproblem only if it is the best so far. Return whether it is."""
        is_better = self.best is None or beats(end, self.best)
        if is_better or (wins_ties and not beats(self.leading, end)):
            self.best = end
        return is_better

    def improve(self, found: Evaluation) -> None:
        """Take any cheaper feasible point, converged or not, since a gap rests on cost alone."""
        if found.is_feasible and (found.measure.objective < self.cost or found.is_diverging):
            # A better point confirms divergence only if it lies further off still.
            is_diverging = self.leading.status == Status.UNBOUNDED
            is_diverging &= found.point.reach >= self.leading.point.reach
            self.best = replace(found, status=Status.UNBOUNDED) if is_diverging else found

    def raise_bound(self, bound: float) -> None:
        self._bound = max(self._bound, bound)

    def exchange(self, old: Evaluation, new: Evaluation) -> None:
        """Put the response to a decision in the place of the point that proposed it."""
        if new.status != Status.CONVERGED:
            self.optima = [each for each in self.optima if each is not old]
        self.found = [new, *(each for each in self.found if each is not old)]
        self.best = new if new.point is old.point else best(self._on_all)

    def mention(self, optimum: Evaluation) -> None:
        """List a local optimum, whose per-scenario variables need not be known."""
        self.optima.append(optimum)

    def supersede(self, optimum: Evaluation) -> None:
        """Stop listing an optimum of a sample, since a larger sample has refined it."""
        count = len(optimum.point.per_scenario)
        self.optima = [
            each
            for each in self.optima
            if len(each.point.per_scenario) != count or not is_near(each, optimum.point.first_stage)
        ]

    def notice(self, record: Record) -> None:
        measure, _, instance, _ = record.snapshot
        if len(instance) == self._count and measure.is_feasible(self._options.tolerance):
            least = np.inf if self.passed is None else self.passed.snapshot.measure.objective
            if self.passed is None or gains(measure.objective, measure.relative, least):
                self.passed = record

    @property
    def is_converged(self) -> bool:
        return self.best is not None and self.best.status == Status.CONVERGED

    @property
    def leading(self) -> Evaluation:
        """The best point, once there is one."""
        assert self.best is not None
        return self.best

    @property
    def cost(self) -> float:
        return self.best.measure.objective if self.best and self.best.is_feasible else np.inf

    def may_gain(self, cost: float) -> bool:
        """Whether a feasible point at this cost would be the best, by more than rounding."""
        return self.cost == np.inf or is_lower(cost, self.cost)

    @property
    def far_point(self) -> Evaluation | None:
        """The cheapest of the far points that are feasible but for rounding."""
        far = [c for c in self._on_all if c.point.reach > max(FAR, 1e10 * c.measure.relative)]
        return min(far, key=lambda each: each.measure.objective, default=None)

    @property
    def bound(self) -> float:
        if self._is_contradicted:
            return -np.inf
        is_level = self._bound > self.cost - _ROUNDING * max(abs(self.cost), self.cost_floor)
        return self.cost if self.leading.is_feasible and is_level else self._bound

    @property
    def is_closed(self) -> bool:
        """Whether the gap is small enough, in the user's units and in the scaled ones."""
        if not self.leading.is_feasible:
            return self._bound == np.inf
        return self.cost - self.bound <= self._options.gap * max(abs(self.cost), self.cost_floor)

    def weigh_infeasibility(self) -> None:
        """Infeasible needs evidence. A sample's is enough, since the whole has its rows too."""
        if (found := self.leading).is_feasible or found.is_diverging:
            return
        # A mean over a sample is not one over the whole.
        evidence = [
            each
            for each in (self._on_all if self.instance.program.holds else self.found)
            if each.is_refuted or (each.status == Status.INFEASIBLE and each.is_proven)
        ]
        if evidence:
            # Where the followers are at an equilibrium, what is violated is the row at fault.
            answered = [
                each
                for each in self._on_all
                if each.engine == "implicit" and (each.measure.relative < 1e3 or each.fault)
            ]
            found, is_proven = best(answered or [found]), any(each.is_proven for each in evidence)
            self.best = replace(found, status=Status.INFEASIBLE, is_proven=is_proven)
        elif found.status == Status.INFEASIBLE:
            self.best = replace(found, status=Status.FAILED)

    def verdict(self, stop: Status | None) -> Evaluation:
        """The best point as the searches left it. A stop or a failure proves nothing."""
        status = stop or self.leading.status
        is_claim = status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        is_proven, notes = self.leading.is_proven and is_claim, self.leading.notes + self.notes
        notes += note(Code.BOUND_CONTRADICTED, when=self._is_contradicted)
        found = replace(self.leading, status=status, is_proven=is_proven, notes=notes)
        return replace(found, bound=self.bound)

    def verdict_on_integers(self, ends: Collection[Evaluation], is_complete: bool) -> Evaluation:
        """The best of the choices tried. It ``is_complete`` if no other can be better."""
        if (found := self.leading).status == Status.UNBOUNDED:
            return found
        if not found.is_feasible:
            is_refuted = is_complete or all(each.status == Status.INFEASIBLE for each in ends)
            status = Status.INFEASIBLE if is_refuted else Status.FAILED
            return replace(found, status=status, is_proven=is_complete)
        misses = (e.measure for e in ends if not e.is_feasible and e.measure.relative < 1e-10)
        if any(self.may_gain(each.objective) for each in misses):
            return replace(stopped(found, Status.FAILED), notes=note(Code.INTEGERS_ROUNDED))
        return replace(found, is_proven=is_complete and found.status == Status.CONVERGED)

    def verdict_on_chances(self, is_complete: bool) -> Evaluation:
        """The best of the kept sets tried. It ``is_complete`` if no other can be better."""
        found = self.leading
        notes = note(Code.CHANCE_SEARCHED, when=found.is_feasible and not is_complete)
        return replace(found, is_proven=is_complete, notes=found.notes + notes)

    def global_verdict(self, stop: Status | None) -> Evaluation:
        """The best point with its bound, and with no status that the proof does not bear out."""
        found, is_proven = self.leading, self.has_ray or self.is_closed
        if self.has_ray:
            status = Status.UNBOUNDED
        elif self.is_closed:
            status = Status.CONVERGED if found.is_feasible else Status.INFEASIBLE
        elif found.status == Status.UNBOUNDED and self.bound == -np.inf:
            status = Status.UNBOUNDED
        else:
            status = stop or (Status.ITERATION_LIMIT if found.is_feasible else Status.FAILED)
        notes = self.notes if is_proven else found.notes + self.notes
        notes += note(Code.BOUND_CONTRADICTED, when=self._is_contradicted)
        return replace(found, status=status, is_proven=is_proven, bound=self.bound, notes=notes)

    def modest_verdict(self, stop: Status | None) -> Evaluation:
        """As the global one, but an open gap takes nothing from a local optimum."""
        if self.has_ray or self.is_closed:
            found = self.global_verdict(stop)
            return replace(found, notes=tuple(e for e in self.leading.notes if e.code not in LOCAL))
        found = replace(self.leading, status=stop or self.leading.status, is_proven=False)
        return replace(found, bound=self.bound, notes=found.notes + note(Code.BOUND_BUDGET))

    @property
    def _on_all(self) -> list[Evaluation]:
        return [each for each in self.found if len(each.point.per_scenario) == self._count]

    @property
    def _is_contradicted(self) -> bool:
        """A violation within the tolerance can buy its own square root."""
        slack = 1e-6 * max(1, abs(self.cost)) + 10 * np.sqrt(self.leading.measure.relative)
        return self.leading.is_feasible and bool(self._bound > self.cost + slack)


def stopped(found: Evaluation, status: Status) -> Evaluation:
    """After a stop or a failure, which proves nothing."""
    return replace(found, status=status, is_proven=False)


def diverged(found: Evaluation, has_ray: bool = False) -> Evaluation:
    return replace(found, status=Status.UNBOUNDED, is_proven=has_ray)


def refuted(found: Evaluation) -> Evaluation:
    """After a relaxation has been shown to have no point."""
    return replace(found, status=Status.INFEASIBLE, is_proven=True)


def from_artificial_bounds(found: Evaluation, may_bind: bool) -> Evaluation:
    """What holds within them proves nothing, and an optimum that they may hold back is none."""
    found = replace(found, is_proven=False)
    is_open = found.status == Status.UNBOUNDED or (found.status == Status.CONVERGED and may_bind)
    return found.unfinished() if is_open else found


def may_be_infeasible(found: Evaluation) -> bool:
    """Whether there is neither a feasible point nor a proof that none exists."""
    is_open = found.status in (Status.INFEASIBLE, Status.FAILED) and not found.is_proven
    return is_open and not found.is_feasible


def with_own_bound(found: Evaluation) -> Evaluation:
    """A proven optimum is its own bound, and an infeasible problem has an infinite one."""
    if found.is_proven and found.status in (Status.CONVERGED, Status.INFEASIBLE):
        least = found.measure.objective if found.is_feasible else np.inf
        return found if found.bound > -np.inf else replace(found, bound=least)
    return found


def reported_status(
    found: Evaluation, passes_check: bool, may_be_nonconvex: bool, is_evaluation: bool
) -> Status:
    """What the user is told, after the residual check on the model as it was written."""
    if found.status == Status.CONVERGED:
        if not passes_check:
            return Status.FAILED
        is_cut_short = is_evaluation and has(found.notes, *UNFINISHED)
        return Status.ITERATION_LIMIT if is_cut_short else Status.CONVERGED
    # Along a ray, a follower that is not convex may be at no optimum of its own.
    is_doubted = found.status == Status.UNBOUNDED and may_be_nonconvex
    needs_proof = found.status in (Status.INFEASIBLE, Status.UNBOUNDED)
    return Status.FAILED if needs_proof and (is_doubted or not found.is_proven) else found.status


def _confirms(end: Evaluation, response: Evaluation) -> bool:
    """Whether a solve ended at the decision of a feasible response, and costs more."""
    is_same = response.is_answered and is_near(response, end.point.first_stage)
    return is_same and response.is_feasible and response.measure.objective < end.measure.objective
