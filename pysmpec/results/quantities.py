"""Freezes each Var, Expression and uncertain Param of a model at a point."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pysmpec.basics.algebra import column
from pysmpec.basics.errors import ModelError
from pysmpec.basics.factored import Local
from pysmpec.basics.threads import slices
from pysmpec.followers.block import is_table
from pysmpec.modelling.expressions import leaves
from pysmpec.program.instance import Point
from pysmpec.program.judge import tabulator
from pysmpec.program.lowering import Lowering
from pysmpec.results.values import Quantity


def quantities(lowering: Lowering, point: Point) -> Iterator[Quantity]:
    """``point`` has a row for every scenario, whatever its probability."""
    structure = lowering.model.structure
    template, program, data = structure.template, lowering.program, lowering.model.data
    roles = {id(v): "second_stage" for v in structure.second_stage}
    roles |= {id(v): "leader" for v in structure.leader}
    other = "follower" if structure.has_roles else "leader"
    first, local = len(template.uncertain) + program.shared, point.local
    leaves_in_order = [*template.uncertain, *lowering.variables]
    places = {id(leaf): k for k, leaf in enumerate(leaves_in_order)}
    known = [*data.T, *point.shared[:, None]]

    def stored(component: Any, members: Sequence[Any], role: Callable[[Any], str]) -> Quantity:
        varies = tuple(map(structure.varies, members))
        at = np.array([places.get(id(member), -1) for member in members], dtype=int)
        columns = [
            _current(m) if k < 0 else known[k] if k < first else 0
            for m, k in zip(members, at, strict=True)
        ]
        evaluate = partial(_stacked, columns, len(data) if any(varies) else 1, local, at - first)
        return _quantity(component, members, tuple(map(role, members)), varies, evaluate)

    # A Block that is solved alone may use Vars from outside it.
    declared = [
        *template.model.component_objects(pyo.Var),
        *(v.parent_component() for v in lowering.variables),
    ]
    # A follower's duals are declared before its own variables, but are of less interest.
    for each in sorted({id(c): c for c in declared}.values(), key=lambda c: is_table(c, pyo.Var)):
        is_alias = each.is_reference()
        yield stored(
            each,
            list(each.values()),
            (lambda _: "alias") if is_alias else lambda v: roles.get(id(v), other),
        )
    by_param: dict[int, list[Any]] = {}
    for param in template.uncertain:
        by_param.setdefault(id(param.parent_component()), []).append(param)
    for params in by_param.values():
        yield stored(
            params[0].parent_component(),
            _with_siblings(params),
            lambda p: "parameter" if template.is_uncertain(p) else "constant",
        )

    def evaluated(values: Any, varies: bool) -> np.ndarray:
        lanes = (local, data) if varies else (local[:1], data[:1])
        return tabulator(program, values)(lanes[0], point.shared, lanes[1])

    for kind in (pyo.Expression, pyo.Objective):
        for component, members in _components(template.model, kind):
            try:
                values = column(lowering.translate(each.expr, each) for each in members)
            except ModelError:  # The model does not use it, or it would have been refused.
                continue
            varies = tuple(any(map(structure.varies, leaves([each]))) for each in members)
            evaluate = partial(evaluated, values, any(varies))
            yield _quantity(component, members, ("expression",) * len(members), varies, evaluate)

    if structure.is_here_and_now and structure.pairs:
        names, count = program.first.names, len(program.first)
        evaluate = partial(np.asarray, point.local)
        recourse = tuple(f"recourse of {name}" for name in names)
        yield Quantity(
            "(recourse)", True, recourse, ("recourse",) * count, (True,) * count, evaluate
        )


def _quantity(component: Any, members: Sequence[Any], *rest: Any) -> Quantity:
    return Quantity(component.name, component.is_indexed(), tuple(m.name for m in members), *rest)


def _components(model: Any, kind: type) -> Iterator[tuple[Any, list[Any]]]:
    for component in model.component_objects(kind, descend_into=pyo.Block):
        if not component.is_reference():
            yield component, list(component.values())


def _with_siblings(params: list[Any]) -> list[Any]:
    """The uncertain members of a Param, and those of its others that exist, in order."""
    component = params[0].parent_component()
    if not component.is_indexed() or not component.index_set().isfinite():
        return params
    members = dict(component._data) | {param.index(): param for param in params}
    return [members[index] for index in component.index_set() if index in members]


def _current(leaf: Any) -> float:
    value = leaf(exception=False)
    return np.nan if value is None or isinstance(value, str) else value


def _stacked(columns: Sequence[Any], rows: int, local: Local, places: np.ndarray) -> np.ndarray:
    """A member with a place among the local variables takes its column from those."""
    table = np.empty((rows, len(columns)), order="F")
    for j in np.flatnonzero(places < 0):
        table[:, j] = columns[j]
    own = np.flatnonzero(places >= 0)
    wanted, repeats = np.unique(places[own], return_inverse=True)
    for part in slices(rows if len(own) else 0, 4096):
        table[part, own] = local[part, wanted][:, repeats]
    return table
