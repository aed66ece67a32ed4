"""Weighted least squares with an indefinite W."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import ConvergenceWarning, Status, models
from jaxmm.projections import non_negative

RNG = np.random.default_rng(3)
Y = RNG.uniform(-0.9, 0.9, 4)
W = RNG.standard_normal((4, 4))
W = W + W.T


def cube(y, weights):
    return jnp.clip(y, -1, 1)


def least_on_cube(y, w):
    """The minimum is a stationary point of some face."""
    losses = []
    for face in map(np.array, itertools.product([-1.0, 0, 1], repeat=len(y))):
        free = face == 0
        r = face - y
        r[free] = np.linalg.lstsq(w[free][:, free], -w[free][:, ~free] @ r[~free])[0]
        losses.append(r @ w @ r if np.all(np.abs(y + r) <= 1 + 1e-12) else np.inf)
    return min(losses)


@pytest.mark.thorough
def test_the_fit_leaves_the_saddle_at_the_data_for_the_minimum_on_a_cube():
    for w in (W, W - np.diag(np.diag(W)), -W @ W, 1e-9 * W):
        fit = models.weighted_least_squares(Y, w, cube, bound="gershgorin", starts=20, key=jax.random.key(0))
        assert fit.converged and fit.start_losses[0] < fit.loss / 2
        assert_allclose(fit.loss, least_on_cube(Y, w))


@pytest.mark.exhaustive
@pytest.mark.parametrize("bound", ["min_trace", "eigenvalue", "trace", "scaled_diagonal", "frobenius", "row_sum"])
def test_every_bound_majorizes(bound):
    for w in (W, -W @ W):
        fit = models.weighted_least_squares(Y, w, cube, bound=bound)
        assert fit.converged and fit.loss < 0
        assert jaxmm.check(fit.algorithm, fit.solution, *fit.args).ok


def on_orthant(y, w, **options):
    return models.weighted_least_squares(y, w, non_negative, bound="row_sum", **options)


@pytest.mark.exhaustive
def test_the_status_tells_whether_the_set_bounds_the_loss():
    copositive, falling = np.array([[1.0, 2], [2, 1]]), np.array([[1.0, -2], [-2, 1]])
    assert_allclose(on_orthant([1.0, 1], copositive).loss, -3)
    barely = np.array([[1, -1 - 1e-6], [-1 - 1e-6, 1]])
    for y, w in itertools.product([[1.0, 1], [0.0, 0], [-1e6, 3e6]], [falling, barely]):
        with pytest.warns(ConvergenceWarning, match="fall without bound"):
            assert on_orthant(y, w).status == Status.NO_MINIMUM
    with pytest.warns(ConvergenceWarning, match="fall without bound"):  # 0 is a local minimum here
        fit = on_orthant([1.0, 1], falling, init=np.zeros(2), starts=3, key=jax.random.key(0))
    assert fit.status == Status.NO_MINIMUM
    stack = np.float32([copositive, falling, np.eye(2)])
    batch = jax.jit(jax.vmap(lambda w: on_orthant(np.ones(2, np.float32), w)))(stack)
    assert batch.status.tolist() == [Status.CONVERGED, Status.NO_MINIMUM, Status.CONVERGED]


@pytest.mark.exhaustive
def test_a_large_set_is_not_taken_for_an_unbounded_one():
    fit = models.weighted_least_squares(Y, W, lambda y, _: jnp.clip(y, -1e9, 1e9), bound="gershgorin")
    assert fit.converged
    assert_allclose(fit.loss, 1e18 * least_on_cube(Y / 1e9, W))
