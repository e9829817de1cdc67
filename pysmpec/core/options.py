"""The options of one solve, checked once."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from pysmpec.core.errors import DataError, did_you_mean
from pysmpec.core.schedule import Schedule

ENGINES = ("auto", "implicit", "extensive", "global")
_DEFAULT_STARTS = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    """What ``solve`` was asked for; its docstring describes each field."""

    engine: str = "auto"
    schedule: Schedule = field(default_factory=Schedule)
    tolerance: float = 1e-6
    gap: float = 1e-4
    starts: int | None = None
    seed: int = 0
    time_limit: float | None = None
    threads: int | None = None
    ipopt_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise DataError(
                f"Unknown engine {self.engine!r}.{did_you_mean(str(self.engine), ENGINES)}"
            )
        if not isinstance(self.schedule, Schedule):
            raise DataError(f"schedule must be a pysmpec.Schedule; got {self.schedule!r}.")
        if not isinstance(self.ipopt_options, Mapping):
            raise DataError(f"ipopt_options must be a dict; got {self.ipopt_options!r}.")
        require_positive("tolerance", self.tolerance)
        if isinstance(self.gap, bool) or not (isinstance(self.gap, Real) and 0 <= self.gap < 1):
            raise DataError(f"gap must be a share from 0 to below 1, as 1e-4 is; got {self.gap!r}.")
        if self.engine == "global" and not self.schedule.polish:
            raise DataError('engine="global" needs a schedule that polishes. Leave schedule out.')
        require_count("seed", self.seed, least=0)
        if self.time_limit not in (None, math.inf):
            require_positive("time_limit", self.time_limit)
        for name in ("starts", "threads"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))

    @property
    def local_solves(self) -> int:
        """How many starts to refine, the model's own included."""
        return self.starts or (_DEFAULT_STARTS if self.schedule.search else 1)

    @property
    def effort(self) -> float:
        """The factor on every budget. More starts than the default ask for more of all."""
        return max((self.starts or 0) / _DEFAULT_STARTS, 1)

    @property
    def workers(self) -> int:
        if self.threads:
            return self.threads
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1


def require_positive(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(f"{name} must be a positive number; got {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise DataError(f"{name} must be a whole number of at least {least}; got {value!r}.")
