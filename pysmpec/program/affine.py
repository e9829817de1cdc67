"""A block whose rows are affine in its variables, as matrices.

The rows are ``matrix @ z + constants @ parameters``, and the cost's gradient is
``hessian @ z + gradient @ parameters``. As in parametric programming, a scenario's *parameters* are
what varies: the leader's variables and the data that enter linearly, each expression that does not,
and the number one for the constants.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import (
    JUMPS,
    Evaluator,
    column,
    constant,
    depends,
    derivative,
    has_curvature,
    incidence,
    is_affine,
    nonzeros,
    passes_through,
    pattern,
    pick,
)
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

STEP = 1e-5  #: Of a finite difference, in scaled units.
_TINY_ROW = 1e-6
_MOST_DIRECTIONS = 3
#: Each varying entry adds three parameters to every row. Past both limits, the critical regions
#: would not fit in memory.
_DENSE, _MOST_ENTRIES = 20, 5e7


class Varying(NamedTuple):
    """The entries of a matrix that differ by scenario, or with the leader's decision."""

    rows: np.ndarray
    columns: np.ndarray
    parameters: np.ndarray  #: The parameter that holds each one,
    sizes: np.ndarray  #: and the factor that it was divided by.


@dataclass(frozen=True, eq=False)
class Affine:
    """The rows are the pairs' first sides, their second sides, equalities, and inequalities.

    The last variable is the *elastic* one, by which every row of the leader's that the followers
    could break is loosened. The last row keeps it from being negative.
    """

    matrix: sparse.csr_array  #: With zeros where it varies.
    varying: Varying
    hessian: sparse.csr_array
    pairs: int
    equalities: int
    is_follower_equality: np.ndarray  #: The rows that are equalities of the followers.
    is_two_sided: np.ndarray  #: The loosened rows that are halves of an equality.
    is_following: np.ndarray
    names: tuple[str, ...]
    units: np.ndarray
    #: Whether the cost is at most quadratic, and concave in no variable. If not, its gradient is a
    #: parameter that depends on z.
    is_quadratic: bool
    is_concave: bool  #: Whether it is quadratic, and concave in some variable.
    concave_directions: np.ndarray  #: Its directions of most negative curvature.
    seen: np.ndarray  #: The leader's variables on which the parameters depend.
    moves: np.ndarray  #: Which parameters those are.
    is_linear_in_leader: bool  #: Whether those are affine in them, and the matrix is fixed.
    _forms: sparse.coo_array  #: ``constants`` above ``gradient``.
    _linear: tuple[np.ndarray, np.ndarray]  #: The leader's variables and data that are parameters.
    _sizes: np.ndarray
    _computed: tuple[Tabulator, np.ndarray] | None  #: With the columns of data that it reads.

    @property
    def size(self) -> int:
        """The number of variables, without the elastic one."""
        return self.matrix.shape[1] - 1

    @property
    def parameter_count(self) -> int:
        return self._forms.shape[1]

    @cached_property
    def sparse_constants(self) -> sparse.csr_array:
        return self._forms.tocsr()[: self.matrix.shape[0]]

    @cached_property
    def sparse_gradient(self) -> sparse.csr_array:
        return self._forms.tocsr()[self.matrix.shape[0] :]

    @cached_property
    def constants(self) -> np.ndarray:
        """Dense, like ``gradient``, and so formed only for shared bases."""
        return self.sparse_constants.toarray()

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.sparse_gradient.toarray()

    def tolerances(self, tolerance: float) -> np.ndarray:
        """How far each row may fall below zero, to meet ``tolerance`` in the user's units too."""
        return np.clip(0.1 * tolerance / self.units, 2e-13, 1e-9)

    @property
    def own_parameters(self) -> int:
        """How many parameters there are before the low-rank (Woodbury) corrections."""
        return len(self._sizes)

    @cached_property
    def cared(self) -> np.ndarray:
        """The variables that the leader's cost holds."""
        slopes = self.gradient[:, : len(self._sizes)]
        return np.flatnonzero(slopes.any(axis=1) | (np.diff(self.hessian.indptr) > 0))

    @property
    def has_limits(self) -> bool:
        """Whether it has rows of the leader's that the followers could break."""
        return self.matrix[:, [-1]].nnz > 1

    def placed(self, first_stage: np.ndarray, data: np.ndarray) -> Affine:
        """For a program among whose first-stage variables and data its own have these places."""
        (leading, given), computed = self._linear, self._computed
        return replace(
            self,
            seen=first_stage[self.seen],
            _linear=(first_stage[leading], data[given]),
            _computed=computed and (computed[0], data[computed[1]]),
        )

    def negated(self) -> Affine | None:
        """With the opposite cost, if that is quadratic and concave in no variable too."""
        if not self.is_quadratic or self.hessian.diagonal().any():
            return None
        forms = self._forms.copy()
        forms.data[(forms.row >= self.matrix.shape[0]) & (forms.col < self.own_parameters)] *= -1
        return replace(self, hessian=-self.hessian, _forms=forms)

    def parameters(
        self, x: np.ndarray, data: np.ndarray, z: np.ndarray | None = None
    ) -> np.ndarray:
        """A row for each scenario. ``x`` is one decision for all, or a row for each.

        Without ``z``, a cost that is not quadratic counts as flat.
        """
        leading, given = self._linear
        table = np.zeros((len(data), self.parameter_count))
        middle, end = 1 + len(leading), 1 + len(leading) + len(given)
        table[:, 0], table[:, 1:middle], table[:, middle:end] = 1, x[..., leading], data[:, given]
        if self._computed is not None:
            tabulate, read = self._computed
            inputs = np.empty((len(data), len(self.seen) + self.size * (not self.is_quadratic)))
            inputs[:, : len(self.seen)] = x[..., self.seen]
            inputs[:, len(self.seen) :] = 0.0 if z is None else z
            table[:, end : len(self._sizes)] = tabulate(inputs, np.zeros(0), data[:, read])
        table[:, : len(self._sizes)] *= 1 / self._sizes
        if z is None and not self.is_quadratic:
            table[:, self.gradient.any(axis=0) & ~self.constants.any(axis=0)] = 0
        return table

    def rates(self, x: np.ndarray, data: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """How fast the parameters change as the decision moves along a direction."""
        step = 1 if self.is_linear_in_leader else STEP
        ahead, behind = (self.parameters(x + h * direction, data) for h in (step, -step))
        return np.nan_to_num((ahead - behind) / (2 * step))

    def sloped(self, parameters: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The parameters, with this gradient for those of a cost that is not quadratic."""
        own, parameters = (
            abs(self.gradient[:-1, : len(self._sizes)]).argmax(axis=1),
            parameters.copy(),
        )
        parameters[:, own] = slopes / self._sizes[own]
        return parameters

    def matrix_at(self, parameters: np.ndarray) -> sparse.csr_array:
        rows, columns, own, sizes = self.varying
        if not len(rows):
            return self.matrix
        entries = parameters[own] * sizes
        return self.matrix + sparse.csr_array((entries, (rows, columns)), self.matrix.shape)


def affine(part: Program, gradient: ca.SX, sample: np.ndarray) -> Affine | None:
    """``gradient`` is the cost's, in the block's variables. ``sample`` has some scenarios' data.

    None if the rows are not affine, or if a large dense matrix of theirs varies throughout.
    """
    z, n = part.per_scenario_symbols, part.per_scenario
    rows, is_kept, is_elastic, is_two_sided, is_follower_equality = _rows(part)
    sides = 2 * len(part.g)
    own = np.r_[:sides, sides + np.flatnonzero(is_kept)]
    if part.matrix is None and has_curvature(rows.values, z):
        return None
    others = derivative(pick(rows.values, slice(len(own), None)), z)
    slopes = ca.vertcat(part.slopes(own, slice(part.first_stage, None)), others)
    entries, (at, by) = nonzeros(slopes), pattern(slopes)
    if passes_through(rows.values, z, JUMPS).any():
        return None
    x = pick(part.variables.values, slice(part.first_stage))
    inputs, start = column([x, part.data]), part.inside(part.start, 0.1)
    varies = depends(entries, inputs)
    if varies.sum() > max(_DENSE * n, _MOST_ENTRIES / (len(rows) + n + 1) / 3):
        return None
    curvature = derivative(gradient, z)
    is_quadratic = not depends(nonzeros(curvature), column([z, inputs])).any()
    hessian = sparse.csr_array((n + 1, n + 1))
    values = Evaluator([column([x, z]), part.data], nonzeros(curvature))(start, sample[0])
    concave_directions = _concave_directions(
        sparse.csr_array((np.nan_to_num(values), pattern(curvature)), (n, n))
    )
    is_concave = is_quadratic and len(concave_directions) > 0
    is_quadratic &= not is_concave
    if is_quadratic:
        hessian = sparse.csr_array((values, pattern(curvature)), hessian.shape)
        gradient = ca.substitute(gradient, z, ca.SX.zeros(n)) if n else gradient

    # Scaling shrinks a row whose limit is huge. Here it must be able to bind.
    typical = np.nan_to_num(
        Evaluator([inputs], entries)(np.r_[start[: part.first_stage], sample[0]])
    )
    norms = np.zeros(len(rows))
    np.maximum.at(norms, at, np.where(varies, 1, abs(typical)))
    norms = np.where((norms > 0) & (norms < _TINY_ROW), norms, 1)
    offsets = (ca.substitute(rows.values, z, ca.SX.zeros(n)) if n else rows.values) / constant(
        norms
    )

    wanted = column([offsets, gradient, pick(entries, varies)])
    both = column([inputs, z])
    rates = derivative(wanted, both)
    rate_of, rate_by = pattern(rates)
    is_curved = depends(nonzeros(rates), both) | (rate_by >= inputs.numel())
    is_computed = np.bincount(rate_of, is_curved, wanted.numel()) > 0
    is_computed |= passes_through(wanted, both, JUMPS)
    is_computed[len(rows) + n * is_quadratic :] = True
    at_zero, rate = np.split(
        Evaluator([both], column([wanted, nonzeros(rates)]))(0.0), [wanted.numel()]
    )
    plain = ~is_computed[rate_of]
    linear, places = np.unique(rate_by[plain], return_inverse=True)
    computed, first = pick(wanted, is_computed), 1 + len(linear)

    uses = incidence(computed, inputs).tocsc()
    is_used = np.diff(uses.indptr) > 0
    leading, given = (
        linear[linear < part.first_stage],
        linear[linear >= part.first_stage] - part.first_stage,
    )
    seen = np.union1d(leading, np.flatnonzero(is_used[: part.first_stage]))
    read = np.flatnonzero(is_used[part.first_stage :])
    own = column([pick(x, seen), column([]) if is_quadratic else z])
    tabulate = Tabulator(own, column([]), pick(part.data, read), computed, is_often_used=True)
    probe = np.r_[np.maximum(abs(start[seen]), 1), start[part.first_stage :]][: own.numel()]
    sizes = np.ones(first + computed.numel())
    sizes[1 + len(leading) : first] = abs(sample[:, given]).max(axis=0)
    if computed.numel():
        found = tabulate(np.tile(probe, (len(sample), 1)), np.zeros(0), sample[:, read])
        sizes[first:] = np.nan_to_num(abs(found), posinf=0).max(axis=0)
    sizes = np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))))  # So that nothing rounds.

    held = np.arange(len(sizes) - varies.sum(), len(sizes))
    varying = Varying(at[varies], by[varies], held, sizes[held])
    numbers, formulas = np.flatnonzero(~is_computed), np.flatnonzero(is_computed[: len(rows) + n])
    lines = np.r_[numbers, rate_of[plain], formulas]
    parameters = np.r_[np.zeros_like(numbers), 1 + places, first + np.arange(len(formulas))]
    terms = np.r_[at_zero[numbers], rate[plain], np.ones(len(formulas))] * sizes[parameters]
    # A low-rank correction is an entry's change times its variable, or times its row's multiplier.
    lines = np.r_[lines, varying.rows, len(rows) + varying.columns]
    lines += lines >= len(rows)  # Past the elastic variable's row.
    parameters = np.r_[parameters, len(sizes) + np.arange(2 * len(held))]
    forms = sparse.coo_array(
        (np.r_[terms, varying.sizes, -varying.sizes], (lines, parameters)),
        (len(rows) + n + 2, len(sizes) + 2 * len(held)),
    )
    loosened = np.r_[np.flatnonzero(is_elastic), len(rows)]
    matrix = sparse.csr_array(
        (
            np.r_[(typical / norms[at])[~varies], np.ones(len(loosened))],
            (np.r_[at[~varies], loosened], np.r_[by[~varies], np.full(len(loosened), n)]),
        ),
        (len(rows) + 1, n + 1),
    )
    moves = np.zeros(forms.shape[1], dtype=bool)
    moves[1 : 1 + len(leading)] = moves[len(sizes) :] = True
    moves[first : len(sizes)] = uses[:, : part.first_stage].sum(axis=1) > 0
    return Affine(
        matrix=matrix,
        varying=varying,
        hessian=hessian,
        pairs=len(part.g),
        equalities=int(is_kept.sum()),
        is_follower_equality=np.append(is_follower_equality, False),
        is_two_sided=np.append(is_two_sided, False),
        is_following=np.append(part.is_following[part.first_stage :], False),
        names=(*rows.names, "shortfall"),
        units=np.append(rows.units * norms, rows.units[is_elastic].max(initial=1)),
        is_quadratic=is_quadratic,
        is_concave=is_concave,
        concave_directions=concave_directions,
        seen=seen,
        moves=moves,
        is_linear_in_leader=is_affine(computed, x) and not moves[held].any(),
        _forms=forms,
        _linear=(leading, given),
        _sizes=sizes,
        _computed=(tabulate, read) if computed.numel() else None,
    )


def _concave_directions(curvature: sparse.csr_array) -> np.ndarray:
    if not (curvature.diagonal() < 0).any():
        return np.zeros((0, curvature.shape[0]))
    held = np.flatnonzero(np.diff(curvature.indptr))
    sizes, vectors = np.linalg.eigh(curvature[held][:, held].toarray())
    count = min(int(np.sum(sizes < 1e-9 * sizes[0])), _MOST_DIRECTIONS)
    found = np.zeros((count, curvature.shape[0]))
    found[:, held] = vectors.T[:count]
    return found


def _rows(part: Program) -> tuple[Vector, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows; which equalities stay whole; and which rows are elastic, two-sided, and the
    followers'."""
    z, following = part.per_scenario_symbols, pick(part.variables.values, part.is_following)
    bounds = part.bound_rows[depends(part.bound_rows.values, z)]

    def is_elastic(rows: Vector) -> np.ndarray:
        return depends(rows.values, following) | ~depends(rows.values, z)

    splits = is_elastic(part.equalities) & ~part.is_follower_equality
    kept, halves = part.equalities[~splits], part.equalities[splits]
    limits = Vector.joined([part.inequalities, bounds])
    opposite = Vector(-halves.values, halves.names, halves.units)
    rows = Vector.joined([part.g, part.h, kept, limits, halves, opposite])
    before, after = np.zeros(2 * len(part.g) + len(kept), bool), np.ones(2 * len(halves), bool)
    is_follower_equality = np.zeros(len(rows), dtype=bool)
    is_follower_equality[2 * len(part.g) : len(before)] = part.is_follower_equality[~splits]
    is_two_sided = np.arange(len(rows)) >= len(rows) - len(after)
    return (
        rows,
        ~splits,
        np.r_[before, is_elastic(limits), after],
        is_two_sided,
        is_follower_equality,
    )
