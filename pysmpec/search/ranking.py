"""Compares the ends of local solves."""

from collections.abc import Iterable

import numpy as np

from pysmpec.basics.status import Status
from pysmpec.smoothing.continuation import Candidate

_SAME_OBJECTIVE = 1e-8
_SAME_POINT = 1e-3


def _grade(candidate: Candidate) -> tuple[int, float]:
    measure = candidate.measure
    if candidate.is_runaway:
        return 0, measure.objective
    if not candidate.is_feasible:
        return 3, measure.relative
    return 1 if candidate.status == Status.CONVERGED else 2, measure.objective


def beats(challenger: Candidate, holder: Candidate) -> bool:
    """Whether the first is better by more than rounding."""
    (kind, value), (held_kind, held) = _grade(challenger), _grade(holder)
    if kind != held_kind or not np.isfinite(held):
        return (kind, value) < (held_kind, held)
    return value < held - _SAME_OBJECTIVE * max(1, abs(held))


def best(candidates: Iterable[Candidate]) -> Candidate:
    """The best, and of equals the first."""
    holder, *rest = candidates
    for challenger in rest:
        holder = challenger if beats(challenger, holder) else holder
    return holder


def distinct(candidates: Iterable[Candidate]) -> list[Candidate]:
    """One candidate for each point: those on the most scenarios first, and then the best."""
    kept: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda c: (-len(c.point.local), _grade(c))):
        if not any(is_near(other, candidate.point.shared) for other in kept):
            kept.append(candidate)
    return kept


def is_same(one: Candidate, other: Candidate) -> bool:
    """Whether they are one point, on the same scenarios."""
    return len(one.point.local) == len(other.point.local) and is_near(one, other.point.shared)


def is_near(candidate: Candidate, shared: np.ndarray) -> bool:
    return np.allclose(candidate.point.shared, shared, _SAME_POINT, _SAME_POINT)
