"""Choosing between a serial and a parallel route."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def by_platform(*args: Any, serial: Callable[..., T], parallel: Callable[..., T]) -> T:
    """Take ``serial`` on a CPU and ``parallel`` on an accelerator, where each pass of a loop launches kernels."""
    return jax.lax.platform_dependent(*args, cpu=serial, default=parallel)
