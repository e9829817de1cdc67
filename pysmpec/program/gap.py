"""Recognises the KKT conditions of a linear program that no Follower states as one.

For these the duality gap, ``sum(w * first * second)`` for some positive weights ``w``, is
linear wherever the equalities hold. Minimising it is then one linear program.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.sparse.linalg import splu

from pysmpec.backends import highs
from pysmpec.program.affine import Affine

_PROBES = 4
_FEW_WEIGHTS, _MOST_WEIGHTS, _LARGEST_PIVOTED = 100, 1500, 2000


def projection(equalities: sparse.csr_array) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The orthogonal projection of points ``z`` onto ``equalities @ z + r == 0``."""
    count, n = equalities.shape
    if not count:
        return lambda z, _: z
    sizes = np.maximum(np.sqrt(equalities.multiply(equalities).sum(axis=1)), 1e-300)
    if n <= _LARGEST_PIVOTED:
        tiny = -1e-13 * sparse.eye_array(count)
        blocks = [[sparse.eye_array(n), equalities.T], [equalities, tiny]]
        factors = splu(sparse.block_array(blocks, format="csc"))

        def step(misses: np.ndarray) -> np.ndarray:
            return factors.solve(np.concatenate([np.zeros((n, *misses.shape[1:])), misses]))[:n]

    else:  # The normal equations are less accurate, but a network's fill in far less.
        normal = (equalities @ equalities.T + sparse.diags_array(1e-12 * sizes**2 + 1e-30)).tocsc()
        factors = splu(
            normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

        def step(misses: np.ndarray) -> np.ndarray:
            return equalities.T @ factors.solve(misses)

    def project(z: np.ndarray, r: np.ndarray) -> np.ndarray:
        for _ in range(3):
            z = z - step(equalities @ z + r)
        return z

    return project


def unit_weights(form: Affine) -> np.ndarray:
    """The weights that are all one in the user's units, as those of derived conditions are."""
    weights = form.units[: form.pairs] * form.units[form.pairs : 2 * form.pairs]
    return weights / np.median(weights) if form.pairs else weights


def probed_weights(form: Affine, is_derived: bool) -> np.ndarray | None:
    """The weights, or None if the block is no linear program. Derived ones need no search."""
    pairs, random = form.pairs, np.random.default_rng(0)
    # An equality whose coefficients vary may vanish in some scenario, and then it bars nothing.
    is_kept = form.is_follower_equality.copy()
    is_kept[form.varying.rows] = False

    def products(count: int) -> np.ndarray:
        """Each pair's product along random directions that keep the equalities."""
        found = []
        for size in [1] * count if len(form.varying.rows) else [count]:
            matrix = form.matrix_at(random.uniform(1, 2, form.parameter_count))
            directions = random.normal(size=(form.size + 1, size)) * form.is_following[:, None]
            equalities = matrix[is_kept]
            sides = matrix[: 2 * pairs] @ projection(equalities)(directions, np.zeros(1))
            sides[abs(sides) < 1e-12] = 0
            found.append((sides[:pairs] * sides[pairs:]).T)
        return np.vstack(found)

    def cancels(terms: np.ndarray, weights: np.ndarray) -> bool:
        return bool(np.all(abs(terms @ weights) <= 1e-11 * (abs(terms) @ weights)))

    terms, own = products(_PROBES), unit_weights(form)
    if cancels(terms, own):
        return own
    # The user may have multiplied each row by a number of its own.
    if is_derived or pairs > _MOST_WEIGHTS or len(form.varying.rows) > pairs**2 / 2:
        return None
    if pairs > _FEW_WEIGHTS and _is_one_signed(form, random.uniform(1, 2, form.parameter_count)):
        return None
    choices = null_space(np.vstack([terms, products(pairs)]), rcond=1e-11)
    if not choices.shape[1]:
        return None
    free = np.full(choices.shape[1], np.inf)
    limits = np.ones(pairs), np.full(pairs, 1e8)
    weights = choices @ highs.minimise(choices.sum(axis=0), choices, limits, (-free, free)).x
    return weights / np.median(weights) if cancels(terms, weights) else None


def _is_one_signed(form: Affine, parameters: np.ndarray) -> bool:
    """Whether, along some variable that no equality holds, the pairs' products have one sign.

    No positive weights cancel those, which spares the dense search for them.
    """
    matrix = form.matrix_at(parameters)
    is_free = form.is_following & (abs(matrix[form.is_follower_equality]).sum(axis=0) == 0)
    products = matrix[: form.pairs].multiply(matrix[form.pairs : 2 * form.pairs])
    rises, falls = ((sign * products > 0).sum(axis=0) > 0 for sign in (1, -1))
    return bool(np.any(is_free & (rises != falls)))
