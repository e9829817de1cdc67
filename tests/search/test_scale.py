"""The shortcuts for many scenarios stay right: samples, working sets, threads and Dask."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import kink, kink_problem, pair

import pysmpec
from benchmarks import families
from pysmpec import Scenarios, solve

MANY = 50_000


@pytest.mark.parametrize("starts", [1, None])
def test_one_rare_scenario_binds_a_constraint(starts):
    # It is extreme in neither Param, but only there does e - d reach 0.5. So x <= 1.5.
    m = kink()
    m.e = pyo.Param(initialize=0, mutable=True)
    m.cap = pyo.Constraint(expr=m.y + m.e <= 2)
    d = np.linspace(0, 3, MANY)
    e, p = np.minimum(d, 1.9) - 0.5, np.ones(MANY)
    e[MANY // 6], p[MANY // 6] = d[MANY // 6] + 0.5, 1e-9
    result = solve(
        pysmpec.wait_and_see(m, Scenarios({"d": d, "e": e}, p / p.sum()), leader=[m.x]),
        starts=starts,
    )
    assert (result.status, result["x"]) == ("converged", pytest.approx(1.5, abs=1e-6))
    assert result.certificate().stationarity == "S"


def test_one_rare_scenario_sets_a_here_and_now_answer():
    m = pyo.ConcreteModel()
    m.y, m.d = pyo.Var([0, 1]), pyo.Param([0, 1], initialize=0, mutable=True)
    m.first, m.second = (pair(m.y[i] >= 0, m.y[i] >= m.d[i]) for i in m.y)
    d, p = np.random.default_rng(0).uniform(5, 9, (MANY, 2)), np.ones(MANY)
    d[77], p[77] = (2, -1), 1e-12
    result = solve(
        pysmpec.here_and_now(m, Scenarios({"d": d}, p / p.sum()), leader=[], recourse_cost=1),
        starts=1,
    )
    assert (result.status, result["y"]) == ("converged", pytest.approx([2, 0], abs=1e-7))


def test_very_unequal_probabilities():
    # The slope of the cost is 2 (x - 2) - P(d < x).
    d, p = np.linspace(0, 5, MANY), np.random.default_rng(0).random(MANY) ** 200
    p /= p.sum()
    result, grid = solve(kink_problem(d, p), starts=1), np.linspace(2, 2.5, 2001)
    least = min((x - 2) ** 2 - p @ np.maximum(x - d, 0) for x in grid)
    assert result.status == "converged"
    assert result.objective == pytest.approx(least, abs=1e-5)
    assert result.objective == pytest.approx(
        (result["x"] - 2) ** 2 - p @ np.maximum(result["x"] - d, 0)
    )


def test_a_million_scenarios(tmp_path):
    result = solve(families.picnic(1_000_000), starts=1)
    assert result.objective == pytest.approx(families.PICNIC_OPTIMUM[1_000_000], abs=1e-6)
    assert result.certificate().stationarity == "S"
    result.save(tmp_path / "big")
    assert pysmpec.load_result(tmp_path / "big").recourse.equals(result.recourse)


def test_threads_change_no_digit():
    one, three = (solve(families.market(16384), starts=1, threads=count) for count in (1, 3))
    assert one.objective == three.objective
    assert (one["y"] == three["y"]).all()


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**settings, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_gives_the_same_answers_and_survives_a_killed_worker(client):
    here_and_now = solve(families.picnic(10_000), starts=1, client=client)
    assert here_and_now.objective == pytest.approx(families.PICNIC_OPTIMUM[10_000], abs=1e-6)

    import os
    import signal

    from pysmpec.backends.dask.cluster import Cluster

    victim, ask, calls = next(iter(client.run(os.getpid).values())), Cluster.ask, []

    def deadly(self, method, request):
        calls.append(request)
        if len(calls) == 2:
            os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        return ask(self, method, request)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Cluster, "ask", deadly)
        remote = solve(families.market(16384), starts=1, client=client)
    local = solve(families.market(16384), starts=1)
    assert len(calls) > 2
    assert (remote.status, remote.objective) == (
        "converged",
        pytest.approx(local.objective, abs=1e-9),
    )
    assert np.allclose(remote["y"], local["y"], atol=1e-6)


def test_an_optimum_is_listed_once_whatever_the_sample():
    result = solve(families.market(16384))
    assert result.local_optima[["objective", "scenarios"]].to_numpy().tolist() == [
        [pytest.approx(result.objective), 16384]
    ]


@pytest.mark.parametrize("risk", [None, pysmpec.CVaR(0.9, 0.5)])
def test_shared_bases_run_on_dask(client, risk):
    for problem in (families.nodal(3000, buses=14), families.farmer(3000)):
        problem = replace(problem, risk=risk)
        here, there = (solve(problem, starts=1, client=each) for each in (None, client))
        assert (there.status, there.objective) == ("converged", pytest.approx(here.objective))
