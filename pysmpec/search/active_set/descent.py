"""Active-set descent in a trust region, which ends exactly on the problem's ties and kinks.

Like the piecewise programming of Luo, Pang and Ralph (1996), it needs no smoothing. It steps
across, along and up to the facets of the critical regions, and then probes the adjacent regions.
"""

import numpy as np

from pysmpec.backends.ipopt.adapter import DIVERGED
from pysmpec.core.status import Status
from pysmpec.core.threads import slices
from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial, rank
from pysmpec.equilibria.parametric.shard import Detail, LocalModel
from pysmpec.program.feasible_set import TOUCHES
from pysmpec.search.active_set.lines import along, best_on_line, directions
from pysmpec.search.active_set.step import best_step, restoration_step

_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-7
_BRIEF_PROBES, _BRIEF_GAIN = 8, 1e-9  # At a time; and the least share that one must gain.
_PROBE = 1e-6  # Well clear of a tie, and well within the adjacent region.
_MOST_MOVES, _MOST_RESTORATIONS, _MOST_ADJACENT, _MOST_RETURNS = 400, 40, 8, 6
#: Once this many moves together gain less than this share, the kinks left are too fine to matter.
_STALL, _BRIEF_STALL = (8, 1e-9), (3, 1e-5)


class Descent:
    """After a solve, ``status`` says how it ended and ``is_proven`` whether that is global.

    One that ``is_brief`` is for dear evaluations. It ends sooner, and probes only along the axes.
    """

    def __init__(self, oracle: ParametricOracle, seed: int, is_brief: bool = False) -> None:
        self._is_brief = is_brief
        self._oracle, self._random = oracle, np.random.default_rng(seed)
        self.status, self.is_proven, self.moves = Status.ITERATION_LIMIT, False, 0

    def solve(self, x: np.ndarray, radius: float = _FIRST_RADIUS) -> Trial:
        """Descend to a point that no small step improves."""
        oracle, self._radius = self._oracle, radius
        self.status, self.is_proven = Status.ITERATION_LIMIT, False
        if (here := self.restore(x)).infeasibility:
            is_evidence = 1e-8 < here.infeasibility < 1e20
            self.status = Status.INFEASIBLE if is_evidence or self.is_proven else Status.FAILED
            return here
        trail, (window, stall) = [here], _BRIEF_STALL if self._is_brief else _STALL
        for _ in range(_MOST_MOVES):
            if here.cost == np.inf:
                self.status = Status.FAILED
                break
            if here.cost == -np.inf or self._is_diverging(trail):
                self.status = Status.UNBOUNDED
                # Farther out, rounding alone would make the point look infeasible.
                return (
                    here if here.cost == -np.inf else self._halfway(trail)._replace(cost=here.cost)
                )
            model = oracle.local_model(here.x, Detail.FACETS if self._is_brief else Detail.HESSIAN)
            better = self._stepped(here, model) or self._probed(here, model)
            trail.append(here := better or here)
            self.moves += 1
            if better is None or (len(trail) > window and not here.beats(trail[-window], stall)):
                self.status = Status.CONVERGED
                return self._within_facets(here, model if better is None else None)
        return here

    def _within_facets(self, here: Trial, model: LocalModel | None) -> Trial:
        """A point may have gained by a facet's tolerance. A fresh solve would not follow it."""
        oracle = self._oracle
        for _ in range(3):
            facets = (model or oracle.local_model(here.x, Detail.FACETS)).facets
            if facets[:, 0].min(initial=0) > -1e-14 * abs(here.x).max(initial=1):
                break
            equalities, limits = oracle.feasible_set.touched(here.x)
            facets, kept = facets[facets[:, 0] < TOUCHES / 10], np.vstack([equalities, limits])
            targets = np.r_[-facets[:, 0], np.zeros(len(kept))]
            move = np.linalg.lstsq(np.vstack([facets[:, 1:], kept]), targets, 1e-9)[0]
            if here.beats(trial := oracle.evaluate(here.x + move), 1e-7):
                break
            here, model = trial, None
        return here

    def restore(self, x: np.ndarray) -> Trial:
        """The point itself if it is feasible, and else a feasible one nearby, if there is one."""
        here = self._oracle.evaluate(self._oracle.feasible_set.projected(x))
        return self._restored(here) if here.infeasibility else here

    def best_in_regions(self, here: Trial) -> Trial:
        """The best point at which every scenario keeps its critical regions."""
        model = self._oracle.local_model(here.x)
        point = best_step(self._oracle, here.x, model, model.facets, _FIRST_RADIUS)
        return here if point is None else min(here, self._oracle.evaluate(point), key=rank)

    def explore(self, here: Trial, reach: float = np.inf) -> Trial:
        """From a local optimum, search whole lines, and descend from each better point."""
        oracle = self._oracle
        while self.status == Status.CONVERGED:
            start = here
            lines = directions(oracle, here.x, oracle.local_model(here.x).facets, self._random)
            for direction in lines:
                here = best_on_line(oracle, here, direction, reach)
            if here is not start:
                here = self.solve(here.x, min(reach, _FIRST_RADIUS))
            if not here.beats(start, 1e-7):
                break
        return here

    def _is_diverging(self, trail: list[Trial]) -> bool:
        """Whether it has gone out of reach, and still gained much on the far half of the way."""
        feasible_set, here = self._oracle.feasible_set, trail[-1]
        is_open = np.isinf(np.where(here.x > 0, feasible_set.upper, feasible_set.lower))
        if not (abs(here.x[is_open]) > DIVERGED).any():
            return False
        return here.cost < self._halfway(trail).cost - 0.1

    @staticmethod
    def _halfway(trail: list[Trial]) -> Trial:
        return next(each for each in trail if abs(each.x).max() > np.sqrt(DIVERGED) / 4)

    def _stepped(self, here: Trial, model: LocalModel) -> Trial | None:
        """Step across the facets, along those that are touched, and up to the nearest."""
        oracle, facets, x = self._oracle, model.facets, here.x
        touched, radius = facets[facets[:, 0] < TOUCHES], self._radius
        best = here
        for kept in [facets[:0], touched][: 2 if len(touched) else 1]:
            if (point := best_step(oracle, x, model, kept, radius)) is None:
                continue
            step = point - x
            trial = self._reached(point)
            if trial.beats(here):
                self._radius = (
                    max(4 * abs(step).max(), _LEAST_RADIUS) if model.hessian.any() else 4 * radius
                )
                return trial
            self._radius = max(abs(step).max() / 64, _LEAST_RADIUS)
            if np.all(facets[:, 0] + facets[:, 1:] @ step > 0) or len(kept) == len(touched):
                trials, _ = along(oracle, x, step, np.array([1 / 3, 1 / 9, 1 / 27]))
                if (trial := min(trials, key=rank)).beats(best):
                    best, self._radius = trial, 2 * abs(trial.x - x).max()
        if (
            len(facets)
            and (point := best_step(oracle, x, model, facets, max(radius, _FIRST_RADIUS)))
            is not None
        ):
            trial = self._reached(point)
            # Landing on a tie is worth a gain too small to see.
            if trial.beats(best) or (best is here and trial.beats(here, 1e-15)):
                best = trial
        return None if best is here else best

    def _reached(self, point: np.ndarray) -> Trial:
        """The border of a held constraint is curved, so a step along it is brought back onto it."""
        oracle = self._oracle
        trial = oracle.evaluate(point)
        for _ in range(_MOST_RETURNS if oracle.holds else 0):
            if not trial.infeasibility:
                break
            cuts = oracle.local_model(trial.x, Detail.GRADIENTS).cuts(trial.x)
            x, is_met = restoration_step(oracle, trial.x, cuts)
            if not is_met:
                break
            trial = oracle.evaluate(x)
        return trial

    def _probed(self, here: Trial, model: LocalModel) -> Trial | None:
        """Look just beyond the facets that the point is on."""
        oracle, x, size = self._oracle, here.x, _PROBE * float(abs(here.x).max(initial=1))
        ties = model.facets[model.facets[:, 0] < TOUCHES, 1:]
        if self._is_brief:  # The model has covered every direction that crosses no facet.
            axes = directions(oracle, x, model.facets[:0], self._random)[: len(x)]
            lines = np.vstack([axes, -axes])
            lines = lines[(lines @ ties.T < -1e-9).any(axis=1)]
        else:
            draws = range(4 if len(ties) > 1 else 1)
            lines = np.vstack([directions(oracle, x, model.facets, self._random) for _ in draws])
            lines = np.unique(np.round(np.vstack([lines, -lines]), 13), axis=0)
        lines = lines[[oracle.feasible_set.span(x, each)[1] > size for each in lines]]
        if not len(lines):
            return None
        points = x + size * lines
        if oracle.feasible_set.is_curved.any():
            points = np.array(list(map(oracle.feasible_set.projected, points)))
        trials: list[Trial] = []
        for batch in slices(len(points), _BRIEF_PROBES if self._is_brief else len(points)):
            trials += oracle.evaluate_many(points[batch])[0]
            if min(trials, key=rank).beats(here, _BRIEF_STALL[1]):
                break
        k = min(range(len(trials)), key=lambda k: rank(trials[k]))
        if not trials[k].beats(here, _BRIEF_GAIN if self._is_brief else 1e-13):
            return self._in_adjacent_regions(here, trials, len(ties) > 1 and not self._is_brief)
        best, far = trials[k], min(oracle.feasible_set.span(x, lines[k])[1], 1e6 * size)
        steps = np.geomspace(size, far, 13)[1:]
        for part in np.split(steps, 3):
            for trial in along(oracle, x, lines[k], part)[0]:
                if not trial.beats(best, 0):
                    self._radius = max(abs(best.x - x).max(), _LEAST_RADIUS)
                    return best
                best = trial
        self._radius = max(far, _LEAST_RADIUS)
        return best

    def _in_adjacent_regions(
        self, here: Trial, probes: list[Trial], is_degenerate: bool
    ) -> Trial | None:
        """Step within the regions that the probes fell in, whose edges may differ from ours.

        The border of the feasible set bends at a facet, so a probe along it falls outside.
        """
        oracle, probes = self._oracle, sorted(probes, key=rank)
        outside = [each for each in probes if 0 < each.infeasibility < 1e3 * _PROBE]
        inside = [each for each in probes if not each.infeasibility] if is_degenerate else []
        for probe in outside[:_MOST_ADJACENT] + inside[: _MOST_ADJACENT // 2]:
            model = oracle.local_model(probe.x)
            facets, violations = model.facets, model.violations[np.argsort(-model.violations[:, 0])]
            lengths = np.linalg.norm(violations[:, 1:], axis=1, keepdims=True)
            if not lengths.all():
                continue
            if len(borders := -violations / lengths):
                crosses = abs(facets[:, 1:] @ borders[:, 1:].T).max(axis=1) < 1 - 1e-12
                facets = np.vstack([borders, -borders[:1], facets[crosses]])
            for radius in (_FIRST_RADIUS, _FIRST_RADIUS / 100)[: 1 + bool(probe.infeasibility)]:
                point = best_step(oracle, probe.x, model, facets, radius)
                if point is not None and (trial := oracle.evaluate(point)).beats(here, 1e-9):
                    return trial
        return None

    def _restored(self, here: Trial) -> Trial:
        """Feasibility restoration: by cuts from the violations met so far, and along lines."""
        oracle, d = self._oracle, len(here.x)
        for _ in range(_MOST_RESTORATIONS):
            cuts, is_final, trial, start = np.zeros((0, 1 + d)), np.zeros(0, dtype=bool), here, here
            for _ in range(_MOST_RESTORATIONS):
                model = oracle.local_model(trial.x, Detail.GRADIENTS)
                cuts = np.vstack([cuts, model.cuts(trial.x)])
                is_final = np.r_[is_final, model.is_feasibility_cut]
                x, is_met = restoration_step(oracle, here.x, cuts)
                before, trial = trial, oracle.evaluate(x)
                here = trial if trial.beats(here) else here
                if not here.infeasibility:
                    return here
                if not is_met and not oracle.feasible_set.is_curved.any():
                    self.is_proven = not restoration_step(oracle, here.x, cuts[is_final])[1]
                if not is_met or np.array_equal(trial.x, before.x):
                    break
            if self.is_proven:
                break
            if not here.beats(start, 1e-6):
                for direction in directions(
                    oracle, here.x, oracle.local_model(here.x).facets, self._random
                ):
                    if not (here := best_on_line(oracle, here, direction)).infeasibility:
                        return here
            if not here.beats(start, 1e-6):
                break
        return here
