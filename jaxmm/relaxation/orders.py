"""The order in which a sweep visits its blocks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import one_of
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree

Move = Callable[[Any, PyTree], PyTree]


def check_order(order: str, key: Array | None) -> None:
    one_of(order, "order", ("cyclic", "back_and_forth", "greedy", "random"))
    if (order == "random") != (key is not None):
        raise ValueError("order='random' needs a key, such as jax.random.key(0), and no other order takes one")


def fixed_order(order: str, count: int) -> list[int] | None:
    if order == "back_and_forth":
        return [*range(count), *range(count - 2, -1, -1)]
    return list(range(count)) if order == "cyclic" else None


def _greediest(move: Move, count: int, objective: Callable[[PyTree], Array], x: PyTree) -> Array:
    """Return the block that gains most; among those that rounding cannot tell apart, the one that moves most."""

    def merit(k: Array) -> tuple[Array, Array]:
        moved = move(k, x)
        return objective(moved), tree.norm(displacement(moved, x))

    values, distances = jax.lax.map(merit, jnp.arange(count))
    best = values <= values.min() + 16 * tree.eps(values) * jnp.abs(values.min())
    return jnp.argmax(jnp.where(jnp.isnan(values), jnp.inf, jnp.where(best, distances, -1)))


def sweep(move: Move, count: int, order: str, key: Any, objective: Callable[[PyTree], Array], x: PyTree) -> PyTree:
    """Apply ``move(k, x)`` for a traced ``k``, in a loop whose program does not grow with ``count``."""
    if order == "greedy":
        return control.fori_loop(
            0, count, lambda _, z: move(_greediest(move, count, objective, jax.lax.stop_gradient(z)), z), x
        )
    if order == "random":
        # The iterate's bits seed the draw, so the order changes from sweep to sweep and the map stays pure.
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(ravel(x)[0]), jnp.uint32)
        visits = jax.random.permutation(jax.random.fold_in(key, bits.sum(dtype=jnp.uint32)), count)
    else:
        steps = jnp.arange(count if order == "cyclic" else 2 * count - 1)
        visits = count - 1 - jnp.abs(count - 1 - steps)
    return control.scan(lambda z, k: (move(k, z), None), x, visits)[0]
