"""Normal likelihoods and minimum-trace factor analysis, against statsmodels, SciPy and CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from sklearn.datasets import load_iris, load_wine

from jaxmm import ConvergenceWarning, Status, models

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)


def test_multinormal_with_exchangeable_errors_is_the_random_intercept_model():
    firms = sm.datasets.grunfeld.load_pandas().data
    y, value = (np.log(firms[name]).to_numpy().reshape(11, 20) for name in ("invest", "value"))
    peer = sm.MixedLM(y.ravel(), sm.add_constant(value.ravel()), firms.firm).fit(
        reml=False, method="powell", ftol=1e-14
    )
    fit = models.multinormal(
        y,
        lambda b: b[0] + b[1] * value,
        lambda v: v["error"] * jnp.eye(20) + v["firm"],
        init=(np.zeros(2), {"error": 1.0, "firm": 1.0}),
    )
    assert_allclose(-fit.loss, peer.llf, rtol=1e-8)
    assert_allclose(fit.mean_parameters, peer.fe_params, rtol=1e-3)
    assert_allclose(fit.covariance_parameters["error"], peer.scale, rtol=1e-3)
    assert_allclose(fit.standard_errors()["mean_parameters"], peer.bse_fe, rtol=1e-2)
    assert "AIC" in str(fit.summary())


def test_a_multinormal_likelihood_without_a_maximum_is_reported():
    with pytest.warns(ConvergenceWarning):
        fit = models.multinormal(RNG.random((3, 4)), lambda m: m, lambda a: a @ a.T, init=(np.zeros(4), np.eye(4)))
    assert not fit.converged


def test_array_normal_maximizes_scipys_matrix_normal_likelihood():
    x = load_iris().data[:50].reshape(50, 2, 2)  # sepal and petal, by length and width
    fit = models.array_normal(x)

    def loss(z):
        rows, columns = np.array([[z[0], 0], [z[1], z[2]]]), np.array([[1, 0], [z[3], z[4]]])
        return -stats.matrix_normal(x.mean(axis=0), rows @ rows.T, columns @ columns.T).logpdf(x).sum()

    assert_allclose(fit.loss, minimize(loss, [0.3, 0, 0.3, 0, 1], method="Powell", tol=1e-12).fun, rtol=1e-7)
    assert_allclose(fit.loss, -stats.matrix_normal(fit.mean, *fit.covariances).logpdf(x).sum())


def test_too_few_arrays_have_no_maximum():
    """Two centred matrices of 5 by 3 leave the likelihood unbounded (Drton, Kuriki and Hoff 2021)."""
    with pytest.warns(ConvergenceWarning, match="become singular"):
        assert models.array_normal(RNG.standard_normal((3, 5, 3))).status == Status.NO_MINIMUM
    with pytest.raises(ValueError, match="axis 1 of x are constant or linearly dependent"):
        models.array_normal(np.ones((3, 5, 3)))


@pytest.mark.parametrize("non_negative", [True, False])
def test_minimum_trace_factor_analysis_solves_the_semidefinite_program(non_negative):
    r = np.corrcoef(load_wine().data[:30].T)
    fit = models.minimum_trace_factor_analysis(r, non_negative=non_negative)
    d = cp.Variable(13, nonneg=non_negative)
    best = cp.Problem(cp.Maximize(d.sum()), [r - cp.diag(d) >> 0]).solve(cp.CLARABEL)
    assert fit.heywood.any()
    assert_allclose([fit.loss, fit.uniquenesses.sum()], best, rtol=1e-6)
    assert_allclose(fit.uniquenesses, d.value, atol=1e-3)
    assert_allclose(fit.loadings @ fit.loadings.T + np.diag(fit.uniquenesses), r, atol=1e-5)
