"""Settings shared by the tests and the doctests."""

import os

# Most of the suite's time is compilation of programs that then run once.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.environ.get("XLA_FLAGS", "")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis
import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Each compiled kernel holds memory mappings, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _reseed(request):
    """What a test draws from its module's generator must not depend on which tests ran before it."""
    if generator := getattr(getattr(request, "module", None), "RNG", None):
        generator.bit_generator.state = np.random.default_rng(2009).bit_generator.state
