"""Small work as one kernel. XLA's CPU runtime pays for each kernel, and in a batch of small fits for little else.

The mark that asks for this is not documented, so it is tried once before it is relied on. XLA aborts if a marked call
has a parameter that it has found it does not need. All inputs therefore go in as one array of words, behind a barrier
so that it is never a constant, and that array always gives a result.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._runtime import context, control, xla
from jaxmm._runtime.jaxprs import equations
from jaxmm._runtime.tracing import Closure

T = TypeVar("T")

_MOST_ENTRIES = 2048  # in the largest array; beyond that, XLA's own kernels gain more than they cost to start


def as_one_kernel(fn: Callable[..., T], *args: Any) -> T:
    """Call ``fn``, as one kernel if it is small and plain and directly part of an untraced batch on a CPU.

    No transformation lies in between then, so the call needs no derivative.
    """
    if context.target.value is not context.Target.IN_TURN or not context.is_direct() or not _is_supported():
        return fn(*args)
    closure = Closure.trace(fn, *args)
    return _marked(closure, args) if _is_small_and_plain(closure.program.value[0]) else fn(*args)


def _is_small_and_plain(jaxpr: Any) -> bool:
    inner = list(equations(jaxpr))
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(v for equation in inner for v in equation.outvars)]
    return (
        all(equation.primitive.name in xla.ONE_KERNEL_PRIMITIVES for equation in inner)
        and all(v.aval.dtype in xla.ONE_KERNEL_DTYPES and v.aval.size <= _MOST_ENTRIES for v in variables)
        and all(v.aval.size for v in inputs)
    )


def _to_words(leaf: Array) -> Array:
    wide = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(jnp.int32)
    return jax.lax.bitcast_convert_type(wide, jnp.uint32).ravel()


def _from_words(words: Array, like: Array) -> Array:
    if like.dtype.itemsize < 4:
        return jax.lax.bitcast_convert_type(words, jnp.int32).reshape(like.shape).astype(like.dtype)
    return jax.lax.bitcast_convert_type(words.reshape(like.shape + (2,) * (like.dtype.itemsize == 8)), like.dtype)


def _marked(closure: Closure, args: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten((closure, args))
    data = list(map(jnp.asarray, leaves))
    parts = list(map(_to_words, data))
    ends = np.cumsum([part.size for part in parts])

    def call(words: Array) -> tuple[Any, Array]:
        closure, args = jax.tree.unflatten(structure, map(_from_words, jnp.split(words, ends[:-1]), data))
        return closure(*args), words[0]

    return xla.marked_as_one_kernel(jax.jit(call)(jax.lax.optimization_barrier(jnp.concatenate(parts))))[0]


@functools.cache
def _is_supported() -> bool:
    def count(x: Array) -> Array:
        return _marked(Closure.trace(lambda x: control.while_loop(lambda k: k < 3, lambda k: k + 1, x), x), (x,))

    def probe() -> bool:
        try:
            return bool(jax.jit(count, compiler_options=xla.cpu_options())(np.int32(0)) == 3)
        except (jax.errors.JaxRuntimeError, TypeError, NotImplementedError):
            return False

    return context.in_new_thread(probe)
