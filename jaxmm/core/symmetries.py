"""Leaving an algorithm's declared symmetries out of its linearization."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import tree


def deflation(directions: Array | None) -> Operator:
    """Return the orthogonal projector onto the complement of the rows, which may be dependent or zero."""
    if directions is None or len(directions) == 0:
        return lambda v: v
    squares = jnp.sum(directions**2, axis=1, keepdims=True)
    rows = directions * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
    inverse = lapack.pinv(rows @ rows.T, rtol=100 * tree.eps(rows), hermitian=True)
    return lambda v: v - (inverse @ (rows @ v)) @ rows


def rotations(points: Array) -> Array:
    """Return the directions in which rotating the columns moves ``points``."""
    first, second = np.triu_indices(points.shape[1], 1)
    axes = jnp.eye(points.shape[1], dtype=points.dtype)
    return points.T[first, :, None] * axes[second, None] - points.T[second, :, None] * axes[first, None]


def mixings(points: Array, diagonal: bool) -> Array:
    """Return a basis of the matrices that mix the columns of ``points``, or if ``diagonal`` only rescale them."""
    count = points.shape[1]
    axes = jnp.eye(count, dtype=points.dtype)
    return axes * axes[:, None] if diagonal else jnp.kron(axes, axes).reshape(-1, count, count)


def rotating_first(x: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the directions in which the last axis of ``x[0]`` rotates and the rest of ``x`` stays."""
    turns = rotations(x[0].reshape(-1, x[0].shape[-1]))
    return turns.reshape(len(turns), *x[0].shape), *(jnp.zeros((len(turns), *a.shape), a.dtype) for a in x[1:])
