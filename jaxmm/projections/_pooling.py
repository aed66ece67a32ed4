"""Weighted isotonic regression of one sequence: finding the blocks that are pooled, and differentiating their means."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import segments
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import control, platforms, tree
from jaxmm._runtime.tracing import jvp_perturbed, precise

_SUM_ULPS = 4  # the rounding of a running sum, for the size of its terms


def block_means(y: Array, weights: Array, blocks: Array) -> Array:
    """Replace each entry by the weighted mean of its block; ``blocks`` holds labels below ``len(y)``."""
    sums, masses = (segments.sums(a, blocks, len(y)) for a in (weights * y, weights))
    return safe_divide(sums, masses)[blocks]


@jax.custom_batching.sequential_vmap
@precise
def _by_stack(y: Array, weights: Array) -> tuple[Array, Array]:
    """Pool adjacent violators on a stack, in linear time.

    The top block is carried as scalars and the inner loops only read, so XLA updates the stack in place.
    JAX 0.12.2 runs the outer loop as one kernel, ten times faster, only while its body has few operations. So a
    block's total and mass share a row of the stack, and the loop ahead takes in the block's first entry too.
    """
    n = len(y)

    def read(array: Array, i: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)

    def write(array: Array, i: Array, value: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(array, value, i, 0, allow_negative_indices=False)

    def add_block(stack: Any) -> Any:
        i, k, sums, ends = stack

        def violated_ahead(top: Any) -> Array:
            i, _, total, mass = top
            is_above = read(y, i) * mass > total  # false for an empty block, even at a NaN, so each block advances
            return (i < n) & (~is_above | (read(weights, i) == 0))

        def violated_behind(top: Any) -> Array:
            _, k, total, mass = top
            total_behind, mass_behind = read(sums, k - 1)
            return (k > 0) & (total_behind * mass >= total * mass_behind)

        def pool_ahead(top: Any) -> Any:
            i, k, total, mass = top
            return i + 1, k, total + read(weights, i) * read(y, i), mass + read(weights, i)

        def pool_behind(top: Any) -> Any:
            i, k, total, mass = top
            total_behind, mass_behind = read(sums, k - 1)
            return i, k - 1, total + total_behind, mass + mass_behind

        top = control.while_loop(violated_ahead, pool_ahead, (i, k, zero, zero))
        i, k, total, mass = control.while_loop(violated_behind, pool_behind, top)
        return i, k + 1, write(sums, k, jnp.stack([total, mass])), write(ends, k, i)

    zero = jnp.zeros((), y.dtype)
    index = jnp.int32(0)
    start = (index, index, jax.lax.empty((n, 2), y.dtype), jax.lax.empty((n,), jnp.int32))
    *_, sums, ends = control.while_loop(lambda stack: stack[0] < n, add_block, start)

    def label(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k = carry[0] + (i >= read(ends, carry[0]))
        return k, write(carry[1], i, k)

    blocks = control.fori_loop(index, jnp.int32(n), label, (index, jax.lax.empty((n,), jnp.int32)))[1]
    return safe_divide(*sums.at[blocks].get(mode="promise_in_bounds").T), blocks


def _means_by_scan(y: Array, weights: Array, blocks: Array) -> Array:
    return safe_divide(*segments.over_own_group(jnp.add, jnp.column_stack([weights * y, weights]), blocks).T)


def _by_splitting(y: Array, weights: Array) -> tuple[Array, Array]:
    """Split every block at once where the running sum of its residuals is lowest, as Quickhull does.

    Each pass is parallel, and there are about log n of them. Pooling in parallel instead can take n.
    """
    n = len(y)
    position = jnp.arange(len(y), dtype=jnp.int32)

    def split(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        blocks = carry[0]
        # A second pass takes off what rounding left of the mean, which may be large beside the variation.
        centred = y - _means_by_scan(y, weights, blocks)
        residuals = weights * (centred - _means_by_scan(centred, weights, blocks))
        first = jnp.diff(blocks, prepend=-1) > 0

        before = segments.running(jnp.add, residuals, blocks) - residuals
        before = jnp.where(first | (weights == 0), 0, before)
        noise = _SUM_ULPS * tree.eps(y) * segments.over_own_group(jnp.add, jnp.abs(weights * centred), blocks)
        deepest = (before == segments.over_own_group(jnp.minimum, before, blocks)) & (before < -noise)
        cuts = position == segments.over_own_group(jnp.minimum, jnp.where(deepest, position, n), blocks)
        return jnp.cumsum(first | cuts, dtype=jnp.int32) - 1, cuts.any()

    blocks, _ = control.while_loop(lambda carry: carry[1], split, (0 * position, jnp.asarray(True)))
    means = _means_by_scan(y, weights, blocks)
    return means + _means_by_scan(y - means, weights, blocks), blocks


def _fit(y: Array, weights: Array) -> tuple[Array, Array]:
    y, weights = jax.lax.stop_gradient((y, weights))
    if y.dtype == jnp.float64:
        return platforms.by_platform(y, weights, serial=_by_stack, parallel=_by_splitting)
    # Means are compared as products of sums, which must stay in range. An offset would use up the digits of those.
    weights = safe_divide(weights, weights.max())
    offset = safe_divide(jnp.sum(weights * y), weights.sum())
    offset = jnp.where(jnp.all((jnp.abs(y - offset) <= jnp.abs(offset) / 2) | (weights == 0)), offset, 0)  # so exact
    rough, blocks = platforms.by_platform(y - offset, weights, serial=_by_stack, parallel=_by_splitting)
    return offset + rough, blocks


@jax.custom_jvp
def increasing_fit(y: Array, weights: Array) -> Array:
    """Return the isotonic regression. An entry of weight 0 joins the block before it, or else the one after."""
    return _fit(y, weights)[0]


@precise
def _increasing_fit_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    blocks = _fit(*primals)[1]
    return increasing_fit(*primals), jvp_perturbed(lambda y, w: block_means(y, w, blocks), primals, tangents)


increasing_fit.defjvp(_increasing_fit_jvp, symbolic_zeros=True)
