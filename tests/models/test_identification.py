"""Fits whose parameters the data do not identify say so. The counts are checked by the rank of a Jacobian."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist, pdist, squareform

from jaxmm import DataWarning, models

thorough = pytest.mark.thorough
exhaustive = pytest.mark.exhaustive
pytestmark = pytest.mark.filterwarnings("ignore::jaxmm.ConvergenceWarning")

POINTS = np.random.default_rng(0).standard_normal((8, 2))
TABLE = squareform(pdist(POINTS))
APART = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
AROUND = np.minimum(APART, 8 - APART)  # the steps between two objects on a ring


def told(model, *args, **settings):
    """Return the free parameters and the observations that the one warning gives."""
    with pytest.warns(DataWarning, match="not identified") as caught:
        model(*args, **settings)
    (message,) = [str(warning.message) for warning in caught if warning.category is DataWarning]
    return tuple(map(int, re.search(r"(\d+) free parameters for (\d+)", message).groups()))


def dimension(function, *shapes):
    """Return the dimension of the set of a function's values."""
    ends = np.cumsum([np.prod(shape) for shape in shapes])

    def flat(z):
        return np.ravel(function(*map(np.reshape, np.split(z, ends[:-1]), shapes)))

    return np.linalg.matrix_rank(approx_fprime(np.random.default_rng(0).standard_normal(ends[-1]), flat), tol=1e-4)


def striped(shape, period):
    """Return an array in which every slice has about the same share of observed cells, 1 / period."""
    return np.where(np.indices(shape).sum(axis=0) % period, np.nan, 1 + np.random.default_rng(0).random(shape))


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (models.smacof, {}),
        pytest.param(models.sstress, {}, marks=exhaustive),
        pytest.param(models.rstress, {"power": 0.5}, marks=exhaustive),
    ],
)
def test_too_few_pairs_in_all_or_for_one_object(model, settings):
    assert told(model, TABLE, 1.0 * np.isin(AROUND, (1, 4)), **settings) == (dimension(pdist, (8, 2)), 12)
    weights = np.ones((8, 8))
    weights[5, 3:] = weights[3:, 5] = 0
    model(TABLE, weights, **settings)
    weights[5, 2] = weights[2, 5] = 0
    with pytest.warns(DataWarning, match="objects 5 have fewer than 3 observed pairs"):
        model(TABLE, weights, **settings)


@exhaustive
def test_absent_objects_of_a_padded_table_and_anchors_need_no_pairs():
    table = squareform(pdist(np.random.default_rng(1).standard_normal((20, 2))))
    apart = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    models.smacof(table, 1.0 * (apart <= 3))
    assert told(models.smacof, table, 1.0 * (apart <= 1)) == (37, 19)
    anchors = np.where(np.arange(8)[:, None] < 6, POINTS, np.nan)
    weights = np.zeros((8, 8))
    weights[6:, :3] = weights[:3, 6:] = 1
    models.smacof(TABLE, weights, anchors=anchors)
    weights[:6, :6] = 1
    weights[6:, 1:3] = weights[1:3, 6:] = 0
    assert told(models.smacof, TABLE, weights, anchors=anchors) == (4, 2)


@exhaustive
def test_full_weights_and_individual_differences():
    seen = squareform(np.isin(AROUND, (1, 4)))
    assert told(models.full_weight_mds, np.where(seen, pdist(POINTS), np.nan), np.eye(28) + 0.1) == (13, 12)
    tables = np.stack([TABLE, 2 * TABLE])
    weights = 1.0 * np.stack([APART == 1, APART == 4])
    for transforms, kept in [("diagonal", np.eye(2)), ("general", 1)]:
        free = dimension(lambda z, c, kept=kept: [pdist(z @ own) for own in c * kept], (8, 2), (2, 2, 2))
        assert told(models.indscal, tables, weights, transforms=transforms, max_steps=5) == (free, 11)
    weights[0] = 1
    weights[1] = APART == 7
    with pytest.warns(DataWarning, match="tables 1 have fewer than 2 observed pairs"):
        models.indscal(tables, weights, max_steps=5)
    with pytest.warns(DataWarning, match="with one table any rotation"):
        models.indscal(tables[:1])


@thorough
def test_unfolding():
    table = cdist(POINTS[:4], POINTS[4:])
    free = dimension(cdist, (4, 2), (4, 2))
    assert told(models.unfolding, table, 1 - np.eye(4)) == (free, 12)
    table[2, :2] = np.nan
    with pytest.warns(DataWarning, match="rows 2 have fewer than 3 observed cells"):
        models.unfolding(table, np.ones((4, 4)))


def components(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


@thorough
def test_parafac_with_gaps():
    free = dimension(components, *[(4, 2)] * 3)
    assert told(models.parafac, striped((4, 4, 4), 4), rank=2, max_steps=5) == (free, 16)
    models.parafac(striped((4, 4, 4), 2), rank=2, max_steps=5)


@exhaustive
def test_parafac_of_a_complete_array_with_short_modes():
    rng = np.random.default_rng(0)
    assert told(models.parafac, rng.random((3, 3, 3)), rank=4, max_steps=5) == (28, 27)
    # The cells outnumber the parameters here, which are still not all seen.
    assert dimension(components, (20, 3), (2, 3), (2, 3)) < 3 * (20 + 2 + 2 - 2) < 80
    assert told(models.parafac, rng.random((20, 2, 2)), rank=3, max_steps=5) == (15, 12)
    assert told(models.parafac, rng.random((6, 5, 1)), rank=2, max_steps=5) == (6, 4)
    models.parafac(rng.random((3, 3, 3)), rank=4, constraints={0: lambda y, w: jnp.full_like(y, w @ y / w.sum())})


@exhaustive
def test_tucker_and_nmf():
    free = dimension(lambda *parts: np.einsum("pqr,ip,jq,kr->ijk", *parts), (2, 2, 2), *[(4, 2)] * 3)
    assert told(models.tucker, striped((4, 4, 4), 4), ranks=(2, 2, 2), max_steps=5) == (free, 16)
    models.tucker(striped((4, 4, 4), 2), ranks=(2, 2, 2), max_steps=5)
    free = dimension(lambda a, b: a @ b.T, (20, 3), (8, 3))
    x = np.where(np.indices((20, 8)).sum(axis=0) % 8 < 3, 1 + np.random.default_rng(0).random((20, 8)), np.nan)
    assert told(models.nmf, x, rank=3) == (free, 60)
    models.nmf(x, rank=2)
    models.nmf(x, rank=3, l2=0.1)


ROWS = np.random.default_rng(0).standard_normal((50, 3)) + np.random.default_rng(1).standard_normal((50, 1))


def twice_common(t):
    return t[0] * jnp.eye(3) + t[1] + 2 * t[2]


@thorough
def test_a_covariance_structure_names_its_redundant_parameters():
    with pytest.warns(DataWarning, match="parameters 1, 2 of sigma are not identified: of its 3 .* only 2"):
        fit = models.covariance_structure(np.cov(ROWS.T), twice_common, init=np.ones(3), bound="row_sum")
    assert fit.degrees_of_freedom == 4


@exhaustive
def test_multinormal_names_its_redundant_parameters_and_does_not_count_them():
    with pytest.warns(DataWarning) as caught:
        fit = models.multinormal(ROWS, lambda m: m[0] + m[1], twice_common, init=(np.zeros(2), np.ones(3)))
    assert [str(warning.message).split(" are")[0] for warning in caught] == [
        "parameters 0, 1 of mean",
        "parameters 1, 2 of covariance",
    ]
    assert_allclose(fit.summary().aic, 2 * fit.loss + 2 * 3)
    years = np.vander(1950.0 + np.arange(50), 3)
    models.multinormal(ROWS, lambda b: years @ b[:, None], lambda v: v * jnp.eye(3), init=(np.zeros(3), 1.0))


@exhaustive
@pytest.mark.parametrize(("count", "shape", "is_unique"), [(3, (4, 4), False), (3, (4, 2), False), (4, (4, 4), True)])
def test_array_normal_warns_where_two_starts_give_two_maxima(count, shape, is_unique, recwarn):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((count, *shape))
    one, other = (models.array_normal(x, init=[np.cov(rng.random((n, 9))) for n in shape]) for _ in range(2))
    assert_allclose(one.loss, other.loss)
    assert np.allclose(one.covariances[0], other.covariances[0], rtol=1e-3) == is_unique
    assert any("not identified" in str(warning.message) for warning in recwarn) != is_unique
