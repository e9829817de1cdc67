"""The search for a linear or integer second stage that means tie together across the scenarios."""

from dataclasses import replace

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.core.status import Status
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, record_of
from pysmpec.search.incumbent import refuted
from pysmpec.search.protocol import Ability, Search, Start

_MOST_NODES = 20_000


class ExtensiveMip(Search):
    name, method = "extensive", "one linear or mixed-integer program"
    takes = Ability.INTEGERS

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if structure.program.holds and any(block.has_integers for block in structure.blocks):
            return None
        if not structure.is_coupled:
            return "no held constraint bears on a second stage"
        if not structure.program.holds_only_means:
            return "a held constraint is no mean"
        is_linear = Formulation(structure.program, structure.instance.data[0]).is_linear
        return None if is_linear else "it is not linear"

    def solve(self, start: Start) -> None:
        run, instance = self._run, self._instance
        form, began = Formulation(instance.program, instance.data[0]), run.clock.seconds
        mixed = form.extensive(instance)
        run.clock.spend(1e-2 + 2e-5 * mixed.matrix.nnz)
        status, x, _ = outcome = mixed.minimise(run.clock, Limits(_MOST_NODES))
        if np.isfinite(x).all():
            x = mixed.on_vertex(x)[1] if mixed.integrality.any() else x
            point = form.point(x, len(instance))
            measure = ResidualCheck(instance.program).measure(instance, point)
            is_feasible = measure.is_feasible(run.options.tolerance)
            found = Evaluation(point, measure, status, is_feasible, self.name, "pieces")
            history = (record_of(found, instance, 1, run.clock.seconds - began),)
            is_best = outcome.bears_out(measure.objective, instance.program.objective_unit)
            is_proven = is_best or mixed.is_unbounded(outcome)
            found = replace(found, history=history, is_answered=True, is_proven=is_proven)
            stands = is_feasible and (is_best or status != Status.CONVERGED)
            self._incumbent.offer(found if stands else found.unfinished())
            run.announce(history[0])
        else:
            found = self._oracle.evaluate(start.point.first_stage).unfinished()
            is_refuted = status == Status.INFEASIBLE and not found.is_feasible
            self._incumbent.offer(refuted(found) if is_refuted else found)
        run.clock.check()
