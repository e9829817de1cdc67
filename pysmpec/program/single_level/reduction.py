"""The whole reduction: duality, then linearisation, and then tighter rows."""

from pysmpec.program.integer_domain import IntegerDomain
from pysmpec.program.single_level.duality import single_level
from pysmpec.program.single_level.followers import LinearFollowers, Relation
from pysmpec.program.single_level.implied_bounds import with_implied_bounds
from pysmpec.program.single_level.linearisation import linearised
from pysmpec.program.single_level.two_stage import TwoStage


def as_two_stage(followers: LinearFollowers) -> TwoStage | None:
    """None where a continuous decision would multiply a variable or a multiplier."""
    program = followers.program
    if followers.relation == Relation.GENERAL and not program.integers:
        return None  # Its duality gap has such a product, unless the followers see no decision.
    lower, upper = box = IntegerDomain(program, 1).whole_box
    problem = linearised(single_level(followers, box), box) if (lower <= upper).all() else None
    return problem and with_implied_bounds(problem)
