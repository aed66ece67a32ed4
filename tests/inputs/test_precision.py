import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import jaxmm
from jaxmm import DataWarning, models, projections

K = np.arange(60.0)
JULIAN = np.c_[np.ones(60), 2460000 + K]
C = jaxmm.datasets.crash()


@pytest.fixture
def _without_x64():
    with jax.enable_x64(False):
        yield


without_x64 = pytest.mark.usefixtures("_without_x64")


def test_mixed_input_is_computed_in_the_wider_type():
    coef = models.regression(JULIAN, np.float32(2 * K)).coef
    assert coef.dtype == np.float64
    assert_allclose(coef, [-4920000, 2])
    assert projections.isotonic(np.float32(K), 1 + K).dtype == np.float64
    assert projections.isotonic(np.float32(K), np.arange(1, 61)).dtype == np.float32


@without_x64
@pytest.mark.parametrize("design", [JULIAN, np.float32(JULIAN), np.c_[K**0, 1.7e9 + K].astype(int)])
def test_dates_as_a_predictor(design):
    fit = models.regression(design, 2 * K)
    assert_allclose([*fit.coef, fit.fitted[30]], [-2.0 * design[0, 1], 2, 60], rtol=1e-5)


@without_x64
@pytest.mark.thorough
def test_traced_dates_a_far_response_and_a_lasso():
    assert_allclose(jax.jit(lambda x: models.regression(x, 2 * K).coef)(JULIAN)[1], 2, rtol=1e-5)
    assert_allclose(models.regression(JULIAN, 1e10 + 2 * K).fitted - 1e10, 2 * K, atol=1e-3)
    lasso = models.regression(np.c_[K**0, 1e9 + K], 2 * K, penalty="lasso", strength=[0, 3599])
    assert_allclose(lasso.coef[1], 2 - 3599 / (2 * 60 * K.var()), rtol=1e-4)


@without_x64
@pytest.mark.thorough
def test_models_that_shift_with_their_data():
    y = 1e9 + np.array([1, 3, 2, 4.0])
    assert_allclose(models.isotonic_regression(y).fitted - 1e9, [1, 2.5, 2.5, 4])
    assert_allclose(projections.isotonic(y, upper=1e9 + 3) - 1e9, [1, 2.5, 2.5, 3])
    assert models.weighted_median(y).location - 1e9 == 2.5
    near, far = (models.weighted_lowrank(C + origin, rank=2, center=True) for origin in (0, 1e11))
    assert_allclose(far.fitted - 1e11, near.fitted, atol=1e-2)
    assert_allclose(far.transform(C + 1e11), near.scores, atol=1e-2)
    assert_allclose(models.weighted_lowrank(C + 1e11, rank=2, center=True, init=far, max_steps=5).loss, far.loss, 1e-5)


@without_x64
def test_large_codes_are_recoded():
    data = {"day": 20240101 + np.arange(24) % 12, "g": list("abc") * 8}
    fit = models.homogeneity(data, ndim=1)
    assert_allclose(fit.eigenvalues, 1, rtol=1e-4)
    assert fit.categories[0].tolist() == list(range(20240101, 20240113))
    assert_allclose(fit.transform(data), fit.scores, atol=1e-3)


@without_x64
def test_what_cannot_be_centred_gets_a_warning():
    with pytest.warns(DataWarning, match="variation in y.* enable x64"):
        projections.non_negative(1e9 + K)
    with pytest.warns(DataWarning, match="columns 0, 1, 2 of design are collinear .* enable x64"):
        models.regression(np.float32(np.c_[K % 2, 1 - K % 2, 16e6 + K]), np.float32(2 * K))


def test_only_dependent_indicators_are_silent():
    assert_allclose(models.regression(np.c_[K**0, K % 2, 1 - K % 2], K % 2).loss, 0, atol=1e-20)
    with pytest.warns(DataWarning, match="columns 1, 2 of design are collinear"):
        models.regression(np.c_[K**0, K, 3 * K], K % 2)


@without_x64
def test_a_stray_value_and_two_far_clusters():
    fit = models.regression(np.c_[K**0, np.r_[0, 1.7e9 + K[1:]]], np.r_[np.nan, 2 * K[1:]])
    assert_allclose(fit.coef[1], 2, rtol=1e-5)
    with pytest.warns(DataWarning, match="variation in y"):
        projections.non_negative(1e9 * (K % 2) + K)


@without_x64
def test_large_counts_and_squared_years():
    counts = np.round(1e7 + 3e3 * np.sin(K))
    assert_allclose(
        models.poisson_mixture(counts, components=1).loss, -poisson.logpmf(counts, counts.mean()).sum(), 1e-4
    )
    cases = [12, 14, 33, 50, 67, 74, 123, 141, 165, 204, 253, 246, 240]
    assert_allclose(models.loglinear(np.vander(1981 + K[:13], 3), cases).loss, 9.2402, rtol=1e-3)


@without_x64
def test_host_data_are_computed_in_float64_and_returned_in_float32():
    design = np.c_[K**0, K, 1e-6 * np.sin(K) + K]  # float32 cannot tell the last two apart
    y = design @ [1e-3, -1e3, 1e3] + 1e-5 * np.cos(3 * K)
    coef, (squares,), *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(squares / 57 * np.sum(np.linalg.pinv(design) ** 2, axis=1))
    fit = models.regression(design, y)
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        assert {leaf.dtype.name for leaf in jax.tree.leaves(copy)} <= {"float32", "int32", "bool"}
        assert_allclose(copy.coef, coef, rtol=1e-6)
        found = copy.standard_errors()["coef"], copy.predict(design)
        assert all(part.dtype == np.float32 for part in found)
        assert_allclose(found[0], errors, rtol=1e-4)
        assert_allclose(found[1], design @ coef, rtol=1e-6, atol=1e-10)
    assert not jax.enable_x64.value


@without_x64
def test_float32_and_jax_arrays_are_not_widened():
    errors = [
        models.weighted_lowrank(x, rank=1).solution.error for x in (C, C.astype(int), np.float32(C), jnp.array(C))
    ]
    assert max(errors[:2]) < 1e-9 < min(errors[2:])


@without_x64
@pytest.mark.thorough
def test_a_function_that_was_written_for_float32_still_runs():
    times = jnp.arange(5.0)

    def decay(rate):
        return jax.lax.mul(jnp.broadcast_to(rate, 5), times)[:, None] ** 2 + 1

    fit = models.separable_least_squares(decay, 3 * (K[:5] ** 2 / 4 + 1), init=0.7)
    assert_allclose([fit.parameters, *fit.coef], [0.5, 3], rtol=1e-4)
