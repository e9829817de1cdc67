"""Jumps and plateaus in the leader's objective, which derivatives do not see."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression
from pyomo.mpec import Complementarity, complements

import pysmpec

FARES = np.linspace(0, 20, 200_001)


def ferry(riders, bonus, is_stated=False, start=4):
    """At a fare p, max(riders - 5 p, 0) people cross."""
    m = pyo.ConcreteModel()
    m.riders = pyo.Param(initialize=80, mutable=True)
    m.fare = pyo.Var(bounds=(0, 20), initialize=start)
    if is_stated:
        m.people = f = pysmpec.Follower()
        f.trips = trips = pyo.Var(within=pyo.NonNegativeReals)
        f.cost = pyo.Objective(expr=trips**2 / 2 - (m.riders - 5 * m.fare) * trips)
    else:
        m.trips = trips = pyo.Var()
        m.demand = Complementarity(expr=complements(trips >= 0, trips >= m.riders - 5 * m.fare))
    m.income = pyo.Objective(expr=m.fare * trips + bonus(m.fare, trips), sense=pyo.maximize)
    return pysmpec.wait_and_see(m, pysmpec.Scenarios({"riders": riders}), leader=[m.fare])


BONUSES = {
    "high fare": lambda where, fare, trips: where(fare >= 13, 200, 0),
    "low fare": lambda where, fare, trips: where(fare < 2.5, 170, 0),
    "narrow band": lambda where, fare, trips: where(fare >= 11, where(fare <= 11.01, 90, 0), 0),
    "at the bound": lambda where, fare, trips: where(fare >= 20, 400, 0),
    "full boat": lambda where, fare, trips: where(trips >= 60, 150, 0),
}


@pytest.mark.parametrize(("name", "count"), [*((each, 1) for each in BONUSES), ("full boat", 7)])
def test_the_search_lands_on_the_best_edge(name, count):
    riders, bonus = np.random.default_rng(count).uniform(70, 90, count), BONUSES[name]
    result = pysmpec.solve(ferry(riders, lambda *each: bonus(pyo.Expr_if, *each), count > 1))

    trips = (riders[:, None] - 5 * FARES).clip(0)
    incomes = (FARES * trips + bonus(np.where, FARES, trips)).mean(axis=0)
    assert result.status == "converged"
    assert incomes.max() - 1e-4 <= result.objective <= incomes.max() + 1e-2


def test_a_sample_finds_the_jump_for_many_scenarios():
    riders = np.linspace(70, 90, 2000)
    result = pysmpec.solve(ferry(riders, lambda fare, _: pyo.Expr_if(fare >= 13, 200, 0)))
    assert result.objective == pytest.approx(13 * 15 + 200)


@pytest.mark.parametrize("is_stated", [False, True])
def test_a_start_on_a_plateau_is_left(is_stated):
    # Nobody crosses above a fare of 2. A grant peaks at 12, and is zero beyond 0.5 from there.
    def grant(fare, _):
        return MaxExpression([0, 30 - 60 * abs(fare - 12)])

    result = pysmpec.solve(ferry([10], grant, is_stated, start=18))
    assert (result.objective, result["fare"]) == pytest.approx((30, 12))


def test_the_search_slides_along_a_slanted_edge():
    # On x + 2 z = 8, the nearest point to (1, 1) is (2, 3), at a squared distance of 5.
    m = pyo.ConcreteModel()
    m.x, m.z, m.y = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 10)), pyo.Var()
    m.copy = Complementarity(expr=complements(m.y >= 0, m.y >= m.z))
    rebate = pyo.Expr_if(m.x + 2 * m.z >= 8, 6, 0)
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 1) ** 2 - rebate)

    result = pysmpec.solve(pysmpec.wait_and_see(m, None, leader=[m.x, m.z]))
    assert (result.objective, result["x"], result["z"]) == pytest.approx((-1, 2, 3), abs=1e-5)
