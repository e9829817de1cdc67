"""Some rows of an affine block, in the bounded form that the simplex method takes."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Range
from pysmpec.program.affine import Affine


class Polyhedron:
    """``lower <= v <= upper``, whose *variables* ``v`` are some columns ``y``, and then ``A y``.

    Each of the ``constraints`` is a row of the form that bounds one variable:
    ``factors * v[places] + offsets >= 0``, or ``== 0``. The *offsets* are the rows at zero.
    The last column is the elastic variable, and the last constraint is its bound.
    """

    def __init__(self, form: Affine, constraints: np.ndarray, columns: np.ndarray) -> None:
        self._form, self.constraints, self.columns = form, constraints, columns
        self.is_equality = np.isin(constraints, 2 * form.pairs + np.arange(form.equalities))
        # Where the matrix varies, any values show what is tied to what.
        self._generic = form.matrix_at(2 + np.cos(np.arange(form.parameter_count)))
        self._rows, self.places, self.factors = self._as_bounds()
        self.size = len(columns) + len(self._rows)
        self._matrix = form.matrix[self._rows][:, columns]

    def matrix(self, parameters: np.ndarray) -> sparse.csr_array:
        if not len(self._form.varying.rows):
            return self._matrix
        return self._form.matrix_at(parameters)[self._rows][:, self.columns]

    def bounds(self, offsets: np.ndarray) -> Range:
        """``offsets`` has an entry for each constraint. An infinite one leaves its side open."""
        ends = np.append(-offsets / self.factors, [-np.inf, np.inf])
        lower, upper = self.bounding
        return ends[np.where(lower < 0, -2, lower)], ends[upper]

    @cached_property
    def bounding(self) -> Range:
        """The constraint that bounds each variable from below, and from above; or else -1."""
        lower, upper = np.full((2, self.size), -1)
        for ends, is_end in ((lower, self.factors > 0), (upper, self.factors < 0)):
            own = np.flatnonzero(is_end | self.is_equality)
            ends[self.places[own]] = own
        return lower, upper

    def tolerances(self, tolerance: float) -> Range:
        """For each variable, and for its reduced cost."""
        rows, (primal, dual) = self._form.tolerances(tolerance), np.full((2, self.size), 1e-9)
        np.minimum.at(primal, self.places, rows[self.constraints] / abs(self.factors))
        return primal, dual

    def weights(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Of the constraints, from those of the variables' lower and upper bounds."""
        lower, upper = lower[self.places], upper[self.places]
        own = np.where(self.is_equality, lower - upper, np.where(self.factors > 0, lower, -upper))
        return own / self.factors

    def _as_bounds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of ``A``, and each constraint's variable and factor.

        The first constraint to hold a column alone, on either side, becomes its bound.
        """
        matrix = self._generic[self.constraints][:, self.columns]
        is_fixed = ~np.isin(self.constraints, self._form.varying.rows)
        lone = np.flatnonzero((np.diff(matrix.indptr) == 1) & is_fixed & ~self.is_equality)
        columns, entries = matrix.indices[matrix.indptr[lone]], matrix.data[matrix.indptr[lone]]
        firsts = np.unique(2 * columns + (entries > 0), return_index=True)[1]
        firsts = firsts[entries[firsts] != 0]
        rest = np.setdiff1d(np.arange(len(self.constraints)), lone[firsts])
        places, factors = np.empty(len(self.constraints), int), np.ones(len(self.constraints))
        places[lone[firsts]], factors[lone[firsts]] = columns[firsts], entries[firsts]
        places[rest] = len(self.columns) + np.arange(len(rest))
        return self.constraints[rest], places, factors
