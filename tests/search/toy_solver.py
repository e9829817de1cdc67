"""An equilibrium solver that knows nothing of the library but its protocol."""

import numpy as np

from pysmpec.core.factored import Factor
from pysmpec.equilibria.solver import BlockResponse, Feature, Grade
from pysmpec.program.blocks import Kind
from pysmpec.program.residuals import tabulator


class Bisection:
    """Finds the zero of min(g, h), for one pair in one variable."""

    name, engine = "bisection", "implicit"
    scenarios_seen = 0

    def __init__(self, run, structure, block):
        program, self.per_scenario = (
            structure.program.within(block.per_scenario),
            block.per_scenario,
        )
        self.sides = [tabulator(program, each.values) for each in (program.g, program.h)]

    @staticmethod
    def refusal(structure, block):
        is_scalar = block.kind == Kind.UNIQUE and block.pairs == len(block.per_scenario) == 1
        return None if is_scalar else "it is not one increasing pair"

    @staticmethod
    def provides(block):
        return Feature.COMPLETE | Feature.OPTIMAL

    def solve(self, instance, first_stage, guess):
        Bisection.scenarios_seen += len(instance)
        low, high = np.full((len(instance), 1), -1e3), np.full((len(instance), 1), 1e3)
        for _ in range(60):
            middle = (low + high) / 2
            is_above = (
                np.minimum(*(side(middle, first_stage, instance.data) for side in self.sides)) > 0
            )
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return BlockResponse(
            Factor(self.per_scenario, high), np.full(len(instance), Grade.FEASIBLE)
        )
