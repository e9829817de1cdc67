"""Decides the paper's P0 assumption, and whether the followers' equilibrium is unique.

On the null space of the followers' equalities, let A and B be the Jacobians of the pairs'
first and second sides. The paper has A = I and B = M. M's principal minors are then the
determinants that take each row from A or from B, and these keep that role in general.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import splu

from pysmpec.backends.algebra import (
    column,
    depends,
    derivative,
    incidence,
    jacobian,
    nonzeros,
    pick,
)
from pysmpec.core.clock import check_grace
from pysmpec.program.instance import Instance

_ZERO = 1e-10
_PENALTY = 1e4  # Its rounding stays below _ZERO.
_ALL_MINORS_UP_TO = 10
_SOME_MINORS_UP_TO = 200
_LARGEST_DENSE = 1500  # Unknowns.
_WORK = 2e9
_MOST_POINTS = 200
_IS_P = "the followers' Jacobian is a P-matrix"

# What is known of one matrix, from worst to best.
_FAILS, _UNKNOWN, _P0, _P = range(4)


class Verdict(NamedTuple):
    p0: str  #: "holds", "fails" or "unknown".
    is_unique: bool | None  #: False where the test shows that some data give several equilibria.
    reason: str
    is_monotone: bool = False  #: Whether that is proved. The equilibria then form a convex set.


def classify(scaled: Instance, followers: np.ndarray | None = None) -> Verdict:
    """``followers`` marks their variables, which by default are all but the leader's."""
    program, is_follower_equality = scaled.program, scaled.program.is_follower_equality
    if followers is None:
        followers = program.is_following
    # A box is as regular as its level and its mapping are, though its multiplier makes it singular.
    tops = np.isin(np.arange(len(program.g)), program.box_tops)
    followers = followers.copy()
    followers[program.anchors.variables[tops[program.anchors.pairs]]] = False
    program = replace(program, g=program.g[~tops], h=program.h[~tops])
    unknowns, pairs = pick(program.variables.values, followers), len(program.g)
    own = depends(program.equalities.values, unknowns)
    own &= is_follower_equality | (not scaled.program.is_following.any() or scaled.has_recourse)
    if pairs + own.sum() != unknowns.numel():
        return Verdict("unknown", None, "the followers have more conditions than variables")
    sides = column([program.g.values, program.h.values, program.equalities[own].values])
    is_sparse = pairs > _SOME_MINORS_UP_TO and (not own.any() or unknowns.numel() > _LARGEST_DENSE)
    is_sparse = is_sparse and incidence(sides, unknowns).nnz < pairs**2 / 10
    if unknowns.numel() > _LARGEST_DENSE and not is_sparse:
        return Verdict("unknown", None, "the followers are too many to test")
    inputs = column([program.variables.values, program.data])
    slopes = jacobian(sides, inputs)
    # Monotonicity depends on the pairs' units, so try both ours and the user's.
    weights = [np.ones(pairs), program.g.units * program.h.units]

    def grade(at: np.ndarray, weights: list[np.ndarray], exactly: bool) -> int:
        check_grace()
        matrix = slopes(at)[:, np.flatnonzero(followers)]
        if is_sparse:
            return max(_sparse_grade(matrix, each) for each in weights)
        first, second, equalities = np.split(matrix.toarray(), [pairs, 2 * pairs])
        return _grade(first, second, equalities, weights, exactly)

    entries = nonzeros(derivative(sides, unknowns))
    matters = np.zeros(inputs.numel(), dtype=bool)
    matters[derivative(entries, inputs).sparsity().get_col()] = True
    count, affordable = len(followers), max(int(_WORK / (1e6 + 10 * len(followers) ** 3)), 2)
    is_linear = not matters[:count].any()
    random = np.random.default_rng(0)

    def near(data: np.ndarray) -> np.ndarray:
        return np.r_[program.inside(program.start + random.normal(size=count), 0.01), data]

    # Where B is affine and A is fixed, monotonicity at a box's corners holds throughout it.
    fixed = column([program.g.values, program.equalities[own].values])
    is_fixed = not depends(nonzeros(derivative(fixed, unknowns)), inputs).any()
    is_affine = not depends(nonzeros(derivative(entries, inputs)), inputs).any()
    lower, upper = program.box
    varying = scaled.data[:, matters[count:]]
    ends = np.array(
        [
            np.r_[lower[matters[:count]], varying.min(axis=0)],
            np.r_[upper[matters[:count]], varying.max(axis=0)],
        ]
    )
    monotone, corner = _UNKNOWN, near(scaled.data[0])
    is_provable = (is_fixed and is_affine) or not matters.any()
    if is_provable and np.isfinite(ends).all() and 2 ** int(matters.sum()) <= affordable:
        for weight in weights:
            found = _P
            for values in product(*ends.T):
                corner[matters] = values
                if (found := min(found, grade(corner, [weight], exactly=False))) == _UNKNOWN:
                    break
            if (monotone := max(monotone, found)) == _P:
                return Verdict("holds", True, _IS_P, True)

    _, distinct = np.unique(varying[:100_000], axis=0, return_index=True)
    tested = min(len(distinct) if is_linear else _MOST_POINTS, affordable // 4 + 1)
    points = [near(scaled.data[k]) for k in np.resize(distinct, tested)]
    grades = [grade(point, weights, exactly=True) for point in points]
    if _FAILS in grades:
        return Verdict("fails", False, "the followers' Jacobian has a negative principal minor")
    is_listed = len(scaled) <= 100_000 and not scaled.is_sample
    is_whole = len(points) == len(distinct) and (is_listed or not matters.any())
    worst = max(min(grades) if is_linear and is_whole else _UNKNOWN, monotone)
    if worst == _P:
        return Verdict("holds", True, _IS_P, monotone > _UNKNOWN)
    if worst == _P0:
        reason = "the Jacobian is P0 but not P, as with linear costs or limits that have duals"
        return Verdict("holds", False, reason, monotone > _UNKNOWN)
    return Verdict("unknown", None, f"no counter-example was found at {len(points)} points")


def is_monotone_sparse(matrix: sparse.csr_array, weight: np.ndarray) -> bool:
    """``matrix`` is the Jacobian of g, h and the equalities, and ``weight`` is by pair."""
    return _sparse_grade(matrix, weight) >= _P0


def _sparse_grade(matrix: sparse.csr_array, weight: np.ndarray) -> int:
    """``_grade`` without minors, from pivots in place of eigenvalues.

    A form is definite where the equalities hold if it is so with a multiple of their squares added.
    """
    pairs = len(weight)
    first, second, equalities = matrix[:pairs], matrix[pairs : 2 * pairs], matrix[2 * pairs :]
    form = first.T @ (second * weight[:, None])
    form = form + form.T
    if not np.isfinite(form.data).all():
        return _UNKNOWN
    size = max(abs(form).sum(axis=0).max(), weight.min())
    margin = _ZERO * size * sparse.eye_array(form.shape[0])
    form = form + _PENALTY * size * (equalities.T @ equalities)
    return _P if _is_definite(form - margin) else _P0 if _is_definite(form + margin) else _UNKNOWN


def _is_definite(form: sparse.sparray) -> bool:
    """A symmetric matrix is positive definite if all its pivots are diagonal and positive."""
    try:
        factors = splu(form.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # It is singular.
        return False
    return bool(np.all(factors.perm_r == factors.perm_c) and np.all(factors.U.diagonal() > 0))


def _grade(
    first: np.ndarray,
    second: np.ndarray,
    equalities: np.ndarray,
    weights: list[np.ndarray],
    exactly: bool,
) -> int:
    if not all(np.isfinite(each).all() for each in (first, second, equalities)):
        return _UNKNOWN
    basis = null_space(equalities) if len(equalities) else np.eye(first.shape[1])
    a, b, pairs = first @ basis, second @ basis, len(first)
    if not pairs:
        return _P0 if basis.shape[1] else _P
    best = _UNKNOWN
    for weight in weights:
        form = a.T @ (weight[:, None] * b)
        eigenvalues = np.linalg.eigvalsh(form + form.T)
        margin = _ZERO * max(abs(eigenvalues).max(), weight.min())
        best = max(
            best, _P if eigenvalues[0] > margin else _P0 if eigenvalues[0] >= -margin else best
        )
    if best == _P or not exactly or basis.shape[1] != pairs:
        return best
    if is_all := pairs <= _ALL_MINORS_UP_TO:
        picks = np.array(list(product((False, True), repeat=pairs)))
    elif best == _P0 or pairs > _SOME_MINORS_UP_TO:
        return best
    else:
        picks = np.random.default_rng(0).random((64, pairs)) < np.linspace(0, 1, 64)[:, None]
        picks = np.vstack([picks, np.eye(pairs, dtype=bool)])
    matrices = np.where(picks[:, :, None], b, a)
    is_regular = np.linalg.svd(matrices, compute_uv=False)[:, -1] > _ZERO
    signs = np.linalg.slogdet(matrices)[0][is_regular]
    if len(set(signs)) > 1:
        return _FAILS
    return (_P if is_regular.all() else _P0) if is_all else best
