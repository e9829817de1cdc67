"""The search for a second stage whose linear followers each see one number."""

import numpy as np

from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.segment_mip import SegmentMip, layout_of
from pysmpec.program.blocks import Structure
from pysmpec.program.run import Evaluation, Run
from pysmpec.search.alternating import Alternating
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import Start

_MOST_SEGMENTS = 1500  # In one mixed program for all scenarios of a sample.


class BreakpointSearch(Alternating):
    method = "a mixed program over the followers' segments"

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        layout = layout_of(oracle.structure)
        assert layout is not None
        self._segment_mip = SegmentMip(run, layout)
        self._segments, self._is_exact = self._segment_mip.segments(self._instance.data)

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if not any(block.reacts_to_second_stage for block in structure.blocks):
            return "no followers react to a second stage"
        if layout_of(structure) is None:
            return "the followers are not monotone blocks that each see one number"
        return None

    def search(self, start: Start, others: int) -> None:
        """Choose the decision and every segment together, in as many scenarios as is cheap."""
        whole, total = self._instance, sum(len(each.left) for each in self._segments)
        size = max(_MOST_SEGMENTS * len(whole) // max(total, 1), 2)
        sample = whole.sample(size, self._run.options.seed)
        segments = self._segments if sample is whole else self._segment_mip.segments(sample.data)[0]
        outcome = self._segment_mip.optimise(sample, segments)
        is_proven = self._is_exact and outcome.status in (Status.CONVERGED, Status.INFEASIBLE)
        if not np.isfinite(outcome.first_stage).all():
            found = self._evaluate(start.point.first_stage)
            if is_proven and not found.is_feasible:
                self._incumbent.certify(found, Status.INFEASIBLE)
        elif is_proven and sample is whole:
            if (found := self._evaluate(outcome.first_stage)).is_feasible:
                self._incumbent.certify(found, Status.CONVERGED)
        else:
            self.solve(Start(whole.at(outcome.first_stage), is_near=True))

    def _first_decision(self, start: Start) -> np.ndarray:
        x = start.point.first_stage
        return np.clip(x, *(end[: len(x)] for end in self._instance.program.box))

    def _with_choices_fixed(self, found: Evaluation) -> Evaluation | None:
        layout, (x, per_scenario) = self._segment_mip.layout, found.point
        values = np.hstack([np.tile(x, (len(self._instance), 1)), per_scenario])
        places = values[:, layout.order[: layout.combinations.shape[1]]] @ layout.combinations.T
        chosen = [each.at(own) for each, own in zip(self._segments, places.T, strict=True)]
        outcome = self._segment_mip.optimise(self._instance, chosen)
        return self._evaluate(outcome.first_stage) if outcome.status == Status.CONVERGED else None
