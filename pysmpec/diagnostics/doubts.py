"""Tests the two assumptions under which optimality conditions describe a Follower."""

from typing import NamedTuple

from pysmpec.basics.errors import listing
from pysmpec.basics.status import Status
from pysmpec.diagnostics.regret import OwnProblem, evenly
from pysmpec.followers import Statement
from pysmpec.followers.calculus import degree
from pysmpec.program.instance import Instance, Point
from pysmpec.program.lowering import Lowering

_MOST_SOLVES = 100  # Followers times scenarios.


class Doubt(NamedTuple):
    status: Status
    sentences: list[str]


def doubts(
    lowering: Lowering, scaled: Instance, point: Point, status: Status, worst: int, is_bounded: bool
) -> Doubt:
    """The status that stands, and what to say. ``worst`` is the most violated scenario.

    An answer that ``is_bounded`` by a proof does not rest on Slater's condition.
    """
    followers, sentences = lowering.model.followers, []
    if status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        names = [each.name for each in followers if each.is_doubtful]
        return Doubt(status, [f"{listing(names)} may not be convex."] * bool(names))
    for follower in [each for each in followers if _is_curved(each) and not is_bounded][
        :_MOST_SOLVES
    ]:
        if rows := OwnProblem(lowering, scaled, follower).rows_without_interior(point, worst):
            cause = (
                "A better decision may be hidden"
                if status == Status.CONVERGED
                else "This is the likely cause"
            )
            sentences.append(
                f"Slater's condition fails{lowering.model.where(worst)}: no choice of "
                f"{follower.name!r} meets {listing(rows)} strictly, so it may have no multipliers. "
                f"{cause}. Loosen that constraint, or write it in linear terms."
            )
            status = Status.FAILED if status in (Status.INFEASIBLE, Status.UNBOUNDED) else status
            break
    doubtful = [each for each in followers if each.is_doubtful]
    if doubtful and status == Status.CONVERGED:
        which = evenly(len(lowering.instance), max(_MOST_SOLVES // len(doubtful), 3))
        for follower in doubtful:
            problem = OwnProblem(lowering, scaled, follower)
            for scenario in which:
                gain, spread = problem.regret(point, scenario)
                if gain > 1e-6 * min(spread, 1e300) + 1e-9 * min(spread, 1):
                    sentence = (
                        f"Follower {follower.name!r} is not convex, and could gain {gain:.3g} by "
                        f"deviating{lowering.model.where(scenario)}. So this is no equilibrium. "
                        "Bound its variables, or the leader's, to where it is convex."
                    )
                    return Doubt(Status.FAILED, [sentence, *sentences])
        count = len(lowering.instance)
        scope = "" if len(which) == count else f" in {len(which):,} of {count:,} scenarios"
        sentences.append(
            f"{listing(each.name for each in doubtful)} may not be convex. Solved again from "
            f"several starts{scope}, it did no better, which is no proof."
        )
    return Doubt(status, sentences)


def _is_curved(follower: Statement) -> bool:
    return any(
        degree(each.body) not in (0, 1) for each in follower.constraints if not each.equality
    )
