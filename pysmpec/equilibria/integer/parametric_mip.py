"""One mixed-integer linear program, solved to a gap of zero for many rows of data."""

from functools import partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import Evaluator, column, depends, derivative, nonzeros, pattern, pick
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.backends.limits import Limits, Outcome
from pysmpec.backends.linear import Linear, largest_by_row
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.core.threads import on_threads, slices
from pysmpec.program.program import Program
from pysmpec.program.run import Run
from pysmpec.program.single_level.terms import at_zero

_TOLERANCE, _LEAK = 1e-9, 1e-7
_LARGEST_ENTRY, _LARGEST_COST = 1e5, 1e7
#: A tiny entry is lifted clear of the tolerance, as far as the largest in its row allows.
_SMALLEST_ENTRY, _LARGEST_LIFTED = 1e-6, 1e3
_AT_ONCE = 8  # However many threads there are, so that the answer does not depend on them.
_KEPT_ENTRIES = 2**19
_REACH = 1e4  # How far from an answer another is sought, along an integer with no bound.


class _Known(NamedTuple):
    """Each row is an answer. It stays optimal while the constants fall from ``most`` to ``least``,
    since that takes away only other points."""

    least: np.ndarray
    most: np.ndarray
    values: np.ndarray
    statuses: np.ndarray

    def places(self, constants: np.ndarray) -> np.ndarray:
        """Of an answer for each row, or else -1."""

        def fits(rows: Any, columns: np.ndarray, own: np.ndarray) -> np.ndarray:
            least, most = self.least[rows][:, columns], self.most[rows][:, columns]
            own = own[:, None, columns]
            return ((least <= own) & (own <= most)).all(axis=2)

        varies = (constants != constants[0]).any(axis=0)
        kept = np.flatnonzero(fits(slice(None), ~varies, constants[:1]))
        chunks = slices(len(constants), 1 + _KEPT_ENTRIES // (1 + len(kept) * varies.sum()))
        found = (
            np.c_[fits(kept, varies, constants[k]), np.ones(len(constants[k]), bool)]
            for k in chunks
        )
        return np.append(kept, -1)[np.concatenate([each.argmax(axis=1) for each in found])]


class ParametricMip:
    """The program has no first stage and no pairs."""

    def __init__(self, run: Run, program: Program) -> None:
        self._run, self._program, steps = run, program, program.integrality
        self._is_integer, self._steps = steps > 0, np.where(steps > 0, steps, 1)
        outputs = column([program.objective, program.rows.values])
        slopes = derivative(outputs, program.variables.values)
        numbers = column([at_zero(outputs, program.variables.values), nonzeros(slopes)])
        self._varies, nothing = depends(numbers, program.data), column([])
        self._table = Tabulator(nothing, nothing, program.data, pick(numbers, self._varies))
        self._fixed = Evaluator([program.data], numbers)(0.0)
        self._places, self._shape = pattern(slopes), slopes.shape
        # HiGHS prunes far more once it sees that the user's numbers are whole.
        self._units = np.r_[abs(program.objective_unit), program.rows.units]
        self._is_equality = np.arange(len(program.rows)) < len(program.equalities)
        self._known: dict[bytes, _Known] = {}
        low, high = np.ceil(program.lower / self._steps - 1e-9), program.upper / self._steps + 1e-9
        self._points: np.ndarray | None = None  #: All that its bounds allow, if they are few.
        counts = (np.floor(high) - low + 1).tolist()
        if (
            self._is_integer.all()
            and 0 < min(counts) <= prod(counts) * (1 + slopes.nnz()) < SETTINGS.listed_entries
        ):
            self._points = np.array(list(product(*map(np.arange, low, high)))) + 0.0

    def costs(self, data: np.ndarray) -> np.ndarray:
        """Of each variable, with a row for each row of data."""
        (rows, columns), costs = self._places, np.zeros((len(data), self._shape[1]))
        costs[:, columns[rows == 0]] = self._numbers(data)[1][:, rows == 0]
        return costs / self._steps

    def solve(
        self, data: np.ndarray, starts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, which are NaN where there are none, and the statuses."""
        constants, entries = self._numbers(data)
        self._run.clock.spend(1e-3 + 2e-7 * entries.size)
        if (points := self._points) is not None:
            chunks = slices(len(data), 1 + _KEPT_ENTRIES // len(points))
            values = np.vstack([self._by_trial(points, constants[k], entries[k]) for k in chunks])
            ends = np.array([Status.CONVERGED, Status.INFEASIBLE, Status.FAILED], object)
            is_undefined = np.isnan(constants).any(axis=1) | ~np.isfinite(entries).all(axis=1)
            return values, ends[np.where(is_undefined, 2, np.isnan(values[:, 0]))]
        values, statuses = np.empty((len(data), self._shape[1])), np.empty(len(data), object)
        keys, groups = (
            [each.tobytes() for each in entries[:, self._varies[self._shape[0] :]]],
            dict[bytes, list[int]](),
        )
        for k, key in enumerate(keys):
            groups.setdefault(key, []).append(k)

        def unknown(own: list[int]) -> list[int]:
            if (known := self._known.get(keys[own[0]])) is None:
                return own
            places, rows = known.places(constants[own]), np.array(own)
            hits, found = rows[places >= 0], places[places >= 0]
            values[hits], statuses[hits] = known.values[found], known.statuses[found]
            return rows[places < 0].tolist()

        # Neighbours are apt to share an answer, so they should not be solved together.
        waiting = [k for own in groups.values() for k in unknown(own)]
        waiting = np.random.default_rng(0).permutation(waiting).tolist()
        while waiting:
            batch: dict[tuple[bytes, bytes], list[int]] = {}
            while waiting and len(batch) < _AT_ONCE:
                for k in unknown([waiting.pop()]):
                    batch.setdefault((keys[k], constants[k].tobytes()), []).append(k)
            tasks = [
                (self._linear(constants[k], entries[k]), None if starts is None else starts[k])
                for k, *_ in batch.values()
            ]
            for own, (status, x, _) in zip(batch.values(), self._solved(tasks), strict=True):
                values[own], statuses[own] = x, status
                self._keep(keys[own[0]], constants[own[0]], entries[own[0]], x, status)
        return values, statuses

    def others(self, data: np.ndarray, answers: np.ndarray) -> list[Outcome]:
        """For each row of data, the best point whose integers differ from all of its answers'."""
        programs = map(self._linear, *self._numbers(data))
        counts = (answers / self._steps).round()
        return self._solved(
            [
                (_excluding(program, self._is_integer, own), None)
                for program, own in zip(programs, counts, strict=True)
            ]
        )

    def _by_trial(
        self, points: np.ndarray, constants: np.ndarray, entries: np.ndarray
    ) -> np.ndarray:
        """For all the rows of data at once. Each call of HiGHS would take longer than this does."""
        (rows, columns), clock = self._places, self._run.clock
        clock.check()
        clock.spend(3e-5 * self._shape[0] + 2e-9 * entries.size * len(points))
        costs = entries[:, rows == 0] @ points[:, columns[rows == 0]].T
        for i, is_equality in enumerate(self._is_equality):
            own = entries[:, rows == 1 + i]
            slacks = own @ points[:, columns[rows == 1 + i]].T + constants[:, [i]]
            allowed = _TOLERANCE / _factors(sparse.csr_array(own), _LARGEST_ENTRY)
            costs[(abs(slacks) if is_equality else -slacks) > allowed[:, None]] = np.inf
        best = points[costs.argmin(axis=1)] * self._steps
        return np.where(costs.min(axis=1, keepdims=True) < np.inf, best, np.nan)

    def _numbers(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constants of the rows, and the entries of the cost and the rows."""
        (rows, columns), height = self._places, self._shape[0]
        table = np.tile(self._fixed, (len(data), 1))
        table[:, self._varies] = self._table(data[:, :0], np.zeros(0), data)
        factors = self._units[rows] * self._steps[columns]
        return (table[:, :height] * self._units)[:, 1:], table[:, height:] * factors

    def _linear(self, constants: np.ndarray, entries: np.ndarray) -> Linear:
        whole = sparse.csr_array((entries, self._places), self._shape)
        most = np.r_[_LARGEST_COST, np.full(len(constants), _LARGEST_ENTRY)]
        factors = _factors(whole, most)
        whole.data *= np.repeat(factors, np.diff(whole.indptr))
        floors, program = -constants * factors[1:], self._program
        rows = floors, np.where(self._is_equality, floors, np.inf)
        bounds = program.lower / self._steps, program.upper / self._steps
        return Linear(whole[:1].toarray()[0], whole[1:], rows, bounds)

    def _keep(
        self, key: bytes, constants: np.ndarray, entries: np.ndarray, x: np.ndarray, status: Status
    ) -> None:
        rows, columns = self._places
        terms = entries * (x / self._steps)[columns]
        least = np.minimum(-np.bincount(rows, terms, self._shape[0])[1:], constants)
        if status != Status.CONVERGED:
            least = constants - (np.inf if status == Status.INFEASIBLE else 0)
        rounding = 1e-13 * abs(constants)
        least = np.where(self._is_equality, constants, least) - rounding
        new = _Known(least[None], (constants + rounding)[None], x[None], np.array([status], object))
        if old := self._known.pop(key, None):
            count = _KEPT_ENTRIES // (len(least) + len(x))
            new = _Known(*(np.concatenate([a, b[:count]]) for a, b in zip(new, old, strict=True)))
        self._known[key] = new
        if len(self._known) > 1 + 8 * _KEPT_ENTRIES // (len(constants) + len(x) + len(key) + 100):
            del self._known[next(iter(self._known))]

    def _solved(self, tasks: list[tuple[Linear, np.ndarray | None]]) -> list[Outcome]:
        clock, width, efforts = self._run.clock, len(self._steps), list[float]()
        limits = Limits(None, 0, 0, tolerance=_TOLERANCE, is_repeated=True, spend=efforts.append)

        def solved(task: tuple[Linear, np.ndarray | None]) -> Outcome:
            clock.check()
            program, start = task
            is_integer = np.pad(self._is_integer, (0, len(program.cost) - width), constant_values=1)
            minimise = partial(highs.minimise_mixed, is_integer=is_integer, clock=clock)
            known = None if start is None else start / self._steps
            found = _without_leaks(
                partial(minimise, limits=limits, start=known), program, is_integer
            )
            clock.check()
            return found._replace(x=found.x[:width] * self._steps)

        found = on_threads(solved, tasks, min(self._run.options.workers, _AT_ONCE))
        clock.spend(sum(sorted(efforts)))
        return found


def _factors(matrix: sparse.csr_array, most: np.ndarray | float) -> np.ndarray:
    """The powers of two that bring each row's largest entry to between one and about the most."""
    entries = abs(matrix.data)
    sizes = largest_by_row(matrix, entries)
    sizes = np.where(sizes > 0, sizes, 1)
    lifts = largest_by_row(matrix, _SMALLEST_ENTRY / np.where(entries > 0, entries, np.inf))
    least = np.clip(sizes * lifts, 1, _LARGEST_LIFTED)
    return 2 ** np.ceil(np.log2(np.clip(sizes, least, most) / sizes))


def _without_leaks(minimise: partial[Outcome], program: Linear, is_integer: np.ndarray) -> Outcome:
    """Branch on, where an integer's tiny fraction times a big-M is not tiny."""
    found = minimise(program)
    x = np.where(is_integer, found.x.round(), found.x)
    leaks = np.zeros(len(x))
    np.maximum.at(leaks, program.matrix.indices, abs(program.matrix.data))
    leaks *= abs(x - found.x)
    if not leaks.max() > _LEAK or found.status != Status.CONVERGED:
        return found._replace(x=x)
    j, (lower, upper) = leaks.argmax(), program.bounds
    ends, is_own = [], np.arange(len(x)) == j
    for low, high in ((x[j], x[j]), (lower[j], x[j] - 1), (x[j] + 1, upper[j])):
        if low <= high + 1e-9:
            bounds = np.where(is_own, low, lower), np.where(is_own, high, upper)
            ends.append(_without_leaks(minimise, program._replace(bounds=bounds), is_integer))
    return min(ends, key=lambda each: each.bound)


def _excluding(program: Linear, is_integer: np.ndarray, answers: np.ndarray) -> Linear:
    """With a no-good cut for each answer. An integer that is at neither bound gets a binary for
    being above its value, and one for being below."""
    for answer in answers:
        cost, matrix, rows, (lower, upper) = program
        x, own = (np.pad(each, (0, len(cost) - len(answer))) for each in (answer, is_integer))
        rises, falls = own & (x < upper - 0.5), own & (x > lower + 0.5)
        cut, inner = 1.0 * rises - falls, np.flatnonzero(rises & falls)
        moves = sparse.vstack(
            [sign * sparse.eye_array(len(x), format="csr")[inner] for sign in (1, -1)]
        )
        room = np.minimum(np.r_[(x - lower)[inner], (upper - x)[inner]], _REACH)
        count = len(room)
        blocks = [
            [matrix, None],
            [moves, sparse.diags_array(-1 - room)],
            [cut[None], np.ones((1, count))],
        ]
        floors = np.r_[moves @ x - room, 1 + cut @ x]
        program = Linear(
            np.pad(cost, (0, count)),
            sparse.block_array(blocks, format="csr"),
            (np.r_[rows[0], floors], np.pad(rows[1], (0, count + 1), constant_values=np.inf)),
            (np.pad(lower, (0, count)), np.pad(upper, (0, count), constant_values=1)),
        )
    return program
