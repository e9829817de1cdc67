"""Finds negative curvature in every scenario at once, on the null space of the equalities.

The scenarios form one block-diagonal system, so many small ones cost as little as one large one.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import column, depends, derivative, nonzeros, pattern, pick
from pysmpec.core.clock import check_grace
from pysmpec.core.threads import slices
from pysmpec.program.gap import projection
from pysmpec.program.instance import Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator

_LANCZOS_STEPS = 60  # With no more variables than this, the test is exact.
_CHUNK_ENTRIES = 2**22
_ROUNDING = 1e-7  # Of an eigenvalue, once each row has a norm of about one.


def has_varying_gradient(vector: ca.SX, symbols: ca.SX, inputs: ca.SX) -> np.ndarray:
    """Which entries have a gradient, in the ``symbols``, that depends on the ``inputs``."""
    slopes = derivative(vector, symbols)
    return np.bincount(pattern(slopes)[0], depends(nonzeros(slopes), inputs), vector.numel()) > 0


class Curvature:
    """Of a ``mapping``, such as a gradient, in the variables ``own`` of a program.

    ``units`` are the typical sizes of all the program's variables. The ``equalities`` are affine.
    """

    def __init__(
        self,
        program: Program,
        units: np.ndarray,
        own: np.ndarray,
        mapping: ca.SX,
        equalities: ca.SX,
    ) -> None:
        symbols, self._size = pick(program.variables.values, own), len(own)
        slopes, rows = derivative(mapping, symbols), derivative(equalities, symbols)
        slopes = slopes + slopes.T
        self._places, self._row_places, self._height = pattern(slopes), pattern(rows), rows.size1()
        sizes, (i, j) = units[own], self._places
        entries = nonzeros(slopes) * ca.DM(sizes[i] * sizes[j])
        # An entry may vanish at the point, so its size nearby tells what counts as rounding.
        everything = program.variables.values
        nearby = ca.substitute(entries, everything, everything + ca.DM(units / 3))
        self._table = tabulator(program, column([entries, nearby]))
        self._rows = tabulator(program, nonzeros(rows) * ca.DM(sizes[self._row_places[1]]))

    def is_negative(self, point: Point, data: np.ndarray) -> np.ndarray:
        """For each scenario. One in which a derivative is undefined shows nothing."""
        found, count = np.zeros(len(data), dtype=bool), len(self._places[0])
        width = (
            2 * count + self._size * min(self._size, _LANCZOS_STEPS) + point.per_scenario.shape[1]
        )
        for part in slices(len(data) if count else 0, max(_CHUNK_ENTRIES // width, 1)):
            check_grace()
            per_scenario = point.per_scenario[part]
            entries, scales = self._equilibrated(
                self._table(per_scenario, point.first_stage, data[part])
            )
            # Gershgorin's discs settle most scenarios.
            signed = np.where(np.equal(*self._places), entries, -abs(entries))
            if len(rest := np.flatnonzero(self._row_sums(signed).min(axis=1) < -_ROUNDING)):
                project = self.projection(
                    Point(point.first_stage, per_scenario[rest]), data[part][rest], scales[rest]
                )
                found[part][rest] = self._least_eigenvalues(entries[rest], project) < -_ROUNDING
        return found

    def projection(
        self, point: Point, data: np.ndarray, scales: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Projects each scenario's direction, in ``scales`` times the units, on the equalities."""
        entries = np.nan_to_num(self._rows(point.per_scenario, point.first_stage, data))
        entries *= scales[:, self._row_places[1]]
        matrix = _block_diagonal(entries, self._row_places, (self._height, self._size))
        norms = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        project = projection(sparse.diags_array(1 / np.where(norms > 0, norms, 1)) @ matrix)
        return lambda directions: project(directions.ravel(), np.zeros(1)).reshape(directions.shape)

    def _row_sums(self, entries: np.ndarray) -> np.ndarray:
        rows, count = self._places[0], entries.shape[1]
        gather = sparse.csr_array((np.ones(count), (rows, np.arange(count))), (self._size, count))
        return (gather @ entries.T).T

    def _equilibrated(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries in units that make flat variables count as steep ones do, and those."""
        entries, nearby = np.split(table, 2, axis=1)
        entries = np.where(np.isfinite(entries).all(axis=1, keepdims=True), entries, 0)
        norms = self._row_sums(abs(entries) + np.nan_to_num(abs(nearby), posinf=0))
        top = np.maximum(norms.max(axis=1, keepdims=True), 1e-8 * norms.max() + 1e-300)
        scales = 1 / np.sqrt(np.where(norms > 0, norms / top + 1e-8, 1))
        return entries / top * scales[:, self._places[0]] * scales[:, self._places[1]], scales

    def _least_eigenvalues(
        self, entries: np.ndarray, project: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """By Rayleigh-Ritz: in a complete basis if that is small, and else in Lanczos'."""
        count, n, random = len(entries), self._size, np.random.default_rng(0)
        matrix, steps = _block_diagonal(entries, self._places, (n, n)), min(n, _LANCZOS_STEPS)
        basis, images = np.zeros((2, count, steps, n))
        for k in range(steps):
            check_grace()
            direction = (
                images[:, k - 1] if k and n > steps else np.tile(random.normal(size=n), (count, 1))
            )
            for _ in range(2):
                size = np.linalg.norm(direction, axis=1, keepdims=True)
                along = np.einsum("skn,sn->sk", basis, direction)
                direction = project(direction - np.einsum("sk,skn->sn", along, basis))
                left = np.linalg.norm(direction, axis=1, keepdims=True)
                direction = np.where(left > 1e-6 * size, direction / np.maximum(left, 1e-300), 0)
            basis[:, k], images[:, k] = direction, (matrix @ direction.ravel()).reshape(count, n)
        return np.linalg.eigvalsh(basis @ images.transpose(0, 2, 1))[:, 0]


def _block_diagonal(
    entries: np.ndarray, places: tuple[np.ndarray, np.ndarray], shape: tuple[int, int]
) -> sparse.csr_array:
    blocks = np.arange(len(entries))[:, None]
    rows, columns = ((own + size * blocks).ravel() for own, size in zip(places, shape, strict=True))
    whole = shape[0] * len(entries), shape[1] * len(entries)
    return sparse.csr_array((entries.ravel(), (rows, columns)), whole)
