"""Evaluates expressions in every scenario."""

from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, incidence, pick
from pysmpec.backends.kernel.tape import record
from pysmpec.core.clock import Stop
from pysmpec.core.factored import Factored, PerScenario, alike_together, columns_of
from pysmpec.core.threads import on_threads, slices

#: Below this many operations CasADi is quick enough, and Numba need not even be imported.
_FEW_OPERATIONS = 1e6
_ROWS_TO_RECORD = 2048  # CasADi evaluates about so many while a tape is recorded.
_CHUNK_ENTRIES, _WIDE = 2**18, 256
_ROWS_A_THREAD = 2**15  # At least.


class Tabulator:
    """``outputs`` as a function of a scenario's own values, the first-stage ones and its data."""

    def __init__(
        self,
        per_scenario: ca.SX,
        first_stage: ca.SX,
        data: ca.SX,
        outputs: ca.SX,
        is_often_used: bool = False,
    ) -> None:
        self._is_often_used, self._rows = is_often_used, 0
        self._function = ca.Function(
            "table", [per_scenario, first_stage, data], [column([outputs])]
        )

    def __call__(
        self,
        per_scenario: PerScenario,
        first_stage: np.ndarray,
        data: np.ndarray,
        *,
        threads: int = 1,
    ) -> np.ndarray:
        """A row for each scenario, and a column for each output."""
        if isinstance(per_scenario, Factored):
            return self._in_chunks(per_scenario, first_stage, data)
        count, function = len(data), self._function
        per_scenario, first_stage, data = (
            np.require(each, float, ["C", "W"]) for each in (per_scenario, first_stage, data)
        )
        is_long = count > 256 and count * function.n_instructions() > _FEW_OPERATIONS
        self._rows += count * is_long
        is_long &= self._rows > _ROWS_TO_RECORD
        if self._is_often_used or count > 4096 or is_long:
            from pysmpec.backends.kernel.interpreter import tabulate

            def part(rows: slice) -> np.ndarray:
                return tabulate(*recording, per_scenario[rows], first_stage, data[rows])

            with suppress(Stop):  # With no time to compile, CasADi is quicker than plain Python.
                recording, size = self._recording, max(-(-count // threads), _ROWS_A_THREAD)
                parts = on_threads(part, slices(max(count, 1), size), threads)
                return parts[0] if len(parts) == 1 else np.concatenate(parts)
        table = np.empty((count, function.numel_out(0)))
        if table.size:
            # To make a map takes time in step with all its entries.
            size = count if function.nnz_in() + function.nnz_out() < _WIDE else 1
            buffer, run = function.map(size).buffer()
            for rows in slices(count, size):
                arguments = [per_scenario[rows], np.tile(first_stage, size), data[rows]]
                for k, argument in enumerate(arguments):
                    if argument.size:
                        buffer.set_arg(k, argument.reshape(-1).data)
                buffer.set_res(0, table[rows].reshape(-1).data)
                run()
        return table

    def _in_chunks(
        self, per_scenario: Factored, first_stage: np.ndarray, data: np.ndarray
    ) -> np.ndarray:
        """Work out only the columns that are needed, and few enough rows to stay in the cache."""
        needed, narrower = self._narrowed
        part, size = columns_of(per_scenario, needed), max(_CHUNK_ENTRIES // max(len(needed), 1), 1)
        narrower._is_often_used |= len(data) > size  # However short each chunk is.
        table, order = np.empty((len(data), self._function.numel_out(0))), alike_together(part)
        for rows in map(order.__getitem__, slices(len(data), -(-size // 64) * 64)):
            table[rows] = narrower(part[rows], first_stage, data[rows])
        return table

    @cached_property
    def _narrowed(self) -> tuple[np.ndarray, "Tabulator"]:
        per_scenario, first_stage, data = inputs = self._function.sx_in()
        (outputs,) = self._function.call(inputs)
        needed = np.flatnonzero(incidence(outputs, per_scenario).sum(axis=0))
        return needed, Tabulator(pick(per_scenario, needed), first_stage, data, outputs)

    @cached_property
    def _recording(self) -> tuple[Any, np.ndarray, np.ndarray]:
        inputs = self._function.sx_in()
        initial, (tape,), (slots,) = record(column(inputs), self._function.call(inputs))
        return tape, initial, slots
