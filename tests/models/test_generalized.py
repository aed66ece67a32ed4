"""Low-rank fits of counts, binary data and outliers."""

import warnings
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

from jaxmm import ConvergenceWarning, DataWarning, Status
from jaxmm.models import generalized_lowrank, logistic_pca, weighted_lowrank
from tests.problems import assert_descends

pytestmark = pytest.mark.thorough

exhaustive = pytest.mark.exhaustive
EFFECTS = {"center": True, "row_effects": True}
# Parents' status by children's mental health, from the Midtown Manhattan study (Srole and others 1962).
MIDTOWN = np.array(
    [[64, 94, 58, 46], [57, 94, 54, 40], [57, 105, 65, 60], [72, 141, 77, 94], [36, 97, 54, 78], [21, 71, 54, 71]],
    float,
)
association = partial(generalized_lowrank, rank=1, loss="poisson", history=True, **EFFECTS)

RNG = np.random.default_rng(0)
N, M = 40, 15
OFFSET = RNG.normal(0, 0.3, (N, M))
SIGNAL = RNG.normal(0, 0.7, (N, 2)) @ RNG.normal(0, 0.7, (2, M))
WEIGHTS = RNG.uniform(0.5, 2, (N, M))
SEEN = RNG.random((N, M)) > 0.1
TABLES = {
    "poisson": RNG.poisson(4 * np.exp(SIGNAL + OFFSET)),
    "negative_binomial": RNG.negative_binomial(4, 1 / (1 + 2 * np.exp(SIGNAL + OFFSET))),
    "logistic": RNG.random((N, M)) < special.expit(3 * SIGNAL + OFFSET),
    "huber": 3 * SIGNAL + OFFSET + 0.3 * RNG.standard_t(3, (N, M)),
}
GIVEN = {"negative_binomial": {"dispersion": 0.25}, "huber": {"threshold": 0.4}}
LINKS = {"poisson": np.log, "negative_binomial": np.log, "logistic": special.logit, "huber": np.asarray}


def with_everything(loss, x=None, weights=WEIGHTS, **options):
    x = np.where(SEEN, TABLES[loss], np.nan) if x is None else x
    model = {"rank": 2, "loss": loss, "offset": OFFSET, "ridge": 0.5, "history": True, **EFFECTS, **GIVEN.get(loss, {})}
    return generalized_lowrank(x, weights, **model | options)


def test_goodmans_association_model():
    """Goodman (1979) has 3.57 on 8 degrees of freedom for the RC model."""
    fit = association(MIDTOWN)
    assert (round(float(fit.deviance), 2), fit.degrees_of_freedom) == (3.57, 8)
    assert_allclose(fit.loss, fit.deviance)
    assert_allclose(np.log(fit.fitted), fit.scores @ fit.loadings.T + fit.mean + fit.row_effects[:, None])
    assert_allclose([fit.scores.sum(), fit.loadings.sum(), fit.row_effects.sum()], 0, atol=1e-12)
    assert_allclose(np.linalg.norm(fit.loadings), 1)


def test_given_the_scores_the_rest_is_a_poisson_regression():
    fit = association(MIDTOWN)
    rows, columns = np.repeat(np.eye(6), 4, axis=0), np.tile(np.eye(4), (6, 1))
    design = np.hstack([rows, columns[:, 1:], (columns * (rows @ np.asarray(fit.scores)))[:, 1:]])
    peer = sm.GLM(MIDTOWN.ravel(), design, sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(np.ravel(fit.fitted), peer.mu, rtol=1e-7)
    assert_allclose(fit.deviance, peer.deviance, rtol=1e-9)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.floats(0, 10), st.floats(0, 3))
def test_the_deviance_falls_for_counts_of_any_size_and_spread(seed, digits, spread):
    rng = np.random.default_rng(seed)
    counts = 1.0 + rng.poisson(10**digits * np.exp(spread * rng.normal(size=MIDTOWN.shape)))
    fit = association(counts)
    assert_descends(fit.solution)
    assert fit.converged
    assert_allclose(fit.fitted.sum(axis=0), counts.sum(axis=0), rtol=1e-6)


def test_zeros_that_a_component_can_fit_leave_no_minimum():
    counts = np.full(MIDTOWN.shape, 50.0)
    counts[2, 1] = 0
    with pytest.warns(ConvergenceWarning, match=r"log means in rows .*2.* diverge.*pass a ridge"):
        assert association(counts).status == Status.NO_MINIMUM


def test_no_fit_that_has_run_off_goes_without_a_warning():
    """With zeros in a table of noise there is seldom a minimum."""
    for seed in range(20):
        counts = np.random.default_rng(seed).poisson(30, MIDTOWN.shape) * (np.arange(24).reshape(6, 4) != seed) * 1.0
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = association(counts)
        assert fit.status in (Status.CONVERGED, Status.NO_MINIMUM)
        assert (fit.fitted.min() < 1e-6) == any("pass a ridge" in str(warning.message) for warning in caught)


def test_a_wild_imputation_has_a_warning():
    counts = np.exp(5 + np.outer([-1, -0.5, 0, 0.5, 1, 4], [-0.3, 0, 0.3, 3]))
    counts[5, 3] = np.nan
    with pytest.warns(DataWarning, match="missing cells in rows 5 is over 100 times"):
        assert_allclose(association(counts).fitted[5, 3], np.exp(17), rtol=1e-4)


@pytest.mark.parametrize(
    ("cells", "value", "message"),
    [
        (np.s_[:, 2], 0, "columns 2 have only zeros"),
        (np.s_[4], 0, "rows 4 have only zeros"),
        (np.s_[1, 3], -1, r"x\[1, 3\] is -1.*non-negative"),
        (np.s_[:], np.nan, "no observed cell"),
    ],
)
def test_bad_counts(cells, value, message):
    counts = MIDTOWN.copy()
    counts[cells] = value
    with pytest.raises(ValueError, match=message):
        association(counts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": "gamma"}, "loss.*poisson"),
        ({"dispersion": 1}, "dispersion is for loss='negative_binomial'"),
        ({"threshold": 1}, "threshold is for loss='huber'"),
        ({"offset": np.zeros(5)}, r"offset has shape \(5,\)"),
        ({"offset": -np.inf}, "offset.* is -inf"),
        ({"rank": 5}, "rank"),
        ({"absent_weight": 1}, "for sparse input"),
        ({"loss": "negative_binomial", "dispersion": np.ones(6)}, r"dispersion has shape \(6,\)"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        association(MIDTOWN, **arguments)


def terms(loss, x, theta):
    """The losses from SciPy's distributions."""
    if loss == "poisson":
        return 2 * (stats.poisson.logpmf(x, x) - stats.poisson.logpmf(x, np.exp(theta)))
    if loss == "negative_binomial":
        return 2 * (stats.nbinom.logpmf(x, 4, 4 / (4 + x)) - stats.nbinom.logpmf(x, 4, 4 / (4 + np.exp(theta))))
    return -stats.bernoulli.logpmf(x, special.expit(theta)) if loss == "logistic" else special.huber(0.4, x - theta)


@exhaustive
@pytest.mark.parametrize("loss", TABLES)
def test_the_minimum_is_that_of_a_general_optimizer(loss):
    x, weights = 1.0 * TABLES[loss], WEIGHTS * SEEN

    def value_and_gradient(z):
        a, b = z[: 3 * N].reshape(N, 3), z[3 * N :].reshape(M, 3)
        theta = a[:, 1:] @ b[:, 1:].T + a[:, :1] + b[:, 0] + OFFSET
        slopes = weights * (terms(loss, x, theta + 1e-5) - terms(loss, x, theta - 1e-5)) / 2e-5
        by_row = np.column_stack([slopes.sum(axis=1), slopes @ b[:, 1:] + a[:, 1:]])
        by_column = np.column_stack([slopes.sum(axis=0), slopes.T @ a[:, 1:] + b[:, 1:]])
        penalty = (np.sum(a[:, 1:] ** 2) + np.sum(b[:, 1:] ** 2)) / 2
        return np.sum(weights * terms(loss, x, theta)) + penalty, np.vstack([by_row, by_column]).ravel()

    first = np.random.default_rng(0).normal(0, 0.1, 3 * (N + M))
    peer = optimize.minimize(value_and_gradient, first, jac=True, method="L-BFGS-B", tol=1e-13)
    fit = with_everything(loss)
    assert fit.converged
    assert_descends(fit.solution)
    assert_allclose(fit.loss, peer.fun, rtol=1e-8)
    theta = fit.scores @ fit.loadings.T + fit.mean + fit.row_effects[:, None] + OFFSET
    assert_allclose(LINKS[loss](fit.fitted), theta, atol=1e-10)
    assert_allclose(fit.predict(np.arange(N)[:, None], np.arange(M)), fit.fitted, atol=1e-10)
    assert_allclose(fit.transform(np.where(SEEN, x, np.nan), WEIGHTS, offset=OFFSET), fit.scores, atol=1e-5)
    with pytest.raises(ValueError, match="offset of the new rows"):
        fit.transform(x)


@exhaustive
@pytest.mark.parametrize("loss", ["poisson", "negative_binomial", "logistic"])
def test_given_the_scores_each_column_is_a_generalized_linear_model(loss):
    x = 1.0 * TABLES[loss]
    if loss == "logistic":  # zeros and ones of one probability, so that none separate
        x = 1.0 * (
            np.random.default_rng(1).random((120, 120)) < special.expit(np.outer(*[np.linspace(-1.2, 1.2, 120)] * 2))
        )
    weights, offset = np.resize(WEIGHTS * SEEN, x.shape), np.resize(OFFSET, x.shape)
    fit = generalized_lowrank(x, weights, rank=1, loss=loss, offset=offset, center=True, **GIVEN.get(loss, {}))
    family = {
        "poisson": sm.families.Poisson(),
        "negative_binomial": sm.families.NegativeBinomial(alpha=0.25),
        "logistic": sm.families.Binomial(),
    }[loss]
    design = sm.add_constant(np.asarray(fit.scores))
    deviance = 0
    for j, seen in enumerate(weights.T > 0):
        glm = sm.GLM(x[seen, j], design[seen], family, offset=offset[seen, j], var_weights=weights[seen, j])
        peer = glm.fit(tol=1e-13)
        assert_allclose([fit.mean[j], *fit.loadings[j]], peer.params, atol=1e-6)
        deviance += peer.deviance
    assert_allclose(fit.deviance, deviance, rtol=1e-9)


@exhaustive
@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
def test_plain_steps_descend_from_wild_starts(loss):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        fit = with_everything(loss, init=(rng.normal(0, 2, (N, 2)), rng.normal(0, 2, (M, 2))), accelerate=None)
        assert_descends(fit.solution)
        assert fit.converged


@exhaustive
@pytest.mark.parametrize(("loss", "absent_weight"), [("poisson", None), ("logistic", 0.5), ("huber", 0)])
def test_a_sparse_table_of_several_blocks_gives_the_dense_fit(loss, absent_weight):
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.2 * np.exp(rng.normal(0, 0.7, (901, 2)) @ rng.normal(0, 0.7, (2, 611))))
    x = np.minimum(counts, 1.0) if loss == "logistic" else 1.0 * counts
    x[(x > 0) & (rng.random(x.shape) < 0.05)] = np.nan
    cells = sparse.coo_array(sparse.csc_array(x))
    model = {"rank": 2, "loss": loss, "offset": rng.normal(0, 0.1, 901), "center": True, "ridge": 3.0}
    model |= GIVEN.get(loss, {})
    fit = generalized_lowrank(cells, absent_weight=absent_weight, **model)
    dense = generalized_lowrank(x, np.where(x == 0, 1 if absent_weight is None else absent_weight, 1.0), **model)
    assert fit.converged and fit.degrees_of_freedom == dense.degrees_of_freedom
    assert_allclose(fit.loss, dense.loss, rtol=1e-10)
    assert_allclose(fit.fitted, dense.fitted[cells.row, cells.col], rtol=1e-4, atol=1e-5)
    assert_allclose(fit.transform(cells.tocsr()[:9], offset=model["offset"][:9]), fit.scores[:9], atol=1e-4)


@exhaustive
def test_a_sparse_table_is_never_held_whole():
    n, m = 30_000, 20_000
    cells = BCOO.from_scipy_sparse(sparse.random_array((n, m), density=1e-4, rng=np.random.default_rng(0)))
    fit = jax.jit(partial(generalized_lowrank, rank=3, loss="negative_binomial", ridge=1.0, **EFFECTS))
    assert fit.lower(cells).compile().memory_analysis().temp_size_in_bytes < 8 * n * m / 20


@exhaustive
def test_the_dispersion_is_recovered():
    rng = np.random.default_rng(0)
    means = 10 * np.exp(rng.normal(0, 0.6, (200, 2)) @ rng.normal(0, 0.6, (2, 50)))
    model = {"rank": 2, "loss": "negative_binomial", **EFFECTS}
    for dispersion in (0.05, 0.5):
        fit = generalized_lowrank(rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * means)), **model)
        assert_allclose(fit.dispersion, dispersion, rtol=0.1)
    assert generalized_lowrank(rng.poisson(means), **model).dispersion < 0.003


@exhaustive
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_huber_finds_its_threshold_and_passes_over_outliers(unit):
    rng = np.random.default_rng(0)
    truth = 1000 + rng.normal(size=(100, 2)) @ rng.normal(size=(2, 30))
    clean = truth + rng.normal(0, 0.1, truth.shape)
    model = {"rank": 2, "loss": "huber", "center": True}
    assert_allclose(generalized_lowrank(unit * clean, **model).threshold / unit, 1.345 * 0.1, rtol=0.05)
    for size in (30, 1e6):
        fit = generalized_lowrank(unit * (clean + size * (rng.random(truth.shape) < 0.1)), **model)
        assert fit.converged and np.std(fit.fitted / unit - truth) < 0.06


@exhaustive
def test_huber_without_clipping_is_least_squares_and_logistic_is_logistic_pca():
    x = np.where(SEEN, TABLES["huber"], np.nan)
    squares = weighted_lowrank(x - OFFSET, WEIGHTS, rank=2, ridge=1.0, **EFFECTS)
    fit = with_everything("huber", threshold=1e3)
    for field in ("scores", "loadings", "mean", "row_effects"):
        assert_allclose(getattr(fit, field), getattr(squares, field), atol=1e-5)
    general = generalized_lowrank(TABLES["logistic"], rank=2, loss="logistic", center=True, ridge=0.5)
    assert_allclose(logistic_pca(TABLES["logistic"], rank=2).fitted, general.fitted)


@exhaustive
@pytest.mark.parametrize("loss", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("size", [1, 1e3, 1e6])
def test_large_counts_in_float32(loss, size):
    x = np.float32(np.random.default_rng(0).poisson(10 * size * np.exp(SIGNAL)))
    model = {"rank": 2, "loss": loss, **EFFECTS}
    exact = generalized_lowrank(np.float64(x), **model)
    with jax.enable_x64(False):
        fit = generalized_lowrank(x, **model)
    assert fit.converged and fit.fitted.dtype == np.float32
    assert_allclose(fit.fitted, exact.fitted, rtol=2e-3)


@exhaustive
def test_labels_align_offsets_dispersions_and_new_rows():
    rows, columns = [f"r{i}" for i in range(N)], [f"c{j}" for j in range(M)]
    x = pd.DataFrame(TABLES["negative_binomial"], rows, columns)
    offset, dispersion = pd.Series(OFFSET[:, 0], rows), pd.Series(WEIGHTS[0] / 4, columns)
    model = {"rank": 2, "loss": "negative_binomial", "center": True}
    fit = generalized_lowrank(x, offset=offset[::-1], dispersion=dispersion[::-1], **model)
    plain = generalized_lowrank(x.to_numpy(), offset=OFFSET[:, 0], dispersion=WEIGHTS[0] / 4, **model)
    assert_allclose(fit.fitted, plain.fitted)
    assert list(fit.frame("dispersion").index) == columns
    rotated = fit.rotate("oblimin")
    assert_allclose(rotated.scores @ rotated.loadings.T, fit.scores @ fit.loadings.T, atol=1e-10)
    assert_allclose(fit.predict("r3", "c2"), fit.fitted[3, 2])
    assert_allclose(fit.transform(x.iloc[:4, ::-1], offset=offset[3::-1]), fit.scores[:4], atol=1e-5)
    assert_allclose(fit.transform(x.iloc[5], offset=offset.iloc[5]), fit.scores[5], atol=1e-5)


@exhaustive
def test_lines_with_few_cells_and_offsets_of_missing_cells():
    x = 1.0 * TABLES["poisson"]
    x[3], x[5, 1:], x[:, 7] = np.nan, np.nan, np.nan
    offset = np.where(np.isnan(x), 0, OFFSET)
    offset[3, 0] = -np.inf
    with pytest.warns(DataWarning, match="minimum norm"):
        fit = generalized_lowrank(x, rank=2, loss="poisson", offset=offset, center=True)
    kept = np.ix_(np.setdiff1d(range(N), [3, 5]), np.setdiff1d(range(M), [7]))
    smaller = generalized_lowrank(x[kept], rank=2, loss="poisson", offset=OFFSET[kept], center=True)
    assert fit.converged and fit.fitted[3, 0] == 0 and np.isfinite(fit.fitted).all()
    assert_allclose(fit.fitted[kept], smaller.fitted, rtol=1e-5)
    assert_allclose(fit.fitted[5, 0], x[5, 0], rtol=1e-5)


@exhaustive
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("loss", ["poisson", "negative_binomial", "logistic"])
def test_separation_has_a_status_and_a_ridge_is_its_remedy(loss, dtype):
    x = dtype(np.kron(np.eye(2), np.ones((10, 4))))
    model = {"rank": 1, "loss": loss, "center": True, **GIVEN.get(loss, {})}
    with pytest.warns(ConvergenceWarning, match="diverge.*pass a ridge"):
        assert generalized_lowrank(x, ridge=dtype(0), **model).status == Status.NO_MINIMUM
    with warnings.catch_warnings(action="error"):
        assert generalized_lowrank(x, ridge=dtype(1), **model).converged
