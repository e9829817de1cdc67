"""Many integer decisions before linear followers, against enumeration with SciPy's solver."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog

import pysmpec
from pysmpec import CVaR, Follower, Scenarios, solve, wait_and_see
from pysmpec.core.clock import Stop
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.program.single_level.dual_bounds import multiplier_bounds
from pysmpec.search.branch_and_cut.tree import Tree

WORDS = {
    "aligned": "the follower's objective is the leader's",
    "opposed": "interdiction (min-max)",
    "general": "tied by strong duality",
}
PLACES = "rhs", "bounds", "costs", "matrix"


class Drawn:
    """The follower minimises c(x) y over A(x) y >= b(x), with a first row that is an equality,
    and 0 <= y <= u(x). The decision x enters the given places, and each scenario scales b and c."""

    def __init__(self, seed, structure, places, risk=None, count=4):
        rng, (n, height, width) = np.random.default_rng(seed), (4, 3, 5)
        self.tops, self.risk = np.array([1, 1, 1, rng.integers(1, 4)]), risk

        def moves(place, *shape):
            draws = rng.integers(-3, 4, (*shape, n)) * (rng.random((*shape, n)) < 0.3)
            return draws * (place in places)

        self.a = np.dstack([rng.integers(-2, 5, (height, width)), moves("matrix", height, width)])
        self.b = np.c_[rng.integers(1, 9, height), moves("rhs", height)]
        self.c = np.c_[rng.integers(-3, 9, width), moves("costs", width)]
        self.u = np.c_[rng.integers(2, 7, width), moves("bounds", width)]
        other = np.c_[rng.integers(-5, 6, width), np.zeros((width, n))]
        self.q = {"aligned": 3 * self.c, "opposed": -2 * self.c, "general": other}[structure]
        self.fees, self.data = rng.uniform(-3, 3, n), rng.uniform(0.6, 1.4, (count, 2))
        self.weights = rng.dirichlet(np.full(count, 5))

    def problem(self):
        m, columns = pyo.ConcreteModel(), range(len(self.c))
        m.d = pyo.Param([0, 1], initialize=1, mutable=True)
        m.x = pyo.Var(range(4), within=pyo.Integers, bounds=lambda _, j: (0, self.tops[j]))
        m.few = pyo.Constraint(expr=sum(m.x.values()) <= 4)

        def at(row):
            return float(row[0]) + sum(float(v) * m.x[j] for j, v in enumerate(row[1:]) if v)

        def cost(table):
            return sum(at(table[j]) * f.y[j] * (m.d[1] if j == 0 else 1) for j in columns)

        m.f = f = Follower()
        f.y = pyo.Var(columns, within=pyo.NonNegativeReals)
        f.top = pyo.Constraint(columns, rule=lambda f, j: f.y[j] <= at(self.u[j]))
        f.rows = pyo.ConstraintList()
        for i, row in enumerate(self.a):
            slack = sum(at(row[j]) * f.y[j] for j in columns) - m.d[0] * at(self.b[i])
            f.rows.add(slack >= 0 if i else slack == 0)
        f.cost = pyo.Objective(expr=cost(self.c))
        m.cost = pyo.Objective(expr=cost(self.q) + sum(self.fees[j] * m.x[j] for j in m.x))
        scenarios = Scenarios({"d": self.data}, probabilities=self.weights)
        return wait_and_see(m, scenarios, leader=[m.x], risk=self.risk)

    def cost(self, x):
        one, costs = np.r_[1, x], []
        a, b, u = self.a @ one, self.b @ one, self.u @ one
        for level, price in self.data if (u >= 0).all() else ():
            c, q = (table @ one * np.r_[price, np.ones(len(u) - 1)] for table in (self.c, self.q))
            rest = a[:1], level * b[:1], np.c_[0 * u, u]
            if (own := linprog(c, -a[1:], -level * b[1:], *rest)).status:
                return np.inf
            best = linprog(q, np.r_[-a[1:], [c]], np.r_[-level * b[1:], own.fun + 1e-10], *rest)
            costs.append(best.fun + self.fees @ x)
        if not costs:
            return np.inf
        mean, costs = self.weights @ costs, np.array(costs)
        if self.risk is None:
            return mean
        excess = np.maximum(costs - costs[:, None], 0) @ self.weights / (1 - self.risk.alpha)
        return mean + self.risk.weight * ((costs + excess).min() - mean)

    def optimum(self):
        choices = product(*(range(top + 1) for top in self.tops))
        return min(self.cost(np.array(x)) for x in choices if sum(x) <= 4)


def assert_proven(result, best):
    assert result.status == ("converged" if best < np.inf else "infeasible")
    assert result.bound == pytest.approx(best, rel=1e-5, abs=1e-5)
    assert best == np.inf or result.objective == pytest.approx(best, rel=1e-6, abs=1e-6)


@pytest.fixture(params=["extensive", "implicit"])
def engine(request, monkeypatch):
    """Which of the two trees a small problem gets."""
    if request.param == "implicit":
        monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    return request.param


@pytest.mark.parametrize("structure", WORDS)
@pytest.mark.parametrize("seed", range(6))
def test_optimum_and_bound_are_those_of_enumeration(structure, seed, engine):
    places = PLACES[seed : seed + 1] or PLACES
    drawn = Drawn(seed, structure, places, CVaR(0.6, 0.7) if seed % 2 else None)
    problem = drawn.problem()
    assert WORDS[structure] in " ".join(str(problem.check()).split())
    assert_proven(solve(problem), drawn.optimum())


@pytest.mark.parametrize("seed", range(3))
def test_cuts_from_shared_bases_give_the_same_optimum(seed, monkeypatch):
    monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    monkeypatch.setattr(SETTINGS, "many_scenarios", 0)
    drawn = Drawn(seed, "aligned", ["rhs", "bounds"], CVaR(0.5, 0.5) if seed else None, count=12)
    assert_proven(solve(drawn.problem()), drawn.optimum())


@pytest.mark.parametrize("is_network", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_the_bounds_on_multipliers_keep_the_optimum_of_the_dual(seed, is_network):
    rng, (nodes, arcs) = np.random.default_rng(seed), (4, 9)
    at, each = np.eye(nodes + 1)[:nodes], np.eye(arcs)
    if is_network:  # In any units.
        rows = at[:, rng.integers(nodes + 1, size=arcs)] - at[:, rng.integers(nodes + 1, size=arcs)]
        rows *= rng.choice([-3, 0.5, 1], (nodes, 1)) * rng.uniform(0.5, 2, arcs)
    else:  # Capacities, which several columns share.
        rows = -rng.uniform(0.5, 2, (nodes, arcs)) * (rng.random((nodes, arcs)) < 0.7)
    matrix, costs = np.r_[rows, each, -each], np.sort(rng.uniform(-5, 5, (2, arcs)), axis=0)
    is_equality = np.r_[(rng.random(nodes) < 0.6) & is_network, np.zeros(2 * arcs, bool)]
    bounds = np.array(multiplier_bounds(sparse.csr_array(matrix), is_equality, tuple(costs)))
    assert np.isfinite(bounds[:, : nodes if not is_network else None]).all()
    signs = [(None if is_free else 0, None) for is_free in is_equality]
    for _ in range(8):
        y, cost = rng.integers(0, 3, arcs), rng.uniform(*costs)
        sides = matrix @ y - rng.integers(0, 2, len(matrix)) * ~is_equality
        sides[nodes : nodes + arcs] = 0
        free, boxed = (
            linprog(-sides, A_eq=matrix.T, b_eq=cost, bounds=b) for b in (signs, bounds.T)
        )
        assert boxed.fun == pytest.approx(free.fun, abs=1e-8)


def sites(seed, count=6, scenarios=5, sizes=False, fee=None):
    """Every town must be served, so the follower is infeasible with too few sites open. With
    ``sizes``, the leader also enlarges the sites, and with a ``fee`` it pays the towns' prices."""
    rng, m, towns = np.random.default_rng(seed), pyo.ConcreteModel(), range(4)
    room, rent = rng.uniform(20, 60, count), rng.uniform(50, 200, count)
    cost, need = rng.uniform(1, 9, (count, 4)), rng.uniform(5, 25, (scenarios, 4))
    m.need, places = pyo.Param(towns, initialize=1, mutable=True), range(count)
    m.open, m.more = pyo.Var(places, within=pyo.Binary), pyo.Var(places, bounds=(0, 15 * sizes))
    m.only = pyo.Constraint(places, rule=lambda m, i: m.more[i] <= 15 * m.open[i])
    m.f = f = Follower()
    f.y = pyo.Var(places, towns, within=pyo.NonNegativeReals)
    f.served = pyo.Constraint(towns, rule=lambda f, j: sum(f.y[:, j]) - m.need[j] == 0)
    f.room = pyo.Constraint(
        places, rule=lambda f, i: sum(f.y[i, :]) <= room[i] * m.open[i] + m.more[i]
    )
    f.cost = pyo.Objective(expr=sum(cost[k] * f.y[k] for k in f.y))
    paid = f.cost.expr if fee is None else fee * sum(f.dual(f.served[j]) * m.need[j] for j in towns)
    m.cost = pyo.Objective(expr=paid + sum(rent[i] * m.open[i] + 2 * m.more[i] for i in places))
    if not sizes:
        m.more.fix(0)

    def total(x):
        each, ones = np.eye(scenarios), np.ones((scenarios, 1))
        used = np.c_[np.kron(ones, -np.eye(count)), np.kron(each, np.kron(np.eye(count), [1] * 4))]
        served = np.c_[np.zeros((need.size, count)), np.kron(each, np.tile(np.eye(4), count))]
        prices = np.r_[[2] * count, np.tile(cost.ravel(), scenarios) / scenarios]
        bounds = [(0, 15 * sizes * v) for v in x] + [(0, None)] * (scenarios * cost.size)
        found = linprog(prices, used, np.tile(room * x, scenarios), served, need.ravel(), bounds)
        if found.status:
            return np.inf
        return rent @ x + (found.fun if fee is None else fee * found.eqlin.marginals @ need.ravel())

    problem = wait_and_see(m, Scenarios({"need": need}), leader=[m.open, m.more])
    return problem, lambda: min(total(np.array(x)) for x in product((0, 1), repeat=count))


@pytest.mark.parametrize("variant", [{}, {"sizes": True}, {"fee": 1.0}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_sites_are_opened_though_the_start_is_infeasible(seed, variant, engine):
    problem, optimum = sites(seed, **variant)
    result = solve(problem)
    assert_proven(result, optimum())
    assert result.engine == engine
    assert "no other improves" in result.message


def test_too_few_sites_are_proven_infeasible(engine):
    problem, _ = sites(0)
    problem.model.one = pyo.Constraint(expr=sum(problem.model.open.values()) <= 1)
    assert_proven(solve(problem), np.inf)


def test_an_uncertain_row_of_the_leaders_binds_in_every_scenario(engine):
    problem, _ = sites(1)
    m, most = problem.model, problem.scenarios.values["need"][:, 0].max()
    m.spare = pyo.Constraint(expr=sum(m.open.values()) >= 5 * m.need[0] / most - 0.01)
    result = solve(problem)
    assert (result.status, result["open"].sum(), result.gap) == ("converged", 5, pytest.approx(0))


def test_a_decision_that_may_grow_for_ever_is_unbounded(engine):
    problem, _ = sites(0, sizes=True)
    m = problem.model
    m.only.deactivate()
    m.more[0].setub(None)
    m.cost.expr -= 3 * m.more[0]
    assert solve(problem).status == "unbounded"


def test_a_spent_budget_leaves_a_local_optimum_with_its_gap(monkeypatch):
    monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    monkeypatch.setattr("pysmpec.backends.scip.minimise_lazily", lambda *_: False)
    (problem, optimum), rows = sites(3), []
    result = solve(problem, progress=rows.append)
    assert result.status == "converged" and "not proven to be the best" in result.message
    assert -np.inf < result.bound < optimum() <= result.objective + 1e-6
    assert (rows[-1]["objective"], rows[-1]["gap"]) == pytest.approx((result.objective, result.gap))


def test_a_wide_gap_is_honoured_and_reported(engine):
    problem, optimum = sites(3, count=8)
    result = solve(problem, gap=0.2)
    assert result.status == "converged" and result.gap <= 0.2
    assert result.bound - 1e-6 <= optimum() <= result.objective + 1e-6


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_what_is_raised_within_the_tree_reaches_the_caller(error, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Tree, "_violated", fail)
        solve(sites(3)[0])
    assert solve(sites(3)[0]).gap == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["auto", "global"])
def test_a_stop_within_the_tree_keeps_incumbent_and_bound(name, monkeypatch):
    def stop(*_):
        raise Stop(Status.TIME_LIMIT)

    monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    monkeypatch.setattr(Tree, "_violated", stop)
    monkeypatch.setattr("pysmpec.search.bounds.provers_for", stop)
    problem, optimum = sites(3)
    result = solve(problem, engine=name)
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(pysmpec.evaluate(problem, result).objective)
    assert -np.inf < result.bound <= optimum() <= result.objective + 1e-6


@pytest.mark.parametrize("risk", [None, CVaR(0.7, 0.6)], ids=str)
def test_a_wide_linear_program_takes_the_l_shaped_method(risk, monkeypatch):
    rng, m, goods = np.random.default_rng(0), pyo.ConcreteModel(), range(45)
    price, demand = rng.uniform(2, 6, 45), rng.uniform(10, 50, (9, 45))
    m.demand, m.order = (
        pyo.Param(goods, initialize=1, mutable=True),
        pyo.Var(goods, bounds=(0, None)),
    )
    m.sold = pyo.Var(goods, bounds=lambda m, j: (0.2 * m.demand[j], m.demand[j]))
    m.stock = pyo.Constraint(goods, rule=lambda m, j: m.sold[j] <= m.order[j])
    m.cost = pyo.Objective(expr=sum(1.9 * m.order[j] - price[j] * m.sold[j] for j in goods))
    roles = {"leader": [m.order], "second_stage": [m.sold], "risk": risk}
    problem = wait_and_see(m, Scenarios({"demand": demand}), **roles)
    whole = solve(problem)
    monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    assert "L-shaped" in str(problem.check())
    assert_proven(solve(problem), whole.objective)
    if risk is None:  # Each good's best order is one of its demands.
        costs = 1.9 * demand - price * np.minimum(demand[:, None], demand).mean(axis=1)
        assert whole.objective == pytest.approx(costs.min(axis=0).sum())


def test_swaps_serve_a_nonlinear_follower_that_needs_a_site():
    """The pumps that are on run just fast enough. The choices are too many to list."""
    rng, m, pumps = np.random.default_rng(0), pyo.ConcreteModel(), range(24)
    power, rent = rng.uniform(1, 9, 24), rng.uniform(1, 3, 24)
    m.need, m.on = pyo.Param(initialize=1, mutable=True), pyo.Var(pumps, within=pyo.Binary)
    m.five = pyo.Constraint(expr=sum(m.on.values()) == 5)
    m.f = f = Follower()
    f.speed = pyo.Var(bounds=(0, 10))
    f.lifts = pyo.Constraint(expr=f.speed * sum(power[k] * m.on[k] for k in pumps) >= m.need)
    f.wear = pyo.Objective(expr=pyo.exp(f.speed))
    m.cost = pyo.Objective(expr=f.speed**2 + sum(rent[k] * m.on[k] for k in pumps))
    result = solve(wait_and_see(m, Scenarios({"need": [60, 90]}), leader=[m.on]), starts=1)
    plans = np.array(list(combinations(pumps, 5)))
    best = (5850 / power[plans].sum(axis=1) ** 2 + rent[plans].sum(axis=1)).min()
    assert (result.status, result.objective) == ("converged", pytest.approx(best, rel=1e-6))
    assert "Not all choices were tried" in result.message


def two_switches():
    m = pyo.ConcreteModel()
    m.d, m.x = pyo.Param(initialize=2, mutable=True), pyo.Var([0, 1], within=pyo.Binary)
    m.f = Follower()
    m.f.y = pyo.Var(within=pyo.NonNegativeReals)
    return m, m.f, lambda: solve(wait_and_see(m, Scenarios({"d": [2, 3]}), leader=[m.x]))


def test_a_plain_model_keeps_its_follower_optimal():
    m, f, _ = two_switches()
    f.need, f.cost = pyo.Constraint(expr=f.y >= 3 * m.x[0]), pyo.Objective(expr=f.y)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] - f.y)
    pyo.SolverFactory("sipp").solve(m)
    assert pyo.value(m.cost) == pytest.approx(-2)


@pytest.mark.parametrize("weight", [0, 1, -1])
def test_a_decision_that_leaves_the_follower_unbounded_is_ruled_out(weight, engine):
    m, f, solved = two_switches()
    f.need, f.cost = pyo.Constraint(expr=f.y >= m.d), pyo.Objective(expr=(1 - 2 * m.x[0]) * f.y)
    m.cost = pyo.Objective(expr=weight * f.cost.expr - 9 * m.x[0] - m.x[1])
    assert_proven(solved(), 2.5 * weight - 1)


def test_a_slack_row_of_a_fixed_variable_has_no_price(engine):
    m, f, solved = two_switches()
    f.z = pyo.Var(bounds=(2, 2))
    f.need, f.cap = pyo.Constraint(expr=f.y >= m.d - m.x[0]), pyo.Constraint(expr=f.z <= 3 + m.x[1])
    f.cost = pyo.Objective(expr=f.y + f.z)
    m.cost = pyo.Objective(expr=f.y + m.x[0] / 2 + m.x[1] - f.dual(f.cap))
    assert_proven(solved(), 2)


def test_the_leaders_row_may_hold_a_fixed_variable_of_its_opponent(engine):
    m, f, solved = two_switches()
    f.z = pyo.Var(bounds=(1, 1))
    f.need = pyo.Constraint(expr=f.y + f.z >= m.d)
    f.cost = pyo.Objective(expr=(1 + m.x[0] + 2 * m.x[1]) * f.y)
    m.few, m.cost = (
        pyo.Constraint(expr=m.x[0] + m.x[1] + f.z <= 2),
        pyo.Objective(expr=-f.cost.expr),
    )
    assert_proven(solved(), -4.5)


def test_a_price_without_limit_at_one_choice_is_unbounded(engine):
    m, f, solved = two_switches()
    f.cap, f.cost = pyo.Constraint(expr=f.y <= m.d * (1 - m.x[0])), pyo.Objective(expr=-f.y)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1] - f.dual(f.cap))
    assert solved().status == "unbounded"


@pytest.mark.parametrize("big", [1e4, 1e9])
def test_a_big_m_on_a_continuous_decision_does_not_spoil_the_plan(big, engine):
    m, plants, demand = pyo.ConcreteModel(), range(3), np.array([5, 8, 15, 19])
    fuel, rent, fixed = np.array([[1, 3, 6], [5, 3.2, 1], [7, 11, 3]])
    m.d, m.on = pyo.Param(initialize=1, mutable=True), pyo.Var(plants, within=pyo.Binary)
    m.size, m.f = pyo.Var(plants, within=pyo.NonNegativeReals), Follower()
    m.only = pyo.Constraint(plants, rule=lambda m, i: m.size[i] <= big * m.on[i])
    m.f.made, m.f.short = pyo.Var(plants, bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.f.room = pyo.Constraint(plants, rule=lambda f, i: f.made[i] <= m.size[i])
    m.f.served = pyo.Constraint(expr=sum(m.f.made.values()) + m.f.short == m.d)
    m.f.cost = pyo.Objective(expr=sum(fuel[i] * m.f.made[i] for i in plants) + 20 * m.f.short)
    m.cost = pyo.Objective(
        expr=m.f.cost.expr + sum(rent[i] * m.size[i] + fixed[i] * m.on[i] for i in plants)
    )
    result = solve(wait_and_see(m, Scenarios({"d": demand}), leader=[m.on, m.size]))
    # By screening curves: each slice of demand goes to what is cheapest for the time that it lasts.
    slices, lasts = np.diff(demand, prepend=0), np.array([1, 0.75, 0.5, 0.25])
    curves = np.r_[rent[:, None] + fuel[:, None] * lasts, [20 * lasts]]
    choices = map(np.array, product((False, True), repeat=3))
    best = min(fixed @ on + slices @ curves[np.append(on, True)].min(axis=0) for on in choices)
    assert (result.status, result.objective) == ("converged", pytest.approx(best))
    assert result.bound <= best + 1e-6


def test_a_reserve_for_the_worst_scenario_holds_though_a_sample_lacks_that():
    m, shops = pyo.ConcreteModel(), range(45)
    demand = np.random.default_rng(0).lognormal(1, 0.7, 400)
    m.d, m.reserve = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 100))
    m.hire, m.short = pyo.Var(within=pyo.Binary), pyo.Var(shops, bounds=(0, None))
    m.served = pyo.Constraint(
        shops, rule=lambda m, j: m.short[j] >= j / 45 * m.d - m.reserve / 10 - m.hire
    )
    m.enough = pyo.Constraint(expr=m.reserve >= m.d)
    m.cost = pyo.Objective(expr=10 * m.reserve + m.hire + sum(m.short.values()))
    roles = {"leader": [m.reserve, m.hire], "second_stage": [m.short]}
    needs = np.outer(demand, shops) / 45 - demand.max() / 10
    best = 10 * demand.max() + min(k + (needs - k).clip(0).sum(axis=1).mean() for k in (0, 1))
    assert_proven(solve(wait_and_see(m, Scenarios({"d": demand}), **roles)), best)
