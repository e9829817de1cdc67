"""Says which of two evaluated points is the better."""

from collections.abc import Iterable

import numpy as np

from pysmpec.core.status import Status
from pysmpec.program.run import Evaluation

_SAME_OBJECTIVE = 1e-8
_SAME_POINT = 1e-3


def rank(candidate: Evaluation) -> tuple[int, float]:
    measure = candidate.measure
    if candidate.is_diverging:
        return 0, measure.objective
    return (1, measure.objective) if candidate.is_feasible else (2, measure.relative)


def is_lower(value: float, other: float) -> bool:
    """By more than rounding."""
    return value < other - _SAME_OBJECTIVE * max(1, abs(other))


def gains(objective: float, violation: float, other: float) -> bool:
    """Whether an unfinished point is truly better. A violation can buy its own square root."""
    return objective < other - 1e-7 * max(1, abs(other)) - 10 * np.sqrt(max(violation - 1e-14, 0))


def beats(challenger: Evaluation, holder: Evaluation) -> bool:
    """Whether the first is better by more than rounding. Of equals, a converged one is better."""
    (kind, value), (other_kind, other) = rank(challenger), rank(holder)
    if kind != other_kind or not np.isfinite(other):
        return (kind, value) < (other_kind, other)
    is_done, was_done = (each.status == Status.CONVERGED for each in (challenger, holder))
    if kind == 1 and was_done and not is_done:
        return gains(value, challenger.measure.relative, other)
    if kind == 1 and is_done and not was_done:
        return not gains(other, holder.measure.relative, value)
    return is_lower(value, other)


def best(candidates: Iterable[Evaluation]) -> Evaluation:
    """The best, and of equals the first."""
    holder, *rest = candidates
    for challenger in rest:
        holder = challenger if beats(challenger, holder) else holder
    return holder


def distinct(candidates: Iterable[Evaluation]) -> list[Evaluation]:
    """One candidate for each point: those on the most scenarios first, and then the best."""
    kept: list[Evaluation] = []
    order = sorted(
        candidates,
        key=lambda c: (
            -len(c.point.per_scenario),
            rank(c)[0],
            c.status != Status.CONVERGED,
            rank(c)[1],
        ),
    )
    for candidate in order:
        if not any(is_near(other, candidate.point.first_stage) for other in kept):
            kept.append(candidate)
    return kept


def is_near(candidate: Evaluation, first_stage: np.ndarray) -> bool:
    return bool(
        np.all(
            abs(candidate.point.first_stage - first_stage) <= _SAME_POINT * (1 + abs(first_stage))
        )
    )
