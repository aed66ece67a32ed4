"""Running many problems at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import platforms
from jaxmm._numerics.tree import PyTree


def batch(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    return lambda x: platforms.by_platform(x, serial=lambda x: jax.lax.map(fn, x), parallel=jax.vmap(fn))


def lowest(results: PyTree, values: Array) -> PyTree:
    best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    return jax.tree.map(lambda leaf: leaf[best], results)
