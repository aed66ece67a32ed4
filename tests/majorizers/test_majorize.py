import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import majorize, solve
from tests.problems import assert_descends


def entropy(x, a):
    return jnp.sum(a * x - jnp.log(x))


def bound(x, y, a):
    return jnp.sum(a * x - jnp.log(y) + y / x - 1)


@pytest.mark.thorough
@pytest.mark.parametrize("size", [3, 100])
def test_numerical_steps_stay_in_the_domain_and_have_the_exact_derivatives(size):
    # The surrogate is unbounded below for negative x, where the objective is NaN.
    algorithm, a = majorize(entropy, bound), np.linspace(0.5, 20, size)
    assert_allclose(jaxmm.jacobian(algorithm, np.full(size, 9.0), a), np.diag(0.5 / np.sqrt(9 * a)), atol=1e-7)
    x, tangent = jax.jvp(lambda a: solve(algorithm, np.full(size, 9.0), a).x, (a,), (np.ones(size),))
    assert_allclose([x, tangent], [1 / a, -1 / a**2], rtol=1e-5)


def test_an_optax_optimizer_descends_even_with_too_long_a_step():
    a = np.array([1.0, 2.0])
    solution = solve(majorize(entropy, bound, optax.sgd(50.0), inner_steps=3), np.full(2, 5.0), a, history=True)
    assert_descends(solution)
    assert_allclose(solution.x, 1 / a, rtol=1e-5)
    one_step = majorize(entropy, bound, optax.sgd(0.1), inner_steps=1)
    assert_allclose(jaxmm.jacobian(one_step, 1 / a, a), np.diag(1 - 0.1 * a**2), atol=1e-12)


def test_majorized_constraints_keep_iterates_feasible():
    # The nearest point outside the unit disc; the constraint is concave, so its tangent majorizes it.
    def distance(x, target):
        return jnp.sum((x - target) ** 2)

    algorithm = majorize(distance, lambda x, y, t: distance(x, t), constraints=lambda x, y, t: 1 + y @ y - 2 * x @ y)
    target = np.array([0.3, 0.4])
    solution = solve(algorithm, np.array([1.0, 0]), target, history="iterates", max_steps=100)
    assert np.nanmin(np.sum(solution.history.x**2, axis=1)) >= 1
    assert_allclose(solution.x, [0.6, 0.8], atol=1e-6)
    assert_allclose(jaxmm.rate(algorithm, solution, target), 0.5, atol=1e-5)


def test_a_false_majorizer_is_not_hidden():
    with pytest.warns(jaxmm.ConvergenceWarning, match="rose"):
        solve(majorize(lambda x: x**2, lambda x, y: y**2 + 2 * y * (x - y) + 0.1 * (x - y) ** 2), 1.0)
