"""The kernel's values and derivatives, against NumPy and finite differences."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import Random

import pysmpec
from benchmarks import families
from models import stackelberg_cournot
from pysmpec.backends.kernel import lu_fixed, newton
from pysmpec.backends.kernel.ordering import fixed_order
from pysmpec.backends.kernel.tabulator import Tabulator
from pysmpec.core.clock import Clock
from pysmpec.equilibria.newton.reduction import Reduction
from pysmpec.equilibria.newton.shards import Request, Shards
from pysmpec.modelling.lowering import Lowering
from pysmpec.problem import read
from pysmpec.program.reformulations.scaling import scaled


def check_derivatives(problem, mu=0.05, is_monotone=False):
    instance = scaled(Lowering(read(problem)).instance)
    reduction = Reduction(instance, Clock(), is_monotone)
    assert (reduction.system.order.operations > 0) == is_monotone
    pool = Shards(
        reduction.system,
        reduction.audit,
        instance.data,
        instance.probabilities,
        reduction.system.start,
    )

    def sums(x):
        return pool.sweep(Request(x, np.zeros(reduction.recourse), mu, mu, 1e-14))

    x = reduction.program.inside(reduction.program.start, 0.3)[: reduction.program.first_stage]
    at, step = sums(x), 1e-5
    (rows, columns), hessian = reduction.system.probes[:2], np.zeros((len(x), len(x)))
    hessian[rows, columns] = hessian[columns, rows] = at.hessian
    for k, move in enumerate(step * np.eye(len(x))):
        ahead, behind = sums(x + move), sums(x - move)
        assert at.gradient[k] == pytest.approx(
            (ahead.value - behind.value) / (2 * step), rel=1e-5, abs=1e-7
        )
        assert hessian[k] == pytest.approx(
            (ahead.gradient - behind.gradient) / (2 * step), rel=1e-4, abs=1e-6
        )


@settings(max_examples=20)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([None, 2.0]),
    st.sampled_from([None, pysmpec.CVaR(0.5, 0.5)]),
)
def test_derivatives_for_p_and_p0_matrices(seed, singular, recourse_cost, risk):
    problem = Random.draw(seed, pairs=4, scenarios=70, singular=singular).problem(recourse_cost)
    check_derivatives(replace(problem, risk=risk))


@pytest.mark.parametrize(
    "make",
    [
        lambda: stackelberg_cournot.problem,
        lambda: families.market(5, pairs=40),
        lambda: families.grid(3, buses=14),
    ],
    ids=["nonlinear", "dense", "sparse"],
)
def test_derivatives_for_other_followers(make):
    check_derivatives(make())


def test_derivatives_in_a_fixed_order_of_elimination():
    check_derivatives(families.city(3, side=3, destinations=3), is_monotone=True)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 70), st.sampled_from([0.02, 0.1, 1]), st.booleans())
def test_factors_in_a_fixed_order_solve_what_numpy_does(seed, size, density, transposed):
    rng, lanes = np.random.default_rng(seed), 6
    rows, columns = np.nonzero((rng.random((size, size)) < density) | np.eye(size, dtype=bool))
    values = rng.uniform(-1, 1, (len(rows), lanes)) + (size + 1) * (rows == columns)[:, None]
    order = fixed_order(rows, columns, values[:, 0], np.arange(size), np.ones(size))
    storage, wanted = np.empty((2, len(order.indices) + len(rows), 4)), np.ones(lanes, bool)
    lu_fixed.factor(order, values, np.ones((size, lanes)), storage, wanted, np.zeros(1, bool))
    matrices, sides = np.zeros((lanes, size, size)), rng.normal(size=(size, lanes))
    matrices[(slice(None), columns, rows) if transposed else (slice(None), rows, columns)] = (
        values.T
    )
    expected = np.linalg.solve(matrices, sides.T[:, :, None])[:, :, 0].T
    for is_rough, error in ((True, 1e-8), (False, 1e-14)):
        lu_fixed.solve(order, storage, x := sides.copy(), wanted, transposed, is_rough)
        assert x == pytest.approx(expected, abs=error)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_a_tape_of_random_sums_and_scalings_computes_what_numpy_does(seed):
    rng, x = np.random.default_rng(seed), ca.SX.sym("x", 3)
    at = rng.uniform(-1, 1, (5, 3))
    terms = [*zip(ca.vertsplit(x), at.T, strict=True), (ca.SX(0.7), np.full(5, 0.7))]
    steps = (
        np.add,
        np.subtract,
        np.multiply,
        lambda a, _: -a,
        lambda a, _: 0.3 * a,
        lambda a, _: 1 - a,
    )
    for _ in range(30):  # Few choices of operands, so that some steps repeat.
        step, (a, b) = steps[rng.integers(6)], (terms[-k] for k in rng.integers(1, 5, 2))
        terms.append(tuple(map(step, a, b)))
    outputs, expected = zip(*(terms[k] for k in rng.integers(len(terms), size=6)), strict=True)
    nothing = ca.SX(0, 1)
    table = Tabulator(x, nothing, nothing, ca.vcat(outputs), is_often_used=True)
    assert table(at, np.zeros(0), np.zeros((5, 0))) == pytest.approx(np.transpose(expected))


def test_the_tape_computes_what_casadi_does():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    names += " fabs floor ceil sign"
    values = [getattr(ca, name)(a) for name in names.split()]
    values += [
        ca.acosh(1 + a),
        a**b,
        a**2.5,
        1 / a,
        a / b,
        2 * a - 3 * b + 1,
        -a,
        ca.fmin(a, b),
        ca.fmax(a, b),
    ]
    values += [ca.if_else(a < b, a, 2), ca.if_else(a <= b, 1, b), a == b]
    outputs = ca.vertcat(*values, ca.jacobian(ca.vertcat(*values), a))
    local, data = np.random.default_rng(0).uniform(0.01, 0.99, (2, 5000, 1))
    expected = ca.Function("f", [a, b], [outputs]).map(5000)(local.T, data.T).full().T
    assert np.allclose(
        Tabulator(a, ca.SX(0, 1), b, outputs)(local, np.zeros(0), data), expected, rtol=1e-12
    )


def test_a_new_model_compiles_nothing():
    for problem in (families.market(70), families.grid(3, buses=14), families.picnic(5000)):
        pysmpec.solve(problem, starts=1)
    assert len(newton.equilibrate.signatures) == 1


def test_the_kernel_compiles_once_where_its_folder_cannot_be_written(tmp_path):
    copy = shutil.copytree(
        Path(pysmpec.__file__).parent,
        tmp_path / "pysmpec",
        ignore=shutil.ignore_patterns("__pycache__", "compiled"),
    )
    (copy / "backends/kernel" / "__pycache__").touch()  # A file in its place stops even root.
    code = "from pysmpec.backends.kernel.jit import dot, np; print(dot(*np.ones((2, 3)), 3))"
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    runs = [
        subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
        )
        for _ in range(2)
    ]
    assert [run.stdout for run in runs] == ["3.0\n"] * 2
    assert ["Compiling" in run.stderr for run in runs] == [True, False]
