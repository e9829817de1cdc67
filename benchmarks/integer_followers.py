"""Followers with integer variables, against enumeration of the leader's choices with HiGHS."""

import logging
import time
from itertools import product

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint, milp

import pysmpec
from benchmarks.measure import apart
from benchmarks.pages import publish

_MOST_RATIO = 12  # Enumeration is stopped at this many times our time.


class Knapsacks:
    """The leader's binaries take items from a follower, who packs the rest.

    An ``opposed`` leader minimises the follower's profit. Any other earns a fee on each item.
    """

    def __init__(self, items, count, opposed):
        random = np.random.default_rng(3)
        self.weight, self.price, profit, self.fee = random.integers(1, 101, (4, items))
        self.profits = (profit * random.uniform(0.6, 1.4, (count, items))).round()
        self.rooms = (self.weight.sum() * random.uniform(0.25, 0.45, count)).round()
        self.budget, self.opposed = 0.2 * self.price.sum(), opposed

    def problem(self):
        m, items = pyo.ConcreteModel(), range(len(self.weight))
        m.profit = pyo.Param(items, initialize=1, mutable=True)
        m.room = pyo.Param(initialize=1, mutable=True)
        m.x = pyo.Var(items, within=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(self.price[j] * m.x[j] for j in items) <= self.budget)
        m.packer = f = pysmpec.Follower()
        f.y = pyo.Var(items, within=pyo.Binary)
        f.fits = pyo.Constraint(expr=sum(self.weight[j] * f.y[j] for j in items) <= m.room)
        f.left = pyo.Constraint(items, rule=lambda f, j: f.y[j] <= 1 - m.x[j])
        f.profit = pyo.Objective(expr=pyo.sum_product(m.profit, f.y), sense=pyo.maximize)
        fees = sum(self.fee[j] * f.y[j] for j in items)
        m.cost = pyo.Objective(expr=f.profit.expr if self.opposed else -fees)
        scenarios = pysmpec.Scenarios({"profit": self.profits, "room": self.rooms})
        return pysmpec.wait_and_see(m, scenarios, leader=[m.x])

    def choices(self):
        """Those within the budget. An opponent needs only those to which nothing can be added."""
        for x in map(np.array, product([0, 1], repeat=len(self.price))):
            left = self.budget - self.price @ x
            if left >= 0 and not (self.opposed and (self.price[x == 0] <= left).any()):
                yield x

    def cost(self, x):
        total = 0
        for profit, room in zip(self.profits, self.rooms, strict=True):
            own = profit if self.opposed else -self.fee
            y = milp(
                own * (not self.opposed) - 1e4 * profit,  # The fees break the ties.
                constraints=LinearConstraint(self.weight, ub=room),
                integrality=1,
                bounds=(0, 1 - x),
                options={"mip_rel_gap": 0},
            ).x
            total += own @ y.round() / len(self.rooms)
        return total


CASES = {
    "Knapsack interdiction, 15 items": (15, 1, True),
    "The same, 30 items": (30, 1, True),
    "The same, 20 items and 20 scenarios": (20, 20, True),
    "A leader on commission, 15 items": (15, 1, False),
    "The same, 12 items and 10 scenarios": (12, 10, False),
}


def ours(*shape):
    logging.disable(logging.WARNING)
    pysmpec.solve(Knapsacks(4, 1, True).problem())  # Loads the libraries.
    began, problem = time.process_time(), Knapsacks(*shape).problem()
    result = pysmpec.solve(problem, threads=1)
    return time.process_time() - began, result.objective, result.gap


def enumeration(seconds, *shape):
    began, case, best = time.process_time(), Knapsacks(*shape), np.inf
    for x in case.choices():
        best = min(best, case.cost(x))
        if time.process_time() - began > seconds:
            return seconds, None
    return time.process_time() - began, best


def run():
    rows = []
    for name, case in CASES.items():
        seconds, objective, gap = apart(ours, *case)
        other, optimum = apart(enumeration, _MOST_RATIO * seconds, *case)
        assert optimum is None or abs(objective / optimum - 1) < 1e-6
        over = "over " * (optimum is None)
        ratios = f"{over}{other:.3g}", f"{over}{other / seconds:.2g}"
        rows.append((name, f"{seconds:.3g}", f"{gap:.0e}", *ratios))
    header = ["Model", "Seconds", "Gap", "Seconds of enumeration", "Its time over ours"]
    publish("benchmarks.md", "integer-followers", header, rows)
