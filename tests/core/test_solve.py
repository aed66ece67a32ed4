import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Algorithm, ConvergenceWarning, Status, solve
from tests.problems import CONTRACTION, DAYS, MIXTURE, MIXTURE_START

pytestmark = pytest.mark.portable

HALVING = Algorithm(lambda x: x**2, lambda x: x / 2)


@pytest.mark.parametrize(
    ("rules", "steps"),
    [
        ({"atol": 0.01}, 5),  # step k gains 3 / 4**k
        ({"rtol": 3.1}, 1),
        ({"xtol": 0.01}, 6),  # after k steps the residual is 1 / 2**(k + 1)
        ({"atol": 1e-30, "xtol": 0.01}, 6),
        ({"stop": lambda state: state.x < 1e-30}, 100),
    ],
)
def test_only_the_rules_given_apply(rules, steps):
    solution = solve(HALVING, 1.0, **rules)
    assert (solution.steps, solution.evaluations, solution.status) == (steps, steps + 1, Status.CONVERGED)
    assert (solution.x, solution.value) == (0.5**steps, 0.25**steps)


def test_plain_em_takes_the_published_evaluations():
    assert solve(MIXTURE, MIXTURE_START, DAYS, xtol=1e-8).evaluations == 2909


@given(st.sampled_from([0.1, 0.9, 0.999, -0.99]), st.integers(-30, 30), st.floats(1e-3, 1e3))
def test_default_rule_is_free_of_scale_and_not_fooled_by_a_slow_rate(rate, exponent, distance):
    target = np.array([1.0, -2.0]) * 10.0**exponent
    solution = solve(CONTRACTION, target * (1 + distance), np.array([rate, 0.05]), target, max_steps=50_000)
    assert solution.converged
    assert_allclose(solution.x, target, rtol=2e-7)


@pytest.mark.parametrize(("rate", "scale", "error"), [(0.5, 1e-15, 3e-5), (0.9, 1e15, 3e-5), (0.999, 1, 1e-3)])
def test_default_rule_fits_float32(rate, scale, error):
    target = np.float32([1.0, -2.0]) * np.float32(scale)
    solution = solve(CONTRACTION, 3 * target, rate, target, max_steps=50_000)
    assert solution.converged and solution.x.dtype == solution.value.dtype == np.float32
    assert_allclose(solution.x, target, rtol=error)


def test_a_limit_of_zero_is_reached():
    assert abs(solve(HALVING, 1.0).x) < 1e-15


def test_a_run_that_is_cut_short_warns_and_keeps_its_iterates():
    with pytest.warns(ConvergenceWarning, match="no convergence in 3 steps") as caught:
        solution = solve(HALVING, 8, max_steps=3, history="iterates")
    assert caught[0].filename == __file__ and solution.status == Status.MAX_STEPS
    assert_array_equal(solution.history.x, [8, 4, 2, 1])


def test_a_history_is_padded_with_nan():
    history = solve(HALVING, 8, max_steps=4, atol=20, history=lambda x: {"twice": 2 * x}).history
    assert_array_equal(history.value, [64, 16, 4, np.nan, np.nan])
    assert_array_equal(history.record["twice"], [16, 8, 4, np.nan, np.nan])


@pytest.mark.parametrize("accelerate", [None, "auto"])
@pytest.mark.parametrize(("turn", "status"), [(9.0, Status.ASCENT), (np.nan, Status.NONFINITE)])
def test_a_failure_returns_the_last_good_iterate(turn, status, accelerate):
    algorithm = Algorithm(lambda x: x**2, lambda x: jnp.where(x > 1, x / 8, turn))
    with pytest.warns(ConvergenceWarning, match="last good iterate"):
        solution = solve(algorithm, 64.0, accelerate=accelerate)
    assert (solution.status, solution.x, solution.value, solution.steps) == (status, 1, 1, 2)


def test_a_slow_creep_upwards_is_ascent():
    with pytest.warns(ConvergenceWarning, match="rose"):
        assert solve(Algorithm(lambda x: x**2, lambda x: x + 1e-13), 1.0, xtol=0).status == Status.ASCENT


@given(st.floats(-1e-4, 1e-4))
def test_cancellation_in_the_objective_is_not_ascent(offset):
    assert solve(NOISY, 5**0.5 + offset).converged


NOISY = Algorithm(lambda x: x**4 - 10 * x**2 + 25, lambda x: 0.9 * x + 0.1 * jnp.cbrt(5 * x))


def test_a_start_outside_the_domain():
    barrier = Algorithm(lambda x: jnp.where(x < 0, jnp.inf, (x - 1) ** 2), lambda x: (jnp.abs(x) + 1) / 2)
    assert_allclose(solve(barrier, -3.0).x, 1, rtol=1e-7)
    with pytest.warns(ConvergenceWarning, match="NaN"):
        solution = solve(Algorithm(jnp.log, lambda x: x), -1.0)
    assert (solution.status, solution.x, solution.steps) == (Status.NONFINITE, -1, 0)


def test_jit_and_vmap_agree_with_untraced_calls_and_isolate_bad_members():
    def run(x0, rate):
        return solve(CONTRACTION, x0, rate, 2.0)

    starts, rates = np.array([5.0, 5.0, 5.0, np.nan, 5.0]), np.array([0.3, 0.9, 1.5, 0.5, np.nan])
    batch = jax.vmap(run)(starts, rates)
    assert list(batch.status) == [0, 0, Status.ASCENT, Status.INVALID_INPUT, Status.NONFINITE]
    assert "2 CONVERGED" in repr(batch)
    for i in (0, 1):
        for alone in (run(starts[i], rates[i]), jax.jit(run)(starts[i], rates[i])):
            assert_allclose([alone.x, alone.steps], [batch.x[i], batch.steps[i]], rtol=1e-14)


def test_pytrees_and_static_arguments():
    def update(x, name, fn):
        return {"a": x["a"] / 2 + 1, "b": (fn(x["b"][0]),)}

    algorithm = Algorithm(lambda x, name, fn: (x[name] - 2) ** 2 + jnp.sum((x["b"][0] - 1) ** 2), update)
    x = solve(algorithm, {"a": 0, "b": (np.array([4, 9]),)}, "a", jnp.sqrt).x
    assert_allclose([x["a"], *x["b"][0]], [2, 1, 1], rtol=1e-6)


def test_a_new_algorithm_sees_new_closed_over_values():
    box = {}
    functions = (lambda x: (x - box["target"]) ** 2, lambda x: x * 0 + box["target"])
    for box["target"] in (1.0, 5.0):
        assert solve(Algorithm(*functions), 0.0).x == box["target"]


def test_new_data_and_tolerances_trace_nothing():
    traces = []

    def update(x, target):
        traces.append(1)
        return (x + target) / 2

    def objective(x, target):
        return jnp.sum((x - target) ** 2)

    algorithm = Algorithm(objective, update)
    for k in (1, 2, 3):
        solve(algorithm, np.zeros(2), np.full(2, k / 2), atol=10.0**-k, max_steps=100 + k)
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("algorithm", "x0", "options", "message"),
    [
        (HALVING, np.nan, {}, "x0 is nan"),
        (HALVING, 1j, {}, "real numbers"),
        (HALVING, {}, {}, "x0 is empty"),
        (HALVING, np.ones(2), {}, "real scalar"),
        (Algorithm(jnp.sum, lambda x: x[1:]), np.ones(2), {}, "update returned shapes"),
        (HALVING, 1.0, {"atol": -1}, "atol is -1"),
        (HALVING, 1.0, {"xtol": np.nan}, "xtol is nan"),
        (HALVING, 1.0, {"max_steps": 2.5}, "max_steps is 2.5"),
        (HALVING, 1.0, {"accelerate": "fast"}, "choose one of 'auto'"),
        (HALVING, 1.0, {"stop": lambda state: state.x}, "one boolean"),
    ],
)
def test_bad_input_is_named(algorithm, x0, options, message):
    with pytest.raises(ValueError, match=message):
        solve(algorithm, x0, **options)


def test_stepping_by_hand_retraces_the_solve():
    whole = solve(MIXTURE, MIXTURE_START, DAYS, accelerate="auto")
    init, step = jaxmm.stepper(MIXTURE, accelerate="auto")
    state, calls = init(MIXTURE_START, DAYS), 0
    while not state.done:
        state, calls = step(state, DAYS), calls + 1
    assert calls == whole.steps and state.evaluations == whole.evaluations
    assert_allclose(step(state, DAYS).x, whole.x, rtol=1e-10)


def test_resuming_continues_counts_and_history():
    first = solve(HALVING, 16.0, atol=50, max_steps=3, history=True)
    second = solve(HALVING, first, atol=3, max_steps=3, history=True)
    assert (second.x, second.steps, second.evaluations) == (1, 4, 6)
    assert_array_equal(second.history.value, [256, 64, 16, 4, 1, np.nan, np.nan])
    with pytest.raises(ValueError, match="same history"):
        solve(HALVING, solve(HALVING, 16.0, atol=50), history=True)


def test_progress_shows_a_bar_and_is_absent_when_off(capsys):
    solve(HALVING, 1.0, atol=0.01, progress=True)
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "5 steps" in shown and "objective=0.0009765625" in shown
    assert "callback" not in str(jax.make_jaxpr(lambda x: solve(HALVING, x))(1.0))


def test_import_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxmm; assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
