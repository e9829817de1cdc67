"""A traffic engineer's way to set tolls: L-BFGS-B over an assignment, with exact gradients."""

import time
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.csgraph import dijkstra

MOST_TOLL = 30


class Roads:
    """The tables of ``read_tntp`` as arrays. A zone that bars through routes becomes two nodes."""

    def __init__(self, links: pd.DataFrame, trips: pd.DataFrame) -> None:
        first, count = links.attrs.get("first_thru_node", 1), links.iloc[:, :2].max().max() + 1
        self.tails, heads = links["init_node"].to_numpy(), links["term_node"].to_numpy()
        self.heads, self._shape = heads + count * (heads < first), (count + first,) * 2
        self._free, self._capacity, self._b, self._power = (
            links[name].to_numpy() for name in ("free_flow_time", "capacity", "b", "power")
        )
        trips = trips.query("trips > 0 and origin != destination")
        self.origins, self.rows = np.unique(trips["origin"], return_inverse=True)
        self.ends = (trips["destination"] + count * (trips["destination"] < first)).to_numpy()
        self.trips = trips["trips"].to_numpy()

    def minutes(self, flow: np.ndarray, which=slice(None)) -> np.ndarray:
        load = (flow[which] / self._capacity[which]) ** self._power[which]
        return self._free[which] * (1 + self._b[which] * load)

    def slopes(self, flow: np.ndarray, which=slice(None)) -> np.ndarray:
        power, capacity = self._power[which], self._capacity[which]
        load = (flow[which] / capacity) ** (power - 1)
        return self._free[which] * self._b[which] * power * load / capacity

    def shortest(self, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each trip's least cost, and each origin's tree."""
        graph = sparse.csr_array((costs, (self.tails, self.heads)), self._shape)
        least, before = dijkstra(graph, indices=self.origins, return_predecessors=True)
        return least[self.rows, self.ends], before

    def relative_gap(self, flow: np.ndarray, tolls: np.ndarray, level: float) -> float:
        costs = self.minutes(flow) + tolls
        return 1 - level * self.trips @ self.shortest(costs)[0] / (flow @ costs)


class Assignment:
    """One level of demand, by gradient projection on routes, from the last answer."""

    def __init__(self, roads: Roads, level: float) -> None:
        self._roads, self._level, self.flow = roads, level, np.zeros(len(roads.tails))
        self._routes = [dict[frozenset[int], float]() for _ in roads.trips]
        self._links = {ends: a for a, ends in enumerate(zip(roads.tails, roads.heads, strict=True))}

    def solve(self, tolls: np.ndarray, gap: float = 1e-9, deadline: float = np.inf) -> None:
        for _ in range(300):
            if time.process_time() > deadline:
                raise TimeoutError
            if self.flow.any() and self._roads.relative_gap(self.flow, tolls, self._level) < gap:
                return
            self._add_shortest_routes(tolls)
            for routes in [each for each in self._routes if len(each) > 1] * 4:
                self._equalise(routes, tolls)

    def gradient(self) -> np.ndarray:
        """Of the vehicle minutes, by a toll on each link, within the routes in use."""
        roads, flow, eye = self._roads, self.flow, np.eye(len(self.flow))
        used = ([eye[list(r)].sum(0) for r, f in each.items() if f > 1e-9] for each in self._routes)
        swaps = np.array([other - rows[0] for rows in used for other in rows[1:]])
        slopes = roads.slopes(flow)
        marginal = swaps @ (roads.minutes(flow) + flow * slopes)
        return -np.linalg.lstsq(swaps * slopes @ swaps.T, marginal, rcond=1e-11)[0] @ swaps

    def _add_shortest_routes(self, tolls: np.ndarray) -> None:
        roads = self._roads
        before = roads.shortest(roads.minutes(self.flow) + tolls)[1].tolist()
        each = roads.rows.tolist(), roads.ends.tolist(), roads.trips, self._routes
        for row, node, trips, routes in zip(*each, strict=True):
            route = []
            while (tail := before[row][node]) >= 0:
                route.append(self._links[tail, node])
                node = tail
            load = 0.0 if routes else self._level * trips
            routes.setdefault(frozenset(route), load)
            self.flow[route] += load

    def _equalise(self, routes: dict[frozenset[int], float], tolls: np.ndarray) -> None:
        roads, flow = self._roads, self.flow

        def cost(links: list[int]) -> float:
            return (roads.minutes(flow, links) + tolls[links]).sum()

        best = min(routes, key=lambda route: cost(list(route)))
        for route in routes.keys() - {best}:
            off, on = list(route - best), list(best - route)
            step = (cost(off) - cost(on)) / (roads.slopes(flow, off + on).sum() + 1e-12)
            if (moved := min(routes[route], step)) > 0:
                routes[route], routes[best] = routes[route] - moved, routes[best] + moved
                flow[off], flow[on] = np.maximum(flow[off] - moved, 0), flow[on] + moved
            if not routes[route]:
                del routes[route]


def least_minutes(roads: Roads, tolled: list[int], levels: np.ndarray, seconds: float) -> float:
    """The mean vehicle minutes under the best tolls that two descents find in so many seconds."""
    found, deadline = [np.inf], time.process_time() + seconds
    assignments, tolls = [Assignment(roads, level) for level in levels], np.zeros(len(roads.tails))

    def thousands(own: np.ndarray) -> tuple[float, np.ndarray]:
        tolls[tolled] = own
        for each in assignments:
            each.solve(tolls, deadline=deadline)
        minutes = np.mean([each.flow @ roads.minutes(each.flow) for each in assignments])
        found.append(minutes)
        return minutes / 1e3, np.mean([each.gradient()[tolled] for each in assignments], 0) / 1e3

    settings = {"jac": True, "bounds": [(0, MOST_TOLL)] * len(tolled), "options": {"maxfun": 30}}
    with suppress(TimeoutError):
        for start in (0.0, 5.0):
            optimize.minimize(thousands, np.full(len(tolled), start), **settings)
    return min(found)
