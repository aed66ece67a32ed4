"""Cell weights, bounds for compact sets, the additive half-quadratic, and the rate under constraints."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression, least_squares

import jaxmm
from jaxmm import majorizers, projections

RNG = np.random.default_rng(0)
CRASH = jaxmm.datasets.crash()


@pytest.mark.parametrize("method", ["margins", pytest.param("optimal", marks=pytest.mark.thorough), "row"])
@given(weights=arrays(float, (3, 2, 4), elements=st.sampled_from([0, 1e-3, 0.5, 1, 70])))
def test_a_rank_one_bound_of_any_order_holds(method, weights):
    assert np.all(np.einsum("i,j,k->ijk", *jaxmm.bounds.rank_one(weights, method)) >= weights)


def test_the_bound_from_the_margins_is_exact_for_weights_of_rank_one():
    weights = np.einsum("i,j,k->ijk", *(RNG.lognormal(0, 2, size) for size in (3, 2, 4)))
    assert_allclose(np.einsum("i,j,k->ijk", *jaxmm.bounds.rank_one(weights, "margins")), weights)


def test_an_unweighted_svd_becomes_the_papers_weighted_algorithm():
    """De Leeuw's rates for the crash table, with the largest weight and with the optimal bound."""

    def truncate(x, target):
        u, s, vt = jnp.linalg.svd(target, full_matrices=False)
        return s[0] * jnp.outer(u[:, 0], vt[0])

    table = majorizers.cells(CRASH, 1 / CRASH, bound="optimal")
    for rescale, rate in ((None, 0.97109), (lambda x, scales: x * jnp.outer(*scales), 0.61529)):
        algorithm = majorizers.weighted_cells(lambda x: x, truncate, rescale=rescale)
        solution = jaxmm.solve(algorithm, truncate(None, CRASH), table)
        assert_allclose(solution.value, 709.9526137857)
        assert_allclose(jaxmm.rate(algorithm, solution, table), rate, atol=1e-4)
    with pytest.raises(ValueError, match=r"pass majorizers.cells"):
        jaxmm.solve(algorithm, CRASH, CRASH)


@pytest.mark.parametrize("non_negative", [False, True])
@given(y=arrays(float, 7, elements=st.integers(-4, 6)), weights=arrays(float, 7, elements=st.sampled_from([0, 1, 3])))
def test_the_unimodal_fit_is_the_best_over_all_peaks(non_negative, y, weights):
    weights[3] = 2
    seen, masses = y[weights > 0], weights[weights > 0]

    def side(part, increasing):
        fit = isotonic_regression(seen[part], weights=masses[part], increasing=increasing).x if len(seen[part]) else 0
        return masses[part] @ (seen[part] - (np.maximum(fit, 0) if non_negative else fit)) ** 2

    fit = np.asarray(projections.unimodal(y, weights, non_negative=non_negative))
    best = min(side(slice(k), True) + side(slice(k, None), False) for k in range(len(seen) + 1))
    assert_allclose(weights @ (y - fit) ** 2, best, atol=1e-10)
    signs = [sign for sign, _ in itertools.groupby(np.sign(np.diff(fit).round(10))) if sign]
    assert signs == sorted(signs, reverse=True)


def test_kiers_function_without_constraints_solves_its_linear_system():
    a = RNG.standard_normal((2, 4))
    b = 3 * np.eye(4) + RNG.standard_normal((2, 4, 4)) / 2
    c = np.eye(2) + RNG.standard_normal((2, 2, 2)) / 4
    curvature = sum(np.kron(left, right.T) for left, right in zip(b, c, strict=True))
    algorithm = majorizers.kiers(a, b, c)
    solution = jaxmm.solve(algorithm, np.zeros((4, 2)))
    assert_allclose(solution.x.ravel(), np.linalg.solve(curvature + curvature.T, -a.T.ravel()), atol=1e-7)
    assert jaxmm.check(algorithm, solution).ok


@pytest.mark.thorough
def test_a_concave_kiers_function_on_orthonormal_matrices_gives_eigenvalues():
    s = np.cov(CRASH.T)
    algorithm = majorizers.kiers(np.zeros((2, 7)), [-s], [np.diag([2.0, 1.0])], projections.orthonormal)
    assert_allclose(jaxmm.solve(algorithm, np.eye(7, 2)).value, -np.linalg.eigvalsh(s)[-2:] @ [1, 2])


@pytest.mark.parametrize("curvature", [0.0, pytest.param(None, marks=pytest.mark.thorough)])
def test_majorization_on_the_sphere_finds_the_largest_eigenvalue(curvature):
    s = np.cov(CRASH.T)
    algorithm = majorizers.on_sphere(lambda x: -x @ s @ x, curvature, radius=2)
    solution = jaxmm.solve(algorithm, 2 * np.eye(7)[0])
    values = np.linalg.eigvalsh(s)
    assert_allclose(solution.value, -4 * values[-1])
    if curvature is not None:
        assert_allclose(jaxmm.rate(algorithm, solution), values[-2] / values[-1], rtol=1e-5)


@pytest.mark.parametrize(
    "loss", [majorizers.losses.huber(1.0), lambda r: jnp.sqrt(1 + r**2) - 1], ids=["huber", "soft_l1"]
)
def test_the_additive_half_quadratic_reaches_scipys_robust_fit(loss, request):
    design, y = np.column_stack([np.ones(24), CRASH[:, 1]]) / 5, CRASH[:, 0] / 5
    algorithm = majorizers.half_quadratic(loss, lambda b: y - design @ b, additive=True)
    peer = least_squares(lambda b: y - design @ b, np.zeros(2), loss=request.node.callspec.id, xtol=1e-15, ftol=1e-15)
    assert_allclose(jaxmm.solve(algorithm, np.zeros(2)).x, peer.x, rtol=1e-5)


@pytest.mark.parametrize("loss", [majorizers.losses.absolute(), jnp.abs])
def test_a_kink_has_no_additive_form(loss):
    with pytest.raises(ValueError, match="has a kink"):
        majorizers.half_quadratic(loss, lambda x: x, additive=True)


@pytest.mark.parametrize("form", ["lu", "product"])
def test_the_block_rate_on_two_spheres_is_that_of_the_power_method(form):
    u, s, vt = np.linalg.svd(CRASH[:5, :4])
    x = {"u": u[:, 0], "v": vt[0]}

    def f(x):
        return -x["u"] @ CRASH[:5, :4] @ x["v"]

    def lengths(x):
        return jnp.array([x["u"] @ x["u"] - 1, x["v"] @ x["v"] - 1])

    assert_allclose(jaxmm.block_rate(f, x, blocks=["u", "v"], constraints=lengths, form=form), (s[1] / s[0]) ** 2)
    with pytest.raises(ValueError, match="constraints 0, 1 link several blocks"):
        jaxmm.block_rate(f, x, constraints=lengths, form=form)
