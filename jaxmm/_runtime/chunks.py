"""Cutting a batch into chunks, and running those in threads."""

import functools
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import context, interrupts, progress, slices
from jaxmm._runtime.leaves import Frozen
from jaxmm._runtime.programs import nan_allowed


@functools.partial(jax.jit, static_argnums=2)
def _rows(array: Array, first: int, size: int) -> Array:
    return array[jnp.minimum(first + jnp.arange(size), len(array) - 1)]


def take(array: Any, first: int, size: int) -> Any:
    """Return ``size`` members, repeating the last one past the end."""
    if isinstance(array, Array):
        return _rows(array, first, size)
    if first + size <= len(array):
        return array[first : first + size]
    return array.take(range(first, first + size), 0, mode="clip")


@functools.partial(jax.jit, static_argnums=0)
def _joined(count: int, chunks: list[list[Array]]) -> list[Array]:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *chunks)


def run(chunk: Callable[[int, threading.Event], Frozen], count: int, size: int, workers: int, shown: bool) -> Frozen:
    """Join ``chunk(first, cancelled)`` for every ``size``-th of ``count`` members. Ctrl-C sets the event."""
    x64 = jax.enable_x64.value
    target = context.target.value
    cancelled = threading.Event()

    def work(first: int) -> Frozen:
        with jax.enable_x64(x64), context.target(target), nan_allowed():  # settings are local to the caller's thread
            return jax.block_until_ready(chunk(first, cancelled))

    pool = futures.ThreadPoolExecutor(workers)
    results = []
    try:
        with progress.members(count, shown) as advance:
            for first, future in [(first, pool.submit(work, first)) for first in range(0, count, size)]:
                while futures.wait([future], slices.SECONDS).not_done:
                    interrupts.poll()
                interrupts.poll()
                results.append(future.result())
                advance(min(size, count - first))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)
    return jax.tree.unflatten(jax.tree.structure(results[0]), _joined(count, [result.data for result in results]))
