"""A Program as bytes, for another process. Pickled one by one, its parts would share no symbol."""

import io
import pickle
from dataclasses import fields
from typing import Any

import casadi as ca

from pysmpec.program.program import Program


def pack(program: Program) -> bytes:
    expressions: list[ca.SX] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, ca.SX):
                return None
            expressions.append(value)
            return len(expressions) - 1

    rest = io.BytesIO()
    Packer(rest).dump({each.name: getattr(program, each.name) for each in fields(program)})
    function = ca.Function("program", [program.variables.values, program.data], expressions)
    return pickle.dumps((function.serialize(), rest.getvalue()))


def unpack(packed: bytes) -> Program:
    """The bytes must be our own, as any pickle's."""
    text, rest = pickle.loads(packed)
    function = ca.Function.deserialize(text)
    symbols = [ca.SX.sym(name, function.numel_in(k)) for k, name in enumerate("vp")]
    expressions = function.call(symbols)

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> ca.SX:
            return expressions[place]

    return Program(**Unpacker(io.BytesIO(rest)).load())
