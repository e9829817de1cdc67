"""Says why an affine block has no equilibrium."""

import numpy as np

from pysmpec.core.errors import listing
from pysmpec.program.blocks import Block, Kind
from pysmpec.program.run import Fault


def conflict_fault(
    block: Block, scenario: int, conflict: np.ndarray, parameters: np.ndarray
) -> Fault:
    """``conflict`` has the weights with which the block's rows sum to a negative constant."""
    form = block.form
    assert form is not None
    # The rows that do most to make the sum negative come first.
    rows = np.flatnonzero(conflict)
    shares = (conflict * (form.sparse_constants @ parameters))[rows]
    rows = rows[np.argsort(shares.round(12), kind="stable")]
    origins = {k: block.part.origins.get(form.names[k]) for k in rows.tolist()}
    stated = (each.component if each else form.names[k] for k, each in origins.items())
    names = listing(dict.fromkeys(stated), 6)
    if block.kind == Kind.CHOICE:
        return Fault(scenario, "The second stage is infeasible", f"{names} conflict")
    is_primal = [each and each.is_primal == (k >= form.pairs) for k, each in origins.items()]
    if None in is_primal:
        return Fault(scenario, "The followers have no equilibrium", f"{names} conflict")
    if all(is_primal):
        return Fault(scenario, "A follower is infeasible", f"{names} conflict")
    variables = (each.component for each in origins.values() if each and not each.is_primal)
    moving = listing(dict.fromkeys(variables), 6)
    return Fault(scenario, "A follower is unbounded", f"it gains without limit by {moving}")
