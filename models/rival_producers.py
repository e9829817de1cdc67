"""Three producers sell into a nodal electricity market, and each anticipates the prices.

Each names the capacity that it offers, at cost, before demand and wind are known. The operator then
maximises welfare over a DC power flow, and pays the price at each bus. A producer who withholds
capacity raises its price, and more so behind a congested line.

Power is in MW, prices in $/MWh, and profit in $/h.
"""

import pyomo.environ as pyo
from scipy import stats

import pysmpec

PRODUCERS = {
    "hydro": (0, 500, 8.0),
    "coal": (1, 400, 20.0),
    "gas": (2, 300, 32.0),
}  # Bus, MW, cost.
LINES = {(0, 1): 150, (0, 2): 140, (1, 2): 200}  # Thermal limits. Their reactances are equal.
DEMAND = [(90, 0.6), (100, 0.4), (120, 0.2)]  # By bus: the highest bid, and its fall for each MW.
FARM = 1  # The bus of the wind farm.


def build_model() -> pyo.ConcreteModel:
    m, buses = pyo.ConcreteModel("rival_producers"), range(len(DEMAND))
    m.level = pyo.Param(initialize=1, mutable=True)
    m.wind = pyo.Param(initialize=50, mutable=True)
    m.offered = pyo.Var(list(PRODUCERS), bounds=lambda _, p: (0, PRODUCERS[p][1]))

    m.market = market = pysmpec.Follower()
    market.output = pyo.Var(list(PRODUCERS), within=pyo.NonNegativeReals)
    market.wind = pyo.Var(bounds=(0, m.wind))
    market.served = pyo.Var(buses, within=pyo.NonNegativeReals)
    market.flow = pyo.Var(list(LINES), bounds=lambda _, i, j: (-LINES[i, j], LINES[i, j]))
    market.loop = pyo.Constraint(expr=market.flow[0, 1] + market.flow[1, 2] == market.flow[0, 2])

    @market.Constraint(list(PRODUCERS))
    def within_offer(market, p):
        return market.output[p] <= m.offered[p]

    @market.Constraint(buses)
    def balance(market, bus):
        supply = sum(market.output[p] for p, (at, *_) in PRODUCERS.items() if at == bus)
        supply += market.wind if bus == FARM else 0
        supply += sum(market.flow[i, j] * ((j == bus) - (i == bus)) for i, j in LINES)
        return supply - market.served[bus] == 0

    worth = sum(
        (m.level * bid - fall / 2 * market.served[bus]) * market.served[bus]
        for bus, (bid, fall) in enumerate(DEMAND)
    )
    fuel = sum(cost * market.output[p] for p, (*_, cost) in PRODUCERS.items())
    market.cost = pyo.Objective(expr=fuel - worth)

    @m.Objective(list(PRODUCERS), sense=pyo.maximize)
    def profit(m, p):
        bus, _, cost = PRODUCERS[p]
        return (market.dual(market.balance[bus]) - cost) * market.output[p]

    return m


model = build_model()
scenarios = pysmpec.sample(
    {"level": stats.uniform(0.7, 0.6), "wind": stats.beta(1.5, 2.5, scale=150)}, n=64
)
leaders = [(model.profit[p], [model.offered[p]]) for p in PRODUCERS]


def main() -> None:
    print(pysmpec.solve_game(model, scenarios, leaders))


if __name__ == "__main__":
    main()
