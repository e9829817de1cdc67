"""Small problems, and ways to answer them that share no code with the library."""

import io
import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import EqualityExpression, RangedExpression
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog, minimize

import pysmpec


def pair(first, second):
    return Complementarity(expr=complements(first, second))


def kink():
    """min (x - 2)^2 - y with y = max(x - d, 0). For d = 1 or 3, x = 2.25 and the cost is -9/16."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-10, 10), initialize=0), pyo.Var()
    m.d = pyo.Param(initialize=1, mutable=True)
    m.gap = pyo.Expression(expr=m.y - m.x + m.d)
    m.reply = pair(m.y >= 0, m.gap >= 0)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 - m.y)
    return m


def kink_problem(d=(1, 3), probabilities=None, names=None, **more):
    m, scenarios = kink(), pysmpec.Scenarios({"d": d}, probabilities, names)
    return pysmpec.wait_and_see(m, scenarios, leader=[m.x], **more)


def seller(market=(120, 150, 190), probabilities=(0.2, 0.6, 0.2), **more):
    """max price * sales, with sales = max(market - 12 price, 0)."""
    m = pyo.ConcreteModel()
    m.price, m.sales = pyo.Var(bounds=(1, 14), initialize=6), pyo.Var()
    m.market = pyo.Param(initialize=150, mutable=True)
    m.demand = pair(m.sales >= 0, m.sales >= m.market - 12 * m.price)
    m.revenue = pyo.Objective(expr=m.price * m.sales, sense=pyo.maximize)
    if not isinstance(market, pysmpec.Scenarios):
        market = pysmpec.Scenarios({"market": market}, probabilities)
    return pysmpec.wait_and_see(m, market, leader=[m.price], **more)


def printed(model):
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def violation(model):
    """The largest violation at the model's own values, by Pyomo's evaluation."""
    gaps = [0.0]
    for row in model.component_data_objects(pyo.Constraint, active=True):
        gaps.append(-row.slack())
    for each in model.component_data_objects(Complementarity, active=True):
        first, second = sorted(
            each._args, key=lambda side: not isinstance(side, RangedExpression | EqualityExpression)
        )
        values = [pyo.value(part) for part in first.args]
        if isinstance(first, EqualityExpression):
            gaps.append(abs(values[0] - values[1]))
        elif isinstance(first, RangedExpression):
            gaps.append(abs(values[1] - np.clip(values[1] - pyo.value(second), *values[::2])))
        else:
            gaps.append(abs(min(values[1] - values[0], pyo.value(second.arg(1) - second.arg(0)))))
    return max(gaps)


class Random(NamedTuple):
    """min |x - a|^2 + |y - b|^2 / 2 over -3 <= x <= 3, with 0 <= y ⊥ N x + M y + q >= 0."""

    N: np.ndarray
    M: np.ndarray
    q: np.ndarray
    p: np.ndarray
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def draw(cls, seed, pairs=2, scenarios=2, leaders=2, singular=False):
        """M is positive definite or, if ``singular``, only semidefinite. It is not symmetric."""
        rng = np.random.default_rng(seed)
        root, skew = rng.normal(size=(pairs, pairs - singular)), rng.normal(size=(pairs, pairs))
        M = root @ root.T if singular else root @ root.T + 0.3 * (np.eye(pairs) + skew - skew.T)
        N, q = rng.normal(size=(pairs, leaders)), rng.normal(size=(scenarios, pairs))
        if singular:  # Keep each scenario solvable at x = 0.
            q = abs(q) - rng.random((scenarios, pairs)) @ M.T
        p = rng.dirichlet(np.full(scenarios, 3))
        return cls(N, M, q, p, rng.normal(size=leaders), 1 + rng.normal(size=pairs))

    def cost(self, x, y):
        far = sum((x[j] - a) ** 2 for j, a in enumerate(self.a.tolist()))
        return far + sum((y[i] - b) ** 2 for i, b in enumerate(self.b.tolist())) / 2

    def problem(self, recourse_cost=None):
        given = {"probabilities": self.p, "recourse_cost": recourse_cost, "bounds": (-3, 3)}
        return pysmpec.from_matrices(self.N, self.M, self.q, objective=self.cost, **given)

    def enumerated(self, recourse_cost=None):
        """The least cost, from one convex QP for each set of positive y."""
        (count, pairs), n = self.q.shape, len(self.a)
        # The unknowns are x, and then each scenario's y; or one y, and then each scenario's z.
        tail = np.eye(count * pairs)
        N, M = np.tile(self.N, (count, 1)), np.tile(self.M, (count, 1))
        if recourse_cost is None:
            second = np.hstack([N, np.kron(np.eye(count), self.M)])
            first = np.hstack([0 * N, tail])
        else:
            second = np.hstack([N, M, tail])
            first = np.hstack([0 * N, np.tile(np.eye(pairs), (count, 1)), 0 * tail])

        def cost(v):
            ys = (first @ v).reshape(count, pairs)
            paid = (
                0
                if recourse_cost is None
                else recourse_cost * self.p @ v[n + pairs :].reshape(count, pairs).sum(axis=1)
            )
            return paid + sum(p * self.cost(v, y) for p, y in zip(self.p, ys, strict=True))

        choices = second.shape[1] - n if recourse_cost is None else pairs
        patterns = itertools.product((False, True), repeat=choices)
        return min(
            self._branch(cost, first, second, np.resize(each, count * pairs)) for each in patterns
        )

    def _branch(self, cost, first, second, positive):
        n, q = len(self.a), self.q.ravel()
        held = first[~positive].any(axis=0)
        bounds = [(-3, 3)] * n + [(0, 0 if each else None) for each in held[n:]]
        up, on = second[~positive], second[positive]
        start = linprog(np.zeros(len(bounds)), -up, q[~positive], on, -q[positive], bounds)
        if start.status:
            return np.inf
        rows = [
            {"type": "ineq", "fun": lambda v: up @ v + q[~positive], "jac": lambda v: up},
            {"type": "eq", "fun": lambda v: on @ v + q[positive], "jac": lambda v: on},
        ]
        found = minimize(cost, start.x, method="SLSQP", bounds=bounds, constraints=rows, tol=1e-12)
        return found.fun if abs(on @ found.x + q[positive]).max(initial=0) < 1e-7 else np.inf
