"""State that is carried along, objectives that rise or are absent, and iterates of any kind."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmm
from jaxmm import Algorithm, ConvergenceWarning, Status, majorizers, solve
from tests.problems import CONTRACTION

pytestmark = pytest.mark.portable
RNG = np.random.default_rng(0)
PLAIN_AND_AUTO = pytest.mark.parametrize("accelerate", [None, "auto"])
RATES = np.array([0.5, 0.9, 0.99])


def _counting(x, aux, target):
    key = jax.random.split(aux["key"])[0]
    return CONTRACTION.update(x, RATES, target), {
        "count": aux["count"] + 1,
        "key": key,
        "total": aux["total"] + x.sum(),
    }


COUNTING = Algorithm(lambda x, aux, target: jnp.sum((x - target) ** 2), _counting, has_aux=True)
AUX = {"count": np.int16(0), "key": jax.random.key(0), "total": 0}


@PLAIN_AND_AUTO
def test_aux_follows_the_accepted_steps_and_takes_no_part_in_the_rest(accelerate):
    solution = solve(COUNTING, np.zeros(3), 2.0, aux=AUX, accelerate=accelerate)
    assert solution.steps == solve(CONTRACTION, np.zeros(3), RATES, 2.0, accelerate=accelerate).steps
    assert solution.aux["count"] == solution.steps and solution.aux["count"].dtype == np.int16
    assert solution.aux["key"] == jax.lax.fori_loop(0, solution.steps, lambda _, k: jax.random.split(k)[0], AUX["key"])
    assert_allclose(jaxmm.rate(COUNTING, solution, 2.0), 0.99)


def test_aux_in_batches_steps_and_resumed_runs():
    def run(target):
        return solve(COUNTING, np.zeros(3), target, aux=AUX, atol=1e-3)

    runs = jaxmm.batch(run)(np.array([1.0, 50]))
    assert_array_equal(runs.aux["count"], runs.steps)
    resumed = solve(COUNTING, jax.tree.map(lambda a: a[0], runs), 1.0, atol=1e-6)
    assert resumed.aux["count"] == resumed.steps > runs.steps[0]
    init, step = jaxmm.stepper(COUNTING)
    assert step(step(init(np.zeros(3), 1.0, aux=AUX), 1.0), 1.0).aux["count"] == 2


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_pass_through_a_cache_but_not_a_running_total(mode):
    def update(x, aux, a):
        new = x - aux["size"] * aux["slope"]
        return new, aux | {"slope": a * new - 1, "total": aux["total"] + x}

    algorithm = Algorithm(lambda x, aux, a: a * x**2 / 2 - x, update, has_aux=True)

    def outputs(a):
        solution = solve(algorithm, 0.0, a, aux={"size": 0.1, "slope": -1.0, "total": 0.0})
        return solution.x, solution.aux["total"]

    assert_allclose(mode(outputs)(4.0), [-1 / 16, np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "aux", "message"),
    [
        (CONTRACTION, 1, "has_aux=True"),
        (Algorithm(None, lambda x, aux, *_: x, has_aux=True), 1, r"the pair \(x, aux\)"),
        (Algorithm(None, lambda x, aux, *_: (x, jnp.ones(2)), has_aux=True), np.ones(3), "aux of shapes"),
        (Algorithm(None, lambda x, aux, *_: (x, aux / 2), has_aux=True), np.int32(1), "floats for an aux"),
    ],
)
def test_a_mismatch_of_aux_is_named(algorithm, aux, message):
    with pytest.raises(ValueError, match=message):
        solve(algorithm, 1.0, 0.5, 0.0, aux=aux)


@PLAIN_AND_AUTO
def test_labels_counters_and_keys_inside_x_are_carried(accelerate):
    def update(x):
        centre = (x["centre"] + x["lazy"] + 6) / 4
        labels = jnp.argmin(jnp.abs(jnp.arange(4)[:, None] - centre), axis=1)
        return {"centre": centre, "lazy": centre[0], "labels": labels, "count": x["count"] + 1, "key": x["key"]}

    start = {"centre": np.zeros(2), "lazy": 0, "labels": np.ones(4, int), "count": 0, "key": jax.random.key(1)}
    solution = solve(Algorithm(lambda x: jnp.sum((x["centre"] - 3) ** 2), update), start, accelerate=accelerate)
    x = solution.x
    assert solution.converged and x["count"] == solution.steps and x["key"] == start["key"]
    assert x["labels"].dtype.kind == x["count"].dtype.kind == "i"
    assert_allclose([*x["centre"], x["lazy"]], 3, rtol=1e-6)


def test_an_integer_start_is_not_truncated_by_a_cast():
    halving = jaxmm.blocks(lambda p: (p["a"] - 0.5) ** 2 + p["b"] ** 2, {"a": lambda p: (p["a"] + 0.5) / 2})
    assert_allclose(solve(halving, {"a": 4, "b": 1.0}).x["a"], 0.5, rtol=1e-6)


HILL = Algorithm(
    lambda x, top: top - jnp.cosh(x - top),
    lambda y, top: y - jnp.tanh(y - top) / 10,
    maximize=True,
)


@PLAIN_AND_AUTO
def test_maximizing_reports_the_users_sign(accelerate):
    solution = solve(HILL, 0.0, 3.0, accelerate=accelerate, history=True, stop=None)
    assert_allclose([solution.x, solution.value, solution.history.value[0]], [3, 2, 3 - np.cosh(3)], rtol=1e-6)
    assert_allclose(jax.grad(lambda top: solve(HILL, 0.0, top, accelerate=accelerate).value)(3.0), 1, rtol=1e-6)


def test_a_stop_sees_the_sign_of_a_maximized_objective():
    assert solve(HILL, 0.0, 3.0, stop=lambda state, _: state.value > 1).value < 1.2


def test_maximizing_in_starts_and_checks():
    waves = Algorithm(lambda x: jnp.cos(x) - x**2 / 100, lambda y: y - jnp.sin(y) / 2 - y / 100, maximize=True)
    assert_allclose(jaxmm.multistart(waves, np.array([6.0, 1, -6])).best.value, 1)
    minorized = dataclasses.replace(
        waves, surrogate=lambda x, y: waves.objective(y) + 2 * (waves.update(y) - y) * (x - y) - (x - y) ** 2
    )
    assert jaxmm.check(minorized, 1.0).ok
    with pytest.raises(ValueError, match="each step lowers"):
        majorizers.weighted_sum([minorized])


def test_a_first_step_the_wrong_way_suggests_the_other_sense():
    with pytest.warns(ConvergenceWarning, match="pass maximize=True"):
        assert solve(Algorithm(HILL.objective, HILL.update), 0.0, 3.0).status == Status.ASCENT


COSINE = Algorithm(None, lambda x, a: a * jnp.cos(x))


@pytest.mark.parametrize("accelerate", [None, "auto", "squarem"])
def test_a_bare_fixed_point_map(accelerate):
    dottie = 0.7390851332151607
    solution = solve(COSINE, 0.0, 1.0, accelerate=accelerate)
    assert_allclose([solution.x, solution.value], [dottie, 0], atol=2e-6)
    assert accelerate != "auto" or solution.evaluations < 20
    slope = jax.grad(lambda a: solve(COSINE, 0.0, a, accelerate=accelerate).x)(1.0)
    assert_allclose(slope, dottie / (1 + np.sin(dottie)), rtol=1e-6)


def test_what_needs_an_objective_says_so():
    assert_allclose(jaxmm.diagnose(COSINE, solve(COSINE, 0.0, 1.0), 1.0).rate, 0.673612, atol=1e-6)
    with pytest.raises(ValueError, match="use xtol"):
        solve(COSINE, 0.0, 1.0, atol=1e-3)
    with pytest.raises(ValueError, match="nothing to check"):
        jaxmm.check(COSINE, 0.0, 1.0)


def test_a_residual_that_first_grows_for_long_is_no_stall():
    logistic = Algorithm(None, lambda x: x + 0.01 * x * (1 - x))
    assert_allclose(solve(logistic, 1e-6).x, 1, rtol=1e-6)


DESIGN = RNG.standard_normal((8, 3, 2)) @ [1, 1j]
RESPONSE = RNG.standard_normal((8, 2)) @ [1, 1j]
BOUND = np.linalg.norm(DESIGN, 2) ** 2


def misfit(x, y):
    return jnp.sum(jnp.abs(DESIGN @ x - y) ** 2)


LANDWEBER = Algorithm(misfit, lambda x, y: x - DESIGN.conj().T @ (DESIGN @ x - y) / BOUND)


@pytest.mark.parametrize("accelerate", [None, "auto", "squarem", "momentum"])
def test_complex_least_squares(accelerate):
    solution = solve(LANDWEBER, np.zeros(3, complex), RESPONSE, accelerate=accelerate, history="iterates")
    assert_allclose(solution.x, np.linalg.lstsq(DESIGN, RESPONSE)[0], atol=1e-6)
    assert solution.history.x[solution.steps, 0] == solution.x[0]


@pytest.mark.thorough
def test_complex_rates_derivatives_and_builders():
    start, best = np.zeros(3, complex), np.linalg.lstsq(DESIGN, RESPONSE)[0]
    assert_allclose(jaxmm.diagnose(LANDWEBER, best, RESPONSE).rate, 1 - np.linalg.cond(DESIGN) ** -2)
    assert jaxmm.jacobian(LANDWEBER, best, RESPONSE).shape == (6, 6)
    gradient = jax.grad(lambda y: solve(LANDWEBER, start, y).x[0].imag)(RESPONSE)
    assert_allclose(gradient, -1j * np.linalg.pinv(DESIGN)[0], atol=1e-7)
    for built in (majorizers.quadratic(misfit, 2 * BOUND), majorizers.proximal_point(misfit)):
        assert_allclose(solve(built, start, RESPONSE).x, best, atol=1e-6)
    with pytest.raises(ValueError, match="give the start a complex dtype"):
        solve(LANDWEBER, np.zeros(3), RESPONSE)
