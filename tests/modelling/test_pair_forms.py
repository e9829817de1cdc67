"""Every way to write a pair gives one answer, in each engine, the builder and the smoothing."""

import shutil

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import pair, violation

import pysmpec

D = np.array([0.0, 1.0, 4.0])
#: Each pair, and the y that it gives for t = x - d.
FORMS = {
    "plain": (lambda m, t: pair(m.y >= 0, m.y >= t), lambda t: np.maximum(t, 0)),
    "swapped": (lambda m, t: pair(m.y - t >= 0, 0 <= m.y), lambda t: np.maximum(t, 0)),  # noqa: SIM300
    "expressions": (
        lambda m, t: pair(2 * m.y >= -t, m.y - t >= 0),
        lambda t: np.maximum(t, -t / 2),
    ),
    "ceiling": (lambda m, t: pair(m.y <= 1, m.y <= t), lambda t: np.minimum(t, 1)),
    "mutable bound": (lambda m, t: pair(m.y >= m.low, m.y >= t), lambda t: np.maximum(t, -1)),
    "uncertain bound": (lambda m, t: pair(m.y <= m.d, m.y <= t), lambda t: np.minimum(t, D)),
    "box": (lambda m, t: pair(pyo.inequality(m.low, m.y, 1), m.y - t), lambda t: np.clip(t, -1, 1)),
    "box last": (lambda m, t: pair(m.y - t, pyo.inequality(0, m.y, 1)), lambda t: np.clip(t, 0, 1)),
    "uncertain box": (
        lambda m, t: pair(pyo.inequality(0, m.y, m.d), m.y - t),
        lambda t: np.clip(t, 0, D),
    ),
    "equality": (lambda m, t: pair(m.y == t, m.y), lambda t: t),
    "equality of sums": (lambda m, t: pair(2 * m.y == t + m.y, m.y), lambda t: t),
    "fixed side": (lambda m, t: pair(m.fixed_one >= 0, m.y >= t), lambda t: t),
    "fixed level": (lambda m, t: pair(pyo.inequality(0, m.fixed_one, 2), m.y - t), lambda t: t),
}


@pytest.fixture(params=FORMS.values(), ids=FORMS)
def case(request):
    write, answer = request.param
    m = pyo.ConcreteModel()
    m.x, m.y, m.fixed_one = pyo.Var(bounds=(0, 4), initialize=2), pyo.Var(), pyo.Var()
    m.d, m.low = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=9, mutable=True)
    m.reply = write(m, m.x - m.d)
    m.cost = pyo.Objective(expr=4 * (m.x - 2.6) ** 2 + m.y)
    m.low, m.fixed_one.value, m.fixed_one.fixed = -1, 1, True
    grid = np.linspace(0, 4, 48001)[:, None]
    least = (4 * (grid - 2.6) ** 2 + answer(grid - D)).mean(axis=1).min()
    return pysmpec.wait_and_see(m, pysmpec.Scenarios({"d": D}), leader=[m.x]), answer, least


def test_both_engines(case, engine):
    problem, answer, least = case
    result = pysmpec.solve(problem, engine=engine, starts=1)
    assert (result.status, result.engine) == ("converged", engine)
    assert result.objective == pytest.approx(least, abs=1e-7)
    assert result["y"] == pytest.approx(answer(result["x"] - D), abs=1e-7)


def test_the_builder_and_the_plugin(case):
    problem, _, least = case
    built = problem.to_pyomo()
    assert pyo.check_optimal_termination(pyo.SolverFactory("sipp").solve(built, starts=1))
    assert pyo.value(built.cost) == pytest.approx(least, abs=1e-7)
    assert violation(built) < 1e-7


@pytest.mark.skipif(not shutil.which("ipopt"), reason="needs the ipopt program")
def test_other_solvers_take_the_built_and_the_smoothed_model(case):
    problem, _, least = case
    built = problem.to_pyomo()
    smooth = pyo.TransformationFactory("pysmpec.smooth").create_using(built)
    for mu in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
        smooth.sipp.mu = mu
        pyo.SolverFactory("ipopt").solve(smooth)
    assert pyo.value(smooth.cost) == pytest.approx(least, abs=1e-4)
    pyo.SolverFactory("mpec_nlp").solve(built)
    assert pyo.value(built.cost) == pytest.approx(least, abs=1e-3)
