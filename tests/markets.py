"""Small markets and two-stage programs, with answers that share no code with the library."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pysmpec


def duel(demand, rival=30.0, probabilities=None, capacity=200, **more):
    """A company that makes at 10 offers against one rival. Each can supply ``capacity``."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.offer = pyo.Var(bounds=(10, 100))
    m.market = f = pysmpec.Follower()
    f.own, f.rival = pyo.Var(bounds=(0, capacity)), pyo.Var(bounds=(0, capacity))
    f.balance = pyo.Constraint(expr=f.own + f.rival == m.demand)
    f.cost = pyo.Objective(expr=m.offer * f.own + rival * f.rival)
    m.profit = pyo.Objective(expr=(f.dual(f.balance) - 10) * f.own, sense=pyo.maximize)
    scenarios = pysmpec.Scenarios({"demand": demand}, probabilities)
    return pysmpec.wait_and_see(m, scenarios, leader=[m.offer], **more)


def newsvendor(demand, **more):
    """Order at 3, and sell at 8 what is asked for."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=100, mutable=True)
    m.order, m.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, m.demand))
    m.stock = pyo.Constraint(expr=m.sold <= m.order)
    m.cost = pyo.Objective(expr=3 * m.order - 8 * m.sold)
    scenarios = pysmpec.Scenarios({"demand": demand})
    return pysmpec.wait_and_see(m, scenarios, leader=[m.order], second_stage=[m.sold], **more)


class Lp(NamedTuple):
    """A follower minimises ``(c + x) @ y`` with ``A y >= b`` and ``0 <= y <= top``.

    The leader minimises ``likes @ y + rents @ duals``. Small whole numbers make ties common.
    """

    A: np.ndarray  #: Like the next three, with a first axis of scenarios.
    b: np.ndarray
    c: np.ndarray
    top: np.ndarray
    likes: np.ndarray
    rents: np.ndarray

    @classmethod
    def draw(cls, seed, uncertain, count=12):
        rng = np.random.default_rng(seed)
        rows, columns = rng.integers(1, 4), rng.integers(2, 6)
        ranges = {
            "A": (0, 3, (rows, columns)),
            "b": (0, 7, (rows,)),
            "c": (-1, 4, (columns,)),
            "top": (1, 5, (columns,)),
        }
        arrays = [
            np.resize(
                rng.integers(low, high, (count if k in uncertain else 1, *shape)), (count, *shape)
            )
            for k, (low, high, shape) in ranges.items()
        ]
        return cls(*arrays, rng.normal(size=columns), rng.random(rows))

    def problem(self, unit=1.0):
        (_, rows, columns), m = self.A.shape, pyo.ConcreteModel()
        rows, columns, values = range(rows), range(columns), {}
        for name, sets in (
            ("A", (rows, columns)),
            ("b", [rows]),
            ("c", [columns]),
            ("top", [columns]),
        ):
            array = getattr(self, name) * (unit if name in ("b", "top") else 1.0)
            first = dict(np.ndenumerate(array[0]))
            m.add_component(name, pyo.Param(*sets, initialize=first, mutable=True))
            if name == "b" or np.ptp(array, axis=0).any():
                values[name] = array.reshape(len(array), -1)
        m.x = pyo.Var(columns, bounds=(0, 2))
        m.f = f = pysmpec.Follower()
        f.y = pyo.Var(columns, bounds=lambda _, j: (0, m.top[j]))
        f.spare = pyo.Var(rows, within=pyo.NonNegativeReals)
        f.need = pyo.Constraint(
            rows, rule=lambda _, i: sum(m.A[i, j] * f.y[j] for j in columns) + f.spare[i] >= m.b[i]
        )
        paid = sum((m.c[j] + m.x[j]) * f.y[j] for j in columns)
        f.cost = pyo.Objective(expr=paid + 9 * sum(f.spare.values()))
        duals = f.dual(f.need)
        liked = sum(self.likes[j] * f.y[j] for j in columns)
        m.cost = pyo.Objective(expr=liked / unit + sum(self.rents[i] * duals[i] for i in rows))
        return pysmpec.wait_and_see(m, pysmpec.Scenarios(values), leader=[m.x])

    def outcome(self, k, x):
        """The leader's least cost over the follower's optimal face, and over its dual's."""
        rows, columns = self.A[k].shape
        A, b = np.hstack([self.A[k], np.eye(rows)]), self.b[k]
        c = np.r_[self.c[k] + x, np.full(rows, 9)]
        bounds = [(0, top) for top in self.top[k]] + [(0, None)] * rows
        least = linprog(c, -A, -b, bounds=bounds).fun
        liked = linprog(
            np.r_[self.likes, np.zeros(rows)], [*-A, c], [*-b, least + 1e-9], bounds=bounds
        )
        dual = [*np.hstack([A.T, -np.eye(columns + rows, columns)]), np.r_[-b, self.top[k]]]
        rented = linprog(np.r_[self.rents, np.zeros(columns)], dual, [*c, 1e-9 - least])
        return liked.fun + rented.fun
