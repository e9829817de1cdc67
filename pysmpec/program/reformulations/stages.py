"""Takes the followers' first stage out of a problem, wherever no decomposition is called for."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, constant, depends, is_affine, pick
from pysmpec.core.errors import ModelError
from pysmpec.core.holds import Chance
from pysmpec.core.risk import is_averse
from pysmpec.core.settings import SETTINGS
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.reformulations.means import as_means
from pysmpec.program.reformulations.one_scenario import OneScenario
from pysmpec.program.reformulations.rewrite import Rewritten, unchanged
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.stages import Stages, among, without_stages
from pysmpec.program.vector import Vector

_FEW_SCENARIOS, _FEW_CHANCES = 256, 24


def with_stages_settled(instance: Instance) -> Rewritten | None:
    if not instance.program.early:
        return None
    instance = _with_mean_data(instance)
    stages = Stages(instance)
    if len(instance) == 1 or (stages.is_closed and not stages.is_seen_later):
        return _as_copies(stages)
    if len(instance.program.follower_costs):  # Integer followers have no conditions to decompose.
        return in_one_scenario(instance)
    structure = Structure(scaled(instance))
    has_later_followers = stages.later.program.is_following.any()
    if structure.is_in_turn and has_later_followers and not instance.is_pessimistic:
        return unchanged(instance)
    if _is_unique(structure):
        return _as_copies(stages)
    if instance.is_pessimistic:
        return (
            _without_ties(stages)
            if stages.is_closed and has_later_followers
            else in_one_scenario(instance)
        )
    is_decomposed = structure.is_in_turn or not structure.later.smoothing_obstacle
    if is_decomposed and len(instance) > most_in_one(structure):
        return unchanged(instance)
    return in_one_scenario(instance)


def in_one_scenario(instance: Instance) -> Rewritten | None:
    if not instance.program.early or len(instance) == 1:
        return None
    means = as_means(instance)
    flat = OneScenario(Stages(means.instance))
    return means.then(Rewritten(flat.instance, flat.forth, flat.back))


def most_in_one(structure: Structure) -> int:
    """The most scenarios whose deterministic equivalent is as quick as its decomposition.

    Few scenarios leave large jumps in the cost of linear followers, which smoothing would miss.
    """
    if any(isinstance(each.how, Chance) for each in structure.program.holds):
        return _FEW_CHANCES  # Each scenario adds a binary variable.
    count = SETTINGS.flat_variables // (len(structure.stages.late) + 1)
    is_linear = all(each.kind in (Kind.LINEAR, Kind.CHOICE) for each in structure.blocks)
    return max(count, min(8 * count, _FEW_SCENARIOS)) if is_linear else count // 8


def as_optimist(instance: Instance) -> Instance:
    """For an evaluation. Where no row or risk is at stake, the worst of all the ties is the best
    for the opposite objective."""
    program = instance.program
    if not (program.early and instance.is_pessimistic):
        return instance
    limits = Vector.joined(
        [
            program.inequalities,
            program.bound_rows,
            program.equalities[~program.is_follower_equality],
        ]
    )
    is_limited = depends(limits.values, program.per_scenario_symbols).any() or program.holds
    if is_limited or instance.has_second_stage or is_averse(instance.risk):
        return instance
    opposite = replace(
        program, objective=-program.objective, objective_unit=-program.objective_unit
    )
    return replace(instance, program=opposite, is_pessimistic=False)


def are_scenarios_apart(instance: Instance) -> bool:
    """Whether each scenario may solve the first stage for itself, and gains nothing by that."""
    if not instance.program.early:
        return True
    stages = Stages(instance)
    return stages.is_closed and (
        not stages.is_seen_later or _is_unique(Structure(scaled(instance)))
    )


def _is_unique(structure: Structure) -> bool:
    if len(structure.program.follower_costs):
        return False
    return structure.stages.is_closed and all(b.kind == Kind.UNIQUE for b in structure.first.blocks)


def _as_copies(stages: Stages) -> Rewritten:
    """The copies may differ only where nobody cares, so the first serves for all."""
    instance = replace(stages.instance, program=without_stages(stages.instance.program))
    return Rewritten(
        instance,
        lambda point: point,
        lambda point: (
            stages.joined(*stages.split(point)) if _spread(stages, point) > 1e-12 else point
        ),
    )


def _without_ties(stages: Stages) -> Rewritten:
    """A pessimist keeps clear of ties, and then its copies agree."""
    copies = _as_copies(stages)

    def back(point: Point) -> Point:
        if _spread(stages, point, stages.seen) > 1e-7:
            raise ModelError(
                'With ties="worst", a tie in the followers\' first stage cannot be weighed against '
                "the followers after it. Make the costs of the first strictly convex, or solve "
                'without ties, and test that decision with evaluate(problem, result, ties="worst").'
            )
        return copies.back(point)

    return copies._replace(back=back)


def _spread(stages: Stages, point: Point, which: Any = slice(None)) -> float:
    early = point.per_scenario[:, stages.early[which]]
    return float(np.nan_to_num(abs(early - early[0]) / (1 + abs(early[0]))).max(initial=0))


def _with_mean_data(instance: Instance) -> Instance:
    """An expected cost that is linear in the data, and holds no recourse, is that of their mean."""
    program, late = instance.program, Stages(instance).later.program.per_scenario_symbols
    own = program.rows[among(program.rows.names, program.averaged)].values
    if depends(own, late).any() or not (
        depends(own, program.data).any() and is_affine(own, program.data)
    ):
        return instance
    means, changes = constant(instance.probabilities @ instance.data), {}
    for name in ("g", "h", "equalities"):
        rows = getattr(program, name)
        both = column([rows.values, ca.substitute(rows.values, program.data, means)])
        places = np.arange(len(rows)) + len(rows) * among(rows.names, program.averaged)
        changes[name] = replace(rows, values=pick(both, places))
    return replace(instance, program=replace(program, **changes))  # type: ignore[arg-type]
