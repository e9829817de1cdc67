"""A planner picks which lines to build, and a market then dispatches the grid at least cost.

Wind farms are coming at buses 7 and 8, far from the load. A candidate that is built obeys the DC
power flow like any other line, so its binary variable multiplies a difference of angles. The
planner minimises rent plus the expected cost of dispatch, which is the market's own objective.

Power is in MW, reactance in per unit of 100 MVA, and rent and cost in $/h.
"""

import pyomo.environ as pyo
from scipy import stats

import pysmpec

# (from, to): reactance, limit
LINES = {
    (1, 2): (0.10, 200), (2, 3): (0.12, 150), (3, 4): (0.15, 120), (1, 4): (0.20, 120),
    (4, 5): (0.10, 100), (5, 6): (0.14, 100), (3, 6): (0.18, 90), (1, 7): (0.30, 60),
    (6, 8): (0.28, 50),
}  # fmt: skip
# (from, to): reactance, limit, rent
CANDIDATES = {
    (7, 1): (0.15, 200, 700), (7, 2): (0.18, 200, 950), (7, 4): (0.25, 180, 1300),
    (7, 8): (0.30, 150, 1100), (8, 3): (0.20, 180, 1000), (8, 5): (0.16, 160, 850),
    (8, 6): (0.12, 160, 600), (2, 4): (0.14, 150, 500), (2, 5): (0.22, 150, 800),
    (1, 5): (0.24, 150, 900), (3, 5): (0.16, 120, 450), (4, 6): (0.17, 120, 480),
}  # fmt: skip
PLANTS = {1: (300, 24.0), 2: (150, 38.0), 5: (150, 85.0), 6: (100, 110.0)}  # Bus: capacity, cost.
FARMS = {7: 400, 8: 300}
LOAD = {1: 40, 2: 90, 3: 150, 4: 170, 5: 180, 6: 110, 7: 0, 8: 0}
LOST_LOAD, MOST_LINES = 1000, 3


def build_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel("line_expansion")
    m.level = pyo.Param(initialize=1, mutable=True)
    m.wind = pyo.Param(list(FARMS), initialize=0.5, mutable=True)
    m.build = pyo.Var(list(CANDIDATES), within=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.build.values()) <= MOST_LINES)

    m.market = f = pysmpec.Follower()
    every = LINES | CANDIDATES
    f.output = pyo.Var(list(PLANTS), bounds=lambda _, b: (0, PLANTS[b][0]))
    f.wind = pyo.Var(list(FARMS), bounds=lambda _, b: (0, FARMS[b] * m.wind[b]))
    f.shed, f.angle = pyo.Var(list(LOAD), within=pyo.NonNegativeReals), pyo.Var(list(LOAD))
    f.flow = pyo.Var(list(every), bounds=lambda _, i, j: (-every[i, j][1], every[i, j][1]))
    f.angle[1].fix(0)

    @f.Constraint(list(every))
    def ohm(f, i, j):
        is_there = m.build[i, j] if (i, j) in CANDIDATES else 1
        return f.flow[i, j] == is_there * 100 * (f.angle[i] - f.angle[j]) / every[i, j][0]

    @f.Constraint(list(LOAD))
    def balance(f, b):
        made = sum(source[b] for source in (f.output, f.wind, f.shed) if b in source)
        imports = sum(f.flow[i, j] * (1 if j == b else -1) for i, j in every if b in (i, j))
        return made + imports == LOAD[b] * m.level

    dispatch = sum(PLANTS[b][1] * f.output[b] for b in PLANTS) + LOST_LOAD * sum(f.shed.values())
    f.cost = pyo.Objective(expr=dispatch)
    m.cost = pyo.Objective(expr=dispatch + sum(CANDIDATES[k][2] * m.build[k] for k in CANDIDATES))
    return m


model = build_model()
scenarios = pysmpec.sample(
    {"level": stats.uniform(0.6, 0.4), "wind[7]": stats.beta(2, 2), "wind[8]": stats.beta(2, 3)},
    n=32,
)
problem = pysmpec.wait_and_see(model, scenarios, leader=[model.build])


def main() -> None:
    print(pysmpec.solve(problem))


if __name__ == "__main__":
    main()
