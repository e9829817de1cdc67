"""A solve that does not converge says so, and why."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import kink_problem, pair
from scipy import stats

import pysmpec
from benchmarks import families
from models import picnic
from pysmpec import Schedule, solve


def test_an_infeasible_problem_names_the_row_and_the_scenario(engine, caplog):
    problem = kink_problem([1, -20, 3], names=["dry", "storm", "wet"])
    problem.model.cap = pyo.Constraint(expr=problem.model.y <= 5)
    result = solve(problem, engine=engine)
    assert result.status == "infeasible"
    assert result.residual > 1
    assert "scenario 'storm'" in result.message
    assert "'cap'" in result.message or engine == "extensive"
    assert result.message in caplog.text


@pytest.mark.parametrize("count", [2, 30_000])
def test_followers_with_no_equilibrium(count):
    problem = kink_problem(np.r_[np.ones(count - 1), -1])
    m = problem.model
    m.reply.set_value((m.y >= 0, m.d - m.y >= 0))
    result = solve(problem, starts=1)
    assert result.status == "infeasible"
    assert f"scenario {count - 1}" in result.message


def test_the_leader_keeps_to_where_an_equilibrium_exists(engine):
    # y = 0 is the only equilibrium, and it needs x <= d.
    problem = kink_problem()
    m = problem.model
    m.reply.set_value((m.y >= 0, m.d - m.x + 0 * m.y >= 0))
    m.cost.expr = (m.x - 2) ** 2 + m.y
    result = solve(problem, engine=engine)
    assert (result.status, result["x"]) == ("converged", pytest.approx(1))


@pytest.mark.parametrize(
    ("cost", "status"),
    [
        (lambda m: -m.y, "unbounded"),
        (lambda m: -pyo.log(1 + m.y) + 0 * m.x, "failed"),
        (lambda m: -(m.y**2), "failed"),
    ],
)
def test_a_variable_that_runs_away_is_named_and_only_a_ray_is_proof(engine, cost, status):
    problem = kink_problem()
    problem.model.x.bounds, problem.model.cost.expr = (4, None), cost(problem.model)
    result = solve(problem, engine=engine)
    assert result.status == status
    assert "runs away" in result.message


def test_an_undefined_objective_is_no_success(engine):
    problem = kink_problem()
    problem.model.cost.expr = pyo.log(problem.model.x - 20)
    result = solve(problem, engine=engine, starts=1)
    assert result.status == "failed"
    assert "objective is undefined" in result.message


def test_a_tiny_row_must_hold_too(engine):
    problem = kink_problem()
    problem.model.cap = pyo.Constraint(expr=1e-9 * problem.model.y <= -1e-9)
    assert solve(problem, engine=engine, starts=1).status == "infeasible"


def test_the_papers_run_ends_at_its_last_stage():
    result = solve(picnic.here_and_now, schedule=Schedule.paper())
    assert result.status == "iteration_limit"
    assert list(result.history["rho"]) == [1e2, 1e3, 1e4, 1e5]


def test_too_few_iterations_are_no_success(engine):
    result = solve(families.market(4), engine=engine, starts=1, ipopt_options={"max_iter": 0})
    assert result.status == "iteration_limit"


@pytest.mark.parametrize("limit", [1e-9, 0.05])
def test_a_time_limit_gives_a_true_account(engine, limit):
    problem = families.market(50_000 if engine == "implicit" else 200)
    solve(families.market(4), engine=engine, starts=1)  # The limit would count any compiling.
    pysmpec.evaluate(families.market(5000), {"x": [1] * 5})
    result = solve(problem, engine=engine, time_limit=limit)
    assert result.status == "time_limit"
    if engine == "implicit":
        assert result.residual < 1e-6
        assert result.objective == pytest.approx(pysmpec.evaluate(problem, result).objective)


def test_ctrl_c_returns_the_best_point_so_far(engine):
    def interrupt(row):
        if row["stage"] == 6:
            signal.raise_signal(signal.SIGINT)

    result = solve(kink_problem(), engine=engine, progress=interrupt)
    assert (result.status, result["x"]) == ("interrupted", pytest.approx(2.25, abs=1e-6))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("distribution", "warns"), [(stats.norm(9), True), (stats.uniform(5, 9), False)]
)
def test_an_answer_set_by_a_tail_draws_a_warning(distribution, warns, caplog):
    m = pyo.ConcreteModel()
    m.y, m.d = pyo.Var(), pyo.Param(initialize=0, mutable=True)
    m.cover = pair(m.y >= 0, m.y >= m.d)
    solve(
        pysmpec.here_and_now(m, pysmpec.sample({"d": distribution}, 64), leader=[], recourse_cost=1)
    )
    assert ("tail of an unbounded distribution: 'cover'" in caplog.text) == warns


def test_a_large_problem_whose_followers_run_away_is_infeasible():
    problem = kink_problem(np.linspace(-10.4, 3, 12_000))
    m = problem.model
    m.reply.set_value((m.y >= 0, m.x + m.d >= 0))
    m.cost.expr = m.x**2 + m.y**2
    result = solve(problem, starts=1)
    assert (result.status, "scenario" in result.message) == ("infeasible", True)
