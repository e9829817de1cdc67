"""Reads a block's optimisation problem from what its Followers stated."""

from typing import NamedTuple

import numpy as np

from pysmpec.program.program import Program


class StatedProblem(NamedTuple):
    """Where the followers' problem lies in its KKT conditions.

    The primal rows are its constraints and bounds, ``A y - b(x, d)``. Where the multipliers are
    zero, the rows of stationarity are its objective's gradient, ``Q y + c(x, d)``, negated for a
    variable that has only an upper bound.
    """

    primal: np.ndarray  #: Among the block's per-scenario variables,
    multipliers: np.ndarray  #: as are these.
    primal_rows: np.ndarray  #: Among the block's ``rows``,
    dual_rows: np.ndarray  #: as are these.
    is_linear: bool  #: Whether ``Q`` is zero.


def stated_problem(part: Program) -> StatedProblem | None:
    """None unless the block is made of Followers that optimise, and do not see one another.

    Several such followers solve one problem, whose objective is the sum of theirs.
    """
    columns = np.flatnonzero(part.is_following[part.first_stage :])
    rows = part.condition_rows
    column_owners, row_owners = part.owner[part.first_stage + columns], part.row_owner[rows]
    if not all(owner.is_optimiser for owner in (*column_owners, *row_owners)):
        return None
    holds = part.incidence.tocsr()[rows][:, columns]
    at, by = holds.nonzero()
    is_primal, is_primal_row = part.is_primal[part.first_stage + columns], part.is_primal_row[rows]
    # A constraint that holds a multiplier makes an equilibrium, which need optimise nothing.
    if (row_owners[at] != column_owners[by]).any() or (is_primal_row[at] & ~is_primal[by]).any():
        return None
    return StatedProblem(
        columns[is_primal],
        columns[~is_primal],
        rows[is_primal_row],
        rows[~is_primal_row],
        not (~is_primal_row[at] & is_primal[by]).any(),
    )
