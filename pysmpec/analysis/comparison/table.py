"""Runs each solver on a fresh copy, and checks every point alike."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysmpec.analysis.comparison import isolation, programs
from pysmpec.analysis.comparison.worker import Job, Reply
from pysmpec.core.display import wrapped
from pysmpec.core.errors import DataError, ModelError, logger
from pysmpec.core.files import PathLike
from pysmpec.core.options import require_positive
from pysmpec.core.status import Status
from pysmpec.modelling.extensive_form import Built, build
from pysmpec.modelling.lowering import Lowering
from pysmpec.presets import SetUp, set_up
from pysmpec.problem import Problem, read
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.residuals import ResidualCheck
from pysmpec.solving import solve

DEFAULT_SOLVERS = ("sipp", "mpec_nlp", "mpec_nlp_tuned", "mpec_minlp", "mpec_path")
_CLAIMS = {
    "optimal": "converged",
    "locallyOptimal": "converged",
    "globallyOptimal": "converged",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "maxIterations": "iteration_limit",
    "maxTimeLimit": "time_limit",
}


class _Row(NamedTuple):
    status: str
    objective: float = np.nan
    violation: float = np.nan
    seconds: float = np.nan
    message: str = ""


class _Table(pd.DataFrame):
    """Prints its messages below, since pandas would drop the numbers to make room for them."""

    def __repr__(self) -> str:
        if not set(_Row._fields) <= set(self.columns):
            return super().__repr__()
        formats = {
            "objective": "{:.7g}".format,
            "violation": "{:.1e}".format,
            "seconds": "{:.2f}".format,
        }
        table = (
            self.drop(columns="message").rename_axis(None).to_string(formatters=formats, na_rep="-")
        )
        return "\n".join(
            [table, "", *(wrapped(f"{k}: {v}", "  ") for k, v in self["message"].items())]
        )


def compare(
    problem: Problem | Any,
    solvers: Iterable[PathLike] = DEFAULT_SOLVERS,
    *,
    time_limit: float = 60.0,
    tolerance: float = 1e-6,
) -> pd.DataFrame:
    """Run SIPP beside the solvers of ``pyomo.mpec``, and recheck each point on the problem.

    Parameters
    ----------
    problem
        A declared problem, or any Pyomo model with Complementarity components.
    solvers
        Names of presets, or paths of TOML files like them.
    time_limit
        In seconds, for each solver. One that overruns it is stopped.
    tolerance
        The largest violation at which a point counts as feasible.

    Returns
    -------
    DataFrame
        A row for each solver, indexed by its name, with ``status``, ``objective``, ``violation``,
        ``seconds`` and ``message``. The status is that of a Result, or ``unavailable`` or
        ``not_applicable``. It is ``converged`` only if the point passes the recheck.
    """
    require_positive("time_limit", time_limit)
    require_positive("tolerance", tolerance)
    set_ups = [set_up(each) for each in ([solvers] if isinstance(solvers, str | Path) else solvers)]
    problem = problem if isinstance(problem, Problem) else Problem(problem, None, None)
    lowering, rows = Lowering(read(problem)), []
    try:
        for each in set_ups:
            logger.info("Running %s, for up to %g s.", each.name, time_limit)
            run = _ours if each.solver == "sipp" else _baseline
            rows.append(run(problem, lowering, each, time_limit, tolerance))
            if rows[-1].status == Status.INTERRUPTED:
                break
    except KeyboardInterrupt:
        pass
    rows += [_Row(str(Status.INTERRUPTED), message="Ctrl-C.")] * (len(set_ups) - len(rows))
    frame = _Table(rows, pd.Index([each.name for each in set_ups], name="solver"), _Row._fields)
    frame.attrs["sense"] = "minimise" if lowering.model.structure.template.sense > 0 else "maximise"
    return frame


def _ours(problem: Problem, _: Lowering, each: SetUp, time_limit: float, tolerance: float) -> _Row:
    options: dict[str, Any] = each.settings | {"time_limit": time_limit, "tolerance": tolerance}
    found = solve(problem, **options)
    return _Row(str(found.status), found.objective, found.residual, found.seconds, found.message)


def _baseline(
    _: Problem, lowering: Lowering, each: SetUp, time_limit: float, tolerance: float
) -> _Row:
    try:
        lowering.model.refuse_integer_followers(each.solver, "Only sipp applies.")
    except ModelError as error:
        return _Row("not_applicable", message=str(error))
    if each.solver == "mpec_path" and not _is_square(lowering):
        return _Row(
            "not_applicable", message="PATH needs a square system, with nothing to optimise."
        )
    choices = {"mpec_nlp": ["ipopt"], "mpec_path": ["pathampl"]}.get(each.solver)
    choices = choices or each.settings.get("subsolvers", ["scip_direct", "appsi_highs"])
    how = programs.HOW_TO_GET.get(choices[0], "install it, and put it on PATH")
    rows = []
    for subsolver in filter(programs.locate, choices):
        rows.append(_attempt(lowering, each, subsolver, time_limit, tolerance))
        if rows[-1].status != "failed":
            return rows[-1]
    return (
        rows[0]
        if rows
        else _Row("unavailable", message=f"{choices[0]} was not found. To get it: {how}.")
    )


def _attempt(
    lowering: Lowering, each: SetUp, subsolver: str, time_limit: float, tolerance: float
) -> _Row:
    place = Path(programs.locate(subsolver) or "")
    options = dict(each.settings.get("options", {}))
    if each.solver == "mpec_minlp" and "bigM" not in options:
        program = scaled(lowering.instance).program
        options["bigM"] = float(f"{20 * np.r_[program.g.units, program.h.units, 50].max():.0e}")
    advice = (
        f" It had bigM = {options['bigM']:g}; a TOML file can set another."
        if "bigM" in options
        else ""
    )
    try:
        built = build(lowering.model)
        name = "path" if subsolver == "pathampl" else subsolver
        job = Job(built.model, each.solver, name, options, time_limit)
        folder = place.parent if place.is_file() else None
        reply = isolation.run(job, folder, each.settings.get("ipopt_options", {}))
    except DataError as error:
        return _Row("not_applicable", message=str(error))
    except (isolation.Crashed, RecursionError) as error:
        if re.search("NoFeasibleSolution|feasible solution was not found", str(error)):
            return _Row("failed", message=f"{subsolver} found no feasible point.{advice}")
        return _Row("failed", message=f"It crashed, with {subsolver}: {error}")
    if reply is None or not reply.values:
        return _Row("time_limit", seconds=time_limit, message="It had no point by then.")
    row = _rechecked(lowering, built, reply, tolerance)
    return row._replace(message=row.message + advice)


def _is_square(lowering: Lowering) -> bool:
    program = lowering.program
    is_square = len(program.g) + len(program.equalities) == len(program.variables)
    return is_square and lowering.model.structure.template.objective is None


def _rechecked(lowering: Lowering, built: Built, reply: Reply, tolerance: float) -> _Row:
    """Check a point as ours are. It gets the least recourse, whatever the solver chose."""
    instance, count = lowering.instance, lowering.program.first_stage

    def values(scope: Any, variables: list[Any]) -> list[float]:
        # A solver leaves None in a variable that nothing it was given depends on.
        return [reply.values.get(scope(v).name) or 0.0 for v in variables]

    first_stage = np.array(values(built.scopes[0], lowering.variables[:count]))
    per_scenario = np.array([values(scope, lowering.variables[count:]) for scope in built.scopes])
    point, checker = lowering.point(first_stage, per_scenario), ResidualCheck(instance.program)
    measure, status = checker.measure(instance, point), _CLAIMS.get(reply.claim, "failed")
    message = f"The solver reported {reply.claim!r}."
    if not measure.residual <= tolerance:
        status = "infeasible" if status == "converged" else status
        name = checker.worst(instance, point)[0]
        message += f" Its point misses {name!r} by more than tolerance={tolerance:g}."
    objective = measure.objective * instance.program.objective_unit
    return _Row(status, objective, measure.residual, reply.seconds, message)
