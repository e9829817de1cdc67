"""The global engine's bounds, against enumeration."""

import json
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import Lp, duel, newsvendor
from reference import Random, kink, kink_problem, pair

import pysmpec
from pysmpec import Follower, Scenarios, evaluate, solve, wait_and_see
from pysmpec.backends import scip
from pysmpec.core.clock import Clock
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.equilibria.oracle import Oracle
from pysmpec.search import bounds, driver, loop
from pysmpec.search.bounds import PROVERS
from pysmpec.search.bounds.polytope import Polytope
from pysmpec.search.protocol import Answer

SEEDS = st.integers(0, 10**6)


def assert_proven(result, best, sense=1):
    slack = max(1, abs(best))
    assert (result.status, result.engine) == ("converged", "global"), result.message
    assert sense * (result.bound - best) <= 1e-7 * slack
    assert result.objective == pytest.approx(best, abs=1e-4 * slack)
    assert (
        result.gap == abs(result.objective - result.bound) / max(1, abs(result.objective)) <= 1e-4
    )


@pytest.fixture
def unaided(monkeypatch):
    """The provers get the model's own start for their incumbent, and none is proven beforehand."""
    run_plan = loop.run_plan

    def from_the_start(run, plan, warm, searches):
        if not searches:
            return run_plan(run, plan, warm, searches)
        instance = plan.structure.instance
        start = instance.program.inside(instance.program.start, 0)[: instance.program.first_stage]
        return Answer(instance, Oracle(run, plan.structure).evaluate(start).unfinished(), [])

    for caller in (driver, loop):
        monkeypatch.setattr(caller, "run_plan", from_the_start)


@settings(max_examples=8)
@given(SEEDS, st.booleans(), st.sampled_from([None, 1.5]))
def test_the_bound_of_a_random_problem_is_its_enumerated_optimum(seed, singular, recourse_cost):
    case = Random.draw(seed, singular=singular)
    result = solve(case.problem(recourse_cost), engine="global", starts=1)
    assert_proven(result, case.enumerated(recourse_cost))


def offers(seed, count, **more):
    """Units offer into one market, in small whole numbers, so that all kinds of ties occur."""
    rng, m, own = np.random.default_rng(seed), pyo.ConcreteModel(), range(count)
    size, fuel = 10 * rng.integers(1, 4, count + 3), rng.integers(0, 5, count)
    rivals, demand = rng.integers(1, 7, 3), 5 * rng.integers(1, size.sum() // 5, 4)
    m.demand, m.offer = pyo.Param(initialize=10, mutable=True), pyo.Var(own, bounds=(0, 7))
    m.market = f = Follower()
    f.output = pyo.Var(range(count + 3), bounds=lambda _, g: (0, int(size[g])))
    f.balance = pyo.Constraint(expr=sum(f.output.values()) == m.demand)
    bids = [*m.offer.values(), *rivals.tolist()]
    f.cost = pyo.Objective(expr=sum(bid * f.output[g] for g, bid in enumerate(bids)))
    profit = sum((f.dual(f.balance) - int(fuel[g])) * f.output[g] for g in own)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)

    def earned(bids, load):
        bids = np.r_[bids, rivals]
        price = min(p for p in bids if size[bids <= p].sum() > load)
        order = np.lexsort([-np.r_[price - fuel, 0, 0, 0], bids])
        output = np.clip(load - np.cumsum(size[order]) + size[order], 0, size[order])
        return (price - fuel) @ output[np.argsort(order)][:count]

    table = [[earned(bids, load) for load in demand] for bids in product(range(8), repeat=count)]
    return wait_and_see(m, Scenarios({"demand": demand}), leader=[m.offer], **more), np.array(table)


@pytest.mark.parametrize("prover", PROVERS, ids=lambda each: each.__name__)
@pytest.mark.parametrize(("seed", "count"), [(0, 1), (1, 1), (2, 2), (3, 2), (4, 3)])
def test_each_prover_finds_and_proves_the_best_offers(prover, seed, count, unaided, monkeypatch):
    monkeypatch.setattr(bounds, "PROVERS", (prover, *PROVERS))
    problem, profits = offers(seed, count)
    assert_proven(solve(problem, engine="global"), profits.mean(axis=1).max(), -1)


@pytest.mark.parametrize("count", [1, 2])
def test_a_bound_holds_under_risk(count, unaided):
    problem, profits = offers(5, count, risk=pysmpec.CVaR(0.5, 1.0))
    result = solve(problem, engine="global")
    on_grid = np.sort(profits, axis=1)[:, :2].mean(axis=1).max()
    assert (result.status, result.bound >= on_grid - 1e-7) == ("converged", True)


@settings(max_examples=6)
@given(SEEDS, st.sampled_from(["b", "bc", "btop"]))
def test_no_decision_beats_the_bound_of_a_degenerate_program(seed, uncertain):
    case = Lp.draw(seed, [k for k in ("b", "c", "top") if k in uncertain], count=3)
    result = solve(case.problem(), engine="global", starts=1)
    points = np.random.default_rng(seed).integers(0, 5, (12, len(case.likes))) / 2
    costs = [np.mean([case.outcome(k, x) for k in range(3)]) for x in [result["x"], *points]]
    assert (result.status, result.objective) == ("converged", pytest.approx(costs[0], abs=1e-4))
    assert result.bound <= min(costs) + 1e-6


def test_a_tie_can_beat_both_its_sides(unaided):
    """At a price of 5 the buyer is indifferent about both goods, and takes the one that pays."""
    m = pyo.ConcreteModel()
    m.price, m.most = pyo.Var(bounds=(0, 9)), pyo.Param(initialize=1, mutable=True)
    m.buyer = f = Follower()
    f.take = pyo.Var(range(2), bounds=(0, m.most))
    f.cost = pyo.Objective(expr=(m.price - 5) * (f.take[0] + f.take[1]))
    m.cost = pyo.Objective(expr=f.take[0] - f.take[1] + m.price / 100)
    problem = wait_and_see(m, Scenarios({"most": [1, 3]}), leader=[m.price])
    assert_proven(solve(problem, engine="global"), -1.95)


def test_a_tie_at_the_edge_of_feasibility_counts(unaided):
    """Only at x = 6 may y be positive, and beyond that there is no equilibrium."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Param(initialize=6, mutable=True)
    m.reply, m.cap = pair(m.y >= 0, m.d - m.x >= 0), pyo.Constraint(expr=m.y <= 10)
    for sign in (1, -1):
        m.reply.set_value((m.y >= 0, sign * (m.d - m.x) >= 0))
        m.cost = pyo.Objective(expr=sign * m.x - m.y)
        problem = wait_and_see(m, Scenarios({"d": [6]}), leader=[m.x])
        assert_proven(solve(problem, engine="global"), sign * 6 - 10)
        del m.cost


def test_many_cells_are_refined_until_the_gap_closes(unaided):
    """Capacity earns 40 wherever demand exceeds it, and else 15. It costs 20."""
    m, demand = pyo.ConcreteModel(), np.random.default_rng(0).uniform(0, 1000, 5000)
    m.size, m.demand = pyo.Var(bounds=(0, 900)), pyo.Param(initialize=1, mutable=True)
    m.market = f = Follower()
    f.dear, f.away = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    f.balance = pyo.Constraint(expr=m.size + f.dear - f.away == m.demand)
    f.cost = pyo.Objective(expr=40 * f.dear - 15 * f.away)
    m.profit = pyo.Objective(expr=(f.dual(f.balance) - 20) * m.size, sense=pyo.maximize)
    sizes = np.sort(demand)
    best = (sizes * (25 * (1 - np.arange(5000) / 5000) - 5)).max()
    problem = wait_and_see(m, Scenarios({"demand": demand}), leader=[m.size])
    assert_proven(solve(problem, engine="global"), best, -1)


def test_a_polytope_splits_into_parts_with_the_right_vertices():
    cube = Polytope.box(np.zeros(3), np.ones(3))
    above, on, below = cube.split(cube.vertices.sum(axis=1) - 1.5)
    assert [len(each.vertices) for each in (above, on, below)] == [10, 6, 10]
    halves = above.split(above.vertices[:, 0] - above.vertices[:, 1])
    assert [len(each.vertices) for each in halves] == [8, 4, 8]


def wells():
    """A narrow well at x = 7.3, which a local solve from zero does not see."""
    m = kink()
    m.cost.expr = 0.01 * m.x**2 + 0.01 * m.y - 3 * pyo.exp(-400 * (m.x - 7.3) ** 2)
    return wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x])


def test_the_proof_finds_what_the_search_missed(tmp_path):
    rows = []
    assert solve(wells(), starts=1).objective > -0.1
    result = solve(wells(), starts=1, engine="global", progress=rows.append)
    x = np.linspace(7.2, 7.4, 200_001)
    assert_proven(result, (0.01 * x**2 + 0.01 * (x - 2) - 3 * np.exp(-400 * (x - 7.3) ** 2)).min())
    assert (rows[-1]["bound"], rows[-1]["gap"]) == pytest.approx((result.bound, result.gap))
    assert "proven optimal yes" in " ".join(str(result).split())
    result.save(tmp_path / "proof.smpec")
    loaded = pysmpec.load_result(tmp_path / "proof.smpec")
    assert (loaded.bound, loaded.gap, loaded.engine) == (result.bound, result.gap, "global")


@pytest.mark.parametrize("status", [Status.TIME_LIMIT, Status.INTERRUPTED])
def test_a_stop_keeps_the_point_and_the_bound(status, monkeypatch):
    clock = Clock(120)  # The proof takes many minutes, so a missed stop must not wait for it.
    monkeypatch.setattr("pysmpec.solving.Clock", lambda _: clock)
    monkeypatch.setattr(SETTINGS, "seconds_between_bounds", 0)

    rows = []

    def stop(row):
        if np.isfinite(row.get("bound", np.inf)):
            rows.append(row)
            vars(clock).update(
                {"_interrupted": True} if status == "interrupted" else {"_deadline": -np.inf}
            )

    case = Random.draw(1, pairs=9, scenarios=6, leaders=3)
    result = solve(case.problem(), engine="global", starts=1, gap=0, progress=stop)
    assert (result.status, result.residual <= 1e-6) == (status, True)
    assert -np.inf < result.bound < result.objective
    assert len(rows) < 100


def test_the_default_engine_gives_a_bound_only_where_it_is_free():
    free, local = solve(newsvendor([60, 80, 100])), solve(kink_problem())
    assert (free.bound, free.gap) == (free.objective, 0)
    assert (local.bound, local.gap, solve(duel([100, 300])).bound) == (-np.inf, np.inf, np.inf)
    assert evaluate(newsvendor([60, 80]), {"order": 70}).bound == -np.inf


def test_an_unbounded_branch_is_not_lost():
    """The integer search ends at n = 3. Along x = 2 n the profit has no limit."""
    m = pyo.ConcreteModel()
    m.n, m.x = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    m.y, m.q = pyo.Var(range(2)), pyo.Param(range(2), initialize=1, mutable=True)
    m.first = pair(m.y[0] >= 0, m.y[1] + m.n - 2 * m.x + m.q[0] >= 0)
    m.second = pair(m.y[1] >= 0, 2 * m.n + m.x - m.y[0] + m.q[1] >= 0)
    m.limit = pyo.Constraint(expr=m.y[1] <= 2 * m.y[0])
    m.cost = pyo.Objective(expr=2 * m.n - m.x + m.y[0] - 2 * m.y[1])
    scenarios = Scenarios({"q": [[0, -6], [-2, 2], [1, 3]]}, [3 / 7, 3 / 7, 1 / 7])
    result = solve(wait_and_see(m, scenarios, leader=[m.n, m.x]), engine="global")
    assert (result.status, result.bound) == ("unbounded", -np.inf)


def test_infeasible_and_unbounded_are_proven():
    problem = kink_problem()
    m = problem.model
    m.band = pyo.Constraint(expr=(m.y - 1) ** 2 <= 0.25)  # The two scenarios' y are 2 apart.
    result = solve(problem, engine="global")
    assert (result.status, result.bound, "it is proven" in result.message) == (
        "infeasible",
        np.inf,
        True,
    )
    m.band.deactivate()
    m.x.bounds, m.cost.expr = (0, None), 0.5 * m.x - m.y
    result = solve(problem, engine="global")
    assert (result.status, result.bound) == ("unbounded", -np.inf)
    assert result.message.startswith("The problem is unbounded.")


@pytest.mark.parametrize("uses_dual", [False, True])
def test_a_follower_without_multipliers_is_not_cut_off(uses_dual):
    """The follower wants y high, with y^2 <= x. At x = 0, which is best, it has no multiplier."""
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(0, 4), initialize=2), pyo.Param(initialize=1, mutable=True)
    m.f = f = Follower()
    f.y = pyo.Var(bounds=(-5, 5))
    f.room, f.cost = pyo.Constraint(expr=f.y**2 <= m.x), pyo.Objective(expr=-m.d * f.y)
    m.cost = pyo.Objective(expr=3 * f.y - m.x + (f.dual(f.room) * f.y / m.d if uses_dual else 0))
    problem = wait_and_see(m, Scenarios({"d": [1]}), leader=[m.x])
    result = solve(problem, engine="global", time_limit=2)
    assert result.bound <= 0.5 * uses_dual + 1e-6
    assert result.status != "converged" or result.objective < 0.5 * uses_dual + 1e-3


def test_what_cannot_be_bounded_is_refused_with_the_remedy():
    problem = kink_problem()
    problem.model.cost.expr += pyo.atan(problem.model.x)
    with pytest.raises(pysmpec.ModelError, match=r"cannot bound atan.*default engine"):
        solve(problem, engine="global")


def test_a_bound_that_a_feasible_point_beats_is_discarded(monkeypatch):
    real = scip.minimise
    monkeypatch.setattr(scip, "minimise", lambda *a: (o := real(*a))._replace(bound=o.bound + 1))
    result = solve(kink_problem(), engine="global")
    assert (result.status, result.bound) == ("iteration_limit", -np.inf)
    assert "discarded" in result.message


@pytest.mark.parametrize("gap", [-1, 1, "0.1", float("nan"), True])
def test_a_bad_gap_is_named(gap):
    with pytest.raises(pysmpec.DataError, match="gap must be"):
        solve(kink_problem(), engine="global", gap=gap)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_sipp_is_optimal_only_with_a_proof(sense):
    m, sipp = kink(), pyo.SolverFactory("sipp")
    m.cost.expr, m.cost.sense = int(sense) * m.cost.expr, sense
    assert sipp.solve(m).solver.termination_condition == "locallyOptimal"
    for outcome in (
        sipp.solve(m, engine="global"),
        sipp.solve(m, options_string="engine=global gap=1e-5"),
    ):
        assert outcome.solver.termination_condition == "optimal"
        low, high = outcome.problem.lower_bound, outcome.problem.upper_bound
        assert low <= high and (low, high) == pytest.approx((-1.25 * int(sense),) * 2, abs=2e-4)


def test_the_command_line_and_the_preset(capsys):
    from models import plant_investment
    from pysmpec.cli.main import main

    assert pysmpec.preset("global") == {"engine": "global", "gap": 1e-4}
    assert (
        main(["solve", plant_investment.__file__, "--engine", "global", "--gap", "1e-3", "--json"])
        == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert (printed["engine"], printed["gap"], printed["bound"]) == (
        "global",
        0,
        printed["objective"],
    )


@settings(max_examples=5)
@given(SEEDS, st.sampled_from([pysmpec.Mean(), pysmpec.Chance(0.75), pysmpec.CVaR(0.5)]))
def test_a_held_cap_on_an_offer_against_the_extensive_form(seed, how):
    plain, _ = offers(seed, 1)
    m = plain.model
    m.cap = pyo.Constraint(expr=m.market.output[0] <= 8)
    problem = wait_and_see(m, plain.scenarios, leader=[m.offer], hold={m.cap: how})
    result, proof = solve(problem), solve(problem, engine="global")
    assert result.status == proof.status
    assert result.status != "converged" or result.objective == pytest.approx(proof.bound, abs=0.02)
