"""Small work as one kernel. XLA's CPU runtime pays for each kernel, and in a batch of small fits for little else.

The marks that ask for this are not documented, so they are tried once before they are relied on. XLA aborts if a
marked call has a parameter that it has found it does not need. All inputs therefore go in as one array of words,
which is never a constant and always gives a result.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxmm._numerics import compiler, control, interrupts
from jaxmm._numerics.jaxprs import equations
from jaxmm._numerics.tracing import Closure

T = TypeVar("T")

_MOST_ENTRIES = 2048  # in the largest array; beyond that, XLA's own kernels gain more than they cost to start
_DTYPES = frozenset(map(np.dtype, ("bool", "int8", "int32", "uint32", "int64", "float32", "float64")))
# What is known to fit in one kernel. Anything else, such as a factorization or a sort, would fail.
_PRIMITIVES = frozenset(
    """
    abs add add_any and argmax argmin broadcast_in_dim clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call custom_vmap_call div dot_general dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev rsqrt scan select_n shift_left shift_right_logical sign sin slice
    split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


def as_one_kernel(fn: Callable[..., T], *args: Any) -> T:
    """Call ``fn``, as one kernel if it is small and plain and directly part of an untraced batch on a CPU.

    No transformation lies in between then, so the call needs no derivative.
    """
    interrupt = interrupts.offered()
    if compiler.target.value is not compiler.Target.IN_TURN or interrupt is None or not _is_supported():
        return fn(*args)
    closure = Closure.trace(fn, *args)
    return _marked(interrupt, closure, args) if _is_small_and_plain(closure.program.value[0]) else fn(*args)


def is_mark(equation: Any) -> bool:
    """A program that has such an equation must be compiled without library calls, which one kernel cannot hold."""
    return "xla_cpu_small_call" in dict(equation.params.get("xla_metadata_kvs", ()))


def _is_small_and_plain(jaxpr: Any) -> bool:
    inner = list(equations(jaxpr))
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(v for equation in inner for v in equation.outvars)]
    return (
        all(equation.primitive.name in _PRIMITIVES for equation in inner)
        and all(v.aval.dtype in _DTYPES and v.aval.size <= _MOST_ENTRIES for v in variables)
        and all(v.aval.size for v in inputs)
    )


def _to_words(leaf: Array) -> Array:
    wide = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(jnp.int32)
    return jax.lax.bitcast_convert_type(wide, jnp.uint32).ravel()


def _from_words(words: Array, like: Array) -> Array:
    if like.dtype.itemsize < 4:
        return jax.lax.bitcast_convert_type(words, jnp.int32).reshape(like.shape).astype(like.dtype)
    return jax.lax.bitcast_convert_type(words.reshape(like.shape + (2,) * (like.dtype.itemsize == 8)), like.dtype)


def _marked(interrupt: Array, closure: Closure, args: tuple[Any, ...]) -> Any:
    leaves, structure = jax.tree.flatten((closure, args))
    data = [jnp.asarray(leaf) for leaf in leaves if leaf is not interrupt]  # that flag must be read where it lies
    parts = list(map(_to_words, [interrupt[:1], *data]))
    ends = np.cumsum([part.size for part in parts])

    def call(interrupt: Array, words: Array) -> tuple[Any, Array]:
        given = map(_from_words, jnp.split(words, ends[:-1])[1:], data)
        closure, args = jax.tree.unflatten(structure, [interrupt if is_flag else next(given) for is_flag in flags])
        return closure(*args), words[0] + interrupt[0].astype(words.dtype)

    flags = [leaf is interrupt for leaf in leaves]
    results = jax.jit(call)(interrupt, jnp.concatenate(parts))
    return jax.lax.optimization_barrier(set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false"))[0]


@functools.cache
def _is_supported() -> bool:
    def count(flag: Array, x: Array) -> Array:
        return _marked(flag, Closure.trace(lambda x: control.while_loop(lambda k: k < 3, lambda k: k + 1, x), x), (x,))

    def probe() -> bool:
        try:
            return bool(jax.jit(count, compiler_options=compiler.cpu_options())(np.zeros(2, np.int8), np.int32(0)) == 3)
        except (jax.errors.JaxRuntimeError, TypeError, NotImplementedError):
            return False

    return compiler.untraced(probe)
