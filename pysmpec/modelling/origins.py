"""Traces a model's variables and conditions back to what each Follower stated."""

from typing import Any

import pyomo.environ as pyo

from pysmpec.modelling.expressions import leaves
from pysmpec.modelling.followers.block import UP_TO_SIGN, is_table, owner_of
from pysmpec.modelling.followers.kkt import CONDITIONS
from pysmpec.modelling.pairs import Box, Row
from pysmpec.modelling.stochastic import StochasticModel
from pysmpec.program.origins import HAND_WRITTEN, ComponentOrigin, Owner


def traced(model: StochasticModel) -> tuple[dict[str, ComponentOrigin], dict[str, ComponentOrigin]]:
    """The origins of the followers' variables and of the Followers' conditions, by the names that
    they have in the Program."""
    structure, variables, conditions = (
        model.structure,
        dict[str, ComponentOrigin](),
        dict[str, ComponentOrigin](),
    )
    owners = {
        each.name: Owner(
            each.name,
            each.is_monotone or (each.objective is not None and not each.is_doubtful),
            each.objective is not None and not (each.sees_own_duals or each.may_be_edited),
        )
        for each in model.followers
    }

    name_of = structure.template.name

    def stating(component: Any) -> Owner:
        follower = owner_of(component)
        return HAND_WRITTEN if follower is None else owners.get(name_of(follower), HAND_WRITTEN)

    for variable in structure.followers:
        name, owner = name_of(variable), stating(variable)
        if owner is not HAND_WRITTEN and _is_dual(variable):
            priced = f"{owner.name}.{variable.index().removesuffix(UP_TO_SIGN)}"
            variables[name] = ComponentOrigin(owner, priced, False)
        elif owner is not HAND_WRITTEN or structure.has_roles:
            variables[name] = ComponentOrigin(owner, name, True)

    as_written = {id(pair) for pair in structure.template.pairs}
    for each in (*structure.template.rows, *structure.pairs):
        if (owner := stating(source := each.source)) is HAND_WRITTEN:
            continue
        name, table = name_of(source), source.parent_component().local_name
        component = f"{owner.name}.{source.index()}" if table in CONDITIONS else name
        if component == name or table == "free_stationarity":
            is_primal = component == name
        elif isinstance(each, Row):  # It is one side of a pair whose other side is constant.
            is_primal = not any(map(_is_dual, leaves(each.expressions)))
        elif isinstance(each, Box):
            is_primal = False
            variables[f"multiplier of {name}"] = ComponentOrigin(owner, component, False)
            conditions[f"{name} (upper bound)"] = ComponentOrigin(owner, component, True)
        else:  # Slackness is written with its multiplier first, but the sides may have swapped.
            is_primal = (table == "slackness") == (id(each) in as_written)
        conditions[name] = ComponentOrigin(owner, component, is_primal)
    for follower in (each for each in model.followers if each.integer_costs):
        # What limits its integers alone is in no pair, and stays a row for each end.
        for name in map(name_of, (*follower.constraints, *follower.variables)):
            for end in ("", " (lower bound)", " (upper bound)"):
                conditions[name + end] = ComponentOrigin(owners[follower.name], name, True)
    return variables, conditions


def _is_dual(leaf: Any) -> bool:
    table = leaf.parent_component()
    return is_table(table, pyo.Var) and table.local_name == "duals"
