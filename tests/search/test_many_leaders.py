"""Models with many leader's variables, whose derivatives are sparse."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import Complementarity, complements
from scipy import optimize, sparse

import pysmpec
from benchmarks import families
from pysmpec.backends.kernel import linearise, lu_sparse
from pysmpec.backends.kernel.sparsity import probes_for
from pysmpec.core.clock import Clock
from pysmpec.core.schedule import Stage
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import Request, Shards
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.blocks import Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.search.smoothing.hessian import ReducedHessian
from pysmpec.search.smoothing.leader import LeaderNlp
from pysmpec.search.smoothing.margins import Margins
from pysmpec.search.smoothing.penalty import Penalised
from pysmpec.search.smoothing.working_set import WorkingSet

GOODS = 30
MARKETS = np.array([60.0, 95.0, 150.0])


def stall(extra):
    """Goods come in twos that crowd each other out, and a fee bears on all of them."""
    m, goods = pyo.ConcreteModel(), range(GOODS)
    m.price, m.fee = pyo.Var(goods, bounds=(1, 14), initialize=5), pyo.Var(bounds=(0, 3))
    m.sales, m.total = pyo.Var(goods), pyo.Var()
    m.market = pyo.Param(initialize=100, mutable=True)

    def demand(m, i):
        wanted = m.market - 12 * m.price[i] + m.price[(i + 1) % GOODS] - m.fee**2
        crowded = m.sales[i] + 1e-4 * m.sales[i] ** 3 + 0.2 * m.sales[i ^ 1]
        return complements(m.sales[i] + 0.1 * m.price[i] >= 0, crowded >= wanted)

    m.demand = Complementarity(goods, rule=demand)
    m.adding = pyo.Constraint(expr=m.total == sum(m.sales.values()))
    m.stock = pyo.Constraint(goods, rule=lambda m, i: m.sales[i] ** 2 <= 900 + 20 * i)
    m.revenue = pyo.Objective(expr=-pyo.sum_product(m.price, m.sales) - m.fee * m.total)
    scenarios = pysmpec.Scenarios({"market": MARKETS})
    return pysmpec.wait_and_see(m, scenarios, leader=[m.price, m.fee], **extra(m))


def symmetric(pattern, entries, size):
    lower = sparse.coo_array((entries, pattern), (size, size)).toarray()
    assert not np.triu(lower, 1).any()
    return lower + np.tril(lower, -1).T


def held(m, goods=(3, 8)):
    m.floor = pyo.Constraint(expr=sum(m.sales[i] for i in goods) >= 20 * len(goods))
    return {"hold": {m.floor: pysmpec.CVaR(0.5)}}


@pytest.mark.parametrize(
    "make",
    [
        lambda: stall(lambda _: {}),
        lambda: stall(held),
        lambda: stall(lambda m: held(m, range(GOODS))),
        lambda: stall(lambda _: {"risk": pysmpec.CVaR(0.6, 0.7)}),
        lambda: families.shop(GOODS, 100, stock=90, risk=pysmpec.CVaR(0.8)),
        lambda: families.shop(GOODS, 4, stock=90, risk=pysmpec.CVaR(0.6)),
        lambda: families.shop(120, 3, stock=90, crowding=0.02),
    ],
    ids=[
        "in twos",
        "held",
        "a held total",
        "averse",
        "averse among many",
        "averse among few",
        "fading",
    ],
)
def test_sparse_derivatives_match_finite_differences(make):
    instance, stage = scaled(Lowering(read(make())).instance), Stage.at(0.05)
    reduction = Reduction(instance, Clock())
    system, tables = reduction.system, (instance.data, instance.probabilities)
    for each in (system, *(reduction.held or ())[1:]):
        assert each.probes.products < system.leaders / 3
    pool = Shards(system, reduction.audit, *tables, system.start, reduction.held, reduction.tail)
    working_set, rows = WorkingSet(reduction), np.arange(len(reduction.rows))
    assert working_set.add(rows, instance.data[1 + rows % 2]) == len(rows) >= GOODS
    x = reduction.program.inside(reduction.program.start, 0.3)[: system.leaders]
    x *= np.random.default_rng(0).uniform(0.9, 1.1, len(x))
    margins = Margins(reduction, pool, instance.probabilities)
    request = Request(x, np.zeros(0), stage.mu, stage.eps, 1e-14)
    leader = LeaderNlp(
        pool, ReducedHessian(reduction, len(instance)), margins, working_set, request, False
    )
    none, wide = np.zeros(len(working_set)), Stage(1.0, 1.0, 0.0)
    multipliers = Penalised(leader, none, none, wide).multipliers(x)  # So the Hessian is exact.
    nlp = Penalised(leader, none, multipliers, wide)

    gradient = nlp.gradient(x)
    hessian = symmetric(nlp.hessian_pattern, nlp.hessian(x, np.zeros(0), 1.0), len(x))
    if leader.border.size:
        root = sparse.csr_array((leader.border.rows(x), leader.border.pattern)).toarray()
        hessian += root.T @ root
    for k in range(len(x) - 1, -1, -4):
        move = 1e-5 * np.eye(len(x))[k]
        rise = nlp.objective(x + move) - nlp.objective(x - move)
        assert gradient[k] == pytest.approx(rise / 2e-5, rel=1e-5, abs=1e-7)
        rise = nlp.gradient(x + move) - nlp.gradient(x - move)
        assert hessian[k] == pytest.approx(rise / 2e-5, rel=1e-4, abs=1e-6)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 60), st.booleans())
def test_a_matrix_is_recovered_from_its_products(seed, size, has_hub):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 1 / size)
    matrix[rng.integers(size)] += has_hub
    matrix += matrix.T
    marks = sparse.csr_array(abs(matrix))
    probes = probes_for(sparse.eye_array(size, format="csr"), marks, size)
    products = np.array([matrix @ (probes.colours == k) for k in range(probes.products)])
    assert symmetric(probes[:2], products.ravel()[probes.places], size) == pytest.approx(matrix)


def test_many_prices_with_a_stock_of_each():
    """Where every good sells in every scenario, the prices solve one linear system."""
    mean, largest = np.outer([165, 190], families.shop_shares(GOODS))
    slopes = 12 * np.eye(GOODS) - np.roll(np.eye(GOODS), 1, axis=1)
    result = pysmpec.solve(families.shop(GOODS, markets=(140, 190)), starts=1)
    assert np.array(result["price"]) == pytest.approx(np.linalg.solve(slopes + slopes.T, mean))

    tight = pysmpec.solve(families.shop(GOODS, markets=(140, 190), stock=70), starts=1)
    assert tight.status == "converged"
    assert np.array(tight["price"]) == pytest.approx(np.linalg.solve(slopes, largest - 70))


def test_the_tail_of_few_scenarios_needs_no_full_hessian():
    """With CVaR at the worst of four markets alone, the best prices are that market's."""
    problem = families.shop(200, 4, (140, 190), total=1e5, risk=pysmpec.CVaR(0.8))
    instance = scaled(Lowering(read(problem)).instance)
    hessian = ReducedHessian(Reduction(instance, Clock()), len(instance))
    assert len(hessian.pattern[0]) + len(hessian.border_pattern[0]) < 10 * 200
    slopes = 12 * np.eye(200) - np.roll(np.eye(200), 1, axis=1)
    best = np.linalg.solve(slopes + slopes.T, 140 * families.shop_shares(200))
    assert np.array(pysmpec.solve(problem, starts=1)["price"]) == pytest.approx(best)


def test_the_iterations_do_not_grow_with_the_rows_that_bind():
    few, many = (pysmpec.solve(families.shop(n, 8, stock=110), starts=1) for n in (20, 300))
    assert few.status == many.status == "converged"
    assert many.history["iterations"].sum() < 1.5 * few.history["iterations"].sum()


def test_thousands_of_followers_in_one_sparse_block_are_proven_unique():
    blocks = Structure(scaled(Lowering(read(families.shop(1600, 2, crowding=0.2))).instance)).blocks
    assert [(each.kind, each.pairs) for each in blocks] == [("unique", 1600)]


def test_many_prices_with_a_limit_on_all_sales():
    goods, limit = 100, 7500
    problem = families.shop(goods, 4, markets=(140, 190), total=limit)
    mean, largest = np.outer([165, 190], families.shop_shares(goods))
    slopes = 12 * np.eye(goods) - np.roll(np.eye(goods), 1, axis=1)

    def prices(shadow):
        return np.linalg.solve(slopes + slopes.T, mean + shadow * slopes.sum(axis=0))

    shadow = optimize.brentq(lambda s: (largest - slopes @ prices(s)).sum() - limit, 0, 20)
    result = pysmpec.solve(problem, starts=1)
    assert result.status == "converged"
    assert np.array(result["price"]) == pytest.approx(prices(shadow))


def test_a_start_is_moved_onto_many_sparse_rows():
    problem = families.shop(300, 2)
    m = problem.model
    m.ladder = pyo.Constraint(range(299), rule=lambda m, i: m.price[i] - m.price[i + 1] <= 0.5)
    feasible_set = LeaderFeasibleSet(Lowering(read(problem)).instance.program, 1e-6)
    prices = feasible_set.projected(np.random.default_rng(0).uniform(1, 14, 300))
    assert np.diff(prices).min() == pytest.approx(-0.5, abs=1e-8)


def tariff(hours, scenarios, crowding=0.0, **extra):
    """Each hour's use has its own noise, and falls with the price and with the mean use."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(1)
    m.hours = pyo.RangeSet(0, hours - 1)
    m.price, m.use, m.total = pyo.Var(m.hours, bounds=(5, 400)), pyo.Var(m.hours), pyo.Var()
    m.base = pyo.Param(m.hours, initialize=900, mutable=True)
    m.spot = pyo.Param(initialize=70, mutable=True)

    def demand(m, i):
        wanted = m.base[i] - 4 * m.price[i] + 0.5 * m.price[(i + 1) % hours]
        wanted -= crowding * m.total / hours if crowding else 0
        return complements(m.use[i] >= 0, m.use[i] >= wanted)

    m.demand = Complementarity(m.hours, rule=demand)
    if crowding:
        m.adding = pyo.Constraint(expr=m.total == sum(m.use.values()))
    profit = sum((m.price[i] - m.spot) * m.use[i] for i in m.hours)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    noise = rng.normal(size=(scenarios, 1)) + rng.normal(size=(scenarios, hours))
    drawn = pysmpec.Scenarios({"base": 900 + 90 * noise, "spot": rng.uniform(40, 110, scenarios)})
    return pysmpec.wait_and_see(m, drawn, leader=[m.price], **extra)


def test_an_averse_leader_prices_no_hour_out_of_the_market():
    problem = tariff(100, 258, risk=pysmpec.CVaR(0.9))
    result = pysmpec.solve(problem, starts=1)
    neutral = pysmpec.solve(replace(problem, risk=None), starts=1)
    assert (result.status, max(result["price"]) < 200) == ("converged", True)
    near = pysmpec.solve(problem, starts=1, warm_start=neutral)
    assert result.objective == pytest.approx(near.objective, rel=1e-5)


def test_a_total_does_not_fill_the_factors():
    instance = scaled(Lowering(read(tariff(200, 1, crowding=0.3))).instance)
    system = Reduction(instance, Clock(), is_curved=False).system
    columns, n = system.columns, system.unknowns
    entries = np.random.default_rng(0).uniform(1, 2, system.entries)
    is_total = columns.row_lengths[columns.rows] == n
    entries[is_total] /= n  # As in scaled units.
    factors, right = linearise.allocate(system, 1).factors, np.ones((n, 1))
    lu_sparse.factor(columns, entries, factors, 0)
    assert factors.marks[0, -1] < 5 * n
    lu_sparse.solve(columns, factors, right, 0, False)
    matrix = sparse.csc_array((entries, columns.rows, columns.starts))
    assert matrix @ right[columns.order, 0] == pytest.approx(np.ones(n))
