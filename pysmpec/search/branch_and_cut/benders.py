"""Benders decomposition: the L-shaped method on the relaxation, and then a tree with lazy cuts."""

from functools import cached_property

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.core.settings import SETTINGS
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.integer_domain import Choice
from pysmpec.search.branch_and_cut.heuristics import due, sample_of
from pysmpec.search.branch_and_cut.method import BranchAndCut
from pysmpec.search.branch_and_cut.tree import Tree
from pysmpec.search.l_shaped.master import BendersMaster
from pysmpec.search.l_shaped.method import LShaped

_ROOT_GAP = 1e-3
_RADIUS, _NEAR = 0.1, 0.02  # Of the trust region at first; and from the optimum of a sample.
_GROUPS, _TREE_GROUPS = 300, 10  # A tree solves the master problem far more often.


class Benders(BranchAndCut):
    method = "Benders decomposition (the L-shaped method), in one branch-and-cut tree"

    @staticmethod
    def refusal(structure: Structure) -> str | None:
        if why := BranchAndCut.refusal(structure):
            return why
        problem = structure.two_stage
        assert problem is not None
        if not (problem.is_convex or problem.digits.is_digit.all()):
            return "its recourse is not convex, and some decision is continuous"
        if problem.instance.size <= SETTINGS.extensive_variables or not len(problem.recourse_rows):
            return "its extensive form is small"
        return None

    def _branch(self) -> None:
        problem, candidates, clock = self._problem, self._candidates, self._run.clock
        has_tree, relaxed = len(self._domain.places) > 0, None
        is_due = due(self._run, problem, 1) if has_tree and not self._is_global else lambda: False
        gap, radius = (_ROOT_GAP, _RADIUS) if has_tree else (self._gap, _NEAR)
        for iterate in self._l_shaped.iterates(self._start(), radius, problem.box, gap):
            candidates.raise_bound(iterate.bound)
            relaxed = problem.digits.decision(iterate.u)
            if is_due():
                break
        if not has_tree or relaxed is None or self._cutoff() <= candidates.bound:
            return
        root = self._l_shaped.program
        # Round to the nearest choice, and if nothing is feasible yet then up.
        for shift in (0, 0.499 * self._instance.program.integrality[: len(relaxed)]):
            if np.isfinite(relaxed).all() and (candidates.u is None or not np.any(shift)):
                choice = self._domain.nearest_allowed(relaxed + shift, clock)
                self._heuristics.descend([choice] if choice else [])
        if candidates.bound > -np.inf:
            Tree(clock, problem, self._master, candidates).search(root, self._cutoff, is_due)

    def _optimum_with(self, choice: Choice) -> float:
        ends = list(self._l_shaped.iterates(None, _RADIUS, self._box_with(choice), self._gap))[-1:]
        slack = self._slack(max(self._gap, 1e-6))
        return next((each.cost for each in ends if each.cost - each.bound <= slack), np.inf)

    def _start(self) -> np.ndarray | None:
        """The optimum of the linear relaxation on a sample, if it meets the first stage's rows."""
        sample = sample_of(self._run, self._problem)
        mixed = Formulation(sample.program, sample.data[0]).extensive(sample)
        relaxed = mixed._replace(integrality=0 * mixed.integrality, pairs=mixed.pairs[:0])
        u = np.clip(
            relaxed.solve(self._run.clock, Limits()).x[: self._master.count], *self._problem.box
        )
        return u if np.isfinite(u).all() and not self._problem.violation(u) else None

    @cached_property
    def _master(self) -> BendersMaster:
        problem, groups = self._problem, _TREE_GROUPS if len(self._domain.places) else _GROUPS
        probabilities = self._candidates.probabilities
        return BendersMaster(problem.first_stage, probabilities, problem.instance.risk, groups)

    @cached_property
    def _l_shaped(self) -> LShaped:
        return LShaped(self._master, self._candidates.relaxed, self._run.clock)
