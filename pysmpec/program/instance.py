"""A Program with its scenarios, and a point of it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pysmpec.backends.algebra import depends
from pysmpec.core.factored import PerScenario
from pysmpec.core.risk import CVaR, is_averse
from pysmpec.program.program import Program


class Point(NamedTuple):
    """Values in the Program's units."""

    first_stage: np.ndarray
    per_scenario: PerScenario

    @property
    def reach(self) -> float:
        """The size of its largest value, in some thousands of its scenarios."""
        per_scenario = self.per_scenario[:: max(len(self.per_scenario) // 4096, 1)]
        return max(
            float(np.nan_to_num(abs(part)).max(initial=0))
            for part in (self.first_stage, per_scenario)
        )

    def nudged(self) -> Point:
        """A start moved a little, since Newton's method never leaves a maximum it begins on."""
        first_stage, per_scenario = (
            part + 1e-3 * np.cos(np.arange(len(part)))
            for part in (self.first_stage, self.per_scenario[0])
        )
        return Point(first_stage, np.broadcast_to(per_scenario, self.per_scenario.shape))


@dataclass(frozen=True, eq=False)
class Instance:
    """All that an engine needs. Every scenario here has a positive probability."""

    program: Program
    data: np.ndarray  #: A row for each scenario.
    probabilities: np.ndarray
    risk: CVaR | None = None
    has_roles: bool = True  #: False for a plain MPEC, whose variables are all first-stage.
    is_pessimistic: bool = False  #: Whether the worst equilibrium counts, and not the best.
    is_sample: bool = False  #: Whether its structure must also hold in scenarios that it lacks.
    written_out: int = 0  #: If it is a deterministic equivalent, the scenarios that its one holds.

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def has_recourse(self) -> bool:
        return self.program.hinges.numel() > 0

    @property
    def has_second_stage(self) -> bool:
        return not self.program.is_following[self.program.first_stage :].all()

    @property
    def is_unbounded_by_any_scenario(self) -> bool:
        """Whether a ray in one scenario is one of the whole. A hold may bar it, a CVaR may ignore
        it, and a pessimist's followers take it against the leader."""
        has_mean = self.risk is None or self.risk.weight < 1 or not is_averse(self.risk)
        return has_mean and not self.program.holds and self.program.tie_break is None

    @property
    def size(self) -> int:
        """The number of variables in the extensive form."""
        return self.program.first_stage + len(self) * self.program.per_scenario

    def at(self, first_stage: np.ndarray) -> Point:
        """A point with these first-stage values, and the model's own per-scenario ones."""
        per_scenario = self.program.start[self.program.first_stage :]
        return Point(first_stage, np.broadcast_to(per_scenario, (len(self), len(per_scenario))))

    def converted(self, point: Point, source: Instance) -> Point:
        """A point of ``source``, which differs only in its units, in this instance's."""
        ratios = source.program.variables.units / self.program.variables.units
        first_stage, per_scenario = np.split(ratios, [self.program.first_stage])
        return Point(point.first_stage * first_stage, point.per_scenario * per_scenario)

    def with_program(self, program: Program) -> Instance:
        """A part of the problem in the same scenarios. Its best is the best at any risk."""
        return replace(self, program=program, risk=None)

    def subset(self, which: Any, weights: np.ndarray | None = None) -> Instance:
        weights = self.probabilities[which] if weights is None else weights
        return replace(self, data=self.data[which], probabilities=weights / weights.sum())

    def sample(self, size: int, seed: int, extremes: np.ndarray | None = None) -> Instance:
        """About ``size`` scenarios that stand for them all, and the ``extremes`` too."""
        if size >= len(self):
            return self
        return self.subset(*stratified(self.probabilities, size, seed, extremes))

    def nearest(self, other: Instance) -> np.ndarray:
        """For each scenario, the one of ``other`` whose data are most alike."""
        from scipy.spatial import KDTree

        spread = np.maximum(self.data.std(axis=0), 1e-300)
        if not len(spread):
            return np.zeros(len(self), dtype=int)
        return KDTree(other.data / spread).query(self.data / spread, eps=1)[1]

    def decided(self, first_stage: np.ndarray, give: float) -> Instance:
        """What is left to solve once the first stage is within ``give`` of these values."""
        program, n = self.program, self.program.first_stage
        margin = give * np.maximum(abs(first_stage), 1)
        rows = {name: getattr(program, name) for name in ("equalities", "inequalities")}
        is_open = {
            name: depends(row.values, program.per_scenario_symbols) for name, row in rows.items()
        }
        decided = replace(
            program,
            lower=np.concatenate([first_stage - margin, program.lower[n:]]),
            upper=np.concatenate([first_stage + margin, program.upper[n:]]),
            holds=(),
            penalised=program.penalised[is_open["inequalities"]],
            **{name: row[is_open[name]] for name, row in rows.items()},
        )
        return replace(self, program=decided)


def stratified(
    probabilities: np.ndarray, size: int, seed: Any, extremes: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A draw from each of ``size`` equal slices of probability, with the weight of each."""
    draws = (np.arange(size) + np.random.default_rng(seed).random(size)) / size
    which = np.searchsorted(np.cumsum(probabilities)[:-1], draws)
    weights = np.full(size, 1 / size)
    if extremes is not None:
        which, weights = np.r_[which, extremes], np.r_[weights, probabilities[extremes]]
    which, places = np.unique(which, return_inverse=True)
    return which, np.bincount(places, weights)
