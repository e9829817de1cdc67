"""Keeps Ipopt descending among many kinks, where its filter would wander or cycle."""

from collections.abc import Callable

import numpy as np

from pysmpec.backends.ipopt.nlp import Bounds, Nlp, lagrangian_gradient

_SETBACK = 1e-2  # What a step may lose, for the barrier's sake.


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

    Along a variable that hardly matters, Newton's step is otherwise long and useless. So it is
    beside a kink that the Hessian does not yet see. A finite ``radius`` limits such steps, and then
    grows and shrinks as a trust region does.
    """

    def __init__(self, nlp: Nlp, bounds: Bounds, radius: float = np.inf) -> None:
        self._radius, self._trials, self._last = radius, 0, np.zeros(0)
        self._nlp, self._bounds, self.jacobian_pattern = nlp, bounds, nlp.jacobian_pattern
        rows, columns = (np.r_[each, : len(bounds.lower)] for each in nlp.hessian_pattern)
        self.hessian_pattern = rows, columns
        self.gradient, self.constraints, self.jacobian = nlp.gradient, nlp.constraints, nlp.jacobian

    def objective(self, x: np.ndarray) -> float:
        self._trials += 1
        return self._nlp.objective(x)

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        gradient = lagrangian_gradient(self._nlp, x, multipliers / factor) if factor else 0 * x
        step = np.clip(x - gradient, self._bounds.lower, self._bounds.upper) - x
        if self._radius < np.inf and len(self._last) and (moved := abs(x - self._last).max()):
            self._radius = moved if self._trials > 1 else max(self._radius, 3 * moved)
        self._trials, self._last = 0, x.copy()
        damping = factor * abs(step).max() / np.minimum(np.maximum(abs(x), 1), self._radius)
        return np.concatenate([self._nlp.hessian(x, multipliers, factor), damping])
