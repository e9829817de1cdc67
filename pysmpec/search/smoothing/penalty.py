"""Moves the working set into the objective, since Ipopt's filter would cycle on their kinks."""

import numpy as np
from scipy import sparse

from pysmpec.core.schedule import Stage
from pysmpec.search.smoothing.bordered import Border
from pysmpec.search.smoothing.leader import LeaderNlp

_LONG_ROW = 64
_NO_ROWS = np.zeros(0, dtype=int)


class Penalised:
    """An NLP whose rows have moved into its objective, as ``rho * max(-row, 0)``.

    That penalty is exact, and is rounded over a width that keeps the point about ``mu`` inside.
    Where a few long rows would fill a sparse Hessian, their part of it is in ``border``.

    Away from its corner the penalty has no curvature, so Newton's steps would overshoot one row
    after another. As in the primal-dual method of Chan, Golub and Mulet (1999), the curvature comes
    from an estimate of each row's multiplier, which starts at ``multipliers``.
    """

    def __init__(
        self, nlp: LeaderNlp, allowances: np.ndarray, multipliers: np.ndarray, stage: Stage
    ) -> None:
        self._nlp, self._allowances, self._rho = nlp, allowances, stage.rho
        self._width = stage.mu / stage.rho**0.5
        self._shares = np.clip(-multipliers / stage.rho, 0, 1)  # The estimates, as shares of rho.
        self._linearised: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._accepted: tuple[np.ndarray, float, np.ndarray] | None = None
        (rows, columns), self._shape = nlp.jacobian_pattern, (len(allowances), len(nlp.accepted))
        lengths = np.bincount(rows, minlength=len(allowances))
        is_long = lengths > max(_LONG_ROW, 4 * len(nlp.hessian_pattern[0]) ** 0.5)
        is_long &= 8 * is_long.sum() < len(nlp.accepted)
        outside = is_long[rows]
        self._inside = ~outside
        self.border = Border(
            int(is_long.sum()),
            (is_long.cumsum()[rows[outside]] - 1, columns[outside]),
            lambda x: nlp.jacobian(x)[outside],
            lambda x: self._curvatures(x)[is_long],
        )
        marks = self._matrix(np.ones(len(rows)))
        rows, columns = (marks.T @ marks).nonzero()
        self._outer_pattern = rows[rows >= columns], columns[rows >= columns]
        rows, columns = np.hstack([nlp.hessian_pattern, self._outer_pattern])
        self.jacobian_pattern, self.hessian_pattern = (_NO_ROWS, _NO_ROWS), (rows, columns)

    def objective(self, x: np.ndarray) -> float:
        penalty = self._penalty(x)
        if self._accepted is not None:
            # Most trial steps overshoot a row, and that shows without a sweep of the scenarios.
            point, paid, gradient = self._accepted
            if penalty - paid > 10 * abs(gradient * (x - point)).sum() + self._width:
                return np.nan
        return self._nlp.objective(x) + penalty

    def multipliers(self, x: np.ndarray) -> np.ndarray:
        hinges, roots = self._hinges(x)
        return -self._rho * hinges / roots

    def gradient(self, x: np.ndarray) -> np.ndarray:
        gradient = self._nlp.gradient(x)
        if self._accepted is None or not np.array_equal(x, self._accepted[0]):
            self._estimate(x)
        self._accepted = x.copy(), self._penalty(x), gradient
        return gradient + self._nlp.weighted_gradient(x, self.multipliers(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(0)

    jacobian = constraints

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        scales = np.sqrt(self._curvatures(x))[self._nlp.jacobian_pattern[0]]
        scaled = self._matrix(self._nlp.jacobian(x) * scales)
        own = (
            factor * (scaled.T @ scaled)[self._outer_pattern]
            if len(self._outer_pattern[0])
            else np.zeros(0)
        )
        return np.concatenate([self._nlp.hessian(x, factor * self.multipliers(x), factor), own])

    def _penalty(self, x: np.ndarray) -> float:
        return self._rho * float(self._hinges(x)[0].sum())

    def _curvatures(self, x: np.ndarray) -> np.ndarray:
        hinges, roots = self._hinges(x)
        exact, own = 2 * self._width**2 / roots**3, hinges / roots
        return self._rho * (exact + np.maximum((self._shares - own) * (1 - 2 * own), 0) / roots)

    def _estimate(self, x: np.ndarray) -> None:
        """Take the multipliers that the step to ``x`` predicted."""
        rows = self._nlp.constraints(x)
        if self._linearised is not None:
            before, multipliers, curvatures = self._linearised
            self._shares = np.clip(-(multipliers + curvatures * (rows - before)) / self._rho, 0, 1)
        self._linearised = rows.copy(), self.multipliers(x), self._curvatures(x)

    def _hinges(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slack = self._nlp.constraints(x) + self._allowances
        roots = np.hypot(slack, 2 * self._width)
        return 2 * self._width**2 / (roots + abs(slack)) + np.maximum(-slack, 0), roots

    def _matrix(self, entries: np.ndarray) -> np.ndarray | sparse.csr_array:
        """The rows that are not in the border, from the entries of all."""
        entries = entries[self._inside]
        if len(entries) == self._shape[0] * self._shape[1]:
            return entries.reshape(self._shape)
        rows, columns = (each[self._inside] for each in self._nlp.jacobian_pattern)
        return sparse.csr_array((entries, (rows, columns)), self._shape)
