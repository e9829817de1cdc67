"""How much the search may take on."""

from contextlib import AbstractContextManager

import numpy as np

from pysmpec.smoothing.continuation import Run

# Sizes of the extensive form, in variables, up to which it is worth solving...
SMALL = 1_000  # ...for a second opinion,
MEDIUM = 10_000  # ...where the implicit engine has failed,
LARGE = 100_000  # ...and where only it can give the followers' choice to the leader.

#: What one part of the search may spend, in the Clock's effort. Blind starts pay off less often.
BUDGET, BLIND_BUDGET = 2.0, 0.3


def budget(run: Run, effort: float, covers_starts: bool = False) -> AbstractContextManager[None]:
    """Where the user set ``starts``, every one of them runs, and the rest grows in step."""
    if asked := run.options.starts:
        effort = np.inf if covers_starts else effort * max(asked / 8, 1)
    return run.clock.budget(effort)
