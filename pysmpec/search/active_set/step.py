"""The best step on the local model of the cost, within facets and the leader's own constraints."""

import numpy as np
from scipy import sparse

from pysmpec.backends import highs
from pysmpec.backends.ipopt.quadratic import minimise_quadratic
from pysmpec.core.risk import is_averse, quantile
from pysmpec.core.status import Status
from pysmpec.equilibria.parametric.evaluator import ParametricOracle
from pysmpec.equilibria.parametric.shard import LocalModel
from pysmpec.program.feasible_set import TOUCHES

_NEAR_THRESHOLD = 300  # The scenarios that one step may move into CVaR's tail, or out of it.
_MOST_FACETS = 400
_ON_FACET = 1e-6


def best_step(
    oracle: ParametricOracle,
    x: np.ndarray,
    model: LocalModel,
    facets: np.ndarray,
    radius: float | np.ndarray,
) -> np.ndarray | None:
    """The point that the step leads to, or None if it leads nowhere."""
    feasible_set, d = oracle.feasible_set, len(x)
    if not np.isfinite(model.gradients).all():
        return None
    facets = facets[facets[:, 0] <= np.max(radius) * np.sqrt(d)][: _MOST_FACETS + 40 * d]
    matrix, lower, upper = _rows(oracle, x, facets, is_linearised=False)
    low, high = (
        np.maximum(feasible_set.lower - x, -radius),
        np.minimum(feasible_set.upper - x, radius),
    )
    cost, tail, floors = _objective(oracle, model)
    extra, plain = len(cost) - d, len(matrix)
    matrix = np.vstack([np.pad(matrix, ((0, 0), (0, extra))), tail])
    rows = np.r_[lower, floors], np.r_[upper, np.full(len(tail), np.inf)]
    bounds = (
        np.r_[low, [-np.inf, *np.zeros(len(tail))][:extra]],
        np.r_[high, np.full(extra, np.inf)],
    )
    if not (model.hessian.any() or feasible_set.is_curved.any()):
        oracle.run.clock.spend(7e-4 + 1e-7 * matrix.size)
        # A variable that costs nothing should stay where it is, so the step has two halves.
        halves = (
            np.r_[np.maximum(bounds[0], np.r_[np.zeros(d), bounds[0][d:]]), np.zeros(d)],
            np.r_[bounds[1], -low],
        )
        costs = np.r_[cost, -cost[:d]] + 1e-9 * np.r_[np.ones(d), np.zeros(extra), np.ones(d)]
        found = highs.minimise(costs, np.hstack([matrix, -matrix[:, :d]]), rows, halves)
        step = found.x[:d] - found.x[-d:]
    else:
        more = feasible_set.curved_rows(x, extra) if feasible_set.is_curved.any() else None
        tops = np.where(feasible_set.is_equality, 0, np.inf)[feasible_set.is_curved]
        rows = np.r_[rows[0], np.zeros(len(tops))], np.r_[rows[1], tops]
        hessian = np.pad(model.hessian + 1e-9 * np.eye(d), (0, extra))
        outcome = minimise_quadratic(
            oracle.run.ipopt, hessian, cost, matrix, rows, bounds, np.zeros(len(cost)), more
        )
        step = _snapped(outcome.iterate.x[:d], matrix[:plain, :d], lower, low, high)
    if not abs(step).max() > 1e-14 * (1 + abs(x).max()):
        return None
    return feasible_set.projected(x + step)


def restoration_step(
    oracle: ParametricOracle, x: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The nearest point at which no cut is positive, or else one at which they are least so.

    A cut is a constant and then a gradient. Also say whether they could all be met.
    """
    feasible_set, d = oracle.feasible_set, len(x)
    facets = -np.c_[cuts[:, 0] + cuts[:, 1:] @ x, cuts[:, 1:]]
    matrix, lower, upper = _rows(oracle, x, facets, is_linearised=True)
    elastic = (np.arange(len(matrix)) < len(cuts))[:, None]
    matrix = sparse.csr_array(np.hstack([matrix, -matrix, elastic]))
    floors = np.maximum(np.r_[feasible_set.lower - x, x - feasible_set.upper, 0], 0)
    tops = np.maximum(np.r_[feasible_set.upper - x, x - feasible_set.lower, 0], 0)
    oracle.run.clock.spend(1e-3)
    found = highs.minimise(np.ones(2 * d + 1), matrix, (lower, upper), (floors, tops))
    is_met = found.status != Status.INFEASIBLE
    if not is_met:
        tops[-1] = np.inf
        cost = np.r_[np.full(2 * d, 1e-8), 1]
        found = highs.minimise(cost, matrix, (lower, upper), (floors, tops))
    return x + np.nan_to_num(found.x[:d] - found.x[d:-1]), is_met


def _rows(
    oracle: ParametricOracle, x: np.ndarray, facets: np.ndarray, is_linearised: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The facets and the leader's rows, in the step."""
    feasible_set = oracle.feasible_set
    kept = is_linearised | ~feasible_set.is_curved
    values, jacobian = (np.nan_to_num(each[kept]) for each in feasible_set.linearised(x))
    distances = np.where(
        is_linearised | (facets[:, 0] < -TOUCHES), facets[:, 0], np.maximum(facets[:, 0], 0)
    )
    upper = np.r_[
        np.full(len(facets), np.inf), np.where(feasible_set.is_equality[kept], -values, np.inf)
    ]
    return np.vstack([facets[:, 1:], jacobian]), -np.r_[distances, values], upper


def _objective(
    oracle: ParametricOracle, model: LocalModel
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The costs of the step and of CVaR's threshold and excesses, and the rows that tie those."""
    risk, weights = oracle.instance.risk, oracle.probabilities
    mean = weights @ model.gradients
    if risk is None or not is_averse(risk):
        return mean, np.zeros((0, len(mean))), np.zeros(0)
    excesses = model.costs - quantile(model.costs, weights, risk.alpha)
    near = np.argsort(abs(excesses), kind="stable")[:_NEAR_THRESHOLD]
    prices, is_above = risk.weight * weights / (1 - risk.alpha), excesses > 0
    is_above[near] = False
    cost = np.r_[
        (1 - risk.weight) * mean + prices[is_above] @ model.gradients[is_above],
        risk.weight - prices[is_above].sum(),
        prices[near],
    ]
    return (
        cost,
        np.c_[-model.gradients[near], np.ones(len(near)), np.eye(len(near))],
        excesses[near],
    )


def _snapped(
    step: np.ndarray, matrix: np.ndarray, lower: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """An interior point stops short of its facets. Move it onto them."""
    matrix = np.vstack([matrix, np.eye(len(step)), -np.eye(len(step))])
    slacks = matrix @ step - np.r_[lower, low, -high]
    for reach in (_ON_FACET, _ON_FACET / 1e3):
        if (near := slacks < reach).any():
            move = -np.linalg.lstsq(matrix[near], slacks[near], 1e-9)[0]
            if (slacks + matrix @ move).min() > -1e-13:
                return step + move
    return step
