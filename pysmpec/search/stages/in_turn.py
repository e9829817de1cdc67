"""Where an affine first stage sees nothing uncertain, as a day-ahead market does."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from pysmpec.backends.algebra import Evaluator, column, constant, jacobian
from pysmpec.core.factored import PerScenario, blank
from pysmpec.core.notes import Code, merged, note
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import CHEAP, ParametricOracle, Trial, rank
from pysmpec.equilibria.parametric.shard import Costs, Detail
from pysmpec.equilibria.solver import RegionSolver
from pysmpec.equilibria.stages.composed import Composed, Image
from pysmpec.equilibria.stages.in_turn import SAME, Anticipation, FirstStageSolver
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import UNDEFINED
from pysmpec.program.run import Evaluation, Run
from pysmpec.program.vector import Vector
from pysmpec.search.active_set.descent import Descent
from pysmpec.search.active_set.large import DearScenarios
from pysmpec.search.active_set.method import ActiveSet, End
from pysmpec.search.protocol import BUDGET

_MOST_FACES, _MOST_RETURNS, _DEAR = 6, 4, 0.15


class InTurnOracle(Oracle):
    """It solves the first stage once, and then each scenario. An early tie is a small problem of
    the leader's own, on the face of the equilibria, which active-set descent solves."""

    def __init__(self, run: Run, structure: Structure) -> None:
        super().__init__(run, structure, assignments=())
        self._stages = structure.stages
        self._later, self._first = Oracle(run, structure.later), FirstStageSolver(run, structure)
        self.provides = self._later.provides & self._first.oracle.provides
        self._inner: dict[int, tuple[Instance, ParametricOracle, Anticipation]] = {}

    @property
    def later(self) -> Oracle:
        return self._later

    def inner(self, instance: Instance) -> tuple[ParametricOracle, Anticipation]:
        """The cost of the first-stage variables in these scenarios, and the way to those."""
        if id(instance) not in self._inner:
            program, silent = self._stages.later.program, replace(self._run, observers=())
            feasible_set = LeaderFeasibleSet(program, self._run.options.tolerance)
            own = replace(instance, program=program)
            oracle = ParametricOracle(silent, *self._solvers, feasible_set, own)
            self._inner[id(instance)] = instance, oracle, Anticipation(self._first, oracle)
        return self._inner[id(instance)][1:]

    def evaluate(
        self,
        first_stage: np.ndarray,
        guess: PerScenario | None = None,
        instance: Instance | None = None,
        remote: bool = False,
    ) -> Evaluation:
        instance, x = self.structure.instance if instance is None else instance, first_stage
        inner, anticipation = self.inner(instance)
        if (image := anticipation(x)).shortfall:
            first = self._first.oracle.evaluate(x)
            values = np.r_[x, first.point.per_scenario[:1][0]]
            point = self._stages.joined(values, blank(len(instance), len(self._stages.late)))
            return replace(first, point=point, measure=UNDEFINED, is_feasible=False, notes=())
        values, is_bounded = image.values, True
        if is_tied := len(self._first.extremes(x)) > 1:
            values, is_bounded = self._best_of_tie(inner, values, guess)
            anticipation.adopt(x, values[len(x) :])
        found = self._later.evaluate(values, None, inner.instance, remote)
        point = self._stages.joined(*found.point)
        measure = self._checker.measure(instance, point)
        is_feasible = measure.is_feasible(self._run.options.tolerance)
        status = found.status if is_feasible or not found.is_feasible else Status.FAILED
        return replace(
            found,
            point=point,
            measure=measure,
            is_feasible=is_feasible,
            status=status if is_bounded or not is_feasible else Status.UNBOUNDED,
            is_proven=found.is_proven and is_bounded and (is_feasible or not is_tied),
            notes=merged([found.notes, note(Code.EARLY_TIE, when=is_tied)]),
        )

    @cached_property
    def _solvers(self) -> tuple[list[RegionSolver], Costs]:
        solvers = self._later.region_solvers + self._later.row_solvers
        return solvers, Costs(self._stages.later.program, solvers)

    @cached_property
    def _conditions(self) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        """The first stage's rows, with its bounds last, and their slopes in the early variables."""
        program = self.structure.first.program
        rows, symbols = (
            column([program.rows.values, program.bound_rows.values]),
            program.variables.values,
        )
        slopes = jacobian(rows, symbols)
        return Evaluator([symbols], rows), lambda z: slopes(z)[:, program.first_stage :].toarray()

    def _best_of_tie(
        self, inner: ParametricOracle, start: np.ndarray, guess: PerScenario | None
    ) -> tuple[np.ndarray, bool]:
        """And whether it is bounded. The vertex that the gradient leads to may widen the face."""
        first, count = self._first, self.structure.program.first_stage
        x, known = start[:count], [start]
        known += [np.r_[x, each.values] for each in first.extremes(x)]
        if isinstance(guess, np.ndarray) and self._is_equilibrium(
            z := np.r_[x, guess[0, self._stages.early]]
        ):
            known.append(z)
        best = min(inner.evaluate_many(np.array(known))[0], key=rank)
        for turn in range(_MOST_FACES):
            model = inner.local_model(best.x, Detail.GRADIENTS)
            slopes = (
                model.violations[:, 1:].sum(axis=0) if best.infeasibility else inner.gradient(model)
            )
            slopes = np.nan_to_num(slopes[count + first.seen])
            vertex = first.vertex(x, slopes / (abs(slopes).max() or 1))
            known += [] if vertex.shortfall else [np.r_[x, vertex.values]]
            if (found := self._descent_on_face(inner, best, known)).cost == -np.inf:
                return found.x, False
            if turn and not found.beats(best, 1e-10):
                break
            best = min(best, found, key=rank)
        return best.x, True

    def _is_equilibrium(self, z: np.ndarray) -> bool:
        first = self.structure.first
        point = Point(
            z[: first.program.first_stage], np.tile(z[first.program.first_stage :], (2, 1))
        )
        measure = self._first.oracle.check(point)
        return measure.is_feasible(self._run.options.tolerance / 10)

    def _descent_on_face(
        self, inner: ParametricOracle, start: Trial, known: list[np.ndarray]
    ) -> Trial:
        """In coordinates of the least face that holds these equilibria."""
        program, (rows, slopes_at) = self.structure.first.program, self._conditions
        count, sides = program.first_stage, 2 * len(program.g)
        is_zero = np.max([rows(z) for z in known], axis=0) < SAME / 10
        is_zero[sides + len(program.equalities) :] = False
        moving = np.flatnonzero(np.ptp(known, axis=0)[count:] > SAME / 10)
        slopes = slopes_at(start.x)[:, moving]
        if not len(moving) or not (free := null_space(slopes[is_zero], 1e-9)).size:
            return start
        rates = np.zeros((free.shape[1], len(start.x)))
        rates[:, count + moving] = free.T
        slopes, slacks = slopes @ free, np.maximum(rows(start.x), 0)
        binds = ~is_zero & (abs(slopes).max(axis=1) > 1e-9)
        steps = Vector.numbered(ca.SX.sym("step", len(rates)), "step")
        limits = constant(slacks[binds]) + ca.DM(slopes[binds]) @ steps.values
        face = replace(
            program,
            variables=steps,
            first_stage=len(steps),
            lower=np.full(len(steps), -np.inf),
            upper=np.full(len(steps), np.inf),
            **dict.fromkeys(("g", "h", "equalities"), steps[:0]),  # type: ignore[arg-type]
            inequalities=Vector.numbered(limits, "side") if binds.any() else steps[:0],
        )
        composed = Composed(inner, lambda t: Image(start.x + t @ rates, lambda rows: rows @ rates))
        feasible_set = LeaderFeasibleSet(face, self._run.options.tolerance / 100)
        oracle = ParametricOracle(
            inner.run, *self._solvers, feasible_set, inner.instance, stand_in=composed
        )
        descent = Descent(oracle, self._run.options.seed, oracle.effort * len(rates) > _DEAR)
        end = descent.solve(np.zeros(len(rates)))
        with self._run.budget(BUDGET / 2):
            end = descent.explore(end)
        is_ray = descent.status == Status.UNBOUNDED
        best = end._replace(cost=-np.inf) if is_ray else oracle.best or end
        return best._replace(x=start.x + best.x @ rates)


class _InTurn(ActiveSet):
    _oracle: InTurnOracle

    def _oracle_at(self, level: int) -> ParametricOracle:
        if level not in self._oracles:
            inner, anticipation = self._oracle.inner(sample := self._samples[level])

            def image(x: np.ndarray) -> Image:
                if (best := self._oracles[level].best) is not None and not best.infeasibility:
                    anticipation.reference = best._replace(x=anticipation(best.x).values)
                return anticipation(x)

            composed = Composed(inner, image)
            self._oracles[level] = ParametricOracle(*self._arguments, sample, stand_in=composed)
            self._oracles[level].effort += CHEAP  # Even a small first stage takes that long.
        return self._oracles[level]

    def _by_segments(self) -> bool:
        return False

    def _offer(self, end: End, level: int, is_evaluated: bool = True) -> None:
        """The whole of a tie may have a better point, from which the descent goes on."""
        for _ in range(_MOST_RETURNS * (is_evaluated and level + 1 == len(self._samples))):
            found = self._incumbent.offer(self._oracle.evaluate(end.trial.x).unfinished())
            if not (
                found.is_feasible
                and Trial(0, found.measure.objective, end.trial.x).beats(end.trial, 1e-7)
            ):
                break
            end = self._descend(level, end.trial.x)
        super()._offer(end, level, is_evaluated)


class ActiveSetInTurn(_InTurn):
    method = "active-set descent, with the first stage solved once for all scenarios"


class NeighbourhoodsInTurn(_InTurn, DearScenarios):
    method = "large neighbourhood search, with the first stage solved once for all scenarios"
