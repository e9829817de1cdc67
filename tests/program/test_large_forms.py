"""What saves work on a large model gives the same matrices as the plain way."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest

from pysmpec import Follower, Scenarios, wait_and_see
from pysmpec.backends.algebra import derivative
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.blocks import Structure
from pysmpec.program.reformulations.pessimism import adverse


@pytest.mark.parametrize("short", [0, 900])
def test_a_jacobian_in_groups_is_the_whole_one(short):
    x, p = ca.SX.sym("x", 60), ca.SX.sym("p")
    rows = [p * x[k % 50] * x[k % 7] + k * x[k % 11] for k in range(short)]
    rows = ca.vertcat(*rows, *[p] * 30, *(ca.sumsqr(x[k : k + 40]) for k in range(12)))
    ours, whole = derivative(rows, x), ca.jacobian(rows, x)
    assert ours.sparsity() == whole.sparsity()
    values = ca.Function("both", [x, p], [ours, whole])(np.cos(np.arange(60)), 2)
    np.testing.assert_allclose(*(each.full() for each in values))


@pytest.mark.parametrize("curvature", [0, 1])
def test_an_opposed_structure_has_the_forms_of_a_fresh_one(curvature):
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(1, 3)), pyo.Param(initialize=1, mutable=True)

    def market(f, _):
        f.y = pyo.Var(range(2), bounds=(0, 9))
        f.demand = pyo.Constraint(expr=f.y[0] + m.d * f.y[1] == 4)
        f.cost = pyo.Objective(expr=m.x * f.y[0] + 2 * f.y[1])

    m.f = Follower(range(2), rule=market)
    m.cost = pyo.Objective(
        expr=sum(
            (m.d * m.x - f.dual(f.demand)) * f.y[0] + curvature * f.y[1] ** 2 for f in m.f.values()
        )
    )
    instance = Lowering(read(wait_and_see(m, Scenarios({"d": [1, 2]}), leader=[m.x]))).instance
    structure, program = Structure(instance), instance.program
    negated = structure.blocks[:1]
    other = replace(instance, program=replace(program, tie_break=adverse(program, negated)))
    both = structure.opposed(other, negated).blocks, Structure(other).blocks
    for ours, fresh in zip(*both, strict=True):
        assert (ours.kind, ours.form.is_quadratic) == (fresh.kind, fresh.form.is_quadratic)
        np.testing.assert_allclose(ours.form.hessian.toarray(), fresh.form.hessian.toarray())
        slopes = (
            form.parameters(np.full(1, 2.0), instance.data) @ form.gradient.T
            for form in (ours.form, fresh.form)
        )
        np.testing.assert_allclose(*slopes)
