"""What follows one decision in every scenario. It is worked out again whenever it is needed."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from pysmpec.backends.casadi_lock import turn
from pysmpec.backends.dask.passes import Passes, client_for, mapped
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core import memory
from pysmpec.core.clock import Clock
from pysmpec.core.factored import stacked
from pysmpec.equilibria.chunked.evaluator import ChunkedOracle
from pysmpec.equilibria.chunked.worker import WorkerSpec
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Run
from pysmpec.scenarios.lazy import Rows, Source, columns_of

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Answered:
    """A chunk with its point, in the user's units."""

    rows: Rows
    point: Point


class Answers:
    """``lowering`` holds the model, in whatever scenarios. ``x`` is as a ChunkSolver takes it."""

    def __init__(
        self, source: Source, lowering: Lowering, oracle: ChunkedOracle, x: np.ndarray
    ) -> None:
        self.source, self.lowering, self.spec, self.x = source, lowering, oracle.spec, x
        self._client, self._options = oracle.passes.client, oracle.run.options
        self._chunks, self.sample = oracle.chunks, oracle.sample

    def oracle(self) -> ChunkedOracle:
        """For more passes: on the solve's client if that is still open."""
        run = Run(replace(self._options, time_limit=None), Clock())
        passes = Passes(client_for(self._client), run.clock)
        return ChunkedOracle(run, passes, self._chunks, self.spec, self.sample)

    @cached_property
    def blocks(self) -> Any:
        """Each is an Answered. Arrays that are computed together share this work."""
        return mapped(self._chunks, partial(answered, self.spec, None, self.x))

    @cached_property
    def probabilities(self) -> Any:
        return columns_of(self._chunks, _weights, self._chunks.chunks[0])

    @turn()
    def array(self, formulas: ca.SX, is_indexed: bool) -> Any:
        """A Dask array of expressions in the plain program."""
        table = partial(_tabulated, tabulator(self.lowering.program, formulas), is_indexed)
        shape = (formulas.numel(),) * is_indexed
        return columns_of(self.blocks, table, self._chunks.chunks[0], shape)

    def reduce(self, function: Callable[[Answered], T], join: Callable[[Any], T]) -> T:
        oracle = self.oracle()
        blocks = mapped(self._chunks, partial(answered, self.spec, oracle.here, self.x))
        return oracle.passes.reduce(blocks, function, join)

    def one(self, position: int) -> Answered:
        k = position // self._chunks.chunks[0][0]
        block = mapped(self.blocks.blocks[k], partial(_at, position))
        return self.oracle().passes.compute(block.to_delayed()[0])

    def all(self, what: str, alternative: str) -> Answered:
        width = self.source.width + self.lowering.program.per_scenario + 3
        memory.require(48 * len(self.source) * width, what, alternative)
        return self.reduce(lambda each: each, _joined)

    def lowering_in(self, rows: Rows) -> Lowering:
        return lowering_in(self.lowering, self.source, rows)


def lowering_in(lowering: Lowering, source: Source, rows: Rows) -> Lowering:
    """The same model, in these scenarios."""
    twin, weights = copy.copy(lowering), rows.weights / (rows.weights.sum() or 1)
    model = replace(lowering.model, data=rows.data, probabilities=weights)
    twin.model = model = replace(model, names=source.names_of(rows))
    twin.instance = replace(
        lowering.instance, data=rows.data[model.support], probabilities=weights[model.support]
    )
    return twin


@turn()
def answered(spec: WorkerSpec, here: Run | None, x: np.ndarray, rows: Rows) -> Answered:
    """The scenarios that cannot happen are answered too."""
    alike = replace(rows, weights=np.ones(len(rows)))
    return Answered(rows, spec.solver.evaluate(spec.run(here), alike, x).point)


def _weights(rows: Rows) -> np.ndarray:
    return rows.weights


@turn()
def _tabulated(table: Tabulator, is_indexed: bool, each: Answered) -> np.ndarray:
    values = table(each.point.per_scenario, each.point.first_stage, each.rows.data)
    return values if is_indexed else values[:, 0]


def _at(position: int, each: Answered) -> Answered:
    own = np.array([position - each.rows.positions[0]])
    return Answered(
        each.rows.taken(own, np.ones(1)),
        Point(each.point.first_stage, each.point.per_scenario[own]),
    )


def _joined(parts: list[Answered]) -> Answered:
    per_scenario = stacked([each.point.per_scenario for each in parts])
    return Answered(
        Rows.joined([each.rows for each in parts]), Point(parts[0].point.first_stage, per_scenario)
    )
