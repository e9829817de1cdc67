"""Brings a point back to the user's units."""

import numpy as np

from pysmpec.core.factored import is_blank
from pysmpec.core.status import STOPS, Status
from pysmpec.core.threads import on_threads, slices
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import ResidualCheck, largest
from pysmpec.program.run import Evaluation

_NOISE = 1e-12
_CACHED = 2**16  # The numbers that are converted at once.


def tidied(
    checker: ResidualCheck,
    plain: Instance,
    scaled: Instance,
    found: Evaluation,
    decision: np.ndarray | None,
    tolerance: float,
    threads: int,
) -> tuple[Point, np.ndarray]:
    """The point in the user's units, and the residual check's table.

    Rounding noise such as 1e-27 becomes zero.
    """
    for is_tidy in (found.status == Status.CONVERGED, False):
        if is_tidy:
            point = _without_noise(plain, scaled, found.point, threads)
        else:
            point = plain.converted(found.point, scaled)
        if plain.program.integers and found.is_feasible:
            point = with_whole_integers(plain.program, point)
        point = point if decision is None else Point(decision, point.per_scenario)
        if is_unanswered(found):
            return point, np.full((len(plain), 3), np.nan)
        table = checker.table(plain, point, threads)
        if not is_tidy or (largest(table[:, 1]) <= tolerance and np.isfinite(table[:, 0]).all()):
            break
    return point, table


def _without_noise(plain: Instance, scaled: Instance, point: Point, threads: int) -> Point:
    x, own = np.where(abs(point.first_stage) < _NOISE, 0, point.first_stage), point.per_scenario
    if not isinstance(own, np.ndarray):
        x, values = plain.converted(Point(x, own), scaled)
    else:
        x, ratios = plain.converted(Point(x, np.ones((1, own.shape[1]))), scaled)
        values = np.empty(own.shape)

        def convert(rows: slice) -> None:
            values[rows] = np.where(abs(own[rows]) < _NOISE, 0, own[rows] * ratios)

        on_threads(convert, slices(len(own), 1 + _CACHED // (1 + own.shape[1])), threads)
    return Point(np.clip(x, *(end[: len(x)] for end in plain.program.box)), values)


def is_unanswered(found: Evaluation) -> bool:
    """Whether a stop left a decision with nothing of what follows it, and so nothing to check."""
    per_scenario = found.point.per_scenario
    return found.status in STOPS and is_blank(per_scenario) and per_scenario.shape[1] > 0


def with_whole_integers(program: Program, point: Point) -> Point:
    """Scaling and back leaves an integer a rounding error off."""
    per_scenario, places = (
        point.per_scenario,
        np.flatnonzero(program.integrality[program.first_stage :]),
    )
    if len(places):
        per_scenario = np.array(per_scenario)
        per_scenario[:, places] = per_scenario[:, places].round() + 0.0
    return Point(program.rounded(point.first_stage), per_scenario)
