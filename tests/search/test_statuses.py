"""``infeasible`` and ``unbounded`` are said only on proof, and a far optimum is found."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import kink_problem, pair

from pysmpec import Chance, CVaR, Follower, Mean, Scenarios, evaluate, solve, wait_and_see

#: Each gain with its greatest value.
FAR = {
    "log": (lambda x: 10 * pyo.log(x) - x / 1e9, 10 * math.log(1e10) - 10),
    "root": (lambda x: 2 * pyo.sqrt(x) - x / 1e6, 1e6),
    "square": (lambda x: x - x**2 / 2e12, 5e11),
}


def spending(gain, role="leader", domain=pyo.Reals, count=2, **options):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(within=domain, bounds=(1, None), initialize=1), pyo.Var()
    m.d = pyo.Param(initialize=1, mutable=True)
    m.idle = pair(m.y >= 0, m.y >= m.d - (m.x if role == "leader" else 1))
    m.gain = pyo.Objective(expr=gain(m.x) - m.y, sense=pyo.maximize)
    scenarios = Scenarios({"d": np.linspace(0.5, 1, count)})
    return wait_and_see(m, scenarios, **{"leader": [], role: [m.x]}, **options)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize(("gain", "best"), FAR.values(), ids=FAR)
def test_a_far_optimum_is_found(gain, best, domain):
    result = solve(spending(gain, domain=domain))
    assert (result.status, result.objective) == ("converged", pytest.approx(best))


@pytest.mark.parametrize(("gain", "best"), FAR.values(), ids=FAR)
def test_so_is_a_far_second_stage(gain, best):
    result = evaluate(spending(gain, "second_stage"), {})
    assert (result.status, result.objective) == ("converged", pytest.approx(best))


@pytest.mark.parametrize("most", [1e12, 1e20])
def test_a_far_bound_is_reached_though_rounding_may_show_there(most):
    problem = kink_problem([1, 1.5])
    m = problem.model
    m.x.bounds, m.cost.expr = (4, most), m.x - 2 * m.y
    result = solve(problem, starts=1)
    assert result["x"] == pytest.approx(most)
    assert result.status == "converged" or "rounding error" in result.message


@pytest.mark.parametrize("gain", [pyo.log, lambda x: x**2])
def test_a_curved_second_stage_that_runs_away_is_neither_solved_nor_proven(gain):
    result = evaluate(spending(gain, "second_stage"), {})
    assert (result.status, "'x' runs away" in result.message) == ("failed", True)


def test_a_ray_is_found_among_many_scenarios_and_beside_a_curved_term():
    problem = spending(lambda x: x, count=50_000)
    m = problem.model
    m.z = pyo.Var(bounds=(0, 5))
    m.gain.expr -= (m.z - 2) ** 2
    result = solve(wait_and_see(m, problem.scenarios, leader=[m.x, m.z]), starts=1)
    assert (result.status, result.bound) == ("unbounded", np.inf)


def windfall(prices, how=None, risk=None):
    m = pyo.ConcreteModel()
    m.sold, m.price = pyo.Var(bounds=(0, None)), pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=-m.price * m.sold)
    if how:
        m.cap = pyo.Constraint(expr=m.sold <= 3)
    roles = {"leader": [], "second_stage": [m.sold], "hold": how and {m.cap: how}, "risk": risk}
    return wait_and_see(m, Scenarios({"price": prices}), **roles)


@pytest.mark.parametrize(("how", "best"), [(Mean(), -6), (CVaR(0.5), -4.5), (Chance(1), -4.5)])
def test_a_ray_that_a_held_constraint_bars_is_none(how, best):
    for result in (solve(windfall([1, 2], how)), evaluate(windfall([1, 2], how), {})):
        assert (result.status, result.objective) == ("converged", pytest.approx(best))


def test_nor_is_it_beside_followers():
    m = kink_problem().model
    m.z = pyo.Var(bounds=(0, None))
    m.cap, m.cost.expr = pyo.Constraint(expr=m.z <= 10), m.cost.expr - m.d * m.z
    roles = {"leader": [m.x], "second_stage": [m.z], "hold": {m.cap: Mean()}}
    result = solve(wait_and_see(m, Scenarios({"d": [1, 3]}), **roles), starts=1)
    assert (result.status, result["z"]) == ("converged", pytest.approx([0, 20], abs=1e-6))


def test_a_ray_in_a_scenario_that_cvar_ignores_is_none():
    assert evaluate(windfall([-1, 2]), {}).status == "unbounded"
    for result in (solve(p := windfall([-1, 2], risk=CVaR(0.5))), evaluate(p, {})):
        assert result.status != "unbounded"


def test_a_ray_against_a_pessimist_is_no_gain():
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 1)), Follower()
    m.f.y = pyo.Var(bounds=(0, None))
    m.f.cost, m.cost = pyo.Objective(expr=m.x * m.f.y), pyo.Objective(expr=m.f.y)
    assert evaluate(wait_and_see(m, None, leader=[m.x]), {"x": 0}, ties="worst").status == "failed"


def capped(count=2):
    problem = kink_problem(np.linspace(1, 3, count))
    problem.model.cap = pyo.Constraint(expr=problem.model.y**2 <= -1)
    return problem


@pytest.mark.parametrize("count", [2, 5000])
def test_scip_proves_a_curved_problem_infeasible(count):
    result = solve(capped(count), starts=1)
    assert (result.status, result.bound) == ("infeasible", np.inf)


def test_local_evidence_alone_is_a_failure(monkeypatch):
    monkeypatch.setattr("pysmpec.search.bounds.infeasibility._MOST_COLUMNS", 0)
    result = solve(capped(), starts=1)
    assert (result.status, result.bound) == ("failed", -np.inf)
    assert "not proven" in result.message
    assert "'cap'" in result.message
    # A follower's only equilibrium is proof enough against one decision.
    assert evaluate(capped(), {"x": 2}).status == "infeasible"


def test_a_feasible_island_that_local_solves_miss_is_found():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1000), initialize=1), pyo.Var()
    m.reply = pair(m.y >= 0, m.y >= m.x - 5)
    m.band = pyo.Constraint(expr=2 * pyo.exp(-((m.x - 777) ** 2)) >= 1 + 1e-3 * m.x)
    m.cost = pyo.Objective(expr=m.y)
    result = solve(wait_and_see(m, None, leader=[m.x]), starts=1)
    assert (result.status, result["x"]) == ("converged", pytest.approx(776.656, abs=1e-2))


def test_a_scenario_with_no_equilibrium_is_never_judged_feasible():
    problem = kink_problem([1, -1])
    m = problem.model
    m.reply.set_value((m.y >= 0, m.d - m.y >= 0))
    m.cost.expr = m.x
    result = evaluate(problem, {"x": 0})
    assert (result.status, result.residual) == ("infeasible", np.inf)


def test_the_variable_on_the_ray_is_named_and_not_the_largest():
    m = pyo.ConcreteModel()
    m.fee, m.x = pyo.Var(within=pyo.Integers, bounds=(5000, None)), pyo.Var(within=pyo.Integers)
    m.cost = pyo.Objective(expr=m.fee - m.x)
    result = solve(wait_and_see(m, None, leader=[m.fee, m.x]))
    assert result.status == "unbounded" and "'x' runs away" in result.message
