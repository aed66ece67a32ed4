"""Dense factorizations and solves that cannot hang under ``vmap``.

jaxlib 0.10.0 to 0.11.0 split a call on a stack of matrices over XLA's thread pool, and wait for the parts from within
that pool. As many such calls at once as there are cores never return. With those versions, a CPU therefore takes the
members of a ``vmap`` in turn.
"""

import functools
import importlib.metadata
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import compiler, platforms
from jaxmm._numerics.tracing import precise

_VERSION = tuple(map(int, re.findall(r"\d+", importlib.metadata.version("jaxlib"))[:3]))
CAN_DEADLOCK = (0, 10, 0) <= _VERSION <= (0, 11, 0)


def _in_turn(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of arrays and static keywords."""
    if not CAN_DEADLOCK:
        return fn

    @functools.cache
    def wrapped(**options: Any) -> Callable[..., Any]:
        plain = precise(functools.partial(fn, **options))
        guarded = jax.custom_batching.custom_vmap(lambda *arrays: plain(*arrays))

        @guarded.def_vmap
        def _(count: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
            def member(rows: list[Array]) -> Any:
                given = iter(rows)
                return guarded(*(next(given) if own else array for array, own in zip(arrays, mapped, strict=True)))

            stack = [array for array, own in zip(arrays, mapped, strict=True) if own]
            together = jax.vmap(plain, tuple(0 if own else None for own in mapped))
            result = platforms.by_platform(
                serial=lambda: jax.lax.map(member, stack), parallel=lambda: together(*arrays)
            )
            return result, jax.tree.map(lambda _: True, result)

        differentiable = jax.custom_jvp(lambda *arrays: guarded(*arrays))
        differentiable.defjvp(lambda primals, tangents: jax.jvp(plain, primals, tangents))
        return jax.jit(differentiable, inline=True)

    def call(*arrays: Array, **options: Any) -> Any:
        # Our own programs for a CPU map no model.
        return fn(*arrays, **options) if compiler.is_for_cpu() else wrapped(**options)(*arrays)

    return call


cholesky = _in_turn(jnp.linalg.cholesky)
eig = _in_turn(jnp.linalg.eig)
eigh = _in_turn(jnp.linalg.eigh)
eigvals = _in_turn(jnp.linalg.eigvals)
eigvalsh = _in_turn(jnp.linalg.eigvalsh)
inv = _in_turn(jnp.linalg.inv)
pinv = _in_turn(jnp.linalg.pinv)
qr = _in_turn(jnp.linalg.qr)
slogdet = _in_turn(jnp.linalg.slogdet)
solve = _in_turn(jnp.linalg.solve)
svd = _in_turn(jnp.linalg.svd)
svdvals = _in_turn(jnp.linalg.svdvals)
solve_triangular = _in_turn(jax.scipy.linalg.solve_triangular)


@_in_turn
def cho_solve(lower: Array, rhs: Array) -> Array:
    """Solve with a lower Cholesky factor."""
    return jax.scipy.linalg.cho_solve((lower, True), rhs)
