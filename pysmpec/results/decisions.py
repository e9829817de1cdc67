"""Reads a decision, from a Result or from values by variable, as a point of a problem."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pysmpec.core.errors import DataError, ModelError, listing
from pysmpec.core.factored import PerScenario, blank
from pysmpec.modelling.lowering import Lowering
from pysmpec.modelling.stochastic import variables_in
from pysmpec.modelling.unused import is_allowed
from pysmpec.program.instance import Point
from pysmpec.program.stages import Stages
from pysmpec.results.result import Result, contents_of
from pysmpec.results.values import VARIABLE_ROLES
from pysmpec.scenarios.keys import members, name_of, pairs_of

_MOST_GUESSED = 2e7  # Beyond this many values, solving afresh is cheaper than trying old ones.


def point_of(lowering: Lowering, decision: Any, is_whole: bool) -> Point:
    """Unless the decision must be whole, the model's own values fill its gaps.

    The lowering takes the values of the variables that are in no Program, since nothing uses them.
    """
    program, model, instance = lowering.program, lowering.model, lowering.instance
    names = program.variables.names[: len(lowering.variables)]
    first_stage = program.start[: program.first_stage].copy()
    per_scenario: PerScenario = blank(len(instance), len(names) - len(first_stage))
    if isinstance(decision, Result):
        values = contents_of(decision).source.values
        known = {
            name: column[0]
            for name, column in values.columns(
                *VARIABLE_ROLES, varying=len(decision.scenario_names) == 1
            )
        }
        given = {name: float(value) for name, value in known.items() if np.isfinite(value)}
        if (
            len(decision.scenario_names) == len(model.data)
            and 0 < np.prod(per_scenario.shape) <= _MOST_GUESSED
        ):
            columns = dict(values.columns(*VARIABLE_ROLES))
            later = [columns.get(name, ()) for name in names[len(first_stage) :]]
            if all(map(len, later)):  # A first-stage variable has one value for all.
                later = [np.broadcast_to(each, len(model.data)) for each in later]
                per_scenario = np.column_stack(later)[model.support]
    else:
        given = dict(_entries(lowering, decision))
    missing = [name for name in names[: len(first_stage)] if name not in given]
    if missing and (is_whole or len(missing) == len(first_stage)):
        both = " A here-and-now decision includes the followers'." * model.structure.is_here_and_now
        raise DataError(f"The decision has no value for {listing(missing)}. Give one each.{both}")
    first_stage[:] = [
        given.get(name, value) for name, value in zip(names, first_stage, strict=False)
    ]
    for variable in (v for v in model.structure.leader if is_whole and v.name in lowering.unused):
        value = given.get(variable.name, lowering.unused[variable.name])
        if is_allowed(variable, value):
            lowering.unused[variable.name] = value
        elif not isinstance(decision, Result):  # An older one may hold the model's stale value.
            raise DataError(
                f"The decision sets {variable.name!r} to {value}, which its domain and bounds do "
                "not allow. Correct it, or leave it out, as nothing in the model uses it."
            )
    return lowering.point(first_stage, per_scenario)


def with_first_stage_of(lowering: Lowering, result: Any) -> Lowering:
    """The same problem, but that the followers' early variables keep their values in a result."""
    program, twin = lowering.program, copy.copy(lowering)
    if not isinstance(result, Result):
        raise DataError("keep_first_stage needs a Result as the decision, to take the values from.")
    if not program.early:
        raise ModelError(
            "keep_first_stage needs followers who decide early. List them in first_stage."
        )
    stages, known = Stages(lowering.instance), contents_of(result).source.values.at(0, "follower")
    # The multiplier of a box comes after the user's variables, and nothing later holds it.
    known |= dict.fromkeys(program.variables.names[len(lowering.variables) :], 0.0)
    names = program.variables[program.first_stage + stages.early].names
    if missing := [name for name in names if not np.isfinite(known.get(name, np.nan))]:
        raise DataError(f"The result has no value for {listing(missing)}, so it cannot be kept.")
    twin.program = stages.kept(np.array([known[name] for name in names]))
    twin.instance = replace(lowering.instance, program=twin.program)
    return twin


def _entries(lowering: Lowering, decision: Any) -> Iterator[tuple[str, float]]:
    structure = lowering.model.structure
    if isinstance(decision, Mapping) and not decision:
        return
    pairs, known = pairs_of(decision, "The decision"), dict[str, Any]()
    for name, values in (each for key, value in pairs for each in members(name_of(key), value)):
        variables = variables_in(structure.template.model, [name], "The decision", known)
        try:
            numbers = np.asarray(values, dtype=float).ravel()
        except (TypeError, ValueError):
            numbers = np.array([np.nan])
        if len(numbers) != len(variables) or not np.isfinite(numbers).all():
            count = "a finite number" if len(variables) == 1 else f"{len(variables)} finite numbers"
            raise DataError(f"The decision needs {count} for {name!r}; got {values!r}.")
        for variable, number in zip(variables, numbers.tolist(), strict=True):
            if id(variable) in structure.first_stage.declared and not variable.fixed:
                raise ModelError(
                    f"The decision sets {variable.name!r}, which a follower chooses in answer to "
                    "the leader. Leave it out, or pass a Result with keep_first_stage=True."
                )
            if structure.varies(variable):
                raise ModelError(
                    f"The decision sets {variable.name!r}, which is chosen after the scenario is "
                    "known. Leave it out, or list it in leader=."
                )
            if variable.fixed and number != variable.value:
                raise ModelError(
                    f"The decision sets {variable.name!r} to {number}, but the model fixes it at "
                    f"{variable.value}. Unfix it, or leave it out."
                )
            yield variable.name, number
