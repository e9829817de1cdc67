"""Moves the best decision of a sample to a local optimum of all the scenarios.

A pass gives the true value and gradient of the cost and of each held constraint. Their differences
from the sample's are added to the sample's problem as linear terms, and the scenarios that fail
or stand out join the sample. Its optimum is the next decision. Where that is the last one again, it
meets the optimality conditions of the whole. The sample's curvature is nearly right, so a few
passes get there, and its kinks and ties are exact. A chance is corrected in its level instead.

This is the first-order correction of a surrogate model in a trust region (Alexandrov et al., 1998).
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import constant
from pysmpec.core.clock import Stop
from pysmpec.core.holds import Chance
from pysmpec.core.notes import Code, Notes, has, note
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import STOPS, Status
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation, ChunkedOracle, Correction
from pysmpec.equilibria.chunked.sums import PICKED
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.scaling import FAR
from pysmpec.program.residuals import Residuals
from pysmpec.program.run import EXACT, Record, Run, Snapshot
from pysmpec.search.driver import find
from pysmpec.search.protocol import Answer
from pysmpec.search.sample_correction.coordinate_search import CoordinateSearch

_MOST_LONG_STEPS, _MOST_RELAXED = 12, 3
#: A gain below this share of the cost is not worth a pass: where all is smooth, where the sample's
#: kinks are felt, where a quantile is, and for a long step.
_SMOOTH, _KINKED, _ROUGH, _LONG_STEP = 1e-11, 1e-9, 1e-7, 1e-6
_NO_STEP, _NEAR, _FAR = 1e-7, 1e-2, 30.0  # Distances, in the decision's units.


class Inseparable(Exception):
    """The scenarios must be weighed against each other, for the reason given."""


class Proposal(NamedTuple):
    x: np.ndarray
    cost: float
    status: Status
    is_feasible: bool
    is_proven: bool


class SampleCorrection:
    """After ``solve``, ``evaluation`` is the decision to report, unless time ran out first."""

    search: Answer  #: The last search, on the sample.
    x: np.ndarray

    def __init__(self, run: Run, oracle: ChunkedOracle) -> None:
        self._run, self._oracle, self._solver = run, oracle, oracle.solver
        self._evaluations: list[ChunkedEvaluation] = []
        self._best: ChunkedEvaluation | None = None
        self._radius, count = 1.0, oracle.count
        self.history, self.notes, self.is_proven = list[Record](), Notes(), False
        self._is_chance = np.array([isinstance(h.how, Chance) for h in oracle.holds], dtype=bool)
        is_rough, self._relaxed_steps = self._is_chance.any(), _MOST_RELAXED
        self._gain = _ROUGH if is_rough else _KINKED if oracle.solver.is_piecewise else _SMOOTH
        plain, base = oracle.solver.plain, oracle.solver.base.program
        self._integrality = base.integrality[: base.first_stage]
        self._whole = replace(plain, probabilities=np.broadcast_to(1 / count, count))

    @property
    def evaluation(self) -> ChunkedEvaluation | None:
        return self._best or (self._evaluations[-1] if self._evaluations else None)

    def solve(self, warm: Point | None) -> Status:
        try:
            return self._solve(warm)
        except Stop as stop:
            return stop.status

    def _solve(self, warm: Point | None) -> Status:
        oracle = self._oracle
        with self._run.clock.sharing(0.5):
            found = self._searched(oracle.over_sample(self._solver.base), warm)
        self.history += self.search.best.history
        if found.status == Status.INTERRUPTED:
            return found.status
        last = self._evaluate(found.x)
        self.notes += note(Code.SAMPLE_TIME_LIMIT, when=found.status == Status.TIME_LIMIT)
        if not len(found.x):
            self.is_proven = last.whole.is_proven and not last.is_violated.any()
            return Status.INFEASIBLE if last.is_violated.any() else last.whole.status
        if found.status == Status.INFEASIBLE and not oracle.holds:
            self.is_proven = found.is_proven  # The whole has the sample's rows too.
            return found.status
        if (
            warm is not None
            and abs((warm.first_stage - found.x) / self._solver.units).max() > _NO_STEP
        ):
            self._evaluations.insert(0, self._evaluate(warm.first_stage, is_kept=False))
        self.notes += note(Code.SAMPLE_INTEGERS, when=self._integrality.any())
        status = self._correct(found, last)
        if (
            status == Status.CONVERGED
            and self._solver.is_piecewise
            and (best := self._after_long_steps())
        ):
            # The first of the evaluations is taken for one that no corrected sample gave.
            self._evaluations, self._radius = [best], _NEAR
            status = self._correct(found, best)
        return status

    def _after_long_steps(self) -> ChunkedEvaluation | None:
        """A better decision than the local optimum, if long steps find one."""
        search, first, seen = CoordinateSearch(self._oracle), self._best, list[np.ndarray]()
        for _ in range(_MOST_LONG_STEPS):
            assert self._best is not None
            x, gain = search.next(self._best, seen)
            if self._is_negligible(gain, _LONG_STEP):
                break
            seen += [self._best.x, x]
            self._evaluate(x)
        return None if self._best is first else self._best

    def _correct(self, found: Proposal, last: ChunkedEvaluation) -> Status:
        """Correct the sample and solve it, until that gains no more."""
        for _ in range(SETTINGS.correction_rounds):
            if last.is_feasible and last.whole.status == Status.UNBOUNDED:
                self._best, self.is_proven = last, last.whole.is_proven
                return Status.UNBOUNDED
            if bracket := self._bracket():
                x, gain = bracket
                if self._is_negligible(gain):
                    return found.status
                last = self._evaluate(x)
                continue
            is_new = self._oracle.extend_sample(last.whole.failing, *last.whole.influential)
            is_far = found.status == Status.UNBOUNDED or self._radius > _FAR
            centre = self._best if self._best and last.is_feasible and not is_far else last
            found, gain = self._proposed(centre, is_far)
            distance = self._distance(found.x, centre.x)
            if not found.is_feasible:
                # A correction holds only near its centre, so that must be the least infeasible.
                if distance <= _NEAR or not self._oracle.holds:
                    self.is_proven = found.is_proven and not (self._oracle.holds or self._best)
                    return Status.ITERATION_LIMIT if self._best else found.status
            elif found.status == Status.UNBOUNDED:
                if is_far and centre.is_feasible and self._is_parallel(found.x, centre.x):
                    self._best = centre
                    return found.status
            elif centre.is_feasible and (distance <= _NO_STEP or self._is_negligible(gain)):
                if centre is self._best:
                    return found.status
            elif not (distance or is_new):
                break
            last = self._evaluate(found.x)
        return Status.ITERATION_LIMIT if self._best else Status.FAILED

    def _evaluate(self, x: np.ndarray, is_kept: bool = True) -> ChunkedEvaluation:
        run, began, best = self._run, self._run.clock.seconds, self._best
        evaluation = self._oracle.evaluate(x, with_gradients=bool(len(x)))
        step = 0.0 if best is None else self._distance(x, best.x)
        if evaluation.is_feasible and (best is None or evaluation.cost < best.cost):
            self._best = evaluation
            self._radius *= 2 if 0.99 * self._radius < step < 1.01 * self._radius else 1
        elif evaluation.is_feasible:  # The sample misled, so trust it less far.
            self._radius = min(self._radius, step / 4)
        self._evaluations += [evaluation] * is_kept
        residual = max(evaluation.whole.violations.residual, -evaluation.margins.min(initial=0))
        program = self._whole.program
        expected = np.r_[
            x[: program.first_stage], evaluation.whole.expected[: program.per_scenario]
        ]
        snapshot = Snapshot(Residuals(evaluation.cost, residual, residual), expected, self._whole)
        self.history.append(Record(EXACT, snapshot, 1, run.clock.seconds - began))
        run.announce(self.history[-1])
        return evaluation

    def _bracket(self) -> tuple[np.ndarray, float] | None:
        """The border of the held constraints, between the best decision and one just beyond it;
        and the gain there. Both must have come from a corrected sample."""
        best, later = self._best, self._evaluations[1:]
        beyond = next((each for each in reversed(later) if not each.is_feasible), None)
        if best not in later or best is None or beyond is None or not beyond.has_equilibria:
            return None
        is_progress = self._evaluations[-1] in (best, beyond)
        if (
            not (is_progress and beyond.cost < best.cost)
            or self._distance(best.x, beyond.x) > _NEAR
        ):
            return None
        inside = np.maximum(best.surpluses, 0)[beyond.is_violated]
        outside = beyond.surpluses[beyond.is_violated]
        if (outside[self._is_chance[beyond.is_violated]] > -PICKED / 2 / self._oracle.count).any():
            return None  # The scenarios in between are picked, so the sample has the exact border.
        share = float(np.nan_to_num(inside / (inside - outside)).min())
        return best.x + share * (beyond.x - best.x), share * (best.cost - beyond.cost)

    def _proposed(self, centre: ChunkedEvaluation, is_far: bool) -> tuple[Proposal, float]:
        """The optimum of the sample, corrected at ``centre``, and its predicted gain.

        Far out, the corrected gradients are those of the whole, and a search shows where they lead.
        """
        correction = self._oracle.correction(centre)
        if (
            not any(each.is_feasible for each in self._evaluations[-3:])
            and len(self._evaluations) > 2
        ):
            # Aim past a border that the decisions keep falling short of.
            misses = np.where(centre.is_violated & (centre.surpluses > -1e15), centre.surpluses, 0)
            correction = replace(correction, surpluses=correction.surpluses + misses)
        correction = self._relaxed(centre, correction)
        instance = self._corrected(centre.x, correction)
        if is_far:
            self._radius, found = 1.0, self._searched(instance, None)
        else:
            run = replace(self._run, options=replace(self._run.options, starts=1), observers=())
            found = _proposal(find(run, self._around(instance, centre.x), instance.at(centre.x)))
            if not (found.is_feasible or found.status in STOPS or self._best):
                found = self._searched(instance, instance.at(centre.x))
        if found.status in STOPS:
            raise Stop(found.status)
        return found, correction.sample_cost - found.cost

    def _relaxed(self, centre: ChunkedEvaluation, correction: Correction) -> Correction:
        """A drawn scenario stands for many, so it can bar a step for which a chance has room."""
        heaviest = 1.01 * self._oracle.sample.rows.weights.max()
        has_room = self._is_chance & (centre.surpluses > 0.5 / self._oracle.count)
        more = np.where(has_room, np.maximum(heaviest - centre.surpluses, 0), 0)
        if not (centre.is_feasible and more.any() and self._relaxed_steps):
            return correction
        self._relaxed_steps -= 1
        return replace(correction, surpluses=correction.surpluses + more)

    def _corrected(self, x: np.ndarray, correction: Correction) -> Instance:
        base = self._oracle.over_sample(self._solver.base)
        program = base.program
        step = program.variables[: program.first_stage].values - constant(x)
        cost, *linear_terms = (ca.dot(constant(each), step) for each in correction.gradients)
        rows, holds = ca.SX(program.held.values), []
        for hold, offset, linear_term in zip(
            program.holds, correction.surpluses, linear_terms, strict=True
        ):
            if isinstance(hold.how, Chance):
                level = float(np.clip(hold.how.level - offset, 1e-9, 1))
                hold = hold._replace(how=replace(hold.how, level=level))
            else:
                rows[hold.rows[0]] += offset + linear_term
            holds.append(hold)
        held, objective = replace(program.held, values=rows), program.objective + cost
        program = replace(program, objective=objective, held=held, holds=tuple(holds))
        return replace(base, program=program)

    def _around(self, instance: Instance, x: np.ndarray) -> Instance:
        """Within the distance to which the sample is trusted."""
        program, reach = instance.program, self._radius * self._sizes(x)
        reach = np.where(self._integrality > 0, np.floor(reach + 1e-9), reach)
        lower, upper = program.lower.copy(), program.upper.copy()
        ends = np.clip([x - reach, x + reach], lower[: len(x)], upper[: len(x)])
        lower[: len(x)], upper[: len(x)] = ends
        return replace(instance, program=replace(program, lower=lower, upper=upper))

    def _searched(self, instance: Instance, warm: Point | None) -> Proposal:
        self.search = find(self._run, instance, warm)
        found = _proposal(self.search)
        self.x = found.x
        return found

    def _is_negligible(self, gain: float, share: float | None = None) -> bool:
        assert self._best is not None
        unit, cost = abs(self._solver.scaled.program.objective_unit), abs(self._best.cost)
        size = np.clip(unit, cost, FAR * cost)  # The unit may be far too large.
        return gain <= (share or self._gain) * size

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.max([self._solver.units, self._integrality, abs(x)], axis=0)

    def _is_parallel(self, x: np.ndarray, other: np.ndarray) -> bool:
        """Whether two far points lie in one direction."""
        one, two = (each / self._solver.units for each in (x, other))
        return bool(one @ two > 0.99 * np.linalg.norm(one) * np.linalg.norm(two))

    def _distance(self, x: np.ndarray, other: np.ndarray) -> float:
        return float((abs(x - other) / self._sizes(other)).max(initial=0))


def _proposal(answer: Answer) -> Proposal:
    found, program = answer.best, answer.instance.program
    if has(found.notes, Code.TIES_SHARED):
        raise Inseparable("ties must be split among them to meet a held constraint")
    plain = found.point.first_stage * program.variables.units[: program.first_stage]
    whole = np.where(program.integrality[: program.first_stage] > 0, plain.round(), plain) + 0.0
    cost = found.plain_cost(answer.instance)
    return Proposal(whole, cost, found.status, found.is_feasible, found.is_proven)
