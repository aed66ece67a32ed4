import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxmm
from jaxmm.bounds import diagonal, min_trace
from tests.problems import recorded, slope

pytestmark = pytest.mark.thorough

SMALL = {
    "min_trace": [3, 4],
    "gershgorin": [3, 4],
    "scaled_diagonal": [4, 6],
    "eigenvalue": (5 + 5**0.5) / 2,
    "frobenius": 15**0.5,
    "row_sum": 4,
    "trace": 5,
}
INDEX = np.arange(1, 7)
PATH = np.diag([1, 2, 2, 2, 2, 1]) - np.eye(6, k=1) - np.eye(6, k=-1)


@pytest.mark.parametrize(
    ("w", "expected", "duals", "sweeps"),
    [
        (PATH, [2, 4, 4, 4, 4, 2], [10, 17.656854, 19.431440, 19.804726], 18),
        (np.outer(INDEX, INDEX) / 25, 0.84 * INDEX, [3.64, 17.132389, 17.633437], 5),
    ],
)
def test_the_papers_sweeps(w, expected, duals, sweeps):
    solution = min_trace(w, accelerate=None, atol=1e-6, history=True).solution
    assert solution.steps == sweeps
    assert_allclose(-recorded(solution)[: len(duals)], duals, atol=1e-6)
    assert_allclose(diagonal(w), expected, rtol=1e-6)


@pytest.mark.parametrize("method", SMALL)
@given(seed=st.integers(0, 10**6), shift=st.sampled_from([0, 5]), rank=st.integers(0, 3))
def test_every_bound_dominates(method, seed, shift, rank):
    assert_allclose(diagonal([[2, -1], [-1, 3]], method), SMALL[method])
    a = np.random.default_rng(seed).standard_normal((3, rank))
    w = block_diag(a @ a.T - shift * np.eye(3), 0, np.diag([seed % 3, 1e-6]))
    assert np.linalg.eigvalsh(np.diag(diagonal(w, method)) - w)[0] >= -1e-14


@pytest.mark.parametrize("route", ["serial", "parallel"])
def test_the_gap_certifies_cvxpys_optimum(route, monkeypatch):
    monkeypatch.setattr(jaxmm._runtime.platforms, "by_platform", lambda *args, **routes: routes[route](*args))
    jax.clear_caches()
    a = np.random.default_rng(0).standard_normal((37, 37))
    w, d = a + a.T, cp.Variable(37)
    best = cp.Problem(cp.Minimize(cp.sum(d)), [cp.diag(d) >> w]).solve(cp.CLARABEL)
    with pytest.warns(jaxmm.ConvergenceWarning):
        early = min_trace(w, max_steps=2)
    late = min_trace(w)
    for found in (early, late):
        assert np.linalg.eigvalsh(np.diag(found.diagonal) - w)[0] >= 0
        assert found.diagonal.sum() - found.gap - 1e-5 <= best <= found.diagonal.sum() + 1e-5
    assert late.gap < 1e-6 * best < early.gap and late.factor.shape == (37, 10)


def test_derivative_and_bad_input():
    a, b = np.random.default_rng(1).standard_normal((2, 6, 6))
    gradient = jax.jit(jax.grad(lambda w: diagonal(w)[0]))
    expected = slope(lambda w: diagonal(w)[0], a + a.T, b + b.T, 1e-3)
    assert_allclose(np.vdot(gradient(a + a.T), b + b.T), expected, rtol=1e-3)
    with pytest.raises(ValueError, match="must be symmetric"):
        diagonal(1e-12 * a)


@pytest.mark.parametrize("method", SMALL)
def test_gradients_lower_for_cuda(method):
    gradient = jax.jit(jax.grad(lambda w: diagonal(w, method).sum()))
    assert "callback" not in gradient.trace(PATH).lower(lowering_platforms=("cuda",)).as_text()
