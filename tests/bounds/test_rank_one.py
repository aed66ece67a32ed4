import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxmm import datasets
from jaxmm.bounds import rank_one
from tests.problems import slope

NORMS = {"optimal": (cp.sum_squares, 68.715896), "l1": (cp.sum, 72.593037), "linf": (cp.max, 1.882051)}
CRASH = 1 / datasets.crash()


def excess(weights, u, v):
    return np.log(np.outer(u, v)[weights > 0] / weights[weights > 0])


@pytest.mark.parametrize("method", NORMS)
def test_published_optima_and_derivatives(method):
    norm, published = NORMS[method]
    assert_allclose(norm(excess(CRASH, *rank_one(CRASH, method))).value, published, atol=1e-6)

    def optimum(w):
        u, v = rank_one(w, method)
        r = jax.numpy.log(u[:, None] * v / w)
        return {"optimal": (r**2).sum(), "l1": r.sum(), "linf": r.max()}[method]

    rng = np.random.default_rng(0)
    w, direction = rng.lognormal(size=(24, 7)), rng.standard_normal((24, 7))
    assert_allclose(np.vdot(jax.grad(optimum)(w), direction), slope(optimum, w, direction), rtol=1e-4)


@pytest.mark.parametrize("method", NORMS)
@pytest.mark.parametrize("symmetric", [False, True])
def test_sparse_weights_agree_with_cvxpy(method, symmetric):
    rng = np.random.default_rng(1)
    w = rng.lognormal(size=(9, 9 if symmetric else 14)) * (rng.random((9, 9 if symmetric else 14)) < 0.5)
    w = w + w.T if symmetric else w
    w[2], w[:, 2] = 0, 0
    rows, columns = np.nonzero(w)
    a = cp.Variable(9)
    r = a[rows] + (a if symmetric else cp.Variable(14))[columns] - np.log(w[w > 0])
    best = cp.Problem(cp.Minimize(NORMS[method][0](r)), [r >= 0]).solve(cp.CLARABEL)
    u, v = rank_one(w, method, symmetric=symmetric)
    assert np.all(np.outer(u, v) >= w) and (not symmetric or np.all(u == v))
    assert_allclose(NORMS[method][0](excess(w, u, v)).value, best, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [*((m, np.float64) for m in (*NORMS, "max", "row", "column")), ("optimal", np.float32)],
)
@given(seed=st.integers(0, 10**6), spread=st.sampled_from([0, 1e-9, 1, 5]), density=st.floats(0, 1.5))
def test_the_bound_holds_exactly(method, dtype, seed, spread, density):
    rng = np.random.default_rng(seed)
    w = (rng.lognormal(sigma=spread, size=(24, 7)) * (rng.random((24, 7)) < density)).astype(dtype)
    u, v = map(np.asarray, rank_one(w, method))
    assert u.dtype == dtype and np.all(np.outer(u, v) >= w) and np.all((u > 0) & (u < np.inf)) and np.all(v > 0)


def test_simple_bounds():
    for method, expected in {
        "max": [[4, 4], [4, 4]],
        "row": [[2, 2], [4, 4]],
        "column": [[3, 4], [3, 4]],
    }.items():
        assert_array_equal(np.outer(*rank_one([[1, 2], [3, 4]], method)), expected)


def test_bad_weights_are_refused():
    with pytest.raises(ValueError, match=r"weights\[1, 0\] is -3"):
        rank_one([[1, 2], [-3, 4]], "row")
    with pytest.raises(ValueError, match="must be symmetric"):
        rank_one([[1, 2], [3, 4]], "row", symmetric=True)
    assert np.isnan(jax.jit(lambda w: rank_one(w, "row")[0])(-CRASH)).all()


@pytest.mark.parametrize("method", [*NORMS, "row"])
def test_gradients_lower_for_cuda(method):
    gradient = jax.jit(jax.grad(lambda w: rank_one(w, method)[0].sum()))
    assert "callback" not in gradient.trace(CRASH).lower(lowering_platforms=("cuda",)).as_text()
