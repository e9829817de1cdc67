"""The L-shaped method (Van Slyke and Wets, 1969), for a convex second stage with no followers.

It has optimality and feasibility cuts, and several in a round, as in the multicut method of Birge
and Louveaux (1988). The master problem stays within a moving box, as in the boxstep method of
Marsten, Hogan and Blankenship (1975).
"""

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.algebra import column, depends, derivative, is_affine, jacobian, nonzeros
from pysmpec.core.risk import is_averse, tail_weights
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial
from pysmpec.equilibria.parametric.shard import Detail
from pysmpec.program.blocks import Kind, Structure

_GAP = 1e-9
_MOST_ROUNDS = 1000
_OLDEST = 30  # A cut that has not bound for this many rounds is dropped.


def is_convex(structure: Structure) -> bool:
    """Whether the rows are affine, and the cost a convex quadratic, in all variables together."""
    program, data = structure.program, structure.instance.data
    symbols = program.variables.values
    if program.holds or any(block.kind != Kind.CHOICE for block in structure.blocks):
        return False
    gradient = ca.gradient(program.objective, symbols)
    if not is_affine(column([program.rows.values, gradient]), symbols):
        return False
    if structure.is_cost_linear:
        return True
    if depends(nonzeros(derivative(gradient, symbols)), program.data).any():
        return False
    eigenvalues = np.linalg.eigvalsh(
        jacobian(gradient, symbols, program.data)(0.0, data[0]).toarray()
    )
    return bool(eigenvalues[0] >= -1e-12 * eigenvalues[-1])


def minimise(oracle: ParametricOracle, here: Trial, radius: float) -> tuple[Trial, float, bool]:
    """Minimise from a feasible point. Also give the last box's radius, and whether the gap closed.

    Each bucket of scenarios has cuts of its own, unless a risk measure ties them together.
    """
    feasible_set, risk, d = oracle.feasible_set, oracle.instance.risk, len(here.x)
    weights = np.ones(1) if is_averse(risk) else oracle.probabilities
    origin, cuts, floors, ages = here.x, np.zeros((0, d + len(weights))), np.zeros(0), np.zeros(0)
    values, own = feasible_set.linearised(origin)
    own, tops = (
        np.pad(own, ((0, 0), (0, len(weights)))),
        np.where(feasible_set.is_equality, -values, np.inf),
    )
    x, predicted, free, level = origin, 0.0, np.full(len(weights), np.inf), None
    for _ in range(_MOST_ROUNDS):
        model = oracle.local_model(x, Detail.GRADIENTS)
        trial = oracle.trial(x, model.costs, float(model.violations[:, 0].max(initial=0)))
        costs, gradients = model.violations[:, 0], model.violations[:, 1:]
        epigraph = np.zeros((len(costs), len(weights)))
        if not trial.infeasibility:
            if not np.isfinite(trial.cost):
                break
            costs, gradients, epigraph = model.costs, model.gradients, np.eye(len(weights))
            if is_averse(risk):
                tail = tail_weights(risk, costs, oracle.probabilities)[None]
                costs, gradients = tail @ costs, tail @ gradients
            level = costs if level is None else level  # Small numbers keep the cuts accurate.
            costs = costs - level
        assert level is not None
        cuts = np.vstack([cuts, np.c_[-gradients, epigraph]])
        floors = np.r_[floors, costs - gradients @ (x - origin)]
        ages = np.r_[ages + 1, np.zeros(len(costs))]
        step = abs(x - here.x).max()
        if trial.beats(here, 0):
            is_full = here.cost - trial.cost > predicted / 2 and step > 0.99 * radius
            here, radius = trial, radius * (3 if is_full else 1)
        elif step and trial.cost - here.cost > predicted and not trial.infeasibility:
            radius = max(step / 2, 1e-7)
        if abs(here.x).max() > 1e9:
            break
        low = np.r_[np.maximum(feasible_set.lower, here.x - radius) - origin, -free]
        high = np.r_[np.minimum(feasible_set.upper, here.x + radius) - origin, free]
        rows = np.r_[floors, -values], np.r_[np.full(len(cuts), np.inf), tops]
        matrix = sparse.csr_array(np.vstack([cuts, own]))
        oracle.run.clock.spend(1e-3 + 2e-7 * matrix.nnz)
        found = highs.minimise(np.r_[np.zeros(d), weights], matrix, rows, (low, high))
        if found.status != Status.CONVERGED:
            break
        x = np.clip(origin + found.x[:d], feasible_set.lower, feasible_set.upper)
        predicted = here.cost - weights @ (level + found.x[d:])
        # By convexity, a box of any size can gain no more than in step with its size.
        is_boxed = abs(x - here.x).max() > 0.99 * radius
        if predicted <= _GAP * (1 + abs(here.cost)) * (min(radius, 1) if is_boxed else 1):
            return here, radius, True
        ages[found.duals[: len(cuts)] != 0] = 0
        cuts, floors, ages = (each[ages < _OLDEST] for each in (cuts, floors, ages))
    return here, radius, False
