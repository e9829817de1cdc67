"""A whole solve of an Instance: scale it, explore it, and check that the answer stands."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysmpec.basics.clock import Stop
from pysmpec.basics.status import Status
from pysmpec.program.instance import Instance, Point
from pysmpec.rewrites.scaling import FAR, refitted, scaled
from pysmpec.search.explorer import explore
from pysmpec.search.limits import SMALL
from pysmpec.search.ranking import beats, distinct
from pysmpec.search.response import stopped_at
from pysmpec.smoothing.continuation import Candidate, Run

_FENCE = 1e5  # In scaled units.
_REFITS = 3


class Answer(NamedTuple):
    instance: Instance  #: In the units of the candidates.
    best: Candidate
    optima: list[Candidate]  #: Distinct and converged, perhaps on a sample.
    notes: tuple[str, ...] = ()  #: For the result's message.


def find(run: Run, plain: Instance, warm: Point | None) -> Answer:
    """``plain`` and ``warm`` are in the user's units."""
    return _Strategy(run, plain).find(warm)


class _Strategy:
    def __init__(self, run: Run, plain: Instance) -> None:
        self._run, self._plain = run, plain
        self._instance = scaled(plain) if run.options.schedule.scale else plain
        self._answer: Answer | None = None

    def find(self, warm: Point | None) -> Answer:
        schedule, plain = self._run.options.schedule, self._plain
        try:
            answer = self._answer = self._explore(self._instance, warm)
            if not schedule.polish:
                return answer
            diverged = [c for c in self._run.found if c.status == Status.UNBOUNDED]
            if diverged and answer.best.status != Status.CONVERGED:
                fenced = self._fenced(answer.instance, warm, diverged)
                if fenced.best.is_feasible:
                    return fenced
                answer = self._answer = (
                    answer if answer.best.status == Status.INFEASIBLE else fenced
                )
            if not schedule.scale:
                return answer
            if answer.best.status != Status.CONVERGED and plain.size <= SMALL:
                # The user's own units may lead to a start that ours did not.
                other = self._explore(plain, warm).best
                if other.status == Status.CONVERGED:
                    self._keep_better(self._explore(answer.instance, other.point, False))
            return self._refitted()
        except Stop as stop:
            return self._stopped(stop.status, warm)

    def _explore(self, instance: Instance, warm: Point | None, searches: bool = True) -> Answer:
        self._instance, self._run.found, self._run.notes = instance, [], []
        start = None if warm is None else instance.converted(warm, self._plain)
        return self._answer_of(explore(self._run, instance, start, searches))

    def _answer_of(self, candidate: Candidate) -> Answer:
        found = (c for c in self._run.found if c.status == Status.CONVERGED)
        return Answer(self._instance, candidate, distinct(found), tuple(self._run.notes))

    def _keep_better(self, new: Answer) -> bool:
        assert self._answer is not None
        old = self._answer
        unit = abs(new.instance.program.objective_unit)
        measure = old.best.measure._replace(objective=_cost(old) / unit)
        is_better = new.best.status == Status.CONVERGED and beats(
            new.best, replace(old.best, measure=measure)
        )
        self._answer = new if is_better else old
        return is_better

    def _refitted(self) -> Answer:
        """Where the units were far off, Ipopt's tolerances meant little, so solve again."""
        assert self._answer is not None
        for _ in range(_REFITS):
            instance, candidate = self._answer[:2]
            new = (
                refitted(self._plain, instance, candidate.point) if candidate.is_feasible else None
            )
            if new is None:
                break
            again = self._explore(new, self._plain.converted(candidate.point, instance), False)
            gains = _cost(again) < _cost(self._answer) and again.best.measure.relative < 1e-2
            is_better = self._keep_better(again)
            # Slopes that fade, as a logarithm's do, stop Ipopt at any distance.
            runs_on = gains and min(_reach(candidate), _reach(again.best)) > FAR
            if runs_on or again.best.is_runaway:
                return self._ended(Status.UNBOUNDED)
            if not is_better:
                break
        return self._answer

    def _ended(self, status: Status) -> Answer:
        assert self._answer is not None
        optima = [] if status == Status.UNBOUNDED else self._answer.optima
        return self._answer._replace(best=replace(self._answer.best, status=status), optima=optima)

    def _fenced(self, instance: Instance, warm: Point | None, diverged: list[Candidate]) -> Answer:
        """Runaway iterates prove nothing, but an optimum that rests on a far fence is evidence."""
        self._answer = None
        program = instance.program
        lower, upper = (
            np.where(np.isfinite(bound), bound, program.start + sign * _FENCE)
            for bound, sign in ((program.lower, -1), (program.upper, 1))
        )
        fenced = replace(instance, program=replace(program, lower=lower, upper=upper))
        answer = self._answer = self._explore(fenced, warm)._replace(instance=instance)
        if answer.best.is_feasible and _reach(answer.best) > _FENCE / 2:
            lowest = min(each.measure.objective for each in diverged)
            is_lower = lowest < answer.best.measure.objective - 1e-9
            return self._ended(Status.UNBOUNDED) if is_lower else answer
        return answer

    def _stopped(self, status: Status, warm: Point | None) -> Answer:
        run, instance = self._run, self._instance
        if self._answer is None:
            start = instance.at(instance.program.start[: instance.program.shared])
            start = start if warm is None else instance.converted(warm, self._plain)
            self._answer = self._answer_of(stopped_at(run, instance, start))
        return self._ended(status)


def _cost(answer: Answer) -> float:
    return answer.best.measure.objective * abs(answer.instance.program.objective_unit)


def _reach(candidate: Candidate) -> float:
    return max(float(abs(part).max(initial=0)) for part in candidate.point)
