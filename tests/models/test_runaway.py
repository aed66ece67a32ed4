"""Tables with gaps on which the low-rank loss has no minimum."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from experiments.gaps import family, outcomes
from jaxmm import ConvergenceWarning, Status
from jaxmm.models import weighted_lowrank

pytestmark = pytest.mark.thorough


def test_a_table_without_a_minimum_is_named_and_a_ridge_mends_it():
    x = np.array([[0, 1], [0, 2], [1, np.nan]])
    with pytest.warns(ConvergenceWarning, match="rows 2, most of all in column 1.* ridge") as caught:
        fit = weighted_lowrank(x, rank=1, init=np.ones((3, 2)))
    assert len(caught) == 1 and fit.status == Status.NO_MINIMUM


def test_a_large_cell_that_the_data_imply_is_no_runaway():
    sizes = np.array([1, 2, 1, 3, 2, 1e3])
    x = np.outer(sizes, sizes)
    x[-1, -1] = np.nan
    fit = weighted_lowrank(x, rank=1)
    assert fit.converged
    assert_allclose(fit.fitted[-1, -1], 1e6, rtol=1e-3)


@pytest.mark.sample(1)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_tables_are_never_wrong_in_silence(dtype):
    status, size = outcomes(family(2000).astype(dtype))
    assert np.sum((status == Status.ASCENT) | ((status == Status.CONVERGED) & (size > 200))) <= 2
    assert 20 < np.sum(status == Status.NO_MINIMUM) < 300


@pytest.mark.exhaustive
def test_a_batch_tries_again_as_a_plain_call_does():
    tables = family(300)
    with warnings.catch_warnings(action="ignore"):
        fits = [weighted_lowrank(x, rank=2) for x in tables]
    assert outcomes(tables)[0].tolist() == [fit.status for fit in fits]
    assert sum(fit.converged for fit in fits) >= 290
    for x, fit in zip(tables, fits, strict=True):
        if fit.converged:  # at a stationary point of the loss without any ridge
            residuals = np.nan_to_num(x - fit.fitted)
            assert_allclose(residuals @ fit.loadings, 0, atol=1e-4)
            assert_allclose(fit.scores.T @ residuals / np.abs(fit.scores).max(), 0, atol=1e-4)
