"""Followers who decide before the scenario is known, against the same written out by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.stats import uniform

import pysmpec
import pysmpec.plot
from pysmpec import Follower, Scenarios, evaluate, solve, wait_and_see
from pysmpec.core.settings import SETTINGS


@pytest.fixture(params=["flat", "decomposed"])
def size(request, monkeypatch):
    if request.param == "decomposed":
        monkeypatch.setattr(SETTINGS, "flat_variables", 0)
    return request.param


class Producer:
    """Buys two inputs early, and makes three goods for an uncertain market."""

    def __init__(self, seed, kind, count=7):
        self.kind, random = kind, np.random.default_rng(seed)
        self.use, self.price = random.uniform(0.3, 1.5, (2, 3)), random.uniform(6, 12, (count, 3))
        self.demand, self.room = random.uniform(1, 6, (count, 3)), random.uniform(5, 14, count)
        self.budget, self.weights = random.uniform(6, 20), random.dirichlet(np.full(count, 2))
        self.x = dict(zip(["fee[0]", "fee[1]", "tax"], random.uniform(0.5, 3, 3), strict=True))

    def begun(self):
        m = pyo.ConcreteModel()
        m.fee, m.tax, m.f = pyo.Var([0, 1], bounds=(0, 8)), pyo.Var(bounds=(0, 3)), Follower()
        m.f.buy = pyo.Var([0, 1], bounds=(0, 15))
        m.f.budget = pyo.Constraint(expr=sum(m.f.buy.values()) <= self.budget)
        return m

    def recourse(self, m, b, price, demand, room):
        """The follower's gain and the leader's."""
        b.make = pyo.Var(range(3), bounds=lambda _, j: (0, demand[j]))
        b.left = pyo.Var([0, 1], bounds=(0, None))
        b.stock = pyo.Constraint(
            [0, 1], rule=lambda b, i: self.use[i] @ list(b.make.values()) + b.left[i] == m.f.buy[i]
        )
        b.room = pyo.Constraint(expr=m.f.buy[0] <= room)
        bend = {
            "linear": lambda y: 0,
            "quadratic": lambda y: y**2 / 2,
            "smooth": lambda y: pyo.exp(y / 3),
        }
        gain = sum((price[j] - m.tax) * y - bend[self.kind](y) for j, y in b.make.items())
        paid = sum(m.fee[i] * m.f.buy[i] for i in m.fee)
        return gain - paid, paid + m.tax * sum(b.make.values()) - 0.3 * sum(m.f.buy.values())

    def problem(self, **options):
        m = self.begun()
        m.price, m.demand = (pyo.Param(range(3), initialize=1, mutable=True) for _ in range(2))
        m.room = pyo.Param(initialize=1, mutable=True)
        own, leaders = self.recourse(m, m.f, m.price, m.demand, m.room)
        m.f.gain, m.gain = (pyo.Objective(expr=e, sense=pyo.maximize) for e in (own, leaders))
        values = {"price": self.price, "demand": self.demand, "room": self.room}
        scenarios = Scenarios(values, probabilities=self.weights)
        return wait_and_see(m, scenarios, leader=[m.fee, m.tax], first_stage=[m.f.buy], **options)

    def written_out(self):
        m = self.begun()
        m.f.s = pyo.Block(range(len(self.weights)))
        tables = zip(m.f.s.values(), self.price, self.demand, self.room, strict=True)
        own, leaders = self.weights @ np.array([self.recourse(m, *each) for each in tables])
        m.f.gain, m.gain = (pyo.Objective(expr=e, sense=pyo.maximize) for e in (own, leaders))
        return wait_and_see(m, None, leader=[m.fee, m.tax])


@pytest.mark.parametrize("kind", ["linear", "quadratic", "smooth"])
@pytest.mark.parametrize("seed", range(2))
def test_values_and_duals_are_those_of_the_follower_written_out(seed, kind, size):
    case = Producer(seed, kind)
    problem, twin = case.problem(), case.written_out()
    found, known = evaluate(problem, case.x), evaluate(twin, case.x)
    f, g, close = problem.model.f, twin.model.f, {"abs": 2e-5}
    assert found.status == known.status == "converged"
    assert found.objective == pytest.approx(known.objective, **close)
    assert found[f.buy].shape == (2,)
    assert found[f.buy] == pytest.approx(known[g.buy][0], **close)
    assert found[f.dual(f.budget)] == pytest.approx(known[g.dual(g.budget)][0], **close)
    assert isinstance(found[f.dual(f.budget)], float)
    assert found[f.dual(f.buy)] == pytest.approx(known[g.dual(g.buy)][0], **close)
    for k, (block, weight) in enumerate(zip(g.s.values(), case.weights, strict=True)):
        assert found[f.make][k] == pytest.approx(known[block.make][0], **close)
        for name in ("stock", "room"):
            price = known[g.dual(block.component(name))][0] / weight
            assert found[f.dual(f.component(name))][k] == pytest.approx(price, abs=1e-3)


@pytest.mark.parametrize("kind", ["linear", "smooth"])
def test_the_optimum_is_that_of_the_follower_written_out(kind, size):
    case = Producer(4, kind)
    found, known = solve(case.problem()), solve(case.written_out())
    assert found.status == "converged"
    assert found.objective == pytest.approx(known.objective, rel=1e-5)
    assert evaluate(case.written_out(), found.leader).objective == pytest.approx(found.objective)


def newsvendor(demand, weights=None, whole=False, **options):
    """A supplier at a cost of 2, and a retailer who sells at 10."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=1, mutable=True)
    m.wholesale = pyo.Var(bounds=(2, 10), within=pyo.Integers if whole else pyo.Reals)
    m.retailer = f = Follower()
    f.order, f.sold = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, m.demand))
    f.stock = pyo.Constraint(expr=f.sold <= f.order)
    f.profit = pyo.Objective(expr=10 * f.sold - m.wholesale * f.order, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=(m.wholesale - 2) * f.order, sense=pyo.maximize)
    m.service = pyo.Constraint(expr=f.sold >= m.demand - 1)
    if "hold" not in options:
        m.service.deactivate()
    scenarios = (
        demand
        if isinstance(demand, Scenarios)
        else Scenarios({"demand": demand}, probabilities=weights)
    )
    return wait_and_see(
        m, scenarios, leader=[m.wholesale], first_stage=["retailer.order"], **options
    )


DEMAND, WEIGHTS = np.array([4.0, 6, 7, 12, 15]), np.array([0.1, 0.25, 0.3, 0.2, 0.15])
PRICES = 10 * (1 - WEIGHTS.cumsum() + WEIGHTS)  # The highest at which each demand is ordered.


@pytest.mark.parametrize("engine", ["auto", "global", "extensive"])
def test_a_supplier_prices_on_the_retailers_tie(engine):
    result = solve(newsvendor(DEMAND, WEIGHTS), engine=engine)
    assert result.status == "converged"
    if engine != "extensive":
        assert result.objective == pytest.approx(max((PRICES - 2) * DEMAND))
    assert (result.gap < 1e-4) == (engine == "global")
    assert result.history["scenarios"].max() == 5


def test_a_tie_goes_to_the_leader_and_a_rare_scenario_gets_its_recourse(size):
    problem = newsvendor([*DEMAND, 5], [*WEIGHTS, 0])
    result = evaluate(problem, {"wholesale": PRICES[2]})
    assert result["retailer.order"] == pytest.approx(7)
    assert result["retailer.sold"] == pytest.approx([4, 6, 7, 7, 7, 5])
    assert "solved again" in result.message
    assert result.certificate().violation < 1e-6


@pytest.mark.parametrize(
    ("rows", "gain", "words"),
    [
        (
            lambda m, f: [f.sold >= m.demand - 1, f.order <= 13],
            lambda m, f: 0,
            "A follower is infeasible in scenario 4: 'retailer.rows[1]', 'retailer.stock'",
        ),
        (  # Each scenario alone has an order that would do.
            lambda m, f: [f.sold >= m.demand - 1, f.order <= m.demand + 9.5],
            lambda m, f: 0,
            "A follower is infeasible in scenario 4",
        ),
        (
            lambda m, f: [f.spare + f.sold <= f.order],
            lambda m, f: (m.demand + 2) * f.spare,
            "A follower is unbounded",
        ),
    ],
)
def test_the_cause_is_named_where_there_is_no_equilibrium(rows, gain, words, size):
    m, f = (problem := newsvendor(DEMAND, WEIGHTS)).model, problem.model.retailer
    f.spare, f.rows = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    for row in rows(m, f):
        f.rows.add(row)
    f.profit.expr += gain(m, f)
    decided, solved = evaluate(problem, {"wholesale": 5}), solve(problem)
    assert decided.status == "infeasible" and solved.status in ("infeasible", "failed")
    for result in (decided, solved):
        assert words in result.message and result.message.count("'retailer.spare'") <= 1


def test_one_refuted_decision_does_not_make_the_problem_infeasible(size):
    m, f = (problem := newsvendor(DEMAND, WEIGHTS)).model, problem.model.retailer
    f.must = pyo.Constraint(expr=f.sold >= m.demand - 1)
    f.cap = pyo.Constraint(expr=f.order <= 20 - m.wholesale)
    assert evaluate(problem, {"wholesale": 6}).objective == pytest.approx(4 * 14)
    assert evaluate(problem, {"wholesale": 6.01}).status == "infeasible"
    assert solve(problem, warm_start={"wholesale": 9}, starts=1).status != "infeasible"


def test_a_pessimist_gets_the_smaller_order():
    result = evaluate(newsvendor(DEMAND, WEIGHTS), {"wholesale": PRICES[2]}, ties="worst")
    assert result["retailer.order"] == pytest.approx(6)


def test_whole_prices(size):
    orders = [DEMAND[price <= PRICES].max() for price in range(2, 11)]
    result = solve(newsvendor(DEMAND, WEIGHTS, whole=True))
    assert result.objective == pytest.approx(max(np.arange(9) * orders))


@pytest.mark.parametrize(
    ("how", "order"),
    [
        (pysmpec.Mean(), 12),
        (pysmpec.Chance(0.6), 6),
        (pysmpec.Chance(0.8), 12),
        (pysmpec.CVaR(0.5), 12),
    ],
)
def test_a_held_constraint_on_the_recourse(how, order, size):
    result = solve(newsvendor(DEMAND, WEIGHTS, hold={"service": how}))
    assert result.status == "converged"
    assert result["retailer.order"] >= order - 1 - 1e-6
    assert result.objective == pytest.approx((PRICES[order == DEMAND][0] - 2) * order, abs=1e-5)


def test_risk_weighs_the_leaders_share_of_the_sales(size):
    problem = newsvendor(DEMAND, WEIGHTS, risk=pysmpec.CVaR(0.65, 0.5))
    m = problem.model
    m.profit.expr += 6 * m.retailer.sold
    sales = np.minimum.outer(DEMAND, DEMAND)
    values = (PRICES - 2) * DEMAND + 3 * (sales @ WEIGHTS + sales[:, :2] @ WEIGHTS[:2] / 0.35)
    assert solve(problem).objective == pytest.approx(values.max())


def test_many_scenarios_come_near_the_best_of_all_their_prices():
    demand = np.sort(np.random.default_rng(0).lognormal(2, 0.4, 5000))
    best = max((8 - 10 * np.arange(5000) / 5000) * demand)
    problem = newsvendor(demand)
    assert "smoothing on all the scenarios" in str(problem.check())
    result = solve(problem)
    assert result.status == "converged"
    assert best * (1 - 2e-3) < result.objective < best + 1e-6
    assert evaluate(problem, result.leader).objective == pytest.approx(result.objective)


def test_the_pyomo_model_has_one_order_and_holds_at_the_answer():
    problem = newsvendor(DEMAND, WEIGHTS)
    result, whole = solve(problem), problem.to_pyomo()
    assert not whole.retailer.order.is_indexed()
    assert len(whole.retailer.sold) == 5
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(whole.clone())
    found = pyo.SolverFactory("sipp").solve(whole, options={"engine": "global"})
    assert pyo.check_optimal_termination(found)
    assert pyo.value(whole.profit) == pytest.approx(result.objective, rel=1e-4)


def test_results_keep_one_value_through_files_tables_and_plots(tmp_path):
    problem = newsvendor(DEMAND, WEIGHTS)
    result, f = solve(problem), problem.model.retailer
    result.save(tmp_path / "saved")
    stored = pysmpec.load_result(tmp_path / "saved")
    assert stored["retailer.order"] == result[f.order] == pytest.approx(6)
    assert result.table(f.order, f.sold)["retailer.order"].tolist() == pytest.approx([6] * 5)
    assert stored.to_frame()["retailer.order"].tolist() == pytest.approx([6] * 5)
    assert solve(problem, warm_start=stored, starts=1).objective == pytest.approx(result.objective)
    assert pysmpec.plot.landscape(problem, result, points=9) is not None
    assert np.isnan(result.certificate(regret=True).regret["retailer"])
    information = pysmpec.value_of_information(problem)
    assert information.evpi == pytest.approx(8 * WEIGHTS @ DEMAND - result.objective)


def test_out_of_sample_the_order_is_solved_again_unless_it_is_kept():
    problem = newsvendor(DEMAND, WEIGHTS)
    result, others = solve(problem), Scenarios({"demand": [5, 30]})
    assert evaluate(problem, result, others)["retailer.order"] == pytest.approx(5)
    kept = evaluate(problem, result, others, keep_first_stage=True)
    assert (kept.status, kept["retailer.order"]) == ("converged", pytest.approx(6))
    assert kept["retailer.sold"] == pytest.approx([5, 6])
    assert "were kept" in kept.message and "solved again" not in kept.message
    with pytest.raises(pysmpec.ModelError, match="keep_first_stage"):
        evaluate(problem, {"wholesale": 9, "retailer.order": 6}, others)
    with pytest.raises(pysmpec.DataError, match="needs a Result"):
        evaluate(problem, result.leader, others, keep_first_stage=True)


def test_many_scenarios_with_an_atom_at_zero_and_a_limit_on_the_order():
    demand, prices = np.linspace(-1, 15, 3200).clip(0), 10 - np.arange(3200) / 320
    problem = newsvendor(demand)
    assert evaluate(problem, {"wholesale": 6})["retailer.order"] == pytest.approx(demand[1280])
    problem.model.limit = pyo.Constraint(expr=problem.model.retailer.order <= 4)
    result = solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(((prices - 2) * demand)[demand <= 4].max(), rel=1e-3)


def test_a_tie_in_an_early_price_goes_to_the_leader(size):
    """The schedule of wind stops at a scenario's, so the price is anything from 23.3 to 30."""
    m = pyo.ConcreteModel()
    m.wind, m.offer, m.f = (
        pyo.Param(initialize=1, mutable=True),
        pyo.Var(bounds=(0, 99)),
        Follower(),
    )
    f = m.f
    f.own, f.gas, f.wind, f.up, f.down = (
        pyo.Var(bounds=(0, top)) for top in (60, 200, 100, 200, 200)
    )
    f.ahead = pyo.Constraint(expr=f.own + f.gas + f.wind == 150)
    f.now, f.floor = (
        pyo.Constraint(expr=f.up - f.down + m.wind >= f.wind),
        pyo.Constraint(expr=f.down <= f.gas),
    )
    f.twice = pyo.Constraint(expr=2 * (f.own + f.gas + f.wind) == 300)
    f.cost = pyo.Objective(expr=m.offer * f.own + 30 * f.gas + 50 * f.up - 20 * f.down)
    m.profit = pyo.Objective(
        expr=(f.dual(f.ahead) + 2 * f.dual(f.twice)) * f.own, sense=pyo.maximize
    )
    scenarios = Scenarios({"wind": [0, 40, 90]})
    problem = wait_and_see(m, scenarios, leader=[m.offer], first_stage=[f.own, f.gas, f.wind])
    result = evaluate(problem, {"offer": 20})
    assert (result.status, result.objective) == ("converged", pytest.approx(1800))


def investors(by_hand, firms=3):
    """Cournot firms build capacity at a taxed cost, and sell it all at an uncertain price."""
    m, each = pyo.ConcreteModel(), range(firms)
    m.level, m.tax = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 20))
    if by_hand:
        m.size, m.rent, m.sales = (pyo.Var(each, bounds=(0, None)) for _ in range(3))
        price = m.level - sum(m.sales.values())
        m.builds = Complementarity(
            each, rule=lambda m, i: complements(m.size[i] >= 0, 2 + m.tax - m.rent[i] >= 0)
        )
        m.sells = Complementarity(
            each,
            rule=lambda m, i: complements(m.sales[i] + m.rent[i] - price >= 0, m.sales[i] >= 0),
        )
        m.limit = Complementarity(
            each, rule=lambda m, i: complements(m.size[i] - m.sales[i] >= 0, m.rent[i] >= 0)
        )
        sizes = list(m.size.values())
    else:
        m.firm = Follower(each)
        for f in m.firm.values():
            f.size, f.sales = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
            f.limit = pyo.Constraint(expr=f.sales <= f.size)
        for f in m.firm.values():
            price = m.level - sum(m.firm[:].sales)
            f.profit = pyo.Objective(
                expr=price * f.sales - (2 + m.tax) * f.size, sense=pyo.maximize
            )
        sizes = [m.firm[:].size]
    m.revenue = pyo.Objective(
        expr=m.tax * sum(m.size.values() if by_hand else m.firm[:].size), sense=pyo.maximize
    )
    scenarios = Scenarios({"level": [17, 20, 26]}, probabilities=[0.2, 0.7, 0.1])
    return wait_and_see(m, scenarios, leader=[m.tax], first_stage=sizes)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_nash_game_of_investors_has_its_closed_form(by_hand, size):
    """Capacity binds in every scenario, so each firm builds (20 - 2 - tax) / 4."""
    result = solve(investors(by_hand))
    assert result.status == "converged"
    assert result.leader["tax"] == pytest.approx(9, abs=1e-4)
    assert result["size" if by_hand else "firm[:].size"] == pytest.approx([2.25] * 3, abs=1e-4)


def two_settlements(wind, gas=(30,), declared=True, **options):
    """A farm offers into a day-ahead market for each hour, and pays for its imbalance."""
    m, hours = pyo.ConcreteModel(), range(len(gas))
    m.wind, m.offer = pyo.Param(hours, initialize=50, mutable=True), pyo.Var(hours, bounds=(0, 100))
    m.ahead, m.now = a, r = Follower(), Follower()
    a.wind, a.gas = pyo.Var(hours, bounds=(0, 100)), pyo.Var(hours, bounds=(0, 300))
    a.balance = pyo.Constraint(hours, rule=lambda a, t: a.wind[t] + a.gas[t] == 200)
    a.cost = pyo.Objective(expr=sum(m.offer[t] * a.wind[t] + gas[t] * a.gas[t] for t in hours))
    r.up, r.down = pyo.Var(hours, bounds=(0, 300)), pyo.Var(hours, bounds=(0, 300))
    r.balance = pyo.Constraint(
        hours, rule=lambda r, t: r.up[t] - r.down[t] == a.wind[t] - m.wind[t]
    )
    r.cost = pyo.Objective(expr=50 * sum(r.up.values()) - 10 * sum(r.down.values()))
    sold = sum(a.dual(a.balance)[t] * a.wind[t] for t in hours)
    m.revenue = pyo.Objective(expr=sold - r.cost.expr, sense=pyo.maximize)
    scenarios = wind if isinstance(wind, Scenarios) else Scenarios({"wind": wind})
    return wait_and_see(m, scenarios, leader=[m.offer], first_stage=[a] * declared, **options)


def best_schedule(wind, gas, tail=None):
    """Each hour sells one of its scenarios' winds."""
    misses = wind[:, None] - wind[None]
    revenues = np.array(gas) * wind[:, None] - np.where(misses > 0, 50, 10) * misses
    return np.sort(revenues, axis=1)[:, :tail].mean(axis=1).max(axis=0).sum()


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("gas", [(30,), (22, 41, 33)])
def test_a_day_ahead_tie_is_broken_once_for_all_scenarios(gas, declared):
    wind = np.random.default_rng(len(gas)).uniform(5, 95, (9, len(gas)))
    problem = two_settlements(wind, gas, declared)
    result = solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(best_schedule(wind, gas))
    assert evaluate(problem, {"offer": gas}).objective == pytest.approx(result.objective)
    sales = result["ahead.wind"]
    assert sales.shape == ((len(gas),) if declared else wind.shape)
    assert not np.ptp(np.broadcast_to(sales, wind.shape), axis=0).any()


@pytest.mark.parametrize("engine", ["auto", "global"])
def test_a_risk_averse_farm_sells_less(engine):
    wind = np.array([[10.0], [40], [60], [90]])
    result = solve(two_settlements(wind, risk=pysmpec.CVaR(0.75)), engine=engine)
    assert result.objective == pytest.approx(best_schedule(wind, (30,), tail=1))


WIND = np.array([[10.0], [40], [90]])


def capped(m):
    m.now.up.setub(15)


def redundant(m):
    m.ahead.again = pyo.Constraint(expr=2 * m.ahead.wind[0] + 2 * m.ahead.gas[0] == 400)
    m.revenue.expr += 2 * m.ahead.dual(m.ahead.again) * m.ahead.wind[0]


def smooth(m):
    m.now.cost.expr += pyo.exp(m.now.up[0] / 30) / 1000


@pytest.mark.parametrize(("edit", "best"), [(capped, 2300), (redundant, 2600), (smooth, 2600)])
def test_the_search_finds_the_inside_of_a_tie(edit, best):
    problem = two_settlements(WIND)
    edit(problem.model)
    assert solve(problem).objective == pytest.approx(best / 3)


def test_a_ray_of_day_ahead_prices_need_not_gain():
    m = (problem := two_settlements(WIND)).model
    m.ahead.gas.setub(100)
    m.revenue.expr = -((m.ahead.dual(m.ahead.balance)[0] - m.wind[0]) ** 2)
    result = evaluate(problem, {"offer": [10]})
    assert (result.status, result.objective) == ("converged", pytest.approx(-WIND.var()))


def test_a_kept_schedule_keeps_its_price_and_a_pessimist_gets_one_schedule():
    result = solve(problem := two_settlements(WIND))
    kept = evaluate(problem, result, Scenarios({"wind": [[0], [60]]}), keep_first_stage=True)
    assert kept.objective == pytest.approx(30 * 40 - 50 * 20 + 10 * 10)
    assert evaluate(problem, result, ties="worst").objective == pytest.approx(1000 / 3)


def test_a_certain_follower_is_early_behind_a_total_and_if_only_part_is_listed():
    m = pyo.ConcreteModel()
    m.worth, m.price = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(0, 2))
    m.f, m.g, m.total, m.gap = Follower(), Follower(), pyo.Var(), pyo.Var()
    m.g.y, m.f.amount, m.f.other = pyo.Var(), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.g.cost = pyo.Objective(expr=(m.g.y - m.price) ** 2)
    m.defined = pyo.Constraint(expr=m.total == m.g.y)
    m.later = pyo.Constraint(expr=m.gap == m.total - m.worth)
    m.f.cost = pyo.Objective(expr=(m.total - 1) * m.f.amount + m.f.other)
    m.gain = pyo.Objective(expr=(m.price + m.worth) * m.f.amount, sense=pyo.maximize)
    for listed in ([], [m.f.other]):
        problem = wait_and_see(
            m, Scenarios({"worth": [-3, 5]}), leader=[m.price], first_stage=listed
        )
        assert evaluate(problem, {"price": 1}).objective == pytest.approx(2)


def test_an_undeclared_follower_has_no_foresight_of_the_leaders_costs():
    m = pyo.ConcreteModel()
    m.worth, m.price, m.f = (
        pyo.Param(initialize=0, mutable=True),
        pyo.Var(bounds=(0, 2)),
        Follower(),
    )
    m.f.amount = pyo.Var(bounds=(0, 1))
    m.f.cost = pyo.Objective(expr=(m.price - 1) * m.f.amount)
    m.gain = pyo.Objective(expr=(m.price + m.worth) * m.f.amount, sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"worth": [-3, 5]}), leader=[m.price])
    assert solve(problem).objective == pytest.approx(2)
    assert not problem.to_pyomo().f.amount.is_indexed()


def test_an_early_follower_minimises_its_expected_cost(size):
    m = pyo.ConcreteModel()
    m.target, m.push, m.f = (
        pyo.Param(initialize=1, mutable=True),
        pyo.Var(bounds=(0, 5)),
        Follower(),
    )
    m.f.y = pyo.Var()
    m.f.cost = pyo.Objective(expr=(m.f.y - m.target**2) ** 2 - 2 * m.push * m.f.y)
    m.cost = pyo.Objective(expr=(m.f.y - 9) ** 2 + m.push**2)
    problem = wait_and_see(m, Scenarios({"target": [1, 3]}), leader=[m.push], first_stage=["f"])
    assert solve(problem)[m.f.y] == pytest.approx(7, abs=1e-5)


def test_lazy_scenarios_are_gathered(monkeypatch):
    monkeypatch.setattr(SETTINGS, "sample_scenarios", 8)
    scenarios = pysmpec.sample({"demand": uniform(5, 10)}, 40, seed=1, lazy=True)
    demand = np.sort(np.asarray(scenarios.values["demand"]))
    assert solve(newsvendor(scenarios)).objective == pytest.approx(
        max((8 - np.arange(40) / 4) * demand)
    )


def test_two_suppliers_anticipate_one_early_buyer():
    m = pyo.ConcreteModel()
    m.need, m.price, m.f = (
        pyo.Param(initialize=1, mutable=True),
        pyo.Var([0, 1], bounds=(0, 30)),
        Follower(),
    )
    m.f.buy = y = pyo.Var([0, 1], bounds=(0, None))
    m.f.cost = pyo.Objective(expr=sum((m.price[i] - m.need + y[i]) * y[i] for i in y) + y[0] * y[1])
    m.profit = pyo.Objective([0, 1], rule=lambda m, i: m.price[i] * y[i], sense=pyo.maximize)
    leaders = [(m.profit[i], [m.price[i]]) for i in y]
    game = pysmpec.solve_game(m, Scenarios({"need": [6, 18]}), leaders=leaders, first_stage=[m.f])
    assert game.status == "converged"
    assert list(game.leader.values()) == pytest.approx([4, 4], abs=1e-4)


def test_what_has_no_meaning_is_refused_by_name():
    problem = newsvendor(DEMAND)
    m, f = problem.model, problem.model.retailer

    def refuses(words, *first_stage):
        with pytest.raises(pysmpec.ModelError, match=words):
            wait_and_see(m, problem.scenarios, leader=[m.wholesale], first_stage=first_stage)

    refuses("the leader decides 'wholesale'", m.wholesale)
    refuses("lists the dual", f.dual(f.stock))
    refuses("'retailer.sold' is decided before .* uncertain bound", f)
    refuses("Constraint", f.stock)
    with pytest.raises(pysmpec.ModelError, match="first_stage ties them together"):
        pysmpec.sensitivity(problem, solve(problem), [m.demand])
    f.exact = pyo.Constraint(expr=f.order == m.demand)
    refuses("'retailer.exact' is an equality", f.order)


@pytest.mark.parametrize("risk", [None, pysmpec.CVaR(0.5, 0.5)])
def test_an_integer_follower_has_no_foresight_either(risk):
    m = pyo.ConcreteModel()
    m.worth, m.f = pyo.Param([0, 1], initialize=0, mutable=True), Follower()
    m.allow, m.f.take = pyo.Var(within=pyo.Binary), pyo.Var([0, 1], within=pyo.Binary)
    m.f.one = pyo.Constraint(expr=sum(m.f.take.values()) <= m.allow)
    m.f.gain = pyo.Objective(expr=sum(m.f.take.values()), sense=pyo.maximize)
    m.gain = pyo.Objective(expr=sum(m.worth[j] * m.f.take[j] for j in (0, 1)), sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"worth": [[8, 0], [2, 9]]}), leader=[m.allow], risk=risk)
    assert solve(problem).objective == pytest.approx(3.5 if risk else 5)


def test_a_unit_is_committed_before_the_load_is_known():
    """It saves 20 on an expected 50 MW, so it is committed for a fee of up to 1,000."""
    m = pyo.ConcreteModel()
    m.load_, m.fee, m.f = (
        pyo.Param(initialize=1, mutable=True),
        pyo.Var(bounds=(0, 2000)),
        Follower(),
    )
    f = m.f
    f.on, f.cheap, f.dear = (
        pyo.Var(within=pyo.Binary),
        pyo.Var(bounds=(0, None)),
        pyo.Var(bounds=(0, None)),
    )
    f.room, f.balance = (
        pyo.Constraint(expr=f.cheap <= 80 * f.on),
        pyo.Constraint(expr=f.cheap + f.dear == m.load_),
    )
    f.cost = pyo.Objective(expr=m.fee * f.on + 10 * f.cheap + 30 * f.dear)
    m.gain = pyo.Objective(expr=m.fee * f.on, sense=pyo.maximize)
    scenarios = Scenarios({"load_": [40, 120]}, probabilities=[0.75, 0.25])
    result = solve(wait_and_see(m, scenarios, leader=[m.fee], first_stage=[f.on]))
    assert (result.objective, result[f.on]) == pytest.approx((1000, 1))
    assert result[f.dual(f.balance)] == pytest.approx([10, 30])
