"""The warm-started simplex solver, against SciPy's linear programs and finite differences."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pysmpec
from benchmarks import families
from benchmarks.clearing import Clearing
from pysmpec import Scenarios, wait_and_see
from pysmpec.core.clock import Clock
from pysmpec.core.options import Options
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.shard import CostRequest, Costs, Shard
from pysmpec.gallery import day_ahead_offer
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.run import Run

COLUMNS, ROWS, COUNT = 6, 5, 6
METHOD = "warm-started simplex"


@pytest.fixture(autouse=True)
def no_shared_bases(monkeypatch):
    monkeypatch.setattr(SETTINGS, "shared_basis_entries", 0)


@pytest.fixture(params=["stated", "conditions"])
def route(request, monkeypatch):
    """A linear program is solved as stated, or as any other monotone block is."""
    if request.param == "conditions":
        monkeypatch.setattr(Block, "linear_program", None)


class RandomProgram:
    """Small whole numbers, so that ties abound, with every kind of bound and of row."""

    def __init__(self, seed, varies=False):
        random = np.random.default_rng(seed)

        def whole(*shape, low=-2, high=3):
            return random.integers(low, high, shape).astype(float)

        self.matrix, point = whole(ROWS, COLUMNS), whole(COLUMNS)
        self.matrix[:, 0], self.matrix[0] = whole(ROWS, low=1), whole(COLUMNS, low=1)
        self.matrix[-1, 1:] *= seed % 2  # A row may hold just one variable.
        kinds = random.integers(4, size=COLUMNS + ROWS)  # Lower, upper, both; free or equality.
        kinds[COLUMNS] = 3
        centre, gaps = np.r_[point, self.matrix @ point], whole(2, len(kinds), low=0)
        gaps[1] += kinds == 2
        gaps[:, COLUMNS:] *= kinds[COLUMNS:] != 3
        is_free = (kinds == 3) & (np.arange(len(kinds)) < COLUMNS)
        self.lower = np.where((kinds == 1) | is_free, -np.inf, centre - gaps[0])
        self.upper = np.where((kinds == 0) | is_free, np.inf, centre + gaps[1])
        duals = whole(len(kinds), low=0) * (np.isfinite(self.lower) - 1.0 * (kinds == 1))
        self.cost = duals[:COLUMNS] + duals[COLUMNS:] @ self.matrix
        self.gains, self.price_gains = whole(COLUMNS), whole(ROWS)
        self.data, self.sense, self.varies = (
            whole(COUNT, 2, low=0, high=2),
            1 - seed % 3 // 2 * 2,
            varies,
        )

    def problem(self, **options):
        m = pyo.ConcreteModel()
        m.d, m.x = (
            pyo.Param(range(2), initialize=0, mutable=True),
            pyo.Var(range(2), bounds=(-1, 1)),
        )
        m.f = f = pysmpec.Follower()
        ends = [[None if np.isinf(v) else v for v in each] for each in (self.lower, self.upper)]
        f.y = pyo.Var(range(COLUMNS), bounds=lambda _, j: (ends[0][j], ends[1][j]))

        @f.Constraint(range(ROWS))
        def row(f, i):
            body = sum(a * f.y[j] for j, a in enumerate(self.matrix[i]) if a)
            if not i:
                return (
                    body + int(self.varies) * (m.d[1] + m.x[1]) * f.y[1] - m.d[0] - m.x[0]
                    == ends[0][COLUMNS]
                )
            low, high = ends[0][COLUMNS + i], ends[1][COLUMNS + i]
            return body == low if low == high else (low, body, high)

        cost = sum(c * f.y[j] for j, c in enumerate(self.cost)) + (m.x[1] + m.d[1]) * f.y[0]
        f.cost = pyo.Objective(expr=self.sense * cost, sense=self.sense)
        m.loss = pyo.Objective(
            expr=sum(g * f.y[j] for j, g in enumerate(self.gains))
            + self.sense * self.price_gains[0] * f.dual(f.row[0])
        )
        return wait_and_see(m, Scenarios({"d": self.data}), leader=[m.x], **options)

    def outcome(self, x, d, sign=1):
        """The leader's least loss, or its most, over both faces. NaN if there are none."""
        matrix, cost = self.matrix.copy(), self.cost + np.eye(COLUMNS)[0] * (x[1] + d[1])
        matrix[0, 1] += self.varies * (d[1] + x[1])
        shift = np.eye(COLUMNS + ROWS)[COLUMNS] * (d[0] + x[0])
        lower, upper, both = self.lower + shift, self.upper + shift, np.r_[np.eye(COLUMNS), matrix]
        rows = np.r_[-both[np.isfinite(lower)], both[np.isfinite(upper)]]
        sides = np.r_[-lower[np.isfinite(lower)], upper[np.isfinite(upper)]]
        if (best := linprog(cost, rows, sides, bounds=(None, None))).status:
            return np.nan
        primal = linprog(sign * self.gains, rows, sides, [cost], [best.fun], bounds=(None, None))
        price = np.r_[shift0(lower), -shift0(upper)] * self.price_gains[0]
        dual = linprog(sign * price, A_eq=np.r_[rows.T, [sides]], b_eq=np.r_[-cost, -best.fun])
        return sign * (-np.inf if primal.status or dual.status else primal.fun + dual.fun)


def shift0(ends):
    """Marks the first row among the finite ends."""
    return np.eye(COLUMNS + ROWS)[COLUMNS][np.isfinite(ends)]


def oracle_of(problem, threads=1):
    structure = Structure(scaled(Lowering(read(problem)).instance))
    return Oracle(Run(Options(threads=threads), Clock()), structure)


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_ties_in_quantities_and_prices_go_to_the_leader(seed, varies, route):
    lp = RandomProgram(seed, varies)
    oracle = oracle_of(lp.problem())
    (solver,), instance = oracle.solvers, oracle.structure.instance
    assert solver.name == METHOD
    costs, units = Costs(instance.program, [solver]), instance.program.variables.units[:2]
    shard = Shard([solver], costs, instance.data, instance.probabilities, None, is_apart=True)
    for x in np.array([[0, 0], [1, -1], [-1, 1], [0.5, 0], [0, 0]]):  # Each from the last's bases.
        wanted = np.array([lp.outcome(x, d) for d in lp.data])
        grades = solver.regions(x / units, instance.data).grades
        assert grades.tolist() == np.where(np.isnan(wanted), 2, np.isfinite(wanted)).tolist()
        found = shard.linearised(x / units, False).costs * instance.program.objective_unit
        assert found[grades == 1] == pytest.approx(wanted[grades == 1], abs=1e-7)
        assert oracle.evaluate(x / units).is_feasible == (not np.isnan(wanted).any())


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_gradients_and_facets_agree_with_finite_differences(seed, varies, route):
    lp, x = RandomProgram(seed, varies), np.array([0.31, 0.17])
    oracle = oracle_of(lp.problem())
    (solver,), instance = oracle.solvers, oracle.structure.instance
    program, direction = instance.program, np.array([0.6, -0.8])
    units = program.variables.units[:2]
    for k, d in enumerate(lp.data):
        if not np.isfinite(here := lp.outcome(x, d)):
            continue
        data = instance.data[k : k + 1]
        model = Shard([solver], Costs(program, [solver]), data, np.ones(1), None).linearised(
            x / units, True
        )
        slope = model.gradients[0] @ (direction / units) * program.objective_unit
        # The cost is linear up to the next breakpoint, unless the matrix moves.
        reach = solver.regions(x / units, data).reach(direction / units)[0, 1]
        step = 1e-5 if varies else min(0.999 * reach, 1)
        assert step > 0
        assert (lp.outcome(x + step * direction, d) - here) / step == pytest.approx(
            slope, rel=1e-3, abs=1e-4
        )
        assert np.all(model.facets[:, 0] + model.facets[:, 1:] @ (step * direction / units) > -1e-9)


@pytest.mark.parametrize("seed", [1, 2, 5, 9])
def test_a_pessimist_gets_the_worst_of_both_faces(seed):
    lp = RandomProgram(seed)
    wanted = np.array([lp.outcome(np.zeros(2), d, -1) for d in lp.data])
    lp.data, wanted = lp.data[np.isfinite(wanted)], wanted[np.isfinite(wanted)]
    result = pysmpec.evaluate(lp.problem(ties="worst"), {"x": [0, 0]})
    assert result.outcomes == pytest.approx(wanted, abs=1e-7)


def market(demands=(50.0, 90.0, 130.0), cap=100.0):
    """Our unit, and rivals of 60 at 20 and of 80 at 30."""
    m = pyo.ConcreteModel()
    m.demand, m.offer = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(10, 50))
    m.f = f = pysmpec.Follower()
    f.q = pyo.Var(range(3), bounds=lambda _, k: (0, [cap, 60, 80][k]))
    f.balance = pyo.Constraint(expr=sum(f.q.values()) == m.demand)
    f.cost = pyo.Objective(expr=m.offer * f.q[0] + 20 * f.q[1] + 30 * f.q[2])
    m.profit = pyo.Objective(expr=(f.dual(f.balance) - 10) * f.q[0], sense=pyo.maximize)
    return m, Scenarios({"demand": list(demands)})


def test_a_curved_cost_is_least_inside_a_tie(route):
    m, scenarios = market()
    m.profit.expr -= m.f.q[0] ** 2 / 4  # At a price of 30 the best sale is 40.
    problem = wait_and_see(m, scenarios, leader=[m.offer])
    assert METHOD in str(problem.check())
    assert pysmpec.evaluate(problem, {"offer": 30})["f.q"][:, 0] == pytest.approx(
        [0, 30, 40], abs=1e-6
    )


def test_a_tie_meets_the_leaders_limit_and_serves_its_second_stage(route):
    m, scenarios = market()
    m.peak, m.limit = pyo.Var(bounds=(0, None)), pyo.Constraint(expr=m.f.q[0] <= 55)
    m.over = pyo.Constraint(expr=m.peak >= m.f.q[0] - 20)
    m.profit.expr -= 5 * m.peak
    problem = wait_and_see(m, scenarios, leader=[m.offer], second_stage=[m.peak])
    assert METHOD in str(problem.check())
    result = pysmpec.evaluate(problem, {"offer": 30})
    assert result.outcomes == pytest.approx([0, 20 * 30 - 50, 20 * 55 - 175])
    assert pysmpec.evaluate(problem, {"offer": 25}).status == "infeasible"
    assert pysmpec.solve(problem).objective == pytest.approx(result.objective)


def test_a_follower_that_cannot_answer_is_named(route):
    m, scenarios = market(demands=(50.0, 300.0))
    result = pysmpec.solve(wait_and_see(m, scenarios, leader=[m.offer]))
    assert result.status == "infeasible"
    assert "A follower is infeasible in scenario 1" in result.message
    assert "f.balance" in result.message


def test_a_limit_written_for_none_changes_nothing(route):
    m, scenarios = market(cap=1e15)
    result = pysmpec.solve(wait_and_see(m, scenarios, leader=[m.offer]))
    assert (result.objective, result["offer"]) == pytest.approx((10 * 90, 20))


def test_threads_and_a_copy_give_the_same_digits():
    m, scenarios = market(
        np.random.default_rng(0).choice([60.0, 70, 140, 160], 40) + np.arange(40) // 20
    )
    problem, found = wait_and_see(m, scenarios, leader=[m.offer]), []
    for oracle in (oracle_of(problem), oracle_of(problem, threads=2)):
        instance = oracle.structure.instance
        x = np.array([30.0]) / instance.program.variables.units[0]
        for solver in (oracle.solvers[0], pickle.loads(pickle.dumps(oracle.solvers[0]))):
            found.append(solver.regions(x, instance.data).values(np.arange(solver.form.size)))
    assert all(np.array_equal(found[0], each) for each in found)


@pytest.mark.parametrize("seed", range(8))
def test_a_quadratic_follower_with_ties_agrees_with_shared_bases(seed, monkeypatch):
    problem = RandomProgram(seed).problem()
    f = problem.model.f
    f.cost.expr += int(f.cost.sense) * ((f.y[2] - f.y[3]) ** 2 + (seed % 2) * f.y[0] ** 2)
    found = []
    for entries in (0, np.inf):
        monkeypatch.setattr(SETTINGS, "shared_basis_entries", entries)
        oracle = oracle_of(problem)
        assert (oracle.solvers[0].name == METHOD) == (entries == 0)
        instance = oracle.structure.instance
        costs, units = Costs(instance.program, oracle.solvers), instance.program.variables.units[:2]
        shard = Shard(oracle.solvers, costs, instance.data, instance.probabilities, None, True)
        points = np.array([[0, 0], [1, -1], [-1, 1], [0.5, 0], [0.3, 0.7]]) / units
        found.append(shard.evaluate_many(CostRequest(points)).costs)
    assert found[0] == pytest.approx(found[1], abs=1e-7, nan_ok=True)


def test_a_stiff_network_meets_the_tolerance_in_its_own_units():
    # An angle's stationarity is a sum of prices times susceptances of a million.
    units, lines, load = families.grid_for_offers(300)
    random = np.random.default_rng(0)
    lines = {key: (10 ** random.uniform(2, 6), limit / 2) for key, (_, limit) in lines.items()}
    m = day_ahead_offer.build_model(units, lines, load, hours=1, owned=3)
    scenarios = Scenarios({"level": random.uniform(0.5, 1.1, (30, 1)), "wind": np.zeros((30, 1))})
    result = pysmpec.evaluate(wait_and_see(m, scenarios, leader=[m.offer]), {"offer": [30.5] * 3})
    by_hand = Clearing(units, lines, load, scenarios, owned=3).profit(np.full((1, 3), 30.5))
    assert (result.status, result.objective) == ("converged", pytest.approx(by_hand, rel=1e-5))


def indifferent(cost, top=None):
    """The follower must take at least 1, and is indifferent to y. Its price is any from 5 up."""
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 1))
    m.f = f = pysmpec.Follower()
    f.y, f.q = pyo.Var(range(2), bounds=(0, top)), pyo.Var(bounds=(0, 1))
    f.need = pyo.Constraint(expr=f.q >= m.d)
    f.room = pyo.Constraint(expr=f.y[0] + f.y[1] + f.q >= 0.5)
    f.cost = pyo.Objective(expr=(5 + m.x) * f.q)
    m.cost = pyo.Objective(expr=cost(f.y[0], f.y[1], f.dual(f.need)))
    problem = wait_and_see(m, Scenarios({"d": [1.0]}), leader=[m.x])
    assert METHOD in str(problem.check())
    return pysmpec.evaluate(problem, {"x": 0})


@pytest.mark.parametrize(
    "cost",
    [
        lambda y, v, price: (y - 3) ** 2,
        lambda y, v, price: (price - 7) ** 2,
        lambda y, v, price: (y - 3) ** 2 + (y + v - 8) ** 2 + (price - v - 2) ** 2,
    ],
)
def test_a_curved_cost_is_least_along_a_ray_of_ties(cost, route):
    result = indifferent(cost)
    assert (result.status, result.objective) == ("converged", pytest.approx(0, abs=1e-7))


@pytest.mark.parametrize("cost", [lambda y, v, price: v**2 - y, lambda y, v, price: v**2 - price])
def test_a_ray_of_ties_that_the_curvature_misses_is_unbounded(cost, route):
    assert indifferent(cost).status == "unbounded"


def test_a_tie_does_not_stay_on_a_saddle(route):
    result = indifferent(lambda y, v, price: -y * v, top=1)
    assert result.objective == pytest.approx(-1)
    assert "only known to be locally the best" in result.message


def test_one_tie_times_a_price_with_no_top_is_unbounded(route):
    # At y = 0 the price does not count, and at the least price y does not gain.
    assert indifferent(lambda y, v, price: -y * (price - 6), top=1).status == "unbounded"
