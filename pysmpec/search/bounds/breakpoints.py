"""Proves the optimum where each block sees one number, by a piecewise-linear mixed program.

Shared bases give each block's segments. The scenarios' breakpoints are merged first, so the work
grows in step with their number. Runs of segments are replaced by lines below them, and split only
where the best decision lies.
"""

import numpy as np

from pysmpec.core.factored import blank
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.segment_mip import SegmentMip, is_apart, layout_of
from pysmpec.equilibria.parametric.segments import EXACT_UP_TO, Segments, expected, underestimated
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Point
from pysmpec.search.bounds.prover import Prover

_SPLIT = 12


class ByBreakpoints(Prover):
    method = "a mixed program over the segments of each block"

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        instance = structure.instance
        if not instance.has_roles or instance.has_recourse or layout_of(structure) is None:
            return "the followers are not monotone blocks that each see one number"
        return None

    def prove(self) -> bool:
        run, oracle, incumbent = self._run, self._oracle, self._incumbent
        instance, layout = oracle.structure.instance, layout_of(oracle.structure)
        assert layout is not None
        segment_mip = SegmentMip(run, layout)
        segments, is_exact = segment_mip.segments(instance.data)
        if not is_exact:
            return False
        if is_apart(instance):
            cuts = []
        else:
            segments = [expected(each, instance.probabilities) for each in segments]
            cuts = [_parts(0, len(each.left), EXACT_UP_TO) for each in segments]
        while True:
            few = list(map(underestimated, segments, cuts)) if cuts else segments
            outcome = segment_mip.optimise(instance, few, limits=self._limits)
            if outcome.status == Status.UNBOUNDED:
                return False
            self._raise_bound(outcome.bound)
            if not np.isfinite(outcome.first_stage).all():
                run.clock.check()
                return True
            nothing = blank(len(instance), instance.program.per_scenario)
            self.propose(Point(outcome.first_stage, nothing), outcome.bound)
            if incumbent.is_closed or not cuts:
                return True
            finer = list(map(_split, segments, cuts, layout.combinations @ outcome.first_stage))
            if sum(map(len, finer)) == sum(map(len, cuts)):
                return True
            cuts = finer


def _parts(begin: int, end: int, most: int) -> np.ndarray:
    count = end - begin if end - begin <= most else _SPLIT
    return np.linspace(begin, end, count + 1).round().astype(int)


def _split(segments: Segments, cuts: np.ndarray, place: float) -> np.ndarray:
    """Split the runs of segments that hold this place."""
    runs = underestimated(segments, cuts)
    holds = np.flatnonzero((runs.left <= place + 1e-8) & (place - 1e-8 <= runs.right))
    return np.unique(np.concatenate([cuts, *(_parts(cuts[k], cuts[k + 1], _SPLIT) for k in holds)]))
