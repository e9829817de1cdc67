"""Where to start further local solves: Sobol points of the leader's box, screened if possible."""

from dataclasses import replace

import numpy as np

from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program

WIDEST_BOX = 1e3  # In the variable's units. A wider one is as good as none.
_REACH, _BLIND_REACH = 100.0, 3.0  # How far to look along an unbounded variable.
_NEIGHBOURS = 4


def blind(instance: Instance, count: int, seed: int) -> list[Point]:
    """Starts that nothing has screened. A second stage starts alike in every scenario."""
    program = instance.program
    if instance.has_roles and not instance.has_second_stage:
        return list(map(instance.at, across(program, count, seed, _BLIND_REACH)))
    points = across(replace(program, first_stage=len(program.variables)), count, seed, _BLIND_REACH)
    shape = len(instance), program.per_scenario
    return [
        Point(x[: program.first_stage], np.broadcast_to(x[program.first_stage :], shape))
        for x in points
    ]


def across(program: Program, count: int, seed: int, reach: float = _REACH) -> np.ndarray:
    """Values for the first stage, over its box or else within ``reach`` of its start."""
    unit, lower, upper = _sobol(program, count, seed)
    is_box = upper - lower <= WIDEST_BOX
    even = np.where(is_box, lower, 0) + unit * np.where(is_box, upper - lower, 0)
    # A stretched scale is even near the start, and still reaches far.
    centre = np.clip(program.start[: program.first_stage], lower, upper)
    low, high = (np.arcsinh(np.clip(end - centre, -reach, reach)) for end in (lower, upper))
    return np.where(is_box, even, centre + np.sinh(low + unit * (high - low)))


def around(program: Program, count: int, seed: int, centre: np.ndarray) -> np.ndarray:
    """Values for the first-stage variables, in a fifth of their box around a point."""
    unit, lower, upper = _sobol(program, count, seed)
    width = widths(lower, upper, centre) / 5
    return np.clip(centre + width * (unit - 0.5), lower, upper)


def widths(lower: np.ndarray, upper: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Of the part of a box that is worth searching around a point."""
    return np.minimum(upper - lower, 4 * np.maximum(abs(centre), 1))


def _sobol(program: Program, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points of the unit cube, and the ends of the leader's box."""
    from scipy.stats import qmc

    n, rng, (lower, upper) = program.first_stage, np.random.default_rng(seed), program.box
    if n > qmc.Sobol.MAXDIM:
        unit = rng.random((count, n))
    else:
        unit = qmc.Sobol(n, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
    return unit, lower[:n], upper[:n]


def promising(points: np.ndarray, merits: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` points: first those that beat their neighbours, then the best of the rest."""
    from scipy.spatial.distance import cdist

    order = np.argsort(merits, kind="stable")[: np.isfinite(merits).sum()]
    if not len(order):
        return points[:0]
    spread = points[order] / np.maximum(points.std(axis=0), 1e-12)
    distances = cdist(spread, spread)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : _NEIGHBOURS + 1]
    places = np.arange(len(order))
    is_peak = nearest.min(axis=1) == places
    # A peak counts as if it stood eight times higher in the order.
    return points[order[np.argsort(np.where(is_peak, places / 8, places), kind="stable")[:count]]]
