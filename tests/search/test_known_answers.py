"""One set of problems with known answers, over every registered solver, engine and rewrite."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
import test_first_stage
from markets import duel, newsvendor
from reference import kink, kink_problem, pair

import pysmpec
from pysmpec import Scenarios, wait_and_see
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria import SOLVERS, oracle
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.blocks import Structure
from pysmpec.program.reformulations import REWRITES
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.stages import among
from pysmpec.search import driver, plan


class Known(NamedTuple):
    problem: Any
    decision: dict
    objective: float


def two_equilibria():
    # y is 0 or x + d, and the leader likes the second.
    m = kink()
    m.x.setlb(0)
    m.reply.set_value((m.y >= 0, m.x + m.d - m.y >= 0))
    return Known(wait_and_see(m, Scenarios({"d": [1, 3, 1, 3]}), leader=[m.x]), {"x": 2.5}, -4.25)


def crates():
    # Whole crates of 30 cover a demand of 50 or 100, and the store holds what is ordered.
    m = pyo.ConcreteModel()
    m.d, m.room = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 200))
    m.crates, m.short = pyo.Var(within=pyo.NonNegativeIntegers), pyo.Var(bounds=(0, None))
    m.fits = pyo.Constraint(expr=30 * m.crates <= m.room)
    m.served = pyo.Constraint(expr=30 * m.crates + m.short >= m.d)
    m.cost = pyo.Objective(expr=m.room + 3 * m.short)
    roles = {"leader": [m.room], "second_stage": [m.crates, m.short]}
    return Known(wait_and_see(m, Scenarios({"d": [50, 100]}), **roles), {"room": 90}, 105)


def pallets():
    # Only whole pallets of 30 can be ordered, at 1 a unit. A unit short costs 3.
    m = pyo.ConcreteModel()
    m.d, m.short = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, None))
    m.pallets = pyo.Var(within=pyo.NonNegativeIntegers)
    m.served = pyo.Constraint(expr=30 * m.pallets + m.short >= m.d)
    m.cost = pyo.Objective(expr=30 * m.pallets + 3 * m.short)
    roles = {"leader": [m.pallets], "second_stage": [m.short]}
    return Known(wait_and_see(m, Scenarios({"d": [50, 100]}), **roles), {"pallets": 3}, 105)


def service():
    # One unit short on average leaves 3 short of the largest demand.
    plain = newsvendor([60, 80, 100])
    m = plain.model
    m.served = pyo.Constraint(expr=m.demand - m.sold <= 1)
    roles = {"leader": [m.order], "second_stage": [m.sold], "hold": {m.served: pysmpec.Mean()}}
    return Known(wait_and_see(m, plain.scenarios, **roles), {"order": 97}, 291 - 8 * 237 / 3)


def cubic():
    # y is the cube root of d x.
    m = kink()
    m.x.bounds, m.cost.expr = (0.1, 9), m.x - 2 * m.y
    m.reply.set_value((m.y >= 0, m.y**3 >= m.d * m.x))
    return Known(wait_and_see(m, Scenarios({"d": [1, 8]}), leader=[m.x]), {"x": 1}, -2)


def distance():
    # y = max(d - x, 0), and the mean of |y - 4| is least at the median.
    m = kink()
    m.x.bounds, m.cost.expr = (0, 20), abs(m.y - 4) + m.x / 100
    m.reply.set_value((m.y >= 0, m.y >= m.d - m.x))
    return Known(
        wait_and_see(m, Scenarios({"d": [8, 10, 13]}), leader=[m.x]), {"x": 6}, 5 / 3 + 0.06
    )


def smooth_second_stage():
    m = kink()
    m.w = pyo.Var(bounds=(0.01, None))
    m.cost.expr += m.w - m.d * pyo.log(m.w)
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x], second_stage=[m.w])
    return Known(problem, {"x": 2.25}, -9 / 16 + 2 - 1.5 * np.log(3))


def withholding():
    # The price is 50 until the sale displaces the dearest unit, and then 20. Capacity costs 20.
    m = pyo.ConcreteModel()
    m.demand, m.size = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 90))
    m.sale = pyo.Var(bounds=(0, 90))
    m.fits = pyo.Constraint(expr=m.sale <= m.size)
    m.market = f = pysmpec.Follower()
    f.cheap, f.dear = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
    f.balance = pyo.Constraint(expr=f.cheap + f.dear + m.sale == m.demand)
    f.cost = pyo.Objective(expr=20 * f.cheap + 50 * f.dear)
    m.cost = pyo.Objective(expr=20 * m.size - f.dual(f.balance) * m.sale)
    scenarios = Scenarios({"demand": [140, 160]})
    problem = wait_and_see(m, scenarios, leader=[m.size], second_stage=[m.sale])
    return Known(problem, {"size": 60}, -1300)


def numeraire():
    # The last equality follows from the others.
    m = kink()
    m.w = pyo.Var()
    m.link, m.implied = pyo.Constraint(expr=m.w == m.y), pyo.Constraint(expr=2 * m.w == 2 * m.y)
    return Known(wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x]), {"x": 2.25}, -9 / 16)


def complementary_leader():
    m = kink()
    m.z = pyo.Var(bounds=(0, 5))
    m.either, m.cost.expr = pair(m.x >= 0, m.z >= 0), m.cost.expr + (m.z - 1) ** 2
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x, m.z])
    return Known(problem, {"x": 2.25, "z": 0}, 7 / 16)


def whole_tickets():
    # A buyer takes one ticket that it values at 6 or 10, if the price is no higher.
    m = pyo.ConcreteModel()
    m.worth, m.price = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 20))
    m.buyer = f = pysmpec.Follower()
    f.buys = pyo.Var(within=pyo.Binary)
    f.loss = pyo.Objective(expr=(m.price - m.worth) * f.buys)
    m.cost = pyo.Objective(expr=-m.price * f.buys)
    problem = wait_and_see(m, Scenarios({"worth": [6, 10]}), leader=[m.price])
    return Known(problem, {"price": 6}, -6)


CASES = {
    "kink": lambda: Known(kink_problem(), {"x": 2.25}, -9 / 16),
    "duel": lambda: Known(duel([50, 150]), {"offer": 30}, 2000),
    "newsvendor": lambda: Known(newsvendor([60, 80, 100]), {"order": 80}, 240 - 8 * 220 / 3),
} | {
    each.__name__: each
    for each in (
        *(two_equilibria, cubic, distance, smooth_second_stage),
        *(crates, pallets, service, withholding, numeraire, complementary_leader),
        whole_tickets,
    )
}


def structure_of(problem):
    return driver.plan_of(Lowering(read(problem)).instance).structure


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_plan_gives_the_known_answer(case):
    problem, decision, objective = case()
    result = pysmpec.solve(problem)
    assert (result.status, result.objective) == ("converged", pytest.approx(objective, abs=1e-6))
    assert result.leader == pytest.approx(decision, abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda each: each.__name__)
def test_each_solver_answers_what_it_does_not_refuse(solver, monkeypatch):
    monkeypatch.setattr(oracle, "SOLVERS", (solver, *SOLVERS))
    monkeypatch.setattr(SETTINGS, "shared_basis_entries", 0)
    taken = 0
    for problem, decision, objective in (case() for case in CASES.values()):
        structure = structure_of(problem)
        if any(not solver.refusal(structure, block) for block in structure.blocks):
            result, taken = pysmpec.evaluate(problem, decision), taken + 1
            assert result.status == "converged"
            assert result.objective == pytest.approx(objective, abs=1e-5), decision
    assert taken


@pytest.mark.parametrize("search", plan.SEARCHES, ids=lambda each: each.__name__)
def test_each_search_solves_what_it_does_not_refuse(search, monkeypatch):
    monkeypatch.setattr(plan, "SEARCHES", (search, *plan.SEARCHES))
    monkeypatch.setattr(SETTINGS, "many_decisions", 0)
    monkeypatch.setattr(SETTINGS, "extensive_variables", 0)
    taken = 0
    for problem, _, objective in (case() for case in CASES.values()):
        structure = structure_of(problem)
        provides = oracle.provided(oracle.assign(structure))
        if search.needs in provides and not search.refusal(structure):
            result, taken = pysmpec.solve(problem), taken + 1
            assert result.status == "converged"
            assert result.objective == pytest.approx(objective, abs=1e-5), result.leader
    assert taken


@pytest.mark.parametrize("rewrite", REWRITES, ids=lambda each: each.__name__)
def test_each_rewrite_keeps_the_cost_and_finds_the_way_back(rewrite):
    taken = 0
    others = duel([100], ties="worst"), test_first_stage.newsvendor([4, 6, 7], [0.25, 0.25, 0.5])
    for problem in [*(case().problem for case in CASES.values()), *others]:
        plain = Lowering(read(problem)).instance
        if rewritten := rewrite(plain):
            point, taken = plain.at(plain.program.start[: plain.program.first_stage]), taken + 1
            is_late = ~among(plain.program.variables.names, plain.program.early)
            shifts = plain.data.sum(axis=1, keepdims=True) * is_late[plain.program.first_stage :]
            point = point._replace(per_scenario=point.per_scenario + 1 + shifts)
            moved, new = rewritten.forth(point), rewritten.instance
            before = ResidualCheck(plain.program).measure(plain, point).objective
            assert ResidualCheck(new.program).measure(new, moved).objective == pytest.approx(before)
            assert np.allclose(rewritten.back(moved).per_scenario, point.per_scenario, 1e-15, 0)
    assert taken


def test_independent_blocks_are_found():
    from models import retail_tariff

    blocks = Structure(scaled(Lowering(read(retail_tariff.problem)).instance)).blocks
    assert [block.kind for block in blocks] == ["linear"] * 3
    assert "3 blocks" in str(retail_tariff.problem.check())
