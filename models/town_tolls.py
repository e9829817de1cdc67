"""A town tolls the roads into its centre, on a network that is read from TNTP files.

`build_model` takes the two DataFrames of `pysmpec.read_tntp`, and so any network of the
TransportationNetworks collection. Drivers take their cheapest routes, or with a ``dispersion`` they
choose by recursive logit. The town minimises the expected total travel time.

The town is invented. Flows are in cars an hour, and times and tolls in minutes.
"""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
from scipy import stats

import pysmpec

HERE = Path(__file__).parent
LINKS, TRIPS = pysmpec.read_tntp(HERE / "town_net.tntp", HERE / "town_trips.tntp")
TOLLED = LINKS.index[LINKS["term_node"] == 13].tolist()
# Where to draw each node.
PLACES = {
    1: (0, 3), 2: (3, 0), 3: (0, -3), 4: (-3, 0), 5: (0, 2), 6: (1.5, 1.5), 7: (2, 0),
    8: (1.5, -1.5), 9: (0, -2), 10: (-1.5, -1.5), 11: (-2, 0), 12: (-1.5, 1.5), 13: (0, 0),
}  # fmt: skip


def reached(starts: set[int], steps: list[tuple[int, int]]) -> set[int]:
    found = set(starts)
    while more := {j for i, j in steps if i in found} - found:
        found |= more
    return found


def links_towards(end: int, origins: set[int], links: pd.DataFrame) -> dict[int, tuple[int, int]]:
    """The links that some trip to ``end`` can take. None passes through another zone."""
    first = links.attrs.get("first_thru_node", 1)
    pairs = zip(links.index, links["init_node"], links["term_node"], strict=True)
    open_ = {a: (i, j) for a, i, j in pairs if i != end and (j >= first or j == end)}
    before = reached({end}, [(j, i) for i, j in open_.values()])
    if stranded := origins - before:
        raise ValueError(f"No route leads from node {min(stranded)} to node {end}.")
    after = reached(origins, list(open_.values()))
    return {a: (i, j) for a, (i, j) in open_.items() if i in after and j in before}


def build_model(
    links: pd.DataFrame = LINKS,
    trips: pd.DataFrame = TRIPS,
    tolled: Sequence[int] = TOLLED,
    dispersion: float | None = None,
) -> pyo.ConcreteModel:
    """``tolled`` has labels of rows of ``links``. ``dispersion`` is logit's theta, per minute."""
    demand: dict[int, dict[int, float]] = defaultdict(dict)
    for row in trips.query("trips > 0 and origin != destination").itertuples():
        demand[row.destination][row.origin] = row.trips
    if len(closed := links.query("b > 0 and not capacity > 0")):
        raise ValueError(f"Link {closed.index[0]} has no capacity. Give it one, or drop its row.")
    legs = {end: links_towards(end, set(origins), links) for end, origins in demand.items()}

    m = pyo.ConcreteModel("town_tolls")
    m.links = pyo.Set(initialize=links.index.tolist())
    m.level = pyo.Param(initialize=1, mutable=True)
    m.toll = pyo.Var(tolled, bounds=(0, 30))

    m.drivers = drivers = pysmpec.Follower()
    drivers.flow = flow = pyo.Var([(a, end) for end in legs for a in legs[end]], bounds=(0, None))
    drivers.traffic = traffic = pyo.Var(m.links)
    on, leaving, arriving = defaultdict(list), defaultdict(list), defaultdict(list)
    for a, end in flow:
        i, j = legs[end][a]
        for group in (on[a], leaving[i, end], arriving[j, end]):
            group.append(flow[a, end])
    drivers.adds_up = pyo.Constraint(m.links, rule=lambda _, a: traffic[a] == sum(on[a]))

    @drivers.Constraint(list(leaving))
    def conservation(drivers, i, end):
        return sum(leaving[i, end]) - sum(arriving[i, end]) == m.level * demand[end].get(i, 0)

    # Beckmann's objective is the integral of the BPR travel times, plus the tolls.
    minutes, beckmann = [], [m.toll[a] * traffic[a] for a in tolled]
    for link in links.itertuples():
        cars = traffic[link.Index]
        load = link.b * link.capacity * (cars / link.capacity) ** (link.power + 1) if link.b else 0
        minutes.append(link.free_flow_time * (cars + load))
        beckmann.append(link.free_flow_time * (cars + load / (link.power + 1)))
    for exits in leaving.values() if dispersion else ():
        total = sum(exits)
        beckmann += [x * pyo.log(x / total) / dispersion for x in exits if len(exits) > 1]
    drivers.cost = pyo.Objective(expr=sum(beckmann))

    m.time = pyo.Objective(expr=sum(minutes))
    return m


def draw(result: pysmpec.Result):
    """A Matplotlib figure of the mean traffic on each link, with the tolls."""
    cars = result.probabilities @ result["drivers.traffic"]
    tolls = dict(zip(TOLLED, result["toll"], strict=True))
    return pysmpec.plot.network(LINKS, cars, tolls, places=PLACES).figure


model = build_model()
scenarios = pysmpec.sample({"level": stats.uniform(0.8, 0.4)}, n=8)
problem = pysmpec.wait_and_see(model, scenarios, leader=[model.toll])


def main() -> None:
    print(pysmpec.solve(problem))


if __name__ == "__main__":
    main()
