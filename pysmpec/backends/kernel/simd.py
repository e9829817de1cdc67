"""Four lanes as one value, on which ``*``, ``+`` and ``-`` are single vector instructions.

A loop over so few lanes would spend most of its time on starting and ending. As plain Python, the
value is an array.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def get(array: np.ndarray, row: Any) -> np.ndarray:
    """A row of a contiguous array with ``WIDTH`` columns."""
    return array[row].copy()


def put(array: np.ndarray, row: Any, value: np.ndarray) -> None:
    array[row] = value


class _VectorType(types.Type):
    pass


_TYPE = _VectorType("pysmpec_vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
type_callable(get)(lambda _: lambda array, row: _TYPE)
type_callable(put)(lambda _: lambda array, row, value: types.none)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.int64)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@lower_builtin(get, types.Array, types.Integer)
def _get(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=8)


@lower_builtin(put, types.Array, types.Integer, _TYPE)
def _put(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
    return context.get_dummy_value()


def _define(function: Any, instruction: str) -> None:
    type_callable(function)(lambda _: lambda a, b: _TYPE if a == b == _TYPE else None)
    lower_builtin(function, _TYPE, _TYPE)(
        lambda _context, builder, _signature, arguments: getattr(builder, instruction)(*arguments)
    )


_define(operator.mul, "fmul")
_define(operator.add, "fadd")
_define(operator.sub, "fsub")
