"""Sound followers whose start is undefined, or whose coefficients mislead the choice of units."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import nnls

import pysmpec


@pytest.mark.parametrize("count", [4, 8])
def test_totals_that_are_undefined_at_zero_need_no_start(count):
    """Producers with rising costs ship to markets with isoelastic demands."""
    rng, each = np.random.default_rng(0), range(count)
    sizes, freight = rng.uniform(500, 1500, count), rng.uniform(10, 50, (count, count))
    m = pyo.ConcreteModel()
    m.tax, m.level = pyo.Var(bounds=(0, 9)), pyo.Param(initialize=1, mutable=True)
    m.x, m.made, m.sold = pyo.Var(each, each), pyo.Var(each), pyo.Var(each)
    m.making = pyo.Constraint(each, rule=lambda m, i: m.made[i] == sum(m.x[i, :]))
    m.selling = pyo.Constraint(each, rule=lambda m, j: m.sold[j] == sum(m.x[:, j]))

    def trade(m, i, j):
        cost = freight[i, j] + m.tax + 0.1 * m.made[i] + 0.01 * m.x[i, j]
        return complements(m.x[i, j] >= 0, cost >= m.level * sizes[j] * m.sold[j] ** -0.6)

    m.trade = Complementarity(each, each, rule=trade)
    m.revenue = pyo.Objective(expr=m.tax * sum(m.made.values()), sense=pyo.maximize)
    problem = pysmpec.wait_and_see(m, pysmpec.Scenarios({"level": [0.8, 1.2]}), leader=[m.tax])
    result = pysmpec.solve(problem, starts=1)
    assert (result.status, result.engine) == ("converged", "implicit")
    for level, x in zip([0.8, 1.2], result["x"].reshape(2, count, count), strict=True):
        costs = freight + result["tax"] + 0.1 * x.sum(axis=1, keepdims=True) + 0.01 * x
        margins = costs - level * sizes * x.sum(axis=0) ** -0.6
        assert np.minimum(x, margins) == pytest.approx(0, abs=1e-8)


def test_a_steel_beam_on_a_floor_with_bell_shaped_lifts():
    """In SI units. Far from its centre, a lift's coefficients are as small as 1e-25."""
    count, floor = 150, -5e-3
    step, places = 10 / (count + 1), np.arange(1, count + 1) / (count + 1)
    bending = (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count)) / step**2
    root, weight = (1.68e6 * step) ** 0.5 * bending, -2e3 * step * np.ones(count)
    stiffness = root @ root
    lifts = 2 * step * np.exp(-(((places[:, None] - [0.25, 0.5, 0.75]) / 0.1) ** 2))
    m = pyo.ConcreteModel()
    m.lift, m.height = pyo.Var(range(3), bounds=(0, 3e3)), pyo.Var(range(count))

    def contact(m, i):
        force = sum(k * m.height[j] for j, k in enumerate(stiffness[i]) if k) - weight[i]
        return complements(m.height[i] >= floor, force >= sum(lifts[i] * [*m.lift.values()]))

    m.contact = Complementarity(range(count), rule=contact)
    m.sag = pyo.Objective(expr=sum(each**2 for each in m.height.values()))
    result = pysmpec.evaluate(pysmpec.wait_and_see(m, None, leader=[m.lift]), {"lift": [300] * 3})
    load = np.linalg.solve(root, weight + lifts @ ([300] * 3)) - root @ np.full(count, floor)
    assert result.status == "converged"
    assert np.ravel(result["height"]) == pytest.approx(floor + nnls(root, load)[0], abs=1e-9)
