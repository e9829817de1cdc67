"""Plants are built first, and offered in each scenario to a market that sees the offers."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest

import pysmpec
from pysmpec.core.clock import Stop
from pysmpec.core.status import Status
from pysmpec.equilibria import mip
from pysmpec.search import branch_generation

FUEL, BLOCK, LARGEST = np.array([6, 14]), 40, 120


class Island(NamedTuple):
    """Two plants face six rivals at one bus, in hours that do not depend on each other."""

    rivals: np.ndarray  #: Their costs, in rising order.
    demand: np.ndarray  #: By scenario and hour.
    probabilities: np.ndarray
    rent: np.ndarray
    kind: str  #: What is offered.
    cap: float  #: On a price offer.

    @classmethod
    def draw(cls, seed, kind, count=4, hours=1):
        rng = np.random.default_rng(seed)
        rivals = np.sort(rng.choice(np.arange(15, 90), 6, replace=False))
        demand, weights = 10 * rng.integers(6, 24, (count, hours)), rng.dirichlet([3] * count)
        rent = hours * np.array([rng.uniform(9, 14), rng.uniform(2, 6)])
        return cls(rivals, demand, weights, rent, kind, rivals[2 if kind == "capped" else -1])

    def problem(self, **more):
        m, plants, hours = pyo.ConcreteModel(), [0, 1], range(self.demand.shape[1])
        is_price = self.kind != "quantity"
        m.demand = pyo.Param(hours, initialize=100, mutable=True)
        m.size = pyo.Var(plants, bounds=(0, LARGEST))
        m.offer = pyo.Var(plants, hours, bounds=(0, self.cap if is_price else LARGEST))
        if not is_price:
            m.built = pyo.Constraint(plants, hours, rule=lambda m, k, t: m.offer[k, t] <= m.size[k])
        m.market = f = pysmpec.Follower()
        f.own = pyo.Var(plants, hours, within=pyo.NonNegativeReals)
        f.rival = pyo.Var(range(6), hours, bounds=(0, BLOCK))
        f.most = pyo.Constraint(
            plants,
            hours,
            rule=lambda f, k, t: f.own[k, t] <= (m.size[k] if is_price else m.offer[k, t]),
        )
        f.balance = pyo.Constraint(
            hours, rule=lambda f, t: sum(f.own[:, t]) + sum(f.rival[:, t]) == m.demand[t]
        )
        f.cost = pyo.Objective(
            expr=sum((m.offer[k, t] if is_price else FUEL[k]) * f.own[k, t] for k, t in f.own)
            + sum(self.rivals[g] * f.rival[g, t] for g, t in f.rival)
        )
        margins = sum((f.dual(f.balance)[t] - FUEL[k]) * f.own[k, t] for k, t in f.own)
        rents = sum(self.rent[k] * m.size[k] for k in plants)
        m.profit = pyo.Objective(expr=margins - rents, sense=pyo.maximize)
        scenarios = pysmpec.Scenarios({"demand": self.demand}, self.probabilities)
        return pysmpec.wait_and_see(m, scenarios, leader=[m.size], second_stage=[m.offer], **more)

    def profits(self, base, peak):
        """Try each rival's cost as the price, and sell what the cheaper rivals leave."""
        left = (self.demand[..., None] - BLOCK * np.arange(6)).clip(0)
        sales = np.stack([left.clip(0, base), (left - base).clip(0, peak)], axis=-1)
        margins = (sales * (self.rivals[:, None] - FUEL)).sum(axis=-1)
        # Nothing can be withheld at a price above the cap.
        is_possible = (self.rivals <= self.cap) | (left >= base + peak - 1e-6)
        return (margins * is_possible).max(axis=2).sum(axis=1) - self.rent @ [base, peak]

    def value(self, base, peak, risk=None):
        profits, weights = self.profits(base, peak), self.probabilities
        if risk is None:
            return weights @ profits
        tail = max(t - weights @ (t - profits).clip(0) / (1 - risk.alpha) for t in profits)
        return (1 - risk.weight) * weights @ profits + risk.weight * tail

    def check(self, result, risk=None):
        """Without a risk measure, the grid holds every vertex."""
        grid = range(0, LARGEST + 1, 10)
        assert result.status == "converged"
        assert result.objective == pytest.approx(self.value(*result["size"], risk), abs=1e-4)
        assert result.objective >= max(self.value(a, b, risk) for a in grid for b in grid) - 1e-4


AVERSE = pysmpec.CVaR(alpha=0.7, weight=0.4)


@pytest.mark.parametrize("kind", ["price", "quantity", "capped"])
def test_evaluate_finds_each_scenarios_best_offers(kind):
    island = Island.draw(0, kind, count=12)
    for base, peak in np.random.default_rng(0).uniform(0, LARGEST, (2, 2)):
        found = pysmpec.evaluate(island.problem(), {"size[0]": base, "size[1]": peak})
        assert found.status == "converged"
        assert np.asarray(found.outcomes) == pytest.approx(island.profits(base, peak), abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "hours", "risk"),
    [("price", 1, AVERSE), ("quantity", 2, None), ("capped", 1, AVERSE)],
)
def test_solve_matches_enumeration(kind, hours, risk):
    island = Island.draw(1, kind, hours=hours)
    island.check(pysmpec.solve(island.problem(risk=risk)), risk)


def test_samples_lead_to_the_optimum_of_the_whole(monkeypatch):
    monkeypatch.setattr(branch_generation, "_SAMPLES", (6, 12))
    island = Island.draw(3, "price", count=12)
    island.check(pysmpec.solve(island.problem()))


def test_a_market_that_cannot_clear_is_infeasible_until_enough_is_built():
    island = Island.draw(4, "price")._replace(demand=np.array([[100], [150], [200], [300]]))
    found = pysmpec.evaluate(island.problem(), {"size[0]": 20, "size[1]": 20})
    assert found.status == "infeasible"
    # With just enough, nothing limits the price.
    assert pysmpec.evaluate(island.problem(), {"size[0]": 30, "size[1]": 30}).status == "unbounded"


def test_spent_budgets_are_told(monkeypatch):
    problem = Island.draw(5, "price").problem()
    monkeypatch.setattr(branch_generation, "_BUDGET", 0.0)
    assert "ran out of its budget" in pysmpec.solve(problem).message

    monkeypatch.setattr(mip, "_MOST_WORK", 0)  # One node, which leaves the followers' answers.
    found = pysmpec.evaluate(problem, {"size[0]": 90, "size[1]": 90})
    assert found.status == "iteration_limit"
    assert "second stage ran out of its budget" in found.message


def test_a_stop_keeps_the_masters_point(monkeypatch):
    island, shake = Island.draw(1, "price"), branch_generation.BranchGeneration._pool_neighbours
    points = []

    def interrupted(self, point, sample):
        points.append(point)
        if len(points) == 2:  # The first is the start's, and the second the master's.
            raise Stop(Status.TIME_LIMIT)
        shake(self, point, sample)

    monkeypatch.setattr(branch_generation.BranchGeneration, "_pool_neighbours", interrupted)
    result = pysmpec.solve(island.problem())
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(island.value(*result["size"]), abs=1e-4)
    assert result.objective > 0.9 * max(island.value(a, 0) for a in range(LARGEST)) > 0
