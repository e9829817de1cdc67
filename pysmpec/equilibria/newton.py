"""Any block with as many conditions as variables, by the kernel's Newton method."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, product

import numpy as np

from pysmpec.basics.factored import Factor
from pysmpec.basics.threads import slices
from pysmpec.equilibria.selection import Selection
from pysmpec.equilibria.solver import Equilibria
from pysmpec.pieces.atlas import FEASIBLE, SHORT
from pysmpec.program.blocks import Anatomy, Block, Kind
from pysmpec.program.instance import Instance
from pysmpec.run import Run
from pysmpec.sweep.pools import EXACT_MU, make_pool, request_at
from pysmpec.sweep.reduction import Reduction
from pysmpec.sweep.shards import RECOURSE, solve_followers, sum_over

#: Values of mu on the way to an exact answer. The short way stays near its start.
_LONG_WAY, _SHORT_WAY = (0.1, 1e-2, 1e-3, 1e-5, 1e-8), (1e-3,)
#: A multiplier this large means that a tiny change would move the followers a long way.
_STIFF = 1e4
_TIE_MU = 1e-5  # Wide enough to see a tie that the decision misses by 1e-7.
_PATTERNS_UP_TO, _RANDOM_STARTS = 5, 12
_SCOUTS = 256  # The scenarios in which every start is tried first.
_SEARCH_EFFORT = 3.0
_CUT_SHORT = (
    "The followers may have separate equilibria, and the search for them ran out of its budget, "
    "after {:,} of {:,} starts in each scenario."
)


class Newton:
    name, engine, is_exact = "Newton's method", "implicit", False

    def __init__(self, run: Run, anatomy: Anatomy, block: Block) -> None:
        self._run, self._anatomy, self._block = run, anatomy, block

    @staticmethod
    def refusal(anatomy: Anatomy, block: Block) -> str | None:
        if anatomy.instance.has_recourse:
            return None
        if block.has_second_stage:
            return "it has second-stage variables"
        return None if block.is_square else "it has more pairs and equalities than variables"

    @cached_property
    def _reduction(self) -> Reduction:
        program = self._anatomy.program.within(self._block.local)
        return Reduction(self._anatomy.instance.with_program(program), self._run.clock)

    def solve(self, instance: Instance, shared: np.ndarray, guess: np.ndarray | None) -> Equilibria:
        reduction, kind, columns = self._reduction, self._block.kind, self._block.local
        part, everything = instance.with_program(reduction.program), np.arange(len(instance))
        if reduction.recourse:
            local = reduction.audit(np.zeros((len(part), 0)), shared, part.data)[:, RECOURSE]
            return Equilibria(Factor(columns, local), np.full(len(part), FEASIBLE, np.int8))

        def attempt(which: np.ndarray, start: np.ndarray, way: Sequence[float]) -> np.ndarray:
            some = part if len(which) == len(part) else part.subset(which)
            pool = make_pool(self._run, reduction, some, start, remote=False)
            for mu in way:
                pool.solutions(request_at(reduction, shared, mu, mu**2))
            work = reduction.work * len(which) * (2 + len(way))
            self._run.clock.spend(1e-3 + 5e-9 * work)
            return pool.solutions(request_at(reduction, shared, EXACT_MU))

        cold = reduction.system.start
        first = attempt(everything, cold, () if kind == Kind.UNIQUE else _LONG_WAY)
        selection = Selection(self._run, part, shared, first)
        if guess is not None and len(known := np.flatnonzero(np.isfinite(guess).all(axis=1))):
            known = known if kind == Kind.GENERAL else known[np.isnan(first[known, 0])]
            if len(known):
                selection.offer(known, attempt(known, guess[known], ()))

        starts, notes = list(self._starts()), []
        if kind == Kind.GENERAL:
            # What pays off in a few scenarios goes first, in case the budget runs out.
            scouts, done = everything[:: -(-len(part) // _SCOUTS)], 0
            with self._run.clock.budget(_SEARCH_EFFORT) as budget:
                gains = [selection.offer(scouts, attempt(scouts, *each)).any() for each in starts]
            if len(scouts) < len(part) and not budget.is_spent:
                for each, is_useful in zip(starts, gains, strict=True):
                    if is_useful:
                        selection.offer(everything, attempt(everything, *each))
                        done += 1
                with self._run.clock.budget(_SEARCH_EFFORT) as budget:
                    for each in (
                        each for each, gain in zip(starts, gains, strict=True) if not gain
                    ):
                        selection.offer(everything, attempt(everything, *each))
                        done += 1
            notes += [_CUT_SHORT.format(done + 1, len(starts) + 1)] * budget.is_spent
        with self._run.clock.budget(_SEARCH_EFFORT):
            for each in starts if kind != Kind.GENERAL else ():
                if len(lost := np.flatnonzero(np.isnan(selection.local[:, 0]))):
                    selection.offer(lost, attempt(lost, *each))

        def exact(which: np.ndarray, local: np.ndarray) -> np.ndarray:
            moved = attempt(which, local, ())
            return np.where(abs(moved - local).max(axis=1, keepdims=True) < 1e-2, moved, local)

        is_open = np.isnan(selection.local[:, 0])
        if kind != Kind.UNIQUE:
            is_open = ~selection.is_feasible | self._ties(part, shared, selection.local)
        if is_open.any():
            selection.improve(np.flatnonzero(is_open & selection.is_feasible), exact=exact)
            selection.improve(np.flatnonzero(is_open & ~selection.is_feasible))
        if kind == Kind.UNIQUE:
            selection.grades[~is_open & ~selection.is_feasible] = SHORT
        return Equilibria(Factor(columns, selection.local), selection.grades, tuple(notes))

    def _starts(self) -> Iterator[tuple[np.ndarray, Sequence[float]]]:
        """Other starts for the followers, each with its way down in mu."""
        program, cold = self._reduction.program, self._reduction.system.start
        yield cold, _LONG_WAY if self._block.kind == Kind.UNIQUE else _SHORT_WAY
        _, variables, zeros, is_floor = (
            each[program.anchors.variables >= program.shared] for each in program.anchors
        )
        random, ups = np.random.default_rng(0), np.where(is_floor, 1, -1)
        if len(variables) <= _PATTERNS_UP_TO:
            patterns = np.array(list(product((0, 1), repeat=len(variables))))
        else:
            patterns = random.random((2**_PATTERNS_UP_TO, len(variables))) < random.random((32, 1))
        for pattern, size in islice(product(patterns, (3.0, 30.0)), 1, None):
            start = cold.copy()
            start[variables - program.shared] = zeros + ups * (size * pattern + 1e-3)
            yield start, _SHORT_WAY
        for size in np.geomspace(0.3, 30, _RANDOM_STARTS):
            values = program.start + size * random.normal(size=len(program.start))
            yield program.inside(values, 0.01 * size)[program.shared :], _SHORT_WAY

    def _ties(self, part: Instance, shared: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The scenarios in which the followers are indifferent, and the leader is not."""
        tied, system = np.zeros(len(part), dtype=bool), self._reduction.system
        request = request_at(self._reduction, shared, _TIE_MU, _TIE_MU**2)
        for rows in slices(len(part), 16384):
            self._run.clock.check()
            moved, data = np.array(local[rows]), np.array(part.data[rows])
            each = np.zeros((len(data), 2))
            solve_followers(system, moved, data, request)
            sum_over(system, moved, data, np.zeros(len(data)), request, each)
            tied[rows] = ~(each[:, 1] < _STIFF)
        return tied
