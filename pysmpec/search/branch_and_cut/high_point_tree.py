"""SCIP's tree on the high-point relaxation. A point at which a follower could do better gets a
value-function cut, or else is branched away."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pysmpec.backends import scip
from pysmpec.backends.linear import Range
from pysmpec.backends.mip import Mixed
from pysmpec.core.clock import Clock
from pysmpec.search.along_breakpoints import margins
from pysmpec.search.branch_and_cut.candidates import Candidates
from pysmpec.search.branch_and_cut.high_point import HighPoint

_VIOLATION = 1e-6  # Relative, and ten times SCIP's tolerance.
_DEPTH = 1e4  # Of the floor under the cost, which keeps every relaxation bounded.
_INFINITE = 1e19  # From about here, SCIP takes a cutoff for one that no point can meet.
_MOST_STEPS = 1000  # In the least coefficient of a row that counts as whole.
_PERIOD = 16  # Of the fractional points, which only tell of the bound and of the effort.

Rows = tuple[sparse.csr_array, np.ndarray]


class _Answer(NamedTuple):
    scenario: int
    follower: int
    values: np.ndarray


class HighPointTree:
    def __init__(self, clock: Clock, relaxation: HighPoint, candidates: Candidates) -> None:
        self._clock, self._candidates = clock, candidates
        self._is_projected = relaxation.is_projected
        self._functions, self._costs = relaxation.functions, relaxation.cost_columns
        self._program = program = self._functions[0].terms.instance.program
        self._spacing, self._margins = program.integrality[: program.first_stage], margins(program)
        self._is_pure = bool(self._spacing.all())
        self.unsettled: list[tuple[float, np.ndarray]] = []  #: The nodes that nothing could close.

    def search(
        self,
        mixed: Mixed,
        cutoff: Callable[[], float],
        is_due: Callable[[], bool],
        proven: Callable[[float], None] = lambda _: None,
    ) -> bool:
        """``mixed`` is the relaxation, or a part of it, and ``proven`` is given each bound on that.
        Return whether it met a vastly lower cost, which ends it."""
        candidates, known = self._candidates, self._candidates.cost
        known = known if known < np.inf else 0.0
        floor = known - _DEPTH * max(abs(known), 1)
        if floor < -_INFINITE:
            return False
        # It minimises the larger of the cost and the floor, which cuts off no point.
        mixed = mixed._replace(cost=0 * mixed.cost).widened(
            sparse.csr_array(np.r_[-mixed.cost, 1][None]),
            (np.zeros(1), np.full(1, np.inf)),
            (np.array([floor]), np.full(1, np.inf)),
            cost=1.0,
        )
        units = self._units = np.where(mixed.integrality > 0, mixed.integrality, mixed.sizes)
        self._is_integer, self.unsettled, counted = mixed.integrality > 0, [], 0
        self._nothing = scip.Separation(sparse.csr_array((0, len(units))), np.zeros(0), 0)
        effort = (2e-4 + 3e-7 * mixed.matrix.nnz) * (1 if mixed.is_linear else 5)

        def raise_bound(bound: float) -> None:
            bound = min([bound, cutoff(), *(each for each, _ in self.unsettled)])
            if bound > floor / 2 + known / 2:
                proven(bound)

        def separate(node: scip.Node) -> scip.Separation | None:
            nonlocal counted
            self._clock.check()
            self._clock.spend(effort * (1 + node.number - counted))
            counted = node.number
            raise_bound(node.bound)
            if is_due() or candidates.cost < floor / 2 + known / 2:
                return None
            found = self._at_integers(node.x * units, node) if node.is_integral else self._nothing
            return found._replace(cutoff=cutoff())

        def terms(x: list[Any]) -> dict[int, Any]:
            scaled = [unit * each for unit, each in zip(units.tolist(), x, strict=True)]
            return (
                {k: factors[k] * term for k, term in mixed.curved(scaled)} if mixed.curved else {}
            )

        linear, factors = mixed.linear.scaled(units, np.broadcast_to(mixed.sizes, len(units)))
        margin, rest = 1e-9 * self._is_integer, scip.Nonlinear(mixed.pairs, terms)
        linear = linear._replace(bounds=(linear.bounds[0] - margin, linear.bounds[1] + margin))
        program = linear.without_far_limits(), self._is_integer, cutoff(), separate, rest
        if scip.minimise_lazily(*program, _PERIOD, len(self._spacing), self._clock.remaining):
            raise_bound(np.inf)
        self._clock.check()
        return candidates.cost < floor / 2 + known / 2

    def _at_integers(self, point: np.ndarray, node: scip.Node) -> scip.Separation:
        n, candidates = len(self._spacing), self._candidates
        places = list(np.ndindex(self._costs.shape))
        box = node.bounds[0][:n] * self._units[:n], node.bounds[1][:n] * self._units[:n]
        x, functions = self._program.rounded(np.clip(point[:n], *box)), self._functions
        is_open = (self._spacing > 0) & node.is_open[:n]
        is_leaf = self._is_pure and not is_open.any()
        self._clock.spend(1e-3 + 3e-4 * len(places))
        known = (_Answer(s, k, functions[k].best_known(s, x)) for s, k in places)
        if not is_leaf and (found := self._separated(point, x, box, known)):
            return found
        is_leaf &= (is_known := candidates.by_oracle(x).is_known)
        response = np.asarray(candidates.response(x).point.per_scenario)
        for each in functions:
            each.remember(answers := response[:, each.follower.columns])
            if is_known and np.isnan(answers).any() and not node.is_open[each.seen].any():
                return self._nothing  # It has no optimum, whatever the other decisions are.
        own = (_Answer(s, k, response[s, functions[k].follower.columns]) for s, k in places)
        if (not is_leaf or self._is_projected) and (found := self._separated(point, x, box, own)):
            return found
        if is_leaf or candidates.is_within(point[-1]):
            return self._nothing
        # To branch on the followers' integers would multiply the trees of all the scenarios.
        if is_open.any() and (not node.is_early or (self._is_pure and len(self._costs) > 1)):
            return self._nothing._replace(leak=int(is_open.argmax()))
        if node.is_early:
            return self._nothing._replace(defers=True)
        if (fractions := abs(node.x - node.x.round()) * self._is_integer * node.is_open).any():
            return self._nothing._replace(leak=int(fractions.argmax()))
        self.unsettled.append((point[-1], x))
        return self._nothing

    def _separated(
        self, point: np.ndarray, x: np.ndarray, box: Range, answers: Iterable[_Answer]
    ) -> scip.Separation | None:
        """Cuts, or else branches, by the answers that cost less than the point's own."""
        at, cuts, ceilings, regions = np.append(x, 1), [], [], []
        for scenario, k, values in (each for each in answers if np.isfinite(each.values).all()):
            function, place = self._functions[k], self._costs[scenario, k]
            least = point[place] - _VIOLATION * max(abs(point[place]), 1)
            if function.has_cuts and (form := function.cut(scenario, values)) @ at < least:
                cuts.append((form, place))
            elif not cuts:
                form, region = function.region(scenario, values, x)
                if form @ at < least and (region @ at > -1e-9).all():
                    ceilings.append((form, place))
                    regions.append(region)
        if cuts or not ceilings:
            return scip.Separation(*self._rows(np.zeros((0, len(at))), cuts), 0) if cuts else None
        inside, outside = self._facets(np.vstack(regions), box)
        if (outside @ at > -5e-7).any():  # The point would stay in that branch.
            return None
        order = np.argsort(-outside @ at, kind="stable")
        inside, outside = inside[order], outside[order]
        if len(order):
            self._try_margin(x, inside[0], outside[0], box)
        children = [
            self._rows(np.r_[inside[:k], outside[k : k + 1]], []) for k in range(len(order))
        ]
        return self._nothing._replace(children=[*children, self._rows(inside, ceilings)])

    def _try_margin(
        self, x: np.ndarray, inside: np.ndarray, outside: np.ndarray, box: Range
    ) -> None:
        """No child has the margin beyond a facet, where the followers may give another answer."""
        if not (normal := inside[:-1] * (self._spacing == 0)).any():
            return
        slack, margin = inside @ np.append(x, 1), -inside[-1] - outside[-1]
        near, far = (
            np.clip(x - (slack + margin / k) * normal / (normal @ normal), *box) for k in (20, 1)
        )
        is_whole = self._program.integrality[len(x) :] > 0
        one, other = (
            np.asarray(self._candidates.response(e).point.per_scenario) for e in (near, far)
        )
        if not np.allclose(one[:, is_whole], other[:, is_whole], equal_nan=True):
            self._candidates.by_oracle(near)

    def _facets(self, region: np.ndarray, box: Range) -> tuple[np.ndarray, np.ndarray]:
        """The forms of a region that can fail in the box; and those that say that they do."""
        region = region / abs(region[:, :-1]).max(axis=1, keepdims=True, initial=0)
        slopes = region[:, :-1]
        least = (slopes * np.where(slopes > 0, box[0], np.where(slopes < 0, box[1], 0))).sum(axis=1)
        region = region[least + region[:, -1] < -1e-9]
        region = region[np.argsort(region[:, -1], kind="stable")]
        firsts = {
            row[:-1].round(12).tobytes(): k for k, row in reversed(list(enumerate(region + 0.0)))
        }
        inside = region[list(firsts.values())]
        outside = -inside
        for row, other in zip(inside, outside, strict=True):
            if (is_free := (row[:-1] != 0) & (self._spacing == 0)).any():
                other[-1] -= (abs(row[:-1]) * self._margins)[is_free].max().clip(1e-6)
            elif step := _common_step(row[:-1] * self._spacing):
                row[-1] = step * np.floor((row[-1] + 1e-9) / step)
                other[-1] = -row[-1] - step
        return inside, outside

    def _rows(self, forms: np.ndarray, ceilings: list[tuple[np.ndarray, int]]) -> Rows:
        """That the forms are not negative, and that each column is under its ceiling."""
        every = np.vstack([forms, *(form for form, _ in ceilings)])
        rows, columns = every[:, :-1].nonzero()
        entries = np.r_[every[rows, columns], -np.ones(len(ceilings))]
        columns = np.r_[columns, [place for _, place in ceilings]].astype(int)
        places = np.r_[rows, len(forms) : len(every)], columns
        shape = len(every), len(self._units)
        return sparse.csr_array((entries * self._units[columns], places), shape), -every[:, -1]


def _common_step(numbers: np.ndarray) -> float:
    """Of which all are whole multiples; or else zero."""
    numbers = abs(numbers[numbers != 0])
    counts = np.arange(1, 1 + _MOST_STEPS)[:, None] * (numbers / numbers.min())
    fits = (abs(counts - counts.round()) < 1e-13 * counts).all(axis=1)
    return numbers.min() / (1 + fits.argmax()) if fits.any() else 0.0
