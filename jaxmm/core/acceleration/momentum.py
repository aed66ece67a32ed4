"""Nesterov's momentum, with the adaptive restarts of O'Donoghue and Candès."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import BuiltIn


class _Memory(NamedTuple):
    image: PyTree  # the one before
    run: Array  # steps since the last restart; -1 before the first


@dataclasses.dataclass(frozen=True)
class Momentum(BuiltIn):
    """Nesterov's momentum: ``k`` steps after a restart, add ``k / (k + 3)`` times the previous move.

    It restarts when a point is rejected or when the plain step points against the previous move.
    """

    _is_elementwise = True
    _may_cancel = False

    def init(self, x: PyTree) -> _Memory:
        """Return the memory at the start of a run."""
        return _Memory(x, jnp.int32(-1))

    def propose(self, memory: _Memory, x: PyTree, image: PyTree, accepted: Array) -> tuple[PyTree, _Memory]:
        """Return the point to try next, and the new memory."""
        move = optax.tree.sub(image, memory.image)
        onward = tree.dot(move, optax.tree.sub(image, x)) > 0
        run = jnp.where(onward, jnp.where(accepted, memory.run, 0) + 1, 0)
        return tree.step(image, run / (run + 3), move), _Memory(image, run)
