"""The short cuts of a sweep over many scenarios, and stopping within one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from reference import Random

import pysmpec
from benchmarks import families
from pysmpec.backends.kernel.interior import approach
from pysmpec.core.clock import Clock, Stop
from pysmpec.equilibria.newton import halting
from pysmpec.equilibria.newton.predictor import fitted
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import Request, Shards, solve_followers, sum_over
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.reformulations.scaling import scaled


def prepared(problem, **kind):
    instance = scaled(Lowering(read(problem)).instance)
    reduction = Reduction(instance, Clock(), **kind)
    x = reduction.program.inside(reduction.program.start, 0.3)[: reduction.program.first_stage]
    return instance, reduction, Request(x, np.zeros(0), 1e-13, 0.0, 1e-12, curved=False)


def pool_for(instance, reduction):
    tables = instance.data, instance.probabilities, reduction.system.start
    return Shards(reduction.system, reduction.audit, *tables)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1e-13, 1e-3]))
def test_sharp_steps_find_what_the_usual_ones_do(seed, mu):
    problem = Random.draw(seed, pairs=4, scenarios=150).problem(None)
    (*quick, request), (*usual, _) = (prepared(problem, is_unique=each) for each in (True, False))
    quick, usual = pool_for(*quick), pool_for(*usual)
    for move in (0, 1e-3, 0.5):
        moved = request._replace(leader=request.leader + move, mu=mu)
        found, expected = quick.sweep(moved), usual.sweep(moved)
        assert found.value == pytest.approx(expected.value, abs=1e-10)
        assert found.gradient == pytest.approx(expected.gradient, abs=1e-7)
        assert quick.solutions(moved) == pytest.approx(usual.solutions(moved), abs=1e-9)


def test_the_worst_scenario_of_a_row_is_found_whether_it_lands_or_not():
    instance, reduction, request = prepared(families.shop(4, 200, stock=90), is_unique=True)
    pool = pool_for(instance, reduction)
    for move in (0, 1e-3, -0.3):
        moved = request._replace(leader=request.leader + move)
        sums = pool.sweep(moved)
        rows = reduction.row_table(pool.solutions(moved), moved.leader, instance.data)
        assert sums.least == pytest.approx(rows.min(axis=0))
        assert sums.where.tolist() == [199] * 4


def test_a_long_sum_is_as_accurate_as_a_line_search_needs():
    instance, reduction, request = prepared(families.market(3))
    system, count = reduction.system, 2**16
    local, data = np.tile(system.start, (1, 1)), np.array(instance.data)[:1]
    assert solve_followers(system, local, data, request).all()
    one = sum_over(system, local, data, np.ones(1), request).value
    copies = local.repeat(count, axis=0), data.repeat(count, axis=0), np.full(count, 1 / count)
    assert sum_over(system, *copies, request).value == pytest.approx(one, rel=1e-15, abs=0)


def test_a_predictor_follows_the_data_and_keeps_to_what_it_saw():
    data = np.c_[np.random.default_rng(0).random((100, 2)) * [1, 1e9], np.full(100, 0.1)]
    local = data @ [[2.0], [1e-9], [0.0]] + 1
    local[7] = np.nan
    predictor = fitted(data, local, np.zeros(1))
    assert predictor(data[:7]) == pytest.approx(local[:7])
    assert predictor(100 * data[:1]).item() == np.nanmax(local)


def test_many_scenarios_end_where_the_exact_slope_is_zero():
    """The followers sell max(demand - price, 0), so the best price is half their mean demand."""
    demand = np.random.default_rng(0).uniform(0, 10, 2**17)
    m = pyo.ConcreteModel()
    m.price, m.sales = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var()
    m.demand = pyo.Param(initialize=1, mutable=True)
    m.buy = Complementarity(expr=complements(m.sales >= 0, m.sales >= m.demand - m.price))
    m.revenue = pyo.Objective(expr=m.price * m.sales, sense=pyo.maximize)
    problem = pysmpec.wait_and_see(m, pysmpec.Scenarios({"demand": demand}), leader=[m.price])
    one, two = (pysmpec.solve(problem, starts=1, threads=threads) for threads in (1, 2))
    assert one.status == "converged"
    assert one["price"] == two["price"]
    assert one["price"] == pytest.approx(demand[demand > one["price"]].mean() / 2, abs=1e-4)


def test_many_scenarios_end_on_a_kink_that_all_share():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-3, 3), initialize=2), pyo.Var()
    m.noise = pyo.Param(initialize=0, mutable=True)
    m.pair = Complementarity(expr=complements(m.y >= 0, m.y >= m.x - 1))
    m.cost = pyo.Objective(expr=(m.x - 1.5 - m.noise) ** 2 + 3 * m.y)
    noise = pysmpec.Scenarios({"noise": np.linspace(-1, 1, 2**17)})
    result = pysmpec.solve(pysmpec.wait_and_see(m, noise, leader=[m.x]), starts=1)
    assert result.status == "converged"
    assert result["x"] == pytest.approx(1, abs=1e-6)


def test_a_held_mean_with_a_little_room_does_not_bind():
    problem = families.market(30_000)
    free, m = pysmpec.solve(problem, starts=1), problem.model
    m.floor = pyo.Constraint(expr=sum(m.y.values()) >= 17)
    assert 17 < np.asarray(free["y"]).sum(axis=1).mean() < 17.05
    hold = {m.floor: pysmpec.Mean()}
    held = pysmpec.solve(
        pysmpec.wait_and_see(m, problem.scenarios, leader=[m.x], hold=hold), starts=1
    )
    assert held.objective == pytest.approx(free.objective, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "is_monotone"),
    [
        (lambda: families.market(3), False),
        (lambda: families.market(3, pairs=40), False),
        (lambda: families.city(3, side=3, destinations=3), True),
    ],
    ids=["small", "dense", "network"],
)
def test_a_halted_kernel_does_no_work(make, is_monotone):
    instance, reduction, request = prepared(make(), is_monotone=is_monotone)
    system = reduction.system._replace(halted=np.ones(1, bool))
    local, data = np.tile(system.start, (3, 1)), np.array(instance.data)
    assert not solve_followers(system, local, data, request).any()
    assert sum_over(system, local, data, np.ones(3), request).value == 0


@pytest.mark.parametrize(("move", "most_steps"), [(1e-4, 2), (1e-2, 8), (1.0, 15), (3.0, 15)])
def test_a_network_s_answer_is_a_start_for_the_next_decision(move, most_steps):
    instance, reduction, request = prepared(families.city(3, 5, 6), is_monotone=True)
    system, data = reduction.system, np.array(instance.data)
    request = request._replace(mu=1e-3, eps=1e-6, accuracy=1e-14)
    moved = request._replace(leader=request.leader + move)
    warm, cold = np.tile(system.start, (2, 3, 1))
    assert solve_followers(system, warm, data, request).all()
    assert approach(system, warm, moved.fixed, data, moved.mu, moved.eps) <= 3 * most_steps
    assert all(solve_followers(system, each, data, moved).all() for each in (warm, cold))
    found, expected = (sum_over(system, each, data, np.ones(3), moved) for each in (warm, cold))
    assert found.value == pytest.approx(expected.value, rel=1e-10)
    assert found.gradient == pytest.approx(expected.gradient, rel=1e-5)


def test_a_stop_halts_a_long_call():
    system = prepared(families.market(3))[1].system

    def endless(system):
        while not system.halted[0]:
            pass

    with pytest.raises(Stop):
        halting.under(Clock(0.0), endless, system, 10**9)
    assert not system.halted[0]
    assert halting.under(Clock(), lambda _: 7, system, 10**9) == 7
