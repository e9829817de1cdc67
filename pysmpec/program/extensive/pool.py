"""The extensive form, with each block of each scenario on one of the branches seen so far.

A *branch* says which side of each pair is zero. The pairs that hold a variable of the leader's stay
open, so that one branch, such as a step of the residual demand, serves many decisions. Its
equalities leave only a few variables free, and in those the branches' convex hull (Balas) is small.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, depends, pick
from pysmpec.backends.linear import FAR, Range
from pysmpec.backends.mip import Mixed
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status
from pysmpec.program.blocks import Block, Structure
from pysmpec.program.extensive.formulation import Formulation
from pysmpec.program.instance import Instance, Point
from pysmpec.program.residuals import tabulator

_NOISE, _ZERO = 1e-10, 1e-7


class _BlockPlace(NamedTuple):
    """A block's place in the Formulation."""

    columns: np.ndarray  #: Its own variables, and then the first-stage ones that it sees.
    size: int  #: How many are its own.
    rows: np.ndarray  #: Its linear outputs.
    implied: np.ndarray  #: Those of them that are no side of an open pair.
    pairs: np.ndarray  #: Those that a branch decides.
    branches: dict[bytes, np.ndarray]  #: Whether each pair's second side is the zero.


class _Polyhedron(NamedTuple):
    """A branch in one scenario, in its free variables. The last is one if it is chosen, else 0."""

    values: sparse.csr_array  #: Gives the part's columns, and that last variable.
    rows: sparse.csr_array  #: None may be negative.


class BranchPool:
    """All scenarios share the branches, since those recur."""

    def __init__(self, structure: Structure, form: Formulation) -> None:
        program = self._program = structure.program
        sides, leading = (program.g.values, program.h.values), ~program.is_following
        own = pick(program.variables.values, leading)
        self.form, self._sides = form, tabulator(program, column(sides))
        self._is_open = depends(sides[0], own) | depends(sides[1], own)
        # Where both sides are zero, holding the dual one leaves the quantities free to move.
        is_primal = program.is_primal_row[: 2 * len(program.g)].reshape(2, -1)
        self._prefers_second = is_primal[0] | ~is_primal[1]
        self.parts = [part for part in map(self._part, structure.blocks) if len(part.pairs)]

    def __len__(self) -> int:
        return sum(len(part.branches) for part in self.parts)

    def add(self, point: Point, data: np.ndarray) -> None:
        table = self._sides(np.asarray(point.per_scenario), point.first_stage, data)
        first, second = np.split(table, 2, axis=1)
        is_tied = np.maximum(first, second) < _ZERO
        is_second = np.where(is_tied, self._prefers_second, second < first)
        holds = abs(np.minimum(first, second)) < _ZERO
        for part in self.parts:
            for branch in is_second[holds[:, part.pairs].all(axis=1)][:, part.pairs]:
                part.branches.setdefault(branch.tobytes(), branch)

    def _part(self, block: Block) -> _BlockPlace:
        """It leaves out the variables that only open pairs hold, such as a price offer."""
        program, own = self._program, block.per_scenario
        holds, is_curved = program.incidence[:, own].tocsr(), self.form.is_curved[2:]
        is_open = np.pad(np.tile(self._is_open, 2), (0, len(is_curved) - 2 * len(program.g)))
        is_held = np.diff(holds.indptr) > 0
        pairs = np.flatnonzero(is_held[: 2 * len(program.g)].reshape(2, -1).any(0) & ~self._is_open)
        is_held[np.r_[pairs, len(program.g) + pairs]] = True
        is_kept = holds[~is_open].sum(axis=0) > 0
        rows = np.flatnonzero(is_held & ~is_curved & (holds[:, ~is_kept].sum(axis=1) == 0))
        columns = np.r_[program.first_stage + own[is_kept], block.first_stage]
        return _BlockPlace(
            columns, int(is_kept.sum()), 2 + rows, 2 + rows[~is_open[rows]], pairs, {}
        )


class RestrictedMaster:
    """The pool's mixed program for some scenarios, with the first stage in a box."""

    def __init__(self, pool: BranchPool, instance: Instance, box: Range, clock: Clock) -> None:
        self._pool, self._form, self._clock = pool, pool.form, clock
        self.instance, self._box, self._whole = instance, box, pool.form.extensive(instance)
        rows, columns, entries, offsets = pool.form.linear(instance.data)
        shape = offsets.shape[1], len(instance.program.variables)
        matrices = [sparse.csr_array((each, (rows, columns)), shape) for each in entries]
        self._systems = [
            [self._system(part, *each) for each in zip(matrices, offsets, strict=True)]
            for part in pool.parts
        ]
        self._branches, self._back = -1, sparse.eye_array(len(self._whole.cost), format="csr")
        self._known: list[list[list[_Polyhedron | None]]] = [[] for _ in pool.parts]

    @property
    def is_stale(self) -> bool:
        """Whether the pool has branches that the last program lacked."""
        return self._branches != len(self._pool)

    def mixed(self) -> Mixed | None:
        """None if some scenario has no branch."""
        self._branches = len(self._pool)
        form, program, whole = self._form, self.instance.program, self._whole
        # A block's variables are substituted out, unless SCIP must see them as such.
        is_tied = form.is_in_curve | (program.integrality > 0)
        is_tied[: program.first_stage] = True
        hulls, places, ties = [], [], []
        is_kept, is_open = np.ones(whole.matrix.shape[0], bool), np.ones(len(whole.pairs), bool)
        for part, systems, known in zip(self._pool.parts, self._systems, self._known, strict=True):
            for branch in list(part.branches.values())[len(known) :]:
                known.append(list(self._polyhedra(part, systems, branch)))
            for k in range(len(systems)):
                hulls.append([own for each in known if (own := each[k]) is not None])
                shift = k * form.width * (part.columns >= program.first_stage)
                places.append(np.r_[part.columns + shift, len(whole.cost)])
                ties.append(np.r_[is_tied[part.columns], True])
                is_kept[k * (len(form.is_curved) - 1) + part.implied - 1] = False
                is_open[k * len(program.g) + part.pairs] = False
        if not (hulls and all(hulls)):
            return None if hulls else whole
        rows, (lower, upper) = np.array(whole.rows), np.array(whole.bounds)
        rows[:, ~is_kept] = [[-np.inf], [np.inf]]
        lower[: program.first_stage], upper[: program.first_stage] = self._box
        rest = whole._replace(
            matrix=sparse.diags_array(1.0 * is_kept) @ whole.matrix,
            rows=(rows[0], rows[1]),
            bounds=(lower, upper),
            pairs=whole.pairs[is_open],
        )
        mixed, self._back = _with_hulls(rest, hulls, np.concatenate(places), np.concatenate(ties))
        return mixed

    def point(self, x: np.ndarray) -> Point:
        """From a point of the last program."""
        return self._form.point(self._back @ x, len(self.instance))

    def _system(
        self, part: _BlockPlace, matrix: sparse.csr_array, offsets: np.ndarray
    ) -> sparse.csr_array:
        """The part's rows and then its bounds, with their constants as a last column."""
        program, unit = self.instance.program, sparse.eye_array(len(part.columns))
        lower, upper = (
            np.r_[own, end[program.first_stage :]][part.columns]
            for own, end in zip(self._box, program.box, strict=True)
        )
        limits = np.r_[-lower, upper]
        bounds = sparse.vstack([unit, -unit], format="csr")[limits < FAR]
        slopes = sparse.vstack([matrix[part.rows][:, part.columns], bounds])
        constants = np.r_[offsets[part.rows], limits[limits < FAR]]
        return sparse.hstack([slopes, constants[:, None]], format="csr")

    def _polyhedra(
        self, part: _BlockPlace, systems: list[sparse.csr_array], branch: np.ndarray
    ) -> Iterator[_Polyhedron | None]:
        """A branch in each scenario, or None where it has no point."""
        program, pairs, factored = self.instance.program, len(self.instance.program.g), None
        zeros = np.r_[part.pairs + pairs * branch, 2 * pairs + np.arange(len(program.equalities))]
        zeros = np.flatnonzero(np.isin(part.rows, 2 + zeros))
        for system in self._clock.checked(systems):
            equalities = system[zeros].toarray()
            if factored is None or not np.array_equal(factored, equalities[:, : part.size]):
                factored = equalities[:, : part.size]
                self._clock.spend(3e-10 * part.size**3)
                basic, inverse = _basis(factored)
                free = np.setdiff1d(np.arange(system.shape[1]), basic)
            values = np.zeros((system.shape[1], len(free)))
            values[free], values[basic] = np.eye(len(free)), -inverse @ equalities[:, free]
            values[abs(values) < _NOISE] = 0
            rows = system @ values
            rows[abs(rows) < 10 * _NOISE] = 0
            facets = _facets(np.vstack([rows, -rows[zeros]]))
            self._clock.spend(5e-4 + 4e-4 * len(free) * (facets is not None))
            yield None if facets is None else _Polyhedron(*map(sparse.csr_array, (values, facets)))


def _basis(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As many independent columns as there are, and their left inverse."""
    q, r, order = qr(matrix, mode="economic", pivoting=True)
    rank = int((abs(r.diagonal()) > 10 * _NOISE).sum())
    return order[:rank], solve_triangular(r[:rank, :rank], q[:, :rank].T)


def _facets(rows: np.ndarray) -> np.ndarray | None:
    """Those rows that can bind in the polyhedron's bounding box. None if it is empty."""
    is_constant = ~rows[:, :-1].any(axis=1)
    if (rows[is_constant, -1] < -_ZERO).any():
        return None
    rows = rows[~is_constant & (rows[:, -1] < FAR)]
    slopes, limits = rows[:, :-1], (-rows[:, -1], np.full(len(rows), np.inf))
    simplex, least = highs.Simplex(sparse.csr_array(slopes)), rows[:, -1].copy()
    unit = np.eye(slopes.shape[1])
    for direction in np.vstack([unit, -unit]):
        status, x, _ = simplex.minimise(direction, limits)
        if status == Status.INFEASIBLE:
            return None
        rates, end = slopes @ direction, direction @ x if status == Status.CONVERGED else -np.inf
        least[rates > 0] += rates[rates > 0] * end
    return rows[least < _ZERO]


def _with_hulls(
    mixed: Mixed, hulls: list[list[_Polyhedron]], places: np.ndarray, is_tied: np.ndarray
) -> tuple[Mixed, sparse.csr_array]:
    """Each hull's ``values`` add up to the columns at its ``places``, and its binaries to one.

    A row says so where that ``is_tied``. The other columns give way to those sums, and the matrix
    that is returned gives them back.
    """
    width, polyhedra = len(mixed.cost), [each for hull in hulls for each in hull]
    sums = sparse.block_diag([sparse.hstack([p.values for p in hull]) for hull in hulls], "csr")
    facets = sparse.block_diag([each.rows for each in polyhedra], "csr")
    picks = sparse.eye_array(width + 1, width, format="csr")[places]
    is_gone, is_binary = np.isin(np.arange(width), places[~is_tied]), np.zeros(sums.shape[1], bool)
    is_binary[np.cumsum([each.values.shape[1] for each in polyhedra]) - 1] = True
    totals, height = 1.0 * (places[is_tied] == width), facets.shape[0]
    lower, upper = (np.where(is_gone, 0, each) for each in mixed.bounds)
    wide = mixed._replace(bounds=(lower, upper)).widened(
        sparse.block_array([[-picks[is_tied], sums[is_tied]], [None, facets]]),
        (np.r_[totals, np.zeros(height)], np.r_[totals, np.full(height, np.inf)]),
        (np.where(is_binary, 0, -np.inf), np.where(is_binary, 1, np.inf)),
        integrality=1.0 * is_binary,
    )
    stay, replaced = sparse.diags_array(1.0 * ~is_gone), picks[~is_tied].T @ sums[~is_tied]
    back = sparse.hstack([stay, replaced], format="csr")
    matrix = sparse.vstack([mixed.matrix @ back, wide.matrix[len(mixed.rows[0]) :]], format="csr")
    matrix.data[abs(matrix.data) < 10 * _NOISE] = 0
    matrix.eliminate_zeros()
    return wide._replace(matrix=matrix, tightened=np.asarray), back
