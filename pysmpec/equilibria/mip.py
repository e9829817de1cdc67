"""A second stage that is integer, or that affine followers see, by a mixed-integer program in each
scenario. Each pair is an SOS1 constraint, and strong duality makes a revenue linear."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysmpec.backends.algebra import column
from pysmpec.backends.limits import Limits
from pysmpec.backends.mip import Mixed
from pysmpec.core.errors import ModelError, listing
from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.equilibria.simplex.solver import OwnBases
from pysmpec.equilibria.solver import BlockResponse, Feature, Grade
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.run import Fault, Run
from pysmpec.program.second_stage import as_first_stage

_MOST_NODES, _MOST_WORK = 20_000, 1.5e7  # The second is in nodes times columns.
_LEVELS, _REACH = np.linspace(0, 1, 9), 10.0  # Across the second stage's box, at most so far.


class MixedIntegerRecourse:
    name, engine = "a mixed-integer program in each scenario", "implicit"

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        self._run, self._per_scenario = run, block.per_scenario
        self._form = _formulation(structure, block)
        program = self._form.program
        self._nodes = _MOST_NODES
        if not block.has_integers:
            self._nodes = min(_MOST_NODES, 1 + int(_MOST_WORK / self._form.width))
        if name := self._form.unknown_function:
            raise ModelError(
                f"A second stage with the integer {listing(sorted(program.integers))} goes to "
                f"SCIP, which has no {name}. Write it otherwise."
            )

    @staticmethod
    def provides(block: Block) -> Feature:
        return Feature.EXACT | Feature.COMPLETE | Feature.OPTIMAL

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        if block.has_integers:
            return "its followers have integer variables" if block.kind == Kind.INTEGER else None
        if not block.reacts_to_second_stage or block.form is None:
            return "it has no integer variables, and no affine followers behind a second stage"
        return None if _formulation(structure, block).is_cost_linear else "its cost is curved"

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        form, clock, count = self._form, self._run.clock, len(instance)
        data = np.c_[instance.data, np.tile(first_stage, (count, 1))]
        per_scenario, statuses = np.full((count, len(self._per_scenario)), np.nan), []
        has_ray = False
        for k in range(count):
            clock.spend(3e-3 + 1e-4 * form.width * (10 if form.is_curved.any() else 1))
            one = Instance(form.program, data[k : k + 1], np.ones(1))
            mixed = form.extensive(one)
            start = self._start(one, mixed) if self._nodes < _MOST_NODES else None
            outcome = mixed.minimise(clock, Limits(self._nodes), start)
            clock.check()
            statuses.append(outcome.status)
            has_ray = has_ray or mixed.is_unbounded(outcome)
            if np.isfinite(outcome.x).all():
                per_scenario[k] = form.point(mixed.on_vertex(outcome.x)[1], 1).per_scenario[0]
        ends, has_point = np.array(statuses), np.isfinite(per_scenario).all(axis=1)
        grades = np.select(
            [ends == Status.INFEASIBLE, ~has_point, ends == Status.UNBOUNDED],
            [Grade.INFEASIBLE, Grade.FAILED, Grade.UNBOUNDED],
            Grade.FEASIBLE,
        )
        cut, fault = int((has_point & (ends != Status.CONVERGED)).sum()), None
        if Grade.INFEASIBLE in grades:
            whole = listing(sorted(form.program.integers)) if form.program.integers else None
            why = f"no {f'whole values of {whole}' if whole else 'values of it'} meet its rows"
            fault = Fault(
                int(np.argmax(grades == Grade.INFEASIBLE)), "The second stage is infeasible", why
            )
        notes = note(Code.SECOND_STAGE_BUDGET, cut, when=cut and Grade.UNBOUNDED not in grades)
        proven = frozenset([Grade.INFEASIBLE, *[Grade.UNBOUNDED] * has_ray])
        return BlockResponse(Factor(self._per_scenario, per_scenario), grades, notes, fault, proven)

    def _start(self, one: Instance, mixed: Mixed) -> np.ndarray | None:
        """In a large block, branching may find no point at all. So the followers answer a few
        levels of the second stage, and the simplex method finds the best point on each branch."""
        if self._followers is None:
            return None
        solver, given, order = self._followers
        lower, upper = (end[: given.first_stage] for end in given.box)
        centre, found = given.inside(given.start, 0)[: given.first_stage], []
        lower, upper = np.maximum(lower, centre - _REACH), np.minimum(upper, centre + _REACH)
        for leading in lower + _LEVELS[:, None] * (upper - lower):
            answer = solver.regions(leading, one.data).values(np.arange(given.per_scenario))[0]
            if np.isfinite(answer).all():
                point = Point(leading[:0], np.r_[leading, answer][None, np.argsort(order)])
                status, x = mixed.on_vertex(self._form.columns(one, point))
                found += [x] * (status == Status.CONVERGED)
        return min(found, key=lambda x: mixed.cost @ x, default=None)

    @cached_property
    def _followers(self) -> tuple[OwnBases, Program, np.ndarray] | None:
        """With the second stage given, if they then state one linear program."""
        form = self._form
        given, order = as_first_stage(Instance(form.program, form.example[None], np.ones(1)))
        structure = Structure(given)
        block = structure.merged(structure.blocks)
        if block.linear_program is None:
            return None
        return OwnBases(self._run, structure, block), given.program, order


def _formulation(structure: Structure, block: Block) -> Formulation:
    """With the first-stage variables as more data, so that a product with one of them is linear."""
    program = structure.program.within(block.per_scenario)
    later = np.arange(program.first_stage, len(program.variables))
    data = column([program.data, program.variables[: program.first_stage].values])
    example = np.r_[structure.instance.data[0], program.start[: program.first_stage]]
    return Formulation(replace(program.reordered(later, 0), data=data), example)
