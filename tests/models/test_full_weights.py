from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

from jaxmm import bounds, datasets, models, projections

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
ROOT = RNG.standard_normal((14, 10))
W, Y = ROOT.T @ ROOT, RNG.standard_normal(10)


@pytest.mark.parametrize(("bound", "steps"), [("trace", 355), ("eigenvalue", 296), ("min_trace", 113)])
def test_the_papers_isotonic_example(bound, steps):
    index = np.arange(1, 11)
    y, w = [1, 3, 2, 3, 3, 1, 1, 4, 4, 1], np.minimum.outer(index, index)
    d = bounds.diagonal(w, bound)
    assert models.isotonic_regression(y, w, bound=d, init=index, accelerate=None, atol=1e-6).steps == steps
    fit = models.isotonic_regression(y, w, bound=d)
    assert_allclose(fit.loss, 6.4231635872, atol=1e-9)
    assert_allclose(fit.fitted, [1.582244] + [2.307796] * 6 + [2.523659] * 3, atol=1e-6)


def test_agreement_with_cvxpy():
    x, positions = cp.Variable(10), RNG.permutation(10)
    for seed in range(3):
        root = np.random.default_rng(seed).standard_normal((6 + 3 * seed, 10))
        loss, w = cp.Minimize(cp.sum_squares(root @ (Y - x))), root.T @ root
        fit = models.isotonic_regression(Y, w, positions=positions, increasing=False)
        assert_allclose(fit.loss, cp.Problem(loss, [cp.diff(x[np.argsort(positions)]) <= 0]).solve(), rtol=1e-6)
    fit = models.weighted_least_squares(Y, lambda r: w @ r, projections.non_negative, bound=np.linalg.norm(w, 2))
    assert_allclose(fit.loss, cp.Problem(loss, [x >= 0]).solve(), rtol=1e-6)


def test_linear_gls_and_equation_1():
    a = RNG.standard_normal((10, 3))
    fit, d = models.generalized_least_squares(a, Y, W), np.diag(bounds.diagonal(W))
    assert_allclose(fit.coef, sm.GLS(Y, a, sigma=np.linalg.inv(W)).fit().params, atol=1e-6)
    assert_allclose(fit.rate(), 1 - np.linalg.eigvals(np.linalg.solve(a.T @ d @ a, a.T @ W @ a)).min(), rtol=1e-6)


def test_nonlinear_gls_and_equation_2():
    def model(theta):
        return theta[0] * jnp.exp(theta[1] * np.linspace(0, 1, 10))

    y = model(np.array([2, -1.0])) + Y / 5
    fit, d = models.generalized_least_squares(model, y, W, bound="row_sum", init=np.ones(2)), np.abs(W).sum(1).max()
    best = optimize.least_squares(lambda t: ROOT @ (y - model(t)), np.ones(2), ftol=1e-15, xtol=1e-15).x
    assert_allclose(fit.coef, best, atol=1e-6)
    g, h = jax.jacfwd(model)(best), np.tensordot(W @ (y - model(best)), jax.hessian(model)(best), 1)
    assert_allclose(
        fit.rate(), np.linalg.eigvals(np.linalg.solve(d * g.T @ g - h, d * g.T @ g - g.T @ W @ g)).max(), rtol=1e-5
    )


def test_a_covariance_structure():
    def sigma(t):
        return jnp.outer(t[:5], t[:5]) + jnp.diag(t[5:])

    s = np.cov((RNG.standard_normal((200, 1)) + RNG.standard_normal((200, 5))).T * np.arange(1, 6)[:, None])
    whiten = np.linalg.inv(np.linalg.cholesky(s))
    best = optimize.least_squares(lambda t: (whiten @ (s - sigma(t)) @ whiten.T).ravel(), np.ones(10), ftol=1e-14)
    fit = models.covariance_structure(s, sigma, init=np.ones(10), samples=200)
    assert_allclose([fit.chi_square, fit.degrees_of_freedom], [199 * best.cost, 5], rtol=1e-7)
    with pytest.raises(ValueError, match="positive definite"):
        models.covariance_structure(np.ones((5, 5)), sigma, init=np.ones(10), samples=200)


def test_bad_weight_matrices_are_named():
    for w, message in [
        (W + 1e-6 * np.tri(10), "must be symmetric"),
        (W - 9 * np.eye(10), "indefinite"),
        (W, "too small"),
    ]:
        with pytest.raises(ValueError, match=message):
            models.isotonic_regression(Y, w, bound=1.0)
    with pytest.raises(ValueError, match="bound must be given"):
        models.isotonic_regression(Y, lambda r: r)


def standardized(a):
    a = a - a.mean(axis=0)
    return a / np.linalg.norm(a, axis=0)


# The normal draws behind the examples of De Leeuw's paper on constrained principal components.
DRAWS = standardized(np.loadtxt(Path(__file__).parents[1] / "data/constrained-pca-y.csv", delimiter=","))
RUNS, CYCLES = standardized(np.repeat(np.eye(4), 4, axis=0)), standardized(np.tile(np.eye(4), (4, 1)))


@pytest.mark.parametrize(
    ("constraints", "init", "losses", "steps"),
    [
        ([RUNS, CYCLES], [RUNS @ [1, 2, 3, 4], CYCLES @ [1, 2, 3, 4]], [4.6627879883, 4.6085187514, 4.321993947], 45),
        (
            ["increasing", None],
            [standardized(np.arange(16)), DRAWS[:, 0]],
            [2.9238552791, 2.3439684622, 2.000617088],
            122,
        ),
    ],
)
def test_the_constrained_pca_examples(constraints, init, losses, steps):
    fit = models.constrained_pca(DRAWS, constraints, init=np.transpose(init), accelerate=None, atol=1e-10, history=True)
    assert_allclose([*fit.solution.history.value[:2], fit.loss], losses, atol=2e-9)
    assert fit.steps == steps and fit.rate() < 0.99
    assert_allclose(fit.scores.T @ fit.scores, np.eye(2), atol=1e-9)
    assert_allclose(np.sum((DRAWS - fit.fitted) ** 2), fit.loss)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_component_far_smaller_than_the_first_is_fitted_too(dtype):
    y = np.asarray(datasets.crash()) + 1e5
    x = np.linalg.svd(y, full_matrices=False)[0][:, :2]
    x[:, 0] = np.abs(x[:, 0])
    for _ in range(1000):  # each column in turn goes to its exact minimum
        b = np.linalg.lstsq(x, y)[0]
        x[:, 0] = optimize.isotonic_regression((y - np.outer(x[:, 1], b[1])) @ b[0] / (b[0] @ b[0])).x
        x[:, 1] = (y - np.outer(x[:, 0], b[0])) @ b[1] / (b[1] @ b[1])
    fit = models.constrained_pca(dtype(y), ["increasing", None])
    assert fit.converged
    assert_allclose(fit.loss, np.sum((y - x @ b) ** 2), rtol=1e-8 if dtype is np.float64 else 1e-3)


def test_every_kind_of_constraint_holds():
    y = np.where(np.random.default_rng(1).random(DRAWS.shape) < 0.05, np.nan, DRAWS)
    constraints = [models.PartialOrder([(0, 1), (0, 2), (2, 3)]), "non_negative", lambda x: x.at[5].set(0)]
    fit = models.constrained_pca(y, constraints, bound="min_trace", inner_steps=2)
    x = fit.scores
    assert x[0, 0] <= min(x[1, 0], x[2, 0]) and x[2, 0] <= x[3, 0] and x[:, 1].min() >= 0 and x[5, 2] == 0
    assert_allclose(np.nansum((y - fit.fitted) ** 2), fit.loss)


def test_a_large_fit_by_default_takes_a_cheap_bound_to_the_same_solution():
    rng = np.random.default_rng(0)
    y, weights = np.linspace(0, 3, 80) + rng.standard_normal(80), np.cov(rng.standard_normal((80, 300)))
    default, tight = models.isotonic_regression(y, weights), models.isotonic_regression(y, weights, bound="min_trace")
    assert_allclose(default.fitted, tight.fitted, atol=1e-6)
    assert default.args[0].bound.sum() > 2 * tight.args[0].bound.sum()
