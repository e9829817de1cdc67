"""The source of a result in lazy scenarios. It solves each chunk again whenever that is needed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column
from pysmpec.backends.casadi_lock import turn
from pysmpec.backends.dask.passes import mapped
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core import memory
from pysmpec.core.clock import Clock
from pysmpec.core.factored import stacked
from pysmpec.core.risk import CVaR
from pysmpec.equilibria.chunked.evaluator import ChunkedEvaluation, ChunkedOracle
from pysmpec.equilibria.chunked.worker import WorkerSpec
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Run
from pysmpec.results import parquet
from pysmpec.results.quantities import quantities
from pysmpec.results.sources import COLUMN_ROLES, Chunk, InMemory, header, lowering_in
from pysmpec.results.values import Places, Values
from pysmpec.scenarios.lazy import Rows, Source, columns_of

T = TypeVar("T")


class Lazy:
    """A ScenarioSource. ``lowering`` holds the model, in whatever scenarios. ``x`` is as the oracle
    takes it, and has no ``evaluation`` if time ran out first."""

    is_in_memory = False

    def __init__(
        self,
        scenarios: Source,
        lowering: Lowering,
        oracle: ChunkedOracle,
        x: np.ndarray,
        evaluation: ChunkedEvaluation | None,
    ) -> None:
        self._scenarios, self._lowering, self._oracle = scenarios, lowering, oracle
        self._x, self._evaluation = x, evaluation
        self._sizes, program = oracle.chunks.chunks[0], lowering.program
        # Arrays that are computed together share this work.
        self._blocks = mapped(oracle.chunks, partial(_solved, oracle.spec, None, x))
        self._outcome = lowering.model.structure.template.sense * program.objective
        self.names = scenarios.names
        self.probabilities = columns_of(oracle.chunks, _weights, self._sizes)
        self.outcomes = self._array_of(self._outcome, is_indexed=False)

        # The quantities are those of one scenario that is the mean of all.
        unknown = np.full(program.per_scenario + scenarios.width, np.nan)
        means = evaluation.whole.expected if evaluation else unknown
        per_scenario, data = np.split(means[None], [program.per_scenario], axis=1)
        mean = lowering_in(lowering, Rows(np.zeros(1, dtype=int), data, np.ones(1)), range(1))
        self.values = Values(
            quantities(mean, Point(x[: program.first_stage], per_scenario)),
            lambda places, is_indexed: self._array_of(_formulas(places), is_indexed),
        )

    def cost(self, risk: CVaR | None) -> float:
        evaluation, own = self._evaluation, self._lowering.model.risk
        if evaluation is None:
            return np.nan
        # The histogram is fine only near the threshold of the problem's own CVaR.
        if risk is not None and not (own and own.weight and own.alpha == risk.alpha):
            evaluation = self._oracle.resumed().evaluate(self._x, risk=risk)
        return evaluation.whole.histograms[0].value(risk)

    def quantile(self, level: float, accuracy: float) -> float:
        assert self._evaluation is not None
        return self._oracle.resumed().quantile(self._evaluation, level, accuracy)

    def spread(self, risk: CVaR | None) -> tuple[float, float]:
        evaluation = self._evaluation
        return evaluation.whole.histograms[0].spread(risk) if evaluation else (np.nan, np.nan)

    def reduce(
        self,
        function: Callable[[Chunk], T | None],
        join: Callable[[Sequence[T]], T],
        clock: Clock | None = None,
    ) -> T | None:
        oracle = self._oracle.resumed(clock)
        blocks = mapped(oracle.chunks, partial(_solved, oracle.spec, oracle.here, self._x))
        return oracle.passes.reduce(blocks, partial(_in_turn, function), join)

    def array(self, function: Callable[[Chunk], np.ndarray], shape: tuple[int, ...]) -> Any:
        return columns_of(self._blocks, partial(_in_turn, function), self._sizes, shape)

    def one(self, position: int) -> tuple[Values, int]:
        block, row = divmod(position, self._sizes[0])
        taken = partial(Chunk.taken, which=np.array([row]), weights=np.ones(1))
        chunk = self._oracle.resumed().passes.reduce(self._blocks.blocks[block], taken, _joined)
        return self._in_memory(chunk).values, 0

    def gathered(self, what: str) -> InMemory:
        count, width = len(self.names), self._scenarios.width + self._lowering.program.per_scenario
        memory.require(
            48 * count * (width + 3),
            f"{what}, for {count:,} scenarios,",
            "Use to_parquet, which writes a chunk at a time, or the Dask arrays of result[...].",
        )
        whole = self.reduce(lambda chunk: chunk, _joined)
        assert whole is not None
        return replace(self._in_memory(whole), probabilities=whole.rows.weights, response=None)

    def write_parts(self, folder: Path) -> None:
        places = [each for roles in COLUMN_ROLES for each in self.values.places(*roles)]
        headers = ["outcome", *(header(quantity.members[j]) for quantity, j in places)]
        table = tabulator(self._lowering.program, column([self._outcome, _formulas(places)]))
        # Names in a Dask array come with their chunk. Others go to the workers from here.
        names = None if hasattr(self.names, "array") else self.names
        self.reduce(partial(_write, folder, headers, table, names), len)

    @turn()
    def _array_of(self, formulas: ca.SX, is_indexed: bool) -> Any:
        table = partial(_tabulated, tabulator(self._lowering.program, formulas), is_indexed)
        return self.array(table, (formulas.numel(),) * is_indexed)

    @turn()
    def _in_memory(self, chunk: Chunk) -> InMemory:
        lowering = lowering_in(self._lowering, chunk.rows, self._scenarios.names_of(chunk.rows))
        costs = _tabulated(tabulator(lowering.program, lowering.program.objective), False, chunk)
        return InMemory.of(lowering, chunk.point, costs)


@turn()
def _solved(spec: WorkerSpec, here: Run | None, x: np.ndarray, rows: Rows) -> Chunk:
    """The scenarios that cannot happen are solved too."""
    alike = replace(rows, weights=np.ones(len(rows)))
    return Chunk(rows, spec.solver.evaluate(spec.run(here), alike, x).point)


@turn()
def _in_turn(function: Callable[[Chunk], T], chunk: Chunk) -> T:
    return function(chunk)


def _weights(rows: Rows) -> np.ndarray:
    return rows.weights


def _formulas(places: Places) -> ca.SX:
    formulas = cache(lambda quantity: quantity.formulas())
    return column(formulas(quantity)[j] for quantity, j in places)


def _tabulated(table: Tabulator, is_indexed: bool, chunk: Chunk) -> np.ndarray:
    values = table(chunk.point.per_scenario, chunk.point.first_stage, chunk.rows.data)
    return values if is_indexed else values[:, 0]


def _joined(parts: Sequence[Chunk]) -> Chunk:
    point = Point(parts[0].point.first_stage, stacked([each.point.per_scenario for each in parts]))
    return Chunk(Rows.joined([each.rows for each in parts]), point)


def _write(folder: Path, headers: list[str], table: Tabulator, names: Any, chunk: Chunk) -> int:
    rows, first = chunk.rows, int(chunk.rows.positions[0])
    own = rows.labels if names is None else names[first : first + len(rows)]
    columns = dict(zip(headers, _tabulated(table, True, chunk).T, strict=True))
    is_text = parquet.is_text(own if names is None else names)
    parquet.write_part(folder, first, own, {"probability": rows.weights, **columns}, is_text)
    return len(rows)
