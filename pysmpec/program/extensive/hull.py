"""Tightens a mixed program by the convex hull of each small block's branches, after Balas.

Until its pairs are branched on, a block's variables may have no bounds at all. The hull gives the
solver a finite and strong bound from the first node, and needs no big-M.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.linear import Range
from pysmpec.backends.mip import Mixed
from pysmpec.core.clock import Clock
from pysmpec.core.status import Status
from pysmpec.program.blocks import Block
from pysmpec.program.extensive.formulation import DISTANT, Formulation
from pysmpec.program.instance import Instance

_MOST_PAIRS, _MOST_BRANCHES = 8, 50_000


def with_hulls(
    mixed: Mixed, form: Formulation, instance: Instance, blocks: Sequence[Block], clock: Clock
) -> tuple[Mixed, bool]:
    """Also say whether the hulls cover every pair, with no limit left out."""
    program, count = form.program, len(instance)
    small = [each for each in blocks if 0 < each.pairs <= _MOST_PAIRS and each.form is not None]
    work = count * sum(2**each.pairs for each in small)
    if count * len(blocks) == 1 or not 0 < work <= _MOST_BRANCHES:
        return mixed, False
    rows, columns, entries, offsets = form.linear(instance.data)
    pairs, shape = len(program.g), (len(form.is_curved), len(program.variables))
    is_equality = np.isin(np.arange(shape[0]) - 2 - 2 * pairs, np.arange(len(program.equalities)))
    links, hulls, is_fixed, is_choice, covered = [], [], [], [], 0
    sizes = np.broadcast_to(mixed.sizes, len(mixed.cost))[program.first_stage :]
    is_modest = (
        sizes[: count * form.width].reshape(count, -1)[:, : program.per_scenario].max(axis=1)
        < DISTANT
    )
    for block in small:
        own = np.zeros(shape[0], dtype=bool)
        own[2 + program.incidence[:, block.per_scenario].indices] = True
        paired = np.flatnonzero(own[2 : 2 + 2 * pairs].reshape(2, -1).any(axis=0))
        sides = 2 + np.c_[paired, pairs + paired]
        if form.is_curved[sides].any():
            continue
        own[sides], own[form.is_curved] = True, False
        used = np.union1d(columns[own[rows]], program.first_stage + block.per_scenario)
        sides, bounds = np.searchsorted(np.flatnonzero(own), sides), [e[used] for e in program.box]
        is_boxed = (abs(np.array(bounds)[:, used < program.first_stage]) < DISTANT).all()
        for k in np.flatnonzero(is_modest):
            clock.check()
            whole = sparse.csr_array((entries[k], (rows, columns)), shape)
            dense, zeros = _homogeneous(
                whole[own][:, used], offsets[k, own], is_equality[own], bounds
            )
            system, near = _with_far_rows_capped(dense, zeros)
            branches = list(_branches(system, zeros, near, sides))
            # The copies of the variables add up to them, and the branches' binaries to one.
            size = len(used) + 1
            places = used + k * form.width * (used >= program.first_stage)
            picks = (np.ones(len(used)), (np.arange(len(used)), places))
            links.append(sparse.csr_array(picks, (size, len(mixed.cost))))
            sums = sparse.kron(np.ones((1, len(branches))), sparse.eye_array(size))
            copies = sparse.kron(sparse.eye_array(len(branches)), system[near])
            hulls.append((sums, copies))
            covered += len(sides) * bool(
                is_boxed and not any(each[~near].any() for each in branches)
            )
            is_fixed += [each[near] for each in branches]
            is_choice += [np.arange(size) == size - 1] * len(branches)
    if not is_fixed:
        return mixed, False
    fixed, choices = np.concatenate(is_fixed), np.concatenate(is_choice)
    sums, copies = (sparse.block_diag(each) for each in zip(*hulls, strict=True))
    totals = np.concatenate([np.arange(each.shape[0]) == each.shape[0] - 1 for each in links])
    mixed = mixed.widened(
        sparse.block_array([[-sparse.vstack(links), sums], [None, copies]]),
        (np.r_[totals, np.zeros(len(fixed))], np.r_[totals, np.where(fixed, 0, np.inf)]),
        (np.where(choices, 0, -np.inf), np.where(choices, 1, np.inf)),
        integrality=choices * 1.0,
    )
    return mixed, covered == count * pairs


def _homogeneous(
    matrix: sparse.csr_array,
    offsets: np.ndarray,
    is_equality: np.ndarray,
    bounds: Sequence[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and bounds, with their constants as a last column; and which must be zero."""
    unit = np.eye(matrix.shape[1])
    limits = np.vstack([np.c_[unit, -bounds[0]], np.c_[-unit, bounds[1]]])
    limits = limits[np.isfinite(limits[:, -1])]
    system = np.vstack([np.c_[matrix.toarray(), offsets], limits])
    return system, np.pad(is_equality, (0, len(limits)))


def _with_far_rows_capped(
    system: np.ndarray, zeros: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """Also say which rows are near. Where a far one is zero, its new form is at most zero."""
    largest = abs(system[:, :-1]).max(axis=1)
    is_far = (system[:, -1] > DISTANT * largest) & (largest > 0) & ~zeros
    system[is_far] /= largest[is_far, None]
    system[is_far, -1] = DISTANT
    return sparse.csr_array(system), ~is_far


def _branches(
    system: sparse.csr_array, zeros: np.ndarray, near: np.ndarray, sides: np.ndarray
) -> Iterator[np.ndarray]:
    """The rows that are zero on each branch that has a feasible point."""
    free = np.full(system.shape[1] - 1, np.inf)
    bounds: Range = np.r_[-free, 1], np.r_[free, 1]
    simplex, nothing = highs.Simplex(system, bounds), np.zeros(system.shape[1])
    waiting = [(zeros, 0)]
    while waiting:
        held, depth = waiting.pop()
        rows = np.where(near, 0, -np.inf), np.where(held, 0, np.inf)
        if simplex.minimise(nothing, rows).status == Status.INFEASIBLE:
            continue
        if depth == len(sides):
            yield held
        else:
            waiting += [(held | (np.arange(len(held)) == row), depth + 1) for row in sides[depth]]
