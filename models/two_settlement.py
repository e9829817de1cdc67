"""A wind company sells a day ahead, and settles its imbalance in real time.

It offers an amount from each farm at no price. The day-ahead market clears once, on a forecast of
the load, before the wind is known. In each scenario the real-time market then moves the other units
from that schedule, at a premium. Both are DC power flows, and both pay nodal prices. The company
maximises its expected revenue.

Power is in MW, prices in $/MWh, and revenue in $/h. The data are made up.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.environ as pyo

import pysmpec

Lines = Mapping[tuple[int, int], tuple[float, float]]

# bus, capacity, cost, the most that it can move in real time
UNITS = [(0, 300, 14.0, 30), (1, 160, 23.0, 50), (1, 120, 31.0, 60), (2, 200, 47.0, 150)]
# (from, to): susceptance (MW/rad), thermal limit
LINES = {(0, 1): (3000, 250), (0, 2): (2500, 190), (1, 2): (3500, 260)}
LOAD = [140, 220, 330]
FARMS = {0: 250}  # bus: capacity
UP, DOWN, LOST_LOAD = 1.3, 0.7, 500  # The first two are multiples of a unit's cost.


def add_network(market: pyo.Block, lines: Lines, surplus: list) -> pyo.Var:
    """Balance each bus, given what it has to spare, and return the prices."""
    buses, supply = range(len(surplus)), [[each] for each in surplus]
    market.flow = pyo.Var(list(lines), bounds=lambda _, *k: (-lines[k][1], lines[k][1]))
    market.angle = pyo.Var(buses)
    market.angle[0].fix(0)

    @market.Constraint(list(lines))
    def power_flow(market, i, j):
        return market.flow[i, j] == lines[i, j][0] * (market.angle[i] - market.angle[j])

    for (i, j), flow in market.flow.items():
        supply[i].append(-flow)
        supply[j].append(flow)
    market.balance = pyo.Constraint(buses, rule=lambda _, bus: sum(supply[bus]) == 0)
    return market.dual(market.balance)


def build_model(
    units: Sequence[tuple[int, float, float, float]] = UNITS,
    lines: Lines = LINES,
    load: Sequence[float] = LOAD,
    farms: Mapping[int, float] = FARMS,
) -> pyo.ConcreteModel:
    """On any connected network."""
    m, each, buses = pyo.ConcreteModel("two_settlement"), range(len(units)), range(len(load))
    site, size, cost, reserve = zip(*units, strict=True)
    m.level = pyo.Param(initialize=1, mutable=True)
    m.wind = pyo.Param(list(farms), initialize=0.4, mutable=True)
    m.amount = pyo.Var(list(farms), bounds=lambda _, bus: (0, farms[bus]))

    def at_buses(outputs: list, wind: pyo.Var, level: float) -> list:
        own = [sum(outputs[g] for g in each if site[g] == bus) for bus in buses]
        return [own[b] + (wind[b] if b in farms else 0) - level * load[b] for b in buses]

    m.ahead = a = pysmpec.Follower()
    a.output = pyo.Var(each, bounds=lambda _, g: (0, size[g]))
    a.wind = pyo.Var(list(farms), within=pyo.NonNegativeReals)
    a.offered = pyo.Constraint(list(farms), rule=lambda a, bus: a.wind[bus] <= m.amount[bus])
    a.cost = pyo.Objective(expr=sum(cost[g] * a.output[g] for g in each))
    early = add_network(a, lines, at_buses(list(a.output.values()), a.wind, 1))

    m.now = r = pysmpec.Follower()
    r.up = pyo.Var(each, bounds=lambda _, g: (0, reserve[g]))
    r.down = pyo.Var(each, bounds=lambda _, g: (0, reserve[g]))
    r.wind = pyo.Var(list(farms), bounds=lambda _, bus: (0, farms[bus] * m.wind[bus]))
    r.shed = pyo.Var(buses, within=pyo.NonNegativeReals)
    r.dump = pyo.Var(buses, within=pyo.NonNegativeReals)
    r.room = pyo.Constraint(each, rule=lambda r, g: a.output[g] + r.up[g] <= size[g])
    r.floor = pyo.Constraint(each, rule=lambda r, g: a.output[g] - r.down[g] >= 0)
    moves = sum(cost[g] * (UP * r.up[g] - DOWN * r.down[g]) for g in each)
    r.cost = pyo.Objective(expr=moves + LOST_LOAD * sum(r.shed[b] + r.dump[b] for b in buses))
    surplus = at_buses([a.output[g] + r.up[g] - r.down[g] for g in each], r.wind, m.level)
    late = add_network(r, lines, [surplus[b] + r.shed[b] - r.dump[b] for b in buses])

    revenue = sum(early[b] * a.wind[b] + late[b] * (r.wind[b] - a.wind[b]) for b in farms)
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return m


def draw_scenarios(count: int, farms: int = len(FARMS)) -> pysmpec.Scenarios:
    random = np.random.default_rng(0)
    wind = random.beta(2, 2.5, (count, 1)) + random.normal(0, 0.1, (count, farms))
    return pysmpec.Scenarios({"level": random.normal(1, 0.02, count), "wind": wind.clip(0.01, 1)})


model = build_model()
scenarios = draw_scenarios(100)
problem = pysmpec.wait_and_see(model, scenarios, leader=[model.amount], first_stage=[model.ahead])


def main() -> None:
    print(pysmpec.solve(problem))


if __name__ == "__main__":
    main()
