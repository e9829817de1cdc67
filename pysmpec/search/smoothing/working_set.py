"""Constraint generation: the working set of rows, each in a scenario in which it may bind."""

import numpy as np
from scipy import sparse

from pysmpec.backends.ipopt.nlp import Pattern
from pysmpec.backends.kernel.sensitivity import Sums
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import Request, solve_followers, sum_over
from pysmpec.search.smoothing.margins import Margin, Margins

_ACCURACY = 1e-14  # For rows that share an adjoint, which then cannot correct their values.


class WorkingSet:
    """Keeps a copy of a scenario's data and followers for each colour of row that it has there.

    The margins of the held constraints come first, and count as one more row of the Reduction.
    """

    def __init__(self, reduction: Reduction) -> None:
        self._reduction, self._margins = reduction, list[Margin]()
        self._holds, self._clock = len(reduction.original.holds), reduction.clock
        self.rows = np.full(self._holds, len(reduction.rows))
        self._copies: dict[tuple[bytes, int], int] = {}  # By their data and their colour.
        self._places: dict[tuple[int, int], None] = {}  # The copy and the row, after the margins.
        self._data = np.zeros((0, reduction.program.data.numel()))
        self._per_scenario = np.zeros((0, reduction.system.unknowns))
        self.stiffness = np.zeros(0)  #: Of each row, where they were last evaluated.
        self._arrange()

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, rows: np.ndarray, data: np.ndarray) -> int:
        """Add each row, in the scenario with its line of data. Return how many are new."""
        before, fresh = len(self), []
        for row, line in zip(rows.tolist(), data, strict=True):
            key = line.tobytes(), int(self._reduction.row_colours[row])
            if key not in self._copies:
                self._copies[key] = len(self._copies)
                fresh.append(line)
            self._places[self._copies[key], row] = None
        if self._holds + len(self._places) > before:
            self._data = np.vstack([self._data, *fresh])
            self._per_scenario = np.vstack(
                [self._per_scenario, *[self._reduction.system.start] * len(fresh)]
            )
            self._arrange()
        return len(self) - before

    def evaluate(self, request: Request, margins: Margins) -> tuple[np.ndarray, np.ndarray]:
        """The rows' values, and the entries of their Jacobian."""
        each, values = np.zeros((len(self._data), 2 + len(request.leader))), np.zeros(0)
        if len(each):
            system, data = self._reduction.row_system, self._weighted(1.0)
            is_shared = np.bincount(self._copy)[self._copy] > 1
            request = request._replace(accuracy=_ACCURACY) if is_shared.any() else request
            solved = solve_followers(system, self._per_scenario, data, request, clock=self._clock)
            flat = request._replace(curved=False)
            sum_over(system, self._per_scenario, data, np.zeros(len(each)), flat, each, self._clock)
            each[~solved] = np.nan
            values = each[self._copy, 0]
            if is_shared.any():
                table = self._reduction.row_table(self._per_scenario, request.leader, self._data)
                values = np.where(is_shared, table[self._copy, self._row] + 0 * values, values)
        held = self._margins = margins(request)
        self.stiffness = np.r_[[m.stiffness for m in held], each[self._copy, 1]]
        entries = each[self._copy[self._entries.row], 2 + self._entries.col]
        return np.r_[[m.value for m in held], values], np.hstack(
            [*(m.gradient for m in held), entries]
        )

    def weighted_gradient(
        self, request: Request, multipliers: np.ndarray, entries: np.ndarray
    ) -> np.ndarray:
        """The gradient of their weighted sum: exact, even if the Jacobian's pattern is not."""
        rows, columns = self.jacobian_pattern
        terms, leaders = entries * multipliers[rows], len(request.leader)
        if not (len(self._data) and self._reduction.influence.is_truncated):
            return np.bincount(columns, terms, leaders)
        own = self._summed(request._replace(curved=False), multipliers[self._holds :]).gradient
        return own + np.bincount(columns, terms * (rows < self._holds), leaders)

    def hessian(self, request: Request, multipliers: np.ndarray) -> list[np.ndarray]:
        """The entries for each of ``hessian_patterns``, at the point last evaluated."""
        prices, parts = np.split(multipliers, [self._holds]), []
        if self._holds:
            parts.append(prices[0] @ [each.hessian for each in self._margins])
        if len(self._data):
            parts.append(self._summed(request, prices[1]).hessian)
        return parts

    def _summed(self, request: Request, weights: np.ndarray) -> Sums:
        system, data = self._reduction.row_system, self._weighted(weights)
        return sum_over(
            system, self._per_scenario, data, np.ones(len(data)), request, clock=self._clock
        )

    def _weighted(self, weights: np.ndarray | float) -> np.ndarray:
        """The copies' data, with the weight of each row in each."""
        table = np.zeros((len(self._data), len(self._reduction.rows)))
        table[self._copy, self._row] = weights
        return np.hstack([self._data, table])

    def _arrange(self) -> None:
        reduction, leaders = self._reduction, self._reduction.system.leaders
        self._copy, self._row = np.array(list(self._places), int).reshape(-1, 2).T
        self.rows = np.r_[self.rows[: self._holds], self._row]
        self.hessian_patterns: list[Pattern] = [reduction.held_room.pattern] if self._holds else []
        self._entries = sparse.coo_array((0, leaders))
        if self._places:
            self._entries = reduction.row_marks[self._row].tocoo()
            self.hessian_patterns.append(reduction.row_system.probes[:2])
        rows, columns = np.indices((self._holds, leaders)).reshape(2, -1)
        self.jacobian_pattern: Pattern = (
            np.r_[rows, self._holds + self._entries.row],
            np.r_[columns, self._entries.col],
        )
