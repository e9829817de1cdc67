"""Tests, at a point and in every scenario, a Follower whose convexity has no proof beforehand.

Its optimality conditions hold there. They give its optimum if the gradient ``F`` of its Lagrangian
meets Minty's condition, ``F(z) . (z - y) >= 0`` for every feasible ``z``. Where ``F`` is affine,
its curvature at ``y`` decides that. Otherwise the condition is also tried at many ``z``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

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
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.curvature import Curvature
from pysmpec.program.instance import Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator

_FEWEST_TRIALS, _MOST_TRIALS, _TRIAL_ENTRIES, _CHUNK_ENTRIES = 32, 4096, 2**22, 2**20
_REACH = 10.0  # How far to look along a variable with no bound, in its units.


class Unproved(NamedTuple):
    """A follower that may not be convex, or that is monotone only by the user's word."""

    name: str
    is_vouched: bool
    own: np.ndarray  #: Its variables, among the Program's.
    #: Of the Program's variables and data: ``F``, the equalities and the inequalities' slacks.
    conditions: ca.Function
    is_affine: bool  #: Whether ``F`` is, in its own variables.


def unproved_in(lowering: Lowering) -> list[Unproved]:
    program, found = lowering.program, []
    for each in lowering.model.followers:
        if each.is_doubtful or (each.is_monotone and each.objective is None):
            own, rows, is_equality = lowering.feasible_set(each)
            mapping = column(lowering.translate(slope, each) for slope in each.slopes)
            outputs = [mapping, rows[is_equality].values, rows[~is_equality].values]
            conditions = ca.Function("own", [program.variables.values, program.data], outputs)
            is_flat = is_affine(mapping, pick(program.variables.values, own))
            found.append(Unproved(each.name, each.is_monotone, own, conditions, is_flat))
    return found


def first_nonconvex(
    followers: Sequence[Unproved],
    program: Program,
    units: np.ndarray,
    point: Point,
    data: np.ndarray,
) -> tuple[Unproved, int] | None:
    """A follower, and a scenario in which it fails. ``units`` are the variables' typical sizes."""
    for follower in followers:
        test = _Test(follower, program, units)
        for part in slices(len(data), max(_CHUNK_ENTRIES // len(units), 1)):
            # A scenario with no equilibrium may lack one for this very reason.
            per_scenario = np.asarray(point.per_scenario[part])
            per_scenario = np.where(
                np.isnan(per_scenario),
                program.inside(program.start, 0.1)[program.first_stage :],
                per_scenario,
            )
            if (
                fails := test.fails(Point(point.first_stage, per_scenario), data[part], len(data))
            ).any():
                return follower, part.start + int(fails.argmax())
    return None


def verdict(follower: Unproved, program: Program, where: str, gain: float = np.nan) -> str:
    """What to say of a follower that fails. A counterexample to the user's word is an error."""
    if follower.is_vouched:
        names = listing(program.variables[follower.own].names, 3)
        raise ModelError(
            f"Follower {follower.name!r} has monotone=True, but its mapping falls{where} along a "
            f"move of {names}. Correct the mapping, or drop monotone=True."
        )
    outcome = (
        f", and could gain {gain:.3g} by deviating. So this is no equilibrium"
        if gain > 1e-9
        else ", so its optimality conditions do not show that this is its best"
    )
    return (
        f"Follower {follower.name!r} is not convex{where}{outcome}. "
        "Bound its variables, or the leader's, to where it is convex."
    )


class _Test:
    def __init__(self, follower: Unproved, program: Program, units: np.ndarray) -> None:
        self._follower, self._units = follower, units[follower.own]
        symbols = program.variables.values
        mapping, equalities, slacks = (
            column([each]) for each in follower.conditions.call([symbols, program.data])
        )
        self._curvature = Curvature(program, units, follower.own, mapping, equalities)
        # An equality must be affine: a move of the follower leaves its slopes as they are.
        own = pick(symbols, follower.own)
        slopes = derivative(equalities, own)
        slopes = nonzeros(slopes) * constant(self._units[pattern(slopes)[1]])
        moved = ca.substitute(
            slopes,
            own,
            own + constant(self._units * (0.5 + np.cos(np.arange(len(follower.own))) / 4)),
        )
        bends = ca.mmax(column([0, ca.fabs(moved - slopes)])) - 1e-7 * ca.mmax(
            column([0, ca.fabs(slopes)])
        )
        self._bends = tabulator(program, bends)
        self._width = len(units)
        self._box = tuple(end[follower.own] for end in program.box)
        outputs = column([mapping, ca.mmin(column([0, slacks]))])
        is_used = incidence(outputs, symbols).sum(axis=0) > 0
        is_used[follower.own] = False
        self._inputs = np.r_[follower.own, np.flatnonzero(is_used)]
        self._table = Tabulator(pick(symbols, self._inputs), column([]), program.data, outputs)

    def fails(self, point: Point, data: np.ndarray, count: int) -> np.ndarray:
        """For each of these scenarios, of which there are ``count`` in all."""
        fails, n = self._curvature.is_negative(point, data), len(self._units)
        fails |= self._bends(point.per_scenario, point.first_stage, data)[:, 0] > 0
        if self._follower.is_affine:
            return fails
        trials = np.clip(
            _TRIAL_ENTRIES // (count * len(self._inputs)), _FEWEST_TRIALS, _MOST_TRIALS
        )
        copies = int(np.clip(_CHUNK_ENTRIES // (len(data) * self._width), 1, trials))
        point, data = (
            Point(point.first_stage, np.tile(point.per_scenario, (copies, 1))),
            np.tile(data, (copies, 1)),
        )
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
