"""The linear equations that the multipliers of a point must solve.

A scenario whose active rows settle its local variables has just one set of multipliers. Those
are solved for directly, and only the other scenarios enter the equations. That is what lets a
certificate cover a million scenarios.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pysmpec.basics.algebra import column, depends, derivative, nonzeros, pattern
from pysmpec.program.instance import Instance, Point
from pysmpec.program.judge import tabulator
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

#: In scaled units, a row this close to zero is active.
ACTIVE = 1e-6
_CHUNK_ENTRIES = 4e6
_MOST_ENTRIES, _ENOUGH_ENTRIES = 3e6, 1e5
_DENSE_UP_TO = 100


@dataclass(frozen=True, eq=False)
class Equations:
    """``matrix @ unknowns == target``, with an unknown for each active row that is left."""

    matrix: sparse.csc_array
    target: np.ndarray
    is_signed: np.ndarray  #: Which unknowns must not be negative.
    biactive: np.ndarray  #: A line for each such pair, with its two unknowns.
    scenario: np.ndarray  #: Of each unknown.
    row: np.ndarray
    weight: np.ndarray  #: An unknown times this is the multiplier.
    slack: np.ndarray  #: The value of each unknown's row.
    leeway: np.ndarray  #: How many times the tolerance each equation may miss by.
    #: Whether some multipliers were set to zero to save room, so that only a solution is telling.
    is_partial: bool


class Linearised:
    """A program's rows at a point, in every scenario."""

    def __init__(self, program: Program, instance: Instance, point: Point) -> None:
        self.program, self.rows = program, Vector.joined([program.rows, program.bound_rows])
        self._instance, self._point, pairs = instance, point, len(program.first)
        symbols, count = program.variables.values, len(self.rows)
        slopes = derivative(self.rows.values, symbols)
        self._at, self._by = pattern(slopes)
        outputs = [self.rows.values, ca.gradient(program.objective, symbols), nonzeros(slopes)]
        self._table = tabulator(program, column(outputs))
        self._is_equality = np.arange(count) - 2 * pairs < len(program.equalities)
        self._is_equality[: 2 * pairs] = False
        self._is_inequality = np.arange(count) >= 2 * pairs + len(program.equalities)
        self._is_local = depends(self.rows.values, program.local_symbols)
        #: Rows that are the same in every scenario, and so count once.
        self.is_common = ~program.varies(self.rows)
        #: Each scenario's multipliers, where they have been solved for directly.
        self.multipliers = np.zeros((len(instance), count))
        self.biactive = np.zeros((len(instance), pairs), dtype=bool)
        self._is_partial = False

    def equations(self) -> Equations | None:
        """None if too many scenarios are left, or a derivative is undefined."""
        instance, program, pairs = self._instance, self.program, len(self.program.first)
        size = max(int(_CHUNK_ENTRIES / (1 + len(self._at) + min(program.local, 100) ** 2)), 1)
        reduced, left = np.zeros(program.shared), np.zeros(len(instance), dtype=bool)
        # One scenario carries the common rows, and one a common side that is free in any.
        carriers = {0}
        is_wanted = self.is_common[: 2 * pairs].copy()
        for begin in range(0, len(instance), size):
            which = np.arange(begin, min(begin + size, len(instance)))
            _, active, gradient, slopes = self._evaluate(which)
            if not (np.isfinite(gradient).all() and np.isfinite(slopes).all()):
                return None
            first, second = active[:, :pairs], active[:, pairs : 2 * pairs]
            self.biactive[which] = first & second
            alone = np.hstack([first & ~second, second & ~first]) & is_wanted
            carriers |= set(which[alone.argmax(axis=0)[alone.any(axis=0)]].tolist())
            is_wanted &= ~alone.any(axis=0)
            multipliers, is_regular = self._solve(self._thinned(active), gradient, slopes)
            is_regular &= ~np.isin(which, list(carriers))
            weights = instance.probabilities[which] * is_regular
            self.multipliers[which] = multipliers = weights[:, None] * multipliers
            pulls = np.einsum("ij,ij->j", multipliers[:, self._at], slopes)
            pulls = np.bincount(self._by, pulls, len(program.variables))
            reduced += (weights @ gradient - pulls)[: program.shared]
            left[which] = ~is_regular
        if left.sum() * len(self._at) > _MOST_ENTRIES:
            return None
        return self._assemble(np.flatnonzero(left), reduced)

    def _thinned(self, active: np.ndarray) -> np.ndarray:
        """Where very many scenarios have rows to spare, all but an even sample drop their last."""
        counts = (active & ~self.is_common).cumsum(axis=1)
        crowded = np.flatnonzero(counts[:, -1:] > self.program.local)
        room = max(
            int(_ENOUGH_ENTRIES / (1 + len(self._at)) * len(active) / len(self._instance)), 50
        )
        if len(crowded) <= room or len(self._instance) * len(self._at) <= 10 * _ENOUGH_ENTRIES:
            return active
        self._is_partial, thinned = True, active.copy()
        dropping = np.delete(crowded, np.linspace(0, len(crowded) - 1, room).astype(int))
        thinned[dropping] &= (counts[dropping] <= self.program.local) | ~self._is_inequality
        return thinned

    def _evaluate(self, which: np.ndarray) -> tuple[np.ndarray, ...]:
        table = self._table(
            self._point.local[which], self._point.shared, self._instance.data[which]
        )
        cuts = np.cumsum([len(self.rows), len(self.program.variables)])
        values, gradient, slopes = np.split(table, cuts, axis=1)
        active, pairs = (values <= ACTIVE) | self._is_equality, len(self.program.first)
        second_is_less = values[:, pairs : 2 * pairs] < values[:, :pairs]
        active[:, : 2 * pairs] |= np.hstack([~second_is_less, second_is_less])
        return values, active, gradient, np.where(active[:, self._at], slopes, 0)

    def _solve(
        self, active: np.ndarray, gradient: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each scenario's multipliers, and whether they are unique and of the right signs."""
        shared, n, pairs = self.program.shared, self.program.local, len(self.program.first)
        own = active & ~self.is_common
        is_regular = (own.sum(axis=1) == n) & ~(own & ~self._is_local).any(axis=1)
        multipliers = np.zeros(active.shape)
        if n and is_regular.any():
            lines = self._by >= shared
            entries = (slopes * own[:, self._at])[is_regular][:, lines]
            places = np.maximum(own[is_regular].cumsum(axis=1) - 1, 0)[:, self._at[lines]]
            solved = _solve_each(
                entries, self._by[lines] - shared, places, gradient[is_regular, shared:]
            )
            multipliers[own & is_regular[:, None]] = solved.ravel()
        is_signed = active & self._is_inequality
        is_signed[:, : 2 * pairs] = np.tile(active[:, :pairs] & active[:, pairs : 2 * pairs], 2)
        is_regular &= np.all(
            (abs(multipliers) < 1e8) & ~(is_signed & (multipliers < -1e-9)), axis=1
        )
        return np.where(is_regular[:, None], multipliers, 0), is_regular

    def _assemble(self, which: np.ndarray, reduced: np.ndarray) -> Equations:
        shared, n, pairs = self.program.shared, self.program.local, len(self.program.first)
        slacks, active, gradient, slopes = self._evaluate(which)
        # A common side is repeated with its pair, but any other common row stands once.
        repeats = self.is_common.copy()
        repeats[: 2 * pairs] = np.tile(repeats[:pairs] & repeats[pairs : 2 * pairs], 2)
        active[1:, repeats] = False
        unknown = np.cumsum(active).reshape(active.shape) - 1
        scenario, row = np.nonzero(active)
        # Dividing by the probability keeps a rare scenario's equations of order one.
        probabilities = self._instance.probabilities[which]
        weights = np.maximum(probabilities, 1e-6)
        weight = np.where(self._is_local[row], weights[scenario], 1.0)
        k, line = np.nonzero(slopes * active[:, self._at])
        by, unknowns = self._by[line], unknown[k, self._at[line]]
        values = slopes[k, line] * np.where(by < shared, weight[unknowns], 1)
        places = np.where(by < shared, by, by + n * k), unknowns
        targets = (probabilities / weights)[:, None] * gradient[:, shared:]
        k, pair = np.nonzero(active[:, :pairs] & active[:, pairs : 2 * pairs])
        return Equations(
            sparse.csc_array((values, places), (shared + n * len(which), len(row))),
            np.concatenate([reduced + probabilities @ gradient[:, :shared], targets.ravel()]),
            self._is_inequality[row],
            np.column_stack([unknown[k, pair], unknown[k, pairs + pair]]),
            which[scenario],
            row,
            weight,
            slacks[scenario, row],
            # However many they are, the scenarios together miss by no more than the tolerance.
            np.r_[np.ones(shared), np.repeat(1 / np.minimum(weights * len(which), 1), n)],
            self._is_partial,
        )


def _solve_each(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Solve one square system a scenario. A singular one gives NaN."""
    count, n = targets.shape
    solved = np.full((count, n), np.nan)
    if n > _DENSE_UP_TO:
        for k in range(count):
            try:
                lu = splu(sparse.csc_array((entries[k], (rows, columns[k])), (n, n)))
            except RuntimeError:
                continue
            solved[k] = lu.solve(targets[k]) if abs(lu.U.diagonal()).min() > 1e-10 else np.nan
        return solved
    places = (np.arange(count)[:, None] * n + rows) * n + columns
    matrices = np.bincount(places.ravel(), entries.ravel(), count * n * n).reshape(count, n, n)
    # A second right-hand side, of no special direction, grows huge if the matrix is near singular.
    sides = np.dstack([targets, np.broadcast_to(np.cos(np.arange(n) + 0.5), targets.shape)])
    try:
        both = np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        is_sound = np.linalg.slogdet(matrices)[0] != 0
        both = np.full(sides.shape, np.nan)
        both[is_sound] = np.linalg.solve(matrices[is_sound], sides[is_sound])
    return np.where(abs(both[:, :, 1]).max(axis=1, keepdims=True) < 1e8, both[:, :, 0], solved)
