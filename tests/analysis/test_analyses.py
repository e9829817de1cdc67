"""Evaluation, the value of information, studies and frontiers, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import kink_problem, pair, seller
from scipy import stats

import pysmpec
from models import picnic
from pysmpec import CVaR, Scenarios, evaluate, plot, sample, solve


def test_evaluating_in_and_out_of_sample():
    result = evaluate(seller(), {"price": 11})
    assert result.status == "converged"
    assert result.outcomes == pytest.approx([0, 198, 638])
    assert (result.objective, result.confidence_interval()) == (pytest.approx(246.4), None)
    assert evaluate(seller(), result, Scenarios({"market": [140]})).objective == pytest.approx(88)


def test_the_probability_that_a_constraint_fails():
    problem = seller()
    problem.model.stock = pyo.Constraint(expr=problem.model.sales <= 50)
    result = evaluate(problem, [(problem.model.price, 11)])
    assert (result.status, result.objective) == ("infeasible", pytest.approx(246.4))
    assert (result.failure_probability, result.failures) == (
        pytest.approx(0.2),
        {"stock": pytest.approx(0.2)},
    )
    assert evaluate(problem, {"price": 15}).failures == {"price (upper bound)": pytest.approx(1)}


def cover(d):
    m = pyo.ConcreteModel()
    m.y, m.d = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.cover = pair(m.y >= 0, m.y >= m.d)
    return pysmpec.here_and_now(m, Scenarios({"d": d}), leader=[], recourse_cost=2)


def test_a_here_and_now_decision_includes_y():
    assert evaluate(cover([1, 3]), {"y": 0.5}).outcomes == pytest.approx([1, 5])
    assert evaluate(cover([1, 3]), {"y": 2}).failures == {"cover": 0.5}
    with pytest.raises(pysmpec.DataError, match="includes the followers"):
        evaluate(picnic.here_and_now, {"price": 6})


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ({"prise": 1}, "Did you mean 'price'"),
        ({"price": np.nan}, "finite"),
        ({"price": 2, "sales": 1}, "chosen after"),
        ({}, "no value for 'price'"),
    ],
)
def test_a_bad_decision_is_refused(decision, message):
    with pytest.raises(pysmpec.Error, match=message):
        evaluate(seller(), decision)


def test_a_second_stage_is_optimised_in_each_scenario():
    m = kink_problem().model
    m.w = pyo.Var(bounds=(0, 2))
    m.cost.expr += (m.w - m.d) ** 2
    m.room = pyo.Constraint(expr=m.w >= m.d - 5)
    problem = pysmpec.wait_and_see(m, Scenarios({"d": [1, 3, 9]}), leader=[m.x], second_stage=[m.w])
    result = evaluate(problem, {"x": 2})
    assert result["w"][:2] == pytest.approx([1, 2], abs=1e-6)
    assert result.failure_probability == pytest.approx(1 / 3)


@pytest.mark.parametrize("risk", [None, CVaR(0.8, 0.5)])
def test_intervals_cover_as_often_as_they_claim(risk):
    # At a price of 6 the revenue is uniform on [168, 768], and its worst fifth averages 228.
    truth, problem = 468 if risk is None else 348, seller(risk=risk)
    draws = (
        sample({"market": stats.uniform(100, 100)}, 600, "random", seed) for seed in range(150)
    )
    intervals = np.array(
        [evaluate(problem, {"price": 6}, each).confidence_interval(0.8) for each in draws]
    )
    covered = np.mean((intervals[:, 0] < truth) & (truth < intervals[:, 1]))
    assert covered == pytest.approx(0.8, abs=0.09)  # 2.75 standard errors.


def test_sobol_points_give_the_picnics_price():
    m, drawn = picnic.build_model(), sample({"weather": stats.truncnorm(-3, 3)}, 16384)
    assert solve(pysmpec.wait_and_see(m, drawn, leader=[m.price]))["price"] == pytest.approx(
        709 / 94, abs=1e-3
    )


def test_the_value_of_information_when_minimising():
    # For the mean, d = 2, x = 2.5 and costs -1/2. With foresight the costs are -5/4 and 0.
    found = pysmpec.value_of_information(kink_problem(), starts=2)
    assert (found.vss, found.evpi) == pytest.approx((1 / 16, 1 / 16), abs=1e-6)
    assert found.mean_scenario["x"] == pytest.approx(2.5)
    assert "EVPI" in str(found)


def test_the_value_of_information_when_maximising():
    # With foresight the revenue is market^2 / 48. The best price, 10, leaves the small market out.
    found = pysmpec.value_of_information(seller([48, 240], [0.5, 0.5]))
    assert (found.vss, found.evpi) == pytest.approx((600 - 504, (48 + 1200) / 2 - 600))


def test_planning_for_the_mean_can_be_infeasible():
    found = pysmpec.value_of_information(cover([1, 3]))
    assert (found.vss, found.evpi) == (np.inf, pytest.approx(2))


@pytest.fixture(scope="module")
def frontier():
    return pysmpec.risk_frontier(seller(), 0.8, [0, 0.5, 1], starts=1)


@pytest.fixture(scope="module")
def study():
    return pysmpec.convergence_study(
        seller(), {"market": stats.uniform(100, 100)}, [8, 64, 512], starts=1
    )


def test_the_frontier(frontier):
    prices = np.array([152, 136, 120]) / 24
    assert frontier["price"].to_numpy() == pytest.approx(prices, abs=1e-6)
    assert frontier["cvar"].to_numpy() == pytest.approx(prices * (120 - 12 * prices))


def test_the_study_closes_in_on_the_optimum(study):
    assert (study["objective_high"] - study["objective_low"]).is_monotonic_decreasing
    assert (study["tested_low"] <= 150**2 / 48).all()
    assert (study["objective_high"].round(4) >= 150**2 / 48).all()
    assert study["price"].iloc[-1] == pytest.approx(6.25, abs=1e-3)
    assert "local solves" in study.attrs["note"]


def test_plots_show_the_data(frontier, study):
    from matplotlib import pyplot

    problem = seller([48, 240], [0.5, 0.5])
    result = solve(problem)
    prices, revenues = plot.landscape(problem, result, points=14).lines[0].get_data()
    assert revenues == pytest.approx(
        prices * (np.maximum(48 - 12 * prices, 0) + 240 - 12 * prices) / 2
    )
    assert [line.get_xdata()[0] for line in plot.outcomes(result).lines[-2:]] == pytest.approx(
        [600, 0]
    )
    assert len(plot.convergence(result).lines[0].get_xdata()) == len(result.history)
    assert list(plot.frontier(frontier).lines[0].get_ydata()) == list(frontier["mean"])
    assert list(plot.study(study).lines[1].get_ydata()) == list(study["tested"])
    with pytest.raises(pysmpec.DataError, match="convergence_study"):
        plot.study(frontier)
    pyplot.close("all")
