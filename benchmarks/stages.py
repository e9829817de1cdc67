"""Followers who decide early: two settlements against a hand-made search, and a newsvendor."""

import logging
import time

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import linprog

import pysmpec
from benchmarks import families
from benchmarks.measure import apart, megabytes
from benchmarks.pages import publish
from models import two_settlement as gallery


class Settlements:
    """By hand, a decision takes two linear programs: one day ahead, and one for all scenarios."""

    def __init__(self, count, units, lines, load, farms):
        self.shape, self.scenarios = (
            (units, lines, load, farms),
            gallery.draw_scenarios(count, len(farms)),
        )
        self.at, self.load, self.top = (
            np.eye(len(load)),
            np.array(load),
            np.array([*farms.values()]),
        )
        site, self.size, self.cost, self.reserve = np.transpose(units)
        self.units, self.farms = self.at[:, site.astype(int)], self.at[:, list(farms)]
        self.leaving = np.array([self.at[i] - self.at[j] for i, j in lines])
        self.susceptance, self.limit = np.transpose([*lines.values()])

    def problem(self):
        m = gallery.build_model(*self.shape)
        return pysmpec.wait_and_see(m, self.scenarios, leader=[m.amount], first_stage=[m.ahead])

    def cleared(self, cost, sources, loads, highs):
        """The sources' outputs and the farms' prices, for each row of loads."""
        count, free = len(loads), np.full(len(self.load) - 1, np.inf)
        ohm = [None, sparse.diags_array(1 / self.susceptance), -self.leaving[:, 1:]]
        matrix = sparse.block_array([[sparse.csr_array(sources), -self.leaving.T, None], ohm])
        tops = np.c_[highs, np.tile(np.r_[self.limit, free], (count, 1))]
        found = linprog(
            np.tile(np.pad(cost, (0, matrix.shape[1] - len(cost))), count),
            A_eq=sparse.kron(sparse.eye_array(count), matrix),
            b_eq=np.pad(loads, ((0, 0), (0, len(self.limit)))).ravel(),
            bounds=np.c_[np.tile(np.r_[0 * cost, -self.limit, -free], count), tops.ravel()],
        )
        prices = found.eqlin.marginals.reshape(count, -1)[:, : len(self.load)] @ self.farms
        return found.x.reshape(count, -1)[:, : len(cost)], prices

    def revenue(self, amount):
        k, values = len(amount), self.scenarios.values
        sources, highs = np.c_[self.farms, self.units], np.r_[amount, self.size][None]
        [x], [early] = self.cleared(np.r_[0 * amount, self.cost], sources, self.load[None], highs)
        room = np.minimum(self.reserve, [self.size - x[k:], x[k:]]).clip(0).ravel()
        room = np.tile(np.r_[room, np.full(2 * len(self.load), np.inf)], (len(values["level"]), 1))
        moves = gallery.UP * self.cost, -gallery.DOWN * self.cost
        y, late = self.cleared(
            np.r_[0 * amount, *moves, np.full(2 * len(self.load), gallery.LOST_LOAD)],
            np.c_[sources, -self.units, self.at, -self.at],
            np.outer(values["level"], self.load) - self.units @ x[k:],
            np.c_[values["wind"] * self.top, room],
        )
        return early @ x[:k] + (late * (y[:, :k] - x[:k])).sum(axis=1).mean()


def on_a_grid(count, buses):
    units, lines, load = families.grid_for_offers(buses)
    return Settlements(count, units, lines, load, {3: 400, 14: 400})


def ours(build, *shape):
    logging.disable(logging.WARNING)
    pysmpec.solve(gallery.problem)
    problem = build(*shape)
    result = pysmpec.solve(getattr(problem, "problem", lambda: problem)(), threads=1)
    assert result.status == "converged"
    return result.seconds, result.objective, megabytes()


def rival(*shape):
    """A grid over both offers, and a pattern search from its best two points."""
    began, case, random = time.perf_counter(), on_a_grid(*shape), np.random.default_rng(0)
    grid, ends = (case.top * np.array(p) / 8 for p in np.ndindex(9, 9)), []
    for best, x in sorted((case.revenue(x), tuple(x)) for x in grid)[-2:]:
        step = 25
        while step > 0.02:
            turns = np.arange(6) * np.pi / 3 + random.random()
            for trial in (x + step * np.c_[np.cos(turns), np.sin(turns)]).clip(0, case.top):
                if (value := case.revenue(trial)) > best + 1e-6:
                    best, x = value, trial
                    break
            else:
                step /= 3
        ends.append(best)
    return time.perf_counter() - began, max(ends)


def goods(count):
    """Retail prices, costs, demands, and the shelf that five goods share."""
    random = np.random.default_rng(2)
    retail, usual = random.uniform(20, 80, 5), random.uniform(200, 1000, 5)
    return retail, 0.3 * retail, usual * random.lognormal(0, 0.4, (count, 5)), usual.sum() / 2


def newsvendor(count):
    (retail, cost, demand, shelf), m, each = goods(count), pyo.ConcreteModel(), range(5)
    m.demand = pyo.Param(each, initialize=1, mutable=True)
    m.wholesale = pyo.Var(each, bounds=lambda _, j: (cost[j], retail[j]))
    m.retailer = f = pysmpec.Follower()
    f.order = pyo.Var(each, within=pyo.NonNegativeReals)
    f.sold = pyo.Var(each, bounds=lambda _, j: (0, m.demand[j]))
    f.stock = pyo.Constraint(each, rule=lambda f, j: f.sold[j] <= f.order[j])
    f.shelf = pyo.Constraint(expr=sum(f.order.values()) <= shelf)
    f.cost = pyo.Objective(
        expr=sum(m.wholesale[j] * f.order[j] - retail[j] * f.sold[j] for j in each)
    )
    profit = sum((m.wholesale[j] - cost[j]) * f.order[j] for j in each)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    scenarios = pysmpec.Scenarios({"demand": demand})
    return pysmpec.wait_and_see(m, scenarios, leader=[m.wholesale], first_stage=[f.order])


def newsvendor_bound(count):
    """Each price is on a step of the retailer's marginal revenue, and the shelf gets a rent."""
    retail, cost, demand, shelf = goods(count)
    orders, margins = (
        np.sort(demand, axis=0),
        retail * (1 - np.arange(count) / count)[:, None] - cost,
    )
    rents = np.linspace(0, 30, 3001)
    return min(((margins - r) * orders).max(axis=0).clip(0).sum() + r * shelf for r in rents)


def run():
    rows = []
    for shape in [(200, 24)]:
        (seconds, value, peak), (other, known) = (
            apart(ours, on_a_grid, *shape),
            apart(rival, *shape),
        )
        name = "Two settlements, {1} buses, {0} scenarios".format(*shape)
        rows.append(
            (name, f"{seconds:.3g}", f"{peak:,.0f}", f"{value / known:.4f}", f"{other:.3g}")
        )
    for count in (200, 2000, 20_000):
        seconds, value, peak = apart(ours, newsvendor, count)
        share = f"{value / newsvendor_bound(count):.4f}"
        rows.append(
            (f"Newsvendor, {count:,} scenarios", f"{seconds:.3g}", f"{peak:,.0f}", share, "")
        )
    header = [
        "Model",
        "Seconds",
        "MB",
        "Value over the rival's, or over a bound",
        "Seconds by hand",
    ]
    publish("benchmarks.md", "stages", header, rows)
