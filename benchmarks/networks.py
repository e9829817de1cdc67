"""Traffic equilibria on square grids of streets, against their number of pairs."""

import logging

import pysmpec
from benchmarks import families
from benchmarks.measure import apart, megabytes
from benchmarks.pages import publish

SCENARIOS = 4
#: Junctions along a side, and destinations.
GRIDS = ((6, 9), (7, 12), (9, 18), (10, 28), (14, 28))


def equilibria(side: int, destinations: int) -> list[str]:
    logging.disable(logging.WARNING)
    pysmpec.evaluate(families.city(2, 3, 3), {"toll": [1] * 4})  # Loads the kernel.
    problem = families.city(SCENARIOS, side, destinations)
    result = pysmpec.evaluate(problem, {"toll": [1] * len(problem.model.toll)}, threads=1)
    assert result.status == "converged"
    sizes = side**2, destinations, len(problem.model.legs)
    return [*(f"{each:,}" for each in sizes), f"{result.seconds:.3g}", f"{megabytes():,.0f}"]


def run() -> None:
    header = ["Junctions", "Destinations", "Pairs", "Seconds", "MB"]
    publish("benchmarks.md", "networks", header, [apart(equilibria, *each) for each in GRIDS])
