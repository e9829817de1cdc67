"""The smoothed equilibrium of a first stage that depends on its recourse.

The kernel solves each scenario's block for given early variables, and Newton's method moves those.
Its matrix is the Schur complement of the scenarios' blocks, and each averaged row takes an adjoint.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import column, pick
from pysmpec.backends.ipopt.nlp import Pattern
from pysmpec.backends.ipopt.parts import Symbolic
from pysmpec.backends.kernel.sensitivity import Sums
from pysmpec.core.clock import Clock
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import AdjointRequest, Pool, Request
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Point
from pysmpec.program.vector import Vector

_DIVERGED, _TO_BOUNDARY = 1e9, 0.99
_MOST_STEPS, _MOST_TRIALS = 60, 30
_SOLVED, _ROUNDING = 1e-10, 1e-7  # Of the residual; and of one that no step lessens.


class StagedReduction(Reduction):
    """Of the scenarios, given the early variables. Its last held rows are those to be averaged."""

    def __init__(self, structure: Structure, clock: Clock) -> None:
        stages, blocks = structure.stages, structure.later.blocks
        later, conditions, self._early = stages.later.program, stages.conditions, stages.early
        #: The places of the early variables among the first-stage ones.
        self.early = np.arange(structure.program.first_stage, later.first_stage)
        # Their conditions settle them, so what bounds them binds the leader.
        is_early, bounds = np.isin(np.arange(len(later.variables)), self.early), later.bound_rows
        program = replace(
            later.with_inequalities(bounds[stages.holds_early(bounds)]),
            lower=np.where(is_early, -np.inf, later.lower),
            upper=np.where(is_early, np.inf, later.upper),
            held=Vector.joined([later.held, conditions[varies := later.varies(conditions)]]),
        )
        self.instance, self._program = replace(stages.later, program=program), structure.program
        free = np.full(len(later.variables), np.inf)
        #: The bounds that the early variables' own pairs set.
        self.box = np.array(replace(later, lower=-free, upper=free, g=stages.g, h=stages.h).box)[
            :, self.early
        ]
        is_monotone, is_unique = all(b.is_monotone for b in blocks), all(b.is_plain for b in blocks)
        super().__init__(self.instance, clock, is_monotone, is_unique=is_unique)

        self.averaged = np.arange(len(later.held), len(program.held))
        means, mu = ca.SX.sym("mean", len(self.averaged)), ca.SX.sym("mu")
        places = np.where(varies, len(conditions) + varies.cumsum() - 1, np.arange(len(conditions)))
        both, pairs = column([conditions.values, means]), len(stages.g)
        g, h, equalities = (pick(both, part) for part in np.split(places, [pairs, 2 * pairs]))
        h += mu**2 * g
        rows = column([g + h - ca.sqrt(g**2 + h**2 + 2 * mu**2), equalities])
        given = pick(self.program.variables.values, slice(self.program.first_stage))
        #: The early conditions, in the first-stage variables and then the means.
        self.mu, self.height = np.ones(1), rows.numel()
        self.conditions = Symbolic(column([given, means]), mu, self.mu, 0, rows)

    def start(self, point: Point) -> np.ndarray:
        """The first-stage variables, from a point of the problem or of a sample of it."""
        program, count = self._program, len(point.first_stage)
        own = program.inside(program.start, 0.1)[np.r_[:count, count + self._early]]
        given = np.r_[point.first_stage, point.per_scenario[:1][0, self._early]]
        given = np.where(np.isfinite(given), given, own)
        margin = np.clip((self.box[1] - self.box[0]) / 4, 0, 1e-2)
        given[count:] = np.clip(given[count:], self.box[0] + margin, self.box[1] - margin)
        return given


class EarlyConditions:
    """At one value of mu, and over the scenarios of one pool."""

    def __init__(
        self, reduction: StagedReduction, pool: Pool, probabilities: np.ndarray, request: Request
    ) -> None:
        self._reduction, self._pool, self._weights, self._request = (
            reduction,
            pool,
            probabilities,
            request,
        )
        self._shares = np.eye(len(reduction.original.held))[reduction.averaged]
        self.early, self.width, self.sweeps = reduction.early, reduction.program.first_stage, 0
        # No other scenario blends an early pair's kink, and its smoothing would bias them all.
        reduction.mu[0] = request.mu * np.clip(request.mu, 1e-2, 1)
        self._linearised: tuple[bytes, np.ndarray, np.ndarray, np.ndarray] | None = None

    def solved(self, z: np.ndarray) -> tuple[np.ndarray, bool]:
        """The first-stage variables ``z`` with the early ones moved, and whether they then hold."""
        misses, matrix = self._misses(z), self._linearised and self._linearised[3]
        for _ in range(_MOST_STEPS):
            if not _SOLVED < (size := np.linalg.norm(misses)) < np.inf:
                break
            is_fresh, step = matrix is None, np.zeros(len(z))
            matrix = self.jacobian(z) if matrix is None else matrix
            step[self.early] = least_squares(matrix[:, self.early], -misses)
            step /= max(abs(step).max() / (1 + abs(z).max()), 1)
            for length in 0.5 ** np.arange(_MOST_TRIALS if is_fresh else 1):
                trial = self.inside(z + length * step, z)
                if (new := np.linalg.norm(found := self._misses(trial))) < size:
                    z, misses = trial, found
                    break
            if is_fresh and not new < size:
                break
            if not new < size / 8:  # Until then, an old Jacobian serves.
                matrix = None
        return z, bool(np.linalg.norm(misses) <= _ROUNDING)

    def inside(self, z: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Short of the early variables' bounds, beyond which there may be no recourse."""
        ends = self._reduction.box.copy()
        is_finite, own = np.isfinite(ends), np.broadcast_to(origin[self.early], ends.shape)
        ends[is_finite] += (1 - _TO_BOUNDARY) * (own - ends)[is_finite]
        z = z.copy()
        z[self.early] = np.clip(z[self.early], *ends)
        return z

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        return self._at(z)[3]

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Of the conditions' weighted sum."""
        (_, inputs, chain, _), nlp = self._at(z), self._reduction.conditions
        own = symmetric(nlp.hessian_pattern, nlp.hessian(inputs, multipliers, 0), len(inputs))
        weights = (multipliers @ self._slopes(inputs))[len(z) :]
        if not len(weights):
            return own.toarray()
        assert self._reduction.held is not None
        entries = self._sums(z, weights @ self._shares, curved=True).hessian
        return chain.T @ (own @ chain) + symmetric(
            self._reduction.held[1].probes[:2], entries, len(z)
        )

    def _inputs(self, z: np.ndarray) -> np.ndarray:
        self.sweeps += 1
        if not len(self._shares):
            return z
        table = self._pool.held(self._request._replace(leader=z))
        if not abs(table).max() < _DIVERGED:  # Some scenario has no recourse here.
            self._pool.restart(_DIVERGED)
            table = np.nan * table
        return np.r_[z, self._weights @ table[:, self._reduction.averaged]]

    def _misses(self, z: np.ndarray) -> np.ndarray:
        return self._reduction.conditions.constraints(self._inputs(z))

    def _at(self, z: np.ndarray) -> tuple[bytes, np.ndarray, np.ndarray, np.ndarray]:
        """The conditions' inputs, their rates with ``z``, and the whole Jacobian."""
        if self._linearised is None or self._linearised[0] != z.tobytes():
            inputs = self._inputs(z)
            chain = np.vstack(
                [np.eye(len(z)), *(self._sums(z, each).gradient for each in self._shares)]
            )
            self._linearised = (
                z.tobytes(),
                inputs,
                chain,
                np.nan_to_num(self._slopes(inputs) @ chain),
            )
        return self._linearised

    def _slopes(self, inputs: np.ndarray) -> sparse.csr_array:
        nlp, shape = self._reduction.conditions, (self._reduction.height, len(inputs))
        return sparse.csr_array((nlp.jacobian(inputs), nlp.jacobian_pattern), shape)

    def _sums(self, z: np.ndarray, shares: np.ndarray, curved: bool = False) -> Sums:
        count, request = len(self._weights), self._request._replace(leader=z, curved=curved)
        table = np.broadcast_to(shares, (count, len(shares)))
        return self._pool.adjoint(AdjointRequest(request, np.arange(count), table, self._weights))[
            0
        ]


def least_squares(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Redundant equalities make the matrix singular, and its rows differ vastly in size."""
    sizes = np.maximum(abs(matrix).max(axis=1, initial=0), 1e-12)
    return np.linalg.lstsq(matrix / sizes[:, None], (sides.T / sizes).T, 1e-13)[0]


def symmetric(pattern: Pattern, entries: np.ndarray, size: int) -> sparse.csr_array:
    """From its lower triangle."""
    lower = sparse.csr_array((entries, tuple(pattern)), (size, size))
    return lower + sparse.tril(lower, -1).T
