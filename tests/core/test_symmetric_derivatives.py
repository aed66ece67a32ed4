"""Derivatives of invariant quantities where no symmetry was declared, against those of unrolled steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm import Algorithm, Status, solve
from tests.problems import CONTRACTION


def sinkhorn(rng):
    def objective(x, kernel):
        return x[0] @ kernel @ x[1] - jnp.log(x[0] * x[1]).mean()

    def update(x, kernel):
        p = 1 / (4 * kernel @ x[1])
        return p, 1 / (4 * kernel.T @ p)

    def problem():
        return (np.ones(4), np.ones(4)), np.exp(rng.standard_normal((4, 4)))

    return Algorithm(objective, update), problem, lambda x: x[0][0] * x[1][1]


def parafac(rng):
    def product(x):
        return jnp.einsum("ir,jr,kr->ijk", *x)

    def update(x, table):
        x = list(x)
        for mode, spec in enumerate(("ijk,jr,kr->ri", "ijk,ir,kr->rj", "ijk,ir,jr->rk")):
            a, b = (x[other] for other in range(3) if other != mode)
            x[mode] = jnp.linalg.solve((a.T @ a) * (b.T @ b), jnp.einsum(spec, table, a, b)).T
        return tuple(x)

    def problem():
        truth = tuple(rng.standard_normal((3, 5, 2)))
        return truth, np.einsum("ir,jr,kr->ijk", *truth) + 0.1 * rng.standard_normal((5, 5, 5))

    return (
        Algorithm(lambda x, table: jnp.sum((table - product(x)) ** 2), update),
        problem,
        lambda x: product(x)[0, 1, 2],
    )


def nmf(rng):
    def update(x, table):
        w = x[0] * (table @ x[1].T) / (x[0] @ x[1] @ x[1].T)
        return w, x[1] * (w.T @ table) / (w.T @ w @ x[1])

    def problem():
        w, h = (0.3 * rng.random((2, 4, 2)) + np.eye(2)[[0, 1, 0, 1]]) + 0.2
        return (w, h.T), w @ h.T + 0.05 * rng.random((4, 4))

    return Algorithm(lambda x, t: jnp.sum((t - x[0] @ x[1]) ** 2), update), problem, lambda x: (x[0] @ x[1])[0, 1]


def phase_retrieval(rng):
    """The signal's real and imaginary parts are the columns of x; its phase is free."""
    design = rng.standard_normal((30, 3))
    inverse = np.linalg.pinv(design)

    def objective(x, sizes):
        return jnp.sum((jnp.linalg.norm(design.astype(x.dtype) @ x, axis=1) - sizes) ** 2)

    def update(x, sizes):
        z = design.astype(x.dtype) @ x
        return inverse.astype(x.dtype) @ (z * (sizes / jnp.linalg.norm(z, axis=1))[:, None])

    def problem():
        truth = np.linalg.qr(rng.standard_normal((3, 2)))[0]
        return truth, np.linalg.norm(design @ truth, axis=1) + 0.05 * rng.random(30)

    return Algorithm(objective, update), problem, lambda x: x[0] @ x[1]


@pytest.mark.sample(2)
@pytest.mark.thorough
@pytest.mark.parametrize("accelerate", [None, pytest.param("auto", marks=pytest.mark.thorough)])
@pytest.mark.parametrize("family", [sinkhorn, parafac, nmf, phase_retrieval])
def test_an_invariant_quantity_in_both_modes_and_precisions(family, accelerate):
    algorithm, problem, quantity = family(np.random.default_rng(0))

    def unrolled(start, data):
        x = jax.lax.scan(lambda x, _: (algorithm.update(x, data), None), start, length=2000)[0]
        return jnp.stack([quantity(x), algorithm.objective(x, data)])

    def implicit(start, data):
        solution = solve(algorithm, start, data, accelerate=accelerate)
        return jnp.stack([quantity(solution.x), solution.value])

    exact = jax.jit(jax.jacrev(unrolled, 1))
    both = jax.jit(lambda *inputs: (jax.jacfwd(implicit, 1)(*inputs), jax.jacrev(implicit, 1)(*inputs)))
    for inputs in (problem() for _ in range(12)):
        expected = exact(*inputs)
        for dtype, tolerance in ((np.float64, 1e-5), (np.float32, 3e-3)):
            for found in both(*jax.tree.map(lambda a, dtype=dtype: a.astype(dtype), inputs)):
                assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-2)])
def test_a_slow_direction_beside_a_flat_one_is_inverted(dtype, tolerance):
    rates = np.array([0.5, 0.9999, 1], dtype)

    def total(target):
        return solve(CONTRACTION, np.zeros(3, dtype), rates, target, accelerate="auto").x[:2].sum()

    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(mode(total)(np.ones(3, dtype)), [1, 1, 0], atol=tolerance)


def test_a_quantity_that_the_symmetry_changes_has_no_gradient():
    algorithm, problem, _ = sinkhorn(np.random.default_rng(0))
    start, kernel = problem()
    assert np.isnan(jax.grad(lambda k: solve(algorithm, start, k).x[0][0])(kernel)).all()


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_failed_member_has_nan_for_a_derivative_and_spoils_no_other(mode):
    starts, rates = np.array([5, 5, 5, np.nan]), np.array([0.5, 1.5, np.nan, 0.5])

    def outputs(target):
        runs = jax.vmap(lambda x0, rate: solve(CONTRACTION, x0, rate, target))(starts, rates)
        return (runs.x, runs.value), runs.status

    (x, value), status = jax.jit(mode(outputs, has_aux=True))(2.0)
    assert status.tolist() == [Status.CONVERGED, Status.ASCENT, Status.NONFINITE, Status.INVALID_INPUT]
    assert_allclose([x, value], [[1, np.nan, np.nan, np.nan], [0, np.nan, np.nan, np.nan]], atol=1e-6)
