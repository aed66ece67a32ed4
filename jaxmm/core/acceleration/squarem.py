"""Squared extrapolation (Varadhan and Roland's SQUAREM, with their third step length)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Accelerator, Pair, Proposal


class _Memory(NamedTuple):
    previous: PyTree  # the residual one step back
    plain_steps: Array
    length: Array
    cap: Array


@dataclasses.dataclass(frozen=True)
class Squarem(Accelerator):
    """After two plain steps ``r`` and ``r + v`` from ``x``, try ``x + 2 a r + a² v`` with ``a = |r| / |v|``.

    The length ``a`` is capped; the cap grows fourfold when it binds and shrinks after a rejection.
    """

    def _start(self, x: PyTree) -> _Memory:
        one = jnp.ones((), tree.dtype(x))
        return _Memory(jax.tree.map(jnp.zeros_like, x), jnp.int32(1), one, 4 * one)

    def _propose(self, memory: _Memory, pair: Pair) -> Proposal:
        r = memory.previous
        a = memory.length
        proposal = tree.step(tree.step(pair.point, 2 * a - 1, r), a**2, optax.tree.sub(pair.residual, r))
        return Proposal(proposal, (memory.plain_steps >= 2) & (a > 1))

    def _observe(self, memory: _Memory, old: Pair, new: Pair, extrapolated: Array, accepted: Array) -> _Memory:
        grown = jnp.where(memory.length >= memory.cap, 4 * memory.cap, memory.cap)
        cap = jnp.where(extrapolated, jnp.where(accepted, grown, jnp.maximum(memory.length / 4, 2)), memory.cap)
        length = jnp.minimum(old.length / tree.norm(optax.tree.sub(new.residual, old.residual)), cap)
        plain_steps = jnp.where(extrapolated, 1 - accepted.astype(jnp.int32), memory.plain_steps + accepted)
        return _Memory(old.residual, plain_steps, length, cap)
