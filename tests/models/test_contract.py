"""Starts, weights, new rows and explained variance."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from sklearn import datasets, decomposition, isotonic

from jaxmm import models
from jaxmm.estimators import MDS, WeightedPCA
from tests.cases import CODES, COUNTS, CRASH, GROUPS, LATENT, X, Y

IRIS = datasets.load_iris().data[::3]
KEY = jax.random.key(0)


@pytest.mark.thorough
def test_many_starts_find_the_better_mixture():
    counts = np.repeat([0, 1, 2, 10, 11, 12, 400, 470], [20, 30, 20, 20, 30, 20, 3, 3])
    poor = ([0.8, 0.1, 0.1], [6, 400, 470])
    fit = models.poisson_mixture(counts, components=3, init=poor, starts=8, key=KEY)
    assert fit.start_losses[0] > fit.loss + 100
    assert_allclose(np.sort(fit.means), [1, 11, 435], rtol=0.02)
    joint = fit.proportions * stats.poisson.pmf([[3], [5]], fit.means)
    assert_allclose(
        fit.predict([3, 5, np.nan]), [*joint / joint.sum(axis=1, keepdims=True), fit.proportions], atol=1e-12
    )
    with pytest.raises(ValueError, match="both starts and key"):
        models.poisson_mixture(counts, components=3, starts=8)


REPEATED = {
    "loglinear": lambda rows, w: models.loglinear(X[:24][rows], COUNTS[rows], weights=w),
    "tomography": lambda rows, w: models.tomography(np.abs(X[:24])[rows], COUNTS[rows], weights=w),
    "canonical": lambda rows, w: models.canonical_correlation(LATENT[rows, :2], LATENT[rows, 2:], weights=w),
    "factors": lambda rows, w: models.data_factor_analysis(LATENT[rows], factors=1, weights=w),
    "components": lambda rows, w: models.constrained_pca(CRASH[rows], ["non_negative"], weights=w),
    "rasch": lambda rows, w: models.rasch(np.cos(np.arange(240.0).reshape(24, 10) ** 2)[rows] > 0, weights=w),
    "homogeneity": lambda rows, w: models.homogeneity(CODES[rows], ndim=1, weights=w),
    "nonlinear_pca": lambda rows, w: models.nonlinear_pca(CODES[rows], ndim=1, weights=w),
}


@pytest.mark.sample(2)
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::jaxmm.DataWarning")
@pytest.mark.parametrize("model", REPEATED.values(), ids=REPEATED)
def test_a_weight_is_a_repetition(model):
    times = np.arange(24) % 4
    assert_allclose(model(np.arange(24), times).loss, model(np.repeat(np.arange(24), times), None).loss, rtol=1e-6)


@pytest.mark.thorough
def test_weighted_margins_are_a_weighted_log_linear_model():
    weights = 1 + np.arange(168).reshape(24, 7) % 5
    design = np.hstack([np.repeat(np.eye(24), 7, axis=0), np.tile(np.eye(7)[:, 1:], (24, 1))])
    table = models.proportional_fitting(CRASH, [0, 1], weights=weights)
    cells = models.loglinear(design, CRASH.ravel(), weights=weights.ravel())
    assert_allclose([table.loss, *table.fitted.ravel()], [cells.loss, *cells.fitted], rtol=1e-6)
    assert_allclose(table.summary().aic, cells.summary().aic)


@pytest.mark.exhaustive
def test_a_dependent_design_has_the_rate_of_an_independent_one():
    dummies = np.c_[X, np.eye(6)[GROUPS]]
    for fit in (
        lambda design: models.regression(design, Y, loss="huber"),
        lambda design: models.yates(design, Y, 1 + np.arange(30) % 4),
        lambda design: models.generalized_least_squares(design, Y, np.eye(30) + 0.05, bound="row_sum"),
    ):
        assert_allclose(fit(dummies).rate(), fit(dummies[:, 1:]).rate(), rtol=1e-4)
    empty = models.yates(dummies, np.where(GROUPS == 0, np.nan, Y))  # only the missing rows see one direction
    assert empty.rate() < 0.9


@pytest.mark.thorough
def test_isotonic_predictions():
    new = np.linspace(0, 80, 17)
    peer = isotonic.IsotonicRegression(out_of_bounds="clip").fit(CRASH[:, 0], CRASH[:, 1], CRASH[:, 2])
    assert_allclose(
        models.isotonic_regression(CRASH[:, 1], CRASH[:, 2], positions=CRASH[:, 0]).predict(new), peer.predict(new)
    )
    days = np.datetime64("2024-01-01") + CRASH[:, 0].astype(int)
    dated = models.isotonic_regression(CRASH[:, 1], CRASH[:, 2], positions=days)
    assert_allclose(dated.predict(np.datetime64("2024-01-01") + new.astype(int)), peer.predict(new))
    assert_allclose(models.isotonic_regression([0, np.nan, np.nan, 3, np.nan]).predict([1, 2.5, 9]), [1, 2.5, 3])


@pytest.mark.thorough
def test_gaussian_posteriors():
    fit = models.gaussian_mixture(IRIS, components=2)
    parts = [stats.multivariate_normal(*part).pdf(IRIS + 0.4) for part in zip(fit.means, fit.covariances, strict=True)]
    joint = fit.proportions * np.transpose(parts)
    assert_allclose(fit.predict(IRIS + 0.4), joint / joint.sum(axis=1, keepdims=True), atol=1e-9)


@pytest.mark.thorough
def test_new_objects_find_their_places():
    known, new = IRIS[::2, :2], IRIS[1::2, :2]
    fit = models.smacof(pdist(known))
    distances = cdist(new, known)
    placed = fit.predict(np.where(np.eye(25) > 0, np.nan, distances))
    assert_allclose(cdist(placed, fit.embedding), distances, atol=1e-5)
    model = MDS().fit(known)
    assert_allclose(cdist(model.transform(new), model.embedding_), distances, atol=1e-5)


@pytest.mark.thorough
def test_explained_variance_is_that_of_pca():
    peer = decomposition.PCA(2).fit(IRIS)
    for fit in (models.weighted_lowrank(IRIS, rank=2, center=True), models.classical_scaling(pdist(IRIS))):
        assert_allclose(fit.explained_variance, peer.explained_variance_, rtol=1e-6)
        assert_allclose(fit.explained_variance_ratio, peer.explained_variance_ratio_, rtol=1e-6)
    times = np.arange(50) % 3
    peer, model = decomposition.PCA(2).fit(IRIS.repeat(times, axis=0)), WeightedPCA().fit(IRIS, sample_weight=times)
    for name in ("explained_variance_", "explained_variance_ratio_", "components_", "mean_"):
        assert_allclose(getattr(model, name), getattr(peer, name), rtol=1e-8)
