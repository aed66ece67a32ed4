import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.multivariate.cancorr import CanCorr

from jaxmm import aspects, models

pytestmark = pytest.mark.thorough

SURVEY = sm.datasets.anes96.load().data[["selfLR", "ClinLR", "PID", "educ"]].astype(int)
TABLE, N = SURVEY.values, len(SURVEY)
INDICATORS = [1.0 * (column[:, None] == np.unique(column)) for column in TABLE.T]


def standardized(a):
    return (a - a.mean(axis=0)) / a.std(axis=0)


def best_over_quantifications(loss, monotone):
    """Minimize a function of the quantified table with a general optimizer."""

    def of_steps(steps):
        parts = np.split(steps, 4)
        return loss(
            standardized(np.column_stack([g[:, 1:] @ np.cumsum(p) for g, p in zip(INDICATORS, parts, strict=True)]))
        )

    bounds = [(0 if monotone else None, None)] * 24
    return optimize.minimize(
        of_steps, np.ones(24), bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-9}
    ).fun


def test_nominal_homogeneity_is_multiple_correspondence_analysis():
    z = np.hstack(INDICATORS)
    u, s, _ = np.linalg.svd((z - z.mean(axis=0)) / np.sqrt(4 * z.sum(axis=0)), full_matrices=False)
    fit = models.homogeneity(SURVEY)
    assert_allclose(
        [*fit.eigenvalues, fit.loss, fit.rate()],
        [*s[:2] ** 2, 2 - s[0] ** 2 - s[1] ** 2, (s[2] / s[1]) ** 2],
        rtol=1e-6,
    )
    assert_allclose(np.abs(fit.scores), np.abs(u[:, :2]) * N**0.5, atol=1e-5)
    assert_allclose(fit.transform(SURVEY[:5]), fit.scores[:5], atol=1e-6)


def test_numerical_nonlinear_pca_is_pca():
    u, s, _ = np.linalg.svd(standardized(TABLE), full_matrices=False)
    fit = models.nonlinear_pca(TABLE, levels="numerical")
    assert_allclose(fit.eigenvalues, s[:2] ** 2 / N)
    assert_allclose(np.abs(fit.scores), np.abs(u[:, :2]) * N**0.5, atol=1e-9)
    assert_allclose(
        fit.quantify([[9, 1.5, np.nan, 1]]), np.nan_to_num(([[9, 1.5, np.nan, 1]] - TABLE.mean(0)) / TABLE.std(0))
    )


def test_ordinal_components_by_two_routes_and_an_optimizer():
    best = best_over_quantifications(lambda q: np.linalg.eigvalsh(q.T @ q / N)[:2].sum(), monotone=True)
    assert_allclose(models.nonlinear_pca(SURVEY).loss, best, rtol=1e-6)
    assert_allclose(models.homogeneity(SURVEY, levels="ordinal").eigenvalues.sum(), (4 - best) / 4, rtol=1e-6)


def test_levels_are_nested():
    losses = [
        models.nonlinear_pca(SURVEY, ndim=1, levels=level, knots=1).loss for level in ("spline", "monotone_spline")
    ]
    z = np.hstack([(g - g.mean(0)) / np.sqrt(g.sum(0)) for g in INDICATORS])
    assert 4 - np.linalg.norm(z, 2) ** 2 < losses[0] < losses[1] < 4 - np.linalg.norm(standardized(TABLE), 2) ** 2 / N


def test_additive_regression_and_canonical_analysis():
    predictors = np.hstack([g[:, 1:] for g in INDICATORS[:3]])
    fit = models.additive_regression(TABLE[:, :3], TABLE[:, 3], y_levels="nominal")
    assert_allclose(
        [fit.loss, np.var(fit.transformed[:, -1] - fit.fitted)],
        1 - CanCorr(INDICATORS[3][:, 1:], predictors).cancorr[0] ** 2,
    )
    fit = models.nonlinear_canonical(TABLE[:, :2], TABLE[:, 2:])
    assert_allclose(
        fit.loss, best_over_quantifications(lambda q: 1 - CanCorr(q[:, :2], q[:, 2:]).cancorr[0] ** 2, True), rtol=1e-6
    )
    assert_allclose(1 - fit.canonical_correlations**2, fit.loss)


def test_aspects():
    r = np.corrcoef(TABLE.T)
    paths = aspects.linear_system([[1, np.nan], [np.nan, 0], [np.nan, 1], [np.nan, 0]])
    assert_allclose(paths(r), 1 / np.linalg.inv(r)[0, 0] + 1 - r[0, 2] ** 2)
    for function, loss in [
        (aspects.determinant(), lambda r: np.linalg.slogdet(r)[1]),
        (lambda r: -jnp.sum(r**4), lambda r: -np.sum(r**4)),
    ]:
        assert_allclose(
            models.aspect(SURVEY, function).loss,
            best_over_quantifications(lambda q, f=loss: f(q.T @ q / N), False),
            rtol=1e-6,
        )


def regressions(q):
    return [(g.mean(0), g.T @ q[:, j] / g.sum(0)) for j in range(4) for k, g in enumerate(INDICATORS) if j != k]


def test_lineals_and_ordinals():
    def nonlinearity(q):
        return sum(w @ means**2 for w, means in regressions(q)) - np.sum((q.T @ q / N) ** 2) + 4

    def disorder(q):
        return sum(
            min(w @ (m - optimize.isotonic_regression(m, weights=w, increasing=up).x) ** 2 for up in (True, False))
            for w, m in regressions(q)
        )

    for model, loss, monotone in ((models.lineals, nonlinearity, False), (models.ordinals, disorder, True)):
        fit = model(SURVEY)
        assert_allclose(fit.loss, loss(np.asarray(fit.transformed)))
        assert fit.loss <= best_over_quantifications(loss, monotone) * (1 + 1e-6)  # both minima may be local


def test_ordinals_does_not_drift_towards_a_constant():
    codes = np.round(np.random.default_rng(0).standard_normal((60, 4))).clip(-2, 2)
    fit = models.ordinals(codes)
    shifted = fit.algorithm.update(fit.solution.x + 0.1, *fit.args)
    assert_allclose(np.sum(fit.args[0].shares * shifted, axis=1), 0, atol=1e-12)
    assert fit.rate() < 1


def test_labels_missing_values_and_unused_categories():
    sizes = pd.Categorical.from_codes(
        np.minimum(TABLE[:, 0] // 3, 2), ["small", "medium", "large", "unused"], ordered=True
    )
    frame = pd.DataFrame({"size": sizes, "party": np.where(TABLE[:, 2] > 3, "right", "left"), "school": SURVEY.educ})
    frame.loc[0, "party"], frame.loc[1, "size"] = None, np.nan
    fit = models.nonlinear_pca(frame, ndim=1, levels={"size": "ordinal", "party": "nominal", "school": "nominal"})
    assert list(fit.categories[0]) == ["small", "medium", "large"] and np.all(np.diff(fit.quantifications[0]) > 0)
    assert fit.transformed[0, 1] == fit.transformed[1, 0] == 0
    assert_allclose([fit.transformed.mean(axis=0), fit.transformed.var(axis=0) - 1], 0, atol=1e-12)
    new = fit.quantify({"party": ["green", "left"], "school": [2.5, 7], "size": ["unused", "large"]})
    assert_allclose(new, [[0, 0, 0], [fit.quantifications[0][2], fit.quantifications[1][0], fit.quantifications[2][6]]])
    with pytest.raises(ValueError, match="variable 'party' is constant"):
        models.homogeneity(frame.assign(party="left"))
