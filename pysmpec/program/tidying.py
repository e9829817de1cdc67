"""Brings a point back to the user's units."""

import numpy as np

from pysmpec.core.factored import is_blank
from pysmpec.core.status import STOPS, Status
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import ResidualCheck, largest
from pysmpec.program.run import Evaluation


def tidied(
    checker: ResidualCheck,
    plain: Instance,
    scaled: Instance,
    found: Evaluation,
    decision: np.ndarray | None,
    tolerance: float,
) -> tuple[Point, np.ndarray]:
    """The point in the user's units, and the residual check's table.

    Rounding noise such as 1e-27 becomes zero.
    """
    for is_tidy in (found.status == Status.CONVERGED, False):
        point = plain.converted(found.point, scaled)
        if is_tidy:
            for part, own in zip(point, found.point, strict=True):
                if isinstance(part, np.ndarray) and isinstance(own, np.ndarray):
                    part[(own < 1e-12) & (own > -1e-12)] = 0
            lower, upper = (end[: len(point.first_stage)] for end in plain.program.box)
            np.clip(point.first_stage, lower, upper, out=point.first_stage)
        if plain.program.integers and found.is_feasible:
            point = with_whole_integers(plain.program, point)
        point = point if decision is None else Point(decision, point.per_scenario)
        if is_unanswered(found):
            return point, np.full((len(plain), 3), np.nan)
        table = checker.table(plain, point)
        if not is_tidy or (largest(table[:, 1]) <= tolerance and np.isfinite(table[:, 0]).all()):
            break
    return point, table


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
