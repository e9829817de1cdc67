"""A company names a price for each hour of a day-ahead market, in which ramps couple the hours.

It offers before load and wind are known. The operator then clears the whole day in one linear
program, over a DC power flow. A slow rival cannot follow the morning's rise or the evening's peak,
so the best offer differs by hour. The company maximises its expected profit.

Power is in MW, ramps in MW/h, prices in $/MWh, and profit in $. The data are made up.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.environ as pyo

import pysmpec

OFFER_CAP, LOST_LOAD = 90, 500
# The first is the company's: bus, capacity, cost, ramp.
UNITS = [(0, 400, 16.0, 150), (1, 320, 12.0, 25), (2, 150, 31.0, 60), (3, 300, 58.0, 200)]
# (from, to): susceptance (MW/rad), thermal limit
LINES = {(0, 1): (3000, 220), (0, 3): (2500, 190), (1, 2): (3500, 260), (2, 3): (2000, 150)}
LOAD = [160, 200, 220, 200]
# Each hour's share of that load.
SHAPE = [0.55, 0.52, 0.5, 0.5, 0.52, 0.58, 0.72, 0.86, 0.9, 0.87, 0.84, 0.82]
SHAPE += [0.8, 0.79, 0.8, 0.84, 0.92, 1.0, 1.0, 0.95, 0.86, 0.76, 0.66, 0.59]
FARM, FARM_CAPACITY = 2, 200  # The wind farm's bus, and its size.


def build_model(
    units: Sequence[tuple[int, float, float, float]] = UNITS,
    lines: Mapping[tuple[int, int], tuple[float, float]] = LINES,
    load: Sequence[float] = LOAD,
    hours: int = len(SHAPE),
    owned: int = 1,
) -> pyo.ConcreteModel:
    """On any connected network. The company has the first ``owned`` units."""
    m, buses, day = pyo.ConcreteModel("day_ahead_offer"), range(len(load)), range(hours)
    m.level = pyo.Param(day, initialize=1, mutable=True)
    m.wind = pyo.Param(day, initialize=FARM_CAPACITY / 2, mutable=True)
    m.offer = pyo.Var(day, range(owned), bounds=lambda _, t, g: (units[g][2], OFFER_CAP))

    m.market = market = pysmpec.Follower()
    market.output = pyo.Var(day, range(len(units)), bounds=lambda _, t, g: (0, units[g][1]))
    market.wind = pyo.Var(day, bounds=lambda _, t: (0, m.wind[t]))
    market.shed = pyo.Var(day, buses, within=pyo.NonNegativeReals)
    market.flow = pyo.Var(day, list(lines), bounds=lambda _, t, *k: (-lines[k][1], lines[k][1]))
    market.angle = pyo.Var(day, buses)
    market.angle[:, 0].fix(0)

    @market.Constraint(day[1:], range(len(units)))
    def ramp(market, t, g):
        return -units[g][3], market.output[t, g] - market.output[t - 1, g], units[g][3]

    @market.Constraint(day, list(lines))
    def power_flow(market, t, i, j):
        return market.flow[t, i, j] == lines[i, j][0] * (market.angle[t, i] - market.angle[t, j])

    supply = {(t, bus): [market.shed[t, bus]] for t in day for bus in buses}
    for t in day:
        supply[t, FARM].append(market.wind[t])
    for (t, g), output in market.output.items():
        supply[t, units[g][0]].append(output)
    for (t, i, j), flow in market.flow.items():
        supply[t, i].append(-flow)
        supply[t, j].append(flow)

    @market.Constraint(day, buses)
    def balance(market, t, bus):
        return sum(supply[t, bus]) == load[bus] * m.level[t]

    offered = sum(
        (m.offer[t, g] if g < owned else units[g][2]) * output
        for (t, g), output in market.output.items()
    )
    market.cost = pyo.Objective(expr=offered + LOST_LOAD * sum(market.shed.values()))

    price = market.dual(market.balance)
    profit = sum((price[t, units[g][0]] - units[g][2]) * market.output[t, g] for t, g in m.offer)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def draw_scenarios(count: int, hours: int = len(SHAPE)) -> pysmpec.Scenarios:
    random = np.random.default_rng(0)
    level = np.resize(SHAPE, hours) * random.normal(0.95, 0.04, (count, 1))
    share = random.beta(2, 3, (count, 1)) + random.normal(0, 0.05, (count, hours)).cumsum(axis=1)
    return pysmpec.Scenarios({"level": level, "wind": FARM_CAPACITY * share.clip(0, 1)})


model = build_model()
scenarios = draw_scenarios(6)
problem = pysmpec.wait_and_see(model, scenarios, leader=[model.offer])


def main() -> None:
    print(pysmpec.solve(problem))


if __name__ == "__main__":
    main()
