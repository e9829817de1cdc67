"""Holds scenarios and their warm starts, and works through them in shards, on threads.

The shards, and the order in which their sums add up, do not depend on the number of threads.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pysmpec.backends.kernel.interior import approach
from pysmpec.backends.kernel.jit import LANES
from pysmpec.backends.kernel.newton import equilibrate
from pysmpec.backends.kernel.sensitivity import Sums, differentiate
from pysmpec.backends.kernel.simd import WIDTH
from pysmpec.backends.kernel.system import System, work_of
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.clock import Clock
from pysmpec.core.threads import on_threads
from pysmpec.equilibria.newton.halting import under
from pysmpec.equilibria.newton.predictor import Predictor, Start
from pysmpec.equilibria.newton.tail import Tail, shortened
from pysmpec.program.residuals import Residuals, largest

_SHARD_WORK = 1.5e7  # Some tens of milliseconds, so that the clock is read often.
_SHARP_MU = 1e-10  # Below this, the derivatives of phi are those of a minimum, but for rounding.

T = TypeVar("T")

#: The columns of an audit's table. The last are the recourse of each pair.
OBJECTIVE, RESIDUAL, RELATIVE, COST, RECOURSE = 0, 1, 2, 3, slice(4, None)


class Request(NamedTuple):
    """Where, and how closely, to solve the followers."""

    leader: np.ndarray
    positive: np.ndarray
    mu: float
    eps: float
    accuracy: float
    curved: bool = True

    @property
    def fixed(self) -> np.ndarray:
        return np.concatenate([self.leader, [self.mu], self.positive])

    @property
    def key(self) -> bytes:
        """The same for requests that the same values of the followers answer."""
        return np.concatenate([self.leader, (self.mu, self.accuracy), self.positive]).tobytes()


class AdjointRequest(NamedTuple):
    """Asks for the derivatives of a weighted sum of the held rows, over some scenarios."""

    request: Request
    which: np.ndarray
    shares: np.ndarray  #: Of each held row, in each of those scenarios.
    weights: np.ndarray


class Audit(NamedTuple):
    measure: Residuals
    expected: np.ndarray  #: Of the per-scenario variables.


class Pool(Protocol):
    """Scenarios, wherever they are kept."""

    def sweep(self, request: Request) -> Sums:
        """Solve the followers, and sum. The value is NaN if any scenario has no solution."""

    def audit(self, request: Request) -> Audit:
        """Measure the point of this request on the original problem."""

    def solutions(self, request: Request) -> np.ndarray:
        """The followers' values for this request, with NaN where they have not been found."""

    def held(self, request: Request) -> np.ndarray:
        """The held rows in each scenario."""

    def adjoint(self, asked: AdjointRequest) -> tuple[Sums, np.ndarray]:
        """The sums, and each scenario's own gradient."""

    def restart(self, beyond: float) -> None:
        """Forget the followers' values where they have diverged."""


def solve_followers(
    system: System,
    per_scenario: np.ndarray,
    data: np.ndarray,
    request: Request,
    is_rough: bool = False,
    clock: Clock | None = None,
) -> np.ndarray:
    """Update ``per_scenario`` in place, and return which scenarios were solved.

    If it ``is_rough``, the caller needs only the derivatives there, and not the last digits.
    """

    def solve(system: System) -> np.ndarray:
        arguments = system, per_scenario, request.fixed, data, request.mu, request.eps
        if system.order.operations:
            approach(*arguments)
        if not system.unknowns or (is_rough and system.order.operations):
            return np.ones(len(data), dtype=bool)
        return equilibrate(*arguments, request.accuracy)

    return under(clock, solve, system, len(data))


def sum_over(
    system: System,
    per_scenario: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    request: Request,
    each: np.ndarray | None = None,
    clock: Clock | None = None,
    landed: np.ndarray | None = None,
) -> Sums:
    """``each`` and ``landed`` are as for ``differentiate``."""
    each = np.zeros((0, 0)) if each is None else each
    landed = np.zeros(0, bool) if landed is None else landed
    settings = request.mu, request.eps, request.accuracy, request.curved
    arguments = per_scenario, request.fixed, data, weights, *settings, each, landed
    steps = len(data) * (1 + request.curved * system.probes.products // 8)
    return under(clock, lambda system: differentiate(system, *arguments), system, steps)


def solve_and_sum(
    system: System,
    per_scenario: np.ndarray,
    data: np.ndarray,
    weights: np.ndarray,
    request: Request,
    clock: Clock | None = None,
) -> tuple[Sums, np.ndarray]:
    """The sums, and which scenarios were solved. Where it can, one factorisation serves both."""
    if request.curved or request.mu > _SHARP_MU or not (system.is_unique and system.unknowns):
        solved = solve_followers(system, per_scenario, data, request, clock=clock)
        return sum_over(system, per_scenario, data, weights, request, clock=clock), solved
    solved = np.zeros(len(data), bool)
    sums = sum_over(system, per_scenario, data, weights, request, clock=clock, landed=solved)
    if len(rest := np.flatnonzero(~solved)):
        moved, own = per_scenario[rest], data[rest]
        solved[rest] = solve_followers(system, moved, own, request, clock=clock)
        more = sum_over(system, moved, own, weights[rest], request, clock=clock)
        per_scenario[rest] = moved
        sums = total([sums, more._replace(where=rest[more.where])], [0, 0])
    return sums, solved


def total(parts: Sequence[Sums], offsets: Sequence[int]) -> Sums:
    """Add up the sums of consecutive scenarios, the first of each being at its offset."""
    if len(parts) == 1:
        return parts[0]
    *fields, roots = zip(*parts, strict=True)
    value, gradient, hessian, least, where, stiffness = map(np.array, fields)
    worst, rows = least.argmin(axis=0), np.arange(least.shape[1])
    sums = float(value.sum()), gradient.sum(axis=0), hessian.sum(axis=0)
    where = where[worst, rows] + np.asarray(offsets)[worst]
    root = shortened(np.concatenate(roots))
    return Sums(*sums, least[worst, rows], where, float(stiffness.max()), root)


def total_adjoint(parts: Sequence[tuple[Sums, np.ndarray]]) -> tuple[Sums, np.ndarray]:
    sums, gradients = zip(*parts, strict=True)
    return total(sums, [0] * len(sums)), np.concatenate(gradients)


def total_audit(parts: Sequence[Audit]) -> Audit:
    objective, residual, relative = np.array([part.measure for part in parts]).T
    measure = Residuals(float(objective.sum()), largest(residual), largest(relative))
    return Audit(measure, np.sum([part.expected for part in parts], axis=0))


class Shards:
    """A Pool in this process."""

    def __init__(
        self,
        system: System,
        audit: Tabulator,
        data: np.ndarray,
        weights: np.ndarray,
        start: Start,
        held: tuple[Tabulator, System] | None = None,
        tail: Tail | None = None,
        offset: int = 0,
        threads: int = 1,
        clock: Clock | None = None,
    ) -> None:
        self._system, self._audit, self._threads, self._clock = system, audit, threads, clock
        self._data, self._weights = (
            np.require(each, float, ["C", "W"]) for each in (data, weights)
        )
        self._per_scenario = np.empty((len(data), system.unknowns))
        self._predictor = start if isinstance(start, Predictor) else None
        if self._predictor is None:
            self._per_scenario[:] = start
        self._solved = np.zeros(len(data), dtype=bool)
        self._effort = 1e-4 + 2e-9 * work_of(system) * len(data)
        size = int(_SHARD_WORK / work_of(system))
        step = 2 * WIDTH if system.order.operations else LANES
        size = max(size - size % step, step)
        self._shards = [slice(begin, begin + size) for begin in range(0, len(data), size)]
        self._held, self._offset = held, offset  # The latter is our first scenario's number.
        self._tail = tail
        self._answered: dict[int, bytes] = {}  # The request that each shard's values answer.

    def sweep(self, request: Request) -> Sums:
        tail = self._tail if request.curved else None

        def one(shard: slice) -> Sums:
            arrays = *self._arrays(shard), self._weights[shard]
            if tail:
                self._solve(shard, request)
                each = np.zeros((len(self._data[shard]), 2 + len(request.leader)))
                sums = sum_over(*arrays, request, each, self._clock)
                root = tail.root(each[:, 2:], self._weights[shard], request.mu)
                sums = sums._replace(root=shortened(root))
            elif self._is_answered(shard, request):
                sums = sum_over(*arrays, request, clock=self._clock)
            else:
                with self._answering(shard, request):
                    sums, self._solved[shard] = solve_and_sum(*arrays, request, self._clock)
            return sums if self._solved[shard].all() else sums._replace(value=np.nan)

        sums = total(self._map(one), [shard.start for shard in self._shards])
        if self._clock:  # Newton's method takes far longer to fail than to succeed.
            self._clock.spend(self._effort * (1 if np.isfinite(sums.value) else 10))
        return sums

    def audit(self, request: Request) -> Audit:
        def one(shard: slice) -> Audit:
            self._solve(shard, request)
            per_scenario, weights = self._per_scenario[shard], self._weights[shard]
            table = self._audit(per_scenario, request.leader, self._data[shard])
            means = np.einsum("i,ij->j", weights, table)
            objective = means[OBJECTIVE] if np.isfinite(means[OBJECTIVE]) else np.inf
            measure = Residuals(objective, largest(table[:, RESIDUAL]), largest(table[:, RELATIVE]))
            expected = np.einsum("i,ij->j", weights, per_scenario)
            return Audit(measure, np.concatenate([expected, means[RECOURSE]]))

        return total_audit(self._map(one))

    def solutions(self, request: Request) -> np.ndarray:
        self._map(lambda shard: self._solve(shard, request))
        if self._solved.all():
            return self._per_scenario
        return np.where(self._solved[:, None], self._per_scenario, np.nan)

    def held(self, request: Request) -> np.ndarray:
        def one(shard: slice) -> np.ndarray:
            assert self._held is not None
            self._solve(shard, request)
            table = self._held[0](self._per_scenario[shard], request.leader, self._data[shard])
            table[~self._solved[shard]] = np.nan
            return table

        return np.concatenate(self._map(one))

    def adjoint(self, asked: AdjointRequest) -> tuple[Sums, np.ndarray]:
        request, which = asked.request, asked.which - self._offset

        def one(shard: slice) -> tuple[Sums, np.ndarray]:
            assert self._held is not None
            self._solve(shard, request)
            own = slice(*np.searchsorted(which, [shard.start, min(shard.stop, len(self._data))]))
            per_scenario = self._per_scenario[which[own]]
            data = np.ascontiguousarray(np.c_[self._data[which[own]], asked.shares[own]])
            each = np.zeros((len(data), 2 + len(request.leader)))
            weights = np.array(asked.weights[own])
            sums = sum_over(self._held[1], per_scenario, data, weights, request, each, self._clock)
            return sums, each[:, 2:]

        return total_adjoint(self._map(one))

    def restart(self, beyond: float) -> None:
        self._per_scenario[~(abs(self._per_scenario) < beyond).all(axis=1)] = self._system.start
        self._answered = dict.fromkeys(self._answered, b"")

    def _solve(self, shard: slice, request: Request) -> None:
        if not self._is_answered(shard, request):
            with self._answering(shard, request):
                arrays = self._arrays(shard)
                self._solved[shard] = solve_followers(*arrays, request, clock=self._clock)

    def _arrays(self, shard: slice) -> tuple[System, np.ndarray, np.ndarray]:
        return self._system, self._per_scenario[shard], self._data[shard]

    def _is_answered(self, shard: slice, request: Request) -> bool:
        return self._answered.get(shard.start) == request.key

    @contextmanager
    def _answering(self, shard: slice, request: Request) -> Iterator[None]:
        if self._predictor is not None and shard.start not in self._answered:
            self._per_scenario[shard] = self._predictor(self._data[shard])
        self._answered[shard.start] = b""  # A stop may leave the values half moved.
        yield
        self._answered[shard.start] = request.key

    def _map(self, function: Callable[[slice], T]) -> list[T]:
        def timed(shard: slice) -> T:
            if self._clock:
                self._clock.check()
            with np.errstate(all="ignore"):
                return function(shard)

        return on_threads(timed, self._shards, self._threads)

    def __sizeof__(self) -> Any:
        """Tells Dask that moving this to another worker is dear."""
        return self._data.nbytes + self._per_scenario.nbytes
