import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Algorithm, ConvergenceWarning, Status, majorizers, solve
from tests.problems import CONTRACTION, DAYS, MIXTURE, MIXTURE_START, slope

# The minimum is target / (1 + penalty), and its value rises with the penalty.
SHRINK = Algorithm(
    lambda x, penalty, target: jnp.sum((x - target) ** 2 + penalty * x**2),
    lambda x, penalty, target: 0.9 * x + 0.1 * target / (1 + penalty),
)
TARGET = np.array([4.0, 8])


def growing(step, target):
    return optax.linear_schedule(0.0, 3.0, 30)(step), target


def late(step, target):
    return jnp.where(step < 1500, 0.0, 3.0), target


@pytest.mark.portable
@pytest.mark.parametrize("accelerate", [None, "auto", "momentum"])
def test_a_growing_penalty_is_no_ascent(accelerate):
    solution = solve(SHRINK, TARGET, TARGET, schedule=growing, accelerate=accelerate)
    assert_allclose([*solution.x, solution.value], [1, 2, 60], rtol=1e-6)
    assert accelerate != "auto" or solution.evaluations < 50


def test_an_optax_schedule_as_it_is():
    follow = Algorithm(lambda x, goal: (x - goal) ** 2, lambda x, goal: (x + goal) / 2)
    assert_allclose(solve(follow, 0.0, schedule=optax.cosine_decay_schedule(1.0, 50, alpha=0.1)).x, 0.1, rtol=1e-7)


def test_the_default_rule_waits_for_a_late_change():
    solution = solve(SHRINK, np.zeros(2), TARGET, schedule=late)
    assert solution.steps > 1500
    assert_allclose(solution.x, [1, 2], rtol=1e-6)


def test_a_step_that_rises_under_its_own_arguments_is_ascent():
    with pytest.warns(ConvergenceWarning, match="rose after 5 steps"):
        solve(CONTRACTION, 0.0, schedule=lambda step: (jnp.where(step < 5, 0.5, 1.5), 1.0 + step))


def test_resuming_and_stepping_go_on_with_the_schedule():
    whole = solve(SHRINK, TARGET, TARGET, schedule=growing)
    part = solve(SHRINK, TARGET, TARGET, schedule=growing, stop=lambda state, _: state.steps == 10)
    resumed = solve(SHRINK, part, TARGET, schedule=growing)
    assert resumed.steps == whole.steps
    init, step = jaxmm.stepper(SHRINK, schedule=growing)
    state = init(TARGET, TARGET)
    for _ in range(10):
        state = step(state, TARGET)
    assert_allclose([resumed.x, state.x], [whole.x, part.x], rtol=1e-13)


def test_derivatives_in_the_schedule_itself_over_a_batch():
    def end(most):
        return solve(SHRINK, TARGET, schedule=lambda step: (jnp.minimum(step / 4, most), TARGET)).x[0]

    assert_allclose(jaxmm.batch(jax.grad(end))(np.array([1.0, 3])), [-1, -1 / 4], rtol=1e-6)


def test_what_has_no_meaning_is_refused():
    with pytest.raises(ValueError, match="must return the tuple"):
        solve(SHRINK, TARGET, TARGET, schedule=lambda step, target: step)
    with pytest.raises(ValueError, match="need not descend"):
        solve(majorizers.stochastic(lambda x: x, lambda s: s), 1.0, 0.5, aux=0.0, accelerate="auto")
    with pytest.raises(ValueError, match="no derivatives pass"):
        jaxmm.stepper(SHRINK, derivatives="unrolled")


@pytest.mark.portable
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_unrolled_derivatives_are_those_of_the_steps_taken(mode):
    def run(start, target, atol):
        solution = solve(CONTRACTION, start, 0.5, target, atol=atol, max_steps=7, derivatives="unrolled")
        return solution.x, solution.steps

    slopes, steps = jax.jit(jax.vmap(mode(run, (0, 1), has_aux=True), (None, None, 0)))(0.0, 1.0, np.array([0, 0.05]))
    assert steps.tolist() == [7, 3]
    assert_allclose(slopes, [0.5**steps, 1 - 0.5**steps])


def test_unrolled_derivatives_follow_a_schedule_and_aux():
    def update(x, last, share, target):
        return x + share * (target - x) + (x - last) / 10, x

    def by_hand(share):
        x = last = 0.0
        for step in range(6):
            x, last = update(x, last, share / (1 + step), 2.0)
        return x

    def by_solve(share):
        algorithm = Algorithm(None, update, has_aux=True)
        options = {"schedule": lambda step: (share / (1 + step), 2.0), "max_steps": 6, "derivatives": "unrolled"}
        return solve(algorithm, 0.0, aux=0.0, **options).x

    assert_allclose(jax.jit(jax.value_and_grad(by_solve))(0.5), jax.value_and_grad(by_hand)(0.5))


@pytest.mark.thorough
@pytest.mark.parametrize("accelerate", ["auto", "squarem", "momentum"])
def test_unrolled_derivatives_pass_through_extrapolations(accelerate):
    @jax.jit
    @jax.value_and_grad
    def estimate(days):
        return solve(MIXTURE, MIXTURE_START, days, max_steps=9, accelerate=accelerate, derivatives="unrolled").x[1]

    direction = np.random.default_rng(0).standard_normal(10)
    assert_allclose(estimate(DAYS)[1] @ direction, slope(lambda days: estimate(days)[0], DAYS, direction), rtol=1e-5)


def test_unrolled_memory_grows_as_the_root_of_the_steps():
    def gradient(target):
        return jax.grad(
            lambda t: solve(CONTRACTION, 0 * t, t / 2, t, max_steps=10_000, derivatives="unrolled").x.sum()
        )(target)

    target = np.ones(1000)
    assert jax.jit(gradient).lower(target).compile().memory_analysis().temp_size_in_bytes < 500 * target.nbytes


def test_a_failed_unrolled_run_has_no_derivative():
    def run(rate):
        solution = solve(CONTRACTION, 0.0, rate, 1.0, max_steps=5, derivatives="unrolled")
        return solution.x, solution.status

    slopes, status = jax.vmap(jax.grad(run, has_aux=True))(np.array([0.5, 2]))
    assert status.tolist() == [Status.MAX_STEPS, Status.ASCENT]
    assert_allclose(slopes, [-5 * 0.5**4, np.nan])
