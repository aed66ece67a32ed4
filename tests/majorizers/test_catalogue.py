import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxmm
from jaxmm import majorizers as mm
from jaxmm.majorizers import losses

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 2)), RNG.standard_normal(12)
P, COUNTS = np.abs(A), RNG.poisson(4, 12) + 1.0
START = np.array([0.7, 0.4])


def squares(x):
    return jnp.sum((A @ x - B) ** 2)


def logistic(x):
    return jnp.sum(jax.nn.softplus(A @ x))


def distances(x):
    return jnp.sum((A - x) ** 2, axis=1)


def waves(x):
    return jnp.sum(jnp.cos(x))


def mixture(x):
    return -((B[:, None] - x) ** 2) / 2


def flat(x):
    return x @ x + 1


CATALOGUE = {
    "quadratic": mm.quadratic(squares, 2 * A.T @ A),
    "diagonal": mm.quadratic(waves, lambda y: np.ones(2)),
    "sharp": mm.sharp_quadratic(logistic, metric=A.T @ A),
    "half_quadratic": mm.half_quadratic(lambda r: jnp.sqrt(1 + r**2), lambda x: A @ x - B),
    "local": mm.local_quadratic(logistic),
    "gauss_newton": mm.gauss_newton(lambda x: jnp.exp(P @ x) - COUNTS),
    "concave_convex": mm.concave_convex(lambda x: jnp.sum(x**4), lambda x: -squares(x)),
    "cauchy_schwarz": mm.weighted_sum([mm.exact(flat), mm.cauchy_schwarz(lambda x: A - x)], [12, 2]),
    "am_gm": mm.compose(jnp.log, mm.am_gm(distances)),
    "young": mm.young(distances, 1.5),
    "jensen": mm.jensen(lambda t: (t - B) ** 2, A),
    "multiplicative": mm.jensen(lambda t: t - COUNTS * jnp.log(t), P, positive=True),
    "em": mm.em(mixture),
    "cubic": mm.cubic(waves, 1.0),
    "proximal": mm.minimum([mm.proximal_point(squares), mm.proximal_point(lambda x: 50 + flat(x))]),
    "bregman": mm.bregman(lambda x: squares(x - 2), lambda x: jnp.sum(x * jnp.log(x))),
    "dinkelbach": mm.dinkelbach(squares, lambda x: 5 - x @ x / 100),
}


@pytest.mark.sample(6)
@pytest.mark.thorough
@pytest.mark.parametrize("name", CATALOGUE)
def test_check_accepts_it_rejects_it_flattened_and_it_finds_a_minimum(name):
    algorithm = CATALOGUE[name]

    def flattened(x, y, amount):
        return algorithm.surrogate(x, y) - amount * jnp.sum((x - y) ** 2)

    variant = dataclasses.replace(
        algorithm,
        objective=lambda x, _: algorithm.objective(x),
        update=lambda x, _: algorithm.update(x),
        surrogate=flattened,
    )
    domain = (lambda x, _: x @ x < 400) if name == "dinkelbach" else None
    passed = jaxmm.check(variant, START, 0.0, domain=domain)
    assert passed.ok and "not proof" in str(passed), passed
    sharp = name in ("quadratic", "diagonal", "sharp", "half_quadratic", "cauchy_schwarz", "am_gm", "em", "cubic")
    failed = jaxmm.check(variant, START, 0.05 if sharp else 100.0, domain=domain)
    assert not failed.ok and failed.counterexample.value > failed.counterexample.bound

    solution = jaxmm.solve(algorithm, START)
    polished = optimize.minimize(jax.jit(algorithm.objective), solution.x, method="Nelder-Mead", tol=1e-12)
    assert solution.converged and solution.value <= polished.fun + 1e-9


LOSSES = [losses.squared(), losses.absolute(), losses.power(0.5), losses.power(1.5), losses.quantile(0.2)]
LOSSES += [losses.huber(), losses.cauchy(), losses.tukey(), losses.logistic(), losses.probit(), losses.hinge()]


@pytest.mark.parametrize("loss", LOSSES)
@given(y=st.floats(-4, 4).filter(lambda y: min(abs(y), abs(y - 1)) > 0.05))
def test_each_curvature_is_valid_and_sharp(loss, y):
    x, y = jnp.concatenate([jnp.linspace(-12, 12, 4801), jnp.array([-1e4])]), jnp.asarray(y)
    slack = loss.surrogate(x, y) - loss.value(x)
    assert np.all(slack >= -1e-12 * (1 + x**2))
    assert np.any(slack < 0.01 * loss.curvature(y) * (x - y) ** 2 / 2 - 1e-12)
    assert loss.uniform is None or loss.curvature(y) <= loss.uniform


@pytest.mark.parametrize(
    ("surrogate", "test"),
    [
        (lambda x, y: jnp.cos(x) + 0.01, "touching"),
        (lambda x, y: jnp.cos(y) + (x - y) ** 2, "tangency"),
        (lambda x, y: jnp.cos(x) - 1e-3 * (x - y) ** 2, "curvature"),
        (lambda x, y: jnp.cos(x) + (x - y) ** 2 - 1e-4 * (x - y) ** 4, "domination"),
    ],
)
def test_check_names_the_fault_with_a_real_counterexample(surrogate, test):
    found = jaxmm.check(jaxmm.majorize(jnp.cos, surrogate, lambda y: y + jnp.sin(y)), 2.0).counterexample
    assert found.test == test
    assert test == "touching" or surrogate(found.x, found.y) < np.cos(found.x)


def test_check_without_a_surrogate_tests_descent():
    assert jaxmm.check(jaxmm.Algorithm(jnp.cos, lambda y: y + jnp.sin(y)), 2.0).tests == {"descent": True}
    assert "Failed descent" in str(jaxmm.check(jaxmm.Algorithm(jnp.cos, lambda y: y + 3 * jnp.sin(y)), 2.0))


def test_a_quadratic_bound_with_a_projection():
    curvature = 2 * np.abs(A.T @ A).sum(axis=1)
    cone = mm.quadratic(squares, curvature, projection=optax.projections.projection_non_negative)
    assert_allclose(jaxmm.solve(cone, START).x, optimize.nnls(A, B)[0], atol=1e-6)


def test_a_local_quadratic_with_a_projection():
    simplex = mm.local_quadratic(lambda x: jnp.sum((x - START) ** 2), optax.projections.projection_simplex)
    assert_allclose(jaxmm.solve(simplex, np.array([1.0, 0])).x, [0.65, 0.35], atol=1e-6)


def test_a_quadratic_bound_with_a_proximal_map():
    lasso = mm.quadratic(
        lambda x: jnp.sum((x - START) ** 2),
        np.array([2.0, 5]),
        penalty=lambda x: jnp.abs(x).sum(),
        prox=lambda v, step: v - jnp.clip(v, -step, step),
    )
    assert_allclose(jaxmm.solve(lasso, np.ones(2)).x, [0.2, 0], atol=1e-7)


def test_a_negative_curvature_is_refused():
    with pytest.raises(ValueError, match="curvature is -1"):
        jaxmm.solve(mm.quadratic(squares, -1.0), START)


def test_the_cubic_step_leaves_a_saddle_in_the_hard_case():
    step = jax.jit(mm.cubic(lambda x: x[0] ** 2 - x[1] ** 2 + x[0], 1.0).update)(np.zeros(2))
    assert_allclose([step[0], np.linalg.norm(step)], [-1 / 4, 4])


@pytest.mark.thorough
def test_bounds_on_an_interval():
    assert_allclose(mm.sharp_curvature(lambda x: x**3, 0.5, interval=(0, 2)), 6, rtol=1e-9)
    broken = mm.piecewise_linear(lambda x: -((x - 0.4) ** 2), (0.0, 1.0))
    assert jaxmm.check(broken, 0.6).ok and jaxmm.solve(broken, 0.6).x == 1
