"""Turns a set of active rows into the maps and the tests of a critical region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pysmpec.core.status import Status
from pysmpec.program.affine import Affine

#: A derivative of the leader's cost that is smaller than this is no gain.
FLAT = 1e-9


class CriticalRegion(NamedTuple):
    """Its forms have a row each, and a column for each parameter. A test passes from -1 up."""

    status: Status  #: INFEASIBLE if the elastic variable is positive, or with no equilibrium.
    values: np.ndarray
    facets: np.ndarray  #: The tests of feasibility that the leader's decision can break.
    tests: np.ndarray  #: The other tests.
    #: Inactive-partner conditions: each of the last tests is waived where its form here exceeds 1.
    partner_slacks: np.ndarray
    corrections: np.ndarray
    #: Without an equilibrium, the weights of the rows that contradict each other.
    conflict: np.ndarray | None = None
    ray: np.ndarray | None = None  #: If it is unbounded, how fast each variable adds to the cost.
    #: Whether the leader's cost curves down along its ties, so that its choice is only local.
    is_local: bool = False


class BasicSolution(NamedTuple):
    """The variables and the multipliers of a set of active rows, as forms."""

    active: np.ndarray
    values: np.ndarray
    multipliers: np.ndarray  #: For every row, and zero unless it is active.
    residuals: np.ndarray  #: These must vanish.
    #: Gives the moves of the variables that release each of some active rows.
    edges: Callable[[np.ndarray], np.ndarray] | None = None


def vertex(
    form: Affine, matrix: sparse.csr_array, active: np.ndarray, pinned: np.ndarray, for_cost: bool
) -> BasicSolution:
    """The vertex of these rows, and of the variables ``pinned`` at zero.

    The multipliers are for the leader's cost if ``for_cost``, and else for the elastic variable.
    """
    size, count = matrix.shape[1], len(active)
    factors = splu(
        sparse.vstack([matrix[active], sparse.eye_array(size, format="csr")[pinned]]).tocsc()
    )
    sides = np.zeros((size, form.parameter_count))
    sides[:count] = -form.constants[active]
    values = factors.solve(sides)
    if for_cost:
        gradient = form.gradient + form.hessian @ values
    else:
        gradient = form.gradient.copy()
        gradient[:, : gradient.shape[1] - len(form.varying.rows)] = 0  # The corrections stay.
        gradient[-1, 0] = 1
    own, multipliers = factors.solve(gradient, "T"), np.zeros(form.constants.shape)
    multipliers[active] = own[:count]

    def edges(rows: np.ndarray) -> np.ndarray:
        units = np.zeros((size, len(rows)))
        units[np.searchsorted(active, rows), np.arange(len(rows))] = 1
        return factors.solve(units)

    return BasicSolution(active, values, multipliers, own[count:], edges)


def interior(
    form: Affine, matrix: sparse.csr_array, active: np.ndarray, z: np.ndarray, duals: np.ndarray
) -> BasicSolution:
    """The least of a curved cost on these rows. What they leave open stays as in ``z``."""
    rows, size = matrix[active].toarray(), matrix.shape[1]
    system = np.block([[form.hessian.toarray(), -rows.T], [rows, np.zeros((len(rows),) * 2)]])
    sides = -np.vstack([form.gradient, form.constants[active]])
    inverse, known = np.linalg.pinv(system, 1e-11), np.r_[z, duals[active]]
    both = inverse @ sides
    both[:, 0] += known - inverse @ (system @ known)
    multipliers = np.zeros(form.constants.shape)
    multipliers[active] = both[size:]
    return BasicSolution(active, both[:size], multipliers, system @ both - sides)


class RegionBuilder:
    """Makes the regions of one block. ``tolerances`` say how far each row may fall below zero."""

    def __init__(self, form: Affine, tolerances: np.ndarray) -> None:
        self._form, self._tolerances = form, tolerances
        rows, pairs = np.arange(len(tolerances)), form.pairs
        self.partners = np.r_[rows[pairs : 2 * pairs], rows[:pairs]]
        self.is_equality = (rows >= 2 * pairs) & (rows < 2 * pairs + form.equalities)
        #: The variables, and then the rows' multipliers, that varying entries multiply.
        self._columns, by_column = np.unique(form.varying.columns, return_inverse=True)
        self._rows, by_row = np.unique(form.varying.rows, return_inverse=True)
        self.sources = np.r_[by_column, len(self._columns) + by_row].astype(np.int64)

    def optimal(
        self,
        solved: BasicSolution,
        matrix: sparse.csr_array,
        parameters: np.ndarray,
        branch: np.ndarray | None,
        status: Status = Status.CONVERGED,
        has_ties: bool = True,
    ) -> CriticalRegion:
        """The region of a solution at ``parameters``. A ``branch`` marks sides that must be 0."""
        form, sides = self._form, 2 * self._form.pairs
        slacks, is_active, is_zero = self._slacks(solved, matrix, parameters, branch)
        is_free = is_active & ~self.is_equality
        if status == Status.CONVERGED:
            is_free &= ~form.is_two_sided
            is_free[-1] = False
        if branch is not None:
            is_free[:sides] &= ~branch
        elif not has_ties:
            is_free[:sides] = False
        gains = _cleaned(solved.multipliers / FLAT)
        edges = np.flatnonzero(is_free & _may_fail(gains))
        is_paired = (edges < sides) & (branch is None)
        plain, paired = edges[~is_paired], edges[is_paired]
        is_tied = is_free.copy()
        is_tied[:sides] &= (slacks[self.partners] @ parameters <= 1) | (branch is not None)
        if branch is None and np.any(is_tied[paired] & (gains[paired] @ parameters < -1)):
            tied = np.flatnonzero(is_tied[:sides])
            paired = np.setdiff1d(paired, self._kinked_sides(solved, matrix, tied))
        residuals = _cleaned(solved.residuals / FLAT)
        tests = np.vstack([residuals, -residuals])
        partner_slacks = slacks[self.partners[paired]]
        matters = partner_slacks[:, 1:].any(axis=1) | (partner_slacks[:, 0] <= 1)
        feasible = self._feasibility(slacks, is_active, is_zero)
        tests = np.vstack([tests[_may_fail(tests)], gains[plain], gains[paired[matters]]])
        region = self._region(status, solved, feasible, tests, partner_slacks[matters])
        is_touched = slacks @ parameters <= 1
        is_fixed = self.is_equality.copy()
        is_fixed[:sides] = ~is_touched[self.partners] if branch is None else branch
        limits = (
            sparse.vstack([matrix[is_touched], -matrix[is_fixed]]) if form.hessian.nnz else matrix
        )
        return region._replace(
            is_local=self._has_negative_curvature(solved, limits, np.flatnonzero(is_tied))
        )

    def unbounded(
        self,
        solved: BasicSolution,
        matrix: sparse.csr_array,
        parameters: np.ndarray,
        branch: np.ndarray | None,
        ray: np.ndarray,
    ) -> CriticalRegion:
        """The region in which the leader gains without limit along a ray from this vertex."""
        form, ray = self._form, ray / abs(ray).max()
        slacks, is_active, is_zero = self._slacks(solved, matrix, parameters, branch)
        if branch is None:
            is_zero[self.partners[matrix[: 2 * form.pairs] @ ray > 1e-9]] = True
        gradient = form.gradient + form.hessian @ solved.values
        gain = -ray @ gradient / FLAT
        gain[0] -= 2
        tests = np.vstack([gain, self._unchanged(parameters, np.ones(len(slacks), dtype=bool))])
        feasible = self._feasibility(slacks, is_active, is_zero)
        region = self._region(Status.UNBOUNDED, solved, feasible, tests, tests[:0])
        return region._replace(ray=ray * (gradient @ parameters))

    def infeasible(self, conflict: np.ndarray, parameters: np.ndarray) -> CriticalRegion:
        """The region in which a sum of the rows, with these weights, is a negative constant.

        The weights are Farkas' certificate of infeasibility.
        """
        form = self._form
        conflict = np.where(abs(conflict) > 1e-9 * abs(conflict).max(), conflict, 0)
        conflict *= -np.sign(conflict @ form.constants @ parameters) / abs(conflict).sum()
        elastic = -conflict @ form.constants
        elastic[len(elastic) - len(self.sources) :] = 0
        facet = _cleaned(elastic[None] / (abs(conflict) @ self._tolerances))
        facet[0, 0] -= 2
        region = self.empty(Status.INFEASIBLE)
        region.values[-1] = elastic
        tests = self._unchanged(parameters, conflict != 0)
        return region._replace(facets=facet, tests=tests, conflict=conflict)

    def empty(self, status: Status) -> CriticalRegion:
        """A critical region with no values, which holds nowhere."""
        size, count = self._form.gradient.shape
        values, never = np.full((size, count), np.nan), -2 * np.eye(1, count)
        values[-1] = np.eye(1, count) * 1e30
        corrections = np.zeros((len(self._columns) + len(self._rows), count))
        return CriticalRegion(status, values, never[:0], never, never[:0], corrections)

    def _slacks(
        self,
        solved: BasicSolution,
        matrix: sparse.csr_array,
        parameters: np.ndarray,
        branch: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row in units of its tolerance; which are active; and which must stay zero."""
        pairs = self._form.pairs
        slacks = matrix @ solved.values + self._form.constants
        slacks = _cleaned(slacks / self._tolerances[:, None])
        is_active, is_zero = np.zeros(len(slacks), dtype=bool), self.is_equality.copy()
        is_active[solved.active] = True
        slacks[is_active] = 0
        if branch is None:
            first, second = np.where(is_active, -np.inf, slacks @ parameters)[: 2 * pairs].reshape(
                2, -1
            )
            branch = np.r_[first <= second, first > second]
        is_zero[: 2 * pairs] = branch
        return slacks, is_active, is_zero

    def _feasibility(
        self, slacks: np.ndarray, is_active: np.ndarray, is_zero: np.ndarray
    ) -> np.ndarray:
        return np.vstack([slacks[~is_active], -slacks[is_zero & ~is_active]])

    def _region(
        self,
        status: Status,
        solved: BasicSolution,
        feasible: np.ndarray,
        tests: np.ndarray,
        partner_slacks: np.ndarray,
    ) -> CriticalRegion:
        values = np.where(abs(solved.values) < 1e-14, 0, solved.values)
        elastic = _cleaned(values[-1:] / self._tolerances[-1])
        elastic[0, 0] -= 2 * (status == Status.INFEASIBLE)
        feasible = np.vstack([feasible, elastic if status == Status.INFEASIBLE else -elastic])
        feasible = feasible[_may_fail(feasible)]
        moves = feasible[:, self._form.moves].any(axis=1)
        # A vertex with no edge to test needs no multipliers, which halves the low-rank corrections.
        needs = len(tests) > 0 or solved.edges is None
        corrections = np.vstack([values[self._columns], solved.multipliers[self._rows] * needs])
        tests = np.vstack([feasible[~moves], tests])
        return CriticalRegion(status, values, feasible[moves], tests, partner_slacks, corrections)

    def _unchanged(self, parameters: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Tests that the varying entries of some rows are as they are at ``parameters``."""
        own = self._form.varying.parameters[rows[self._form.varying.rows]]
        tests = np.zeros((len(own), len(parameters)))
        tests[np.arange(len(own)), own], tests[:, 0] = 1e13, -1e13 * parameters[own]
        return np.vstack([tests, -tests])

    def _kinked_sides(
        self, solved: BasicSolution, matrix: sparse.csr_array, tied: np.ndarray
    ) -> np.ndarray:
        """Of the sides whose partners are zero too, those that cannot rise alone.

        At a kink of a quadratic follower, releasing a side raises its partner, so it is no tie.
        """
        if solved.edges is None:
            return tied[:0]
        rates = matrix[self.partners[tied]] @ solved.edges(tied)
        is_kinked = np.diag(rates) > FLAT
        own, roots = rates[np.ix_(is_kinked, is_kinked)], np.sqrt(np.diag(rates)[is_kinked])
        is_strict = (
            is_kinked.any() and np.linalg.eigvalsh((own + own.T) / roots / roots[:, None])[0] > FLAT
        )
        return tied[is_kinked] if is_strict else tied[:0]

    def _has_negative_curvature(
        self, solved: BasicSolution, touched: sparse.csr_array, tied: np.ndarray
    ) -> bool:
        """Whether two open edges together gain more than they do apart."""
        hessian = self._form.hessian
        if not (hessian.nnz and len(tied)) or solved.edges is None:
            return False
        edges = solved.edges(tied)
        edges = edges[:, (touched @ edges).min(axis=0) > -FLAT]
        return bool((edges.T @ (hessian @ edges)).min(initial=0) < -1e3 * FLAT)


def _cleaned(forms: np.ndarray) -> np.ndarray:
    """Without the terms that are far below the tolerance, which are rounding errors."""
    return np.where(abs(forms) < 1e-2, 0, forms)


def _may_fail(tests: np.ndarray) -> np.ndarray:
    return tests[:, 1:].any(axis=1) | (tests[:, 0] < -1)
