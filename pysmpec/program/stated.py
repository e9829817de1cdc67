"""The optimisation problem that a block's Followers stated, in the form that HiGHS takes."""

from enum import Enum, auto
from functools import cached_property

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Range
from pysmpec.program.affine import Affine
from pysmpec.program.program import Program


class Stated(Enum):
    LINEAR = auto()  #: The objective's gradient holds none of the followers' variables.
    CURVED = auto()


def stated_problem(part: Program) -> Stated | None:
    """None unless the block is made of Followers that optimise, and do not see one another.

    Several such followers solve one problem, whose objective is the sum of theirs.
    """
    columns = np.flatnonzero(part.is_following[part.first_stage :])
    rows = part.condition_rows
    column_owners, row_owners = part.owner[part.first_stage + columns], part.row_owner[rows]
    if not all(owner.is_optimiser for owner in {*column_owners, *row_owners}):
        return None
    holds = part.incidence.tocsr()[rows][:, columns]
    at, by = holds.nonzero()
    is_primal, is_primal_row = part.is_primal[part.first_stage + columns], part.is_primal_row[rows]
    # A constraint that holds a multiplier makes an equilibrium, which need optimise nothing.
    if (row_owners[at] != column_owners[by]).any() or (is_primal_row[at] & ~is_primal[by]).any():
        return None
    return Stated.CURVED if (~is_primal_row[at] & is_primal[by]).any() else Stated.LINEAR


class LinearProgram:
    """``min c y`` with ``lower <= v <= upper``, whose *variables* ``v`` are ``y`` and ``A y``.

    The columns ``y`` are all the block's variables but the multipliers, with the elastic one last.
    The *constraints* are all the rows of its Affine form but the dual ones, so the leader's too.
    Each bounds one variable: ``factors * v[places] + offsets >= 0``, or ``== 0``. The *offsets*
    are the form's rows at zero, and they give the costs as well.
    """

    def __init__(self, part: Program, form: Affine) -> None:
        self._form, pairs, first = form, form.pairs, part.first_stage
        conditions = np.r_[: 2 * pairs, np.flatnonzero(form.is_follower_equality)]
        self._duals = conditions[~part.is_primal_row[part.condition_rows]]
        self.constraints = np.setdiff1d(np.arange(len(form.names)), self._duals)
        self.columns = np.flatnonzero(np.append(part.is_primal[first:], True))
        self.multipliers = np.flatnonzero(~part.is_primal[first:])
        self.is_equality = np.isin(self.constraints, 2 * pairs + np.arange(form.equalities))
        self._partners = np.r_[pairs : 2 * pairs, :pairs, 2 * pairs : len(form.names)]
        # Where the matrix varies, any values show what is tied to what.
        self._generic = form.matrix_at(2 + np.cos(np.arange(form.parameter_count)))
        self._rows, self.places, self.factors = self._as_bounds()
        self.size = len(self.columns) + len(self._rows)
        self._matrix = form.matrix[self._rows][:, self.columns]
        self._weights = self._side_weights(part)
        #: Gives the costs from the offsets: stationarity is the cost where the multipliers are 0.
        self.cost_map = self._cost_map(part)
        #: Why the simplex method on it would not solve the whole block, if it would not.
        self.obstacle = None if self._matrix.nnz else "it has no fixed coefficients"
        if self._generic[self.constraints][:, self.multipliers].nnz:
            self.obstacle = "a constraint of the leader's holds its multipliers"
        elif (maps := self._multiplier_maps(part)) is None:
            self.obstacle = "a multiplier is tied to its price only by coefficients that vary"
        else:
            self._from_prices, self._from_offsets = maps
            self._to_prices = self._from_prices.T.tocsr()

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
        rows, sizes = self._form.tolerances(tolerance), abs(self.factors)
        primal, dual = np.full((2, self.size), 1e-9)
        np.minimum.at(primal, self.places, rows[self.constraints] / sizes)
        paired = np.flatnonzero(self.constraints < 2 * self._form.pairs)
        sides = self._partners[self.constraints[paired]]
        np.minimum.at(dual, self.places[paired], rows[sides] * self._weights[sides] * sizes[paired])
        costs = self.cost_map.tocoo()
        np.minimum.at(dual, costs.row, rows[costs.col] * abs(costs.data))
        return primal, dual

    def prices(self, reduced_costs: np.ndarray) -> np.ndarray:
        """The multiplier of each constraint."""
        prices = reduced_costs[self.places] / self.factors
        return np.where(self.is_equality, prices, np.maximum(prices, 0))

    def multiplier_values(self, prices: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The block's own multipliers. It is linear, so it takes columns of rates too."""
        return self._from_prices @ prices + self._from_offsets @ offsets

    def by_prices(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in the block's variables, as one in the prices."""
        return self._to_prices @ gradient[self.multipliers]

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

    def _cost_map(self, part: Program) -> sparse.csr_array:
        form, own = self._form, part.variables[part.first_stage + self.columns[:-1]]
        places = {name: k for k, name in enumerate(own.names)}
        owners = [places.get(part.origins[form.names[k]].component, -1) for k in self._duals]
        rows, columns = np.compress(np.greater_equal(owners, 0), [self._duals, owners], axis=1)
        sides = np.ravel(form.matrix[self._partners[rows], self.columns[columns]])
        entries = self._weights[rows] * np.where(rows < 2 * form.pairs, sides, own.units[columns])
        return sparse.csr_array((entries, (columns, rows)), (self.size, len(form.names)))

    def _side_weights(self, part: Program) -> np.ndarray:
        """For a dual side, the price per unit of it. Each follower's are near one."""
        form, sides = self._form, 2 * self._form.pairs
        weights = form.units.copy()
        weights[:sides] *= form.units[self._partners[:sides]]
        owners = [part.origins[form.names[k]].owner.name for k in self._duals]
        labels = np.unique(owners, return_inverse=True)[1]
        for own in (self._duals[labels == k] for k in range(labels.max() + 1)):
            weights[own] /= np.median(weights[own[own < sides] if own.min() < sides else own])
        return weights

    def _multiplier_maps(self, part: Program) -> tuple[sparse.csr_array, sparse.csr_array] | None:
        """From the prices, and from the offsets.

        An equality's multiplier is a multiple of its price. So is each dual side, and the other
        multipliers follow from the dual rows by substitution.
        """
        form, count, height = self._form, len(self.constraints), len(self._form.names)
        rows = np.setdiff1d(self._duals, form.varying.rows)
        matrix, paired = form.matrix[rows][:, self.multipliers], rows < 2 * form.pairs
        matrix.eliminate_zeros()
        prices = np.searchsorted(self.constraints, self._partners[rows[paired]])
        entries = np.r_[1 / self._weights[rows[paired]], -np.ones(len(rows))]
        places = np.r_[np.flatnonzero(paired), : len(rows)], np.r_[prices, count + rows]
        targets = sparse.csr_array((entries, places), (len(rows), count + height))
        known, equalities, factors = self._equality_multipliers(part)
        maps = sparse.csr_array((factors, (known, equalities)), (matrix.shape[1], count + height))
        is_open = ~np.isin(np.arange(matrix.shape[1]), known)
        while is_open.any():
            left = matrix[:, is_open]
            lone = np.flatnonzero(np.diff(left.indptr) == 1)
            # The shortest row gives a multiplier with the least rounding.
            lone = lone[np.argsort(np.diff(matrix.indptr)[lone], kind="stable")]
            found, firsts = np.unique(left.indices[left.indptr[lone]], return_index=True)
            if not len(found):
                return None
            lone, found = lone[firsts], np.flatnonzero(is_open)[found]
            pivots = 1 / left.data[left.indptr[lone]], (found, lone)
            maps += sparse.csr_array(pivots, matrix.T.shape) @ (targets - matrix @ maps)
            is_open[found] = False
        return (maps[:, :count], maps[:, count:]) if np.isfinite(maps.data).all() else None

    def _equality_multipliers(self, part: Program) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their places, those of their equalities, and each one per unit of its price."""
        names = part.variables.names[part.first_stage :]
        rows = {self._form.names[self.constraints[k]]: k for k in np.flatnonzero(self.is_equality)}
        priced = [part.variable_origins[names[j]].component for j in self.multipliers]
        own = np.array([k for k, name in enumerate(priced) if name in rows], dtype=int)
        equalities = np.array([rows[priced[k]] for k in own], dtype=int)
        # In stationarity, a multiplier's column is its equality's row times minus that factor.
        fixed, width = self._form.matrix, len(self.columns)
        terms = (self.cost_map @ fixed[:, self.multipliers[own]])[:width].T
        matrix = fixed[self.constraints[equalities]][:, self.columns]
        with np.errstate(invalid="ignore"):  # It is NaN if all of a row's coefficients vary.
            return own, equalities, -(matrix * matrix).sum(axis=1) / (matrix * terms).sum(axis=1)
