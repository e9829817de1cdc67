"""Tests the two assumptions under which optimality conditions describe a Follower."""

from functools import partial
from operator import itemgetter

from pysmpec.core.clock import Clock, Stop
from pysmpec.core.errors import listing
from pysmpec.core.status import STOPS, Status
from pysmpec.modelling.followers import Statement
from pysmpec.modelling.followers.calculus import degree
from pysmpec.results.diagnostics.certificate import Subject
from pysmpec.results.diagnostics.convexity import first_nonconvex, tests_for
from pysmpec.results.diagnostics.regret import OwnProblem
from pysmpec.results.sources import ScenarioSource, lowering_in
from pysmpec.scenarios.lazy import names_at

_MOST_SOLVES = 100


def check_assumptions(
    subject: Subject, source: ScenarioSource, status: Status, is_bounded: bool, clock: Clock
) -> tuple[Status, list[str]]:
    """The status that stands, and what to say. Convexity is tested throughout the ``source``.

    An answer that ``is_bounded`` by a proof does not rest on Slater's condition.
    """
    lowering, scaled = subject.lowering, subject.scaled
    followers = {each.name: each for each in lowering.model.followers}
    doubtful = [name for name, each in followers.items() if each.is_doubtful]
    untested = [f"{listing(doubtful)} may not be convex."] * bool(doubtful)
    if status in STOPS:
        return status, untested
    sentences = [] if is_bounded else _without_interior(subject, status)
    if not (tests := tests_for(lowering, scaled.program.variables.units)):
        return status, sentences
    try:
        found = source.reduce(partial(first_nonconvex, tests), itemgetter(0), clock)
    except Stop as stop:
        return stop.status, untested
    if found:
        test, (rows, point) = tests[found[0]], found[1]
        there = lowering_in(lowering, rows, names_at(source.names, rows.positions))
        gain = OwnProblem(there, scaled, followers[test.name]).regret(point, 0)
        sentences.insert(0, test.verdict(there.model.where(0), gain))
        return Status.FAILED if status == Status.CONVERGED else status, sentences
    curved = [each.name for each in tests if each.name in doubtful and not each.is_affine]
    if curved and status == Status.CONVERGED:
        sentences.append(
            f"{listing(curved)} may not be convex, though in no scenario did its curvature or any "
            "trial point show a better answer."
        )
    return status, sentences


def _without_interior(subject: Subject, status: Status) -> list[str]:
    """This only explains: a point that meets the conditions is an equilibrium either way."""
    lowering, scaled, point, worst = subject[:4]
    for follower in list(filter(_is_curved, lowering.model.followers))[:_MOST_SOLVES]:
        if rows := OwnProblem(lowering, scaled, follower).rows_without_interior(point, worst):
            is_solved = status == Status.CONVERGED
            cause = "A better decision may be hidden" if is_solved else "This is the likely cause"
            return [
                f"Slater's condition fails{lowering.model.where(worst)}: no choice of "
                f"{follower.name!r} meets {listing(rows)} strictly, so it may have no multipliers. "
                f"{cause}. Loosen that constraint, or write it in linear terms."
            ]
    return []


def _is_curved(follower: Statement) -> bool:
    return any(
        degree(each.body) not in (0, 1) for each in follower.constraints if not each.equality
    )
