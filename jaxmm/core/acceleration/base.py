"""What an accelerator is given, and what it must answer.

An accelerator only proposes points. The loop judges them, and takes a plain step after each one it rejects.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.tree import PyTree


class Pair(NamedTuple):
    """A point, its image under the map, and the distance between them."""

    point: PyTree
    image: PyTree
    length: Array

    @property
    def residual(self) -> PyTree:
        return tree.sub(self.image, self.point)


class Accelerator(abc.ABC):
    """The base of the configured objects that ``accelerate`` takes."""

    @abc.abstractmethod
    def _start(self, x: PyTree) -> Any:
        """Return the memory at the start of a run."""

    @abc.abstractmethod
    def _propose(self, memory: Any, pair: Pair) -> tuple[PyTree, Array]:
        """Return a point beyond the last accepted ``pair``, and whether it is worth trying."""

    @abc.abstractmethod
    def _observe(self, memory: Any, old: Pair, new: Pair, bold: Array, accepted: Array) -> Any:
        """Learn from the pass that tried ``new`` after ``old``; ``bold`` if it was the proposed point."""


def keep_signs(proposal: PyTree, pair: Pair) -> PyTree:
    """Keep non-negative any array that the map has left so.

    A multiplicative update preserves a wrong sign as faithfully as a right one, so its output would not be
    feasible either. If zero is no boundary, the map itself crosses it a step later.
    """

    def guard(y: Array, point: Array, image: Array) -> Array:
        crossing = jnp.all((point >= 0) & (image >= 0)) & (y <= 0)
        return jnp.where(crossing, jnp.minimum(-y, image / 10), y) + jnp.where(crossing & (y == 0), image / 1e4, 0)

    return jax.tree.map(guard, proposal, pair.point, pair.image)
