"""Large monotone followers, against an active-set method and against shortest routes."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.sparse import csgraph

import pysmpec
from benchmarks.contact import Membrane
from pysmpec.core.settings import SETTINGS
from pysmpec.gallery import town_tolls


def test_a_contact_surface_is_shaped_as_well_as_by_active_sets(monkeypatch):
    monkeypatch.setattr(SETTINGS, "many_pairs", 50)
    membrane = Membrane(10, 7)
    result = pysmpec.solve(membrane.problem(), starts=1)
    assert result.status == "converged"
    assert result.objective == pytest.approx(membrane.wear(result["depth"])[0], rel=1e-9)
    assert result.objective <= membrane.by_hand() * (1 + 1e-6)


def test_a_mesh_too_large_for_dense_tests_is_known_to_have_one_equilibrium():
    assert "one equilibrium" in str(Membrane(28, 2).problem().check())


@pytest.mark.parametrize("seed", range(6))
def test_steep_delays_and_a_closed_road_start_cold(seed):
    random, links = np.random.default_rng(seed), town_tolls.LINKS.copy()
    links["capacity"] *= random.uniform(0.3, 2, len(links))
    m = town_tolls.build_model(links)
    flows = m.drivers.flow
    unused = [flows[key] for key in flows if key[0] == 19]  # From the south into the centre.
    m.drivers.closed = pyo.Constraint(expr=sum(unused) == 0)
    tolls = np.zeros(len(links))
    tolls[town_tolls.TOLLED] = random.uniform(0, 20, 4)
    problem = pysmpec.wait_and_see(m, None, leader=[m.toll])
    result = pysmpec.evaluate(problem, {"toll": tolls[town_tolls.TOLLED]})
    assert result.status == "converged"
    cars, graph = np.ravel(result["drivers.traffic"]), np.zeros((13, 13))
    costs = links["free_flow_time"] * (1 + 0.15 * (cars / links["capacity"]) ** 4) + tolls
    graph[links["init_node"] - 1, links["term_node"] - 1] = costs.where(links.index != 19, 0)
    least = csgraph.dijkstra(graph)[:4, :4].ravel() @ town_tolls.TRIPS["trips"]
    assert cars @ costs == pytest.approx(least, rel=1e-8)
