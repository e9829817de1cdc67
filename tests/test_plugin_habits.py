"""SolverFactory("sipp") takes what Pyomo's ipopt takes, and fills the same Suffixes."""

import logging
import shutil

import pyomo.environ as pyo
import pytest
from reference import kink, pair

import pysmpec

NAMES = ("dual", "ipopt_zL_out", "ipopt_zU_out")


def solve(m, **arguments):
    return pyo.SolverFactory("sipp").solve(m, starts=1, **arguments)


def with_suffixes(m):
    for name in NAMES:
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def limited(sense):
    """Each kind of limit binds, and moves with its own member of ``shift``."""
    m = pyo.ConcreteModel()
    m.shift = s = pyo.Param(range(13), initialize=0, mutable=True)
    m.v = v = pyo.Var(range(8), initialize=0)
    m.cap, m.floor = (
        pyo.Constraint(expr=v[0] ** 3 + v[0] <= 2 + s[0]),
        pyo.Constraint(expr=100 * v[1] >= 700 + s[1]),
    )
    m.top = pyo.Constraint(expr=(-9, v[2], 1 + s[2]))
    m.bottom = pyo.Constraint(expr=(6 + s[3], v[3] + v[2], 20))
    m.same = pyo.Constraint(expr=v[4] + v[0] == 5 + s[4])
    m.slack = pyo.Constraint(expr=v[5] <= 50 + s[5])
    v[6].setlb(5 + s[6]), v[7].setub(1 + s[7])
    m.goal = pyo.Objective(expr=sense * sum((x - 3) ** 2 for x in v.values()), sense=sense)
    limits = [("dual", c) for c in (m.cap, m.floor, m.top, m.bottom, m.same, m.slack)]
    return with_suffixes(m), [*limits, ("ipopt_zL_out", v[6]), ("ipopt_zU_out", v[7])]


def with_equilibria(sense):
    m, limits = limited(sense)
    m.y, s = pyo.Var(), m.shift
    m.reply = pair(m.y >= 0, m.y >= m.v[0] - 0.5)
    m.f = f = pysmpec.Follower()
    f.q = q = pyo.Var(range(5))
    f.most, f.least = (
        pyo.Constraint(expr=q[0] <= -1 + s[8]),
        pyo.Constraint(expr=q[1] >= 9 + s[9]),
    )
    f.within = pyo.Constraint(expr=(-5, q[2], -2 + s[10]))
    q[3].bounds, q[4].ub = (8 + s[11], 20), -3 + s[12]
    f.cost = pyo.Objective(expr=sum((each - m.v[0]) ** 2 for each in q.values()))
    m.goal.expr += sense * (m.y + sum(each**2 for each in q.values()))
    limits += [("dual", c) for c in (f.most, f.least, f.within)]
    return m, [*limits, ("ipopt_zL_out", q[3]), ("ipopt_zU_out", q[4])]


@pytest.mark.parametrize("sense", [1, -1])
def test_duals_are_derivatives_of_the_optimum(sense):
    m, limits = with_equilibria(sense)
    solve(m)
    duals, base = [m.component(name)[each] for name, each in limits], pyo.value(m.goal)
    for shift, dual in zip(m.shift.values(), duals, strict=True):
        shift.value = 1e-4
        solve(m)
        shift.value = 0
        assert dual == pytest.approx((pyo.value(m.goal) - base) / 1e-4, rel=1e-3, abs=1e-4)
    assert sum(dual != 0 for dual in duals) == len(duals) - 1


@pytest.mark.skipif(not shutil.which("ipopt"), reason="needs the ipopt program")
@pytest.mark.parametrize("sense", [1, -1])
def test_duals_agree_with_the_ipopt_program(sense):
    (ours, _), (theirs, _) = limited(sense), limited(sense)
    solve(ours), pyo.SolverFactory("ipopt").solve(theirs)
    for name in NAMES:
        one, other = ({k.name: v for k, v in m.component(name).items()} for m in (ours, theirs))
        assert one == pytest.approx(other, abs=1e-5)


def test_duals_wait_for_loading_and_do_not_outlast_a_failure(caplog):
    m = with_suffixes(kink())
    m.cap = pyo.Constraint(expr=m.x <= 2)
    results = solve(m, load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    assert m.dual[m.cap] == pytest.approx(-1)
    m.never = pyo.Constraint(expr=m.y <= -1)
    with caplog.at_level(logging.WARNING):
        message = solve(m, tee=True).solver.message
    assert not any(len(m.component(name)) for name in NAMES)
    assert sum(message in record.getMessage() for record in caplog.records) == 1


def test_a_block_solved_alone_gets_its_own_duals():
    m = pyo.ConcreteModel()
    m.part = with_suffixes(kink())
    m.part.cap = pyo.Constraint(expr=m.part.x <= 2)
    solve(m.part)
    assert m.part.dual[m.part.cap] == pytest.approx(-1)


@pytest.mark.parametrize(
    "arguments",
    [
        {"options": {"tol": "1e-8", "max_iter": "500", "OF_mu_init": 1, "max_cpu_time": "60"}},
        {"options": {"halt_on_ampl_error": "yes", "wantsol": 1, "outlev": 5, "maxit": 500.0}},
        {"options": {"nlp_scaling_method": "user-scaling", "warm_start_init_point": "yes"}},
        {"options": {"hessian_approximation": "limited-memory", "linear_solver": "mumps"}},
        {"options_string": "tol=1e-9 engine=extensive", "timelimit": "60"},
        {"keepfiles": True, "suffixes": ["dual"], "skip_trivial_constraints": True},
    ],
)
def test_ipopts_arguments_are_taken_in_silence(arguments, capfd):
    results = solve(m := kink(), **arguments)
    assert m.x.value == pytest.approx(2.5, abs=1e-5)
    assert results.solver.time > 0
    assert "Ipopt" not in capfd.readouterr().out


def test_options_in_any_spelling_take_effect():
    for options in ({"OF_max_iter": "0"}, {"maxit": 0}, {"max_wall_time": "1e-9"}):
        assert not pyo.check_optimal_termination(solve(kink(), options=options))
    for options in ({"OF_no_such": 1}, {"tol": "small"}, {"max_cpu_time": "long"}):
        with pytest.raises(pysmpec.DataError):
            solve(kink(), options=options)


def test_the_logfile_has_the_stages_and_ipopts_log(tmp_path):
    (log := tmp_path / "solve.log").write_text("an earlier solve")
    results = solve(kink(), logfile=log)
    text = log.read_text()
    assert text.count("EXIT") >= text.count("stage ") > 1
    assert results.solver.message in text and "earlier" not in text
