"""Rotation to simple structure."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.multivariate.factor_rotation import rotate_factors

import jaxmm
from jaxmm import models
from jaxmm.models._rotation import criteria

pytestmark = pytest.mark.thorough

METHODS = ("varimax", "quartimax", "promax", "oblimin")
NAMES = list("abcdefgh")


def table(seed=0):
    rng = np.random.default_rng(seed)
    pattern = np.eye(3)[[0, 0, 0, 1, 1, 1, 2, 2]] * rng.uniform(1, 2, (8, 1)) + 0.2 * rng.standard_normal((8, 3))
    scores = rng.standard_normal((40, 3)) + 0.6 * rng.standard_normal((40, 1))
    return scores @ pattern.T + 0.4 * rng.standard_normal((40, 8)) + 5


def pca(x):
    return models.weighted_lowrank(x, rank=3, center=True)


def sized_loadings(x):
    values, vectors = np.linalg.eigh(np.cov(x.T))
    return (vectors * np.sqrt(np.abs(values)))[:, :-4:-1]


def reference(loadings, method, normalize):
    """statsmodels' gradient projection. Its promax is not R's, so that one's regression is written out."""
    lengths = np.linalg.norm(loadings, axis=1, keepdims=True) if normalize else 1
    name = {"promax": "varimax", "oblimin": "quartimin"}.get(method, method)
    rotated = rotate_factors(loadings / lengths, name, tol=1e-7, max_tries=5000)[0] * lengths
    if method == "promax":
        coef = np.linalg.lstsq(rotated, rotated * np.abs(rotated) ** 3)[0]
        rotated = rotated @ coef * np.sqrt(np.diag(np.linalg.inv(coef.T @ coef)))
    return rotated


def assert_same_factors(found, expected, atol):
    cosines = np.asarray(found).T @ expected / np.linalg.norm(expected, axis=0)
    match = np.abs(cosines).argmax(axis=1)
    assert sorted(match) == list(range(len(match)))
    assert_allclose(found, expected[:, match] * np.sign(cosines[np.arange(len(match)), match]), atol=atol)


@pytest.mark.parametrize(
    ("method", "normalize"),
    [
        ("varimax", True),
        ("oblimin", True),
        ("promax", True),
        pytest.param("quartimax", True, marks=pytest.mark.exhaustive),
        *(pytest.param(method, False, marks=pytest.mark.exhaustive) for method in METHODS),
    ],
)
def test_agrees_with_statsmodels_and_keeps_the_fit(method, normalize):
    x = table()
    fit = pca(x)
    rotated = fit.rotate(method, normalize=normalize)
    loadings, scores = np.asarray(rotated.loadings), np.asarray(rotated.scores)
    assert rotated.converged
    assert rotated.loss == fit.loss
    assert_same_factors(loadings, reference(sized_loadings(x), method, normalize), 1e-5)
    assert_allclose(scores @ loadings.T + np.asarray(rotated.mean), fit.fitted, atol=1e-9)
    assert_allclose(np.cov(scores.T), rotated.factor_correlations, atol=1e-9)
    assert_allclose(np.diag(rotated.factor_correlations), 1)
    assert_allclose(np.cov(x.T, scores.T)[:8, 8:], rotated.structure, atol=1e-6)
    assert_allclose(rotated.communalities, np.var(np.asarray(fit.fitted), axis=0, ddof=1))
    assert_allclose(rotated.explained_variance_ratio, rotated.explained_variance / np.trace(np.cov(x.T)))
    assert np.all(np.diff(np.asarray(rotated.explained_variance)) < 0)
    assert np.all(loadings.max(axis=0) > -loadings.min(axis=0))


def test_labels_pickles_and_new_rows():
    x = pd.DataFrame(table(), columns=NAMES, index=range(100, 140))
    rotated = pickle.loads(pickle.dumps(pca(x).rotate()))
    assert list(rotated.column_labels) == NAMES
    assert list(rotated.row_labels) == list(x.index)
    assert_allclose(rotated.transform(x[NAMES[::-1]]), rotated.scores, atol=1e-6)
    assert_allclose(rotated.rotate().loadings, rotated.loadings)
    assert "varimax of LowRankFit" in repr(rotated)


def test_a_variable_without_loadings_takes_no_part():
    x = table()
    x[:, 0] = 0.1
    loadings = np.asarray(pca(x).rotate().loadings)
    assert_allclose(loadings[0], 0, atol=1e-12)
    assert_same_factors(loadings[1:], reference(sized_loadings(x[:, 1:]), "varimax", True), 1e-5)


def test_bad_arguments():
    fit = pca(table())
    with pytest.raises(ValueError, match="varimax"):
        fit.rotate("equamax")
    with pytest.raises(ValueError, match="normalize is 'no'"):
        fit.rotate("varimax", "no")
    with pytest.raises(ValueError, match="starts"):
        fit.rotate(starts=0)
    with pytest.raises(ValueError, match="complex"):
        jax.tree.map(lambda leaf: leaf + 0j if leaf is fit.loadings else leaf, fit).rotate()


_quartic_minimum = jax.jit(criteria._quartic_minimum)


@settings(deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(-500, 500).map(lambda k: k / 10)] * 3))
def test_the_quartic_is_minimized(lower):
    quartic = np.polynomial.Polynomial([0, *lower, 1])
    least = quartic(quartic.deriv().roots().real).min()
    assert quartic(float(_quartic_minimum(*lower))) <= least + 1e-9 * (1 + abs(least))


@pytest.mark.parametrize("method", ["varimax", "oblimin"])
def test_units_do_not_matter(method):
    assert_allclose(
        pca(1e-90 * table()).rotate(method).loadings * 1e90, pca(table()).rotate(method).loadings, atol=1e-6
    )


def test_the_starts_escape_a_local_minimum():
    x = np.random.default_rng(133).standard_normal((40, 8))
    rotated = pca(x).rotate("varimax")
    assert rotated.solution.value < 0.99 * rotated.start_losses[0]
    assert_same_factors(rotated.loadings, reference(sized_loadings(x), "varimax", True), 1e-5)


@pytest.mark.exhaustive
def test_a_scaled_fit_has_the_loadings_of_the_correlations():
    x = table() * np.logspace(-3, 4, 8)
    rotated = models.weighted_lowrank(x, rank=3, center=True, scale=True).rotate()
    expected = reference(sized_loadings(x / x.std(axis=0, ddof=1)), "varimax", True)
    assert_same_factors(rotated.loadings, expected, 1e-5)
    assert_allclose(rotated.scores @ rotated.loadings.T * rotated.scale + rotated.mean, rotated.fitted)
    assert_allclose(rotated.transform(x), rotated.scores, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["varimax", "oblimin"])
def test_every_sweep_descends(method):
    rotated = pca(table()).rotate(method)
    turn = jnp.eye(3)
    values = []
    for _ in range(8):
        values.append(rotated.algorithm.objective(turn, *rotated.args))
        turn = rotated.algorithm.update(turn, *rotated.args)
    assert np.all(np.diff(values) < 1e-12)
    assert 0 <= rotated.rate() < 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["promax", "oblimin"])
def test_one_factor_only_gets_its_size(method):
    fit = models.weighted_lowrank(table(), rank=1, center=True)
    rotated = fit.rotate(method)
    assert rotated.converged
    assert_allclose(rotated.loadings, fit.loadings * fit.singular_values / 39**0.5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_an_empty_factor_stays_empty(method):
    x = np.asarray(models.weighted_lowrank(table(), rank=2, center=True).fitted)
    rotated = pca(x).rotate(method)
    assert_allclose(rotated.loadings[:, 2], 0, atol=1e-7)
    assert_same_factors(rotated.loadings[:, :2], reference(sized_loadings(x)[:, :2], method, True), 1e-5)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*Heywood")
def test_the_other_models():
    x = pd.DataFrame(table(), columns=NAMES)
    for fit in (models.data_factor_analysis(x, factors=3), models.nonlinear_pca(x, ndim=3, levels="numerical")):
        rotated = fit.rotate("oblimin")
        assert_same_factors(rotated.loadings, reference(np.asarray(fit.loadings), "oblimin", True), 1e-5)
        assert_allclose(rotated.scores @ rotated.loadings.T, fit.scores @ fit.loadings.T, atol=1e-9)
        assert_allclose(np.corrcoef(rotated.scores.T), rotated.factor_correlations, atol=1e-9)
        assert list(rotated.column_labels) == NAMES
    assert_allclose(rotated.transform(x), rotated.scores, atol=1e-9)

    fit = models.factor_analysis(x.corr(), factors=3)
    rotated = fit.rotate("oblimin")
    assert rotated.scores is None
    assert_allclose(rotated.communalities + rotated.uniquenesses, 1)
    assert_allclose(rotated.structure @ rotated.loadings.T, fit.loadings @ fit.loadings.T, atol=1e-9)
    assert list(rotated.column_labels) == NAMES
    with pytest.raises(ValueError, match="no scores for new rows"):
        rotated.transform(x)

    symmetric = models.weighted_lowrank(x.cov(), rank=3, symmetric=True).rotate("oblimin")
    sparse = models.weighted_lowrank(scipy.sparse.csr_array(table()), rank=3, center=True, absent_weight=0)
    for rotated in (symmetric, sparse.rotate("oblimin")):
        assert_allclose(rotated.loadings, pca(x).rotate("oblimin").loadings, atol=1e-6)
    assert list(symmetric.column_labels) == NAMES


@pytest.mark.exhaustive
def test_under_transformations():
    tables = np.stack([table(0), table(1)])
    expected = np.stack([pca(x).rotate("oblimin").loadings for x in tables])

    def rotated(x):
        return pca(x).rotate("oblimin")

    assert_allclose(jax.jit(rotated)(tables[0]).loadings, expected[0], atol=1e-6)
    assert_allclose(jax.vmap(rotated)(tables).loadings, expected, atol=1e-6)
    assert_allclose(jaxmm.batch(rotated)(tables).loadings, expected, atol=1e-6)
    assert_allclose(jaxmm.batch(pca)(tables).rotate("oblimin").loadings, expected, atol=1e-6)
    invalid = jax.jit(rotated)(tables[0] * np.inf)
    assert invalid.status == jaxmm.Status.INVALID_INPUT
    assert np.isnan(invalid.loadings).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["promax", "oblimin"])
def test_derivatives(method):
    x, move = table(), table(1) - 5
    _, slope = jax.jvp(lambda x: pca(x).rotate(method).loadings, (x,), (move,))
    ahead, behind = (pca(x + h * move).rotate(method).loadings for h in (1e-3, -1e-3))
    assert_allclose(slope, (ahead - behind) / 2e-3, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_with_x64_off(dtype):
    x = pd.DataFrame(table(), columns=NAMES)
    expected = np.asarray(pca(x).rotate("oblimin").loadings)
    with jax.enable_x64(False):
        rotated = pickle.loads(pickle.dumps(pca(x.astype(dtype)).rotate("oblimin")))
        assert rotated.converged
        assert rotated.loadings.dtype == rotated.fitted.dtype == np.float32
        assert list(rotated.column_labels) == list(rotated.unrotated.column_labels) == NAMES
        assert_allclose(rotated.loadings, expected, atol=1e-6 if dtype == np.float64 else 1e-3)
        assert_allclose(rotated.transform(x), rotated.scores, atol=1e-4)
