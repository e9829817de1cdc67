"""Branch-and-cut on the extensive form: by HiGHS, or by SCIP if it has indicators."""

from functools import cached_property

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.backends.mip import Mixed
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.integer_domain import Choice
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

    def _branch(self) -> None:
        candidates, clock, mixed = self._candidates, self._run.clock, self._mixed
        known, limits = candidates.u, self._limits._replace(report=candidates.report_bound)
        if known is not None:
            known = np.pad(known, (0, len(mixed.cost) - len(known)), constant_values=np.nan)
        with clock.sharing(1 if self._is_global else 0.75):
            outcome = mixed.minimise(clock, limits, known)
            if outcome.status == Status.INFEASIBLE:  # That must hold at the user's tolerance too.
                looser = limits._replace(tolerance=min(self._run.options.tolerance, 1e-6) / 2)
                outcome = mixed.minimise(clock, looser)
        self._has_ray = mixed.is_unbounded(outcome)
        candidates.raise_bound(outcome.bound)
        self._offer(outcome.x)

    def _optimum_with(self, choice: Choice) -> float:
        lower, upper = (
            np.r_[own, whole[len(own) :]]
            for own, whole in zip(self._box_with(choice), self._mixed.bounds, strict=True)
        )
        outcome = self._mixed._replace(bounds=(lower, upper)).minimise(
            self._run.clock, self._limits
        )
        cost = self._offer(outcome.x)
        return cost if outcome.status == Status.CONVERGED else np.inf

    def _offer(self, x: np.ndarray) -> float:
        """Give the cost of a solver's point. With integer recourse, first alternate between the
        best point for the integers and each scenario's best integers for that."""
        candidates, instance, mixed = self._candidates, self._problem.instance, self._mixed
        self._run.clock.spend(1e-2 + 2e-5 * mixed.matrix.nnz)
        new, old = (
            np.flatnonzero(each.integrality[each.first_stage :])
            for each in (instance.program, self._instance.program)
        )
        cost = np.inf
        for _ in range(MOST_ROUNDS if np.isfinite(x).all() else 0):
            status, x = mixed.on_vertex(x)
            u, cost = self._form.point(x, len(instance)).first_stage, mixed.cost @ x
            if status != Status.CONVERGED:  # Then it may have gained by the tolerances.
                cost = candidates.by_oracle(u).cost
                break
            candidates.offer(u, cost)
            if not len(new) or self._is_closed:
                break
            found = candidates.response(u)
            if not (found.is_feasible and is_lower(found.measure.objective, cost)):
                break
            places = len(u) + self._form.width * np.arange(len(instance))[:, None] + new
            x[places] = np.asarray(found.point.per_scenario)[:, old]
        self._run.clock.check()
        return cost

    @cached_property
    def _form(self) -> Formulation:
        return Formulation(self._problem.instance.program, self._problem.instance.data[0])

    @cached_property
    def _mixed(self) -> Mixed:
        return self._form.extensive(self._problem.instance)

    @cached_property
    def _limits(self) -> Limits:
        effort = self._run.options.effort * SETTINGS.tree_effort
        nodes = None if self._is_global else int(effort / (1e-3 + 3e-6 * self._mixed.matrix.nnz))
        return Limits(nodes, self._gap, self._gap * self._incumbent.cost_floor / 100)
