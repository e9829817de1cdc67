"""The NLP that Ipopt sees: the shared variables, and the rows of the scenarios that may bind."""

import numpy as np

from pysmpec.kernel.sensitivity import Sums
from pysmpec.smoothing.implicit.margins import Margin, Margins
from pysmpec.sweep.reduction import Reduction
from pysmpec.sweep.shards import Pool, Request, solve_followers, sum_over

_STALE = 0.05
_MOST_DEAD_ENDS = 150


class Stuck(Exception):
    """Ipopt keeps stepping to where the followers have no equilibrium."""


class Watched:
    """Rows in particular scenarios. Each has its own copy of that scenario's data and followers.

    The margins of the held constraints come first, and count as one more row of the Reduction.
    """

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        self._holds, self._margins = reduction.original.holds, list[Margin]()
        self.rows = np.full(len(self._holds), len(reduction.rows))
        self._data = np.zeros((0, reduction.program.data.numel() + len(reduction.rows)))
        self._local = np.zeros((0, reduction.system.unknowns))
        self._keys: set[bytes] = set()
        self.stiffness = np.zeros(0)  #: Of each row, where they were last evaluated.

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, row: int, data: np.ndarray) -> bool:
        """Watch a row in the scenario with this data. Return whether that is new."""
        entry = np.concatenate([data, np.arange(len(self._reduction.rows)) == row])
        if entry.tobytes() in self._keys:
            return False
        self._keys.add(entry.tobytes())
        self.rows = np.append(self.rows, row)
        self._data = np.vstack([self._data, entry])
        self._local = np.vstack([self._local, self._reduction.system.start])
        return True

    def evaluate(self, request: Request, margins: Margins) -> tuple[np.ndarray, np.ndarray]:
        """The rows' values and gradients."""
        each = np.zeros((len(self._data), 2 + len(request.leader)))
        if len(each):
            system = self._reduction.row_system
            solved = solve_followers(system, self._local, self._data, request)
            flat = request._replace(curved=False)
            sum_over(system, self._local, self._data, np.zeros(len(each)), flat, each)
            each[~solved] = np.nan
        self._margins = margins(request)
        each = np.vstack([*(np.r_[m.value, m.stiffness, m.gradient] for m in self._margins), each])
        self.stiffness = each[:, 1]
        return each[:, 0], each[:, 2:]

    def hessian(self, request: Request, multipliers: np.ndarray) -> np.ndarray | float:
        """At the point last evaluated."""
        held = sum(
            price * each.hessian for price, each in zip(multipliers, self._margins, strict=False)
        )
        if not len(self._data):
            return held
        system, weights = self._reduction.row_system, np.array(multipliers[len(self._holds) :])
        return held + sum_over(system, self._local, self._data, weights, request).hessian


class LeaderNlp:
    """One sweep of the scenarios answers all of Ipopt's questions about a point."""

    def __init__(
        self,
        pool: Pool,
        margins: Margins,
        watched: Watched,
        request: Request,
        is_dear: bool,
    ) -> None:
        self._pool, self._margins, self._watched = pool, margins, watched
        self._request, self.is_dear = request, is_dear
        self._curved: tuple[np.ndarray, Sums] | None = None  # The last sweep that had a Hessian.
        self._sums: Sums | None = None
        self._dead_ends = 0
        self._rows: tuple[np.ndarray, np.ndarray] | None = None
        self.hessian_pattern = np.tril_indices(len(request.leader))
        #: The last point that Ipopt accepted.
        self.accepted = request.leader
        self.refresh()

    def refresh(self) -> None:
        """Take in newly watched rows."""
        rows, columns = np.indices((len(self._watched), len(self._request.leader))).reshape(2, -1)
        self.jacobian_pattern = rows, columns
        self._rows = None

    def sums(self, x: np.ndarray) -> Sums:
        self._move(x)
        if self._sums is None:
            self._sums = self._sweep(self._request.curved and not (self.is_dear and self._curved))
        return self._sums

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
        return self._watched_at(x)[0]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._watched_at(x)[1].ravel()

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        self._watched_at(x)
        rows = self._watched.hessian(self._request, multipliers)
        return (factor * self._curvature(x) + rows)[self.hessian_pattern]

    def _sweep(self, curved: bool) -> Sums:
        sums = self._pool.sweep(self._request._replace(curved=curved))
        if curved:
            self._curved = self._request.leader, sums
        return sums

    def _curvature(self, x: np.ndarray) -> np.ndarray:
        """Where sweeps are dear, the last Hessian serves while it predicts the gradient."""
        gradient = self.sums(x).gradient
        assert self._curved is not None
        point, old = self._curved
        predicted = old.hessian @ (x - point)
        if np.linalg.norm(gradient - old.gradient - predicted) <= _STALE * np.linalg.norm(
            predicted
        ):
            return old.hessian
        return self._sweep(curved=True).hessian

    def _watched_at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._move(x)
        if self._rows is None:
            self._rows = self._watched.evaluate(self._request, self._margins)
        return self._rows

    def _move(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._request.leader):
            self._request = self._request._replace(leader=x.copy())
            self._sums = self._rows = None
