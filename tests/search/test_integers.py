"""Integer variables, against enumeration and against SciPy's MILP solver."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import kink, pair, printed
from scipy.optimize import Bounds, LinearConstraint, milp

import pysmpec
from pysmpec import Scenarios, evaluate, solve, wait_and_see

SEEDS = st.integers(0, 10**6)


def whole_kink(bounds=(-10, 10), centre=2.0):
    """With y = max(x - d, 0) for d = 1 or 3, the relaxation's best is centre + 0.25."""
    m = kink()
    m.x.domain, m.x.bounds = pyo.Integers, bounds
    m.cost.expr = (m.x - centre) ** 2 - m.y
    return wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x])


@pytest.mark.parametrize("engine", ["auto", "implicit", "extensive", "global"])
def test_every_engine_takes_an_integer(engine):
    problem = whole_kink(centre=2.4)
    before, result = printed(problem.model), solve(problem, engine=engine)
    assert (result.status, result.leader) == ("converged", {"x": 3.0})
    assert result.objective == pytest.approx(0.36 - 1)
    assert result.bound == pytest.approx(result.objective)
    assert result.certificate().stationarity == "M"  # x = d is a kink.
    assert printed(problem.model) == before


@pytest.mark.parametrize("bounds", [(None, None), (-1e9, 1e9), (0, None)])
def test_an_integer_needs_no_narrow_bounds(bounds):
    result = solve(whole_kink(bounds, centre=123_456.3))
    assert (result.status, result.leader) == ("converged", {"x": 123_457.0})
    assert (result.bound, result.gap) == (-np.inf, np.inf)
    assert "proven optimal no" in " ".join(str(result).split())


def test_a_fraction_is_not_feasible():
    result = evaluate(whole_kink(), {"x": 2.25})
    assert (result.status, list(result.failures)) == ("infeasible", ["x (integrality)"])
    assert result["y"] == pytest.approx([1.25, 0])


@pytest.mark.parametrize("engine", ["auto", "global"])
@pytest.mark.parametrize("rule", [lambda m: 2 * m.x == 3, lambda m: (0.2, m.y + m.d - 3, 0.8)])
def test_no_whole_number_fits(engine, rule):
    problem = whole_kink()
    problem.model.band = pyo.Constraint(rule=rule)
    result = solve(problem, engine=engine)
    assert (result.status, result.bound) == ("infeasible", np.inf)
    assert "it is proven" in result.message


@pytest.mark.parametrize("engine", ["auto", "global"])
@pytest.mark.parametrize(
    ("cost", "status"),
    [(lambda m: 0.5 * m.x - m.y, "unbounded"), (lambda m: -m.x * (m.y - m.x + 1000), "failed")],
)
def test_an_integer_can_run_away(engine, cost, status):
    problem = whole_kink((0, None))
    problem.model.cost.expr = cost(problem.model)
    result = solve(problem, engine=engine)
    assert (result.status, "runs away" in result.message) == (status, True)


def prices(seed, count):
    """Each product that is launched has a price, and sells max(demand - price - rivalry, 0)."""
    rng, m, items = np.random.default_rng(seed), pyo.ConcreteModel(), range(count)
    demand, fee = rng.uniform(40, 100, (3, count)), rng.uniform(100, 1800, count)
    m.demand = pyo.Param(items, initialize=50, mutable=True)
    m.launch, m.price = pyo.Var(items, within=pyo.Binary), pyo.Var(items, bounds=(0, 100))
    m.offered = pyo.Constraint(items, rule=lambda m, i: m.price[i] <= 100 * m.launch[i])
    m.few = pyo.Constraint(expr=sum(m.launch.values()) <= count // 2)
    m.sales = pyo.Var(items)
    for i in items:
        m.add_component(f"buy{i}", pair(m.sales[i] >= 0, m.sales[i] >= m.demand[i] - m.price[i]))
    profit = sum(m.price[i] * m.sales[i] - fee[i] * m.launch[i] for i in items)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    tried = np.array(
        [
            demand[list(some)].mean(axis=0) / 2
            for some in ([0], [1], [2], [0, 1], [0, 2], [1, 2], [0, 1, 2])
        ]
    )
    gains = (tried * np.maximum(demand[:, None] - tried, 0).mean(axis=0)).max(axis=0) - fee
    best = np.sort(np.maximum(gains, 0))[::-1][: count // 2].sum()
    return wait_and_see(m, Scenarios({"demand": demand}), leader=[m.launch, m.price]), best


@pytest.mark.parametrize("count", [2, 4])
def test_binaries_switch_continuous_decisions(count):
    problem, best = prices(1, count)
    result = solve(problem)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-6))
    assert set(result["launch"]) <= {0.0, 1.0}
    assert evaluate(problem, result).objective == pytest.approx(best, rel=1e-6)
    assert len(result.history) and result.history.iloc[-1]["launch[0]"] == result["launch"][0]


def depots(seed, sites=4, count=5, trucks=False, **more):
    """Open depots, and then ship, perhaps in whole trucks of 20 t. A ton short costs 90."""
    rng, m, places = np.random.default_rng(seed), pyo.ConcreteModel(), range(sites)
    size, rent = rng.uniform(30, 120, sites), rng.uniform(500, 4000, sites)
    cost, need = rng.uniform(10, 50, sites), rng.uniform(10, 45 * sites, count)
    m.need = pyo.Param(initialize=100, mutable=True)
    m.open, m.short = pyo.Var(places, within=pyo.Binary), pyo.Var(within=pyo.NonNegativeReals)
    m.loads = pyo.Var(places, within=pyo.NonNegativeIntegers if trucks else pyo.NonNegativeReals)
    m.stock = pyo.Constraint(places, rule=lambda m, j: 20 * m.loads[j] <= size[j] * m.open[j])
    m.served = pyo.Constraint(expr=20 * sum(m.loads.values()) + m.short >= m.need)
    paid = sum(rent[j] * m.open[j] + 20 * cost[j] * m.loads[j] for j in places)
    m.cost = pyo.Objective(expr=paid + 90 * m.short)
    each, ones = np.eye(count), np.ones((count, 1))
    stock = np.c_[np.kron(ones, -np.diag(size)), np.kron(each, 20 * np.eye(sites, sites + 1))]
    served = np.c_[np.zeros((count, sites)), np.kron(each, np.r_[[20] * sites, 1])]
    best = milp(
        np.r_[rent, np.tile(np.r_[20 * cost, 90], count) / count],
        constraints=[LinearConstraint(stock, ub=0), LinearConstraint(served, need)],
        integrality=np.r_[[1] * sites, np.tile([int(trucks)] * sites + [0], count)],
        bounds=Bounds(0, np.r_[[1] * sites, [np.inf] * count * (sites + 1)]),
        options={"mip_rel_gap": 1e-9},
    ).fun
    later = {"second_stage": [m.loads, m.short]} | more
    return wait_and_see(m, Scenarios({"need": need}), leader=[m.open], **later), best


@settings(max_examples=6)
@given(SEEDS, st.sampled_from([4, 24]), st.booleans())
def test_a_two_stage_program_is_solved_and_proven(seed, sites, trucks):
    problem, best = depots(seed, sites, trucks=trucks)
    result = solve(problem)
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-6))
    assert result.bound == pytest.approx(best, rel=1e-6)
    assert not trucks or np.array_equal(result["loads"], result["loads"].round())
    assert evaluate(problem, result).objective == pytest.approx(best, rel=1e-6)


def test_whole_trucks_in_more_scenarios_than_one_program_holds():
    problem, _ = depots(3, sites=3, count=220, trucks=True)
    result = solve(problem)
    assert (result.status, result.gap) == ("converged", 0)
    plans = [list(each) for each in product((0, 1), repeat=3) if sum(each) == 2]
    assert result.objective <= min(evaluate(problem, {"open": p}).objective for p in plans) + 1e-6


def test_risk_and_the_value_of_information_with_integers():
    problem, _ = depots(2, trucks=True, risk=pysmpec.CVaR(0.6, 0.5))
    costs = [evaluate(problem, {"open": list(p)}).objective for p in product((0, 1), repeat=4)]
    assert solve(problem).objective == pytest.approx(min(costs))
    problem, best = depots(2)
    outcomes = [evaluate(problem, {"open": list(p)}).outcomes for p in product((0, 1), repeat=4)]
    found = pysmpec.value_of_information(problem)
    assert found.evpi == pytest.approx(best - np.min(outcomes, axis=0).mean(), abs=1e-5)


def test_followers_may_react_to_a_whole_second_stage():
    """Each lot of 30 lowers the price, max(d - 30 lots, 0), and is paid for at 400."""
    m = pyo.ConcreteModel()
    m.d, m.price = pyo.Param(initialize=100, mutable=True), pyo.Var()
    m.most, m.lots = pyo.Var(bounds=(0, 9)), pyo.Var(within=pyo.NonNegativeIntegers)
    m.stock = pyo.Constraint(expr=m.lots <= m.most)
    m.clears = pair(m.price >= 0, m.price >= m.d - 30 * m.lots)
    m.profit = pyo.Objective(expr=30 * m.price * m.lots - 400 * m.most, sense=pyo.maximize)
    d = np.array([100, 170, 260])
    problem = wait_and_see(m, Scenarios({"d": d}), leader=[m.most], second_stage=[m.lots])
    lots = np.arange(10)
    sales = np.maximum.accumulate(30 * lots * np.maximum(d[:, None] - 30 * lots, 0), axis=1)
    result = solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx((sales.mean(axis=0) - 400 * lots).max())


def test_here_and_now_takes_an_integer():
    m = kink()
    m.x.domain = pyo.Integers
    m.cost.expr = (m.x - 2.4) ** 2 - m.y
    result = solve(pysmpec.here_and_now(m, Scenarios({"d": [1, 3]}), leader=[m.x], recourse_cost=1))
    # y = max(x - 3, 0), with x - 1 - y of recourse in the first scenario.
    best = min((x - 2.4) ** 2 - max(x - 3, 0) + max(min(x, 3) - 1, 0) / 2 for x in range(-10, 11))
    assert (result.status, result.objective) == ("converged", pytest.approx(best, abs=1e-6))


def test_sipp_takes_an_integer_within_a_pair():
    m = pyo.ConcreteModel()
    m.n, m.y = pyo.Var(within=pyo.Integers, bounds=(0, 5)), pyo.Var()
    m.either = pair(m.n >= 0, m.y >= 0)
    m.cost = pyo.Objective(expr=(m.n - 2.6) ** 2 + (m.y - 2) ** 2)
    outcome = pyo.SolverFactory("sipp").solve(m)
    assert outcome.solver.termination_condition == "locallyOptimal"
    assert (m.n.value, m.y.value) == (3, pytest.approx(0, abs=1e-8))


def test_a_time_limit_never_leaves_a_fraction():
    result = solve(prices(0, 16)[0], time_limit=0.5)
    assert result.status == "time_limit"
    assert set(result["launch"]) <= {0.0, 1.0}


def test_to_pyomo_keeps_the_domains():
    model = depots(0, count=2, trucks=True)[0].to_pyomo()
    assert sum(v.is_integer() for v in model.component_data_objects(pyo.Var)) == 4 + 2 * 4


def test_a_choice_that_fails_by_rounding_is_not_ruled_out():
    m = pyo.ConcreteModel()
    m.price, m.sales = pyo.Var(within=pyo.Integers, bounds=(0, 14)), pyo.Var()
    m.market = pyo.Param(initialize=1, mutable=True)
    m.demand = pair(m.sales >= 0, m.sales >= m.market - 1.2e7 * m.price)
    m.profit = pyo.Objective(expr=(m.price - 2) * m.sales, sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"market": [1.2e8, 1.5e8]}), leader=[m.price])
    result = solve(problem)
    assert result["price"] == 7 or (result.status, result.bound) == ("failed", np.inf)
    assert solve(problem, tolerance=1e-3)["price"] == 7


@pytest.mark.parametrize(("start", "value"), [(2.6, 3), (None, 2), (0, 2), (9, 4), (3, 3)])
def test_a_variable_that_nothing_uses_is_within_its_domain(start, value):
    m = (problem := whole_kink()).model
    m.shops, m.size = pyo.Var(within=pyo.Integers, bounds=(1.5, 4.5)), pyo.Var(bounds=(2, 4))
    for variable in (m.shops, m.size):
        variable.set_value(start, skip_validation=True)
    problem = wait_and_see(m, problem.scenarios, leader=[m.x, m.shops, m.size])
    result = solve(problem, starts=1)
    assert (result["shops"], result["size"]) == (value, 2.6 if start == 2.6 else value)
    assert m.shops.value == start


def test_a_decision_sets_a_variable_that_nothing_uses():
    m = (problem := whole_kink()).model
    m.shops = pyo.Var(within=pyo.Integers, bounds=(1, 4))
    problem = wait_and_see(m, problem.scenarios, leader=[m.x, m.shops])
    assert evaluate(problem, evaluate(problem, {"x": 2, "shops": 3}))["shops"] == 3
    with pytest.raises(pysmpec.DataError, match=r"'shops' to 2\.5"):
        evaluate(problem, {"x": 2, "shops": 2.5})
    m.shops.bounds = 1.2, 1.8
    with pytest.raises(pysmpec.ModelError, match=r"'shops'.*allow it no value"):
        solve(problem)
