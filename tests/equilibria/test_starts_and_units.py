"""Sound followers whose start is undefined, or whose coefficients mislead the choice of units."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import brentq, nnls

import pysmpec


@pytest.mark.parametrize("sellers", [3, 40])
def test_a_total_that_is_undefined_at_zero_needs_no_start(sellers):
    """Alike sellers with rising costs meet an isoelastic demand."""
    m, each = pyo.ConcreteModel(), range(sellers)
    m.tax, m.size = pyo.Var(bounds=(0, 9)), pyo.Param(initialize=900, mutable=True)
    m.x, m.total = pyo.Var(each), pyo.Var()
    m.adds_up = pyo.Constraint(expr=m.total == sum(m.x.values()))
    price = m.size * m.total**-0.6
    m.supply = Complementarity(
        each, rule=lambda m, i: complements(m.x[i] >= 0, 20 + m.tax + 0.1 * m.x[i] >= price)
    )
    m.revenue = pyo.Objective(expr=m.tax * m.total, sense=pyo.maximize)
    problem = pysmpec.wait_and_see(m, pysmpec.Scenarios({"size": [800, 1000]}), leader=[m.tax])
    result = pysmpec.evaluate(problem, {"tax": 5})
    totals = [
        brentq(lambda q, a=a: 25 + 0.1 * q / sellers - a * q**-0.6, 1, 1e5) for a in (800, 1e3)
    ]
    assert result.status == "converged"
    assert result["total"] == pytest.approx(totals)
    assert pysmpec.solve(problem, starts=1)["tax"] == pytest.approx(9)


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
