"""Benders decomposition: the L-shaped method on the relaxation, and then a tree with lazy cuts."""

import numpy as np

from pysmpec.backends.limits import Limits
from pysmpec.core.settings import SETTINGS
from pysmpec.program.blocks import Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.integer_domain import Choice
from pysmpec.search.branch_and_cut.heuristics import due, sample_of
from pysmpec.search.branch_and_cut.method import BranchAndCut
from pysmpec.search.branch_and_cut.tree import Tree
from pysmpec.search.l_shaped.master import Master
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

    def _branch(self, start: np.ndarray) -> bool:
        problem, candidates, clock = self._problem, self._candidates, self._run.clock
        has_tree = len(self._domain.places) > 0
        groups, risk = _TREE_GROUPS if has_tree else _GROUPS, problem.instance.risk
        master = Master(problem.first_stage, candidates.probabilities, risk, groups)
        root, relaxed = LShaped(master, candidates.relaxed, clock), start
        is_due = due(self._run, problem, 1) if has_tree and not self._is_global else lambda: False
        gap, radius = (_ROOT_GAP, _RADIUS) if has_tree else (self._gap, _NEAR)
        for iterate in root.iterates(self._start(master), radius, problem.box, gap):
            candidates.raise_bound(iterate.bound)
            relaxed = iterate.u
            if is_due():
                break
        if not has_tree or self._cutoff() <= candidates.bound:
            return False
        program = root.program
        self._round(root, problem.digits.decision(relaxed))
        if candidates.bound > -np.inf:
            Tree(clock, problem, master, candidates).search(program, self._cutoff, is_due)
        if candidates.u is None or self._heuristics or self._is_closed:
            return False
        return self._with_integers_fixed(root, self._choice)

    def _round(self, root: LShaped, x: np.ndarray) -> None:
        """To the nearest choice, and if that is not feasible then up."""
        for shift in (0, 0.499 * self._instance.program.integrality[: len(x)]):
            if (choice := self._domain.nearest_allowed(x + shift, self._run.clock)) is None:
                return
            if self._heuristics:
                self._heuristics.descend([choice])
            else:
                self._with_integers_fixed(root, choice)
            if self._candidates.u is not None:
                return

    def _with_integers_fixed(self, root: LShaped, choice: Choice) -> bool:
        """Return whether the continuous variables then reach their optimum."""
        lower, upper = self._domain.box(choice, choice)
        is_integer = self._problem.instance.program.integrality[: len(self._problem.box[0])] > 0
        fixed = self._problem.digits.of(np.where(lower == upper, lower, 0))
        lower, upper = (np.where(is_integer, fixed, end) for end in self._problem.box)
        ends = list(root.iterates(None, _RADIUS, (lower, upper), self._gap))[-1:]
        return any(each.cost - each.bound <= self._slack(max(self._gap, 1e-6)) for each in ends)

    def _start(self, master: Master) -> np.ndarray | None:
        """The optimum of the linear relaxation on a sample."""
        sample = sample_of(self._run, self._problem)
        mixed = Formulation(sample.program, sample.data[0]).extensive(sample)
        relaxed = mixed._replace(integrality=0 * mixed.integrality, pairs=mixed.pairs[:0])
        x = relaxed.solve(self._run.clock, Limits()).x[: master.count]
        return np.clip(x, *self._problem.box) if np.isfinite(x).all() else None

    def _cutoff(self) -> float:
        cost = self._candidates.cost
        return cost - self._slack(self._gap) * (self._gap > 1e-6) if cost < np.inf else cost
