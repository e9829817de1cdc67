"""The linear algebra of all the scenarios together, in time that grows in step with their number.

The unknowns are the first-stage variables, and then each scenario's in turn. A scenario's rows hold
only the first and its own, so a matrix of them is an *arrowhead*.
"""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pysmpec.backends.algebra import column, derivative, nonzeros, pattern
from pysmpec.core.clock import Clock
from pysmpec.core.threads import slices
from pysmpec.program.instance import Instance
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator

_REFINEMENTS = 3
_ROWS_AT_ONCE, _ENTRIES_AT_ONCE = 2**16, 2**22


class StackedRows:
    """The means of the ``shared`` expressions, and then the ``own`` ones in each scenario."""

    def __init__(self, program: Program, shared: ca.SX, own: ca.SX) -> None:
        self._program, self.shared, self.own = program, shared.numel(), own.numel()
        slopes = derivative(both := column([shared, own]), program.variables.values)
        self._places = pattern(slopes)
        self._values, self._slopes = (tabulator(program, e, True) for e in (both, nonzeros(slopes)))

    def values(self, instance: Instance, unknowns: np.ndarray) -> np.ndarray:
        table = self._values(*self._arguments(instance, unknowns))
        return np.r_[
            instance.probabilities @ table[:, : self.shared], table[:, self.shared :].ravel()
        ]

    def slopes(self, instance: Instance, unknowns: np.ndarray) -> sparse.csr_array:
        program, (rows, columns), k = self._program, self._places, np.arange(len(instance))[:, None]
        entries = self._slopes(*self._arguments(instance, unknowns))
        entries[:, rows < self.shared] *= instance.probabilities[:, None]
        rows = rows + self.own * k * (rows >= self.shared)
        columns = columns + program.per_scenario * k * (columns >= program.first_stage)
        shape = self.shared + self.own * len(instance), len(unknowns)
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape)

    def scenarios(self, count: int) -> np.ndarray:
        """Of each row, with -1 for a shared one."""
        return np.r_[np.full(self.shared, -1), np.repeat(np.arange(count), self.own)]

    def _arguments(self, instance: Instance, unknowns: np.ndarray) -> tuple[np.ndarray, ...]:
        first_stage, own = np.split(unknowns, [self._program.first_stage])
        return own.reshape(len(instance), self._program.per_scenario), first_stage, instance.data


class Arrowhead:
    """A factorisation of ``K``, given the scenario of each row and of each column, or else -1.

    It eliminates each scenario's block, which leaves a small Schur complement. Ties make the blocks
    singular, so it does that in the damped least-squares system ``[[d, K'], [K, -d]]``.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        rows: np.ndarray,
        columns: np.ndarray,
        clock: Clock,
        damping: float,
    ) -> None:
        self._height, self._width = matrix.shape
        self._damping, diagonal = (
            damping,
            np.repeat([damping, -damping], [self._width, self._height]),
        )
        whole = sparse.block_array([[None, matrix.T], [matrix, None]]) + sparse.diags_array(
            diagonal
        )
        labels = np.r_[columns, rows]
        self._order, border = np.argsort(labels, kind="stable"), int((labels < 0).sum())
        whole = self._whole = sparse.csr_array(whole)[self._order][:, self._order]
        size = int((labels == 0).sum())
        size *= max(min(_ROWS_AT_ONCE, _ENTRIES_AT_ONCE // max(border, 1)) // max(size, 1), 1)
        complement, self._blocks = whole[:border, :border].toarray(), []
        for part in slices(len(labels) - border, max(size, 1)):
            clock.check()
            strip = whole[(part := slice(part.start + border, part.stop + border))]
            links, factor = (
                strip[:, :border].tocsc(),
                splu(strip[:, part].tocsc(), panel_size=1, relax=1),
            )
            held = np.flatnonzero(np.diff(links.indptr))
            complement[np.ix_(held, held)] -= links[:, held].T @ factor.solve(
                links[:, held].toarray("F")
            )
            self._blocks.append((part, links, factor))
        self._border, self._complement = border, lapack.dgetrf(complement)[:2]
        clock.spend(2e-3 + 2e-6 * len(labels))

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The shortest of the least-squares solutions."""
        return self._refined(np.r_[np.zeros(self._width), sides])

    def null_part(self, vector: np.ndarray) -> np.ndarray:
        """The projection of a vector on the null space."""
        return self._damping * self._refined(np.r_[vector, np.zeros(self._height)])

    def _refined(self, sides: np.ndarray) -> np.ndarray:
        sides, solution = sides[self._order], np.empty(len(sides))
        found = self._solved(sides)
        for _ in range(_REFINEMENTS):
            if abs(misses := sides - self._whole @ found).max() <= 1e-10 * abs(sides).max():
                break
            found += self._solved(misses)
        solution[self._order] = found
        return solution[: self._width]

    def _solved(self, sides: np.ndarray) -> np.ndarray:
        reduced = sides[: self._border].copy()
        for part, links, factor in self._blocks:
            reduced -= links.T @ factor.solve(sides[part])
        first = lapack.dgetrs(*self._complement, reduced)[0]
        rest = (factor.solve(sides[part] - links @ first) for part, links, factor in self._blocks)
        return np.concatenate([first, *rest])
