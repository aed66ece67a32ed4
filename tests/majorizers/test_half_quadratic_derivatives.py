"""The derivative of a large half-quadratic solution, which comes from the Hessian of the objective."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from jaxmm import majorizers, solve
from jaxmm._linalg.conjugate import conjugate_residuals
from jaxmm.majorizers import losses

RNG = np.random.default_rng(0)
SIDE = 23  # the least that gives over 500 pixels
PICTURE = np.kron(RNG.random((4, 4)), np.ones((6, 6)))[:SIDE, :SIDE]
BLUR = linalg.toeplitz(np.exp(-(np.arange(SIDE) ** 2) / 2)) / 2.5
SEEN = BLUR @ PICTURE @ BLUR + 0.02 * RNG.normal(size=PICTURE.shape)


def residuals(x, strength, seen):
    blur = BLUR.astype(x.dtype)
    return blur @ x @ blur - seen, jnp.diff(x, axis=0), jnp.diff(x, axis=1)


def deblurring(edge):
    return majorizers.half_quadratic((losses.squared(), edge, edge), residuals, weights=lambda s, _: (1, s, s))


def hyperbola(r):
    return 0.05 * jnp.sqrt(0.05**2 + r**2)


SMOOTH = deblurring(hyperbola)


def error(strength, seen=SEEN, algorithm=SMOOTH, **options):
    restored = solve(algorithm, seen, strength, seen, **options).x
    return jnp.sum((restored - PICTURE.astype(seen.dtype)) ** 2)


def by_differences(fn, at, step=1e-5):
    return (fn(at + step) - fn(at - step)) / (2 * step)


def slope_of_error(algorithm=SMOOTH):
    return by_differences(lambda strength: error(strength, algorithm=algorithm, xtol=1e-13), 0.1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("edge", [losses.huber(0.05), losses.cauchy(0.3), hyperbola])
def test_the_gradient_in_the_strength(edge):
    algorithm = deblurring(edge)
    found = jax.grad(error)(0.1, algorithm=algorithm, accelerate="auto")
    assert_allclose(found, slope_of_error(algorithm), rtol=1e-5)


@pytest.mark.exhaustive
def test_an_early_stop_and_float32_give_a_rough_gradient():
    expected = slope_of_error()
    assert_allclose(jax.grad(error)(0.1, accelerate="auto", rtol=1e-6), expected, rtol=0.01)
    strengths = np.float32([0.1, 0.1])
    found = jax.jit(jax.vmap(jax.grad(lambda strength: error(strength, SEEN.astype(np.float32)))))(strengths)
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=0.01)


@pytest.mark.exhaustive
def test_a_run_that_stops_before_the_hessian_has_settled_gives_nan_and_no_wrong_slope():
    algorithm = deblurring(losses.huber(0.005))
    slope = jax.jit(jax.grad(lambda strength, rtol: error(strength, algorithm=algorithm, rtol=rtol)))
    found = np.array([slope(0.1, rtol) for rtol in 10.0 ** -np.arange(2, 16)])
    assert np.isnan(found[0]) and np.isfinite(found[-1])
    assert_allclose(found[np.isfinite(found)], slope_of_error(algorithm), rtol=0.1)


def test_only_a_smooth_loss_is_differentiated_by_its_hessian():
    given = (hyperbola, losses.tukey(), jnp.abs, lambda r: jnp.abs(r) ** 1.5, losses.absolute())
    assert [deblurring(edge).update.is_smooth() for edge in given] == [True, True, False, False, False]


@pytest.mark.exhaustive
def test_forward_and_second_derivatives_in_other_units():
    algorithm = deblurring(losses.cauchy(3e5))
    move = 1e6 * np.cos(np.arange(SIDE**2.0)).reshape(SIDE, SIDE)

    def moved(t):
        return error(0.1, 1e6 * SEEN + t * move, algorithm, xtol=1e-7)

    first = jax.jit(jax.grad(moved))
    slope, bend = jax.jvp(first, (0.0,), (1.0,))
    assert_allclose(slope, by_differences(moved, 0.0), rtol=1e-5)
    assert_allclose(bend, by_differences(first, 0.0), rtol=1e-4)


@pytest.mark.exhaustive
def test_a_level_that_the_objective_leaves_open_has_no_derivative_unless_it_is_declared():
    jumps = RNG.normal(size=599)
    free = majorizers.half_quadratic(losses.squared(), lambda x, size: jnp.diff(x) - size * jumps, inner_steps=600)

    def slopes(algorithm):
        def measures(size):
            x = solve(algorithm, np.zeros(600), size).x
            return jnp.stack([x[-1] - x[0], x[0]])

        return jax.jacrev(measures)(1.0)

    assert_allclose(slopes(free), [jumps.sum(), np.nan], rtol=1e-6)
    declared = dataclasses.replace(free, symmetries=lambda x, _: jnp.ones((1, 600)))
    assert_allclose(slopes(declared), [jumps.sum(), -np.cumsum(jumps).sum() / 600], rtol=1e-6)


def test_conjugate_residuals_solve_a_singular_system_or_leave_a_residual():
    root = RNG.normal(size=(30, 20))
    matrix = root @ root.T
    solved = jax.jit(lambda b: conjugate_residuals(lambda v: matrix @ v, b, 1e-12))
    inside, outside = root[:, 0], RNG.normal(size=30)
    assert_allclose(solved(1e-9 * inside)[0], 1e-9 * np.linalg.pinv(matrix) @ inside, rtol=1e-7)
    assert not solved(np.zeros(30))[0].any()
    x, rounding = solved(outside)
    assert np.linalg.norm(matrix @ x - outside) > 0.1 > rounding
