"""Evaluates expressions in every scenario."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pysmpec.basics.algebra import column
from pysmpec.kernel.tape import Recorder

#: Below this many operations CasADi is quick enough, and Numba need not even be imported.
_FEW_OPERATIONS = 1e6


class Tabulator:
    """``outputs`` as a function of a scenario's local values, the shared ones, and its data."""

    def __init__(self, local: ca.SX, shared: ca.SX, data: ca.SX, outputs: ca.SX) -> None:
        self._function = ca.Function("table", [local, shared, data], [column([outputs])])

    def __call__(self, local: np.ndarray, shared: np.ndarray, data: np.ndarray) -> np.ndarray:
        """A row for each scenario, and a column for each output."""
        count, function = len(data), self._function
        local, shared, data = (
            np.require(each, float, ["C", "W"]) for each in (local, shared, data)
        )
        if count > 4096 or (count > 64 and count * function.n_instructions() > _FEW_OPERATIONS):
            from pysmpec.kernel.interpreter import tabulate

            return tabulate(*self._recording, local, shared, data)
        table = np.empty((count, function.numel_out(0)))
        if table.size:
            buffer, run = function.map(count).buffer()
            arguments = [local.ravel(), np.tile(shared, count), data.ravel()]
            for k, argument in enumerate(arguments):
                if argument.size:
                    buffer.set_arg(k, argument.data)
            buffer.set_res(0, table.reshape(-1).data)
            run()
        return table

    @cached_property
    def _recording(self) -> tuple[Any, np.ndarray, np.ndarray]:
        inputs = self._function.sx_in()
        recorder = Recorder(column(inputs))
        (tape,), (slots,) = recorder.record(self._function.call(inputs))
        return tape, recorder.initial, slots
