"""Smooth followers, with each pair held on its branch, by the kernel's Newton method."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from pysmpec.analysis.sensitivity.region import FINE, TOUCHED
from pysmpec.backends.algebra import Evaluator, column
from pysmpec.core.holds import Hold, Mean
from pysmpec.equilibria.newton.pools import EXACT_MU, FLAT_MU, make_pool, request_at
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import AdjointRequest
from pysmpec.program.instance import Instance, Point
from pysmpec.program.program import Program
from pysmpec.program.residuals import tabulator
from pysmpec.program.run import Run
from pysmpec.program.second_stage import with_conditions
from pysmpec.program.vector import Vector


class Kernel:
    """What all regions share. Monotone followers keep their pairs, as no branch settles them."""

    def __init__(self, run: Run, instance: Instance, point: Point, is_monotone: bool) -> None:
        self.run, self.outputs = run, 1 + len(instance.program.held)
        program = (
            _with_recourse_paired(instance.program, point.first_stage)
            if instance.has_recourse
            else instance.program
        )
        self.instance = instance = replace(instance, program=program, risk=None)
        self._whole = with_conditions(program) if instance.has_second_stage else program
        self.mu, self.pairs = (FLAT_MU, 0) if is_monotone else (EXACT_MU, len(self._whole.g))
        self._per_scenario = np.asarray(point.per_scenario)
        self._base = point.first_stage
        self._paired: Reduction | None = None
        self._is_known = not instance.has_second_stage
        branched = replace(instance, program=_branched(self._whole, self.pairs))
        self.reduction = Reduction(branched, run.clock, is_monotone, is_curved=False)

    @cached_property
    def is_slight(self) -> np.ndarray:
        """The scenarios whose kinks cannot hold the decision: unlikely, and with no steep cost."""
        instance, program = self.instance, self.instance.program
        gradients = ca.fabs(ca.gradient(program.objective, program.per_scenario_symbols))
        steepest = tabulator(program, ca.mmax(column([0, gradients])))
        weights = np.nan_to_num(steepest(self._per_scenario, self._base, instance.data)[:, 0])
        weights *= instance.probabilities
        return (instance.probabilities < FINE) & (weights <= FINE * weights.sum())

    def branches(self, x: np.ndarray) -> tuple[Instance, np.ndarray]:
        """The instance with each scenario's branches at ``x`` among its data, and a start."""
        instance, per_scenario, whole = self.instance, self._per_scenario, self._whole
        if not (self._is_known and x is self._base):
            self._paired = self._paired or Reduction(instance, self.run.clock, is_curved=False)
            pool = make_pool(
                self.run, self._paired, instance, self._paired.completed(per_scenario), False
            )
            per_scenario = pool.solutions(request_at(self._paired, x, EXACT_MU))
        sides = tabulator(
            whole,
            (whole.g.values - whole.h.values)[: self.pairs, 0] if self.pairs else column([]),
        )
        return replace(
            instance, data=np.c_[instance.data, sides(per_scenario, x, instance.data) < 0]
        ), per_scenario


class ByKernel:
    def __init__(self, kernel: Kernel, x: np.ndarray) -> None:
        self._kernel, (instance, start) = kernel, kernel.branches(x)
        self._pool = make_pool(kernel.run, kernel.reduction, instance, start, remote=False)
        self._touched: np.ndarray | None = None
        self.stiffness = 0.0  #: Huge where the leader cares about a tie.
        self.move(x)

    def move(self, x: np.ndarray) -> None:
        self._request = request_at(self._kernel.reduction, x, self._kernel.mu, self._kernel.mu**2)

    def values(self) -> np.ndarray:
        return self._pool.held(self._request)[:, : self._kernel.outputs]

    def total(self, output: int, weights: np.ndarray) -> np.ndarray:
        if not output and weights is self._kernel.instance.probabilities:
            sums = self._pool.sweep(self._request)
        else:
            which = np.flatnonzero(weights)
            request = self._adjoint_request(which, np.full(len(which), output), weights[which])
            sums = self._pool.adjoint(request)[0]
        self.stiffness = max(self.stiffness, sums.stiffness)
        return np.r_[sums.value, sums.gradient]

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        first, last = self._kernel.outputs, self._kernel.outputs + self._kernel.pairs
        if self._touched is None:
            is_touched = self._pool.held(self._request) < TOUCHED
            is_touched[:, :first] = False
            is_touched[self._kernel.is_slight, first:last] = False
            self._touched = np.argwhere(is_touched)
        which, rows = self._touched.T
        if not len(which):
            return np.zeros((0, 1 + len(self._request.leader))), which
        gradients = self._pool.adjoint(self._adjoint_request(which, rows, np.zeros(len(which))))[1]
        return np.c_[np.zeros(len(which)), gradients], rows < last

    def _adjoint_request(
        self, which: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> AdjointRequest:
        shares = np.eye(len(self._kernel.reduction.original.held))[rows]
        return AdjointRequest(self._request._replace(curved=False), which, shares, weights)


def _branched(program: Program, pairs: int) -> Program:
    """A switch for each of these pairs says which side is zero. The held rows become the cost, the
    held rows, the other sides, and all else that must hold in each scenario."""
    switches = ca.SX.sym("switch", pairs)
    first = program.g[:pairs]
    second = program.h[:pairs]
    zero, other = (
        replace(first, values=column([switches * a.values + (1 - switches) * b.values]))
        for a, b in ((first, second), (second, first))
    )
    halves = program.equalities[program.varies(program.equalities) & ~program.is_follower_equality]
    limits = Vector.joined(
        [program.inequalities, program.bound_rows, halves, replace(halves, values=-halves.values)]
    )
    cost = Vector.of([("cost", program.objective)])
    return replace(
        program,
        data=column([program.data, switches]),
        g=program.g[pairs:],
        h=program.h[pairs:],
        equalities=Vector.joined([program.equalities[program.is_follower_equality], zero]),
        second_stage=frozenset(),
        box_tops=program.box_tops * (not pairs),
        held=Vector.joined([cost, program.held, other, limits[program.varies(limits)]]),
        holds=(Hold("cost", Mean(), (0,)),),
    )


def _with_recourse_paired(program: Program, first_stage: np.ndarray) -> Program:
    """Here-and-now as wait-and-see: each recourse is a follower, and each ``y`` keeps its sign."""
    values = Evaluator([program.variables[: program.first_stage].values], program.g.values)(
        first_stage
    )
    needs, is_positive = replace(program.g, values=program.hinges), values > TOUCHED
    return replace(
        program,
        lower=np.r_[program.box[0][: program.first_stage], np.full(program.per_scenario, -np.inf)],
        upper=program.box[1],
        g=program.variables[program.first_stage :],
        equalities=Vector.joined([program.equalities, program.g[~is_positive]]),
        inequalities=Vector.joined([program.inequalities, needs[is_positive]]),
        penalised=np.pad(program.penalised, (0, int(is_positive.sum()))),
        hinges=column([]),
    )
