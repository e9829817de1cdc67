"""Any block with as many conditions as variables, by a smoothing Newton method (Kanzow, 1996).

A large monotone block first reaches the central path by the predictor-corrector method of Mehrotra
(1992). The kernel takes the steps of both.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, product
from typing import Any

import numpy as np

from pysmpec.core.factored import Factor
from pysmpec.core.notes import Code, Notes, note
from pysmpec.core.settings import SETTINGS
from pysmpec.core.threads import slices
from pysmpec.equilibria.newton import predictor
from pysmpec.equilibria.newton.pools import ACCURACY, EXACT_MU, FLAT_ACCURACY, make_pool, request_at
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import RECOURSE, solve_followers, sum_over
from pysmpec.equilibria.nlp.solver import TieBreaker
from pysmpec.equilibria.solver import BlockResponse, Feature, Grade
from pysmpec.program import second_stage
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.curvature import Curvature
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Run

#: Values of mu on the way to an exact answer. The short path stays near its start.
_LONG_PATH = (1.0, 0.3, 0.1, 0.05, 0.025, 0.012, 6e-3, 3e-3, 1e-3, 1e-4, 1e-5, 1e-8)
_SHORT_PATH = (1e-3,)
_WARM_PATH = (3e-3, 1e-3, 1e-4, 1e-5, 1e-8)
_FEWEST_SEEDS, _MOST_SEEDS = 16, 1024
#: A multiplier this large means that a tiny change would move the followers a long way.
_STIFF = 1e4
_TIE_MU = 1e-5  # Wide enough to see a tie that the decision misses by 1e-7.
_PATTERNS_UP_TO, _RANDOM_STARTS = 5, 12
_BUDGETED = 256  # The effort of the restarts is set for this many scenarios.

Start = tuple[np.ndarray, Sequence[float]]


class Newton:
    name, engine = "Newton's method", "implicit"

    def __init__(self, run: Run, structure: Structure, block: Block) -> None:
        self._run, self._structure, self._block = run, structure, block

    @staticmethod
    def provides(block: Block) -> Feature:
        if block.kind == Kind.GENERAL:  # The restarts need each block on its own.
            return Feature(0)
        if block.kind == Kind.UNIQUE and not block.has_second_stage:
            return Feature.JOINT | Feature.COMPLETE | Feature.OPTIMAL
        return Feature.JOINT | Feature.COMPLETE if block.is_plain else Feature.JOINT

    @staticmethod
    def refusal(structure: Structure, block: Block) -> str | None:
        if structure.instance.has_recourse:
            return None
        if block.has_second_stage and (why := structure.second_stage_obstacle):
            return why
        return None if block.is_square else "it has more pairs and equalities than variables"

    @cached_property
    def _reduction(self) -> Reduction:
        program = self._structure.program.within(self._block.per_scenario)
        known: Reduction | None = self._structure.reduction
        if (
            known
            and known.original is program
            and known.is_large
            and known.clock is self._run.clock
        ):
            return known
        return Reduction(
            self._structure.instance.with_program(program),
            self._run.clock,
            self._block.is_monotone or self._block.is_definite,
            is_curved=False,
            is_unique=self._block.is_plain,
        )

    @cached_property
    def _curvatures(self) -> list[Curvature]:
        is_needed = self._block.has_second_stage and not self._reduction.recourse
        return second_stage.curvatures(self._reduction.original) if is_needed else []

    def solve(
        self, instance: Instance, first_stage: np.ndarray, guess: np.ndarray | None
    ) -> BlockResponse:
        reduction, kind, columns = self._reduction, self._block.kind, self._block.per_scenario
        part, is_plain = instance.with_program(reduction.original), self._block.is_plain
        if reduction.recourse:
            table = reduction.audit(np.zeros((len(part), 0)), first_stage, part.data)
            grades = np.full(len(part), Grade.FEASIBLE, np.int8)
            return BlockResponse(Factor(columns, table[:, RECOURSE]), grades)
        solves = _Solves(self._run, reduction, part, first_stage, is_plain)
        everything = np.arange(len(part))
        is_interior = bool(reduction.system.order.operations)  # That method finds its own path.
        cold = reduction.system.start, () if is_plain or is_interior else _LONG_PATH
        is_guessed = guess is not None and bool(np.isfinite(guess).all())
        if guess is None or not is_guessed:
            first = solves.spread(*cold) if self._block.is_monotone else solves.cold(*cold)
        else:
            first = (
                solves.of(everything, guess, ()) if is_plain else solves.exact(everything, guess)
            )
        breaker, notes = TieBreaker(self._run, part, first_stage, first), Notes()
        starts = [cold] * is_guessed + list(self._starts())
        if kind == Kind.GENERAL:
            notes = self._search(solves, breaker, starts)
        else:
            self._restart(solves, breaker, starts)

        if is_plain:
            is_open = np.isnan(breaker.per_scenario[:, 0])
            breaker.grades[~is_open & breaker.is_clearly_infeasible] = Grade.INFEASIBLE
        else:
            is_open = ~breaker.is_feasible | solves.ties(breaker.per_scenario)
        # The only equilibrium there is breaks a row of the leader's.
        is_proven_infeasible = (
            Grade.INFEASIBLE in breaker.grades and not self._block.has_second_stage
        )
        before = breaker.costs.copy()
        breaker.improve(np.flatnonzero(is_open & breaker.is_feasible), exact=solves.exact)
        if not self._block.has_second_stage and (breaker.costs < before).any():
            notes += note(Code.OPTIMISTIC)
        breaker.improve(np.flatnonzero(is_open & ~breaker.is_feasible))
        for curvature in self._curvatures:  # A stationary second stage may be at its worst.
            is_nonconvex = curvature.is_negative(
                Point(first_stage, breaker.per_scenario), part.data
            )
            breaker.improve(np.flatnonzero(is_nonconvex), tries_all=True)
        proven = frozenset([Grade.INFEASIBLE] * is_proven_infeasible)
        return BlockResponse(
            Factor(columns, breaker.per_scenario), breaker.grades, notes, None, proven
        )

    def _restart(self, solves: "_Solves", breaker: TieBreaker, starts: list[Start]) -> None:
        """Any equilibrium will do, so only the scenarios that have none yet start again."""
        for some, effort in ((starts[:1], np.inf), (starts[1:], SETTINGS.restart_effort)):
            with self._run.clock.budget(effort):
                for start in some:
                    if not len(lost := np.flatnonzero(solves.lacks_equilibrium(breaker))):
                        return
                    breaker.offer(lost, solves.of(lost, *start))

    def _search(self, solves: "_Solves", breaker: TieBreaker, starts: list[Start]) -> Notes:
        """Try each start in every scenario. The budget grows with those, so none is left out."""
        everything, done = np.arange(len(breaker.per_scenario)), 0
        effort = SETTINGS.restart_effort * max(len(everything) / _BUDGETED, 1)
        with self._run.clock.budget(effort) as budget:
            for start in starts:
                breaker.offer(everything, solves.of(everything, *start))
                done += 1
        return note(Code.RESTART_BUDGET, done + 1, len(starts) + 1, when=budget.is_spent)

    def _starts(self) -> Iterator[Start]:
        """Other starts for the followers, each with its path down in mu."""
        program, cold = self._reduction.program, self._reduction.system.start
        yield cold, _LONG_PATH if self._block.is_plain else _SHORT_PATH
        _, variables, zeros, is_floor = (
            each[program.anchors.variables >= program.first_stage] for each in program.anchors
        )
        random, ups = np.random.default_rng(0), np.where(is_floor, 1, -1)
        if len(variables) <= _PATTERNS_UP_TO:
            patterns = np.array(list(product((0, 1), repeat=len(variables))))
        else:
            count = 2**_PATTERNS_UP_TO
            patterns = random.random((count, len(variables))) < random.random((count, 1))
        for pattern, size in islice(product(patterns, (3.0, 30.0)), 1, None):
            start = cold.copy()
            start[variables - program.first_stage] = zeros + ups * (size * pattern + 1e-3)
            yield start, _SHORT_PATH
        for size in np.geomspace(0.3, 30, _RANDOM_STARTS):
            values = program.start + size * random.normal(size=len(program.start))
            yield program.inside(values, 0.01 * size)[program.first_stage :], _SHORT_PATH


class _Solves:
    """The kernel at one decision. Its answers have NaN where it found no equilibrium."""

    def __init__(
        self,
        run: Run,
        reduction: Reduction,
        part: Instance,
        first_stage: np.ndarray,
        is_plain: bool,
    ) -> None:
        self._accuracy = ACCURACY if is_plain else FLAT_ACCURACY
        self._run, self._reduction = run, reduction
        self._part, self._first_stage = part, first_stage

    def of(
        self,
        which: np.ndarray,
        start: predictor.Start,
        path: Sequence[float],
        is_exact: bool = True,
    ) -> np.ndarray:
        run, reduction, part = self._run, self._reduction, self._part
        run.clock.spend(1e-3 + 4e-9 * reduction.work * len(which) * (4 + len(path)))
        some = part if len(which) == len(part) else part.subset(which)
        start = reduction.completed(start) if isinstance(start, np.ndarray) else start
        pool = make_pool(run, reduction, some, start, remote=False)
        for mu in path:
            found = pool.solutions(
                request_at(reduction, self._first_stage, mu, mu**2)._replace(accuracy=mu)
            )
        if not is_exact:
            return found[:, : part.program.per_scenario]
        request = request_at(reduction, self._first_stage, EXACT_MU)._replace(
            accuracy=self._accuracy
        )
        return pool.solutions(request)[:, : part.program.per_scenario]

    def cold(self, start: np.ndarray, path: Sequence[float]) -> np.ndarray:
        """Solve every scenario. Where any start leads to the same answer, a sample predicts it."""
        part, everything = self._part, np.arange(len(self._part))
        if not self._reduction.system.is_unique or len(part) < 8 * _MOST_SEEDS:
            return self.of(everything, start, path)
        seeds = np.linspace(0, len(part) - 1, _MOST_SEEDS).astype(int)
        guess = predictor.fitted(part.data[seeds], self.of(seeds, start, path), start)
        return self.of(everything, guess, path)

    def spread(self, start: np.ndarray, path: Sequence[float]) -> np.ndarray:
        """Solve a few scenarios from ``start``, and each other one from the nearest of those."""
        part, everything = self._part, np.arange(len(self._part))
        if len(part) <= 2 * _FEWEST_SEEDS:
            return self.of(everything, start, path)
        count = min(max(len(part) // 16, _FEWEST_SEEDS), _MOST_SEEDS)
        seeds = np.linspace(0, len(part) - 1, count).astype(int)
        first = (*(mu for mu in path if mu > _WARM_PATH[0]), _WARM_PATH[0])
        rest = _WARM_PATH if path else ()
        found = self.of(seeds, start, first, is_exact=False)
        found = np.where(np.isnan(found), start[: found.shape[1]], found)
        return self.of(everything, found[part.nearest(part.subset(seeds))], rest)

    def exact(self, which: np.ndarray, per_scenario: Any) -> np.ndarray:
        """The equilibria next to these values, which may have gained by the tolerance.

        Values on a tie that the decision misses by rounding have none next to them, and stay.
        """
        moved = self.of(which, per_scenario, ())
        return np.where(
            abs(moved - per_scenario).max(axis=1, keepdims=True) < 1e-2, moved, per_scenario
        )

    def lacks_equilibrium(self, breaker: TieBreaker) -> np.ndarray:
        """Where the values are no equilibrium, whatever the leader's rows say of them."""
        lost = ~breaker.is_feasible
        if len(which := np.flatnonzero(lost & ~np.isnan(breaker.per_scenario[:, 0]))):
            moves = abs(
                self.of(which, breaker.per_scenario[which], ()) - breaker.per_scenario[which]
            )
            lost[which] = ~(moves.max(axis=1) < 1e-6)
        return lost

    def ties(self, per_scenario: np.ndarray) -> np.ndarray:
        """The scenarios in which the followers are indifferent, and the leader is not."""
        tied, system = np.zeros(len(per_scenario), dtype=bool), self._reduction.system
        request = request_at(self._reduction, self._first_stage, _TIE_MU, _TIE_MU**2)
        for rows in slices(len(per_scenario), 16384):
            self._run.clock.check()
            moved = np.array(self._reduction.completed(per_scenario[rows]))
            data = np.array(self._part.data[rows])
            each = np.zeros((len(data), 2))
            solve_followers(system, moved, data, request, is_rough=True, clock=self._run.clock)
            sum_over(system, moved, data, np.zeros(len(data)), request, each, self._run.clock)
            tied[rows] = ~(each[:, 1] < _STIFF)
        return tied
