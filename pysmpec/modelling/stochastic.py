"""A declared problem as it stands at one moment: the model read, and its scenarios bound."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pysmpec.core.errors import AS_A_GAME, ModelError, did_you_mean, listing
from pysmpec.core.holds import How
from pysmpec.core.risk import CVaR
from pysmpec.modelling import roles
from pysmpec.modelling.binding.directory import UnstoredParam
from pysmpec.modelling.binding.matching import bind, matched
from pysmpec.modelling.cloning import cloned
from pysmpec.modelling.expressions import without_slices
from pysmpec.modelling.first_stage import first_stage_of, with_followers_expanded
from pysmpec.modelling.followers import Statement, derive, has_followers, statements
from pysmpec.modelling.followers.block import owner_of
from pysmpec.modelling.held import held_in
from pysmpec.modelling.roles import InformationStructure
from pysmpec.modelling.template import Template
from pysmpec.scenarios import Origin, Scenarios
from pysmpec.scenarios.checks import Names


@dataclass(frozen=True, eq=False)
class StochasticModel:
    structure: InformationStructure
    data: np.ndarray  #: A row for each scenario, and a column for each uncertain Param.
    probabilities: np.ndarray
    names: Names
    origin: Origin
    unbounded: np.ndarray  #: Which columns come from an unbounded distribution.
    risk: CVaR | None
    followers: list[Statement]
    warnings: list[str]
    ties: str

    def refuse_integer_followers(self, what: str, remedy: str) -> None:
        """``what`` rests on optimality conditions."""
        if names := [each.name for each in self.followers if each.integer_costs]:
            raise ModelError(
                f"{what} rests on optimality (KKT) conditions, and {listing(names, 3)} has none, "
                f"as it has integer variables. {remedy}"
            )

    @property
    def support(self) -> slice | np.ndarray:
        """Selects the scenarios that can happen. The others must constrain nothing."""
        return slice(None) if self.probabilities.all() else np.flatnonzero(self.probabilities)

    def name_of(self, position: int) -> str | int:
        """The name of a scenario, given its position in the support."""
        support = self.support
        return self.names[position if isinstance(support, slice) else support[position]]

    def where(self, position: int) -> str:
        """The words that name a scenario in a message, if anything is uncertain."""
        return f" in scenario {self.name_of(position)!r}" if self.data.shape[1] else ""


def read(
    model: Any,
    scenarios: Scenarios | None,
    leader: Sequence[Any] | None,
    first_stage: Sequence[Any],
    second_stage: Sequence[Any],
    recourse_cost: Any,
    risk: CVaR | None,
    hold: Mapping[str, How],
    ties: str,
    symbolic: Sequence[str] = (),
) -> StochasticModel:
    """Read and check a model. With ``leader`` None it is a plain MPEC, with no roles."""
    params, data = ([], np.zeros((1, 0))) if scenarios is None else bind(scenarios, model)
    probabilities = np.ones(1) if scenarios is None else scenarios.probabilities
    first = variables_in(model, leader or (), "leader")
    later = variables_in(model, second_stage, "second_stage")
    if owned := [v.name for v in (*first, *later) if not v.fixed and owner_of(v) is not None]:
        raise ModelError(
            f"The leader cannot decide {listing(owned)}, which a Follower holds. "
            f"Declare the leader's variables outside every Follower. {AS_A_GAME}"
        )
    early = variables_in(model, with_followers_expanded(model, first_stage), "first_stage")
    if both := {v.name for v in early} & {v.name for v in (*first, *later)}:
        raise ModelError(
            f"first_stage is for the followers, but the leader decides {listing(sorted(both))}. "
            "List it only in leader= or second_stage=."
        )
    held_in(model, hold)  # Before the followers' own constraints are deactivated.
    original, warnings = model, []
    if has_followers(model):
        copies: dict[Any, Any] = {}
        model = cloned(model, copies)
        first, early, later = ([copies[id(v)] for v in each] for each in (first, early, later))
        params = [] if scenarios is None else matched(scenarios, model)[0]
        columns = zip(params, data[probabilities > 0].T, strict=True)
        ranges = {
            p.name: (c.min(), c.max()) for p, c in columns if not isinstance(p, UnstoredParam)
        }
        # A recourse cost may name a derived pair, which must then be on the model.
        decision = None if leader is None or recourse_cost is not None else first
        warnings = derive(model, ranges=ranges, is_private=recourse_cost is None, decision=decision)
    template = Template(model, params, recourse_cost is not None, held_in(model, hold))
    if (
        more := [p for p in template.params if p.name in symbolic and not template.is_uncertain(p)]
        if symbolic
        else []
    ):
        data = np.c_[data, np.tile([float(pyo.value(p)) for p in more], (len(data), 1))]
        template = Template(
            model, [*params, *more], recourse_cost is not None, held_in(model, hold)
        )
    if leader is None:
        structure = roles.plain(template)
    else:
        structure = roles.declared(template, first, later, recourse_cost)
    followers = statements(model, original)
    if structure.form == "wait_and_see":
        found = first_stage_of(template, followers, first, structure.followers, early)
        structure = replace(structure, first_stage=found)
    return StochasticModel(
        structure,
        data,
        probabilities,
        range(1) if scenarios is None else scenarios.names,
        Origin() if scenarios is None else scenarios.origin,
        np.zeros(0, dtype=bool) if scenarios is None else _unbounded(scenarios),
        risk,
        followers,
        warnings,
        ties,
    )


def _unbounded(scenarios: Scenarios) -> np.ndarray:
    flags = [key in scenarios.origin.unbounded for key in scenarios.values]
    return np.repeat(flags, [array[0].size for array in scenarios.values.values()])


def variables_in(
    model: Any, given: Iterable[Any], argument: str, known: dict[str, Any] | None = None
) -> list[Any]:
    """The single variables that some Vars, members, slices or names stand for, each once.

    ``known`` carries the model's names from call to call.
    """
    found, known = {}, {} if known is None else known
    for entry in without_slices(given):
        component = _named(model, entry, argument, known) if isinstance(entry, str) else entry
        if getattr(component, "ctype", None) is not pyo.Var:
            kind = getattr(component, "ctype", type(component)).__name__
            raise ModelError(
                f"{argument} lists {getattr(entry, 'name', entry)!r}, which is a {kind}. "
                f"It takes {'Followers, ' * (argument == 'first_stage')}Vars, their members, or "
                "their names."
            )
        for variable in component.values() if component.is_indexed() else [component]:
            if variable.model() is not model.model():
                raise ModelError(
                    f"{argument} lists {variable.name!r}, which belongs to another model, perhaps "
                    "a clone. Pass this model's own Var, or its name."
                )
            found[id(variable)] = variable
    return list(found.values())


def _named(model: Any, name: str, argument: str, known: dict[str, Any]) -> Any:
    for members in (model.component_objects, model.component_data_objects):
        if name not in known:
            known |= {each.name: each for each in members(pyo.Var)}
    if name in known:
        return known[name]
    raise ModelError(
        f"{argument} names {name!r}, which is no Var of the model.{did_you_mean(name, known)}"
    )
