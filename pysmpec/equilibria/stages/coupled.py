"""The oracle where the first stage depends on its recourse, as a retailer's order does."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pysmpec.core.factored import PerScenario, blank
from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.equilibria.newton.pools import make_pool, request_at
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.equilibria.stages.conflict import conflict
from pysmpec.equilibria.stages.exact import REACH, ExactSolver
from pysmpec.equilibria.stages.smoothed import EarlyConditions, StagedReduction
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import UNDEFINED
from pysmpec.program.run import Evaluation, Run
from pysmpec.program.second_stage import with_conditions
from pysmpec.program.stages import Stages

MU = 0.3, 0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5
SAMPLE = 512


def blending(instance: Instance, kinks: float) -> list[float]:
    """The values of mu whose smoothing spans about so many scenarios' kinks, or more."""
    return [mu for mu in MU if mu >= 0.03 or mu**2 * len(instance) > kinks]


class CoupledOracle(Oracle):
    """Smoothing leads near the equilibrium, and an interior-point method ends on it."""

    def __init__(self, run: Run, structure: Structure) -> None:
        super().__init__(run, structure, assignments=())
        self.provides = Feature(0)
        instance, program = structure.instance, structure.program
        whole = with_conditions(program) if instance.has_second_stage else program
        self._stages = Stages(replace(instance, program=whole))

    @cached_property
    def reduction(self) -> StagedReduction:
        return StagedReduction(self.structure, self._run.clock)

    def evaluate(
        self,
        first_stage: np.ndarray,
        guess: PerScenario | None = None,
        instance: Instance | None = None,
        remote: bool = False,
        radius: float = 0.0,
    ) -> Evaluation:
        instance, reduction = instance or self.structure.instance, self.reduction
        z = reduction.start(
            Point(first_stage, blank(1, instance.program.per_scenario) if guess is None else guess)
        )
        mus = blending(instance, 0.5)
        for level, own in ((instance.sample(SAMPLE, 0), mus[:3]), (instance, mus[2:])):
            pool = make_pool(
                self._run, reduction, level, reduction.system.start, remote and level is instance
            )
            for mu in own:
                request = request_at(reduction, z[: reduction.decisions], mu, mu**2)
                z = EarlyConditions(reduction, pool, level.probabilities, request).solved(
                    request.leader
                )[0]
        return self.finished(
            instance, Point(z, pool.solutions(request._replace(leader=z))), mu, radius
        )

    def finished(self, instance: Instance, smooth: Point, mu: float, radius: float) -> Evaluation:
        """The exact equilibrium near a smoothed one. The decision may then move by ``radius``, to
        the best that keeps that equilibrium's branch."""
        later, program = self._stages.later.program, self.structure.program
        given, own = smooth.first_stage[: later.first_stage], smooth.per_scenario
        own = np.where(np.isnan(own), later.start[later.first_stage :], own)
        solver = ExactSolver(self._run, self._stages, instance)
        if (found := solver.equilibrium(np.r_[given, own.ravel()], mu)) is None:
            point = Point(given[: program.first_stage], blank(len(instance), program.per_scenario))
            end = Evaluation(point, UNDEFINED, Status.FAILED, False, "implicit", is_answered=True)
            if fault := conflict(self._run, self.structure.stages, instance, point.first_stage):
                return replace(end, status=Status.INFEASIBLE, is_proven=True, fault=fault)
            return end
        given, own = np.split(solver.best_on_branch(found, radius), [later.first_stage])
        x, own = self._stages.joined(given, own.reshape(len(instance), later.per_scenario))
        measure = self._checker.measure(instance, point := Point(x, own[:, : program.per_scenario]))
        is_feasible = measure.is_feasible(self._run.options.tolerance)
        status = Status.UNBOUNDED if point.reach > REACH / 2 else Status.CONVERGED
        is_local = any(each.kind == Kind.GENERAL for each in self.structure.blocks)
        return Evaluation(
            point,
            measure,
            status if is_feasible else Status.INFEASIBLE,
            is_feasible,
            "implicit",
            is_answered=True,
            notes=note(Code.LOCAL_SOLVES, when=is_local),
        )
