"""Branch-and-cut on the extensive form: by HiGHS, or by SCIP if it has indicators."""

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.backends.mip import Mixed
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.search.alternating import MOST_ROUNDS
from pysmpec.search.branch_and_cut.method import BranchAndCut
from pysmpec.search.ranking import is_lower

_MOST_VARIABLES = 1e5


class SingleLevelMip(BranchAndCut):
    name, method = "extensive", "branch-and-cut on the extensive form"

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if why := BranchAndCut.refusal(structure):
            return why
        assert structure.two_stage is not None
        is_large = structure.two_stage.instance.size > _MOST_VARIABLES
        return "its extensive form is too large" if is_large else None

    def _branch(self, start: np.ndarray) -> bool:
        candidates, clock, instance = self._candidates, self._run.clock, self._problem.instance
        form = Formulation(instance.program, instance.data[0])
        mixed, known = form.extensive(instance), candidates.u
        nodes = int(SETTINGS.tree_effort / (1e-3 + 3e-6 * mixed.matrix.nnz))
        gaps = self._gap, self._gap * self._incumbent.cost_floor / 100
        limits = Limits(None if self._is_global else nodes, *gaps, candidates.report_bound)
        if known is not None:
            known = np.pad(known, (0, len(mixed.cost) - len(known)), constant_values=np.nan)
        clock.spend(1e-2 + 2e-5 * mixed.matrix.nnz)
        with clock.sharing(1 if self._is_global else 0.75):
            outcome = mixed.minimise(clock, limits, known)
            if outcome.status == Status.INFEASIBLE:  # That must hold at the user's tolerance too.
                looser = limits._replace(tolerance=min(self._run.options.tolerance, 1e-6) / 2)
                outcome = mixed.minimise(clock, looser)
        self._has_ray = mixed.is_unbounded(outcome)
        candidates.raise_bound(outcome.bound)
        is_settled = np.isfinite(outcome.x).all() and self._alternate(form, mixed, outcome.x)
        clock.check()
        return bool(is_settled)

    def _alternate(self, form: Formulation, mixed: Mixed, x: np.ndarray) -> bool:
        """Between the best point for the integers, and each scenario's best integers for that."""
        candidates, instance = self._candidates, self._problem.instance
        new, old = (
            np.flatnonzero(each.integrality[each.first_stage :])
            for each in (instance.program, self._instance.program)
        )
        for _ in range(MOST_ROUNDS):
            status, x = mixed.on_vertex(x)
            point, cost = form.point(x, len(instance)), mixed.cost @ x
            candidates.offer(point.first_stage, cost)
            if not len(new) or self._is_closed or status != Status.CONVERGED:
                break
            found = candidates.response(point.first_stage)
            if not (found.is_feasible and is_lower(found.measure.objective, cost)):
                break
            places = len(point.first_stage) + form.width * np.arange(len(instance))[:, None] + new
            x[places] = np.asarray(found.point.per_scenario)[:, old]
        return status == Status.CONVERGED
