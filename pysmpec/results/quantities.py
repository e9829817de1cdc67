"""Freezes each Var, Expression and uncertain Param of a model at a point."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr

from pysmpec.backends.algebra import column, depends, derivative, is_affine, nonzeros
from pysmpec.core.errors import ModelError
from pysmpec.core.factored import (
    Factored,
    PerScenario,
    blank,
    columns_of,
    combined,
    means_of,
    placed,
)
from pysmpec.modelling.followers.block import is_table
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator
from pysmpec.results.values import Quantity


def quantities(lowering: Lowering, point: Point) -> Iterator[Quantity]:
    """``point`` has a row for every scenario, whatever its probability."""
    structure = lowering.model.structure
    template, program, data = structure.template, lowering.program, lowering.model.data
    roles = {id(v): "second_stage" for v in structure.second_stage}
    roles |= {id(v): "leader" for v in structure.leader}
    other = "follower" if structure.has_roles else "leader"
    first, per_scenario = len(template.uncertain) + program.first_stage, point.per_scenario
    leaves_in_order = [*template.uncertain, *lowering.variables]
    places = {id(leaf): k for k, leaf in enumerate(leaves_in_order)}
    first_row = np.array(per_scenario[:1]) if structure.first_stage.declared else np.zeros((1, 0))
    known = [*data.T, *point.first_stage[:, None]]
    symbols = column([program.data, program.variables.values])

    def quantity(component: Any, members: Sequence[Any], *rest: Any) -> Quantity:
        names = tuple(map(template.name, members))
        return Quantity(component.name, component.is_indexed(), names, *rest)

    def current(leaf: Any) -> float:
        value = lowering.unused.get(leaf.name) if id(leaf) in roles else None
        value = leaf(exception=False) if value is None else value
        return np.nan if value is None or isinstance(value, str) else value

    def stored(component: Any, members: Sequence[Any], role: Callable[[Any], str]) -> Quantity:
        varies = tuple(map(structure.varies, members))
        at = np.array([places.get(id(member), -1) for member in members], dtype=int)
        columns = [
            current(m) if k < 0 else known[k] if k < first else 0
            for m, k in zip(members, at, strict=True)
        ]
        rows = per_scenario if any(varies) else first_row
        evaluate = partial(_stacked, columns, len(data) if any(varies) else 1, rows, at - first)

        def formulas() -> ca.SX:
            return column(
                c if k < 0 else symbols[k] for c, k in zip(columns, at.tolist(), strict=True)
            )

        return quantity(component, members, tuple(map(role, members)), varies, evaluate, formulas)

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

    evaluated = partial(_evaluated, program, point, data)
    for kind in (pyo.Expression, pyo.Objective):
        for component, members in _components(template.model, kind):
            try:
                values = column(lowering.translate(each.expr, each) for each in members)
            except ModelError:  # The model does not use it, or it would have been refused.
                continue
            varies = tuple(structure.varying.any([each]) for each in members)
            evaluate = partial(evaluated, values, any(varies))
            roles_of, formulas = ("expression",) * len(members), partial(ca.SX, values)
            yield quantity(component, members, roles_of, varies, evaluate, formulas)

    def translated(expressions: Sequence[Any], follower: Any) -> ca.SX:
        return column(lowering.translate(each, follower) for each in expressions)

    def bound_duals(
        formulas: Callable[[], ca.SX], varies: bool, is_early: list[bool]
    ) -> PerScenario:
        """That of a first-stage variable is the mean of its slope."""
        table = evaluated(formulas(), varies)
        if varies and any(is_early):
            table = np.where(is_early, means_of(table, lowering.model.probabilities), table)
        return table[:1] if all(is_early) else table

    for follower in (each for each in lowering.model.followers if each.bound_duals):
        keys, expressions = zip(*follower.bound_duals.items(), strict=True)
        varies = tuple(structure.varying.any([each]) for each in expressions)
        early = {v.name for v in follower.variables if not structure.varies(v)}
        is_early = [
            structure.form == "wait_and_see" and f"{follower.name}.{k}" in early for k in keys
        ]
        names = tuple(f"{follower.name}.duals{index_repr(key)}" for key in keys)
        formulas = partial(translated, expressions, follower)
        evaluate = partial(bound_duals, formulas, any(varies), is_early)
        varies = tuple(own and not first for own, first in zip(varies, is_early, strict=True))
        roles_of = ("expression",) * len(keys)
        name = f"{follower.name}.(duals of bounds)"
        yield Quantity(name, True, names, roles_of, varies, evaluate, formulas)

    if structure.is_here_and_now and structure.pairs:
        names, count = program.g.names, len(program.g)
        evaluate = partial(np.asarray, point.per_scenario)
        recourse = tuple(f"recourse of {name}" for name in names)
        roles_of, formulas = ("recourse",) * count, partial(ca.SX, program.per_scenario_symbols)
        yield Quantity("(recourse)", True, recourse, roles_of, (True,) * count, evaluate, formulas)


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


def _stacked(
    columns: Sequence[Any], rows: int, per_scenario: PerScenario, places: np.ndarray
) -> PerScenario:
    """A member with a place among the per-scenario variables takes its column from those."""
    own, others = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
    is_factored = isinstance(per_scenario, Factored) and 0 < len(own) == len(set(places[own]))
    table = np.empty((rows, len(others) if is_factored else len(columns)), order="F")
    for k, j in enumerate(others.tolist()):
        table[:, k if is_factored else j] = columns[j]
    if is_factored and isinstance(part := columns_of(per_scenario, places[own]), Factored):
        return placed(part, own, table)
    for j in own.tolist():
        table[:, j] = per_scenario[:, places[j]]
    return table


def _evaluated(
    program: Program, point: Point, data: np.ndarray, values: Any, varies: bool
) -> PerScenario:
    """What is linear in the variables of one block stays as small as those are."""
    first_stage, per_scenario = point
    symbols, inputs = program.per_scenario_symbols, column([program.variables.values, program.data])
    if varies and isinstance(per_scenario, Factored) and is_affine(values, symbols):
        slopes = derivative(values, symbols)
        if not depends(nonzeros(slopes), inputs).any():
            rest = ca.substitute(values, symbols, ca.SX.zeros(program.per_scenario))
            rows = data if depends(rest, program.data).any() else data[:1]
            offsets = tabulator(program, rest)(
                blank(len(rows), program.per_scenario), first_stage, rows
            )
            if table := combined(per_scenario, ca.evalf(slopes).full(), offsets):
                return table
    lanes = (per_scenario, data) if varies else (per_scenario[:1], data[:1])
    return tabulator(program, values)(lanes[0], first_stage, lanes[1])
