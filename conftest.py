"""Settings shared by the tests and the doctests."""

import collections
import gc
import importlib.metadata
import os

# Most of the suite's time is compilation of programs that then run once.
_QUICK_TO_COMPILE = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
]
if importlib.metadata.version("jaxlib").startswith(("0.8.", "0.9.", "0.10.")):  # later ones abort on this flag
    _QUICK_TO_COMPILE.append("--xla_cpu_use_fusion_emitters=false")
if not os.environ.get("JAXMM_TEST_OPTIMIZED"):
    os.environ["XLA_FLAGS"] = " ".join([*_QUICK_TO_COMPILE, os.environ.get("XLA_FLAGS", "")])
os.environ["JAXMM_CACHE_DIR"] = ""
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from jaxmm._runtime import context, platforms, routes  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # writing those into each program takes time
gc.set_threshold(100_000)  # tracing makes many objects, and JAX adds work of its own to each collection
hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _reseed(request):
    """What a test draws from its module's generator must not depend on which tests ran before it."""
    if generator := getattr(getattr(request, "module", None), "RNG", None):
        generator.bit_generator.state = np.random.default_rng(2009).bit_generator.state


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no process is left alone with one at the end.

    The example of each model and majorizer compiles a program of its own, so those are not in the quick suite.
    """
    seen = collections.Counter()
    for item in items:
        if isinstance(item, pytest.DoctestItem) and item.name.startswith(("jaxmm.models.", "jaxmm.majorizers.")):
            item.add_marker("exhaustive" if item.name.startswith("jaxmm.models.") else "thorough")
        elif sample := item.get_closest_marker("sample"):
            seen[item.function] += 1
            if seen[item.function] > sample.args[0]:
                item.add_marker("exhaustive")
    items.sort(key=lambda item: item.path.name not in ("test_devices.py", "test_docs.py", "test_estimators.py"))


@pytest.fixture
def parallel(monkeypatch):
    """Take the routes that are meant for an accelerator."""
    monkeypatch.setattr(platforms, "by_platform", lambda *args, serial, parallel: parallel(*args))
    monkeypatch.setattr(routes, "_target", lambda: context.Target.TOGETHER)
