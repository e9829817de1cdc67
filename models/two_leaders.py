"""Two gas importers commit to volumes before demand is known, and small traders then answer.

Each importer is a leader, who anticipates the traders and takes the other's volume as given. In
the equilibrium between them, neither wants to change.

Volumes are in TWh, prices in EUR/MWh, and profit in millions of EUR.
"""

import pyomo.environ as pyo
from scipy import stats

import pysmpec

IMPORT_COST = {"north": 18.0, "south": 22.0}
TRADER_COST = [26.0, 29.0]
SLOPE = 0.25  # The fall in price for each TWh sold.


def build_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("two_leaders")
    m.choke_price = pyo.Param(initialize=90, mutable=True)
    m.volume = pyo.Var(list(IMPORT_COST), bounds=(0, 400))

    m.trader = pysmpec.Follower(range(len(TRADER_COST)))
    for trader in m.trader.values():
        trader.volume = pyo.Var(within=pyo.NonNegativeReals)
    supply = sum(m.volume.values()) + sum(trader.volume for trader in m.trader.values())
    m.price = pyo.Expression(expr=m.choke_price - SLOPE * supply)
    for cost, trader in zip(TRADER_COST, m.trader.values(), strict=True):
        trader.profit = pyo.Objective(expr=(m.price - cost) * trader.volume, sense=pyo.maximize)

    @m.Objective(list(IMPORT_COST), sense=pyo.maximize)
    def profit(m, importer):
        return (m.price - IMPORT_COST[importer]) * m.volume[importer]

    return m


model = build_model()
scenarios = pysmpec.sample({"choke_price": stats.uniform(70, 50)}, n=256)
leaders = [(model.profit[importer], [model.volume[importer]]) for importer in IMPORT_COST]


def main() -> None:
    print(pysmpec.solve_game(model, scenarios, leaders))


if __name__ == "__main__":
    main()
