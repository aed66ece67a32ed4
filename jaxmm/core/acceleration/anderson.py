"""Damped Anderson acceleration."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._data.inputs import as_count
from jaxmm._linalg.dense import solve_positive
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Accelerator, Pair, Proposal

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-8  # from which it grows again after a rejection
_DAMPING_FACTOR = 10
_RIDGE_ULPS = 16  # keeps dependent secants solvable
# A direction that the map makes grow can be cancelled only by taking back earlier steps. Less than this many is safe.
_HARMLESS_RETREAT = 0.25


class _Memory(NamedTuple):
    """The latest changes of residual and image, stacked, each divided by the length of the former."""

    residuals: PyTree
    images: PyTree
    lengths: Array
    gram: Array  # the inner products of the residuals' changes, of which a step renews one row
    stored: Array
    damping: Array


def _inner(rows: PyTree, other: PyTree) -> Array:
    """Return the inner product of each of a stack of pytrees with another."""
    return tree.total(jax.tree.map(lambda a, b: jnp.tensordot(a, b, b.ndim), rows, other))


@dataclasses.dataclass(frozen=True)
class Anderson(Accelerator):
    """Combine the last ``depth + 1`` images so that the same combination of their residuals is least.

    A ridge on the combination acts as a trust region: it tightens after a rejection and loosens after a
    success. Memory is ``2 * depth`` copies of ``x``.
    """

    depth: int = 5

    def __post_init__(self) -> None:
        as_count(self.depth, "depth")

    def _start(self, x: PyTree) -> _Memory:
        # Secants beyond the dimension add nothing but stale curvature.
        depth = min(self.depth, optax.tree.size(x))
        empty = jax.tree.map(lambda a: jnp.zeros((depth, *a.shape), a.dtype), x)
        dtype = tree.dtype(x)
        damping = jnp.array(_FIRST_DAMPING, dtype)
        return _Memory(empty, empty, jnp.ones(depth, dtype), jnp.zeros((depth, depth), dtype), jnp.int32(0), damping)

    def _weights(self, memory: _Memory, pair: Pair) -> Array:
        """Regress the residual on its stored changes."""
        stored = jnp.arange(len(memory.lengths), dtype=jnp.int32) < memory.stored
        gram = jnp.where(stored & stored[:, None], memory.gram, 0)
        target = _inner(memory.residuals, pair.residual)
        ridge = memory.damping * (pair.length / memory.lengths) ** 2 + _RIDGE_ULPS * tree.eps(pair.point)
        return solve_positive(gram + jnp.diag(ridge), jnp.where(stored, target, 0))

    def _propose(self, memory: _Memory, pair: Pair) -> Proposal:
        weights = self._weights(memory, pair)
        correction = jax.tree.map(lambda rows: -jnp.tensordot(weights.astype(rows.dtype), rows, 1), memory.images)
        # A fixed point that lies less than half way along the map's own step repels: head away from it instead.
        repels = tree.dot(correction, pair.residual) < -(pair.length**2) / 2
        point = tree.step(pair.image, jnp.where(repels, -1, 1), correction)
        steps_taken_back = jnp.maximum(weights / memory.lengths, 0).sum()
        return Proposal(point, memory.stored > 0, steps_taken_back > _HARMLESS_RETREAT)

    def _observe(self, memory: _Memory, old: Pair, new: Pair, extrapolated: Array, accepted: Array) -> _Memory:
        change = optax.tree.sub(new.residual, old.residual)
        length = tree.norm(change)
        usable = accepted & (length > 0) & jnp.isfinite(length)
        slot = jax.lax.rem(memory.stored, jnp.int32(len(memory.lengths)))

        def put(rows: Array, row: Array) -> Array:
            kept = jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False, allow_negative_indices=False)
            row = jnp.where(usable, row.astype(rows.dtype), kept)
            return jax.lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)

        def store(rows: Array, row: Array) -> Array:
            return put(rows, row / length)

        residuals = jax.tree.map(store, memory.residuals, change)
        newest = jax.tree.map(lambda rows: jax.lax.dynamic_index_in_dim(rows, slot, keepdims=False), residuals)
        products = _inner(residuals, newest)
        renewed = jnp.arange(len(products), dtype=jnp.int32) == slot
        loosened = memory.damping / _DAMPING_FACTOR
        tightened = jnp.minimum(jnp.maximum(memory.damping, _LEAST_DAMPING) * _DAMPING_FACTOR, 1)
        return _Memory(
            residuals=residuals,
            images=jax.tree.map(store, memory.images, optax.tree.sub(new.image, old.image)),
            lengths=put(memory.lengths, length),
            gram=jnp.where(renewed, products[:, None], jnp.where(renewed[:, None], products, memory.gram)),
            stored=memory.stored + usable.astype(jnp.int32),
            damping=jnp.where(extrapolated, jnp.where(accepted, loosened, tightened), memory.damping),
        )

    def _forget(self, memory: _Memory, wanted: Array) -> _Memory:
        return memory._replace(stored=jnp.where(wanted, 0, memory.stored))
