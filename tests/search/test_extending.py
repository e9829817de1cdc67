"""A new solver and a new search are one file each, and one entry in a list."""

import pytest
from reference import kink
from scipy.stats import uniform
from search.toy_search import Brent
from search.toy_solver import Bisection

import pysmpec
from pysmpec.core.options import Options
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria import oracle
from pysmpec.equilibria.solver import Feature
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.search import plan
from pysmpec.search.driver import plan_of

COUNT = 8000


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(oracle, "SOLVERS", (Bisection, *oracle.SOLVERS))
    monkeypatch.setattr(plan, "SEARCHES", (Brent, *plan.SEARCHES))
    monkeypatch.setattr(Bisection, "scenarios_seen", 0)
    monkeypatch.setattr(Brent, "solves", 0)
    monkeypatch.setattr(SETTINGS, "sample_scenarios", 2**10)
    monkeypatch.setattr(SETTINGS, "chunk_scenarios", 2**11)
    monkeypatch.setattr(SETTINGS, "gathered_entries", 0)


def problem_of(lazy):
    m = kink()
    scenarios = pysmpec.sample({"d": uniform(0, 4)}, COUNT, seed=1, lazy=lazy)
    return pysmpec.wait_and_see(m, scenarios, leader=[m.x])


def test_the_check_shows_both():
    shown = str(problem_of(lazy=False).check())
    assert "implicit, by Brent's method" in shown
    assert "one equilibrium: bisection" in shown


@pytest.mark.parametrize("lazy", [False, True])
def test_the_plan_uses_both(lazy):
    # With d uniform on [0, 4], the cost is (x - 2)^2 - x^2 / 8, which is least at x = 16 / 7.
    result = pysmpec.solve(problem_of(lazy))
    assert result.status == "converged"
    assert result.leader["x"] == pytest.approx(16 / 7, abs=1e-2)
    assert result.objective == pytest.approx(-4 / 7, abs=2e-2)
    assert Brent.solves > 0
    assert Bisection.scenarios_seen >= COUNT


def test_a_search_is_passed_over_where_its_needs_are_not_met(monkeypatch):
    monkeypatch.setattr(Bisection, "provides", lambda block: Feature(0))
    result = pysmpec.solve(problem_of(lazy=False))
    assert (result.status, Brent.solves) == ("converged", 0)
    assert result.leader["x"] == pytest.approx(16 / 7, abs=1e-2)


def test_the_papers_plan_is_its_search_alone():
    structure = plan_of(Lowering(read(problem_of(lazy=False))).instance).structure
    paper = plan.plan_for(structure, Options(schedule=pysmpec.Schedule.paper()))
    assert (paper.search.method, len(paper.steps)) == ("smoothing", 1)
    assert not (paper.repairs or paper.conclusions)
