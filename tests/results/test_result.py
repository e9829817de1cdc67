"""Reading, showing, exporting and storing a result."""

import io
import json
import pickle
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyomo.environ as pyo
import pytest
from reference import kink_problem, printed, violation

import pysmpec
from models import picnic
from pysmpec import DataError, ModelError, load_result, solve

NAMES = ["=1+1", "<wet>"]


@pytest.fixture(scope="module")
def problem():
    problem = kink_problem(names=NAMES, risk=pysmpec.CVaR(0.5, 0.0))
    m = problem.model
    m.spare, m.twice = pyo.Var([1, 2], [3], initialize=7), pyo.Expression(expr=2 * m.x)
    m.both = pyo.Expression(["x", "y"], initialize={"x": m.x, "y": m.y})
    return problem


@pytest.fixture(scope="module")
def result(problem):
    return solve(problem, starts=1)


def test_shapes_follow_roles(problem, result):
    m = problem.model
    assert type(result[m.x]) is type(result["twice"]) is type(result[m.both["x"]]) is float
    assert result[m.both] == pytest.approx(np.array([[2.25, 1.25], [2.25, 0]]))
    assert result["gap"] == pytest.approx([0, 0.75])
    assert result[m.spare].tolist() == [[7, 7], [7, 7]]
    assert result["spare[1,3]"].shape == result[m.d].shape == (2,)
    assert result.leader == {"x": pytest.approx(2.25)}
    with pytest.raises(ModelError, match="Did you mean 'twice'"):
        result["twise"]
    with pytest.raises(KeyError, match="declare it as an Expression"):
        result[2 * m.x]


def test_here_and_now_followers_have_no_scenario_axis():
    result = solve(picnic.here_and_now, starts=1)
    assert (result["extra"].shape, result.recourse.shape) == ((4,), (3, 4))
    assert result.expected_recourse_cost == pytest.approx(
        result.probabilities @ result.recourse.sum(axis=1)
    )
    assert result.objective == pytest.approx(result["revenue"] - result.expected_recourse_cost)
    assert "recourse of order[1]" in result.to_frame()


def test_a_result_never_changes(result):
    for array in (result["y"], result["both"], result.outcomes, result.probabilities):
        array[:] = 99
    history = result.history
    history["mu"] = 99
    assert 99 not in (
        *result["y"],
        *result["both"].ravel(),
        *result.outcomes,
        *result.history["mu"],
    )
    with pytest.raises(AttributeError):
        result.objective = 0


def test_loading_a_scenario(problem, result):
    m = problem.model.clone()
    result.load(m, scenario="<wet>")
    assert (m.d.value, m.y.value, violation(m)) == (3, 0, pytest.approx(0))
    result.load(m, scenario=0)
    assert m.y.value == pytest.approx(1.25)
    other = kink_problem().model
    before = printed(other)
    with pytest.raises(ModelError, match="no 'spare"):
        result.load(other, scenario=1)
    assert printed(other) == before


def test_summaries(problem, result):
    assert "converged" in str(result)
    assert "2.25" in result._repr_html_()
    assert "minimise cost" in problem._repr_html_()
    assert {"mu", "rho", "objective", "residual", "iterations", "seconds", "x", "y"} <= set(
        result.history
    )


def test_exports_keep_names_as_text(result, tmp_path):
    result.to_csv(tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert (table["scenario"][0], table["y"][0]) == ("'=1+1", pytest.approx(1.25))
    result.to_excel(tmp_path / "out.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx")["scenarios"]["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def same(one, other):
    facts = (
        "status",
        "message",
        "objective",
        "residual",
        "risk",
        "leader",
        "mean",
        "versions",
        "failures",
    )
    assert [getattr(one, name) for name in facts] == [getattr(other, name) for name in facts]
    assert one.to_frame().equals(other.to_frame())
    assert one.history.equals(other.history)
    assert one.local_optima.equals(other.local_optima)
    assert (one["both"] == other["both"]).all()


def test_saving_and_pickling_lose_nothing(problem, result, tmp_path):
    result.save(tmp_path / "a")
    loaded = load_result(tmp_path / "a")
    same(loaded, result)
    same(pickle.loads(pickle.dumps(result)), result)
    assert loaded.options == result.options
    assert solve(problem, warm_start=loaded, starts=1).objective == pytest.approx(result.objective)
    assert pysmpec.evaluate(problem, loaded).certificate().stationarity == "S"


def test_format_1_still_opens():
    loaded = load_result(Path(__file__).parents[1] / "data" / "format1.smpec")
    assert (loaded.status, loaded.risk, loaded.scenario_names) == (
        "converged",
        pysmpec.CVaR(0.5, 0.5),
        ("low", "high"),
    )
    assert (loaded["x"], loaded.objective, loaded.cvar) == pytest.approx(
        (2.125, -17 / 64, 1 / 64), abs=1e-6
    )
    assert loaded["y"] == pytest.approx([1.125, 0], abs=1e-6)
    assert (loaded.history["mu"][0], loaded.options["starts"], loaded.versions["pysmpec"]) == (
        0.1,
        1,
        "0.1.0",
    )


def test_format_2_still_opens():
    # The offer of 20 serves what it can of a demand of 2, 4, ..., 300, and a rival at 30 the rest.
    loaded, demand = (
        load_result(Path(__file__).parents[1] / "data" / "format2.smpec"),
        2.0 * np.arange(1, 151),
    )
    assert loaded["market.own"] == pytest.approx(np.minimum(demand, 200))
    assert loaded["market.duals[balance]"] == pytest.approx(np.where(demand < 200, 20, 30))
    assert loaded["market.duals[own]"] == pytest.approx(np.where(demand < 200, 0, -10))
    assert (loaded.status, loaded.leader) == ("converged", {"offer": 20})


def test_a_damaged_file_is_refused_or_reads_the_same(result, tmp_path):
    result.save(path := tmp_path / "a")
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), 23):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            try:
                same(load_result(path), result)
            except DataError:
                refused += 1
    assert refused > len(whole) // 23


def test_a_newer_file_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("result.json", json.dumps({"format": "pysmpec-result", "version": 99}))
    with pytest.raises(DataError, match="newer pysmpec"):
        load_result(tmp_path / "a")


def test_a_failed_save_keeps_the_old_file(result, tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")

    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(DataError, match="No space left"):
        result.save(tmp_path / "a")
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("a", "old")]


def test_progress_is_silent_in_a_pipe_and_live_in_a_terminal(problem, capfd, monkeypatch):
    solve(problem, starts=1)
    assert capfd.readouterr() == ("", "")
    solve(problem, starts=1, progress=True)
    assert "stage 4   mu 1e-04" in capfd.readouterr().err

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    solve(problem, progress=True)
    assert "residual" in terminal.getvalue()
    assert "\x1b[2K" in terminal.getvalue()


def test_a_reference_and_a_model_with_no_pairs_are_stored(tmp_path):
    m = kink_problem().model
    m.reply.deactivate()
    m.cost.expr, m.alias = (m.x - m.d) ** 2, pyo.Reference([m.x])
    problem = pysmpec.here_and_now(
        m, pysmpec.Scenarios({"d": [1, 3]}), leader=[m.alias], recourse_cost=1
    )
    solve(problem, starts=1).save(tmp_path / "a")
    loaded = load_result(tmp_path / "a")
    assert (loaded["alias"], loaded.leader) == (pytest.approx([2]), {"x": pytest.approx(2)})
