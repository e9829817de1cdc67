"""A search that knows nothing of the library but the oracle and the incumbent."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from pysmpec.core.status import Status
from pysmpec.equilibria.solver import Feature
from pysmpec.search.protocol import Ability, Search


class Brent(Search):
    method, needs, takes = "Brent's method", Feature.OPTIMAL, Ability.LAZY
    solves = 0

    @staticmethod
    def refusal(structure):
        return None if structure.program.first_stage == 1 else "the leader has several variables"

    def solve(self, start):
        Brent.solves += 1
        end = minimize_scalar(
            lambda x: self._oracle.evaluate(np.array([x])).measure.objective,
            bounds=[bound[0] for bound in self._instance.program.box],
            options={"xatol": 1e-9},
        )
        found = self._oracle.evaluate(np.array([end.x]))
        self._incumbent.offer(replace(found, status=Status.CONVERGED))
