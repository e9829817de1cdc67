"""The known bases of one block, which grow until their critical regions cover every scenario."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pysmpec.backends.kernel import regions
from pysmpec.core.clock import Clock
from pysmpec.core.factored import Factor
from pysmpec.core.status import Status
from pysmpec.core.threads import on_threads, slices
from pysmpec.equilibria.parametric.basis_solver import BasisSolver
from pysmpec.equilibria.parametric.region import CriticalRegion, RegionBuilder
from pysmpec.equilibria.solver import Grade
from pysmpec.program.affine import Affine

#: The lanes that meet the critical regions known so far, and those that one thread takes at a time.
_BATCH, _SHARD = 65536, 8192
_GRADES = {
    Status.UNBOUNDED: Grade.UNBOUNDED,
    Status.CONVERGED: Grade.FEASIBLE,
    Status.INFEASIBLE: Grade.INFEASIBLE,
}


class _Growing:
    """An array that doubles its room as rows are added."""

    def __init__(self, dtype: type, *shape: int) -> None:
        self._room, self._count = np.empty((4, *shape), dtype), 0  # type: ignore[var-annotated]

    @property
    def values(self) -> np.ndarray:
        return self._room[: self._count]

    def extend(self, rows: Any) -> None:
        end = self._count + len(rows)
        if end > len(self._room):
            old, self._room = (
                self.values,
                np.empty_like(self._room, shape=(2 * end, *self._room.shape[1:])),
            )
            self._room[: self._count] = old
        self._room[self._count : end], self._count = rows, end


class BasisCache:
    """``branches`` has a row for each set of sides that a caller may ask to hold at zero."""

    def __init__(
        self,
        form: Affine,
        tolerance: float,
        weights: np.ndarray | None = None,
        has_ties: bool = True,
        branches: np.ndarray | None = None,
    ) -> None:
        self.form, self.clock, self.threads = form, Clock(), 1
        self._tolerance, self._tolerances = tolerance, form.tolerances(tolerance)
        self._weights, self._has_ties, self._branches = weights, has_ties, branches
        self._sources = RegionBuilder(form, self._tolerances).sources
        self._starts, self._parameters = _Growing(np.int64), _Growing(np.uint32)
        self._terms, self._partner_slacks = _Growing(np.float64), _Growing(np.int64)
        self._spans, self._references = _Growing(np.int64, 5), _Growing(float, len(self._sources))
        self._maps, self._grades = _Growing(float, *form.gradient.shape[::-1]), _Growing(np.int8)
        self._starts.extend([0])
        self._known: dict[int, int] = {}
        self.conflicts: dict[int, np.ndarray] = {}  #: Of the regions that have no equilibrium.
        self.rays: dict[int, np.ndarray] = {}  #: Of those that are unbounded.
        self.only_local: set[int] = set()
        #: Whether the leader's best choice in a lasting tie may change between a region's facets.
        self.has_turning_ties = False

    def work_under(self, clock: Clock, threads: int) -> None:
        self.clock, self.threads = clock, threads

    def emptied(self) -> BasisCache:
        other = BasisCache(
            self.form, self._tolerance, self._weights, self._has_ties, self._branches
        )
        other.work_under(self.clock, self.threads)
        return other

    def __len__(self) -> int:
        return len(self.grades)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_basis_solver"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Arrays can arrive read-only, and another machine has its own time and threads.
        vars(self).update(copy.deepcopy(state), clock=Clock(), threads=1)

    @property
    def grades(self) -> np.ndarray:
        return self._grades.values

    @property
    def maps(self) -> np.ndarray:
        """For each critical region, a row for each parameter and a column for each variable."""
        return self._maps.values

    @property
    def table(self) -> regions.RegionTable:
        arrays = (self._starts, self._parameters, self._terms, self._partner_slacks, self._spans)
        entries = np.tile(self.form.varying.parameters, 2).astype(np.int64)
        return regions.RegionTable(
            *(each.values for each in (*arrays, self._references)),
            entries,
            self._sources,  # type: ignore[call-arg]
        )

    def values(self, parameters: np.ndarray, choice: np.ndarray, columns: Any) -> np.ndarray:
        return Factor(choice[:0], parameters, self.maps, choice).values(slice(None), columns)

    def is_always_infeasible(self, region: int) -> bool:
        """Whether a critical region shows that no scenario and no decision has an equilibrium."""
        if region not in self.conflicts:
            return False
        elastic, tests = self.maps[region, :, -1], self._spans.values[region]
        return not elastic[1:].any() and tests[regions.FACETS_END] == tests[regions.TESTS_END]

    def costs(self, parameters: np.ndarray, choice: np.ndarray) -> np.ndarray:
        """The terms of a quadratic cost that hold the block's variables."""
        form, cared = self.form, self.form.cared
        z, own = self.values(parameters, choice, cared), parameters.shape[1] - len(self._sources)
        gradients = parameters[:, :own] @ form.gradient[cared, :own].T
        if form.hessian.nnz:
            gradients += z @ self._cost_hessian / 2
        return np.einsum("kj,kj->k", z, gradients)

    @cached_property
    def _cost_hessian(self) -> np.ndarray:
        return self.form.hessian[self.form.cared][:, self.form.cared].toarray()

    def locate(
        self, parameters: np.ndarray, hints: np.ndarray | None = None, branch: int = -1
    ) -> np.ndarray:
        """The region of each lane. This fills in the low-rank corrections among its parameters."""
        choice = np.full(len(parameters), -1, np.int32) if hints is None else hints.astype(np.int32)
        choice[choice >= len(self)] = -1  # A hint may be from an earlier cache.
        for batch in slices(len(parameters), _BATCH):
            self._locate(parameters[batch], choice[batch], branch)
        return choice

    def _locate(self, parameters: np.ndarray, choice: np.ndarray, branch: int) -> None:
        table = self.table

        def among_known(shard: slice) -> int:
            return regions.locate(table, parameters[shard], choice[shard], branch, 0)

        self.clock.check()
        tries = sum(on_threads(among_known, slices(len(choice), _SHARD), self.threads))
        cost = 1 + len(self._sources) ** 2 / 10
        self.clock.spend(
            1e-4 + cost * (3e-8 * tries + (1e-7 + 2e-9 * self.form.size) * len(choice))
        )
        left = np.flatnonzero(choice < 0)
        rest = parameters[left]
        while len(left):
            self.clock.check()
            known = len(self)
            region = self._discover(rest[0], branch)
            found = np.full(len(left), -1, np.int32)
            if region >= known:
                regions.locate(self.table, rest, found, branch, known)
            found[0] = region  # Rounding may keep a region from passing where it was found.
            regions.complete(self.table, rest[:1], found[:1])
            hit = found >= 0
            choice[left[hit]], parameters[left[hit]] = found[hit], rest[hit]
            left, rest = left[~hit], rest[~hit]

    @cached_property
    def _basis_solver(self) -> BasisSolver:
        return BasisSolver(self.form, self._tolerances, self._weights, self._has_ties)

    def _discover(self, parameters: np.ndarray, branch: int) -> int:
        self.clock.spend((1e-3 + 8e-6 * self.form.size) * (1 if self._weights is not None else 2))
        parameters = parameters.copy()
        parameters[len(parameters) - len(self._sources) :] = 0
        if not np.isfinite(parameters).all():
            return self._add(
                self._basis_solver.builder.empty(Status.FAILED), np.zeros_like(parameters), branch
            )
        sides = None if self._branches is None else self._branches[branch]
        return self._add(self._basis_solver.find(parameters, sides), parameters, branch)

    def _add(self, region: CriticalRegion, parameters: np.ndarray, branch: int) -> int:
        forms = np.vstack([region.facets, region.tests, region.partner_slacks, region.corrections])
        references = np.tile(parameters[self.form.varying.parameters], 2)
        key = hash((branch, forms.tobytes(), region.values.tobytes(), references.tobytes()))
        if key in self._known:
            return self._known[key]
        number = self._known[key] = len(self)
        rows, first = sparse.csr_array(forms), len(self._partner_slacks.values)
        facets, tests, corrections = first + np.cumsum([len(each) for each in region[2:5]])
        partner_slacks = np.full(len(forms), -1)
        partner_slacks[2 * tests - corrections - first : tests - first] = np.arange(
            tests, corrections
        )
        self._starts.extend(self._starts.values[-1] + rows.indptr[1:])
        self._parameters.extend(rows.indices)
        self._terms.extend(rows.data)
        self._partner_slacks.extend(partner_slacks)
        self._spans.extend([[first, facets, tests, corrections, branch]])
        self._references.extend([references])
        self._maps.extend([region.values.T])
        self._grades.extend([_GRADES.get(region.status, Grade.FAILED)])
        if region.conflict is not None:
            self.conflicts[number] = region.conflict
        if region.ray is not None:
            self.rays[number] = region.ray
        turns = region.tests[:, self.form.moves].any(axis=1)
        turns[len(turns) - len(region.partner_slacks) :] &= ~region.partner_slacks[
            :, self.form.moves
        ].any(axis=1)
        self.has_turning_ties |= bool(turns.any())
        if region.is_local:
            self.only_local.add(number)
        return number
