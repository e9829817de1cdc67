"""Where the first stage depends on its recourse, as a retailer's order does."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.factored import PerScenario, blank
from pysmpec.core.notes import Code, note
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.nlp.continuation import Continuation
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.equilibria.stages.coupled import REACH, CoupledSolver
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.reformulations.stages import in_one_scenario, most_in_one
from pysmpec.program.residuals import UNDEFINED
from pysmpec.program.run import Evaluation, Run, record_of
from pysmpec.program.second_stage import with_conditions
from pysmpec.program.stages import Stages
from pysmpec.search.protocol import Answer, Decomposition, levels
from pysmpec.search.stages.smoothing import StagedReduction, StagedSolve

_SAMPLE, _GROWTH = 512, 16
_RESPONSE_MU = 0.3, 0.1, 0.03, 0.01
_DESCENT_MU = 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-5
_LANDING = 0.1  # How far the leader's variables may move on the last branch.


class CoupledOracle(Oracle):
    def __init__(self, run: Run, structure: Structure) -> None:
        self._run, self.structure, self.provides = run, structure, Feature(0)
        instance, program = structure.instance, structure.program
        whole = with_conditions(program) if instance.has_second_stage else program
        self._stages = Stages(replace(instance, program=whole))

    def evaluate(
        self,
        first_stage: np.ndarray,
        guess: PerScenario | None = None,
        instance: Instance | None = None,
        remote: bool = False,
    ) -> Evaluation:
        instance = self.structure.instance if instance is None else instance
        start = self.start(
            Point(first_stage, blank(1, 0) if guess is None else guess), self._response
        )
        point, mu, _ = self.smoothed(self._response, instance, start, _RESPONSE_MU, first_stage)
        return self.finished(instance, point, mu)

    def start(self, point: Point, reduction: StagedReduction) -> np.ndarray:
        """The first-stage variables of the smoothed problem."""
        program, early = reduction.original, self.structure.stages.early
        start = program.inside(program.start, 0.1)[: program.first_stage]
        start[: len(point.first_stage)] = point.first_stage
        if (
            point.per_scenario.shape[1]
            and np.isfinite(known := point.per_scenario[:1][0, early]).all()
        ):
            start[len(point.first_stage) :][: len(early)] = known
        return start

    def smoothed(
        self,
        reduction: StagedReduction,
        instance: Instance,
        start: np.ndarray,
        mus: tuple[float, ...],
        fixed: np.ndarray | None = None,
    ) -> tuple[Point, float, bool]:
        """The last stage that converges, on growing samples; its mu; and whether there is one."""
        run = replace(self._run, observers=()) if fixed is not None else self._run
        whole = replace(instance, program=reduction.original, risk=reduction.instance.risk)
        first, *others = levels(whole, _SAMPLE, _GROWTH, run.options.seed)
        solve = StagedSolve(run, reduction, first, start, True, first is whole)
        if fixed is not None:
            solve.fix(fixed)
        continuation, coarse = Continuation(run, solve), [Stage.at(mu) for mu in mus if mu >= 0.1]
        for level in others:
            continuation.follow(coarse if level is others[0] else coarse[-1:])
            solve.widen(level, level is whole)
        found = None
        for mu in mus[(len(coarse) - 1) * bool(others) :]:
            continuation.follow([Stage.at(mu)])
            if solve.is_converged or found is None:
                found = solve.point(), mu, solve.is_converged
            if found[2] and not solve.is_converged:
                break
        assert found is not None
        return found

    def finished(
        self, instance: Instance, smooth: Point, mu: float, radius: float = 0.0
    ) -> Evaluation:
        """The exact equilibrium near a smoothed one. The leader may then move by ``radius``."""
        later, program = self._stages.later.program, self.structure.program
        own = np.where(
            np.isnan(smooth.per_scenario), later.start[later.first_stage :], smooth.per_scenario
        )
        solver = CoupledSolver(self._run, self._stages, instance)
        found = solver.equilibrium(np.r_[smooth.first_stage[: later.first_stage], own.ravel()], mu)
        if found is None:
            point = Point(
                smooth.first_stage[: program.first_stage],
                blank(len(instance), program.per_scenario),
            )
            return Evaluation(point, UNDEFINED, Status.FAILED, False, "implicit", is_answered=True)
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

    @cached_property
    def _response(self) -> StagedReduction:
        """Without the leader's cost and rows, which must not bar the way to an equilibrium."""
        instance, program = self._stages.instance, self._stages.instance.program
        is_leaders = np.arange(len(program.variables)) < program.first_stage
        bare = replace(
            program,
            objective=ca.SX(0),
            lower=np.where(is_leaders, program.lower, -np.inf),
            upper=np.where(is_leaders, program.upper, np.inf),
            equalities=program.equalities[program.is_follower_equality],
            inequalities=program.inequalities[:0],
            penalised=program.penalised[:0],
            held=program.held[:0],
            holds=(),
        )
        return StagedReduction(Stages(instance.with_program(bare)), self.structure, self._run.clock)


class BySmoothing(Decomposition):
    method = (
        "a search on the deterministic equivalent of a sample, and then smoothing on all the "
        "scenarios, each eliminated in turn"
    )
    oracle: CoupledOracle

    def answer(self, warm: Point | None, searches: bool) -> Answer:
        incumbent, oracle, instance, ending = self.incumbent, self.oracle, self.instance, None
        program = instance.program
        start = warm or instance.at(program.inside(program.start, 0.1)[: program.first_stage])
        try:
            if warm is not None:
                self._offer(oracle.evaluate(*warm).unfinished())
            if searches and program.first_stage:
                start = self._best_of_sample(warm)
            own = self._offer(oracle.evaluate(*start).unfinished())
            self._descend(own.point if own.is_feasible else start)
        except Stop as stop:
            if incumbent.best is None:
                raise
            ending = stop.status
        return self._answer(incumbent.verdict(ending), oracle.structure)

    def _offer(self, found: Evaluation) -> Evaluation:
        if found.is_feasible:
            found = replace(found, history=(record_of(found, self.instance, 1, 0.0),))
            self.run.announce(found.history[0])
        return self.incumbent.offer(found)

    def _best_of_sample(self, warm: Point | None) -> Point:
        size = max(min(most_in_one(self.oracle.structure.stages) // 8, 128), 8)
        flat = in_one_scenario(self.instance.sample(size, self.run.options.seed))
        assert flat is not None
        inner = scaled(flat.instance)
        start = warm and inner.converted(flat.instance.at(warm.first_stage), flat.instance)
        with self.run.clock.sharing(0.4):
            found = self._solve(inner, start, True).best
        if found.status == Status.INTERRUPTED:
            raise Stop(found.status)
        return flat.back(flat.instance.converted(found.point, inner))

    def _descend(self, start: Point) -> None:
        oracle, structure = self.oracle, self.oracle.structure
        reduction = StagedReduction(structure.stages, structure, self.run.clock)
        point, mu, is_optimal = oracle.smoothed(
            reduction, self.instance, oracle.start(start, reduction), _DESCENT_MU
        )
        found = oracle.finished(self.instance, point, mu, _LANDING * structure.stages.is_affine)
        self._offer(found if is_optimal else found.unfinished())
