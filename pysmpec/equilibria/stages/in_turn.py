"""An affine first stage that sees nothing uncertain. It is solved once for each decision, and the
scenarios then see its answer as they see the leader's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import pick
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial, rank
from pysmpec.equilibria.solver import Grade, Regions
from pysmpec.equilibria.stages.composed import Image
from pysmpec.program.blocks import Structure
from pysmpec.program.run import Run

SAME = 1e-7  #: In scaled units, two equilibria this near are one.
_MOST_KEPT, _HALVINGS, _ALONG_RAY = 2048, 5, 3.0


class ExtremePoint(NamedTuple):
    """The equilibrium that is least along a direction."""

    values: np.ndarray
    shortfall: float  #: Positive where there is none.
    regions: list[Regions]


class FirstStageSolver:
    """A *direction* has an entry for each early variable that anything later holds."""

    def __init__(self, run: Run, structure: Structure) -> None:
        self._run, self._structure, self.seen = run, structure.first, structure.stages.seen
        self.oracle = Oracle(run, structure.first)
        self._solvers, self._hints = self.oracle.region_solvers, dict[int, np.ndarray]()
        self._generic = structure.first.instance.data[0]  #: A direction that no edge is normal to.

    def vertex(self, x: np.ndarray, direction: np.ndarray) -> ExtremePoint:
        values, found = np.empty(self._structure.program.per_scenario), list[Regions]()
        for k, solver in enumerate(self._solvers):
            hints = self._hints.get(k, np.full(1, -1, np.int32))
            found.append(solver.regions(x, direction[None], hints))
            self._hints[k] = found[-1].hints.copy()
            values[solver.per_scenario] = found[-1].values(np.arange(len(solver.per_scenario)))[0]
        self._run.clock.spend(3e-4 * len(found))
        grades = [each.grades[0] for each in found]
        if set(grades) == {Grade.FEASIBLE}:
            return ExtremePoint(values, 0.0, found)
        if max(grades) <= Grade.FEASIBLE and direction.any():  # A point on the ray stands in.
            target = (base := self.vertex(x, 0 * direction)).values.copy()
            target[self.seen] -= _ALONG_RAY * direction
            far = self.nearest(x, target)
            return base._replace(values=far) if np.isfinite(far).all() else base
        shortfalls = [each.values(np.array([-1]))[0, 0] for each in found]
        return ExtremePoint(values, float(np.nanmax([1e-12, *shortfalls])), found)

    def extremes(self, x: np.ndarray) -> list[ExtremePoint]:
        """Two far apart, or one if it is the only equilibrium or if there is none."""
        if (one := self.vertex(x, self._generic)).shortfall:
            return [one]
        other = self.vertex(x, -self._generic)
        return (
            [one, other] if not other.shortfall and self.differ(one.values, other.values) else [one]
        )

    def differ(self, one: np.ndarray, other: np.ndarray) -> bool:
        return bool(abs(one - other)[self.seen].max(initial=0) > SAME)

    def nearest(self, x: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The equilibrium that is nearest to these values."""
        instance = replace(self._nearest.structure.instance, data=target[None, self.seen])
        instance = replace(instance, probabilities=np.ones(1))
        return self._nearest.solved(x, None, instance).per_scenario[:1][0]

    def image(self, x: np.ndarray, values: np.ndarray, around: Sequence[ExtremePoint]) -> Image:
        """Of an equilibrium at or between these vertices. It moves as the first of them does."""
        seen = [solver.form.seen for solver in self._solvers]
        regions = [pair for each in around for pair in zip(seen, each.regions, strict=True)]
        rates = partial(self._rates, around[0])
        return Image(np.r_[x, values], rates, regions, around[0].shortfall)

    def _rates(self, vertex: ExtremePoint, directions: np.ndarray) -> np.ndarray:
        rates = np.zeros((len(directions), len(vertex.values)))
        for solver, regions in zip(self._solvers, vertex.regions, strict=True):
            if (seen := directions[:, solver.form.seen]).any():
                slopes = regions.slopes(np.arange(len(solver.per_scenario)))
                rates[:, solver.per_scenario] = seen @ slopes.T
        return np.c_[directions, np.where(abs(rates) > 1e-11, rates, 0)]

    @cached_property
    def _nearest(self) -> Oracle:
        instance, program = self._structure.instance, self._structure.program
        distance = ca.sumsqr(pick(program.per_scenario_symbols, self.seen) - program.data) / 2
        other = replace(instance, program=replace(program, objective=distance))
        return Oracle(self._run, Structure(other))


class Anticipation:
    """Gives each decision the early equilibrium that does best in the scenarios of ``later``.

    A search cannot afford to look at the whole of a tie. So it tries the equilibrium nearest to
    that of its best decision, and the lines from there to two vertices.
    """

    def __init__(self, solver: FirstStageSolver, later: ParametricOracle) -> None:
        self._solver, self._later, self._known = solver, later, dict[bytes, Image]()
        self.reference: Trial | None = None  #: A point of ``later``, if better than its best.

    def __call__(self, x: np.ndarray) -> Image:
        if (key := x.tobytes()) not in self._known:
            if len(self._known) >= _MOST_KEPT:
                del self._known[next(iter(self._known))]
            self._known[key] = self._image(x.copy())
        return self._known[key]

    def adopt(self, x: np.ndarray, values: np.ndarray) -> None:
        """Take a better equilibrium from a fuller look at a tie."""
        vertices = self._solver.extremes(x)
        self._known[x.tobytes()] = self._solver.image(x, values, vertices)

    def _image(self, x: np.ndarray) -> Image:
        solver = self._solver
        vertices = solver.extremes(x)
        if len(vertices) == 1:
            return solver.image(x, vertices[0].values, vertices)
        centre = vertices[0].values
        if (held := self.reference) is not None:
            nearest = solver.nearest(x, held.x[len(x) :])
            centre = nearest if np.isfinite(nearest).all() else centre
        ends = [each.values for each in vertices if solver.differ(each.values, centre)]
        best = min((self._best_between(x, centre, end) for end in ends), key=rank).x[len(x) :]
        at = [each for each in vertices if not solver.differ(each.values, best)]
        if not at:  # It may be another vertex, whose own basis says how it moves.
            towards = (vertices[0].values + vertices[1].values) / 2 - best
            own = solver.vertex(x, towards[solver.seen])
            at = [] if own.shortfall or solver.differ(own.values, best) else [own]
        return solver.image(x, best, at or vertices)

    def _best_between(self, x: np.ndarray, start: np.ndarray, end: np.ndarray) -> Trial:
        """By bisection around the best point, unless the cost is straight or bulges upwards."""
        tried, shares, step = dict[float, Trial](), [0.0, 0.5, 1.0], 0.25
        for _ in range(_HALVINGS):
            points = np.array([np.r_[x, start + t * (end - start)] for t in shares])
            tried |= zip(shares, self._later.evaluate_many(points)[0], strict=True)
            best = min(tried, key=lambda t: rank(tried[t]))
            best = best if tried[best].beats(tried[0.0]) else 0.0
            chord = tried[0.0]._replace(cost=(tried[0.0].cost + tried[1.0].cost) / 2)
            if not (tried[0.5].beats(chord, 1e-9) or any(t.infeasibility for t in tried.values())):
                break
            shares, step = [t for t in (best - step, best + step) if 0 < t < 1], step / 2
        return tried[best]
