"""Finds each product of an integer decision with a linear form, and bounds that form."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.linear import Range
from pysmpec.core.status import Status
from pysmpec.program.single_level.terms import Terms

#: In scaled units. With a larger big-M, the tolerance on integers would let a product leak.
_LARGEST_BOUND = 1e4


class Products(NamedTuple):
    """Product ``k`` is ``decisions[k] * forms[k] @ z``. Several rows may share one."""

    decisions: np.ndarray
    forms: sparse.csr_array
    uses: Terms  #: Their terms in the rows, with a product for each one's column.


def products_in(terms: Terms) -> Products:
    """Terms of one row and decision make one form, if they keep their ratios in all scenarios.

    That matters, since a difference of two angles has bounds where each has none.
    """
    own = terms[terms.is_product]
    table = own.table()
    sizes = table[abs(table).argmax(axis=0), np.arange(table.shape[1])]
    profiles = np.unique((table / sizes).round(13) + 0.0, axis=1, return_inverse=True)[1]
    groups: dict[tuple[int, ...], list[int]] = {}
    for k in np.argsort(own.columns, kind="stable").tolist():
        groups.setdefault((own.rows[k], own.decisions[k], profiles[k]), []).append(k)
    known: dict[tuple[int, bytes, bytes], int] = {}
    entries, leaders, places = [], [], []
    for members in groups.values():
        leaders.append(first := members[abs(sizes[members]).round(12).argmax()])
        columns, weights = own.columns[members], sizes[members] / sizes[first]
        key = own.decisions[first], columns.tobytes(), weights.round(13).tobytes()
        if key not in known:
            entries.append([weights, np.full(len(members), len(known)), columns])
        places.append(known.setdefault(key, len(known)))
    values, *at = np.hstack([np.zeros((3, 0)), *entries])
    shape = len(known), terms.instance.program.per_scenario
    uses = own[np.array(leaders, dtype=int)]
    uses = Terms(
        own.instance,
        own.height,
        uses.rows,
        np.array(places, int),
        uses.decisions,
        uses.coefficients,
    )
    forms = sparse.csr_array((values, np.array(at, dtype=int)), shape)
    return Products(np.array([key[0] for key in known], dtype=int), forms, uses)


class FormBounds:
    """By linear programs over a relaxation that holds for every scenario and decision.

    Its rows keep only the most room that they ever have. One whose matrix varies is left out, and
    the products are free but for those of the decision whose value is given.
    """

    def __init__(
        self, terms: Terms, products: Products, rows: Range, bounds: Range, box: Range
    ) -> None:
        self._products, self._rows, self._bounds, self._box = products, rows, bounds, box
        self._offsets = terms[terms.columns < 0]
        entries, uses = terms[(terms.columns >= 0) & ~terms.is_product], products.uses
        count, width = products.forms.shape
        self._is_dropped = np.zeros(terms.height, bool)
        for each in (entries, uses):
            self._is_dropped[each.rows[np.not_equal(*each.ranges)]] = True
        own = sparse.eye_array(count)
        matrix = sparse.block_array(  # The columns are the variables, the products and the forms.
            [
                [
                    entries.matrix(entries.ranges[0], width),
                    uses.matrix(uses.ranges[0], count),
                    None,
                ],
                [products.forms, None, -own],
                [None, own, None],
            ]
        )
        free = np.full(2 * count, np.inf)
        self._simplex = highs.Simplex(matrix, (np.r_[bounds[0], -free], np.r_[bounds[1], free]))

    def given(self, decision: int, value: float | None) -> np.ndarray:
        """The least and the most of each of its forms. It has any value if that is None."""
        forms, own = self._products.forms, np.flatnonzero(self._products.decisions == decision)
        (count, width), box, slack = (
            forms.shape,
            np.array(self._box),
            np.full(forms.shape[0], np.inf),
        )
        if value is not None:
            box[:, decision], slack[own] = value, 0
            places = self._offsets.height + count + own, width + count + own
            self._simplex.change(*places, np.full(len(own), -value))
        least, most = self._offsets.row_ranges((box[0], box[1]))
        with np.errstate(invalid="ignore"):
            lower, upper = self._rows[0] - most, self._rows[1] - least
        lower[self._is_dropped | np.isnan(lower)] = -np.inf
        upper[self._is_dropped | np.isnan(upper)] = np.inf
        rows = np.r_[lower, np.zeros(count), -slack], np.r_[upper, np.zeros(count), slack]
        ends = np.array([self._ends(k, rows) for k in own.tolist()]).T
        return np.where(abs(ends) > _LARGEST_BOUND, [[-np.inf], [np.inf]], ends)

    def _ends(self, product: int, rows: Range) -> list[float]:
        forms = self._products.forms
        (count, width), (begin, end) = forms.shape, forms.indptr[product : product + 2]
        if end == begin + 1:  # Its weight is one.
            ends = [each[forms.indices[begin]] for each in self._bounds]
            if max(map(abs, ends)) <= _LARGEST_BOUND:
                return ends
        ends = []
        for sign in (1, -1):
            cost = sign * np.eye(1, width + 2 * count, width + count + product)[0]
            status, x, _ = self._simplex.minimise(cost, rows)
            if status == Status.INFEASIBLE:  # So that value is ruled out, and any bound is true.
                return [0, 0]
            ends.append(sign * (cost @ x if status == Status.CONVERGED else -np.inf))
        return ends
