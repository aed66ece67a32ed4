"""Linear inequalities, in the projection and in what is built on it, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris, load_wine

import jaxmm
from jaxmm import aspects, models
from jaxmm.projections import polyhedron
from tests.problems import assert_descends, slope

TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
IRIS = load_iris().data[::10, :2]


def awkward(rng, size, count):
    """Return inequalities with a repeated row, an equality, two all but parallel rows and a crowded vertex."""
    rows, inside = rng.standard_normal((count, size)), rng.standard_normal(size)
    rows[1], rows[3], rows[5] = rows[0], -rows[2], rows[4] + 1e-3 * rng.standard_normal(size)
    slack = rng.random(count) * (rng.random(count) < 0.6)
    slack[2:4] = 0
    return rows, rows @ inside + slack


@pytest.mark.parametrize(
    ("size", "count", "dtype", "draws"),
    [
        (4, 9, np.float64, 5),
        *(
            pytest.param(*shape, dtype, 40, marks=pytest.mark.exhaustive)
            for shape in [(2, 30), (8, 20), (30, 8)]
            for dtype in (np.float64, np.float32)
        ),
    ],
)
def test_a_quadratic_over_awkward_polyhedra(size, count, dtype, draws):
    for rng in map(np.random.default_rng, range(draws)):
        rows, limits = awkward(rng, size, count)
        y, w = 3 * rng.standard_normal(size), np.cov(rng.standard_normal((size, 3 * size)))
        x = cp.Variable(size)
        cp.Problem(cp.Minimize(cp.quad_form(x - y, w)), [rows @ x <= limits]).solve(cp.HIGHS)
        units = 10.0 ** rng.integers(-6, 7, count)
        y, w, rows, limits = (a.astype(dtype) for a in (y, w, units[:, None] * rows, units * limits))
        found = np.asarray(polyhedron(y, w, constraints=rows, limits=limits))
        accuracy = 1e-6 if dtype == np.float64 else 3e-3
        assert np.all((rows @ found - limits) / units < accuracy**2 * 10)
        assert_allclose(*((z - y) @ w @ (z - y) for z in (found, x.value)), rtol=accuracy)


def test_contradictions_are_named_and_an_infinite_limit_is_none():
    rows = np.array([[1.0, 0], [0, 1], [-1, -1], [1, -1]])
    with pytest.raises(ValueError, match="no point satisfies rows 0, 1.* 2 of"):
        polyhedron([5.0, 5], constraints=rows, limits=[0, 0, -1, 9])
    with pytest.raises(ValueError, match=r"limits\[1\] is nan"):
        polyhedron([5.0, 5], constraints=rows, limits=[0, np.nan, -1, 9])
    assert_allclose(polyhedron([5.0, 5], constraints=rows, limits=[0, np.inf, -1, 9]), [0, 5], atol=1e-14)


@pytest.mark.exhaustive
def test_derivatives_of_the_projection_and_a_batch_with_an_empty_polyhedron():
    rng = np.random.default_rng(1)
    given = (3 * rng.standard_normal(4), rng.random(4) + 1, rng.standard_normal((7, 4)), rng.random(7))

    def project(y, weights, rows, limits):
        return polyhedron(y, weights, constraints=rows, limits=limits)

    for k, jacobian in enumerate(jax.jit(jax.jacrev(project, range(4)))(*given)):
        move = rng.standard_normal(given[k].shape)
        expected = slope(lambda a, k=k: project(*given[:k], a, *given[k + 1 :]), given[k], move, h=1e-5)
        assert_allclose(np.tensordot(jacobian, move, move.ndim), expected, atol=1e-6)
    both = jax.vmap(lambda b: project(np.ones(1), None, np.array([[1.0], [-1]]), b))(np.array([[0.0, 1], [0, -1]]))
    assert_allclose(both, [[0], [np.nan]], atol=1e-15)


@pytest.mark.thorough
def test_the_spatial_median_in_a_polyhedron():
    def solved(weights, rows, limits, init):
        x = cp.Variable((1, 2))
        best = cp.Problem(cp.Minimize(weights @ cp.norm(IRIS - x, axis=1)), [rows @ x[0] <= limits]).solve(cp.CLARABEL)
        fit = models.spatial_median(IRIS, weights, constraints=rows, limits=limits, init=init)
        assert fit.converged and np.all(rows @ fit.location <= limits + 1e-12)
        assert_allclose(fit.loss, best, rtol=1e-7)
        return fit.location

    for k, rng in enumerate(map(np.random.default_rng, range(15))):
        rows = rng.standard_normal((3, 2))
        solved(rng.random(15) ** 4, rows, rows @ IRIS[k] + rng.random(3) * (k % 2), IRIS[k])
    # A data point in a corner is the optimum, though its weight could not hold the median without the walls.
    corner = np.array([[1.0, 0], [0, 1], [0, -1]])
    assert_array_equal(solved(np.ones(15), corner, corner @ IRIS[3], IRIS[0]), IRIS[3])
    line = np.array([[0.1, 0.3], [-0.7, -2.1], [1, 0]])  # an equality, in two rows that round differently
    solved(np.ones(15), line, np.array([0.9, -6.3, 9]), IRIS[0])
    with pytest.raises(ValueError, match="no point satisfies"):
        models.spatial_median(IRIS, np.ones(15), constraints=corner, limits=-np.ones(3), init=IRIS[0])


@pytest.mark.exhaustive
@pytest.mark.parametrize("curvature", ["matrix", "number"])
def test_a_logistic_regression_with_ordered_coefficients_by_the_generalized_weiszfeld_method(curvature):
    rng = np.random.default_rng(0)
    design = rng.normal([0.5, -1, 0.5], size=(40, 3))
    rows, b = np.array([[1.0, -1, 0], [0, 1, -1]]), cp.Variable(3)
    cp.Problem(cp.Minimize(cp.sum(cp.logistic(design @ b))), [rows @ b <= -0.1]).solve(cp.CLARABEL)
    bound = design.T @ design / 4
    algorithm = jaxmm.majorizers.generalized_weiszfeld(
        lambda b: jax.nn.softplus(design @ b).sum(),
        bound if curvature == "matrix" else np.trace(bound),
        constraints=rows,
        limits=-0.1,
    )
    start = np.arange(3.0)
    assert_allclose(jaxmm.solve(algorithm, start).x, b.value, atol=1e-4)
    assert jaxmm.check(algorithm, start).ok


PATTERN = np.array([[1, np.nan], [np.nan, 1], [np.nan, np.nan], [np.nan, 0]])
ORDERED = np.zeros((3, 4, 2))
ORDERED[0, 2, 0] = -1  # a sign
ORDERED[1, 3, 0], ORDERED[1, 0, 1] = -1, 1  # an order between two equations
ORDERED[2, :, 1] = 1  # a sum that holds a fixed entry
WINE = load_wine().data[:, [0, 12, 9, 4]]


@pytest.mark.thorough
def test_a_linear_system_with_inequalities():
    r, b, limits = np.corrcoef(WINE.T), cp.Variable((4, 2)), np.array([0, -0.8, 0.1])
    fixed = ~np.isnan(PATTERN)
    demands = [b[fixed] == PATTERN[fixed], *(cp.sum(cp.multiply(c, b)) <= limits[k] for k, c in enumerate(ORDERED))]
    best = cp.Problem(cp.Minimize(cp.quad_form(b[:, 0], r) + cp.quad_form(b[:, 1], r)), demands).solve(**TIGHT)
    value, slopes = jax.jit(jax.value_and_grad(aspects.linear_system(PATTERN, constraints=ORDERED, limits=limits)))(r)
    assert_allclose(value, best)
    assert_allclose((slopes + slopes.T) / 2, b.value @ b.value.T, atol=1e-6)
    assert all(demand.dual_value > 1e-3 for demand in demands[1:3])
    with pytest.raises(ValueError, match="no point satisfies"):
        aspects.linear_system(PATTERN, constraints=ORDERED * fixed, limits=limits)
    with pytest.raises(ValueError, match=r"must have shape \(4, 2\)"):
        aspects.linear_system(PATTERN, constraints=ORDERED[:, :3])


@pytest.mark.exhaustive
@pytest.mark.parametrize("latent", [0, 1])
def test_optimal_scaling_of_a_linear_system_with_inequalities(latent):
    system = aspects.linear_system(PATTERN, latent=latent, constraints=ORDERED, limits=[0, -0.8, np.inf])
    fit = models.aspect(WINE[:60, : 4 - latent], system, levels="monotone_spline", knots=1, history=True)
    assert fit.converged and jaxmm.check(fit.algorithm, fit.solution, *fit.args).ok
    assert_descends(fit.solution)
