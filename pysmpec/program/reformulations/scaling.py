"""Chooses units in which every variable, row and the objective are of order one.

A row's terms are usually of like size, so we fit the logarithms of the units to make them so
(Curtis and Reid's method). A row's constant, and the bounds, tie the fit to actual magnitudes.
Multiplying a row or the objective by a number changes only its own unit. A bound far
beyond what the rest suggests is taken as written for "none", and sets no scale.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg, spsolve

from pysmpec.backends.algebra import (
    Evaluator,
    column,
    constant,
    depends,
    derivative,
    nonzeros,
    pattern,
    pick,
)
from pysmpec.core.clock import check_grace
from pysmpec.program.instance import Instance, stratified
from pysmpec.program.program import Program
from pysmpec.program.vector import Vector

#: A value this many times its unit, or this many times less, shows that the unit is wrong.
FAR = 1e3
NEARBY = 1e-2
_PROBES = 6
_OBJECTIVE_WEIGHT = 0.2  # An objective's slopes say less of a variable's size than a row does.
_CURVED_WEIGHT = 0.2  # A slope that varies says less than one that does not.
_BOUND_WEIGHT = 0.3
_UNIT_WEIGHT = 1e-3  # Where nothing else speaks, the unit is one.
_FAINT = 1e-2  # The weight of what is not yet trusted.
#: A bound this large stands for none, whatever the rest of the model suggests.
HUGE = 1e11
_FAR_SIDE = 1e7
_NEGLIGIBLE = 1e-2  # A share both of the row's constant and of the variable's steepest slope.
_LARGEST_DIRECT = 5000
_MOST_ROUNDS = 30
_STRIDE, _CLOSE = (
    np.log(2),
    np.log(3),
)  # The most that a unit moves in a round; what is near enough.


def scaled(plain: Instance) -> Instance:
    """The instance in fitted units."""
    program = plain.program
    terms = _Terms(program, plain.data, plain.probabilities)
    units = _fitted(program, terms, np.ones(len(program.variables)), None)
    ceilings = FAR * units
    # A curved term's slope depends on the units themselves, and a high power would make them swing.
    last, moved = np.full(len(units), np.nan), np.zeros(len(units))
    is_moving = np.ones(len(units), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        change = np.log(_fitted(program, terms, units, ceilings) / units)
        if not terms.is_curved.any():
            units = units * np.exp(change)
            break
        # A logarithm asks for more however far its unit has come, so it has no size of its own.
        is_diverging = is_moving & (change / last >= 1) & (abs(change) > _CLOSE)
        is_moving &= ~is_diverging
        moved = np.where(is_moving, np.clip(change / 2, -_STRIDE, _STRIDE), -moved * is_diverging)
        is_done = ~is_moving | (abs(change) < _CLOSE) | (change * last < 0)  # Or it only swings.
        units, last = units * np.exp(moved), np.where(change == 0, np.nan, change)
        if is_done.all():
            break
    return replace(plain, program=_in_units(program, terms, units, 1.0))


def in_units_near(
    plain: Instance, start: np.ndarray, units: np.ndarray, objective_unit: float | None
) -> Instance:
    """The instance in these units, with rows that are fitted to their terms near ``start``."""
    near = replace(plain.program, start=start)
    terms = _Terms(near, plain.data, plain.probabilities)
    return replace(plain, program=_in_units(near, terms, units, NEARBY, objective_unit))


class _Terms:
    """The sizes of the terms in the rows and in the objective's gradient, near the start."""

    def __init__(self, program: Program, data: np.ndarray, weights: np.ndarray) -> None:
        symbols = program.variables.values
        gradient = ca.gradient(program.objective, symbols)
        values = column([program.rows.values, gradient])
        jacobian = derivative(values, symbols)
        self.rows, self.columns = pattern(jacobian)
        self.count = values.numel()
        self.last_fit: np.ndarray | None = None  #: A large model's next fit goes on from it.
        self._evaluate = Evaluator([symbols, program.data], column([values, nonzeros(jacobian)]))
        self.is_curved = depends(nonzeros(jacobian), symbols)
        self._program, is_row = program, self.rows < len(program.rows)
        if (entries := pick(nonzeros(jacobian), is_row)).is_constant():
            places = self.rows[is_row], self.columns[is_row]
            shape, numbers = (len(program.rows), len(program.variables)), ca.DM(entries).nonzeros()
            program.remember(sparse.csc_array((np.array(numbers), places), shape))
        probes = np.linspace(0, len(data) - 1, _PROBES).astype(int)
        if program.early:  # Its smoothing needs the spread, which one likely scenario would hide.
            probes, weights = stratified(weights, 4 * _PROBES, 0)[0], np.ones(len(weights))
        # A rare scenario may hold vast numbers, so it counts in step with its probability.
        self.data, self.weights = data[probes], weights[probes] / weights[probes].max()

    @cached_property
    def true_constants(self) -> np.ndarray:
        """Those that stand clear of their row's curved terms at the start; else infinite.

        A tangent's intercept grows with the units, and would ask for ever larger ones.
        """
        if not self.is_curved.any():
            return np.full(self.count, np.inf)
        slopes, constants, _ = self.measure(np.ones(len(self._program.variables)))
        sizes = np.maximum(abs(self._program.start), 1)[self.columns]
        curved = np.bincount(self.rows, slopes * sizes * self.is_curved, self.count)
        return np.where(constants > 10 * curved, constants, np.inf)

    def measure(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The typical size of each slope, of each row's constant, and of the gradient."""
        program, random = self._program, np.random.default_rng(0)
        found = []
        for data in self.data:
            point = program.inside(program.start, 0) + units * random.uniform(0, 0.5, len(units))
            point = program.inside(point, 0.1 * units)
            values, slopes = np.split(self._evaluate(point, data), [self.count])
            terms = slopes * point[self.columns]
            constants = values - np.bincount(self.rows, terms, self.count)
            constants[abs(constants) < 1e-12 * np.bincount(self.rows, abs(terms), self.count)] = 0
            found.append((slopes, constants, values[self.count - len(units) :]))
        slopes, constants, gradient = (
            _typical(each, self.weights) for each in zip(*found, strict=True)
        )
        return slopes, constants, gradient


def _typical(samples: tuple[np.ndarray, ...], weights: np.ndarray) -> np.ndarray:
    sizes = np.abs(samples)
    defined = np.isfinite(sizes)
    totals = (weights[:, None] * np.where(defined, sizes, 0)).sum(axis=0)
    return totals / np.where(defined.any(axis=0), weights @ defined, 1)


def _fitted(
    program: Program, terms: _Terms, units: np.ndarray, ceilings: np.ndarray | None
) -> np.ndarray:
    """Solve ``log(slope) + log(unit) = log(row's size)`` in the least absolute errors.

    A bound counts only up to its variable's ceiling. The first fit has no ceilings yet, and so
    barely counts the bounds at all, nor the curved terms, which may be flat at the start.
    """
    n, count = len(units), terms.count
    if not n:
        return units
    slopes, constants, _ = terms.measure(units)
    constants = np.minimum(constants, terms.true_constants)
    lower, upper = program.box
    reach = np.maximum(abs(lower), abs(upper))
    row_weights = np.where(np.arange(count) < count - n, 1.0, _OBJECTIVE_WEIGHT)
    curved = np.bincount(terms.rows, terms.is_curved, count) > 0
    sizes = [2 * len(program.g), len(program.equalities), len(program.inequalities), n]
    kinds = np.repeat(["side", "equality", "inequality", "gradient"], sizes)
    is_lone = np.bincount(terms.rows, minlength=count) == 1
    is_limit = (kinds == "inequality") | ((kinds == "side") & is_lone & ~curved)

    def largest(of_variables: np.ndarray) -> np.ndarray:
        return _largest(terms, slopes * of_variables[terms.columns])

    is_huge = (is_limit | (kinds == "side")) & ~curved & (constants >= HUGE * largest(np.ones(n)))
    if ceilings is None:
        is_hint, bound_weight = reach < HUGE, _FAINT
        slope_weights = np.where(terms.is_curved, 0.0, 1.0)
        constant_weights = np.where(is_limit, _FAINT, np.where(curved, 0.5, 1.0))
    else:
        is_hint, bound_weight = reach < np.minimum(ceilings, HUGE), _BOUND_WEIGHT
        slope_weights = _CURVED_WEIGHT**terms.is_curved
        constant_weights = np.where(curved, 0.5, 1.0)
        is_huge |= is_limit & ~curved & (constants > largest(ceilings))
    # The far tail of a bell-shaped load, say, tells nothing of its row or of its variable.
    steepest = np.zeros(n)
    np.maximum.at(steepest, terms.columns, slopes * (terms.rows < count - n))
    most = np.minimum(
        constants[terms.rows] / reach[terms.columns].clip(1e-300), steepest[terms.columns]
    )
    slope_weights = slope_weights * ~(slopes < _NEGLIGIBLE * most)
    given = _given(program, program.variables.names, np.zeros(n))

    # The unknowns are the variables' units, the rows' sizes, and last the number one.
    one, variables, rows = n + count, np.arange(n), n + np.arange(count)
    groups: list[tuple[Any, ...]] = [
        (terms.columns, n + terms.rows, slopes, row_weights[terms.rows] * slope_weights),
        (one, rows, constants, row_weights * constant_weights * ~is_huge),
        (one, variables, np.where(is_hint, reach / 2, 0), bound_weight),
        (one, variables, np.where(is_hint, 0, abs(program.start)), _BOUND_WEIGHT),
        (one, variables, given, 1e3),
        (one, variables, 1.0, _UNIT_WEIGHT),
    ]
    small, large, ratios, weights = map(
        np.concatenate, zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    )
    keep = (ratios > 0) & (weights > 0)
    logs, weights, edges = np.log(ratios[keep]), weights[keep], np.tile(np.arange(keep.sum()), 2)
    signs = np.repeat([1.0, -1.0], len(logs))
    links = sparse.csc_array(
        (signs, (edges, np.r_[large[keep], small[keep]])), (len(logs), one + 1)
    )
    links = links[:, :one]
    # Reweighting keeps a stray tiny coefficient, or a big-M, from counting.
    trust, fit, rounds = weights, np.zeros(one), 4
    if one > _LARGEST_DIRECT and terms.is_curved.any() and terms.last_fit is not None:
        fit, rounds = terms.last_fit, 1
        trust = weights / np.maximum(abs(links @ fit - logs), 1)
    for _ in range(rounds):
        check_grace()
        weighted = links.T.multiply(trust)
        normal = (weighted @ links + 1e-10 * sparse.eye_array(one)).tocsc()
        if one <= _LARGEST_DIRECT:
            fit = np.atleast_1d(spsolve(normal, weighted @ logs, permc_spec="MMD_AT_PLUS_A"))
        else:  # A network's factor fills in, and a rough fit will do.
            jacobi = sparse.diags_array(1 / normal.diagonal())
            fit = cg(normal, weighted @ logs, fit, rtol=1e-4, maxiter=2000, M=jacobi)[0]
        trust = weights / np.maximum(abs(links @ fit - logs), 1)
    terms.last_fit = None if ceilings is None else fit
    return np.minimum(np.exp(np.clip(fit[:n], -40, 40)), np.where(reach > 0, reach, np.inf))


def _largest(terms: _Terms, sizes: np.ndarray) -> np.ndarray:
    """The largest of each row's terms."""
    largest = np.zeros(terms.count)
    np.maximum.at(largest, terms.rows, sizes)
    return largest


def _given(program: Program, names: Sequence[str], units: np.ndarray) -> np.ndarray:
    """The user's own units, where there are any."""
    if not program.given_units:
        return units
    return np.array([program.given_units.get(*each) for each in zip(names, units, strict=True)])


def _in_units(
    program: Program,
    terms: _Terms,
    units: np.ndarray,
    reach: float,
    objective_unit: float | None = None,
) -> Program:
    """Rows and objective take their units from their terms, within ``reach`` of the start."""
    units = _given(program, program.variables.names, units)
    slopes, constants, gradient = terms.measure(reach * units)
    row_units = _largest(terms, slopes * units[terms.columns])
    row_units[row_units == 0] = 1
    # A side that is far from zero would be lost to rounding as a variable of the extensive form.
    pairs, rows = len(program.g), len(program.rows)
    is_far = (constants > _FAR_SIDE * row_units) & (np.arange(terms.count) < rows)
    is_far[2 * pairs : 2 * pairs + len(program.equalities)] = False
    row_units = np.where(is_far, constants, row_units)
    row_units[pairs:rows] = _given(program, program.rows.names[pairs:], row_units[pairs:rows])
    sizes = (gradient * units)[gradient > 0]
    if objective_unit is None:
        # Between the largest term and a typical one, so that neither is lost to a tolerance.
        objective_unit = float(np.sqrt(sizes.max() * np.median(sizes))) if len(sizes) else 1.0
    objective_unit = program.given_units.get("", objective_unit)

    symbols = program.variables.values
    new = program.substituted(symbols, symbols * constant(units))
    vectors = [new.g, new.h, new.equalities, new.inequalities]
    parts = np.split(row_units, np.cumsum([len(vector) for vector in vectors]))
    first, second, equalities, inequalities = (
        Vector(vector.values * constant(1 / part), vector.names, vector.units * part)
        for vector, part in zip(vectors, parts, strict=False)
    )
    held, empty = new.held, new.held[:0]
    if len(held):
        rest = dict.fromkeys(("g", "h", "equalities"), empty)
        only = replace(program, inequalities=program.held, **rest)  # type: ignore[arg-type]
        alone = _Terms(only, terms.data, terms.weights)
        sizes = _largest(alone, alone.measure(reach * units)[0] * units[alone.columns])[: len(held)]
        sizes = _given(program, held.names, np.where(sizes > 0, sizes, 1))
        held = Vector(held.values * constant(1 / sizes), held.names, held.units * sizes)
    if (matrix := program.matrix) is not None:
        matrix = matrix.copy()  # A product would drop its zeros, and so what holds what.
        matrix.data *= np.repeat(units, np.diff(matrix.indptr)) / row_units[matrix.indices]
    return replace(
        new,
        held=held,
        variables=replace(program.variables, units=program.variables.units * units),
        lower=program.lower / units,
        upper=program.upper / units,
        start=program.start / units,
        objective=new.objective * (1 / objective_unit),
        objective_unit=program.objective_unit * objective_unit,
        equalities=equalities,
        inequalities=inequalities,
        g=first,
        h=second,
        hinges=new.hinges * constant(1 / units[len(units) - new.hinges.numel() :]),
    ).remember(matrix)
