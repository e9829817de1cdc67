"""What is claimed after a solver has failed on part of a scenario."""

import pyomo.environ as pyo
import pytest
from markets import duel
from reference import pair

from pysmpec import Scenarios, evaluate, wait_and_see
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.basis_solver import BasisSolver

DOUBT = "a solve failed"


def fail(monkeypatch, is_chosen):
    find = BasisSolver.find

    def failing(self, parameters, sides):
        if is_chosen(sides):
            return self.builder.empty(Status.FAILED)
        return find(self, parameters, sides)

    monkeypatch.setattr(BasisSolver, "find", failing)


def two_equilibria(least):
    """y is 0 or x + d, and the leader wants it large."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.d = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.reply = pair(m.y >= 0, m.x + m.d - m.y >= 0)
    m.limit = pyo.Constraint(expr=m.y >= least)
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    problem = wait_and_see(m, Scenarios({"d": [1, 3]}), leader=[m.x])
    assert "every branch" in str(problem.check())
    return problem


def test_a_failed_branch_is_no_proof_of_infeasibility(monkeypatch):
    assert evaluate(two_equilibria(1), {"x": 1}).objective == pytest.approx(3)
    fail(monkeypatch, lambda sides: sides[1])
    assert evaluate(two_equilibria(1), {"x": 1}).status != "infeasible"


def test_a_failed_branch_may_have_been_the_best(monkeypatch):
    assert DOUBT not in evaluate(two_equilibria(-1), {"x": 1}).message
    fail(monkeypatch, lambda sides: sides[1])
    result = evaluate(two_equilibria(-1), {"x": 1})
    assert result.objective == pytest.approx(0) and DOUBT in result.message


def test_a_guess_in_place_of_a_failed_solve_is_noted(monkeypatch):
    problem = duel([100, 150])
    known = evaluate(problem, {"offer": 30})
    assert DOUBT not in evaluate(problem, known).message
    fail(monkeypatch, lambda sides: True)
    result = evaluate(problem, known)
    assert result.objective == pytest.approx(2500) and DOUBT in result.message
