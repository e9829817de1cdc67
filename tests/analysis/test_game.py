"""Games among leaders, against closed forms and payoff tables."""

import io
import pickle
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy import stats

import pysmpec
from pysmpec import DataError, ModelError, Scenarios, solve_game

THREE = Scenarios({"choke": [90, 100, 130]}, probabilities=[0.3, 0.5, 0.2])


def stackelberg(costs, followers=(20, 23)):
    """Leaders over Cournot followers, at the price choke - supply."""
    m = pyo.ConcreteModel()
    m.choke = pyo.Param(initialize=100, mutable=True)
    m.x = pyo.Var(range(len(costs)), bounds=(0, 100))
    m.firm = pysmpec.Follower(range(len(followers)))
    for firm in m.firm.values():
        firm.q = pyo.Var(within=pyo.NonNegativeReals)
    m.price = pyo.Expression(expr=m.choke - sum(m.x.values()) - sum(m.firm[:].q))
    for cost, firm in zip(followers, m.firm.values(), strict=True):
        firm.profit = pyo.Objective(expr=(m.price - cost) * firm.q, sense=pyo.maximize)
    m.profit = pyo.Objective(
        range(len(costs)), rule=lambda m, i: (m.price - costs[i]) * m.x[i], sense=pyo.maximize
    )
    return m


def closed_form(costs, choke, followers=(20, 23)):
    """While all followers sell, the price is (choke + their costs - sum(x)) / (number + 1)."""
    margins = choke + sum(followers) - (len(followers) + 1) * np.array(costs)
    return margins - margins.sum() / (len(costs) + 1)


def pairs(m):
    return [(m.profit[i], [m.x[i]]) for i in m.x]


def duopoly():
    return stackelberg([26, 28])


DUOPOLY, OTHER = closed_form([26, 28], 103), duopoly()


def table(*payoffs, domain=pyo.Reals):
    """A game with no followers, in which each leader maximises a function of all the x."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(payoffs)), bounds=(0, 1), within=domain, initialize=0)
    m.profit = pyo.Objective(
        range(len(payoffs)), rule=lambda m, i: payoffs[i](*m.x.values()), sense=pyo.maximize
    )
    return m


def bertrand(costs, least, start):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(least, 50), initialize=dict(enumerate(start)))
    m.buyer = pysmpec.Follower()
    m.buyer.q = q = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.buyer.need = pyo.Constraint(expr=q[0] + q[1] == 10)
    m.buyer.bill = pyo.Objective(expr=m.x[0] * q[0] + m.x[1] * q[1])
    m.profit = pyo.Objective(
        range(2), rule=lambda m, i: (m.x[i] - costs[i]) * q[i], sense=pyo.maximize
    )
    return m


@pytest.mark.parametrize("costs", [[26, 26], [26, 27, 28]])
def test_stackelberg_leaders_match_the_closed_form(costs):
    m, scenarios = stackelberg(costs), pysmpec.sample({"choke": stats.uniform(95, 10)}, n=10_000)
    game = solve_game(m, scenarios, pairs(m))
    x = closed_form(costs, scenarios.values["choke"].mean())
    assert game.status == "converged" and game[m.x] == pytest.approx(x, abs=1e-5)
    assert [each.objective for each in game.results] == pytest.approx(x**2 / 3)
    assert game.regret == pytest.approx(0, abs=1e-7)


def test_the_result_prints_and_is_stored_and_the_model_stays(tmp_path, capsys, caplog):
    m, rows = duopoly(), []
    m.profit[0].deactivate()
    m.loss = pyo.Objective(expr=-m.profit[1].expr)
    m.pprint(before := io.StringIO())
    leaders = [("profit[0]", "x[0]"), (m.loss, m.x[1])]
    game = solve_game(m, THREE, leaders=leaders, progress=rows.append, tee=True)
    m.pprint(after := io.StringIO())
    assert before.getvalue() == after.getvalue() and not caplog.records
    assert game.leader == pytest.approx({"x[0]": DUOPOLY[0], "x[1]": DUOPOLY[1]})
    assert [(row["leader"], row["search"]) for row in rows[-2:]] == [
        ("profit[0]", "full"),
        ("loss", "full"),
    ]
    assert len(capsys.readouterr().out.splitlines()) == len(rows) + 1
    assert "(minimised), regret" in str(game) and "x[1]" in game._repr_html_()
    for result, objective in zip(game.results, DUOPOLY**2 / [3, -3], strict=True):
        result.save(tmp_path / "leader.npz")
        stored = pysmpec.load_result(tmp_path / "leader.npz")
        assert (stored.objective, stored.mean) == pytest.approx((objective, objective))
        assert stored.leader == game.leader and (stored[m.price] == game[m.price]).all()
        assert result.certificate().stationarity == "S"
    assert pickle.loads(pickle.dumps(game)).leader == game.leader
    solve_game(m, THREE, leaders, warm_start=game, progress=(rows := []).append)
    assert len(rows) == 4


def test_best_responses_that_overshoot_are_brought_to_rest():
    m = table(
        lambda x, y: -((x - 0.4 - 3 * (y - 0.7)) ** 2),
        lambda x, y: -((y - 0.7 + 2 * (x - 0.4)) ** 2),
    )
    game = solve_game(m, None, pairs(m))
    assert game.status == "converged" and game[m.x] == pytest.approx([0.4, 0.7], abs=1e-5)


def test_a_local_equilibrium_does_not_pass():
    m = table(lambda x, y: (x - 0.3) ** 2, lambda x, y: -((y - x / 2) ** 2))
    game = solve_game(m, None, pairs(m))
    assert game.status == "converged" and game[m.x] == pytest.approx([1, 0.5], abs=1e-5)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Binary])
def test_a_game_with_no_pure_equilibrium_ends_in_a_cycle(domain, caplog):
    m = table(lambda x, y: -((x - y) ** 2), lambda x, y: (x - y) ** 2, domain=domain)
    game = solve_game(m, None, pairs(m))
    assert [game.status, *(each.status for each in game.results)] == ["failed"] * 3
    assert "cycle: (x[0], x[1]) goes from" in game.message and len(caplog.records) == 1
    x, y = game[m.x]
    best = np.array([0, max(x, 1 - x) ** 2])
    assert game.regret == pytest.approx(best + np.array([1, -1]) * (x - y) ** 2, abs=1e-5)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Binary])
def test_a_constant_hides_no_cycle(domain):
    m = table(
        lambda x, y: 1e12 - (x - y) ** 2, lambda x, y: -2 * (1e9 - (x - y) ** 2) / 2, domain=domain
    )
    game = solve_game(m, None, pairs(m))
    assert game.status == "failed" and "cycle" in game.message


@pytest.mark.parametrize("given", ["number", "uncertain", "rival's"])
@pytest.mark.parametrize("risk", [None, pysmpec.CVaR(0.5)])
def test_terms_that_a_leader_cannot_move_hide_no_gain(given, risk):
    m = table(lambda x, y: (x - 0.3) ** 2, lambda x, y: y)
    m.d = pyo.Param(initialize=1, mutable=True)
    m.profit[1].expr *= m.d
    m.profit[0].expr += 1e10 * {"number": 1, "uncertain": m.d, "rival's": m.x[1]}[given]
    risks, rows = [None if given == "uncertain" else risk, risk], []
    options = {"risk": risks, "engine": "global", "progress": rows.append}
    game = solve_game(m, Scenarios({"d": [0.5, 1.5]}), pairs(m), **options)
    assert game.status == "converged" and game[m.x] == pytest.approx([1, 1])
    first = game.results[0]
    values = first.objective, first.bound, np.mean(game[m.profit[0]]), rows[-2]["objective"]
    assert np.array(values) - 1e10 == pytest.approx(0.49, abs=1e-3)


def test_an_expanded_square_is_judged_by_its_whole_value():
    m = table(lambda x, y: 2 * x * y - x**2 - y**2, lambda x, y: x**2 - 2 * x * y + y**2)
    m.x.domain = pyo.Integers
    m.x.setlb(2000), m.x.setub(2001)
    assert "cycle" in solve_game(m, None, pairs(m)).message


def test_a_leader_with_no_best_response_waits_for_its_rival():
    m = table(lambda x, y: x - y * x**2, lambda x, y: y)
    m.x[0].setub(None)
    assert solve_game(m, None, pairs(m))[m.x] == pytest.approx([0.5, 1])
    m.x[1].fix(0)
    game = solve_game(m, None, pairs(m))
    assert game.status == "failed" and "'profit[0]' ended 'unbounded'" in game.message
    assert np.isnan(game.regret[0]) and game.leader["x[1]"] == 0


def test_of_two_entrants_only_one_finds_room():
    m = table(lambda x, y: x * (2 - 3 * y), lambda x, y: y * (1 - 3 * x), domain=pyo.Binary)
    assert solve_game(m, None, pairs(m)).leader == {"x[0]": 1, "x[1]": 0}
    game = solve_game(m, None, pairs(m), warm_start={"x[1]": 1}, engine="global")
    assert game.leader == {"x[0]": 0, "x[1]": 1} and "proven" in game.message
    assert [each.bound for each in game.results] == pytest.approx([0, 1])


def test_leaders_who_each_count_on_winning_a_tie_are_not_in_equilibrium():
    m = bertrand([10, 12], least=30, start=[30, 30])  # At the floor, nobody can undercut.
    game = solve_game(m, None, pairs(m))
    assert game.status == "failed" and "tie" in game.message
    assert game.regret == pytest.approx([0, 180])


def test_a_price_war_ends_in_a_tie_that_goes_the_same_way_in_every_result():
    m = bertrand([10, 12], least=0, start=[30, 30])
    game = solve_game(m, None, pairs(m))
    assert game.status == "converged" and game[m.x] == pytest.approx([12, 12])
    assert [each[m.buyer.q][0, 0] for each in game.results] == pytest.approx([10, 10])


def test_a_constraint_restricts_the_leaders_whose_variables_it_holds():
    m = duopoly()
    m.floor = pyo.Param(initialize=0, mutable=True)  # Only the second leader's problem has it.
    m.least = pyo.Constraint(expr=m.x[1] >= m.floor)
    scenarios = Scenarios({"choke": [100, 106], "floor": [10, 30]})
    assert solve_game(m, scenarios, pairs(m))[m.x] == pytest.approx([19, 30])
    held = solve_game(m, scenarios, pairs(m), hold={m.least: pysmpec.Mean()})
    assert held[m.x] == pytest.approx([24, 20])


def test_a_shared_constraint_that_nobody_can_meet_alone():
    m = table(lambda x, y: -x, lambda x, y: -y)
    m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1.5)
    game = solve_game(m, None, pairs(m))
    assert game.status == "converged" and game[m.x].sum() == pytest.approx(1.5)
    m.enough.set_value(m.x[0] + m.x[1] >= 3)
    game = solve_game(m, None, pairs(m))
    assert game.status != "converged" and "enough" in game.message


def test_a_listed_constraint_is_that_leaders_alone():
    m = table(lambda x, y: x, lambda x, y: -((y - 0.8) ** 2))
    m.room = pyo.Constraint(expr=m.x[0] + m.x[1] <= 1)
    game = solve_game(m, None, [(m.profit[0], [m.x[0], m.room]), (m.profit[1], [m.x[1]])])
    assert game.status == "converged" and game[m.x] == pytest.approx([0.2, 0.8], abs=1e-6)


def test_each_leader_has_its_own_risk():
    m = duopoly()
    game = solve_game(m, THREE, pairs(m), risk=[None, pysmpec.CVaR(0.8)])
    margins = np.array([103, 90]) + 43 - 3 * np.array([26, 28])
    x = margins - margins.sum() / 3
    assert game.status == "converged" and game[m.x] == pytest.approx(x, abs=1e-5)
    assert [each.objective for each in game.results] == pytest.approx(x**2 / 3)


def test_a_second_stage_is_private_recourse():
    m = duopoly()
    m.bought = pyo.Var(within=pyo.NonNegativeReals)
    m.cover = pyo.Constraint(expr=m.bought >= m.x[0] - m.choke / 100)
    m.profit[0].expr -= m.bought
    leaders = [(m.profit[0], [m.x[0], m.bought]), (m.profit[1], [m.x[1]])]
    game, x = solve_game(m, THREE, leaders, second_stage=[m.bought]), closed_form([27, 28], 103)
    assert game.status == "converged" and game[m.x] == pytest.approx(x, abs=1e-5)
    assert game.results[1][m.bought] == pytest.approx(x[0] - np.array([0.9, 1, 1.3]), abs=1e-5)
    with pytest.raises(ModelError, match="'bought', which no leader has"):
        solve_game(m, THREE, pairs(m), second_stage=[m.bought])
    with pytest.raises(ModelError, match=r"'x\[1\]', which a rival would see"):
        solve_game(m, THREE, leaders, second_stage=[m.bought, m.x[1]])


def test_lazy_scenarios_are_gathered():
    m = duopoly()
    scenarios = pysmpec.sample({"choke": stats.uniform(98, 10)}, n=64, lazy=True)
    game = solve_game(m, scenarios, pairs(m))
    assert game[m.x] == pytest.approx(closed_form([26, 28], game[m.choke].mean().compute()))


def test_a_stop_returns_the_last_point():
    m = duopoly()
    game = solve_game(m, THREE, pairs(m), progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert game.status == "interrupted" and np.isnan(game.regret).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    game = solve_game(m, THREE, pairs(m), time_limit=1e-6, warm_start={"x": [3, 0]})
    assert game.status == "time_limit" and game.results[0].objective == pytest.approx(65)


@pytest.mark.parametrize(
    ("leaders", "words"),
    [
        (lambda m: [], "an Objective and Vars for each"),
        (lambda m: (m.profit[0], [m.x[0]]), "is a pair"),
        (lambda m: [(m.price * m.x[0], [m.x[0]])], "does not say whether to maximise"),
        (lambda m: [(m.profit, [m.x])], "is indexed"),
        (lambda m: [("proft[0]", [m.x])], "Did you mean"),
        (lambda m: [(OTHER.profit[0], [m.x])], "not on this model"),
        (lambda m: [(m.profit[0], [OTHER.x])], "another model"),
        (lambda m: [(m.firm[0].profit, [m.x])], "in a Follower"),
        (lambda m: [(m.profit[0], [m.x, m.firm[:].q])], "which a Follower holds"),
        (lambda m: [(m.profit[0], [])], "no Vars"),
        (lambda m: [(m.profit[0], [m.x]), (m.profit[1], [m.x[1]])], "to two leaders"),
        (lambda m: [(m.profit[0], [m.x[0]])], r"suspects are 'x\[1\]'"),
    ],
)
def test_bad_leaders_are_refused(leaders, words):
    m = duopoly()
    with pytest.raises(ModelError, match=words):
        solve_game(m, THREE, leaders(m))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": 1}, "cannot show an equilibrium"),
        ({"tolerence": 1}, "Did you mean 'tolerance'"),
        ({"time_limit": -1}, "time_limit"),
        ({"risk": [None]}, "each of the 2 leaders"),
    ],
)
def test_bad_options_are_refused(options, words):
    m = duopoly()
    with pytest.raises(DataError, match=words):
        solve_game(m, THREE, pairs(m), **options)


@pytest.mark.parametrize("kind", ["offer", "ordered offer", "capacity", "profit as a Var", "pairs"])
def test_producers_written_as_followers_are_told_of_solve_game(kind):
    m = pyo.ConcreteModel()
    m.tax, m.firm = pyo.Var(bounds=(0, 1)), pysmpec.Follower(range(2))
    for firm in m.firm.values():
        firm.x = pyo.Var(bounds=(1, 9))
    market = m.market = pyo.Block() if kind == "pairs" else pysmpec.Follower()
    market.q = q = pyo.Var(range(2), bounds=(0, 8))
    if kind == "pairs":
        market.sold = Complementarity(
            range(2), rule=lambda _, i: complements(q[i] >= 0, q[i] >= 5 - m.firm[i].x)
        )
    elif kind == "capacity":
        market.built = pyo.Constraint(range(2), rule=lambda _, i: q[i] <= m.firm[i].x)
        market.cost = pyo.Objective(expr=(q[0] + q[1] - 10) ** 2)
    else:
        market.cost = pyo.Objective(expr=sum((firm.x - 5) * q[i] for i, firm in m.firm.items()))
    for i, firm in m.firm.items():
        profit = (3 - m.tax) * q[i] - (firm.x**2 if kind == "capacity" else 0)
        if kind == "ordered offer":
            firm.most = pyo.Constraint(expr=firm.x <= 7)
        elif kind == "profit as a Var":
            firm.gain = pyo.Var()
            firm.defined, profit = pyo.Constraint(expr=firm.gain == profit), firm.gain
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.revenue = pyo.Objective(expr=m.tax * (q[0] + q[1]), sense=pyo.maximize)
    with pytest.raises(ModelError, match=r"'firm\[0\].x', 'firm\[1\].x'.*solve_game") as error:
        pysmpec.wait_and_see(m, None, leader=[m.tax])
    assert "leader=" not in str(error.value)


def test_leaders_who_chase_each_other_for_ever_are_no_equilibrium():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.cost = pyo.Objective([0, 1], rule=lambda m, i: (m.x[i] - m.x[1 - i] - 1) ** 2)
    game = solve_game(m, None, [(m.cost[i], [m.x[i]]) for i in m.x], time_limit=3)
    assert game.status != "converged"
