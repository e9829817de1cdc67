"""The pessimistic problem: the followers choose the equilibrium that is worst for the leader.

A constraint must then hold in the equilibrium that is worst for it, which may be another. So each
one gets its own copy of the followers that it depends on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import Evaluator, column, constant, depends, pick
from pysmpec.core.errors import ModelError, listing
from pysmpec.core.factored import columns_of
from pysmpec.core.holds import Chance, Hold
from pysmpec.program.blocks import MOST_BRANCHED, Block, Kind, Structure
from pysmpec.program.instance import Instance, Point
from pysmpec.program.origins import ComponentOrigin
from pysmpec.program.program import Program
from pysmpec.program.reformulations.rewrite import Rewritten
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.vector import Vector


def with_worst_ties(instance: Instance) -> Rewritten | None:
    if not instance.is_pessimistic:
        return None
    fitted, old = scaled(instance), instance.program
    if not (blocks := [each for each in Structure(fitted).blocks if each.may_tie]):
        return None
    _require_sound(blocks)
    program = _with_limits_held(old, np.concatenate([each.per_scenario for each in blocks]))
    tie_break = adverse(old, blocks) / abs(fitted.program.objective_unit)
    rows, sources, plain = ca.SX(program.held.values), np.arange(old.per_scenario), program
    for k in range(len(program.held)):
        own = [
            b.per_scenario
            for b in blocks
            if depends(rows[k], pick(old.per_scenario_symbols, b.per_scenario))[0]
        ]
        if own:
            per_scenario = np.sort(np.concatenate(own))
            part = plain.within(per_scenario, 0)
            copies = ca.SX.sym("copy", len(per_scenario))
            program = _with_copy(
                program, part, copies, f" (worst for {program.held.names[k]}, {k})"
            )
            rows[k], sources = (
                ca.substitute(rows[k], part.per_scenario_symbols, copies),
                np.r_[sources, per_scenario],
            )
            slopes = ca.gradient(rows[k], copies) * constant(
                fitted.program.variables.units[old.first_stage + per_scenario]
            )
            size = np.nan_to_num(
                abs(Evaluator([program.variables.values, old.data], slopes)(1.0, instance.data[0]))
            )
            tie_break += rows[k] / (size.max(initial=0) or 1)
    program = replace(program, held=replace(program.held, values=rows), tie_break=tie_break)
    return Rewritten(
        replace(instance, program=program),
        lambda point: Point(point.first_stage, columns_of(point.per_scenario, sources)),
        lambda point: Point(
            point.first_stage, columns_of(point.per_scenario, np.arange(old.per_scenario))
        ),
    )


def adverse(program: Program, blocks: Sequence[Block]) -> ca.SX:
    """The pessimistic tie-break objective: the cost, with the terms of these blocks negated."""
    is_negated = np.isin(
        np.arange(program.per_scenario), np.concatenate([each.per_scenario for each in blocks])
    )
    kept, negated = (
        program.separable.without(np.pad(own, (program.first_stage, 0)))
        for own in (is_negated, ~is_negated)
    )
    return kept - negated


def _require_sound(blocks: Sequence[Block]) -> None:
    for block in blocks:
        names = listing(block.part.variables.names[block.part.first_stage :], 3)
        if block.has_second_stage:
            raise ModelError(
                f'ties="worst" cannot weigh the followers\' ties against a second stage, '
                f"or against abs, min or max, as among {names}. Decide those variables first, or "
                "make the followers' costs strictly convex."
            )
        if block.kind == Kind.GENERAL and (block.form is None or block.pairs > MOST_BRANCHED):
            raise ModelError(
                f'ties="worst" must list every equilibrium of {names}. It can for monotone '
                f"followers, and for affine ones of up to {MOST_BRANCHED} pairs. If these are "
                "monotone, say so with Follower(monotone=True)."
            )


def _with_limits_held(program: Program, per_scenario: np.ndarray) -> Program:
    """The leader's rows on these variables no longer restrict the tie-break, but are checked."""
    symbols, is_own = (
        pick(program.per_scenario_symbols, per_scenario),
        np.zeros(len(program.variables), bool),
    )
    is_own[program.first_stage + per_scenario] = True
    is_own &= program.integrality == 0  # An integer's bounds and rows are its Follower's.
    is_equality, is_limit = (
        depends(rows.values, symbols) & ~np.isin(rows.names, list(program.origins))
        for rows in (program.equalities, program.inequalities)
    )
    is_equality &= ~program.is_follower_equality
    halves, bounds = program.equalities[is_equality], program.bound_rows
    symbols = pick(program.variables.values, is_own)
    rows = Vector.joined(
        [
            program.inequalities[is_limit],
            bounds[depends(bounds.values, symbols)],
            halves,
            replace(halves, values=-halves.values),
        ]
    )
    always = (
        Hold(name, Chance(1.0), (len(program.held) + k,)) for k, name in enumerate(rows.names)
    )
    return replace(
        program,
        lower=np.where(is_own, -np.inf, program.lower),
        upper=np.where(is_own, np.inf, program.upper),
        equalities=program.equalities[~is_equality],
        inequalities=program.inequalities[~is_limit],
        penalised=program.penalised[~is_limit],
        held=Vector.joined([program.held, rows]),
        holds=(*program.holds, *always),
    )


def _with_copy(program: Program, part: Program, copies: ca.SX, suffix: str) -> Program:
    def renamed(vector: Vector) -> Vector:
        values = column([ca.substitute(vector.values, part.per_scenario_symbols, copies)])
        return Vector(values, tuple(name + suffix for name in vector.names), vector.units)

    def copied(
        origins: Mapping[str, ComponentOrigin], vector: Vector
    ) -> dict[str, ComponentOrigin]:
        names = (name for name in vector.names if name in origins)
        return {**origins, **{name + suffix: origins[name].copied(suffix) for name in names}}

    later, costs = slice(part.first_stage, None), part.follower_costs
    costs = costs[np.isin(costs.names, part.variables.names)]
    return replace(
        program.with_per_scenario(renamed(part.variables[later])).with_inequalities(
            renamed(part.inequalities)
        ),
        **{
            name: np.r_[getattr(program, name), getattr(part, name)[later]]
            for name in ("start", "lower", "upper")
        },
        integers=program.integers | {name + suffix for name in part.integers},
        follower_costs=Vector.joined([program.follower_costs, renamed(costs)]),
        g=Vector.joined([program.g, renamed(part.g)]),
        h=Vector.joined([program.h, renamed(part.h)]),
        equalities=Vector.joined([program.equalities, renamed(part.equalities)]),
        box_tops=(*program.box_tops, *(len(program.g) + k for k in part.box_tops)),
        variable_origins=copied(program.variable_origins, part.variables[later]),
        origins=copied(program.origins, part.rows),
    )
