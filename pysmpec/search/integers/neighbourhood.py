"""Moves to better neighbouring choices of the integer variables, until there is none."""

from dataclasses import replace

import numpy as np

from pysmpec.core.notes import Code, note
from pysmpec.core.status import Status
from pysmpec.program.instance import Point
from pysmpec.program.run import Evaluation
from pysmpec.search.incumbent import diverged
from pysmpec.search.integers.choices import Choices
from pysmpec.search.integers.domain import Choice

_ENDLESS = 1e14  # Little beyond this, a float cannot tell two integers apart.


def by_neighbourhood_search(
    choices: Choices, first: Choice, warm: Point | None
) -> Evaluation | None:
    choices.search_the_best()
    is_local_optimum = _descend(choices, first)
    found = choices.verdict(first, False)
    if found.status != Status.CONVERGED:
        return found
    assert choices.best is not None
    ends = np.where(np.array(choices.best) > 0, choices.domain.upper, choices.domain.lower)
    if not is_local_optimum and np.any(np.isinf(ends) & (np.abs(choices.best) > _ENDLESS / 1e3)):
        return diverged(found)
    if choices.relaxed_reach < np.inf:  # So no neighbourhood can show that this is the best.
        is_endless = abs(found.point.first_stage).max() > 100 * choices.relaxed_reach
        return diverged(found) if is_endless else found.unfinished()
    if not is_local_optimum:
        return replace(found.unfinished(), notes=found.notes + note(Code.INTEGERS_BUDGET))
    return replace(found, notes=found.notes + note(Code.INTEGERS_SEARCHED))


def _descend(choices: Choices, first: Choice) -> bool:
    """Move to better neighbours, in ever longer strides. Return whether none is left."""
    end = choices.deadline(5)
    while True:
        choice, found = choices.best or first, choices.incumbent.best
        warm = found.point if found and found.is_feasible else None
        for other in choices.domain.neighbours(choice):
            if choices.run.clock.effort > end:
                return False
            if choices.attempt(other, warm):
                break
        else:
            return True
        while choices.domain.allows(further := tuple((2 * np.array(other) - choice).tolist())):
            if not choices.attempt(further, warm):
                break
            other = further
            if np.abs(other).max() > _ENDLESS:
                return False
