"""A producer chooses its offer to a market that commits units, and then prices the energy.

Each of six units has a start-up cost and a least output. The operator meets the day's load at the
least cost as offered, which is a mixed-integer program. The price is the dual of the balance with
that commitment fixed. A higher offer raises the price while the producer's unit sets it, until a
rival takes its output or the operator leaves it off.

Output is in MW, for periods of six hours. Offers and prices are in dollars per MWh.
"""

import numpy as np
import pyomo.environ as pyo

import pysmpec

#: Size, fuel cost and start-up cost. The first is the producer's.
UNITS = {
    "own": (300, 22, 4000),
    "hydro": (250, 8, 500),
    "coal": (200, 27, 9000),
    "gas": (220, 36, 3500),
    "peaker": (120, 54, 900),
    "oil": (150, 83, 400),
}
SHAPE, HOURS, LEAST = [430, 690, 810, 600], 6, 0.3


def draw_scenarios(count: int) -> pysmpec.Scenarios:
    levels = np.random.default_rng(0).normal(1, 0.1, (count, 1))
    return pysmpec.Scenarios({"demand": levels * SHAPE})


def build_model() -> pyo.ConcreteModel:
    m, periods, units = pyo.ConcreteModel("unit_commitment"), range(len(SHAPE)), list(UNITS)
    size, fuel, start_up = ({g: each[k] for g, each in UNITS.items()} for k in range(3))
    m.demand = pyo.Param(periods, initialize=dict(enumerate(SHAPE)), mutable=True)
    m.offer = pyo.Var(bounds=(fuel["own"], 80))

    m.market = f = pysmpec.Follower()
    f.on = pyo.Var(periods, units, within=pyo.Binary)
    f.output = pyo.Var(periods, units, within=pyo.NonNegativeReals)
    f.start = pyo.Var(periods, units, within=pyo.NonNegativeReals)

    @f.Constraint(periods, units)
    def most(f, t, g):
        return f.output[t, g] <= size[g] * f.on[t, g]

    @f.Constraint(periods, units)
    def least(f, t, g):
        return f.output[t, g] >= LEAST * size[g] * f.on[t, g]

    @f.Constraint(periods, units)
    def starting(f, t, g):  # The day follows one like it.
        return f.start[t, g] >= f.on[t, g] - f.on[(t - 1) % len(periods), g]

    @f.Constraint(periods)
    def balance(f, t):
        return sum(f.output[t, :]) == m.demand[t]

    def cost(t, g, rate):
        return HOURS * rate * f.output[t, g] + start_up[g] * f.start[t, g]

    offers = fuel | {"own": m.offer}
    f.cost = pyo.Objective(expr=sum(cost(t, g, offers[g]) for t, g in f.on))
    m.price = pyo.Expression(periods, rule=lambda m, t: f.dual(f.balance[t]) / HOURS)
    losses = (cost(t, "own", fuel["own"] - m.price[t]) for t in periods)
    m.profit = pyo.Objective(expr=-sum(losses), sense=pyo.maximize)
    return m


model = build_model()
scenarios = draw_scenarios(3)
problem = pysmpec.wait_and_see(model, scenarios, leader=[model.offer])


def main() -> None:
    print(pysmpec.solve(problem))


if __name__ == "__main__":
    main()
