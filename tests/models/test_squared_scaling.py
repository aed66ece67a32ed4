"""ALSCAL's point blocks and transformations, and the block methods of squared unfolding."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.spatial.distance import cdist, pdist, squareform

from jaxmm import DataWarning, Status, models
from jaxmm.models._mds.moves import best_direction, best_length, best_point
from tests.problems import assert_descends

RNG = np.random.default_rng(0)
POINTS = RNG.standard_normal((12, 2))
DELTA = pdist(POINTS) * RNG.lognormal(sigma=0.15, size=66)
WEIGHTS = RNG.random(66) + 0.2
TABLE = cdist(POINTS[:7], POINTS[7:]) + RNG.random((7, 5)) / 10

ANGLES = np.linspace(0, 2 * np.pi, 720, endpoint=False)
CIRCLE = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
SQUARE = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1]])


def least_squares(residuals, start):
    return 2 * optimize.least_squares(residuals, np.ravel(start), ftol=1e-14, xtol=1e-14).cost


def one_point_problems():
    """The last three are ties: a circle of minima, a mirrored pair, and a point at the origin."""
    rng = np.random.default_rng(1)
    for _ in range(20):
        yield rng.standard_normal(2), rng.standard_normal((4, 2)), 9 * rng.random(4), rng.random(4)
    yield np.array([0.1, 0]), SQUARE, np.full(4, 9.0), np.ones(4)
    yield np.array([0.5, 0]), SQUARE * [1, 0], np.full(4, 9.0), np.ones(4)
    yield np.zeros(2), SQUARE, np.full(4, 9.0), np.ones(4)


@pytest.mark.parametrize("move", [best_point, best_direction, best_length])
def test_no_point_of_a_grid_beats_the_move_of_one_block(move):
    radii = np.linspace(-6, 6, 201)[:, None]
    compiled = jax.jit(move)
    for x, others, targets, weights in one_point_problems():
        new = np.asarray(compiled(x, others, targets, weights))
        if move is best_point:
            grid = (radii[:, None] * CIRCLE[:360:4]).reshape(-1, 2)
        elif move is best_direction:
            grid = np.linalg.norm(x) * CIRCLE
            assert_allclose(new @ new, x @ x)
        else:
            line = x if x.any() else new
            grid = radii * line / np.linalg.norm(line)
            assert_allclose(np.linalg.det([x, new]), 0, atol=1e-12)
        losses = (targets - cdist([new, *grid], others) ** 2) ** 2 @ weights
        assert losses[0] <= losses.min() + 1e-10


@pytest.mark.thorough
def test_point_blocks_agree_with_scipy():
    fit = models.sstress(DELTA, WEIGHTS, method="points", history=True)
    assert_descends(fit.solution)
    expected = least_squares(lambda z: np.sqrt(WEIGHTS) * (DELTA**2 - pdist(z.reshape(-1, 2)) ** 2), POINTS)
    assert_allclose(fit.loss, expected, rtol=1e-8)
    assert_allclose(fit.disparities, squareform(DELTA))


def monotone(squares, weights):
    order = np.argsort(DELTA)
    return optimize.isotonic_regression(squares[order], weights=weights[order]).x[np.argsort(order)]


def rising_quadratic(squares, weights):
    """A quadratic rises on [0, 1] if its slopes at both ends are non-negative."""
    t = (DELTA - DELTA.min()) / np.ptp(DELTA)
    basis = np.c_[t**0, t**2, 2 * t - t**2]
    return basis @ optimize.nnls(np.sqrt(weights)[:, None] * basis, np.sqrt(weights) * squares)[0]


@pytest.mark.parametrize(
    ("level", "method", "regression"),
    [
        pytest.param("ordinal", "points", monotone, marks=pytest.mark.thorough),
        pytest.param("ordinal", "elegant", monotone, marks=pytest.mark.exhaustive),
        pytest.param("interval", "coordinates", rising_quadratic, marks=pytest.mark.exhaustive),
    ],
)
def test_transformations_agree_with_scipy(level, method, regression):
    def targets(points):
        fitted = regression(pdist(points) ** 2, WEIGHTS)
        return fitted * np.sqrt(WEIGHTS @ DELTA**4 / (WEIGHTS @ fitted**2))

    def residuals(z):
        points = z.reshape(-1, 2)
        return np.sqrt(WEIGHTS) * (targets(points) - pdist(points) ** 2)

    fit = models.sstress(DELTA, WEIGHTS, level=level, method=method)
    assert fit.converged
    assert_allclose(fit.disparities, squareform(np.sqrt(targets(fit.embedding))), atol=1e-8)
    assert_allclose(fit.loss, least_squares(residuals, POINTS), rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::jaxmm.ConvergenceWarning")
def test_clusters_collapse_with_a_warning_and_without_ascent():
    apart = POINTS + 50 * (np.arange(12) % 2)[:, None]
    with pytest.warns(DataWarning, match="degenerate"):
        fit = models.sstress(pdist(apart) * DELTA / pdist(POINTS), level="ordinal", method="points")
    assert fit.status in (Status.CONVERGED, Status.STALLED)


@pytest.mark.parametrize(
    "method",
    [pytest.param("four_blocks", marks=pytest.mark.thorough), pytest.param("points", marks=pytest.mark.exhaustive)],
)
def test_unfolding_by_blocks_agrees_with_scipy(method):
    def residuals(z):
        return np.ravel(TABLE**2 - cdist(*np.split(z.reshape(-1, 2), [7])) ** 2)

    fit = models.unfolding(TABLE, squared=True, method=method, history=True)
    assert_descends(fit.solution)
    assert_allclose(fit.loss, least_squares(residuals, POINTS), rtol=1e-7)


def test_the_blocks_of_unfolding_need_squared_distances():
    with pytest.raises(ValueError, match="pass squared=True"):
        models.unfolding(TABLE, method="four_blocks")
