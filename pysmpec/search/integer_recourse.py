"""The search for a second stage with integer variables, whose cost jumps with the decision.

The extensive form of a sample gives a decision, and alternating minimisation improves it. That is a
heuristic unless the sample is the whole; it is not the integer L-shaped method.
"""

from dataclasses import replace

import numpy as np

from pysmpec.backends.limits import Limits, Outcome
from pysmpec.core.clock import Stop
from pysmpec.core.notes import INEXACT, has
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance
from pysmpec.program.run import Evaluation, Record, Run, Unfinished, record_of
from pysmpec.search.incumbent import Incumbent
from pysmpec.search.protocol import Ability, Search, Start, extremes
from pysmpec.search.ranking import gains

_SAMPLE_COLUMNS, _MOST_NODES, _MOST_ROUNDS = 1000, 2000, 30


class IntegerRecourse(Search):
    name, method = "extensive", "a mixed-integer program on a sample, and then by turns"
    takes = Ability.INTEGERS

    def __init__(self, run: Run, oracle: Oracle, incumbent: Incumbent) -> None:
        super().__init__(run, oracle, incumbent)
        instance = self._instance
        self._form, self._history = Formulation(instance.program, instance.data[0]), list[Record]()

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if any(block.has_integers for block in structure.blocks):
            return "it has held constraints" if structure.program.holds else None
        return "its second stage has no integer variables"

    def solve(self, start: Start) -> None:
        """Alternate between each scenario's best integers and the best decision with those."""
        instance, form, clock = self._instance, self._form, self._run.clock
        program = instance.program
        values = program.rounded(
            program.inside(np.r_[start.point.first_stage, start.point.per_scenario[0]], 0)
        )
        found = self._evaluate(values[: program.first_stage])
        if not found.is_feasible:
            return self.search(start, 0) if not start.is_near else None
        mixed = form.extensive(instance) if program.first_stage else None
        for _ in range(_MOST_ROUNDS):
            new = found
            if mixed is not None and found.status != Status.UNBOUNDED:
                held = form.columns(instance, found.point)
                rest = mixed.settled(held, slice(program.first_stage, None))
                clock.spend(1e-2 + 2e-5 * mixed.matrix.nnz)
                outcome = rest.minimise(clock, Limits(_MOST_NODES), held)
                clock.check()
                if rest.is_unbounded(outcome):
                    self._incumbent.offer(replace(found, status=Status.UNBOUNDED, is_proven=True))
                if outcome.status != Status.CONVERGED:
                    return
                new = self._evaluate(
                    form.point(rest.on_vertex(outcome.x)[1], len(instance)).first_stage
                )
            if not (new.is_feasible and gains(new.measure.objective, 0, found.measure.objective)):
                self._incumbent.offer(replace(found, status=Status.CONVERGED))
                return
            found = new

    def search(self, start: Start, others: int) -> None:
        """Decide for a sample, which takes in each scenario that its decision fails."""
        whole, form, clock = self._instance, self._form, self._run.clock
        if not whole.program.first_stage:
            return self.solve(start._replace(is_near=True))
        size = max(_SAMPLE_COLUMNS // form.width // (1 if form.is_linear else 4), 2)
        rare = extremes(whole.data)[: size // 4]
        for _ in range(_MOST_ROUNDS):
            sample = whole.sample(size, self._run.options.seed, rare)
            first_stage, outcome = decide(self._run, form, sample)
            if first_stage is None:
                found = self._evaluate(start.point.first_stage)
                if outcome.status == Status.INFEASIBLE and not found.is_feasible:
                    self._incumbent.offer(replace(found, status=outcome.status, is_proven=True))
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

    def _evaluate(self, first_stage: np.ndarray) -> Evaluation:
        began = self._run.clock.seconds
        try:
            found = self._oracle.evaluate(first_stage)
        except Stop as stop:
            raise Unfinished(
                stop.status, first_stage, lambda: self._oracle.evaluate(first_stage).unfinished()
            ) from None
        found = found if found.status == Status.UNBOUNDED else found.unfinished()
        self._history.append(record_of(found, self._instance, 1, self._run.clock.seconds - began))
        self._run.announce(self._history[-1])
        return self._incumbent.offer(replace(found, method="pieces", history=tuple(self._history)))


def decide(run: Run, form: Formulation, sample: Instance) -> tuple[np.ndarray | None, Outcome]:
    """The best decision that a short search of the extensive form finds, and how that ended."""
    mixed = form.extensive(sample)
    run.clock.spend(0.1 + 2e-4 * mixed.matrix.nnz)
    outcome = mixed.minimise(run.clock, Limits(_MOST_NODES))
    if not np.isfinite(outcome.x).all():
        return None, outcome
    return form.point(mixed.on_vertex(outcome.x)[1], len(sample)).first_stage, outcome
