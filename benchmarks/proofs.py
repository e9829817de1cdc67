"""The global engine against Pyomo's mpec_minlp, as the scenarios grow."""

import logging

import numpy as np

import pysmpec
from benchmarks import families
from benchmarks.measure import apart
from benchmarks.pages import publish

LIMIT, BASELINE_LIMIT = 300, 30
CASES = ((5, 3), (5, 10), (5, 100), (5, 10_000), (118, 10), (118, 1000), (118, 10_000))


def both(buses: int, count: int) -> list[str]:
    logging.disable(logging.WARNING)
    pysmpec.solve(families.nodal(50, buses=14), engine="global")  # Loads the kernel.
    problem = families.nodal(count, buses=buses)
    ours = pysmpec.solve(problem, engine="global", threads=1, time_limit=LIMIT)
    row = [f"{buses}", f"{count:,}", f"{ours.seconds:.3g}", f"{ours.gap:.0e}"]
    if buses * count > 5000:
        return [*row, "", "not run", ""]
    other = pysmpec.compare(problem, ["mpec_minlp"], time_limit=BASELINE_LIMIT).iloc[0]
    has_point = np.isfinite(other.objective) and other.violation <= 1e-6
    gap = abs(ours.bound - other.objective) / max(1, abs(other.objective))
    return [*row, f"{other.seconds:.3g}", other.status, f"{gap:.0e}" if has_point else "no point"]


def run() -> None:
    header = [
        "Buses",
        "Scenarios",
        "Seconds",
        "Gap",
        "Seconds of mpec_minlp",
        "Its status",
        "Its gap",
    ]
    publish("benchmarks.md", "proofs", header, [apart(both, *each) for each in CASES])
