"""Bad declarations are refused by name, and good ones leave the model alone."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity, complements
from reference import kink, kink_problem, pair, printed
from scipy import sparse

import pysmpec
from pysmpec import DataError, ModelError, Scenarios, solve, wait_and_see

TWO = Scenarios({"d": [1, 3]})


def test_pyomo_keeps_a_pair_in_args():
    m = kink()
    assert [str(side) for side in m.reply._args] == ["0  <=  y", "0  <=  (y - x + d)"]


def add(**components):
    return lambda m: [m.add_component(name, make(m)) for name, make in components.items()]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: setattr(m.y, "domain", pyo.Integers), "'y' must not be integer"),
        (lambda m: setattr(m.x, "domain", pyo.RangeSet(0, 10, 2)), "domain of 'x'"),
        (add(other=lambda m: pyo.Objective(expr=m.x)), "several active objectives"),
        (add(choice=lambda m: Disjunct()), "'choice' is a Disjunct"),
        (
            add(w=lambda m: pyo.Var(), c=lambda m: pyo.Constraint(expr=m.w <= m.y)),
            "suspects are 'w'",
        ),
        (lambda m: setattr(m.gap, "expr", m.y - m.x), "'d', which no active"),
        (add(bad=lambda m: pair(pyo.inequality(0, m.y, 1), m.x >= 0)), "'bad' has 3 finite"),
    ],
)
def test_a_bad_model_is_refused(change, message):
    m = kink()
    change(m)
    with pytest.raises(ModelError, match=message):
        wait_and_see(m, TWO, leader=[m.x])


def test_bad_roles_are_refused():
    m = kink()
    for leader, message in [
        ([], "suspects are 'x'.*leader="),
        (["ex"], "Did you mean 'x'"),
        ([m.d], "'d', which is a Param"),
        ([kink().x], "another model"),
    ]:
        with pytest.raises(ModelError, match=message):
            wait_and_see(m, TWO, leader=leader)
    with pytest.raises(DataError, match=r"must be a pysmpec\.Scenarios"):
        wait_and_see(m, {"d": [1]}, leader=[m.x])
    with pytest.raises(ModelError, match="Expected a problem"):
        solve(m)


@pytest.mark.parametrize("cost", [0, -1, np.nan, None, "1", {"reply": 0}, {"repyl": 1}, {}])
def test_a_bad_recourse_cost_is_refused(cost):
    m = kink()
    with pytest.raises(pysmpec.Error, match=r"recourse.cost"):
        pysmpec.here_and_now(m, TWO, leader=[m.x], recourse_cost=cost)


@pytest.mark.parametrize(
    "option",
    [
        {"engine": "implict"},
        {"starts": 0},
        {"tolerance": -1},
        {"threads": 1.5},
        {"progress": "yes"},
        {"client": 3},
        {"ipopt_options": {"no_such": 1}},
    ],
)
def test_a_bad_option_is_refused(option):
    with pytest.raises(DataError, match=r"implicit|must be|Ipopt refused"):
        solve(kink_problem(), **option)


def test_the_model_stays_as_it_was(engine):
    m = kink()
    before = printed(m)
    for problem in (
        wait_and_see(m, TWO, leader=m.x),
        pysmpec.here_and_now(m, TWO, leader="x", recourse_cost=2),
    ):
        result = solve(problem, engine=engine)
        result.certificate(), problem.check(), problem.to_pyomo(), pysmpec.evaluate(problem, result)
    assert printed(m) == before


def test_the_model_is_read_afresh_and_results_stay():
    problem = kink_problem()
    m = problem.model
    m.target = pyo.Param(initialize=2, mutable=True)
    m.cost.expr = (m.x - m.target) ** 2 - m.y
    first = solve(problem, starts=1)
    m.target = 5
    assert solve(problem, starts=1)["x"] == pytest.approx(5.5)
    m.x.setub(4)
    assert solve(problem, starts=1)["x"] == pytest.approx(4)
    m.x.fix(2)
    assert solve(problem)["y"] == pytest.approx([1, 0])
    assert first["cost"] == pytest.approx([1 / 16 - 1.25, 1 / 16])


def test_an_impossible_scenario_constrains_nothing(engine):
    m = kink()
    m.cap = pyo.Constraint(expr=m.y <= 2)
    scenarios = Scenarios({"d": [1, -50, 3]}, [0.5, 0, 0.5])
    result = solve(wait_and_see(m, scenarios, leader=[m.x]), engine=engine, starts=1)
    assert (result.status, result.objective) == ("converged", pytest.approx(-9 / 16))
    assert result["y"] == pytest.approx([1.25, 52.25, 0])
    assert result.certificate().stationarity == "S"


def test_recourse_costs_go_by_pair_and_opposite_the_variable(engine):
    # y[i] <= min d and z = d - y, so each pair costs its price times the spread of d.
    m = pyo.ConcreteModel()
    m.y, m.d = pyo.Var([1, 2]), pyo.Param(initialize=0, mutable=True)
    sides = {1: (m.y[1] >= 0, m.y[1] >= m.d), 2: (m.d <= m.y[2], m.y[2] >= 0)}
    m.cover = Complementarity([1, 2], rule=lambda _, i: complements(*sides[i]))
    problem = pysmpec.here_and_now(m, TWO, leader=[], recourse_cost={"cover": {1: 2, 2: 5}})
    result = solve(problem, engine=engine)
    assert (result.objective, result.expected_recourse_cost) == pytest.approx((7, 7))
    assert result.recourse.to_numpy() == pytest.approx(np.array([[0, 0], [2, 2]]), abs=1e-7)


def test_a_second_stage_sees_the_scenario():
    m = kink()
    m.w = pyo.Var()
    m.cost.expr += (m.w - m.d) ** 2
    result = solve(wait_and_see(m, TWO, leader=[m.x], second_stage=[m.w]), engine="implicit")
    assert (result["w"], result["x"]) == (pytest.approx([1, 3]), pytest.approx(2.25))
    assert result.engine == "implicit"


@pytest.mark.parametrize(
    "wrap", [np.array, sparse.csr_array, lambda a: [sparse.coo_matrix(a)] * 2, lambda a: [a, a]]
)
def test_matrices_may_be_shared_dense_or_sparse(wrap):
    problem = pysmpec.from_matrices(
        wrap([[-1]]), wrap([[1]]), [[1], [3]], objective=lambda x, y: (x[0] - 2) ** 2 - y[0]
    )
    assert solve(problem, starts=1)["y"] == pytest.approx(np.array([[1.25], [0]]))


def test_matrices_may_differ_by_scenario():
    # y = x or x / 2, so the mean of (y - 1)^2 is least at x = 1.2.
    problem = pysmpec.from_matrices(
        [[-1]], [[[1]], [[2]]], [0], objective=lambda x, y: (y[0] - 1) ** 2, bounds=[(0.1, None)]
    )
    assert solve(problem)["x"] == pytest.approx([1.2])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"M": np.eye(2)}, r"M has shape \(2, 2\)"),
        ({"q": [[1], [np.nan]]}, r"q\[0\] is nan in scenario 1"),
        ({"probabilities": [1]}, "numbers of scenarios differ"),
        ({"bounds": (2, 1)}, "lower <= upper"),
        ({"N": [1]}, "N must be a matrix"),
    ],
)
def test_bad_matrices_are_refused(given, message):
    good = {"N": [[-1]], "M": [[1]], "q": [[1], [3]], "objective": lambda x, y: x[0] ** 2}
    with pytest.raises(DataError, match=message):
        pysmpec.from_matrices(**good | given)


@pytest.mark.parametrize(
    ("header", "hint"),
    [
        ("Need north", r"mean 'need\[north\]'"),
        ("south", r"mean 'need\[south\]'"),
        ("D (EUR)", "mean 'd'"),
        ("Likelihood", "headed 'scenario', 'probability'"),
    ],
)
def test_a_header_that_names_no_param_gets_a_hint(header, hint):
    m = kink()
    m.need = pyo.Param(["north", "south"], initialize=0, mutable=True)
    with pytest.raises(ModelError, match=hint):
        wait_and_see(m, Scenarios({header: [1, 2]}), leader=[m.x])
