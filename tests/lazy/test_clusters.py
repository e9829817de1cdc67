"""Clusters that start empty, grow, lose workers, or have another pysmpec."""

import contextlib

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from test_lazy_solves import MARKETS, lazy, shop

import pysmpec
from benchmarks import families
from pysmpec import evaluate, solve
from pysmpec.backends.dask import cluster as parts
from pysmpec.core.clock import Clock
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.chunked.evaluator import ChunkedOracle

distributed = pytest.importorskip("distributed")


@contextlib.contextmanager
def started(workers):
    settings = {"processes": False, "protocol": "inproc://", "dashboard_address": "127.0.0.1:0"}
    settings |= {
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, silence_logs=50, **settings
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("form", [lambda problem: problem, lazy])
def test_an_adaptive_cluster_that_has_no_worker_yet(form):
    with started(0) as client:
        client.cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        result = solve(form(shop()), starts=1, client=client)
    assert (result.status, result["price"]) == ("converged", pytest.approx(MARKETS.mean() / 24))


def test_lazy_scenarios_outlive_every_worker(monkeypatch, tmp_path):
    add_up, here = ChunkedOracle.add_up, solve(lazy(shop()), starts=1)
    with started(1) as client:

        def with_new_workers(*arguments):
            client.cluster.scale(0)
            client.cluster.sync(client.cluster._correct_state)
            client.cluster.scale(2)
            return add_up(*arguments)

        monkeypatch.setattr(ChunkedOracle, "add_up", with_new_workers)
        there = solve(lazy(shop()), starts=1, client=client)
        there.to_parquet(tmp_path / "out")
    assert (there.objective, there.leader) == (here.objective, here.leader)
    sales = MARKETS - 12 * there["price"]
    assert pd.read_parquet(tmp_path / "out")["sales"].to_numpy() == pytest.approx(sales)
    assert there["sales"].compute() == pytest.approx(sales)  # Even after the client has closed.


def test_the_workers_certify_and_test_convexity():
    problem = lazy(shop(risk=pysmpec.CVaR(0.9)))
    here = solve(problem, starts=1).certificate()
    m = pyo.ConcreteModel()
    m.k, m.f = pyo.Param(initialize=1, mutable=True), pysmpec.Follower()
    m.f.y = pyo.Var(bounds=(-1, 1))
    m.f.cost, m.cost = pyo.Objective(expr=(m.k**2 - 0.01) * m.f.y**2), pyo.Objective(expr=m.f.y**2)
    signs = np.where(np.arange(5000) == 4321, 0, (-1) ** np.arange(5000))
    concave = pysmpec.wait_and_see(m, pysmpec.Scenarios({"k": signs}, lazy=True), leader=[])
    with started(2) as client:
        there = solve(problem, starts=1, client=client).certificate()
        multipliers = client.compute(there.multipliers["demand"]).result()
        message = evaluate(concave, {}, client=client).message
    assert (there.stationarity, there.biactive) == ("S", here.biactive)
    assert (multipliers == here.multipliers["demand"].compute()).all()
    assert "not convex in scenario 4321, and could gain 0.01" in message


def home_of(part, _):
    return distributed.get_worker().address, part.sum()


def test_a_worker_that_joins_takes_over_parts(monkeypatch):
    monkeypatch.setattr(SETTINGS, "part_scenarios", 10)
    monkeypatch.setattr(SETTINGS, "seconds_between_polls", 0)
    with started(1) as client:
        cluster = parts.Cluster(np.array, lambda rows: (np.arange(40)[rows],), 40, client, Clock())
        before = cluster.ask(home_of, None)
        client.cluster.scale(2)
        client.wait_for_workers(2)
        after = cluster.ask(home_of, None)
    assert [len({home for home, _ in each}) for each in (before, after)] == [1, 2]
    assert [total for _, total in after] == [45, 145, 245, 345]


@pytest.mark.parametrize(
    ("build", "words"),
    [(("", "ModuleNotFoundError()"), "cannot import pysmpec"), (("0.0.1", "f00"), "version 0.0.1")],
)
def test_a_worker_without_this_pysmpec_is_named(build, words, monkeypatch):
    with started(1) as client:
        (address,) = client.nthreads()
        monkeypatch.setattr(client, "run", lambda *_, **__: {address: build})
        for problem in (shop(), lazy(shop())):
            with pytest.raises(pysmpec.DataError, match=f"worker {address} .*{words}"):
                solve(problem, starts=1, client=client)


def test_a_cluster_that_never_gets_a_worker(monkeypatch):
    monkeypatch.setattr(SETTINGS, "seconds_for_workers", 0.1)
    with started(0) as client, pytest.raises(pysmpec.DataError, match="no workers"):
        evaluate(lazy(shop()), {"price": 6}, client=client)


def test_evaluate_works_on_the_workers():
    problem = families.nodal(600, buses=5)
    decision = {"offer": 30}
    with started(2) as client, distributed.get_task_stream(client) as tasks:
        there = evaluate(problem, decision, client=client)
    assert len({each["worker"] for each in tasks.data}) == 2
    pd.testing.assert_frame_equal(there.to_frame(), evaluate(problem, decision).to_frame())
