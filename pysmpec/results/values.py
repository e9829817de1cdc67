"""The values of a model's components at a point, found by component or by name."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysmpec.basics.errors import ModelError, did_you_mean

VARIABLE_ROLES = ("leader", "second_stage", "follower")


@dataclass(frozen=True, eq=False)
class Quantity:
    """One component. It is evaluated on demand, since a million scenarios make it large."""

    name: str
    is_indexed: bool
    members: tuple[str, ...]
    #: One of VARIABLE_ROLES; "parameter" if uncertain, and else "constant"; "expression";
    #: "recourse"; or "alias", in a Reference.
    roles: tuple[str, ...]
    varies: tuple[bool, ...]  #: Whether each member may differ by scenario.
    #: Gives a column for each member, and a row for each scenario, or one row if none varies.
    evaluate: Callable[[], np.ndarray]

    def holding(self, table: np.ndarray) -> "Quantity":
        return replace(self, evaluate=partial(np.asarray, table))


class Values:
    def __init__(self, quantities: Iterable[Quantity]) -> None:
        self.quantities = list(quantities)
        self._last: tuple[Quantity, np.ndarray] | None = None

    def __getitem__(self, key: Any) -> Any:
        places, is_indexed = self._find(key)
        columns = [self._table(quantity)[:, j] for quantity, j in places]
        table = np.column_stack(np.broadcast_arrays(*columns)) if columns else np.zeros((1, 0))
        if not any(quantity.varies[j] for quantity, j in places):
            return table[0].copy() if is_indexed else float(table[0, 0])
        return table if is_indexed else table[:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Values, ([each.holding(each.evaluate()) for each in self.quantities],)

    def columns(self, *roles: str, varying: bool = True) -> Iterator[tuple[str, np.ndarray]]:
        """Each member in these roles, with a value for each scenario or else just one.

        Without ``varying``, those that have more than one value are left out.
        """
        for quantity in self.quantities:
            for j, (name, role) in enumerate(zip(quantity.members, quantity.roles, strict=True)):
                if role in roles and (varying or not quantity.varies[j]):
                    yield name, self._table(quantity)[: None if quantity.varies[j] else 1, j]

    @cached_property
    def _members(self) -> dict[str, tuple[Quantity, int]]:
        own = (each for each in self.quantities if "alias" not in each.roles)
        return {name: (q, j) for q in own for j, name in enumerate(q.members)}

    def _table(self, quantity: Quantity) -> np.ndarray:
        last = self._last
        if last is None or last[0] is not quantity:
            last = self._last = quantity, quantity.evaluate()
        return last[1]

    def _find(self, key: Any) -> tuple[list[tuple[Quantity, int]], bool]:
        if isinstance(key, str):
            for quantity in self.quantities:
                if quantity.name == key:
                    places = [(quantity, j) for j in range(len(quantity.members))]
                    return places, quantity.is_indexed
            return [self._member(key)], False
        if not hasattr(key, "parent_component"):
            raise UnknownName(
                f"A result holds Vars, named Expressions and uncertain Params; got this "
                f"{type(key).__name__}. To read a formula, declare it as an Expression."
            )
        if key.is_indexed() and key.is_reference():
            return [self._member(each.name) for each in key.values()], True
        return self._find(key.name)

    def _member(self, name: str) -> tuple[Quantity, int]:
        if name not in self._members:
            known = {each.name for each in self.quantities} | set(self._members)
            raise UnknownName(f"The result has no {name!r}.{did_you_mean(name, sorted(known))}")
        return self._members[name]


class UnknownName(ModelError, KeyError):
    __str__ = ModelError.__str__  # A KeyError would quote the message.
