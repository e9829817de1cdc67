"""Solves each Follower's own problem at a point, to see what it could gain by deviating."""

import casadi as ca
import numpy as np

from pysmpec.backends.algebra import Evaluator, column, depends, derivative, nonzeros, pattern, pick
from pysmpec.backends.ipopt.adapter import Ipopt, NlpOutcome
from pysmpec.backends.ipopt.nlp import Bounds, Iterate, Nlp
from pysmpec.backends.ipopt.parts import Symbolic
from pysmpec.core.clock import Clock
from pysmpec.core.settings import SETTINGS
from pysmpec.core.status import Status
from pysmpec.modelling.followers import Statement
from pysmpec.modelling.lowering import Lowering
from pysmpec.program.instance import Instance, Point
from pysmpec.program.stages import Stages
from pysmpec.program.vector import Vector
from pysmpec.results.diagnostics.convexity import tests_for

_SCREENED, _STARTS = 64, 4  # For a follower that may not be convex.


def regrets(lowering: Lowering, scaled: Instance, point: Point) -> tuple[dict[str, float], int]:
    """Each follower's largest regret, and how many scenarios, that covers.

    They are evenly spaced, with one more if a follower is not convex in any of all the scenarios.
    """
    data, found = lowering.instance.data, {}
    which = np.linspace(0, len(data) - 1, SETTINGS.regret_scenarios).astype(int).tolist()
    tests = tests_for(lowering, scaled.program.variables.units)
    failures = (test.first_failure(point, data) for test in tests)
    which = sorted({*which, next((each for each in failures if each is not None), 0)})
    for follower in lowering.model.followers:
        problem = OwnProblem(lowering, scaled, follower)
        found[follower.name] = float(np.max([0, *(problem.regret(point, k) for k in which)]))
    return found, len(which)


class OwnProblem:
    """One follower's problem, with everything else held at a point in the user's units."""

    def __init__(self, lowering: Lowering, scaled: Instance, follower: Statement) -> None:
        program, translate = lowering.program, lowering.translate
        self._program, self._data, self._follower = program, lowering.instance.data, follower
        own, rows, is_equality = lowering.feasible_set(follower)
        self._own, self._units = own, scaled.program.variables.units[own]
        now, other = pick(program.variables.values, own), ca.SX.sym("deviation", len(own))
        if follower.mapping is None:
            cost = translate(follower.objective, follower)
            loss = ca.substitute(cost, now, other) - cost
        else:  # Fukushima's regularised gap, which is zero just at a solution.
            mapping = column(translate(each, follower) for each in follower.mapping)
            loss = ca.dot(mapping, other - now) + ca.sumsqr(other - now) / 2

        later = Stages(lowering.instance).later.program if program.early else None
        self._needs_all_scenarios = (
            later is not None
            and not program.early.isdisjoint(program.variables[own].names)
            and later.varies(
                Vector.numbered(column([ca.gradient(loss, other), rows.values]), "")
            ).any()
        )
        self._rows, self._names = ca.substitute(rows.values, now, other), rows.names
        self._upper = np.where(is_equality, 0, np.inf)
        self._other, self._inputs = other, column([program.variables.values, program.data])
        self._values = np.zeros(self._inputs.numel())
        self._nlp = Symbolic(other, self._inputs, self._values, loss, self._rows)
        self._ipopt = Ipopt(Clock(), {})

    def regret(self, point: Point, scenario: int) -> float:
        """What it could gain, or NaN if that is unknown."""
        if self._needs_all_scenarios:
            return np.nan
        starts = self._starts(point, scenario)
        losses = np.nan_to_num(list(map(self._nlp.objective, starts)), nan=np.inf)
        order = [0, *(1 + np.argsort(losses[1:], kind="stable")[:_STARTS])]
        gains = []
        for start in starts[order + list(range(1, len(starts)))[:_STARTS]]:
            outcome = self._minimise(self._nlp, start)
            if outcome.status in (Status.CONVERGED, Status.UNBOUNDED):
                gains.append(-self._nlp.objective(outcome.iterate.x))
        return max(gains, default=np.nan)

    def rows_without_interior(self, point: Point, scenario: int) -> list[str]:
        """The curved constraints that can hold, but not strictly: Slater's condition fails."""
        slopes = derivative(self._rows, self._other)
        varying = np.bincount(
            pattern(slopes)[0], depends(nonzeros(slopes), self._other), len(self._upper)
        )
        is_curved = (varying > 0) & (self._upper > 0)
        if not is_curved.any():
            return []
        start, room = self._starts(point, scenario)[0], ca.SX.sym("room")
        values = Evaluator([self._other, self._inputs], self._rows)
        sizes = abs(values(start + self._units, self._values) - values(start, self._values))
        rows = self._rows - room * ca.DM(is_curved * np.where(sizes > 0, sizes, 1))
        nlp = Symbolic(
            column([self._other, room]), self._inputs, self._values, (room - 1) ** 2, rows
        )
        outcome = self._minimise(nlp, np.append(start, -1))
        if outcome.status != Status.CONVERGED or abs(outcome.iterate.x[-1]) > 1e-6:
            return []
        binds = is_curved & (abs(outcome.iterate.rows) > 1e-6 * abs(outcome.iterate.rows).max())
        return [name for name, is_bound in zip(self._names, binds, strict=True) if is_bound]

    def _starts(self, point: Point, scenario: int) -> np.ndarray:
        """The point itself and, if the follower may not be convex, others across its bounds."""
        program, own = self._program, self._own
        values = np.r_[point.first_stage, point.per_scenario[scenario]]
        values = np.where(np.isfinite(values), values, program.start)
        self._values[:] = np.r_[values, self._data[scenario]]
        # Start off the bounds, where a root or a logarithm has no derivative.
        here = program.inside(values, 1e-3)[own]
        if not self._follower.is_doubtful:
            return here[None]
        bounds = [(v.lb, v.ub) for v in self._follower.variables]
        lower, upper = np.array(bounds, dtype=float).T
        far = 10 * np.maximum(self._units, abs(here))
        lower, upper = np.fmax(lower, here - far), np.fmin(upper, here + far)
        shares = np.random.default_rng(0).uniform(0.001, 0.999, (_SCREENED, len(own)))
        return np.vstack([here, lower + shares * (upper - lower)])

    def _minimise(self, nlp: Nlp, start: np.ndarray) -> NlpOutcome:
        free, zeros = np.full(len(start), np.inf), np.zeros(len(self._upper))
        options = {"tol": 1e-9, "bound_relax_factor": 1e-11, "max_iter": 300}
        if self._follower.is_doubtful:  # A large barrier would draw every start to one point.
            options["mu_init"] = 1e-4
        first = Iterate(start, zeros, 0 * start)
        return self._ipopt.minimise(nlp, Bounds(-free, free, zeros, self._upper), first, options)
