"""Tests, at a point and in every scenario, a Follower whose convexity has no proof beforehand.

Its optimality conditions hold there. They give its optimum if the gradient ``F`` of its Lagrangian
meets Minty's condition, ``F(z) . (z - y) >= 0`` for every feasible ``z``. Where ``F`` is affine,
its curvature at ``y`` decides that. Otherwise the condition is also tried at many ``z``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import (
    column,
    constant,
    derivative,
    incidence,
    is_affine,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.clock import check_grace
from pysmpec.core.errors import ModelError, listing
from pysmpec.core.threads import slices
from pysmpec.modelling.followers import Statement
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.curvature import Curvature
from pysmpec.program.instance import Point
from pysmpec.program.residuals import tabulator
from pysmpec.results.sources import Chunk

_FEWEST_TRIALS, _MOST_TRIALS, _TRIAL_ENTRIES, _CHUNK_ENTRIES = 32, 4096, 2**22, 2**20
_REACH = 10.0  # How far to look along a variable with no bound, in its units.


def tests_for(lowering: Lowering, units: np.ndarray) -> list[ConvexityTest]:
    """For each follower that may not be convex, or that is monotone only by the user's word.

    ``units`` are the variables' typical sizes.
    """
    return [
        ConvexityTest(lowering, each, units)
        for each in lowering.model.followers
        if each.is_doubtful or (each.is_monotone and each.objective is None)
    ]


def first_nonconvex(tests: Sequence[ConvexityTest], chunk: Chunk) -> tuple[int, Chunk] | None:
    """The place of a test that fails, and a possible scenario in which it does."""
    chunk = chunk.possible()
    for k, test in enumerate(tests):
        if (row := test.first_failure(chunk.point, chunk.rows.data)) is not None:
            return k, chunk.taken(np.array([row]))
    return None


class ConvexityTest:
    """It holds no expression, so it can go to a Dask worker."""

    def __init__(self, lowering: Lowering, follower: Statement, units: np.ndarray) -> None:
        program, (places, rows, is_equality) = lowering.program, lowering.feasible_set(follower)
        symbols, self._units = program.variables.values, units[places]
        mapping = column(lowering.translate(slope, follower) for slope in follower.slopes)
        equalities, slacks = rows[is_equality].values, rows[~is_equality].values
        own = pick(symbols, places)
        self.name, self._is_vouched = follower.name, follower.is_monotone
        self.is_affine = is_affine(mapping, own)  #: Whether ``F`` is, in its own variables.
        self._variables = program.variables[places].names
        self._start = program.inside(program.start, 0.1)[program.first_stage :]
        self._curvature = Curvature(program, units, places, mapping, equalities)
        # An equality must be affine: a move of the follower leaves its slopes as they are.
        slopes = derivative(equalities, own)
        slopes = nonzeros(slopes) * constant(self._units[pattern(slopes)[1]])
        move = constant(self._units * (0.5 + np.cos(np.arange(len(places))) / 4))
        change = ca.substitute(slopes, own, own + move) - slopes
        most, size = (ca.mmax(column([0, ca.fabs(each)])) for each in (change, slopes))
        self._nonlinearity = tabulator(program, most - 1e-7 * size)
        self._width = len(units)
        self._box = tuple(end[places] for end in program.box)
        outputs = column([mapping, ca.mmin(column([0, slacks]))])
        is_used = incidence(outputs, symbols).sum(axis=0) > 0
        is_used[places] = False
        self._inputs = np.r_[places, np.flatnonzero(is_used)]
        self._table = Tabulator(pick(symbols, self._inputs), column([]), program.data, outputs)

    def first_failure(self, point: Point, data: np.ndarray) -> int | None:
        for part in slices(len(data), max(_CHUNK_ENTRIES // self._width, 1)):
            # A scenario with no equilibrium may lack one for this very reason.
            values = np.asarray(point.per_scenario[part])
            there = Point(point.first_stage, np.where(np.isnan(values), self._start, values))
            if (fails := self._fails(there, data[part], len(data))).any():
                return part.start + int(fails.argmax())
        return None

    def verdict(self, where: str, gain: float) -> str:
        """What to say if it fails. A counterexample to the user's word is an error."""
        if self._is_vouched:
            raise ModelError(
                f"Follower {self.name!r} has monotone=True, but its mapping falls{where} along a "
                f"move of {listing(self._variables, 3)}. Correct the mapping, or drop "
                "monotone=True."
            )
        outcome = (
            f", and could gain {gain:.3g} by deviating. So this is no equilibrium"
            if gain > 1e-9
            else ", so its optimality conditions do not show that this is its best"
        )
        return (
            f"Follower {self.name!r} is not convex{where}{outcome}. "
            "Bound its variables, or the leader's, to where it is convex."
        )

    def _fails(self, point: Point, data: np.ndarray, count: int) -> np.ndarray:
        """For each of these scenarios, of which there are ``count`` in all."""
        fails, n = self._curvature.is_negative(point, data), len(self._units)
        fails |= self._nonlinearity(point.per_scenario, point.first_stage, data)[:, 0] > 0
        if self.is_affine:
            return fails
        trials = np.clip(
            _TRIAL_ENTRIES // (count * len(self._inputs)), _FEWEST_TRIALS, _MOST_TRIALS
        )
        copies = int(np.clip(_CHUNK_ENTRIES // (len(data) * self._width), 1, trials))
        point = Point(point.first_stage, np.tile(point.per_scenario, (copies, 1)))
        data = np.tile(data, (copies, 1))
        values = np.c_[np.tile(point.first_stage, (len(data), 1)), point.per_scenario][
            :, self._inputs
        ]
        here, slopes = values[:, :n].copy(), self._table(values, np.zeros(0), data)[:, :n]
        project = self._curvature.projection(point, data, np.ones_like(here))
        random = np.random.default_rng(0)
        for _ in range(-(-trials // copies)):
            check_grace()
            moves = self._moves(here, project, random)
            values[:, :n] = here + moves
            table = self._table(values, np.zeros(0), data)
            with np.errstate(invalid="ignore"):
                # In here-and-now, the leader's recourse may hold a follower against its slope.
                before, after = (np.where(moves == 0, 0, f * moves) for f in (slopes, table[:, :n]))
                size = abs(after).sum(axis=1) + np.nan_to_num(abs(before), posinf=0).sum(axis=1)
                falls = after.sum(axis=1) < np.minimum(before.sum(axis=1), 0) - 1e-6 * size - 1e-12
            fails |= (falls & (table[:, n] >= 0)).reshape(copies, -1).any(axis=0)
        return fails

    def _moves(
        self,
        here: np.ndarray,
        project: Callable[[np.ndarray], np.ndarray],
        random: np.random.Generator,
    ) -> np.ndarray:
        """Random moves, of one variable or of many, that keep the equalities and often the box."""
        far = _REACH * np.maximum(self._units, abs(here))
        far *= np.where(random.random((len(here), 1)) < 0.25, 30, 1)
        is_box = self._box[1] - self._box[0] < 1e3 * far
        lower, upper = (
            np.where(is_box, end, np.clip(here + sign * far, *self._box)) - here
            for sign, end in zip((-1, 1), self._box, strict=True)
        )
        draws = random.random(here.shape)
        share = random.random((len(here), 1)) ** 2
        is_moved = draws <= np.maximum(share, draws.min(axis=1, keepdims=True))
        moves = is_moved * (lower + (upper - lower) * random.random(here.shape))
        for margin in (0, 0.01, 0.01):
            gap = margin * (upper - lower) * (moves != 0)
            moves = self._units * project(np.clip(moves, lower + gap, upper - gap) / self._units)
        # Half are shorter by up to four decades, since a bound may lie far beyond all that matters.
        return moves * 10 ** -np.maximum(random.uniform(-4, 4, (len(here), 1)), 0)
