"""Bounds a problem whose followers each pick one of a few options, as buyers and attackers do.

Given an option, both the follower's cost and the leader's are linear in the decision. So each
option gets a binary and its own share of the decision, within the region in which it is best.
That is the convex hull of each choice (Casorran, Fortz, Labbe and Ordonez, 2019), with no big-M.
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import column, depends, is_affine
from pysmpec.backends.linear import FAR
from pysmpec.backends.mip import Mixed
from pysmpec.core.factored import blank
from pysmpec.core.notes import Code, note
from pysmpec.core.risk import is_averse
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Point
from pysmpec.program.residuals import tabulator
from pysmpec.search.bounds.prover import Prover

_MOST_ENTRIES = 3e6


class _Choice(NamedTuple):
    """One follower in one scenario. Each row is an option's constant, and then its gradient."""

    own: np.ndarray  #: The follower's costs,
    leaders: np.ndarray  #: and the leader's.


class ByOptions(Prover):
    method = "branch and bound on the convex hull of each follower's options"

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        instance, program, blocks = structure.instance, structure.program, structure.blocks
        if instance.has_second_stage or program.holds or is_averse(instance.risk):
            return "it has a second stage, held constraints or a risk measure"
        if not (structure.is_piecewise and all(map(_picks_an_option, blocks))):
            return "some follower does more than pick an option"
        x, limits = program.variables[: program.first_stage].values, LeaderFeasibleSet(program, 1)
        is_boxed = max(abs(limits.lower).max(initial=0), abs(limits.upper).max(initial=0)) < FAR
        if structure.uncertain_rows or limits.is_curved.any() or not is_boxed:
            return "the leader's decisions are no fixed polytope"
        size = len(instance) * sum(
            b.pairs * (b.pairs + 2) * (1 + len(b.first_stage)) for b in blocks
        )
        if size > _MOST_ENTRIES:
            return "the options are too many"
        return None if is_affine(program.objective, x) else "the leader's cost is curved"

    def prove(self) -> bool:
        structure, clock = self._oracle.structure, self._run.clock
        instance, program, d = structure.instance, structure.program, structure.program.first_stage
        limits = LeaderFeasibleSet(program, self._run.options.tolerance)
        values, rows = limits.linearised(np.zeros(d))
        own = column(
            [program.objective, ca.gradient(program.objective, program.variables[:d].values)]
        )
        nothing = np.zeros((len(instance), program.per_scenario))
        cost = instance.probabilities @ tabulator(program, own)(nothing, np.zeros(d), instance.data)
        # The columns are the number one and the decision; and then each option's share of those.
        rows, axes = np.c_[values, rows], np.eye(1 + d)
        box = np.r_[np.c_[-limits.lower, axes[1:, 1:]], np.c_[limits.upper, -axes[1:, 1:]]]
        costs, links, hulls, is_binary = [cost], [], [], [np.zeros(1 + d)]
        for block in structure.blocks:
            assert block.form is not None
            seen = np.r_[0, 1 + block.form.seen]
            region = np.r_[rows, -rows[limits.is_equality], box]
            region = region[~np.delete(region, seen, axis=1).any(axis=1)][:, seen]
            for weight, choice in zip(
                instance.probabilities, _choices(block, instance.data, d), strict=True
            ):
                if choice is None:
                    return False
                clock.check()
                hulls += [sparse.csr_array(np.r_[choice.own - each, region]) for each in choice.own]
                links.append(
                    (axes[seen], sparse.hstack([sparse.eye_array(len(seen))] * len(choice.own)))
                )
                costs.append(weight * choice.leaders.ravel())
                is_binary.append(np.tile(seen == 0, len(choice.own)))
        wholes, shares = np.vstack([a for a, _ in links]), sparse.block_diag([b for _, b in links])
        matrix = sparse.block_array(
            [[rows, None], [-wholes, shares], [None, sparse.block_diag(hulls)]], format="csr"
        )
        tops = np.full(matrix.shape[0], np.inf)
        tops[np.flatnonzero(limits.is_equality)] = tops[len(rows) : len(rows) + len(wholes)] = 0
        integrality = np.concatenate(is_binary)
        lower, upper = np.where(integrality, [[0], [1]], [[-np.inf], [np.inf]])
        lower[: 1 + d], upper[: 1 + d] = np.r_[1, limits.lower], np.r_[1, limits.upper]
        integrality[1 : 1 + d] = program.integrality[:d]
        mixed = Mixed(
            np.concatenate(costs),
            matrix,
            (np.zeros(len(tops)), tops),
            (lower, upper),
            integrality,
            np.zeros((0, 2), int),
        )
        outcome = mixed.solve(clock, self._limits)
        self._raise_bound(outcome.bound)
        if np.isfinite(outcome.x).all():
            x = mixed.on_vertex(outcome.x)[1]  # So that it lands exactly on its ties.
            self.propose(
                Point(x[1 : 1 + d], blank(len(instance), program.per_scenario)), mixed.cost @ x
            )
        self._incumbent.notes += note(Code.GAP_OPEN, when=not self._incumbent.is_closed)
        clock.check()
        return True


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


def _choices(block: Block, data: np.ndarray, count: int) -> Iterator[_Choice | None]:
    """By scenario. None where the total is negative, or another bound cuts off an option."""
    form, program = block.form, block.linear_program
    assert form is not None and program is not None
    row, points = (
        program.matrix(np.zeros(0)).toarray()[0, :-1],
        np.eye(1 + count)[np.r_[0, 1 + form.seen], 1:],
    )
    for own in data:
        parameters = form.parameters(points, np.tile(own, (len(points), 1)))
        parameters[1:] -= parameters[0]
        offsets = form.sparse_constants @ parameters.T
        lower, upper = program.bounds(offsets[program.constraints, 0])
        vertices = lower[:-2] + np.diag(lengths := (lower[-1] - row @ lower[:-2]) / row)
        if lower[-1] < upper[-1]:  # The total need not be used.
            vertices = np.r_[vertices, [lower[:-2]]]
        gradients = (form.sparse_gradient @ parameters.T)[program.columns[:-1]]
        choice = _Choice(vertices @ (program.cost_map @ offsets)[:-2], vertices @ gradients)
        yield (choice if (lengths >= 0).all() and (vertices <= upper[:-2] + 1e-12).all() else None)
