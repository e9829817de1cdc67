"""A Follower's problem, as the Program keeps it, against SciPy and against hand-written pairs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog

import pysmpec
from pysmpec import Follower, Scenarios, here_and_now, wait_and_see
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program import blocks
from pysmpec.program.origins import HAND_WRITTEN, LEADER, DecisionStage
from pysmpec.program.packing import pack, unpack
from pysmpec.program.reformulations import rewritten
from pysmpec.program.reformulations.fixing import within_box
from pysmpec.program.reformulations.means import as_means
from pysmpec.program.reformulations.scaling import scaled

DEMANDS = [40.0, 70.0, 70.0, 95.0]
COSTS, CAPACITY, LINE = [20.0, 35.0], 60.0, 80.0


def leader():
    m = pyo.ConcreteModel()
    m.d = pyo.Param(initialize=50, mutable=True)
    m.offer = pyo.Var(bounds=(1, 50), initialize=10)
    return m


def stated_market(curvature=0.0):
    """Three plants meet a demand. The first is the leader's, and shares a line with the second."""
    m = leader()
    m.f = f = Follower()
    f.q = pyo.Var(range(3), bounds=lambda _, k: (0, CAPACITY if k < 2 else None))
    f.balance = pyo.Constraint(expr=sum(f.q.values()) - m.d == 0)
    f.line = pyo.Constraint(expr=f.q[0] + f.q[1] <= LINE)
    costs = enumerate([m.offer, *COSTS])
    f.cost = pyo.Objective(expr=sum(c * f.q[k] + curvature * f.q[k] ** 2 / 2 for k, c in costs))
    m.loss = pyo.Objective(expr=(5 - m.offer) * f.q[0])
    return m


def written_market(curvature=0.0):
    m = leader()
    m.q, m.price, m.toll = pyo.Var(range(3)), pyo.Var(), pyo.Var()
    m.balance = pyo.Constraint(expr=sum(m.q.values()) == m.d)
    m.line = Complementarity(expr=complements(m.toll >= 0, LINE - m.q[0] - m.q[1] >= 0))

    def margin(m, k):
        slope = [m.offer, *COSTS][k] + curvature * m.q[k] - m.price
        if k == 2:
            return complements(m.q[k] >= 0, slope >= 0)
        return complements(pyo.inequality(0, m.q[k], CAPACITY), slope + m.toll)

    m.margin = Complementarity(range(3), rule=margin)
    m.loss = pyo.Objective(expr=(5 - m.offer) * m.q[0])
    return m


def declared(m, **options):
    return wait_and_see(m, Scenarios({"d": DEMANDS}), leader=[m.offer], **options)


def lowered(problem):
    return Lowering(read(problem)).instance


def blocks_of(instance):
    return blocks.Structure(scaled(instance)).blocks


def kinds_of(m):
    return [block.kind for block in blocks_of(lowered(declared(m)))]


def solve_as_stated(block, offer, demand):
    """The cost of the units, and the answer by component, in the program that a block states."""
    part, form, program = block.part, block.form, block.linear_program
    x = np.full(part.first_stage, offer) / part.variables.units[: part.first_stage]
    data = np.zeros((1, block.data.max() + 1))
    data[0, block.data] = demand
    (parameters,) = form.parameters(x, data)
    offsets, width = form.sparse_constants @ parameters, len(program.columns)
    bounds = np.transpose(program.bounds(offsets[program.constraints]))
    matrix = program.matrix(parameters).toarray()
    rows = np.c_[matrix, -np.eye(len(matrix))]
    found = linprog(program.cost_map @ offsets, A_eq=rows, b_eq=0 * rows[:, 0], bounds=bounds)
    own = part.variables[part.first_stage + program.columns[:-1]]
    answer = {
        part.variable_origins[name].component: value
        for name, value in zip(own.names, found.x[: width - 1] * own.units, strict=True)
        if name in part.variable_origins
    }
    units = [answer[key] for key in sorted(answer) if ".q[" in key]
    return np.dot(units, [offer, 20, 35]), answer


@pytest.fixture
def no_probes(monkeypatch):
    def refuse(*_, **__):
        raise AssertionError("A stated problem was probed.")

    monkeypatch.setattr(blocks, "probed_weights", refuse)
    monkeypatch.setattr(blocks.monotone, "is_monotone", refuse)


@pytest.mark.parametrize(("curvature", "kind"), [(0.0, "linear"), (0.3, "convex")])
def test_a_stated_follower_and_its_pairs_agree(curvature, kind):
    stated, written = (declared(each(curvature)) for each in (stated_market, written_market))
    (one,), (other,) = (blocks_of(lowered(each)) for each in (stated, written))
    assert one.kind == other.kind == kind
    assert one.stated is not None and other.stated is None
    results = [pysmpec.solve(each) for each in (stated, written)]
    assert [each.status for each in results] == ["converged"] * 2
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-6)
    assert results[0]["f.q"] == pytest.approx(results[1]["q"], abs=1e-4)


def rewrites(name):
    m = stated_market()
    if name == "kinks":
        m.loss.expr += abs(m.f.q[2] - 10)
    m.served = pyo.Constraint(expr=m.f.q[0] >= 1)
    options = {
        "means": {"hold": {m.served: pysmpec.CVaR(0.5)}},
        "pessimism": {"ties": "worst"},
    }.get(name, {})
    instance = rewritten(lowered(declared(m, **options))).instance
    if name == "fixing":
        return within_box(instance, np.array([25.0]), np.array([25.0])).instance
    if name == "packing":
        return instance.with_program(unpack(pack(instance.program)))
    return as_means(instance).instance if name == "means" else instance


@pytest.mark.parametrize("name", ["repeats", "kinks", "means", "pessimism", "fixing", "packing"])
def test_the_linear_program_survives_each_reformulation(name, no_probes):
    found = blocks_of(rewrites(name))
    assert [block.kind for block in found] == ["linear"] * (2 if name == "pessimism" else 1)
    for block in found:
        # By merit order: 60 at 20, then 20 at 25 until the line is full, and the last 15 at 35.
        cost, answer = solve_as_stated(block, 25.0, 95.0)
        assert cost == pytest.approx(60 * 20 + 20 * 25 + 15 * 35)
        assert [answer[key] for key in sorted(answer)] == pytest.approx([20, 60, 15])
    assert len({block.part.owner[block.part.first_stage] for block in found}) == len(found)


def test_each_multiplier_names_the_row_that_it_prices():
    (block,) = blocks_of(lowered(declared(stated_market())))
    part, names = block.part, block.part.variables.names[block.part.first_stage :]
    priced = [part.variable_origins[names[j]].component for j in block.linear_program.multipliers]
    assert sorted(priced) == ["f.balance", "f.line", "f.q[0]", "f.q[1]"]


def test_a_pair_that_fixing_leaves_one_side_of_keeps_its_meaning(no_probes):
    m = stated_market()
    f = m.f
    f.spare = pyo.Var(bounds=(2, None))
    f.spare_line = pyo.Constraint(expr=(m.offer - 25) * f.q[2] <= 1000)
    f.cost.expr += m.offer * f.spare
    m.both = pyo.Constraint(expr=f.spare + f.q[0] <= 1000)
    fixed = within_box(lowered(declared(m)), np.array([25.0]), np.array([25.0])).instance
    (block,) = (each for each in blocks_of(fixed) if each.pairs)
    assert block.kind == "linear"
    answer = solve_as_stated(block, 25.0, 95.0)[1]
    assert [answer[key] for key in sorted(answer)] == pytest.approx([20, 60, 15, 2])


def test_a_pair_whose_sides_swap_keeps_its_meaning(no_probes):
    # The stationarity of ``slack`` is a bare multiplier, which goes first in its pair.
    m = stated_market()
    m.f.slack = pyo.Var(bounds=(10, None))
    m.f.line.set_value(m.f.q[0] + m.f.q[1] + m.f.slack <= LINE)
    (block,) = blocks_of(lowered(declared(m)))
    assert block.kind == "linear"
    assert solve_as_stated(block, 25.0, 95.0)[0] == pytest.approx(60 * 20 + 10 * 25 + 25 * 35)


def test_a_curved_cost_of_a_fixed_variable_leaves_a_linear_program():
    m = stated_market()
    m.f.load = pyo.Var(bounds=(0, None))
    m.f.inelastic = pyo.Constraint(expr=m.f.load == m.d)
    m.f.balance.set_value(sum(m.f.q.values()) - m.f.load == 0)
    m.f.cost.expr += m.f.load**2
    assert kinds_of(m) == ["linear"]


def test_a_linear_program_may_have_a_matrix_that_varies(no_probes):
    m = stated_market()
    m.f.line.set_value(m.offer / 10 * m.f.q[0] + m.d / 70 * m.f.q[1] <= LINE)
    assert kinds_of(m) == ["linear"]
    result = pysmpec.evaluate(declared(m), {"offer": 18.0})
    for demand, found in zip(DEMANDS, result["f.q"], strict=True):
        bounds = [(0, CAPACITY), (0, CAPACITY), (0, None)]
        best = linprog([18, *COSTS], [[1.8, demand / 70, 0]], LINE, [[1, 1, 1]], demand, bounds)
        assert found == pytest.approx(best.x, abs=1e-6)


def test_a_cost_that_is_curved_only_off_the_equalities_changes_no_answer():
    plain, curved = stated_market(), stated_market()
    curved.f.cost.expr += sum(curved.f.q.values()) ** 2
    assert kinds_of(curved) == ["linear"]
    one, other = (pysmpec.solve(declared(m)) for m in (plain, curved))
    assert other.status == "converged"
    assert other.objective == pytest.approx(one.objective, rel=1e-6)


def test_an_equality_that_may_vanish_does_not_straighten_a_cost():
    m = stated_market()
    m.f.outage = pyo.Constraint(expr=(m.d - DEMANDS[0]) * m.f.q[1] == 0)
    m.f.cost.expr += m.f.q[1] ** 2
    assert kinds_of(m) == ["convex"]


def test_conditions_that_were_edited_after_deriving_them_are_not_taken_as_stated():
    m = stated_market()
    pyo.TransformationFactory("pysmpec.kkt").apply_to(m)
    assert kinds_of(m) == ["linear"]
    m.f.balance.set_value(m.f.q[0] + m.f.q[1] + 0.2 * m.f.q[2] - m.d == 0)
    (block,) = blocks_of(lowered(declared(m)))
    assert block.stated is None and block.kind != "linear"


@pytest.mark.parametrize("sees_other", [False, True])
def test_followers_state_one_problem_only_if_they_do_not_see_each_other(sees_other):
    m = stated_market()
    m.g = Follower()
    m.g.y = pyo.Var(bounds=(0, 5))
    m.g.cost = pyo.Objective(expr=(m.offer - m.d + int(sees_other) * m.f.q[0]) * m.g.y)
    m.both = pyo.Constraint(expr=m.g.y + m.f.q[0] <= 1000)
    (block,) = blocks_of(lowered(declared(m)))
    assert (block.stated is None) == sees_other == (block.kind != "linear")


@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_a_follower_that_sees_its_own_price_is_no_linear_program(where):
    m = stated_market()
    price = m.f.dual(m.f.balance)
    if where == "objective":
        m.f.cost.expr += 0.5 * price * m.f.q[1]
    else:
        m.f.balance.set_value(sum(m.f.q.values()) - m.d + 0.5 * price == 0)
    (block,) = blocks_of(lowered(declared(m)))
    assert block.stated is None and block.kind != "linear"


def owners_and_stages(problem):
    program = lowered(problem).program
    found = zip(program.variables.names, program.owner, program.stage, strict=True)
    return {name: (owner.name, stage) for name, owner, stage in found}


def test_each_variable_has_its_owner_and_its_stage():
    m = stated_market()
    m.hedge, m.z = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.reply = Complementarity(expr=complements(m.z >= 0, m.z - m.offer >= 0))
    m.loss.expr += m.hedge
    found = owners_and_stages(declared(m, second_stage=[m.hedge]))
    assert found["offer"] == (LEADER.name, DecisionStage.FIRST)
    assert found["hedge"] == (LEADER.name, DecisionStage.SECOND)
    assert found["z"] == (HAND_WRITTEN.name, DecisionStage.SECOND)
    assert found["f.q[0]"] == found["f.duals[line]"] == ("f", DecisionStage.SECOND)


def test_here_and_now_followers_come_first_and_recourse_is_the_leaders():
    m = leader()
    m.z = pyo.Var()
    m.reply = Complementarity(expr=complements(m.z >= 0, m.z + m.offer - m.d >= 0))
    m.loss = pyo.Objective(expr=m.offer + m.z)
    problem = here_and_now(m, Scenarios({"d": DEMANDS}), leader=[m.offer], recourse_cost=1)
    assert owners_and_stages(problem) == {
        "offer": (LEADER.name, DecisionStage.FIRST),
        "z": (HAND_WRITTEN.name, DecisionStage.FIRST),
        "recourse of reply": (LEADER.name, DecisionStage.SECOND),
    }
