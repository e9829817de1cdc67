"""Customs sets up a few checkpoints, and smugglers then move as much as the open roads carry.

This is stochastic maximum-flow interdiction. The roads form a grid, which the goods cross from west
to east. A checkpoint closes its road with probability 0.75, and the smugglers see which ones have.
Customs minimises the expected flow, which the smugglers maximise.

Flows are in tonnes a day.
"""

import numpy as np
import pyomo.environ as pyo

import pysmpec

ROWS, COLUMNS, CHECKPOINTS, SUCCESS = 4, 5, 3, 0.75


def draw_roads(rows: int = ROWS, columns: int = COLUMNS) -> dict[tuple[int, int], int]:
    """The capacity of each. Junctions are numbered by column, and roads run east or across."""
    random, count = np.random.default_rng(4), rows * columns
    roads = [(k, k + rows) for k in range(count - rows)]
    across = [(k, k + 1) for k in range(rows, count - rows) if (k + 1) % rows]
    roads += [each[:: random.choice([1, -1])] for each in across]
    return {road: 10 * int(random.integers(1, 11)) for road in roads}


def draw_scenarios(count: int, roads: dict[tuple[int, int], int]) -> pysmpec.Scenarios:
    works = np.random.default_rng(0).random((count, len(roads))) < SUCCESS
    return pysmpec.Scenarios({"works": 1.0 * works})


def build_model(
    rows: int = ROWS, columns: int = COLUMNS, checkpoints: int = CHECKPOINTS
) -> pyo.ConcreteModel:
    m, capacity = pyo.ConcreteModel("checkpoints"), draw_roads(rows, columns)
    roads, east = list(capacity), rows * (columns - 1)
    m.works = pyo.Param(roads, initialize=1, mutable=True)
    m.check = pyo.Var(roads, within=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.check.values()) <= checkpoints)

    m.smugglers = f = pysmpec.Follower()
    f.flow = pyo.Var(roads, within=pyo.NonNegativeReals)

    @f.Constraint(roads)
    def room(f, i, j):
        return f.flow[i, j] <= capacity[i, j] * (1 - m.works[i, j] * m.check[i, j])

    @f.Constraint(range(rows, east))
    def balance(f, k):
        return sum(f.flow[i, j] * (1 if j == k else -1) for i, j in roads if k in (i, j)) == 0

    delivered = sum(f.flow[i, j] for i, j in roads if j >= east)
    f.delivered = pyo.Objective(expr=delivered, sense=pyo.maximize)
    m.delivered = pyo.Objective(expr=delivered)
    return m


model = build_model()
scenarios = draw_scenarios(100, draw_roads())
problem = pysmpec.wait_and_see(model, scenarios, leader=[model.check])


def main() -> None:
    print(pysmpec.solve(problem))


if __name__ == "__main__":
    main()
