"""Makes a single-level program linear, with no guessed big-M.

An integer in a product is expanded in binary digits. A digit times a form gets McCormick's rows,
which are exact for it. Where the form has no bound, the row is an indicator constraint instead.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, pick
from pysmpec.backends.linear import FAR, Range
from pysmpec.program.instance import Instance
from pysmpec.program.single_level.products import FormBounds, Products, products_in
from pysmpec.program.single_level.terms import Terms, combined, sums
from pysmpec.program.single_level.two_stage import Digits, Indicators, TwoStage
from pysmpec.program.vector import Vector

_MOST_VALUES = 17  # An integer with more gets one bound for them all.


def linearised(instance: Instance, box: Range) -> TwoStage | None:
    """None if a variable is multiplied by a decision that is continuous, or has no bounds."""
    program, count = instance.program, instance.program.first_stage
    outputs = column([program.objective, program.rows.values])
    terms, steps = Terms.of(outputs, instance), program.integrality[:count]
    spans = np.round((box[1] - box[0]) / np.where(steps > 0, steps, np.nan))
    if terms is None or not (spans[terms.decisions[terms.is_product]] < FAR).all():
        return None
    kinds = np.repeat([0, 1, 2], [1, len(program.equalities), len(program.inequalities)])
    bounds, is_bound = _with_lone_rows(terms, kinds == 2)
    products = products_in(terms)
    limits = np.where((kinds > 0) & ~is_bound, 0, -np.inf), np.where(kinds == 1, 0, np.inf)
    ends = _digit_bounds(terms, products, limits, bounds, box, spans)
    # Where the recourse is not convex, the cuts count changes of binary variables.
    is_convex = all(np.isfinite(each).all() for each in ends.values())
    is_convex &= not program.integrality[count:].any()
    is_expanded = (spans < FAR) & (
        (spans <= 1) | (not is_convex) | np.isin(np.arange(count), list(ends))
    )
    lengths = np.where(
        is_expanded, [_length(each) for each in np.where(is_expanded, spans, 1)], 1
    ).astype(int)
    own = np.repeat(np.arange(count), lengths)
    powers = np.arange(len(own)) - np.searchsorted(own, own)
    is_digit = is_expanded[own]
    weights = np.where(is_digit, steps[own] * 2.0**powers, 1)
    digits = Digits(np.where(is_expanded, box[0], 0), own, weights, is_digit)
    u = ca.SX.sym("u", len(own))
    x = constant(digits.origin) + combined(sums(own, count) * weights, u)
    added = _Envelopes(products, digits, u, ends)

    z, plain, uses = program.per_scenario_symbols, terms[~terms.is_product], products.uses
    monomials = pick(column([x, 1]), plain.decisions) * pick(column([z, 1]), plain.columns)
    values = column(
        [plain.coefficients * monomials, uses.coefficients * pick(added.products, uses.columns)]
    )
    outputs = combined(sums(np.r_[plain.rows, uses.rows], terms.height), values)
    tops = pick(constant(box[1]) - x, is_expanded & (spans + 1 < 2.0**lengths))
    inequalities = Vector.joined(
        [
            replace(program.inequalities, values=pick(outputs, kinds == 2))[~is_bound[kinds == 2]],
            Vector.numbered(column([tops, added.rows]), "linearisation"),
        ]
    )
    first = program.variables[own]
    first = Vector(
        u,
        tuple(
            f"{name} (digit {k})" if is_new else name
            for name, k, is_new in zip(first.names, powers, is_digit, strict=True)
        ),
        np.where(is_digit, 1, first.units),
    )
    later = program.variables[count:], Vector.numbered(added.variables, "product")
    variables = Vector.joined([first, *later])
    new = replace(
        program,
        variables=variables,
        first_stage=len(own),
        lower=np.r_[np.where(is_digit, 0, box[0][own]), bounds[0], added.lower],
        upper=np.r_[
            np.where(is_digit, spans[own] > 0, box[1][own]),
            bounds[1],
            np.full(len(added.lower), np.inf),
        ],
        start=np.zeros(len(variables)),
        integers=program.integers | frozenset(first[is_digit].names),
        objective=outputs[0],
        equalities=replace(program.equalities, values=pick(outputs, kinds == 1)),
        inequalities=inequalities,
        penalised=np.zeros(len(inequalities), bool),
        g=Vector.numbered(added.excesses, "indicator"),
        h=Vector.numbered(added.switches, "indicator"),
        box_tops=(),
    )
    return TwoStage(replace(instance, program=new), digits, added.indicators, bool(ends))


class _Envelopes:
    """A variable for each digit of each product, with its rows."""

    def __init__(
        self, products: Products, digits: Digits, u: ca.SX, ends: dict[int, np.ndarray]
    ) -> None:
        z = products.uses.instance.program.per_scenario_symbols
        forms = combined(products.forms, z)
        pairs = [
            (product, digit, *ends[j][i, :, :, k].ravel())
            for j in ends
            for k, product in enumerate(np.flatnonzero(products.decisions == j))
            for i, digit in enumerate(np.flatnonzero(digits.decisions == j))
        ]
        table = np.reshape(pairs, (-1, 6)).T
        (own, switch), limits = table[:2].astype(int), table[2:].ravel()
        w, on, count = ca.SX.sym("product", len(own)), pick(u, switch), len(own)
        # While the digit is off, the product is zero. While it is on, so is the rest of the form.
        rest, signs = pick(forms, own) - w, np.tile(np.repeat([1, -1], count), 2)
        shares, is_open = column([1 - on, 1 - on, on, on]), np.isinf(limits)
        self.excesses, self.switches = (
            ca.SX.sym("excess", int(is_open.sum())),
            pick(1 - shares, is_open),
        )
        rows = constant(signs) * (
            column([rest, rest, w, w]) - constant(np.where(is_open, 0, limits)) * shares
        )
        self.rows = rows + combined(sums(np.flatnonzero(is_open), 4 * count), self.excesses)
        self.products = constant(digits.origin[products.decisions]) * forms
        self.products += combined(sums(own, forms.numel()) * digits.weights[switch], w)
        self.variables = column([w, self.excesses])
        self.lower = np.r_[np.full(count, -np.inf), np.zeros(is_open.sum())]
        self.indicators = Indicators(
            z.numel() + count + np.arange(is_open.sum()),
            np.tile(switch, 4)[is_open],
            np.repeat([1, 0], 2 * count)[is_open],
        )


def _length(span: float) -> int:
    return max(int(span).bit_length(), 1)


def _digit_bounds(
    terms: Terms, products: Products, rows: Range, bounds: Range, box: Range, spans: np.ndarray
) -> dict[int, np.ndarray]:
    """For each decision in a product: by digit, by its value, by side, and by form."""
    found: dict[int, np.ndarray] = {}
    if not len(products.decisions):
        return found
    relaxation = FormBounds(terms, products, rows, bounds, box)
    for j in np.unique(products.decisions).tolist():
        span, length = max(int(spans[j]), 1), _length(spans[j])
        if span >= _MOST_VALUES:
            found[j] = np.tile(relaxation.given(j, None), (length, 2, 1, 1))
            continue
        values = np.linspace(box[0][j], box[1][j], span + 1)
        ends = np.array([relaxation.given(j, each) for each in values])
        bits = np.arange(span + 1) >> np.arange(length)[:, None] & 1
        hulls = [[ends[own == value] for value in (0, 1)] for own in bits]
        found[j] = np.array(
            [[[e[:, 0].min(axis=0), e[:, 1].max(axis=0)] for e in both] for both in hulls]
        )
    return found


def _with_lone_rows(terms: Terms, is_inequality: np.ndarray) -> tuple[Range, np.ndarray]:
    """The columns' bounds, with the rows that are fixed bounds; and which rows those are."""
    program, (low, high) = terms.instance.program, terms.ranges
    lower, upper = (end[program.first_stage :].copy() for end in (program.lower, program.upper))
    has_column = terms.columns >= 0
    is_bound = is_inequality & (np.bincount(terms.rows, has_column, terms.height) == 1)
    is_bound[terms.rows[(low != high) | (terms.decisions >= 0)]] = False
    own = has_column & is_bound[terms.rows]
    offsets = np.bincount(terms.rows, low * ~has_column, terms.height)
    columns, ends = terms.columns[own], -offsets[terms.rows[own]] / low[own]
    np.maximum.at(lower, columns[low[own] > 0], ends[low[own] > 0])
    np.minimum.at(upper, columns[low[own] < 0], ends[low[own] < 0])
    return (lower, upper), is_bound
