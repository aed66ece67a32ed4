"""The accelerator that chooses for itself."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.anderson import Anderson
from jaxmm.core.acceleration.base import Accelerator, Pair, Proposal, affordable_depth
from jaxmm.core.acceleration.momentum import Momentum

_SMALL = 16  # up to this many variables, Anderson's memory covers enough of them to do without momentum
_SLOW = 0.2  # a plain step that shrinks the residual to less than this leaves little to gain
_MOST_FAILURES = 7  # so that a rest lasts at most 32 steps
_LEAST_DEPTH = 2
_ANDERSON = Anderson()
_MOMENTUM = Momentum()


class _Memory(NamedTuple):
    anderson: Any
    momentum: Any
    coasting: Array  # momentum has the turn
    slow: Array  # the latest plain step was slow
    rest: Array  # plain steps still to take before the next attempt
    failures: Array


@dataclasses.dataclass(frozen=True)
class Auto(Accelerator):
    """Plain steps while they are fast, then Anderson, relieved by momentum where the map is far from linear."""

    def _start(self, x: PyTree) -> _Memory:
        momentum = _MOMENTUM._start(x) if optax.tree.size(x) > _SMALL else None
        anderson = Anderson(affordable_depth(optax.tree.size(x), _ANDERSON.depth, _LEAST_DEPTH))
        no = jnp.asarray(False)
        return _Memory(anderson._start(x), momentum, no, no, jnp.int32(0), jnp.int32(0))

    def _propose(self, memory: _Memory, pair: Pair) -> Proposal:
        point, extrapolated, may_cancel = _ANDERSON._propose(memory.anderson, pair)
        if memory.momentum is not None:
            coasted = _MOMENTUM._propose(memory.momentum, pair)
            point, extrapolated = tree.where(
                memory.coasting, (coasted.point, coasted.extrapolated), (point, extrapolated)
            )
        return Proposal(point, extrapolated & memory.slow & (memory.rest == 0), may_cancel)

    def _observe(self, memory: _Memory, old: Pair, new: Pair, extrapolated: Array, accepted: Array) -> _Memory:
        rejected = extrapolated & ~accepted
        anderson = _ANDERSON._observe(memory.anderson, old, new, extrapolated & ~memory.coasting, accepted)
        momentum = memory.momentum
        coasting = memory.coasting
        if momentum is not None:
            momentum = _MOMENTUM._observe(momentum, old, new, extrapolated, accepted)
            coasting = jnp.where(coasting, ~(extrapolated & (momentum.run == 0)), rejected)
        slow = jnp.where(accepted & ~extrapolated, new.length > _SLOW * old.length, memory.slow)
        # Each rejection wastes an evaluation, so a series of them earns ever longer rests.
        failures = jnp.where(rejected, jnp.minimum(memory.failures + 1, _MOST_FAILURES), memory.failures)
        failures = jnp.where(extrapolated & accepted, 0, failures)
        rest = jnp.where(rejected, (1 << failures) // 4, jnp.maximum(memory.rest - 1, 0))
        return _Memory(anderson, momentum, coasting, slow, rest, failures)

    def _forget(self, memory: _Memory, wanted: Array) -> _Memory:
        return memory._replace(anderson=_ANDERSON._forget(memory.anderson, wanted))
