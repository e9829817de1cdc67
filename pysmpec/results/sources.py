"""Where a result gets what differs by scenario. Scenarios in memory are a source of one chunk."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pysmpec.core.clock import Clock
from pysmpec.core.factored import rows_of
from pysmpec.core.risk import CVaR, mixture, quantile, shares
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.results import parquet
from pysmpec.results.quantities import quantities
from pysmpec.results.statistics import spread
from pysmpec.results.values import VARIABLE_ROLES, Values
from pysmpec.scenarios.checks import Names
from pysmpec.scenarios.lazy import Rows

T = TypeVar("T")

COLUMN_ROLES = (("parameter",), VARIABLE_ROLES, ("recourse",))  #: In the order of a table.


class Chunk(NamedTuple):
    """Some scenarios with their point, in the user's units."""

    rows: Rows
    point: Point

    def taken(self, which: np.ndarray | slice, weights: np.ndarray | None = None) -> Chunk:
        first_stage, per_scenario = self.point
        point = Point(first_stage, rows_of(per_scenario, which))
        return Chunk(self.rows.taken(which, weights), point)

    def possible(self) -> Chunk:
        return self if self.rows.weights.all() else self.taken(np.flatnonzero(self.rows.weights))


class ScenarioSource(Protocol):
    """The scenarios, and what follows the decision in each. Its arrays are NumPy's or Dask's."""

    is_in_memory: bool
    names: Names
    probabilities: Any
    outcomes: Any
    values: Values

    def cost(self, risk: CVaR | None) -> float:
        """The mean outcome, or its mix with a CVaR, with the sign that makes it a cost."""

    def quantile(self, level: float, accuracy: float) -> float:
        """Of the costs."""

    def spread(self, risk: CVaR | None) -> tuple[float, float]:
        """The sums that Student's interval for that cost needs."""

    def reduce(
        self,
        function: Callable[[Chunk], T | None],
        join: Callable[[Sequence[T]], T],
        clock: Clock | None = None,
    ) -> T | None:
        """Join all but None of what the chunks give. The functions may go to Dask workers."""

    def array(self, function: Callable[[Chunk], np.ndarray], shape: tuple[int, ...]) -> Any:
        """What the chunks give, in turn. ``shape`` is that of a scenario's entry."""

    def one(self, position: int) -> tuple[Values, int]:
        """Values that include this scenario's, and its row among them."""

    def gathered(self, what: str) -> InMemory:
        """Plain tables of all the scenarios. ``what`` needs them, and is refused if none fit."""

    def write_parts(self, folder: Path) -> None:
        """A Parquet file for each chunk."""


@dataclass(eq=False)
class InMemory:
    names: Names
    probabilities: np.ndarray
    outcomes: np.ndarray
    values: Values
    sense: int
    #: The data and the point, from which its chunk is made. A stored result has neither.
    response: tuple[np.ndarray, Point] | None = None
    is_in_memory = True

    @staticmethod
    def of(lowering: Lowering, point: Point, costs: np.ndarray) -> InMemory:
        """They have a row for every scenario, whatever its probability."""
        model, values = lowering.model, Values(quantities(lowering, point))
        sense, response = model.structure.template.sense, (model.data, point)
        return InMemory(model.names, model.probabilities, sense * costs, values, sense, response)

    def cost(self, risk: CVaR | None) -> float:
        return mixture(risk, *self._possible())

    def quantile(self, level: float, accuracy: float) -> float:
        costs, weights = self._possible()
        return quantile(np.nan_to_num(costs, posinf=0, neginf=0), weights, level)

    def spread(self, risk: CVaR | None) -> tuple[float, float]:
        costs, weights = self._possible()
        return spread(shares(risk, costs, weights), weights)

    def reduce(
        self, function: Callable[[Chunk], T | None], join: Any, clock: Clock | None = None
    ) -> T | None:
        return function(self._chunk())

    def array(self, function: Callable[[Chunk], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        return function(self._chunk())

    def one(self, position: int) -> tuple[Values, int]:
        return self.values, position

    def gathered(self, what: str) -> InMemory:
        return replace(self, response=None)

    def write_parts(self, folder: Path) -> None:
        parquet.write_part(folder, 0, self.names, self.columns(), parquet.is_text(self.names))

    def columns(self) -> dict[str, np.ndarray]:
        """Those of ``to_frame``, but for the names."""
        columns = (each for roles in COLUMN_ROLES for each in self.values.columns(*roles))
        own = {"probability": self.probabilities, "outcome": self.outcomes}
        return own | {header(n): np.broadcast_to(c, self.outcomes.shape) for n, c in columns}

    def _possible(self) -> tuple[np.ndarray, np.ndarray]:
        """The costs and the probabilities. A cost may be undefined where it cannot happen."""
        is_possible = self.probabilities > 0
        return self.sense * self.outcomes[is_possible], self.probabilities[is_possible]

    def _chunk(self) -> Chunk:
        assert self.response is not None
        data, point = self.response
        return Chunk(Rows(np.arange(len(data)), data, self.probabilities), point)


def header(name: str) -> str:
    """For a member of the model, whose name may be that of one of a table's own columns."""
    return f"{name} (model)" if name in ("scenario", "probability", "outcome") else name


def lowering_in(lowering: Lowering, rows: Rows, names: Names) -> Lowering:
    """The same model, in these scenarios."""
    twin, weights = copy.copy(lowering), rows.weights / (rows.weights.sum() or 1)
    twin.model = model = replace(lowering.model, data=rows.data, probabilities=weights, names=names)
    twin.instance = replace(
        lowering.instance, data=rows.data[model.support], probabilities=weights[model.support]
    )
    return twin
