"""A column of expressions that keeps their names and units."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, pick


@dataclass(frozen=True, eq=False)
class Vector:
    """Expressions with their names. An entry times its unit is in the user's terms."""

    values: ca.SX
    names: tuple[str, ...]
    units: np.ndarray

    @classmethod
    def of(cls, entries: Iterable[tuple[str, Any]]) -> Vector:
        listed = list(entries)
        names = tuple(name for name, _ in listed)
        return cls(column(value for _, value in listed), names, np.ones(len(names)))

    @classmethod
    def numbered(cls, values: ca.SX, what: str) -> Vector:
        """For entries that a reformulation adds, and that no user sees."""
        count = values.numel()
        return cls(column([values]), tuple(f"({what} {k})" for k in range(count)), np.ones(count))

    @classmethod
    def joined(cls, parts: Sequence[Vector]) -> Vector:
        return cls(
            column(part.values for part in parts),
            tuple(name for part in parts for name in part.names),
            np.concatenate([part.units for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, which: Any) -> Vector:
        places = np.arange(len(self))[which]
        names = tuple(self.names[k] for k in places)
        return Vector(pick(self.values, places), names, self.units[places])
