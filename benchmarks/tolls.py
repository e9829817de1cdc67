"""Tolls on a region's roads, against route-based assignment; and one equilibrium, against
AequilibraE. ``TNTP=folder/EMA`` takes the region from ``EMA_net.tntp`` and ``EMA_trips.tntp``."""

import logging
import os
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import pysmpec
from benchmarks import families
from benchmarks.assignment import Assignment, Roads, least_minutes
from benchmarks.measure import apart, megabytes
from benchmarks.pages import publish
from models import town_tolls

TOLLS = 5
GAPS = 1e-4, 1e-6, 1e-8
_PATIENCE = 3  # The rival is stopped at so many times our time.
_MOST_ITERATIONS = 1000  # Of AequilibraE.


def network(is_large: bool) -> tuple[str, pd.DataFrame, pd.DataFrame]:
    if is_large:
        return "Random", *families.region(378, 914, 38)
    if stem := os.environ.get("TNTP"):
        return Path(stem).name, *pysmpec.read_tntp(f"{stem}_net.tntp", f"{stem}_trips.tntp")
    return "Random", *families.region(50, 258, 56)


def most_crowded(roads: Roads) -> list[int]:
    """The links on which drivers delay the others most."""
    (assignment := Assignment(roads, 1.0)).solve(np.zeros(len(roads.tails)), 1e-4)
    return sorted(
        np.argsort(-(assignment.flow**2) * roads.slopes(assignment.flow))[:TOLLS].tolist()
    )


def problem(links, trips, tolled, levels) -> pysmpec.Problem:
    logging.disable(logging.WARNING)
    pysmpec.solve(families.city(2, 3, 3), starts=1)  # Loads the kernel.
    m = town_tolls.build_model(links, trips, tolled)
    return pysmpec.wait_and_see(m, pysmpec.Scenarios({"level": levels}), leader=[m.toll])


def race(is_large: bool, scenarios: int) -> list[str]:
    name, links, trips = network(is_large)
    roads, levels = Roads(links, trips), np.random.default_rng(1).uniform(0.8, 1.2, scenarios)
    ours = problem(links, trips, tolled := most_crowded(roads), levels)
    began = time.process_time()
    result = pysmpec.solve(ours, threads=1)
    assert result.status == "converged"
    seconds, peak = time.process_time() - began, megabytes()
    value = least_minutes(roads, tolled, levels, _PATIENCE * seconds)
    theirs = time.process_time() - began - seconds
    sizes = f"{name}, {len(links)} links", f"{len(ours.model.drivers.flow):,}", scenarios
    figures = f"{result.objective:,.1f}", f"{seconds:.3g}", f"{peak:,.0f}"
    return [
        *sizes,
        *figures,
        f"{value:,.1f}",
        "over " * (theirs > _PATIENCE * seconds) + f"{theirs:.3g}",
    ]


def by_pysmpec() -> list[list[str]]:
    _, links, trips = network(False)
    ours, began = problem(links, trips, [0], [1.0]), time.process_time()
    flow = pysmpec.evaluate(ours, {"toll": [0]}, threads=1)["drivers.traffic"][0]
    seconds, roads = time.process_time() - began, Roads(links, trips)
    return [_row("pysmpec", abs(roads.relative_gap(flow, 0 * flow, 1.0)), seconds)]


def by_routes() -> list[list[str]]:
    roads, rows = Roads(*network(False)[1:]), []
    for gap in GAPS:
        assignment, began = Assignment(roads, 1.0), time.process_time()
        assignment.solve(tolls := 0 * assignment.flow, gap)
        seconds = time.process_time() - began
        rows.append(_row("Routes", roads.relative_gap(assignment.flow, tolls, 1.0), seconds))
    return rows


def by_aequilibrae() -> list[list[str]]:
    """Biconjugate Frank-Wolfe, which is its quickest method."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    (_, links, trips), rows = network(False), []
    roads, zones = Roads(links, trips), np.arange(1, trips.iloc[:, :2].max().max() + 1)
    for gap in GAPS:
        began, graph, demand = time.process_time(), Graph(), AequilibraeMatrix()
        table = links.rename(columns={"init_node": "a_node", "term_node": "b_node"})
        graph.network = table.assign(link_id=links.index + 1, direction=1)
        graph.prepare_graph(zones)
        graph.set_graph("free_flow_time")
        graph.set_blocked_centroid_flows(links.attrs["first_thru_node"] > 1)
        demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
        demand.index[:], demand.matrices[:] = zones, 0
        demand.matrices[trips["origin"] - 1, trips["destination"] - 1, 0] = trips["trips"]
        demand.computational_view(["trips"])
        run = TrafficAssignment()
        run.set_classes([TrafficClass("cars", graph, demand)])
        run.set_vdf("BPR")
        run.set_vdf_parameters({"alpha": "b", "beta": "power"})
        run.set_capacity_field("capacity")
        run.set_time_field("free_flow_time")
        run.set_algorithm("bfw")
        run.set_cores(1)
        run.max_iter, run.rgap_target = _MOST_ITERATIONS, gap
        run.execute()
        flow, seconds = (
            run.results()["PCE_tot"].sort_index().to_numpy(),
            time.process_time() - began,
        )
        rows.append(_row("AequilibraE", roads.relative_gap(flow, 0 * flow, 1.0), seconds))
    return rows


def _row(method: str, gap: float, seconds: float) -> list[str]:
    return [method, f"{gap:.0e}", f"{seconds:.2g}"]


def races() -> None:
    header = ["Network", "Pairs", "Scenarios", "Vehicle minutes", "Seconds", "MB"]
    rows = [apart(race, *each) for each in ((False, 3), (False, 30), (True, 3))]
    publish("benchmarks.md", "tolls", [*header, "Minutes by hand", "Seconds by hand"], rows)


def equilibria() -> None:
    methods = [by_pysmpec, by_routes] + [by_aequilibrae] * bool(find_spec("aequilibrae"))
    rows = [row for method in methods for row in apart(method)]
    publish("benchmarks.md", "assignment", ["Method", "Relative gap", "Seconds"], rows)
