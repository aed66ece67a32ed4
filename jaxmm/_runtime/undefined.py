"""Derivatives that are NaN for a failed computation, and leave the other members of its batch alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.tree import PyTree


def spoiled(failed: Array, tangent: Array) -> Array:
    """Fill with NaN. In reverse mode a zero stays zero: what is not used does no harm."""

    def forward(_: Any, value: Array) -> Array:
        return jnp.where(failed, jnp.nan, value)

    def backward(_: Any, value: Array) -> Array:
        return jnp.where(failed & (value != 0), jnp.nan, value)

    # This is the one public way to give a linear function a transpose of one's own.
    return jax.lax.custom_linear_solve(lambda value: value, tangent, forward, backward)


@jax.custom_jvp
def _undefined(failed: Array, results: list[Array], sources: list[Array]) -> list[Array]:
    return results


def _undefined_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Array]]:
    failed, results, _ = primals
    _, changes, moves = tangents
    moved = [jnp.sum(move.real) for move in moves if not isinstance(move, SymbolicZero)]

    def rerouted(result: Array, change: Any) -> Any:
        """Lead the derivative of a failure straight to the sources, past whatever might swallow a NaN."""
        if isinstance(change, SymbolicZero):
            return change
        total = sum((move.astype(result.dtype) for move in moved), jnp.zeros((), result.dtype))
        return jnp.where(failed, spoiled(failed, jnp.broadcast_to(total, result.shape)), change)

    return _undefined(*primals), list(map(rerouted, results, changes))


_undefined.defjvp(_undefined_jvp, symbolic_zeros=True)


def undefined_if(failed: Array, result: PyTree, sources: PyTree) -> PyTree:
    """Return ``result``, with NaN for its derivative in everything in ``sources`` if ``failed``."""
    leaves, structure = jax.tree.flatten(result)
    floats = list(filter(is_inexact, leaves))
    marked = iter(_undefined(failed, floats, list(filter(is_inexact, jax.tree.leaves(sources)))) if floats else ())
    return jax.tree.unflatten(structure, [next(marked) if is_inexact(leaf) else leaf for leaf in leaves])


def constant_if(failed: Array, x: PyTree) -> PyTree:
    """Return ``x``. If ``failed``, no derivative reaches it, not even zero times NaN."""

    def gated(leaf: Any) -> Any:
        return _gate(failed, leaf) if is_inexact(leaf) else leaf

    return jax.tree.map(gated, x)


@jax.custom_jvp
def _gate(failed: Array, x: Array) -> Array:
    return x


_gate.defjvps(None, lambda change, _, failed, x: jnp.where(failed, 0, change))
