"""An untraced loop runs in slices, which change no result and let Ctrl-C end it."""

import asyncio
import contextlib
import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxmm
from jaxmm import Algorithm, solve
from jaxmm._runtime import cache, executables, slices
from jaxmm._runtime.jaxprs import equations
from tests.cases import CASES
from tests.problems import CONTRACTION, DAYS, MIXTURE, MIXTURE_START

pytestmark = [pytest.mark.portable, pytest.mark.filterwarnings("ignore::jaxmm.ConvergenceWarning")]


@pytest.fixture(params=["replayed", "cut"])
def form(request, monkeypatch):
    monkeypatch.setattr(executables, "_DRAFTED", 0)
    if request.param == "cut":
        monkeypatch.setattr(executables, "_SMALL", 0)
    return request.param


def in_slices_of(length, monkeypatch):
    """Fix the length of the slices. The list that is returned gets an entry for each one that is used up."""
    used = []
    monkeypatch.setattr(slices.Pace, "first", property(lambda _: length, lambda *_: None))
    monkeypatch.setattr(slices.Pace, "after", lambda *_: used.append(1) or length)
    return used


def two_wells():
    """Anderson's method finds the saddle between them, and the search leads the run away."""
    return Algorithm(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
        lambda x: x - 0.02 * jnp.array([4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]]),
    )


def test_the_length_of_the_slices_changes_nothing(form, monkeypatch):
    algorithm = two_wells()
    runs = []
    for length in (1, 7, 10_000):
        used = in_slices_of(length, monkeypatch)
        runs.append(solve(algorithm, np.array([1e-9, 1.0]), accelerate="anderson", history="iterates", max_steps=300))
        assert len(used) == (runs[-1].evaluations - 1) // length
    assert runs[0].converged and abs(runs[0].x[0]) == pytest.approx(1)
    for run in runs[1:]:
        jax.tree.map(assert_array_equal, run, runs[0])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "options"),
    [("regression-huber", {"scale": "mad"}), ("smacof", {"starts": 3, "key": jax.random.key(0)}), ("pls", {})],
)
def test_nor_in_a_model_with_several_loops(name, options, monkeypatch):
    monkeypatch.setattr(executables, "_DRAFTED", 0)
    monkeypatch.setattr(cache, "_ENTRIES", {})
    case = CASES[name]
    fits = []
    for length in (2, 10_000):
        used = in_slices_of(length, monkeypatch)
        fits.append(case.fit(case.data, **options))
        assert bool(used) == (length == 2)
    jax.tree.map(assert_array_equal, *map(jax.tree.leaves, fits))


def test_a_traced_run_is_one_loop():
    program = jax.make_jaxpr(lambda days: solve(MIXTURE, MIXTURE_START, days).x)(DAYS)
    assert [equation.primitive.name for equation in equations(program.jaxpr)].count("while") == 1


def test_the_pace_aims_at_three_tenths_of_a_second():
    pace = slices.Pace()
    assert [pace.after(100, seconds) for seconds in (1e-6, 0.15, 0.3, 3, 100)] == [400, 200, 100, 10, 1]
    assert slices.Pace(overhead=0.5).after(1, 0.501) > 1


@contextlib.contextmanager
def ctrl_c_after(seconds):
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        yield
    finally:
        timer.join()
        signal.signal(signal.SIGINT, before)


def is_idle():
    before = time.process_time()
    time.sleep(0.3)
    return time.process_time() - before < 0.03


def assert_idle():
    """The slice that was under way runs to its end, in a time that depends on the machine. No other follows it."""
    assert any(is_idle() for _ in range(50))


def endless():
    return Algorithm(None, lambda x: jnp.sin(x + 1) @ jnp.ones((len(x), len(x))) / len(x) - x)


def never(state, *args):
    return state.steps < 0


def assert_ends_at_ctrl_c(run, most=2**30):
    """The run would take days, so that this ends at all is what it shows."""
    run(3)
    with pytest.raises(KeyboardInterrupt), ctrl_c_after(0.3):
        run(most)
    assert_idle()
    assert np.all(run(3) == 3)


def test_ctrl_c_ends_a_run(form):
    algorithm = endless()
    assert_ends_at_ctrl_c(lambda steps: solve(algorithm, np.ones(300), xtol=0, max_steps=steps).steps)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("objects", "starts", "most"), [(7, None, 2**30), (7, 10**4, 10**4), (100, 2, 2**30)], ids=["one", "small", "large"]
)
def test_ctrl_c_ends_a_model(objects, starts, most):
    """Small runs from many starts end between two of them."""
    delta = np.random.default_rng(0).random(objects * (objects - 1) // 2)
    many = {"starts": starts, "key": jax.random.key(0)} if starts else {}
    assert_ends_at_ctrl_c(lambda steps: jaxmm.models.smacof(delta, stop=never, max_steps=steps, **many).steps, most)


def test_ctrl_c_ends_a_batch_between_two_members():
    algorithm = endless()
    batched = jaxmm.batch(lambda x, steps: solve(algorithm, x, xtol=0, max_steps=steps).steps, (0, None))
    assert_ends_at_ctrl_c(lambda steps: batched(np.ones((100_000, 2)), np.asarray(steps)), most=10**5)


def test_ctrl_c_under_asyncio():
    algorithm = endless()

    async def run(steps):
        return solve(algorithm, np.ones(300), xtol=0, max_steps=steps).steps

    assert_ends_at_ctrl_c(lambda steps: asyncio.run(run(steps)))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # the signal can fall in a finalizer
def test_no_ctrl_c_harms_a_later_call():
    def limit():
        return solve(CONTRACTION, 0.0, 0.5, 2.0, xtol=1e-9)

    expected = limit()
    for delay in np.random.default_rng(0).uniform(0.001, 0.01, 100):
        with contextlib.suppress(KeyboardInterrupt), ctrl_c_after(delay):
            began = time.perf_counter()
            while time.perf_counter() - began < 1:
                limit()
        jax.tree.map(assert_array_equal, limit(), expected)
