"""What each answer of an integer follower says of its least cost at other decisions.

Wherever the answer is still feasible, the follower does at least as well. That is a disjunction
(Xu and Wang, 2014; Lozano and Smith, 2017). If the decision only takes items away from a packing,
what is left of the answer is feasible too, which gives a cut (Fischetti et al., 2019).
An *affine form* has a coefficient for each decision, and then a constant.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from pysmpec.backends import highs
from pysmpec.backends.algebra import column
from pysmpec.backends.linear import Range
from pysmpec.core.status import Status
from pysmpec.program.instance import Instance
from pysmpec.program.integer_followers import IntegerFollower
from pysmpec.program.single_level.terms import Terms, sums

_FEASIBLE = 1e-10
_POOLED_ENTRIES, _MOST_POOLED = 2**21, 2000


class ValueFunction:
    """Of one follower, whose cost is in its ``unit``. Row 0 of the ``terms`` is that cost."""

    def __init__(self, terms: Terms, follower: IntegerFollower, box: Range) -> None:
        program = terms.instance.program
        self.follower, self.terms, self._box = follower, terms, box
        self._count, self._width = program.first_stage, len(follower.columns)
        own = np.searchsorted(follower.columns, terms.columns)
        self._columns = np.where(terms.columns < 0, self._width, own)
        self._steps = program.integrality[program.first_stage + follower.columns]
        self._spacing = program.integrality[: self._count]
        self._is_equality = np.r_[False, follower.rows >= 2 * len(program.g)]
        self._is_equality[1:] &= follower.rows < len(program.rows) - len(program.inequalities)
        self._table = terms.table()
        sizes = np.append(np.where(self._steps > 0, self._steps, 1), 1)[self._columns]
        self.unit = float(abs(self._table * sizes)[:, terms.rows == 0].max(initial=0)) or 1.0
        self._table[:, terms.rows == 0] /= self.unit
        self._is_moved = (terms.decisions >= 0) & (terms.rows > 0)
        #: The decisions that its rows hold.
        self.linking = np.unique(terms.decisions[self._is_moved])
        self.seen = np.unique(terms.decisions[terms.decisions >= 0])  #: Those, and its cost's.
        self._pool = np.zeros((0, self._width + 1))

    @classmethod
    def of(
        cls, instance: Instance, follower: IntegerFollower, box: Range
    ) -> "ValueFunction | None":
        """None unless its cost and its rows are affine in the decision, for any answer."""
        outputs = column([follower.cost, instance.program.rows[follower.rows].values])
        terms = Terms.of(outputs, instance)
        return None if terms is None else cls(terms, follower, box)

    @cached_property
    def has_cuts(self) -> bool:
        """Whether each row that the decision moves is a ceiling on some variables, which may fall
        to zero at no harm to any other row."""
        terms, (low, high), columns = self.terms, self.terms.ranges, self._columns
        is_entry, is_equality = (
            (terms.columns >= 0) & (terms.rows > 0),
            self._is_equality[terms.rows],
        )
        is_sign = is_entry & (np.bincount(terms.rows)[terms.rows] == 1) & (low > 0) & ~is_equality
        floors = terms.instance.program.lower[self._count + self.follower.columns]
        floors = np.where(self._steps > 0, floors, -np.inf)
        np.maximum.at(floors, columns[is_sign], 0)
        is_harmed = is_entry & ~is_sign & ((high > 0) | is_equality)
        return not len(self.linking) or bool(
            not terms.is_product.any()
            and (high[entries := self._capping[1]] < 0).all()
            and not floors[columns[entries]].any()
            and not np.isin(columns[entries], columns[is_harmed]).any()
            and self._spacing[self.linking].all()
            and np.isfinite(np.array(self._box)[:, self.linking]).all()
        )

    def remember(self, answers: np.ndarray) -> None:
        new = np.unique(np.c_[answers, np.ones(len(answers))], axis=0)
        most = min(_POOLED_ENTRIES // (1 + len(self.terms.rows)), _MOST_POOLED)
        self._pool = np.r_[new[np.isfinite(new).all(axis=1)], self._pool][:most]

    def best_known(self, scenario: int, x: np.ndarray) -> np.ndarray:
        """The answer of any scenario that says the most at this decision, in this one; or NaN."""
        terms, coefficients = self.terms, self._table[scenario]
        factors = np.append(x, 1)[terms.decisions]
        if self.has_cuts:
            factors[self._is_moved] = self._corner(scenario)
        values = self._matrix(coefficients * factors) @ self._pool.T
        misses = np.where(self._is_equality[1:, None], abs(values[1:]), -values[1:])
        fits = np.flatnonzero(misses.max(axis=0, initial=0) <= _FEASIBLE)
        if not len(fits):
            return np.full(self._width, np.nan)
        costs = values[0, fits]
        if self.has_cuts:
            moves = x[terms.decisions[self._is_moved]] - self._corner(scenario)
            costs += self._losses(scenario, self._pool[fits]) @ moves
        return self._pool[fits[costs.argmin()], :-1]

    def cut(self, scenario: int, answer: np.ndarray) -> np.ndarray:
        """An affine form that its least cost never exceeds, if it ``has_cuts``."""
        answer = self._filled(scenario, answer) if len(self.linking) else answer
        losses = self._losses(scenario, answer[None])[0]
        form = self._forms(scenario, answer, np.zeros(1))[0]
        np.add.at(form, self.terms.decisions[self._is_moved], losses)
        form[-1] -= losses @ self._corner(scenario)
        return form

    def region(
        self, scenario: int, answer: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The affine form of the answer's cost, and those that are not negative where it is
        feasible. Against a continuous decision, its continuous variables follow their basis."""
        terms = self.terms
        follows = not (
            self._spacing[self.linking].all() or self._steps.all() or terms.is_product.any()
        )
        listed = np.arange(terms.height) if follows else np.union1d(terms.rows[self._is_moved], 0)
        forms, is_equality = self._forms(scenario, answer, listed), self._is_equality[listed]
        if follows:
            forms += self._along_basis(scenario, forms, x)
            forms[:, :-1][abs(forms[:, :-1]) < 1e-11] = 0
        rows = np.r_[forms[1:], -forms[is_equality]]
        return forms[0], rows[rows[:, :-1].any(axis=1)]

    def _forms(self, scenario: int, answer: np.ndarray, rows: np.ndarray) -> np.ndarray:
        terms, width, wanted = self.terms, self._count + 1, np.isin(self.terms.rows, rows)
        values = (self._table[scenario] * np.append(answer, 1)[self._columns])[wanted]
        places = np.searchsorted(rows, terms.rows[wanted]) * width + terms.decisions[wanted] % width
        return np.bincount(places, values, len(rows) * width).reshape(-1, width).astype(float)

    def _matrix(self, values: np.ndarray) -> sparse.csr_array:
        shape = self.terms.height, self._width + 1
        return sparse.csr_array((values, (self.terms.rows, self._columns)), shape)

    def _along_basis(self, scenario: int, forms: np.ndarray, x: np.ndarray) -> np.ndarray:
        """What the forms gain as the rows that an optimal basis holds stay at zero."""
        matrix = self._matrix(self._table[scenario])[:, np.flatnonzero(self._steps == 0)]
        simplex, floors = highs.Simplex(matrix[1:]), -np.maximum(forms[1:] @ np.append(x, 1), 0)
        # A slight cost on the slacks leads to a vertex, without which regions can be mere points.
        weights = np.r_[1, 1e-8 * (2 + np.cos(np.arange(len(floors))))]
        found = simplex.minimise(
            weights @ matrix, (floors, np.where(self._is_equality[1:], floors, np.inf))
        )
        rows, idle = simplex.nonbasic()
        if found.status != Status.CONVERGED or not len(rows):
            return 0 * forms
        matrix = matrix[:, np.delete(np.arange(matrix.shape[1]), idle)]
        return -matrix @ spsolve(matrix[1 + rows].tocsc(), forms[1 + rows]).reshape(len(rows), -1)

    def _corner(self, scenario: int) -> np.ndarray:
        """For each term that moves a row, the value of its decision that leaves the most room."""
        decisions = self.terms.decisions[self._is_moved]
        return np.where(
            self._table[scenario, self._is_moved] > 0, *(end[decisions] for end in self._box[::-1])
        )

    def _losses(self, scenario: int, answers: np.ndarray) -> np.ndarray:
        """For each answer and each such term, the most that the cost rises with its decision."""
        terms, coefficients, (moving, entries) = self.terms, self._table[scenario], self._capping
        columns, slopes = self._columns[entries], coefficients[self._is_moved][moving]
        gains = np.bincount(self._columns, -coefficients * (terms.rows == 0))[columns].clip(0)
        spacing, steps = (
            self._spacing[terms.decisions[self._is_moved][moving]],
            self._steps[columns],
        )
        falls = _whole(np.ceil, abs(slopes / coefficients[entries]) * spacing - 1e-9 * steps, steps)
        losses = np.minimum(answers[:, columns], falls) * (-np.sign(slopes) * gains / spacing)
        return losses @ sums(moving, int(self._is_moved.sum())).T

    @cached_property
    def _capping(self) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a term that moves a row, by its place among those, and an entry of that row."""
        terms, entries = self.terms, np.flatnonzero(self.terms.columns >= 0)
        moving, own = (sums(terms.rows[each], terms.height) for each in (self._is_moved, entries))
        first, second = (moving.T @ own).nonzero()
        return first, entries[second]

    def _filled(self, scenario: int, answer: np.ndarray) -> np.ndarray:
        """With what the decision took away put back, while there is room. Its cut is stronger."""
        rows, columns, values = self.terms.rows, self._columns, self._table[scenario].copy()
        values[self._is_moved] *= self._corner(scenario)
        y, steps = np.append(answer, 1), np.append(self._steps, 0)
        upper = np.append(self.terms.instance.program.upper[self._count + self.follower.columns], 1)
        gains = np.bincount(columns, -values * (rows == 0), len(y)).clip(0)
        gains *= np.isin(np.arange(len(y)), columns[self._capping[1]])
        takes = np.flatnonzero((rows > 0) & (values < 0) & (gains[columns] > 0))
        while True:
            room, slacks = (
                np.where(steps > 0, upper - y, np.inf),
                np.bincount(rows, values * y[columns]),
            )
            np.minimum.at(room, columns[takes], slacks[rows[takes]] / -values[takes])
            worth = gains * (
                room := _whole(np.floor, np.where(room < np.inf, room + 1e-12, 0), steps)
            )
            if worth.max() < 1e-9:
                return y[:-1]
            j = worth.argmax()
            y[j], gains[j] = y[j] + room[j], 0


def _whole(rounded: np.ufunc, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Those with a step, as a multiple of it."""
    return np.where(steps > 0, rounded(values / np.where(steps > 0, steps, 1)) * steps, values)
