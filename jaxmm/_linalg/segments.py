"""Sums and minima by group.

On a GPU a scatter whose indices collide is serial within each group, and in some versions of JAX hundreds of times
slower still in float32 (jax-ml/jax#38806). So there the groups are reduced by a scan, which writes no place twice.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import platforms

_FEW = 32  # groups, for each of which it is cheap to go through all the values


def running(combine: Callable[[Array, Array], Array], values: Array, groups: Array) -> Array:
    """Accumulate along the first axis, anew in each run of equal ``groups``."""

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(b[1], b[0], combine(a[0], b[0])), a[1] | b[1]

    begins = jnp.diff(groups, prepend=-1) != 0
    return jax.lax.associative_scan(join, (values, begins.reshape(-1, *[1] * (values.ndim - 1))))[0]


def over_own_group(combine: Callable[[Array, Array], Array], values: Array, groups: Array) -> Array:
    """Give each entry the total of its group. The ``groups`` are sorted."""
    positions = jnp.arange(len(groups), dtype=jnp.int32)
    is_last = jnp.diff(groups, append=-1) != 0
    return running(combine, values, groups)[jax.lax.cummin(jnp.where(is_last, positions, len(groups)), reverse=True)]


def sums_by_scan(values: Array, groups: Array, starts: Array) -> Array:
    """Return the sum of each group. They are sorted, and group k lies from ``starts[k]`` to ``starts[k + 1]``."""
    sums = jnp.take(running(jnp.add, values, groups), starts[1:] - 1, axis=0, mode="clip")
    return jnp.where((jnp.diff(starts) > 0).reshape(-1, *[1] * (values.ndim - 1)), sums, 0)


def _without_scatter(count: int, is_sorted: bool, values: Array, groups: Array) -> Array:
    labels = jnp.arange(count + 1, dtype=groups.dtype)
    if count <= _FEW:
        return jnp.tensordot((labels[:-1, None] == groups).astype(values.dtype), values, 1)
    if not is_sorted:
        order = jnp.argsort(groups)
        values, groups = values.at[order].get(unique_indices=True), groups[order]
    return sums_by_scan(values, groups, jnp.searchsorted(groups, labels, method="scan_unrolled"))


def sums(values: Array, groups: Array, count: int, is_sorted: bool = False) -> Array:
    """Like ``jax.ops.segment_sum``."""
    serial = functools.partial(jax.ops.segment_sum, num_segments=count, indices_are_sorted=is_sorted)
    parallel = functools.partial(_without_scatter, count, is_sorted)
    return platforms.by_platform(values, groups, serial=serial, parallel=parallel)
