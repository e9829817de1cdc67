"""The result of a game, and the verdict on its last point."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysmpec.analysis.game.diagonalisation import MOST_ROUNDS, Diagonalisation, Turn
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
        A `Result` for each leader, in order. All have the same values, and the game's status and
        message. The objective, the outcomes, the risk and the bound are that leader's.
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
    results = [_as_seen_by(play, k, outcome, turn) for k, turn in enumerate(turns)]
    regret, is_content = np.full(len(names), np.nan), np.zeros(len(names), dtype=bool)
    for k, (result, turn) in enumerate(zip(results, turns, strict=True)):
        if turn is not None and all(map(play.is_feasible, (result, *turn))):
            gains = (play.gain(k, each.objective, turn.response) for each in (result, turn.current))
            regret[k] = max(0, *gains)
            is_content[k] = regret[k] <= play.allowance(turn.response)
    if outcome.status in STOPS and ending not in STOPS:
        ending = outcome.status
    if ending in STOPS:
        status, message = ending, _ENDINGS[ending]
    else:
        last = [turn for turn in turns if turn is not None]
        status, message = _verdict(play, ending, outcome, last, names, is_content)
    shared: dict[str, Any] = {"status": status, "message": message, "seconds": clock.seconds}
    results = [Result(replace(contents_of(each), **shared), each._subject) for each in results]
    return GameResult(status, message, outcome.leader, results, regret, clock.seconds, names)


def _as_seen_by(play: Diagonalisation, k: int, outcome: Result, turn: Turn | None) -> Result:
    """The one outcome, with a leader's objective. A certificate is of that leader's own problem."""
    source, risk, whole = play.game.source(k, outcome), play.game.risks[k], contents_of(outcome)
    source.response = getattr(contents_of(turn.current).source, "response", None) if turn else None
    sense = source.sense
    contents = replace(
        whole,
        source=source,
        sense=sense,
        risk=risk,
        objective=play.game.payoff(k, outcome),
        bound=turn.response.bound if turn else -sense * np.inf,
        engine=turn.response.engine if turn else whole.engine,
        options=turn.response.options if turn else whole.options,
    )
    return Result(contents, turn.current._subject if turn else None)


def _verdict(
    play: Diagonalisation,
    ending: Status,
    outcome: Result,
    turns: list[Turn],
    names: list[str],
    is_content: np.ndarray,
) -> tuple[Status, str]:
    responses = [turn.response for turn in turns]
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
