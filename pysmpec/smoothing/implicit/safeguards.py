"""Keeps Ipopt descending on a landscape of kinks, where its filter would wander or cycle."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pysmpec.ipopt.nlp import Bounds, Nlp, lagrangian_gradient

_SETBACK = 1e-2  # What a step may lose, for the barrier's sake.
_NO_ROWS = np.zeros(0, dtype=int)


class Penalised:
    """An NLP whose rows have moved into its objective, as ``rho * max(-row, 0)``.

    That penalty is exact, and is rounded over a width that keeps the point about ``mu`` inside.
    """

    def __init__(self, nlp: Nlp, allowances: np.ndarray, mu: float, rho: float) -> None:
        self._nlp, self._allowances, self._rho, self._width = nlp, allowances, rho, mu / rho**0.5
        places = nlp.jacobian_pattern
        self._shape = len(allowances), int(places[1].max(initial=0)) + 1
        marks = self._matrix(np.ones(len(places[0])))
        rows, columns = (marks.T @ marks).nonzero()
        self._bent = rows[rows >= columns], columns[rows >= columns]
        self.jacobian_pattern = _NO_ROWS, _NO_ROWS
        rows, columns = np.hstack([nlp.hessian_pattern, self._bent])
        self.hessian_pattern = rows, columns
        self._accepted: tuple[np.ndarray, float, np.ndarray] | None = None

    def objective(self, x: np.ndarray) -> float:
        penalty = self._penalty(x)
        if self._accepted is not None:
            # Most trial steps overshoot a row, and that shows without a sweep of the scenarios.
            point, paid, slope = self._accepted
            if penalty - paid > 10 * abs(slope * (x - point)).sum() + self._width:
                return np.nan
        return self._nlp.objective(x) + penalty

    def multipliers(self, x: np.ndarray) -> np.ndarray:
        hinges, roots = self._hinges(x)
        return -self._rho * hinges / roots

    def gradient(self, x: np.ndarray) -> np.ndarray:
        slope = self._nlp.gradient(x)
        self._accepted = x.copy(), self._penalty(x), slope
        return lagrangian_gradient(self._nlp, x, self.multipliers(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    jacobian = constraints

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        bends = 2 * self._rho * self._width**2 / self._hinges(x)[1] ** 3
        slopes = self._matrix(self._nlp.jacobian(x) * np.sqrt(bends)[self._nlp.jacobian_pattern[0]])
        own = factor * (slopes.T @ slopes)[self._bent] if len(self._bent[0]) else np.zeros(0)
        return np.concatenate([self._nlp.hessian(x, factor * self.multipliers(x), factor), own])

    def _penalty(self, x: np.ndarray) -> float:
        return self._rho * float(self._hinges(x)[0].sum())

    def _matrix(self, entries: np.ndarray) -> np.ndarray | sparse.csr_array:
        if len(entries) == self._shape[0] * self._shape[1]:
            return entries.reshape(self._shape)
        return sparse.csr_array((entries, self._nlp.jacobian_pattern), self._shape)

    def _hinges(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slack = self._nlp.constraints(x) + self._allowances
        roots = np.hypot(slack, 2 * self._width)
        return 2 * self._width**2 / (roots + abs(slack)) + np.maximum(-slack, 0), roots


class Descending:
    """An NLP that is undefined wherever it is worse than at a feasible point already accepted.

    Ipopt takes any step that lessens a violation, however slight, even if it leaves the basin.
    """

    def __init__(self, nlp: Nlp, is_feasible: Callable[[np.ndarray], bool]) -> None:
        self._nlp, self._is_feasible, self._ceiling = nlp, is_feasible, np.inf
        self.jacobian_pattern, self.hessian_pattern = nlp.jacobian_pattern, nlp.hessian_pattern
        self.constraints, self.jacobian, self.hessian = nlp.constraints, nlp.jacobian, nlp.hessian

    def objective(self, x: np.ndarray) -> float:
        value = self._nlp.objective(x)
        return value if value <= self._ceiling else np.nan

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Ipopt asks for this only at a point that it has accepted."""
        if self._is_feasible(x):
            self._ceiling = min(self._ceiling, self._nlp.objective(x) + _SETBACK)
        return self._nlp.gradient(x)


class Damped:
    """An NLP with Levenberg and Marquardt's term in its Hessian, which vanishes at a solution.

    Along a variable that hardly matters, Newton's step is otherwise long and useless.
    """

    def __init__(self, nlp: Nlp, bounds: Bounds) -> None:
        self._nlp, self._bounds, self.jacobian_pattern = nlp, bounds, nlp.jacobian_pattern
        rows, columns = (np.r_[each, : len(bounds.lower)] for each in nlp.hessian_pattern)
        self.hessian_pattern = rows, columns
        self.objective, self.gradient = nlp.objective, nlp.gradient
        self.constraints, self.jacobian = nlp.constraints, nlp.jacobian

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        slope = lagrangian_gradient(self._nlp, x, multipliers) if factor else 0 * x
        step = np.clip(x - slope, self._bounds.lower, self._bounds.upper) - x
        damping = factor * abs(step).max() / np.maximum(abs(x), 1)
        return np.concatenate([self._nlp.hessian(x, multipliers, factor), damping])
