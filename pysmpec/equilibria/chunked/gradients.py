"""Each scenario's gradient of the cost and of the held rows, by the first-stage variables.

An entry of ``outputs`` picks, in each scenario, the cost (0) or a held row (from 1).
"""

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import pick
from pysmpec.core.clock import Clock
from pysmpec.core.holds import Hold, Mean
from pysmpec.equilibria.newton.pools import EXACT_MU, FLAT_MU, make_pool, request_at
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import AdjointRequest
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.shard import Costs, Shard
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Run
from pysmpec.program.vector import Vector


class ByRegions:
    def __init__(self, structure: Structure) -> None:
        self._program = structure.program
        self._costs: Costs | None = None

    def __call__(
        self,
        run: Run,
        oracle: Oracle,
        instance: Instance,
        point: Point,
        outputs: Sequence[np.ndarray],
    ) -> list[np.ndarray]:
        solvers = oracle.region_solvers
        self._costs = self._costs or Costs(self._program, solvers)
        shard = Shard(solvers, self._costs, instance.data, instance.probabilities, None, True)
        model = shard.linearised(point.first_stage, has_facets=False)
        table = np.concatenate([model.gradients[:, None], model.held[:, :, 1:]], axis=1)
        return [table[np.arange(len(table)), each] for each in outputs]


class ByAdjoints:
    def __init__(self, structure: Structure) -> None:
        program, blocks = structure.program, structure.blocks
        hinged = pick(
            program.per_scenario_symbols, slice(program.per_scenario - program.hinges.numel(), None)
        )
        exact = program.hinge_values(lambda _, hinge: ca.fmax(hinge, 0))
        rows = Vector.joined([Vector.of([("cost", program.objective)]), program.held])
        rows = replace(rows, values=ca.substitute(rows.values, hinged, exact))
        program = replace(program, held=rows, holds=(Hold("cost", Mean(), (0,)),))
        is_monotone = all(each.is_monotone for each in blocks)
        self._reduction = Reduction(
            structure.instance.with_program(program), Clock(), is_monotone, is_curved=False
        )
        self._mu = FLAT_MU if any(each.is_monotone for each in blocks) else EXACT_MU

    def __call__(
        self,
        run: Run,
        oracle: Oracle,
        instance: Instance,
        point: Point,
        outputs: Sequence[np.ndarray],
    ) -> list[np.ndarray]:
        reduction = self._reduction
        per_scenario = reduction.completed(np.nan_to_num(point.per_scenario))[
            :, : reduction.system.unknowns
        ]
        pool = make_pool(run, reduction, instance, per_scenario, remote=False)
        request = request_at(reduction, point.first_stage, self._mu, self._mu**2)
        which, units = np.arange(len(instance)), np.eye(len(reduction.original.held))
        return [
            pool.adjoint(AdjointRequest(request, which, units[each], instance.probabilities))[1]
            for each in outputs
        ]
