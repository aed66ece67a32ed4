"""The loop of one member of a batch, in the form that suits the batch's route."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import context, control
from jaxmm._runtime.one_kernel import as_one_kernel
from jaxmm._runtime.tracing import Closure

T = TypeVar("T")

_MEMBERS_PER_LANE = 16  # the last members of a pool run on with idle lanes beside them; this keeps that a small share
_LEAST_LANES = 32
_IDLE_SHARE = 8  # one lane in this many may be idle before the pool is refilled


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Like ``lax.while_loop``, for a loop without derivatives."""
    if context.target.value is context.Target.TOGETHER and not control.is_manual():
        return _pooled(*jax.lax.stop_gradient((Closure.trace(going, start), Closure.trace(body, start), start)))
    return as_one_kernel(lambda start: control.while_loop(going, body, start), start)


def _plain_loop(going: Closure, body: Closure, start: T) -> T:
    return control.while_loop(going, body, start)


_pooled = jax.custom_batching.custom_vmap(_plain_loop)


class _Pool(NamedTuple):
    states: Any  # of all members
    unfinished: Array


@_pooled.def_vmap
def _(count: int, mapped: list[Any], going: Closure, body: Closure, start: Any) -> tuple[Any, Any]:
    """Step only some members at once, and let those that have finished give up their lanes to waiting ones."""
    lanes = min(count, max(_LEAST_LANES, count // _MEMBERS_PER_LANE))
    axes = jax.tree.map(lambda own: 0 if own else None, tuple(mapped[:2]))
    states = jax.tree.map(lambda a, own: a if own else jnp.broadcast_to(a, (count, *a.shape)), start, mapped[2])
    everywhere = jax.tree.map(lambda _: True, states)
    if lanes == count:
        return jax.vmap(_plain_loop, (*axes, 0))(going, body, states), everywhere
    is_going = jax.vmap(lambda going, state: going(state), (axes[0], 0))

    @functools.partial(jax.vmap, in_axes=(axes[1], 0, 0))
    def step(body: Closure, state: Any, active: Array) -> Any:
        return jax.tree.map(lambda new, old: jax.lax.select(active, new, old), body(state), state)

    def turn(pool: _Pool) -> _Pool:
        chosen = jnp.argsort(~pool.unfinished, stable=True)[:lanes]
        own_going, own_body = jax.tree.map(lambda a, own: a[chosen] if own else a, (going, body), tuple(mapped[:2]))
        least = jnp.where(pool.unfinished.sum() > lanes, lanes - lanes // _IDLE_SHARE, 0)

        def advance(running: _Pool) -> _Pool:
            moved = step(own_body, running.states, running.unfinished)
            return _Pool(moved, is_going(own_going, moved))

        running = jax.tree.map(lambda a: a[chosen], pool)
        running = control.while_loop(lambda running: running.unfinished.sum() > least, advance, running)
        return jax.tree.map(lambda a, new: a.at[chosen].set(new, unique_indices=True), pool, running)

    pool = control.while_loop(lambda pool: pool.unfinished.any(), turn, _Pool(states, is_going(going, states)))
    return pool.states, everywhere
