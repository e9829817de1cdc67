"""What follows a decision: in every scenario, the equilibrium that the leader likes best, with the
second stage optimised. ``solve`` and ``evaluate`` both end here."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import compress
from operator import and_, call
from typing import Any, NamedTuple, cast

import numpy as np

from pysmpec.backends.algebra import depends
from pysmpec.backends.casadi_lock import turn
from pysmpec.backends.dask.cluster import Cluster
from pysmpec.core.clock import Clock
from pysmpec.core.factored import Factored, PerScenario, compact, stacked
from pysmpec.core.notes import INEXACT, Code, Notes, has, merged, note
from pysmpec.core.options import Options
from pysmpec.core.status import Status
from pysmpec.equilibria import SOLVERS
from pysmpec.equilibria.integer.solver import IntegerFollowers
from pysmpec.equilibria.nlp.solver import TieBreaker
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.parametric.solver import Bases
from pysmpec.equilibria.solver import EquilibriumSolver, Feature, Grade, RegionSolver
from pysmpec.equilibria.ties import (
    Choice,
    best_margin,
    failing_rows,
    priced,
    shares,
    tie_breaking,
)
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.packing import pack, unpack
from pysmpec.program.residuals import ResidualCheck, Residuals
from pysmpec.program.run import Evaluation, Fault, Run
from pysmpec.program.vector import Vector


class Assignment(NamedTuple):
    block: Block
    solver: type[EquilibriumSolver]

    @property
    def provides(self) -> Feature:
        return self.solver.provides(self.block)


class Solved(NamedTuple):
    per_scenario: PerScenario
    grades: frozenset[int]  #: Those that some scenario has.
    proven: frozenset[int]  #: As in BlockResponse.
    notes: Notes
    fault: Fault | None


def assign(structure: Structure) -> list[Assignment]:
    """Give each block to the first solver that does not refuse it."""
    apart, joint = list[Assignment](), defaultdict[type[EquilibriumSolver], list[Block]](list)
    for block in structure.blocks:
        solver = next(each for each in SOLVERS if not each.refusal(structure, block))
        if Feature.JOINT in solver.provides(block):
            joint[solver].append(block)
        else:
            apart.append(Assignment(block, solver))
    return apart + [Assignment(structure.merged(own), solver) for solver, own in joint.items()]


def provided(assignments: Sequence[Assignment]) -> Feature:
    """What every block has."""
    return reduce(and_, (each.provides for each in assignments), ~Feature(0))


class Oracle:
    """Evaluates decisions. Its solvers keep what they learn, such as bases, between calls."""

    def __init__(
        self, run: Run, structure: Structure, assignments: Sequence[Assignment] | None = None
    ) -> None:
        # Where the followers decide early, a subclass solves the stages, and has no blocks.
        assert not structure.program.early or assignments == ()
        self._run, self.structure = run, structure
        self._assignments = assign(structure) if assignments is None else assignments
        self.provides = provided(self._assignments)
        self._tie_breaking: dict[tuple[int, ...], Oracle] = {}

    @property
    def later(self) -> "Oracle":
        """The oracle for the scenarios, once any first stage of the followers is given."""
        return self

    def check(self, point: Point) -> Residuals:
        return self._checker.measure(self.structure.instance, point)

    @cached_property
    def solvers(self) -> list[EquilibriumSolver]:
        return [each.solver(self._run, self.structure, each.block) for each in self._assignments]

    @property
    def region_solvers(self) -> list[RegionSolver]:
        """For a caller that needs REGIONS."""
        assert Feature.REGIONS in self.provides
        return cast(list[RegionSolver], self.solvers)

    @property
    def basis_caches(self) -> list[BasisCache]:
        """For a caller that needs BASES. A proof may rest on them, so they now forget nothing."""
        assert Feature.BASES in self.provides
        for each in (solvers := cast(list[Bases], self.solvers)):
            each.is_exhaustive = True
        return [each.basis_cache for each in solvers]

    @cached_property
    def row_solvers(self) -> list[RegionSolver]:
        """Critical regions for the uncertain rows of the leader's that no block holds, if any."""
        rows = self.structure.uncertain_rows
        return [] if rows is None else [Bases(self._run, self.structure, rows)]

    def evaluate(
        self,
        first_stage: np.ndarray,
        guess: PerScenario | None = None,
        instance: Instance | None = None,
        remote: bool = False,
    ) -> Evaluation:
        """The response in the scenarios of ``instance``, by default all. It keeps a better guess.

        Its status is ``converged`` where the decision is feasible, however good or bad that is.
        With ``remote``, the workers of the run's Dask client solve the scenarios, if it has one.
        """
        instance = self.structure.instance if instance is None else instance
        solve = self._solved_on_workers if remote and self._run.client is not None else self.solved
        solved = solve(first_stage, guess if isinstance(guess, np.ndarray) else None, instance)
        found = self._checked(first_stage, solved, instance)
        if found.is_feasible or found.is_proven or not instance.program.holds or self._is_forced:
            return found
        # The best equilibria of the scenarios, each on its own, may not meet the held constraints.
        others = []
        if isinstance(guess, np.ndarray) and not self.structure.integer_followers:
            others.append((Point(first_stage, guess), ()))
        splits, is_refuted = self._with_ties_shared(found.point, guess, instance)
        found = replace(found, is_proven=is_refuted and found.status == Status.INFEASIBLE)
        for point, notes in [*others, *((each, note(Code.TIES_SHARED)) for each in splits)]:
            measure = self._checker.measure(instance, point)
            gains = not found.is_feasible or measure.objective < found.measure.objective - 1e-9
            if gains and measure.is_feasible(self._run.options.tolerance):
                found = replace(found, point=point, measure=measure, notes=notes)
                found = replace(found, status=Status.CONVERGED, is_feasible=True, is_proven=False)
        return found

    def tie_breaking(self, rows: tuple[int, ...]) -> "Oracle | None":
        """Breaks the ties for these held rows. None if the scenarios cannot choose apart."""
        if self._is_forced or self.structure.is_coupled:
            return None
        if rows not in self._tie_breaking:
            other = tie_breaking(self.structure, rows)
            self._tie_breaking[rows] = Oracle(self._run, other)
        return self._tie_breaking[rows]

    def priced(
        self, instance: Instance, first_stage: np.ndarray, prices: np.ndarray, floors: np.ndarray
    ) -> Choice:
        """A Pricing, given the scenarios and the decision."""
        pricer, data = self._pricer, np.c_[instance.data, prices, floors]
        other = replace(instance, program=pricer.structure.program, data=data)
        point = Point(first_stage, pricer.solved(first_stage, None, other).per_scenario)
        costs, _, gaps = pricer._checker.table(other, point).T
        costs = np.where(gaps <= self._run.options.tolerance / 10, costs, np.inf)
        return Choice(costs, self._checker.held(instance, point), point.per_scenario)

    @cached_property
    def _pricer(self) -> "Oracle":
        other = priced(self.structure, self.has_convex_ties)
        return Oracle(self._run, other)

    @property
    def has_convex_ties(self) -> bool:
        """Whether any mix of two equilibria is one, wherever a held row bears."""
        return not {Kind.GENERAL, Kind.INTEGER} & {b.kind for b in self.structure.held_blocks}

    def _choice(self, instance: Instance, point: Point) -> Choice:
        checker = self._checker
        return Choice(
            checker.table(instance, point)[:, 0], checker.held(instance, point), point.per_scenario
        )

    def _with_ties_shared(
        self, point: Point, guess: PerScenario | None, instance: Instance
    ) -> tuple[list[Point], bool]:
        """Equilibria that may meet the holds, and whether it is proven that none does."""
        if self.structure.is_coupled:
            return [], False
        known, x = [self._choice(instance, point)], point.first_stage
        start, is_exact = guess if isinstance(guess, np.ndarray) else None, True
        for other in filter(None, map(self.tie_breaking, failing_rows(instance, known[0].held))):
            solved = other.solved(x, start, instance)
            known.append(self._choice(instance, Point(x, solved.per_scenario)))
            is_exact &= Feature.OPTIMAL in other.provides and not has(solved.notes, *INEXACT)
            is_exact &= solved.grades == {Grade.FEASIBLE}
        price, is_convex = partial(self.priced, instance, x), self.has_convex_ties
        if (split := shares(instance, known, price, is_convex, self._run.clock)) is None:
            return [], is_exact and -1e20 < best_margin(instance, known) < -1e-9
        mixed = before = np.asarray(point.per_scenario)
        for share, choice in zip(*split, strict=True):
            moves = (
                share[:, None] * (np.asarray(choice.per_scenario) - before) if share.any() else 0
            )
            mixed = mixed + np.nan_to_num(moves)
        # A mix of two equilibria can miss a row that is curved, though one of them meets it.
        return [
            Point(x, each)
            for each in (*(c.per_scenario for c in known[1:]), mixed)
            if each is not None
        ], False

    @property
    def _is_forced(self) -> bool:
        """Whether the leader has no choice that bears on its held constraints."""
        blocks = self.structure.held_blocks
        return self.structure.program.tie_break is not None or all(
            b.kind == Kind.UNIQUE for b in blocks
        )

    def solved(
        self, first_stage: np.ndarray, guess: np.ndarray | None, instance: Instance
    ) -> Solved:
        """Each scenario's own best equilibrium, before the residual check."""
        found = [
            solver.solve(
                instance, first_stage, None if guess is None else guess[:, each.block.per_scenario]
            )
            for solver, each in zip(self.solvers, self._assignments, strict=True)
        ]
        shape = len(instance), instance.program.per_scenario
        per_scenario = compact(Factored(tuple(each.values for each in found), shape))
        grades = np.array(
            [np.full(len(instance), Grade.FEASIBLE), *(each.grades for each in found)], np.int8
        )
        notes = merged(each.notes for each in found)
        # A decision from an outside solver may miss by rounding the tie that its guess is on.
        # But no residual shows whether a guess is an integer follower's best.
        is_own = self.structure.program.tie_break is None and not self.structure.integer_followers
        has_exact = any(Feature.EXACT in each.provides for each in self._assignments)
        if guess is not None and guess.size and is_own and has_exact:
            tie_break = TieBreaker(self._run, instance, first_stage, np.array(per_scenario))
            takes = np.flatnonzero(np.isfinite(guess).all(axis=1))
            takes = takes[tie_break.offer(takes, guess[takes])] if len(takes) else takes
            if len(takes):
                failures = (grades[1:, takes] == Grade.FAILED).any(axis=1)
                failed = [each.block for each in compress(self._assignments, failures)]
                if any(block.has_second_stage for block in failed):
                    notes += note(Code.SECOND_STAGE_GUESSED)
                elif any(block.may_tie for block in failed):
                    notes = merged([notes, note(Code.RESPONSE_FAILED)])
                per_scenario, grades[:, takes] = (
                    tie_break.per_scenario,
                    np.minimum(grades[:, takes], Grade.FEASIBLE),
                )
        return Solved(
            per_scenario,
            frozenset(
                g
                for g in (Grade.UNBOUNDED, Grade.FEASIBLE, Grade.INFEASIBLE, Grade.FAILED)
                if g in grades
            ),
            frozenset(
                g for e, own in zip(found, grades[1:], strict=True) for g in e.proven if g in own
            ),
            notes,
            next((each.fault for each in found if each.fault), None),
        )

    def _solved_on_workers(
        self, first_stage: np.ndarray, guess: np.ndarray | None, instance: Instance
    ) -> Solved:
        run, packed = self._run, pack(instance.program)

        def arguments(rows: slice) -> tuple[Any, ...]:
            part, own = instance.subset(rows), None if guess is None else guess[rows]
            return _solved_part, packed, run.options.tolerance, part.data, part.probabilities, own

        cluster = Cluster(partial, arguments, len(instance), run.client, run.clock)
        parts: list[Solved] = cluster.ask(call, first_stage)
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

    def _checked(self, first_stage: np.ndarray, solved: Solved, instance: Instance) -> Evaluation:
        per_scenario, grades, proven, notes, fault = solved
        point, is_answered = Point(first_stage, per_scenario), max(grades) <= Grade.FEASIBLE
        # A region has tested its own rows, and the final residual check goes through them all.
        is_tested = (
            is_answered and isinstance(per_scenario, Factored) and Feature.EXACT in self.provides
        )
        measure = (self._light_checker if is_tested else self._checker).measure(instance, point)
        is_feasible = measure.is_feasible(self._run.options.tolerance)
        if is_feasible:
            # Where its solver failed, a feasible point need not be the best response.
            status = Status.FAILED if Grade.FAILED in grades else Status.CONVERGED
            status = Status.UNBOUNDED if Grade.UNBOUNDED in grades else status
            is_proven = Grade.UNBOUNDED in proven and instance.is_unbounded_by_any_scenario
        else:
            is_broken = not self._light_checker.holds(instance, point, self._run.options.tolerance)
            fails_holds = (
                is_answered and bool(instance.program.holds) and 1e-10 < measure.relative < 1e20
            )
            status = (
                Status.INFEASIBLE
                if is_broken or Grade.INFEASIBLE in grades or fails_holds
                else Status.FAILED
            )
            is_proven = is_broken or Grade.INFEASIBLE in proven
            is_proven |= fails_holds and self._is_forced and not has(notes, *INEXACT)
        is_extensive = any(each.engine == "extensive" for each in self.solvers)
        return Evaluation(
            point,
            measure,
            status,
            is_feasible,
            "extensive" if is_extensive else "implicit",
            is_answered=True,
            is_proven=is_proven,
            notes=notes,
            fault=fault,
        )

    @cached_property
    def _checker(self) -> ResidualCheck:
        return ResidualCheck(self.structure.program)

    @cached_property
    def _light_checker(self) -> ResidualCheck:
        """Checks the cost, and the rows and bounds that no block holds."""
        program = self.structure.program
        if program.hinges.numel():
            return self._checker
        per_scenario, is_per_scenario = (
            program.per_scenario_symbols,
            np.arange(len(program.lower)) >= program.first_stage,
        )

        def own(rows: Vector, *others: Vector) -> np.ndarray:
            return ~np.any([depends(each.values, per_scenario) for each in (rows, *others)], axis=0)

        pairs = own(program.g, program.h)
        return ResidualCheck(
            replace(
                program,
                integers=program.integers.intersection(
                    program.variables.names[: program.first_stage]
                ),
                lower=np.where(is_per_scenario, -np.inf, program.lower),
                upper=np.where(is_per_scenario, np.inf, program.upper),
                g=program.g[pairs],
                h=program.h[pairs],
                equalities=program.equalities[own(program.equalities)],
                inequalities=program.inequalities[own(program.inequalities)],
            )
        )


IntegerFollowers.nested = Oracle


@turn()
def _solved_part(
    packed: bytes,
    tolerance: float,
    data: np.ndarray,
    weights: np.ndarray,
    guess: np.ndarray | None,
    first_stage: np.ndarray,
) -> Solved:
    """The task of a Dask worker."""
    run = Run(Options(tolerance=tolerance, threads=1), Clock())
    instance = Instance(unpack(packed), data, weights)
    with run.ipopt.single_threaded():
        return Oracle(run, Structure(instance)).solved(np.array(first_stage), guess, instance)
