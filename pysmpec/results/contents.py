"""Everything that a result holds, and that its file stores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysmpec.core.risk import CVaR
from pysmpec.core.status import Status
from pysmpec.results.sources import ScenarioSource

Table = dict[str, list[Any]]  #: A small one, by column.


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """``Result`` describes the fields."""

    status: Status
    message: str
    form: str
    engine: str
    method: str
    sense: int  #: 1 to minimise, and -1 to maximise.
    risk: CVaR | None
    sampling: str | None
    objective: float
    bound: float
    expected_recourse_cost: float
    residual: float
    failure_probability: float
    failures: dict[str, float]
    held: dict[str, float]
    seconds: float
    options: dict[str, Any]
    versions: dict[str, str]
    history: Table
    local_optima: Table
    source: ScenarioSource


def gap_between(objective: float, bound: float) -> float:
    if not (np.isfinite(objective) and np.isfinite(bound)):
        return np.inf
    return abs(objective - bound) / max(1, abs(objective))
