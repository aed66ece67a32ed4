"""The rate from the two Hessians, against closed forms and against the Jacobian of exact steps."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import jaxmm
from jaxmm import Algorithm, diagnose, majorizers, problems, solve, spaces, surrogate_rate

both_methods = pytest.mark.parametrize("method", ["dense", pytest.param("arnoldi", marks=pytest.mark.exhaustive)])


def quadratic_loss(x, hessian, bound, damping):
    return (x - 1) @ hessian @ (x - 1) / 2


QUADRATIC = Algorithm(
    quadratic_loss,
    lambda x, hessian, bound, damping: x - damping * jnp.linalg.solve(bound, hessian @ (x - 1)),
    surrogate=lambda x, y, h, bound, damping: (
        quadratic_loss(x, h, bound, damping) + (x - y) @ (bound - h) @ (x - y) / 2
    ),
)
COUNTS = np.array([125.0, 18, 20, 34])
LINKAGE = majorizers.em(  # the first cell is split into two, of probabilities 1/2 and θ/4
    lambda t, counts: jnp.log(jnp.array([[2, t], [1 - t, 1 - t], [1 - t, 1 - t], [t, t]])),
    lambda split, t, counts: (split[0, 1] + counts[3]) / (split[0, 1] + counts[1:].sum()),
    weights=lambda counts: counts,
)
THETA = (15 + np.sqrt(53809)) / 394


def random_pencil(seed, size=4):
    a, b = np.random.default_rng(seed).standard_normal((2, size, 2 * size))
    return a @ a.T, a @ a.T + b @ b.T


def test_genetic_linkage():
    """Dempster, Laird and Rubin (1977) give 0.1328, which is Louis's missing information over the complete."""
    hidden = 125 * THETA / (2 + THETA)
    missing = hidden * 2 / (2 + THETA) / THETA**2
    complete = (hidden + 34) / THETA**2 + 38 / (1 - THETA) ** 2
    assert_allclose(surrogate_rate(LINKAGE, THETA, COUNTS), missing / complete, rtol=1e-12)
    assert round(missing / complete, 4) == 0.1328


@given(st.integers(0, 1000), st.floats(0.1, 1))
def test_a_quadratic_has_the_rate_of_its_pencil_whatever_the_step(seed, damping):
    hessian, bound = random_pencil(seed)
    found = surrogate_rate(QUADRATIC, np.ones(4), hessian, bound, np.float64(damping))
    assert_allclose(found, 1 - linalg.eigvalsh(hessian, bound)[0], rtol=1e-10)


@pytest.mark.thorough
@both_methods
def test_units_play_no_part_in_float32(method):
    hessian, bound = random_pencil(0)
    units = np.outer(*[np.array([1e-3, 1, 30, 1e3])] * 2)
    with jax.enable_x64(False):
        found = surrogate_rate(QUADRATIC, np.ones(4), hessian * units, bound * units, 1.0, method=method)
    assert found.dtype == np.float32
    assert_allclose(found, 1 - linalg.eigvalsh(hessian, bound)[0], atol=1e-5 if method == "dense" else 1e-3)


def test_errors():
    with pytest.raises(ValueError, match="has no surrogate"):
        surrogate_rate(Algorithm(jnp.square, lambda x: x / 2), 0.0)
    with pytest.raises(ValueError, match="method is 'lu'"):
        surrogate_rate(LINKAGE, THETA, COUNTS, method="lu")
    with pytest.raises(ValueError, match="x must be finite"):
        surrogate_rate(QUADRATIC, np.full(4, np.nan), np.eye(4), np.eye(4), np.float64(1))
    with pytest.raises(ValueError, match="singular or indefinite"):
        surrogate_rate(QUADRATIC, np.ones(4), -2 * np.eye(4), -np.eye(4), np.float64(1))


@pytest.mark.exhaustive
def test_a_simplex_must_be_declared():
    problem = problems.interval_censoring(periods=4)
    solution = solve(problem.algorithm, *problem.instance())
    with pytest.raises(ValueError, match=r"gradient is not 0 there.*space="):
        surrogate_rate(dataclasses.replace(problem.algorithm, space=None), solution, problem.args[0][0])


@pytest.mark.thorough
@both_methods
def test_on_the_sphere_a_linear_surrogate_has_the_curvature_of_the_constraint(method):
    """The power method, as a maximization."""
    turn = linalg.qr(random_pencil(0)[0])[0]
    power = Algorithm(
        lambda x, a: x @ a @ x,
        lambda x, a: a @ x / jnp.linalg.norm(a @ x),
        surrogate=lambda x, y, a: (2 * x - y) @ a @ y,
        maximize=True,
        space=spaces.sphere(),
    )
    for basis in (turn, np.eye(4)):
        assert_allclose(surrogate_rate(power, basis[:, 0], basis * [5, 3, 2, 1] @ basis.T, method=method), 3 / 5)


@pytest.mark.thorough
@pytest.mark.parametrize("space", [spaces.box(0, np.inf), None], ids=["bounds", "kinks"])
def test_entries_at_a_bound_or_a_kink_are_held(space):
    hessian, _ = random_pencil(1)
    curvature = np.linalg.norm(hessian, 2)
    x = np.array([1.0, 0, 2, 0])
    pull = hessian @ x + np.array([1, -0.5, 1, 0.3])  # the conditions of the lasso, and of its non-negative form

    def prox(v, step):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step, 0) if space is None else jnp.maximum(v - step, 0)

    lasso = majorizers.quadratic(
        lambda x: x @ hessian @ x / 2 - pull @ x, curvature, penalty=lambda x: jnp.abs(x).sum(), prox=prox
    )
    expected = 1 - linalg.eigvalsh(hessian[::2, ::2])[0] / curvature
    assert_allclose(surrogate_rate(dataclasses.replace(lasso, space=space), x), expected)


@pytest.mark.exhaustive
def test_without_a_space_zero_is_a_bound_only_if_the_surrogate_ends_there():
    design, counts = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0.0]]), np.array([1, 1, 6.0])
    emission = dataclasses.replace(problems.tomography().algorithm, space=None)
    assert_allclose(surrogate_rate(emission, np.array([2, 2, 1e-12]), design, counts), 3 / 4)
    to_zero = majorizers.quadratic(lambda x: (x[0] - 1) ** 2 + x[1] ** 2 / 4, 2.0)
    assert_allclose(surrogate_rate(to_zero, np.array([1, 1e-12])), 3 / 4)


@pytest.mark.exhaustive
def test_a_surrogate_that_is_not_tangent():
    """Three times a majorizer has the same steps, though I - (D²g)⁻¹ D²f is then another matrix."""
    tripled = dataclasses.replace(LINKAGE, surrogate=lambda *a: 3 * LINKAGE.surrogate(*a), majorizes="descent")
    assert_allclose(surrogate_rate(tripled, THETA, COUNTS), 0.1328, atol=5e-5)


@pytest.mark.exhaustive
def test_it_can_be_traced_and_differentiated():
    hessian, bound = random_pencil(0)
    least = linalg.eigvalsh(hessian, bound)[0]
    slope = jax.vmap(jax.value_and_grad(lambda c: surrogate_rate(QUADRATIC, np.ones(4), hessian, c * bound, 1.0)))
    factors = np.array([1.0, 2, -1])
    values, slopes = jax.jit(slope)(factors)
    assert_allclose(values, [1 - least, 1 - least / 2, np.nan])
    assert_allclose(slopes[:2], least / factors[:2] ** 2)


@pytest.mark.exhaustive
def test_a_hundred_thousand_variables_in_uneven_units():
    curvatures = np.append(np.linspace(0.3, 1, 99_999), 0.1)
    units = np.logspace(-3, 3, 100_000)

    def loss(x):
        return jnp.sum(units * curvatures * (x - 1) ** 2) / 2

    assert_allclose(surrogate_rate(majorizers.quadratic(loss, units), np.ones(100_000)), 0.9, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["dense", "arnoldi"])
@pytest.mark.parametrize("draw", problems.ALL, ids=lambda draw: draw.__name__)
def test_exact_steps_have_the_rate_of_their_surrogate(draw, method):
    problem = draw(**{"subjects": 300, "periods": 5} if draw is problems.interval_censoring else {})
    start, *args = problem.instance()
    solution = solve(problem.algorithm, start, *args, accelerate="auto")
    expected = jaxmm.rate(problem.algorithm, solution, *args)
    assert_allclose(surrogate_rate(problem.algorithm, solution, *args, method=method), expected, rtol=1e-6)


def separable(x):
    return (0.2 * (x["slow"] - 1) ** 2 + 0.9 * jnp.sum((x["fast"] - 1) ** 2)) / 2


def separable_bound(x, y):
    return separable(x) + (0.8 * (x["slow"] - y["slow"]) ** 2 + 0.1 * jnp.sum((x["fast"] - y["fast"]) ** 2)) / 2


def gradient_step(x, length):
    return jax.tree.map(lambda a, slope: a - length * slope, x, jax.grad(separable)(x))


def test_the_diagnosis_shows_the_price_of_half_a_step_and_the_slow_leaf():
    halved = Algorithm(separable, functools.partial(gradient_step, length=0.5), surrogate=separable_bound)
    found = diagnose(halved, {"fast": np.ones(2), "slow": 1.0})
    assert_allclose([found.rate, found.surrogate_rate], [0.9, 0.8])
    assert found.slowest_leaves == pytest.approx({"x['slow']": 1, "x['fast']": 0})
    assert "The slowest direction lies in x['slow'] (100%)." in str(found)
    assert "Exact steps would have the surrogate's rate, 0.800000: 10.3 steps per digit." in str(found)


@pytest.mark.exhaustive
def test_the_diagnosis_leaves_flat_directions_out_of_both_rates():
    found = diagnose(QUADRATIC, np.ones(2), np.ones((2, 2)), 10 * np.eye(2), 1.0)
    assert found.flat_directions == 1
    assert "The surrogate's rate is 0.800000 too" in str(found)


@pytest.mark.exhaustive
def test_a_probability_that_tends_to_zero_is_not_blamed_on_the_step():
    """On the face the likelihood is p³ q² (p + q)⁴: 4 of 9 subjects tell nothing. The last mass shrinks by 25/27."""
    possible = np.repeat([[1.0, 0, 0], [1, 0, 1], [0, 1, 0], [0, 1, 1], [1, 1, 0]], [1, 2, 0, 2, 4], axis=0)
    turnbull = problems.interval_censoring().algorithm
    found = diagnose(turnbull, solve(turnbull, np.full(3, 1 / 3), possible), possible)
    assert_allclose([found.rate, found.surrogate_rate], [25 / 27, 4 / 9], rtol=1e-5)
    assert "The slowest direction leads to a bound" in str(found)
    with jax.enable_x64(False):
        for mass in (0, 2e-38, 1e-25, 1e-6):
            assert_allclose(surrogate_rate(turnbull, np.array([0.6, 0.4, mass]), possible), 4 / 9, rtol=1e-4)


@pytest.mark.exhaustive
def test_the_diagnosis_does_without_a_surrogate_that_has_no_hessian():
    def on_host(x, y, counts):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), x.dtype), x - y)

    found = diagnose(dataclasses.replace(LINKAGE, surrogate=on_host), THETA, COUNTS)
    assert found.surrogate_rate is None
    assert_allclose(found.rate, 0.1328, atol=5e-5)
