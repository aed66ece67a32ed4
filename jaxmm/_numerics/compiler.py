"""Options for XLA's CPU compiler. They change speed only, and JAX takes them only for an outermost program."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.extend.core
import numpy as np

# The newer emitters of JAX 0.10 take twice as long to compile code that is no faster.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
ONE_CORE = {"xla_cpu_multi_thread_eigen": False}
NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}

trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or vars(jax.core)["get_opaque_trace_state"]


@functools.cache
def _untraced_state() -> object:
    """Ask in a new thread, since this one may be in the middle of a transformation."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(trace_state).result()


def is_outermost() -> bool:
    """Is no transformation under way?"""
    return trace_state() == _untraced_state()


@functools.cache
def _known(name: str, value: bool | str) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(*extras: dict) -> dict[str, bool | str]:
    """Return the usual options and the ``extras``, but for those that this version of XLA does not have."""
    wanted = {name: value for options in (_QUICK, *extras) for name, value in options.items()}
    return {name: value for name, value in wanted.items() if jax.default_backend() == "cpu" and _known(name, value)}
