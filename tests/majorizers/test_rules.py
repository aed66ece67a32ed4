"""Majorizers that are made from others."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmm
from jaxmm import majorizers as mm

COSINE = mm.quadratic(jnp.cos, 1.0)
BOX = jaxmm.spaces.box(0, 5)
CORNERS = np.array([[0.0, 0], [4, 0], [1, 3], [2, 1]])  # the least circle passes through the first three
CIRCLE = mm.maximum([mm.quadratic(lambda x, p, k=k: jnp.sum((x - p[k]) ** 2), 3.0) for k in range(4)])


def circumcentre(p):
    return jnp.linalg.solve(2 * (p[1:3] - p[0]), jnp.sum(p[1:3] ** 2 - p[0] ** 2, axis=1))


@pytest.mark.thorough
def test_the_least_circle_around_some_points():
    solution = jaxmm.solve(CIRCLE, np.zeros(2), CORNERS)
    assert solution.converged
    assert_allclose([*solution.x, solution.value], [2, 1, 5], atol=1e-9)
    # Between two points the centre slides along their bisector, at the rate 1 - 2/3 of either part.
    obtuse = np.array([[0.0, 0], [4, 0], [1, 1], [2, -1]])
    assert_allclose(jaxmm.solve(CIRCLE, np.ones(2), obtuse).x, [2, 0], atol=1e-6)
    assert_allclose(jaxmm.rate(CIRCLE, np.array([2.0, 0]), obtuse), 1 / 3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e-5), (np.float32, 1e3)])
def test_the_derivatives_of_a_minimax_point(dtype, unit):
    corners = (unit * CORNERS).astype(dtype)
    found = jax.jit(jax.jacrev(lambda p: jaxmm.solve(CIRCLE, np.zeros(2, dtype), p).x))(corners)
    assert_allclose(found, jax.jacrev(circumcentre)(CORNERS), atol=1e-4 if dtype == np.float32 else 1e-8)


@pytest.mark.exhaustive
def test_the_chebyshev_line_on_which_coordinate_descent_stalls():
    errors = [lambda p, t=t, s=s: s * (t**2 - p[1] * t - p[0]) for t in np.linspace(0, 1, 5) for s in (1, -1)]
    solution = jaxmm.solve(mm.maximum([mm.exact(error) for error in errors]), np.array([0.5, 0]))
    assert solution.converged
    assert_allclose([*solution.x, solution.value], [-1 / 8, 1, 1 / 8], atol=1e-12)


@pytest.mark.exhaustive
def test_chebyshev_regressions_with_predictors_in_very_different_units():
    errors = [lambda x, a, b, k=k, s=s: s * (a[k] @ x - b[k]) for k in range(6) for s in (1, -1)]
    algorithm = mm.maximum([mm.exact(error) for error in errors])
    rng, ones = np.random.default_rng(1), np.ones((6, 1))
    for _ in range(150):
        a, b = rng.standard_normal((6, 3)), rng.standard_normal(6)
        best = optimize.linprog([0, 0, 0, 1], np.block([[a, -ones], [-a, -ones]]), np.r_[b, -b], bounds=(None, None))
        solution = jaxmm.solve(algorithm, np.zeros(3), a * [1e-3, 1, 1e3], b)
        assert solution.converged
        assert_allclose(solution.value, best.fun, rtol=1e-9)


@pytest.mark.exhaustive
def test_a_kink_within_a_part_is_not_taken_for_a_minimum():
    kinked = mm.exact(lambda x: 10 * jnp.abs(x[0] - x[1]) + jnp.sum((x - 3) ** 2))
    with pytest.warns(jaxmm.ConvergenceWarning):
        solution = jaxmm.solve(mm.maximum([kinked, mm.exact(lambda x: x.sum() - 9)]), np.array([0.3, -1]))
    assert solution.status == jaxmm.Status.STALLED


def test_an_outer_majorizer_gives_reweighted_least_squares():
    data, y = np.array([0.0, 1, 7]), 2.0
    terms = [mm.compose(mm.tangential(jnp.log1p), mm.exact(lambda x, t=t: (x - t) ** 2)) for t in data]
    step = jax.jit(mm.weighted_sum(terms).update)(y)
    assert_allclose(step, np.average(data, weights=1 / (1 + (y - data) ** 2)))


def test_the_books_quartic_at_eleven_support_points():
    def g(x, y):
        return y**4 + 4 * y**3 * (x - y) + 6 * (x - y) ** 2

    points, x = np.linspace(-1, 1, 11), np.linspace(-1, 1, 41)
    algorithm = mm.envelope(mm.quadratic(lambda x: x**4, 12.0), list(points))
    found = jax.jit(jax.vmap(algorithm.surrogate, (0, None)))(x, 0.9)
    assert_allclose(found, g(x[:, None], np.append(points, 0.9)).min(axis=1), atol=1e-14)
    assert_allclose(found[::4], points**4, atol=1e-14)
    assert jax.jit(algorithm.update)(0.9) == 0


def test_a_support_point_outside_the_domain_or_at_the_solution_spoils_no_derivative():
    part = jaxmm.majorize(
        lambda x, a: a * x["t"] - jnp.log(x["t"]),
        lambda x, y, a: a * x["t"] - jnp.log(y["t"]) + y["t"] / x["t"] - 1,
        lambda y, a: {"t": jnp.sqrt(y["t"] / a)},
    )
    step = mm.envelope(part, {"t": np.array([-1, 0.25, 3])}).update
    assert_allclose(jax.jit(jax.grad(lambda t: step({"t": t}, 4.0)["t"]))(0.25 + 1e-9), 1 / 2)


@pytest.mark.thorough
def test_a_relaxed_step_and_its_schedule():
    # With f = (x - 3)² and the curvature 4, a step leaves the share λ / (1 + λ) of the error.
    algorithm = mm.relaxed(mm.quadratic(lambda x, c: (x - c) ** 2, 4.0))
    solution = jaxmm.solve(algorithm, 4.0, 3.0, schedule=lambda k, c: (1 / (1 + k.clip(max=3)), c), history="iterates")
    assert solution.converged
    assert_allclose(solution.history.x[:6] - 3, 1 / np.cumprod([1, 2, 3, 4, 5, 5]))


@pytest.mark.exhaustive
def test_a_relaxed_surrogate_keeps_to_the_space_and_refuses_a_negative_factor():
    part = dataclasses.replace(mm.quadratic(lambda x: jnp.sum((x - np.array([2, -1])) ** 2), 4.0), space=BOX)
    algorithm = mm.relaxed(part)
    assert_allclose(jaxmm.solve(algorithm, np.ones(2), 0.5).x, [2, 0], atol=1e-6)
    with pytest.warns(jaxmm.ConvergenceWarning):
        assert jaxmm.solve(algorithm, np.ones(2), -0.5).status == jaxmm.Status.NONFINITE


def waves(x, shift):
    return jnp.sum(jnp.cos(x - shift)) + x @ x / 20


WAVES = mm.quadratic(waves, 2.0)
EVERY_KIND = {
    "holder": mm.holder(waves, 2.0, 1),
    "direction": mm.holder(waves, 2.0, 1, direction=lambda y, t: np.array([1, 2], "f") * jax.grad(waves)(y, t)),
    "mean value": mm.taylor(waves, 0),
    "taylor": mm.taylor(waves, 3, 1.0),
    "compose": mm.compose(mm.tangential(lambda t: jnp.log(3 + t)), WAVES),
    "maximum": mm.maximum([WAVES, mm.exact(lambda x, _: x @ x - 30)]),
    "envelope": mm.envelope(WAVES, np.array([[2.0, 3], [9, 0]])),
    "relaxed": mm.relaxed(WAVES, 0.3),
    "alternate": jaxmm.alternate(waves, [WAVES, mm.cubic(waves, 1.0)], order="greedy"),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", EVERY_KIND)
def test_it_passes_check_and_has_accelerated_derivatives_in_a_float32_batch(name):
    algorithm, start, shifts = EVERY_KIND[name], np.array([2.0, 3.5]), np.array([0.1, 0.4])
    verdict = jaxmm.check(algorithm, start, 0.1)
    assert verdict.ok, verdict

    def first(shift):
        solution = jaxmm.solve(algorithm, start.astype("f"), shift, accelerate="auto")
        return solution.x[0], (solution.x, solution.converged)

    slopes, (x, converged) = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(shifts.astype("f"))
    roots = np.array([optimize.brentq(lambda x, t=t: x / 10 - np.sin(x - t), 2, 4) for t in shifts])
    assert x.dtype == np.float32 and converged.all()
    assert_allclose(x.T, [roots, roots], atol=1e-4)
    assert_allclose(slopes, np.cos(roots - shifts) / (np.cos(roots - shifts) - 0.1), atol=1e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mm.maximum([]), "parts is empty"),
        (lambda: mm.maximum([COSINE, mm.local_quadratic(jnp.cos)]), r"parts\[1\] has no surrogate"),
        (lambda: mm.maximum([COSINE], "newton"), "minimize is 'newton'"),
        (lambda: mm.compose(mm.local_quadratic(jnp.exp), COSINE), "increasing has no surrogate"),
        (lambda: mm.maximum([COSINE, dataclasses.replace(COSINE, space=BOX)]), r"parts\[1\] has constraints"),
        (lambda: mm.compose(2.0, COSINE), "increasing is 2.0"),
        (lambda: mm.envelope(COSINE, [1.0, np.nan]), "points holds NaN"),
        (lambda: mm.envelope(COSINE, np.ones((3, 2))).update(1.0), r"points has shape \(3, 2\)"),
        (lambda: mm.envelope(COSINE, np.ones(3)).update({"a": 1.0}), "points must be like x"),
        (lambda: mm.relaxed(COSINE, -1), "factor is -1"),
        (lambda: mm.relaxed(COSINE, lambda step: 1), "pass solve a schedule"),
        (lambda: jaxmm.solve(mm.relaxed(COSINE), 1.0), "first argument after x"),
        (lambda: mm.relaxed(mm.quadratic(jnp.cos, 1.0, projection=jnp.abs)), "part has a projection"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
