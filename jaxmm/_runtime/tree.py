"""Operations on pytrees of real arrays that ``optax.tree`` lacks, or does with more kernels or in a wider dtype."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

PyTree: TypeAlias = Any


def step(x: PyTree, length: ArrayLike, direction: PyTree) -> PyTree:
    """Return ``x + length * direction`` in the dtypes of ``x``."""
    return jax.tree.map(lambda a, d: a + jnp.asarray(length, a.dtype) * d, x, direction)


def _select(condition: ArrayLike, a: Any, b: Any) -> Array:
    alike = isinstance(a, Array) and isinstance(b, Array) and (a.shape, a.dtype) == (b.shape, b.dtype)
    # lax.select takes random keys too, and is quicker to trace.
    return jax.lax.select(condition, a, b) if alike and jnp.ndim(condition) == 0 else jnp.where(condition, a, b)


def where(condition: ArrayLike, x: PyTree, y: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: _select(condition, a, b), x, y)


def total(x: PyTree) -> Array:
    """Add up the leaves."""
    return functools.reduce(jnp.add, jax.tree.leaves(x))


def dot(x: PyTree, y: PyTree) -> Array:
    return total(jax.tree.map(lambda a, b: jnp.sum(a * b), x, y))


def largest(x: PyTree) -> Array:
    """Return the largest absolute entry."""
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(a), initial=0) for a in jax.tree.leaves(x)])


def norm(x: PyTree) -> Array:
    """Return the 2-norm, rescaling in float32, where squares soon overflow or vanish."""
    if all(a.dtype == jnp.float64 for a in jax.tree.leaves(x)):
        return jnp.sqrt(dot(x, x))
    unit = jnp.maximum(largest(x), 1e-30)
    return unit * jnp.sqrt(total(jax.tree.map(lambda a: jnp.sum((a / unit) ** 2), x)))


def dtype(x: PyTree) -> jnp.dtype:
    """Return the widest dtype among the leaves."""
    return jnp.result_type(*jax.tree.leaves(x))


def eps(x: PyTree) -> float:
    """Return the machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(x))


def pseudo_random(x: PyTree, seed: ArrayLike) -> PyTree:
    """Return reproducible, irregular entries in (-1, 1), shaped like ``x``.

    An integer hash is good enough for probes and starts, and compiles far faster than ``jax.random``.
    """
    leaves, structure = jax.tree.flatten(x)
    filled = []
    offset = 1
    for leaf in leaves:
        h = jnp.arange(offset, offset + leaf.size, dtype=jnp.uint32)
        h = h * jnp.uint32(0x9E3779B1) + jnp.asarray(seed).astype(jnp.uint32) * jnp.uint32(0x85EBCA77)
        for multiplier in (0x7FEB352D, 0x846CA68B):
            h = (h ^ (h >> 16)) * jnp.uint32(multiplier)
        filled.append((((h >> 9).astype(leaf.dtype) + 0.5) / 2**22 - 1).reshape(leaf.shape))
        offset += leaf.size
    return jax.tree.unflatten(structure, filled)


def same_structure(x: PyTree, y: PyTree) -> bool:
    structure: object = jax.tree.structure(x)
    return structure == jax.tree.structure(y)
