"""Levenberg's safeguard: damp a step until it is good enough."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control, tree
from jaxmm._solvers.minimize import frozen

_LEAST_ULPS = 16  # keeps a singular system solvable
_GROWTH = 10


def least_damping(suffices: Callable[[Array], Array], like: Array) -> Array:
    """Return the first damping that ``suffices``, as a constant; or else one that leaves only rounding of a step."""
    eps = tree.eps(like)
    test = frozen(suffices, jnp.zeros((), like.dtype))

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] * _GROWTH, test(carry[0] * _GROWTH)

    start = (jnp.array(_LEAST_ULPS * eps / _GROWTH, like.dtype), jnp.asarray(False))
    return control.while_loop(lambda carry: ~carry[1] & (carry[0] < 1 / eps), advance, start)[0]
