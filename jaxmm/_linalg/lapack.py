"""Dense factorizations and solves that behave under ``vmap``.

On CUDA, the SVD of a stack of matrices with over 32 rows is taken one matrix at a time, and with a full U. So there a
narrow matrix is first reduced to a small square one.

Where LAPACK calls on stacks of matrices can deadlock, a CPU takes the members of a ``vmap`` in turn.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.householder import thin_qr
from jaxmm._runtime import context, platforms, xla
from jaxmm._runtime.tracing import precise

_BATCHED_UP_TO = 32  # rows and columns, for which CUDA decomposes a whole stack at once


def _in_turn(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of arrays and static keywords."""
    if not xla.STACKED_LAPACK_CAN_DEADLOCK:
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
        if context.target.value is context.Target.CPU:  # one untraced fit
            return fn(*arrays, **options)
        return wrapped(**options)(*arrays)

    return call


cholesky = _in_turn(jnp.linalg.cholesky)
eig = _in_turn(jnp.linalg.eig)
eigh = _in_turn(jnp.linalg.eigh)
eigvals = _in_turn(jnp.linalg.eigvals)
eigvalsh = _in_turn(jnp.linalg.eigvalsh)
inv = _in_turn(jnp.linalg.inv)
_pinv = _in_turn(jnp.linalg.pinv)
_qr = _in_turn(jnp.linalg.qr)
slogdet = _in_turn(jnp.linalg.slogdet)
solve = _in_turn(jnp.linalg.solve)
_svd = _in_turn(jnp.linalg.svd)
solve_triangular = _in_turn(jax.scipy.linalg.solve_triangular)


@_in_turn
def cho_solve(lower: Array, rhs: Array) -> Array:
    """Solve with a lower Cholesky factor."""
    return jax.scipy.linalg.cho_solve((lower, True), rhs)


def _is_narrow(matrix: Array) -> bool:
    return min(matrix.shape) <= _BATCHED_UP_TO < max(matrix.shape) and not context.is_for_cpu()


def qr(tall: Array) -> tuple[Array, Array]:
    """Return the thin factors."""
    if tall.shape[1] > min(len(tall), _BATCHED_UP_TO):
        return _qr(tall)
    return platforms.by_platform(tall, serial=lambda a: tuple(_qr(a)), parallel=thin_qr)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin U, s and V'."""

    def direct(matrix: Array) -> tuple[Array, Array, Array]:
        return tuple(_svd(matrix, full_matrices=False))

    def reduced(matrix: Array) -> tuple[Array, Array, Array]:
        if len(matrix) < matrix.shape[1]:
            v, s, ut = reduced(matrix.T)
            return ut.T, s, v.T
        basis, triangle = thin_qr(matrix)
        u, s, vt = direct(triangle)
        return basis @ u, s, vt

    return platforms.by_platform(matrix, serial=direct, parallel=reduced) if _is_narrow(matrix) else direct(matrix)


def pinv(matrix: Array, *, rtol: float | None = None, hermitian: bool = False) -> Array:
    if rtol is None or hermitian or not _is_narrow(matrix):
        return _pinv(matrix, rtol=rtol, hermitian=hermitian)
    return _narrow_pinv(rtol, matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _narrow_pinv(rtol: float, matrix: Array) -> Array:
    u, s, vt = svd(matrix)
    kept = s > rtol * s[0]
    return (u * jnp.where(kept, 1 / jnp.where(kept, s, 1), 0) @ vt).conj().T


@_narrow_pinv.defjvp
@precise
def _(rtol: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's formula, for a rank that does not change."""
    (a,) = primals
    (change,) = tangents
    p = _narrow_pinv(rtol, a)
    turned = change.conj().T
    beyond_columns = (p @ p.conj().T) @ (turned - (turned @ a) @ p)
    beyond_rows = ((turned - (p @ a) @ turned) @ p.conj().T) @ p
    return p, beyond_columns + beyond_rows - (p @ change) @ p
