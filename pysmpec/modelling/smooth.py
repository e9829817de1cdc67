"""The transformation from an MPEC to the smoothed, penalised NLP."""

from typing import Any

import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.mpec import Complementarity
from pyomo.mpec.complementarity import ComplementarityData

from pysmpec.core.schedule import Schedule
from pysmpec.core.smoothing import fischer_burmeister, penalty
from pysmpec.modelling import roles
from pysmpec.modelling.expressions import Expr
from pysmpec.modelling.followers.components import added_to
from pysmpec.modelling.pairs import Box, Pair, Row
from pysmpec.modelling.template import Template


@pyo.TransformationFactory.register(
    "pysmpec.smooth", doc="Smooth each Complementarity, and penalise the rows in sipp_penalty."
)
class SmoothTransformation(pyo.Transformation):
    """Adds a Block ``sipp``, with the mutable Params ``mu`` and ``rho`` and the new equations.

    ``eps`` follows ``mu``, as in the paper, unless it is given.
    """

    def _apply_to(
        self,
        model: Any,
        *,
        mu: float = 1e-2,
        rho: float = 1e2,
        eps: float | None = None,
        sigma: float = 2.0,
    ) -> None:
        Schedule(mu=[mu], rho=rho, eps=eps, sigma=sigma)  # Checks them.
        pyo.TransformationFactory("pysmpec.kkt").apply_to(model)
        template = Template(model)
        model.add_component(unique_component_name(model, "sipp"), block := pyo.Block())
        block.mu = pyo.Param(initialize=mu, mutable=True, within=pyo.PositiveReals)
        block.rho = pyo.Param(initialize=rho, mutable=True, within=pyo.PositiveReals)
        if eps is None:
            block.eps = pyo.Expression(expr=block.mu)
        else:
            block.eps = pyo.Param(initialize=eps, mutable=True, within=pyo.NonNegativeReals)

        plain = roles.plain(template)
        pairs = plain.pairs
        names = [pair.source.name for pair in pairs]
        block.smoothed = pyo.Constraint(names)
        for name, pair in zip(names, pairs, strict=True):
            block.smoothed[name] = _equation(pair, block) == 0
            _loosen(plain, pair)
        block.rows = pyo.ConstraintList()  # From pairs that have an equality or a fixed side.
        for row in template.rows:
            if isinstance(row.source, ComplementarityData):
                block.rows.add(row.relation)
        for source in template.active(Complementarity):
            source.deactivate()
        for source in template.rewritten:
            source.c.deactivate()
            for variable in added_to(source, "v"):
                variable.bounds = None, None
        _penalise(template, block, sigma)


def _equation(pair: Pair | Box, block: Any) -> Expr:
    if isinstance(pair, Pair):
        a, b = pair.expressions
        return fischer_burmeister(a, b + block.eps * a, block.mu)
    mapping = pair.mapping + block.eps * (pair.level - pair.lower)
    inner = -fischer_burmeister(pair.upper - pair.level, -mapping, block.mu)
    return fischer_burmeister(pair.level - pair.lower, inner, block.mu)


def _loosen(plain: roles.InformationStructure, pair: Pair | Box) -> None:
    """The regularised second side may be a little negative, so a bound that repeats it must go."""
    if isinstance(pair, Box) or pair.h.limit is None:
        return
    variable, _, is_ceiling = pair.h.limit
    for limit in plain.template.limits(variable):
        if limit.is_ceiling == is_ceiling and plain.is_implied(limit):
            lower, upper = variable.lower, variable.upper
            variable.domain = pyo.Reals
            variable.bounds = (lower, None) if is_ceiling else (None, upper)


def _penalise(template: Template, block: Any, sigma: float) -> None:
    rows = [row for row in template.rows if template.is_penalised(row)]
    if not rows:
        return
    total = pyo.quicksum(penalty(slack, sigma) for row in rows for slack in _slacks(row))
    block.objective = pyo.Objective(
        expr=template.goal + template.sense * block.rho * total, sense=template.sense
    )
    for replaced in (template.objective, *(row.source for row in rows)):
        if replaced is not None:
            replaced.deactivate()


def _slacks(row: Row) -> list[Expr]:
    ends = ((1, row.lower), (-1, row.upper))
    return [sign * (row.body - bound) for sign, bound in ends if bound is not None]
