"""A two-stage mixed-integer program, and the way between its first stage and the decision."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import column
from pysmpec.backends.linear import Linear, Range
from pysmpec.program.instance import Instance
from pysmpec.program.single_level.terms import Terms


class Digits(NamedTuple):
    """The new first-stage variables. The decision is ``origin`` plus their weighted sums."""

    origin: np.ndarray
    decisions: np.ndarray
    weights: np.ndarray
    is_digit: np.ndarray  #: The others are decisions as they were.

    def decision(self, digits: np.ndarray) -> np.ndarray:
        return self.origin + np.bincount(self.decisions, self.weights * digits, len(self.origin))

    def of(self, decision: np.ndarray) -> np.ndarray:
        values = (decision - self.origin)[self.decisions] / self.weights
        return np.where(self.is_digit, np.floor(values + 1e-9) % 2, values)


class Indicators(NamedTuple):
    """Each column is zero wherever its digit has the value."""

    columns: np.ndarray
    digits: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class TwoStage:
    """It is linear in each scenario. Its only pairs are the indicators'."""

    instance: Instance
    digits: Digits
    indicators: Indicators
    has_products: bool  #: Whether any were linearised.

    @classmethod
    def unreduced(cls, instance: Instance) -> "TwoStage":
        """For a search that reads no ``terms``, and so needs nothing to be linear."""
        count, nothing = instance.program.first_stage, np.zeros(0, dtype=int)
        digits = Digits(np.zeros(count), np.arange(count), np.ones(count), np.zeros(count, bool))
        return cls(instance, digits, Indicators(nothing, nothing, nothing), False)

    @property
    def box(self) -> Range:
        program = self.instance.program
        return program.lower[: program.first_stage], program.upper[: program.first_stage]

    @property
    def has_integer_recourse(self) -> bool:
        program = self.instance.program
        return bool(program.integrality[program.first_stage :].any())

    @property
    def is_convex(self) -> bool:
        """Whether each scenario's cost is that of its linear relaxation."""
        return not (len(self.indicators.columns) or self.has_integer_recourse)

    @cached_property
    def terms(self) -> Terms:
        """Of the objective, the equalities and the inequalities."""
        program = self.instance.program
        rows = program.objective, program.equalities.values, program.inequalities.values
        terms = Terms.of(column(rows), self.instance)
        assert terms is not None
        return terms

    @cached_property
    def recourse_rows(self) -> np.ndarray:
        """Those of the ``terms`` that hold per-scenario variables, but for the objective."""
        return np.setdiff1d(self.terms.rows[self.terms.columns >= 0], 0)

    def violation(self, u: np.ndarray) -> float:
        """Of the first stage's own rows. It is zero where that is only rounding."""
        _, matrix, (floors, tops), _ = self.first_stage
        miss = float(np.maximum(floors - matrix @ u, matrix @ u - tops).max(initial=0))
        return miss * (miss > 1e-9 + 1e-15 * abs(u).max())

    @cached_property
    def first_stage(self) -> Linear:
        """The other rows, in each scenario in which they differ. It has no cost."""
        program, terms, n = self.instance.program, self.terms, self.instance.program.first_stage
        terms = terms[~np.isin(terms.rows, np.append(self.recourse_rows, 0))]
        varies = np.isin(terms.rows, terms.rows[np.not_equal(*terms.ranges)])
        blocks, rows = [], []
        for own, scenarios in ((terms[~varies], slice(1)), (terms[varies], slice(None))):
            table = np.unique(own.table(scenarios), axis=0)
            listed, at = np.unique(own.rows, return_inverse=True)
            at = at + len(listed) * np.arange(len(table))[:, None]
            places = at.ravel(), np.tile(own.decisions % (n + 1), len(table))
            blocks.append(
                sparse.csr_array((table.ravel(), places), (len(listed) * len(table), n + 1))
            )
            rows.append(np.tile(listed, len(table)))
        whole = sparse.vstack(blocks, "csr")
        floors = -whole[:, [n]].toarray()[:, 0]
        tops = np.where(np.concatenate(rows) <= len(program.equalities), floors, np.inf)
        return Linear(np.zeros(n), whole[:, :n], (floors, tops), self.box)
