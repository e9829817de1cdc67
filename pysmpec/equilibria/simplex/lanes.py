"""Some lanes, each with a basis of its own. A sparse factor of that gives gradients and facets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pysmpec.core.clock import Clock
from pysmpec.equilibria.simplex.face import LaneSolution
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import Affine
from pysmpec.program.polyhedron import Polyhedron
from pysmpec.program.stated import LinearProgram

_ROUNDING = 1e-13
_FLAT_FACET = 1e-8  # A side that moves more slowly than this does so by rounding.


class LaneRates(NamedTuple):
    """One lane along some directions, with a column for each."""

    rates: sparse.csr_array  #: Of the block's variables.
    sides: np.ndarray  #: What must not become negative, and moves.
    side_rates: np.ndarray


@dataclass(eq=False)
class OwnRegions:
    """``Regions`` describes the methods."""

    form: Affine
    program: Polyhedron
    x: np.ndarray
    data: np.ndarray
    parameters: np.ndarray
    answers: list[LaneSolution]
    clock: Clock

    def __post_init__(self) -> None:
        self.grades = np.array([each.grade for each in self.answers])
        self.hints = np.zeros(len(self.answers), np.int32)  # The solver keeps its own.

    def values(self, columns: np.ndarray) -> np.ndarray:
        return np.array([each.values[columns] for each in self.answers])

    def gradients(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array(
            [w @ own.rates[columns] for w, own in zip(weights, self._by_decisions, strict=True)]
        )

    def slopes(self, columns: np.ndarray) -> np.ndarray:
        return self._by_decisions[0].rates[columns].toarray()

    def reach(self, direction: np.ndarray) -> np.ndarray:
        ends = np.empty((len(self.data), 2))
        for own, (_, sides, rates) in zip(ends, self._along(direction[None]), strict=True):
            lengths = np.maximum(sides, 0) / rates[:, 0]
            own[:] = (
                lengths[rates[:, 0] > 0].min(initial=np.inf),
                -lengths[rates[:, 0] < 0].max(initial=-np.inf),
            )
        return ends

    def facets(self) -> np.ndarray:
        table = np.vstack([np.c_[each.sides, each.side_rates] for each in self._by_decisions])
        return table / np.linalg.norm(table[:, 1:], axis=1, keepdims=True)

    def violations(self) -> np.ndarray:
        return np.array(
            [
                np.r_[
                    answer.values[-1],
                    own.rates[[-1]].toarray()[0],
                    answer.conflict is not None and self.form.is_linear_in_leader,
                ]
                for answer, own in zip(self.answers, self._by_decisions, strict=True)
                if answer.grade == Grade.INFEASIBLE
            ]
        )

    def moved(self, x: np.ndarray) -> OwnRegions:
        if x is self.x:
            return self
        parameters, answers = self.form.parameters(x, self.data), []
        for answer, own in zip(self.answers, parameters, strict=True):
            if answer.basic is not None:
                offsets = sparse.csr_array(self.form.sparse_constants @ own[:, None])
                z, prices = (
                    each.toarray()[:, 0] for each in self._basic_solution(answer, own, offsets)
                )
                answer = answer._replace(values=z, prices=prices)
            answers.append(answer)
        return replace(self, x=x, parameters=parameters, answers=answers)

    @cached_property
    def _by_decisions(self) -> list[LaneRates]:
        return self._along(np.eye(self.x.shape[-1])[self.form.seen])

    def _along(self, directions: np.ndarray) -> list[LaneRates]:
        form, found = self.form, []
        points = np.broadcast_to(self.x, (len(self.data), self.x.shape[-1]))
        for x, data, parameters, answer in zip(
            points, self.data, self.parameters, self.answers, strict=True
        ):
            self.clock.check()
            self.clock.spend(4e-3 + 8e-7 * self.program.size * (1 + len(directions) / 200))
            rates = form.rates(x, np.tile(data, (len(directions), 1)), directions)
            # A coefficient that changes acts as an offset that does, times its variable.
            z, entries = np.nan_to_num(answer.values), form.varying
            corrections = slice(form.own_parameters, form.own_parameters + len(entries.rows))
            rates[:, corrections] = rates[:, entries.parameters] * z[entries.columns]
            offsets = form.sparse_constants @ sparse.csr_array(rates.T)
            found.append(self._linearised(answer, parameters, offsets))
        return found

    def _linearised(
        self, answer: LaneSolution, parameters: np.ndarray, offsets: sparse.csr_array
    ) -> LaneRates:
        """``offsets`` are the rates of the rows, at fixed variables."""
        form, program, width = self.form, self.program, offsets.shape[1]
        if answer.is_active is None or answer.is_zero is None:
            elastic = np.zeros(width) if answer.conflict is None else -answer.conflict @ offsets
            rates = sparse.vstack([sparse.csr_array((form.size, width)), elastic[None]], "csr")
            return LaneRates(rates, np.zeros(0), np.zeros((0, width)))
        rates, prices = self._basic_solution(answer, parameters, offsets)
        matrix, rows, is_active = form.matrix_at(parameters), program.constraints, answer.is_active
        slacks = (matrix @ answer.values + form.sparse_constants @ parameters)[rows]
        # An active constraint's slack does not move, and any other's price does not.
        sides = np.where(is_active, 0 if answer.prices is None else answer.prices, slacks)
        moves = prices + _rows_times((matrix @ rates + offsets)[rows], ~is_active)
        is_moving = (abs(moves) @ np.ones(width) > _FLAT_FACET) & ~(is_active & program.is_equality)
        is_two_sided = answer.is_zero.copy()
        is_two_sided[-1] = answer.grade == Grade.FEASIBLE and not is_active[-1]  # The elastic one.
        table = np.c_[sides[is_moving], moves[is_moving].toarray()]
        table = np.r_[table, -table[is_two_sided[is_moving]]]
        return LaneRates(rates, table[:, 0], table[:, 1:])

    def _basic_solution(
        self, answer: LaneSolution, parameters: np.ndarray, offsets: sparse.csr_array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The variables and the prices that a basis gives, for each column of offsets."""
        program, basic, is_active = self.program, answer.basic, answer.is_active
        assert basic is not None and is_active is not None
        width, matrix = len(program.columns), program.matrix(parameters)
        # The basic columns are as many as the active rows, and the other rows play no part.
        columns, rows = (
            basic[basic < width],
            np.setdiff1d(np.arange(width, program.size), basic, True),
        )
        active = matrix[rows - width]
        factor = splu(active[:, columns].tocsc())

        def solved(sides: sparse.csr_array, how: str) -> sparse.csr_array:
            # Most decisions move only bounds, or only costs.
            moving = np.unique(sides.indices)
            table = factor.solve(sides[:, moving].toarray("F"), how)
            at, by = np.nonzero(abs(table) > _ROUNDING)
            return sparse.csr_array((table[at, by], (at, moving[by])), sides.shape)

        own = np.flatnonzero(is_active)
        entries = 1 / program.factors[own], (own, program.places[own])
        to_prices = sparse.csr_array(entries, (len(is_active), program.size))
        ends = -to_prices.T.tocsr() @ offsets[program.constraints]
        values = solved(ends[rows] - active @ ends[:width], "N")
        values = ends[:width] + _placed(values, columns, width)
        if not isinstance(program, LinearProgram):  # The multipliers are among the columns.
            return values, sparse.csr_array((len(is_active), offsets.shape[1]))
        costs = program.cost_map @ offsets
        duals = solved(costs[columns], "T")
        reduced = _placed(costs[:width] - active.T @ duals, np.arange(width), program.size)
        prices = to_prices @ (reduced + _placed(duals, rows, program.size))
        z = sparse.vstack([values, program.multiplier_values(prices, offsets)], "csr")
        return z[np.argsort(np.r_[program.columns, program.multipliers], kind="stable")], prices


def _rows_times(table: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return sparse.diags_array(factors, dtype=float) @ table


def _placed(table: sparse.csr_array, rows: np.ndarray, height: int) -> sparse.csr_array:
    """The table as these rows of a taller one."""
    entries = table.tocoo()
    return sparse.csr_array(
        (entries.data, (rows[entries.row], entries.col)), (height, table.shape[1])
    )
