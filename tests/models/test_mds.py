from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.spatial.distance import cdist, pdist, squareform

from jaxmm import models
from jaxmm.models import smacof
from tests.problems import assert_descends, slope

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
POINTS = RNG.standard_normal((9, 3)) * [3, 2, 1]
DELTA, WEIGHTS = np.round(pdist(POINTS) * RNG.lognormal(sigma=0.1, size=36)) + 0.5, RNG.random(36) + 0.2


def shared(name):
    path = Path(__file__).parents[3] / "shared/data" / name
    if not path.exists():
        pytest.skip(f"{name}, from the R package smacof, is not distributed with jaxmm")
    return np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]


def polished(residuals, start):
    return (
        2 * optimize.least_squares(lambda t: residuals(t.reshape(-1, 2)), np.ravel(start), ftol=1e-14, xtol=1e-14).cost
    )


def test_ekman_and_wish():
    fit = smacof(1 - shared("ekman.csv"))
    assert_allclose([fit.loss, fit.stress1, fit.rate()], [1.0557056370, 0.131199, 0.766997], atol=1e-6)
    assert_allclose(smacof(1 - shared("ekman.csv"), level="ordinal").stress1, 0.023103, atol=1e-6)
    assert_allclose(smacof(7 - shared("wish.csv")).stress1, 0.218516, atol=1e-6)


def test_weights_missing_pairs_and_scale():
    delta = np.where(np.arange(36) % 7 == 3, np.nan, DELTA)
    w = np.where(np.isnan(delta), 0, WEIGHTS)
    fit = smacof(delta, WEIGHTS)
    assert_allclose([fit.loss, fit.point_stress.sum()], w @ (DELTA - pdist(fit.embedding)) ** 2)
    assert_allclose(fit.loss, polished(lambda x: np.sqrt(w) * (DELTA - pdist(x)), fit.embedding))
    assert_allclose(fit.disparities, squareform(delta, checks=False))
    assert {int(smacof(scale * delta, WEIGHTS).steps) for scale in (1e-9, 7, 1e9)} == {int(fit.steps)}
    assert_allclose(jax.jit(smacof)(delta).loss, smacof(DELTA, 1.0 * (w > 0)).loss)


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "settings",
    [{"level": "interval"}, {"level": "spline"}, {"ties": "primary"}, {"ties": "secondary"}, {"ties": "tertiary"}],
)
def test_a_freer_level_never_ends_worse(settings):
    ratio = smacof(DELTA, WEIGHTS)
    fit = smacof(DELTA, WEIGHTS, init=ratio, history=True, **{"level": "ordinal"} | settings)
    d, disparities = pdist(fit.embedding), squareform(fit.disparities, checks=False)
    assert fit.loss <= ratio.loss and fit.stress1 <= ratio.stress1
    assert_descends(fit.solution)
    assert_allclose(
        [fit.loss, WEIGHTS @ disparities**2], [WEIGHTS @ (disparities - d) ** 2, WEIGHTS @ DELTA**2], atol=1e-12
    )
    if settings.get("level") == "interval":
        line = np.polyval(np.polyfit(DELTA, d, 1, w=np.sqrt(WEIGHTS)), DELTA)
        assert_allclose(disparities / disparities[0], line / line[0])
    if settings.get("ties") == "primary":
        order = np.lexsort((d, DELTA))
        expected = optimize.isotonic_regression(d[order], weights=WEIGHTS[order]).x
        assert_allclose(disparities[order] / disparities.max(), expected / expected.max())


def test_classical_scaling_of_points_on_a_line_converges_though_its_loss_is_all_rounding():
    lines = np.random.default_rng(0).integers(0, 19, (200, 4, 1))
    for points in lines:
        fit = models.classical_scaling(pdist(points), ndim=1)
        assert fit.converged
        assert_allclose(pdist(fit.embedding), pdist(points), atol=1e-12)


def test_a_start_that_fits_perfectly_converges():
    for seed in range(40):
        delta = pdist(np.random.default_rng(seed).integers(0, 5, (12, 2)))
        fit = smacof(delta)
        assert fit.converged
        assert_allclose(pdist(fit.embedding), delta, atol=1e-9)


def test_many_objects_in_blocks():
    x = np.random.default_rng(1).standard_normal((1101, 3)) * [3, 2, 0.7]
    table = squareform(pdist(x))
    u, s, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    classical = models.classical_scaling(table)
    assert_allclose(np.abs(classical.embedding), np.abs(u * s)[:, :2], atol=1e-7)
    assert_allclose([*classical.eigenvalues, classical.loss], [*s[:2] ** 2, s[2] ** 4], rtol=1e-9)
    fit = smacof(table, rtol=1e-6)
    assert_allclose([fit.loss, fit.point_stress.sum()], np.sum((pdist(x) - pdist(fit.embedding)) ** 2), rtol=1e-10)


def test_ten_thousand_objects_fit_in_three_tables():
    plan = jax.jit(smacof).lower(jax.ShapeDtypeStruct((10_000, 10_000), float)).compile().memory_analysis()
    assert plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes <= 3 * 8e8


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_anchors_stay_and_fix_the_frame(weights):
    truth = POINTS[:, :2] + 10
    anchors = np.where(np.arange(9)[:, None] < 3, truth, np.nan)
    fit = smacof(pdist(truth) + 1e-3 * DELTA, weights, anchors=anchors)
    assert np.all(fit.embedding[:3] == truth[:3]) and fit.rate() < 0.99
    assert_allclose(fit.embedding, truth, atol=0.05)


def test_random_starts_and_procrustes():
    fit = smacof(DELTA, ndim=1, starts=12, key=jax.random.key(0))
    assert fit.start_losses.shape == (12,) and fit.loss == fit.start_losses.min() < fit.start_losses.max() - 1
    a, b = POINTS[:, :2] - POINTS[:, :2].mean(axis=0), POINTS[:, 1:] - POINTS[:, 1:].mean(axis=0)
    turn, trace = linalg.orthogonal_procrustes(a, b)
    assert_allclose(models.procrustes(a + 5, b - 2, scale=True), a @ turn * trace / np.sum(a**2) - 2)


def test_duplicates_have_finite_and_correct_gradients():
    def loss(points):
        squares = jnp.sum((points[:, None] - points) ** 2, axis=-1)
        fit = smacof(squares / (1 + squares) ** 0.5, xtol=1e-12)
        return fit.loss + jnp.sum((fit.embedding[0] - fit.embedding[2]) ** 2)

    points, direction = POINTS[[0, 0, 1, 2, 3, 4]], RNG.standard_normal((5, 3))[[0, 0, 1, 2, 3, 4]]
    assert_allclose(
        np.vdot(jax.jit(jax.grad(loss))(points), direction), slope(jax.jit(loss), points, direction), rtol=1e-5
    )


def test_degenerate_input_gives_finite_fits():
    for delta in ([1.7, 1.7 + 2e-16, 7e-16], [0, 0, 0], [1, 1, 1], [1, 1, 5]):
        fit = smacof(delta, level="ordinal")
        assert np.isfinite(fit.embedding).all() and np.isfinite(fit.stress1)
    rounded = squareform(DELTA).astype(np.float32)
    rounded[0, 1] = np.nextafter(rounded[0, 1], np.float32(99))
    assert smacof(rounded).embedding.dtype == np.float32


def test_bad_tables_are_named():
    table, apart = squareform(DELTA), linalg.block_diag(np.ones((6, 6)), np.ones((3, 3)))
    for delta, w, message in [
        (table + 1e-3 * np.eye(9, k=2), 1 + apart, r"dissimilarities\[0, 2\] is .* must be symmetric"),
        (-table, 1 + apart, r"dissimilarities\[0, 1\] is -"),
        (table, apart, "objects 6, 7, 8 are not linked"),
        (DELTA[:-1], None, "condensed"),
    ]:
        with pytest.raises(ValueError, match=message):
            smacof(delta, w)


def test_full_weights_descend_through_negative_targets():
    rng = np.random.default_rng(3)
    root, delta = rng.standard_normal((40, 36)), rng.random(36) ** 4
    fit = models.full_weight_mds(delta, root.T @ root, inner_steps=2, history=True)
    problem, _, pairs = fit.args
    assert problem.target(pairs.distances(fit.embedding)).min() < 0
    assert_descends(fit.solution)
    assert_allclose(fit.loss, polished(lambda x: root @ (delta - pdist(x)), fit.embedding), rtol=1e-6)


def test_replications_give_a_chi_square():
    stack = pdist(POINTS[:5, :2]) + 0.05 * RNG.standard_normal((200, 10)) @ RNG.random((10, 10))
    fit = models.replicated_mds(stack, bound="eigenvalue")
    whiten = np.linalg.inv(np.linalg.cholesky(np.cov(stack.T) / 200))
    assert_allclose(
        fit.chi_square, polished(lambda x: whiten @ (stack.mean(axis=0) - pdist(x)), POINTS[:5, :2]), rtol=1e-6
    )
    assert fit.degrees_of_freedom == 3
    with pytest.raises(ValueError, match="shrinkage"):
        models.replicated_mds(stack[:10])


@pytest.mark.parametrize("method", ["coordinates", "elegant"])
def test_sstress_agrees_with_scipy(method):
    fit = models.sstress(DELTA, WEIGHTS, method=method)
    assert_allclose(
        fit.loss, polished(lambda x: np.sqrt(WEIGHTS) * (DELTA**2 - pdist(x) ** 2), POINTS[:, :2]), rtol=1e-8
    )


@pytest.mark.parametrize("power", [1, 2])
def test_unfolding_agrees_with_scipy(power):
    truth = np.random.default_rng(2).standard_normal((18, 2))
    table = cdist(truth[:12], truth[12:]) + 0.05 * RNG.random((12, 6))
    fit = models.unfolding(table, squared=power == 2)
    assert_allclose(
        fit.loss, polished(lambda x: (table**power - cdist(x[:12], x[12:]) ** power).ravel(), truth), rtol=1e-7
    )


def test_a_start_in_one_place_is_refused():
    for model in (smacof, models.sstress):
        with pytest.raises(ValueError, match="all its points in one place"):
            model(DELTA, init=np.ones((9, 2)))
    with pytest.raises(ValueError, match="all its points in one place"):
        models.unfolding(squareform(DELTA), init=np.zeros((2, 9, 2)))
