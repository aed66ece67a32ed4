"""Damped Anderson acceleration."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.inputs import as_count
from jaxmm._numerics.linalg import solve_positive
from jaxmm._numerics.tree import PyTree
from jaxmm.core.acceleration.base import Accelerator, Pair


class _Memory(NamedTuple):
    """The latest changes of residual and image, stacked, each divided by the length of the former."""

    residuals: PyTree
    images: PyTree
    lengths: Array
    stored: Array
    damping: Array


def _inner(rows: PyTree, others: PyTree) -> Array:
    """Return the inner products of two stacks of pytrees."""
    return tree.total(jax.tree.map(lambda a, b: jnp.tensordot(a, b, 2 * [list(range(1, a.ndim))]), rows, others))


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
        depth = min(self.depth, tree.size(x))
        empty = jax.tree.map(lambda a: jnp.zeros((depth, *a.shape), a.dtype), x)
        dtype = tree.dtype(x)
        return _Memory(empty, empty, jnp.ones(depth, dtype), jnp.int32(0), jnp.array(1e-2, dtype))

    def _correction(self, memory: _Memory, pair: Pair) -> PyTree:
        gram = _inner(memory.residuals, memory.residuals)
        target = _inner(memory.residuals, jax.tree.map(lambda r: r[None], pair.residual))[:, 0]
        ridge = memory.damping * (pair.length / memory.lengths) ** 2 + 16 * tree.eps(pair.point)
        weights = solve_positive(gram + jnp.diag(ridge), target)
        return jax.tree.map(lambda rows: -jnp.tensordot(weights.astype(rows.dtype), rows, 1), memory.images)

    def _propose(self, memory: _Memory, pair: Pair) -> tuple[PyTree, Array]:
        correction = self._correction(memory, pair)
        # A fixed point that lies behind the map's own step repels: head away from it instead.
        behind = tree.dot(correction, pair.residual) < -(pair.length**2)
        return tree.step(pair.image, jnp.where(behind, -1, 1), correction), memory.stored > 0

    def _observe(self, memory: _Memory, old: Pair, new: Pair, bold: Array, accepted: Array) -> _Memory:
        change = tree.sub(new.residual, old.residual)
        length = tree.norm(change)
        usable = accepted & (length > 0) & jnp.isfinite(length)
        slot = jnp.where(usable, memory.stored % len(memory.lengths), len(memory.lengths))

        def store(rows: Array, row: Array) -> Array:
            return rows.at[slot].set((row / length).astype(rows.dtype), mode="drop")

        damping = jnp.where(accepted, memory.damping / 10, jnp.maximum(memory.damping, 1e-8) * 10)
        return _Memory(
            jax.tree.map(store, memory.residuals, change),
            jax.tree.map(store, memory.images, tree.sub(new.image, old.image)),
            memory.lengths.at[slot].set(length, mode="drop"),
            memory.stored + usable,
            jnp.where(bold, jnp.minimum(damping, 1), memory.damping),
        )
