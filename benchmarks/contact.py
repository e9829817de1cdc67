"""Shaping a support under a membrane, against active sets with adjoints, on two meshes."""

import logging
import time

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

import pysmpec
from benchmarks.measure import apart, megabytes
from benchmarks.pages import publish

KNOTS, DEEPEST, MEAN_DEPTH = 16, 10.0, 2.0  # The depths are in mm.


class Membrane:
    """The obstacle problem on a square metre. The support is bilinear between 4 by 4 knots."""

    def __init__(self, mesh: int, scenarios: int = 50) -> None:
        at = np.arange(1, mesh + 1) / (mesh + 1)
        line = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (mesh, mesh))
        self.stiffness = (0.2 * (mesh + 1) ** 2 * sparse.kronsum(line, line)).tocsr()  # kPa / mm
        hat = np.maximum(0, 1 - abs(3 * at[:, None] - np.arange(4)))
        self.spread, (x, y) = np.kron(hat, hat), (each.ravel() for each in np.meshgrid(at, at))
        spots = (0.3, 0.3), (0.7, 0.4), (0.5, 0.8)
        bumps = [np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.03) for a, b in spots]
        self.shapes = np.array([x**0, *bumps])
        self.loads = [20, 60, 40, 30] * np.random.default_rng(1).lognormal(0, 0.4, (scenarios, 4))
        self._touching = np.zeros((scenarios, mesh**2), bool)

    def problem(self) -> pysmpec.Problem:
        m, nodes = pyo.ConcreteModel(), range(len(self.spread))
        m.loading = pyo.Param(range(4), initialize=20, mutable=True)
        m.depth = pyo.Var(range(KNOTS), bounds=(0, DEEPEST))
        m.material = pyo.Constraint(expr=sum(m.depth.values()) <= MEAN_DEPTH * KNOTS)
        m.sag, m.pressure = pyo.Var(nodes), pyo.Var(nodes)

        @m.Constraint(nodes)
        def forces(m, i):
            row = self.stiffness[i]
            pull = sum(k * m.sag[int(j)] for j, k in zip(row.indices, row.data, strict=True))
            return pull + m.pressure[i] == sum(self.shapes[k, i] * m.loading[k] for k in range(4))

        def contact(m, i):
            floor = sum(w * m.depth[k] for k, w in enumerate(self.spread[i]) if w)
            return complements(m.pressure[i] >= 0, floor >= m.sag[i])

        m.contact = Complementarity(nodes, rule=contact)
        m.wear = pyo.Objective(expr=sum(p**2 for p in m.pressure.values()) / len(nodes))
        return pysmpec.wait_and_see(m, pysmpec.Scenarios({"loading": self.loads}), leader=[m.depth])

    def wear(self, depth: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean squared pressure and its gradient, by a warm primal-dual active-set method."""
        stiffness, floor, total, gradient = self.stiffness, self.spread @ depth, 0.0, 0.0
        for load, touching in zip(self.loads @ self.shapes, self._touching, strict=True):
            free = touching
            while (touching == free).any():
                free, sag = ~touching, floor * touching
                factors = splu(stiffness[free][:, free].tocsc())
                sag[free] = factors.solve((load - stiffness @ sag)[free])
                pressure = (load - stiffness @ sag) * touching
                touching[:] = np.where(free, sag > floor + 1e-11, pressure > 0)
            adjoint = pressure.copy()
            adjoint[free] = -factors.solve((stiffness @ pressure)[free])
            total += pressure @ pressure
            gradient -= 2 * (stiffness @ adjoint * touching) @ self.spread
        return total / self._touching.size, gradient / self._touching.size

    def by_hand(self) -> float:
        found = optimize.minimize(
            lambda depth: tuple(each / 100 for each in self.wear(depth)),
            np.full(KNOTS, MEAN_DEPTH),
            jac=True,
            bounds=[(0, DEEPEST)] * KNOTS,
            constraints=optimize.LinearConstraint(np.ones(KNOTS), ub=MEAN_DEPTH * KNOTS),
            tol=1e-8,
            options={"maxiter": 40},
        )
        return 100 * found.fun


def race(mesh: int) -> list[str]:
    logging.disable(logging.WARNING)
    pysmpec.solve(Membrane(8, 2).problem(), starts=1)  # Loads the kernel.
    began = time.process_time()
    result = pysmpec.solve(Membrane(mesh).problem(), threads=1)
    assert result.status == "converged"
    ours, peak = time.process_time() - began, megabytes()
    value, theirs = Membrane(mesh).by_hand(), time.process_time() - began - ours
    figures = f"{result.objective:.3f}", f"{ours:.3g}", f"{peak:,.0f}"
    return [f"{mesh**2:,}", *figures, f"{value:.3f}", f"{theirs:.3g}"]


def run() -> None:
    header = ["Pairs", "Objective", "Seconds", "MB", "Objective by hand", "Seconds by hand"]
    publish("benchmarks.md", "contact", header, [apart(race, mesh) for mesh in (24, 76)])
