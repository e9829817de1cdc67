"""The search for a second stage with integer variables, whose cost jumps with the decision.

The extensive form of a sample gives a decision, and alternating minimisation improves it. That is a
heuristic unless the sample is the whole; it is not the integer L-shaped method.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pysmpec.backends.limits import Limits, Outcome
from pysmpec.backends.mip import Mixed
from pysmpec.core.clock import Stop
from pysmpec.core.notes import INEXACT, has
from pysmpec.core.status import Status
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance
from pysmpec.program.run import Evaluation, Run, Unfinished
from pysmpec.search.alternating import MOST_ROUNDS, Alternating
from pysmpec.search.protocol import Start, extremes

_SAMPLE_COLUMNS, _MOST_NODES = 1000, 2000


class IntegerRecourse(Alternating):
    name, method = (
        "extensive",
        "a mixed-integer program on a sample, and then alternating minimisation",
    )

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if any(block.has_integers for block in structure.blocks):
            return "it has held constraints" if structure.program.holds else None
        return "its second stage has no integer variables"

    def search(self, start: Start, others: int) -> None:
        """Decide for a sample, which takes in each scenario that its decision fails."""
        whole, form, clock = self._instance, self._form, self._run.clock
        if not whole.program.first_stage:
            return self.solve(start._replace(is_near=True))
        size = max(_SAMPLE_COLUMNS // form.width // (1 if form.is_linear else 4), 2)
        rare = extremes(whole.data)[: size // 4]
        for _ in range(MOST_ROUNDS):
            sample = whole.sample(size, self._run.options.seed, rare)
            first_stage, outcome = decide(self._run, form, sample)
            if first_stage is None:
                found = self._evaluate(start.point.first_stage)
                if outcome.status == Status.INFEASIBLE and not found.is_feasible:
                    self._incumbent.certify(found, outcome.status)
                clock.check()
                return self.solve(start._replace(is_near=True))
            found = self._evaluate(first_stage)
            if found.is_feasible or found.fault is None or found.fault.scenario in rare:
                break
            rare = np.append(rare, found.fault.scenario)
        is_best = outcome.bears_out(found.measure.objective, whole.program.objective_unit)
        if found.is_feasible and sample is whole and is_best:
            is_proven = not has(found.notes, *INEXACT)
            self._incumbent.offer(replace(found, status=outcome.status, is_proven=is_proven))
        else:
            self.solve(Start(whole.at(found.point.first_stage), is_near=True))

    def _first_decision(self, start: Start) -> np.ndarray:
        program, (x, per_scenario) = self._instance.program, start.point
        return program.rounded(program.inside(np.r_[x, per_scenario[0]], 0))[: len(x)]

    def _with_choices_fixed(self, found: Evaluation) -> Evaluation | None:
        instance, form, clock = self._instance, self._form, self._run.clock
        if not instance.program.first_stage or found.status == Status.UNBOUNDED:
            return found
        columns = form.columns(instance, found.point)
        rest = self._mixed.on_branch(columns, slice(instance.program.first_stage, None))
        clock.spend(1e-2 + 2e-5 * rest.matrix.nnz)
        outcome = rest.minimise(clock, Limits(_MOST_NODES), columns)
        clock.check()
        if rest.is_unbounded(outcome):
            self._incumbent.certify(found, Status.UNBOUNDED)
        if outcome.status != Status.CONVERGED:
            return None
        return self._evaluate(form.point(rest.on_vertex(outcome.x)[1], len(instance)).first_stage)

    def _response(self, first_stage: np.ndarray) -> Evaluation:
        try:
            found = self._oracle.evaluate(first_stage)
        except Stop as stop:
            finish = partial(super()._response, first_stage)
            raise Unfinished(stop.status, first_stage, finish) from None
        return found if found.status == Status.UNBOUNDED else found.unfinished()

    @cached_property
    def _form(self) -> Formulation:
        return Formulation(self._instance.program, self._instance.data[0])

    @cached_property
    def _mixed(self) -> Mixed:
        return self._form.extensive(self._instance)


def decide(run: Run, form: Formulation, sample: Instance) -> tuple[np.ndarray | None, Outcome]:
    """The best decision that a short search of the extensive form finds, and how that ended."""
    mixed = form.extensive(sample)
    run.clock.spend(0.1 + 2e-4 * mixed.matrix.nnz)
    outcome = mixed.minimise(run.clock, Limits(_MOST_NODES))
    if not np.isfinite(outcome.x).all():
        return None, outcome
    return form.point(mixed.on_vertex(outcome.x)[1], len(sample)).first_stage, outcome
