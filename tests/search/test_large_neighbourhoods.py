"""The search for many decisions and for dear scenarios, and the bound for followers who choose."""

import signal
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest

import pysmpec
from benchmarks.clearing import Clearing
from pysmpec import CVaR, Scenarios, evaluate, solve, wait_and_see
from pysmpec.core.clock import Clock
from pysmpec.core.options import Options
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import ParametricOracle
from pysmpec.equilibria.parametric.picks import Picks
from pysmpec.equilibria.parametric.shard import CostRequest, Costs, ModelRequest
from pysmpec.gallery import day_ahead_offer as day
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.run import Run
from pysmpec.search.active_set.move_limits import with_move_limits
from pysmpec.search.driver import plan_of

SEARCH = "large neighbourhood search"


@pytest.fixture
def own_bases(monkeypatch):
    monkeypatch.setattr(SETTINGS, "shared_basis_entries", 0)


def shop(worth, cap=9):
    """Each buyer takes the good with the largest surplus, or none. ``worth`` is by scenario, buyer
    and good. Whole worths give a whole optimum, since the ties are differences of prices."""
    buyers, goods = map(range, worth.shape[1:])
    m = pyo.ConcreteModel()
    m.worth, m.price = (
        pyo.Param(buyers, goods, initialize=1, mutable=True),
        pyo.Var(goods, bounds=(0, cap)),
    )

    def buyer(f, i):
        f.buy = pyo.Var(goods, bounds=(0, 1))
        f.one = pyo.Constraint(expr=sum(f.buy.values()) <= 1)
        f.loss = pyo.Objective(expr=sum((m.price[j] - m.worth[i, j]) * f.buy[j] for j in goods))

    m.buyer = pysmpec.Follower(buyers, rule=buyer)
    paid = sum(m.price[j] * f.buy[j] for f in m.buyer.values() for j in goods)
    m.revenue = pyo.Objective(expr=paid, sense=pyo.maximize)
    return m, Scenarios({"worth": worth})


def revenues(worth, cap=9):
    """Every whole price list, and its revenue in each scenario."""
    prices = np.array(list(product(range(cap + 1), repeat=worth.shape[2])))
    surplus = worth[None] - prices[:, None, None]
    is_best = surplus >= np.maximum(surplus.max(axis=3, keepdims=True), 0)
    return prices, (is_best * prices[:, None, None]).max(axis=3).sum(axis=2)


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_best_prices_under_risk_and_a_limit(seed, own_bases):
    worth = np.random.default_rng(seed).integers(2, 10, (4, 3, 3))
    (m, scenarios), (prices, table) = shop(worth), revenues(worth)
    m.fair = pyo.Constraint(expr=m.price[0] <= m.price[1])
    problem = wait_and_see(m, scenarios, leader=[m.price], risk=CVaR(0.75, 0.5))
    assert SEARCH in str(problem.check())
    result, values = solve(problem), (table.mean(axis=1) + table.min(axis=1)) / 2
    assert result.status == "converged"
    assert result.objective >= values[prices[:, 0] <= prices[:, 1]].max() - 1e-7
    assert evaluate(problem, result.leader).objective == pytest.approx(result.objective)


def test_it_keeps_a_held_constraint(own_bases):
    worth = np.array([[[3, 2], [9, 8]], [[2, 4], [8, 9]]])
    m, scenarios = shop(worth)
    m.served = pyo.Constraint(expr=sum(sum(f.buy.values()) for f in m.buyer.values()) >= 2)
    result = solve(wait_and_see(m, scenarios, leader=[m.price], hold={m.served: pysmpec.Mean()}))
    # Prices of 3 and 4 serve both buyers in both scenarios.
    assert (result.status, result.objective) == ("converged", pytest.approx((6 + 8) / 2))


def test_thirty_prices_that_do_not_meet_each_find_their_own_best(monkeypatch):
    monkeypatch.setattr(SETTINGS, "neighbourhood_effort", 3)
    worth, goods = np.random.default_rng(0).uniform(1, 9, (5, 30)), range(30)
    m = pyo.ConcreteModel()
    m.worth, m.price = pyo.Param(goods, initialize=1, mutable=True), pyo.Var(goods, bounds=(0, 10))
    m.f = f = pysmpec.Follower()
    f.buy = pyo.Var(goods, bounds=(0, 1))
    f.basket = pyo.Constraint(expr=sum(f.buy.values()) <= 40)
    f.loss = pyo.Objective(expr=sum((m.price[j] - m.worth[j]) * f.buy[j] for j in goods))
    m.revenue = pyo.Objective(expr=pyo.sum_product(m.price, f.buy), sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"worth": worth}), leader=[m.price])
    assert SEARCH in str(problem.check())
    best = (np.sort(worth, axis=0) * np.arange(5, 0, -1)[:, None]).max(axis=0).sum() / 5
    assert solve(problem).objective == pytest.approx(best)


def test_the_day_ahead_offer_against_its_market_by_hand():
    market = Clearing(day.UNITS, day.LINES, day.LOAD, day.scenarios, owned=1)
    assert "warm-started simplex" in str(day.problem.check())
    result = solve(day.problem, starts=1, warm_start={"offer": [30] * 24})
    offers = result["offer"][:, None]
    assert (result.status, result.objective) == (
        "converged",
        pytest.approx(market.profit(offers), rel=1e-5),
    )
    for move in 1e-3 * np.r_[np.eye(24), -np.eye(24)]:
        assert market.profit((offers + move[:, None]).clip(16, 90)) < result.objective * (1 + 1e-5)


def test_a_stop_reports_what_its_decision_earns():
    rows = []

    def stop_at_the_third(row):
        rows.append(row)
        if len(rows) == 3:
            signal.raise_signal(signal.SIGINT)

    result = solve(day.problem, progress=stop_at_the_third)
    assert result.status == "interrupted" and result.residual <= 1e-6
    assert result.objective >= rows[2]["objective"] - 1e-6
    assert evaluate(day.problem, result.leader).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("seed", range(4))
def test_the_hull_of_the_options_proves_the_best_prices(seed):
    worth = np.random.default_rng(seed).integers(1, 10, (3, 3, 3))
    m, scenarios = shop(worth)
    m.price[2].domain = pyo.Integers if seed == 3 else pyo.Reals
    problem = wait_and_see(m, scenarios, leader=[m.price])
    assert "each follower's options" in str(problem.check())
    result, best = solve(problem, engine="global", starts=1), revenues(worth)[1].mean(axis=1).max()
    assert (result.status, result.objective) == ("converged", pytest.approx(best))
    assert result.bound == pytest.approx(best, rel=1e-4)


def structure_of(problem):
    return plan_of(Lowering(read(problem)).instance).structure


def picks_of(problem):
    structure = structure_of(problem)
    return Picks.of(Run(Options(), Clock()), structure, structure.instance), structure.program


@pytest.mark.parametrize("seed", range(3))
def test_all_buyers_pick_together_and_a_line_search_is_exact(seed):
    random = np.random.default_rng(seed)
    worth = random.integers(1, 10, (4, 3, 3))
    (m, scenarios), (prices, table) = shop(worth), revenues(worth)
    picks, program = picks_of(wait_and_see(m, scenarios, leader=[m.price]))
    points = prices / program.variables.units[:3]
    costs = picks.evaluate_many(CostRequest(points)).costs
    assert costs * program.objective_unit == pytest.approx(table)
    # The last price runs through its range in each ten points.
    for k in 10 * random.integers(100, size=10):
        direction = points[k + 1] - points[k]
        step = round(picks.best_step(points[k], direction, 0, 9))
        assert table[k + step].mean() == table[k : k + 10].mean(axis=1).max()


def test_picks_with_floors_uncertain_totals_and_unlike_followers():
    random, goods = np.random.default_rng(0), range(3)
    m = pyo.ConcreteModel()
    m.total, m.price = pyo.Param(initialize=5, mutable=True), pyo.Var(goods, bounds=(0, 9))

    def buyer(f, i):
        own = goods[i:]
        f.buy = pyo.Var(own, bounds=(0.2, None))
        used = sum(random.uniform(1, 2) * f.buy[j] for j in own)
        f.limit = pyo.Constraint(expr=used <= m.total if i else used == m.total)
        f.loss = pyo.Objective(
            expr=sum((m.price[j] - random.uniform(2, 7)) * f.buy[j] for j in own)
        )

    m.buyer = pysmpec.Follower(range(2), rule=buyer)
    paid = sum((m.price[j] - 1) * f.buy[j] for f in m.buyer.values() for j in f.buy)
    m.profit = pyo.Objective(expr=paid - m.total * m.price[0], sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"total": [3, 8]}), leader=[m.price])
    picks, program = picks_of(problem)
    for price in random.uniform(0, 9, (5, 3)):
        x, profit = (
            price / program.variables.units[:3],
            evaluate(problem, {"price": price}).objective,
        )
        for found in (
            picks.evaluate_many(CostRequest(x[None])),
            picks.local_model(ModelRequest(x, None)),
        ):
            assert found.costs.mean() * program.objective_unit == pytest.approx(profit)


def test_a_bound_that_cuts_off_an_option_is_left_to_the_bases():
    m, scenarios = shop(np.array([[[4, 2]], [[6, 3]]]))
    m.buyer[0].buy[0].setub(0.5)
    problem = wait_and_see(m, scenarios, leader=[m.price])
    assert picks_of(problem)[0] is None
    # Half a unit of each good sells in both scenarios, at 4 and 2.
    assert solve(problem).objective == pytest.approx(3)


def test_move_limits_leave_a_plateau_for_the_best_caps(own_bases):
    """Each follower stops at its wish or at its cap. The leader wants the median of the targets."""
    random, goods = np.random.default_rng(0), range(4)
    target = random.uniform(1, 2, (5, 4))
    m = pyo.ConcreteModel()
    m.target = pyo.Param(goods, initialize=1, mutable=True)
    m.cap, m.f = pyo.Var(goods, bounds=(0, 9), initialize=9), pysmpec.Follower()
    m.f.y = pyo.Var(goods)
    m.f.capped = pyo.Constraint(goods, rule=lambda f, j: f.y[j] <= m.cap[j])
    m.f.loss = pyo.Objective(expr=sum((m.f.y[j] - 3) ** 2 for j in goods))
    m.miss = pyo.Objective(expr=sum(abs(m.f.y[j] - m.target[j]) for j in goods))
    structure = structure_of(wait_and_see(m, Scenarios({"target": target}), leader=[m.cap]))
    run, instance = Run(Options(), Clock()), structure.instance
    solvers, program = Oracle(run, structure).region_solvers, instance.program
    oracle = ParametricOracle(
        run, solvers, Costs(program, solvers), LeaderFeasibleSet(program, 1e-6), instance
    )
    end, _ = with_move_limits(oracle, oracle.evaluate(program.start[:4]), lambda: False)
    assert end.x * program.variables.units[:4] == pytest.approx(np.median(target, axis=0), abs=0.01)
