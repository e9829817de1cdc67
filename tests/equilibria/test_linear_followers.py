"""Shared bases against HiGHS in each scenario, and against closed forms."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import Lp, duel, newsvendor
from reference import pair
from scipy.optimize import minimize

import pysmpec
from benchmarks import families
from pysmpec import CVaR, Scenarios, evaluate, solve, wait_and_see
from pysmpec.core.clock import Clock
from pysmpec.core.options import Options
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.shard import CostRequest, Costs, Shard
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.blocks import Structure
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.run import Run

SEEDS = st.integers(0, 10**6)


@settings(max_examples=40)
@given(SEEDS, st.sets(st.sampled_from(["A", "b", "c", "top"])), st.booleans())
def test_each_scenario_agrees_with_highs(seed, uncertain, is_on_ties):
    case = Lp.draw(seed, uncertain)
    x = np.random.default_rng(seed).uniform(0, 2, len(case.likes))
    x = x.round() if is_on_ties else x
    result = evaluate(case.problem(), {"x": x})
    assert result.status == "converged"
    expected = [case.outcome(k, x) for k in range(len(case.b))]
    assert result.outcomes == pytest.approx(expected, abs=1e-6)


@settings(max_examples=15)
@given(SEEDS)
def test_quadratic_followers_agree_with_a_direct_solve(seed):
    rng = np.random.default_rng(seed)
    bends, likes = rng.integers(0, 2, 4), rng.normal(size=4)  # Some costs stay linear, and tie.
    costs, needs = rng.integers(1, 4, (8, 4)), rng.integers(1, 9, 8)
    m = pyo.ConcreteModel()
    m.c, m.need = (
        pyo.Param(range(4), initialize=1, mutable=True),
        pyo.Param(initialize=1, mutable=True),
    )
    m.f = f = pysmpec.Follower()
    f.y = pyo.Var(range(4), bounds=(0, 3))
    f.met = pyo.Constraint(expr=sum(f.y.values()) == m.need)
    f.cost = pyo.Objective(expr=sum((m.c[j] + bends[j] * f.y[j] / 2) * f.y[j] for j in f.y))
    m.cost = pyo.Objective(expr=sum(likes[j] * f.y[j] for j in f.y))
    result = evaluate(wait_and_see(m, Scenarios({"c": costs, "need": needs}), leader=[]), {})
    for found, c, need in zip(result.outcomes, costs, needs, strict=True):
        direct = minimize(  # A slight liking breaks the ties.
            lambda y, c=c: (c + bends * y / 2 + 1e-4 * likes) @ y,
            np.ones(4),
            jac=lambda y, c=c: c + bends * y + 1e-4 * likes,
            bounds=[(0, 3)] * 4,
            constraints={"type": "eq", "fun": lambda y, need=need: y.sum() - need},
            tol=1e-14,
        )
        assert found == pytest.approx(likes @ direct.x, abs=5e-3)


@pytest.mark.parametrize("count", [3, 30_000])
def test_the_decision_lands_on_the_tie_at_any_count(count):
    result = solve(duel(np.linspace(50, 150, count), rival=30.123456789))
    assert (result.status, result.engine) == ("converged", "implicit")
    assert result["offer"] == pytest.approx(30.123456789, abs=1e-11)
    assert result.objective == pytest.approx(2012.3456789, abs=1e-8)


def test_a_tie_in_prices_goes_to_the_leader():
    # At a demand of 200 the company is just full, so any price from its offer to 30 clears.
    problem = duel([100, 200, 250])
    result = evaluate(problem, {"offer": 20})
    assert result["market.duals[balance]"] == pytest.approx([20, 30, 30])


@pytest.mark.parametrize("risk", [None, CVaR(0.5, 1), CVaR(0.8, 0.3)])
def test_ties_under_a_risk_measure(risk):
    # At 30 the profit is 20 * min(demand, 200). At 100 it is 90 * max(demand - 200, 0).
    demand = np.linspace(150, 390, 601)
    result = solve(duel(demand, risk=risk))
    choices = [20 * np.minimum(demand, 200), 90 * np.maximum(demand - 200, 0)]
    alpha, weight = (risk.alpha, risk.weight) if risk else (0, 0)
    shares = np.clip(601 * (1 - alpha) - np.arange(601), 0, 1)
    best = max(
        (1 - weight) * each.mean() + weight * np.average(each, weights=shares) for each in choices
    )
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-10))


def test_a_tie_is_split_to_keep_the_leaders_constraint():
    problem = duel(np.linspace(50, 150, 5001))
    problem.model.permit = pyo.Constraint(expr=problem.model.market.own <= 120)
    result = solve(problem)
    assert (result.status, result["offer"]) == ("converged", pytest.approx(30, abs=1e-11))
    assert result["market.own"] == pytest.approx(np.minimum(result["demand"], 120))


@pytest.mark.parametrize("shape", [lambda gap: gap**2, lambda gap: pyo.cosh(gap / 50)])
def test_a_curved_objective_picks_the_inside_of_a_tie(shape):
    problem = duel([50, 100, 150])
    m = problem.model
    m.profit.expr = -shape(m.market.own - 70)
    assert evaluate(problem, {"offer": 30})["market.own"] == pytest.approx([50, 70, 70], abs=1e-3)
    result = solve(problem)
    assert result.status == "converged"
    assert result["market.own"] == pytest.approx([50, 70, 70], abs=1e-3)


def test_pairs_written_by_hand_in_any_units_are_a_linear_program():
    m = pyo.ConcreteModel()
    m.demand, m.offer = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(10, 100))
    m.own, m.rival, m.price = pyo.Var(), pyo.Var(), pyo.Var()
    m.first = pair(m.own >= 0, 1e3 * (m.price - m.offer) <= 0)
    m.second = pair(m.rival >= 0, (30 - m.price) / 7 >= 0)
    m.balance = pyo.Constraint(expr=m.demand == m.own + m.rival)
    m.profit = pyo.Objective(expr=(m.price - 10) * m.own, sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"demand": [50, 150]}), leader=[m.offer])
    assert "linear program: shared bases" in str(problem.check())
    assert solve(problem).objective == pytest.approx(2000, abs=1e-9)


def test_the_leader_may_enter_the_matrix():
    # Raising the yield costs its square, and the follower then buys need / yield at 8.
    m = pyo.ConcreteModel()
    m.need, m.rate = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0.5, 9))
    m.f = f = pysmpec.Follower()
    f.raw, f.ready = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.met = pyo.Constraint(expr=m.rate * f.raw + f.ready >= m.need)
    f.cost = pyo.Objective(expr=f.raw + f.ready)
    m.cost = pyo.Objective(expr=m.rate**2 + 8 * (f.raw + f.ready))
    result = solve(wait_and_see(m, Scenarios({"need": [1, 3]}), leader=[m.rate]))
    assert (result.status, result["rate"]) == ("converged", pytest.approx(2, abs=1e-5))


def test_an_infeasible_follower_is_named_with_its_scenario_and_rows():
    problem = duel([100, 100, 450])
    for result in (solve(problem), evaluate(problem, {"offer": 20})):
        assert result.status == "infeasible"
        assert "proven" in result.message
        assert "A follower is infeasible in scenario 2: 'market.balance', " in result.message
        assert "'market.own'" in result.message


def test_an_unbounded_follower_is_named():
    m = pyo.ConcreteModel()
    m.price, m.fee = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 5))
    m.trader = pysmpec.Follower()
    m.trader.amount = pyo.Var(within=pyo.NonNegativeReals)
    m.trader.gain = pyo.Objective(expr=(m.price - m.fee) * m.trader.amount, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=m.fee)
    problem = wait_and_see(m, Scenarios({"price": [1, 4]}, names=["calm", "spike"]), leader=[m.fee])
    message = evaluate(problem, {"fee": 2}).message
    assert "A follower is unbounded in scenario 'spike'" in message
    assert "'trader.amount'" in message
    assert solve(problem)["fee"] == pytest.approx(4, abs=1e-12)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("is_asked_first", [True, False])
def test_the_duals_of_bounds_have_the_sign_of_a_range(sense, is_asked_first, tmp_path):
    problem = duel([100, 250])
    m, f = problem.model, problem.model.market
    f.cost.expr, f.cost.sense = sense * f.cost.expr, sense
    if is_asked_first:
        m.profit.expr = sense * f.dual(f.own)
    evaluate(problem, {"offer": 20}).save(tmp_path / "a")
    result = pysmpec.load_result(tmp_path / "a")
    assert sense * result[f.dual(f.own)] == pytest.approx([0, -10])  # More capacity saves 10.
    assert sense * result[f.dual(f.rival)] == pytest.approx([10, 0])
    result.load(m, scenario=1)
    assert f.dual(f.own).value == pytest.approx(-10 * sense)


def test_a_large_result_keeps_its_bases_and_saves_them(tmp_path):
    problem = families.nodal(4000, buses=14)
    result = evaluate(problem, {"offer": 30})
    frame = result.to_frame()
    result.save(tmp_path / "a")
    assert (tmp_path / "a").stat().st_size < frame.to_numpy(float).nbytes / 3
    for stored in (pysmpec.load_result(tmp_path / "a"), pickle.loads(pickle.dumps(result))):
        assert stored.to_frame().equals(frame)
        assert str(stored) == str(result)
    result.load(problem.model, scenario=7)
    assert pyo.value(problem.model.profit) == pytest.approx(result.outcomes[7])
    assert result["market.output"][7] == pytest.approx(
        [each.value for each in problem.model.market.output.values()]
    )


def test_threads_change_no_digit():
    problem = families.nodal(20_000, buses=14)
    one, three = (evaluate(problem, {"offer": 30}, threads=count) for count in (1, 3))
    assert (one.outcomes == three.outcomes).all()


@pytest.mark.parametrize("count", [8, 40_000])
def test_a_second_stage_lands_on_its_quantile(count):
    demand = np.random.default_rng(0).uniform(50, 150, count + 1)
    result = solve(newsvendor(demand))
    order = np.quantile(demand, 5 / 8, method="inverted_cdf")
    assert (result.status, result.engine) == ("converged", "implicit")
    assert result.objective == pytest.approx(
        3 * order - 8 * np.minimum(demand, order).mean(), rel=2e-9
    )


def test_the_textbook_farmer():
    problem = families.farmer(yields=np.outer([0.8, 1, 1.2], [2.5, 3, 20]))
    assert evaluate(problem, {"acres": [150, 100, 250]}).objective == pytest.approx(-108250)
    worth = pysmpec.value_of_information(problem)
    assert worth.stochastic["acres"] == pytest.approx([170, 80, 250], abs=1e-9)
    assert (worth.vss, worth.evpi) == pytest.approx((1150, 7015.5556))
    assert worth.foresight[0]["acres"] == pytest.approx([100, 25, 375])


def test_the_value_of_information_has_no_limit():
    demand = np.linspace(50, 150, 50_001)
    worth = pysmpec.value_of_information(newsvendor(demand))
    assert worth.evpi == pytest.approx(worth.stochastic.objective + 500)
    assert (len(worth.foresight), worth.foresight[0]["order"]) == (50_001, pytest.approx(50))


@pytest.mark.parametrize("bound", [None, 1e8, 1e12, 1e30])
def test_a_free_direction_does_not_run_to_a_huge_bound(bound):
    problem = families.nodal(20, buses=5)
    expected = evaluate(problem, {"offer": 30}).outcomes
    problem.model.market.angle[0].unfix()
    for each in problem.model.market.angle.values():
        each.bounds = (bound and -bound, bound)
    assert evaluate(problem, {"offer": 30}).outcomes == pytest.approx(expected)


def test_a_concave_cost_takes_the_better_end_of_a_tie():
    problem = duel([100, 140])
    problem.model.profit.expr = (problem.model.market.own - 60) ** 2 + problem.model.offer / 100
    result = solve(problem)
    assert (result["offer"], *result["market.own"]) == pytest.approx((30, 0, 140))
    assert "only known to be locally the best" in result.message


def test_a_tie_is_split_to_keep_a_curved_constraint():
    problem = duel(np.random.default_rng(2).uniform(50, 150, 100))
    problem.model.permit = pyo.Constraint(expr=problem.model.market.own**2 <= 90**2)
    result = evaluate(problem, {"offer": 30})
    assert result["market.own"] == pytest.approx(np.minimum(result["demand"], 90), abs=1e-3)


def test_a_decision_on_a_curved_tie_evaluates_to_its_own_objective():
    problem = duel([50, 150])
    m, f = problem.model, problem.model.market
    f.cost.expr = (m.offer**2 / 41 + pyo.sqrt(m.offer)) * f.own + 30 * f.rival
    result = solve(problem)
    assert result.objective == pytest.approx(2000, abs=1e-8)
    assert evaluate(problem, result.leader).objective == pytest.approx(2000, abs=1e-8)


def purchases(prices):
    """The follower buys a unit in each hour in which its price and the fee come to under 20."""
    m, hours = pyo.ConcreteModel(), range(prices.shape[1])
    m.price, m.fee = pyo.Param(hours, initialize=1, mutable=True), pyo.Var(bounds=(0, 10))
    m.f = f = pysmpec.Follower()
    f.y = pyo.Var(hours, bounds=(0, 1))
    f.room = pyo.Constraint(expr=sum(f.y.values()) <= len(hours) + 1)
    f.cost = pyo.Objective(expr=sum((m.price[t] + m.fee - 20) * f.y[t] for t in hours))
    m.revenue = pyo.Objective(expr=m.fee * sum(f.y.values()), sense=pyo.maximize)
    return wait_and_see(m, Scenarios({"price": prices}), leader=[m.fee])


@pytest.mark.parametrize(
    ("days", "method"), [(3, "shared bases"), (60, "warm-started simplex")], ids=["recur", "differ"]
)
def test_a_mid_sized_follower_shares_bases_only_if_they_recur(days, method):
    random = np.random.default_rng(0)
    prices = random.choice([12, 28], (days, 64))[np.arange(60) % days] + random.random((60, 64))
    problem = purchases(prices)
    assert method in str(problem.check())
    expected = 3 * (prices < 17).sum(axis=1).mean()
    assert evaluate(problem, {"fee": 3}).objective == pytest.approx(expected)


def test_a_full_cache_of_bases_starts_anew(monkeypatch):
    monkeypatch.setattr(SETTINGS, "basis_cache_entries", 0)
    prices = np.random.default_rng(0).uniform(10, 20, (4, 12))
    instance = scaled(Lowering(read(purchases(prices))).instance)
    program, oracle = instance.program, Oracle(Run(Options(), Clock()), Structure(instance))
    costs = Costs(program, oracle.region_solvers)
    shard = Shard(oracle.region_solvers, costs, instance.data, instance.probabilities, None)
    for fee in np.linspace(0.1, 9.9, 40):  # They meet some forty bases.
        x = np.array([[fee / program.variables.units[0]]])
        revenue = shard.evaluate_many(CostRequest(x)).costs.mean() * program.objective_unit
        assert revenue == pytest.approx(fee * (prices + fee < 20).sum(axis=1).mean())
        assert len(oracle.solvers[0].basis_cache) <= 3 * len(prices)
