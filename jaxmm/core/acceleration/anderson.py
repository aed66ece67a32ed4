"""Damped Anderson acceleration."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._data.inputs import as_count
from jaxmm._linalg.dense import solve_positive, without_zeros
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration import secants
from jaxmm.core.acceleration.base import BuiltIn

_FIRST_DAMPING = 1e-2
_LEAST_DAMPING = 1e-8  # from which it grows again after a rejection
_DAMPING_FACTOR = 10
# A direction that the map makes grow can be cancelled only by taking back earlier steps. Less than this many is safe.
_HARMLESS_RETREAT = 0.25


class _Memory(NamedTuple):
    """The latest changes of residual and image, stacked, each divided by the length of the former.

    Between two calls the oldest pair is no longer needed, and its slot holds the last residual and image themselves.
    """

    residuals: PyTree
    images: PyTree
    lengths: Array
    gram: Array  # the inner products of the residuals' changes, of which a step renews one row
    stored: Array  # -1 before the first residual
    recent: Array  # how many of the latest pairs the fit may use
    damping: Array
    extrapolated: Array  # the last proposal was no plain step
    retreated: Array  # it took back earlier steps


@dataclasses.dataclass(frozen=True)
class Anderson(BuiltIn):
    """Anderson acceleration, which extrapolates from the last ``depth + 1`` steps.

    It finds the weighted average of their residuals ``A(x) - x`` that is shortest, and proposes the same average of the
    points ``A(x)``. A ridge penalty on the weights acts as a trust region: it grows after a rejected proposal and
    shrinks after an accepted one. The method stores ``2 * depth`` copies of ``x``.
    """

    depth: int = 5

    def __post_init__(self) -> None:
        as_count(self.depth, "depth")

    def init(self, x: PyTree) -> _Memory:
        """Return the memory at the start of a run."""
        # Secants beyond the dimension add nothing but stale curvature.
        depth = min(self.depth, optax.tree.size(x))
        empty = secants.zeros(depth, x)
        gram = jnp.zeros((depth, depth), tree.dtype(x))
        damping = jnp.array(_FIRST_DAMPING, gram.dtype)
        no = jnp.asarray(False)
        return _Memory(empty, empty, jnp.ones(depth, gram.dtype), gram, jnp.int32(-1), jnp.int32(0), damping, no, no)

    def propose(self, memory: _Memory, x: PyTree, image: PyTree, accepted: Array) -> tuple[PyTree, _Memory]:
        """Return the point to try next, and the new memory."""
        loosened = memory.damping / _DAMPING_FACTOR
        tightened = jnp.minimum(jnp.maximum(memory.damping, _LEAST_DAMPING) * _DAMPING_FACTOR, 1)
        damping = jnp.where(memory.extrapolated, jnp.where(accepted, loosened, tightened), memory.damping)

        residual = optax.tree.sub(image, x)
        slot = _slot(memory.stored, memory.lengths)
        change = optax.tree.sub(residual, secants.get(memory.residuals, slot))
        move = optax.tree.sub(image, secants.get(memory.images, slot))
        length = tree.norm(change)
        residuals = secants.put(memory.residuals, slot, secants.in_units(change, length))
        images = secants.put(memory.images, slot, secants.in_units(move, length))
        lengths = secants.put(memory.lengths, slot, without_zeros(length))
        products = secants.inner(residuals, secants.get(residuals, slot))
        gram = secants.renew(memory.gram, slot, products, products)
        stored = memory.stored + 1
        recent = jnp.minimum(memory.recent + 1, stored)

        size = tree.norm(residual)
        ages = (slot - jnp.arange(len(gram), dtype=jnp.int32)) % len(gram)
        system, target = secants.normal_equations(gram, secants.inner(residuals, residual), ages < recent, tree.eps(x))
        weights = solve_positive(system + jnp.diag(damping * (size / lengths) ** 2), target)
        correction = secants.combine(-weights, images)
        # A fixed point that lies less than half way along the map's own step repels: head away from it instead.
        ahead = tree.dot(correction, residual)
        point = tree.step(image, jnp.where(ahead < -(size**2) / 2, -1, 1), correction)
        retreated = jnp.maximum(weights / lengths, 0).sum() > _HARMLESS_RETREAT

        # A fit that has failed starts afresh. The write then also waits for the reads, so XLA copies neither stack.
        stored = jnp.where(jnp.isnan(ahead), 0, stored)
        residuals, images = secants.put((residuals, images), _slot(stored, lengths), (residual, image))
        return point, _Memory(residuals, images, lengths, gram, stored, recent, damping, recent > 0, retreated)

    def _could_cancel(self, memory: _Memory) -> Array:
        return memory.retreated

    def _forget(self, memory: _Memory, wanted: Array) -> _Memory:
        return memory._replace(stored=jnp.where(wanted, -1, memory.stored))


def _slot(stored: Array, lengths: Array) -> Array:
    """Return where the next pair of changes goes."""
    return jax.lax.rem(jnp.maximum(stored, 0), jnp.int32(len(lengths)))
