"""One linear program, solved again and again as its costs and bounds change."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pysmpec.backends.highs.session import ERROR, STATUS, loaded, run_apart, run_here
from pysmpec.backends.linear import Range
from pysmpec.core import clock
from pysmpec.core.status import Status
from pysmpec.core.threads import out_of_turn

_NOISE = 1e-9
#: Each pivot costs the factors some digits. So many solves may refine to this share of a tolerance.
_REFINEMENTS, _REFINED = 4, 1 / 8
_PIVOTS_AT_ONCE = 4000  # Between two chances to stop.
#: The share of its tolerances by which a basis may miss and still be kept. Callers take the whole
#: for a tie, so that what is a tie from one basis is also one from the next.
_STRICT = 1 / 16
_PRESOLVED_ENTRIES = 4000  # A smaller program's first basis takes a millisecond either way.
_OPTIONS = {
    "presolve": "off",  # It would hide the rays.
    "simplex_strategy": 0,  # The primal method after new costs, and the dual one after new bounds.
    "simplex_dual_edge_weight_strategy": 1,  # Devex. Steepest edge sets up anew for each basis.
    "simplex_iteration_limit": _PIVOTS_AT_ONCE,
}


class Vertex(NamedTuple):
    """A basic solution. Its *variables* are the columns, and then the activities of the rows."""

    status: Status
    values: np.ndarray
    reduced_costs: np.ndarray  #: Positive where a lower bound binds.
    basic: np.ndarray  #: The basic variables.


class StoredBasis(NamedTuple):
    basis: Any  #: HiGHS's own, with a byte for each variable.
    is_upper: np.ndarray


class WarmSimplex:
    """HiGHS runs only if the last basis is no longer optimal, within these tolerances.

    ``check`` is called now and then in a long run, and may raise to end it.
    """

    def __init__(
        self, matrix: sparse.csr_array, tolerances: Range, check: Callable[[], None]
    ) -> None:
        height, self._width = matrix.shape
        self.matrix, self._transposed, self._check = matrix, matrix.T.tocsr(), check
        self._primal_tolerances, self._dual_tolerances = tolerances
        self._cost, self._lower, self._upper = np.zeros((3, self._width + height))
        self._highs = loaded(matrix, (np.zeros(self._width),) * 2, _OPTIONS)
        self._basic: np.ndarray | None = None  # None until HiGHS has factorised the basis.
        self._is_upper = np.zeros(len(self._cost), dtype=bool)  # Of the nonbasic variables.
        self._recent = deque[tuple[Any, ...]](maxlen=8)
        self._is_cold = matrix.nnz >= _PRESOLVED_ENTRIES
        self.runs = self.pivots = 0

    def warm_start(self) -> StoredBasis:
        return StoredBasis(self._highs.getBasis(), self._is_upper)

    def start_from(self, start: StoredBasis) -> None:
        if start.basis.valid:
            self._highs.setBasis(start.basis)
            self._basic, self._is_upper, self._is_cold = None, start.is_upper, False

    def change_matrix(self, matrix: sparse.csr_array) -> None:
        rows, columns = (matrix != self.matrix).nonzero()
        if len(rows):
            for entry in zip(rows, columns, matrix[rows, columns], strict=True):
                self._highs.changeCoeff(*entry)
            self.matrix, self._transposed, self._basic = matrix, matrix.T.tocsr(), None

    def optimum_at_hand(
        self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> Vertex | None:
        """The last basis, if it is optimal. Each argument has an entry for each variable."""
        if self._basic is None:
            return None
        reduced = self._reduced_costs(cost)
        is_priced = abs(reduced) > _STRICT * self._dual_tolerances
        is_upper = (is_priced & (reduced < 0)) | (~is_priced & self._is_upper)
        if (is_priced & np.isinf(np.where(is_upper, upper, lower))).any():
            return None
        values = self._values(is_upper, lower, upper)
        if not (
            np.maximum(lower - values, values - upper) <= _STRICT * self._primal_tolerances
        ).all():
            return None
        self._is_upper = np.where(lower < upper, is_upper, self._is_upper)
        return Vertex(Status.CONVERGED, values, reduced, self._basic)

    def minimise(self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Vertex:
        if vertex := self.optimum_at_hand(cost, lower, upper):
            return vertex
        status = self.pivot(cost, lower, upper)
        if status != Status.CONVERGED or self._basic is None:
            return Vertex(status, cost * np.nan, cost * np.nan, np.zeros(0, dtype=int))
        values = self._values(self._is_upper, lower, upper)
        return Vertex(status, values, self._reduced_costs(cost), self._basic)

    def pivot(self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Status:
        """Let HiGHS move to an optimal basis."""
        highs, self._basic = self._highs, None
        if not self._loaded(cost, lower, upper):
            return Status.FAILED
        if self._is_cold:
            self._find_first_basis()
        status = self._run()
        if status == Status.FAILED:  # The old basis can be singular, or its factors worn.
            highs.clearSolver()
            status = self._run()
        if status == Status.CONVERGED:
            columns = np.fromiter(highs.getSolution().col_value, float, self._width)
            values, places = np.r_[columns, self.matrix @ columns], highs.getBasicVariables()[1]
            self._is_upper = np.where(
                lower < upper, upper - values < values - lower, self._is_upper
            )
            self._basic = np.where(places < 0, self._width - 1 - places, places)
        return status

    def conflict(self) -> tuple[np.ndarray, np.ndarray, float] | None:
        """After an infeasible program, Farkas' certificate, if it stands: weights on the lower and
        on the upper bounds, whose difference sums the variables to zero; and the bounds' miss."""
        if (misses := self._lower - self._upper).max() > 0:  # HiGHS has no ray for that.
            weights = np.eye(1, len(misses), misses.argmax())[0]
            return weights, weights, float(misses.max())
        _, exists, ray = self._highs.getDualRay()
        if not (exists and ray.any()):
            return None
        weights = np.r_[-(self._transposed @ ray), ray] / abs(ray).max()
        weights[abs(weights) < _NOISE] = 0
        for own in (weights, -weights):
            ends = np.where(own > 0, self._lower, np.where(own < 0, self._upper, 0))
            if (miss := float(own @ ends)) > 0:
                return np.maximum(own, 0), np.maximum(-own, 0), miss
        return None

    def ray(self) -> np.ndarray | None:
        """After an unbounded program, a direction in which its cost falls by more than rounding."""
        _, exists, ray = self._highs.getPrimalRay()
        if not (exists and self._cost[: self._width] @ ray < -_NOISE * abs(ray).max()):
            return None
        return np.r_[ray, self.matrix @ ray]

    def _values(self, is_upper: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        basic, width = self._basic, self._width
        assert basic is not None
        values = np.where((is_upper & (upper < np.inf)) | (lower == -np.inf), upper, lower)
        values[np.isinf(values)] = values[basic] = 0
        for _ in range(_REFINEMENTS):
            misses = values[width:] - self.matrix @ values[:width]
            if not (abs(misses) > _REFINED * self._primal_tolerances[width:]).any():
                break
            solved = self._solved(self._highs.getBasisSolve, misses)
            values[basic] += np.where(basic < width, solved, -solved)  # HiGHS negates its slacks.
        return values

    def _reduced_costs(self, cost: np.ndarray) -> np.ndarray:
        basic, reduced = self._basic, cost.copy()
        for _ in range(_REFINEMENTS):
            if not (abs(misses := reduced[basic]) > _REFINED * self._dual_tolerances[basic]).any():
                break
            duals = self._solved(self._highs.getBasisTransposeSolve, misses)
            reduced += np.concatenate([-(self._transposed @ duals), duals])
        reduced[basic] = 0
        return reduced

    def _solved(self, solve: Callable[[np.ndarray], Any], sides: np.ndarray) -> np.ndarray:
        """Breaking ties asks for the same costs, or the same bounds, again and again."""
        for known, basic, given, solution in self._recent:
            if known == solve and basic is self._basic and np.array_equal(given, sides):
                return solution
        size = abs(sides).max()  # HiGHS drops what is below 1e-14, as a small correction would be.
        self._recent.append((solve, self._basic, sides, solution := size * solve(sides / size)[1]))
        return solution

    def _loaded(self, cost: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
        """Pass on just what has changed. Return whether HiGHS took it."""
        highs, width = self._highs, self._width
        priced = np.flatnonzero(cost != self._cost).astype(np.int32)
        bounded = np.flatnonzero((lower != self._lower) | (upper != self._upper)).astype(np.int32)
        columns, rows = bounded[bounded < width], bounded[bounded >= width]
        replies = (
            highs.changeColsCost(len(priced), priced, cost[priced]),
            highs.changeColsBounds(len(columns), columns, lower[columns], upper[columns]),
            highs.changeRowsBounds(len(rows), rows - width, lower[rows], upper[rows]),
        )
        # After a refusal nothing is known of what HiGHS holds, and NaN differs from everything.
        known = np.nan if ERROR in replies else 1
        self._cost, self._lower, self._upper = known * cost, known * lower, known * upper
        return ERROR not in replies

    def _find_first_basis(self) -> None:
        """Presolve finds one several times sooner. Only a run without it is then believed."""
        highs, timer, self._is_cold = self._highs, clock.current(), False
        at_once = {"presolve": "on", "simplex_iteration_limit": 10 * len(self._cost)}
        for name, value in at_once.items():
            highs.setOptionValue(name, value)
        run_apart(highs, lambda: timer.expired)  # It could not be resumed.
        for name in at_once:
            highs.setOptionValue(name, _OPTIONS[name])
        self.pivots += max(highs.getInfoValue("simplex_iteration_count")[1], 0)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            self._check()

    def _run(self) -> Status:
        highs, self.runs = self._highs, self.runs + 1
        # On huge numbers the simplex method can cycle for ever.
        for _ in range(3 + 100 * len(self._cost) // _PIVOTS_AT_ONCE):
            with out_of_turn():
                run_here(highs)
            reply, pivots = highs.getInfoValue("simplex_iteration_count")
            self.pivots += pivots if reply == highspy.HighsStatus.kOk else 0  # Or it is garbage.
            if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kIterationLimit:
                ending = STATUS.get(status.name, Status.FAILED)
                return (
                    Status.FAILED if ending == Status.UNBOUNDED and self.ray() is None else ending
                )
            self._check()
        return Status.FAILED
