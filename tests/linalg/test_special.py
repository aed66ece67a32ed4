import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxmm._linalg.special import reciprocal_root


def test_the_reciprocal_root_is_exact_over_the_whole_range():
    x = np.logspace(-300, 300, 100_001)
    assert_allclose(jax.jit(reciprocal_root)(x), 1 / np.sqrt(x), rtol=5e-16)
    assert_allclose(jax.grad(jax.grad(reciprocal_root))(jax.numpy.array(3.0)), 0.75 * 3**-2.5, rtol=1e-14)
    assert np.isnan(reciprocal_root(jax.numpy.array(np.nan)))
