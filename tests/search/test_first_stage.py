"""Followers who decide before the scenario is known, against the same written out by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pysmpec import Follower, Scenarios, evaluate, solve, wait_and_see
from pysmpec.core.settings import SETTINGS


@pytest.fixture(params=["flat", "decomposed"])
def size(request, monkeypatch):
    if request.param == "decomposed":
        monkeypatch.setattr(SETTINGS, "flat_variables", 0)
    return request.param


class Producer:
    """Buys two inputs early, and makes three goods for an uncertain market."""

    def __init__(self, seed, kind, count=7):
        self.kind, random = kind, np.random.default_rng(seed)
        self.use, self.price = random.uniform(0.3, 1.5, (2, 3)), random.uniform(6, 12, (count, 3))
        self.demand, self.room = random.uniform(1, 6, (count, 3)), random.uniform(5, 14, count)
        self.budget, self.weights = random.uniform(6, 20), random.dirichlet(np.full(count, 2))
        self.x = dict(zip(["fee[0]", "fee[1]", "tax"], random.uniform(0.5, 3, 3), strict=True))

    def begun(self):
        m = pyo.ConcreteModel()
        m.fee, m.tax, m.f = pyo.Var([0, 1], bounds=(0, 8)), pyo.Var(bounds=(0, 3)), Follower()
        m.f.buy = pyo.Var([0, 1], bounds=(0, 15))
        m.f.budget = pyo.Constraint(expr=sum(m.f.buy.values()) <= self.budget)
        return m

    def recourse(self, m, b, price, demand, room):
        """The follower's gain and the leader's."""
        b.make = pyo.Var(range(3), bounds=lambda _, j: (0, demand[j]))
        b.left = pyo.Var([0, 1], bounds=(0, None))
        b.stock = pyo.Constraint(
            [0, 1], rule=lambda b, i: self.use[i] @ list(b.make.values()) + b.left[i] == m.f.buy[i]
        )
        b.room = pyo.Constraint(expr=m.f.buy[0] <= room)
        bend = {
            "linear": lambda y: 0,
            "quadratic": lambda y: y**2 / 2,
            "smooth": lambda y: pyo.exp(y / 3),
        }
        gain = sum((price[j] - m.tax) * y - bend[self.kind](y) for j, y in b.make.items())
        paid = sum(m.fee[i] * m.f.buy[i] for i in m.fee)
        return gain - paid, paid + m.tax * sum(b.make.values()) - 0.3 * sum(m.f.buy.values())

    def problem(self, **options):
        m = self.begun()
        m.price, m.demand = (pyo.Param(range(3), initialize=1, mutable=True) for _ in range(2))
        m.room = pyo.Param(initialize=1, mutable=True)
        own, leaders = self.recourse(m, m.f, m.price, m.demand, m.room)
        m.f.gain, m.gain = (pyo.Objective(expr=e, sense=pyo.maximize) for e in (own, leaders))
        values = {"price": self.price, "demand": self.demand, "room": self.room}
        scenarios = Scenarios(values, probabilities=self.weights)
        return wait_and_see(m, scenarios, leader=[m.fee, m.tax], first_stage=[m.f.buy], **options)

    def written_out(self):
        m = self.begun()
        m.f.s = pyo.Block(range(len(self.weights)))
        tables = zip(m.f.s.values(), self.price, self.demand, self.room, strict=True)
        own, leaders = self.weights @ np.array([self.recourse(m, *each) for each in tables])
        m.f.gain, m.gain = (pyo.Objective(expr=e, sense=pyo.maximize) for e in (own, leaders))
        return wait_and_see(m, None, leader=[m.fee, m.tax])


@pytest.mark.parametrize("kind", ["linear", "quadratic", "smooth"])
@pytest.mark.parametrize("seed", range(3))
def test_values_and_duals_are_those_of_the_follower_written_out(seed, kind, size):
    case = Producer(seed, kind)
    problem, twin = case.problem(), case.written_out()
    found, known = evaluate(problem, case.x), evaluate(twin, case.x)
    f, g, close = problem.model.f, twin.model.f, {"abs": 2e-5}
    assert found.status == known.status == "converged"
    assert found.objective == pytest.approx(known.objective, **close)
    assert found[f.buy].shape == (2,)
    assert found[f.buy] == pytest.approx(known[g.buy][0], **close)
    assert found[f.dual(f.budget)] == pytest.approx(known[g.dual(g.budget)][0], **close)
    assert isinstance(found[f.dual(f.budget)], float)
    assert found[f.dual(f.buy)] == pytest.approx(known[g.dual(g.buy)][0], **close)
    for k, (block, weight) in enumerate(zip(g.s.values(), case.weights, strict=True)):
        assert found[f.make][k] == pytest.approx(known[block.make][0], **close)
        for name in ("stock", "room"):
            price = known[g.dual(block.component(name))][0] / weight
            assert found[f.dual(f.component(name))][k] == pytest.approx(price, abs=1e-3)


@pytest.mark.parametrize("kind", ["linear", "quadratic", "smooth"])
def test_the_optimum_is_that_of_the_follower_written_out(kind, size):
    case = Producer(4, kind)
    found, known = solve(case.problem()), solve(case.written_out())
    assert found.status == "converged"
    assert found.objective == pytest.approx(known.objective, rel=1e-5)
    assert evaluate(case.written_out(), found.leader).objective == pytest.approx(found.objective)
