"""One measurement each, to be run in a fresh process so that its memory is its own."""

import logging
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pysmpec
from benchmarks import families


class Timing(NamedTuple):
    seconds: float
    passes: float
    megabytes: float
    objective: float
    status: str


def apart(function: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    print(f"  {function.__name__} {arguments} {named}", file=sys.stderr, flush=True)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments, **named).result()


def timed(work: Callable[[], Any], enough: float = 12.0) -> tuple[float, Any]:
    """The best of up to five runs, or of as many as begin within ``enough`` seconds."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < enough:
        found, began = None, time.perf_counter()  # Free the last run's memory first.
        found = work()
        times.append(time.perf_counter() - began)
    return min(times), found


def megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def numpy_pass(count: int, size: int) -> float:
    """The time that NumPy takes for ``count`` dense systems, scaled up from a batch of them."""
    rng, batch = np.random.default_rng(0), min(count, 16384)
    matrices, sides = (
        rng.random((batch, size, size)) + size * np.eye(size),
        np.ones((batch, size, 1)),
    )
    return timed(lambda: np.linalg.solve(matrices, sides))[0] * count / batch


def solve(
    family: str, scenarios: int, shape: dict[str, Any] | None = None, **options: Any
) -> Timing:
    logging.disable(logging.WARNING)
    pysmpec.solve(families.market(16), starts=1)  # Loads the libraries and the compiled kernel.
    problem = getattr(families, family)(scenarios, **shape or {})
    seconds, result = timed(lambda: pysmpec.solve(problem, **{"starts": 1, "threads": 1} | options))
    peak = megabytes()
    passes = seconds / numpy_pass(scenarios, (shape or {}).get("pairs", 10))
    return Timing(seconds, passes, peak, result.objective, str(result.status))


def accessors(scenarios: int) -> dict[str, float]:
    """Seconds for what a user does next."""
    problem = families.market(scenarios)
    result = pysmpec.solve(problem, starts=1, threads=1)
    with tempfile.TemporaryDirectory() as folder:
        saved, table = Path(folder, "result"), Path(folder, "scenarios.csv")
        problem.scenarios.to_csv(table)
        steps = {
            "solve": lambda: pysmpec.solve(problem, starts=1, threads=1),
            "certificate": result.certificate,
            "to_frame": result.to_frame,
            "save": lambda: result.save(saved),
            "load_result": lambda: pysmpec.load_result(saved),
            "read_scenarios": lambda: pysmpec.read_scenarios(table),
        }
        result.certificate()  # Loads its part of the kernel.
        return {name: timed(step, enough=4)[0] for name, step in steps.items()}
