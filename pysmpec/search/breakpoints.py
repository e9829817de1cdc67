"""The search for a second stage whose linear followers each see one number."""

from dataclasses import replace

import numpy as np

from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.segment_mip import SegmentMip, layout_of
from pysmpec.program.blocks import Structure
from pysmpec.program.run import Evaluation, Record, Run, record_of
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import Ability, Search, Start
from pysmpec.search.ranking import gains

_MOST_SEGMENTS = 1500  # In one mixed program for all scenarios of a sample.
_MOST_ROUNDS = 30


class BreakpointSearch(Search):
    method, takes = "a mixed program over the followers' steps", Ability.INTEGERS

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        layout = layout_of(oracle.structure)
        assert layout is not None
        self._segment_mip, self._history = SegmentMip(run, layout), list[Record]()
        self._segments, self._is_exact = self._segment_mip.segments(self._instance.data)

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if not any(block.reacts_to_second_stage for block in structure.blocks):
            return "no followers react to a second stage"
        if layout_of(structure) is None:
            return "the followers are not monotone blocks that each see one number"
        return None

    def solve(self, start: Start) -> None:
        """Alternate between each scenario's best segments and the best decision within those."""
        segment_mip, layout = self._segment_mip, self._segment_mip.layout
        found = self._evaluate(
            np.clip(
                start.point.first_stage,
                *(b[: layout.first_stage] for b in self._instance.program.box),
            )
        )
        if not found.is_feasible:
            return self.search(start, 0) if not start.is_near else None
        for _ in range(_MOST_ROUNDS):
            values = np.hstack(
                [
                    np.tile(found.point.first_stage, (len(self._instance), 1)),
                    found.point.per_scenario,
                ]
            )
            places = values[:, layout.order[: layout.combinations.shape[1]]] @ layout.combinations.T
            held = [
                segments.at(own) for segments, own in zip(self._segments, places.T, strict=True)
            ]
            outcome = segment_mip.optimise(self._instance, held)
            if outcome.status != Status.CONVERGED:
                return
            new = (
                self._evaluate(outcome.first_stage)
                if abs(outcome.first_stage - found.point.first_stage).max(initial=0) > 1e-10
                else found
            )
            if not (new.is_feasible and gains(new.measure.objective, 0, found.measure.objective)):
                if self._is_exact:
                    self._incumbent.offer(replace(found, status=Status.CONVERGED))
                return
            found = new

    def search(self, start: Start, others: int) -> None:
        """Choose the decision and every segment together, in as many scenarios as is cheap."""
        whole, total = self._instance, sum(len(each.left) for each in self._segments)
        sample = whole.sample(
            max(_MOST_SEGMENTS * len(whole) // max(total, 1), 2), self._run.options.seed
        )
        outcome = self._segment_mip.optimise(
            sample,
            self._segments if sample is whole else self._segment_mip.segments(sample.data)[0],
        )
        is_proven = self._is_exact and outcome.status in (Status.CONVERGED, Status.INFEASIBLE)
        if not np.isfinite(outcome.first_stage).all():
            found = self._evaluate(start.point.first_stage)
            if is_proven and not found.is_feasible:
                self._incumbent.offer(replace(found, status=Status.INFEASIBLE, is_proven=True))
        elif is_proven and sample is whole:
            if (found := self._evaluate(outcome.first_stage)).is_feasible:
                self._incumbent.offer(replace(found, status=Status.CONVERGED, is_proven=True))
        else:
            self.solve(Start(whole.at(outcome.first_stage), is_near=True))

    def _evaluate(self, first_stage: np.ndarray) -> Evaluation:
        began, found = self._run.clock.seconds, self._oracle.evaluate(first_stage).unfinished()
        self._history.append(record_of(found, self._instance, 1, self._run.clock.seconds - began))
        self._run.announce(self._history[-1])
        return self._incumbent.offer(replace(found, method="pieces", history=tuple(self._history)))
