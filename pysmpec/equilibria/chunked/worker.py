"""The work on one chunk: the response to a decision, checked on the user's own problem."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysmpec.core.clock import Clock
from pysmpec.core.options import Options
from pysmpec.core.status import Status
from pysmpec.core.task_keys import new_name
from pysmpec.equilibria.chunked.gradients import ByAdjoints, ByRegions
from pysmpec.equilibria.oracle import Oracle, assign, provided
from pysmpec.equilibria.solver import Feature
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.packing import pack, unpack
from pysmpec.program.reformulations import REWRITES, rewritten
from pysmpec.program.reformulations.repeats import without_repeats
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation, Run
from pysmpec.program.tidying import tidied
from pysmpec.scenarios.lazy import Rows

_last = threading.local()


class WorkerSpec:
    """What any process needs to build the same ChunkSolver. The ``plain`` instance is a sample,
    from which the rewrites, the units and the kinds of the blocks are all decided."""

    def __init__(self, plain: Instance, options: Options) -> None:
        self._name, self._packed = new_name("worker-spec"), pack(plain.program)
        self._rest = plain.data, plain.probabilities, plain.risk, True, plain.is_pessimistic
        self._options = Options(tolerance=options.tolerance, seed=options.seed, threads=1)

    @property
    def solver(self) -> ChunkSolver:
        """Each thread keeps its last, as it takes a while to build."""
        if getattr(_last, "name", None) != self._name:
            _last.solver = ChunkSolver(Instance(unpack(self._packed), *self._rest, is_sample=True))
            _last.name = self._name
        return _last.solver

    def run(self, here: Run | None = None) -> Run:
        """For one chunk. ``here`` is the call's own, where the work stays in its process."""
        if here is None:
            return Run(self._options, Clock())
        return Run(replace(self._options, threads=here.options.workers), here.clock)


@dataclass(frozen=True, eq=False)
class Response:
    """In some scenarios, with no regard to the held constraints."""

    rows: Rows
    point: Point  #: Of the plain instance.
    table: np.ndarray  #: The residual check's, for that point.
    found: Evaluation  #: In the ChunkSolver's scaled instance.
    oracle: Oracle


class ChunkSolver:
    """A decision is given in ``base``: the instance rewritten, but still in the user's units."""

    def __init__(self, plain: Instance) -> None:
        self.plain, self.checker = plain, ResidualCheck(plain.program)
        # Merging equal scenarios would part the response from its rows.
        self.steps = rewritten(plain, tuple(r for r in REWRITES if r is not without_repeats))
        self.base = replace(self.steps.instance, is_pessimistic=False)
        self.scaled = scaled(self.base)
        self.structure = Structure(self.scaled.with_program(replace(self.scaled.program, holds=())))
        self._assignments = assign(self.structure)

    @cached_property
    def is_piecewise(self) -> bool:
        return self.structure.is_piecewise and Feature.REGIONS in provided(self._assignments)

    @cached_property
    def gradients(self) -> ByRegions | ByAdjoints:
        return (ByRegions if self.is_piecewise else ByAdjoints)(self.structure)

    @cached_property
    def fitted(self) -> Instance:
        """The plain instance in fitted units."""
        return self.scaled if self.steps.instance is self.plain else scaled(self.plain)

    @property
    def units(self) -> np.ndarray:
        """Of the decision."""
        return self.scaled.program.variables.units[: self.scaled.program.first_stage]

    def evaluate(self, run: Run, rows: Rows, x: np.ndarray) -> Response:
        """It has an Oracle of its own, so that earlier chunks cannot sway a choice among ties."""
        oracle = Oracle(run, self.structure, self._assignments)
        with run.ipopt.single_threaded():
            found = oracle.evaluate(x / self.units, None, over(self.structure.instance, rows))
        point, fitted = found.point, over(self.fitted, rows)
        if self.fitted is not self.scaled:
            point = self.steps.back(self.base.converted(point, self.scaled))
            point = fitted.converted(point, self.plain)
        point, table = tidied(
            self.checker,
            over(self.plain, rows),
            fitted,
            replace(found, point=point, status=Status.CONVERGED),
            x[: self.plain.program.first_stage],
            run.options.tolerance,
            run.options.workers,
        )
        return Response(rows, point, table, found, oracle)


def over(instance: Instance, rows: Rows) -> Instance:
    """The instance in these scenarios, which must all be possible."""
    return replace(instance, data=rows.data, probabilities=rows.weights / rows.weights.sum())
