"""The optimisation problem that a block's Followers stated, in the form that HiGHS takes."""

from enum import Enum, auto

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import Range
from pysmpec.program.affine import Affine
from pysmpec.program.polyhedron import Polyhedron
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


class LinearProgram(Polyhedron):
    """The followers' own, in all the block's variables but their multipliers.

    Its constraints are all the rows but the dual ones, and so the leader's too.
    """

    def __init__(self, part: Program, form: Affine) -> None:
        pairs, is_primal = form.pairs, np.append(part.is_primal[part.first_stage :], True)
        conditions = np.r_[: 2 * pairs, np.flatnonzero(form.is_follower_equality)]
        self._duals = conditions[~part.is_primal_row[part.condition_rows]]
        constraints = np.setdiff1d(np.arange(len(form.names)), self._duals)
        super().__init__(form, constraints, np.flatnonzero(is_primal))
        self.multipliers = np.flatnonzero(~is_primal)
        self._partners = np.r_[pairs : 2 * pairs, :pairs, 2 * pairs : len(form.names)]
        self._weights = self._side_weights(part)
        #: Gives the costs from the offsets: stationarity is the cost where the multipliers are 0.
        self.cost_map = self._cost_map(part)
        holds_multipliers = self._generic[constraints][:, self.multipliers].nnz > 0
        maps = None if holds_multipliers or not self._matrix.nnz else self._multiplier_maps(part)
        #: Whether its solution settles the whole block. It does not where a row of the leader's
        #: holds a multiplier, or only coefficients that vary tie one to its price.
        self.is_complete = maps is not None
        if maps is not None:
            self._from_prices, self._from_offsets = maps
            self._to_prices = self._from_prices.T.tocsr()

    def tolerances(self, tolerance: float) -> Range:
        (primal, dual), rows = super().tolerances(tolerance), self._form.tolerances(tolerance)
        paired, costs = (
            np.flatnonzero(self.constraints < 2 * self._form.pairs),
            self.cost_map.tocoo(),
        )
        sides, sizes = self._partners[self.constraints[paired]], abs(self.factors[paired])
        np.minimum.at(dual, self.places[paired], rows[sides] * self._weights[sides] * sizes)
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
