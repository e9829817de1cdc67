"""`solve_game`: its options, its clock, and what it shows on the way."""

import inspect
import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from typing import Any

from pysmpec.analysis.game.diagonalisation import Diagonalisation
from pysmpec.analysis.game.leaders import Game
from pysmpec.analysis.game.result import GameResult, concluded
from pysmpec.core.clock import Clock, Stop
from pysmpec.core.errors import DataError, did_you_mean, logger
from pysmpec.core.options import Options
from pysmpec.core.status import Status
from pysmpec.problem import wait_and_see
from pysmpec.results.messages import warn_of_failure
from pysmpec.results.progress import Progress, require_progress
from pysmpec.results.result import as_lazy
from pysmpec.scenarios import Scenarios
from pysmpec.scenarios.table import gathered, source_of
from pysmpec.solving import solve


def solve_game(
    model: Any, scenarios: Scenarios | None, leaders: Iterable[tuple[Any, Any]], **options: Any
) -> GameResult:
    """Seek a Nash equilibrium among leaders who each anticipate the same followers.

    Parameters
    ----------
    model, scenarios
        As for `wait_and_see`. The model is never changed. Lazy scenarios must fit in memory.
    leaders
        A pair for each: its Objective, active or not, and a list of the Vars that it decides. Each
        may be a member or a name. A constraint restricts the leaders whose Vars it holds, or all
        if it holds none. To make it one leader's alone, list it with that leader's Vars.
    **options
        Those of `wait_and_see` and `solve`, for each best response. ``risk`` may be a list, with an
        entry for each leader. ``tolerance`` is also the most that a leader may still gain, as a
        share of its objective without the terms that it cannot move, or of 1 if that is larger.
        ``time_limit``, ``warm_start``, ``progress`` and ``tee`` are for the whole game.

    Returns
    -------
    GameResult
        A game may have several equilibria, or none. Only bad input raises.
    """
    declaration, options = _split(options)
    limit, warm_start = options.pop("time_limit"), options.pop("warm_start")
    progress, tee = options["progress"], options.pop("tee")
    require_progress(progress)
    options["progress"] = None if progress is None and not tee else False
    is_lazy = isinstance(scenarios, Scenarios) and source_of(scenarios) is not None
    clock = Clock(limit)
    game = Game(model, gathered(scenarios) if is_lazy else scenarios, leaders, declaration)
    start = game.start(warm_start.leader if isinstance(warm_start, GameResult) else warm_start)
    play = Diagonalisation(game, start, options, clock, partial(_show, progress, tee))
    with clock.catching_interrupts(), _quietly():
        try:
            ending = Status.CONVERGED if play.run() else Status.ITERATION_LIMIT
        except Stop as stop:
            ending = stop.status
        result = concluded(play, ending, clock)
    if result.status != Status.CONVERGED:
        warn_of_failure(result.status, result.message)
    if tee:
        print(f"{result.status}, after {result.seconds:.2f} s. {result.message}", flush=True)
    return replace(result, results=list(map(as_lazy, result.results))) if is_lazy else result


def _split(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options of `wait_and_see` that are given, and all those of `solve`."""
    declaring, solving = map(_defaults, (wait_and_see, solve))
    for name in given.keys() - declaring.keys() - solving.keys():
        hint = did_you_mean(name, ["leaders", *declaring, *solving])
        raise DataError(f"solve_game has no option {name!r}.{hint}")
    solving |= {name: given[name] for name in given.keys() & solving.keys()}
    checked = {f.name: solving[f.name] for f in fields(Options) if solving[f.name] is not None}
    if Options(**checked).local_solves == 1 and solving["engine"] != "global":
        raise DataError(
            "A local solve cannot show an equilibrium, so solve_game takes neither starts=1 nor a "
            "schedule with no search. Leave that out."
        )
    return {name: given[name] for name in given.keys() & declaring.keys()}, solving


def _defaults(function: Any) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def _show(progress: Progress, tee: bool, row: dict[str, Any]) -> None:
    line = "round {round:<3} {search:<5}  {leader}  objective {objective:<10.7g}  step {step:.0e}"
    if tee or progress is True:
        print(line.format(**row), file=sys.stdout if tee else sys.stderr, flush=True)
    if callable(progress):
        progress(row)


@contextmanager
def _quietly() -> Iterator[None]:
    """The warnings of solves on the way say nothing of the last point."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.thread != thread or record.levelno != logging.WARNING

    logger.addFilter(passes)
    try:
        yield
    finally:
        logger.removeFilter(passes)
