"""Lazy scenarios are the same scenarios, and are checked as closely."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pysmpec
from pysmpec.basics.holds import Chance
from pysmpec.basics.risk import mixture, quantile
from pysmpec.scenarios import sampling
from pysmpec.streaming.tally import Tally, edges_for

da = pytest.importorskip("dask.array")
pytest.importorskip("pyarrow")

DISTRIBUTIONS = {"gas": stats.lognorm(0.3, scale=30), "load": stats.norm([50, 70], 5)}


@pytest.mark.parametrize("method", ["sobol", "halton", "random"])
def test_a_lazy_sample_has_the_same_points(method, monkeypatch):
    monkeypatch.setattr(sampling, "_PART_ENTRIES", 256)
    links = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    plain, lazy = (
        pysmpec.sample(DISTRIBUTIONS, 1000, method, 7, links, lazy=each) for each in (False, True)
    )
    assert lazy.values["load"].numblocks == (16, 1)
    assert lazy.origin == plain.origin
    for key, values in plain.values.items():
        assert lazy.values[key].compute() == pytest.approx(values, rel=1e-14)


def test_a_generator_moves_on_as_if_it_had_drawn():
    after = []
    for lazy in (False, True):
        generator = np.random.default_rng(3)
        pysmpec.sample(DISTRIBUTIONS, 100, "random", generator, lazy=lazy)
        after.append(generator.random())
    assert after[0] == after[1]


def test_a_density_is_normalised_over_all_chunks(monkeypatch):
    monkeypatch.setattr(sampling, "_PART_ENTRIES", 64)
    plain, lazy = (
        pysmpec.sample({"share": (0, 1)}, 300, density=lambda s: s**2, lazy=each)
        for each in (False, True)
    )
    pd.testing.assert_frame_equal(lazy.to_frame(), plain.to_frame())


def test_a_billion_take_no_room_and_are_not_gathered():
    scenarios = pysmpec.sample({"market": stats.norm(150, 20)}, 2**33, lazy=True)
    assert repr(scenarios) == "<Scenarios: 8,589,934,592 of 'market', a sobol sample, lazy>"
    with pytest.raises(pysmpec.DataError, match=r"one process.*fewer scenarios"):
        scenarios.to_frame()


def test_lazy_scenarios_pickle():
    scenarios = pysmpec.Scenarios({"a": da.arange(5, chunks=2)}, names=list("vwxyz"), lazy=True)
    assert pickle.loads(pickle.dumps(scenarios)).to_frame().equals(scenarios.to_frame())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (({"a": da.ones(4), "b": da.ones(5)},), "'b' has 5 rows"),
        (({"a": da.ones(4)[da.ones(4) > 0]},), "compute_chunk_sizes"),
        (({"a": da.ones(4, dtype=complex)},), "real numbers"),
        (({"a": da.ones(4)}, da.ones((4, 2))), "one a scenario"),
        (({"a": da.ones(4)}, da.ones(4)), "sum to 4"),
        (({"a": da.from_array(np.array([1, np.nan]))},), "nan in scenario 1"),
    ],
)
def test_bad_arrays_are_refused(arguments, words):
    with pytest.raises(pysmpec.DataError, match=words):
        pysmpec.Scenarios(*arguments, lazy=True).to_frame()


@pytest.mark.parametrize("lazy", [False, True])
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


@pytest.mark.parametrize("lazy", [False, True])
def test_parquet_takes_an_index_of_names_and_a_column_of_lists(tmp_path, lazy):
    pd.DataFrame({"load": [[1, 2], [3, 4]]}, ["dry", "wet"]).to_parquet(path := tmp_path / "a.pq")
    scenarios = pysmpec.read_scenarios(path, lazy=lazy)
    assert list(scenarios.names) == ["dry", "wet"]
    assert np.asarray(scenarios.values["load"]).tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("lazy", [False, True])
def test_the_folders_of_a_partition_are_a_column(tmp_path, lazy):
    pd.DataFrame({"gas": [45, 60.5, 45], "load": [1, 2, 3]}).to_parquet(
        tmp_path, partition_cols="gas"
    )
    frame = pysmpec.read_scenarios(tmp_path, lazy=lazy).to_frame()
    assert frame[["gas", "load"]].to_numpy().tolist() == [[45, 1], [45, 3], [60.5, 2]]


def test_the_columns_of_a_dask_frame():
    frame = pytest.importorskip("dask.dataframe").from_pandas(
        pd.DataFrame({"a": [1, 2], "b": [3, 4]}), 2
    )
    scenarios = pysmpec.Scenarios({"gas": frame["b"], "load": frame}, lazy=True).to_frame()
    assert scenarios[["gas", "load[a]", "load[b]"]].to_numpy().tolist() == [[3, 1, 3], [4, 2, 4]]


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


@given(st.integers(0, 1000), st.floats(0.05, 0.99), st.booleans())
def test_tallies_of_chunks_give_the_cvar_and_the_quantile_of_the_whole(seed, level, has_atom):
    random = np.random.default_rng(seed)
    losses, weights = random.standard_t(3, 3000), random.dirichlet(np.ones(3000))
    losses = np.where(has_atom & (abs(losses) < 1), 0, losses)
    risk, edges = pysmpec.CVaR(level, 0.7), edges_for(Chance(level), losses[:300], weights[:300])
    for _ in range(4):
        parts = np.array_split(np.arange(3000), 3)
        tally = Tally.total(
            [Tally.of(edges, losses[k], weights[k], losses[k, None]) for k in parts]
        )
        edges = tally.finer(level)
    assert tally.value(risk) == pytest.approx(mixture(risk, losses, weights), abs=1e-10)
    assert tally.value(Chance(level)) == pytest.approx(quantile(losses, weights, level))
    assert tally.gradient(None) == pytest.approx([weights @ losses])
