"""The search where the first stage depends on its recourse, as a retailer's order does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.nlp.continuation import Continuation
from pysmpec.equilibria.stages.coupled import MU, SAMPLE, CoupledOracle, blending
from pysmpec.program.blocks import Kind
from pysmpec.program.instance import Point
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.reformulations.stages import in_one_scenario, most_in_one
from pysmpec.program.run import Evaluation, record_of
from pysmpec.search.protocol import Answer, Decomposition, levels
from pysmpec.search.stages.smoothing import StagedSolve

_MANY = 256  # From so many scenarios on, smoothing must blend their jumps.
_MOST_RETREATS = 4
_LANDING = 0.1  # How far the leader's variables may move on the last branch.
_FEWEST_SAMPLED, _MOST_SAMPLED, _GROWTH = 8, 128, 16


class _StageEnd(NamedTuple):
    point: Point
    mu: float
    is_converged: bool


class BySmoothing(Decomposition):
    method = (
        "a search on the deterministic equivalent of a sample, and then smoothing on all the "
        "scenarios, with each one's block eliminated"
    )
    oracle: CoupledOracle

    def answer(self, warm: Point | None, searches: bool) -> Answer:
        incumbent, instance, ending = self.incumbent, self.instance, None
        program = instance.program
        start = warm or instance.at(program.inside(program.start, 0.1)[: program.first_stage])
        try:
            if warm is not None:
                self._offer(self.oracle.evaluate(*warm).unfinished())
            self._descend(self._best_of_sample(warm) if searches and program.first_stage else start)
        except Stop as stop:
            if incumbent.best is None:
                raise Stop(stop.status) from None
            ending = stop.status
        return self._answer(incumbent.verdict(ending), self.oracle.structure)

    def _offer(self, found: Evaluation) -> Evaluation:
        if found.is_feasible:
            found = replace(found, history=(record_of(found, self.instance, 1, 0.0),))
            self.run.announce(found.history[0])
        return self.incumbent.offer(found)

    def _best_of_sample(self, warm: Point | None) -> Point:
        most = most_in_one(self.oracle.structure)
        size = int(np.clip(most // 8, _FEWEST_SAMPLED, _MOST_SAMPLED))
        flat = in_one_scenario(self.instance.sample(size, self.run.options.seed))
        assert flat is not None
        inner = scaled(flat.instance)
        start = warm and inner.converted(flat.instance.at(warm.first_stage), flat.instance)
        with self.run.clock.sharing(0.4):
            found = self._solve(inner, start, True).best
        if found.status == Status.INTERRUPTED:
            raise Stop(found.status)
        return flat.back(flat.instance.converted(found.point, inner))

    def _descend(self, start: Point) -> None:
        """A sample's decision may lie on a tie that smoothing leaves, so both ends count."""
        oracle, instance, blocks = self.oracle, self.instance, self.oracle.structure.blocks
        may_jump = any(
            b.kind == Kind.LINEAR and b.part.is_primal[b.part.first_stage :].any() for b in blocks
        )
        mus = blending(instance, 0.1) if may_jump and len(instance) >= _MANY else list(MU)
        landed = self._offer(oracle.evaluate(*start, radius=_LANDING * may_jump).unfinished())
        start = landed.point if landed.is_feasible else start
        solve, end = self._smoothed(start, mus[1 if may_jump else 3 :])
        found = oracle.finished(
            instance, end.point, end.mu, _LANDING * (may_jump or end.mu > MU[-1])
        )
        for _ in range(_MOST_RETREATS):
            # The exact followers may break a row of the leader's that the smoothed ones meet.
            if found.status != Status.INFEASIBLE or found.fault or not end.is_converged:
                break
            solve.tighten(2 * found.measure.relative, end.mu)
            end = _end_of_stage(Continuation(self.run, solve), solve, end.mu)
            found = oracle.finished(instance, end.point, end.mu, _LANDING)
        if end.is_converged and found.is_feasible and landed.is_feasible:
            # Either is the best on its branch, unless smoothing went to another hill.
            loss = found.measure.objective - landed.measure.objective
            if loss > 0 and (may_jump or loss < end.mu):
                found = replace(landed, status=found.status)
        # A fault refutes this decision alone.
        self._offer(found if end.is_converged and not found.fault else found.unfinished())

    def _smoothed(self, start: Point, mus: list[float]) -> tuple[StagedSolve, _StageEnd]:
        """With the end of the last stage that converges, if any does."""
        run, reduction = self.run, self.oracle.reduction
        whole = reduction.instance
        first, *others = levels(whole, SAMPLE, _GROWTH, run.options.seed)
        solve = StagedSolve(run, reduction, first, reduction.start(start), first is whole)
        continuation = Continuation(run, solve)
        for level in others:
            continuation.follow([Stage.at(mus[0])])
            solve.widen(level, level is whole)
        last = _end_of_stage(continuation, solve, mus[0])
        for mu in mus[1:]:
            if (
                not (end := _end_of_stage(continuation, solve, mu)).is_converged
                and last.is_converged
            ):
                break
            last = end
        return solve, last


def _end_of_stage(continuation: Continuation, solve: StagedSolve, mu: float) -> _StageEnd:
    continuation.follow([Stage.at(mu)])
    return _StageEnd(solve.point(), mu, solve.is_converged)
