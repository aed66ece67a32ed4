"""The loop of one member of a batch, in the form that suits the batch's route."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmm._numerics import compiler, control
from jaxmm._numerics.jaxprs import equations, largest_array
from jaxmm._numerics.tracing import Closure

T = TypeVar("T")

# Up to this many entries in its largest array, starting a loop's kernels costs more than their arithmetic.
_ONE_KERNEL_ENTRIES = 1024
# What the compiler is known to fit in one kernel. Anything else, such as a factorization or a sort, would fail.
_PLAIN = frozenset(
    """abs add add_any and argmax argmin broadcast_in_dim clamp closed_call concatenate cond convert_element_type copy
    cos custom_jvp_call custom_vmap_call div dot_general dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n shift_left shift_right_logical sign sin slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack
    while xla_metadata_value xor""".split()  # noqa: SIM905
)

_MEMBERS_PER_LANE = 16  # the last members of a pool run on with idle lanes beside them; this keeps that a small share
_LEAST_LANES = 32
_IDLE_SHARE = 8  # one lane in this many may be idle before the pool is refilled


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """Like ``lax.while_loop``, for a loop without derivatives."""
    if compiler.target.value is compiler.Target.TOGETHER and not control.is_manual():
        return _pooled(*jax.lax.stop_gradient((Closure.trace(going, start), Closure.trace(body, start), start)))
    return as_one_kernel(lambda start: control.while_loop(going, body, start), start)


def as_one_kernel(fn: Callable[..., T], *args: Any) -> T:
    """Call ``fn``. In a batch on a CPU, small and plain work becomes one kernel in place of a great many."""
    if compiler.target.value is not compiler.Target.IN_TURN or not _has_small_calls():
        return fn(*args)
    closure = Closure.trace(fn, *args)
    jaxpr = closure.program.value[0]
    if largest_array(jaxpr) > _ONE_KERNEL_ENTRIES or not all(map(_is_plain, equations(jaxpr))):
        return closure(*args)
    return _small_call(closure, args)


def _is_plain(equation: Any) -> bool:
    real = all(isinstance(v.aval.dtype, np.dtype) and v.aval.dtype.kind != "c" for v in equation.outvars)
    return equation.primitive.name in _PLAIN and real


@jax.custom_jvp
def _small_call(closure: Closure, args: tuple[Any, ...]) -> Any:
    result = jax.jit(lambda closure, args: closure(*args))(closure, args)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@_small_call.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    return jax.jvp(lambda closure, args: closure(*args), primals, tangents)


@functools.cache
def _has_small_calls() -> bool:
    """The marks are not documented, so see whether this version of XLA takes them and counts right."""

    def count(x: Array) -> Array:
        return _small_call(Closure.trace(lambda x: control.while_loop(lambda k: k < 3, lambda k: k + 1, x), x), (x,))

    def probe() -> bool:
        try:
            return bool(jax.jit(count, compiler_options=compiler.cpu_options())(np.int32(0)) == 3)
        except (jax.errors.JaxRuntimeError, TypeError, NotImplementedError):
            return False

    return compiler.untraced(probe)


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
