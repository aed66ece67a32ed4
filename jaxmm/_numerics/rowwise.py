"""Passes over large tables, a block of rows at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import control

_BLOCK_CELLS = 2**20


def by_rows(fn: Callable[..., Array], *tables: Any, mirrored: bool = False) -> Array:
    """Stack ``fn(row numbers, *rows of the tables)`` over blocks, so that no temporary has the size of a table.

    If ``mirrored``, the rows of the transposed tables follow. With several devices the tables may be sharded by
    rows, and then stay whole.
    """
    n = len(tables[0])
    count = -(-tables[0].size // _BLOCK_CELLS)
    size = n if jax.device_count() > 1 else -(-n // count)

    @jax.checkpoint
    def block(first: Any) -> Array:
        rows = jax.tree.map(lambda t: jax.lax.dynamic_slice_in_dim(t, first, size), tables)
        columns = jax.tree.map(lambda t: jax.lax.dynamic_slice_in_dim(t, first, size, 1).T, tables if mirrored else ())
        return fn(first + jnp.arange(size), *rows, *columns)

    def fill(k: Array, result: Array) -> Array:
        first = jnp.minimum(k * size, n - size)  # the last block may overlap the one before
        return jax.lax.dynamic_update_slice_in_dim(result, block(first), first, axis=0)

    if size == n:
        return fn(jnp.arange(n), *tables, *jax.tree.map(jnp.transpose, tables if mirrored else ()))
    part = jax.eval_shape(block, 0)
    return control.fori_loop(0, -(-n // size), fill, jnp.zeros((n, *part.shape[1:]), part.dtype))


def row_of(table: Array, row: Array) -> Array:
    """Return ``table[row]``. Indexing would gather a sharded table on every device, and a reduction does not."""
    if jax.device_count() == 1:
        return table[row]
    chosen = (jnp.arange(len(table)) == row)[:, None]
    return jnp.sum(table, axis=0, where=chosen).astype(table.dtype)
