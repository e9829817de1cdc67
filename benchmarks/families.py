"""Problems of any size, with their optima."""

from itertools import permutations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy import sparse, stats
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

import pysmpec
from models import battery as battery_model
from models import city_tolls, day_ahead_offer, nodal_market, strategic_bidding
from models import picnic as picnic_model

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
#: farmer(scenarios) -> the optimal objective.
FARMER_OPTIMUM = {10_000: -111227.3417, 1_000_000: -111237.1728}


def market(
    scenarios: int, pairs: int = 10, risk: pysmpec.CVaR | None = None, has_params: bool = False
) -> pysmpec.Problem:
    """Wait-and-see: a leader's five plants sell against Cournot rivals, some of whom stay out."""
    m = pyo.ConcreteModel()
    m.plants, m.rivals = pyo.RangeSet(5), pyo.RangeSet(pairs)
    m.x = pyo.Var(m.plants, bounds=(0, 10), initialize=1)
    m.y = pyo.Var(m.rivals, initialize=1)
    m.slope = pyo.Param(mutable=True, initialize=1)
    m.intercept = pyo.Param(mutable=True, initialize=19)
    m.shock = pyo.Param(mutable=True, initialize=0)
    overlap = {(i, j): 0.25 + 0.2 * np.sin(i * j) for i in m.rivals for j in m.plants}
    m.cost = pyo.Param(m.rivals, initialize=lambda _, i: 2 + 12 * i / pairs, mutable=has_params)
    m.crowding = pyo.Param(m.rivals, initialize=lambda _, i: 1 + 0.1 * i, mutable=has_params)

    def equilibrium(m, i):
        cost = m.cost[i] + m.shock * np.cos(i)
        pressure = sum(overlap[i, j] * m.x[j] for j in m.plants)
        crowding = m.crowding[i] * m.y[i] + 0.3 * sum(m.y.values())
        return complements(m.y[i] >= 0, cost - m.intercept + pressure + m.slope * crowding >= 0)

    def unit_loss(j):
        rivalry = sum(overlap[i, j] * m.y[i] for i in m.rivals)
        return 2 + 0.3 * (j - 1) + 2 * m.x[j] - m.intercept + m.slope * rivalry

    m.equilibrium = Complementarity(m.rivals, rule=equilibrium)
    m.loss = pyo.Objective(expr=sum(m.x[j] * unit_loss(j) for j in m.plants))

    w = _kronecker(scenarios, 3).T
    data = {"slope": 0.8 + 0.4 * w[0], "intercept": 14 + 10 * w[1], "shock": 3 * w[2] - 1.5}
    return pysmpec.wait_and_see(m, pysmpec.Scenarios(data), leader=[m.x], risk=risk)


def picnic(scenarios: int, risk: pysmpec.CVaR | None = None) -> pysmpec.Problem:
    """Here-and-now: the paper's picnic, at the mid-quantiles of a normal cut to [-3, 3]."""
    weather = stats.truncnorm(-3, 3).ppf((np.arange(scenarios) + 0.5) / scenarios)
    m, drawn = picnic_model.build_model(), pysmpec.Scenarios({"weather": weather})
    return pysmpec.here_and_now(m, drawn, leader=[m.price], recourse_cost=1, risk=risk)


def shop_shares(goods: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.9, 1.1, goods)


def shop(
    goods: int,
    scenarios: int = 64,
    markets: tuple[float, float] = (60, 190),
    stock: float | None = None,
    total: float | None = None,
    crowding: float = 0.0,
    risk: pysmpec.CVaR | None = None,
) -> pysmpec.Problem:
    """A price for each good, which also moves the demand for the one before it.

    ``stock`` limits the sales of each good, and ``total`` those of all. With ``crowding``,
    a good's sales displace those of that one too, so all act on each other.
    """
    m, shares = pyo.ConcreteModel(), shop_shares(goods)
    m.goods = pyo.RangeSet(0, goods - 1)
    m.price = pyo.Var(m.goods, bounds=(1, 14), initialize=6)
    m.sales = pyo.Var(m.goods, bounds=(None, stock))
    m.market = pyo.Param(initialize=150, mutable=True)

    def demand(m, i):
        after = (i + 1) % goods
        wanted = shares[i] * m.market - 12 * m.price[i] + m.price[after]
        wanted -= crowding * m.sales[after] if crowding else 0
        return complements(m.sales[i] >= 0, m.sales[i] >= wanted)

    m.demand = Complementarity(m.goods, rule=demand)
    if total is not None:
        m.total = pyo.Constraint(expr=sum(m.sales.values()) <= total)
    m.revenue = pyo.Objective(expr=pyo.sum_product(m.price, m.sales), sense=pyo.maximize)
    drawn = pysmpec.Scenarios({"market": np.linspace(*markets, scenarios)})
    return pysmpec.wait_and_see(m, drawn, leader=[m.price], risk=risk)


def _links(buses: int, rng: np.random.Generator) -> list[tuple[int, int]]:
    """A random grid with the IEEE 118-bus case's share of lines."""
    places = rng.random((buses, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    links = {(int(distances[i, :i].argmin()), i) for i in range(1, buses)}  # A tree joins them all.
    by_length = zip(
        *np.unravel_index(np.argsort(distances, axis=None), distances.shape), strict=True
    )
    while len(links) < round(buses * 186 / 118):
        i, j = next(by_length)
        links |= {(int(i), int(j))} if i < j else set()
    return sorted(links)


def _kronecker(count: int, size: int) -> np.ndarray:
    """Evenly spread points of the unit cube, which depend on no random generator."""
    root = {3: 1.2207440846057596, 7: 1.0969815577985598}[size]
    return (np.arange(count)[:, None] + 0.5) * root ** -np.arange(1.0, size + 1) % 1


def grid(scenarios: int = 200, buses: int = 118) -> pysmpec.Problem:
    """Strategic bidding with quadratic costs, and an uncertain load of its own at each bus."""
    rng = np.random.default_rng(0)
    links = _links(buses, rng)
    lines = {link: (rng.uniform(2000, 5000), rng.uniform(80, 250)) for link in links}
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


def nodal(scenarios: int, buses: int = 118) -> pysmpec.Problem:
    """One offer into a linear nodal market, with three zones' loads and three wind farms."""
    rng = np.random.default_rng(0)
    lines = {link: (rng.uniform(2000, 5000), rng.uniform(80, 250)) for link in _links(buses, rng)}
    sites = rng.choice(buses, round(buses * 54 / 118), replace=False).tolist()
    units = [(bus, rng.uniform(100, 300), round(rng.uniform(15, 60), 2)) for bus in sites]
    units.sort(key=lambda unit: unit[2])
    farms, w = [0, buses // 2, buses - 1], _kronecker(scenarios, 7)
    m = nodal_market.build_model(units, lines, rng.uniform(10, 60, buses).tolist(), farms, zones=3)
    data = {"level": 0.7 + 0.3 * w[:, :1] + 0.1 * w[:, 1:4], "wind": 2 * buses * w[:, 4:]}
    return pysmpec.wait_and_see(m, pysmpec.Scenarios(data), leader=[m.offer])


def grid_for_offers(buses: int) -> tuple[list, dict, list]:
    """The units, lines and loads of a random grid. The first three units are nearly marginal."""
    rng = np.random.default_rng(1)
    lines = {link: (rng.uniform(2000, 5000), rng.uniform(150, 400)) for link in _links(buses, rng)}
    sites = rng.choice(buses, max(buses // 3, 12), replace=False).tolist()
    sizes, costs = rng.uniform(100, 300, len(sites)), rng.uniform(8, 60, len(sites)).round(2)
    sizes[:3], costs[:3] = [400, 300, 200], [14, 17, 20]
    units = list(zip(sites, sizes, costs, sizes * rng.uniform(0.1, 0.5, len(sites)), strict=True))
    load = rng.uniform(0.3, 1.7, buses)
    return units, lines, (0.8 * sizes.sum() * load / load.sum()).tolist()


def day_ahead(scenarios: int, buses: int, hours: int) -> pysmpec.Problem:
    """Three units are offered in each hour, into a market whose ramps couple the hours."""
    m = day_ahead_offer.build_model(*grid_for_offers(buses), hours, owned=3)
    return pysmpec.wait_and_see(
        m, day_ahead_offer.draw_scenarios(scenarios, hours), leader=[m.offer]
    )


def farmer(scenarios: int = 3, yields: np.ndarray | None = None) -> pysmpec.Problem:
    """Birge and Louveaux's farmer, by default with independent yields of wheat, corn and beets."""
    m = pyo.ConcreteModel()
    m.crop = pyo.Param(range(3), initialize=1, mutable=True)  # Tons an acre.
    m.acres = pyo.Var(range(3), bounds=(0, 500))
    m.buy = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.sell = pyo.Var(range(4), within=pyo.NonNegativeReals)  # The last is beets over the quota.
    m.sell[2].setub(6000)
    m.land = pyo.Constraint(expr=sum(m.acres.values()) <= 500)
    m.wheat = pyo.Constraint(expr=m.crop[0] * m.acres[0] + m.buy[0] - m.sell[0] >= 200)
    m.corn = pyo.Constraint(expr=m.crop[1] * m.acres[1] + m.buy[1] - m.sell[1] >= 240)
    m.beets = pyo.Constraint(expr=m.sell[2] + m.sell[3] <= m.crop[2] * m.acres[2])
    paid = pyo.sum_product([150, 230, 260], m.acres) + pyo.sum_product([238, 210], m.buy)
    m.cost = pyo.Objective(expr=paid - pyo.sum_product([170, 150, 36, 10], m.sell))
    if yields is None:
        yields = (0.8 + 0.4 * _kronecker(scenarios, 3)) * [2.5, 3, 20]
    drawn = pysmpec.Scenarios({"crop": yields})
    return pysmpec.wait_and_see(m, drawn, leader=[m.acres], second_stage=[m.buy, m.sell])


def battery(scenarios: int, days: int = 1) -> pysmpec.Problem:
    """The gallery's battery, with twelve independent markets a day."""
    load = battery_model.LOAD * days
    m, drawn = battery_model.build_model(load), battery_model.draw_scenarios(scenarios, load)
    return pysmpec.wait_and_see(m, drawn, leader=[m.charge, m.discharge, m.stored])


def city(scenarios: int, side: int, destinations: int) -> pysmpec.Problem:
    """Tolls on a square grid of two-way streets, with trips from every junction."""
    rng, count = np.random.default_rng(0), side**2
    streets = [(k, k + 1) for k in range(count) if (k + 1) % side]
    streets += [(k, k + side) for k in range(count - side)]
    streets += [(j, i) for i, j in streets]
    roads = {each: (rng.uniform(2, 6), rng.uniform(800, 2400)) for each in streets}
    ends, most = (
        rng.choice(count, destinations, replace=False).tolist(),
        10_000 / side / destinations,
    )
    trips = {(i, d): rng.uniform(0, most) for d in ends for i in range(count) if i != d}
    m = city_tolls.build_model(roads, trips, streets[len(streets) // 8 :: len(streets) // 4])
    levels = pysmpec.Scenarios({"level": np.linspace(0.8, 1.2, scenarios)})
    return pysmpec.wait_and_see(m, levels, leader=[m.toll])


def region(junctions: int, links: int, zones: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Roads between random places, as ``read_tntp`` gives them. Each zone joins one junction."""
    rng = np.random.default_rng(0)
    places = 15 * rng.random((junctions, 2))
    corners = Delaunay(places).simplices
    ends = np.unique(np.sort(np.c_[corners.ravel(), np.roll(corners, 1, 1).ravel()]), axis=0)
    lengths = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
    tree = minimum_spanning_tree(sparse.csr_array((lengths, ends.T), (junctions,) * 2))
    # A spanning tree, and then other roads, of which the short ones are likelier.
    order = np.argsort(np.where(tree[tuple(ends.T)] > 0, 0, lengths * rng.random(len(ends))))
    kept = order[: links // 2 - zones]
    capacities = rng.choice([1800, 3600, 5400], len(kept))
    streets = np.c_[ends[kept] + zones + 1, capacities, lengths[kept]]
    joined = rng.choice(junctions, zones, replace=zones > junctions) + zones + 1
    rows = np.r_[streets, np.c_[1 : zones + 1, joined, [9000] * zones, [1] * zones]]
    names = ["init_node", "term_node", "capacity", "free_flow_time"]
    roads = pd.DataFrame(np.r_[rows, rows[:, [1, 0, 2, 3]]], columns=names)
    roads = roads.astype(dict.fromkeys(names[:2], int)).assign(b=0.15, power=4.0)
    roads.attrs["first_thru_node"] = zones + 1
    pairs = np.array(list(permutations(range(1, zones + 1), 2)))
    trips = 40_000 / len(pairs) * rng.lognormal(-0.5, 1, len(pairs))
    return roads, pd.DataFrame({"origin": pairs[:, 0], "destination": pairs[:, 1], "trips": trips})
