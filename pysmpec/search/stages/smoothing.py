"""SIPP where the first stage depends on its recourse. The early variables are implicit too."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pysmpec.backends.ipopt.adapter import Ipopt, NlpOutcome
from pysmpec.backends.ipopt.nlp import Bounds, Iterate, Nlp, lagrangian_gradient
from pysmpec.core.schedule import Stage
from pysmpec.core.status import Status
from pysmpec.equilibria.stages.smoothed import (
    EarlyConditions,
    StagedReduction,
    least_squares,
    symmetric,
)
from pysmpec.program.instance import Instance, Point
from pysmpec.program.run import Run
from pysmpec.search.smoothing.leader import LeaderNlp, Stuck
from pysmpec.search.smoothing.local_solve import ImplicitSolve
from pysmpec.search.smoothing.safeguards import Damped

_MOST_SWEEPS = 600  # In a stage. With more, its mu is too fine for the scenarios' kinks.


class StagedSolve(ImplicitSolve):
    _reduction: StagedReduction

    def __init__(
        self,
        run: Run,
        reduction: StagedReduction,
        instance: Instance,
        start: np.ndarray,
        remote: bool,
    ) -> None:
        super().__init__(run, reduction, instance, start, True, remote)
        self._master.ipopt = self._ipopt = ImplicitIpopt(run.ipopt)
        self._master.is_damped = False

    @property
    def is_converged(self) -> bool:
        return self._status == Status.CONVERGED

    def advance(self, stage: Stage) -> int:
        self._borrowed = None  # Exact followers have no derivatives in the early variables.
        return super().advance(stage)

    def tighten(self, margin: float, mu: float) -> None:
        """Keep the leader's inequalities this much further from zero, in stages at ``mu``."""
        self._ipopt.margin += margin
        self._master.room -= margin / mu

    def point(self) -> Point:
        """The smoothed one. Its per-scenario variables include a second stage's multipliers."""
        return Point(self._master.x, self._pool.solutions(self._request).copy())

    def _leader_nlp(self) -> LeaderNlp:
        weights = self._instance.probabilities
        self._ipopt.conditions = EarlyConditions(
            self._reduction, self._pool, weights, self._request
        )
        return super()._leader_nlp()


class ImplicitIpopt(Ipopt):
    """Takes an NLP that holds the early variables, and solves it in the others."""

    conditions: EarlyConditions
    margin = 0.0  #: Of the inequalities.

    def __init__(self, ipopt: Ipopt) -> None:
        vars(self).update(vars(ipopt))

    def minimise(
        self, nlp: Nlp, bounds: Bounds, start: Iterate, options: Mapping[str, Any]
    ) -> NlpOutcome:
        reduced = _Reduced(nlp, self.conditions, start)
        free = reduced.free
        bounds = bounds._replace(lower=bounds.lower[free], upper=bounds.upper[free])
        floors = bounds.row_lower + self.margin * np.isinf(bounds.row_upper)
        bounds = bounds._replace(row_lower=floors)
        first = Iterate(start.x[free], start.rows, start.bounds[free])
        outcome = super().minimise(Damped(reduced, bounds), bounds, first, options)
        if (whole := reduced.whole(outcome.iterate.x)) is None:
            raise Stuck
        multipliers = np.zeros(len(whole))
        multipliers[free] = outcome.iterate.bounds
        return outcome._replace(iterate=Iterate(whole, outcome.iterate.rows, multipliers))


class _Reduced:
    """By the implicit function theorem. Variables that were added to the NLP come last."""

    def __init__(self, nlp: Nlp, conditions: EarlyConditions, start: Iterate) -> None:
        self._nlp, self._conditions, self._rows = nlp, conditions, len(start.rows)
        self._accepted, self._rates = start.x, np.zeros((len(start.x), 0))
        self.free = np.setdiff1d(np.arange(len(start.x)), conditions.early)
        self._last: tuple[bytes, np.ndarray | None] = b"", None
        self.jacobian_pattern = np.divmod(
            np.arange(self._rows * len(self.free)), max(len(self.free), 1)
        )
        rows, columns = np.tril_indices(len(self.free))
        self.hessian_pattern = rows, columns

    def whole(self, x: np.ndarray) -> np.ndarray | None:
        if self._last[0] != x.tobytes() or not len(x):
            if self._conditions.sweeps > _MOST_SWEEPS:
                raise Stuck
            z, width = self._accepted.copy(), self._conditions.width
            if self._rates.size:
                z += (
                    self._rates
                    @ (x - z[self.free])
                    / max(1, abs(self._rates @ (x - z[self.free])).max())
                )
            z[self.free] = x
            z[:width], is_solved = self._conditions.solved(
                self._conditions.inside(z[:width], self._accepted)
            )
            self._last = x.tobytes(), z if is_solved else None
        return self._last[1]

    def objective(self, x: np.ndarray) -> float:
        return np.nan if (z := self.whole(x)) is None else self._nlp.objective(z)

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return (
            np.full(self._rows, np.nan)
            if (z := self.whole(x)) is None
            else self._nlp.constraints(z)
        )

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._nlp.gradient(self._accept(x)) @ self._rates

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        entries, shape = self._nlp.jacobian(z := self._accept(x)), (self._rows, len(z))
        return (
            sparse.csr_array((entries, tuple(self._nlp.jacobian_pattern)), shape) @ self._rates
        ).ravel()

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        z, nlp, conditions = self._accept(x), self._nlp, self._conditions
        early, width, rates = conditions.early, conditions.width, self._rates
        slopes = lagrangian_gradient(nlp, z, multipliers) + (factor - 1) * nlp.gradient(z)
        adjoint = least_squares(conditions.jacobian(z[:width])[:, early].T, -slopes[early])
        own = symmetric(nlp.hessian_pattern, nlp.hessian(z, multipliers, factor), len(z))
        curvature = rates[:width].T @ conditions.hessian(z[:width], adjoint) @ rates[:width]
        return (rates.T @ (own @ rates) + curvature)[self.hessian_pattern]

    def _accept(self, x: np.ndarray) -> np.ndarray:
        """Ipopt asks for derivatives only at a point that it has accepted."""
        if (z := self.whole(x)) is None:
            raise Stuck
        if z is not self._accepted:
            early, width = self._conditions.early, self._conditions.width
            self._accepted, self._rates = z, np.eye(len(z))[:, self.free]
            matrix = self._conditions.jacobian(z[:width])
            self._rates[early] = least_squares(matrix[:, early], -matrix @ self._rates[:width])
        return z
