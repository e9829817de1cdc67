"""Tightens the relaxation where one binary variable switches a sum off, as a site does its flows.

Each member of the sum then gets its own row ``y <= most * switch``, given the most that it can be.
That is the strong formulation of facility location, whose bound is far nearer to the optimum.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, pick
from pysmpec.program.single_level.terms import Terms, combined, sums
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.program.vector import Vector


def with_implied_bounds(problem: TwoStage) -> TwoStage:
    program, terms = problem.instance.program, problem.terms
    n, (low, high), rows = program.first_stage, terms.ranges, terms.rows
    # A packing row says that a sum of positive terms is at most, or just, the rest of the row.
    has_column, has_decision = terms.columns >= 0, terms.decisions >= 0
    is_positive = has_column & (program.lower[n + terms.columns] >= 0)
    sizes, falling, rising, decisions = (
        np.bincount(rows, each, terms.height)
        for each in (has_column, is_positive & (high <= 0), is_positive & (low >= 0), has_decision)
    )
    is_equality = np.arange(terms.height) <= len(program.equalities)
    is_packing = (sizes == falling) | (is_equality & (sizes == rising))
    is_packing[0] = False
    is_member = has_column & is_packing[rows] & (low * high > 0)
    most, largest = _upper_bounds(problem, terms[is_member & (decisions[rows] == 0)])

    # The rest of a switched row is zero at one value of its switch.
    switches = terms[has_decision & is_packing[rows] & (decisions[rows] == 1) & (sizes[rows] > 1)]
    offsets = terms[~has_column & ~has_decision & np.isin(rows, switches.rows)]
    at_zero = (offsets.table() @ sums(offsets.rows, terms.height).T)[:, switches.rows]
    slopes, is_binary = switches.table(), problem.digits.is_digit[switches.decisions]
    is_off = [(abs(at_zero + v * slopes) <= 1e-12 * abs(slopes)).all(axis=0) for v in (0, 1)]
    places, own = np.full(terms.height, -1), np.flatnonzero(is_binary & (is_off[0] | is_off[1]))
    places[switches.rows[own]] = own
    members = np.flatnonzero(is_member & (places[rows] >= 0))
    own, columns = places[rows[members]], terms.columns[members]
    gains = (
        largest[columns] * np.minimum(abs(low), abs(high))[members] < abs(slopes).max(axis=0)[own]
    )
    if not gains.any():
        return problem
    own, columns, symbols = own[gains], columns[gains], program.variables.values
    off, on = constant(is_off[1][own]), pick(symbols, switches.decisions[own])
    added = pick(most, columns) * (off + (1 - 2 * off) * on) - pick(symbols, n + columns)
    tighter = program.with_inequalities(Vector.numbered(added, "implied bound"))
    return replace(problem, instance=replace(problem.instance, program=tighter))


def _upper_bounds(problem: TwoStage, members: Terms) -> tuple[ca.SX, np.ndarray]:
    """Of each column, by its own bound or by a packing row; and the largest in any scenario."""
    program, terms = problem.instance.program, problem.terms
    offsets, upper = (
        terms[(terms.columns < 0) & (terms.decisions < 0)],
        program.upper[program.first_stage :],
    )
    totals = combined(sums(offsets.rows, terms.height), offsets.coefficients)
    implied = replace(members, coefficients=-pick(totals, members.rows) / members.coefficients)
    largest, columns = np.r_[upper, implied.ranges[1]], np.r_[: len(upper), members.columns]
    order = np.lexsort([largest, columns])
    best = order[np.unique(columns[order], return_index=True)[1]]
    return pick(column([constant(upper), implied.coefficients]), best), largest[best]
