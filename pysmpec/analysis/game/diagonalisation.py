"""The leaders take turns at their best responses (Gauss-Seidel), until none of them gains."""

import math
from collections.abc import Callable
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
_PATIENCE = 3  # Local rounds without progress, before the steps are halved.
_LEAST_DAMPING = 0.25
_MEMORY = 8  # Of Anderson's acceleration.
# Steps, as shares of a variable's size.
_SETTLED, _NOISE, _SAME, _SMALL = 1e-8, 1e-6, 1e-5, 1e-3


class Turn(NamedTuple):
    """What one leader has at a point, and its best response to the others there."""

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
        self.game, self.x, self.rounds = game, x, 0
        self.cycle: list[np.ndarray] = []  #: Its points, if the best responses went round one.
        self._options, self._clock, self._observe = options, clock, observe
        self._tolerance = options["tolerance"]
        self._reserve = 0.0  # Seconds, for evaluating the last point.
        self._turns: dict[int, tuple[np.ndarray, Turn]] = {}  # Each leader's last full one.
        self._players = range(len(game.leaders))

    def run(self) -> bool:
        """Whether it came to a point from which nobody moves. Either way, every leader has had a
        full turn at the last point. A time limit or Ctrl-C raises ``Stop``."""
        self._make_feasible()
        path, ends = (
            list[np.ndarray](),
            list[int](),
        )  # The ends of the rounds, by place in the path.
        pause, has_returned = 0, False
        for _ in range(MOST_ROUNDS):
            if pause:
                pause -= 1
            elif not self._settle():
                pause = _PAUSE
            if not path or _distance(path[-1], self.x) > _SAME:
                path.append(self.x)
            if not (moves := self._full_round()):
                return True
            path += moves
            for end in reversed(ends):
                loop = path[end:-1]
                if _distance(path[end], self.x) <= _SAME * _width(loop):
                    self.cycle = loop if has_returned else []
                    pause, has_returned = _PAUSE, True  # The local rounds may be to blame.
                    break
            if self.cycle:
                break
            ends.append(len(path) - 1)
        self.rounds += 1
        for k in self._players:
            self._full_turn(k)
        return False

    def turn(self, k: int) -> Turn | None:
        """The leader's full turn at the present point, if it has had one."""
        x, turn = self._turns.get(k, (None, None))
        return turn if x is not None and np.array_equal(x, self.x) else None

    def gain(self, k: int, objective: float, response: Result) -> float:
        return int(self.game.leaders[k].objective.sense) * (objective - response.objective)

    def allowance(self, response: Result) -> float:
        """The most that a leader may gain at an equilibrium."""
        return self._tolerance * max(1, abs(response.objective))

    def is_feasible(self, result: Result) -> bool:
        return result.residual <= self._tolerance and math.isfinite(result.objective)

    def outcome(self) -> Result:
        """What follows the point. Of several equilibria, it is the best for the leaders together,
        and so the one that each likes best, if any is."""
        limit = max(self._clock.remaining, 2 * self._reserve, 1)
        decision = self.game.decision(self.x)
        return evaluate(self.game.joint(), decision, time_limit=limit, **self._for_evaluation)

    @property
    def _for_evaluation(self) -> dict[str, Any]:
        return {key: self._options[key] for key in ("tolerance", "threads", "client")}

    def _make_feasible(self) -> None:
        """No leader alone may be able to meet a constraint that they share."""
        opening = self._evaluate(None)
        self._reserve = opening.seconds
        if not self.is_feasible(opening):
            found = self._solve(self.game.joint(has_objective=False), is_full=False)
            self.x = self._point(found) if self.is_feasible(found) else self.x

    def _full_round(self) -> list[np.ndarray]:
        """The point after each move."""
        self.rounds, moves = self.rounds + 1, []
        for k in self._players:
            turn = self._full_turn(k)
            if self._is_better(k, turn, self.allowance(turn.response)):
                self.x = self._point(turn.response)
                self._turns[k] = self.x, Turn(turn.response, turn.response)
                moves.append(self.x)
        return moves

    def _full_turn(self, k: int) -> Turn:
        if (turn := self.turn(k)) is None:
            turn = Turn(self._evaluate(k), self._respond(k, is_full=True))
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
        if self.is_feasible(response) and (
            _distance(self.x, self._point(response)) <= _SMALL
            or self._is_better(k, Turn(self._evaluate(k), response), self.allowance(response) / 1e3)
        ):
            self.x = self._point(response)

    def _is_better(self, k: int, turn: Turn, margin: float) -> bool:
        current, response = turn
        return self.is_feasible(response) and (
            not self.is_feasible(current) or self.gain(k, current.objective, response) > margin
        )

    def _respond(self, k: int, is_full: bool) -> Result:
        response = self._solve(self.game.problem(k, self.x), is_full)
        row = {"round": self.rounds, "leader": self.game.leaders[k].objective.name}
        row |= {"search": "full" if is_full else "local", "objective": response.objective}
        row |= {"step": _distance(self.x, self._point(response)), "elapsed": self._clock.seconds}
        self._observe(row)
        return response

    def _solve(self, problem: Any, is_full: bool) -> Result:
        options = self._options | {"warm_start": self.game.decision(self.x) or None}
        if not is_full:
            engine = "auto" if options["engine"] == "global" else options["engine"]
            options |= {"starts": 1, "engine": engine}
        return self._in_time(solve, problem, **options)

    def _evaluate(self, k: int | None) -> Result:
        problem = self.game.joint() if k is None else self.game.problem(k, self.x)
        return self._in_time(evaluate, problem, self.game.decision(self.x), **self._for_evaluation)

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


def _width(loop: list[np.ndarray]) -> float:
    """Small steps in one direction are no cycle, however near their ends are."""
    return max(_distance(loop[0], each) for each in loop)


def _extrapolated(history: list[tuple[np.ndarray, np.ndarray]], damping: float) -> np.ndarray:
    """From the mix of the last rounds whose step is the shortest (Anderson, 1965)."""
    starts, ends = map(np.array, zip(*history, strict=True))
    steps, targets = (ends - starts) / np.maximum(abs(ends[-1]), 1), ends
    if damping < 1:
        targets = starts + damping * (ends - starts)
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)[0]
    return targets[-1] - weights @ np.diff(targets, axis=0)
