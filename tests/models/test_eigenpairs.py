"""Deflation and the secular equation, against LAPACK."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh

from jaxmm import ConvergenceWarning, Status, models

RNG = np.random.default_rng(0)
ORDER = 8
AXES = np.linalg.qr(RNG.standard_normal((ORDER, ORDER)))[0]
PRECISIONS = [
    pytest.param(np.float64, marks=pytest.mark.thorough),
    pytest.param(np.float32, marks=pytest.mark.exhaustive),
]
SPECTRA = {
    "even": np.arange(1.0, 9),
    "indefinite": np.arange(-5.0, 3),
    "tied": np.array([1.0, 1, 1, 2, 3, 5, 5, 5]),
    "close": np.array([1.0, 2, 3, 4, 5, 6, 7, 7.1]),
    "singular": np.array([0.0, 0, 0, 0, 0, 0, 1, 2]),
    "spread": np.geomspace(1e-4, 1e3, 8),
    "small": 1e-12 * np.arange(1.0, 9),
    "zero": np.zeros(8),
}


def assert_decomposes(fit, matrix, expected, accuracy, label):
    vectors, size = np.asarray(fit.eigenvectors, float), np.abs(matrix).max()
    assert fit.converged, label
    assert_allclose(fit.eigenvalues, expected, rtol=0, atol=accuracy * size + 1e-14 * (size == 0), err_msg=label)
    assert_allclose(vectors.T @ vectors, np.eye(len(expected)), atol=accuracy, err_msg=label)
    assert_allclose(matrix @ vectors, vectors * expected, rtol=0, atol=accuracy * size, err_msg=label)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("largest", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_deflation_finds_the_pairs_in_order(largest, dtype):
    for name, spectrum in SPECTRA.items():
        a = AXES * spectrum @ AXES.T
        if name == "spread" and not largest and dtype == np.float32:  # rounding leaves it no smallest eigenvalues
            continue
        fit = models.eigenpairs(a.astype(dtype), count=4, largest=largest)
        expected = (spectrum[::-1] if largest else spectrum)[:4]
        assert_decomposes(fit, a, expected, 1e-6 if dtype == np.float64 else 2e-3, name)


@pytest.mark.exhaustive
def test_the_generalized_problem_its_rate_and_variables_in_unlike_units():
    a, b = (np.cov(RNG.standard_normal((ORDER, 30))) for _ in range(2))
    values, vectors = (part[..., ::-1] for part in eigh(a, b))
    fit = models.eigenpairs(a, b, count=3)
    assert_allclose(fit.eigenvalues, values[:3])
    assert_allclose(np.abs(fit.eigenvectors), np.abs(vectors[:, :3]), atol=1e-6)
    assert_allclose(fit.rate(), max(values[1:4] / values[:3]), rtol=1e-5)
    units = np.geomspace(1e-8, 1e6, ORDER)
    graded = (a * np.outer(units, units))[::-1, ::-1]
    pivots = (
        np.diagonal(np.linalg.cholesky(graded)) ** 2
    )  # these are the eigenvalues, to the ratio of the units squared
    assert_allclose(models.eigenpairs(graded, np.eye(ORDER), count=3).eigenvalues, pivots[:3], rtol=1e-3)
    with pytest.raises(ValueError, match="count is 9"):
        models.eigenpairs(a, count=9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("b", [None, 2 * np.eye(ORDER)])
def test_steps_that_a_huge_shift_makes_tiny_are_not_taken_for_convergence(b):
    for size in (1e9, 1e12):
        a = AXES * np.r_[-size, 1:8] @ AXES.T
        with pytest.warns(ConvergenceWarning):
            fits = [models.rayleigh_quotient(a, b), models.eigenpairs(a, b, count=2)]
        assert [fit.status for fit in fits] == [Status.STALLED] * 2
    laplacian = ORDER * np.eye(ORDER) - 1 + np.diag(np.arange(8.0)) - np.outer(*[np.arange(8.0)] * 2) / 28
    assert_allclose(models.rayleigh_quotient(laplacian, b, largest=False).value, 0, atol=1e-12)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_rank_one_change_with_ties_and_zeros(dtype):
    rng = np.random.default_rng(1)
    for name, spectrum in SPECTRA.items():
        for gamma in (1, -1, 1e-9, -1e5, 0):
            for sizes in (np.ones(ORDER), np.arange(ORDER) % 3 == 0, 10.0 ** rng.integers(-12, 1, ORDER)):
                c = AXES @ (sizes * rng.standard_normal(ORDER)) * spectrum.std() ** 0.5
                matrix = AXES * spectrum @ AXES.T + gamma * np.outer(c, c)
                given = (part.astype(dtype) for part in (spectrum, AXES, c))
                fit = models.modified_eigenproblem(*given, gamma=float(gamma))
                label = f"{name}, {gamma}, {sizes}"
                assert_decomposes(fit, matrix, np.linalg.eigvalsh(matrix)[::-1], 300 * np.finfo(dtype).eps, label)
                assert fit.steps < 20, label
    with pytest.raises(ValueError, match="must be orthonormal"):
        models.modified_eigenproblem(*(part.astype(dtype) for part in (spectrum, 2 * AXES, c)))


@pytest.mark.exhaustive
def test_derivatives_of_a_change_that_misses_an_eigenvector():
    def ours(values, c, gamma):
        fit = models.modified_eigenproblem(values, np.eye(3), c, gamma=gamma)
        return jnp.vstack([fit.eigenvalues, fit.eigenvectors**2 + fit.eigenvectors[:1] * fit.eigenvectors])

    def lapack(values, c, gamma):
        new, vectors = jnp.linalg.eigh(jnp.diag(values) + gamma * jnp.outer(c, c))
        return jnp.vstack([new, vectors**2 + vectors[:1] * vectors])[:, ::-1]

    for gamma in (0.7, 0.0):
        given = (np.array([3.0, 1, 2]), np.array([1.0, 0, 2]), gamma)
        for found, expected in zip(*(jax.jit(jax.jacrev(f, (0, 1, 2)))(*given) for f in (ours, lapack)), strict=True):
            assert_allclose(found, expected, atol=1e-10)
