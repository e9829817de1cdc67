"""Linear followers and second stages, against HiGHS on the same programs."""

import logging
import time

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.repn.plugins.standard_form import LinearStandardFormCompiler
from scipy import sparse
from scipy.optimize import linprog

import pysmpec
from benchmarks import families
from benchmarks.measure import apart, megabytes, timed
from benchmarks.pages import publish

MILLION, OFFER = 1_000_000, 30.0
_LOOPED = 3000  # The loop's time is scaled up from this many scenarios.


def highs_loop(problem: pysmpec.Problem) -> tuple[float, np.ndarray]:
    """Seconds a scenario for a warm-started HiGHS to clear the market, and its least costs."""
    m, data = problem.model.clone(), problem.scenarios.values
    m.profit.deactivate()
    m.offer.fix(OFFER)
    params = [*m.level.values(), *m.wind.values()]
    table = np.c_[np.ones(_LOOPED), data["level"][:_LOOPED], data["wind"][:_LOOPED]]

    def limits(values: np.ndarray) -> tuple[object, np.ndarray]:
        for param, value in zip(params, values, strict=True):
            param.value = value
        form = LinearStandardFormCompiler().write(m, mixed_form=True)
        return form, np.r_[form.rhs, [1e30 if v.ub is None else v.ub for v in form.columns]]

    # The right-hand sides and the upper bounds are affine in the data.
    form, base = limits(np.zeros(len(params)))
    rates = np.array([base, *(limits(unit)[1] - base for unit in np.eye(len(params)))])
    kinds, (height, width) = np.array([row.bound_type for row in form.rows]), form.A.shape
    highs, lp = highspy.Highs(), highspy.HighsLp()
    highs.setOptionValue("output_flag", False)
    lp.num_row_, lp.num_col_, lp.col_cost_ = height, width, form.c.toarray()[0]
    lp.col_lower_ = [-1e30 if v.lb is None else v.lb for v in form.columns]
    lp.row_lower_, lp.row_upper_ = (np.where(kinds == s, -s * 1e30, base[:height]) for s in (1, -1))
    lp.col_upper_, entries = base[height:], lp.a_matrix_
    entries.start_, entries.index_, entries.value_ = form.A.indptr, form.A.indices, form.A.data
    highs.passModel(lp)
    rows, columns = (np.flatnonzero(part.any(axis=0)) for part in np.hsplit(rates[1:], [height]))
    costs, began = [], time.perf_counter()
    for values in table @ rates:
        highs.changeRowsBounds(len(rows), rows, values[rows], values[rows])
        highs.changeColsBounds(len(columns), columns, 0.0 * columns, values[height + columns])
        highs.run()
        highs.getSolution()
        costs.append(highs.getObjectiveValue())
    return (time.perf_counter() - began) / _LOOPED, np.array(costs)


def farmer_by_highs(count: int) -> tuple[float, float]:
    """The seconds and the optimum of the extensive form, without the time to build it."""
    form = LinearStandardFormCompiler().write(families.farmer(count).to_pyomo())
    arguments = form.c.toarray()[0], sparse.csr_array(form.A), form.rhs
    bounds = [v.bounds for v in form.columns]
    seconds, found = timed(lambda: linprog(*arguments, bounds=bounds), enough=6)
    return seconds, found.fun


def nodal(count: int, is_solved: bool) -> tuple[float, float, float]:
    """Our seconds, the loop's for one evaluation, and our peak MB."""
    _warm_up()
    problem = families.nodal(count)
    if is_solved:
        seconds, result = timed(lambda: pysmpec.solve(problem, threads=1))
    else:
        seconds, result = timed(lambda: pysmpec.evaluate(problem, {"offer": OFFER}, threads=1))
    peak, (each, costs) = megabytes(), highs_loop(problem)
    assert result.status == "converged"
    for k in () if is_solved else (0, _LOOPED - 1):
        result.load(problem.model, scenario=k)
        assert abs(pyo.value(problem.model.market.cost) / costs[k] - 1) < 1e-9
    return seconds, each * count, peak


def default_solve(family: str, *shape: int) -> tuple[float, float]:
    _warm_up()
    problem = getattr(families, family)(*shape)
    seconds, result = timed(lambda: pysmpec.solve(problem, threads=1), enough=6)
    assert result.status == "converged"
    return seconds, result.objective


def _warm_up() -> None:
    logging.disable(logging.WARNING)
    pysmpec.solve(families.nodal(5000, buses=14), starts=1)


def run() -> None:
    ours, loop, peak = apart(nodal, MILLION, False)
    whole, once, _ = apart(nodal, 100_000, True)
    (farmer, objective), (highs, optimum) = (
        apart(default_solve, "farmer", MILLION),
        apart(farmer_by_highs, 10_000),
    )
    assert abs(objective / families.FARMER_OPTIMUM[MILLION] - 1) < 1e-6
    assert abs(optimum / families.FARMER_OPTIMUM[10_000] - 1) < 1e-6
    day, week = (apart(default_solve, "battery", 16, days)[0] for days in (1, 7))
    rows = [
        ("Evaluate an offer, 1,000,000 scenarios", ours, "the HiGHS loop", loop),
        ("Find the best offer, 100,000 scenarios", whole, "one evaluation by the loop", once),
        ("Solve the farmer, 1,000,000 scenarios", farmer, "HiGHS on 10,000 scenarios", highs),
        ("Schedule the battery, 84 markets", week, "12 markets", day),
    ]
    publish(
        "benchmarks.md",
        "markets",
        ["Task", "Seconds", "Against", "Its seconds", "Its time over ours"],
        [(task, f"{a:.3g}", other, f"{b:.3g}", f"{b / a:.3g}") for task, a, other, b in rows]
        + [("The first task's peak memory", f"{peak:.0f} MB", "", "", "")],
    )
