"""What the loop carries from one pass to the next."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.tree import PyTree
from jaxmm.core.acceleration.base import Pair
from jaxmm.core.rounding import Noise
from jaxmm.core.solution import History, Solution
from jaxmm.core.stopping import Watch


class Memory(NamedTuple):
    """The private part of a ``State``."""

    pair: Pair  # the last one accepted
    best: Array  # the lowest objective so far
    plain_next: Array  # the next pass may not extrapolate
    daring: Array  # some accepted extrapolation could have led to a point that the map repels
    noise: Noise
    watch: Watch
    accelerator: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run in progress: what ``stop`` is given, and what ``stepper`` passes along.

    Attributes:
        value: The objective at ``x``.
        decrease: How much the last step lowered it.
        steps: The number of steps so far.
        evaluations: The number of calls of the map so far.
        status: A ``Status`` code; ``RUNNING`` until the run has ended.
        done: Whether the run has ended.
        history: The ``History`` so far, if one was asked for.
    """

    value: Array
    decrease: Array
    steps: Array
    evaluations: Array
    status: Array
    done: Array
    history: History | None
    _memory: Memory = dataclasses.field(repr=False)
    _at_image: bool = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self._memory.pair.image if self._at_image else self._memory.pair.point

    @property
    def residual(self) -> Array:
        """The 2-norm of ``A(x) - x`` at the latest accepted point given to the map."""
        return self._memory.pair.length

    @property
    def solution(self) -> Solution:
        """The run so far as a ``Solution``."""
        steps = jnp.maximum(self.steps, 0)
        return Solution(self.x, self.value, steps, self.evaluations, self.status, self.history)
