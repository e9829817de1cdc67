"""What a Param is worth: the derivatives of the optimum, without solving again."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pysmpec.analysis.runs import with_decision
from pysmpec.analysis.sensitivity.optimum import Sensitivity, sensitivities
from pysmpec.core.clock import Clock
from pysmpec.core.errors import DataError, ModelError, did_you_mean
from pysmpec.core.options import Options
from pysmpec.core.status import Status
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import Problem, listed, read
from pysmpec.program.reformulations import rewritten
from pysmpec.program.reformulations.kinks import without_kinks
from pysmpec.program.reformulations.pessimism import with_worst_ties
from pysmpec.program.reformulations.scaling import scaled
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Run
from pysmpec.program.stages import without_stages
from pysmpec.results.decisions import point_of
from pysmpec.results.result import Result

_STALE = (
    "This result is not of this problem as it now stands. Solve it again, after any change to the "
    "model or the scenarios."
)


def sensitivity(problem: Problem, result: Result, params: Iterable[Any]) -> pd.DataFrame:
    """How the optimum changes as each Param rises, found without solving again.

    Parameters
    ----------
    problem, result
        A problem, and a converged result of `solve` on it.
    params
        Mutable Params, their members, or their names. An uncertain one is shifted by the same
        amount in every scenario.

    Returns
    -------
    DataFrame
        A row for each member, by name. Its columns hold the derivatives of the ``objective`` and of
        each of the leader's variables. The last, ``note``, marks a kink, where they are those of an
        increase, and gives the reason for each NaN.
    """
    if not isinstance(result, Result):
        raise DataError(f"result must be what solve returned; got this {type(result).__name__}.")
    if result.status != Status.CONVERGED:
        raise DataError(f"Only a converged result has sensitivities; this is {result.status}.")
    if not isinstance(problem, Problem):
        raise DataError(f"problem must come first; got this {type(problem).__name__}.")
    if problem.first_stage and len(result.scenario_names) > 1:
        raise ModelError(
            "sensitivity solves each scenario apart, but first_stage ties them together. "
            "Change the Param, and solve again with warm_start=result."
        )
    members = _members(problem.model, params)
    model = read(problem, tuple(members))
    model.refuse_integer_followers("sensitivity", "Change the Param, and solve again.")
    lowering = Lowering(model)
    uncertain = [each.name for each in model.structure.template.uncertain]
    if len(result.scenario_names) != len(model.data):
        raise DataError(_STALE)
    used = [name for name in members if name in uncertain]
    columns = {n: k for k, n in enumerate(uncertain)}
    plain = replace(lowering.instance, program=without_stages(lowering.program))
    base, forth, _ = rewritten(plain, (without_kinks, with_worst_ties))
    instance, run = scaled(base), Run(Options(tolerance=result.options["tolerance"]), Clock())
    program = instance.program
    point = instance.converted(forth(point_of(lowering, result, True)), base)
    cost = result.objective / program.objective_unit
    measure = ResidualCheck(program).measure(instance, point)
    if (
        program.tie_break is None
        and np.isfinite(measure.objective)
        and not (
            measure.residual <= 10 * run.options.tolerance
            and abs(measure.objective - cost) < 1e-6 * (1 + abs(cost))
        )
    ):
        raise DataError(_STALE)
    shifted = [columns[name] for name in used]
    with run.ipopt.single_threaded():
        found = sensitivities(run, instance, point, shifted, cost) if used else []

    rows, known = [], dict(zip(used, found, strict=True))
    for name in members:
        rates = known.get(
            name, Sensitivity(0.0, 0 * point.first_stage, "the model does not use it")
        )
        moves = dict(
            zip(
                program.variables.names,
                rates.decision * program.variables.units[: program.first_stage] + 0.0,
                strict=False,
            )
        )
        row = {"objective": rates.cost * program.objective_unit + 0.0, "note": rates.note}
        row = with_decision(row, {leader: moves.get(leader, 0.0) for leader in result.leader})
        row["note"] = row.pop("note")
        rows.append(row)
    frame = pd.DataFrame(rows, pd.Index(list(members), name="param"))
    means = model.probabilities @ model.data
    frame.attrs["values"] = {n: float(means[columns[n]]) if n in columns else 0.0 for n in members}
    return frame


def _members(model: Any, params: Any) -> dict[str, None]:
    """The names of the single Params that these stand for, each once."""
    names: dict[str, None] = {}
    for entry in listed(params):
        param = _named(model, entry) if isinstance(entry, str) else entry
        if getattr(param, "ctype", None) is not pyo.Param:
            raise ModelError(
                f"params lists {getattr(entry, 'name', entry)!r}, which is no mutable Param. "
                "Declare that number as a Param with mutable=True."
            )
        if param.model() is not model.model():
            raise ModelError(f"params lists {param.name!r}, which belongs to another model.")
        if not param.parent_component().mutable:
            raise ModelError(f"Param {param.name!r} must be declared with mutable=True.")
        names |= dict.fromkeys(p.name for p in (param.values() if param.is_indexed() else [param]))
    if not names:
        raise DataError("params is empty. List the Params whose worth you want to know.")
    return names


def _named(model: Any, name: str) -> Any:
    known = {each.name: each for each in model.component_objects(pyo.Param)}
    if name not in known:
        known |= {p.name: p for each in known.values() if each.mutable for p in each.values()}
    if name not in known:
        raise ModelError(f"params names {name!r}, which is no Param.{did_you_mean(name, known)}")
    return known[name]
