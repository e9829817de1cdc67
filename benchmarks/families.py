"""Problems of any size, with their optima."""

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pysmpec
from models import picnic as picnic_model
from models import strategic_bidding

#: By the number of scenarios and of pairs.
MARKET_OPTIMUM = {
    (16, 10): -78.754805,
    (128, 10): -89.296158,
    (1024, 10): -91.078632,
    (16384, 10): -91.441103,
    (131072, 10): -91.455341,
    (1048576, 10): -91.456476,
    (1024, 40): -60.232309,
    (1024, 100): -47.156279,
}
PICNIC_OPTIMUM = {101: 2626.180329, 10_000: 2622.596026, 1_000_000: 2622.516442}


def market(scenarios: int, pairs: int = 10, risk: pysmpec.CVaR | None = None) -> pysmpec.Problem:
    """Wait-and-see: a leader's five plants sell against Cournot rivals, some of whom stay out."""
    m = pyo.ConcreteModel()
    m.plants, m.rivals = pyo.RangeSet(5), pyo.RangeSet(pairs)
    m.x = pyo.Var(m.plants, bounds=(0, 10), initialize=1)
    m.y = pyo.Var(m.rivals, initialize=1)
    m.slope = pyo.Param(mutable=True, initialize=1)
    m.intercept = pyo.Param(mutable=True, initialize=19)
    m.shock = pyo.Param(mutable=True, initialize=0)
    overlap = {(i, j): 0.25 + 0.2 * np.sin(i * j) for i in m.rivals for j in m.plants}

    def equilibrium(m, i):
        cost = 2 + 12 * i / pairs + m.shock * np.cos(i)
        pressure = sum(overlap[i, j] * m.x[j] for j in m.plants)
        crowding = (1 + 0.1 * i) * m.y[i] + 0.3 * sum(m.y.values())
        return complements(m.y[i] >= 0, cost - m.intercept + pressure + m.slope * crowding >= 0)

    def unit_loss(j):
        rivalry = sum(overlap[i, j] * m.y[i] for i in m.rivals)
        return 2 + 0.3 * (j - 1) + 2 * m.x[j] - m.intercept + m.slope * rivalry

    m.equilibrium = Complementarity(m.rivals, rule=equilibrium)
    m.loss = pyo.Objective(expr=sum(m.x[j] * unit_loss(j) for j in m.plants))

    # A Kronecker sequence, so that the data depend on no random generator.
    w = (np.arange(scenarios) + 0.5) * 1.2207440846057596 ** -np.arange(1.0, 4.0)[:, None] % 1
    data = {"slope": 0.8 + 0.4 * w[0], "intercept": 14 + 10 * w[1], "shock": 3 * w[2] - 1.5}
    return pysmpec.wait_and_see(m, pysmpec.Scenarios(data), leader=[m.x], risk=risk)


def picnic(scenarios: int, risk: pysmpec.CVaR | None = None) -> pysmpec.Problem:
    """Here-and-now: the paper's picnic, at the mid-quantiles of a normal cut to [-3, 3]."""
    weather = stats.truncnorm(-3, 3).ppf((np.arange(scenarios) + 0.5) / scenarios)
    m, drawn = picnic_model.build_model(), pysmpec.Scenarios({"weather": weather})
    return pysmpec.here_and_now(m, drawn, leader=[m.price], recourse_cost=1, risk=risk)


def grid(scenarios: int = 200, buses: int = 118) -> pysmpec.Problem:
    """Strategic bidding on a random grid with the IEEE 118-bus case's share of lines and units."""
    rng = np.random.default_rng(0)
    places = rng.random((buses, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    links = {(int(distances[i, :i].argmin()), i) for i in range(1, buses)}  # A tree joins them all.
    by_length = zip(
        *np.unravel_index(np.argsort(distances, axis=None), distances.shape), strict=True
    )
    while len(links) < round(buses * 186 / 118):
        i, j = next(by_length)
        links |= {(int(i), int(j))} if i < j else set()
    lines = {link: (rng.uniform(2000, 5000), rng.uniform(80, 250)) for link in sorted(links)}
    load = {bus: rng.uniform(10, 60) for bus in range(buses)}
    sites = rng.choice(buses, round(buses * 54 / 118), replace=False).tolist()
    units = {
        f"unit{k}": (bus, rng.uniform(15, 60), rng.uniform(0.02, 0.1), rng.uniform(100, 300))
        for k, bus in enumerate(sites)
    }
    own = sorted(units, key=lambda name: units[name][1])[:3]
    units["wind"] = (sites[0], 0.0, 0.002, None)
    m = strategic_bidding.build_model(list(range(buses)), units, lines, load, own)
    level = rng.uniform(0.75, 1.15, (scenarios, 1)) + rng.uniform(-0.05, 0.05, (scenarios, buses))
    data = {"demand": level * list(load.values()), "wind": rng.uniform(20, 330, scenarios)}
    return pysmpec.wait_and_see(m, pysmpec.Scenarios(data), leader=[m.bid])
