import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist, squareform

import jaxmm
from jaxmm import DataWarning, models, projections
from jaxmm.estimators import MDS, WeightedPCA

C = jaxmm.datasets.crash()
DAYS = ["Mo", "Tu", "We", "Th", "Fr", "Sa", "Su"]
NUMBERED = pd.DataFrame(C, columns=DAYS)
FRAME = NUMBERED.set_axis([f"{hour}h" for hour in range(24)])
DISTANCES = pd.DataFrame(squareform(pdist(C.T)), DAYS, DAYS)
MINIMUM = 215.3498087830


@pytest.mark.parametrize(
    ("x", "weights"),
    [
        (NUMBERED, (1 / NUMBERED).sort_index(axis=1)),
        (FRAME, (1 / FRAME).sort_index().sort_index(axis=1)),
        (FRAME, pl.DataFrame({day: 1 / C[:, DAYS.index(day)] for day in sorted(DAYS)})),
        (xr.DataArray(C, dims=("hour", "day")), xr.DataArray(1 / C.T, dims=("day", "hour"))),
        (FRAME, [row.sort_index() for _, row in (1 / FRAME).iterrows()]),
    ],
)
def test_weights_are_aligned(x, weights):
    assert_allclose(models.weighted_lowrank(x, weights, rank=2).loss, MINIMUM)


def test_new_rows_are_aligned_with_the_labels_that_a_fit_keeps():
    fit = pickle.loads(pickle.dumps(models.weighted_lowrank(FRAME, 1 / FRAME, rank=2)))
    assert (list(fit.row_labels), list(fit.column_labels)) == (list(FRAME.index), DAYS)
    assert_allclose(fit.transform(FRAME.sort_index(axis=1))[0], [72.5, 50.2], atol=0.05)
    assert_allclose(fit.transform(FRAME.iloc[0].sort_index()), [72.5, 50.2], atol=0.05)
    with pytest.warns(DataWarning, match="only x has 'Monday'"):
        fit.transform(FRAME.rename(columns={"Mo": "Monday"}))


def test_a_response_is_aligned_unless_that_is_ambiguous():
    def coef(frame, y):
        return models.regression(frame[["Mo", "Tu"]].assign(c=1.0), y).coef

    expected = np.linalg.lstsq(np.c_[C[:, :2], np.ones(24)], C[:, 3])[0]
    assert_allclose(coef(FRAME, FRAME.Th.sort_values()), expected)
    with pytest.warns(DataWarning, match="rows of y .* by position.* design has only default numbers"):
        assert_allclose(coef(NUMBERED, NUMBERED.Th.set_axis(range(23, -1, -1))), expected)
    twice = FRAME.set_axis(list("ab") * 12)
    assert_allclose(coef(twice, twice.Th), expected)
    with pytest.warns(DataWarning, match="some labels occur twice"):
        coef(twice, twice.Th[::-1])


def test_weights_by_row_or_column():
    by_row, by_column = 1 / FRAME.mean(axis=1), 1 / FRAME.mean()
    for given, table in [
        (by_row.sort_index(), by_row.values[:, None] + 0 * C),
        (by_row.values, by_row.values[:, None] + 0 * C),
        (by_column.sort_index(), by_column.values + 0 * C),
        (by_column.values[None], by_column.values + 0 * C),
    ]:
        assert models.weighted_lowrank(FRAME, given, rank=2).loss == models.weighted_lowrank(C, table, rank=2).loss
    with pytest.raises(ValueError, match="suits both the rows and the columns"):
        models.weighted_lowrank(C[:7], by_column.values, rank=2)


def test_pair_tables_are_aligned():
    weights = 1 / (1 + DISTANCES)
    expected = models.smacof(DISTANCES.values, weights.values).loss
    assert_allclose(models.smacof(DISTANCES.sort_index(axis=1), weights.sort_index().iloc[:, ::-1]).loss, expected)
    assert_allclose(MDS(metric="precomputed").fit(DISTANCES, weights=weights.sort_index()).loss_, expected)


def test_positions_are_aligned():
    expected = projections.isotonic(C[:, 0], positions=C[:, 1])
    assert_array_equal(projections.isotonic(FRAME.Mo, positions=FRAME.Tu.sort_values()), expected)


def test_margins_are_aligned():
    raked = models.proportional_fitting(FRAME, {1: (2 * FRAME.sum()).sort_values()})
    assert_allclose(raked.fitted, 2 * C)


def test_estimators_align_weights_and_new_rows():
    model = WeightedPCA(center=False).fit(FRAME, weights=(1 / FRAME).sort_index().sort_index(axis=1))
    assert_allclose(model.loss_, MINIMUM)
    assert_array_equal(model.transform(FRAME.sort_index(axis=1)), model.transform(FRAME))


def test_weights_in_the_place_of_y_get_a_warning():
    with pytest.warns(DataWarning, match="pass it as weights="):
        WeightedPCA(center=False).fit(C, 1 / C)


def test_an_estimators_error_names_its_own_parameter():
    with pytest.raises(ValueError, match="n_components is 9"):
        MDS(9, metric="precomputed").fit(DISTANCES)


def test_plots_use_the_labels():
    import matplotlib.pyplot as plt

    _, (left, middle, right) = plt.subplots(3)
    jaxmm.plot.biplot(models.weighted_lowrank(FRAME, 1 / C, rank=2), ax=left)
    jaxmm.plot.biplot(models.weighted_lowrank(NUMBERED, 1 / C, rank=2), ax=middle)
    jaxmm.plot.configuration(models.smacof(DISTANCES, 1 + DISTANCES), ax=right)
    shown = [[text.get_text() for text in ax.texts] for ax in (left, middle, right)]
    assert shown == [[*FRAME.index, *DAYS], DAYS, DAYS]
    plt.close()


def test_a_printed_triangle_and_an_earlier_fit_in_another_order():
    expected = models.smacof(DISTANCES, np.ones((7, 7)))
    printed = DISTANCES.iloc[1:, :-1].where(np.tri(6) > 0)
    for table in (printed, printed.T):
        fit = models.smacof(table, table.notna())
        assert list(fit.row_labels) == DAYS
        assert_allclose(fit.loss, expected.loss)
    again = models.smacof(DISTANCES.iloc[::-1, ::-1], np.ones((7, 7)), init=expected)
    assert again.steps <= 2


def test_messages_give_labels():
    gaps = FRAME.copy()
    gaps.iloc[3, 1:] = np.nan
    with pytest.warns(DataWarning, match=r"rows 3 \(labelled 3h\) have fewer"):
        models.weighted_lowrank(gaps, 1 / C, rank=2)
