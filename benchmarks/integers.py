"""Branch-and-cut and the L-shaped method, against HiGHS on a hand-made extensive form."""

import logging
import signal
import time
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import pysmpec
from benchmarks.measure import apart, megabytes
from benchmarks.pages import publish
from pysmpec.gallery import checkpoints

_MOST_RATIO = 12  # HiGHS is stopped at this many times our time.
_GRID = 7, 8, 6  # Rows, columns and checkpoints.


class Interdiction:
    """By hand, it is a minimum cut in each scenario, in which a closed road is free."""

    def __init__(self, count):
        self.roads = checkpoints.draw_roads(*_GRID[:2])
        self.scenarios = checkpoints.draw_scenarios(count, self.roads)

    def problem(self):
        m = checkpoints.build_model(*_GRID)
        return pysmpec.wait_and_see(m, self.scenarios, leader=[m.check])

    def by_hand(self):
        (rows, columns, budget), works = _GRID, self.scenarios.values["works"]
        (count, n), junctions = works.shape, np.arange(rows * columns)
        at = sparse.eye_array(len(junctions), format="csr")
        tails, heads = np.transpose(list(self.roads))
        own = sparse.hstack([at[tails] - at[heads], sparse.eye_array(n)])
        closed = sparse.vstack([sparse.diags_array(each) for each in works])
        matrix = sparse.block_array(
            [[closed, sparse.kron(sparse.eye_array(count), own)], [-np.ones((1, n)), None]]
        )
        cost = np.r_[0 * junctions, list(self.roads.values())] / count
        lower, upper = (
            np.r_[junctions >= len(junctions) - rows, [0] * n],
            np.r_[junctions >= rows, [1] * n],
        )
        bounds = np.r_[[0] * n, np.tile(lower, count)], np.r_[[1] * n, np.tile(upper, count)]
        limits = LinearConstraint(matrix, np.r_[np.zeros(count * n), -budget])
        return np.r_[[0] * n, np.tile(cost, count)], n, Bounds(*bounds), limits


class Sites:
    """Capacitated facility location. A site is open or not, or else it may be any share open."""

    def __init__(self, count, sites, towns, is_whole):
        random, self.is_whole = np.random.default_rng(1), is_whole
        usual, self.room = random.uniform(5, 35, towns), random.uniform(10, 160, sites)
        self.rent = random.uniform(0, 90, sites) + random.uniform(100, 110, sites) * self.room**0.5
        self.room *= 3 * usual.sum() / self.room.sum()
        ways = random.random((sites, 1, 2)) - random.random((towns, 2))
        self.cost = 10 * np.linalg.norm(ways, axis=2)
        self.need = usual * random.uniform(0.6, 1.4, (count, towns))

    def problem(self):
        m, (sites, towns) = pyo.ConcreteModel(), map(range, self.cost.shape)
        m.need = pyo.Param(towns, initialize=1, mutable=True)
        m.open = pyo.Var(sites, within=pyo.Binary if self.is_whole else pyo.UnitInterval)
        m.carrier = f = pysmpec.Follower()
        f.sent = pyo.Var(sites, towns, within=pyo.NonNegativeReals)
        f.served = pyo.Constraint(towns, rule=lambda f, j: sum(f.sent[:, j]) == m.need[j])
        f.room = pyo.Constraint(
            sites, rule=lambda f, i: sum(f.sent[i, :]) <= self.room[i] * m.open[i]
        )
        f.cost = pyo.Objective(expr=sum(self.cost[k] * f.sent[k] for k in f.sent))
        m.cost = pyo.Objective(expr=f.cost.expr + sum(self.rent[i] * m.open[i] for i in sites))
        return pysmpec.wait_and_see(m, pysmpec.Scenarios({"need": self.need}), leader=[m.open])

    def by_hand(self):
        (sites, towns), count = self.cost.shape, len(self.need)
        each = sparse.eye_array(count)
        sent = sparse.kron(each, sparse.kron(sparse.eye_array(sites), np.ones((1, towns))))
        served = sparse.kron(each, sparse.kron(np.ones((1, sites)), sparse.eye_array(towns)))
        room = sparse.kron(np.ones((count, 1)), sparse.diags_array(self.room))
        ends = (np.r_[np.full(count * sites, end), self.need.ravel()] for end in (0, np.inf))
        limits = LinearConstraint(sparse.block_array([[room, -sent], [None, served]]), *ends)
        cost = np.r_[self.rent, np.tile(self.cost.ravel(), count) / count]
        upper = np.where(np.arange(len(cost)) < sites, 1, np.inf)
        return cost, sites * self.is_whole, Bounds(0, upper), limits


CASES = {
    "Interdiction, 85 roads, 100 scenarios": (Interdiction, 100),
    "The same, 1,000 scenarios": (Interdiction, 1000),
    "50 sites and 50 towns, 50 scenarios": (Sites, 50, 50, 50, True),
    "20 sites of any size and 30 towns, 1,000 scenarios": (Sites, 1000, 20, 30, False),
}


def ours(kind, *shape):
    logging.disable(logging.WARNING)
    pysmpec.solve(checkpoints.problem)
    result = pysmpec.solve(kind(*shape).problem(), threads=1)
    assert result.status == "converged"
    return result.seconds, result.objective, result.gap, megabytes()


def rival(seconds, kind, *shape):
    began, (cost, integers, bounds, limits) = time.perf_counter(), kind(*shape).by_hand()
    whole, options = np.arange(len(cost)) < integers, {"time_limit": seconds}
    found = milp(cost, integrality=whole, bounds=bounds, constraints=limits, options=options)
    return time.perf_counter() - began, found.fun if found.success else None


def l_shaped(seconds, kind, *shape):
    """mpi-sppy's, in one process. It is given the follower's problem as the second stage."""
    from mpisppy.opt.lshaped import LShapedMethod
    from mpisppy.utils.sputils import attach_root_node

    case, began = kind(*shape), time.perf_counter()
    model, names = case.problem().model, [f"s{k}" for k in range(len(case.need))]
    model.carrier.cost.deactivate()

    def scenario(name):
        m = model.clone()
        m.need.store_values(dict(enumerate(case.need[int(name[1:])])))
        attach_root_node(m, sum(case.rent[i] * m.open[i] for i in m.open), [m.open])
        m._mpisppy_probability = 1 / len(names)
        return m

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(round(seconds))
    options = {"root_solver": "highs", "sp_solver": "highs", "sp_solver_options": {}}
    options |= {"valid_eta_lb": dict.fromkeys(names, 0), "max_iter": 1000, "verbose": False}
    try:
        LShapedMethod(options, names, scenario).lshaped_algorithm()
    except TimeoutError:
        return f"over {seconds:.3g}"
    return f"{time.perf_counter() - began:.3g}"


def run():
    rows = []
    for name, case in CASES.items():
        seconds, objective, gap, peak = apart(ours, *case)
        other, optimum = apart(rival, _MOST_RATIO * seconds, *case)
        assert optimum is None or abs(objective / optimum - 1) < 2e-4
        over = "over " * (optimum is None)
        ratios = f"{over}{other:.3g}", f"{over}{other / seconds:.2g}"
        is_linear = case[-1] is False and find_spec("mpisppy") and find_spec("mpi4py")
        third = apart(l_shaped, _MOST_RATIO * seconds, *case) if is_linear else ""
        rows.append((name, f"{seconds:.3g}", f"{gap:.0e}", f"{peak:,.0f}", *ratios, third))
    header = ["Model", "Seconds", "Gap", "MB", "Seconds by hand", "Its time over ours"]
    header.append("Seconds of mpi-sppy")
    publish("benchmarks.md", "integers", header, rows)
