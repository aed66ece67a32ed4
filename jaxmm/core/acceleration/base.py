"""What an accelerator is given, and what it must answer.

An accelerator only proposes points. The loop judges them, and takes a plain step after each one it rejects.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._runtime.tree import PyTree

# An entry that would cross a boundary keeps between these shares of its distance from it.
_LEAST_KEPT = 1e-4
_MOST_KEPT = 0.1
_STACK_ENTRIES = 2**24


def affordable_depth(size: int, wanted: int, least: int) -> int:
    """Return how many copies of a vector to keep, so that they do not take more memory than a large data set."""
    return min(wanted, max(least, _STACK_ENTRIES // size))


class Pair(NamedTuple):
    """A point, its image under the map, and the distance between them."""

    point: PyTree
    image: PyTree
    length: Array

    @property
    def residual(self) -> PyTree:
        return optax.tree.sub(self.image, self.point)


class Accelerator:
    """A rule for extrapolating, to be passed as ``accelerate``.

    Both functions are compiled, so write them with ``jax.numpy``. They see ``x`` as one flat real vector. A proposal is
    brought into the algorithm's space and kept only if it is no worse than the iterate; otherwise the run takes a plain
    step.

    Args:
        init: ``init(x)`` returns the memory, which is whatever the rule keeps between steps: arrays and numbers, in any
            nesting of tuples, lists and dicts.
        propose: ``propose(memory, x, image, accepted)`` gives ``(point, memory)``. ``image`` is ``A(x)``, and
            ``accepted`` tells whether the last proposal was kept; it is true at first. Return ``image`` itself for a
            plain step. A point that is not finite is rejected without being tried.

    Examples:
        >>> import jaxmm
        >>> doubled = jaxmm.Accelerator(lambda x: None, lambda memory, x, image, accepted: (2 * image - x, memory))
        >>> halving = jaxmm.Algorithm(lambda x: x**2, lambda x: x / 2)
        >>> print(jaxmm.solve(halving, 8.0, accelerate=doubled, xtol=0).x)
        0.0
    """

    _takes_trees: ClassVar[bool] = False  # its functions work on any pytree, which spares the copies of flattening
    _is_elementwise: ClassVar[bool] = False  # so that to propose in vain costs less than the copies around a branch
    _may_cancel: ClassVar[bool] = True  # some of its proposals could cancel a direction that the map makes grow

    def __init__(
        self, init: Callable[[Array], PyTree], propose: Callable[[PyTree, Array, Array, Array], tuple[Array, PyTree]]
    ):
        for name, given, takes in (("init", init, "x"), ("propose", propose, "memory, x, image, accepted")):
            if not callable(given):
                raise ValueError(f"{name} is {given!r}; pass a function of ({takes})")
        self._init = init
        self._propose = propose

    def init(self, x: PyTree) -> PyTree:
        """Return the memory at the start of a run."""
        return self._init(x)

    def propose(self, memory: PyTree, x: PyTree, image: PyTree, accepted: Array) -> tuple[PyTree, PyTree]:
        """Return the point to try next, and the new memory."""
        return self._propose(memory, x, image, accepted)

    def _could_cancel(self, memory: PyTree) -> Array | bool:
        """Could the proposal that came with this memory cancel a growing direction? Then the limit is probed."""
        return True

    def _forget(self, memory: PyTree, wanted: Array) -> PyTree:
        """Where ``wanted``, drop what was learned of the map: it has other arguments, or the run has left a saddle."""
        return memory


class BuiltIn(Accelerator):
    """An accelerator of this package. Unless it says otherwise, it only goes further along the map's own steps."""

    _takes_trees = True

    def __init__(self) -> None:
        """Its functions are its own methods."""

    def _could_cancel(self, memory: PyTree) -> Array | bool:
        return False


def short_of(bound: Any, side: int, proposal: Array, point: Array, image: Array) -> Array:
    """Let no entry of the proposal reach a lower (``side`` 1) or upper bound, where a multiplicative map stays."""
    ahead, before, now = (side * (z - bound) for z in (proposal, point, image))
    approach = jnp.where(now < before, jnp.clip(-ahead, _LEAST_KEPT * now, _MOST_KEPT * now), now)
    return jnp.where((before >= 0) & (now >= 0) & (ahead <= 0), bound + side * approach, proposal)


def keep_inside(proposal: PyTree, pair: Pair) -> PyTree:
    """Guess a space: in an array that the map has left non-negative, no entry jumps below 0, or from below 1 above it.

    Multiplicative and EM updates carry a wrong sign or a probability above 1 along, so their output would be no
    more feasible than the proposal. Where 0 or 1 is no boundary, the map itself crosses it soon after.
    """

    def guard(y: Array, point: Array, image: Array) -> Array:
        inside = short_of(1, -1, short_of(0, 1, y, point, image), point, image)
        return jnp.where(jnp.all((point >= 0) & (image >= 0)), inside, y)

    return jax.tree.map(guard, proposal, pair.point, pair.image)
