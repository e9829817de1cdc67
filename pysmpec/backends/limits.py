"""What a branch-and-bound solver is told, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pysmpec.core.status import Status


class Limits(NamedTuple):
    nodes: int | None = None
    relative_gap: float = 1e-7
    absolute_gap: float = 1e-9
    report: Callable[[float], None] = lambda _: None  #: Is given the bound as it rises.
    tolerance: float = 1e-8  #: On the rows.
    #: Whether it is one of very many, for which HiGHS's dearer heuristics and restarts do not pay.
    is_repeated: bool = False
    spend: Callable[[float], None] = lambda _: None  #: Is given the effort that HiGHS took.


class Outcome(NamedTuple):
    status: Status
    x: np.ndarray  #: NaN where there is no feasible point.
    bound: float  #: No point costs less.

    def bears_out(self, cost: float, unit: float) -> bool:
        """Whether a checked cost, in this unit of the user's, is the optimum that was found.

        It is not where the solver gained by its tolerances, as it does from a big-M.
        """
        size = max(abs(cost), min(1, 1 / abs(unit)))
        return self.status == Status.CONVERGED and abs(cost - self.bound) <= 1e-6 * size
