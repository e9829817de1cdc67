"""Wherever a stop falls, the result is a true account. The clock here counts its own readings."""

import signal
from itertools import count

import numpy as np
import pyomo.environ as pyo
import pytest
from markets import duel, newsvendor
from reference import kink, kink_problem, pair
from scipy import stats

import pysmpec
from benchmarks import families
from pysmpec import Chance, Scenarios, evaluate, solve, wait_and_see
from pysmpec.core import clock
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.search.driver import plan_of


def whole_with_abs():
    m = kink()
    m.x.domain, m.cost.expr = pyo.Integers, abs(m.x - 2.4) * 3 - m.y
    return wait_and_see(m, Scenarios({"d": [1, 3, 2]}, [0.5, 0.5, 0]), leader=[m.x])


def chance_on_a_second_stage():
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=1, mutable=True)
    m.x, m.extra = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 2))
    m.served, m.cost = pyo.Constraint(expr=m.x + m.extra >= m.d), pyo.Objective(expr=m.x + m.extra)
    roles = {"leader": [m.x], "second_stage": [m.extra], "hold": {m.served: Chance(0.6)}}
    return wait_and_see(m, Scenarios({"d": [2, 4, 8]}), **roles)


def lazy_kink(count):
    m = kink()
    return wait_and_see(
        m, pysmpec.sample({"d": stats.uniform(1, 2)}, count, lazy=True), leader=[m.x]
    )


CALLS = {
    "smooth": lambda limit: solve(kink_problem(), starts=1, **limit),
    "extensive": lambda limit: solve(kink_problem(), engine="extensive", starts=1, **limit),
    "pieces": lambda limit: solve(duel([50, 150]), starts=1, **limit),
    "global": lambda limit: solve(kink_problem(), engine="global", starts=1, **limit),
    "integers": lambda limit: solve(whole_with_abs(), starts=1, **limit),
    "chance": lambda limit: solve(chance_on_a_second_stage(), starts=1, **limit),
    "gathered": lambda limit: solve(lazy_kink(64), starts=1, **limit),
    "lazy": lambda limit: solve(lazy_kink(4096), starts=1, threads=1, **limit),
    "evaluate": lambda limit: evaluate(newsvendor([60, 80]), {"order": 70}, **limit),
}


def stopped_at(monkeypatch, call, reading, status):
    """The result, and how often the clock was read. From that reading on, each takes a minute."""
    readings = count()

    def now():
        late = next(readings) - reading
        if late == 0 and status == "interrupted":
            signal.raise_signal(signal.SIGINT)
        return 60.0 * max(late + 1, 0)

    monkeypatch.setattr(clock, "now", now)
    return call({"time_limit": 30} if status == "time_limit" else {}), next(readings)


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
@pytest.mark.parametrize("name", CALLS)
def test_a_stop_anywhere_is_reported_and_soon(monkeypatch, name, status):
    monkeypatch.setattr(SETTINGS, "sample_scenarios", 2**10)
    full, total = stopped_at(monkeypatch, CALLS[name], 10**9, status)
    assert full.status == "converged"
    for reading in np.unique(np.geomspace(2, total, 9, dtype=int))[:-1]:
        result, readings = stopped_at(monkeypatch, CALLS[name], reading, status)
        assert readings < reading + 30
        assert result.status == status or result.objective == pytest.approx(full.objective)
        assert result.status in (status, "converged")
        assert np.isfinite(result.objective) or result.residual == np.inf
        assert result.status in str(result)


@pytest.mark.parametrize("share", [0, 0.3])
def test_a_result_with_no_point_can_be_read_and_saved(monkeypatch, tmp_path, share):
    total = stopped_at(monkeypatch, CALLS["evaluate"], 10**9, "time_limit")[1]
    result, _ = stopped_at(monkeypatch, CALLS["evaluate"], 1 + int(share * total), "time_limit")
    result.save(tmp_path / "result")
    for each in (result, pysmpec.load_result(tmp_path / "result")):
        assert (each.status, list(each.leader), each.gap) == ("time_limit", ["order"], np.inf)
        assert np.isnan(each.outcomes).all()
        assert len(each.to_frame()) == 2


def test_the_grace_runs_from_the_stop_and_is_given_once(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "now", lambda: now[0])
    timer = clock.Clock(10)
    for now[0] in (11.0, 12.0):
        timer.grant(clock.GRACE)
        assert timer.remaining == 10 + clock.GRACE - now[0]
    now[0] = 20.0
    clock.check_grace()  # No solve is under way.
    with timer.heeded(), pytest.raises(clock.Stop, match=Status.TIME_LIMIT):
        clock.check_grace()


def test_the_search_ends_early_enough_to_complete_its_point(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "now", lambda: now[0])
    timer = clock.Clock(60)
    timer.keep(clock.GRACE)
    assert timer.remaining == 60
    timer.keep(20)
    now[0] = timer.remaining + 1
    assert timer.expired
    timer.grant(clock.GRACE)
    assert (timer.remaining, now[0] + timer.remaining) == (19, 60 + clock.GRACE)


def test_a_stop_before_any_search_gives_a_feasible_start_and_its_value(monkeypatch):
    m = kink()
    m.x.setlb(1)
    m.x.set_value(0, skip_validation=True)
    m.floor = pyo.Constraint(expr=m.x >= 1.5)
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x])
    readings = count()
    monkeypatch.setattr(clock, "now", lambda: 2.0 * (next(readings) > 0))
    result = solve(problem, time_limit=1)
    assert (result.status, result["x"]) == ("time_limit", pytest.approx(1.5))
    assert result.objective == pytest.approx(evaluate(problem, result).objective)


def test_the_first_feasible_point_is_shown_before_any_descent_ends():
    rows = []
    solve(duel([50, 150]), starts=1, progress=rows.append)
    assert (rows[0]["iterations"], rows[0]["residual"]) == (0, 0)
    assert rows[0]["objective"] != pytest.approx(rows[-1]["objective"])


def test_an_extensive_form_in_portions_has_the_same_optimum(monkeypatch):
    monkeypatch.setattr(SETTINGS, "portion_nodes", 500)
    result = solve(families.market(16), engine="extensive", starts=1)
    assert result.objective == pytest.approx(families.MARKET_OPTIMUM[16, 10], abs=1e-5)


def test_a_block_holds_only_what_bears_on_it():
    m, goods = pyo.ConcreteModel(), range(6)
    m.price, m.sales = pyo.Var(goods, bounds=(1, 9)), pyo.Var(goods, bounds=(0, None))
    m.market = pyo.Param(goods, initialize=1, mutable=True)
    m.most = pyo.Constraint(goods, rule=lambda m, i: m.sales[i] <= m.market[5 - i] + m.price[i])
    m.gain = pyo.Objective(expr=sum(m.sales.values()), sense=pyo.maximize)
    markets = np.arange(12.0).reshape(2, 6)
    problem = wait_and_see(
        m, Scenarios({"market": markets}), leader=[m.price], second_stage=[m.sales]
    )
    blocks = plan_of(Lowering(read(problem)).instance).structure.blocks
    assert [(*b.first_stage, *b.data) for b in blocks] == [(i, 5 - i) for i in goods]
    prices = np.arange(1.0, 7)
    assert evaluate(problem, {"price": prices})["sales"] == pytest.approx(markets[:, ::-1] + prices)


def test_a_pair_of_the_leaders_own_is_in_no_block():
    m = kink()
    m.z = pyo.Var(bounds=(0, 5))
    m.either = pair(m.x >= 0, m.z >= 0)
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x, m.z])
    assert Lowering(read(problem)).program.within(np.arange(1)).g.names == ("reply",)
