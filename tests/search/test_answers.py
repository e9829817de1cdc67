"""Both engines against closed forms, enumeration, and each other."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Random, kink, kink_problem, pair, seller, violation

import pysmpec
from benchmarks import families
from models import picnic, retail_tariff, strategic_bidding
from pysmpec import CVaR, Scenarios, solve, wait_and_see

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("back_end", ["cyipopt", "casadi"])
def test_each_back_end_solves_both_forms(engine, back_end, monkeypatch, tmp_path):
    pytest.importorskip(back_end)
    monkeypatch.setenv("PYSMPEC_IPOPT", back_end)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 0\n")  # A stray file must not count.
    assert solve(kink_problem(), engine=engine)["x"] == pytest.approx(2.25, abs=1e-6)
    result = solve(picnic.here_and_now, engine=engine)
    assert (result.engine, len(result.local_optima)) == (engine, 1)
    assert result.objective == pytest.approx(2633.782995, abs=1e-5)


@pytest.mark.parametrize("seed", [0, 3])
def test_the_proof_finds_an_optimum_that_lies_only_on_the_edge_of_the_equilibria(seed):
    # There alone the followers tie, as suits the leader. The default search misses these.
    case = Random.draw(seed, pairs=2, singular=True)
    result = solve(case.problem(None), engine="global")
    assert result.objective == pytest.approx(case.enumerated(None), abs=1e-5)


@pytest.mark.parametrize("recourse_cost", [None, 1.5])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("seed", range(4, 8))
def test_the_default_matches_enumeration(seed, singular, recourse_cost):
    case = Random.draw(seed, pairs=2 if recourse_cost is None else 3, singular=singular)
    problem = case.problem(recourse_cost)
    result = solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(case.enumerated(recourse_cost), abs=1e-5)
    if recourse_cost is None:
        result.load(problem.model, scenario=1)
        assert violation(problem.model) < 1e-6


@settings(max_examples=8)
@given(SEEDS, st.booleans(), st.sampled_from([None, 1.5]), st.sampled_from([None, CVaR(0.6, 0.7)]))
def test_the_engines_agree(seed, singular, recourse_cost, risk):
    problem = replace(Random.draw(seed, 3, 4, singular=singular).problem(recourse_cost), risk=risk)
    one, other = (solve(problem, engine=name) for name in ("implicit", "extensive"))
    assert one.status == other.status == "converged"
    assert one.objective == pytest.approx(other.objective, abs=1e-5)


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("part", ["objective", "side"])
@pytest.mark.parametrize("recourse_cost", [None, 1.0])
def test_units_do_not_change_the_decision(factor, part, recourse_cost):
    m = picnic.build_model()
    if part == "objective":
        m.revenue.expr *= factor
    for each in m.order.values() if part == "side" else ():
        each.set_value((each._args[0], factor * each._args[1].arg(1) >= 0))
    if recourse_cost is None:
        problem, price = wait_and_see(m, picnic.scenarios, leader=[m.price]), 709 / 94
    else:
        cost = factor if part == "objective" else 1 / factor
        problem, price = (
            pysmpec.here_and_now(m, picnic.scenarios, leader=[m.price], recourse_cost=cost),
            6.850135,
        )
    result = solve(problem)
    assert (result.status, result["price"]) == ("converged", pytest.approx(price, abs=2e-6))


@pytest.mark.parametrize(
    ("bounds", "cost", "x"),
    [
        ((0, 1e9), lambda m: (m.x - 2) ** 2 - m.y, 2.25),
        ((None, None), lambda m: (m.x - 2e6) ** 2 - m.y, 2e6 + 0.5),
        ((0, 200), lambda m: pyo.exp(m.x) - 7 * m.x - m.y, math.log(7.5)),
        ((None, None), lambda m: (m.x - 2) ** 2 - m.y + 1e9, 2.25),
        ((0, None), lambda m: m.x - 2 * pyo.log(m.x) - m.y / 2, 4),
    ],
)
def test_misleading_sizes_do_not_spoil_the_answer(engine, bounds, cost, x):
    problem = kink_problem()
    problem.model.x.bounds, problem.model.cost.expr = bounds, cost(problem.model)
    result = solve(problem, engine=engine, starts=1)
    assert (result.status, result["x"]) == ("converged", pytest.approx(x, rel=1e-6))


def test_roots_need_no_start(engine):
    # Demand is (s / (1 + tax))^2, so revenue peaks at a tax of one.
    m = pyo.ConcreteModel()
    m.tax, m.q = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.s = pyo.Param(initialize=4, mutable=True)
    m.market = pair(m.q >= 0, 1 + m.tax - m.s / pyo.sqrt(m.q) >= 0)
    m.revenue = pyo.Objective(expr=pyo.log(m.tax) + pyo.log(m.q), sense=pyo.maximize)
    result = solve(wait_and_see(m, Scenarios({"s": [0.2, 40]}), leader=[m.tax]), engine=engine)
    assert result["q"] == pytest.approx([0.01, 400], rel=1e-5)


@pytest.mark.parametrize("favourite", [0, 1])
def test_a_lasting_tie_goes_to_the_leader(engine, favourite):
    # Two equal suppliers share x + d, and the leader earns from one. So x = 2.5.
    m = pyo.ConcreteModel()
    m.x, m.y, m.price = pyo.Var(bounds=(0, 9)), pyo.Var([0, 1]), pyo.Var()
    m.d = pyo.Param(initialize=1, mutable=True)
    m.first, m.second = (pair(y >= 0, m.price <= 1) for y in m.y.values())
    m.served = pyo.Constraint(expr=m.y[0] + m.y[1] == m.x + m.d)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 - m.y[favourite])
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x])
    assert solve(problem, engine=engine, starts=1)["y"][:, favourite] == pytest.approx([3.5, 5.5])
    assert pysmpec.evaluate(problem, {"x": 1})["y"][:, favourite] == pytest.approx([2, 4])


def test_a_decision_on_ties_evaluates_to_its_own_objective():
    result = solve(retail_tariff.problem)
    for decision in (result, result.leader):
        assert pysmpec.evaluate(retail_tariff.problem, decision).objective == pytest.approx(
            result.objective
        )


def test_of_several_equilibria_the_leader_gets_its_favourite():
    # y is 0 or x + d.
    m = kink()
    m.reply.set_value((m.y >= 0, m.x + m.d - m.y >= 0))
    assert solve(wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x]))["y"] == pytest.approx(
        [3.5, 5.5]
    )


def test_the_search_is_repeatable_and_lists_what_it_found():
    one, other = (solve(strategic_bidding.problem, engine="implicit", seed=3) for _ in range(2))
    assert one.local_optima.equals(other.local_optima)
    assert len(one.local_optima) > 1
    assert one.local_optima["objective"].is_monotonic_decreasing
    assert one.local_optima["objective"][0] == pytest.approx(one.objective)


def test_the_search_reaches_far_along_an_unbounded_leader():
    problem = kink_problem([20, 22])
    m = problem.model
    m.x.bounds, m.cost.expr = (None, None), (m.x - 2) ** 2 - 100 * m.y
    assert solve(problem, starts=1)["x"] == pytest.approx(2)
    assert solve(problem)["x"] == pytest.approx(52)
    assert solve(problem, starts=1, warm_start={"x": 30})["x"] == pytest.approx(52)


@pytest.mark.parametrize("weight", [0.5, 1])
def test_cvar_when_maximising(engine, weight):
    # The worst 40% is the market of 120 and a third of that of 150.
    level = (1 - weight) * 152 + weight * 135
    result = solve(seller(risk=CVaR(0.6, weight)), engine=engine)
    price = result["price"]
    assert price == pytest.approx(level / 24, abs=1e-6)
    assert result.objective == pytest.approx(level**2 / 48)
    assert (result.mean, result.cvar) == pytest.approx(
        (price * (152 - 12 * price), price * (135 - 12 * price))
    )


def test_cvar_when_minimising(engine):
    # The worse scenario is d = 3, where y = 0. So the cost is (x - 2)^2 - (x - 1) / 4.
    result = solve(kink_problem(risk=CVaR(0.5, 0.5)), engine=engine)
    assert (result["x"], result.objective) == pytest.approx((2.125, -17 / 64), abs=1e-6)


def test_cvar_of_recourse(engine):
    # y = 1, since no scenario may have a surplus. The recourse is then 0, 1, 2 or 5.
    m = pyo.ConcreteModel()
    m.y, m.d = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.cover = pair(m.y >= 0, m.y >= m.d)
    problem = pysmpec.here_and_now(
        m, Scenarios({"d": [1, 2, 3, 6]}), leader=[], recourse_cost=2, risk=CVaR(0.5, 0.5)
    )
    result = solve(problem, engine=engine)
    assert (result.objective, result.mean, result.cvar) == pytest.approx((5.5, 4, 7))


@pytest.mark.parametrize(("scenarios", "pairs"), [(16, 10), (16384, 10), (1024, 40)])
def test_the_market(scenarios, pairs):
    result = solve(families.market(scenarios, pairs), starts=1)
    assert result.objective == pytest.approx(families.MARKET_OPTIMUM[scenarios, pairs], abs=1e-6)


def test_a_sparse_grid_agrees_with_the_extensive_engine():
    problem = families.grid(scenarios=3, buses=14)
    result = solve(problem, starts=1)
    assert result.engine == "implicit"
    again = solve(problem, engine="extensive", starts=1, warm_start=result)
    assert again.objective == pytest.approx(result.objective, rel=1e-6)
    assert np.isfinite(result.objective)


def test_a_tie_goes_the_way_that_keeps_a_constraint():
    m = pyo.ConcreteModel()
    m.x, m.y, m.price = pyo.Var(bounds=(0, 9)), pyo.Var([0, 1]), pyo.Var()
    m.first, m.second = (pair(y >= 0, m.price <= 1) for y in m.y.values())
    m.served, m.cap = pyo.Constraint(expr=m.y[0] + m.y[1] == m.x), pyo.Constraint(expr=m.y[0] <= 1)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2)
    assert solve(wait_and_see(m, None, leader=[m.x]), starts=1)["x"] == pytest.approx(5)


def test_the_edge_of_where_an_equilibrium_exists_is_no_optimum():
    rng = np.random.default_rng(1128)
    _, scenarios, leaders = rng.integers(4), rng.integers(2, 4), rng.integers(1, 4)
    case = Random.draw(1128, 2, scenarios, leaders)._replace(M=rng.normal(size=(2, 2)))  # Not P0.
    assert solve(case.problem()).objective == pytest.approx(case.enumerated())
    result = solve(case.problem(), starts=1, warm_start={"x": [2.5, 0.5]})
    assert (result.status, result.certificate().stationarity) == ("converged", "S")


def test_recourse_does_not_excuse_a_bound(engine):
    # The pair says only w + z >= 1. The bound then needs x >= 1.
    m = kink()
    m.w = pyo.Var(bounds=(1, None))
    m.link, m.cost.expr = pyo.Constraint(expr=m.w == m.x - m.y), 3 * m.x + m.d * m.y
    m.reply.set_value((m.y >= 0, m.w >= 1))
    problem = pysmpec.here_and_now(m, Scenarios({"d": [1, 3]}), leader=[m.x], recourse_cost=1)
    assert solve(problem, engine=engine, starts=1).objective == pytest.approx(3)


@pytest.mark.parametrize("count", [1100, 20_000])
def test_other_equilibria_are_found_or_named_in_larger_problems(count):
    m = kink()
    m.x.setlb(0)
    m.reply.set_value((m.y >= 0, m.x + m.d - m.y >= 0))
    problem = wait_and_see(m, Scenarios({"d": np.linspace(1, 3, count)}), leader=[m.x])
    result = solve(problem)
    assert result.objective == pytest.approx(-4.25) or (
        count > 10_000 and "other equilibria" in result.message
    )
    if count < 10_000:
        m.floor = pyo.Constraint(expr=m.y >= 0.5)
        assert pysmpec.evaluate(problem, {"x": 2.5}).objective == pytest.approx(-4.25)


def test_a_start_on_a_maximum_is_left():
    m = kink()
    m.w = pyo.Var(bounds=(-1, 1))
    m.cost.expr -= m.d * m.w**2
    for roles in ({"leader": [m.x, m.w]}, {"leader": [m.x], "second_stage": [m.w]}):
        result = solve(wait_and_see(m, Scenarios({"d": [1, 3]}), **roles), starts=1)
        assert result.objective == pytest.approx(-9 / 16 - 2)


def test_the_polish_gets_past_a_degenerate_point():
    N, M = [[0, 0], [2, -1], [-2, 1]], [[3, -1, 0], [-1, 3, 0], [0, 0, 1]]

    def cost(x, y):
        return (x[0] - 1) ** 2 + x[1] ** 2 + (y[0] - 2) ** 2 + (y[1] + 1) ** 2 + (y[2] - 2) ** 2

    problem = pysmpec.from_matrices(
        N, M, [[1, 2, -2], [-3, 0, 1], [-3, 0, 1]], objective=cost, bounds=(-3, 3)
    )
    m = problem.model
    m.cap = pyo.Constraint(expr=m.y[0] + m.y[1] <= 1.5 + m.x[0])
    result = solve(replace(problem, risk=CVaR(0.6, 0.7)), engine="extensive", starts=1)
    assert result.objective == pytest.approx(6.18125)


@pytest.mark.parametrize("back_end", ["cyipopt", "casadi"])
def test_a_step_to_where_a_constraint_is_undefined_is_shortened(back_end, monkeypatch):
    pytest.importorskip(back_end)
    monkeypatch.setenv("PYSMPEC_IPOPT", back_end)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=50)
    m.root, m.cost = pyo.Constraint(expr=pyo.log(m.x) == -3), pyo.Objective(expr=m.x)
    assert pyo.check_optimal_termination(pyo.SolverFactory("sipp").solve(m))
    assert m.x.value == pytest.approx(math.exp(-3))
