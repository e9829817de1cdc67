"""The L-shaped method with cuts from critical regions, which a million scenarios can share."""

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
from scipy import sparse

from pysmpec.backends.algebra import column, depends, derivative, is_affine, jacobian, nonzeros
from pysmpec.backends.linear import Linear
from pysmpec.core.settings import SETTINGS
from pysmpec.equilibria.oracle import Oracle
from pysmpec.equilibria.parametric.evaluator import ParametricOracle, Trial
from pysmpec.equilibria.parametric.shard import Costs, Detail
from pysmpec.program.blocks import Kind, Structure
from pysmpec.program.feasible_set import LeaderFeasibleSet
from pysmpec.program.run import Run
from pysmpec.program.single_level.followers import Relation
from pysmpec.program.single_level.two_stage import Digits
from pysmpec.search.l_shaped.master import BendersMaster, Tangents
from pysmpec.search.l_shaped.method import LShaped

_GAP, _GROUPS = 1e-9, 32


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


def tangents_at(oracle: ParametricOracle, x: np.ndarray) -> Tangents:
    """By bucket of scenarios. The cost must be convex."""
    model = oracle.local_model(x, Detail.GRADIENTS)
    violations, normals = model.violations[:, 0], model.violations[:, 1:]
    oracle.trial(x, model.costs, float(violations.max(initial=0)))  # A stop will report the best.
    costs = model.costs + (np.nan if len(violations) else 0)
    weights = oracle.probabilities, oracle.instance.risk
    return Tangents(*weights, costs, model.gradients, violations, normals)


def may_share_bases(structure: Structure) -> bool:
    """Whether the scenarios are many, and the oracle's own cost is the relaxation's."""
    followers, problem = structure.linear_followers, structure.two_stage
    if followers is None or problem is None or len(structure.instance) < SETTINGS.many_scenarios:
        return False
    return followers.relation <= Relation.ALIGNED and problem.is_convex and not problem.has_products


class SharedBases:
    """Subproblems by the oracle's critical regions."""

    def __init__(self, run: Run, oracle: Oracle, digits: Digits) -> None:
        instance, solvers = oracle.structure.instance, oracle.region_solvers + oracle.row_solvers
        costs, own = (
            Costs(instance.program, solvers),
            LeaderFeasibleSet(instance.program, run.options.tolerance),
        )
        silent = replace(run, observers=())  # Its points may have fractions.
        self._oracle, self._digits = (
            ParametricOracle(silent, solvers, costs, own, instance, True),
            digits,
        )
        self.probabilities = self._oracle.probabilities

    def solve(self, u: np.ndarray) -> Tangents:
        found, (_, own, weights, _) = (
            tangents_at(self._oracle, self._digits.decision(u)),
            self._digits,
        )
        gradients, normals = (each[:, own] * weights for each in (found.gradients, found.normals))
        return found._replace(gradients=gradients, normals=normals)


def minimise(oracle: ParametricOracle, here: Trial, radius: float) -> tuple[Trial, float, bool]:
    """From a feasible point. Also give the trust region's radius, and whether the gap closed."""
    own, zeros = oracle.feasible_set, np.zeros(len(here.x))
    (offsets, matrix), box = own.linearised(zeros), (own.lower, own.upper)
    rows = -offsets, np.where(own.is_equality, -offsets, np.inf)
    first = Linear(zeros, sparse.csr_array(matrix), rows, box)
    master = BendersMaster(first, oracle.probabilities, oracle.instance.risk, _GROUPS)
    method, is_closed = LShaped(master, partial(tangents_at, oracle), oracle.run.clock), False
    for x, cost, bound, last_radius in method.iterates(here.x, radius, box, _GAP):
        here, radius = Trial(0.0, cost, x) if cost < here.cost else here, last_radius
        is_closed = cost - bound <= _GAP * max(abs(cost), 1) < np.inf
    return here, radius, is_closed
