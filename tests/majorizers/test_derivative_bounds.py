"""Hölder's and Taylor's bounds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxmm
from jaxmm import majorizers as mm

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 2)), RNG.standard_normal(12)


def powers(x):
    """Its gradient has the exponent 1/2, and in two variables the constant 2^(3/4)."""
    return jnp.sum(jnp.abs(x) ** 1.5) / 1.5


@pytest.mark.parametrize("line", [None, np.array([1.0, 3]), np.array([-2e-9, 1e-9])])
def test_the_holder_step_is_that_of_ortega_and_rheinboldt(line):
    y = np.array([4.0, 1])
    gradient = np.sqrt(y)
    p = gradient if line is None else line * np.sign(line @ gradient)
    length = (p @ gradient / (2 * np.linalg.norm(p))) ** 2 / np.linalg.norm(p)
    algorithm = mm.holder(powers, 2.0, 0.5, direction=None if line is None else lambda y: line)
    assert_allclose(jax.jit(algorithm.update)(y), y - length * p)


HOLDER_GAP = jax.jit(lambda x, y: mm.holder(powers, 2**0.75, 0.5).surrogate(x, y) - powers(x))


@given(st.lists(st.floats(-5, 5).filter(lambda t: abs(t) > 1e-9), min_size=4, max_size=4))
def test_the_holder_surrogate_majorizes(entries):
    assert HOLDER_GAP(*np.reshape(entries, (2, 2))) >= -1e-12


def test_with_the_exponent_1_the_rate_is_that_of_a_quadratic():
    for direction in (None, lambda y: 2 * y):
        algorithm = mm.holder(lambda x: x @ (np.array([1, 3]) * x) / 2, 4.0, 1, direction=direction)
        assert_allclose(jax.jit(jax.jacfwd(algorithm.update))(np.zeros(2)), np.diag([3 / 4, 1 / 4]))


@pytest.mark.exhaustive
def test_a_regression_by_the_power_three_halves():
    def loss(x, b):
        return powers(A @ x - b)

    def reference(b):
        return optimize.root(lambda x: A.T @ (np.sign(A @ x - b) * np.abs(A @ x - b) ** 0.5), np.zeros(2), tol=1e-13).x

    algorithm = mm.holder(loss, 2**0.5 * np.sum(np.linalg.norm(A, axis=1) ** 1.5), 0.5)
    assert jaxmm.check(algorithm, np.ones(2), B).ok
    solution = jaxmm.solve(algorithm, np.ones(2), B, accelerate="squarem")
    assert solution.converged
    assert_allclose(solution.x, reference(B), atol=1e-6)


@pytest.mark.exhaustive
def test_holder_steps_that_vanish_on_a_slope_are_not_convergence():
    underflowing = mm.holder(jnp.cos, 3.0, 0.1)
    one_line = mm.holder(lambda x: jnp.sum(jnp.cos(x)), 1.0, 1, direction=lambda y: np.array([1.0, 0]))
    for algorithm, start in [(underflowing, 3.1), (one_line, np.array([np.pi, 2]))]:
        with pytest.warns(jaxmm.ConvergenceWarning):
            assert jaxmm.solve(algorithm, start).status == jaxmm.Status.STALLED
    assert jaxmm.solve(underflowing, np.pi).converged
    assert jaxmm.solve(mm.holder(powers, 2**0.75, 0.5), np.array([4.0, 1])).converged


@pytest.mark.parametrize(
    ("f", "degree", "printed"),
    [
        (jnp.exp, 0, lambda x, y: np.exp(y) + (x - y) * np.exp(x)),
        (jnp.log, 0, lambda x, y: np.log(y) + (x - y) / y),
        (jnp.exp, 1, lambda x, y: np.exp(y) * (1 + x - y) + (x - y) ** 2 * np.exp(np.maximum(x, y)) / 2),
        (lambda x: -jnp.log(x), 1, lambda x, y: -np.log(y) - (x - y) / y + ((x - y) / np.minimum(x, y)) ** 2 / 2),
    ],
)
def test_the_largest_remainder_gives_the_books_majorizers(f, degree, printed):
    x, y = RNG.uniform(0.1, 3, (2, 20))
    assert_allclose(jax.jit(jax.vmap(mm.taylor(f, degree).surrogate))(x, y), printed(x, y), atol=1e-13)


def test_a_peak_inside_the_segment_is_found_with_its_derivatives():
    # The slope of x - (x - 1)³ / 3 is largest at 1, where it is 1. So there g(x, y) = f(y) + x - y.
    surrogate = mm.taylor(lambda x: x - (x - 1) ** 3 / 3, 0).surrogate
    found = jax.jit(lambda x: [fn(x, 0.0) for fn in (surrogate, jax.grad(surrogate), jax.hessian(surrogate))])(2.7)
    assert_allclose(found, [1 / 3 + 2.7, 1, 0], atol=1e-12)


@pytest.mark.parametrize("degree", [1, 3, 4])
def test_the_polynomial_and_its_bound(degree):
    x, y = np.array([0.3, -1]), np.array([1.0, 0.5])
    series = sum(np.exp(y.sum()) * (x - y).sum() ** k / math.factorial(k) for k in range(degree + 1))
    rest = 7 * np.linalg.norm(x - y) ** (degree + 1) / math.factorial(degree + 1)
    assert_allclose(jax.jit(mm.taylor(lambda x: jnp.exp(x.sum()), degree, 7.0).surrogate)(x, y), series + rest)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("degree", "bounded", "rate"), [(0, False, 0.5), (1, False, 0), (3, True, 0), (4, True, 0)])
def test_a_logistic_regression_by_taylors_theorem(degree, bounded, rate):
    def loss(x):
        return jnp.sum(jnp.log1p(jnp.exp(A @ x)))

    bound = np.abs(mm.logistic_bounds(degree + 1)).max() * np.sum(np.linalg.norm(A, axis=1) ** (degree + 1))
    algorithm = mm.taylor(loss, degree, bound if bounded else None)
    verdict = jaxmm.check(algorithm, np.ones(2), domain=lambda x: x @ x < 400)
    assert verdict.ok, verdict
    solution = jaxmm.solve(algorithm, np.ones(2))
    assert_allclose(solution.x, optimize.root(lambda x: A.T @ special.expit(A @ x), np.zeros(2)).x, atol=1e-6)
    assert_allclose(jaxmm.rate(algorithm, solution), rate, atol=1e-5)


def test_the_logistic_bounds():
    printed = [(0, 1), (0, 1 / 4), (-(3**0.5) / 18, 3**0.5 / 18), (-1 / 8, 1 / 24)]
    assert_allclose([mm.logistic_bounds(order) for order in (1, 2, 3, 4)], printed, atol=1e-15)
    # From the poles at the odd multiples of iπ: f⁽ʳ⁾(x) = -(r - 1)! Σ (iπk - x)⁻ʳ.
    x, poles = np.linspace(-3, 3, 6001), 1j * np.pi * np.arange(-41, 42, 2)[:, None]
    for order in (7, 12, 19, 20):
        values = -math.factorial(order - 1) * np.sum((poles - x) ** -order, axis=0).real
        assert_allclose(mm.logistic_bounds(order), [values.min(), values.max()], rtol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mm.holder(powers, 0.0, 0.5), "constant is 0"),
        (lambda: mm.holder(powers, [1.0, 2], 0.5), "constant has shape"),
        (lambda: mm.holder(powers, 1.0, 1.5), "exponent is 1.5; it must be positive and at most 1"),
        (lambda: mm.holder(powers, 1.0, 1, direction=np.ones(2)), "direction is .* function"),
        (lambda: mm.holder(powers, 1.0, 1, direction=jnp.sum).update(np.ones(2)), "direction returned shapes"),
        (lambda: mm.holder(powers, lambda y: y, 1).update(np.ones(2)), "constant returned shape"),
        (lambda: mm.taylor(powers, 2.5), "degree is 2.5"),
        (lambda: mm.taylor(powers, 0, 1.0), "leave bound out"),
        (lambda: mm.taylor(powers, 3, -1.0), "bound is -1"),
        (lambda: mm.logistic_bounds(0), "order is 0"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
