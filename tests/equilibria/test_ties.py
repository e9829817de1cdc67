"""The equilibrium that is worst for the leader."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import Lp, duel
from reference import kink, kink_problem, pair

import pysmpec
from pysmpec import Mean, Scenarios, evaluate, solve, wait_and_see


def test_a_tie_is_named_and_can_be_tested():
    problem = duel([100, 150])
    result = solve(problem)
    assert (result.objective, 'ties="worst"' in result.message) == (pytest.approx(2500), True)
    worst = evaluate(problem, result, ties="worst")
    assert (worst.status, worst.objective, "optimistic assumption" in worst.message) == (
        "converged",
        0,
        False,
    )
    assert "optimistic assumption" not in evaluate(problem, {"offer": 29}).message


def test_a_pessimist_stops_a_stated_margin_short():
    problem = duel([100, 150], ties="worst")
    result = solve(problem)
    assert result.status == "converged"
    assert 2500 * (1 - 1e-4) < result.objective < 2500 and 29.99 < result["offer"] < 30 - 1e-5
    assert f"'offer' stops {30 - result['offer']:.2g} short" in result.message
    assert evaluate(problem, {"offer": 30}).objective == 0
    assert evaluate(problem, {"offer": 30}, ties="best").objective == pytest.approx(2500)


def test_separate_equilibria():
    # y is 0 or x + d. The optimist counts on the second, and ends at x = 2.5.
    m = kink()
    m.x.setlb(0)
    m.reply.set_value((m.y >= 0, m.x + m.d - m.y >= 0))
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x])
    assert "optimistic assumption" in solve(problem).message
    result = solve(replace(problem, ties="worst"))
    assert (result.status, result["x"]) == ("converged", pytest.approx(2, abs=1e-5))
    assert result.objective == pytest.approx(0, abs=1e-8)


def test_a_constraint_holds_in_every_equilibrium():
    m = kink()
    m.x.setlb(0)
    m.reply.set_value((m.y >= 0, m.x + m.d - m.y >= 0))
    m.cap, scenarios = pyo.Constraint(expr=m.y <= 3.5), Scenarios({"d": [1, 3]})
    problem = wait_and_see(m, scenarios, leader=[m.x], ties="worst")
    assert solve(problem)["x"] == pytest.approx(0.5, abs=1e-5)
    refuted = evaluate(problem, {"x": 2})
    assert (refuted.status, "'cap' fails in some equilibrium" in refuted.message) == (
        "infeasible",
        True,
    )
    on_average = wait_and_see(m, scenarios, leader=[m.x], ties="worst", hold={m.cap: Mean()})
    assert solve(on_average)["x"] == pytest.approx(1.5, abs=1e-5)


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_worst_of_a_degenerate_program_is_the_best_of_its_opposite(seed):
    case = Lp.draw(seed, ["b", "c"], count=6)
    case = case._replace(rents=0 * case.rents)
    x, opposite = (
        np.random.default_rng(seed).integers(0, 3, len(case.likes)),
        case._replace(likes=-case.likes),
    )
    result = evaluate(case.problem(), {"x": x}, ties="worst")
    assert result.outcomes == pytest.approx([-opposite.outcome(k, x) for k in range(6)], abs=1e-5)


def test_a_pessimistic_tariff_is_nearly_as_good_as_the_optimist_s():
    from models.retail_tariff import problem

    best, careful = solve(problem), solve(replace(problem, ties="worst"))
    assert evaluate(problem, best, ties="worst").objective < careful.objective <= best.objective
    assert evaluate(problem, careful, ties="worst").objective == pytest.approx(careful.objective)
    assert (careful.status, "short of it" in careful.message) == ("converged", True)


def test_one_equilibrium_needs_no_optimism():
    best, worst = solve(kink_problem()), solve(kink_problem(ties="worst"), engine="global")
    assert (worst.objective, "optimistic assumption" in best.message) == (
        pytest.approx(best.objective),
        False,
    )


def test_what_is_not_sound_is_refused():
    with pytest.raises(pysmpec.DataError, match='"best" or "worst"'):
        duel([100], ties="pessimistic")
    for engine in ("extensive", "global"):
        with pytest.raises(pysmpec.ModelError, match="leave engine"):
            solve(duel([100], ties="worst"), engine=engine)
    with pytest.raises(pysmpec.ModelError, match="cannot state"):
        duel([100], ties="worst").to_pyomo()
    m = kink()
    m.reply.set_value((m.y >= 0, pyo.sin(m.y) + m.x + m.d >= 0))
    with pytest.raises(pysmpec.ModelError, match="must list every equilibrium of 'y'"):
        evaluate(wait_and_see(m, Scenarios({"d": [1]}), leader=[m.x]), {"x": 0}, ties="worst")
    plain = duel([100])
    m = plain.model
    m.extra = pyo.Var(bounds=(0, 5))
    m.both = pyo.Constraint(expr=m.extra <= m.market.own)
    with pytest.raises(pysmpec.ModelError, match="second stage"):
        solve(
            wait_and_see(m, plain.scenarios, leader=[m.offer], second_stage=[m.extra], ties="worst")
        )


@pytest.mark.parametrize(
    ("kind", "ties", "cost"),
    [("tied", "best", 3 - 3 * np.log(3)), ("separate", "best", -3), ("separate", "worst", -1)],
)
def test_a_term_that_is_undefined_at_the_start_hides_no_other_blocks_choice(kind, ties, cost):
    m = pyo.ConcreteModel()
    m.d, m.x, m.u = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 1)), pyo.Var()
    m.other = pyo.Constraint(expr=m.u == 7 + m.d)
    if kind == "tied":  # Any y will do, and exp(y) - 3 y is least at log(3).
        m.f = f = pysmpec.Follower()
        f.y = pyo.Var(bounds=(0, 4))
        f.cost = pyo.Objective(expr=(m.x - 0.5) * f.y)
        own = pyo.exp(f.y) - 3 * f.y
    else:  # The equilibria are 1 and 3.
        m.y = pyo.Var()
        m.first = pair(m.y >= 1, 3 - m.y >= 0)
        own = -m.y
    m.cost = pyo.Objective(expr=own - pyo.log(m.u - 5))
    problem = wait_and_see(m, Scenarios({"d": [1, 2]}), leader=[m.x], ties=ties)
    result = evaluate(problem, {"x": 0.5})
    expected = pytest.approx(cost - np.log([3, 4]).mean(), abs=1e-6)
    assert (result.status, result.objective) == ("converged", expected)
