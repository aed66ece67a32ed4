import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm import Algorithm, solve
from tests.problems import CONTRACTION, DAYS, MIXTURE, MIXTURE_START, slope

pytestmark = pytest.mark.portable


def test_first_and_second_derivatives_in_a_closed_over_value():
    def reciprocal(a, power):
        algorithm = Algorithm(lambda x: a * x - jnp.log(x), lambda x: (x / a) ** (1 / power))
        solution = solve(algorithm, 1.0, xtol=1e-14)
        return jnp.stack([solution.x, solution.value])  # 1 / a and 1 + log a

    assert_allclose(jax.jacrev(jax.jit(reciprocal))(4.0, 2), [-1 / 16, 1 / 4])
    assert_allclose(jax.hessian(reciprocal)(4.0, 2), [2 / 64, -1 / 16])


@pytest.mark.parametrize("accelerate", [None, "auto"])
@pytest.mark.thorough
def test_a_slow_em_matches_finite_differences(accelerate):
    @jax.jit
    def estimate(days):
        return solve(MIXTURE, MIXTURE_START, days, xtol=1e-13, accelerate=accelerate).x[1]

    direction = np.random.default_rng(0).standard_normal(10)
    expected = slope(estimate, DAYS, direction, 1e-3)
    assert_allclose(jax.grad(estimate)(DAYS) @ direction, expected, rtol=1e-5)
    assert_allclose(jax.jvp(estimate, (DAYS,), (direction,))[1], expected, rtol=1e-5)


def test_the_value_follows_a_moving_constraint():
    capped = Algorithm(lambda x, cap: (x - 3) ** 2, lambda x, cap: jnp.minimum((x + 3) / 2, cap))
    assert_allclose(
        jax.vmap(jax.grad(lambda cap: solve(capped, 0.0, cap).value))(np.array([1.0, 5])), [-4, 0], atol=1e-9
    )


def test_an_undeclared_symmetry_leaves_invariant_gradients_right():
    def update(x, c):
        return x + 0.1 * (c - x.sum())

    algorithm = Algorithm(lambda x, c: (x.sum() - c) ** 2, update)
    assert_allclose(jax.grad(lambda c: solve(algorithm, np.arange(3.0), c).x.sum() ** 2)(2.0), 4, rtol=1e-6)


def test_a_large_slow_system_in_memory_that_ignores_the_steps():
    rates = np.linspace(0, 0.999, 500)

    def gradient(steps):
        fn = jax.grad(lambda t: jnp.sum(solve(CONTRACTION, t + 1, rates, t, max_steps=steps).x ** 2))
        return jax.jit(fn).lower(rates).compile()

    short, long = gradient(10), gradient(100_000)
    assert short.memory_analysis().temp_size_in_bytes == long.memory_analysis().temp_size_in_bytes
    assert_allclose(long(rates), 2 * rates, atol=1e-5)


def test_rates_that_crowd_towards_one():
    gaps = np.logspace(-6, 0, 300)
    algorithm = Algorithm(lambda x, b: jnp.sum(gaps * x * x / 2 - b * x), lambda x, b: (1 - gaps) * x + b)
    assert_allclose(jax.grad(lambda b: solve(algorithm, np.ones(300), b).x.sum())(gaps), 1 / gaps, rtol=1e-6)
