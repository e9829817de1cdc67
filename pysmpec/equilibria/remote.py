"""The response, with each scenario solved on a Dask worker."""

from typing import Any

import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.backends.dask.cluster import Cluster
from pysmpec.core.clock import Clock
from pysmpec.core.factored import stacked
from pysmpec.core.notes import merged
from pysmpec.core.options import Options
from pysmpec.equilibria.oracle import Oracle, Solved
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance
from pysmpec.program.packing import pack, unpack
from pysmpec.program.run import Run


def oracle_for(run: Run, structure: Structure) -> Oracle:
    return (Oracle if run.client is None else _Remote)(run, structure)


class _Remote(Oracle):
    def solved(
        self, first_stage: np.ndarray, guess: np.ndarray | None, instance: Instance
    ) -> Solved:
        run, packed = self._run, pack(instance.program)
        options = Options(tolerance=run.options.tolerance, threads=1)

        def arguments(rows: slice) -> tuple[Any, ...]:
            part = instance.subset(rows)
            own = None if guess is None else guess[rows]
            return packed, options, part.data, part.probabilities, own

        cluster = Cluster(_RemotePart, arguments, len(instance), run.client, run.clock)
        parts: list[Solved] = cluster.ask(_RemotePart.solved, first_stage)
        faults = (
            each.fault._replace(scenario=offset + each.fault.scenario)
            for each, offset in zip(parts, cluster.offsets, strict=True)
            if each.fault
        )
        return Solved(
            stacked([each.per_scenario for each in parts]),
            frozenset().union(*(each.grades for each in parts)),
            frozenset().union(*(each.proven for each in parts)),
            merged(each.notes for each in parts),
            next(faults, None),
        )


class _RemotePart:
    def __init__(
        self,
        packed: bytes,
        options: Options,
        data: np.ndarray,
        weights: np.ndarray,
        guess: np.ndarray | None,
    ) -> None:
        self._arguments = packed, options, data, weights, guess

    @turn()
    def solved(self, first_stage: np.ndarray) -> Solved:
        packed, options, data, weights, guess = self._arguments
        run, instance = Run(options, Clock()), Instance(unpack(packed), data, weights)
        structure = Structure(instance)
        with run.ipopt.single_threaded():
            return Oracle(run, structure).solved(np.array(first_stage), guess, instance)
