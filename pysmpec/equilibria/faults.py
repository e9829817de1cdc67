"""Says why an affine block has no equilibrium."""

from collections.abc import Iterable

import numpy as np

from pysmpec.core.errors import listing
from pysmpec.program.blocks import Block, Kind
from pysmpec.program.program import Program
from pysmpec.program.reformulations.one_scenario import original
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
    names = {k: form.names[k] for k in rows.tolist()}
    if block.kind == Kind.CHOICE:
        stated = _listed(_component(block.part, name) for name in names.values())
        return Fault(scenario, "The second stage is infeasible", f"{stated} conflict")
    return followers_fault(block.part, form.pairs, scenario, names)


def followers_fault(program: Program, pairs: int, scenario: int, names: dict[int, str]) -> Fault:
    """``names`` has the rows that conflict, by their places. The pairs' first sides come first."""
    origins = {k: program.origins.get(name) for k, name in names.items()}
    stated = _listed(_component(program, name) for name in names.values())
    is_primal = [each and each.is_primal == (k >= pairs) for k, each in origins.items()]
    if None in is_primal:
        return Fault(scenario, "The followers have no equilibrium", f"{stated} conflict")
    if all(is_primal):
        return Fault(scenario, "A follower is infeasible", f"{stated} conflict")
    moving = _listed(each.component for each in origins.values() if each and not each.is_primal)
    return Fault(scenario, "A follower is unbounded", f"it gains without limit by {moving}")


def _component(program: Program, row: str) -> str:
    return program.origins[row].component if row in program.origins else row


def _listed(names: Iterable[str]) -> str:
    """Of the copies in a deterministic equivalent, only the first."""
    firsts: dict[str, str] = {}
    for name in names:
        firsts.setdefault(original(name)[0], name)
    return listing(firsts.values(), 6)
