"""What a first call compiles, and when a draft gives way to the final build."""

import gc
import io
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Algorithm, solve
from jaxmm._runtime import cache, compilers, drafts, host, progress, slices
from tests.cases import CRASH

pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ConvergenceWarning")


@pytest.fixture
def builds(monkeypatch):
    """Forget all programs, and list those that are compiled from now on."""
    made = []
    program = compilers.Compiler.program
    monkeypatch.setattr(cache, "_ENTRIES", {})
    monkeypatch.setattr(compilers.Compiler, "program", lambda *args: made.append(program(*args)) or made[-1])
    return made


def shrinking():
    return Algorithm(None, lambda x: 0.999 * x)


@pytest.mark.portable
@pytest.mark.parametrize("size", [512, 1600])
def test_a_long_run_gets_the_final_build_and_a_short_one_does_not(size, builds, monkeypatch):
    monkeypatch.setattr(slices, "SECONDS", 60)
    algorithm = shrinking()
    for steps, compiled in [(100, 1), (5000, 2), (100, 2)]:
        assert_allclose(solve(algorithm, np.ones(size), xtol=0, max_steps=steps).x, 0.999**steps)
        assert len(builds) == compiled


def test_so_do_many_short_runs_unless_their_arrays_are_tiny(builds, monkeypatch):
    monkeypatch.setattr(drafts, "_MOST_IN_ALL", 10**6)
    algorithm = shrinking()
    for size, compiled in [(3, 1), (1600, 3)]:
        for _ in range(30):
            assert_allclose(solve(algorithm, np.ones(size), xtol=0, max_steps=10).x, 0.999**10)
        assert len(builds) == compiled


def test_a_run_too_slow_for_ctrl_c_leaves_its_draft(builds, monkeypatch):
    monkeypatch.setattr(slices, "SECONDS", 1e-9)
    assert_allclose(solve(shrinking(), np.ones(3), xtol=0, max_steps=10).x, 0.999**10)
    assert len(builds) == 2


@pytest.mark.portable
def test_one_program_serves_an_array_wherever_it_lies(builds):
    algorithm = shrinking()
    memory = host.aligned((2**16 + 1,), np.dtype(float))
    memory[:] = 1
    assert_allclose(solve(algorithm, memory[:-1], xtol=0, max_steps=2).x, 0.999**2)
    compiled = len(builds)
    for start in (memory[1:], jnp.asarray(memory[1:])):
        assert_allclose(solve(algorithm, start, xtol=0, max_steps=2).x, 0.999**2)
    assert len(builds) == compiled > 0


def test_host_data_of_another_type_get_their_own_program():
    algorithm = Algorithm(None, lambda x, a: x * a)
    for start, factor in [(np.ones(2), 0.5), (np.ones(2, np.float32), 0.5), (np.ones(2, np.float32), np.float32(0.25))]:
        found = solve(algorithm, start, factor, xtol=0, max_steps=2).x
        assert found.dtype == start.dtype and found[0] == factor**2


COSINES = Algorithm(lambda x: jnp.sum(x**2 / 2 - jnp.cos(x)), lambda x: x - (x + jnp.sin(x)) / 3)
BUDGETS = {
    "plain": (lambda: solve(COSINES, np.ones(3)), 65),
    "accelerated": (lambda: solve(COSINES, np.ones(3), accelerate="auto"), 175),
    "low rank": (lambda: jaxmm.models.weighted_lowrank(CRASH, 1 / CRASH, rank=2), 365),
    "regression": (lambda: jaxmm.models.regression(CRASH[:, 1:], CRASH[:, 0], loss="huber", scale=10.0), 260),
}


@pytest.mark.portable
@pytest.mark.parametrize("name", BUDGETS)
def test_the_fusions_of_a_first_call_stay_within_their_budget(name, builds):
    """Each takes about a hundredth of a second to compile."""
    call, budget = BUDGETS[name]
    jax.block_until_ready(call())
    (build,) = builds
    assert 0 < build.compiled.as_text().count(" fusion(") <= budget


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience", "speaks"), [(Terminal, 0, True), (Terminal, 60, False), (io.StringIO, 0, False)]
)
def test_a_long_compilation_is_announced_on_a_terminal_alone(stream, patience, speaks, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    solve(Algorithm(None, lambda x: time.sleep(0.1) or x / 2), 1.0, xtol=1)
    assert sys.stderr.getvalue() == speaks * f"jaxmm: compiling\r{' ' * 16}\r"


def spoiled(table, value):
    table = np.array(table, float)
    table[3, 5] = value
    return table


@pytest.mark.portable
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(COSINES, np.array([1, np.nan])), r"x0\[1\] is nan"),
        (lambda: solve(COSINES, np.ones(2), atol=-1.0), "atol is -1"),
        (lambda: jaxmm.models.weighted_lowrank(CRASH, spoiled(CRASH, -0.2), rank=2), r"weights\[3, 5\] is -0.2"),
        (lambda: jaxmm.models.weighted_lowrank(spoiled(CRASH, np.inf), rank=2), r"x\[3, 5\] is inf"),
        (lambda: jaxmm.models.nmf(spoiled(CRASH, -np.inf), rank=2), r"x\[3, 5\] is -inf"),
    ],
)
def test_bad_input_is_refused_before_anything_is_compiled(call, message, builds):
    with pytest.raises(ValueError, match=message):
        call()
    assert not builds


def test_the_host_checks_each_call_in_the_precision_of_the_program():
    halving = Algorithm(None, lambda x: x / 2)
    with jax.enable_x64(False):
        assert solve(halving, np.ones(2), xtol=1e-3).converged
        with pytest.raises(ValueError, match=r"x0\[0\] is -inf"):
            solve(halving, np.array([-np.inf, 1]), xtol=1e-3)
        with pytest.raises(ValueError, match=r"x0\[1\] is inf"), np.errstate(over="ignore"):
            solve(halving, np.array([1, 1e300]), xtol=1e-3)


def test_a_first_call_leaves_the_garbage_collector_as_it_was():
    with pytest.raises(ZeroDivisionError):
        solve(Algorithm(None, lambda x: 1 // 0), 1.0)
    assert gc.isenabled()
