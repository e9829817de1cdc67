"""The search where the first stage depends on its recourse, as a retailer's order does."""

from dataclasses import replace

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
_LANDING = 0.1  # How far the leader's variables may move on the last branch.
_FEWEST_SAMPLED, _MOST_SAMPLED, _GROWTH = 8, 128, 16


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
        mus = mus[1 if may_jump else 3 :]
        landed = self._offer(oracle.evaluate(*start, radius=_LANDING * may_jump).unfinished())
        smooth, mu, is_converged = self._smoothed(
            landed.point if landed.is_feasible else start, mus
        )
        found = oracle.finished(instance, smooth, mu, _LANDING * (may_jump or mu > MU[-1]))
        if is_converged and found.is_feasible and landed.is_feasible:
            # Either is the best on its branch, unless smoothing went to another hill.
            gain = found.measure.objective - landed.measure.objective
            found = (
                replace(landed, status=found.status)
                if gain > 0 and (may_jump or gain < mu)
                else found
            )
        self._offer(found if is_converged else found.unfinished())

    def _smoothed(self, start: Point, mus: list[float]) -> tuple[Point, float, bool]:
        """The end of the last stage that converges, its mu, and whether any does."""
        run, reduction = self.run, self.oracle.reduction
        whole = reduction.instance
        first, *others = levels(whole, SAMPLE, _GROWTH, run.options.seed)
        solve = StagedSolve(run, reduction, first, reduction.start(start), first is whole)
        continuation, ends = Continuation(run, solve), list[tuple[Point, float, bool]]()
        for level in others:
            continuation.follow([Stage.at(mus[0])])
            solve.widen(level, level is whole)
        for mu in mus:
            continuation.follow([Stage.at(mu)])
            if ends and ends[-1][2] and not solve.is_converged:
                break
            ends = [(solve.point(), mu, solve.is_converged)]
        return ends[-1]
