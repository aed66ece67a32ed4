import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import datasets, mixture

import jaxmm
from jaxmm import DataWarning, models
from tests.problems import DAYS, MIXTURE_MINIMUM

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
CRASH = jaxmm.datasets.crash()


@pytest.mark.parametrize("method", ["newton", "majorization"])
def test_rasch_is_a_logistic_regression_without_the_extremes(method):
    measures = datasets.load_wine().data[::4]
    y = np.where(np.random.default_rng(0).random(measures.shape) < 0.1, np.nan, measures > np.median(measures, axis=0))
    y[0], y[1], y[2:, 0] = 1, 0, 1
    with pytest.warns(DataWarning) as caught:
        fit = models.rasch(y, method=method)
    assert [str(w.message)[:9] for w in caught] == ["persons 0", "items 0 h"]
    assert (fit.abilities[0], fit.abilities[1], fit.difficulties[0]) == (np.inf, -np.inf, -np.inf)
    i, j = np.nonzero(~np.isnan(y) & np.isfinite(fit.abilities[:, None] - fit.difficulties))
    design = np.hstack([i[:, None] == np.unique(i), j[:, None] == np.unique(j)[1:]]) * 1.0
    expected = sm.Logit(y[i, j], design).fit(disp=False)
    assert_allclose([fit.loss, *fit.fitted[i, j]], [-expected.llf, *expected.predict()], atol=1e-6)
    assert fit.rate() < 0.99


def test_proportional_fitting_is_a_poisson_regression():
    table = CRASH.reshape(4, 6, 7).copy()
    table[0, 0, 0], table[1, 1, 1], table[2, 3] = np.nan, 0, 0
    fit = models.proportional_fitting(table, [(0, 1), (0, 2), (1, 2)])
    used = ~np.isnan(table) & (np.nansum(table, axis=2, keepdims=True) > 0)
    i, j, k = np.nonzero(used)
    design = np.hstack([np.eye(24)[6 * i + j], np.eye(28)[7 * i + k], np.eye(42)[7 * j + k]])
    u, s, _ = np.linalg.svd(design, full_matrices=False)
    expected = sm.GLM(table[used], u[:, s > 1e-8], sm.families.Poisson()).fit()
    assert_allclose([fit.loss, *fit.fitted[used]], [expected.deviance, *expected.mu], rtol=1e-5)
    assert not fit.fitted[~used].any() and fit.rate() < 0.99


def test_scaling_to_given_margins_keeps_the_odds_ratio():
    fit = models.proportional_fitting([[1, 2], [3, 4]], {0: [5, 5], 1: [4, 6]}).fitted
    assert_allclose(
        [*fit.sum(1), *fit.sum(0), fit[0, 0] * fit[1, 1] / fit[0, 1] / fit[1, 0]], [5, 5, 4, 6, 4 / 6], rtol=1e-6
    )
    with pytest.raises(ValueError, match="margins disagree"):
        models.proportional_fitting([[1, 2], [3, 4]], {0: [5, 5], 1: [4, 7]})


def test_the_books_log_linear_example_and_zeros():
    design = np.column_stack([np.ones(10), [1, 1, 1, 2, 2, 2, 3, 3, 3, 0], [-1, 1] * 5, [0] * 5 + [-1] * 5])
    fit = models.loglinear(design, np.arange(1, 11))
    assert_allclose([fit.loss, *fit.coef], [4.8306757276, 1.126240, -0.021240, -0.009949, -1.001699], atol=1e-6)
    with pytest.warns(DataWarning, match="cells 5, 6, 7, 8, 9 tends to 0"):
        fit = models.loglinear(design, [1, 2, np.nan, 4, 5, 0, 0, 0, 0, 0])
    assert_allclose(fit.fitted, [1.5, 1.5, 0, 4.5, 4.5, 0, 0, 0, 0, 0], atol=1e-6)


def test_tomography_agrees_with_cvxpy():
    blur = stats.norm.pdf(np.arange(24)[:, None] - 2 * np.arange(12), scale=2)
    x, counts = cp.Variable(12, nonneg=True), CRASH[:, 0]
    assert_allclose(
        models.tomography(blur, counts).loss,
        cp.Problem(cp.Minimize(2 * cp.sum(cp.kl_div(counts, blur @ x)))).solve(),
        rtol=1e-6,
    )


def test_hasselblads_mixture():
    fit = models.poisson_mixture(np.arange(10), DAYS, components=2)
    assert_allclose(
        [fit.loss, fit.proportions.max(), *np.sort(fit.means)],
        [MIXTURE_MINIMUM, 0.640115, 1.256095, 2.663404],
        atol=2e-6,
        rtol=0,
    )
    assert_allclose(fit.rate(), 0.995666, atol=1e-6)


def test_a_gaussian_mixture_of_iris():
    x = datasets.load_iris().data
    expected = mixture.GaussianMixture(3, reg_covar=0, tol=1e-13, max_iter=1000, random_state=0).fit(x)
    fit = models.gaussian_mixture(x, components=3)
    order, their_order = np.argsort(fit.means[:, 0]), np.argsort(expected.means_[:, 0])
    assert_allclose(fit.loss, -150 * expected.score(x))
    assert_allclose(fit.covariances[order], expected.covariances_[their_order], atol=1e-5)


def test_a_collapsed_component_gets_a_warning():
    x = datasets.load_iris().data
    with pytest.warns(DataWarning, match="collapsed"):
        assert np.isfinite(models.gaussian_mixture(np.vstack([x[:145], np.full((5, 4), 30.0)]), components=3).loss)


def test_mixed_models_agree_with_statsmodels():
    data = sm.datasets.grunfeld.load().data
    x, y = sm.add_constant(np.log(data[["value", "capital"]].values)), np.log(data.invest.values)
    z = np.column_stack([np.ones(220), (data.year.values - 1945) / 10])
    slopes = sm.MixedLM(y, x, data.firm, z).fit(reml=False, gtol=1e-9)
    fit = models.mixed_model(x, y, data.firm, z)
    assert_allclose(
        [fit.loss, fit.error_variance, *fit.covariance.ravel()],
        [-slopes.llf, slopes.scale, *slopes.cov_re.ravel()],
        rtol=1e-4,
    )
    assert_allclose(fit.fitted, slopes.fittedvalues, atol=1e-4)
    assert fit.rate() < 0.99
    intercepts = sm.MixedLM(y, x, data.firm).fit(reml=False, gtol=1e-9)
    fit = models.variance_components(x, y, [np.equal.outer(*2 * [np.asarray(data.firm)])])
    assert_allclose(
        [fit.loss, *fit.variances, *fit.coef],
        [-intercepts.llf, intercepts.cov_re[0, 0], intercepts.scale, *intercepts.fe_params],
        rtol=1e-4,
    )


def test_a_variance_may_end_at_zero():
    groups, y = np.arange(40) % 5, RNG.standard_normal(40)
    y -= 0.8 * (np.bincount(groups, y) / 8)[groups]
    mixed = models.mixed_model(np.ones((40, 1)), y, groups)
    components = models.variance_components(np.ones((40, 1)), y, [groups[:, None] == groups])
    assert mixed.covariance[0, 0] == components.variances[0] == 0
    assert_allclose([mixed.error_variance, components.variances[1]], y.var(), rtol=1e-6)


def test_a_mixture_starts_from_a_fit_and_knows_nothing_of_a_missing_count():
    counts = np.append(CRASH[:, 0], np.nan)
    first = models.poisson_mixture(counts, components=2, init=np.array([[0.5, 0.5], [10, 50]]))
    assert_allclose(first.posterior[-1], first.proportions)
    again = models.poisson_mixture(counts, components=2, init=first)
    assert again.steps < first.steps and again.loss == pytest.approx(first.loss)
    with pytest.raises(ValueError, match=r"init must be \(proportions, means\)"):
        models.poisson_mixture(counts, components=2, init=3.0)


def test_a_log_linear_fit_on_uncentred_columns():
    counts, years = np.array([12, 14, 33, 50, 67, 74, 123, 141, 165, 204, 253, 246, 240.0]), np.arange(1981.0, 1994)
    peer = sm.GLM(counts, np.vander(years - 1987, 3), sm.families.Poisson()).fit()
    assert_allclose(models.loglinear(np.vander(years, 3), counts).fitted, peer.fittedvalues, rtol=1e-6)


def test_a_large_gaussian_mixture_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    x = 100 + rng.standard_normal((6000, 3)) * [1, 2, 3] + 4 * (rng.random((6000, 1)) < 0.3)
    fit = models.gaussian_mixture(x, components=2)
    peer = mixture.GaussianMixture(2, tol=1e-12, reg_covar=0, max_iter=1000, means_init=np.asarray(fit.means)).fit(x)
    assert_allclose(fit.covariances, peer.covariances_, atol=1e-4)
    assert_allclose(fit.loss, -len(x) * peer.score(x))
