"""Refuses a follower with integer variables, unless it is a linear program in the decision."""

from collections.abc import Sequence
from typing import Any

from pysmpec.core.errors import ModelError, listing
from pysmpec.modelling.expressions import is_free, leaves
from pysmpec.modelling.followers.reading import FollowerProblem


def check_integers(problem: FollowerProblem, decision: Sequence[Any] | None) -> None:
    """``decision`` is None where only optimality conditions would do."""
    if not problem.integers:
        return
    has = f"Follower {problem.follower.name!r} has the integer {listing(problem.integers, 3)}"
    if decision is None:
        raise ModelError(
            f"{has}, so it has no optimality (KKT) conditions. here_and_now, smoothing, "
            "pysmpec.kkt and SolverFactory('sipp') need those. Declare the problem with "
            "wait_and_see(model, scenarios, leader=[...]), where scenarios may be None."
        )
    if problem.objective is None:
        raise ModelError(f"{has}, for which a mapping has no meaning. Give it an Objective.")
    given = set(map(id, decision))
    stated = [(problem.objective, problem.marginal_costs.values(), ())] + [
        (row.constraint, row.slopes.values(), (row.lower, row.body, row.upper))
        for row in problem.rows
        if row.binds
    ]
    for component, slopes, sides in stated:
        if curved := [leaf.name for leaf in leaves(slopes) if id(leaf) in problem.variables]:
            raise ModelError(
                f"{has}, so it must be linear, and {component.name!r} is not linear in "
                f"{listing(curved, 3)}. Write it with linear terms and more binary variables."
            )
        for leaf in filter(is_free, leaves([*slopes, *sides])):
            if id(leaf) not in given and id(leaf) not in problem.variables:
                raise ModelError(
                    f"{has}, so it may see only Params and what the leader decides first, and "
                    f"{component.name!r} holds {leaf.name!r}. A Nash game with an integer player "
                    "may have no equilibrium, and a second stage before it is a bilevel program "
                    "of its own. List that Var in leader=, or make it this follower's."
                )
