"""Small non-negative least squares problems."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import tree


def _solve_on(free: Array, gram: Array, rhs: Array) -> Array:
    return jnp.linalg.solve(jnp.where(free[:, None] & free, gram, jnp.eye(len(rhs), dtype=rhs.dtype)), free * rhs)


def nnls(gram: Array, rhs: Array) -> Array:
    """Minimize ``x'Gx - 2 b'x`` over ``x >= 0`` by Lawson and Hanson's active set method. G may be singular."""
    g, b = jax.lax.stop_gradient((gram, rhs))
    eps = tree.eps(b)
    alive = jnp.diagonal(g) > eps**1.5 * jnp.diagonal(g).max()

    def advance(carry: Any) -> Any:
        x, free, _, count = carry
        goal = _solve_on(free, g, b)
        blocked = free & (goal <= 0)
        reach = jnp.where(blocked, x / jnp.maximum(x - goal, jnp.finfo(b.dtype).tiny), 1)
        x = jnp.where(blocked.any(), x + reach.min() * (goal - x), goal)
        gain = jnp.where(free | ~alive, 0, b - g @ x - 64 * eps * (jnp.abs(b) + jnp.abs(g) @ x))
        enter = ~blocked.any() & (gain.max() > 0) & (jnp.arange(len(b)) == jnp.argmax(gain))
        free = (free & ~(blocked & (reach == reach.min()))) | enter
        return x * free, free, blocked.any() | enter.any(), count + 1

    start = (jnp.zeros_like(b), jnp.zeros(len(b), bool), jnp.asarray(True), jnp.array(0))
    x, free, _, _ = jax.lax.while_loop(lambda c: c[2] & (c[3] < 10 * len(b) + 10), advance, start)
    return _solve_on(free & (x > 0), gram, rhs)
