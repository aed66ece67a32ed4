"""Symmetric tables of which only one triangle is given."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._runtime.tracing import precise

_MOST_CELLS_ON_DEVICE = 2**20  # a larger table would be copied just in case, which doubles what it takes


def _is_one_sided(missing_in_first_row: Any, missing_in_first_column: Any) -> Any:
    """The first object tells: none of its pairs is given twice. That also holds for a triangle that was reordered."""
    return (missing_in_first_row | missing_in_first_column)[..., 1:].all()


@jax.jit
@precise
def _mirrored_on_device(table: Array) -> Array:
    one_sided = _is_one_sided(jnp.isnan(table[..., 0, :]), jnp.isnan(table[..., 0]))
    return jnp.where(one_sided & jnp.isnan(table), table.mT, table)


def _missing(values: np.ndarray) -> np.ndarray:
    return np.ma.getmaskarray(values) | (np.ma.getdata(values) != np.ma.getdata(values))


def mirrored(table: Any) -> Any:
    """Fill in the other triangle of the last two axes, if that is NaN or masked."""
    if table.shape[-1] != table.shape[-2] or table.shape[-1] < 2:
        return table
    if isinstance(table, Array):
        wanted = table.size <= _MOST_CELLS_ON_DEVICE and jnp.issubdtype(table.dtype, jnp.floating)
        return _mirrored_on_device(table) if wanted else table
    if not _is_one_sided(_missing(table[..., 0, :]), _missing(table[..., 0])):
        return table
    where = np.ma.where if isinstance(table, np.ma.MaskedArray) else np.where
    return where(_missing(table), table.swapaxes(-1, -2), table)


def mirrored_like(weights: Any, data: Any) -> Any:
    """Where the data are one triangle, weights of 0 in the other only say the same."""
    on_host = isinstance(weights, np.ndarray) and isinstance(data, np.ndarray)
    if (
        not on_host
        or not weights.shape == data.shape == data.shape[:1] * 2
        or not _is_one_sided(_missing(data[0]), _missing(data[:, 0]))
    ):
        return weights
    return np.ma.where(_missing(data) & np.ma.filled(weights == 0, True), weights.T, weights)


def upper(n: int) -> tuple[Array, Array]:
    """Return the two members of each pair of ``n`` things, in condensed order."""
    counts = jnp.arange(n - 1, 0, -1, dtype=jnp.int32)
    size = n * (n - 1) // 2
    starts = jnp.cumsum(counts, dtype=jnp.int32) - counts
    first = jnp.cumsum(jnp.zeros(size, jnp.int32).at[starts[1:]].set(1), dtype=jnp.int32)
    return first, jnp.arange(size, dtype=jnp.int32) - starts[first] + first + 1
