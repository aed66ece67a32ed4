"""The proximal map of the absolute value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def soft_threshold(x: Array, thresholds: Any, zero: Any = 0.0) -> Array:
    """Move each entry towards ``zero`` by its threshold, and exactly onto it if that is no further."""
    return jnp.clip(zero, x - thresholds, x + thresholds)


@soft_threshold.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """That of ``jnp.clip`` would lose a threshold that is below the rounding of x."""
    x, _, zero = primals
    dx, d_thresholds, d_zero = tangents
    shrunk = soft_threshold(*primals)
    return shrunk, jnp.where(shrunk == zero, d_zero, dx - jnp.sign(x - zero) * d_thresholds).astype(shrunk.dtype)
