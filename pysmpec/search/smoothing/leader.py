"""The NLP that Ipopt sees: the first stage, and the rows of the scenarios that may bind."""

from typing import Any

import numpy as np

from pysmpec.backends.kernel.sensitivity import Sums
from pysmpec.equilibria.newton.shards import Pool, Request
from pysmpec.search.smoothing.bordered import Border
from pysmpec.search.smoothing.hessian import ReducedHessian
from pysmpec.search.smoothing.margins import Margins
from pysmpec.search.smoothing.working_set import WorkingSet

_STALE = 0.05
_FULL_ROW = 16
_MOST_DEAD_ENDS = 150
_MOST_EXACT_SWEEPS = 4


class Stuck(Exception):
    """Ipopt's steps lead nowhere, as when the followers have no equilibrium there."""


class LeaderNlp:
    """One sweep of the scenarios answers all of Ipopt's questions about a point."""

    def __init__(
        self,
        pool: Pool,
        hessian: ReducedHessian,
        margins: Margins,
        working_set: WorkingSet,
        request: Request,
        is_dear: bool,
    ) -> None:
        self._pool, self._margins, self._working_set = pool, margins, working_set
        self._request, self.is_dear = request, is_dear
        self._curved: tuple[np.ndarray, Sums] | None = None  # The last sweep that had a Hessian.
        self._sums: Sums | None = None
        self._dead_ends = 0
        self._rows: tuple[np.ndarray, np.ndarray] | None = None
        self._hessian = hessian
        # Whether a Hessian is too dear to sum at points where Ipopt may never ask for it.
        entries = len(hessian.pattern[0]) + len(hessian.border_pattern[0])
        self._is_thrifty = is_dear or entries > _FULL_ROW * len(request.leader)
        self.tolerance = 1e-6 if is_dear else 1e-9  #: The least gradient that is worth seeking.
        #: The last point that Ipopt accepted.
        self.accepted = request.leader
        self.refresh()

    @property
    def border(self) -> Border:
        """The part of the objective's Hessian that ``hessian`` leaves out."""
        own = self._hessian
        return Border(
            own.border_size,
            own.border_pattern,
            lambda x: own.border_entries(self._curvature(x)),
            lambda _: np.ones(own.border_size),
        )

    def refresh(self) -> None:
        """Take in the new rows of the working set."""
        rows, columns = np.hstack([self._hessian.pattern, *self._working_set.hessian_patterns])
        self.hessian_pattern = rows, columns
        self.jacobian_pattern = self._working_set.jacobian_pattern
        self._rows = None

    def sums(self, x: np.ndarray) -> Sums:
        self._move(x)
        if self._sums is None:
            self._sums = self._sweep(
                self._request.curved and not (self._is_thrifty and self._curved)
            )
        return self._sums

    @property
    def last_curved(self) -> Sums | None:
        return None if self._curved is None else self._curved[1]

    def objective(self, x: np.ndarray) -> float:
        value = self.sums(x).value
        self._dead_ends += not np.isfinite(value)
        if self._dead_ends > _MOST_DEAD_ENDS:
            raise Stuck
        return value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.accepted = x.copy()
        return self.sums(x).gradient

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._rows_at(x)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._rows_at(x)[1]

    def weighted_gradient(self, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The gradient of the rows' weighted sum."""
        entries = self.jacobian(x)
        return self._working_set.weighted_gradient(self._request, multipliers, entries)

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        self._rows_at(x)
        rows = self._working_set.hessian(self._request, multipliers)
        return np.concatenate([factor * self._hessian.entries(self._curvature(x)), *rows])

    def _sweep(self, curved: bool) -> Sums:
        sums = self._pool.sweep(self._request._replace(curved=curved))
        if curved:
            self._curved = self._request.leader, sums
        return sums

    def _curvature(self, x: np.ndarray) -> Sums:
        """Where sweeps are dear, the last Hessian serves while it predicts the gradient."""
        gradient = self.sums(x).gradient
        assert self._curved is not None
        point, old = self._curved
        predicted = self._hessian.times(old, x - point)
        miss, allowed = gradient - old.gradient - predicted, _STALE * np.linalg.norm(predicted)
        if np.array_equal(x, point) or (self.is_dear and np.linalg.norm(miss) <= allowed):
            return old
        return self._sweep(curved=True)

    def _rows_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._move(x)
        if self._rows is None:
            self._rows = self._working_set.evaluate(self._request, self._margins)
        return self._rows

    def _move(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._request.leader):
            self._request = self._request._replace(leader=x.copy())
            self._sums = self._rows = None


class ExactNlp(LeaderNlp):
    """With the followers solved exactly, and with the Hessian that smoothing gave on a sample.

    Among very many scenarios each kink is too slight to matter, so a step or two finds the optimum.
    If they do not, it lies on a kink that many share.
    """

    def __init__(self, borrowed: Sums, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._borrowed, self._sweeps = borrowed, 0
        self.tolerance = 1e-5  # The gradient jumps a little at each scenario's kinks.

    def objective(self, x: np.ndarray) -> float:
        self._move(x)
        if self._sums is None and self._sweeps >= _MOST_EXACT_SWEEPS:
            raise Stuck
        return super().objective(x)

    def _sweep(self, curved: bool) -> Sums:
        self._sweeps += 1
        return super()._sweep(curved)

    def _curvature(self, x: np.ndarray) -> Sums:
        return self._borrowed
