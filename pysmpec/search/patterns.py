"""Searches the neighbouring branches: other choices of which side of each pair is zero."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from pysmpec.program.run import Evaluation
from pysmpec.search.ranking import beats


def search_branches(
    start: Evaluation, solve: Callable[[Evaluation, np.ndarray], Evaluation], stays: bool = False
) -> None:
    """Try every branch, the nearest to the best so far first. Run this under a budget.

    If it ``stays``, it tries only those through the best point, and only while that is in doubt.
    """
    tried = set() if start.pattern is None else {start.pattern.tobytes()}
    holder, untried = start, _neighbours(start, stays)
    while (pattern := next(untried, None)) is not None:
        if pattern.tobytes() not in tried:
            tried.add(pattern.tobytes())
            challenger = solve(holder, pattern)
            if challenger.pattern is not None and beats(challenger, holder):
                holder, untried = challenger, _neighbours(challenger, stays)


def _neighbours(centre: Evaluation, stays: bool) -> Iterator[np.ndarray]:
    if centre.pattern is None:
        return
    movable = centre.doubtful if stays else np.ones(len(centre.pattern))
    places = np.flatnonzero([] if movable is None else movable)
    for distance in range(1, len(places) + 1):
        for flipped in combinations(places.tolist(), distance):
            neighbour = centre.pattern.copy()
            neighbour[list(flipped)] ^= True
            yield neighbour
