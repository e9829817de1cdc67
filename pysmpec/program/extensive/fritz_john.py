"""Loosens the conditions of a Follower with curved constraints, so that they cut off no optimum.

Where Slater's condition fails, a follower's optimum may have no multipliers. Fritz John's
conditions always hold. They give the objective a weight too, which may be zero, and normalise that
weight and the curved constraints' multipliers. That also bounds them, as spatial branching needs.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, derivative, nonzeros, pattern, pick
from pysmpec.program.instance import Instance, Point
from pysmpec.program.origins import Owner
from pysmpec.program.reformulations.rewrite import Rewritten, unchanged
from pysmpec.program.vector import Vector


def with_fritz_john(instance: Instance) -> Rewritten:
    whole = unchanged(instance)
    for follower in dict.fromkeys(instance.program.owner[~instance.program.is_primal]):
        if step := _loosened(whole.instance, follower):
            whole = whole.then(step)
    return whole


def _loosened(instance: Instance, follower: Owner) -> Rewritten | None:
    old = instance.program
    symbols, names = old.variables.values, old.variables.names
    own = np.flatnonzero((old.owner == follower) & ~old.is_primal)
    is_own = old.row_owner == follower
    is_dual = is_own & ~old.is_primal_row
    duals, rows = pick(symbols, own), old.rows.values
    slopes = derivative(pick(rows, is_dual), duals)
    is_curved = depends(nonzeros(slopes), pick(symbols, (old.owner == follower) & old.is_primal))
    if not len(curved := own[np.unique(pattern(slopes)[1][is_curved])]):
        return None

    # A dual that others use keeps its old meaning in a copy, wherever the weight is not zero.
    others = column([old.objective, old.held.values, pick(rows, ~is_own)])
    used = np.array([k for k in own if ca.depends_on(others, symbols[k])], dtype=int)
    weight, copies, power = ca.SX.sym("weight"), ca.SX.sym("copy", len(used)), 1
    others = ca.substitute(others, pick(symbols, used), copies)
    alone = ca.substitute(pick(rows, is_dual), duals, ca.SX.zeros(len(own)))
    parts = (
        pick(others, np.s_[1 + len(old.held) :]),
        weight * alone + slopes @ duals,
        pick(rows, is_own & ~is_dual),
    )
    places = np.concatenate(list(map(np.flatnonzero, (~is_own, is_dual, is_own & ~is_dual))))
    rows = pick(column(parts), np.argsort(places))
    if (old.box[0][curved] < 0).any():
        power = 2
    size = ca.sum1(column([weight, pick(symbols, curved)]) ** power) - 1
    links = weight * (weight * copies - pick(symbols, used))
    vectors = old.g, old.h, old.equalities, old.inequalities
    parts = ca.vertsplit(rows, np.cumsum([0, *map(len, vectors)]).tolist())
    first, second, equalities, limits = (
        replace(vector, values=column([part])) for vector, part in zip(vectors, parts, strict=True)
    )
    added = Vector.of((f"{follower.name} (weight)", v) for v in (weight, *ca.vertsplit(copies)))
    lower, upper = np.r_[old.lower, 0, old.lower[used]], np.r_[old.upper, 1, old.upper[used]]
    lower[own], upper[own] = -np.inf, np.inf
    lower[curved], upper[curved] = -1, 1
    program = replace(
        old.with_per_scenario(added),
        lower=lower,
        upper=upper,
        objective=others[0],
        held=replace(old.held, values=pick(others, np.s_[1 : 1 + len(old.held)])),
        g=first,
        h=second,
        equalities=Vector.joined(
            [equalities, Vector.of(("(weight)", each) for each in (size, *ca.vertsplit(links)))]
        ),
        inequalities=limits,
    )

    def joined(point: Point) -> np.ndarray:
        return np.c_[np.tile(point.first_stage, (len(instance), 1)), np.asarray(point.per_scenario)]

    def forth(point: Point) -> Point:
        values = joined(point)
        weights = (1 + (values[:, curved] ** power).sum(axis=1, keepdims=True)) ** (-1 / power)
        values = np.c_[values, weights, values[:, used]]
        values[:, own] *= weights
        return Point(values[0, : old.first_stage], values[:, old.first_stage :])

    def back(point: Point) -> Point:
        values = joined(point)
        values[:, own] /= np.maximum(values[:, [len(names)]], 1e-6)
        return Point(values[0, : old.first_stage], values[:, old.first_stage : len(names)])

    return Rewritten(replace(instance, program=program), forth, back)
