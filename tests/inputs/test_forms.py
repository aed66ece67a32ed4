"""Masks, triangles, dates and other unambiguous forms of input."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform

import jaxmm
from jaxmm import models, projections
from jaxmm.estimators import WeightedPCA

C = jaxmm.datasets.crash()
HOLE = np.arange(168).reshape(24, 7) == 17
MASKED = np.ma.array(np.where(HOLE, -999, C), mask=HOLE)
DISTANCES = squareform(pdist(C.T))
UPPER = np.triu(np.ones((7, 7), bool), 1)
WITH_A_HOLE = {
    "masked": MASKED,
    "masked rows": list(MASKED),
    "masked cells": [list(row) for row in MASKED],
    "None": MASKED.tolist(),
    "NA in an array": np.where(HOLE, pd.NA, C.astype(object)),
    "NA among objects": pd.DataFrame(np.where(HOLE, pd.NA, C.astype(object))),
    "nullable": pd.DataFrame(MASKED).astype("Int64"),
    "null": pl.DataFrame(MASKED.tolist(), orient="row"),
}


@pytest.mark.xdist_group("holes")
@pytest.mark.parametrize("x", WITH_A_HOLE.values(), ids=WITH_A_HOLE)
def test_a_missing_cell_stays_missing(x):
    assert_allclose(WeightedPCA().fit(x).loss_, 11635.22, atol=0.005)
    assert_allclose(models.weighted_lowrank(x, rank=2, center=True).loss, 11635.22, atol=0.005)
    as_weights = models.weighted_lowrank(C, x, rank=2)
    assert as_weights.loss == models.weighted_lowrank(C, C * ~HOLE, rank=2).loss


def test_a_batch_keeps_missing_cells():
    totals = jaxmm.batch(jax.numpy.nansum)
    for name in ("masked", "NA in an array", "nullable", "null"):
        assert_array_equal(totals(WITH_A_HOLE[name]), MASKED.sum(axis=1))


def test_a_cell_that_is_no_number_is_named():
    with pytest.raises(ValueError, match=r"design\[0, 'name'\] is 'a'"):
        models.regression(pd.DataFrame({"age": [1, 2], "name": ["a", "b"]}), [1, 2])
    with pytest.raises(ValueError, match=r"design\[0, 'day'\] is datetime"):
        models.regression(pl.DataFrame({"c": np.ones(7), "day": DATES}), DAYS)


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (lambda table: models.smacof(table).loss, DISTANCES),
        (lambda table: models.rayleigh_quotient(table).value, np.corrcoef(C.T)),
    ],
)
def test_one_triangle(model, table):
    order = np.ix_(*2 * [[3, 0, 6, 1, 5, 2, 4]])
    lower = np.where(UPPER, np.nan, table)
    for given in (lower, lower.T, lower[order], np.ma.array(table, mask=UPPER), jax.numpy.asarray(lower)):
        assert_allclose(model(given), model(table), rtol=1e-6)
    with pytest.raises(ValueError, match=r"one triangle.*t \+ t.T"):
        model(np.tril(table))
    rounded = np.float32(table)
    rounded[0, 1] = np.nextafter(rounded[0, 1], np.inf)
    assert_allclose(model(np.float64(rounded)), model(table), rtol=1e-4)
    with pytest.raises(ValueError, match=r"is (\S+) but \S+ \S+ is (?!\1;)"):
        model(table * (1 + 1e-8 * UPPER))


def test_a_missing_mirror_is_not_blamed_on_the_weights():
    r = np.corrcoef(C.T)
    r[2, 5] = np.nan
    with pytest.raises(ValueError, match=r"correlations\[2, 5\] is missing but not its mirror"):
        models.factor_analysis(r, factors=1)


DAYS = np.array([9, 0, 30, 2, 5, 14, 3])
DATES = np.datetime64("2024-01-01") + DAYS
GRADES = list("gfedcba")


@pytest.mark.parametrize(
    "positions",
    [
        DATES,
        DATES.tolist(),
        pd.DatetimeIndex(DATES).tz_localize("UTC").to_series(),
        pl.Series(DATES),
        pd.PeriodIndex(DATES, freq="D"),
        [datetime.timedelta(int(day)) for day in DAYS],
    ],
)
def test_times_as_positions(positions):
    assert_array_equal(projections.isotonic(C[0], positions=positions), projections.isotonic(C[0], positions=DAYS))
    assert_allclose(projections.spline_basis(positions, knots=1), projections.spline_basis(DAYS, knots=1), atol=1e-12)


def test_knots_as_dates_and_ordered_categories_as_positions():
    basis = projections.spline_basis(DATES, knots=DATES[:1])
    assert_allclose(basis, projections.spline_basis(DAYS, knots=[9]), atol=1e-12)
    expected = projections.isotonic(C[0], increasing=False)
    for grades in (
        pd.Categorical(sorted(GRADES), GRADES, ordered=True),
        pl.Series(GRADES[::-1], dtype=pl.Enum(GRADES)),
    ):
        assert_allclose(projections.isotonic(C[0], positions=grades), expected)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_tables_of_categories():
    codes = np.digitize(C[:, :3], [15, 30])
    words = np.array(["low", "mid", "top"])[codes]
    expected = models.homogeneity(codes).scores
    for table in (np.matrix(codes), pl.DataFrame(words), words.tolist(), pd.DataFrame(DATES[[1, 3, 6]][codes])):
        fit = pickle.loads(pickle.dumps(models.homogeneity(table)))
        assert_allclose([fit.scores, fit.transform(table)], [expected] * 2, atol=1e-5)
