"""Entropy terms as users write them, against the closed forms of logit choice."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, special

import pysmpec

STYLES = {
    "plain": lambda x, total: sum(each * pyo.log(each) for each in x),
    "less one": lambda x, total: sum(each * (pyo.log(each) - 1) for each in x),
    "shares": lambda x, total: sum(each * pyo.log(each / total) for each in x),
    "two logs": lambda x, total: sum(each * (pyo.log(each) - pyo.log(total)) for each in x),
    "less the total's": lambda x, total: sum(e * pyo.log(e) for e in x) - total * pyo.log(total),
}


def choices(costs, entropy=STYLES["plain"]):
    """Each group splits its demand among options. The first option has the leader's price."""
    m, (groups, options) = pyo.ConcreteModel(), map(range, costs.shape)
    m.price, m.demand = pyo.Var(bounds=(0, 10)), pyo.Param(initialize=100, mutable=True)
    m.f = f = pysmpec.Follower()
    f.x = pyo.Var(groups, options, bounds=(0, None))
    totals = [sum(f.x[g, :]) for g in groups]
    f.all = pyo.Constraint(groups, rule=lambda _, g: totals[g] == m.demand)
    paid = sum(costs[k] * f.x[k] for k in f.x) + m.price * sum(f.x[:, 0])
    f.cost = pyo.Objective(expr=paid + sum(entropy(list(f.x[g, :]), totals[g]) for g in groups))
    m.revenue = pyo.Objective(expr=m.price * sum(f.x[:, 0]), sense=pyo.maximize)
    return pysmpec.wait_and_see(m, pysmpec.Scenarios({"demand": [80, 120]}), leader=[m.price])


def shares(costs, price):
    return special.softmax(-costs - price * np.eye(costs.shape[1])[0], axis=1)


@pytest.mark.parametrize("groups", [1, 12])
@pytest.mark.parametrize("style", STYLES)
def test_tiny_flows_have_all_their_digits(style, groups, caplog):
    costs = np.array([0, 1, 12, 32, 60]) + np.random.default_rng(0).random((groups, 5))
    result = pysmpec.evaluate(choices(costs, STYLES[style]), {"price": 2})
    assert result.status == "converged" and "convex" not in caplog.text
    flows = np.reshape(result["f.x"][0], costs.shape)
    assert flows == pytest.approx(80 * shares(costs, 2), rel=1e-6, abs=0)


@pytest.mark.parametrize("groups", [1, 12])
def test_the_best_price_with_an_option_whose_share_underflows(groups):
    costs = np.array([0, 3, 30, 2000]) + np.random.default_rng(1).random((groups, 4))
    best = optimize.minimize_scalar(
        lambda price: -100 * price * shares(costs, price)[:, 0].sum(), bounds=(0, 10)
    )
    result = pysmpec.solve(choices(costs), starts=1)
    assert result.status == "converged"
    assert result.objective == pytest.approx(-best.fun, rel=1e-8)


def test_a_total_whose_entropy_outweighs_its_members_is_not_called_convex(caplog):
    def entropy(x, total):
        return sum(each * pyo.log(each) for each in x) - 2 * total * pyo.log(total)

    choices(np.array([[0.0, 1.0]]), entropy).check()
    assert "may not be convex" in caplog.text
