"""Packs a scenario's equations and their derivatives into the arrays that the kernel reads."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pysmpec.backends.algebra import (
    Evaluator,
    column,
    derivative,
    incidence,
    nonzeros,
    pattern,
)
from pysmpec.backends.kernel.entropy import balances, logarithmic_pairs
from pysmpec.backends.kernel.lu_fixed import Order
from pysmpec.backends.kernel.lu_sparse import Columns
from pysmpec.backends.kernel.ordering import fixed_order, no_order
from pysmpec.backends.kernel.sparsity import Marks, Probes, no_probes, probes_for
from pysmpec.backends.kernel.tape import Tape, record
from pysmpec.core.clock import check_grace

#: Up to this many unknowns, elimination across the lanes beats skipping zeros lane by lane.
_SMALL = 32
#: From this share of nonzeros on, a large matrix fills in, and is quicker held dense.
_DENSE = 0.15
#: A row is long with so many times more entries than the root of the matrix's size.
_LONG = 5
_INTERIOR_STEPS = 3  # That the interior-point method takes for each of Newton's.


class Equations(NamedTuple):
    """What the kernel is to solve and differentiate, in CasADi."""

    unknowns: ca.SX
    leader: ca.SX
    settings: ca.SX  #: Further inputs that are the same in every scenario.
    data: ca.SX
    g: ca.SX
    h: ca.SX
    equalities: ca.SX
    objective: ca.SX
    rows: ca.SX  #: Functions whose least value over the scenarios is wanted.
    #: A cost, and the objective's derivative in it, which the Hessian then takes as constant.
    inner: tuple[ca.SX, ca.SX] | None = None

    @property
    def variables(self) -> ca.SX:
        return column([self.unknowns, self.leader])


class System(NamedTuple):
    """``sides`` is g, h and the equalities in a column. A sparse matrix is a table with a
    line for each nonzero: its row, its column, and the slot that holds its value."""

    unknowns: int
    pairs: int
    leaders: int
    initial: np.ndarray
    multipliers: int  #: The first of the slots that take the sides' multipliers.
    direction: int  #: The first of those that take a move of the unknowns, and of the leader.
    newton_tape: Tape  #: Gives the sides and their Jacobian in the unknowns.
    gradient_tape: Tape  #: Then gives the rest of the first derivatives.
    hessian_tape: Tape  #: Then gives ``hessian_product``, for one direction after another.
    sides: np.ndarray
    sides_by_unknown: np.ndarray
    sides_by_leader: np.ndarray
    g_jacobian: np.ndarray  #: The Jacobian of g, in the unknowns and then the leader.
    objective: int
    gradient: np.ndarray  #: In the unknowns, and then the leader.
    rows: np.ndarray
    hessian_product: np.ndarray  #: The Lagrangian's Hessian, times the direction.
    probes: Probes
    places: np.ndarray  #: Where each line of sides_by_unknown goes in Newton's matrix.
    entries: int  #: The size of that matrix.
    columns: Columns  #: Empty where the matrix is held dense; with no capacity where it is small.
    order: Order  #: Empty unless the block is monotone and large.
    totals: np.ndarray  #: The lines of sides_by_unknown that are an equality's one free variable.
    logarithmic: np.ndarray  #: The pairs of entropy terms, each with its variable.
    balances: np.ndarray  #: The lines of sides_by_unknown for equalities in only those variables.
    start: np.ndarray
    lower: np.ndarray  #: Bounds that every solution obeys, and that iterates keep to.
    upper: np.ndarray
    is_unique: bool  #: Whether the followers are affine, and have just one equilibrium.
    halted: np.ndarray  #: Another thread sets its one entry to end a call, whose answer is void.


def build(
    equations: Equations,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    is_monotone: bool = False,
    is_curved: bool = True,
    moves: Marks | None = None,
    is_unique: bool = False,
) -> System:
    """Unless it ``is_curved``, the system gives no Hessian, and is quicker to build.

    The Hessian is full, unless ``moves`` marks which variables move with each of the leader's.
    """
    unknowns, leader = equations.unknowns, equations.leader
    n, pairs = unknowns.numel(), equations.g.numel()
    variables = equations.variables
    sides = column([equations.g, equations.h, equations.equalities])
    multipliers = ca.SX.sym("multiplier", sides.numel())
    inputs = column([variables, equations.settings, equations.data])

    check_grace()
    by_unknown = derivative(sides, unknowns)
    check_grace()
    by_leader = derivative(sides, leader)
    gradient = derivative(equations.objective, variables)
    direction, hessian_product, probes = ca.SX.sym("direction", 0), ca.SX(0, 0), no_probes()
    if is_curved:
        check_grace()
        (cost, factor), frozen = equations.inner or (equations.objective, 1), ca.SX.sym("factor")
        lagrangian_gradient = ca.gradient(frozen * cost + ca.sum1(multipliers * sides), variables)
        direction = ca.SX.sym("direction", variables.numel())
        hessian_product = ca.jtimes(ca.densify(lagrangian_gradient), variables, direction)
        hessian_product = ca.sparsify(ca.substitute(hessian_product, frozen, ca.SX(factor)))
        probes = _probes(equations, column([lagrangian_gradient]), moves)

    outputs = [sides, by_unknown, by_leader, gradient, equations.objective, equations.rows]
    everything = column([inputs, multipliers, direction])
    initial, tapes, slots = record(everything, [*outputs, hessian_product])
    check_grace()
    tables = _table(by_unknown, slots[1]), _table(by_leader, slots[2])
    totals = _totals(tables[0], pairs, initial)
    start = _defined(start, Evaluator([unknowns, inputs[n:]], sides), totals, initial)
    rows, columns = pattern(by_unknown)
    is_g, rows = rows < pairs, np.where(rows < pairs, rows, rows - pairs)
    order, (keys, places) = None, np.unique(rows * n + columns, return_inverse=True)
    # The fixed order needs each pair's g to be a variable of its own.
    is_bounded = np.array_equal(np.sort(rows[is_g]), np.arange(pairs))
    is_bounded &= len(set(columns[is_g].tolist())) == pairs > 0
    # With just one solution, a dense matrix is quicker factorised as such.
    is_suited = n > _SMALL and not (is_unique and len(rows) > _DENSE * n * n)
    if is_monotone and is_bounded and is_suited:
        values = Evaluator([unknowns, inputs[n:]], nonzeros(by_unknown))(start, 1.0)
        values = np.nan_to_num(values, nan=1, posinf=1, neginf=-1)
        own = np.flatnonzero(is_g)[np.argsort(rows[is_g])]
        matrix = keys // n, keys % n, np.bincount(places, values)
        order = fixed_order(*matrix, columns[own], np.sign(values[own]))
    check_grace()
    nothing = np.zeros(0, np.uint32)
    if order is None:
        places, entries, compressed = _layout(n, rows, columns)
    else:
        entries, compressed = len(order.entries), Columns(nothing, nothing, nothing, nothing, 0, 0)
    both = np.vstack([tables[0], tables[1] + np.array([0, n, 0], np.uint32)])
    logarithmic = logarithmic_pairs(by_unknown, pairs, inputs, start, lower)
    return System(
        unknowns=n,
        pairs=pairs,
        leaders=leader.numel(),
        initial=initial,
        multipliers=inputs.numel(),
        direction=inputs.numel() + multipliers.numel(),
        newton_tape=_joined(tapes[:2]),
        gradient_tape=_joined(tapes[2:-1]),
        hessian_tape=_joined(tapes[-1:]),
        sides=slots[0],
        sides_by_unknown=tables[0],
        sides_by_leader=tables[1],
        g_jacobian=both[both[:, 0] < pairs],
        gradient=_table(gradient, slots[3]),
        objective=int(slots[4][0]),
        rows=slots[5],
        hessian_product=_table(hessian_product, slots[6]),
        probes=probes,
        places=places.astype(np.uint32),
        entries=entries,
        columns=compressed,
        order=no_order() if order is None else order,
        totals=totals,
        logarithmic=logarithmic,
        balances=balances(
            tables[0], pairs, logarithmic[: len(logarithmic) if order else 0], initial
        ),
        start=np.array(start),
        lower=np.array(lower),
        upper=np.array(upper),
        is_unique=is_unique,
        halted=np.zeros(1, bool),
    )


def work_of(system: System) -> int:
    """Roughly the operations in one Newton step of one scenario, or in its like."""
    n = system.unknowns
    elimination = system.order.operations or n**3 // (3 if n <= _SMALL else 12)
    if len(system.columns.order):  # Pivoting fills in, and then the fill sets the work.
        elimination = max(40 * system.entries, system.columns.fill**2 // (16 * n))
    work = 100 + len(system.newton_tape.factors) + 30 * n + elimination
    return _INTERIOR_STEPS * work if system.order.operations else work


def _probes(equations: Equations, lagrangian_gradient: ca.SX, moves: Marks | None) -> Probes:
    variables, hessian = equations.variables, sparse.csr_array((0, 0))
    if moves is not None:
        squared = incidence(equations.g, variables)  # Phi adds curvature in g.
        hessian = incidence(lagrangian_gradient, variables) + squared.T @ squared
    return probes_for(moves, hessian, equations.leader.numel())


def _totals(table: np.ndarray, pairs: int, initial: np.ndarray) -> np.ndarray:
    sides, columns, slots = table.T
    is_constant = initial[slots] != 0  # No other slot holds anything before a tape runs.
    is_free = (sides >= 2 * pairs) & ~np.isin(columns, columns[sides < pairs])
    is_alone = np.bincount(sides, is_free)[sides] == 1
    return table[is_free & is_alone & is_constant]


def _defined(
    start: np.ndarray, sides: Evaluator, totals: np.ndarray, initial: np.ndarray
) -> np.ndarray:
    """Where a total of zero leaves a side undefined, each total starts as the sum of its terms."""
    if np.isfinite(values := sides(start, 1.0)).all():
        return start
    (rows, columns, slots), start = totals.T, np.array(start)
    start[columns] -= np.nan_to_num(values[rows] / initial[slots], posinf=0, neginf=0)
    return start


def _joined(tapes: list[Tape]) -> Tape:
    return Tape(*map(np.concatenate, zip(*tapes, strict=True)))


def _table(matrix: ca.SX, slots: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.column_stack([*pattern(matrix), slots]), dtype=np.uint32)


def _layout(n: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, int, Columns]:
    if n <= _SMALL or len(rows) > _DENSE * n * n:
        nothing, capacity = np.zeros(0, np.uint32), int(n > _SMALL)
        return rows * n + columns, n * n, Columns(nothing, nothing, nothing, nothing, capacity, 0)
    # Whatever the pivots, L and U fit within the Cholesky factor of A'A (George and Ng), so we
    # take the order that keeps that factor small. A long row, such as a total, would fill A'A and
    # hide the rest. As in COLAMD, the order ignores it, and the pivoting leaves it for last.
    marks = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (n, n))
    is_long = np.diff(marks.indptr) > _LONG * n**0.5
    likely = _cholesky(marks[~is_long], "MMD_AT_PLUS_A")
    sequence = np.argsort(likely.perm_c)
    bound = _cholesky(marks[:, sequence], "NATURAL") if is_long.any() else likely
    keys, places = np.unique(likely.perm_c[columns].astype(int) * n + rows, return_inverse=True)
    arrays = (
        sequence,
        np.searchsorted(keys, n * np.arange(n + 1)),
        keys % n,
        np.bincount(keys % n, minlength=n),
    )
    order, starts, indices, lengths = (array.astype(np.uint32) for array in arrays)
    capacity, fill = 2 * (bound.nnz + n), 2 * (likely.nnz + n + n * is_long.sum())
    return places, len(keys), Columns(order, starts, indices, lengths, int(capacity), int(fill))


def _cholesky(marks: Marks, ordering: str) -> SuperLU:
    normal = (marks.T @ marks + sparse.eye_array(marks.shape[1])).tocsc()
    return splu(normal, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
