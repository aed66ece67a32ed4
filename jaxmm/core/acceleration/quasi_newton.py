"""The quasi-Newton method of Zhou, Alexander and Lange (2011, Statistics and Computing 21, 261-273)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._data.inputs import as_count
from jaxmm._linalg.dense import solve_any
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.acceleration import secants
from jaxmm.core.acceleration.base import BuiltIn


class _Memory(NamedTuple):
    residual: PyTree  # the one before
    follows: Array  # x is the image of the point that had that residual
    u: PyTree  # stacked, and each pair divided by the length of its u
    v: PyTree
    system: Array  # U'(U - V)
    stored: Array


@dataclasses.dataclass(frozen=True)
class QuasiNewton(BuiltIn):
    """Newton's method for ``x = A(x)``, with a Jacobian estimated from the last ``depth`` pairs of plain steps.

    The estimate is the matrix of least norm that fits those steps. Two plain steps from ``x`` give ``u = A(x) - x`` and
    ``v = A(A(x)) - A(x)``. With the latest of those as the columns of ``U`` and ``V``, it tries
    ``A(x) + V (U'U - U'V)⁻¹ U'u`` (Zhou, Alexander and Lange 2011, whose ``q`` is ``depth``). Plain steps supply the
    first pairs. Memory is ``2 * depth + 1`` copies of ``x``.
    """

    depth: int = 2

    def __post_init__(self) -> None:
        as_count(self.depth, "depth")

    def init(self, x: PyTree) -> _Memory:
        """Return the memory at the start of a run."""
        depth = min(self.depth, optax.tree.size(x))
        empty = secants.zeros(depth, x)
        system = jnp.zeros((depth, depth), tree.dtype(x))
        return _Memory(optax.tree.zeros_like(x), jnp.asarray(False), empty, empty, system, jnp.int32(0))

    def propose(self, memory: _Memory, x: PyTree, image: PyTree, accepted: Array) -> tuple[PyTree, _Memory]:
        """Return the point to try next, and the new memory."""
        depth = len(memory.system)
        residual = optax.tree.sub(image, x)
        length = tree.norm(memory.residual)
        u = secants.in_units(memory.residual, length)
        v = secants.in_units(residual, length)
        # Two residuals that are no pair go to the slot that the next pair will overwrite.
        slot = memory.stored % depth
        us = secants.put(memory.u, slot, u)
        vs = secants.put(memory.v, slot, v)
        stored = memory.stored + memory.follows

        along_u = secants.inner(us, u)
        system = secants.renew(memory.system, slot, along_u - secants.inner(vs, u), along_u - secants.inner(us, v))
        point = tree.step(x, length, secants.combine(solve_any(system, along_u), vs))
        extrapolated = memory.follows & (stored >= depth)
        return tree.where(extrapolated, point, image), _Memory(residual, ~extrapolated, us, vs, system, stored)

    def _could_cancel(self, memory: _Memory) -> bool:
        return True

    def _forget(self, memory: _Memory, wanted: Array) -> _Memory:
        return memory._replace(follows=memory.follows & ~wanted, stored=jnp.where(wanted, 0, memory.stored))
