import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from sklearn import datasets
from statsmodels.multivariate.cancorr import CanCorr

import jaxmm
from jaxmm import models

pytestmark = pytest.mark.thorough

WINE = datasets.load_wine().data
R, OFF = np.corrcoef(WINE.T), 1 - np.eye(13)
RNG = np.random.default_rng(0)
A, B = R[:6, :6] - np.eye(6), R[6:12, 6:12]


def test_factor_loadings_agree_with_a_general_optimizer():
    noise = np.random.default_rng(1).random((13, 13))
    for weights in (np.ones((13, 13)), noise + noise.T):
        fit = models.factor_analysis(R, factors=2, weights=weights)
        best = optimize.least_squares(
            lambda a, w=weights: (np.sqrt(w) * OFF * (R - a.reshape(13, 2) @ a.reshape(13, 2).T)).ravel(),
            R[:, [0, 6]].ravel(),
            ftol=1e-15,
            xtol=1e-15,
        )
        common = best.x.reshape(13, 2) @ best.x.reshape(13, 2).T
        assert_allclose(fit.loadings @ fit.loadings.T, common, atol=1e-5)
        assert_allclose([fit.loss, *fit.uniquenesses], [2 * best.cost, *(1 - np.diag(common))], atol=1e-5)


def test_a_heywood_case_is_flagged():
    with pytest.warns(jaxmm.DataWarning, match="variables 0 have a uniqueness of 0"):
        fit = models.factor_analysis([[1, 0.8, 0.7], [0.8, 1, 0.4], [0.7, 0.4, 1]], factors=1)
    assert fit.uniquenesses[0] == 0 and list(fit.heywood) == [True, False, False]


def test_factors_of_a_data_matrix():
    fit = models.data_factor_analysis(WINE, factors=2)
    y, scores = (WINE - WINE.mean(0)) / WINE.std(0) / 178**0.5, np.hstack([fit.scores, fit.unique_scores])
    assert_allclose(scores.T @ scores, np.eye(15), atol=1e-10)

    def loss(t):
        return 13 + t @ t - 2 * np.linalg.norm(y @ np.hstack([t[:26].reshape(13, 2), np.diag(t[26:])]), "nuc")

    residuals = y - fit.scores @ fit.loadings.T - fit.unique_scores * np.sqrt(fit.uniquenesses)
    assert_allclose(
        [fit.loss, np.sum(residuals**2)],
        optimize.minimize(loss, np.r_[R[:, [0, 6]].ravel(), np.ones(13)]).fun,
        rtol=1e-6,
    )


def test_rayleigh_quotients_and_their_rates():
    values = linalg.eigvalsh(A + np.eye(6), B)
    power = models.rayleigh_quotient(A + np.eye(6), B)
    assert_allclose([power.value, power.rate()], [values[-1], values[-2] / values[-1]], rtol=1e-6)
    values, vectors = linalg.eigh(A, B)
    assert_allclose(models.rayleigh_quotient(A, B, largest=False).value, values[0])
    for start in (np.ones(6), np.eye(6)[0]):
        fit = models.rayleigh_quotient(A, B, largest=False, method="coordinates", init=start)
        assert_allclose(np.abs(fit.vector), np.abs(vectors[:, 0]), atol=1e-6)
    hessian = A - values[0] * B
    moduli = np.sort(np.abs(np.linalg.eigvals(np.linalg.solve(np.tril(hessian), np.triu(hessian, 1)))))
    assert_allclose([1, fit.rate()], moduli[[-1, -2]], rtol=1e-5)


def test_a_quadratic_on_an_ellipsoid_solves_the_secular_equation():
    values, vectors = linalg.eigh(A, B)
    for b in (RNG.standard_normal(6), 1e-3 * RNG.standard_normal(6)):
        shift = optimize.brentq(
            lambda t, b=b: np.linalg.norm(b @ vectors / (values - t)) - 1, values[0] - 99, values[0] - 1e-12
        )
        assert_allclose(
            models.quadratic_on_sphere(A, b, metric=B).vector, -np.linalg.solve(A - shift * B, b), atol=1e-6
        )
    d, b = RNG.random(6) + 0.5, RNG.standard_normal(6)
    fit = models.quadratic_on_sphere(A, b, metric=d, cone=jaxmm.projections.non_negative)
    sphere = {"type": "eq", "fun": lambda x: d @ x**2 - 1}
    assert_allclose(
        fit.loss,
        optimize.minimize(
            lambda x: x @ (A @ x + 2 * b), np.ones(6), bounds=[(0, None)] * 6, constraints=sphere, tol=1e-12
        ).fun,
    )


def test_canonical_correlations_with_a_collinear_column():
    x, y = np.column_stack([WINE[:, :5], WINE[:, 0] + WINE[:, 1]]), WINE[:, 5:]
    expected = CanCorr(y, x[:, :5]).cancorr
    with pytest.warns(jaxmm.DataWarning, match="collinear"):
        fit = models.canonical_correlation(x, y, ndim=2)
    assert_allclose([*fit.correlations, fit.rate()], [*expected[:2], (expected[2] / expected[1]) ** 2], rtol=1e-6)
    assert_allclose(
        np.cov((x @ fit.x_coef).T, (y @ fit.y_coef).T, ddof=0)[:2],
        np.hstack([np.eye(2), np.diag(expected[:2])]),
        atol=1e-6,
    )
