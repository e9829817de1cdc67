"""Followers who each pick one of a few options, as buyers and attackers do.

Such a follower shares out a total, and does best to put it all into one variable, or to leave it
unused. Given that option, both its own cost and the leader's are linear in the decision.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, depends, is_affine
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.instance import Instance
from pysmpec.program.residuals import tabulator


class OptionCosts(NamedTuple):
    """One follower's. By scenario and option, a constant and then a gradient."""

    columns: np.ndarray  #: The places of those, among the number one and the whole decision.
    own: np.ndarray  #: The follower's costs, for each unit of its total,
    leaders: np.ndarray  #: and the leader's.
    tie: float  #: A difference in the follower's cost that every solver takes for none.


def option_refusal(structure: Structure) -> str | None:
    program = structure.program
    if structure.instance.has_second_stage or program.holds or program.tie_break is not None:
        return "it has a second stage, held constraints or a pessimist"
    if not (structure.is_piecewise and all(map(_picks_an_option, structure.blocks))):
        return "some follower does more than pick an option"
    if structure.uncertain_rows:
        return "a constraint of the leader's is uncertain"
    x = program.variables[: program.first_stage].values
    return None if is_affine(program.objective, x) else "the leader's cost is curved"


def fixed_costs(instance: Instance) -> np.ndarray:
    """The leader's, whatever the followers pick: by scenario, a constant and then a gradient."""
    program, d = instance.program, instance.program.first_stage
    own = column([program.objective, ca.gradient(program.objective, program.variables[:d].values)])
    nothing = np.zeros((len(instance), program.per_scenario))
    return tabulator(program, own)(nothing, np.zeros(d), instance.data)


def choice_of(block: Block, instance: Instance, tolerance: float) -> OptionCosts | None:
    """None if in some scenario the total is negative, or another bound cuts off an option."""
    form, program, data = block.form, block.linear_program, instance.data
    assert form is not None and program is not None
    columns, row = np.r_[0, 1 + form.seen], program.matrix(np.zeros(0)).toarray()[0, :-1]
    points = np.eye(1 + instance.program.first_stage)[columns, 1:]
    parameters = np.stack([form.parameters(x, data) for x in points], axis=-1)
    parameters[..., 1:] -= parameters[..., :1]
    if not np.isfinite(parameters).all():
        return None
    offsets = parameters[..., 0] @ form.constants[program.constraints].T
    lower, upper = np.swapaxes([program.bounds(each) for each in offsets], 0, 1)
    floors = lower[:, :-2]
    lengths = (lower[:, -1] - floors @ row)[:, None] / row
    if (lengths < 0).any() or (floors + lengths > upper[:, :-2] + 1e-12).any():
        return None
    own = (program.cost_map[:-2] @ form.constants / abs(row)[:, None]) @ parameters
    gradients = form.gradient[program.columns[:-1]] @ parameters
    leaders = lengths[..., None] * gradients
    if program.bounding[1][-1] < 0:  # The total need not be used.
        own, leaders = (np.pad(each, ((0, 0), (0, 1), (0, 0))) for each in (own, leaders))
    dual = program.tolerances(tolerance)[1]
    tie = min(dual[-1], *(dual[:-2] / abs(row))) / 2
    return OptionCosts(columns, own, leaders + floors[:, None] @ gradients, tie)


def _picks_an_option(block: Block) -> bool:
    """Whether one row shares out a total that the leader cannot move, and only primal variables,
    each with a floor, count for the leader."""
    form, program, part = block.form, block.linear_program, block.part
    if form is None or program is None or program.size != len(program.columns) + 1:
        return False
    x = part.variables[: part.first_stage].values
    is_plain = form.is_quadratic and form.is_linear_in_leader and not len(form.varying.rows)
    if not is_plain or form.has_limits or depends(part.rows.values, x)[part.is_primal_row].any():
        return False
    row, floors = program.matrix(np.zeros(0)).toarray()[0, :-1], program.bounding[0][:-2]
    is_priced = form.hessian.nnz or form.sparse_gradient[program.multipliers].count_nonzero()
    is_capped = (row < 0).all() or ((row > 0).all() and program.bounding[1][-1] >= 0)
    return bool(is_capped and (floors >= 0).all() and not is_priced)
