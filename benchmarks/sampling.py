"""How fast the picnic's price settles, under each way of sampling."""

import numpy as np
from scipy import stats

import pysmpec
from benchmarks.pages import publish
from models import picnic

SIZES, SEEDS, EXACT = (64, 256, 1024, 4096, 16384), 12, 709 / 94


def error(method: str, size: int) -> float:
    m, weather = picnic.build_model(), {"weather": stats.truncnorm(-3, 3)}
    samples = (pysmpec.sample(weather, size, method, seed) for seed in range(SEEDS))
    problems = (pysmpec.wait_and_see(m, each, leader=[m.price]) for each in samples)
    misses = [pysmpec.solve(each, starts=1)["price"] - EXACT for each in problems]
    return float(np.sqrt(np.mean(np.square(misses))))


def errors() -> None:
    rows = []
    for method in ("random", "halton", "sobol"):
        found = [error(method, size) for size in SIZES]
        slope = np.polyfit(np.log(SIZES), np.log(found), 1)[0]
        rows.append([method, *(f"{each:.0e}" for each in found), f"{slope:.2f}"])
    publish(
        "benchmarks.md", "sampling", ["Method", *(f"{size:,}" for size in SIZES), "Slope"], rows
    )
