"""Followers with integer variables, against enumeration and closed forms."""

import signal
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog
from scipy.stats import randint

import pysmpec
from pysmpec import CVaR, Follower, Scenarios, evaluate, solve, wait_and_see
from pysmpec.core.risk import mixture
from pysmpec.core.settings import SETTINGS


class Game:
    """Small whole numbers, so that ties and infeasible followers are common.

    The follower minimises ``(cost + toll * x) @ y`` over ``A @ x + B @ y <= b + shock``.
    """

    def __init__(self, seed, kind):
        r = self.random = np.random.default_rng([seed, len(kind)])
        self.kind, self.most, self.top = kind, (1 if kind == "interdiction" else 2), 2
        n = self.n = 4 if kind == "interdiction" else 3
        self.A, self.B, self.b = (
            r.integers(-2, 3, (3, n)),
            r.integers(-2, 4, (3, n)),
            r.integers(2, 8, 3),
        )
        self.cost, self.own, self.theirs = r.integers(-2, 3, (3, n))
        self.toll = r.integers(-1, 2, n) * (kind == "tolls")
        self.limit = (r.integers(-1, 3, n), 4) if kind == "coupled" else None
        if kind == "interdiction":
            self.A, self.B = (
                np.r_[np.zeros((1, n)), 2 * np.eye(n)],
                np.r_[r.integers(1, 4, (1, n)), np.eye(n)],
            )
            self.b, self.cost, self.own = (
                np.r_[7, [2] * n],
                -r.integers(0, 5, n),
                r.integers(1, 6, n),
            )
            self.theirs = -self.cost if seed % 4 in (1, 2) else r.integers(-1, 5, n)
        count = r.choice([1, 3])
        self.shocks, self.weights = r.integers(-3, 2, count), r.dirichlet(np.ones(count))
        self.risk = CVaR(0.6, 0.5) if seed % 3 == 2 else None

    def problem(self, ties):
        m, n = pyo.ConcreteModel(), range(self.n)
        m.shock = pyo.Param(initialize=0, mutable=True)
        m.x = pyo.Var(n, within=pyo.Integers, bounds=(0, self.most))
        m.f = f = Follower()
        f.y = pyo.Var(n, within=pyo.Integers, bounds=(0, self.top))

        def dot(numbers, variables):
            return sum(float(a) * variables[j] for j, a in enumerate(numbers))

        f.rows = pyo.ConstraintList()
        for i, (a, b, end) in enumerate(zip(self.A, self.B, self.b, strict=True)):
            f.rows.add(dot(a, m.x) + dot(b, f.y) <= float(end) + (m.shock if i == 0 else 0))
        tolls = sum(float(t) * m.x[j] * f.y[j] for j, t in enumerate(self.toll) if t)
        f.cost = pyo.Objective(expr=dot(self.cost, f.y) + tolls)
        m.cost = pyo.Objective(expr=dot(self.own, m.x) + dot(self.theirs, f.y) - tolls)
        if self.limit:
            m.limit = pyo.Constraint(expr=dot(self.limit[0], f.y) <= self.limit[1])
        scenarios = Scenarios({"shock": self.shocks}, probabilities=self.weights)
        return wait_and_see(m, scenarios, leader=[m.x], risk=self.risk, ties=ties)

    def value(self, x, ties):
        every, costs = np.array(list(product(range(self.top + 1), repeat=self.n))), []
        for shock in self.shocks:
            ends = self.b + shock * (np.arange(len(self.b)) == 0) - self.A @ x
            y = every[(every @ self.B.T <= ends).all(axis=1)]
            own = y @ (self.cost + self.toll * x)
            y = y[own == own.min(initial=99)]
            if self.limit:
                allowed = y @ self.limit[0] <= self.limit[1]
                y = y[allowed & (ties == "best" or allowed.all())]
            if not len(y):
                return np.inf
            outcomes = self.own @ x + y @ (self.theirs - self.toll * x)
            costs.append(outcomes.min() if ties == "best" else outcomes.max())
        return mixture(self.risk, np.array(costs, float), self.weights)


@pytest.fixture(autouse=True)
def half_by_highs(request, monkeypatch):
    """Followers as small as these would all be solved by trial."""
    if getattr(request.node, "callspec", None) and request.node.callspec.params.get("seed", 0) % 2:
        monkeypatch.setattr(SETTINGS, "listed_entries", 0)


def assert_is(result, value):
    assert result.status == ("converged" if value < np.inf else "infeasible"), result.message
    assert value == np.inf or result.objective == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("ties", ["best", "worst"])
@pytest.mark.parametrize("kind", ["plain", "coupled", "tolls", "interdiction"])
@pytest.mark.parametrize("seed", range(4))
def test_random_games_agree_with_enumeration(seed, kind, ties):
    game = Game(seed, kind)
    problem, choices = game.problem(ties), list(product(range(game.most + 1), repeat=game.n))
    values = [game.value(np.array(x), ties) for x in choices]
    k = game.random.integers(len(choices))
    assert_is(evaluate(problem, {"x": dict(enumerate(choices[k]))}), values[k])
    assert_is(result := solve(problem), min(values))
    assert result.bound == pytest.approx(min(values), abs=1e-5)


class Line:
    """One continuous decision, in a knapsack's values or in its capacity."""

    def __init__(self, seed, kind):
        r = np.random.default_rng([seed, len(kind)])
        self.kind, self.weights = kind, r.dirichlet(np.ones(2))
        self.size, self.worth, self.fee = r.integers(1, 8, (3, 5)) - np.array([[0], [0], [2]])
        self.priced, self.rooms = r.random(5) < 0.6, r.integers(3, 12, 2)
        self.every = np.array(list(product([0, 1], repeat=5)))
        self.rent = r.choice([-0.5, 0.5])

    def terms(self, x, y, room):
        """The follower's gain and spare room, and the leader's cost."""
        gain, used, fee, sold = (
            sum(float(a) * y[j] for j, a in enumerate(each))
            for each in (self.worth, self.size, self.fee, self.priced)
        )
        if self.kind == "price":
            return gain - x * sold, room - used, -x * sold - fee
        return gain, room + x - used, self.rent * x - fee

    def problem(self, ties):
        m = pyo.ConcreteModel()
        m.room, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(0, 9))
        m.f = f = Follower()
        f.y = pyo.Var(range(5), within=pyo.Binary)
        gain, spare, cost = self.terms(m.x, f.y, m.room)
        f.gain, f.fits = (
            pyo.Objective(expr=gain, sense=pyo.maximize),
            pyo.Constraint(expr=spare >= 0),
        )
        m.cost = pyo.Objective(expr=cost)
        scenarios = Scenarios({"room": self.rooms}, probabilities=self.weights)
        return wait_and_see(m, scenarios, leader=[m.x], ties=ties)

    def value(self, x, ties):
        costs = []
        for room in self.rooms:
            gain, spare, cost = self.terms(x, self.every.T, room)
            gain = np.where(spare >= -1e-9, gain, -np.inf)
            costs.append((min if ties == "best" else max)(cost[gain > gain.max() - 1e-9]))
        return self.weights @ costs


@pytest.mark.parametrize("ties", ["best", "worst"])
@pytest.mark.parametrize("kind", ["price", "capacity"])
@pytest.mark.parametrize("seed", range(2))
def test_a_continuous_decision_ends_at_the_best_breakpoint(seed, kind, ties):
    line = Line(seed, kind)
    breakpoints = np.arange(9 * 60 + 1) / 60  # No two answers differ by more than five items.
    beside = np.r_[breakpoints[1:] - 1e-8, breakpoints[:-1] + 1e-8]
    attained, approached = (
        min(line.value(x, ties) for x in each) for each in (breakpoints, beside)
    )
    result, least = solve(line.problem(ties)), min(attained, approached)
    assert result.status == "converged"
    assert result.objective == pytest.approx(line.value(result["x"], ties), abs=1e-7)
    assert result.objective == pytest.approx(least, abs=2e-4)
    assert result.bound <= least + 1e-6
    assert ("approached" in result.message) == (approached < attained - 1e-6)


def market():
    """Three units, of which the leader's is the first. Each makes 40% of its size or more."""
    m, units = pyo.ConcreteModel(), range(3)
    size, start, fuel = [60, 50, 80], [100, 300, 50], [10, 20, 45]
    m.demand, m.bid = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(10, 60))
    m.market = f = Follower()
    f.on, f.output = pyo.Var(units, within=pyo.Binary), pyo.Var(units, bounds=(0, None))
    f.most = pyo.Constraint(units, rule=lambda f, g: f.output[g] <= size[g] * f.on[g])
    f.least = pyo.Constraint(units, rule=lambda f, g: f.output[g] >= 0.4 * size[g] * f.on[g])
    f.some = pyo.Constraint(expr=pyo.inequality(1, sum(f.on.values()), 3))
    f.balance = pyo.Constraint(expr=sum(f.output.values()) == m.demand)
    bids = [m.bid, *fuel[1:]]
    f.cost = pyo.Objective(expr=sum(bids[g] * f.output[g] + start[g] * f.on[g] for g in units))
    profit = (f.dual(f.balance) - fuel[0]) * f.output[0]
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def cleared(bid, demand):
        ends = []
        for on in map(np.array, product([0, 1], repeat=3)):
            bounds = np.c_[0.4 * on * size, on * size]
            found = linprog([bid, *fuel[1:]], None, None, [[1, 1, 1]], [demand], bounds)
            if found.status == 0:
                ends.append((found.fun + on @ start, *on, found.eqlin.marginals[0], found.x[0]))
        return min(ends)[1:]

    return wait_and_see(m, Scenarios({"demand": [45, 95, 135]}), leader=[m.bid]), cleared


@pytest.mark.parametrize("bid", [13, 31, 52])
def test_a_price_is_the_dual_with_the_commitment_fixed(bid):
    problem, cleared = market()
    f, result = problem.model.market, evaluate(problem, {"bid": bid})
    wanted = np.array([cleared(bid, demand) for demand in (45, 95, 135)])
    assert result[f.on] == pytest.approx(wanted[:, :3])
    assert result[f.dual(f.balance)] == pytest.approx(wanted[:, 3])
    assert result.objective == pytest.approx(np.mean((wanted[:, 3] - 10) * wanted[:, 4]))
    assert result[f.dual(f.some)] == pytest.approx(0)
    # That of a commitment is its start-up cost, less the rent that it earns at that price.
    rent = (wanted[:, 3] - 20) * result[f.output[1]]
    is_on = wanted[:, 1] == 1
    assert result[f.dual(f.on[1])][is_on] == pytest.approx(300 - rent[is_on])


def test_an_offer_is_no_worse_than_any_of_a_grid():
    problem, cleared = market()

    def profit(bid):
        return np.mean([(e[3] - 10) * e[4] for e in (cleared(bid, d) for d in (45, 95, 135))])

    result = solve(problem)
    assert result.status == "converged"
    assert result.objective >= max(map(profit, np.linspace(10, 60, 12))) - 1e-6
    assert result.objective == pytest.approx(profit(result["bid"] - 1e-7), abs=1e-3)


def shop(worths=(6, 10), **options):
    """A buyer takes up to three, of which each is worth 3 less than the last."""
    m = pyo.ConcreteModel()
    m.worth, m.price = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 20))
    m.f = f = Follower()
    f.y = pyo.Var(range(3), within=pyo.Binary)
    gain = sum((m.worth - 3 * j - m.price) * f.y[j] for j in f.y)
    f.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    m.sold = pyo.Expression(expr=sum(f.y.values()))
    m.revenue = pyo.Objective(expr=m.price * m.sold, sense=pyo.maximize)
    scenarios = worths if isinstance(worths, Scenarios) else Scenarios({"worth": list(worths)})
    return m, lambda **more: wait_and_see(m, scenarios, **{"leader": [m.price]} | options | more)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_tiny_loss_in_a_vast_cost_is_no_tie(seed):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(within=pyo.Binary), Follower()
    f, worth = m.f, 1e8 + np.array([0, 1, 3, 2, 5, 4])
    f.y = pyo.Var(range(6), within=pyo.Binary)
    f.fits = pyo.Constraint(expr=sum((10 + j) * f.y[j] for j in f.y) <= 36 + m.x)
    f.gain = pyo.Objective(expr=sum(worth[j] * f.y[j] for j in f.y), sense=pyo.maximize)
    m.cost = pyo.Objective(expr=m.x + f.y[2] + f.y[4])
    result = evaluate(wait_and_see(m, None, leader=[m.x]), {"x": 0})
    assert result[f.y].ravel().tolist() == [1, 0, 1, 0, 1, 0]


@pytest.mark.parametrize("cost", [1e-6, 1e-9])
def test_a_tiny_cost_of_a_large_amount_is_no_tie(cost):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(within=pyo.Binary), Follower()
    f = m.f
    f.units = pyo.Var(within=pyo.Integers, bounds=(0, 3))
    f.spares = pyo.Var(within=pyo.Integers, bounds=(0, 40000))
    f.extra = pyo.Var(bounds=(0, 5))
    f.room = pyo.Constraint(expr=f.units + f.extra <= 2.5 + m.x)
    f.cover = pyo.Constraint(expr=f.spares >= f.units - 1)
    f.share = pyo.Constraint(expr=f.extra <= f.units)
    f.cost = pyo.Objective(expr=cost * f.spares - 6 * f.units - 5 * f.extra)
    m.cost = pyo.Objective(expr=3 * m.x + f.units - f.spares)
    result = evaluate(wait_and_see(m, None, leader=[m.x]), {"x": 0})
    assert result[f.spares] == pytest.approx(1)


def test_a_big_m_does_not_leak():
    m = pyo.ConcreteModel()
    m.fee, m.f = pyo.Var(bounds=(0, 100)), Follower()
    f = m.f
    f.joins, f.uses = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 0.004))
    f.may = pyo.Constraint(expr=f.uses <= 1e7 * f.joins)
    f.gain = pyo.Objective(expr=1e4 * f.uses - m.fee * f.joins, sense=pyo.maximize)
    m.revenue = pyo.Objective(expr=m.fee * f.joins, sense=pyo.maximize)
    problem = wait_and_see(m, None, leader=[m.fee])
    assert evaluate(problem, {"fee": 30}).objective == pytest.approx(30)
    assert evaluate(problem, {"fee": 50})[f.uses] == pytest.approx(0)
    assert solve(problem).objective == pytest.approx(40)


def test_several_prices_land_on_their_ties_together():
    # Two buyers each pick one of two goods. The keen one must be left a reason to buy the better.
    m, worth = pyo.ConcreteModel(), [[5, 6], [7, 12]]
    m.price, m.f = pyo.Var([0, 1], bounds=(0, 20)), Follower([0, 1])
    for k, f in m.f.items():
        f.y = pyo.Var([0, 1], within=pyo.Binary)
        f.one = pyo.Constraint(expr=f.y[0] + f.y[1] <= 1)
        f.loss = pyo.Objective(expr=sum((m.price[j] - worth[k][j]) * f.y[j] for j in f.y))
    m.cost = pyo.Objective(expr=-sum(m.price[j] * f.y[j] for f in m.f.values() for j in f.y))
    for engine in ("auto", "global"):
        result = solve(wait_and_see(m, None, leader=[m.price]), engine=engine)
        assert result["price"] == pytest.approx([5, 10])
        assert (result.status, result.bound) == ("converged", pytest.approx(-15, rel=1e-4))


def test_a_continuous_capacity_before_units_with_continuous_output():
    # A market takes the leader's x at no cost, and then a unit with a minimum of 30, or imports.
    m = pyo.ConcreteModel()
    m.demand, m.x, m.f = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 50)), Follower()
    f = m.f
    f.on, (f.made, f.bought) = pyo.Var(within=pyo.Binary), (pyo.Var(bounds=(0, 99)) for _ in "ab")
    f.most, f.least = (
        pyo.Constraint(expr=f.made <= 80 * f.on),
        pyo.Constraint(expr=f.made >= 30 * f.on),
    )
    f.balance = pyo.Constraint(expr=f.made + f.bought + m.x == m.demand)
    f.cost = pyo.Objective(expr=f.made + 3 * f.bought + 20 * f.on)
    m.emitted = pyo.Objective(expr=f.made + 0.6 * m.x)
    result = solve(wait_and_see(m, Scenarios({"demand": [55, 70]}), leader=[m.x]))
    assert result.status == "converged" and "'x' stops" in result.message
    assert 40 < result["x"] < 40.001  # At 40 the unit would still run.
    assert result.bound <= 24 < result.objective < 24.001


@pytest.mark.parametrize(
    ("gain", "limit", "words"), [(-1, -1, "no whole values meet"), (1, None, "without limit")]
)
def test_a_follower_with_no_optimum_is_named(gain, limit, words):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(within=pyo.Binary), Follower()
    m.f.y = pyo.Var(within=pyo.NonNegativeIntegers)
    m.f.row = pyo.Constraint(expr=m.f.y >= m.x if limit is None else 2 * m.f.y == 2 * m.x - limit)
    m.f.gain = pyo.Objective(expr=gain * m.f.y, sense=pyo.maximize)
    m.cost = pyo.Objective(expr=m.x + m.f.y)
    problem = wait_and_see(m, None, leader=[m.x])
    for result in (evaluate(problem, {"x": 1}), solve(problem)):
        assert result.status == "infeasible" and words in result.message and "'f'" in result.message


def test_an_unbounded_relaxation_is_no_unbounded_problem():
    m = pyo.ConcreteModel()
    m.x, m.z, m.f = pyo.Var(within=pyo.Integers, bounds=(0, 70)), pyo.Var(bounds=(0, 1)), Follower()
    m.f.y = pyo.Var(within=pyo.Integers)
    m.f.row, m.f.cost = pyo.Constraint(expr=3 * m.f.y >= m.x), pyo.Objective(expr=m.f.y)
    m.cost = pyo.Objective(expr=m.x - 4 * m.f.y - m.z)
    problem = wait_and_see(m, None, leader=[m.x, m.z])
    result = solve(problem)
    assert (result.objective, result.bound) == pytest.approx((70 - 96 - 1,) * 2)
    m.z.setub(None)
    assert solve(problem).status == "unbounded"


def open_ended(rows, own, leaders, domain=pyo.NonNegativeIntegers, **options):
    """Nothing bounds x, y or z from above. ``fee`` is larger than they are, but bounded."""
    m = pyo.ConcreteModel()
    m.d, m.f = pyo.Param(initialize=1, mutable=True), Follower()
    m.fee, m.x = pyo.Var(within=pyo.Integers, bounds=(5000, 5003)), pyo.Var(within=domain)
    m.f.y, m.f.z = (pyo.Var(within=pyo.NonNegativeIntegers) for _ in range(2))
    m.f.rows = pyo.ConstraintList()
    for row in (m.f.z >= m.f.y + m.d, *rows(m.x + m.d, m.f.y)):
        m.f.rows.add(row)
    m.f.cost = pyo.Objective(expr=own(m.x, m.f.y))
    m.cost = pyo.Objective(expr=m.fee + leaders(m.x, m.f.y, m.f.z))
    return wait_and_see(m, Scenarios({"d": [1, 2]}), leader=[m.fee, m.x], **options)


ENDLESS = {
    "in steps": (lambda t, y: [3 * y >= t], lambda x, y: y, lambda x, y, z: x - 4 * y),
    "past a hump": (lambda t, y: [y <= t, y <= 3], lambda x, y: -y, lambda x, y, z: 500 * y - x),
    "by a toll": (lambda t, y: [y >= 1], lambda x, y: (x + 1) * y, lambda x, y, z: -x * y),
}


@pytest.mark.parametrize("domain", [pyo.NonNegativeIntegers, pyo.NonNegativeReals])
@pytest.mark.parametrize("name", ENDLESS)
def test_a_ray_that_the_follower_sees_is_proven_and_named(name, domain):
    result = solve(open_ended(*ENDLESS[name], domain))
    assert result.status == "unbounded" and "'x' runs away" in result.message


def test_a_ray_among_the_followers_ties_is_named():
    problem = open_ended(lambda t, y: [y >= t], lambda x, y: y, lambda x, y, z: x - z, pyo.Binary)
    for result in (solve(problem), evaluate(problem, {"x": 1, "fee": 5000})):
        assert result.status == "unbounded" and "'f.z' runs away" in result.message


@pytest.mark.parametrize(
    ("model", "least"),
    [
        # The relaxation has a ray, on which the follower would not stay.
        ((lambda t, y: [y >= t], lambda x, y: y, lambda x, y, z: 2 * x - y), -1.5),
        # The follower buys at any price up to 300.
        ((lambda t, y: [y <= 1], lambda x, y: (x - 300) * y, lambda x, y, z: -x * y), -300),
    ],
)
def test_a_ray_that_the_follower_would_leave_is_no_proof(model, least, monkeypatch):
    monkeypatch.setattr(SETTINGS, "tree_effort", 0.5)
    result = solve(open_ended(*model))
    assert result.status != "unbounded" and result.objective == pytest.approx(5000 + least)


@pytest.mark.parametrize("name", ["in steps", "past a hump"])
def test_an_endless_descent_with_no_proof_has_not_converged(name, monkeypatch):
    monkeypatch.setattr(SETTINGS, "tree_effort", 0.5)
    result = solve(open_ended(*ENDLESS[name], ties="worst"))
    assert result.status in ("failed", "iteration_limit") and result.bound == -np.inf


def test_a_second_stage_and_a_continuous_follower_may_follow_it():
    m, declared = shop()
    m.extra = pyo.Var(within=pyo.NonNegativeIntegers)  # Beyond the first, each costs 2.
    m.stock = pyo.Constraint(expr=m.extra >= m.sold - 1)
    m.carrier = g = Follower()
    g.load = pyo.Var()
    g.cost = pyo.Objective(expr=(g.load - m.sold) ** 2)
    m.revenue.expr -= 2 * m.extra + 0.5 * g.load
    result = solve(declared(second_stage=[m.extra]))
    assert (result["price"], result.objective) == pytest.approx((6, (5.5 + 9) / 2))
    assert result[g.load] == pytest.approx([1, 2])


def test_a_constraint_may_be_held():
    m, declared = shop()
    m.served = pyo.Constraint(expr=m.sold >= 2)
    for how, price in ((None, 3), (pysmpec.Mean(), 4), (pysmpec.Chance(0.5), 6)):
        result = solve(declared(hold=how and {m.served: how}))
        assert (result.status, result["price"]) == ("converged", pytest.approx(price))


def test_an_earlier_answer_is_not_taken_for_the_followers_best():
    _, declared = shop()
    keen = solve(declared())
    assert keen.objective == pytest.approx(9)
    assert evaluate(declared(), keen, Scenarios({"worth": [1, 2]})).objective == 0
    assert solve(shop((1, 2))[1](), warm_start=keen).objective == pytest.approx(1)


def test_threads_dask_lazy_scenarios_and_files_change_nothing(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    drawn = {"worth": randint(4, 30)}
    problem = shop(pysmpec.sample(drawn, 3000, seed=1))[1]()
    one = evaluate(problem, {"price": 7}, threads=1)
    worths = problem.scenarios.values["worth"]
    assert one.objective == pytest.approx(7 * np.mean([worths >= 7 + 3 * j for j in range(3)]) * 3)
    assert np.array_equal(evaluate(problem, {"price": 7}, threads=3)["f.y"], one["f.y"])
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert np.array_equal(evaluate(problem, {"price": 7}, client=client)["f.y"], one["f.y"])
    one.save(tmp_path / "r.smpec")
    assert np.array_equal(pysmpec.load_result(tmp_path / "r.smpec")["f.y"], one["f.y"])
    monkeypatch.setattr(SETTINGS, "sample_scenarios", 2**10)
    monkeypatch.setattr(SETTINGS, "gathered_entries", 0)
    lazy = shop(pysmpec.sample(drawn, 3000, seed=1, lazy=True))[1]()
    assert evaluate(lazy, {"price": 7}).objective == pytest.approx(one.objective)
    with pytest.raises(pysmpec.DataError, match=r"one process.*value-function cuts"):
        solve(lazy)


def test_a_stop_leaves_a_true_point():
    problem, reports = Game(1, "interdiction").problem("best"), []

    def interrupt(row):
        if not reports:
            reports.append(signal.raise_signal(signal.SIGINT))

    result = solve(problem, progress=interrupt)
    assert result.status == "interrupted"
    assert result.objective == pytest.approx(evaluate(problem, result).objective)


def test_foresight_is_worth_what_it_should_be():
    # Known worths of 6 and 10 earn 6 and 14.
    assert pysmpec.value_of_information(shop()[1]()).evpi == pytest.approx(10 - 9)


def transformed(name):
    return lambda m, _: pyo.TransformationFactory(name).apply_to(m)


@pytest.mark.parametrize(
    "use",
    [
        transformed("pysmpec.kkt"),
        transformed("pysmpec.smooth"),
        lambda m, _: pyo.SolverFactory("sipp").solve(m),
        lambda m, p: pysmpec.here_and_now(m, p.scenarios, leader=[m.price], recourse_cost=1),
        lambda _, p: p.to_pyomo(),
        lambda _, p: solve(p, engine="extensive"),
        lambda _, p: solve(p, **pysmpec.preset("paper")),
        lambda _, p: evaluate(p, {"price": 6}).certificate(),
        lambda m, p: pysmpec.sensitivity(p, evaluate(p, {"price": 6}), [m.worth]),
    ],
)
def test_what_needs_kkt_conditions_is_refused(use):
    m, declared = shop()
    with pytest.raises(pysmpec.ModelError, match=r"(?=.*'f')(?=.*integer).*KKT"):
        use(m, declared())
    assert m.f.gain.active


def test_the_check_and_a_comparison_know_the_follower():
    problem = shop()[1]()
    assert "mixed-integer program" in str(problem.check())
    table = pysmpec.compare(problem, ["sipp", "mpec_minlp"])
    assert table["status"].tolist() == ["converged", "not_applicable"]


def test_only_a_linear_follower_of_the_decision_alone_is_taken():
    m, declared = shop()
    with pytest.raises(pysmpec.ModelError, match=r"'f.gain' holds 'price'"):
        declared(leader=[], second_stage=[m.price])
    m.rival = Follower()
    m.rival.z = pyo.Var(within=pyo.Binary)
    m.rival.cost = pyo.Objective(expr=m.rival.z * (m.f.y[0] - 0.5))
    with pytest.raises(pysmpec.ModelError, match=r"'rival.cost' holds 'f.y\[0\]'. A Nash game"):
        declared()
    m.rival.cost.expr = m.rival.z**2
    with pytest.raises(pysmpec.ModelError, match=r"'rival.cost' is not linear in 'rival.z'"):
        declared()


@pytest.mark.parametrize("worth", [0.7, 6.1, 13.3, 4.9e7 / 3])
def test_rounding_does_not_break_a_tie_at_a_price(worth):
    m, declared = shop([worth])
    m.price.setub(3.3 * worth)
    m.f.y[1].fix(0), m.f.y[2].fix(0)
    for ties, revenue in (("best", worth), ("worst", 0)):
        for price in np.nextafter(worth, [0, np.inf]):
            result = evaluate(declared(ties=ties), {"price": price})
            assert result.objective == pytest.approx(revenue)


def two_switches(top, domain=pyo.Reals):
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, top), within=domain), Follower()
    m.f.y = pyo.Var([0, 1], within=pyo.Binary)
    m.f.gain, m.gain = (pyo.Objective(expr=0, sense=pyo.maximize) for _ in range(2))
    return m, m.f, m.f.y


def test_a_loose_bound_does_not_widen_a_pessimists_margin():
    m, f, y = two_switches(1e7)
    f.gain.expr, m.gain.expr = (7 - m.x) * y[0] + (10 - m.x) * y[1], m.x * (y[0] + y[1])
    result = solve(wait_and_see(m, None, leader=[m.x], ties="worst"))
    assert 14 - 1e-4 < result.objective < 14 <= result.bound


@pytest.mark.parametrize(
    ("second", "gain", "best"),
    [
        (1000.0005, lambda x, y: y[0] - 2 * y[1] + 1e-6 * x, 1.001),
        (1500, lambda x, y: 50 * x - 1e5 * y[0] - 49900, 100),
    ],
)
def test_the_bound_covers_what_a_margin_holds(second, gain, best):
    m, f, y = two_switches(2000)
    f.fits = pyo.Constraint([0, 1], rule=lambda _, k: (1000, second)[k] * y[k] <= m.x)
    f.gain.expr, m.gain.expr = y[0] + y[1], gain(m.x, y)
    result = solve(wait_and_see(m, None, leader=[m.x]))
    assert result.objective == pytest.approx(best, rel=1e-3)
    assert result.bound >= best


def test_a_vast_big_m_cuts_off_no_decision():
    m, f, y = two_switches(10, pyo.Integers)
    f.on = pyo.Constraint(expr=m.x - 3 <= 1e9 * y[0])
    f.gain.expr, m.gain.expr = -y[0] - y[1], 5 * y[0] - m.x
    assert solve(wait_and_see(m, None, leader=[m.x])).objective == pytest.approx(1)
