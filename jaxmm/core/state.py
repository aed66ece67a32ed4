"""What the loop carries from one pass to the next."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration.base import Pair
from jaxmm.core.acceleration.protocol import AcceleratorState
from jaxmm.core.minimization import Side, Variables
from jaxmm.core.solution import History, Solution
from jaxmm.core.status import Status
from jaxmm.core.stopping.rounding import Noise
from jaxmm.core.stopping.rules import StoppingState


class Phase(enum.IntEnum):
    """What the loop does next. A probe calls the map and the objective as a step does, but the iterate stays."""

    STEP = 0  # try the plain step, or the accelerator's proposal
    NOISE_PROBE = 1  # the objective rose: measure its rounding
    SADDLE_PROBE = 2  # an accelerated run has come to rest: try the point that the search has chosen
    SEARCH = 3  # between two passes: choose that point, or end the search


class Memory(NamedTuple):
    """The private part of a ``State``."""

    phase: Array
    start: Variables
    pair: Pair  # the last one accepted
    sides: tuple[Side, Side]  # what goes along with its point and its image
    best: Array  # the lowest objective so far
    plain_next: Array  # the next step may not extrapolate
    may_be_saddle: Array  # some accepted extrapolation could have led to a point that the map repels
    escaped: Array  # the run was led away from such a point
    noise: Noise
    stopping: StoppingState
    accelerator: AcceleratorState | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A run in progress: what ``stop`` is given, and what ``stepper`` passes along.

    Attributes:
        value: The objective at ``x``.
        decrease: How much the last step improved it.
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
    _layout: Any = dataclasses.field(default=None, repr=False, metadata={"static": True})

    @property
    def _iterate(self) -> tuple[Variables, Side]:
        pair = self._memory.pair
        sides = self._memory.sides
        return (pair.image, sides[1]) if self._at_image else (pair.point, sides[0])

    @property
    def _last_step(self) -> Array:
        """The number of the step that made the iterate."""
        return jnp.maximum(self.steps - 1, 0)

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        variables, side = self._iterate
        return self._layout.join(variables, side.carried)

    @property
    def aux(self) -> PyTree:
        """The current extra state, for an algorithm that ``has_aux``."""
        return self._iterate[1].aux.value

    @property
    def residual(self) -> Array:
        """The 2-norm of ``A(x) - x`` at the latest accepted point given to the map."""
        return self._memory.pair.length

    @property
    def solution(self) -> Solution:
        """The run so far as a ``Solution``."""
        steps = jnp.maximum(self.steps, 0)
        error = self._memory.stopping.error(self._memory.pair)
        return Solution(self.x, self.value, steps, self.evaluations, self.status, self.history, self.aux, error=error)


def first_that_holds(*cases: tuple[Array, Status]) -> Array:
    """Return the code of the first status whose condition holds, or ``RUNNING``."""
    status = jnp.int32(Status.RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def with_status(state: State, status: Array) -> State:
    return dataclasses.replace(state, status=status, done=status != Status.RUNNING.value)
