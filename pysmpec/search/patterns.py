"""Searches the neighbouring branches: other choices of which side of each pair is zero."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from pysmpec.engines.continuation import Candidate
from pysmpec.search.ranking import beats


def climb(start: Candidate, solve: Callable[[Candidate, np.ndarray], Candidate]) -> None:
    """Try every branch, the nearest to the best so far first. Run this under a budget."""
    if start.pattern is None:
        return
    tried = {start.pattern.tobytes()}
    holder, untried = start, _neighbours(start.pattern)
    while (pattern := next(untried, None)) is not None:
        if pattern.tobytes() not in tried:
            tried.add(pattern.tobytes())
            challenger = solve(holder, pattern)
            if challenger.pattern is not None and beats(challenger, holder):
                holder, untried = challenger, _neighbours(challenger.pattern)


def _neighbours(pattern: np.ndarray) -> Iterator[np.ndarray]:
    for distance in range(1, len(pattern) + 1):
        for places in combinations(range(len(pattern)), distance):
            neighbour = pattern.copy()
            neighbour[list(places)] ^= True
            yield neighbour
