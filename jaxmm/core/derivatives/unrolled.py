"""Derivatives through the steps that a run took.

The run itself stores nothing. For a derivative its steps are taken again, in a scan that keeps a checkpoint every
so many, so that reverse mode needs memory for about twice the square root of ``max_steps`` iterates.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control
from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.tracing import when
from jaxmm._runtime.tree import PyTree

T = TypeVar("T")


def repeat(step: Callable[[T, Array], T], start: T, count: Array, most: int) -> T:
    """Apply ``step(state, wanted)`` ``count`` times. ``wanted`` is false where a member of a batch only waits."""
    width = max(math.isqrt(most), 1)

    @jax.checkpoint
    def one(state: T, k: Array) -> tuple[T, None]:
        return when(k < count, lambda state: step(state, k < count), state), None

    @jax.checkpoint
    def stretch(state: T, first: Array) -> tuple[T, None]:
        steps = first + jnp.arange(width, dtype=jnp.int32)
        return when(first < count, lambda state: control.scan(one, state, steps)[0], state), None

    return control.scan(stretch, start, jnp.arange(0, max(most, 1), width, dtype=jnp.int32))[0]


@jax.custom_jvp
def _moving_with(value: Array, source: Array) -> Array:
    return value


@_moving_with.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _moving_with(*primals), tangents[1]


def moving_with(value: T, source: PyTree) -> T:
    """Return ``value`` with the derivative of ``source``, which is not computed unless that is asked for."""

    def attach(leaf: Any, other: Any) -> Any:
        return _moving_with(leaf, other) if is_inexact(leaf) else leaf

    return jax.tree.map(attach, value, source)
