from itertools import pairwise

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize

import jaxmm
from jaxmm import projections
from jaxmm.projections._pooling import _by_splitting, _by_stack
from tests.problems import slope

SEEDS = st.integers(0, 10**6)


def sample(seed, n=30, zeros=0.0):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(size=n) * (rng.random(n) >= zeros)
    weights[n // 2] = 1
    return rng, np.round(rng.standard_normal(n) + np.linspace(0, 2, n), rng.integers(0, 4)), weights


def nearest(y, weights, constraints):
    x = cp.Variable(len(y))
    cp.Problem(cp.Minimize(weights @ (x - y) ** 2), constraints(x)).solve(
        cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    return x.value


@given(SEEDS, st.booleans(), st.sampled_from([0, 0.6]))
def test_isotonic_is_scipys_by_both_routes(seed, increasing, zeros):
    _, y, w = sample(seed, zeros=zeros)
    sign = 1 if increasing else -1
    fit = np.asarray(projections.isotonic(np.where(w > 0, y, np.inf), w, increasing=increasing))
    assert_allclose(
        fit[w > 0], optimize.isotonic_regression(y[w > 0], weights=w[w > 0], increasing=increasing).x, atol=1e-12
    )
    assert np.all(sign * np.diff(fit) >= -1e-15)
    assert_allclose(sign * jax.jit(_by_splitting)(sign * y, w)[0], fit, atol=1e-12)


def test_weights_at_tied_positions_add():
    assert_allclose(projections.isotonic([0, 0, 1, 0, 1], positions=[0, 1, 1, 2, 3]), [0, 1 / 3, 1 / 3, 1 / 3, 1])


@pytest.mark.parametrize("ties", ["primary", "secondary", "tertiary"])
def test_ties_and_bounds_agree_with_cvxpy(ties):
    rng, y, w = sample(0)
    positions = rng.permutation(np.arange(30) % 6)
    groups = [np.flatnonzero(positions == k) for k in range(6)]
    y += positions / 3

    def constraints(x):
        if ties == "tertiary":
            means = cp.hstack([w[g] @ x[g] / w[g].sum() for g in groups])
            return [cp.diff(means) >= 0, means >= 1.5, means <= 2.2]
        rules = [cp.max(x[a]) <= cp.min(x[b]) for a, b in pairwise(groups)] + [x >= 1.5, x <= 2.2]
        return rules + [cp.diff(x[g]) == 0 for g in groups if ties == "secondary"]

    fit = projections.isotonic(y, w, positions=positions, ties=ties, lower=1.5, upper=2.2)
    assert_allclose(fit, nearest(y, w, constraints), atol=1e-5)


@pytest.mark.parametrize("spike", [0, 1e15])
def test_primary_ties_at_size(spike):
    _, y, w = sample(1, 3000)
    y[-1] += spike  # leaves the packed sort keys too coarse
    positions = np.arange(3000) // 100
    order = np.lexsort((y, positions))
    fit = projections.isotonic(y, w, positions=positions, ties="primary")
    assert_allclose(fit[order], optimize.isotonic_regression(y[order], weights=w[order]).x, atol=1e-10)


@given(SEEDS, st.sampled_from([0, 0.3]))
def test_partial_orders_agree_with_cvxpy(seed, zeros):
    rng, y, w = sample(seed, zeros=zeros)
    edges = rng.integers(0, 30, (40, 2))
    fit = np.asarray(projections.partial_order(y, w, edges=edges))
    assert np.all(fit[edges[:, 0]] <= fit[edges[:, 1]] + 1e-12)
    assert_allclose(
        w @ (fit - y) ** 2, w @ (nearest(y, w, lambda x: [x[edges[:, 0]] <= x[edges[:, 1]]]) - y) ** 2, rtol=1e-7
    )


@given(SEEDS)
def test_monotone_splines_agree_with_scipy(seed):
    rng, y, w = sample(seed)
    x = np.sort(rng.random(30))
    knots = np.r_[[x[0]] * 3, np.quantile(x, [0.25, 0.5, 0.75]), [x[-1]] * 3]
    basis = interpolate.BSpline.design_matrix(x, knots, 2).toarray()
    assert_allclose(projections.spline_basis(x), basis, atol=1e-12)
    ramps = np.column_stack([basis @ np.tri(6), -np.ones(30)])
    expected = ramps @ optimize.nnls(np.sqrt(w)[:, None] * ramps, np.sqrt(w) * y)[0]
    assert_allclose(projections.monotone_spline(y, w, positions=x), expected, atol=1e-8)


def test_a_subspace_with_a_dependent_basis():
    rng, y, w = sample(2)
    basis, scale = rng.standard_normal((30, 3)), np.sqrt(w)[:, None]
    expected = basis @ np.linalg.lstsq(scale * basis, scale[:, 0] * y)[0]
    with pytest.warns(jaxmm.DataWarning, match="collinear"):
        found = projections.subspace(y, w, basis=np.column_stack([basis * [1e-9, 1, 1e9], basis.sum(1), 0 * y]))
    assert_allclose(found, expected)


def test_a_sphere_within_a_cone():
    _, y, w = sample(2)
    monotone = optimize.isotonic_regression(y, weights=w).x
    assert_allclose(projections.sphere(y, w, cone=projections.isotonic), monotone / np.sqrt(w @ monotone**2))


def test_the_apex_of_a_cone_gets_a_warning():
    with pytest.warns(jaxmm.DataWarning, match="apex"):
        assert_allclose(projections.sphere([-3, -1, -2], cone=projections.non_negative), [0, 1, 0])


def test_an_orthonormal_frame():
    rng, _, w = sample(2)
    basis, scale = rng.standard_normal((30, 3)), np.sqrt(w)[:, None]
    assert_allclose(scale * projections.orthonormal(basis, w), linalg.polar(scale * basis)[0])


EVERY = {
    "isotonic": projections.isotonic,
    "ties": lambda y, w: projections.isotonic(y, w, positions=np.arange(30) // 3, ties="primary"),
    "partial_order": lambda y, w: projections.partial_order(y, w, edges=[(i // 2, i) for i in range(30)]),
    "spline": projections.monotone_spline,
    "subspace": lambda y, w: projections.subspace(y, w, basis=np.vander(np.arange(30), 3)),
    "sphere": lambda y, w: projections.sphere(y, w, cone=projections.non_negative),
    "orthonormal": lambda y, w: projections.orthonormal(y.reshape(10, 3), w[:10]).ravel(),
}


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.thorough
def test_derivatives_bad_input_and_cuda_lowering(name):
    rng, y, w = sample(3)
    data, direction = (y + rng.random(30), w), tuple(rng.standard_normal((2, 30)))

    def summary(data):
        return np.cos(np.arange(30)) @ EVERY[name](*data)

    gradient = jax.jit(jax.grad(summary))
    assert_allclose(np.vdot(gradient(data), direction), slope(summary, data, direction, 1e-6), rtol=1e-5)
    assert "callback" not in gradient.trace(data).lower(lowering_platforms=("cuda",)).as_text()
    with pytest.raises(ValueError, match=r"weights\[0\] is -"):
        EVERY[name](y, -w)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", range(4))
def test_pooling_ends_at_a_value_that_is_not_finite_and_shows_it(bad, place):
    y = np.array([1.0, 3.0, 2.0, 4.0])
    y[place] = bad
    fit, _ = jax.jit(_by_stack)(y, np.ones(4))
    assert not np.isfinite(fit[place])
