import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import Algorithm, covariance

ROOT = np.random.default_rng(0).standard_normal((9, 5)) * [1e-3, 1, 1, 10, 1e2]
HESSIAN = ROOT.T @ ROOT
NORMAL = Algorithm(lambda x, h: x @ h @ x / 2, lambda x, h: 0 * x)


def test_it_inverts_the_hessian_with_or_without_a_matrix():
    expected = np.linalg.inv(HESSIAN)
    assert_allclose(covariance(NORMAL, np.zeros(5), HESSIAN), expected, rtol=1e-8)
    slopes = np.array([[0, 1, 1, 0, 0], [0, 0, 0, 2, 0]])
    found = covariance(NORMAL, np.zeros(5), HESSIAN, of=lambda x, _: (x[1] + x[2], jnp.expm1(2 * x[3])))
    assert_allclose(found, slopes @ expected @ slopes.T, rtol=1e-6)


def test_a_million_parameters_need_no_matrix():
    precisions = 1 + np.arange(10**6) % 3
    separate = Algorithm(lambda x, h: -h @ x**2 / 2, lambda x, h: 0 * x, maximize=True)
    assert_allclose(covariance(separate, np.zeros(10**6), precisions, of=lambda x, _: x[:3].sum()), [[11 / 6]])


def test_symmetries_get_no_variance_and_must_be_declared():
    difference = np.array([[1.0, -1, 0], [0, 2, -2]])
    hessian = difference.T @ difference
    declared = Algorithm(NORMAL.objective, NORMAL.update, symmetries=lambda x, _: jnp.ones((1, 3)))
    assert_allclose(covariance(declared, np.ones(3), hessian), np.linalg.pinv(hessian), atol=1e-12)
    assert_allclose(covariance(declared, np.ones(3), hessian, of=lambda x, _: x[0] - x[1]), [[1]])
    for of in (None, lambda x, _: x[0]):
        with pytest.raises(ValueError, match="singular or indefinite"):
            covariance(NORMAL, np.ones(3), hessian, of=of)


def test_a_boundary_is_no_place_for_it():
    bounded = jaxmm.majorizers.quadratic(lambda x, a: (x - a) ** 2, 2.0, projection=lambda x: jnp.maximum(x, 0))
    with pytest.raises(ValueError, match="on a boundary"):
        covariance(bounded, 0.0, -1.0)
    traced = jax.vmap(lambda a: covariance(bounded, jnp.maximum(a, 0), a)[0, 0])(jnp.array([-1.0, 1.0]))
    assert_allclose(traced, [np.nan, 0.5])
