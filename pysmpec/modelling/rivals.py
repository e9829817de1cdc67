"""Recognises leaders who were written as Followers."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from pysmpec.core.errors import AS_A_GAME, ModelError, listing
from pysmpec.modelling.expressions import Scan
from pysmpec.modelling.followers.block import followers_in, owner_of
from pysmpec.modelling.followers.kkt import Statement, statements
from pysmpec.modelling.pairs import Condition


def refuse_leaders(
    model: Any, variables: Sequence[Any], conditions: Sequence[Condition], is_unsettled: bool
) -> None:
    """A Follower takes the others' answers as given, so it is blind to what its offer, or its
    capacity, does to a market.

    ``variables`` and ``conditions`` are the equilibrium's, and ``is_unsettled`` says that the
    conditions are too few.
    """
    responding, found = set(map(id, variables)), list[str]()
    for follower, stated in zip(followers_in(model), statements(model), strict=True):
        if blind := _blind(follower, stated, responding, is_unsettled):
            others = (each for each in conditions if owner_of(each.source) is not follower)
            seen = Scan(lambda leaf, blind=blind: id(leaf) in blind)  # type: ignore[misc]
            found += [v.name for v in seen.all(e for each in others for e in each.expressions)]
    if found:
        raise ModelError(
            f"{listing(found)} can earn its Follower something only through the answers of other "
            "followers, but a Follower takes those as given. Whoever anticipates them is a leader. "
            f"{AS_A_GAME} If they do not anticipate, drop the others' variables from their "
            "objectives."
        )


def _blind(follower: Any, stated: Statement, responding: set[int], is_unsettled: bool) -> set[int]:
    """The variables that it chooses with no regard to the others, who yet move its objective."""
    own = {id(v) for v in follower.component_data_objects(pyo.Var) if owner_of(v) is follower}
    foreign = Scan(lambda leaf: id(leaf) in responding and id(leaf) not in own)
    if stated.objective is None or responding <= own:
        return set()
    rows = [each.expr for each in stated.constraints]
    if not foreign.any([stated.objective, *rows]):
        return set()
    if not foreign.any([*stated.slopes, *rows]):
        return own
    return own - set(map(id, stated.variables)) if is_unsettled else set()
