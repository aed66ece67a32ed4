"""Latent variables, orthoblocks, multiple ordinal variables and ACE, against eigenproblems."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import orth
from scipy.optimize import isotonic_regression, minimize_scalar
from sklearn.datasets import load_diabetes, load_wine

import jaxmm
from jaxmm import aspects, models
from tests.problems import assert_descends

pytestmark = pytest.mark.thorough

SURVEY = sm.datasets.anes96.load_pandas().data[["TVnews", "selfLR", "educ", "DoleLR"]].to_numpy()[:200]


def projector(column):
    indicators = column[:, None] == np.unique(column)
    basis = orth(indicators - indicators.mean(axis=0))
    return basis @ basis.T


@pytest.mark.exhaustive
def test_two_orthogonal_latent_predictors_are_principal_components():
    x = load_wine().data[:, :6]
    pattern = np.vstack([np.eye(6), np.full((2, 6), np.nan)])
    fit = models.aspect(x, aspects.linear_system(pattern, latent=2, orthoblocks=[[6, 7]]), levels="numerical")
    values = np.linalg.eigvalsh(np.corrcoef(x.T))
    assert_allclose(fit.loss, values[:-2].sum())
    assert_allclose(fit.correlations[6:, 6:], np.eye(2), atol=1e-12)
    assert_allclose(fit.rate(), values[-3] / values[-2], rtol=1e-3)
    assert jaxmm.check(fit.algorithm, fit.solution, *fit.args).ok


def test_a_latent_variable_between_two_sets_gives_their_first_canonical_correlation():
    x = load_wine().data[:, :5]
    free = np.nan
    pattern = [[free, 0], [free, 0], [0, free], [0, free], [0, free], [1, 1]]
    fit = models.aspect(x, aspects.linear_system(pattern, latent=1), levels="numerical")
    bases = [orth(part - part.mean(axis=0)) for part in (x[:, :2], x[:, 2:])]
    assert_allclose(fit.loss, 1 - np.linalg.norm(bases[0].T @ bases[1], 2))


def test_orthoblocks_of_copies_give_multiple_correspondence_analysis():
    copies = np.repeat(SURVEY[:, :3], 2, axis=1)
    pattern = np.vstack([np.kron(np.eye(3), np.full((2, 2), 1.0)), np.tile(np.eye(2), 3)])
    pattern[:6][pattern[:6] == 1] = np.nan
    system = aspects.linear_system(pattern, latent=2, orthoblocks=[[0, 1], [2, 3], [4, 5], [6, 7]])
    fit = models.aspect(copies, system, history=True)
    assert_descends(fit.solution)
    assert_allclose(fit.loss, 6 - np.linalg.eigvalsh(sum(map(projector, SURVEY[:, :3].T)))[-2:].sum())
    with pytest.raises(ValueError, match="copies of one variable"):
        models.aspect(copies[:, [0, 2, 1, 3, 4, 5]], system)


def test_multiple_ordinal_points_are_the_best_that_are_in_order_along_some_direction():
    fit = models.homogeneity(SURVEY, levels="multiple_ordinal", history=True)
    assert_descends(fit.solution)
    misfits = []
    for column, points, numbers in zip(SURVEY.T, fit.quantifications, fit.single_quantifications, strict=True):
        members = column[:, None] == np.unique(column)
        counts = members.sum(axis=0)
        centroids = members.T @ fit.scores / counts[:, None]

        def misfit(angle, centroids=centroids, counts=counts):
            along = centroids @ np.array([np.cos(angle), np.sin(angle)])
            return counts @ (along - isotonic_regression(along, weights=counts).x) ** 2

        best = min(np.linspace(0, 2 * np.pi, 200), key=misfit)
        misfits.append(minimize_scalar(misfit, bounds=(best - 0.05, best + 0.05), options={"xatol": 1e-10}).fun)
        assert_allclose(counts @ np.sum((points - centroids) ** 2, axis=1), misfits[-1], atol=1e-6)
        assert np.all(np.diff(numbers) >= 0)
    assert max(misfits) > 0.1
    assert fit.rate() < 0.9999


def test_ace_with_linear_smoothers_finds_the_leading_eigenvector():
    x, y = load_diabetes(return_X_y=True)
    x, y = x[:80, [2, 8]], y[:80]

    def kernel(positions):
        near = jnp.exp(-4 * (positions[:, None] - positions) ** 2 / positions.var())
        return near / near.sum(axis=1, keepdims=True)

    def smoother(positions, values, weights):
        return kernel(positions) @ values

    first, second, response = ((np.eye(80) - 1 / 80) @ kernel(column) for column in (*x.T, y))
    backfitted = np.linalg.solve(np.block([[np.eye(80), first], [second, np.eye(80)]]), np.vstack([first, second]))
    values, vectors = np.linalg.eig(response @ (backfitted[:80] + backfitted[80:]))
    leading = vectors[:, np.argmax(np.abs(values))].real
    for fit in (models.ace(x, y, smoother), models.ace(x, y, [smoother] * 2, y_smoother=smoother)):
        assert_allclose(abs(np.corrcoef(fit.transformed[:, -1], leading)[0, 1]), 1, atol=1e-10)
        assert_allclose(fit.r_squared, 1 - np.mean((fit.transformed[:, -1] - fit.fitted) ** 2))
