"""Some lanes, each with a basis of its own. A sparse factor of that gives gradients and facets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pysmpec.equilibria.simplex.face import Answer
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import Affine
from pysmpec.program.stated import LinearProgram

_FLAT_FACET = 1e-8  # A side that moves more slowly than this does so by rounding.


class Linearised(NamedTuple):
    """One lane along some directions, with a column for each."""

    rates: sparse.csr_array  #: Of the block's variables.
    sides: np.ndarray  #: What must not become negative, and moves.
    side_rates: np.ndarray


@dataclass(eq=False)
class OwnRegions:
    """``Regions`` describes the methods."""

    form: Affine
    program: LinearProgram
    x: np.ndarray
    data: np.ndarray
    parameters: np.ndarray
    answers: list[Answer]

    def __post_init__(self) -> None:
        self.grades = np.array([each.grade for each in self.answers])
        self.hints = np.zeros(len(self.answers), np.int32)  # The solver keeps its own.

    def values(self, columns: np.ndarray) -> np.ndarray:
        return np.array([each.values[columns] for each in self.answers])

    def gradients(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.array(
            [w @ own.rates[columns] for w, own in zip(weights, self._by_decisions, strict=True)]
        )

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
                z, prices = self._basic_solution(
                    answer, own, self.form.sparse_constants @ own[:, None]
                )
                answer = answer._replace(values=z[:, 0], prices=prices[:, 0])
            answers.append(answer)
        return replace(self, x=x, parameters=parameters, answers=answers)

    @cached_property
    def _by_decisions(self) -> list[Linearised]:
        return self._along(np.eye(self.x.shape[-1])[self.form.seen])

    def _along(self, directions: np.ndarray) -> list[Linearised]:
        form, found = self.form, []
        points = np.broadcast_to(self.x, (len(self.data), self.x.shape[-1]))
        for x, data, parameters, answer in zip(
            points, self.data, self.parameters, self.answers, strict=True
        ):
            rates = form.rates(x, np.tile(data, (len(directions), 1)), directions)
            # A coefficient that changes acts as an offset that does, times its variable.
            z, entries = np.nan_to_num(answer.values), form.varying
            corrections = slice(form.own_parameters, form.own_parameters + len(entries.rows))
            rates[:, corrections] = rates[:, entries.parameters] * z[entries.columns]
            found.append(self._linearised(answer, parameters, form.sparse_constants @ rates.T))
        return found

    def _linearised(
        self, answer: Answer, parameters: np.ndarray, offsets: np.ndarray
    ) -> Linearised:
        """``offsets`` are the rates of the rows, at fixed variables."""
        form, program = self.form, self.program
        if answer.is_active is None or answer.prices is None:
            rates = np.zeros((form.size + 1, offsets.shape[1]))
            rates[-1] = 0 if answer.conflict is None else -answer.conflict @ offsets
            return Linearised(sparse.csr_array(rates), rates[:0, :0].ravel(), rates[:0])
        rates, prices = self._basic_solution(answer, parameters, offsets)
        matrix, is_active = form.matrix_at(parameters)[program.constraints], answer.is_active
        slacks = matrix @ answer.values + (form.sparse_constants @ parameters)[program.constraints]
        sides = np.where(is_active, answer.prices, slacks)
        moves = np.where(is_active[:, None], prices, matrix @ rates + offsets[program.constraints])
        is_moving = abs(moves).max(axis=1, initial=0) > _FLAT_FACET
        is_moving &= ~(is_active & program.is_equality)
        # An equality that is not active must still hold, and the elastic variable must stay zero.
        is_two_sided = program.is_equality.copy()
        is_two_sided[-1] = answer.grade == Grade.FEASIBLE and not is_active[-1]
        is_two_sided &= is_moving
        return Linearised(
            sparse.csr_array(np.where(abs(rates) > 1e-13, rates, 0)),
            np.r_[sides[is_moving], -sides[is_two_sided]],
            np.r_[moves[is_moving], -moves[is_two_sided]],
        )

    def _basic_solution(
        self, answer: Answer, parameters: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variables and the prices that a basis gives, for each column of offsets."""
        program, basic, is_active = self.program, answer.basic, answer.is_active
        assert basic is not None and is_active is not None
        rows = program.matrix(parameters)
        matrix = sparse.hstack([rows, -sparse.eye_array(rows.shape[0])], format="csc")
        factor, factors = splu(matrix[:, basic]), program.factors[:, None]
        values, costs = np.zeros((program.size, offsets.shape[1])), program.cost_map @ offsets
        values[program.places[is_active]] = (-offsets[program.constraints] / factors)[is_active]
        # Most decisions move only bounds, or only costs.
        if len(moving := np.flatnonzero(values.any(axis=0))):
            values[np.ix_(basic, moving)] = -factor.solve(matrix @ values[:, moving])
        if len(moving := np.flatnonzero(costs[basic].any(axis=0))):
            costs[:, moving] -= matrix.T @ factor.solve(costs[np.ix_(basic, moving)], "T")
        prices = is_active[:, None] * costs[program.places] / factors
        z = np.empty((self.form.size + 1, offsets.shape[1]))
        z[program.columns] = values[: len(program.columns)]
        z[program.multipliers] = program.multiplier_values(prices, offsets)
        return z, prices
