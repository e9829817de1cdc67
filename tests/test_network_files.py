"""TNTP files, the gallery's model of them, and the plot of a network."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize
from scipy.sparse import csgraph

import pysmpec
from benchmarks import families
from pysmpec.gallery import town_tolls

NET = """<NUMBER OF ZONES> 3
<FIRST THRU NODE> 4\t\t
<NUMBER OF LINKS> 4
<ORIGINAL HEADER>~ Tail Head ;
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity
\t1\t2\t100\t1\t1\t0\t0\t0\t0\t1\t;
\t2\t3\t100\t1\t1\t0.15\t4\t0\t0\t1\t;
 1 4 1.5e2 1 5 0.15 4 0 0 2;
 4 3 150 1 5 0.15 4 0 0 2  ~ The bypass.
"""
TRIPS = (
    "<TOTAL OD FLOW> 70.5\n<END OF METADATA>\nOrigin \t1\n 1 : 0.0;  2:20.5;\n 3 : 50\nOrigin 2\n"
)


def read(folder, net=NET, trips=TRIPS, **how):
    for name, text in (("net", net), ("trips", trips)):
        (folder / name).write_text(text, **how)
    return pysmpec.read_tntp(folder / "net", str(folder / "trips"))


@pytest.mark.parametrize("how", [{}, {"encoding": "utf-8-sig", "newline": "\r\n"}])
def test_the_frames_hold_what_the_files_say(tmp_path, how, caplog):
    links, trips = read(tmp_path, **how)
    assert links.loc[2].tolist() == [1, 4, 150, 1, 5, 0.15, 4, 0, 0, 2]
    assert links["term_node"].tolist() == [2, 3, 4, 3] and links["term_node"].dtype == int
    assert links.attrs["first_thru_node"] == 4 and not caplog.text
    assert trips.to_numpy().tolist() == [[1, 1, 0], [1, 2, 20.5], [1, 3, 50]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1.5e2", "1,500", "Line 10 of .*net has '1,500'"),
        ("1.5e2 ", "", "Line 10 of .* not a link with 10 values"),
        (" 1 4 1.5e2", "~", "lists 3 links"),
        ("2:20.5", "2 20.5", "Line 4 of .*trips has '2'"),
        ("3 : 50", "2 : 50", "Line 5 .* one number"),
        ("3 : 50", "9 : 50", "no link touches node 9"),
        ("Origin \t1", "", "Origin 1"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, words):
    with pytest.raises(pysmpec.DataError, match=words):
        read(tmp_path, NET.replace(old, new), TRIPS.replace(old, new))


def test_trips_that_miss_their_total_are_reported(tmp_path, caplog):
    read(tmp_path, trips=TRIPS.replace("3 : 50", ""))
    assert "lists 20.5 trips" in caplog.text


def test_no_route_passes_through_a_zone(tmp_path):
    m = town_tolls.build_model(*read(tmp_path), tolled=[2])
    result = pysmpec.evaluate(pysmpec.wait_and_see(m, None, leader=[m.toll]), {"toll": [1]})
    assert np.ravel(result["drivers.traffic"]) == pytest.approx([20.5, 0, 50, 50], abs=1e-6)


LINKS = town_tolls.LINKS
TAIL, HEAD = LINKS[["init_node", "term_node"]].to_numpy().T - 1
DEMAND = town_tolls.TRIPS["trips"].to_numpy().reshape(4, 4)


def minutes(cars):
    return (LINKS["free_flow_time"] * (1 + 0.15 * (cars / LINKS["capacity"]) ** 4)).to_numpy()


def test_a_link_with_no_capacity_is_named():
    links = town_tolls.LINKS.assign(capacity=lambda t: t["capacity"].mask(t.index == 3, 0))
    with pytest.raises(ValueError, match="Link 3 has no capacity"):
        town_tolls.build_model(links)


def test_the_town_s_drivers_take_their_cheapest_routes_and_its_tolls_are_a_local_optimum():
    result = pysmpec.solve(town_tolls.problem, starts=1)
    assert result.status == "converged"
    tolls = pd.Series(result["toll"], town_tolls.TOLLED).reindex(LINKS.index, fill_value=0)
    for level, cars in zip(
        town_tolls.scenarios.to_frame()["level"], result["drivers.traffic"], strict=True
    ):
        graph = np.zeros((13, 13))
        graph[TAIL, HEAD] = costs = minutes(cars) + tolls
        least = (csgraph.dijkstra(graph)[:4, :4] * DEMAND).sum()
        assert cars @ costs == pytest.approx(level * least, rel=1e-7)
    for move in 0.1 * np.vstack([np.eye(4), -np.eye(4)]):
        other = pysmpec.evaluate(town_tolls.problem, {"toll": (result["toll"] + move).clip(0)})
        assert other.objective >= result.objective * (1 - 1e-7)
    (ax,) = town_tolls.draw(result).axes
    assert {f"{toll:.2f}" for toll in result["toll"]} < {each.get_text() for each in ax.texts}


def test_recursive_logit_is_the_fixed_point_of_a_markov_chain():
    def loaded(cars):
        total = 0
        for end, stop in enumerate(np.eye(13)[:4]):
            chain = np.zeros((13, 13))
            is_open = (end != TAIL) & ((HEAD >= 4) | (end == HEAD))
            chain[TAIL, HEAD] = weights = np.exp(-minutes(cars)) * is_open
            worth = np.linalg.solve(np.eye(13) - chain, stop)
            chain[TAIL, HEAD] = shares = weights * worth[HEAD] / worth[TAIL]
            visits = np.linalg.solve(np.eye(13) - chain.T, np.pad(DEMAND[:, end], (0, 9)))
            total += visits[TAIL] * shares
        return total

    m = town_tolls.build_model(dispersion=1)
    result = pysmpec.evaluate(pysmpec.wait_and_see(m, None, leader=[m.toll]), {"toll": [0] * 4})
    wanted = optimize.root(lambda cars: loaded(cars) - cars, np.full(len(LINKS), 900.0)).x
    assert np.ravel(result["drivers.traffic"]) == pytest.approx(wanted, rel=1e-6)


def test_a_network_is_drawn_without_places_and_with_widths_by_flow():
    ax = pysmpec.plot.network(LINKS, np.arange(len(LINKS)), ax=Figure().subplots())
    assert np.all(np.diff([line.get_linewidth() for line in ax.lines]) > 0)
    assert all(np.ptp(line.get_xydata(), axis=0).max() > 0.1 for line in ax.lines)
    with pytest.raises(pysmpec.DataError, match="each of the 32 links"):
        pysmpec.plot.network(LINKS, np.zeros((8, 32)))
    with pytest.raises(pysmpec.DataError, match="lacks node 2"):
        pysmpec.plot.network(LINKS, np.zeros(32), places={1: (0, 0)})


@pytest.mark.parametrize(("dispersion", "error"), [(5, 0), (12, 1e-7)])
def test_recursive_logit_where_next_to_nobody_passes_a_junction(dispersion, error):
    """In the second case that is so of a junction with one exit, whose flow has no entropy."""
    links, trips = families.region(20, 90, 6)
    m = town_tolls.build_model(links, trips, [0], dispersion)
    problem = pysmpec.wait_and_see(m, pysmpec.Scenarios({"level": [0.3]}), leader=[m.toll])
    result = pysmpec.evaluate(problem, {"toll": [0]})
    load = np.ravel(result["drivers.traffic"]) / links["capacity"]
    weights = np.exp(-dispersion * links["free_flow_time"] * (1 + 0.15 * load**4)).to_numpy()
    (tails, heads), (used, ends) = links.to_numpy(int).T[:2], np.transpose(list(m.drivers.flow))
    expected = np.empty(len(used))
    for end, own in trips.groupby("destination"):
        a, worth, visits = used[ends == end], np.eye(27)[end], np.zeros(27)
        for _ in range(500):  # Sums of positive terms lose no digits.
            worth = np.eye(27)[end] + np.bincount(tails[a], weights[a] * worth[heads[a]], 27)
        shares = weights[a] * worth[heads[a]] / worth[tails[a]]
        for _ in range(500):
            arriving = np.bincount(heads[a], shares * visits[tails[a]], 27)
            visits = np.bincount(own["origin"], 0.3 * own["trips"], 27) + arriving
        expected[ends == end] = shares * visits[tails[a]]
    found, is_held = np.ravel(result["drivers.flow"]), expected > 1e-22
    assert expected.min() < 1e-30
    assert found[is_held] == pytest.approx(expected[is_held], rel=1e-5, abs=error)
