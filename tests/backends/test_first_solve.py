"""The kernel gives one answer, whether it runs plain, is compiled, or comes from a faulty disk."""

import errno
import importlib.util
import json
import math
import os
import shutil
import signal
import subprocess
import sys
from importlib import resources
from itertools import count
from pathlib import Path

import casadi as ca
import numba
import numpy as np
import pytest
from numba.core import event
from reference import Random, kink_problem, seller

import pysmpec
from benchmarks import families
from pysmpec.backends.kernel import cache, jit
from pysmpec.backends.kernel.interpreter import tabulate
from pysmpec.backends.kernel.plain import Declined, Plain
from pysmpec.backends.kernel.tape import record
from pysmpec.core.clock import Clock, Stop
from pysmpec.core.threads import on_threads


@pytest.fixture
def disk(tmp_path, monkeypatch):
    """An empty cache, as after installing."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "INSTALLED", tmp_path / "installed")
    monkeypatch.delenv("PYSMPEC_COMPILE")
    return tmp_path


@jit.compiled
def add_one(values, times):
    for _ in range(times):
        values[0] += 1
    return values[0]


@jit.compiled
def ratio(a, b):
    return a / b


@jit.compiled
def difference(values):
    return values[0] - 2


@jit.compiled
def add_then_divide(values, count):
    values[0] += 1
    return 1 / count


def anew(function):
    """The function as another process meets it."""
    return jit.compiled(function.py_func)


def import_cache_again(monkeypatch):
    """As another process would: it reads the kernel's sources, and has warned of nothing."""
    module = importlib.util.module_from_spec(cache.__spec__)
    cache.__spec__.loader.exec_module(module)
    monkeypatch.setattr(jit, "Cache", module.Cache)


def at_each_pass(action):
    """Runs the action as each pass of Numba's compiler starts."""

    class Listener(event.Listener):
        def on_start(self, _):
            action()

        def on_end(self, _):
            pass

    return event.install_listener("numba:run_pass", Listener())


def small_answers():
    results = [
        pysmpec.solve(seller()),
        pysmpec.solve(Random.draw(1, singular=True).problem(), starts=1),
        pysmpec.solve(families.farmer(), starts=1),
        pysmpec.evaluate(families.market(1, pairs=34), {"x": [1] * 5}),
        pysmpec.evaluate(families.market(100), {"x": [1] * 5}),
    ]
    return [[result.status, result.objective] for result in results]


def uncompiled(code, cache_folder):
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(cache_folder),
        "PYSMPEC_COMPILE": "",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    code = f"from pysmpec.backends.kernel import cache; cache.INSTALLED /= 'none'\n{code}"
    return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)


def test_small_problems_compile_nothing_and_get_the_same_answers(tmp_path):
    code = "import json, test_first_solve as t; print(json.dumps(t.small_answers()))"
    run = uncompiled(code, tmp_path)
    assert (run.stderr, list(tmp_path.iterdir())) == (b"", [])
    expected = [["converged", pytest.approx(cost, rel=1e-9)] for _, cost in small_answers()]
    assert json.loads(run.stdout) == expected


@pytest.mark.filterwarnings("error")
def test_plain_arithmetic_is_the_compiled_one_at_its_edges():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    unary = "sqrt log exp sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh sign floor"
    outputs = [getattr(ca, name)(a) for name in unary.split()]
    outputs += [a / b, 1 / a, a**b, a * b, a - b, ca.fmin(a, b), ca.fmax(a, b), a < b]
    initial, (tape,), (slots,) = record(ca.vertcat(a, b), [ca.vertcat(*outputs)])

    edges = 0.0, -0.0, 1.0, -1.0, 0.3, -2.0, 800.0, math.inf, -math.inf, math.nan
    points = np.array([[a, b] for a in edges for b in (0.0, -0.5, 2.0, math.nan)])
    arguments = tape, initial, slots, points, np.zeros(0), np.zeros((len(points), 0))
    np.testing.assert_allclose(Plain(tabulate, 10**6)(*arguments), tabulate(*arguments), rtol=1e-14)


@pytest.mark.filterwarnings("error")
def test_what_python_would_get_wrong_is_not_left_to_it(disk):
    assert repr(anew(ratio)(1.0, 0.0)) == "inf"
    assert anew(ratio)(1, 0) == math.inf
    assert anew(difference)(np.ones(1, np.uint32)) == -1


def test_a_call_that_earns_compiling_midway_takes_effect_once(disk):
    function, values = anew(add_one), np.zeros(1)
    assert (function(values, 3), function.signatures) == (3, [])
    assert function(values, 10**7) == 3 + 10**7
    assert len(function.signatures) == 1


def test_a_declined_call_leaves_its_arguments_alone():
    values = np.zeros(1)
    with pytest.raises(Declined):
        Plain(add_then_divide, 1000)(values, 0)
    assert values == 0


@pytest.mark.parametrize("fault", ["none", "emptied", "cut", "flipped", "edited source"])
def test_only_a_sound_and_current_file_is_loaded(disk, monkeypatch, fault):
    anew(add_one)(np.zeros(1), 10**7)
    (path,) = disk.rglob("*.nbc")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= fault == "flipped"
    path.write_bytes(content[: {"emptied": 0, "cut": 100}.get(fault)])
    if fault == "edited source":
        edited = shutil.copytree(
            Path(cache.__file__).parent,
            disk / "kernel",
            ignore=shutil.ignore_patterns("__pycache__"),
        )
        (edited / "tape.py").write_bytes((edited / "tape.py").read_bytes() + b"\n")
        with monkeypatch.context() as patch:
            patch.setattr(resources, "files", lambda package: edited)
            import_cache_again(monkeypatch)
    for is_loaded in (fault == "none", True):
        function = anew(add_one)
        assert function(np.zeros(1), 10**7) == 10**7
        assert bool(function.stats.cache_hits) == is_loaded


def test_what_was_compiled_on_installing_serves_any_cache(disk, monkeypatch):
    anew(add_one)(np.zeros(1), 10**7)  # That the cache has it is not enough.
    with monkeypatch.context() as patch:
        patch.setattr(cache.Cache, "is_installing", True)
        anew(add_one)(np.zeros(1), 10**7)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(disk / "other"))
    function = anew(add_one)
    assert function(np.zeros(1), 3) == 3
    assert function.stats.cache_hits
    assert not (disk / "other").exists()


def test_installing_compiles_all_that_other_solves_call():
    code = """
import gc, pysmpec
from benchmarks import families
from pysmpec import gallery, precompile
from pysmpec.backends.kernel import jit

def count():  # Of what Python has called. What the kernel calls is part of that code.
    return sum(len(each.signatures) for each in gc.get_objects() if type(each) is jit._Function)

precompile.use_whole_kernel()
before = count()
m = (shop := families.shop(40, 8, total=4000, risk=pysmpec.CVaR(0.5))).model
held = pysmpec.wait_and_see(m, shop.scenarios, leader=[m.price], hold={m.total: pysmpec.Mean()})
for problem in (shop, held, families.market(128), families.nodal(5000, 5), gallery.battery.problem):
    pysmpec.solve(problem, starts=1).certificate()
print(count() - before)
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert run.stdout.split() == [b"0"], run.stderr


def test_a_full_disk_costs_only_the_saving(disk, monkeypatch, caplog):
    def fail(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    import_cache_again(monkeypatch)
    assert anew(add_one)(np.zeros(1), 10**7) == 10**7
    assert "NUMBA_CACHE_DIR" in caplog.text
    assert not [path for path in disk.rglob("*") if path.is_file()]


def test_a_time_limit_ends_a_compilation(disk, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("pysmpec.core.clock.now", lambda: now[0])
    with (
        at_each_pass(lambda: now.__setitem__(0, now[0] + 60)),
        Clock(100).catching_interrupts(),
        pytest.raises(Stop, match="time_limit"),
    ):
        anew(add_one)(np.zeros(1), 10**7)
    assert now[0] < 200


@pytest.mark.parametrize("threads", [1, 2])
def test_no_compilation_begins_that_the_time_limit_cannot_pay_for(disk, monkeypatch, threads):
    monkeypatch.setattr("pysmpec.core.clock.now", lambda: 0.0)
    monkeypatch.setattr(jit, "_PLAIN_ITERATIONS", 10)
    function, tables = anew(add_one), np.zeros((2, 10**5))
    with Clock(5).catching_interrupts():
        assert on_threads(lambda values: function(values, 1000), tables, threads) == [1000, 1000]
        with pytest.raises(Stop, match="time_limit"):
            jit.compiled(add_one.py_func, is_optional=True)(tables[0], 1000)
    assert (function.signatures, list(disk.iterdir())) == ([], [])


def test_a_solve_with_no_time_to_compile_returns_a_feasible_point(tmp_path):
    # The limit comes with the third stage, and time then stands still.
    code = """
import json, pysmpec
from benchmarks import families
from pysmpec.core import clock
stages = []
clock.now = lambda: 7.0 * (len(stages) > 2)
result = pysmpec.solve(families.market(2000), time_limit=6, progress=stages.append)
print(json.dumps([result.status, result.objective, list(result["x"])]))
"""
    status, objective, x = json.loads(uncompiled(code, tmp_path).stdout)
    assert (status, list(tmp_path.iterdir())) == ("time_limit", [])
    compiled = pysmpec.evaluate(families.market(2000), {"x": x})
    assert objective == pytest.approx(compiled.objective, rel=1e-9)


def test_ctrl_c_ends_a_compilation_and_harms_no_later_one(disk):
    function, clock, passes = anew(add_one), Clock(), count()

    def press_once():
        if next(passes) == 1:
            signal.raise_signal(signal.SIGINT)

    with at_each_pass(press_once), clock.catching_interrupts():
        with pytest.raises(Stop, match="interrupted"):
            function(np.zeros(1), 10**7)
        clock.grant(5)  # Nor does it start again while the best point is completed.
        assert (function(np.zeros(1), 1000), function.signatures) == (1000, [])
    assert function(np.zeros(1), 10**7) == 10**7


def test_the_users_own_numba_code_is_left_alone():
    pysmpec.solve(kink_problem(), starts=1)
    square = lambda x: x * x  # noqa: E731
    square.__module__ = None  # As in generated code.
    assert numba.njit(square)(3.0) == 9
