"""Splits a scenario's problem into independent blocks, and finds what kind each is.

Two of a scenario's variables are in one block if a pair or a row holds both, or if the cost
multiplies them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pysmpec.backends.algebra import column, depends, incidence, is_affine, pick
from pysmpec.program import monotone, second_stage, uniqueness
from pysmpec.program.affine import Affine, affine
from pysmpec.program.gap import probed_weights, unit_weights
from pysmpec.program.instance import Instance
from pysmpec.program.integer_followers import IntegerFollower, integer_followers
from pysmpec.program.program import Program
from pysmpec.program.single_level.followers import LinearFollowers
from pysmpec.program.single_level.reduction import as_two_stage
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.program.stages import Stages
from pysmpec.program.stated import LinearProgram, Stated, stated_problem

_SMALL = 100  # Above this, a convex follower with duals is not worth testing for a unique answer.
_MANY_PARAMETERS = 48
MOST_BRANCHED = 8  #: Up to this many pairs, every branch of an affine block can be tried.


class Kind(StrEnum):
    """What the followers of a block are."""

    CHOICE = "second stage"  #: There are none.
    LINEAR = "linear"  #: A linear program.
    CONVEX = "convex"  #: Monotone, so that the equilibria form one convex set.
    UNIQUE = "unique"  #: There is just one equilibrium.
    GENERAL = "general"  #: There may be separate equilibria.
    INTEGER = "integer"  #: Some solve a mixed-integer program, and so have no KKT conditions.


@dataclass(frozen=True, eq=False)
class Block:
    per_scenario: np.ndarray  #: Its variables, among the per-scenario ones.
    #: Its rows, with no objective, and just the first-stage variables and data that it holds.
    part: Program
    first_stage: np.ndarray  #: The places of those among the program's,
    data: np.ndarray  #: and of those.
    kind: Kind
    form: Affine | None  #: None unless its rows are affine in its variables.
    weights: np.ndarray | None = None  #: Of the duality gap, if it is linear.
    reacts_to_second_stage: bool = False  #: Whether its followers react to a second-stage variable.
    is_definite: bool = False  #: Whether its one equilibrium is that of a monotone map.
    stated: Stated | None = None  #: None unless it is its Followers' optimisation problem.

    @property
    def pairs(self) -> int:
        return len(self.part.g)

    @property
    def has_second_stage(self) -> bool:
        return not self.part.is_following[self.part.first_stage :].all()

    @property
    def has_integers(self) -> bool:
        return bool(self.part.integrality[self.part.first_stage :].any())

    @cached_property
    def linear_program(self) -> LinearProgram | None:
        """The one that its Followers state, if its solution settles the block."""
        if self.form is None or self.kind != Kind.LINEAR or self.stated != Stated.LINEAR:
            return None
        program = LinearProgram(self.part, self.form)
        return program if program.is_complete else None

    @cached_property
    def is_too_varied(self) -> bool:
        """Whether it is a large, strictly convex Follower with so much uncertain data that hardly
        two scenarios share a basis. Its quantities have no ties, so it needs none."""
        form, part = self.form, self.part
        if self.kind != Kind.CONVEX or form is None or self.has_second_stage:
            return False
        if form.size <= _SMALL or form.parameter_count <= _MANY_PARAMETERS:
            return False
        pairs, variables, _, _ = part.anchors
        origins = (part.origins.get(part.g.names[k]) for k in pairs)
        is_own = [
            origin is not None and origin.component == part.variables.names[j]
            for origin, j in zip(origins, variables, strict=True)
        ]
        diagonal = form.matrix[form.pairs + pairs, variables - part.first_stage]
        return any(is_own) and bool(np.all(diagonal[is_own] != 0))

    @property
    def is_monotone(self) -> bool:
        return self.kind in (Kind.LINEAR, Kind.CONVEX)

    @property
    def is_plain(self) -> bool:
        """Whether there is no choice among equilibria to make."""
        return self.kind in (Kind.CHOICE, Kind.UNIQUE)

    @property
    def may_tie(self) -> bool:
        """Whether its followers may have several equilibria."""
        return not self.is_plain and bool(self.part.is_following.any())

    @property
    def is_square(self) -> bool:
        return self.pairs + self.part.is_follower_equality.sum() == self.part.is_following.sum()


class Structure:
    """The structure of a scaled instance."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.program = instance, instance.program
        self._sample = instance.data[:: max(len(instance) // 256, 1)]
        self._known: dict[bytes, Block] = {}  # By their variables. Merged ones are here too.
        #: Where the simplex method may start on a block, likewise by its variables.
        self.first_bases: dict[bytes, Any] = {}
        #: What a search has prepared for the kernel, and the oracle need not prepare again.
        self.reduction: Any = None

    @cached_property
    def blocks(self) -> list[Block]:
        program = self.program
        if not program.per_scenario:
            return []
        if program.early:
            parts = [(self.later, self.stages.late)]
            parts += [(self.first, self.stages.early)] if self.stages.is_closed else []
            return [
                replace(b, per_scenario=at[b.per_scenario]) for s, at in parts for b in s.blocks
            ]
        if self.instance.has_recourse:
            return [self._whole(np.arange(program.per_scenario), program, Kind.UNIQUE)]
        return list(map(self._block, self._groups))

    @cached_property
    def stages(self) -> Stages:
        return Stages(self.instance)

    @cached_property
    def first(self) -> Structure:
        """That of the followers' first stage, where it holds nothing uncertain."""
        return Structure(self.stages.first)

    @cached_property
    def later(self) -> Structure:
        """That of the scenarios, once the followers' first stage is given."""
        return Structure(self.stages.later)

    @cached_property
    def is_in_turn(self) -> bool:
        """Whether bases can solve the followers' first stage, and then each scenario."""
        if not self.stages.is_closed or not self.first.is_piecewise or self.later.is_coupled:
            return False
        if self.later.blocks and not self.later.is_piecewise:
            return False
        return all(each.kind != Kind.GENERAL for each in self.blocks)

    @cached_property
    def smoothing_obstacle(self) -> str | None:
        """Why Newton's method cannot solve the scenarios for a smoothed search, if it cannot."""
        instance = self.instance
        if not instance.has_roles:
            return "the model names no leader"
        if self.is_coupled:
            return "a held constraint bears on a second stage, or on separate equilibria"
        if why := self.second_stage_obstacle:
            return why
        if self.has_leaders_pair:
            return "a pair holds no follower variable"
        if not (instance.has_recourse or all(block.is_square for block in self.blocks)):
            return "the followers have more pairs and equalities than variables"
        return None

    def opposed(self, sample: Instance, blocks: list[Block]) -> Structure:
        """That of some of the scenarios, whose tie-break negates the cost of these blocks."""
        other, is_negated = Structure(sample), np.zeros(self.program.per_scenario, dtype=bool)
        is_negated[np.concatenate([each.per_scenario for each in blocks])] = True
        other._groups = self._groups
        for key, block in self._known.items():
            own = is_negated[block.per_scenario]
            if not own.any():
                other._known[key] = block
            elif own.all() and block.form and (form := block.form.negated()):
                other._known[key] = replace(block, form=form)
        other.first_bases = {k: v for k, v in self.first_bases.items() if k in other._known}
        return other

    @cached_property
    def held_blocks(self) -> list[Block]:
        """Those on which the held constraints depend."""
        program = self.program
        rows = pick(program.held.values, [k for each in program.holds for k in each.rows])
        is_held = incidence(rows, program.per_scenario_symbols).sum(axis=0) > 0
        return [each for each in self.blocks if is_held[each.per_scenario].any()]

    @cached_property
    def is_coupled(self) -> bool:
        """Whether held constraints tie together choices that only the extensive form can weigh."""
        return bool(self.program.holds) and any(
            each.has_second_stage or (each.kind == Kind.GENERAL and not self.is_piecewise)
            for each in self.held_blocks
        )

    @cached_property
    def has_leaders_pair(self) -> bool:
        """Whether some pair holds no per-scenario variable, and so restricts the decision."""
        program = self.program
        holds = program.incidence.sum(axis=1)[: 2 * len(program.g)].reshape(2, -1)
        return not self.instance.has_recourse and not holds.any(axis=0).all()

    @cached_property
    def second_stage_obstacle(self) -> str | None:
        """Why the second stage cannot be stated as one more follower, if it cannot."""
        if any(block.has_integers for block in self.blocks):
            return "the second stage has integer variables"
        if any(block.reacts_to_second_stage for block in self.blocks):
            return "the followers react to second-stage variables"
        if self.instance.has_second_stage and not second_stage.is_convex(self.instance):
            return "the second-stage variables' problem is not convex"
        return None

    @cached_property
    def integer_followers(self) -> list[IntegerFollower]:
        return integer_followers(self.program)

    @cached_property
    def linear_followers(self) -> LinearFollowers | None:
        return LinearFollowers.of(self.instance)

    @cached_property
    def two_stage(self) -> TwoStage | None:
        """The same problem as a two-stage mixed-integer program, if it is one."""
        return as_two_stage(self.linear_followers) if self.linear_followers else None

    @cached_property
    def is_cost_linear(self) -> bool:
        return is_affine(self.program.objective, self.program.variables.values)

    @cached_property
    def is_piecewise(self) -> bool:
        """Whether the optimum is apt to lie on a tie or a kink, which only bases find exactly."""
        blocks = self.blocks
        if not self.instance.has_roles or not all(
            each.is_square or each.reacts_to_second_stage for each in blocks
        ):
            return False
        if not blocks or self.has_leaders_pair or not all(map(_is_polyhedral, blocks)):
            return False
        kinds = {block.kind for block in blocks} - {Kind.CHOICE}
        return kinds != {Kind.UNIQUE} or self.is_cost_linear

    @cached_property
    def uncertain_rows(self) -> Block | None:
        """The leader's rows that hold data and the decision alone, as a block of no variables."""
        program = self.program
        equalities, inequalities = (
            depends(rows.values, program.data) & ~depends(rows.values, program.per_scenario_symbols)
            for rows in (program.equalities, program.inequalities)
        )
        if not (equalities.any() or inequalities.any()):
            return None
        nothing = np.zeros(0, dtype=int)
        part = replace(
            program.within(nothing, 0),
            equalities=program.equalities[equalities],
            inequalities=program.inequalities[inequalities],
            penalised=program.penalised[inequalities],
        )
        return self._whole(nothing, part, Kind.CHOICE, affine(part, column([]), self._sample))

    def merged(self, blocks: list[Block]) -> Block:
        """One block for several, each of which has a unique or a convex set of equilibria."""
        if len(blocks) == 1:
            return blocks[0]
        per_scenario = np.sort(np.concatenate([each.per_scenario for each in blocks]))
        if all(each.kind == Kind.LINEAR and each.stated == Stated.LINEAR for each in blocks):
            return self._block(per_scenario)
        kind = Kind.UNIQUE if all(each.is_plain for each in blocks) else Kind.CONVEX
        whole = self._whole(per_scenario, self.program.within(per_scenario, 0), kind)
        return replace(whole, is_definite=all(each.is_definite for each in blocks))

    @staticmethod
    def _whole(
        per_scenario: np.ndarray, part: Program, kind: Kind, form: Affine | None = None
    ) -> Block:
        return Block(
            per_scenario,
            part,
            np.arange(part.first_stage),
            np.arange(part.data.numel()),
            kind,
            form,
        )

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """The variables of each block."""
        program = self.program
        sides, rest = program.incidence[: 2 * len(program.g)], 2 * len(program.g)
        pairs = sides[: rest // 2] + sides[rest // 2 :]
        hessian = incidence(self._gradient, program.per_scenario_symbols) + sparse.eye_array(
            program.per_scenario
        )
        sums = column(ca.sum1(each.symbols) for each in self.integer_followers)
        owners = incidence(sums, program.per_scenario_symbols)
        links = sparse.vstack([pairs, program.incidence[rest:], hessian, owners])
        graph = sparse.block_array([[None, links.T], [links, None]])
        labels = connected_components(graph, directed=False)[1][: program.per_scenario]
        order = np.argsort(labels, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)

    @cached_property
    def _gradient(self) -> ca.SX:
        return ca.densify(ca.gradient(self.program.preference, self.program.per_scenario_symbols))

    @cached_property
    def _inputs(self) -> sparse.csr_array:
        """For each per-scenario variable, the decisions and data in its rows and its gradient."""
        program, pairs = self.program, len(self.program.g)
        inputs = column([pick(program.variables.values, slice(program.first_stage)), program.data])
        rows, holders = incidence(program.rows.values, inputs).tocsr(), program.incidence.tocsr()
        # A pair goes with its variables, whichever side holds them.
        other = np.r_[pairs : 2 * pairs, :pairs, 2 * pairs : rows.shape[0]]
        return (holders.T @ (rows + rows[other]) + incidence(self._gradient, inputs)).tocsr()

    def _block(self, per_scenario: np.ndarray) -> Block:
        if (key := per_scenario.tobytes()) not in self._known:
            self._known[key] = self._new_block(per_scenario)
        return self._known[key]

    def _new_block(self, per_scenario: np.ndarray) -> Block:
        """The work for one block must not grow with the size of the others."""
        program, inputs = self.program, np.unique(self._inputs[per_scenario].indices).astype(int)
        first_stage, data = (
            inputs[inputs < program.first_stage],
            inputs[inputs >= program.first_stage],
        )
        data -= program.first_stage
        part = program.within(per_scenario, 0, first_stage, data)
        if part.integrality[part.is_following].any():
            return Block(per_scenario, part, first_stage, data, Kind.INTEGER, None)
        sample = self._sample[:, data]
        form = affine(part, pick(self._gradient, per_scenario), sample)
        block = Block(
            per_scenario,
            part,
            first_stage,
            data,
            Kind.GENERAL,
            form and form.placed(first_stage, data),
        )
        if not part.is_following.any():
            return replace(block, kind=Kind.CHOICE)
        chosen = pick(part.per_scenario_symbols, ~part.is_following[part.first_stage :])
        if depends(part.conditions, chosen).any():
            return replace(block, reacts_to_second_stage=True)
        if not block.is_square:
            return block
        return self._classified(replace(block, stated=stated_problem(part)))

    def _classified(self, block: Block) -> Block:
        """A square block with its kind. Only what its Followers do not state is probed for."""
        part, form, table = block.part, block.form, self.instance.data
        owners = {*part.owner[part.is_following], *part.row_owner[part.condition_rows]}
        is_monotone = len(owners) == 1 and owners.pop().is_monotone
        if form is not None and block.pairs:
            if block.stated == Stated.LINEAR:
                weights: np.ndarray | None = unit_weights(form)
            else:  # Even a stated cost may be curved only where the equalities bar the way.
                weights = probed_weights(form, is_derived=is_monotone or block.stated is not None)
            if weights is not None:
                return replace(block, kind=Kind.LINEAR, weights=weights)
        table = table if len(block.data) == table.shape[1] else table[:, block.data]
        has_duals = len(part.anchors.pairs) < block.pairs or part.is_follower_equality.any()
        if not (is_monotone and has_duals and part.per_scenario > _SMALL):
            unknowns = pick(part.variables.values, part.is_following)
            if form is not None or is_affine(part.conditions, unknowns):
                verdict = uniqueness.classify(replace(self.instance, program=part, data=table))
                if verdict.is_unique:
                    return replace(block, kind=Kind.UNIQUE, is_definite=verdict.is_monotone)
                is_monotone |= verdict.is_monotone
        if not is_monotone and block.pairs:
            is_monotone = monotone.is_monotone(part, table)
        return replace(block, kind=Kind.CONVEX) if is_monotone else block


def _is_polyhedral(block: Block) -> bool:
    if block.is_too_varied or block.has_integers:
        return False
    return block.form is not None and (
        block.form.is_quadratic or block.form.is_concave or not block.has_second_stage
    )
