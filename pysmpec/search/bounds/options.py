"""Bounds a problem whose followers each pick one of a few options, as buyers and attackers do.

Each option gets a binary and its own share of the decision, within the region in which it is best.
That is the convex hull of each choice (Casorran, Fortz, Labbe and Ordonez, 2019), with no big-M.
"""

import numpy as np
from scipy import sparse

from pysmpec.backends.linear import FAR
from pysmpec.backends.mip import Mixed
from pysmpec.core.factored import blank
from pysmpec.core.notes import Code, note
from pysmpec.core.risk import is_averse
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.instance import Point
from pysmpec.program.options import choice_of, fixed_costs, option_refusal
from pysmpec.search.bounds.prover import Prover

_MOST_ENTRIES = 3e6


class ByOptions(Prover):
    method = "branch and bound on the convex hull of each follower's options"

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        instance, program, blocks = structure.instance, structure.program, structure.blocks
        if why := option_refusal(structure):
            return why
        if is_averse(instance.risk):
            return "it has a risk measure"
        limits = LeaderFeasibleSet(program, 1)
        is_boxed = max(abs(limits.lower).max(initial=0), abs(limits.upper).max(initial=0)) < FAR
        if limits.is_curved.any() or not is_boxed:
            return "the leader's decisions are no fixed polytope"
        size = len(instance) * sum(
            b.pairs * (b.pairs + 2) * (1 + len(b.first_stage)) for b in blocks
        )
        return "the options are too many" if size > _MOST_ENTRIES else None

    def prove(self) -> bool:
        structure, clock = self._oracle.structure, self._run.clock
        instance, program, d = structure.instance, structure.program, structure.program.first_stage
        limits = LeaderFeasibleSet(program, self._run.options.tolerance)
        values, rows = limits.linearised(np.zeros(d))
        cost = instance.probabilities @ fixed_costs(instance)
        # The columns are the number one and the decision; and then each option's share of those.
        rows, axes = np.c_[values, rows], np.eye(1 + d)
        box = np.r_[np.c_[-limits.lower, axes[1:, 1:]], np.c_[limits.upper, -axes[1:, 1:]]]
        costs, links, hulls, is_binary = [cost], [], [], [np.zeros(1 + d)]
        for block in structure.blocks:
            if (choice := choice_of(block, instance, self._run.options.tolerance)) is None:
                return False
            seen = choice.columns
            region = np.r_[rows, -rows[limits.is_equality], box]
            region = region[~np.delete(region, seen, axis=1).any(axis=1)][:, seen]
            for weight, own, leaders in zip(instance.probabilities, *choice[1:3], strict=True):
                clock.check()
                hulls += [sparse.csr_array(np.r_[own - each, region]) for each in own]
                links.append((axes[seen], sparse.hstack([sparse.eye_array(len(seen))] * len(own))))
                costs.append(weight * leaders.ravel())
                is_binary.append(np.tile(seen == 0, len(own)))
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
