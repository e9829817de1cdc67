"""The exact equilibrium of a first stage together with its recourse in every scenario.

An interior-point method (Mehrotra, 1992) shows which side of each pair is zero, and Newton's method
adds the last digits. Linear programs on that branch break the ties for the leader.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import column
from pysmpec.core.risk import mixture, tail_weights
from pysmpec.core.status import Status
from pysmpec.equilibria.stages.arrowhead import Arrowhead, StackedRows
from pysmpec.program.instance import Instance
from pysmpec.program.run import Run
from pysmpec.program.stages import Stages
from pysmpec.program.vector import Vector

_GAPS = 1e-11, 1e-14, 1e-17  # The mean products of the pairs' sides at which to try the branch.
_MOST_ITERATIONS, _MOST_NEWTON_STEPS, _MOST_PROGRAMS = 100, 8, 12
_TO_BOUNDARY = 0.995
_DAMPING, _TIE_DAMPING = 1e-9, 1e-6  # With the first, a null space would be lost to rounding.
REACH = 1e4  #: Of a step along a tie, in scaled units.


class ExactSolver:
    """Its *unknowns* are a point of ``stages.later`` as one vector. There is no second stage."""

    def __init__(self, run: Run, stages: Stages, instance: Instance) -> None:
        self._run, self._stages, self._instance = run, stages, instance
        program, later = stages.instance.program, stages.later.program
        self._leaders, is_own = program.first_stage, program.is_follower_equality
        is_early = stages.is_early_equality
        shared = stages.g, stages.h, program.equalities[is_own & is_early]
        own = later.g, later.h, program.equalities[is_own & ~is_early]
        parts = list(zip(shared, own, strict=True))
        self._rows = [StackedRows(later, one.values, other.values) for one, other in parts]
        units = (np.r_[one.units, np.tile(other.units, len(instance))] for one, other in parts)
        self._tolerances = [np.clip(0.1 * run.options.tolerance / u, 2e-13, 1e-9) for u in units]
        pairs, equalities = (self._rows[k].scenarios(len(instance)) for k in (0, 2))
        self._row_scenarios = np.r_[pairs, equalities]
        # On the central path of the whole, an early pair weighs as much as all the scenarios.
        self._weights = np.where(pairs < 0, 1 / len(instance), 1.0)
        self._column_scenarios = np.r_[
            np.full(len(stages.early), -1), np.repeat(np.arange(len(instance)), later.per_scenario)
        ]
        self._slopes_at: tuple[bytes, list[sparse.csr_array]] | None = None

    def equilibrium(self, unknowns: np.ndarray, mu: float) -> np.ndarray | None:
        """From a point at which the products of the scenarios' pairs' sides are near ``mu**2``."""
        g, h, _ = self._values(unknowns)
        products = mu**2 * self._weights
        larger = (np.hypot(g - h, 2 * np.sqrt(products)) + abs(g - h)) / 2
        a, b = np.where(g > h, [larger, products / larger], [products / larger, larger])
        gaps = list(_GAPS)
        for _ in range(_MOST_ITERATIONS):
            if not len(a) or a @ b <= gaps[0] * len(a):
                if (found := self._on_branch(unknowns)) is not None or len(gaps) == 1:
                    return found
                gaps.pop(0)
            unknowns, a, b = self._interior_step(unknowns, a, b)
            if not np.isfinite(unknowns).all():
                break
        return None

    def best_on_branch(self, unknowns: np.ndarray, radius: float = 0.0) -> np.ndarray:
        """By sequential linear programming. The leader's variables may move by ``radius``."""
        reach, merit = np.inf, self._merit(unknowns)  # A bound would attract what costs nothing.
        g, h, _ = self._values(unknowns)
        if not (radius or merit[0] or self._has_tie(unknowns, g <= h)):
            return unknowns
        for _ in range(_MOST_PROGRAMS):
            step, gain = self._linear_step(unknowns, g <= h, min(radius, reach), reach)
            if reach == np.inf and not np.isfinite(step).all():
                reach = REACH
                continue
            if not (merit[0] or gain > 1e-9 * (1 + abs(merit[1]))) or not np.isfinite(step).all():
                break
            found = self._on_branch(unknowns + step)
            if found is None or not (new := self._merit(found)) < merit:
                reach = float(abs(step).max()) / 4
                continue
            is_exact = not new[0] and abs(merit[1] - new[1] - gain) <= 1e-3 * gain
            unknowns, merit = found, new
            if is_exact:
                break
        return unknowns

    def _values(self, unknowns: np.ndarray) -> list[np.ndarray]:
        return [each.values(self._instance, unknowns) for each in self._rows]

    def _slopes(self, unknowns: np.ndarray) -> list[sparse.csr_array]:
        key = (unknowns[: self._leaders] if self._stages.is_affine else unknowns).tobytes()
        if self._slopes_at is None or self._slopes_at[0] != key:
            found = (each.slopes(self._instance, unknowns) for each in self._rows)
            self._slopes_at = key, [each[:, self._leaders :] for each in found]
        return self._slopes_at[1]

    def _factorised(
        self, unknowns: np.ndarray, first: np.ndarray, second: np.ndarray, damping: float = _DAMPING
    ) -> Arrowhead:
        """The Jacobian, with these weights on the sides of each pair."""
        g, h, equalities = self._slopes(unknowns)
        pairs = (
            sparse.diags_array(first, dtype=float) @ g + sparse.diags_array(second, dtype=float) @ h
        )
        matrix = sparse.vstack([pairs, equalities], "csr")
        matrix.data = np.nan_to_num(matrix.data, posinf=0, neginf=0)
        return Arrowhead(
            matrix, self._row_scenarios, self._column_scenarios, self._run.clock, damping
        )

    def _moved(self, unknowns: np.ndarray, step: np.ndarray) -> np.ndarray:
        return unknowns + np.pad(step, (self._leaders, 0))

    def _interior_step(
        self, unknowns: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """``a`` and ``b`` are positive, and the pairs' sides tend to them."""
        (g, h, equalities), (by_g, by_h, _) = self._values(unknowns), self._slopes(unknowns)
        factor = self._factorised(unknowns, b / (a + b), a / (a + b))

        def direction(
            products: np.ndarray, share: float
        ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
            """It removes that share of the infeasibility. More would end on a boundary that has
            no interior, as where a demand of zero bounds the sales."""
            change, (off_a, off_b) = products - a * b, share * np.array([g - a, h - b])
            step = factor.solve(
                np.r_[(change - b * off_a - a * off_b) / (a + b), -share * equalities]
            )
            da, db = off_a + by_g @ step, off_b + by_h @ step
            # The smaller side's change would be lost in the rounding of the solve.
            da, db = (
                np.where(a < b, (change - a * db) / b, da),
                np.where(a < b, db, (change - b * da) / a),
            )
            return step, da, db, _TO_BOUNDARY / max(-(da / a).min(), -(db / b).min(), _TO_BOUNDARY)

        _, da, db, length = direction(0 * a, 1)
        centring = np.clip(((a + length * da) @ (b + length * db) / (a @ b)) ** 3, 1e-3, 0.3)
        target = centring * (a @ b) / len(a) * self._weights
        step, da, db, length = direction(target - length * da * db, 1 - centring)
        while length > 1e-8 and not all(
            np.isfinite(each).all() for each in self._values(self._moved(unknowns, length * step))
        ):
            length /= 2
        return self._moved(unknowns, length * step), a + length * da, b + length * db

    def _on_branch(self, unknowns: np.ndarray) -> np.ndarray | None:
        """The semismooth Newton method, if that meets the tolerance."""
        for _ in range(_MOST_NEWTON_STEPS):
            g, h, equalities = self._values(unknowns)
            misses = np.r_[np.minimum(g, h), equalities]
            allowed = np.r_[np.minimum(*self._tolerances[:2]), self._tolerances[2]]
            if (abs(misses) <= allowed).all():
                return unknowns
            if not abs(misses).max() < 1e3:
                break
            unknowns = self._moved(
                unknowns, self._factorised(unknowns, g <= h, g > h).solve(-misses)
            )
        return None

    @cached_property
    def _outputs(self) -> tuple[StackedRows, StackedRows]:
        """The cost and the held rows; and the leader's other rows, which must not be negative."""
        program, later = self._stages.instance.program, self._stages.later.program
        halves = program.equalities[~program.is_follower_equality]
        opposite = Vector(-halves.values, halves.names, halves.units)
        limits = Vector.joined([later.inequalities, later.bound_rows, halves, opposite])
        varies = later.varies(limits)
        outputs = StackedRows(later, column([]), column([later.objective, later.held.values]))
        return outputs, StackedRows(later, limits[~varies].values, limits[varies].values)

    def _merit(self, unknowns: np.ndarray) -> tuple[float, float]:
        """The leader's largest violation, and its cost."""
        instance, (outputs, limits) = self._instance, self._outputs
        table = outputs.values(instance, unknowns).reshape(len(instance), -1)
        margins = [
            each.margin(table[:, 1:], instance.probabilities) for each in instance.program.holds
        ]
        violation = -np.r_[limits.values(instance, unknowns), margins, 0].min()
        cost = mixture(instance.risk, table[:, 0], instance.probabilities)
        return violation * (violation > 1e-9), cost

    def _linearised(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
        """The cost's gradient; and the values and the slopes of the leader's rows and margins."""
        instance, (outputs, limits) = self._instance, self._outputs
        table = outputs.values(instance, unknowns).reshape(len(instance), -1)
        weights = np.zeros((1 + len(instance.program.holds), *table.shape))
        weights[0, :, 0] = tail_weights(instance.risk, table[:, 0], instance.probabilities)
        for own, hold in zip(weights[1:], instance.program.holds, strict=True):
            least = 1 + np.array(hold.rows)[table[:, 1:][:, hold.rows].argmin(axis=1)]
            own[np.arange(len(table)), least] = hold.weights(
                hold.slacks(table[:, 1:]), instance.probabilities
            )
        sums = sparse.csr_array(weights.reshape(len(weights), -1))
        slopes = sums @ outputs.slopes(instance, unknowns)
        values = np.r_[limits.values(instance, unknowns), (sums @ table.ravel())[1:]]
        return (
            slopes[[0]].toarray()[0],
            values,
            sparse.vstack([limits.slopes(instance, unknowns), slopes[1:]]),
        )

    def _has_tie(self, unknowns: np.ndarray, is_first: np.ndarray) -> bool:
        """Whether the cost changes along the branch."""
        gradient = self._linearised(unknowns)[0][self._leaders :]
        factor = self._factorised(unknowns, is_first, ~is_first, _TIE_DAMPING)
        free = factor.null_part(factor.null_part(gradient))
        return bool(abs(free).sum() > 1e-7 * (1 + abs(gradient).sum()))

    def _linear_step(
        self, unknowns: np.ndarray, is_first: np.ndarray, radius: float, reach: float
    ) -> tuple[np.ndarray, float]:
        """The best step that keeps the zero sides as they are, and its predicted gain."""
        instance, (g, h, equalities) = self._instance, self._values(unknowns)
        gradient, limits, slopes = self._linearised(unknowns)
        matrix = sparse.vstack([*(each.slopes(instance, unknowns) for each in self._rows), slopes])
        is_zero = np.r_[
            is_first, ~is_first, np.ones(len(equalities), bool), np.zeros(len(limits), bool)
        ]
        slacks = np.r_[
            np.maximum(np.r_[g, h], 0), equalities, np.where(limits < -1e-9, limits, limits.clip(0))
        ]
        rows = np.where(is_zero, 0, -slacks), np.where(is_zero, 0, np.inf)
        ends = np.where(np.arange(len(unknowns)) < self._leaders, radius, reach)
        self._run.clock.spend(1e-2 + 1e-5 * len(unknowns))
        found = highs.minimise_presolved(
            len(instance) * gradient, matrix.tocsr(), rows, (-ends, ends)
        )
        step = found.x if found.status == Status.CONVERGED else np.nan * unknowns
        return step, -float(gradient @ step)
