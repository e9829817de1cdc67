"""Says in words how a solve or an evaluation ended."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np

from pysmpec.core.clock import Stop
from pysmpec.core.errors import logger
from pysmpec.core.notes import Code, Note
from pysmpec.core.status import Status
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Point
from pysmpec.program.residuals import ResidualCheck
from pysmpec.program.run import Evaluation
from pysmpec.results.notes import worded
from pysmpec.search.bounds.ray import find_ray
from pysmpec.search.protocol import Answer

_ENDINGS = {
    Status.CONVERGED: "Converged to a feasible point that no small step improves.",
    Status.INFEASIBLE: "No feasible point was found, and it is proven that there is none.",
    Status.UNBOUNDED: "The problem is unbounded.",
    Status.ITERATION_LIMIT: "The schedule, the iterations or the budget ran out.",
    Status.TIME_LIMIT: "The time limit was reached; this is the best point so far.",
    Status.INTERRUPTED: "Interrupted; this is the best point so far.",
    Status.FAILED: "The solve did not converge.",
}
#: What a search saw, where that was only local evidence.
_UNPROVEN = {
    Status.INFEASIBLE: "No feasible point was found, though it is not proven that there is none.",
    Status.UNBOUNDED: "No optimum was found, though no ray proves that the problem is unbounded.",
}
_EVALUATED = {
    Status.CONVERGED: "The decision is feasible",
    Status.INFEASIBLE: "The decision is not feasible",
}
_is_shown = ContextVar("is_shown", default=False)


@contextmanager
def shown_by_caller() -> Iterator[None]:
    """For a caller that shows a failure's message itself, so that the warning does not."""
    token = _is_shown.set(True)
    try:
        yield
    finally:
        _is_shown.reset(token)


def warn_of_failure(status: Status, message: str) -> None:
    """A log gets the whole message. Without one, warnings share the screen with the result."""
    is_whole = logger.hasHandlers() and not _is_shown.get()
    logger.warning("%s: %s", status, message if is_whole else "The result's message says why.")


def ending(status: Status, candidate: Evaluation, is_evaluation: bool, has_holds: bool) -> str:
    if status == Status.FAILED and candidate.status in _UNPROVEN:
        return _UNPROVEN[candidate.status]
    if is_evaluation and status in _EVALUATED:
        where = "." if has_holds else " in every scenario."
        return _EVALUATED[status] + where + " That is proven." * (status == Status.INFEASIBLE)
    sentence = _ENDINGS[status]
    if candidate.is_proven and status == candidate.status == Status.CONVERGED:
        has_gap = -np.inf < candidate.bound < candidate.measure.objective
        sentence = "Converged to a feasible point that no other improves"
        sentence += " by more than the gap." if has_gap else "."
    elif candidate.engine == "global" and status == Status.ITERATION_LIMIT:
        sentence = "The gap was not closed; this is the best point so far."
    if (candidate.method, status) == ("relaxation", Status.CONVERGED):
        sentence += " Scholtes' relaxation, not smoothing, gave this point."
    return sentence


def explanation(
    checker: ResidualCheck,
    lowering: Lowering,
    answer: Answer,
    point: Point,
    table: np.ndarray,
    tolerance: float,
    is_evaluation: bool,
) -> list[str]:
    """What is wrong with a point that did not converge. ``table`` is the residual check's."""
    found, where = answer.best, lowering.model.where
    if found.status == Status.UNBOUNDED and not found.fault:
        far = _runaway(answer, is_evaluation)
        return [f"The objective keeps improving as {far!r} runs away. Is a bound missing?"]
    if found.fault:
        return [f"{found.fault.what}{where(found.fault.scenario)}: {found.fault.why}."]
    name, position, violation = checker.worst(lowering.instance, point, table=table)
    if np.isnan(point.per_scenario[position]).any():
        return [f"No equilibrium of the followers was found{where(position)}."]
    if np.isinf(violation):
        return [f"{name!r} is undefined{where(position)}. Give its variables bounds or a start."]
    if (undefined := ~np.isfinite(table[:, 0])).any():
        return [f"The objective is undefined{where(int(undefined.argmax()))}. Check its domain."]
    if violation > tolerance:
        sentences = [f"The worst violation is {violation:.3g}, of {name!r}{where(position)}."]
        if found.measure.relative < 1e-12 or violation < 1e-15 * point.reach:
            sentences.append("That is a rounding error at its size: raise tolerance, or rescale.")
        return sentences
    if not found.is_feasible:
        scaled = answer.instance
        name, position, _ = ResidualCheck(scaled.program).worst(scaled, found.point, relative=True)
        return [f"{name!r} is violated{where(position)}, by little, but its terms are tiny too."]
    return [worded(Note(Code.FEASIBLE))]


def _runaway(answer: Answer, is_evaluation: bool) -> str:
    """The variable that a ray moves most, by preference the leader's. With no ray, the largest of
    those that no bound stops."""
    found, program, ray = answer.best, answer.instance.program, None
    if found.is_proven and not program.early:
        with suppress(Stop):
            ray = find_ray(answer.instance, found.point, is_evaluation)
    if ray is not None:
        sizes = abs(ray).max(axis=0)
        sizes = sizes[: program.first_stage] if sizes[: program.first_stage].any() else sizes
    else:
        first_stage, per_scenario = found.point
        some = per_scenario[:: max(len(per_scenario) // 4096, 1)]
        sizes = np.r_[abs(first_stage), abs(some).max(axis=0)]
        is_bounded = np.isfinite(program.lower) & np.isfinite(program.upper)
        is_bounded[: program.first_stage] |= is_evaluation
        sizes[is_bounded] = -1
    return program.variables.names[np.argmax(sizes)]
