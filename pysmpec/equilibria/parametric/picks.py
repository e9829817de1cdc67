"""Followers who each pick an option, solved all together by comparing their options' costs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pysmpec.equilibria.parametric.shard import (
    HEATS,
    CostRequest,
    LocalModel,
    ModelRequest,
    TrialCosts,
)
from pysmpec.program.blocks import Structure
from pysmpec.program.instance import Instance
from pysmpec.program.options import OptionCosts, choice_of, fixed_costs, option_refusal
from pysmpec.program.run import Run

_MOST_ENTRIES = 2e6  # With more scenarios, shared bases are as quick, and need no tables.
_FLAT = 1e-8  # A difference in cost that moves more slowly than this does so by rounding.
_NEVER = 1e30  # The cost of an option that fills a follower's place in a table.


class Picks:
    """Answers as a ``Shard`` does, with a bucket for each scenario.

    Its tables have a row for each option, scenario and follower, in that order.
    """

    def __init__(self, run: Run, instance: Instance, choices: Sequence[OptionCosts]) -> None:
        self._clock, self._weights = run.clock, instance.probabilities
        self._shape = max(each.own.shape[1] for each in choices), len(instance), len(choices)
        self._fixed, self._ties = fixed_costs(instance), np.array([each.tie for each in choices])
        self._own = self._table(choices, [each.own for each in choices], _NEVER)
        self._leaders = self._table(choices, [each.leaders for each in choices], 0)

    @staticmethod
    def of(run: Run, structure: Structure, sample: Instance) -> Picks | None:
        """None unless the problem has this structure, and the tables are small."""
        if option_refusal(structure):
            return None
        blocks = structure.blocks
        size = max(b.pairs for b in blocks) * sum(1 + len(b.first_stage) for b in blocks)
        if len(sample) * size > _MOST_ENTRIES:
            return None
        choices = [choice_of(each, sample, run.options.tolerance) for each in blocks]
        return Picks(run, sample, list(filter(None, choices))) if all(choices) else None

    def probabilities(self, _: None = None) -> np.ndarray:
        return self._weights

    def evaluate_many(self, request: CostRequest) -> TrialCosts:
        (points, direction, heats), count = request, len(self._weights)
        costs, ends = np.empty((len(points), count)), np.full((len(points), 2), np.inf)
        for k, x in enumerate(self._clock.checked(points)):
            own, ranks = self._ranked(x)
            costs[k] = self._fixed @ np.r_[1, x] + ranks.min(axis=0).sum(axis=1)
            if direction is not None:
                rates = (self._own @ np.r_[0, direction]).reshape(self._shape)
                picks = ranks.argmin(axis=0, keepdims=True)
                gaps, rates = (e - np.take_along_axis(e, picks, axis=0) for e in (own, rates))
                for side, nears in enumerate((rates > _FLAT, rates < -_FLAT)):
                    ends[k, side] = max((gaps[nears] / abs(rates[nears])).min(initial=np.inf), 0)
        if heats is not None:
            costs *= np.isin(np.arange(count) % HEATS, heats)
        return TrialCosts(costs, np.zeros(len(points)), ends, np.zeros((*costs.shape, 0)))

    def local_model(self, request: ModelRequest) -> LocalModel:
        """A facet is where another option costs its follower as little."""
        (options, count, followers), d = self._shape, len(x := request.x)
        own, ranks = self._ranked(x)
        picked = ranks.argmin(axis=0).ravel() * count * followers + np.arange(count * followers)
        sums = sparse.kron(sparse.eye_array(count), np.ones(followers)) @ self._leaders[picked]
        sums += self._fixed
        others = np.tile(picked, options)
        gaps, normals = own.ravel() - own.ravel()[others], (self._own - self._own[others])[:, 1:]
        sizes = np.sqrt(normals.power(2).sum(axis=1))
        kept = np.flatnonzero((sizes > _FLAT) & (gaps < _NEVER / 2))
        kept = kept[np.argsort(gaps[kept] / sizes[kept])[: int(_MOST_ENTRIES / (1 + d))]]
        facets = np.c_[gaps[kept], normals[kept].toarray()] / sizes[kept, None]
        self._clock.spend(1e-3 + 2e-8 * facets.size)
        nothing = np.zeros((0, 1 + d)), np.zeros(0, dtype=bool), np.zeros((count, 0, 1 + d))
        return LocalModel(sums @ np.r_[1, x], sums[:, 1:], np.zeros((d, d)), facets, *nothing)

    def best_step(self, x: np.ndarray, direction: np.ndarray, low: float, high: float) -> float:
        """Where on a line the mean cost is least. Each follower walks along the lower envelope of
        its options, and the changes in the leader's cost are then summed in order."""
        line, (options, _, followers) = np.array([np.r_[1, x], np.r_[0, direction]]).T, self._shape
        own, leaders = (
            (each @ line).reshape(options, -1, 2) for each in (self._own, self._leaders)
        )
        leaders *= np.repeat(self._weights, followers)[:, None]
        # From just before the line to just after it, since a tie at either end counts too.
        walking, picks = np.arange(own.shape[1]), (own @ [1, low - _FLAT]).argmin(axis=0)
        start = self._weights @ self._fixed @ line + leaders[picks, walking].sum(axis=0)
        steps, changes = [np.array([low, high])], [np.zeros((2, 2))]
        while len(walking):
            gaps, rates = (own[:, walking] - own[picks, walking]).T
            ends = np.where(rates < -_FLAT, gaps / -np.minimum(rates, -_FLAT), np.inf)
            new, ends = ends.argmin(axis=1), ends.min(axis=1)
            goes_on = ends < high + _FLAT
            walking, old, picks = walking[goes_on], picks[goes_on], new[goes_on]
            steps.append(ends[goes_on].clip(low, high))
            changes.append(leaders[picks, walking] - leaders[old, walking])
        step, change = np.concatenate(steps), np.vstack(changes)
        self._clock.spend(5e-4 + 2e-8 * options * (len(step) + own.shape[1]))
        # Of the followers who tie at one point, those who move the leader's way go first.
        order = np.lexsort((change[:, 0] + step * change[:, 1], step.round(10)))
        step, after = step[order], start + change[order].cumsum(axis=0)
        costs = [each[:, 0] + step * each[:, 1] for each in (after, after - change[order])]
        return float(step[np.minimum(*costs).argmin()])

    def _ranked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The options' costs; and the leader's costs of the cheapest, with infinity elsewhere."""
        self._clock.spend(5e-5 + 5e-9 * self._own.nnz)
        own, leaders = ((e @ np.r_[1, x]).reshape(self._shape) for e in (self._own, self._leaders))
        return own, np.where(own <= own.min(axis=0) + self._ties, leaders, np.inf)

    def _table(
        self, choices: Sequence[OptionCosts], tables: list[np.ndarray], filler: float
    ) -> sparse.csr_array:
        places, parts = np.arange(np.prod(self._shape)).reshape(self._shape).T, []
        for rows, choice, table in zip(places, choices, tables, strict=True):
            padded = np.zeros((*rows.shape, len(choice.columns)))
            padded[..., 0], padded[:, : table.shape[1]] = filler, table
            scenario, option, column = padded.nonzero()
            parts.append((padded[padded != 0], rows[scenario, option], choice.columns[column]))
        entries, *at = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((entries, at), (places.size, self._fixed.shape[1]))
