"""Products of an array of any order with a vector or a matrix for each axis."""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array


def along(vector: Array, axis: int, ndim: int) -> Array:
    """Shape a vector to broadcast along one axis."""
    return vector.reshape([-1 if k == axis else 1 for k in range(ndim)])


def outer(vectors: Sequence[Array]) -> Array:
    return functools.reduce(jnp.multiply, (along(vector, k, len(vectors)) for k, vector in enumerate(vectors)))


def other_axes(axis: int, ndim: int) -> tuple[int, ...]:
    return tuple(k for k in range(ndim) if k != axis)


def unfold(x: Array, axis: int) -> Array:
    """Return the matrix with a row for each slice along ``axis``."""
    return jnp.moveaxis(x, axis, 0).reshape(x.shape[axis], -1)


def times(x: Array, matrix: Array, axis: int) -> Array:
    """Multiply every fibre along ``axis`` by the matrix."""
    if axis == x.ndim - 1:  # this order spares a transposed copy of x
        return (x.reshape(-1, x.shape[axis]) @ matrix.T).reshape(*x.shape[:axis], -1)
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis)), 0, axis)


def khatri_rao(factors: Sequence[Array]) -> Array:
    """Return the outer products of corresponding columns, each flattened into a column."""
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, a.shape[1]), factors)


def halves(shape: Sequence[int]) -> int:
    """Return where to split the axes so that an array becomes as nearly square a matrix as it can."""
    return min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))


def sum_of_products(factors: Sequence[Array]) -> Array:
    """Add up the outer products of corresponding columns."""
    shape = [len(factor) for factor in factors]
    split = halves(shape)
    return (khatri_rao(factors[:split]) @ khatri_rao(factors[split:]).T).reshape(shape)


def contract_half(x: Array, factors: Sequence[Array], keep_first: bool) -> Array:
    """Contract one half of the axes with each column of their factors. The result's first axis counts the columns."""
    split = halves(x.shape)
    matrix = x.reshape(math.prod(x.shape[:split]), -1)
    if keep_first:
        return (matrix @ khatri_rao(factors[split:])).T.reshape(-1, *x.shape[:split])
    return (khatri_rao(factors[:split]).T @ matrix).reshape(-1, *x.shape[split:])


def contract_rest(half: Array, factors: Sequence[Array], keep: int) -> Array:
    """Go on to contract all the half's axes but one, given their factors."""
    for axis in reversed(other_axes(keep, len(factors))):
        half = jnp.einsum("r...i,ir->r...", jnp.moveaxis(half, axis + 1, -1), factors[axis])
    return half
