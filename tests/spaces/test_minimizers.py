"""Coordinate descent and the derived majorizers within a space."""

import dataclasses
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import jaxmm
from jaxmm import majorizers, solve, spaces

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(40, 5))
COUNTS = RNG.poisson(np.exp(DESIGN @ [0.8, -0.6, 0.3, 0.5, -0.2])).astype(float)
LOWER, UPPER = np.array([-1, -0.3, -np.inf, 0, 0]), np.array([0.6, 1, np.inf, 1, np.inf])
START = np.full(5, 0.2)


def poisson(x, counts):
    predictor = DESIGN.astype(x.dtype) @ x
    return jnp.sum(jnp.exp(predictor) - counts * predictor)


def information(x, counts):
    return jax.hessian(poisson)(x, counts)


def by_scipy(name, counts):
    """SLSQP finds the face, and a root of the gradient along it is accurate enough for finite differences."""
    lower, upper = (LOWER, UPPER) if name == "box" else (np.zeros(5), np.full(5, np.inf))
    total = [{"type": "eq", "fun": lambda x: x.sum() - 1}] * (name == "simplex")
    x = optimize.minimize(
        lambda x: np.mean(np.exp(DESIGN @ x) - counts * (DESIGN @ x)),
        START,
        method="SLSQP",
        bounds=optimize.Bounds(lower, upper),
        constraints=total,
        tol=1e-14,
    ).x
    held = np.isclose(x, lower, atol=1e-7) | np.isclose(x, upper, atol=1e-7)
    assert 0 < held.sum() < 4
    face = linalg.null_space(np.vstack([np.eye(5)[held], *[np.ones(5)] * len(total)]))
    return (
        x + face @ optimize.root(lambda t: (np.exp(DESIGN @ (x + face @ t)) - counts) @ DESIGN @ face, 0 * x @ face).x
    )


SPACES = {"box": spaces.box(LOWER, UPPER), "simplex": spaces.simplex(), "positive": spaces.positive()}
BUILDERS = {
    "coordinates": jaxmm.coordinates,
    "automatic": majorizers.automatic,
    "diagonal": lambda f, **given: majorizers.automatic(f, form="diagonal", **given),
    "local": majorizers.local_quadratic,
    "metric": lambda f, **given: majorizers.local_quadratic(f, metric=information, **given),
}
IN_CI = [("coordinates", "box"), ("automatic", "simplex"), ("local", "box")]


def crossed(in_ci):
    pairs = [(method, name) for method in BUILDERS for name in SPACES if (method, name) != ("coordinates", "simplex")]
    marked = [pytest.param(*p, marks=pytest.mark.thorough if p in in_ci else pytest.mark.exhaustive) for p in pairs]
    return pytest.mark.parametrize(("method", "name"), marked)


@crossed(IN_CI)
def test_every_step_descends_inside_and_the_last_is_the_minimum(method, name):
    algorithm = dataclasses.replace(BUILDERS[method](poisson), space=SPACES[name])
    solution = solve(algorithm, START, COUNTS, history="iterates", max_steps=500)
    assert solution.converged
    assert_allclose(solution.x, by_scipy(name, COUNTS), atol=1e-6)
    iterates = np.asarray(solution.history.x)[: solution.steps + 1]
    lower, upper = (LOWER, UPPER) if name == "box" else (0, np.inf)
    assert np.all((lower <= iterates) & (iterates <= upper))
    assert name != "simplex" or np.allclose(iterates.sum(axis=1), 1, rtol=1e-12)
    assert np.diff(np.sum(np.exp(iterates @ DESIGN.T) - COUNTS * (iterates @ DESIGN.T), axis=1)).max() < 1e-12


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "name"), [*IN_CI, ("automatic", "box"), ("diagonal", "box"), ("metric", "simplex")])
def test_an_accelerated_run_has_the_derivative_of_the_minimum(method, name):
    algorithm = BUILDERS[method](poisson, space=SPACES[name])
    move = np.cos(np.arange(40.0))
    x, change = jax.jvp(lambda counts: solve(algorithm, START, counts, accelerate="auto").x, (COUNTS,), (move,))
    assert_allclose(x, by_scipy(name, COUNTS), atol=1e-6)
    ahead, back = (by_scipy(name, COUNTS + step * move) for step in (1e-3, -1e-3))
    assert_allclose(change, (ahead - back) / 2e-3, atol=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "name"), [*IN_CI, ("metric", "box")])
def test_in_float32_and_other_units(method, name):
    builder = BUILDERS[method]
    if method == "metric":
        algorithm = majorizers.local_quadratic(lambda *a: 1e6 * poisson(*a), metric=information, space=SPACES[name])
    else:
        algorithm = builder(lambda *given: 1e-6 * poisson(*given), space=SPACES[name])
    solution = solve(algorithm, START.astype(np.float32), COUNTS.astype(np.float32))
    assert solution.converged
    assert solution.x.dtype == np.float32
    assert_allclose(solution.x, by_scipy(name, COUNTS), atol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["automatic", "local", "metric"])
def test_the_surrogate_follows_the_space(method):
    algorithm = dataclasses.replace(BUILDERS[method](poisson), space=SPACES["box"])
    algorithm = pickle.loads(cloudpickle.dumps(algorithm))
    assert jaxmm.check(algorithm, START, COUNTS)


@pytest.mark.parametrize(
    ("space", "shape"),
    [
        pytest.param(spaces.sphere(), (5,), marks=pytest.mark.exhaustive),
        pytest.param(spaces.orthonormal(), (5, 2), marks=pytest.mark.thorough),
    ],
)
def test_projected_steps_find_the_smallest_eigenvalues(space, shape):
    matrix = DESIGN.T @ DESIGN
    algorithm = majorizers.local_quadratic(lambda x: jnp.sum(x * (matrix @ x)), space=space)
    solution = solve(algorithm, np.eye(5)[:, : np.prod(shape) // 5].reshape(shape))
    assert solution.converged
    assert_allclose(solution.value, linalg.eigvalsh(matrix)[: np.prod(shape) // 5].sum())


@pytest.mark.exhaustive
def test_projected_steps_find_the_sample_covariance():
    sample = np.cov(DESIGN[:, :3].T)

    def loss(x):
        return jnp.linalg.slogdet(x["scatter"])[1] + jnp.trace(jnp.linalg.solve(x["scatter"], sample)) + x["level"]

    space = {"scatter": spaces.positive_definite(), "level": spaces.box(2, 3)}
    solution = solve(majorizers.local_quadratic(loss, space=space), {"scatter": 9 * np.eye(3), "level": 2.5})
    assert solution.converged
    assert_allclose(solution.x["scatter"], sample, atol=1e-6)
    assert solution.x["level"] == 2


@pytest.mark.parametrize(
    ("method", "space", "message"),
    [
        ("coordinates", spaces.sphere(), r"no coordinate can move alone in spaces.sphere\(\); use jaxmm.blocks"),
        ("coordinates", {"a": spaces.real(), "b": spaces.simplex()}, "no coordinate can move alone in spaces.simplex"),
        ("automatic", spaces.orthonormal(), "straight lines, which leave spaces.orthonormal.*local_quadratic"),
        ("metric", spaces.sphere(), "leave the metric out"),
    ],
)
def test_a_space_in_which_the_method_has_no_meaning(method, space, message):
    with pytest.raises(ValueError, match=message):
        BUILDERS[method](poisson, space=space)
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(BUILDERS[method](poisson), space=space)
    with pytest.raises(TypeError, match="must be a space"):
        BUILDERS[method](poisson, space="sphere")
