"""Small non-negative least squares problems."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._runtime import control, tree

_DEAD_POWER = 1.5  # of eps: a column whose relative square is smaller is rounding
_GAIN_ULPS = 64  # the rounding of a gradient
_STEPS_PER_VARIABLE = 10  # each usually enters once


def _solve_on(free: Array, gram: Array, rhs: Array) -> Array:
    system = jnp.where(free[:, None] & free[None], gram, jnp.eye(len(rhs), dtype=rhs.dtype))
    return lapack.solve(system, jnp.where(free, rhs, 0))


class _Search(NamedTuple):
    x: Array
    free: Array
    going: Array
    steps: Array


def nnls(gram: Array, rhs: Array) -> Array:
    """Minimize ``x'Gx - 2 b'x`` over ``x >= 0`` by Lawson and Hanson's active set method. G may be singular.

    The result is NaN if the method has not ended, and gains are left that are more than rounding.
    """
    g, b = jax.lax.stop_gradient((gram, rhs))
    eps = tree.eps(b)
    alive = jnp.diagonal(g) > eps**_DEAD_POWER * jnp.diagonal(g).max()

    def gains(x: Array, free: Array, rounding: float) -> Array:
        return jnp.where(free | ~alive, 0, b - g @ x - rounding * (jnp.abs(b) + jnp.abs(g) @ x))

    def advance(old: _Search) -> _Search:
        goal = _solve_on(old.free, g, b)
        blocked = old.free & (goal <= 0)
        reach = jnp.where(blocked, old.x / jnp.maximum(old.x - goal, jnp.finfo(b.dtype).tiny), 1)
        x = jnp.where(blocked.any(), old.x + reach.min() * (goal - old.x), goal)
        gain = gains(x, old.free, _GAIN_ULPS * eps)
        enter = ~blocked.any() & (gain.max() > 0) & (jnp.arange(len(b)) == jnp.argmax(gain))
        free = (old.free & ~(blocked & (reach == reach.min()))) | enter
        return _Search(jnp.where(free, x, 0), free, blocked.any() | enter.any(), old.steps + 1)

    start = _Search(jnp.zeros_like(b), jnp.zeros(len(b), bool), jnp.asarray(True), jnp.int32(0))
    last = control.while_loop(lambda s: s.going & (s.steps < _STEPS_PER_VARIABLE * (len(b) + 1)), advance, start)
    positive = last.free & (last.x > 0)
    # Rounding can make a variable enter and leave for ever, at no loss.
    failed = last.going & (gains(last.x, positive, eps**0.5).max() > 0)
    return jnp.where(failed, jnp.nan, _solve_on(positive, gram, rhs))
