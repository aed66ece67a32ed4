import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmm._linalg.spectral import svd, truncate, truncate_psd
from tests.problems import slope


@pytest.mark.parametrize(("fn", "shape"), [(truncate, (7, 5)), (truncate, (5, 7)), (truncate_psd, (5, 5))])
def test_truncation_is_differentiable_at_tied_and_zero_values(fn, shape):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((size, 5)))[0] for size in shape)
    point = (u * [3, 3, 1, 0, 0] @ (u if fn is truncate_psd else v).T, 0.5)
    direction = (rng.standard_normal(shape), 0.3)
    kept = jax.jit(lambda pair: fn(pair[0], 2, pair[1]))
    assert_allclose(jax.jvp(kept, (point,), (direction,))[1], slope(kept, point, direction), atol=1e-8)


def test_a_long_matrix_is_decomposed_in_blocks():
    matrix = np.random.default_rng(0).standard_normal((3001, 6)) * [1, 1e-8, 0, 1, 1, 1]
    u, s, v = jax.jit(svd)(matrix)
    assert_allclose(s, np.linalg.svd(matrix, compute_uv=False), atol=1e-12)
    assert_allclose(u * s @ v.T, matrix, atol=1e-12)
    assert_allclose(u.T @ u, np.eye(6), atol=1e-12)
