"""Each gallery model's answer, against one found without pysmpec's solver."""

import runpy
from functools import cache
from itertools import combinations, pairwise, product
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity
from scipy import optimize, sparse, stats

import pysmpec
from benchmarks.stages import Settlements
from pysmpec.gallery import (
    battery,
    capacity_investment,
    checkpoints,
    line_expansion,
    nodal_market,
    picnic,
    plant_investment,
    retail_tariff,
    rival_producers,
    road_tolls,
    stackelberg_cournot,
    strategic_bidding,
    supply_plan,
    two_leaders,
    two_settlement,
    unit_commitment,
)

FILES = sorted(Path(picnic.__file__).parent.glob("[a-z]*.py"))
MODELS = Path(__file__).parents[1] / "models"


def solved(problem):
    result = pysmpec.solve(problem)
    assert result.status == "converged" and result.residual <= 1e-6
    return result


def maximum(function, low, high):
    """The best point of a scan, refined between its neighbours, and the value there."""
    grid, step = np.linspace(low, high, 401, retstep=True)
    best = max(grid, key=function)
    bounds = max(low, best - step), min(high, best + step)
    found = optimize.minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-9})
    return found.x, -found.fun


def root(rising, low, high):
    """Where a function that never falls crosses zero, by bisection on every entry at once."""
    for _ in range(50):
        middle = (low + high) / 2
        is_above = rising(middle) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    return (low + high) / 2


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_loading_a_file_declares_a_problem_in_silence(path, capsys, caplog):
    names = runpy.run_path(str(path))
    if "leaders" in names:
        assert all(objective.model() is names["model"] for objective, _ in names["leaders"])
    else:
        assert names["problem"].model is names["model"]
        assert names["problem"].scenarios is names["scenarios"]
    assert names["build_model"]() is not names["model"]
    assert not capsys.readouterr().out and not caplog.records


def test_the_gallery_is_the_folder_of_models():
    assert dir(pysmpec.gallery) == sorted(path.stem for path in MODELS.glob("*.py"))
    assert Path(pysmpec.gallery.picnic.__file__) == MODELS / "picnic.py"


def test_running_the_picnic_prints_both_forms(capsys):
    runpy.run_path(str(MODELS / "picnic.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "Wait-and-see" in printed and "Here-and-now" in printed
    assert printed.count("converged") == 2


def picnic_demand(price):
    """The probability of each bin of the weather, and each vendor's demand in it."""
    tail = stats.norm.sf(1)
    weather = np.array([[-1], [0], [1]]) * stats.norm.pdf(1) / tail
    u0, u1, v0, v1 = np.transpose(list(picnic.DEMAND.values()))
    return np.array([tail, 1 - 2 * tail, tail]), u0 + u1 * weather - (v0 + v1 * weather) * price


def test_picnic_wait_and_see():
    # No vendor is at its minimum, so revenue is price * (709 - 47 * price) at the mean weather.
    result = solved(picnic.problem)
    assert result["price"] == pytest.approx(709 / 94, abs=1e-5)
    assert result.objective == pytest.approx(709**2 / 188, rel=1e-8)
    assert result["extra"] == pytest.approx(picnic_demand(709 / 94)[1] - 15, abs=1e-4)


def test_picnic_here_and_now():
    def net_revenue(price):
        # An order above the minimum may not exceed the demand in any weather.
        probabilities, demand = picnic_demand(price)
        orders = np.maximum(demand.min(axis=0), 15)
        return price * orders.sum() - probabilities @ np.maximum(demand - orders, 0).sum(axis=1)

    price, best = maximum(net_revenue, 1, 14)
    result = solved(picnic.here_and_now)
    assert result["price"] == pytest.approx(price, abs=1e-4)
    assert result.objective == pytest.approx(best, rel=1e-8)


def test_stackelberg_cournot():
    data, scenarios = stackelberg_cournot, stackelberg_cournot.scenarios
    choke, slope = scenarios.values["choke_price"], scenarios.values["slope"]
    costs = np.sort(list(data.RIVAL_COST.values()))

    def price(output):
        # Cournot's price with the k cheapest rivals. One more enters only if that lowers it.
        entrants = range(len(costs) + 1)
        return np.min([(choke - slope * output + costs[:k].sum()) / (k + 1) for k in entrants], 0)

    output, best = maximum(
        lambda x: scenarios.probabilities @ (price(x) - data.OWN_COST) * x, 0, data.OWN_CAPACITY
    )
    result = solved(data.problem)
    assert result["output"] == pytest.approx(output, abs=1e-4)
    assert result.objective == pytest.approx(best, rel=1e-8)
    for name, cost in data.RIVAL_COST.items():
        reply = np.maximum(price(output) - cost, 0) / slope
        assert result[data.model.rival[name].output] == pytest.approx(reply, abs=1e-4)
    assert result["rival[importer].output"][0] == pytest.approx(0, abs=1e-6)


def test_strategic_bidding():
    # Certified by maximising exactly on every cell of the piecewise quadratic profit.
    result = solved(strategic_bidding.problem)
    assert result.objective == pytest.approx(11221.813573, abs=1e-5)
    assert result["bid"] == pytest.approx([72.758, 80.4816], abs=1e-3)
    assert not list(strategic_bidding.model.component_objects(Complementarity))


def test_strategic_bidding_on_another_network():
    # Imports fill the line, and leave 200 MW to the company and a local rival. The price is then
    # 40 + (200 - q) / 5, so the profit 60 q - q**2 / 4 peaks at q = 120, where the price is 56.
    m = strategic_bidding.build_model(
        buses=[1, 2],
        units={"far": (1, 10, 0.01, 500), "ours": (2, 20, 0.1, 300), "local": (2, 40, 0.2, 300)},
        lines={(1, 2): (1000, 100)},
        load={2: 300},
        own=["ours"],
    )
    result = solved(pysmpec.wait_and_see(m, None, leader=[m.bid]))
    assert result.objective == pytest.approx(3600, abs=1e-5)
    assert result[m.market.output][0] == pytest.approx([100, 120, 80], abs=1e-4)
    assert result[m.market.dual(m.market.balance)][0] == pytest.approx([11, 56], abs=1e-4)


def test_retail_tariff():
    # Certified in exact arithmetic, by enumerating the vertices of the indifference planes.
    result = solved(retail_tariff.problem)
    assert result.objective == pytest.approx(10587.433333, abs=1e-5)
    assert result["tariff"] == pytest.approx([251 / 3, 347 / 3, 347 / 3], abs=1e-5)
    assert not list(retail_tariff.model.component_objects(Complementarity))


def wardrop_flows(tolls):
    """The flows over the bridge, through the tunnel and around, with a scenario axis last."""
    trips = road_tolls.scenarios.values["trips"]

    def cost(road, flow):
        when_empty, capacity = road_tolls.ROADS[road]
        return road_tolls.VALUE_OF_TIME * when_empty * (1 + 0.15 * (flow / capacity) ** 4)

    def flow_at(road, paid):
        empty = cost(road, 0)
        return road_tolls.ROADS[road][1] * (np.maximum(paid / empty - 1, 0) / 0.15) ** 0.25

    def flows(crossing):  # All three follow from what drivers pay to cross the river.
        bridge = flow_at("bridge", crossing - tolls[0])
        tunnel = flow_at("tunnel", crossing - tolls[1])
        return bridge, tunnel, flow_at("ring_road", crossing + cost("motorway", bridge + tunnel))

    bridge, tunnel, _ = flows(root(lambda crossing: sum(flows(crossing)) - trips, 0, 100))
    return np.array([bridge, tunnel, trips - bridge - tunnel])


def test_road_tolls():
    def revenue(tolls):
        tolls = np.asarray(tolls)[..., None]
        return (tolls * wardrop_flows(tolls)[:2]).sum(axis=0) @ road_tolls.scenarios.probabilities

    grid = np.reshape(np.meshgrid(*[np.linspace(0, 15, 151)] * 2), (2, -1))
    start = grid[:, revenue(grid).argmax()]
    best = optimize.minimize(
        lambda tolls: -revenue(tolls), start, method="Nelder-Mead", options={"xatol": 1e-7}
    )
    result = solved(road_tolls.problem)
    assert result["toll"] == pytest.approx(best.x, abs=1e-4)
    assert result.objective == pytest.approx(-best.fun, rel=1e-7)
    assert result["drivers.flow"] == pytest.approx(wardrop_flows(best.x).T, abs=1e-4)
    assert result["drivers.flow[around]"][0] == pytest.approx(0, abs=1e-6)


def test_capacity_investment():
    data, values = capacity_investment, capacity_investment.scenarios.values
    base, gas, slope, limit = np.array(list(data.PLANTS.values()), dtype=float).T[..., None]
    cost = base + gas * values["gas_price"]

    def market(capacity):
        def outputs(price):
            return np.clip((price - cost) / slope, 0, np.nan_to_num(limit, nan=capacity))

        def surplus(price):
            return outputs(price).sum(axis=0) - values["demand"] + data.PRICE_RESPONSE * price

        price = root(surplus, 0, 500)
        return price, outputs(price)

    def profit(capacity):
        price, outputs = market(capacity)
        profits = (price - cost - slope / 2 * outputs) * outputs
        return profits[-1].mean() - data.CAPACITY_COST * capacity

    capacity, best = maximum(profit, 0, 800)
    result = solved(data.problem)
    assert result["capacity"] == pytest.approx(capacity, abs=1e-3)
    assert result.objective == pytest.approx(best, rel=1e-8)
    assert result["price"] == pytest.approx(market(capacity)[0], abs=1e-4)


def test_supply_plan():
    farm_price = np.transpose(list(supply_plan.FARM_PRICE.values()))
    saturation = np.array(list(supply_plan.SATURATION.values()))
    probabilities = np.array(list(supply_plan.SEASONS.values()))

    def plan(price):
        # A larger order earns more and needs less compensation, so each is the most allowed.
        orders = np.maximum(farm_price.min(axis=0) - price, 0) / saturation
        return orders, np.maximum(farm_price - saturation * orders - price, 0)

    def profit(price):
        orders, forgone = plan(price)
        compensation = supply_plan.COMPENSATION * probabilities @ forgone.sum(axis=1)
        return (price - supply_plan.UNIT_COST) * orders.sum() - compensation

    price, best = maximum(profit, supply_plan.UNIT_COST, 600)
    result = solved(supply_plan.problem)
    assert result["price"] == pytest.approx(price, abs=1e-4)
    assert result.objective == pytest.approx(best, rel=1e-8)
    orders = pyo.Reference(supply_plan.model.dealer[:].order)
    assert result[orders] == pytest.approx(plan(price)[0], abs=1e-4)
    assert result.recourse.to_numpy() == pytest.approx(plan(price)[1], abs=1e-4)


def test_the_nodal_market_against_a_scan_of_offers():
    few = pysmpec.Scenarios({k: v[:24] for k, v in nodal_market.scenarios.values.items()})
    m, lines = nodal_market.model, nodal_market.LINES
    result = solved(pysmpec.wait_and_see(m, few, leader=[m.offer]))
    buses, sizes, costs = np.array(nodal_market.UNITS).T
    at = np.eye(4)
    leaving, (susceptances, limits) = (
        np.array([at[i] - at[j] for i, j in lines]),
        np.array([*lines.values()]).T,
    )
    flows = (susceptances[:, None] * leaving)[:, 1:]
    balance = np.hstack(
        [at[:, buses.astype(int)], at[:, nodal_market.FARMS], at, -leaving.T @ flows]
    )
    thermal, each = np.pad(np.vstack([flows, -flows]), ((0, 0), (10, 0))), np.eye(24)
    bounds = [
        bound
        for wind in few.values["wind[2]"]
        for bound in [*((0, top) for top in (*sizes, wind, *[None] * 4)), *[(None, None)] * 3]
    ]

    def profit(offer):
        cost = np.r_[offer - 1e-6, costs[1:], 0, [500] * 4, [0] * 3]  # It wins a tie by a hair.
        load = np.outer(few.values["level[0]"], nodal_market.LOAD).ravel()
        rows = np.kron(each, thermal), np.tile(limits, 48), np.kron(each, balance), load
        cleared = optimize.linprog(np.tile(cost, 24), *rows, bounds)
        return np.mean((cleared.eqlin.marginals[::4] - costs[0]) * cleared.x[::13])

    assert result.objective == pytest.approx(profit(result["offer"]), abs=1e-3)
    assert result.objective >= max(map(profit, np.linspace(0, 100, 101)))


def test_the_battery_against_a_mixed_program():
    sizes, costs = np.array(battery.MERIT_ORDER).T
    m, demand, top = pyo.ConcreteModel(), battery.scenarios.values["demand"], battery.POWER
    m.rows, m.on = pyo.ConstraintList(), pyo.VarList(within=pyo.Binary)
    m.sale, m.trade = pyo.VarList(), pyo.VarList(bounds=(0, top))
    profit = stored = 0
    for loads in demand.T:
        ends = np.unique(
            np.r_[-top, top, np.ravel(loads[:, None] - sizes.cumsum())].clip(-top, top)
        )
        steps = [(low, high, m.on.add(), m.sale.add()) for low, high in pairwise(ends)]
        for low, high, on, sale in steps:
            m.rows.add(sale >= low * on), m.rows.add(sale <= high * on)
            profit += (
                2 * costs[np.searchsorted(sizes.cumsum(), loads - (low + high) / 2)].mean() * sale
            )
        charge, discharge = m.trade.add(), m.trade.add()
        stored = stored + 2 * (battery.EFFICIENCY * charge - discharge / battery.EFFICIENCY)
        m.rows.add((0, stored, battery.ENERGY)), m.rows.add(sum(each[2] for each in steps) == 1)
        m.rows.add(sum(each[3] for each in steps) == discharge - charge)
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    pyo.SolverFactory("appsi_highs").solve(m, options={"mip_rel_gap": 1e-9})
    assert solved(battery.problem).objective == pytest.approx(pyo.value(m.profit), rel=1e-8)


def test_the_investment_against_every_plan():
    size, cost, rent, share = np.array(list(plant_investment.PROJECTS.values())).T
    rivals, values = np.array(plant_investment.RIVALS), plant_investment.scenarios.values
    costs = np.r_[0, cost, rivals[:, 1], plant_investment.LOST_LOAD]

    def profit(plan):
        order = np.argsort(costs)
        supply = np.r_[0, size * plan, rivals[:, 0], np.inf][order].cumsum()
        price = costs[order][np.searchsorted(supply, values["demand"] - values["wind"])]
        return (size * np.maximum(price[:, None] - cost, 0).mean(axis=0) - rent) @ plan

    plans = [plan for plan in product((0, 1), repeat=5) if share @ plan <= plant_investment.BUDGET]
    result = solved(plant_investment.problem)
    assert tuple(result["build"]) == max(plans, key=profit)
    assert result.objective == result.bound == pytest.approx(max(map(profit, plans)))


def test_the_expansion_against_every_plan():
    data, values = line_expansion, line_expansion.scenarios.values
    at, load, level = np.eye(len(data.LOAD)), np.array(list(data.LOAD.values())), values["level"]
    sources, each = at[:, [b - 1 for b in (*data.PLANTS, *data.FARMS)]], sparse.eye(len(level))
    size, price = np.array(list(data.PLANTS.values())).T
    costs = np.r_[price, 0, 0, np.full(len(load), data.LOST_LOAD), 0 * load]
    upper = np.tile(np.r_[size, 0, 0, np.full(2 * len(load), np.inf)], (len(level), 1))
    upper[:, 4:6] = np.transpose([values[f"wind[{b}]"] * mw for b, mw in data.FARMS.items()])
    lower = np.tile(np.r_[np.zeros(6 + len(load)), np.full(len(load), -np.inf)], len(level))

    def cost(plan):
        lines = data.LINES | {k: data.CANDIDATES[k][:2] for k in plan}
        leaving = np.array([at[i - 1] - at[j - 1] for i, j in lines])
        reactance, limit = np.array(list(lines.values())).T
        flows = np.c_[np.zeros((len(lines), 6 + len(load))), 100 * leaving / reactance[:, None]]
        found = optimize.linprog(
            np.tile(costs, len(level)) / len(level),
            sparse.kron(each, np.r_[flows, -flows]),
            np.tile(limit, 2 * len(level)),
            sparse.kron(each, np.c_[sources, at, 0 * at] - leaving.T @ flows),
            np.outer(level, load).ravel(),
            np.c_[lower, upper.ravel()],
        )
        return found.fun + sum(data.CANDIDATES[k][2] for k in plan)

    plans = [p for n in range(data.MOST_LINES + 1) for p in combinations(data.CANDIDATES, n)]
    result, best = solved(data.problem), min(map(cost, plans))
    assert (result.objective, result.bound) == pytest.approx((best, best))


def test_the_checkpoints_against_every_plan():
    data, capacity = checkpoints, checkpoints.draw_roads()
    works, east = data.scenarios.values["works"], data.ROWS * (data.COLUMNS - 1)
    # The western junctions are one source, and the eastern ones one sink.
    ends = np.clip(np.transpose(list(capacity)), data.ROWS - 1, east)

    @cache
    def flow(*closed):
        left = np.array([0 if k in closed else c for k, c in enumerate(capacity.values())], "int32")
        graph = sparse.csr_matrix((left, tuple(ends)), (east + 1, east + 1))
        return sparse.csgraph.maximum_flow(graph, data.ROWS - 1, east).flow_value

    def expected(plan):
        return np.mean([flow(*(k for k in plan if row[k])) for row in works.tolist()])

    best = min(map(expected, combinations(range(len(capacity)), data.CHECKPOINTS)))
    result = solved(data.problem)
    assert (result.objective, result.bound) == pytest.approx((best, best))


def test_neither_of_two_leaders_gains_by_deviating():
    game = pysmpec.solve_game(two_leaders.model, two_leaders.scenarios, two_leaders.leaders)
    volumes = dict(zip(two_leaders.IMPORT_COST, game["volume"], strict=True))
    chokes = two_leaders.scenarios.values["choke_price"]
    assert game.status == "converged"

    def price(imports):
        # Each trader that is in the market adds its cost to the mean that sets the price.
        left = chokes - two_leaders.SLOPE * imports
        return np.min([left, (left + 26) / 2, (left + 26 + 29) / 3], axis=0).mean()

    for name, cost in two_leaders.IMPORT_COST.items():
        other = sum(volumes.values()) - volumes[name]
        reply, _ = maximum(lambda v, o=other, c=cost: (price(v + o) - c) * v, 0, 400)
        assert volumes[name] == pytest.approx(reply, abs=0.02)


def test_no_rival_producer_gains_by_another_offer():
    data = rival_producers
    _, size, fuel = np.transpose(list(data.PRODUCERS.values()))
    (bid, fall), limit = np.transpose(data.DEMAND), np.array(list(data.LINES.values()))
    level, wind = (data.scenarios.values[key][:, None] for key in ("level", "wind"))
    # The columns are outputs, wind, demand served and flows; the rows are balances and the loop.
    at = np.eye(4)
    flows = np.array([[-1, -1, 0], [1, 0, -1], [0, 1, 1], [1, -1, 1]])
    rows = np.c_[at[:, :3], at[:, data.FARM], -at[:, :3], flows]
    curvature = np.diag(np.r_[np.zeros(4), fall, np.zeros(3)] + 0.2)
    inverse = np.linalg.inv(np.block([[curvature, rows.T], [rows, 0 * at]]))[:10]
    cost = np.r_[fuel, np.zeros(7)] - level * np.r_[np.zeros(4), bid, np.zeros(3)]

    def profits(offers):
        """For many sets of offers at once, with the market cleared by ADMM."""
        high = np.tile(np.r_[size, 0, [np.inf] * 3, limit], (len(offers), len(level), 1))
        high[..., :3], high[..., 3:4], z, u = offers[:, None], wind, 0 * cost, 0
        for _ in range(500):
            solution = (0.2 * (z - u) - cost) @ inverse
            z = np.clip(solution[..., :10] + u, np.r_[np.zeros(7), -limit], high)
            u = u + solution[..., :10] - z
        return ((-solution[..., 10:13] - fuel) * z[..., :3]).mean(axis=1)

    game = pysmpec.solve_game(data.model, data.scenarios, data.leaders)
    assert game.status == "converged"
    for k, result in enumerate(game.results):
        offers = np.tile(game["offered"], (24, 1))
        offers[:, k] = np.r_[offers[0, k] + [0, -1, 1], np.linspace(0, size[k], 21)]
        earned = profits(offers)[:, k]
        assert (earned[0], earned.max()) == pytest.approx([result.objective] * 2, rel=1e-6)


def test_no_other_amount_earns_the_wind_company_more():
    data = two_settlement
    revenue = Settlements(100, data.UNITS, data.LINES, data.LOAD, data.FARMS).revenue
    result = solved(data.problem)
    near = max(revenue(result["amount"] + step) for step in (-1e-5, 1e-5))
    assert result.objective == pytest.approx(near, rel=1e-6)
    assert max(map(revenue, np.linspace(0.1, 250, 26)[:, None])) < result.objective


def test_no_offer_of_a_scan_beats_that_against_unit_commitment():
    size, fuel, start_up = np.array(list(unit_commitment.UNITS.values()), float).T
    on = np.array(list(product([0, 1], repeat=6)))
    starts, least = (on > on[:, None]) @ start_up, 0.3 * size * on

    def profit(offer, demand):
        """By the merit order for each commitment, and dynamic programming around the day."""
        offers = np.r_[offer, fuel[1:]]
        order, extra = np.argsort(offers), np.zeros((4, *on.shape))
        room, rest = (size * on - least)[:, order], demand[:, None] - least.sum(axis=1)
        extra[..., order] = np.clip(rest[..., None] - (room.cumsum(axis=1) - room), 0, room)
        costs = np.where(np.isclose(extra.sum(axis=2), rest), 6 * (least + extra) @ offers, np.inf)
        forth, back = (
            starts[:, :, None] + costs[t][:, None] + starts for t in (1, 3)
        )  # From period 0 to 2, and on to 0.
        total = costs[0][:, None] + forth.min(axis=1) + costs[2] + back.min(axis=1).T
        a, c = np.unravel_index(total.argmin(), total.shape)
        day = [a, forth[a, :, c].argmin(), c, back[c, :, a].argmin()]
        extra, is_on = extra[range(4), day], on[day, 0]
        prices = np.where(extra > 0, offers, 0).max(axis=1)
        started = (is_on > np.roll(is_on, 1)).sum()
        return 6 * (prices - fuel[0]) @ (least[day] + extra)[:, 0] - start_up[0] * started

    def mean(offer):
        return np.mean([profit(offer, each) for each in unit_commitment.scenarios.values["demand"]])

    result = solved(unit_commitment.problem)
    assert result.objective == pytest.approx(mean(result["offer"] - 1e-7))
    assert result.objective >= max(map(mean, np.arange(22.1, 80, 0.5)))
