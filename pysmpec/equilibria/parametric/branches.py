"""Affine blocks of few pairs and of any kind, by trying every branch in every scenario.

A *branch* holds one side of each pair at zero. That leaves a linear or quadratic program, whose
bases the scenarios share.
"""

from itertools import product

import numpy as np

from pysmpec.core.notes import Code, note
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.parametric.solver import Bases, polyhedral_refusal
from pysmpec.equilibria.solver import BlockResponse, Grade
from pysmpec.program.blocks import MOST_BRANCHED, Block, Kind, Structure
from pysmpec.program.instance import Instance
from pysmpec.program.run import Fault


class Branches(Bases):
    name, is_monotone = "every branch", False
    _may_miss = False  # Whether a branch has failed where another gave an equilibrium.

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        if why := polyhedral_refusal(block):
            return why
        if block.kind != Kind.GENERAL:
            return "its equilibria are not separate"
        return f"it has more than {MOST_BRANCHED} pairs" if block.pairs > MOST_BRANCHED else None

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        self._may_miss = False
        found = super().solve(instance, first_stage, guess)
        return found._replace(notes=found.notes + note(Code.RESPONSE_FAILED, when=self._may_miss))

    def _basis_cache(self, block: Block, tolerance: float) -> BasisCache:
        firsts = np.array(list(product((True, False), repeat=block.pairs)), dtype=bool)
        self._possible = list(range(len(firsts)))
        return BasisCache(self.form, tolerance, branches=np.hstack([firsts, ~firsts]))

    def _locate(
        self, parameters: np.ndarray, x: np.ndarray, data: np.ndarray, hints: np.ndarray | None
    ) -> np.ndarray:
        basis_cache, count = self.basis_cache, len(parameters)
        best, trial = np.zeros(count, np.int32), parameters.copy()
        ranks, values = np.full(count, np.inf), np.full(count, np.inf)
        has_failed = np.zeros(count, dtype=bool)
        for branch in list(self._possible):
            choice = basis_cache.locate(trial, None, branch)
            grades, value = basis_cache.grades[choice], np.zeros(count)
            if len(holds := np.flatnonzero(grades == Grade.FEASIBLE)):
                own = x if x.ndim == 1 else x[holds]
                value[holds] = self.costs(trial[holds], choice[holds], own, data[holds])
            # Breaking a row of the leader's is nearer to feasible than having no equilibrium.
            rank = grades + np.isnan(basis_cache.maps[choice, 0, 0]) / 2
            # A branch that failed may hold an equilibrium, so the others prove nothing.
            rank[grades == Grade.FAILED] = Grade.INFEASIBLE - 0.25
            has_failed |= grades == Grade.FAILED
            infeasible = np.flatnonzero((grades == Grade.INFEASIBLE) & (rank <= ranks))
            value[infeasible] = basis_cache.values(trial[infeasible], choice[infeasible], [-1])[
                :, 0
            ]
            takes = (rank < ranks) | ((rank == ranks) & ~(value >= values) & ~np.isnan(value))
            best[takes], ranks[takes], values[takes] = choice[takes], rank[takes], value[takes]
            if len(self.form.varying.rows):
                parameters[takes] = trial[takes]
            if basis_cache.is_always_infeasible(int(choice[0])) and len(self._possible) > 1:
                self._possible.remove(branch)
        self._may_miss |= bool((has_failed & (basis_cache.grades[best] == Grade.FEASIBLE)).any())
        return best

    def _fault(self, scenario: int, parameters: np.ndarray, choice: np.ndarray) -> Fault:
        fault = super()._fault(scenario, parameters, choice)
        return Fault(scenario, "The followers have no equilibrium", f"nearest to one, {fault.why}")
