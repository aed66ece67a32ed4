import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmm
from jaxmm._runtime import footprint, memory

UNDER_A_CAP = """
import re, resource, jax.numpy as jnp, numpy as np, jaxmm
jaxmm.projections.isotonic([2, 1])
used = 1024 * int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (used + 3 * 10**9,) * 2)
repel = jaxmm.Algorithm(None, lambda x: jnp.sort(x[:, None] - x, axis=0)[1])
jaxmm.solve(repel, np.ones(50_000))
"""


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells how much memory is left")
def test_a_fit_that_cannot_fit_is_refused():
    error = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True).stderr
    assert "MemoryError: this needs" in error and "GB are free; use float32" in error


def test_a_batch_whose_results_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 1e9)
    with pytest.raises(MemoryError, match="needs 16 GB .* return less of each member"):
        jaxmm.batch(lambda x: jnp.full(10**6, x))(np.ones(1000))


def test_a_member_is_not_charged_for_a_shared_argument():
    def needs(fn):
        jaxpr = jax.make_jaxpr(fn)(np.ones(1000), np.ones((1000, 50))).jaxpr
        return footprint.footprint(jaxpr, frozenset([1000]), frozenset([50_000])).bytes

    def steps(y, design):
        return jax.lax.fori_loop(0, 9, lambda _, x: x + design.T @ (y - design @ x), jnp.zeros(50))

    assert needs(lambda y, design: y[:, None] * design) == 50 * needs(steps)
