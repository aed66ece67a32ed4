"""Ordinary tables on which a careless fit would be wrong, or mean nothing."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.spatial.distance import pdist

from jaxmm import ConvergenceWarning, DataWarning, Status, models

pytestmark = pytest.mark.thorough

CASES_OF_AIDS = np.array([12, 14, 33, 50, 67, 74, 123, 141, 165, 204, 253, 246, 240.0])
# R's Titanic table (Dawson 1995), by survival, age, sex and class.
TITANIC = np.array(
    [
        "0",
        "0",
        "35",
        "0",
        "0",
        "0",
        "17",
        "0",
        "118",
        "154",
        "387",
        "670",
        "4",
        "13",
        "89",
        "3",
        "5",
        "11",
        "13",
        "0",
        "1",
        "13",
        "14",
        "0",
        "57",
        "14",
        "75",
        "192",
        "140",
        "80",
        "76",
        "20",
    ],
    float,
)
STACK = sm.datasets.stackloss.load_pandas()
PLANT, LOSS = sm.add_constant(STACK.exog).values, STACK.endog.values


@pytest.mark.parametrize("first_year", [1981, 2000])
def test_a_trend_in_calendar_years(first_year):
    years = first_year + np.arange(13.0)
    fit = models.loglinear(np.vander(years, 3), CASES_OF_AIDS)
    peer = sm.GLM(CASES_OF_AIDS, np.vander(years - years.mean(), 3), sm.families.Poisson()).fit()
    assert_allclose([fit.loss, fit.coef[0]], [peer.deviance, peer.params[0]], rtol=1e-7)
    assert_allclose(np.exp(np.vander(years, 3) @ fit.coef), peer.fittedvalues, rtol=1e-6)


def test_estimates_that_do_not_exist():
    codes = np.indices((2, 2, 2, 4)).reshape(4, -1)
    pairs = [np.eye(16)[4 * codes[i] + codes[j]] for i in range(4) for j in range(i)]
    design = np.hstack(pairs)
    with pytest.warns(DataWarning, match="cells 3, 7, 19, 23 tends to 0"):
        fit = models.loglinear(design[:, design.any(axis=0)], TITANIC)
    assert fit.status == Status.NO_MINIMUM
    assert_allclose(fit.loss, 116.5880, atol=5e-5)


def test_a_tiny_mean_is_no_missing_estimate():
    t = np.array([*range(12), -150.0])
    counts = np.append(CASES_OF_AIDS[:12], 0)
    fit = models.loglinear(np.c_[t**0, t, t > 5], counts)
    assert fit.converged and fit.fitted[-1] < 1e-7


def test_lanczos3_and_merged_columns():
    x = np.arange(24) * 0.05
    y = np.round(0.0951 * np.exp(-x) + 0.8607 * np.exp(-3 * x) + 1.5576 * np.exp(-5 * x), 4)

    def decays(rates):
        return jnp.exp(-x[:, None] * rates)

    fit = models.separable_least_squares(decays, y, init=np.array([0.3, 5.5, 7.6]))
    assert fit.converged
    assert_allclose(fit.loss, 1.6117193594e-8, rtol=1e-6)
    with pytest.warns(ConvergenceWarning, match="columns of design merge"):  # the best rates are complex
        fit = models.separable_least_squares(decays, np.cos(2 * x) * np.exp(-3 * x), init=np.array([2.0, 4.0]))
    assert fit.status == Status.NO_MINIMUM


@pytest.mark.parametrize(("loss", "norm"), [("huber", "HuberT"), ("tukey", "TukeyBiweight")])
def test_an_estimated_scale_agrees_with_statsmodels_in_any_units(loss, norm):
    norm = getattr(sm.robust.norms, norm)()
    peer = sm.RLM(LOSS, PLANT, norm).fit(conv="coefs", tol=1e-12, maxiter=1000)
    for unit in (1, 1e-4, 1e5):
        fit = models.regression(PLANT, unit * LOSS, loss=loss, scale="mad")
        assert fit.converged
        assert_allclose(fit.coef / unit, peer.params, rtol=1e-5)
        assert_allclose(fit.scale / unit, peer.scale * getattr(norm, "t", getattr(norm, "c", None)), rtol=1e-5)


def test_a_scale_that_clips_nothing_or_nearly_everything():
    with pytest.warns(DataWarning, match="clips no residual"):
        models.regression(PLANT, LOSS / 60, loss="huber")
    with pytest.warns(DataWarning, match="clips 1. of 21 residuals"):
        models.regression(PLANT, LOSS * 1000, loss="huber")


def test_a_degenerate_embedding_and_similarities():
    points = np.random.default_rng(0).standard_normal((15, 4))
    points[0] += 30
    with pytest.warns(DataWarning, match="degenerate: 87% of the pairs"):
        models.smacof(pdist(points), level="ordinal")
    r = np.corrcoef(points)
    with pytest.warns(DataWarning, match="appears to hold similarities"):
        models.classical_scaling(np.abs(r))
    with pytest.raises(ValueError, match="appears to hold similarities"):
        models.classical_scaling(r)


def test_a_row_without_a_response_is_left_out():
    seen = np.arange(21) % 4 > 0
    fit = models.additive_regression(
        PLANT[:, 1:], np.where(seen, LOSS, np.nan), levels="numerical", y_levels="numerical"
    )
    peer = sm.OLS(LOSS[seen], PLANT[seen]).fit()
    assert_allclose(1 - fit.loss, peer.rsquared)
    assert_allclose(fit.fitted * LOSS[seen].std() + LOSS[seen].mean(), peer.predict(PLANT))


def test_a_heywood_fit_is_the_constrained_minimum():
    r = np.array([[1, 0.8, 0.7, 0.6], [0.8, 1, 0.4, 0.3], [0.7, 0.4, 1, 0.35], [0.6, 0.3, 0.35, 1]])
    with pytest.warns(DataWarning, match="variables 0 have a uniqueness of 0"):
        fit = models.factor_analysis(r, factors=1)
    peer = minimize(lambda a: 2 * np.sum(np.triu(r - np.outer(a, a), 1) ** 2), r[0], bounds=[(-1, 1)] * 4, tol=1e-14)
    assert fit.converged
    assert_allclose([fit.loss, *fit.loadings[:, 0]], [peer.fun, *peer.x], rtol=1e-5)
    assert_allclose(np.sum(fit.loadings**2, axis=1) + fit.uniquenesses, 1, rtol=1e-12)
