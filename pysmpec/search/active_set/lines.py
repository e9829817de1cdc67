"""Searches along lines, over all their jumps."""

import numpy as np

from pysmpec.backends.algebra import independent
from pysmpec.core.risk import is_averse
from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial, rank
from pysmpec.program.feasible_set import TOUCHES

_REACH = 30.0  # How far a line goes, in the variables' units, where nothing bounds it.
_WORK = 12_000  # Scenarios times points, in one round on a line.
_ROUNDS = 6


def directions(
    oracle: ParametricOracle, x: np.ndarray, facets: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The edges from x, each of which keeps all but one of its ties and limits; then the axes.

    Where more meet in x than are needed, each call picks among them afresh.
    """
    equalities, limits = oracle.feasible_set.touched(x)
    ties = facets[facets[:, 0] < TOUCHES, 1:]
    found, axes = [], np.eye(len(x))
    kept = equalities[independent(equalities)]
    for touched in (np.vstack([limits, ties]), limits, limits[:0]):
        rows = np.vstack([kept, random.permutation(touched), random.permutation(axes)])
        found.append(np.linalg.inv(rows[independent(rows)]).T[len(kept) :])
        if len(kept) and not len(ties):
            break
    lines = np.vstack(found)
    lines = np.where(abs(lines) < 1e-12 * abs(lines).max(axis=1, keepdims=True), 0, lines)
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    keys = np.round(abs(lines @ np.cos(1.7 * np.arange(len(x)))) * 1e9)
    return lines[np.sort(np.unique(keys, return_index=True)[1])]


def along(
    oracle: ParametricOracle,
    x: np.ndarray,
    direction: np.ndarray,
    steps: np.ndarray,
    with_ends: bool = False,
) -> tuple[list[Trial], np.ndarray]:
    points = x + steps[:, None] * direction
    if oracle.feasible_set.is_curved.any():
        points = np.array(list(map(oracle.feasible_set.projected, points)))
    return oracle.evaluate_many(points, direction if with_ends else None)


def best_on_line(
    oracle: ParametricOracle, here: Trial, direction: np.ndarray, reach: float = np.inf
) -> Trial:
    """Try a grid, and the ends of the regions that it meets. Then look closer, near the best."""
    low, high = oracle.feasible_set.span(here.x, direction)
    far = min(reach, _REACH * float(abs(here.x).max(initial=1)))
    low, high = max(low, -far), min(high, far)
    if high - low < TOUCHES:
        return here
    if oracle.picks is not None and not is_averse(oracle.instance.risk):
        step = oracle.picks.best_step(here.x, direction, low, high)
        trial = along(oracle, here.x, direction, np.array([step]))[0][0]
        return trial if trial.beats(here) else here
    count = int(np.clip(_WORK // len(oracle), 6, 24))
    # A stretched scale is even near the point, and still reaches far.
    steps = np.r_[np.sinh(np.linspace(np.arcsinh(low / 3), np.arcsinh(high / 3), count)) * 3, 0]
    seen: dict[float, tuple[Trial, float, float]] = {}
    for _ in range(_ROUNDS):
        steps = np.unique(np.clip(steps, low, high))
        steps = steps[np.diff(steps, prepend=-np.inf) > 1e-11]
        known = np.array([np.inf, *seen])
        steps = steps[abs(steps[:, None] - known).min(axis=1) > 1e-11]
        if not len(steps):
            break
        is_first = not seen
        trials, ends = along(oracle, here.x, direction, steps, with_ends=True)
        seen |= {
            t: (s, t - back, t + on) for t, s, (back, on) in zip(steps, trials, ends, strict=True)
        }
        order = sorted(seen)
        best = sorted(range(len(order)), key=lambda k: rank(seen[order[k]][0]))
        steps = np.array(
            [end for k in best[: count if is_first else 4] for end in seen[order[k]][1:]]
        )
        for k in {j for each in best[: 1 + count // 8] for j in (each - 1, each)} - {
            -1,
            len(order) - 1,
        }:
            begin, end = seen[order[k]][2], seen[order[k + 1]][1]
            if end - begin > TOUCHES and not is_first:
                steps = np.r_[steps, np.linspace(begin, end, 5)[1:-1]]
            elif end - begin > TOUCHES:
                steps = np.r_[steps, (begin + end) / 2]
    best_trial = min((trial for trial, _, _ in seen.values()), key=rank)
    return best_trial if best_trial.beats(here) else here
