"""One scenario's problem, in the single form that every engine reads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pysmpec.basics.algebra import Evaluator, column, depends, derivative, nonzeros, pattern, pick
from pysmpec.basics.risk import CVaR, is_averse, share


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


class Anchors(NamedTuple):
    """The pairs whose first side is zero exactly where one variable has one value."""

    pairs: np.ndarray
    variables: np.ndarray
    zeros: np.ndarray
    is_floor: np.ndarray


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the mean of ``objective`` over scenarios of ``data``, such that in each::

        lower <= variables <= upper,   equalities == 0,   inequalities >= 0,
        0 <= first ⊥ second >= 0.

    The first ``shared`` variables are the same in every scenario; the rest are local to one.
    """

    variables: Vector
    shared: int
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    data: ca.SX
    objective: ca.SX
    objective_unit: float  #: Negative where the user maximises.
    equalities: Vector
    inequalities: Vector
    penalised: np.ndarray  #: Which inequalities the stages move into the penalty.
    first: Vector
    second: Vector
    #: At a solution, each of the last variables equals ``max(hinge, 0)``, as recourse does.
    hinges: ca.SX
    #: The pairs that hold the upper bound of a box, whose first side is its multiplier.
    box_tops: tuple[int, ...] = ()

    @property
    def local(self) -> int:
        return len(self.variables) - self.shared

    @property
    def local_symbols(self) -> ca.SX:
        return pick(self.variables.values, slice(self.shared, None))

    @property
    def rows(self) -> Vector:
        return Vector.joined([self.first, self.second, self.equalities, self.inequalities])

    def varies(self, vector: Vector) -> np.ndarray:
        """Which entries may differ by scenario."""
        return depends(vector.values, column([self.local_symbols, self.data]))

    def substituted(self, old: ca.SX, new: ca.SX) -> Program:
        """The program with ``new`` for the symbols ``old`` in every expression."""
        names = ("equalities", "inequalities", "first", "second")
        vectors = [getattr(self, name) for name in names]
        objective, hinges, *values = ca.substitute(
            [self.objective, self.hinges, *(vector.values for vector in vectors)], [old], [new]
        )
        changes: dict[str, Any] = {
            name: replace(vector, values=value)
            for name, vector, value in zip(names, vectors, values, strict=True)
        }
        return replace(self, objective=objective, hinges=hinges, **changes)

    @cached_property
    def anchors(self) -> Anchors:
        symbols = self.variables.values
        slopes = derivative(self.first.values, symbols)
        pairs, variables = pattern(slopes)
        plain = np.bincount(pairs, minlength=len(self.first))[pairs] == 1
        plain &= ~depends(nonzeros(slopes), symbols) & ~depends(self.first.values, self.data)[pairs]
        both = Evaluator([symbols, self.data], column([self.first.values, nonzeros(slopes)]))
        offset, slope = np.split(both(0.0, 0.0), [len(self.first)])
        plain &= slope != 0
        pairs, variables, slope = pairs[plain], variables[plain], slope[plain]
        return Anchors(pairs, variables, -offset[pairs] / slope + 0.0, slope > 0)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, with those that the pairs' first sides set."""
        lower, upper = self.lower.copy(), self.upper.copy()
        _, variables, zeros, is_floor = self.anchors
        np.maximum.at(lower, variables[is_floor], zeros[is_floor])
        np.minimum.at(upper, variables[~is_floor], zeros[~is_floor])
        return lower, upper

    def inside(self, values: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
        """``values`` moved within the bounds, and off them, where log and sqrt are defined."""
        lower, upper = self.box
        gap = np.clip(margin, 0, np.maximum(upper - lower, 0) / 4)
        return np.clip(values, lower + gap, upper - gap)

    def with_risk(self, risk: CVaR | None) -> Program:
        """Add CVaR's threshold as the last shared variable, and its excess as the last hinge."""
        if risk is None or not is_averse(risk):
            return self
        threshold, excess = ca.SX.sym("threshold"), ca.SX.sym("excess")
        at, units = [self.shared, len(self.variables)], np.array([abs(self.objective_unit)])
        parts = [
            self.variables[: self.shared],
            Vector(threshold, ("CVaR threshold",), units),
            self.variables[self.shared :],
            Vector(excess, ("CVaR excess",), units),
        ]
        tail = Vector(excess - self.objective + threshold, ("CVaR tail",), units)
        return replace(
            self,
            variables=Vector.joined(parts),
            shared=self.shared + 1,
            lower=np.insert(self.lower, at, [-np.inf, 0]),
            upper=np.insert(self.upper, at, np.inf),
            start=np.insert(self.start, at, 0),
            objective=share(risk, self.objective, threshold, excess),
            inequalities=Vector.joined([self.inequalities, tail]),
            penalised=np.append(self.penalised, False),
            hinges=column([self.hinges, self.objective - threshold]),
        )

    def hinge_values(self, positive_part: Any) -> ca.SX:
        """The last variables, written in the others by ``positive_part(position, hinge)``."""
        count = self.hinges.numel()
        symbols = pick(self.variables.values, slice(len(self.variables) - count, None))
        values = column(positive_part(k, self.hinges[k]) for k in range(count))
        return ca.substitute(values, symbols, values)  # CVaR's hinge holds the recourse.
