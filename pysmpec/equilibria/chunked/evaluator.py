"""Lazy scenarios once they are counted: a sample here, and passes over them all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pysmpec.backends.dask.passes import Passes, client_for
from pysmpec.core.clock import Clock
from pysmpec.core.holds import Chance, Hold, How
from pysmpec.core.risk import CVaR, mixture
from pysmpec.core.status import Status
from pysmpec.equilibria.chunked.histogram import Histogram, edges_for, level_of
from pysmpec.equilibria.chunked.sums import ChunkSums, Losses, Picked, add_up, losses_in, total
from pysmpec.equilibria.chunked.worker import WorkerSpec
from pysmpec.program.instance import Instance, stratified
from pysmpec.program.run import Run
from pysmpec.scenarios.lazy import Rows

_EXACT = 1e-10  # How near a CVaR must be, as a share of its size.
_MOST_REFINEMENTS = 4


@dataclass(frozen=True, eq=False)
class ChunkedEvaluation:
    """A decision, and how it fares in all the scenarios."""

    x: np.ndarray
    whole: ChunkSums
    cost: float  #: Infinite where it is undefined.
    margins: np.ndarray  #: Of the held constraints.
    is_violated: np.ndarray  #: For each of those.
    #: As the margins, but for a chance its probability less its level. Where many scenarios meet
    #: a constraint with nothing to spare, its quantile says nothing of how near the border is.
    surpluses: np.ndarray

    @property
    def has_equilibria(self) -> bool:
        """Whether every scenario has one that meets all but the held constraints."""
        return self.whole.status in (Status.CONVERGED, Status.UNBOUNDED)

    @property
    def is_feasible(self) -> bool:
        return self.has_equilibria and not self.is_violated.any()


@dataclass(frozen=True, eq=False)
class Correction:
    """What all the scenarios have more than the sample, at one decision."""

    sample_cost: float
    surpluses: np.ndarray
    gradients: np.ndarray  #: Of the cost, and then of each surplus. A chance's is taken as zero.


@dataclass(frozen=True, eq=False)
class Sample:
    drawn: Rows
    rare: Rows  #: Those that are extreme, or that some pass picked. Each has its own probability.

    @cached_property
    def rows(self) -> Rows:
        """The drawn ones stand for all that are not rare."""
        rest = self.drawn.taken(~np.isin(self.drawn.positions, self.rare.positions))
        share = max(1 - self.rare.weights.sum(), 1e-12) / (rest.weights.sum() or 1)
        rows = Rows.joined([self.rare, replace(rest, weights=rest.weights * share)])
        return replace(rows, weights=rows.weights / rows.weights.sum())

    def smaller(self, count: int) -> Sample:
        if len(self.drawn) <= count:
            return self
        total = self.drawn.weights.sum()
        which, weights = stratified(self.drawn.weights / total, count, 0)
        return Sample(self.drawn.taken(which, weights * total), self.rare)


class ChunkedOracle:
    """The weights of ``chunks`` and of the sample are probabilities."""

    def __init__(
        self, run: Run, passes: Passes, chunks: Any, spec: WorkerSpec, sample: Sample
    ) -> None:
        self.run, self.passes, self.chunks, self.spec = run, passes, chunks, spec
        self.sample, self.solver, self.count = sample, spec.solver, len(chunks)
        self.holds = self.solver.plain.program.holds
        self.here = run if passes.client is None else None
        self._known: tuple[Sample, np.ndarray, Losses] | None = None

    def resumed(self, clock: Clock | None = None) -> ChunkedOracle:
        """For passes after the solve: on its client if that is still open."""
        run = Run(self.run.options, clock or Clock())
        passes = Passes(client_for(self.passes.client), run.clock)
        return ChunkedOracle(run, passes, self.chunks, self.spec, self.sample)

    def evaluate(
        self, x: np.ndarray, with_gradients: bool = False, risk: CVaR | None = None
    ) -> ChunkedEvaluation:
        """One pass, or more where the sample misplaced a CVaR's threshold."""
        hows = self._hows(risk)
        own = self.losses(x, with_gradients)
        edges = self._edges(own, hows)
        for _ in range(_MOST_REFINEMENTS):
            whole = self.add_up(x, edges, with_gradients)
            coarse = [k for k, how in enumerate(hows) if _is_too_coarse(whole.histograms[k], how)]
            if not coarse:
                break
            for k in coarse:
                edges[k] = whole.histograms[k].finer(level_of(hows[k]) or 0)
        cost, *losses = (t.value(how) for t, how in zip(whole.histograms, hows, strict=True))
        margins, allowed = -np.array(losses), list(map(self._allowed, self.holds))
        surpluses = [
            histogram.below(most) - hold.how.level if isinstance(hold.how, Chance) else margin
            for hold, histogram, margin, most in zip(
                self.holds, whole.histograms[1:], margins, allowed, strict=True
            )
        ]
        cost, is_violated = cost if np.isfinite(cost) else np.inf, ~(-margins <= allowed)
        return ChunkedEvaluation(x, whole, cost, margins, is_violated, np.array(surpluses))

    def add_up(
        self, x: np.ndarray, edges: list[np.ndarray], with_gradients: bool = False
    ) -> ChunkSums:
        task = partial(add_up, self.spec, self.here, x, edges, with_gradients)
        return self.passes.reduce(self.chunks, task, total)

    def quantile(self, evaluation: ChunkedEvaluation, level: float, accuracy: float) -> float:
        """Of the cost. Each further pass splits the bin that holds it."""
        histograms = evaluation.whole.histograms
        for _ in range(_MOST_REFINEMENTS):
            if histograms[0].error_bounds(level)[0] <= accuracy:
                break
            edges = [histograms[0].finer(level), *(each.edges for each in histograms[1:])]
            histograms = self.add_up(evaluation.x, edges).histograms
        return histograms[0].quantile(level)

    def correction(self, evaluation: ChunkedEvaluation) -> Correction:
        """The evaluation must have gradients."""
        own, rows, hows = self.losses(evaluation.x, True), self.sample.rows, self._hows()
        gradients = [
            whole.gradient(how)
            - Histogram.of(whole.edges, values, rows.weights, each).gradient(how)
            for whole, how, values, each in zip(
                evaluation.whole.histograms, hows, own.values, own.gradients, strict=True
            )
        ]
        gaps = evaluation.surpluses - self.surpluses(own)
        signs = np.r_[1, -np.ones(len(self.holds))]
        return Correction(
            mixture(self.solver.plain.risk, own.values[0], rows.weights),
            np.where((abs(evaluation.surpluses) < 1e15) & (abs(gaps) < 1e15), gaps, 0),
            signs[:, None] * gradients,
        )

    def losses(self, x: np.ndarray, with_gradients: bool) -> Losses:
        """In the sample."""
        if not (self._known and self._known[0] is self.sample and self._known[1] is x):
            run = self.spec.run(self.run)
            self._known = (
                self.sample,
                x,
                losses_in(run, self.solver, self.sample.rows, x, with_gradients),
            )
        return self._known[2]

    def surpluses(self, own: Losses) -> np.ndarray:
        """In the sample."""
        weights = self.sample.rows.weights

        def surplus(hold: Hold, losses: np.ndarray) -> float:
            if isinstance(hold.how, Chance):
                return weights[losses <= self._allowed(hold)].sum() - hold.how.level
            return hold.weights(-losses, weights) @ -losses

        return np.array(list(map(surplus, self.holds, own.values[1:])))

    def extend_sample(self, *picked: Picked) -> bool:
        """Add scenarios to the sample. Return whether any is new."""
        rare = Rows.joined([self.sample.rare, *(each.rows for each in picked)])
        if is_new := len(rare) > len(self.sample.rare):
            self.sample = Sample(self.sample.drawn, rare)
        return is_new

    def over_sample(self, instance: Instance) -> Instance:
        rows = self.sample.rows
        return replace(instance, data=rows.data, probabilities=rows.weights)

    def _hows(self, risk: CVaR | None = None) -> list[How | None]:
        return [risk or self.solver.plain.risk, *(each.how for each in self.holds)]

    def _edges(self, own: Losses, hows: list[How | None]) -> list[np.ndarray]:
        weights, tolerance = self.sample.rows.weights, self.run.options.tolerance
        edges = [edges_for(how, own.values[k], weights) for k, how in enumerate(hows)]
        for k, hold in enumerate(self.holds, 1):
            if isinstance(hold.how, Chance):  # So that the scenarios that meet it are counted.
                edges[k] = np.union1d(edges[k], [tolerance, self._allowed(hold)])
        return edges

    def _allowed(self, hold: Hold) -> float:
        """The tolerance holds in scaled units too."""
        units = self.solver.scaled.program.held.units[[*hold.rows]]
        return self.run.options.tolerance * float(units.min(initial=1))


def _is_too_coarse(histogram: Histogram, how: How | None) -> bool:
    if not isinstance(how, CVaR) or level_of(how) is None or not histogram.is_defined:
        return False
    value = histogram.value(how)
    size = abs(value) + abs(value - histogram.mean)
    return histogram.error_bounds(how.alpha)[1] > _EXACT * size
