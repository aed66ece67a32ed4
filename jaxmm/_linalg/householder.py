"""A thin QR factorization from array operations alone, which an accelerator can run for a whole batch at once."""

import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control


def thin_qr(tall: Array) -> tuple[Array, Array]:
    """Return Q with orthonormal columns and the square R, whatever the rank."""
    height, width = tall.shape
    rows = jnp.arange(height)

    def reflected(matrix: Array, mirror: Array) -> Array:
        return matrix - 2 * jnp.outer(mirror, mirror.conj() @ matrix)

    def clear_column(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, mirrors = carry
        column = jnp.where(rows >= k, matrix[:, k], 0)
        largest = jnp.abs(column).max()
        column = jnp.where(largest > 0, column / jnp.where(largest > 0, largest, 1), rows == k)
        sign = jnp.where(column[k] == 0, 1, jnp.sign(column[k]))
        mirror = column + jnp.where(rows == k, sign * jnp.linalg.norm(column), 0)
        mirror /= jnp.linalg.norm(mirror)
        return reflected(matrix, mirror), mirrors.at[k].set(mirror)

    triangle, mirrors = control.fori_loop(0, width, clear_column, (tall, jnp.zeros_like(tall.T)))
    identity = jnp.eye(height, width, dtype=tall.dtype)
    basis = control.fori_loop(0, width, lambda k, basis: reflected(basis, mirrors[width - 1 - k]), identity)
    return basis, jnp.triu(triangle[:width])
