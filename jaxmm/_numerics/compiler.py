"""Options for XLA's CPU compiler. They change no result, and JAX takes them only for an outermost program."""

import enum
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.extend.core
import numpy as np

T = TypeVar("T")

# The newer emitters of JAX 0.10 take twice as long to compile code that is no faster.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
ONE_CORE = {"xla_cpu_multi_thread_eigen": False}
NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# On tiny arrays a kernel's time is that of starting it, so optimizing its code gains nothing.
UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
# Between processes, this scheduler lets a collective inside a loop race one outside it, and Gloo then aborts.
_IN_ORDER = {"xla_cpu_enable_concurrency_optimized_scheduler": False}


class Target(enum.Enum):
    """What the code being traced is known to become."""

    UNKNOWN = enum.auto()  # part of the caller's own program
    CPU = enum.auto()  # an untraced call on a CPU
    IN_TURN = enum.auto()  # a member of an untraced batch on a CPU
    TOGETHER = enum.auto()  # a member of a batch that is vectorized


# JAX keys its own caches by this, so code that was traced for one target is never reused for another.
target = jax.make_user_context(default_value=Target.UNKNOWN)


def is_for_cpu() -> bool:
    return target.value in (Target.CPU, Target.IN_TURN)


trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or vars(jax.core)["get_opaque_trace_state"]


def untraced(fn: Callable[[], T]) -> T:
    """Call ``fn`` in a new thread, since this one may be in the middle of a transformation."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(fn).result()


@functools.cache
def _untraced_state() -> object:
    return untraced(trace_state)


def is_outermost() -> bool:
    """Is no transformation under way?"""
    return trace_state() == _untraced_state()


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def cpu_options(*extras: dict) -> dict[str, bool | int | str]:
    """Return the usual options and the ``extras``, but for those that this version of XLA does not have."""
    if jax.default_backend() != "cpu":
        return {}
    extras += (_IN_ORDER,) if jax.process_count() > 1 else ()
    wanted = {name: value for options in (_QUICK, *extras) for name, value in options.items()}
    return {name: value for name, value in wanted.items() if _known(name, value)}
