"""What a held constraint, or the sensitivities to 20 Params, cost beside a plain solve."""

import logging

import numpy as np
import pyomo.environ as pyo

import pysmpec
from benchmarks import families
from benchmarks.measure import apart, timed
from benchmarks.pages import publish

COUNT = 100_000


def measured() -> list[tuple[str, float]]:
    logging.disable(logging.WARNING)
    problem = families.market(COUNT, has_params=True)
    m = problem.model
    pysmpec.solve(problem, starts=1)  # Loads the kernel.
    plain, best = timed(lambda: pysmpec.solve(problem, threads=1))
    rows = [("A plain solve", plain)]
    totals = np.sort(best["y"].sum(axis=1))
    m.least = pyo.Param(initialize=0, mutable=True)
    floors = {
        pysmpec.Mean(): totals.mean(),
        pysmpec.Chance(0.95): totals[COUNT // 20],
        pysmpec.CVaR(0.95): totals[: COUNT // 20].mean(),
    }
    seconds, table = timed(lambda: pysmpec.sensitivity(problem, best, [m.cost, m.crowding]))
    assert len(table) == 20 and np.isfinite(table.iloc[:, :-1]).all(axis=None)
    m.floor = pyo.Constraint(expr=sum(m.y.values()) >= m.least)
    for how, free in floors.items():
        m.least = 1.1 * free
        held = pysmpec.wait_and_see(m, problem.scenarios, leader=[m.x], hold={m.floor: how})
        took, result = timed(lambda held=held: pysmpec.solve(held, threads=1))
        assert result.status == "converged" and result.objective > best.objective
        rows.append((f"With a floor on the rivals' output, by `{type(how).__name__}`", took))
    rows.append(("The sensitivities to 20 Params", seconds))
    return rows


def run() -> None:
    rows = apart(measured)
    plain = rows[0][1]
    publish(
        "benchmarks.md",
        "questions",
        ["Task", "Seconds", "Over the plain solve"],
        [(task, f"{each:.3g}", f"{each / plain:.2g}") for task, each in rows],
    )
