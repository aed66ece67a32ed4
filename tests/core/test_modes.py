"""JAX's settings and transformations, as people use them. ``modes_on_devices.py`` has those that need several."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from jaxmm import solve
from tests.problems import CONTRACTION

pytestmark = pytest.mark.portable


def test_a_batch_of_typed_keys():
    keys = jax.random.split(jax.random.key(0), 5)
    draws, again = jaxmm.batch(lambda key: (jax.random.normal(key), key))(keys)
    assert_allclose(draws, jax.vmap(jax.random.normal)(keys))
    assert (again == keys).all()


def test_the_search_for_nans_finds_none_of_ours():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert solve(CONTRACTION, 0.0, 0.5, 1.0, history=True).converged
        assert jaxmm.batch(lambda t: solve(CONTRACTION, 0.0, 0.5, t, history=True))(np.ones(3)).converged.all()
        assert_allclose(jax.grad(lambda t: solve(CONTRACTION, 0.0, 0.5, t, history=True).x)(1.0), 1)


def test_without_jit():
    with jax.disable_jit():
        assert solve(CONTRACTION, 0.0, 0.0, 1.0).x == 1
        assert_allclose(jaxmm.batch(jnp.square)(np.arange(3.0)), [0, 1, 4])


def test_after_all_live_arrays_were_deleted():
    code = """
import jax, jaxmm
halving = jaxmm.Algorithm(None, lambda x: x / 2 + 1)
for _ in range(2):
    assert jaxmm.solve(halving, 0.0).converged
    for array in jax.live_arrays():
        array.delete()
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_strict_promotion():
    def run(target):
        return solve(CONTRACTION, np.zeros(3, np.float32), 0.9, target, accelerate="auto", history=True)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        target = np.ones(3, np.float32)
        assert jaxmm.diagnose(CONTRACTION, run(target), 0.9, target).kind == "linear"
        assert_allclose(jaxmm.batch(jax.jacrev(lambda t: run(t).x))(target[None])[0], np.eye(3), atol=1e-4)


def test_a_first_import_inside_jit():
    code = """
import jax
@jax.jit
def traced(x):
    from jaxmm._runtime.context import is_outermost
    assert not is_outermost()
    return x
traced(1.0)
from jaxmm._runtime.context import is_outermost
assert is_outermost()
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.thorough
def test_no_model_hangs_under_vmap():
    code = """
import jax, jaxmm, numpy as np
x, y = np.random.default_rng(0).standard_normal((2, 500, 50, 10))
fit = jax.jit(jax.vmap(jaxmm.models.canonical_correlation))
for _ in range(5):
    assert fit(x, y).converged.all()
"""
    assert subprocess.run([sys.executable, "-c", code], check=False, timeout=60).returncode == 0
