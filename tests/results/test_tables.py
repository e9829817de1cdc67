"""Long tables and slices of a result."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import pysmpec

DEMAND = {("dry", 9): 5, ("dry", 8): 6, ("wet", 9): 7, ("wet", 8): 8}


@pytest.fixture(scope="module")
def solved():
    """Each plant of each hour's market makes its share of the demand above the price, 2."""
    m = pyo.ConcreteModel()
    m.hours, m.plants = pyo.Set(initialize=[9, 8]), pyo.Set(initialize=["a,b", "7"])
    m.price = pyo.Var(bounds=(0, 3))
    m.stock, m.built = pyo.Var([10, 9, 8], initialize=4), pyo.Var(m.plants, initialize=3)
    m.demand = pyo.Param(m.hours, initialize=0, mutable=True)
    m.market = pyo.Block(m.hours)
    for h, b in m.market.items():
        b.sales = pyo.Var()
        b.clears = Complementarity(expr=complements(b.sales >= 0, b.sales >= m.demand[h] - m.price))
        b.output = pyo.Expression(m.plants, initialize={"a,b": b.sales / 4, "7": b.sales * 3 / 4})
    m.cost = pyo.Expression(m.plants, m.hours, rule=lambda m, p, h: h * m.market[h].output[p])
    m.goal = pyo.Objective(expr=m.price)
    frame = pd.Series(DEMAND, name="demand").rename_axis(["scenario", "hour"]).to_frame()
    scenarios = pysmpec.Scenarios.from_frame(frame, index="hour")
    return m, pysmpec.evaluate(pysmpec.wait_and_see(m, scenarios, leader=[m.price]), {"price": 2})


def test_slices_are_indexed(solved):
    m, result = solved
    for key in m.market[:].sales, "market[:].sales", "market[*].sales":
        assert result[key] == pytest.approx(np.array([[3, 4], [5, 6]]))
    assert result[m.cost["7", :]] == pytest.approx(result["cost['7',:]"])
    assert result[m.market[:].output].shape == (2, 4)
    for wrong in m.market[:].sale, "market[:].sale", m.cost["c", :]:
        with pytest.raises(pysmpec.ModelError, match="The slice"):
            result[wrong]


def test_a_table_lines_up_its_components(solved):
    m, result = solved
    table = result.table(m.demand, m.market[:].output, m.cost, m.built, m.price, m.market[:].sales)
    assert table.index.names == ["scenario", "hours", "plants"]
    assert list(table) == [
        "demand",
        "market[:].output",
        "cost",
        "built",
        "price",
        "market[:].sales",
    ]
    assert len(table) == 8 and table.index[0] == ("dry", 9, "a,b")
    assert table.loc["wet", 8, "7"].tolist() == pytest.approx([8, 4.5, 36, 3, 2, 6])


def test_tables_of_scalars_and_of_uneven_sets(solved):
    m, result = solved
    assert result.table(m.price, m.demand[8]).to_dict("index") == {
        "dry": {"price": 2, "demand[8]": 6},
        "wet": {"price": 2, "demand[8]": 8},
    }
    uneven = result.table(m.demand, m.stock).loc["dry"]
    assert uneven.index.tolist() == [10, 9, 8]
    assert uneven["demand"].tolist() == pytest.approx([np.nan, 5, 6], nan_ok=True)
    with pytest.raises(pysmpec.ModelError, match="a table for each"):
        result.table(m.demand, m.built)
    with pytest.raises(pysmpec.DataError, match="which components"):
        result.table()


def test_names_and_stored_results_give_the_same_table(solved, tmp_path):
    m, result = solved
    expected = result.table(m.cost, m.market[:].output, m.demand)
    names = "cost", "market[:].output", "demand"
    pd.testing.assert_frame_equal(result.table(*names), expected)
    result.save(tmp_path / "result.smpec")
    stored = pysmpec.load_result(tmp_path / "result.smpec").table(*names)
    pd.testing.assert_frame_equal(stored, expected, check_names=False)


def test_a_table_reads_back_as_scenarios(solved):
    m, result = solved
    again = pysmpec.Scenarios.from_frame(result.table(m.demand), index="hours")
    assert again.values["demand[8]"].tolist() == [6, 8]
    sales = result.table(pyo.Reference(m.market[:].sales)).iloc[:, 0]
    assert sales.to_dict() == pytest.approx({at: value - 2 for at, value in DEMAND.items()})


def test_each_unnamed_reference_gets_its_own_column(solved):
    m, result = solved
    shares = [pyo.Reference(m.market[:].output[plant]) for plant in m.plants]
    table = result.table(*shares, shares[0])
    assert list(table) == [
        "market[:].output[a,b]",
        "market[:].output[7]",
        "market[:].output[a,b] (3)",
    ]
    assert table.loc["dry", 8].tolist() == pytest.approx([1, 3, 1])
