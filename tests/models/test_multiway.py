"""PARAFAC, Tucker, non-negative and logistic factorization, and PLS, against other implementations."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import tensorly
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, xlogy
from sklearn.cross_decomposition import PLSRegression
from sklearn.datasets import load_diabetes, load_digits, load_linnerud
from sklearn.decomposition import NMF
from tensorly import decomposition
from tensorly.datasets import load_covid19_serology

import jaxmm
from jaxmm import ConvergenceWarning, DataWarning, Status, models, projections
from tests.problems import assert_descends

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
SEROLOGY = np.asarray(load_covid19_serology().tensor)[::8]
SEEN = np.random.default_rng(1).random(SEROLOGY.shape) > 0.2
DIGITS = load_digits().data[:60, 8:40]


def squares(x, fitted, weights=1):
    return np.sum(weights * (x - fitted) ** 2)


def test_parafac_reaches_the_minimum_that_tensorly_does():
    fit = models.parafac(SEROLOGY, rank=2)
    peer = decomposition.parafac(SEROLOGY, 2, init="svd", tol=1e-14, n_iter_max=3000)
    assert_allclose(fit.fitted, tensorly.cp_to_tensor(peer), atol=1e-3)
    assert_allclose(np.einsum("ir,jr,kr->ijk", *fit.factors), fit.fitted, atol=1e-10)
    assert_allclose(fit.loss, squares(SEROLOGY, fit.fitted))
    assert_allclose(np.linalg.norm(fit.factors[2], axis=0), 1)


def test_parafac_with_gaps_is_a_fixed_point_of_tensorlys_imputation():
    fit = models.parafac(np.where(SEEN, SEROLOGY, np.nan), rank=2)
    start = (np.ones(2), [np.array(factor) for factor in fit.factors])
    peer = decomposition.parafac(np.where(SEEN, SEROLOGY, fit.fitted), 2, init=start, mask=SEEN, n_iter_max=30, tol=0)
    assert_allclose(fit.fitted, tensorly.cp_to_tensor(peer), atol=1e-5)
    assert_allclose(fit.loss, squares(SEROLOGY, fit.fitted, SEEN))


@pytest.mark.exhaustive
def test_each_constrained_mode_of_a_four_way_array_is_the_best_given_the_others():
    x = np.abs(SEROLOGY[:24]).reshape(4, 6, 6, 11)
    weights = RNG.random(x.shape) * (RNG.random(x.shape) > 0.1)
    sets = {0: "decreasing", 1: projections.isotonic, 2: projections.orthonormal, 3: projections.non_negative}
    fit = models.parafac(x, weights, rank=2, constraints=sets, history=True)
    assert_descends(fit.solution)
    assert_allclose(fit.factors[2].T @ fit.factors[2], np.eye(2), atol=1e-12)
    assert fit.rate() < 1 - 1e-4
    limits = {0: lambda a: [cp.diff(a) <= 0], 1: lambda a: [cp.diff(a) >= 0], 3: lambda a: [a >= 0]}
    for axis, limit in limits.items():
        design = tensorly.tenalg.khatri_rao([np.array(factor) for factor in fit.factors], skip_matrix=axis)
        own = cp.Variable(fit.factors[axis].shape)
        errors = cp.multiply(tensorly.unfold(weights, axis) ** 0.5, tensorly.unfold(x, axis) - own @ design.T)
        assert_allclose(fit.loss, cp.Problem(cp.Minimize(cp.sum_squares(errors)), limit(own)).solve(), rtol=1e-6)


def test_diverging_components_are_named():
    """This array has rank 3, and is a limit of arrays of rank 2 (De Silva and Lim 2008)."""
    x = np.zeros((2, 2, 2))
    x[0, 0, 1] = x[0, 1, 0] = x[1, 0, 0] = 1
    with pytest.warns(ConvergenceWarning, match="components 0, 1 diverge"):
        fit = models.parafac(x, rank=2, init=[RNG.standard_normal((2, 2)) for _ in range(3)])
    assert fit.status == Status.NO_MINIMUM and fit.congruence[0, 1] < -0.95


@pytest.mark.parametrize("seen", [None, SEEN], ids=["complete", "gaps"])
def test_tucker_agrees_with_tensorly(seen):
    fit = models.tucker(SEROLOGY, seen, ranks=(3, 2, 3))
    filled = SEROLOGY if seen is None else np.where(seen, SEROLOGY, fit.fitted)  # a minimum fits its own imputation
    peer = decomposition.tucker(filled, [3, 2, 3], tol=1e-15, n_iter_max=500)
    assert_allclose(fit.fitted, tensorly.tucker_to_tensor(peer), atol=1e-4)
    assert_allclose(np.einsum("pqr,ip,jq,kr->ijk", fit.core, *fit.factors), fit.fitted, atol=1e-10)
    slices = tensorly.unfold(np.array(fit.core), 2)
    assert_allclose(slices @ slices.T, np.diag(np.sort(np.sum(slices**2, axis=1))[::-1]), atol=1e-7)


@pytest.mark.parametrize(
    ("loss", "settings"),
    [("squared", {}), ("poisson", {"solver": "mu", "beta_loss": "kullback-leibler"})],
)
def test_nmf_is_stationary_and_scikit_learn_cannot_improve_it(loss, settings):
    fit = models.nmf(DIGITS, rank=3, loss=loss)

    def value(fitted):
        deviance = 2 * np.sum(xlogy(DIGITS, DIGITS / np.maximum(fitted, 1e-300)) - DIGITS + fitted)
        return squares(DIGITS, fitted) if loss == "squared" else deviance

    peer = NMF(3, init="custom", tol=0, max_iter=300, **settings)
    with warnings.catch_warnings(action="ignore"):
        scores = peer.fit_transform(DIGITS, W=np.array(fit.scores) + 1e-3, H=np.array(fit.loadings.T) + 1e-5)
    assert_allclose(fit.loss, value(np.array(fit.fitted)))
    assert_allclose(fit.loss, value(scores @ peer.components_), rtol=1e-6)
    assert fit.scores.min() >= 0 and fit.loadings.min() >= 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("unimodal", [False, True])
def test_curve_resolution_of_a_reaction_has_the_best_closed_concentrations(unimodal):
    time = np.linspace(0, 6, 25)
    first, second = np.exp(-time), 2 * (np.exp(-time / 2) - np.exp(-time))
    truth = np.column_stack([first, second, 1 - first - second])
    x = truth @ np.exp(-(((np.arange(20) - np.array([[4], [10], [15]])) / 2) ** 2)) + RNG.normal(0, 0.03, (25, 20))
    fit = models.curve_resolution(x, rank=3, closure=True, unimodal=unimodal, history=True)
    assert_descends(fit.solution)
    own = cp.Variable((25, 3), nonneg=True)
    limits = [own.sum(axis=1) == 1]
    for k, peak in enumerate(np.argmax(fit.scores, axis=0) if unimodal else []):
        slopes = np.where(np.arange(24) < peak, 1, -1)
        assert np.all(slopes * np.diff(fit.scores[:, k]) >= -1e-12)
        limits.append(cp.multiply(slopes, cp.diff(own[:, k])) >= 0)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - own @ np.array(fit.loadings).T)), limits).solve(cp.CLARABEL)
    assert_allclose(fit.loss, best, rtol=1e-6)
    assert_allclose(fit.scores.sum(axis=1), 1, atol=1e-12)
    assert np.corrcoef(truth.T, fit.scores.T)[:3, 3:].max(axis=1).min() > 0.95


def test_logistic_pca_reaches_the_minimum_of_a_general_optimizer():
    x = DIGITS[:, DIGITS.std(axis=0) > 4] > 8
    seen = RNG.random(x.shape) > 0.1
    n, m = x.shape

    def loss(z):
        a, b, mean = z[: 2 * n].reshape(n, 2), z[2 * n : -m].reshape(m, 2), z[-m:]
        logits = a @ b.T + mean
        return (seen * (jax.numpy.logaddexp(0, logits) - x * logits)).sum() + (z[:-m] ** 2).sum() / 2

    peer = minimize(jax.jit(jax.value_and_grad(loss)), RNG.normal(0, 0.1, 2 * n + 3 * m), jac=True, tol=1e-10)
    fit = models.logistic_pca(np.where(seen, x, np.nan), rank=2)
    assert_allclose(fit.loss, peer.fun, rtol=1e-9)
    assert_allclose(fit.fitted, expit(fit.scores @ fit.loadings.T + fit.mean), atol=1e-12)
    with pytest.warns(ConvergenceWarning, match="separate zeros from ones"):
        assert models.logistic_pca(np.where(seen, x, np.nan), rank=2, ridge=0).status == Status.NO_MINIMUM


@pytest.mark.parametrize("load", [load_diabetes, load_linnerud])
def test_pls_agrees_with_scikit_learn(load):
    x, y = load(return_X_y=True)
    fit = models.pls(x, y, components=3)
    peer = PLSRegression(3, scale=False, tol=1e-20).fit(x, y)
    assert_allclose(fit.coef, np.squeeze(peer.coef_.T), rtol=1e-6)
    assert_allclose(fit.scores, peer.x_scores_, atol=1e-5)
    assert_allclose(fit.loadings, peer.x_loadings_, atol=1e-6)
    assert_allclose(fit.predict(x[:4] + 1), peer.predict(x[:4] + 1), rtol=1e-6)
    assert_allclose(fit.transform(x[:4] + 1), peer.transform(x[:4] + 1), rtol=1e-5)
    assert_allclose(x @ fit.coef + fit.intercept, fit.fitted)


def test_pls_counts_weights_as_repeats_and_warns_of_spent_components():
    x, y = load_linnerud(return_X_y=True)
    repeats = np.arange(20) % 3
    peer = PLSRegression(2, scale=False).fit(x.repeat(repeats, axis=0), y[:, 0].repeat(repeats))
    twice = np.column_stack([x, x[:, 0]])
    assert_allclose(models.pls(x, y[:, 0], components=2, weights=repeats).coef, peer.coef_[0])
    with pytest.warns(DataWarning, match="components 3 are 0"):
        fit = models.pls(twice, y[:, 0], components=4)
    assert_allclose(fit.coef, np.linalg.pinv(twice - twice.mean(axis=0)) @ y[:, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.parafac(DIGITS, rank=2), "three or more axes"),
        (lambda: models.parafac(SEROLOGY, rank=2, constraints=[None]), "one for each of the 3 axes"),
        (lambda: models.parafac(SEROLOGY, rank=7, constraints={1: "orthonormal"}), "too short"),
        (lambda: models.parafac(SEROLOGY, SEEN[0], rank=2), "weights has shape"),
        (lambda: models.tucker(SEROLOGY, ranks=(5, 2, 2)), "product of the others"),
        (lambda: models.tucker(SEROLOGY, ranks=2), "a rank for each"),
        (lambda: models.nmf(DIGITS, rank=2, loss="kl"), "choose one of"),
        (lambda: models.pls(DIGITS, DIGITS[:, 3], components=40), "components is 40"),
        (lambda: jaxmm.bounds.rank_one([1, 2]), "2 or more"),
    ],
)
def test_bad_shapes_and_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
