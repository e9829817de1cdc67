"""SolverFactory("sipp") keeps Pyomo's conventions."""

import subprocess
import sys

import pyomo.environ as pyo
import pytest
from reference import kink, pair, printed, violation

import pysmpec


@pytest.fixture
def sipp():
    return pyo.SolverFactory("sipp")


def test_values_are_loaded_and_nothing_else_changes(sipp, capsys):
    m, before = kink(), printed(kink())
    results = sipp.solve(m, tee=True)
    assert sipp.available()
    assert pyo.check_optimal_termination(results)
    assert (m.x.value, m.y.value) == pytest.approx((2.5, 1.5))
    assert "mu 1e-01" in capsys.readouterr().out
    m.x.value, m.y.value, m.y.stale = 0, None, True
    assert printed(m) == before


def test_loading_can_wait(sipp):
    m = kink()
    results = sipp.solve(m, load_solutions=False)
    assert m.y.value is None
    m.solutions.load_from(results)
    assert m.y.value == pytest.approx(1.5)


def test_options_reach_ipopt_and_the_schedule_is_ours(sipp):
    assert not pyo.check_optimal_termination(sipp.solve(kink(), options={"max_iter": 0}, starts=1))
    m = kink()
    results = sipp.solve(m, schedule=pysmpec.Schedule.paper(1))
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert m.y.value * (pyo.value(m.gap) + 1e-2 * m.y.value) == pytest.approx(1e-4, rel=1e-4)
    assert (
        sipp.solve(kink(), timelimit=1e-9).solver.termination_condition
        == pyo.TerminationCondition.maxTimeLimit
    )
    with pytest.raises(pysmpec.DataError, match="Did you mean 'timelimit'"):
        sipp.solve(m, time_limit=1)


def test_a_pair_with_no_interior_falls_back_to_relaxation(sipp):
    m = kink()
    m.y.setub(0)
    results = sipp.solve(m, starts=1)
    assert m.x.value == pytest.approx(1)
    assert "relaxation" in results.solver.message


def test_a_square_system_needs_no_objective(sipp):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(), pyo.Var()
    m.first, m.second = pair(m.a >= 0, 2 * m.a + m.b >= 1), pair(m.b >= 0, m.a + 2 * m.b >= 4)
    assert pyo.check_optimal_termination(sipp.solve(m))
    assert (m.a.value, m.b.value, violation(m)) == pytest.approx((0, 2, 0), abs=1e-8)


@pytest.mark.parametrize(("floor", "ending"), [(1e-4, "infeasible"), (0, "unbounded")])
def test_bad_endings_are_named(sipp, floor, ending):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(floor, None)), pyo.Var(bounds=(floor, None))
    m.either, m.cost = pair(m.a >= 0, m.b >= 0), pyo.Objective(expr=-m.a)
    assert str(sipp.solve(m).solver.termination_condition) == ending


def test_pyomos_own_command_finds_it(tmp_path):
    (tmp_path / "model.py").write_text(
        "from pyomo.environ import *\nfrom pyomo.mpec import *\nmodel = m = ConcreteModel()\n"
        "m.x, m.y = Var(), Var()\n"
        "m.c = Complementarity(expr=complements(m.y >= 0, m.y >= m.x - 1))\n"
        "m.cost = Objective(expr=(m.x - 2) ** 2 - m.y)\n"
    )
    command = "from pyomo.scripting.pyomo_main import main; main()"
    arguments = ["solve", "--solver=sipp", "--solver-options=max_iter=99", "--summary", "model.py"]
    done = subprocess.run(
        [sys.executable, "-c", command, *arguments], cwd=tmp_path, capture_output=True, text=True
    )
    assert "-1.25" in done.stdout or "-1.2499999" in done.stdout, done.stdout + done.stderr
    assert "locallyOptimal" in next(tmp_path.glob("results.*")).read_text()


def test_importing_loads_nothing_heavy():
    heavy = "{'casadi', 'numba', 'pandas', 'scipy', 'matplotlib', 'rich', 'distributed'}"
    code = f"import sys, pysmpec; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_block_is_solved_with_the_variables_around_it(sipp):
    m = pyo.ConcreteModel()
    m.x, m.part = pyo.Var(initialize=0), pyo.Block()
    m.part.y = y = pyo.Var()
    m.part.reply, m.part.cost = pair(y >= 0, y >= m.x - 1), pyo.Objective(expr=(m.x - 2) ** 2 - y)
    sipp.solve(m.part)
    assert (m.x.value, y.value) == pytest.approx((2.5, 1.5))
