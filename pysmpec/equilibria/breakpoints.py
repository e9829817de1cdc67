"""A second stage with linear followers behind it, by a small mixed program in each scenario."""

import numpy as np

from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.equilibria.nlp.solver import TieBreaker
from pysmpec.equilibria.parametric.segment_mip import SegmentMip, layout_of
from pysmpec.equilibria.solver import BlockResponse, Feature, Grade
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.instance import Instance
from pysmpec.program.run import Run

_GRADES = {Status.INFEASIBLE: Grade.INFEASIBLE, Status.UNBOUNDED: Grade.UNBOUNDED}


class Breakpoints:
    name, engine = "a mixed program in each scenario", "implicit"

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        self._run, self._per_scenario = run, block.per_scenario
        self._program = structure.program.within(block.per_scenario)
        layout = layout_of(Structure(structure.instance.with_program(self._program)))
        assert layout is not None
        self._segment_mip = SegmentMip(run, layout)

    @staticmethod
    def provides(block: Block) -> Feature:
        return Feature.EXACT | Feature.COMPLETE | Feature.OPTIMAL

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        if not block.reacts_to_second_stage or block.form is None:
            return "it is no second stage with affine followers behind it"
        part = structure.instance.with_program(structure.program.within(block.per_scenario))
        if layout_of(Structure(part)) is None:
            return "its followers are not monotone blocks that each see one number"
        return None

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        segment_mip, part = self._segment_mip, instance.with_program(self._program)
        segments, is_exact = segment_mip.segments(part.data)
        ends = [
            segment_mip.optimise(part.subset([k]), [each.of(k) for each in segments], first_stage)
            for k in range(len(part))
        ]
        leading = segment_mip.leading(first_stage, np.vstack([end.later for end in ends]))
        holds = np.isfinite(leading).all(axis=1)
        grades = np.where(
            holds, Grade.FEASIBLE, [_GRADES.get(end.status, Grade.FAILED) for end in ends]
        )
        grades[[end.status == Status.UNBOUNDED for end in ends]] = Grade.UNBOUNDED
        values = np.full((len(part), len(self._program.variables)), np.nan)
        values[:, : leading.shape[1]] = leading
        for block, basis_cache in zip(
            segment_mip.layout.structure.blocks, segment_mip.basis_caches, strict=True
        ):
            parameters = basis_cache.form.parameters(leading[holds], part.data[holds])
            if holds.any():
                own = basis_cache.values(parameters, basis_cache.locate(parameters), slice(-1))
                values[np.ix_(holds, leading.shape[1] + block.per_scenario)] = own
        per_scenario = values[:, np.argsort(segment_mip.layout.order)[len(first_stage) :]]
        cut = sum(end.status == Status.ITERATION_LIMIT for end in ends)
        notes = note(Code.SECOND_STAGE_BUDGET, cut, when=cut)
        if not is_exact:
            notes += note(Code.SECOND_STAGE_LINEARISED)
            breaker = TieBreaker(self._run, part, first_stage, per_scenario)
            breaker.improve(np.arange(len(part)))
            per_scenario, grades = breaker.per_scenario, breaker.grades
        proven = frozenset([Grade.INFEASIBLE] * is_exact)
        return BlockResponse(Factor(self._per_scenario, per_scenario), grades, notes, None, proven)
