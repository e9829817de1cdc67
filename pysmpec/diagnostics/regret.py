"""Solves each Follower's own problem at a point, to see what it could gain by deviating."""

import casadi as ca
import numpy as np

from pysmpec.basics.algebra import column, pick
from pysmpec.basics.clock import Clock
from pysmpec.basics.status import Status
from pysmpec.followers import Statement
from pysmpec.ipopt.adapter import Ipopt
from pysmpec.ipopt.nlp import Bounds, Iterate
from pysmpec.ipopt.parts import Symbolic
from pysmpec.program.instance import Point
from pysmpec.program.lowering import Lowering

_MOST_SCENARIOS = 200


def regrets(lowering: Lowering, point: Point) -> tuple[dict[str, float], int]:
    """Each follower's largest regret, and how many scenarios, evenly spaced, that covers."""
    data = lowering.instance.data
    which = np.unique(np.linspace(0, len(data) - 1, _MOST_SCENARIOS).astype(int))
    settings = [np.concatenate([point.shared, point.local[k], data[k]]) for k in which]
    found = {each.name: _regret(lowering, each, settings) for each in lowering.model.followers}
    return found, len(which)


def _regret(lowering: Lowering, follower: Statement, settings: list[np.ndarray]) -> float:
    program, translate = lowering.program, lowering.translate
    places = {id(v): k for k, v in enumerate(lowering.variables)}
    own = np.array([places[id(v)] for v in follower.variables], dtype=int)
    now, other = pick(program.variables.values, own), ca.SX.sym("deviation", len(own))
    if follower.mapping is None:
        cost = translate(follower.objective, follower)
        loss = ca.substitute(cost, now, other) - cost
    else:  # Fukushima's regularised gap, which is zero just at a solution.
        mapping = column(translate(each, follower) for each in follower.mapping)
        loss = ca.dot(mapping, other - now) + ca.sumsqr(other - now) / 2

    ranges = [each.to_bounded_expression() for each in follower.constraints]
    ranges += [(v.lower, v, v.upper) for v in follower.variables]
    slacks, upper = [], []
    for low, body, high in ranges:
        for sign, end in ((1, low), (-1, high))[: 1 if low is high else 2]:
            if end is not None and not np.isinf(lowering.model.structure.template.known(end) or 0):
                slacks.append(sign * (translate(body, follower) - translate(end, follower)))
                upper.append(0 if low is high else np.inf)
    values, inputs = np.zeros(len(settings[0])), column([program.variables.values, program.data])
    nlp = Symbolic(other, inputs, values, loss, ca.substitute(column(slacks), now, other))
    free = np.full(len(own), np.inf)
    bounds = Bounds(-free, free, np.zeros(len(upper)), np.array(upper, dtype=float))
    ipopt, gains = Ipopt(Clock(), {}), []
    for setting in settings:
        values[:] = setting
        # Start off the bounds, where a root or a logarithm has no derivative.
        start = Iterate(
            program.inside(setting[: len(program.variables)], 1e-3)[own],
            0 * bounds.row_lower,
            np.zeros(len(own)),
        )
        outcome = ipopt.minimise(nlp, bounds, start, {"tol": 1e-9, "bound_relax_factor": 1e-11})
        is_solved = outcome.status in (Status.CONVERGED, Status.UNBOUNDED)
        gains.append(-nlp.objective(outcome.iterate.x) if is_solved else np.nan)
    return float(np.max([0, *gains]))
