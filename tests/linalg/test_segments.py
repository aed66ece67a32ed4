import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxmm._data.sparse.pattern import sorted_on_host
from jaxmm._linalg import segments, sparse_product, spectral
from jaxmm._linalg.sparse import Sparse

RNG = np.random.default_rng(0)


def for_cuda(fn, *args):
    return jax.jit(fn).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("count", [5, 100])
def test_sums_without_a_scatter(count, parallel):
    values, groups = RNG.random((200, 2)), RNG.integers(1, count + 1, 200)  # none is 0, and some are out of range
    expected = np.eye(count + 1)[:count, groups] @ values
    assert_allclose(jax.jit(segments.sums, static_argnums=2)(values, groups, count), expected)
    assert "scatter" not in for_cuda(lambda *given: segments.sums(*given, count), values, groups)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_sparse_product_of_an_accelerator(transposed):
    table = sparse.random_array((30, 20), density=0.1, format="csr", random_state=0).tocoo()
    pattern, _ = sorted_on_host(table.row, table.col, table.shape)
    matrix = Sparse.of(pattern, table.data)
    dense = RNG.random((table.shape[not transposed], 3))
    operands = (dense, matrix.excess, matrix.mirrored, pattern.rows, pattern.columns, *pattern.index)
    found = jax.jit(lambda *given: sparse_product._on_any_device(*given, shape=table.shape, transposed=transposed))
    assert_allclose(found(*operands), (table.T if transposed else table) @ dense)
    assert "scatter" not in for_cuda(lambda m, d: (m.T if transposed else m) @ d, matrix, dense)


def test_on_cuda_a_long_matrix_is_not_taken_in_blocks():
    assert "409x10" not in for_cuda(spectral.svd, jax.ShapeDtypeStruct((10**6, 10), np.float32))
