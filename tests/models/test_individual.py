"""Scaling of several tables and of powers, against general optimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import least_squares
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import load_wine

import jaxmm
from jaxmm import models

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
WINE = load_wine()
# How differently nine measurements vary, within each of three cultivars.
TABLES = np.stack([np.sqrt(pdist(WINE.data[WINE.target == k, :9].T, "correlation")) for k in range(3)])


def polished(residuals, start):
    return 2 * least_squares(residuals, np.ravel(start) + RNG.normal(0, 1e-3, np.size(start)), xtol=1e-14).cost


@pytest.mark.parametrize("transforms", ["diagonal", "general"])
def test_indscal_with_weights_and_gaps_is_a_minimum(transforms):
    weights = RNG.random(TABLES.shape) * (RNG.random(TABLES.shape) > 0.1)
    fit = models.indscal([squareform(t) for t in TABLES], [squareform(w) for w in weights], transforms=transforms)
    kept = np.eye(2) if transforms == "diagonal" else 1

    def residuals(z):
        spaces = z[:18].reshape(9, 2) @ (z[18:].reshape(3, 2, 2) * kept)
        return np.ravel(weights**0.5 * (TABLES - [pdist(points) for points in spaces]))

    found = np.append(fit.embedding, fit.transforms)
    assert_allclose([np.sum(residuals(found) ** 2), polished(residuals, found)], fit.loss, rtol=1e-7)
    assert_allclose(np.mean(fit.transforms @ fit.transforms, axis=0), np.eye(2), atol=1e-10)
    assert fit.rate() < 0.9999


@pytest.mark.parametrize("power", [0, 0.5, 1, 2])
def test_rstress_is_a_minimum(power):
    fit = models.rstress(TABLES[0], power=power)
    scale = np.log if power == 0 else lambda d: d**power

    def residuals(z):
        return scale(TABLES[0]) - scale(pdist(z.reshape(9, 2)))

    assert_allclose([np.sum(residuals(fit.embedding) ** 2), polished(residuals, fit.embedding)], fit.loss, rtol=1e-7)


def test_the_logarithm_of_zero_is_refused():
    with pytest.raises(ValueError, match=r"dissimilarities\[0, 1\] is 0"):
        models.rstress(np.append(0, TABLES[0, 1:]), power=0)


def test_the_group_test_has_its_size_and_has_power():
    points = np.array([[0, 0], [3, 0], [0, 4], [4, 5], [-2, 2]])
    groups = np.repeat([0, 1, 2], [400, 500, 600])
    samples = pdist(points) + RNG.uniform(-1, 1, (300, 1500, 10)) * (1 + groups[:, None]) / 3
    samples[-1, groups == 2] += pdist(points * [1.05, 1]) - pdist(points)

    def test(tables):
        fit = models.group_mds(tables, groups, bound="row_sum")
        return fit.p_value, fit.difference, fit.difference_degrees_of_freedom

    p, difference, freedom = jax.device_get(jaxmm.batch(test)(jnp.asarray(samples)))
    assert np.all(freedom == 14)
    assert_allclose(p, stats.chi2.sf(difference, 14), atol=1e-10)
    assert_allclose(difference[:-1].mean(), 14, atol=3 * (28 / 299) ** 0.5)
    assert 0.02 < np.mean(p[:-1] < 0.05) < 0.09
    assert p[-1] < 1e-4
