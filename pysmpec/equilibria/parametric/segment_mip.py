"""Problems whose blocks each see one combination of the leader's variables, as a mixed program.

A battery's net sale in each hour is such a combination. One binary picks a segment for each block,
so that no big-M is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, depends, derivative, is_affine, nonzeros, pattern
from pysmpec.backends.limits import Limits
from pysmpec.backends.mip import Mixed
from pysmpec.core.risk import is_averse
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.cache import BasisCache
from pysmpec.equilibria.parametric.segments import Segments, joined, trace
from pysmpec.program.blocks import Block, Kind, Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Run
from pysmpec.program.second_stage import as_first_stage

_ARTIFICIAL_BOUND = 1e3  # How far to look along a combination that nothing bounds.
_BRIEF = Limits(nodes=2000)


class SegmentOutcome(NamedTuple):
    status: Status
    first_stage: np.ndarray  #: The first-stage variables.
    later: np.ndarray  #: The second stage, with a row for each scenario.
    bound: float  #: No choice of these segments costs less.


class Layout(NamedTuple):
    """A problem with its second stage among the first-stage variables, after the ``first``."""

    structure: Structure
    first_stage: int
    order: np.ndarray  #: Where each variable was.
    combinations: np.ndarray  #: A unit row for each block.


def layout_of(structure: Structure) -> Layout | None:
    """None unless the problem has this structure."""
    instance, program = structure.instance, structure.program
    if program.holds or program.tie_break is not None:
        return None
    order, count = np.arange(len(program.variables)), int((~program.is_following).sum())
    if instance.has_second_stage:
        given, order = as_first_stage(instance)
        program, structure = given.program, Structure(given)
    leading = program.variables[:count].values
    if not structure.blocks or structure.has_leaders_pair:
        return None
    # Only linear programs give linear segments. Elsewhere Ipopt finishes, and it has no integers.
    if program.integrality.any() and not (
        all(block.kind == Kind.LINEAR for block in structure.blocks)
        and Formulation(program, instance.data[0]).is_cost_linear
    ):
        return None
    combinations = [_combination(block, instance.data, count) for block in structure.blocks]
    if any(each is None for each in combinations) or not is_affine(_own(structure)[0], leading):
        return None
    return Layout(structure, instance.program.first_stage, order, np.array(combinations))


def is_apart(instance: Instance) -> bool:
    """Whether each scenario needs segments of its own. Otherwise their mean will do."""
    return instance.has_second_stage or is_averse(instance.risk)


def _combination(block: Block, data: np.ndarray, count: int) -> np.ndarray | None:
    form = block.form
    if form is None or block.kind == Kind.GENERAL or len(form.varying.rows):
        return None
    if not (form.is_quadratic and form.is_linear_in_leader):
        return None
    forms = sparse.vstack([form.sparse_constants, form.sparse_gradient], "csr")
    forms, some = forms[abs(forms) @ form.moves > 0], data[:: max(len(data) // 8, 1)]
    origin, combination = form.parameters(np.zeros(count), some), np.zeros(count)
    rates = [(form.parameters(np.eye(1, count, j)[0], some) - origin) @ forms.T for j in form.seen]
    if rates:
        vectors, sizes, _ = np.linalg.svd(np.reshape(rates, (len(rates), -1)), full_matrices=False)
        if sizes[1:].max(initial=0) > 1e-10 * sizes[0]:
            return None
        combination[form.seen] = vectors[:, 0]
    return combination


def _own(structure: Structure) -> tuple[ca.SX, int]:
    """The cost and the rows that hold no follower's variable, and how many are equalities."""
    program = structure.program
    per_scenario = program.per_scenario_symbols
    equalities, inequalities = (
        rows[~depends(rows.values, per_scenario)]
        for rows in (program.equalities, program.inequalities)
    )
    cost = ca.substitute(program.objective, per_scenario, ca.SX.zeros(program.per_scenario))
    return column([cost, equalities.values, inequalities.values]), len(equalities)


class SegmentMip:
    """``basis_caches`` are those of the layout's blocks, if there are any yet."""

    def __init__(self, run: Run, layout: Layout, basis_caches: Sequence[BasisCache] = ()) -> None:
        self._run, self.layout, program = run, layout, layout.structure.program
        self.basis_caches = list(basis_caches)
        for block in layout.structure.blocks[len(basis_caches) :]:
            assert block.form is not None
            self.basis_caches.append(BasisCache(block.form, run.options.tolerance, block.weights))
            self.basis_caches[-1].work_under(run.clock, run.options.workers)
        own, self._equalities = _own(layout.structure)
        jacobian = derivative(own, program.variables[: program.first_stage].values)
        self._pattern, self._height = pattern(jacobian), own.numel()
        self._table = tabulator(program, column([own, nonzeros(jacobian)]))
        self._box = tuple(bound[: program.first_stage] for bound in program.box)
        self._is_common = ~depends(
            own, column([program.variables[layout.first_stage :].values, program.data])
        )

    def segments(self, data: np.ndarray) -> tuple[list[Segments], bool]:
        """Each block's segments in these scenarios, and whether they are exact and complete."""
        offsets, entries = self._linear(data)
        # The loosest of the scenarios' rows bound each combination, where their gradients agree.
        agrees = np.bincount(self._pattern[0], np.ptp(entries, axis=0), self._height) == 0
        agrees[0] = False
        matrix = sparse.csr_array((entries[0], self._pattern), (self._height, len(self._box[0])))
        is_equality = np.arange(self._height) <= self._equalities
        rows = (
            -offsets.max(axis=0)[agrees],
            np.where(is_equality, -offsets.min(axis=0), np.inf)[agrees],
        )
        simplex, found, is_exact = highs.Simplex(matrix[agrees], self._box), [], True  # type: ignore[arg-type]
        for basis_cache, combination in zip(
            self.basis_caches, self.layout.combinations, strict=True
        ):
            ends = [simplex.minimise(sign * combination, rows) for sign in (1, -1)]
            low, high = (
                combination @ end.x if end.status == Status.CONVERGED else end_of_box
                for end, end_of_box in zip(
                    ends, (-_ARTIFICIAL_BOUND, _ARTIFICIAL_BOUND), strict=True
                )
            )
            # A little beyond, since a tie at the very end counts too.
            own, is_whole = trace(basis_cache, combination, low - 1e-4, high + 1e-4, data)
            is_exact &= is_whole and all(end.status != Status.UNBOUNDED for end in ends)
            found.append(own)
        return found, is_exact

    def optimise(
        self,
        instance: Instance,
        segments: list[Segments],
        first: np.ndarray | None = None,
        limits: Limits = _BRIEF,
    ) -> SegmentOutcome:
        """The best segments. Unless the instance ``is_apart``, they must be those of the mean."""
        count, d, width = len(instance), self.layout.first_stage, len(self._box[0])
        later, offsets, entries = width - d, *self._linear(instance.data)
        lanes, weights = (count, instance.probabilities) if is_apart(instance) else (1, np.ones(1))
        size, (rows, columns) = d + later * count, self._pattern
        scenarios = np.arange(count)[:, None]
        places = rows + self._height * scenarios, columns + later * scenarios * (columns >= d)
        own = sparse.csr_array(
            (entries.ravel(), (places[0].ravel(), places[1].ravel())), (count * self._height, size)
        )
        kinds = np.tile(np.arange(self._height), count)
        keeps = (kinds > 0) & (~self._is_common[kinds] | (np.arange(len(kinds)) < self._height))
        keeps &= first is None or ~self._is_common[kinds]
        lower = -offsets.ravel()[keeps]
        upper = np.where(kinds[keeps] <= self._equalities, lower, np.inf)

        every = joined(segments)
        group = np.concatenate([b * lanes + each.scenario for b, each in enumerate(segments)])
        total, groups = len(group), len(segments) * lanes
        gather = sparse.csr_array((np.ones(total), (group, np.arange(total))), (groups, total))
        seen = sparse.vstack(
            [
                sparse.hstack(
                    [
                        np.tile(each[:d], (lanes, 1)),
                        sparse.kron(sparse.eye_array(lanes), each[None, d:]),
                    ]
                    if later
                    else [sparse.csr_array(np.tile(each, (lanes, 1)))]
                )
                for each in self.layout.combinations
            ]
        )
        unit, diagonal = sparse.eye_array(total), sparse.diags_array
        # The columns are the leader's variables, each segment's share of its place, and its binary.
        matrix = sparse.block_array(
            [
                [own[keeps], None, None],
                [-seen, gather, None],
                [None, None, gather],
                [None, unit, diagonal(-every.left)],
                [None, -unit, diagonal(every.right)],
            ]
        )
        lower = np.r_[lower, np.zeros(groups), np.ones(groups), np.zeros(2 * total)]
        upper = np.r_[upper, np.zeros(groups), np.ones(groups), np.full(2 * total, np.inf)]
        low, high = (
            np.r_[end[:d] if first is None else first, np.tile(end[d:], count), np.full(total, far)]
            for end, far in zip(self._box, (-np.inf, np.inf), strict=True)
        )
        low, high = np.r_[low, np.zeros(total)], np.r_[high, np.ones(total)]
        paid = (
            own[kinds == 0]
            if is_apart(instance)
            else sparse.csr_array(instance.probabilities[None]) @ own[kinds == 0]
        )
        by_lane = sparse.csr_array(
            (np.ones(total), (every.scenario, np.arange(total))), (lanes, total)
        )
        costs = sparse.hstack([paid, by_lane * every.slope, by_lane * every.offset]).tocsr()
        cost, fixed = weights @ costs, instance.probabilities @ offsets[:, 0]
        if instance.risk is not None and is_averse(instance.risk):
            alpha, weight = instance.risk.alpha, instance.risk.weight
            tail = sparse.hstack([np.ones((count, 1)), sparse.eye_array(count)])
            matrix = sparse.block_array([[matrix, None], [-costs, tail]])
            lower, upper = np.r_[lower, offsets[:, 0]], np.r_[upper, np.full(count, np.inf)]
            low, high = (
                np.r_[low, -np.inf, np.zeros(count)],
                np.r_[high, np.full(count + 1, np.inf)],
            )
            cost = np.r_[(1 - weight) * cost, weight, weight * weights / (1 - alpha)]
            fixed *= 1 - weight

        clock, steps = self._run.clock, np.zeros(len(cost))
        grid = self.layout.structure.program.integrality[:width]
        steps[:size] = np.r_[grid[:d] * (first is None), np.tile(grid[d:], count)]
        steps[size + total : size + 2 * total] = total > groups
        clock.spend(1e-2 + 2e-4 * total)
        constant = (
            sparse.csr_array((0, len(cost) + 1)),
            (low[:0], low[:0]),
            (np.ones(1), np.ones(1)),
        )
        mixed = Mixed(cost, matrix, (lower, upper), (low, high), steps, np.zeros((0, 2), int))
        mixed = mixed.widened(*constant, cost=fixed)
        status, x, bound = mixed.solve(clock, limits)
        if np.isfinite(x).all():
            x = mixed.on_vertex(x)[1]  # So that it lands exactly on the segments' ends.
        elif limits is _BRIEF:
            clock.check()
        return SegmentOutcome(status, x[:d], x[d:size].reshape(count, later), bound)

    def leading(self, first: np.ndarray, later: np.ndarray) -> np.ndarray:
        """All of the leader's variables, with a row for each scenario."""
        return np.hstack([np.broadcast_to(first, (len(later), len(first))), later])

    def _linear(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each scenario, the constants and the gradients of the leader's own cost and rows."""
        program = self.layout.structure.program
        table = self._table(
            np.zeros((len(data), program.per_scenario)), np.zeros(program.first_stage), data
        )
        return table[:, : self._height], table[:, self._height :]
