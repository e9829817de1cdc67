"""Benders branch-and-cut: SCIP's tree on the master problem, with cuts as they are needed."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pysmpec.backends import scip
from pysmpec.backends.linear import Linear
from pysmpec.core.clock import Clock
from pysmpec.program.single_level.two_stage import TwoStage
from pysmpec.search.branch_and_cut.candidates import Candidates
from pysmpec.search.l_shaped.master import BendersMaster, Cuts

_VIOLATION = 1e-6  # Relative, and ten times SCIP's tolerance.
_WEAK = 1e-4  # At a fractional point, a cut that is violated by less is not worth its row.
_DEEPEST = 3  # The depth to which fractional points get cuts.
_PATIENCE = 8


class Tree:
    def __init__(
        self, clock: Clock, problem: TwoStage, master: BendersMaster, candidates: Candidates
    ) -> None:
        self._clock, self._problem, self._master = clock, problem, master
        self._candidates = candidates
        steps = problem.instance.program.integrality[: master.count]
        self._steps = np.pad(steps, (0, len(master.program.cost) - len(steps)))
        self._units = np.where(self._steps > 0, self._steps, 1)
        self._unsettled = np.inf  # The least bound of a node that no cut could close.
        self._node = self._fruitless = 0

    def search(
        self, program: Linear, cutoff: Callable[[], float], is_due: Callable[[], bool]
    ) -> None:
        """``program`` is the master problem with the root's cuts."""
        units, level = sparse.diags_array(self._units), self._master.level

        def separate(node: scip.Node) -> scip.Separation | None:
            self._clock.check()
            self._clock.spend(5e-4 + 1e-7 * node.entries)
            self._candidates.raise_bound(min(level + node.bound, cutoff(), self._unsettled))
            if is_due():
                return None
            x, is_new, self._node = node.x * self._units, node.number != self._node, node.number
            if node.is_integral and (leak := self._leak(node)) is not None:
                return scip.Separation(program.matrix[:0], np.zeros(0), cutoff() - level, leak)
            if node.is_integral:
                matrix, floors = self._at_integers(x, cutoff)
            elif is_new and node.depth <= _DEEPEST:
                matrix, floors = self._violated(x, x[: self._master.count], _WEAK)
            else:
                matrix, floors = program.matrix[:0], np.zeros(0)
            return scip.Separation(matrix @ units, floors, cutoff() - level)

        whole = program.scaled(self._units, np.ones(1))[0]
        margin = 1e-9 * (self._steps > 0)
        whole = whole._replace(bounds=(whole.bounds[0] - margin, whole.bounds[1] + margin))
        if scip.minimise_lazily(whole, self._steps > 0, cutoff() - level, separate):
            self._candidates.raise_bound(min(cutoff(), self._unsettled))

    def _leak(self, node: scip.Node) -> int | None:
        """The integer that is least whole, if rounding breaks a row of the first stage."""
        x, n = node.x * self._units, self._master.count
        fractions = abs(node.x - node.x.round()) * (self._steps > 0) * node.is_open
        is_broken = self._problem.violation(self._problem.instance.program.rounded(x[:n]))
        return int(fractions.argmax()) if is_broken and fractions.any() else None

    def _at_integers(self, x: np.ndarray, cutoff: Callable[[], float]) -> Cuts:
        problem, n = self._problem, self._master.count
        u = problem.instance.program.rounded(np.clip(x[:n], *problem.box))
        if len((cuts := self._violated(x, u, _VIOLATION))[1]):
            return cuts
        is_binary, tangents = problem.digits.is_digit.all(), self._candidates.exact(u)
        # One that is cheaper than the incumbent was refused, for what rounding did to its rows.
        if (
            not (is_binary and tangents.is_known)
            or tangents.cost < self._candidates.cost - _VIOLATION
        ):
            bound = self._master.level + self._master.program.cost @ x
            self._unsettled = min(self._unsettled, bound)
        if not is_binary:
            return cuts
        # A no-good cut: some digits must change, enough of them to make up what this one lacks.
        # It is the combinatorial Benders cut of Codato and Fischetti (2006).
        lack, slopes = tangents.cost - cutoff(), tangents.slopes
        if len(tangents.violations):
            lack, slopes = tangents.violations[0], tangents.normals[0]
        shares = np.clip((2 * u - 1) * slopes / max(lack, 1e-9), 0, 1)
        shares = np.where(shares > 1e-9, np.maximum(shares, 1e-3), 0) if tangents.is_known else 1
        row = np.where(tangents.is_relied_on, 1, shares) * (1 - 2 * u)
        return sparse.csr_array(np.pad(row, (0, len(x) - n))[None]), np.array([1 + row @ u])

    def _violated(self, x: np.ndarray, u: np.ndarray, least: float) -> Cuts:
        # Without its indicators a relaxation may say nothing. It is then seldom asked.
        self._fruitless += 1
        is_idle = self._fruitless > _PATIENCE and self._fruitless % _PATIENCE
        if is_idle and not (self._problem.is_convex or self._problem.has_integer_recourse):
            return sparse.csr_array((0, len(x))), np.zeros(0)
        matrix, floors = self._master.cuts(u, self._candidates.relaxed(u), x[len(u)])
        is_violated = floors - matrix @ x > least * np.maximum(abs(floors), 1)
        self._fruitless *= not is_violated.any()
        return matrix[is_violated], floors[is_violated]
