"""Parquet as pandas, Dask and Spark write it, read eagerly and lazily alike."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysmpec
from pysmpec.core import memory
from pysmpec.scenarios.files.dataset import Dataset

dd = pytest.importorskip("dask.dataframe")
pytest.importorskip("pyarrow")

both = pytest.mark.parametrize("lazy", [False, True])
LOADS = {"gas": [45, 45, 60], "load": [10.0, 20.0, 30.0]}


def read(path, lazy):
    return pysmpec.read_scenarios(path, lazy=lazy).to_frame().to_dict("list")


@both
def test_parquet_files_are_read_in_their_natural_order(tmp_path, lazy):
    values = {"gas": np.arange(24.0), "load": np.arange(48.0).reshape(24, 2)}
    frame = pysmpec.Scenarios(values, np.arange(24) / 276, [f"y{k}" for k in range(24)]).to_frame()
    for k in range(12):
        frame[2 * k : 2 * k + 2].to_parquet(tmp_path / f"part.{k}.parquet", row_group_size=1)
    (tmp_path / "_SUCCESS").touch()
    for path in (tmp_path, tmp_path / "part.*.parquet"):
        scenarios = pysmpec.read_scenarios(path, lazy=lazy)
        pd.testing.assert_frame_equal(scenarios.to_frame(), frame)
    assert (scenarios.names[13], scenarios.names.index("y5")) == ("y13", 5)


@both
def test_parquet_takes_an_index_of_names_and_a_column_of_lists(tmp_path, lazy):
    pd.DataFrame({"load": [[1, 2], [3, 4]]}, ["dry", "wet"]).to_parquet(path := tmp_path / "a.pq")
    scenarios = pysmpec.read_scenarios(path, lazy=lazy)
    assert list(scenarios.names) == ["dry", "wet"]
    assert np.asarray(scenarios.values["load"]).tolist() == [[1, 2], [3, 4]]


@both
def test_the_folders_of_a_partition_are_a_column(tmp_path, lazy):
    pd.DataFrame({"gas": [45, 60.5, 45], "load": [1, 2, 3]}).to_parquet(
        tmp_path, partition_cols="gas"
    )
    frame = pysmpec.read_scenarios(tmp_path, lazy=lazy).to_frame()
    assert frame[["gas", "load"]].to_numpy().tolist() == [[45, 1], [45, 3], [60.5, 2]]


def test_bad_parquet_is_refused(tmp_path):
    long = pd.DataFrame({"scenario": [1, 1, 2, 2], "hour": [8, 9] * 2, "load": range(4)})
    long.to_parquet(path := tmp_path / "long.parquet")
    assert len(pysmpec.read_scenarios(path, index="hour")) == 2
    with pytest.raises(pysmpec.DataError, match="several rows"):
        pysmpec.read_scenarios(path, lazy=True)
    long[["load"]].to_parquet(tmp_path / "other.parquet")
    with pytest.raises(pysmpec.DataError, match=r"other\.parquet .* differ in the column 'hour'"):
        pysmpec.read_scenarios(tmp_path, lazy=True)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(pysmpec.DataError, match=r"long\.parquet cannot be read"):
        pysmpec.read_scenarios(path)
    (tmp_path / "a.csv").write_text("load\n1\n")
    with pytest.raises(pysmpec.DataError, match="only Parquet"):
        pysmpec.read_scenarios(tmp_path / "a.csv", lazy=True)


@both
@pytest.mark.parametrize(
    ("path", "count"),
    [("", 3), ("gas=*", 3), ("*/*", 3), ("**/*.parquet", 3), ("gas=45", 2), ("gas=45/p0.pq", 0)],
)
def test_any_path_keeps_the_partition_columns(tmp_path, lazy, path, count):
    pd.DataFrame(LOADS).to_parquet(tmp_path, partition_cols="gas")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "gas=45" / ".part.crc").touch()
    if not count:
        count = 2
        next((tmp_path / "gas=45").glob("*.parquet")).rename(tmp_path / path)
    found = read(tmp_path / path, lazy)
    assert {key: found[key] for key in LOADS} == {key: own[:count] for key, own in LOADS.items()}


@both
@pytest.mark.parametrize(
    ("index", "names"),
    [
        (pd.RangeIndex(1, 4, name="scenario"), [1, 2, 3]),
        (pd.RangeIndex(2030, 2045, 5, name="year"), [2030, 2035, 2040]),
        (pd.RangeIndex(1, 4), [1, 2, 3]),
        (pd.Index([7, 3, 5]), [7, 3, 5]),
        (pd.Index([0, 1, 0]), [0, 1, 2]),
        (pd.CategoricalIndex(["007", "a/b", "c d"], name="Szenario"), ["007", "a/b", "c d"]),
        (pd.date_range("2030-01-01", periods=3), ["2030-01-01", "2030-01-02", "2030-01-03"]),
        (
            pd.MultiIndex.from_arrays([list("abc"), [1 / 3] * 3], names=["scenario", "prob"]),
            list("abc"),
        ),
    ],
)
def test_a_stored_index_names_the_scenarios(tmp_path, lazy, index, names):
    frame = pd.DataFrame(LOADS, index)
    frame.to_parquet(tmp_path / "one.parquet", row_group_size=2)
    frame.to_parquet(tmp_path / "split", partition_cols="gas", index=True)
    if index.nlevels == 1:
        dd.from_pandas(frame, 2, sort=False).to_parquet(tmp_path / "dask")
    for path in tmp_path.iterdir():
        assert read(path, lazy) == {"scenario": names, "probability": [1 / 3] * 3, **LOADS}


@both
def test_names_in_folders_and_names_that_were_not_stored(tmp_path, lazy):
    frame = pd.DataFrame(LOADS)
    frame.assign(scenario=["007", "010", "1.50"]).to_parquet(
        tmp_path / "named", partition_cols="scenario"
    )
    assert sorted(read(tmp_path / "named", lazy)["scenario"]) == ["007", "010", "1.50"]
    frame.set_axis(pd.RangeIndex(1, 4, name="year")).to_parquet(
        tmp_path / "lost", partition_cols="gas"
    )
    with pytest.raises(pysmpec.DataError, match=r"'year'.*index=True"):
        read(tmp_path / "lost", lazy)


def test_a_multiindex_makes_a_long_table(tmp_path):
    rows = pd.MultiIndex.from_product([["dry", "wet"], [1, 2]], names=["case", "hour"])
    pd.DataFrame({"load": range(4)}, rows).to_parquet(path := tmp_path / "a.parquet")
    scenarios = pysmpec.read_scenarios(path, index="hour")
    assert (scenarios.names, scenarios.values["load[2]"].tolist()) == (("dry", "wet"), [1, 3])


@both
@pytest.mark.parametrize("is_split", [False, True])
@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("u", pd.Categorical([10, None, 20])),
        ("u", pd.Categorical(["10", None, "20"])),
        ("u", pd.array([True, None, False])),
        ("u", [Decimal(1), None, Decimal(2)]),
        ("u", [[1], None, [2]]),
        ("u", [[1], [None], [2]]),
        ("scenario", pd.Categorical(["a", None, "b"])),
        ("scenario", pd.array([1, None, 2])),
        ("prob", [0.5, None, 0.5]),
    ],
)
def test_a_null_is_refused(tmp_path, lazy, is_split, header, column):
    folders = [header if np.ndim(column[0]) == 0 else "gas"] if is_split else None
    frame = pd.DataFrame({**LOADS, header: column})
    frame.to_parquet(path := tmp_path / "a.parquet", partition_cols=folders)
    with pytest.raises(pysmpec.DataError, match=r"nan|no name|'u'"):
        read(path, lazy)


@both
def test_a_param_is_not_skipped_as_remarks(tmp_path, lazy):
    pd.DataFrame({"u": [1, 2], "source": ["ask", "Sam"]}).to_parquet(path := tmp_path / "a.pq")
    m = pyo.ConcreteModel()
    m.u, m.source = (pyo.Param(initialize=0, mutable=True) for _ in range(2))
    with pytest.raises(pysmpec.DataError, match="'source' was not read"):
        pysmpec.wait_and_see(m, pysmpec.read_scenarios(path, lazy=lazy), leader=[])


@pytest.mark.parametrize("spell", [int, "y{}".format])
def test_a_name_that_repeats_late_is_found(tmp_path, monkeypatch, spell):
    monkeypatch.setattr(memory, "limit", lambda: 10_000)  # The hashes then take four shares.
    frame = pd.DataFrame({"scenario": list(map(spell, [*range(999), 500])), "u": 1})
    dd.from_pandas(frame, 3).to_parquet(tmp_path)
    with pytest.raises(pysmpec.DataError, match=f"{spell(500)!r} has several rows"):
        pysmpec.read_scenarios(tmp_path, lazy=True)


def test_names_are_read_once(tmp_path, monkeypatch):
    frame = pd.DataFrame({"scenario": [f"y{k}" for k in range(30)], "u": 1})
    dd.from_pandas(frame, 3, sort=False).to_parquet(tmp_path, write_index=False)
    read_part, reads = Dataset.read, []

    def counted(dataset, k, fields=None):
        reads.extend([k] * (fields == ["scenario"]))
        return read_part(dataset, k, fields)

    monkeypatch.setattr(Dataset, "read", counted)
    pysmpec.read_scenarios(tmp_path, lazy=True)
    assert reads == [0, 1, 2]


@settings(derandomize=True, deadline=None, max_examples=80, database=None)
@given(
    st.lists(st.sampled_from([1, 2, 3]), min_size=3, max_size=3),
    st.sampled_from(["storm", "storm", "a", None, "Total", "Total demand", "Source: us"]),
    st.sampled_from(["scenario", "Szenario", "comment", None]),
    st.sampled_from([{}, {"Wahrscheinlichkeit": 0.25}, {"prob (%)": 25}, {"prob %": 0.25}]),
    st.sampled_from([{}, {"note": ["ask", None, "Sam", ""]}, {"v": [[[0.1, 2]]] * 4}]),
    st.booleans(),
)
def test_lazy_reading_agrees_or_refuses(tmp_path_factory, loads, last, header, odds, more, split):
    names = ["a", "b", "c", last]
    frame = pd.DataFrame({"gas": [0.5, 0.5, 2, 3], "u": [*loads, sum(loads)], **odds, **more})
    frame = frame.assign(**{header: names}) if header else frame.set_axis(names)
    path = tmp_path_factory.mktemp("agree") / "a.parquet"
    frame.to_parquet(path, partition_cols=["gas"] if split else None)
    try:
        lazy = read(path, lazy=True)
    except pysmpec.DataError:
        assert last != "storm"
    else:
        assert lazy == read(path, lazy=False)


def test_a_delta_table_is_refused_since_it_keeps_replaced_files(tmp_path):
    pd.DataFrame(LOADS).to_parquet(tmp_path / "part-0.parquet")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(pysmpec.DataError, match="Delta Lake"):
        pysmpec.read_scenarios(tmp_path)
