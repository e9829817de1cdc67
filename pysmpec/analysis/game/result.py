"""The result of a game, and the verdict on its last point."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysmpec.analysis.game.diagonalisation import MOST_ROUNDS, Diagonalisation, Turn
from pysmpec.analysis.game.leaders import Game
from pysmpec.core.clock import Clock
from pysmpec.core.display import Section, Summarised, number
from pysmpec.core.errors import listing
from pysmpec.core.status import STOPS, Status
from pysmpec.results.result import Result, contents_of

_MOST_SHOWN = 6  # Of a cycle's points, and of their variables.
_ENDINGS = {
    Status.TIME_LIMIT: "The time limit was reached before an equilibrium was shown.",
    Status.INTERRUPTED: "Interrupted before an equilibrium was shown.",
    Status.ITERATION_LIMIT: f"The leaders still moved after {MOST_ROUNDS} rounds of full searches.",
}


@dataclass(frozen=True, eq=False, repr=False)
class GameResult(Summarised):
    """What `solve_game` returns. ``game[x]`` gives a value at its point, as ``result[x]`` does.

    Attributes
    ----------
    status
        It is ``converged`` only where a full search for each leader, at this point, has shown that
        none gains more than the tolerance, with one and the same equilibrium of the followers.
    message
        The status in words, with any cycle, or any tie that the leaders dispute.
    leader
        Every leader's decision, by the name of each single variable.
    results
        A `Result` for each leader, in order. All have the same values, and the game's status.
        The objective, the outcomes, the risk and the bound are that leader's.
    regret
        What each leader could still gain alone, in the units of its objective; NaN if unknown.
    seconds
        The time that the whole call took.
    """

    status: Status
    message: str
    leader: dict[str, float]
    results: list[Result]
    regret: np.ndarray
    seconds: float
    _objectives: list[str]

    def __getitem__(self, component: Any) -> Any:
        return self.results[0][component]

    __iter__ = None  # Else Python would iterate by asking for game[0].

    def _sections(self) -> list[Section]:
        first, count = self.results[0], len(self.results[0].scenario_names)
        facts = [("status", str(self.status)), ("residual", f"{first.residual:.1e}")]
        senses = {1: "minimised", -1: "maximised"}
        payoffs = [
            (
                name,
                f"{number(each.objective)} ({senses[contents_of(each).sense]}), regret {gain:.2g}",
            )
            for name, each, gain in zip(self._objectives, self.results, self.regret, strict=True)
        ]
        return [
            Section(
                f"Game, {count:,} scenario{'s' * (count > 1)}",
                [*facts, ("time", f"{self.seconds:.2f} s")],
            ),
            Section("Objectives", payoffs),
            Section("Leaders", [(name, number(value)) for name, value in self.leader.items()]),
            *first._sections()[2:],
        ]

    def _notes(self) -> Iterable[str]:
        return [self.message]


def concluded(play: Diagonalisation, ending: Status, clock: Clock) -> GameResult:
    """``ending`` is ``converged`` if nobody moves from the last point, which is then judged."""
    game, outcome = play.game, play.outcome()
    names = [each.objective.name for each in game.leaders]
    turns = [play.turn(k) for k in range(len(names))]
    regret, is_content = np.full(len(names), np.nan), np.zeros(len(names), dtype=bool)
    for k, turn in enumerate(turns):
        if turn is not None and all(map(play.is_feasible, (outcome, *turn))):
            stakes = game.stake(k, outcome), turn.current.objective
            regret[k] = max(0, *(play.gain(k, each, turn.response) for each in stakes))
            is_content[k] = regret[k] <= play.allowance(k, turn.response)
    if stop := next((each for each in (ending, outcome.status) if each in STOPS), None):
        status, message = stop, _ENDINGS[stop]
    else:
        responses = [turn.response for turn in turns if turn is not None]
        status, message = _verdict(play, ending, outcome, responses, names, is_content)
    whole = replace(contents_of(outcome), status=status, message=message, seconds=clock.seconds)
    results = [_as_seen_by(game, k, Result(whole), turn) for k, turn in enumerate(turns)]
    return GameResult(status, message, outcome.leader, results, regret, whole.seconds, names)


def _as_seen_by(game: Game, k: int, outcome: Result, turn: Turn | None) -> Result:
    """The one outcome, with a leader's objective. A certificate is of that leader's own problem."""
    source, sense = game.source(k, outcome), game.senses[k]
    own = replace(contents_of(outcome), source=source, sense=sense, risk=game.risks[k])
    own = replace(own, objective=game.payoff(k, outcome), bound=-sense * np.inf)
    if turn is None:
        return Result(own)
    current, response = turn
    source.response = getattr(contents_of(current).source, "response", None)
    bound = response.bound + np.nan_to_num(own.objective - game.stake(k, outcome))
    own = replace(own, bound=bound, engine=response.engine, options=response.options)
    message = f"{own.message} This leader's last search: {response.message}"
    return Result(replace(own, message=message), current._subject)


def _verdict(
    play: Diagonalisation,
    ending: Status,
    outcome: Result,
    responses: list[Result],
    names: list[str],
    is_content: np.ndarray,
) -> tuple[Status, str]:
    for name, response in zip(names, responses, strict=True):
        if response.status != Status.CONVERGED and not play.cycle:
            return Status.FAILED, (
                f"No equilibrium was shown, as the best response of {name!r} ended "
                f"{str(response.status)!r}. {response.message}"
            )
    if is_content.all() and outcome.status == Status.CONVERGED:
        message = "Converged to an equilibrium: a search found no leader who gains by moving alone."
        if all(each.gap <= each.options["gap"] for each in responses):
            message += " That is proven, to within the gap."
        return Status.CONVERGED, message
    if play.cycle:
        return Status.FAILED, (
            f"The best responses go round a cycle: {_described(play)}. The game may have no "
            "equilibrium in pure strategies, though a cycle is no proof. Try another warm_start."
        )
    if ending == Status.ITERATION_LIMIT:
        return ending, (
            f"{_ENDINGS[ending]} The game may have no equilibrium in pure strategies. To go on, "
            "pass this result as warm_start."
        )
    if outcome.status != Status.CONVERGED:
        return Status.FAILED, (
            f"Each leader is content, but no one outcome was found for them all. {outcome.message}"
        )
    losers = [name for name, content in zip(names, is_content, strict=True) if not content]
    return Status.FAILED, (
        "This is no equilibrium: the followers are tied, and the leaders count on different ways "
        "of breaking the tie. The way that is best for them together leaves a regret for "
        f"{listing(losers)}. The game may have no equilibrium in pure strategies. Try another "
        "warm_start, or give the followers a rule for ties, such as a small quadratic cost."
    )


def _described(play: Diagonalisation) -> str:
    points = np.array(play.cycle)
    spans = np.ptp(points, axis=0) / np.maximum(abs(points).max(axis=0), 1)
    moving = np.flatnonzero(spans > 1e-4 * spans.max())
    shown, more = moving[:_MOST_SHOWN], ", ..." * (len(moving) > _MOST_SHOWN)
    stops = [f"({', '.join(f'{v:.6g}' for v in x[shown])}{more})" for x in points[:_MOST_SHOWN]]
    if len(points) > _MOST_SHOWN:
        stops.append(f"{len(points) - _MOST_SHOWN} more points")
    names = ", ".join(play.game.names[j] for j in shown)
    return f"({names}{more}) goes from {' to '.join(stops)}, and back"
