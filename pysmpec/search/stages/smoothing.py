"""SIPP where the first stage depends on its recourse.

The kernel solves each scenario's smoothed block for given early variables. Ipopt moves those with
the leader's, and gets their smoothed conditions as equalities. Its Newton matrix thus holds the
Schur complement of the scenarios' blocks.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import column, pick
from pysmpec.backends.ipopt.parts import Stacked, Symbolic
from pysmpec.core.clock import Clock
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import AdjointRequest, Pool, Request
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Point
from pysmpec.program.stages import Stages
from pysmpec.program.vector import Vector
from pysmpec.search.smoothing.leader import LeaderNlp
from pysmpec.search.smoothing.local_solve import ImplicitSolve


class StagedReduction(Reduction):
    """Each condition that holds in expectation gets a first-stage variable to equal its mean."""

    def __init__(self, stages: Stages, structure: Structure, clock: Clock) -> None:
        later, conditions = stages.later.program, stages.conditions
        places = np.flatnonzero(later.varies(conditions))
        means = Vector.numbered(ca.SX.sym("mean", len(places)), "mean")
        misses = replace(means, values=pick(conditions.values, places) - means.values)
        count = len(later.variables)
        order = np.r_[: later.first_stage, count : count + len(means), later.first_stage : count]
        program = later.with_per_scenario(means).reordered(order, later.first_stage + len(means))
        self.instance = replace(
            stages.later, program=replace(program, held=Vector.joined([later.held, misses]))
        )
        blocks = structure.later.blocks
        is_monotone, is_unique = all(b.is_monotone for b in blocks), all(b.is_plain for b in blocks)
        super().__init__(self.instance, clock, is_monotone, is_unique=is_unique)

        values = ca.SX(conditions.values)
        if len(places):
            values[places.tolist()] = means.values
        g, h, equalities = (
            pick(values, part)
            for part in np.split(np.arange(len(conditions)), [len(stages.g), 2 * len(stages.g)])
        )
        mu, symbols = (
            ca.SX.sym("mu"),
            pick(self.program.variables.values, slice(self.program.first_stage)),
        )
        h += mu**2 * g
        rows = column([g + h - ca.sqrt(g**2 + h**2 + 2 * mu**2), equalities])
        self.mu = np.ones(1)
        self.means = Means(self, len(later.held) + np.arange(len(means)))
        parts = [
            (self.common, len(self.common_upper)),
            (Symbolic(symbols, mu, self.mu, 0, rows), rows.numel()),
        ]
        self.common = Stacked(parts + [(self.means, len(means))] * bool(len(means)))
        self.common_upper = np.pad(self.common_upper, (0, rows.numel() + len(means)))


class Means:
    """The means of some held rows, as the constraints of an NLP. Each takes an adjoint."""

    pool: Pool
    request: Request
    probabilities: np.ndarray

    def __init__(self, reduction: Reduction, rows: np.ndarray) -> None:
        self._rows, self._shares = rows, np.eye(len(reduction.original.held))[rows]
        width = reduction.program.first_stage
        self.jacobian_pattern = (
            np.repeat(np.arange(len(rows)), width),
            np.tile(np.arange(width), len(rows)),
        )
        self.hessian_pattern = (
            reduction.held[1].probes[:2] if reduction.held else self.jacobian_pattern
        )

    def objective(self, x: np.ndarray) -> float:
        return 0.0

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return 0 * x

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return (
            self.probabilities
            @ self.pool.held(self.request._replace(leader=x.copy()))[:, self._rows]
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._sums(x, shares, False).gradient for shares in self._shares])

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        return self._sums(x, multipliers @ self._shares, True).hessian

    def _sums(self, x: np.ndarray, shares: np.ndarray, curved: bool):
        count, request = (
            len(self.probabilities),
            self.request._replace(leader=x.copy(), curved=curved),
        )
        table = np.broadcast_to(shares, (count, len(shares)))
        return self.pool.adjoint(
            AdjointRequest(request, np.arange(count), table, self.probabilities)
        )[0]


class StagedSolve(ImplicitSolve):
    _reduction: StagedReduction

    @property
    def is_converged(self) -> bool:
        return self._status == Status.CONVERGED

    def fix(self, x: np.ndarray) -> None:
        """Hold the leader's variables at these values."""
        self._master.lower[: len(x)] = self._master.upper[: len(x)] = x
        self._master.move(self._master.x)

    def advance(self, stage: Stage) -> int:
        # The early conditions keep their variables inside, and cross their bounds on the way.
        self._borrowed, self._reduction.mu[0] = None, stage.mu
        return super().advance(stage)

    def point(self) -> Point:
        """The smoothed one. Its per-scenario variables include a second stage's multipliers."""
        return Point(self._master.x, self._pool.solutions(self._request).copy())

    def _leader_nlp(self) -> LeaderNlp:
        means = self._reduction.means
        means.pool, means.request, means.probabilities = (
            self._pool,
            self._request,
            self._instance.probabilities,
        )
        return super()._leader_nlp()
