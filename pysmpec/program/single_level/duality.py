"""Replaces the followers' optimality conditions, so that no pair is left.

A follower who wants what the leader wants needs only its constraints. One who wants the opposite
becomes its dual (Israeli and Wood, 2002). Any other gets both, and a zero duality gap.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, constant, pick
from pysmpec.backends.linear import Range
from pysmpec.core.status import Status
from pysmpec.program.instance import Instance
from pysmpec.program.single_level.dual_bounds import multiplier_bounds
from pysmpec.program.single_level.followers import LinearFollowers, Relation
from pysmpec.program.single_level.terms import Terms, at_zero, combined, over_box, sums
from pysmpec.program.vector import Vector


def single_level(followers: LinearFollowers, box: Range) -> Instance:
    """With the same decisions, which lie in ``box``, and the same cost for each.

    It allows more only if a follower has no optimum at any decision.
    """
    program, relations, (parts, row_parts) = followers.program, followers.relations, followers.parts
    if followers.relation == Relation.NONE and not len(program.g):
        return followers.instance
    # An opponent's costs are the leader's own, so that its dual gives the leader's cost.
    y, is_opposed = followers.symbols, relations == Relation.OPPOSED
    units = np.where(is_opposed, np.inf, followers.cost_units)
    costs = followers.costs / constant(units[parts])
    costs -= constant(is_opposed[parts]) * followers.leaders_costs
    primal = _Primal(followers, costs, box)
    is_dual_alone = is_opposed & primal.is_always_feasible
    has_gap = (relations >= Relation.OPPOSED) & ~is_dual_alone
    has_dual = has_gap | is_dual_alone | primal.may_lose_its_optimum

    # The multiplier of y >= 0 is only the slack of its dual row.
    priced = np.flatnonzero(has_dual[row_parts] & ~primal.is_sign)
    duals, own = Vector.numbered(ca.SX.sym("dual", len(priced)), "dual"), primal.rows[priced]
    reduced_costs = column([ca.gradient(ca.dot(costs, y) - ca.dot(duals.values, own.values), y)])
    offsets = duals.values * at_zero(own.values, y)
    dual_values = -combined(sums(row_parts[priced], len(relations)), offsets)
    gaps = combined(sums(parts, len(relations)), costs * y) - dual_values
    equalities = [pick(reduced_costs, has_dual[parts] & ~primal.is_signed)]
    inequalities = [pick(reduced_costs, has_dual[parts] & primal.is_signed)]
    inequalities.append(-pick(gaps, has_gap))
    if followers.shows_prices:  # Its own multipliers are optimal if they agree on every pair.
        linked = np.flatnonzero(~followers.is_equality[priced])
        sides = program.rows[followers.partners(followers.rows[priced[linked]])]
        factors = sides.units * own.units[linked] / units[row_parts[priced[linked]]]
        equalities.append(pick(duals.values, linked) - constant(factors) * sides.values)

    is_row, is_column = np.ones(len(program.rows), bool), np.ones(len(program.variables), bool)
    is_row[followers.rows] = ~is_dual_alone[row_parts]
    is_column[program.first_stage + followers.columns] = ~is_dual_alone[parts]
    is_row[followers.dual_rows] = followers.shows_prices
    is_column[program.first_stage + followers.multipliers] = followers.shows_prices
    counts = [2 * len(program.g), len(program.equalities), len(program.inequalities)]
    is_equality = np.repeat([False, True, False], counts)
    equal, unequal = (
        Vector.joined([program.rows[is_row & kind], Vector.numbered(column(added), "duality")])
        for kind, added in ((is_equality, equalities), (~is_equality, inequalities))
    )
    objective = at_zero(program.objective, pick(y, is_dual_alone[parts]))
    reduced = replace(
        program,
        variables=Vector.joined([program.variables[is_column], duals]),
        lower=np.r_[program.lower[is_column], primal.dual_bounds[0, priced]],
        upper=np.r_[program.upper[is_column], primal.dual_bounds[1, priced]],
        start=np.pad(program.start[is_column], (0, len(priced))),
        objective=objective - ca.sum1(column([0, pick(dual_values, is_dual_alone)])),
        equalities=equal,
        inequalities=unequal,
        penalised=np.zeros(len(unequal), bool),
        g=equal[:0],
        h=equal[:0],
    )
    return replace(followers.instance, program=reduced)


class _Primal:
    """What the numbers in the followers' rows show, over all the scenarios and decisions."""

    def __init__(self, followers: LinearFollowers, costs: ca.SX, box: Range) -> None:
        self.rows, (parts, row_parts) = followers.program.rows[followers.rows], followers.parts
        terms, prices = (Terms.of(each, followers.instance) for each in (self.rows.values, costs))
        assert terms is not None and prices is not None
        entries, offsets, height = terms[terms.columns >= 0], terms[terms.columns < 0], terms.height
        entries = replace(entries, columns=np.searchsorted(followers.columns, entries.columns))
        is_equality, (low, high) = followers.is_equality, entries.ranges
        varies, matrix = entries.is_product | (low != high), entries.matrix(low, len(parts))
        #: The rows that say no more than ``y >= 0``, and the columns that have one.
        self.is_sign = (np.bincount(terms.rows, minlength=height) == 1) & ~is_equality
        self.is_sign &= np.bincount(entries.rows, ~varies & (low > 0), height) > 0
        self.is_sign &= not followers.shows_prices
        self.is_signed = matrix[self.is_sign].sum(axis=0) > 0
        #: Within which some optimal point of the dual lies.
        self.dual_bounds = np.array([np.where(is_equality, -np.inf, 0), np.full(height, np.inf)])
        #: Whether a part is known to be feasible at every decision, if it is at any.
        self.is_always_feasible = np.ones(len(followers.relations), bool)
        is_moved = np.bincount(terms.rows, terms.decisions >= 0, height) > 0
        self.is_always_feasible[row_parts[is_moved]] = False
        wanted = ~self.is_always_feasible & (followers.relations >= Relation.OPPOSED)
        wanted[row_parts[entries.rows[varies]]] = False
        ranges = np.array(prices.row_ranges(box))
        #: Whether a part may be unbounded at some decisions, and not at others.
        self.may_lose_its_optimum = np.zeros(len(wanted), bool)
        self.may_lose_its_optimum[parts[entries.columns[entries.is_product]]] = True
        self.may_lose_its_optimum[parts[prices.rows[prices.decisions >= 0]]] = True
        is_lone = (np.bincount(entries.rows, minlength=height) == 1)[entries.rows] & ~varies
        has_floor, has_top = (
            np.bincount(entries.columns, is_lone & (is_equality[entries.rows] | side), len(parts))
            > 0
            for side in (low > 0, low < 0)
        )
        is_open = ((ranges[1] > 0) & ~has_floor) | ((ranges[0] < 0) & ~has_top)
        self.may_lose_its_optimum &= np.bincount(parts, is_open, len(wanted)) > 0
        # A leader who sees the multipliers may want those that these bounds would cut off.
        for part in np.flatnonzero(wanted & (not followers.shows_prices)):
            rows, (least, most) = row_parts == part, ranges[:, parts == part]
            if not np.isfinite(most - least).all():
                continue
            own = matrix[rows][:, parts == part]
            bounds = np.array(multiplier_bounds(own, is_equality[rows], (least, most)))
            self.dual_bounds[:, rows & is_moved] = bounds = bounds[:, is_moved[rows]]
            if followers.relations[part] == Relation.OPPOSED and np.isfinite(bounds).all():
                tightest = _tightest(offsets[rows[offsets.rows]], box)[:, :, rows]
                self.is_always_feasible[part] = _has_points(own, tightest, is_equality[rows])


def _tightest(offsets: Terms, box: Range) -> np.ndarray:
    """The least and the most of each row's constant in each scenario, over the decisions."""
    table, total = offsets.table(), sums(offsets.rows, offsets.height).T
    return np.array([each @ total for each in over_box((table, table), box, offsets.decisions)])


def _has_points(matrix: sparse.csr_array, offsets: np.ndarray, is_equality: np.ndarray) -> bool:
    """Whether each scenario has one point that meets its rows whatever the decision is."""
    simplex, cost = highs.Simplex(matrix), np.zeros(matrix.shape[1])
    lower, upper = -offsets[0], np.where(is_equality, -offsets[1], np.inf)
    # The rows of all the scenarios at once often leave a point too.
    for ends in ([(lower.max(axis=0), upper.min(axis=0))], list(zip(lower, upper, strict=True))):
        if all(simplex.minimise(cost, each).status == Status.CONVERGED for each in ends):
            return True
    return False
