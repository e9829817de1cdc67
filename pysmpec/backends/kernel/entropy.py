"""Finds the pairs whose h holds the logarithm of their own variable, as an entropy term gives.

Such a variable is never zero, however small. So the exact condition is h = 0, and Newton's method
moves it by factors.
"""

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import Evaluator, nonzeros, pattern, pick

#: A variable stops here, short of where its inverse's square overflows.
FLOOR = 1e-100
_TINY = 1e-30


def logarithmic_pairs(
    slopes: ca.SX, pairs: int, inputs: ca.SX, start: np.ndarray, lower: np.ndarray
) -> np.ndarray:
    """A line for each: the pair and its variable. ``slopes`` is the Jacobian of g and then h."""
    (rows, columns), own = pattern(slopes), np.full(2 * pairs, -1)
    is_g = rows < pairs
    is_bound = is_g & (np.bincount(rows)[rows] == 1) & (lower[columns] == 0)
    own[pairs + rows[is_bound]] = columns[is_bound]
    places = np.flatnonzero(rows < 2 * pairs)
    places = places[own[rows[places]] == columns[places]]
    variables, entries = columns[places], pick(nonzeros(slopes), places)
    is_found = np.full(len(places), not entries.is_constant())
    if is_found.any():
        diagonal, numbers = Evaluator([inputs], entries), np.arange(len(places))
        # The logarithm of a sum does not count, so each is also tiny while any other is not.
        for bit in range(2 * len(places).bit_length()):
            is_tiny, point = (numbers >> bit // 2) % 2 == bit % 2, np.ones(inputs.numel())
            point[: len(start)] = start
            point[variables[is_tiny]] = _TINY
            elasticity = _TINY * diagonal(point)
            is_found &= ~is_tiny | ((elasticity > 1e-9) & (elasticity < 1e9))
    return np.ascontiguousarray(np.c_[rows[places] - pairs, variables][is_found], np.uint32)


def balances(
    table: np.ndarray, pairs: int, logarithmic: np.ndarray, initial: np.ndarray
) -> np.ndarray:
    """The lines of the Jacobian's table for the equalities that are sums of such variables alone.

    Newton's method takes each as the logarithm of its one side over the other. Otherwise it would
    see nothing of a junction that next to nobody passes, and its factors there would be wild.
    """
    sides, columns, slots = table.T
    is_other = ~np.isin(columns, logarithmic[:, 1]) | (initial[slots] == 0)  # Or it varies.
    return np.flatnonzero((sides >= 2 * pairs) & ~np.isin(sides, sides[is_other])).astype(np.uint32)
