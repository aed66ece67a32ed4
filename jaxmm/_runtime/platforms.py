"""Choosing between a serial and a parallel route."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxmm._runtime import context, control

T = TypeVar("T")


def by_platform(*args: Any, serial: Callable[..., T], parallel: Callable[..., T]) -> T:
    """Take ``serial`` on a CPU and ``parallel`` on an accelerator, where each pass of a loop launches kernels."""
    if context.is_for_cpu():
        return serial(*args)
    serial, parallel = control.agreeing([serial, parallel], *args)
    return jax.lax.platform_dependent(*args, cpu=serial, default=parallel)


def map_stack(fn: Callable[[Any], T], stack: Any) -> T:
    """Map a decomposition over a stack. On a CPU they go in turn: two stacked LAPACK calls at once can deadlock."""
    return by_platform(stack, serial=lambda s: jax.lax.map(fn, s), parallel=jax.vmap(fn))


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
