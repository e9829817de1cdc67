"""The leaders take turns at their best responses (Gauss-Seidel), until none of them gains."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pysmpec.analysis.game.leaders import Game
from pysmpec.core.clock import Clock, Stop
from pysmpec.core.status import STOPS, Status
from pysmpec.results.result import Result
from pysmpec.solving import evaluate, solve

MOST_ROUNDS = 30  #: Of full searches.
_MOST_LOCAL_ROUNDS = 60  # Between two of those.
_PAUSE = 5  # Rounds of full searches alone, after the local rounds have led nowhere.
_RETURNS = 3  # To earlier points, before it counts as a cycle.
_NEARLY = 0.02  # How near a return must be, as a share of the farthest point on the way.
_MOST_WARS = 3
_PATIENCE = 3  # Local rounds without progress, before the steps are halved.
_LEAST_DAMPING = 0.25
_MEMORY, _MOST_WEIGHT = 8, 1e4  # Of Anderson's acceleration.
# Steps, as shares of a variable's size.
_SETTLED, _NOISE, _SAME, _HAIR, _SMALL = 1e-8, 1e-6, 1e-5, 1e-4, 1e-3


class Turn(NamedTuple):
    """What one leader has at a point, and its best response there. Their objectives are stakes."""

    current: Result
    response: Result


class Diagonalisation:
    """Rounds of local solves bring the point near an equilibrium, and full searches test it."""

    def __init__(
        self,
        game: Game,
        x: np.ndarray,
        options: dict[str, Any],
        clock: Clock,
        observe: Callable[[dict[str, Any]], object],
    ) -> None:
        """``options`` are those of `solve`, without the time limit and the warm start."""
        self.game, self.x, self.rounds, self._wars = game, x, 0, 0
        self.cycle: list[np.ndarray] = []  #: Its points, if the best responses went round one.
        self._options, self._clock, self._observe = options, clock, observe
        self._tolerance = options["tolerance"]
        self._reserve = 0.0  # Seconds, for evaluating the last point.
        self._turns: dict[int, tuple[np.ndarray, Turn]] = {}  # Each leader's last full one.
        self._outcome: tuple[np.ndarray, Result] | None = None
        self._players = range(len(game.leaders))

    def run(self) -> bool:
        """Whether it came to a point from which nobody moves. Either way, every leader has had a
        full turn at the last point. A time limit or Ctrl-C raises ``Stop``."""
        self._make_feasible()
        path, pause, returns = list[np.ndarray](), 0, 0
        for _ in range(MOST_ROUNDS):
            if pause:
                pause -= 1
            elif not self._settle():
                pause = _PAUSE
            if not path or _distance(path[-1], self.x) > _SAME:
                path.append(self.x)
            if not (moves := self._full_round(self._players) or self._price_war()):
                return True
            path += moves
            if loop := _loop(path):  # The first time, the local rounds may be to blame.
                pause, returns = _PAUSE, returns + 1
                if returns == _RETURNS:
                    self.cycle = loop
                    break
        self.rounds += 1
        for k in self._players:
            self._full_turn(k)
        return False

    def turn(self, k: int) -> Turn | None:
        """The leader's full turn at the present point, if it has had one."""
        x, turn = self._turns.get(k, (None, None))
        return turn if x is not None and np.array_equal(x, self.x) else None

    def gain(self, k: int, stake: float, response: Result) -> float:
        return self.game.senses[k] * (stake - response.objective)

    def allowance(self, k: int, response: Result) -> float:
        """The most that a leader may gain at an equilibrium."""
        return self._tolerance * max(1, self.game.size(k, response))

    def is_feasible(self, result: Result) -> bool:
        """A point on an unbounded ray does not count, as it is no place to go on from."""
        is_finite = math.isfinite(result.objective) and result.status != Status.UNBOUNDED
        return is_finite and result.residual <= self._tolerance

    def outcome(self) -> Result:
        """What follows the point. Of several equilibria, it is the best for the leaders together,
        and so the one that each likes best, if any is."""
        if self._outcome is None or self._outcome[0] is not self.x:
            limit = max(self._clock.remaining, 2 * self._reserve, 1)
            given = self.game.joint(), self.game.decision(self.x)
            self._outcome = self.x, evaluate(*given, time_limit=limit, **self._for_evaluation)
        return self._outcome[1]

    @property
    def _for_evaluation(self) -> dict[str, Any]:
        return {key: self._options[key] for key in ("tolerance", "threads", "client")}

    def _make_feasible(self) -> None:
        """No leader alone may be able to meet a constraint that they share."""
        opening = self.outcome()
        self._reserve = opening.seconds
        if not self.is_feasible(opening):
            found = self._solve(self.game.joint(has_objective=False), is_full=False)
            self.x = self._point(found) if self.is_feasible(found) else self.x

    def _price_war(self) -> list[np.ndarray]:
        """Where leaders count on the same tie, each would undercut the other by a hair, without
        end. So they go at once as far as still pays one who loses it, and its rivals respond."""
        from scipy.optimize import brentq

        if self._wars == _MOST_WARS or not self.is_feasible(outcome := self.outcome()):
            return []
        for k, (_, response) in enumerate(map(self._full_turn, self._players)):
            had, margin = self.game.stake(k, outcome), self.allowance(k, response)
            for way in self.game.ways(self.x) if self.gain(k, had, response) > margin else ():
                surplus = partial(self._surplus, k, had, way * (self.game.owner == k))
                if surplus(_HAIR) > margin:
                    share = 1 if surplus(1) >= 0 else brentq(surplus, _HAIR, 1, disp=False)
                    self.x = x = self.game.within_domain(self.x + share * way)
                    self._wars += 1
                    return [x, *self._full_round(j for j in self._players if j != k)]
        return []

    def _surplus(self, k: int, had: float, way: np.ndarray, share: float) -> float:
        """What a leader gains over what it had, by going this share of the way alone."""
        result, sense = self._evaluate(None, self.x + share * way), self.game.senses[k]
        return sense * (had - self.game.stake(k, result)) if self.is_feasible(result) else -1

    def _full_round(self, players: Iterable[int]) -> list[np.ndarray]:
        """The point after each move."""
        self.rounds, moves = self.rounds + 1, []
        for k in players:
            turn = self._full_turn(k)
            if self._is_better(k, turn, self.allowance(k, turn.response)):
                self.x = self._point(turn.response)
                self._turns[k] = self.x, Turn(turn.response, turn.response)
                moves.append(self.x)
        return moves

    def _full_turn(self, k: int) -> Turn:
        if (turn := self.turn(k)) is None:
            turn = Turn(self._evaluate(k, self.x), self._respond(k, is_full=True))
            self._turns[k] = self.x, turn
        return turn

    def _settle(self) -> bool:
        """Rounds of local solves, with Anderson's acceleration, and with damping once they stall.
        Whether they came to rest. If not, they leave the point that was the nearest to it."""
        history, damping, stalls = list[tuple[np.ndarray, np.ndarray]](), 1.0, 0
        least, best, is_integer = math.inf, self.x, self.game.is_integer
        for _ in range(_MOST_LOCAL_ROUNDS):
            before, self.rounds = self.x, self.rounds + 1
            for k in self._players:
                self._local_turn(k)
            step = _distance(before, self.x)
            if step <= _SETTLED or least <= step <= _NOISE:
                return True
            stalls = 0 if step < 0.9 * least else stalls + 1
            if step < least:
                least, best = step, self.x
            if stalls == _PATIENCE:
                if damping == _LEAST_DAMPING:
                    break
                history, damping, stalls = [], damping / 2, 0
            if (before != self.x)[is_integer].any():
                history = []
            else:
                history = [*history[-min(_MEMORY, len(before)) :], (before, self.x)]
                self.x = self.game.within_domain(_extrapolated(history, damping))
        self.x = best
        return least <= _SAME

    def _local_turn(self, k: int) -> None:
        """A long step must gain something. A leader who drifts among equally good decisions
        would keep its rivals moving."""
        response = self._respond(k, is_full=False)
        x, margin = self._point(response), self.allowance(k, response) / 1000
        if self.is_feasible(response) and (
            _distance(self.x, x) <= _SMALL
            or self._is_better(k, Turn(self._evaluate(k, self.x), response), margin)
        ):
            self.x = x

    def _is_better(self, k: int, turn: Turn, margin: float) -> bool:
        current, response = turn
        return self.is_feasible(response) and (
            not self.is_feasible(current) or self.gain(k, current.objective, response) > margin
        )

    def _respond(self, k: int, is_full: bool) -> Result:
        response = self._solve(self.game.problem(k, self.x), is_full)
        row = {"round": self.rounds, "leader": self.game.leaders[k].objective.name}
        row |= {
            "search": "full" if is_full else "local",
            "objective": self.game.payoff(k, response),
        }
        row |= {"step": _distance(self.x, self._point(response)), "elapsed": self._clock.seconds}
        self._observe(row)
        return response

    def _solve(self, problem: Any, is_full: bool) -> Result:
        options = self._options | {"warm_start": self.game.decision(self.x) or None}
        if not is_full:
            engine = "auto" if options["engine"] == "global" else options["engine"]
            options |= {"starts": 1, "engine": engine}
        return self._in_time(solve, problem, **options)

    def _evaluate(self, k: int | None, x: np.ndarray) -> Result:
        problem = self.game.joint() if k is None else self.game.problem(k, x)
        return self._in_time(evaluate, problem, self.game.decision(x), **self._for_evaluation)

    def _in_time(self, function: Callable[..., Result], *given: Any, **options: Any) -> Result:
        self._clock.check()
        if (left := self._clock.remaining - self._reserve) <= 0:
            raise Stop(Status.TIME_LIMIT)
        if (result := function(*given, time_limit=left, **options)).status in STOPS:
            raise Stop(result.status)
        return result

    def _point(self, result: Result) -> np.ndarray:
        values = result.leader
        return self.game.within_domain(np.array([values[name] for name in self.game.names]))


def _distance(x: np.ndarray, y: np.ndarray) -> float:
    return float((abs(x - y) / np.maximum(np.maximum(abs(x), abs(y)), 1)).max(initial=0))


def _loop(path: list[np.ndarray]) -> list[np.ndarray]:
    """The shortest stretch at its end that comes back to where it began, or nearly, if any."""
    width = 0.0
    for start in reversed(range(len(path) - 1)):
        if (gap := _distance(path[start], path[-1])) < _NEARLY * width:
            return path[start:-1]
        width = max(width, gap)
    return []


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]], damping: float) -> np.ndarray:
    """From the mix of the last rounds whose step is the shortest (Anderson, 1965). It mixes as few
    as will do, since older ones may lie beyond a kink."""
    starts, ends = map(np.array, zip(*history[::-1], strict=True))
    steps = (ends - starts) / np.maximum(abs(ends[0]), 1)
    targets = ends - (1 - damping) * (ends - starts)
    changes, weights = np.diff(steps, axis=0).T, np.zeros(0)
    for count in range(1, len(history)):
        weights = np.linalg.lstsq(changes[:, :count], steps[0], rcond=1e-8)[0]
        if abs(changes[:, :count] @ weights - steps[0]).max() <= _SMALL * abs(steps[0]).max():
            break
    if abs(weights).max(initial=0) > _MOST_WEIGHT:  # The steps differ by rounding alone.
        return targets[0]
    return targets[0] - weights @ np.diff(targets, axis=0)[: len(weights)]
