"""Freezes each Var, Expression and uncertain Param of a model at a point."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pysmpec.basics.algebra import column
from pysmpec.basics.errors import ModelError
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
    own = [*point.shared[:, None], *point.local.T]
    known = dict(
        zip(map(id, [*template.uncertain, *lowering.variables]), [*data.T, *own], strict=False)
    )

    def stored(component: Any, members: Sequence[Any], role: Callable[[Any], str]) -> Quantity:
        varies = tuple(map(structure.varies, members))
        columns = [known[id(m)] if id(m) in known else _current(m) for m in members]
        evaluate = partial(_stacked, columns, len(data) if any(varies) else 1)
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
        rows = slice(None) if varies else slice(1)
        return tabulator(program, values)(point.local[rows], point.shared, data[rows])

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


def _stacked(columns: Sequence[Any], rows: int) -> np.ndarray:
    table = np.empty((rows, len(columns)), order="F")
    for j, values in enumerate(columns):
        table[:, j] = values
    return table
