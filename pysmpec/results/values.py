"""The values of a model's components at a point, found by component or by name."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np

from pysmpec.core.errors import ModelError, did_you_mean
from pysmpec.core.factored import PerScenario, means_of
from pysmpec.core.threads import slices
from pysmpec.results.slices import is_slice, sliced

_COLUMNS_AT_ONCE = 32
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
    evaluate: Callable[[], PerScenario]
    #: Gives the members as expressions of the Program, for lazy scenarios. It is not stored.
    formulas: Callable[[], Any] | None = None


Places = list[tuple[Quantity, int]]  #: Some members, each by its place in its Quantity.


def held(table: PerScenario) -> Callable[[], PerScenario]:
    """A Quantity's ``evaluate`` for a table that is at hand. It can be pickled."""
    return partial(_itself, table)


def _itself(table: PerScenario) -> PerScenario:
    return table


class Values:
    """``lazily`` gives the members that differ by scenario, where the quantities hold means."""

    def __init__(
        self, quantities: Iterable[Quantity], lazily: Callable[[Places, bool], Any] | None = None
    ) -> None:
        self.quantities, self._lazily = list(quantities), lazily
        self._last: tuple[Quantity, PerScenario] | None = None

    def __getitem__(self, key: Any) -> Any:
        places, is_indexed = self.find(key)
        varies = any(quantity.varies[j] for quantity, j in places)
        if varies and self._lazily:
            return self._lazily(places, is_indexed)
        runs = groupby(places, key=lambda place: place[0])
        parts = [self._table(quantity)[:, [j for _, j in run]] for quantity, run in runs]
        rows = max(map(len, parts), default=1)
        parts = [np.broadcast_to(each, (rows, each.shape[1])) for each in parts]
        table = np.hstack([np.zeros((rows, 0)), *parts])
        if not varies:
            return table[0].copy() if is_indexed else float(table[0, 0])
        return table if is_indexed else table[:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Values, (
            [
                replace(each, evaluate=held(each.evaluate()), formulas=None)
                for each in self.quantities
            ],
        )

    def members(self, key: Any) -> list[str]:
        """The name of each value that ``self[key]`` gives for a scenario."""
        return [quantity.members[j] for quantity, j in self.find(key)[0]]

    def columns(self, *roles: str, varying: bool = True) -> Iterator[tuple[str, np.ndarray]]:
        """Each member in these roles, with a value for each scenario or else just one.

        Without ``varying``, those that have more than one value are left out.
        """
        for quantity, own in self._in_roles(roles):
            own = [j for j in own if varying or not quantity.varies[j]]
            for part in slices(len(own), _COLUMNS_AT_ONCE):
                table = self._table(quantity)
                is_dense = isinstance(table, np.ndarray)
                found = (table[:, j] for j in own[part]) if is_dense else table[:, own[part]].T
                for j, values in zip(own[part], found, strict=True):
                    yield quantity.members[j], values[: None if quantity.varies[j] else 1]

    def places(self, *roles: str) -> Iterator[tuple[Quantity, int]]:
        """Each member in these roles."""
        return ((quantity, j) for quantity, own in self._in_roles(roles) for j in own)

    def at(self, row: int, *roles: str) -> dict[str, float]:
        """Each member in these roles, in one scenario."""
        found: dict[str, float] = {}
        for quantity, own in self._in_roles(roles):
            table = self._table(quantity)
            values = table[min(row, len(table) - 1)]
            found |= {quantity.members[j]: float(values[j]) for j in own}
        return found

    def means(self, role: str, probabilities: np.ndarray) -> Iterator[tuple[str, float]]:
        for quantity, own in self._in_roles((role,)):
            table = self._table(quantity)
            means = table[0] if len(table) == 1 else means_of(table, probabilities)
            yield from ((quantity.members[j], float(means[j])) for j in own)

    def _in_roles(self, roles: tuple[str, ...]) -> Iterator[tuple[Quantity, list[int]]]:
        for quantity in self.quantities:
            if own := [j for j, role in enumerate(quantity.roles) if role in roles]:
                yield quantity, own

    @cached_property
    def _members(self) -> dict[str, tuple[Quantity, int]]:
        own = (each for each in self.quantities if "alias" not in each.roles)
        return {name: (q, j) for q in own for j, name in enumerate(q.members)}

    def _table(self, quantity: Quantity) -> PerScenario:
        last = self._last
        if last is None or last[0] is not quantity:
            last = self._last = quantity, quantity.evaluate()
        return last[1]

    def find(self, key: Any) -> tuple[Places, bool]:
        """The members that ``self[key]`` gives, and whether it counts as indexed."""
        if is_slice(key):
            return [self._member(name) for _, name in sliced(key, self._members)], True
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
        return self.find(key.name)

    def _member(self, name: str) -> tuple[Quantity, int]:
        if name not in self._members:
            known = {each.name for each in self.quantities} | set(self._members)
            raise UnknownName(f"The result has no {name!r}.{did_you_mean(name, sorted(known))}")
        return self._members[name]


class UnknownName(ModelError, KeyError):
    __str__ = ModelError.__str__  # A KeyError would quote the message.
